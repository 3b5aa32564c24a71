"""Numbers with either decimal mark and with thousands separators, read a column at a time."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Protocol

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.options import FileOptions

_USUAL_MARKS = {";": ",", ",": "."}  # by delimiter, as spreadsheets pair them
_GAPS = " '\u2019\u00a0\u202f\u2009"


class Sheet(Protocol):
    """What numbers are read from: a `Table`, or the records of a log."""

    options: FileOptions
    delimiter: str | None

    def at(self, line: int) -> str: ...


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


def amounts(
    table: Sheet, cells: Sequence[tuple[int, str]], what: str, decimal: str | None = None
) -> list[float]:
    """A column of finite numbers that are not negative. `cells` holds each one's line and text."""
    decimal = decimal or decimal_mark(table, cells)
    values = []
    for line, text in cells:
        value = number(text, decimal)
        if value is None or not 0 <= value < math.inf:
            hint = f" The decimal mark here is {decimal!r}; --decimal changes it."
            raise InputError(
                f"{table.at(line)}: the {what} {text.strip()!r} must be a number, 0 or more. "
                f"Correct it.{hint if value is None and any_number(text) else ''}"
            )
        values.append(value)
    return values


def decimal_mark(table: Sheet, cells: Iterable[tuple[int, str]]) -> str:
    """One number that reads only one way settles the column."""
    if table.options.decimal:
        return table.options.decimal
    doubtful = None
    for line, text in cells:
        point, comma = number(text, "."), number(text, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if point != comma and doubtful is None:
            doubtful = line, text.strip()
    if doubtful is None:
        return "."
    line, text = doubtful
    if "." in text and table.delimiter != ";":
        return "."
    if "," in text and (mark := _USUAL_MARKS.get(table.delimiter or "")):
        warn(f"{table.at(line)}: read {text!r} as {number(text, mark):g}. --decimal changes that.")
        return mark
    raise InputError(
        f"{table.at(line)}: {text!r} could be {number(text, '.'):g} or {number(text, ','):g}. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )
