"""`Log`: files of demand in any format, rotated, zipped or one for each site, and their span."""

import calendar
import glob
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import cached_property
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import InputError, check_number, located, some_of, warn
from kcn_pyomo.io.demand.headings import time_unit_in
from kcn_pyomo.io.demand.log_file import LogFile, named_by_host
from kcn_pyomo.io.demand.records import NoRequestsError
from kcn_pyomo.io.demand.server_logs import Patterned
from kcn_pyomo.io.text.options import FileOptions, options_of
from kcn_pyomo.io.text.source import PACKED_SUFFIX, FilePath, Source, ahead, utf8
from kcn_pyomo.io.text.table import plain_name
from kcn_pyomo.io.text.times import EPOCH_TIMES, Clock, clock_for, unreadable_time
from kcn_pyomo.io.text.units import DAY, HOUR, YEAR, length, moment

LogPaths = FilePath | Sequence[FilePath] | Mapping[str, FilePath | Sequence[FilePath]]
"""A file, a folder or a pattern, or several of them, or those of each site."""

_SITE = "{site}"  # in a pattern, the part of the path that names the file's site
_WILDCARDS = {_SITE: r"([^/\\]+?)", "*": r"[^/\\]*?", "?": "."}
_MOST_LOG_BYTES = 1 << 36
_MOST_YEARS = 50
_MOST_YEARS_IF_ASSUMED = 2  # bare numbers that span more are likelier to be in a smaller unit
_MOST_WILD = 20  # rows that may lie far from the rest; more of them are taken as part of the log
_MOST_TICKS = 500_000  # distinct times; beyond that, they are counted ten times more coarsely
_LEAST_COVERED = 0.8  # of the span; quiet hours make up the rest
_LEAST_OUTAGE = 6 * HOUR  # a shorter silence, or one of under half the span, may be a lull
_ROWS_TO_JUDGE = 50  # for a site; with fewer, its first and last say little of what it covers


def distinct(labels: pl.Series) -> tuple[list[Any], Ints]:
    """The labels in the order in which they first come, and each row's position among them."""
    rows = pl.DataFrame({"label": labels})
    names = rows.unique(maintain_order=True).with_row_index()
    joined = rows.join(names, on="label", how="left", nulls_equal=True, maintain_order="left")
    return names["label"].to_list(), joined["index"].to_numpy().astype(np.int64)


