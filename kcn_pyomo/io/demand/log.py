"""`Log`: files of demand in any format, streamed as requests."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kcn_pyomo.errors import InputError, check_number, located, some_of, warn
from kcn_pyomo.io.demand.formats.access_logs import Patterned
from kcn_pyomo.io.demand.formats.records import NoRequestsError
from kcn_pyomo.io.demand.headings import time_unit_in
from kcn_pyomo.io.demand.log_file import LogFile
from kcn_pyomo.io.demand.paths import LogPaths, sources_of
from kcn_pyomo.io.demand.span import Span, length
from kcn_pyomo.io.demand.web_requests import left_out_summary
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.table import plain_name
from kcn_pyomo.io.text.times import UNITS, Clock, clock_for, unreadable_time

_LEAST_COVERED = 0.8  # of the span; quiet hours at the ends of files make up the rest
Label = TypeVar("Label")


class Labels(Generic[Label]):
    """Numbers labels in the order in which they come."""

    def __init__(self) -> None:
        self.names: list[Label] = []
        self._codes: dict[Label, int] = {}

    def codes(self, labels: pl.Series) -> NDArray[np.int64]:
        names, positions = distinct(labels)
        self.names += [name for name in names if name not in self._codes]
        known = len(self._codes)
        self._codes.update(zip(self.names[known:], range(known, len(self.names)), strict=True))
        return np.fromiter(map(self._codes.__getitem__, names), np.int64, len(names))[positions]


def distinct(labels: pl.Series) -> tuple[list[Any], NDArray[np.int64]]:
    """The labels in the order in which they first come, and each row's position among them."""
    rows = pl.DataFrame({"label": labels})
    names = rows.unique(maintain_order=True).with_row_index()
    joined = rows.join(names, on="label", how="left", nulls_equal=True, maintain_order="left")
    return names["label"].to_list(), joined["index"].to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Batch:
    """Some lines of a log. `source` and `item` are positions in the log's `sources` and `items`."""

    source: NDArray[np.int64]
    item: NDArray[np.int64]
    size: NDArray[np.int64]
    """Bytes as logged, or 0 if not known."""
    time: NDArray[np.float64]
    """Seconds, or NaN if times were not read."""
    count: NDArray[np.float64]
    """The requests on each line: 1, but in a table of counts."""

    @classmethod
    def of(cls, frame: pl.DataFrame, sources: Labels[str | None], items: Labels[str]) -> "Batch":
        size, time, count = (frame[name].to_numpy() for name in ("size", "seconds", "count"))
        return cls(sources.codes(frame["source"]), items.codes(frame["item"]), size, time, count)


