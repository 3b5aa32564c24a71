"""How long a log lasts, when its requests came, and whether its times can be believed."""

import calendar
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import polars as pl

from kcn_pyomo.arrays import Floats
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.times import EPOCH_TIMES
from kcn_pyomo.io.text.units import DAY, HOUR, YEAR, length, moment

_MOST_YEARS = 50
_MOST_YEARS_IF_ASSUMED = 2  # bare numbers that span more are likelier to be in a smaller unit
_MOST_WILD = 20  # rows that may lie far from the rest; more of them are taken as part of the log
_MOST_TICKS = 500_000  # distinct times; beyond that, they are counted ten times more coarsely
_LEAST_COVERED = 0.8  # of the span; quiet hours make up the rest
_LEAST_OUTAGE = 6 * HOUR  # a shorter silence, or one of under half the span, may be a lull
_ROWS_TO_JUDGE = 50  # for a site; with fewer, its first and last say little of what it covers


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
