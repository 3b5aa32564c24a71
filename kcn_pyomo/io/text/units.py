"""Numbers with either decimal mark and thousands separators, and the units that they come in.

A small b is a bit, and a capital B is a byte.
"""

import math
import re
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from kcn_pyomo.errors import InputError

_GAPS = " '\u2019\u00a0\u202f\u2009"
CURRENCY = r"(?:[$€£¥]|usd|eur|gbp|chf|jpy|cny|inr|dollars?|euros?)"
MOST_SIZE = 2**53  # bytes; floats count exactly up to here
HOUR, DAY, YEAR = 3600, 86_400, 365.25 * 86_400
_PERIODS = {
    word: seconds
    for seconds, words in {
        1e-3: "ms millisecond",
        1: "s sec second rps qps hz",
        60: "min minute minutely rpm",
        HOUR: "h hr hour hourly rph",
        DAY: "d day daily",
        7 * DAY: "w wk week weekly",
        30 * DAY: "mo month monthly",
        365 * DAY: "y yr year yearly annual annum",
    }.items()
    for word in words.split()
}

_PREFIXES = " kmgtpe"
_RATE_UNIT = re.compile(r"(?:([kmgt])(i?))?(?:(b|bits?|bytes?)(?:ps|/s|/sec)?|b?e)?", re.I)
_SIZE_UNIT = re.compile(r"(?:([kmgtpe])(i?))?(b|bits?|bytes?)?", re.I)
_TIME_UNIT = re.compile(r"(m|milli|[uµμ]|micro|n|nano|)(?:s|secs?|seconds?)|(milli|micro|nano)s")
_PER_SECOND = {"": 1, "m": 10**3, "milli": 10**3, "n": 10**9, "nano": 10**9}  # the rest are micro
_PRICE_UNIT = re.compile(rf"{CURRENCY}?\s*(?:/|per)?\s*(\w+)\s*{CURRENCY}?", re.I)
_UNIT_LETTERS = "/µμabcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_GAPS}][0-9]{{2,3}})*[{group}{_GAPS}][0-9]{{3}}"
    whole = rf"(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?"
    return re.compile(rf"[+-]?(?:{whole}|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _GAPS), ",": str.maketrans(",", ".", "." + _GAPS)}


def number(text: str, decimal: str = ".") -> float | None:
    """The value of the text, or None if it is not a number with this decimal mark."""
    text = text.strip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PLAIN[decimal]))


def any_number(text: str, decimal: str = ".") -> float | None:
    """With this decimal mark, or else the other."""
    value = number(text, decimal)
    return number(text, "," if decimal == "." else ".") if value is None else value


def split_unit(text: str) -> tuple[str, str]:
    """`"10 Gbps"` gives `("10", "Gbps")`."""
    amount = text.strip().rstrip(_UNIT_LETTERS)
    return amount.strip(), text.strip()[len(amount) :]


def rate_unit(unit: str) -> float | None:
    """Bits per second in one of the unit, or None if it is not a unit of bandwidth."""
    match = _RATE_UNIT.fullmatch(unit.strip())
    if match is None or not (match[1] or match[3]):
        return None
    word = match[3] or "b"
    # Text in capitals throughout says nothing by its B.
    in_bytes = word.lower().startswith("byte") or (word == "B" and not unit.endswith("PS"))
    return float(_multiple(match) * (8 if in_bytes else 1))


def size_unit(unit: str) -> Fraction | None:
    """Bytes in one of the unit. None if it is no unit of size, or could be bits or bytes, as Mb."""
    match = _SIZE_UNIT.fullmatch(unit := unit.strip())
    # A unit typed without capitals, such as mb, says nothing by its b.
    if match is None or not unit or (match[3] == "b" and not unit.islower()):
        return None
    return Fraction(_multiple(match), 8 if (match[3] or "").lower().startswith("bit") else 1)


def time_unit(unit: str) -> float | None:
    """Seconds in one of the unit, from nanoseconds to seconds, or None."""
    match = _TIME_UNIT.fullmatch(unit.strip().lower())
    return None if match is None else 1 / _PER_SECOND.get(match[2] or match[1], 10**6)


def period_unit(word: str) -> float | None:
    """Seconds in a `min`, in `days` or in `hourly`, or None."""
    return _PERIODS.get(word) or (_PERIODS.get(word[:-1]) if word.endswith("s") else None)


def period_in_seconds(option: str, period: str | float) -> float:
    """From a length of time such as 1h or 15m. A bare number counts seconds."""
    amount, unit = split_unit(str(period))
    scale = period_unit({"": "s", "m": "min"}.get(unit, unit.lower()))
    if not 0 < (seconds := (number(amount) or 0) * (scale or 0)) < 100 * YEAR:
        raise InputError(f"{option} takes a length of time such as 1h or 15min; got {period!r}.")
    return seconds