class Log:
    """Memory grows with the labels, and not with the lines.

    `flags` are as `flags_of` gives them, with `duration`, `time_format` and the `main_host` that an
    earlier log left out of its items' names. `span`, `divisor` and `summary` tell of the last whole
    pass of `frames`.
    """

    def __init__(self, paths: LogPaths, **flags: Any) -> None:
        self._flags, self.options = flags, options_of(flags)
        self.duration: float | None = flags.get("duration")
        if self.duration is not None:
            check_number("The duration", self.duration)
        self.files = _open(paths, self.options, has_duration=self.duration is not None)
        self.name = some_of([str(file.source) for file in self.files], 2)
        self.figure = self.files[0].figure
        self.counts = self.figure is None or self.figure.counts  # and does not state rates
        self.has_times = all("time" in file.columns for file in self.files)
        self._check_kind()
        self._clocks: dict[str, Clock] = {}
        self.span: Span | None = None
        self.rows, self.main_host = 0, flags.get("main_host")

    def frames(self, *, timed: bool = True, merged: bool = False) -> Iterator[pl.DataFrame]:
        """The `requests` of each file in its own order, and if `merged` of all files by time.

        `seconds` is NaN where times were not read. The items are not yet `named`.
        """
        self.span, self.rows = Span() if timed and self.has_times else None, 0
        merged = merged and self.span is not None and len(self.files) > 1
        streams = [self._requests(f, strict=merged or self.duration is None) for f in self.files]
        if not merged:
            return chain(*streams)
        starts = [self._clock(f).seconds(next(f.times(), pl.Series([""])))[0] for f in self.files]
        return _merged_by_time(streams, [start or 0.0 for start in starts])

    def named(self, items: pl.Series, counts: pl.Series) -> pl.Series:
        """The final names of all the log's items, which had so many requests. Some may be one."""
        for name in items.filter(items.str.contains("\0", literal=True))[:1]:
            raise InputError(f"{self.name}: {name!a} had a lone surrogate or a NUL. Remove it.")
        if any(file.web.has_hosts for file in self.files) and items.str.contains("://").any():
            items, self.main_host = named_by_host(items, counts, self.options.hosts, self.main_host)
        return items

    def reading(self) -> dict[str, Any]:
        """The flags that hold for a later log too."""
        given = self._flags | {"main_host": self.main_host}
        given["duration"] = None if self.has_times else self.duration
        return {key: value for key, value in given.items() if value is not None}

    def summary(self) -> list[str]:
        """What was understood and what was left out, for people."""
        formats = ", ".join(dict.fromkeys(file.records.format for file in self.files))
        lines = [f"{self.name}: {formats}; {self.rows:,} rows used."]
        lines += list(dict.fromkeys(line for file in self.files for line in file.account()))[:12]
        if left_out := sum((file.web.left_out for file in self.files), Counter[str]()):
            reasons = [f"{count:,} with {reason}" for reason, count in left_out.most_common()]
            lines.append(f"Left out {left_out.total():,} request(s): {some_of(reasons, 8)}.")
        if with_query := sum(file.web.with_query for file in self.files):
            done, other = ("dropped", "keep") if self.options.query == "drop" else ("kept", "drop")
            lines += [f"{with_query:,} query string(s) were {done}; --query {other} changes that."]
        if self.main_host:
            lines.append(f"Items at {self.main_host} are named by path; --hosts keep changes that.")
        seconds, reason = self.divisor
        if self.span is not None:
            clocks = " and ".join(dict.fromkeys(c.description for c in self._clocks.values()))
            lines += [f"Times are {clocks}, from {self.span.first.text} to {self.span.last.text}."]
        longer = f" ({length(seconds)})" if seconds >= 120 else ""
        scale = self.figure.multiple if self.figure else 1
        figures = ("Figures" if self.figure else "Counts") + f" times {scale:,g}" * (scale != 1)
        return [*lines, f"{figures} are divided by {seconds:,.10g} s{longer}: {reason}."]

    @cached_property
    def divisor(self) -> tuple[float, str]:
        """The seconds that the sums of `count` are divided by, and why."""
        assumed = any(clock.unit_assumed for clock in self._clocks.values())
        try:
            span = self.span.seconds(unit_assumed=assumed) if self.span and self.rows else 0.0
        except InputError:
            if self.duration is None:
                raise
            self.span = None
        if self.duration is not None:
            return self.duration, "the duration given"
        period = self.figure.period if self.figure else None
        if self.span is None or not self.rows:
            if self.figure is None:
                return self.rows, "with no times, one request a second; --duration changes that"
            return period or 1.0, "the header's unit" if period else "they are read as per second"
        slot, times = self.span.last_slot() if self.figure else 0, self.span.histogram()[0]
        if period or not self.counts:
            slots = round(span / slot) + 1 if slot else len(times)
            return (period or 1.0) * slots, f"the mean of the rates at {slots:,} times"
        if span == 0:
            raise InputError(f"{self.name}: all rows have the same time. Give its --duration.")
        if self.figure:
            return span + slot, f"periods of {length(slot)}" if slot else "the span of the times"
        if (times % DAY == 0).all():
            warn(
                f"{self.name} has dates and no times of day, so its span leaves out the last day. "
                f"If that is a whole day, give --duration {span + DAY:.0f}."
            )
        outage = self.span.outage(span)
        return span - outage, "the span of the times" + ", less its gaps" * (outage > 0)

    def _requests(self, file: LogFile, *, strict: bool) -> Iterator[pl.DataFrame]:
        """Unless `strict`, times that cannot be read are given up, as a duration is known."""
        frames = file.frames(timed=self.span is not None)  # parsed on another core
        for frame in ahead(lambda _: next(frames, None), repeat(None), threads=1):
            if frame is None:
                break
            frame = frame.with_columns(seconds=math.nan)
            try:
                frame = frame if self.span is None else self._timed(file, frame, self.span)
            except InputError:
                if strict:
                    raise
                self.span = None
            if len(frame) and len(frame := file.requests(frame)):
                self.rows += len(frame)
                if self.span is not None:
                    self.span.count(frame)
                yield frame
        file.web.note_doubts(file.source)

    def _timed(self, file: LogFile, frame: pl.DataFrame, span: "Span") -> pl.DataFrame:
        if len(frame := file.without_totals(frame)):
            frame = frame.with_columns(seconds=self._clock(file).seconds(frame["time"]))
            for at in frame["seconds"].is_null().arg_true()[:1]:
                raise unreadable_time(file.records.at(frame["line"][at]), frame["time"][at])
            span.stretch(frame, file.records.at, file.site)
        return frame

    def _clock(self, file: LogFile) -> Clock:
        """Files of one kind share a clock, so that any of them can tell day from month."""
        if (kind := file.kind_of_time) not in self._clocks:
            columns = chain.from_iterable(f.times() for f in self.files if f.kind_of_time == kind)
            column, time_format = file.columns["time"], self._flags.get("time_format")
            if time_format and isinstance(file.records, Patterned) and not self.options.log_format:
                warn(f"{file.source}: its times are in a known form, so --time-format went unused.")
                time_format = None
            decimal = self.options.decimal or ("," if file.records.delimiter == ";" else ".")
            with located(file.source):
                numeric = not time_format and "date" not in file.columns and column.numbers()
                unit = time_unit_in(column.heading) if numeric else None
                columns = chain(columns, [pl.Series(["?"])]) if not any(column.values) else columns
                self._clocks[kind] = clock = clock_for(columns, time_format, unit, decimal)
                if clock.unit_assumed and plain_name(column.heading) == "day":
                    raise InputError(
                        f"{column} holds numbers, and not dates. If they count days, give "
                        "--time-format days; or give the seconds covered with --duration."
                    )
        return self._clocks[kind]

    def _check_kind(self) -> None:
        first = self.files[0]
        for file in self.files:
            if file.figure != first.figure or ("time" in file.columns) != ("time" in first.columns):
                raise InputError(
                    f"{first.source} and {file.source} do not state demand in the same way. Give "
                    "files that are all logs, or all tables with the same unit."
                )
        if self.has_times or self.duration is not None:
            return
        if self.figure is None and len(first.records.header) > 1:
            known = [str(column) for column in [*first.columns.values(), *first.unused]]
            raise InputError(
                f"{first.source} has no column of rates or times among {some_of(known, 12)}. Name "
                "one with --rate-column or --time-column, or give the --duration of the log."
            )
        if self.figure is None:
            warn(f"{self.name} has no times, so one request a second is assumed. Give --duration.")
        elif self.figure.counts and not self.figure.period and first.columns["rate"].heading:
            rate = first.columns["rate"]
            warn(f"{self.name}: {rate} was read as per second. If not, give the --duration.")


