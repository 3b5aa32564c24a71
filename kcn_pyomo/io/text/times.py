"""Columns of times, in whatever way a log writes them, as seconds."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from typing import NamedTuple

import polars as pl

from kcn_pyomo.errors import InputError, check_choice
from kcn_pyomo.io.text.units import any_number

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
EPOCH_TIMES = (631e6, 4102e6)  # the years 1990 to 2099, in seconds
_SPREADSHEET_DAYS = (32_874, 73_050)  # the same years
_CLOCKS = (" %H:%M:%S", " %H:%M:%S.%f", " %H:%M", " %I:%M:%S %p", " %I:%M %p", "")
_DATES = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y"),
    *("%m-%d-%Y", "%Y/%m/%d", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%b %d, %Y", "%d/%b/%Y"),
    *("%d %B %Y", "%B %d, %Y", "%Y%m%d"),
)
_ISO = (
    *(f"%Y-%m-%d{gap}%H:%M:%S{rest}" for gap in "T " for rest in ("", "Z", ".%fZ", ".%f")),
    *(f"%Y-%m-%d{gap}%H:%M:%S{rest}" for gap in "T " for rest in ("%z", ".%f%z", " UTC")),
    *("%Y-%m-%d" + clock for clock in _CLOCKS),
    "%Y-%m",
)
_OTHERS = (
    *(f"%d/%b/%Y:%H:%M:%S{rest}" for rest in (" %z", ".%f %z", "", ".%f")),
    *("%a, %d %b %Y %H:%M:%S %Z", "%a %b %d %H:%M:%S %Y", "%H:%M:%S", "%H:%M:%S.%f", "%H:%M"),
)
_DIGITS_ONLY = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DIGITS_ONLY_DATE = r"^20[0-4]\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}$"
_DAY_FIRST = "--time-format '%d/%m/%Y %H:%M'"


class Clock(NamedTuple):
    """One way to read times. `seconds` gives null for a text that it cannot read."""

    description: str
    seconds: Callable[[pl.Series], pl.Series]
    unit_assumed: bool = False


def clock_for(
    columns: Iterable[pl.Series], time_format: str | None, unit: str | None, decimal: str
) -> Clock:
    """The reading that fits. It takes no more of `columns` than it needs to tell day from month.

    `unit` is the one that the column's header names.
    """
    if time_format is not None and "%" in time_format:
        return _patterns(f"as {time_format}", [time_format])
    columns = iter(columns)
    first = next(columns)
    if time_format is not None:
        check_choice("time format", time_format, [*UNITS, "a pattern such as %d/%m/%Y %H:%M"])
        return _numeric(time_format, decimal)
    if unit is None and first.str.contains(_DIGITS_ONLY_DATE).all():
        pattern = _DIGITS_ONLY[len(first[0])]
        return _patterns(f"as {pattern}", [pattern])
    if _number(first[0], decimal) is not None:
        return _numeric(unit, decimal) if unit else _numeric_by_size(first, decimal)
    iso = _patterns("in ISO 8601", list(_ISO), any_iso=True)
    for clock in (iso, _patterns("as written", list(_OTHERS))):
        if not clock.seconds(first[:1]).has_nulls():
            return clock
    dates = (_patterns(f"as {date}", [date + clock for clock in _CLOCKS]) for date in _DATES)
    fitting = [clock for clock in dates if not clock.seconds(first[:1]).has_nulls()] or [iso]
    return fitting[0] if len(fitting) == 1 else _last_that_fits(fitting, chain([first], columns))


def unreadable_time(place: str, text: str | None) -> InputError:
    fix = f"Use ISO 8601 or epoch times, or give the pattern, as in {_DAY_FIRST}."
    return InputError(f"{place}: {text or ''!r} is not a time like those before it. {fix}")


def _last_that_fits(clocks: list[Clock], columns: Iterable[pl.Series]) -> Clock:
    ends = {clock: pl.Series(dtype=pl.Float64) for clock in clocks}
    for texts in columns:
        read = {clock: clock.seconds(texts.unique()).append(ends[clock]) for clock in ends}
        ends = {c: s.sort().gather([0, -1]) for c, s in read.items() if not s.has_nulls()}
        if len(ends) < 2:  # if none is left, the caller comes to the line that is at fault
            return min(read, key=lambda clock: read[clock].null_count())
    if len({round(last - first, 3) for first, last in ends.values()}) > 1:
        raise InputError(
            f"{texts[-1]!r} could have the day or the month first. "
            f"Give the pattern, as in {_DAY_FIRST}."
        )
    return next(iter(ends))


def _numeric_by_size(texts: pl.Series, decimal: str) -> Clock:
    values = _numeric("s", decimal).seconds(texts).drop_nulls().sort()
    middle = values[len(values) // 2]
    if _SPREADSHEET_DAYS[0] < values[0] <= values[-1] < _SPREADSHEET_DAYS[1] and (values % 1).sum():
        raise InputError(
            f"{texts[0]!r} could be seconds or a spreadsheet's date. "
            "Say which with --time-format s or --time-format days."
        )
    for name in ("s", "ms", "us", "ns"):
        if EPOCH_TIMES[0] < middle * UNITS[name] < EPOCH_TIMES[1]:
            return Clock(f"in {name} since 1970", _numeric(name, decimal).seconds)
    return Clock("assumed to be in seconds", _numeric("s", decimal).seconds, unit_assumed=True)


def _numeric(unit: str, decimal: str) -> Clock:
    def seconds(texts: pl.Series) -> pl.Series:
        plain = texts.cast(pl.Float64, strict=False)
        if decimal == ",":
            plain = plain.set(texts.str.contains(".", literal=True).fill_null(False), None)
        plain = plain.set(~plain.is_finite().fill_null(True), None)
        return _completed(plain, texts, lambda text: _number(text, decimal)) * UNITS[unit]

    return Clock(f"in {unit}", seconds)


def _number(text: str, decimal: str) -> float | None:
    value = any_number(text, decimal)
    return value if value is not None and abs(value) < 1e30 else None


def _patterns(description: str, patterns: list[str], *, any_iso: bool = False) -> Clock:
    """Python says what a pattern means. Polars does the bulk, where it agrees on the first text."""

    def by_pattern(text: str) -> float | None:
        for pattern in patterns:
            with suppress(ValueError, OverflowError, re.error):
                moment = datetime.strptime(re.sub(r"(\.\d{6})\d+", r"\1", text), pattern)
                patterns.sort(key=pattern.__ne__)  # the next text most likely has it too
                return _since_1970(moment)
        return None

    def one(text: str) -> float | None:
        with suppress(ValueError, OverflowError):
            if any_iso:
                return _since_1970(datetime.fromisoformat(text.removesuffix(" UTC")))
        return by_pattern(text)

    def seconds(texts: pl.Series) -> pl.Series:
        if (texts[0] or "").startswith("["):
            texts = texts.str.strip_chars("[]")
        values = pl.Series(dtype=pl.Float64).extend_constant(None, len(texts))
        if len(texts) > 1 and (first := by_pattern(texts[0] or "")) is not None:
            with suppress(pl.exceptions.PolarsError):
                pattern = patterns[0].replace(".%f", "%.f").replace("%z", "%#z")
                moments = texts.str.to_datetime(pattern, time_unit="us", strict=False)
                bulk = moments.dt.epoch("us") / 1e6
                values = bulk if bulk[0] is not None and abs(bulk[0] - first) < 1e-5 else values
        return _completed(values, texts, one)

    return Clock(description, seconds)


def _completed(
    values: pl.Series, texts: pl.Series, read: Callable[[str], float | None]
) -> pl.Series:
    """Fill the gaps in `values` by reading each distinct text, up to the first that fails."""
    if not values.has_nulls():
        return values
    known: dict[str, float] = {}
    for text in texts.filter(values.is_null()).drop_nulls().unique(maintain_order=True):
        if (value := read(text)) is None:
            break
        known[text] = value
    if not known:
        return values
    return values.fill_null(texts.replace_strict(known, default=None, return_dtype=pl.Float64))


def _since_1970(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
