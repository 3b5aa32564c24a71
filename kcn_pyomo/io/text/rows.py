"""The rows of a delimited text file or a workbook, each with its line number."""

import csv
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import date, time
from functools import cache
from typing import Any

from kcn_pyomo.errors import InputError, check_choice, located, some_of, warn
from kcn_pyomo.io.text.source import Source

Row = tuple[int, list[str]]

BLANKS = " "  # as a delimiter: any run of spaces and tabs


def is_workbook(source: Source) -> bool:
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    return source.head.startswith(b"PK\x03\x04")


def text_rows(
    source: Source, lines: Iterable[str], delimiter: str, first_line: int = 1
) -> Iterator[Row]:
    """The rows that are not blank."""
    if delimiter == BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Is a quote left open?") from None


def workbook_rows(source: Source, sheet: str | None) -> dict[str, list[Row]]:
    """The rows that are not blank, for the named sheet or for each one."""
    import openpyxl  # slow to import, and seldom needed

    with source.binary() as stream:
        try:
            source.check_size(sum(part.file_size for part in zipfile.ZipFile(stream).infolist()))
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            formulas = cache(lambda: openpyxl.load_workbook(stream, read_only=True))
            if sheet is not None:
                with located(source):
                    check_choice("sheet", sheet, book.sheetnames)
            pages = [page for page in book.worksheets if sheet in (None, page.title)]
            return {page.title: _sheet_rows(source, page, formulas) for page in pages}
        except InputError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise InputError(
                f"{source} is not a readable .xlsx workbook ({error!r}). Save it again, or as CSV."
            ) from None


def _sheet_rows(source: Source, page: Any, formulas: Callable[[], Any]) -> list[Row]:
    """`formulas` opens the workbook a second time, with formulas in place of their values."""
    rows, blank = [], set()
    for line, row in _numbered(page):
        stored = (cell for cell in row if hasattr(cell, "coordinate") and cell.data_type == "n")
        blank |= {cell.coordinate for cell in stored if cell.value is None}  # perhaps formulas
        if "".join(cells := [_as_shown(cell) for cell in row]).strip():
            rows.append((line, cells))
    again = _numbered(formulas()[page.title]) if blank else ()
    stored = (cell.coordinate for _, row in again for cell in row if cell.data_type == "f")
    if unsaved := [coordinate for coordinate in stored if coordinate in blank]:
        warn(
            f"{source}, sheet {page.title!r}: the formulas in {some_of(unsaved)} have no saved "
            "values, and were read as empty. Open the workbook in a spreadsheet and save it."
        )
    return rows


def _numbered(page: Any) -> Iterable[tuple[int, Any]]:
    page.reset_dimensions()  # some writers understate them, which would cut rows off
    return enumerate(page.iter_rows(), start=1)


def _as_shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        padded = set(cell.number_format) == {"0"}  # the format 000 shows 7 as 007
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return "" if value is None else str(value)