def _open(paths: LogPaths, options: FileOptions, *, has_duration: bool) -> list[LogFile]:
    files, others = [], {}
    for source, site in _sources_of(paths, options.encoding):
        try:
            files.append(LogFile(source, site, options, has_duration=has_duration))
        except NoRequestsError as error:
            others[str(source)] = error, bool(source.glance()[1:])
    # A server keeps other logs beside that of its requests. A stray table is more likely a slip.
    for cause, has_rows in sorted(others.values(), key=lambda other: not other[1]):
        if not files or (has_rows and not any(file.records.of_server for file in files)):
            raise InputError(str(cause))
    if others:
        warn(f"There are no requests in {some_of(list(others))}, in any format that is known.")
    return files


def _merged_by_time(
    streams: Sequence[Iterator[pl.DataFrame]], starts: Sequence[float]
) -> Iterator[pl.DataFrame]:
    """Interleave the streams, each in its own order. One is opened only once its start is due."""
    reached = dict(enumerate(starts))  # no later row of a stream is due before this
    held = pl.DataFrame()
    while reached:
        behind = min(reached, key=reached.__getitem__)
        if (frame := next(streams[behind], None)) is None:
            del reached[behind]
        else:
            # Servers log a little out of order, and each keeps the order that it wrote.
            frame = frame.with_columns(due=pl.col("seconds").cum_max().clip(reached[behind]))
            reached[behind] = frame["due"][-1]
            held = pl.concat([held, frame]) if len(held) else frame
        if len(held):
            ready = held["due"] <= min(reached.values(), default=math.inf)
            if ready.any():
                yield held.filter(ready).sort("due", maintain_order=True)
                held = held.filter(~ready)


