"""`read_demand`: demand from a table of rates, or from a log of single requests."""

from typing import Any

import numpy as np
import polars as pl

from kcn_pyomo.errors import InputError, check_count, check_number, some_of, warn
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, DemandTable, PairRates, Trace
from kcn_pyomo.io.demand.log import Log, LogPaths, distinct
from kcn_pyomo.io.demand.log_file import is_total
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions, flags_of
from kcn_pyomo.io.text.table import note_near_names

_HELD_ROWS = 500_000  # summed at a time; more are a little quicker, and take more memory
_MOST_SAMPLED = 1_000_000
_MOST_TYPED = 100_000  # items; a table of more was not typed, and has no slips of spelling
_MOST_RATE = 1e100  # so that no product with sizes or prices overflows
_TOLERANCE = 0.01  # for rounding in the rows that were added up
_PAIR = pl.struct("source", "item").hash().alias("pair")
_SUMS = (
    pl.col("count", "sent", "ranges", "range").sum(),
    pl.col("size").max(),
    pl.col("least", "line").min(),
)


def read_demand(
    path: LogPaths,
    *,
    duration: float | None = None,
    time_format: str | None = None,
    options: FileOptions | None = None,
    items: int | None = None,
    zipf: float | None = None,
) -> DemandTable:
    """Read a table (source, item, rate) or a log of requests, in any of the usual formats.

    `path` is a file, a folder or a pattern, a list of them, or `{node: file}` for one log per site.
    Repeated rows add up. `duration` is the seconds that counts were taken over; for a log it is by
    default the span of its times. `time_format` is s, ms, us, ns, days or a `strptime` pattern.
    The roles in `options.columns` are "source", "item", "rate", "time", "date", "size", "method",
    "status", "query" and "host". The result's `account` says what was understood.

    With `items` and `zipf` the file needs only each source's rate, which is spread over that many
    items by Zipf's law with that exponent.
    """
    flags = flags_of(options, duration=duration, time_format=time_format)
    return log_and_demand(path, items=items, zipf=zipf, **flags)[1]


def log_and_demand(
    paths: LogPaths, *, items: int | None = None, zipf: float | None = None, **flags: Any
) -> tuple[Log, DemandTable]:
    """The log is for a caller that will read it again, as a pipe can be opened only once."""
    if items is None and zipf is None:
        return (log := Log(paths, **flags)), _demand_in(log)
    if items is None or zipf is None:
        raise InputError("--items and --zipf go together, as in --items 100000 --zipf 0.8.")
    check_count("--items", items, least=1, most=MOST_PAIRS)
    check_number("--zipf", zipf, zero=True)
    log = Log(paths, **flags | {"item_column": NO_COLUMN})
    return log, _spread_by_zipf(_demand_in(log), items, zipf)


def _demand_in(log: Log) -> DemandTable:
    states_rates = log.figure is not None and (log.figure.period or not log.counts)
    pairs, sample = _summed(log, timed=not states_rates)
    if states_rates and log.has_times and log.duration is None and len(pairs) < log.rows:
        pairs, _ = _summed(log, timed=True)  # only where pairs recur do their times mean anything
    names = log.named(pairs["item"], pairs["count"])
    if not names.equals(pairs["item"]):
        pairs = pairs.with_columns(_PAIR, item=names)
        sample = sample.join(pairs.select("pair", new=_PAIR), on="pair")
        pairs, sample = _by_pair(log, [pairs]), sample.with_columns(pair="new")
    if log.figure is not None:
        pairs = _without_totals(pairs, log.name, log.options.totals)
    seconds, account = log.divisor[0], log.summary()
    sources, source = distinct(pairs["source"])
    items, item = distinct(pairs["item"])
    if log.figure is not None and len(items) <= _MOST_TYPED:
        note_near_names(log.name, "items", items)
    count = pairs["count"].to_numpy()
    if not pairs["count"].sum() < _MOST_RATE * seconds:
        raise InputError(f"{log.name} has over {_MOST_RATE:g} requests a second. Check its units.")
    counted = bool(log.counts or log.duration) and not np.any(count % 1)
    by_item = pairs.group_by("item", maintain_order=True).agg(_SUMS)
    sized = by_item.filter(pl.col("size") > 0)
    first_lines = pairs.group_by("source").agg(pl.col("line").min()).iter_rows()
    trace = _trace(log, pairs, sample) if counted else None
    return DemandTable(
        PairRates(sources, items, source, item, count / seconds, trace),
        log.name,
        dict(first_lines) if len(log.files) == 1 and log.files[0].site is None else {},
        sizes=dict(zip(sized["item"].to_list(), sized["size"].to_list(), strict=True)),
        size_note=_doubtful_sizes(sized),
        size_problem=next((file.size_problem for file in log.files if file.size_problem), None),
        seconds=seconds if counted else None,
        of_server=any(file.records.of_server for file in log.files),
        account=[*account, _most_asked_for(by_item)],
    )