class Log:
    """Takes the arguments of `read_demand`. Memory grows with the labels, and not with the lines.

    `seconds` and `summary` tell of the last whole pass of `batches` or `frames`.
    """

    def __init__(
        self,
        paths: LogPaths,
        *,
        duration: float | None = None,
        time_format: str | None = None,
        options: FileOptions | None = None,
    ) -> None:
        if duration is not None:
            check_number("The duration", duration)
        self.options = options or FileOptions()
        self.duration, self._time_format = duration, time_format
        self.files = _open(paths, self.options, has_duration=duration is not None)
        self.name = some_of([str(file.source) for file in self.files], 2)
        self.figure = self.files[0].figure
        self.has_times = all("time" in file.columns for file in self.files)
        self._check_kind()
        self._sources, self._items = Labels[str | None](), Labels[str]()
        self.sources, self.items = self._sources.names, self._items.names
        self._clocks: dict[str, Clock] = {}
        self._span: Span | None = None
        self.rows = 0

    def batches(self) -> Iterator[Batch]:
        """The requests in each file's own order, with several files merged by time."""
        self._start(timed=self.has_times and (self.duration is None or len(self.files) > 1))
        streams = [self._requests(file) for file in self.files]
        if self._span is None or len(streams) == 1:
            frames: Iterator[pl.DataFrame] = chain(*streams)
        else:
            starts = [
                self._clock(f).seconds(next(f.times(), pl.Series([""])))[0] for f in self.files
            ]
            frames = _merged_by_time(streams, [start or 0.0 for start in starts])
        for frame in frames:
            yield Batch.of(frame, self._sources, self._items)

    def frames(self, *, timed: bool) -> Iterator[tuple[LogFile, pl.DataFrame]]:
        """A file at a time, with `line`, `source`, `item`, `size`, `count` and `seconds`."""
        self._start(timed=timed and self.has_times and self.duration is None)
        return ((file, frame) for file in self.files for frame in self._requests(file))

    @property
    def counts(self) -> bool:
        """Whether it counts requests over a time, and does not state their rates."""
        return self.figure is None or self.figure.counts

    def seconds(self) -> float:
        """What the sums of `count` are divided by to give requests per second."""
        return self._divisor()[0]

    def summary(self) -> list[str]:
        """What was understood and what was left out, for people."""
        formats = ", ".join(dict.fromkeys(file.records.format for file in self.files))
        lines = [f"{self.name}: {formats}; {self.rows:,} rows used."]
        lines += list(dict.fromkeys(line for file in self.files for line in file.account()))[:12]
        if left_out := sum((file.web.left_out for file in self.files), Counter[str]()):
            lines.append(left_out_summary(left_out))
        if with_query := sum(file.web.with_query for file in self.files):
            done, other = ("dropped", "keep") if self.options.query == "drop" else ("kept", "drop")
            lines.append(
                f"{with_query:,} query string(s) were {done}; --query {other} changes that."
            )
        if self._span is not None:
            clocks = " and ".join(dict.fromkeys(c.description for c in self._clocks.values()))
            lines.append(f"Times are {clocks}, {self._span}.")
        seconds, reason = self._divisor()
        longer = f" ({length(seconds)})" if seconds >= 120 else ""
        scale = self.figure.multiple if self.figure else 1
        figures = (
            f"Figures times {scale:,g}" if scale != 1 else "Figures" if self.figure else "Counts"
        )
        return [*lines, f"{figures} are divided by {seconds:,.10g} s{longer}: {reason}."]

    def note_gaps(self) -> None:
        """Say so if the span leaves out the last day, or a site's files leave out much of it."""
        if self._span is None or self.figure is not None:
            return
        if self._span.whole_days:
            warn(
                f"{self.name} has dates and no times of day, so its span leaves out the last day. "
                f"If that is a whole day, give --duration {self.seconds() + UNITS['days']:.0f}."
            )
        for site in dict.fromkeys(file.site for file in self.files):
            share = self._span.covered([f.records.at for f in self.files if f.site == site])
            if share < _LEAST_COVERED:
                warn(
                    f"The files of {site or 'the log'} cover only {share:.0%} of the time that "
                    "counts are divided by. Give the files that are missing, or --duration."
                )

    def _divisor(self) -> tuple[float, str]:
        if self.duration is not None:
            return self.duration, "the duration given"
        period = self.figure.period if self.figure else None
        if self._span is None:
            if self.figure is None:
                return self.rows, "with no times, one request a second; --duration changes that"
            return period or 1.0, "the header's unit" if period else "they are read as per second"
        span = self._span.seconds(unit_assumed=any(c.unit_assumed for c in self._clocks.values()))
        slot = self._span.last_slot()
        if period or not self.counts:
            slots = round(span / slot) + 1 if slot else self._span.slots()
            return (period or 1.0) * slots, f"the mean of the rates at {slots:,} times"
        if span == 0:
            raise InputError(
                f"{self.name}: all rows have the same time. Give the log's --duration."
            )
        return span + slot, f"periods of {length(slot)}" if slot else "the span of the times"

    def _start(self, *, timed: bool) -> None:
        self._span, self.rows = Span(slotted=self.figure is not None) if timed else None, 0

    def _requests(self, file: LogFile) -> Iterator[pl.DataFrame]:
        for frame in _read_ahead(file.frames(timed=self._span is not None)):
            if self._span is None:
                frame = frame.with_columns(seconds=float("nan"))
            elif len(frame := self._timed(file, frame)):
                self._span.add(frame, file.records.at)
            frame = file.requests(frame).select(
                "line", "source", "item", "size", "count", "seconds"
            )
            self.rows += len(frame)
            if len(frame):
                yield frame

    def _timed(self, file: LogFile, frame: pl.DataFrame) -> pl.DataFrame:
        frame = file.without_untimed_rows(frame)
        if not len(frame):
            return frame.with_columns(seconds=0.0)
        frame = frame.with_columns(seconds=self._clock(file).seconds(frame["time"]))
        if len(bad := frame.filter(pl.col("seconds").is_null())):
            raise InputError(
                f"{file.records.at(bad['line'][0])}: {unreadable_time(bad['time'][0])}"
            )
        return frame

    def _clock(self, file: LogFile) -> Clock:
        """Files of one kind share a clock, so that any of them can tell day from month."""
        if (kind := _kind(file)) not in self._clocks:
            columns = chain.from_iterable(f.times() for f in self.files if _kind(f) == kind)
            column, time_format = file.columns["time"], self._time_format
            if time_format and isinstance(file.records, Patterned):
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


def _kind(file: LogFile) -> str:
    return f"{file.records.format} {file.columns['time']}"


def _open(paths: LogPaths, options: FileOptions, *, has_duration: bool) -> list[LogFile]:
    sources, files, empty = sources_of(paths, options.encoding), [], []
    for source, site in sources:
        try:
            files.append(LogFile(source, site, options, has_duration=has_duration))
        except NoRequestsError as error:
            empty.append(str(source))
            if len(empty) == len(sources):
                raise InputError(str(error)) from None
    if empty:
        warn(f"There are no requests in {some_of(empty)}.")
    return files


def _read_ahead(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Unpack and parse the next frame on another core while this one is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, frames, None)
        while (frame := coming.result()) is not None:
            coming = pool.submit(next, frames, None)
            yield frame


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