def _sources_of(paths: LogPaths, encoding: str | None) -> list[tuple[Source, str | None]]:
    """Each file, with the site that it was named for."""
    sources: dict[tuple[object, ...], tuple[Source, str | None]] = {}
    for given, own in paths.items() if isinstance(paths, Mapping) else [(None, paths)]:
        for file, site in _files([own] if isinstance(own, str | os.PathLike) else own):
            site = site if given is None else str(given)
            utf8(site or "")
            for part in Source(file, encoding, _MOST_LOG_BYTES, several=True).parts():
                real = os.path.realpath(file if file.is_symlink() else part.unpacked_path)
                if (key := (site, PACKED_SUFFIX.sub("", real), part.head)) in sources:
                    warn(f"{part} is the same as {sources[key][0]}, so it is read once.")
                if key not in sources or part.is_plain_file:  # packing may have been cut short
                    sources[key] = part, site
    if not sources:
        raise InputError("No file of demand was given. Give at least one.")
    starts: dict[object, Source] = {}
    for part, site in sources.values():  # rotation renames files, so a copy may have any name
        if part.head.strip() and (first := starts.setdefault((site, part.head), part)) is not part:
            warn(f"{part} starts as {first} does, and both count. If it is a copy, leave it out.")
    return list(sources.values())


def _files(paths: Sequence[FilePath]) -> Iterator[tuple[Path, str | None]]:
    for pattern in map(Path, paths):
        matches = [] if os.path.exists(pattern) else glob.glob(str(pattern).replace(_SITE, "*"))
        pieces = re.split(r"(\{site\}|[*?])", str(pattern))
        shape = "".join(_WILDCARDS.get(piece) or re.escape(piece) for piece in pieces)
        for path in sorted(map(Path, matches)) or [pattern]:
            site = re.fullmatch(shape, str(path)) if matches and _SITE in str(pattern) else None
            # Spark and others keep files of their own beside the data, such as _SUCCESS.
            inside = path.glob("[!._]*") if os.path.isdir(path) else [path]
            if not (files := sorted(file for file in inside if not os.path.isdir(file))):
                raise InputError(f"The folder {path} has no files. Give a log or a table.")
            yield from ((file, site[1] if site else None) for file in files)


class _Moment(NamedTuple):
    seconds: float
    place: str
    text: str