def length(seconds: float) -> str:
    for unit, name in ((YEAR, "years"), (DAY, "days"), (HOUR, "hours"), (60, "minutes")):
        if seconds >= 2 * unit:
            return f"{seconds / unit:{',.4g' if seconds < 1e4 * unit else ',.0f'}} {name}"
    return f"{seconds:.6g} s"


def moment(seconds: float) -> str:
    """A log's time, which may count from 1970. One with no date was read as in 1900."""
    if 0 < (of_day := seconds + 25_567 * DAY) + 1 <= DAY:
        return f"{datetime.fromtimestamp(of_day, UTC):%H:%M:%S}"
    if 20 * YEAR < seconds < 130 * YEAR:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return f"{seconds:,.10g} s"


def price_unit(unit: str) -> float | None:
    """Money per byte at a price of one in a unit such as `GB`, `per TB` or `$/GiB`, or None."""
    match = _PRICE_UNIT.fullmatch(unit.strip())
    size = size_unit(match[1]) if match and "b" in match[1].lower() else None
    return None if size is None else float(1 / size)


def bits_per_second(bandwidth: str) -> float:
    amount, unit = split_unit(str(bandwidth))
    value, scale = number(amount), rate_unit(unit)
    if value is None or scale is None or not 0 < value < math.inf:
        raise InputError(f"{bandwidth!r} is not a bandwidth. Give it a unit, as in 10Gbps.")
    return value * scale


def is_size(text: str) -> bool:
    """Whether the text is a number with a unit of size, and so not a count or a file's name."""
    amount, unit = split_unit(text)
    return bool(unit and _SIZE_UNIT.fullmatch(unit)) and number(amount) is not None


def size_in_bytes(size: str | float, *, zero: bool = False) -> int:
    """Whole bytes. A multiple that ends within a byte, such as 1.1KiB, is rounded down."""
    count, unit = exact_size(size, zero=zero), split_unit(str(size))[1]
    if (count % 1 and (size_unit(unit) or 1) <= 1) or 0 < count < 1:
        raise InputError(f"{size!r} is not a whole number of bytes. Round it, or add its unit.")
    return int(count)


def exact_size(size: str | float, *, zero: bool = False) -> Fraction:
    """Bytes, above 0 unless `zero`. A bare number counts bytes."""
    amount, unit = split_unit(str(size))
    value, scale = number(amount), size_unit(unit or "B")
    if scale is None and is_size(str(size)):
        raise InputError(
            f"{size!r} could be bits or bytes. Write {amount}{unit[:-1]}B or {size}it."
        )
    if value is None or scale is None or not (0 < value < math.inf or (zero and value == 0)):
        least = "of 0 or more" if zero else "above 0"
        raise InputError(f"{size!r} is not a size {least}. Write one such as 2MB or 512KiB.")
    # Floats would miss by a byte: 4.35 * 100 is under 435.
    return Fraction(Decimal(amount.translate(_TO_PLAIN["."])) if value else 0) * scale


class Amount(NamedTuple):
    """A number of bytes, or one that came with no unit."""

    value: int
    in_bytes: bool


def amount_in(text: str, heading: str = "", decimal: str = ".") -> Amount:
    """A whole number, or a size whose unit is in the text or else in its header."""
    figure, unit = split_unit(text)
    if (value := number(figure, decimal)) is None or not 0 <= value < 1e30:
        raise InputError(f"{text!r} must be a number, 0 or more, or a size such as 2TB.")
    if unit := unit or size_unit_in(heading):
        return Amount(size_in_bytes(f"{value!r}{unit}", zero=True), in_bytes=True)
    if value % 1:
        raise InputError(f"{text!r} has no unit, so it must be whole. Round it, or add its unit.")
    return Amount(int(value), in_bytes=False)


@cache
def size_unit_in(heading: str) -> str:
    """The unit that a header such as `size (MB)` names, if it names one."""
    words = re.findall(r"[A-Za-z]+", re.sub(r"(?<=[a-z])(?=[KMGT]i?B$)", " ", heading))
    for word in reversed(words):
        if "b" in word.lower() and size_unit(word) is not None:
            return word
    bracketed = re.findall(r"[A-Za-z]+", " ".join(re.findall(r"[(\[].*", heading)))
    in_bits = re.search("[KMGT]b$", heading)
    if in_bits or {*map(str.lower, bracketed)} - {"objects", "items", "slots"}:
        raise InputError(f"the unit in {heading!r} is not understood. Write one such as MB or KiB.")
    return ""


def _multiple(match: re.Match[str]) -> int:
    return (1024 if match[2] else 1000) ** _PREFIXES.index((match[1] or " ").lower())
