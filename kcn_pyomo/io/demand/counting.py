"""A log or a table, summed for each source and item."""

import numpy as np
import polars as pl

from kcn_pyomo.errors import InputError, some_of
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, DemandTable, PairRates
from kcn_pyomo.io.demand.log import Log, distinct
from kcn_pyomo.io.demand.totals import without_totals

_HELD_ROWS = 500_000  # summed at a time; more are a little quicker, and take more memory
_SUMS = (
    pl.col("count", "bytes", "sized").sum(),
    pl.col("size").max(),
    pl.col("least", "line").min(),
)


def demand_in(log: Log) -> DemandTable:
    states_rates = log.figure is not None and (log.figure.period or not log.counts)
    pairs = _summed(log, timed=not states_rates)
    if states_rates and log.has_times and log.duration is None and len(pairs) < log.rows:
        pairs = _summed(log, timed=True)  # only where pairs recur do their times mean anything
    if log.figure is not None:
        pairs = without_totals(pairs, log.name, log.options.totals)
    seconds, account = log.seconds(), log.summary()
    log.note_gaps()
    sources, source = distinct(pairs["source"])
    items, item = distinct(pairs["item"])
    count = pairs["count"].to_numpy()
    rates = PairRates(sources, items, source, item, count / seconds)
    by_item = pairs.group_by("item", maintain_order=True).agg(_SUMS)
    sized = by_item.filter(pl.col("size") > 0)
    first_lines = pairs.group_by("source").agg(pl.col("line").min()).iter_rows()
    return DemandTable(
        rates,
        log.name,
        dict(first_lines) if len(log.files) == 1 and log.files[0].site is None else {},
        sizes=dict(zip(sized["item"].to_list(), sized["size"].to_list(), strict=True)),
        size_note=_several_sizes(sized),
        size_problem=next((file.size_problem for file in log.files if file.size_problem), None),
        seconds=seconds if (log.counts or log.duration) and not np.any(count % 1) else None,
        of_server=any(file.records.of_server for file in log.files),
        account=[*account, _most_asked_for(by_item)],
    )


def _summed(log: Log, *, timed: bool) -> pl.DataFrame:
    """A row for each pair, in the order in which they first come."""
    held: list[pl.DataFrame] = []
    known = pl.col("size") > 0
    for _, frame in log.frames(timed=timed):
        held.append(
            frame.select(
                *("source", "item", "count"),
                bytes=pl.col("size") * pl.col("count"),
                sized=known * pl.col("count"),
                size="size",
                least=pl.when(known).then("size"),
                line="line",
            )
        )
        if sum(map(len, held[1:])) > max(_HELD_ROWS, len(held[0])):
            held = [_by_pair(log, held)]
    if not held:
        raise InputError(
            f"{' '.join(log.summary()[:-1])} No request is left. To count more, give "
            "--methods all or --statuses all."
        )
    return _by_pair(log, held)


def _by_pair(log: Log, frames: list[pl.DataFrame]) -> pl.DataFrame:
    pairs = pl.concat(frames).group_by("source", "item", maintain_order=True).agg(_SUMS)
    if len(pairs) > MOST_PAIRS:
        raise InputError(
            f"{log.name} has over {MOST_PAIRS:,} request classes, which is the limit. "
            "Leave out the rarest items."
        )
    # A kept label would otherwise hold on to the whole block of text that it was cut from.
    return pairs.with_columns(pl.col("source", "item") + "")


def _several_sizes(sized: pl.DataFrame) -> str | None:
    if not (several := int((sized["least"] < sized["size"]).sum())):
        return None
    planned, logged = float((sized["size"] * sized["sized"]).sum()), float(sized["bytes"].sum())
    return (
        f"{several:,} item(s) were logged with several sizes, as partial responses are. Each has "
        f"its largest, so the traffic planned for is {planned / (logged or 1):.3g} times the bytes "
        "logged. --sizes gives sizes of your own."
    )


def _most_asked_for(by_item: pl.DataFrame) -> str:
    total = float(by_item["count"].sum()) or 1.0
    top = by_item.select("item", "count").top_k(3, by=["count", "item"], reverse=[False, True])
    top = top.sort("count", "item", descending=[True, False])
    shares = [f"{name[:60]!r} ({count / total:.1%})" for name, count in top.iter_rows()]
    return f"{len(by_item):,} item(s); the most requested: {some_of(shares)}."