class Span:
    """Each site's first and last row, and a histogram of the requests' times."""

    def __init__(self) -> None:
        self._ends: dict[str | None, list[_Moment]] = {}
        self._ticks = [pl.DataFrame(schema=dict.fromkeys(("tick", "rows", "count"), pl.Float64))]
        self._step, self._previous = 1, dict[object, float]()  # a tick is in milliseconds

    def stretch(self, frame: pl.DataFrame, at: Callable[[int], str], site: str | None) -> None:
        """To rows with `line`, the text `time` and its `seconds`, whether or not they count."""
        seconds = frame["seconds"].to_numpy()
        rows = (frame.row(int(n), named=True) for n in (seconds.argmin(), seconds.argmax()))
        ends = [_Moment(row["seconds"], at(row["line"]), row["time"]) for row in rows]
        ends += self._ends.get(site, [])
        self._ends[site] = [min(ends), max(ends)]
        self.first, *_, self.last = sorted(end for own in self._ends.values() for end in own)
        if seconds[0] < 0:  # a time with no date is read as in 1900
            steps = np.diff(seconds, prepend=self._previous.get(at, seconds[0]))
            self._previous[at] = seconds[-1]
            if len(back := frame.filter(steps < -20 * HOUR)) and ":" in back["time"][0]:
                raise InputError(
                    f"{at(back['line'][0])}: the log seems to pass midnight at {back['time'][0]!r}"
                    ", but has no dates. Name their column with --date-column, or give --duration."
                )

    def count(self, requests: pl.DataFrame) -> None:
        ticks = requests.select("count", tick=(pl.col("seconds") * 1e3).round(), rows=1.0)
        self._ticks.append(self._summed([ticks]))
        if sum(map(len, self._ticks)) > 2 * _MOST_TICKS:
            self.histogram()

    def histogram(self) -> Floats:
        """The distinct times in order, the rows at each, and the requests that those count."""
        self._ticks = [self._summed(self._ticks)]
        while len(self._ticks[0]) > _MOST_TICKS:
            self._step *= 10
            self._ticks = [self._summed(self._ticks)]
        return self._ticks[0].sort("tick").with_columns(pl.col("tick") / 1e3).to_numpy().T

    def _summed(self, ticks: list[pl.DataFrame]) -> pl.DataFrame:
        tick = pl.col("tick") - pl.col("tick") % self._step
        return pl.concat(ticks).group_by(tick).agg(pl.col("rows", "count").sum())

    def seconds(self, *, unit_assumed: bool) -> float:
        """From the first time to the last."""
        first, last = self.first, self.last
        self._check_for_wild_times()
        most = _MOST_YEARS_IF_ASSUMED if unit_assumed else _MOST_YEARS
        if (span := last.seconds - first.seconds) > most * YEAR:
            raise InputError(
                f"{last.place}: {last.text!r} is {length(span)} after {first.text!r} "
                f"({first.place}). Name the unit of the times with --time-format, or give the "
                "seconds that the log covers with --duration."
            )
        # Floats near today's epoch time are exact to the microsecond, and no further.
        return round(span, 6) if first.seconds > EPOCH_TIMES[0] else span

    def _check_for_wild_times(self) -> None:
        times, rows, _ = self.histogram()
        gaps = np.diff(times, prepend=self.first.seconds, append=self.last.seconds)
        before, total = np.append(0, rows.cumsum()), rows.sum()
        few = np.minimum(before, total - before) <= min(_MOST_WILD, max(1, total // 100))
        outer = np.where(few & (gaps > HOUR) & (total > 2), gaps, 0)
        at = outer.argmax()
        rest = gaps.sum() - (outer.sum() if total > 4 else outer[at])
        # The fewer the rows, the wider a gap can be by chance.
        if outer[at] > (max(1, 1000 / total) * rest if rest > 1e-3 else YEAR):
            wild = self.first if 2 * before[at] < total else self.last
            raise InputError(
                f"{wild.place}: the time {wild.text!r} is {length(outer[at])} from the rest. "
                "Correct it, or give the seconds that the log covers with --duration."
            )

    def outage(self, span: float) -> float:
        """The silence to leave out of a log's span. It notes any that is long, and short sites."""
        times, rows, _ = self.histogram()
        gaps = np.diff(times, prepend=times[0])
        around = np.convolve(gaps, [1] * 5 + [0] + [1] * 5)[5:-5]
        gaps[(gaps <= HOUR) | (gaps < 10 * around) | (around == 0)] = 0
        silence = float(gaps.sum())
        left_out = silence if silence > max(span / 2, _LEAST_OUTAGE) else 0.0
        if silence > (1 - _LEAST_COVERED) * span:
            warn(
                f"Requests cover only {1 - silence / span:.0%} of the log's span, with a gap of "
                f"{length(gaps.max())} up to {moment(times[gaps.argmax()])}. The gaps "
                f"{'were left out' if left_out else 'count as time without demand'}; "
                f"--duration {span if left_out else span - silence:.0f} changes that."
            )
        for site, (first, last) in self._ends.items():
            share = (last.seconds - first.seconds) / span
            if share < _LEAST_COVERED and rows.sum() >= _ROWS_TO_JUDGE * len(self._ends):
                warn(
                    f"The files of {site} cover only {share:.0%} of the time that counts are "
                    "divided by. Give the files that are missing, or --duration."
                )
        return left_out

    def last_slot(self) -> float:
        """The length of the last period, if the times are the starts of regular ones, or 0."""
        gaps = np.diff(self.histogram()[0]).round(3)
        if not len(gaps) or (step := float(gaps.min())) <= 1 or self._step > 1:
            return 0.0
        if step >= 28 * DAY and gaps.max() <= 31 * DAY and self.last.seconds > 0:
            last = datetime.fromtimestamp(self.last.seconds % EPOCH_TIMES[1], UTC)
            return calendar.monthrange(last.year, last.month)[1] * DAY
        return 0.0 if (gaps % step).any() else step