def _summed(log: Log, *, timed: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A row for each pair in the order in which they first come, and a sample of the lines."""
    held, sample, share, rng = list[pl.DataFrame](), [], 1.0, np.random.default_rng(0)
    count, size, part = pl.col("count"), pl.col("size"), pl.col("range") > 0
    for frame in log.frames(timed=timed):
        frame = frame.with_columns(least=pl.when(size > pl.col("range")).then("size"))
        sums = frame.with_columns(pl.col("sent", "range") * count, ranges=part * count)
        held.append(sums.drop("seconds"))
        if sum(map(len, held[1:])) > max(_HELD_ROWS, len(held[0])):
            held = [_by_pair(log, held)]
        drawn = frame.with_columns(lot=rng.random(len(frame))).filter(pl.col("lot") < share)
        sample.append(drawn.select(_PAIR, "seconds", "range", "lot"))
        if sum(map(len, sample)) > _MOST_SAMPLED:
            sample = [pl.concat(sample).filter(pl.col("lot") < (share := share / 2))]
    if not held:
        raise InputError(
            f"{' '.join(log.summary()[:-1])} No request is left. To count more, give "
            "--methods all or --statuses all."
        )
    return _by_pair(log, held), pl.concat(sample).with_columns(pl.col("lot") / share)


def _without_totals(pairs: pl.DataFrame, name: str, choice: str | None) -> pl.DataFrame:
    """`pairs` has a `count` and a first `line` for each `source` and `item`."""
    marks = {f"{role} total": is_total(pl.col(role), loosely=True) for role in ("source", "item")}
    sure = is_total(pl.col("source"), loosely=False) | is_total(pl.col("item"), loosely=False)
    marked = pairs.with_row_index().with_columns(sure=sure, **marks)
    suspect = pl.any_horizontal(*marks)
    rows, rest = marked.filter(suspect).rows(named=True), marked.filter(~suspect)
    if choice == "keep" or not rows:
        return pairs
    by = {r: rest.group_by(r).agg(pl.col("count").sum(), pl.len()) for r in ("source", "item")}
    sums = {role: {row[0]: row[1:] for row in groups.rows()} for role, groups in by.items()}
    whole, confirmed = (float(rest["count"].sum()), len(rest)), set()
    for row in rows:
        roles = [role for role in sums if row[f"{role} total"]]
        row["label"] = label = repr(row[roles[0]])
        # "East Total" is the sum for the source or the item East.
        own = [row[role].rpartition(" ")[0] for role in roles]
        groups = [whole, *(sums[role].get(key) for role in sums for key in [row[role], *own])]
        tolerance, fewest = (_TOLERANCE, 0) if row["sure"] else (1e-9, 2)
        totals = [total for total, parts in filter(None, groups) if parts >= fewest]
        adds_up = any(abs(row["count"] - total) <= tolerance * total for total in totals)
        if adds_up or (row["sure"] and choice == "drop"):
            confirmed.add(label)
        elif row["sure"]:
            raise InputError(
                f"{name}, line {row['line']}: {label} is named like a total, but is not the "
                "sum of the other rows. Say what to do with --totals drop or --totals keep."
            )
    if dropped := [row for row in rows if row["label"] in confirmed]:
        listed = some_of([*{f"{row['label']} (line {row['line']})": None for row in dropped}])
        warn(f"{name}: passed over the totals {listed}. --totals keep takes them as demand.")
    return pairs.filter(~pl.int_range(pl.len()).is_in([row["index"] for row in dropped]))


def _trace(log: Log, pairs: pl.DataFrame, sample: pl.DataFrame) -> Trace:
    times, _, counts = log.span.histogram() if log.span else np.zeros((3, 0))
    ranges, range_bytes = pairs.select("ranges", "range").to_numpy().T
    if log.figure is not None:
        return Trace(ranges, range_bytes, times, counts)
    # A range stands in the sample as often as it makes up a whole object.
    size = pl.col("size").max().over("item") if ranges.any() else "size"
    sample = sample.join(pairs.select(_PAIR, size).with_row_index(), on="pair")
    part, lot = pl.col("range"), pl.col("lot")
    sample = sample.filter((part == 0) | (lot * pl.col("size") < part))
    # Requests at one time come in a random order.
    order = sample.select(pl.col("index").sort_by(pl.col("seconds") + lot / 1e3))["index"]
    sent = float(pairs["sent"].sum())
    return Trace(ranges, range_bytes, times, counts, order.to_numpy(), sent, log.reading())


def _by_pair(log: Log, frames: list[pl.DataFrame]) -> pl.DataFrame:
    rows = pl.concat(frames, how="diagonal")
    pairs = rows.group_by("source", "item", maintain_order=True).agg(_SUMS)
    if len(pairs) > MOST_PAIRS:
        raise InputError(
            f"{log.name} has over {MOST_PAIRS:,} request classes, which is the limit. "
            "Leave out the rarest items."
        )
    # A kept label would otherwise hold on to the whole block of text that it was cut from.
    return pairs.with_columns(pl.col("source", "item") + "")


def _doubtful_sizes(sized: pl.DataFrame) -> str | None:
    counts = {"logged with several sizes": (sized["least"] < sized["size"]).sum()}
    counts["only logged in ranges, and may be larger"] = sized["least"].null_count()
    doubts = [f"{count:,} item(s) were {doubt}" for doubt, count in counts.items() if count]
    return f"{'; '.join(doubts)}. Each has its largest; --sizes gives your own." if doubts else None


def _most_asked_for(by_item: pl.DataFrame) -> str:
    total = float(by_item["count"].sum()) or 1.0
    top = by_item.lazy().sort("count", "item", descending=[True, False]).head(3).collect()
    shares = [f"{name[:60]!r} ({n / total:.1%})" for name, n in top.select("item", "count").rows()]
    return f"{len(by_item):,} item(s); the most requested: {some_of(shares)}."


def _spread_by_zipf(traffic: DemandTable, items: int, zipf: float) -> DemandTable:
    """Every source asks for the item named k in proportion to k ** -zipf."""
    sites = PairRates.of(traffic.rates)
    if len(sites) * items > MOST_PAIRS:
        raise InputError(
            f"{len(sites):,} sources and {items:,} items make {len(sites) * items:,} request "
            f"classes, and the limit is {MOST_PAIRS:,}. Lower --items."
        )
    share = np.arange(1.0, items + 1) ** -zipf
    share /= share.sum()
    source, item = np.repeat(sites.source, items), np.tile(np.arange(items), len(sites))
    names, rate = list(map(str, range(1, items + 1))), np.outer(sites.rate, share).ravel()
    rates = PairRates(sites.source_names, names, source, item, rate)
    law = f"{items:,} item(s), named by rank; the first has {share[0]:.2%} of the requests."
    account = [*traffic.account[:-1], law]
    return DemandTable(rates, traffic.name, traffic.first_line, account=account)
