"""Tables as people save them, in text or workbooks: their rows, delimiter, header and columns."""

import csv
import math
import re
import unicodedata
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date, time
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, check_choice, did_you_mean, located, some_of, warn
from kcn_pyomo.io.text.options import NAMED_DELIMITERS
from kcn_pyomo.io.text.options import FileOptions as FileOptions
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.io.text.units import any_number, number

Roles = Mapping[str, Collection[str]]
"""For each thing that a column can be, its usual headers, the likeliest first."""

Label = TypeVar("Label")
_SAMPLE_LINES = 200
_MOST_LISTED = 10_000
_LONGEST_NAME = 200  # characters of a heading that are looked at; patterns slow down on more
_USUAL_MARKS = {";": ",", ",": "."}  # by delimiter, as spreadsheets pair them
FORMULA_STARTS = tuple("=+-@\t\r")
Row = tuple[int, list[str]]

BLANKS = " "  # as a delimiter: any run of spaces and tabs


class Sheet:
    """Rows of a file, in whose cells numbers may have either decimal mark."""

    delimiter: str | None = None
    row_name = "line"

    def __init__(self, source: Source, options: FileOptions) -> None:
        self.source, self.options = source, options

    def at(self, line: int) -> str:
        return f"{self.source}, {self.row_name} {line}"

    def amount(self, line: int, text: str, what: str, decimal: str) -> float:
        """A finite number that is not negative."""
        value = number(text, decimal)
        if value is None or not 0 <= value < math.inf:
            hint = f" The decimal mark here is {decimal!r}; --decimal changes it."
            raise InputError(
                f"{self.at(line)}: the {what} {text.strip()!r} must be a number, 0 or more. "
                f"Correct it.{hint if value is None and any_number(text) else ''}"
            )
        return value

    def decimal_mark(self, cells: Iterable[tuple[int, str]]) -> str:
        """From each cell's line and text. One number that reads only one way settles a column."""
        place = text = ""  # of the first that reads both ways
        for line, cell in () if self.options.decimal else cells:
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point != comma and not text:
                place, text = self.at(line), cell.strip()
        if not text or ("." in text and self.delimiter != ";"):
            return self.options.decimal or "."
        if "," in text and (mark := _USUAL_MARKS.get(self.delimiter or "")):
            warn(f"{place}: read {text!r} as {number(text, mark):g}. --decimal changes that.")
            return mark
        raise InputError(
            f"{place}: {text!r} could be {number(text, '.'):g} or {number(text, ','):g}. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )


class Table(Sheet):
    """`column[role]` is a position in each of `rows()`. Without a header, `header` is empty.

    A row is a header if it names every one of the `required` roles.
    """

    def __init__(
        self, source: Source, options: FileOptions, roles: Roles, required: Collection[str]
    ) -> None:
        super().__init__(source, options)
        self._roles, self._required = roles, required
        self._named = {role: str(name) for role, name in options.columns.items() if role in roles}
        self.first_data_line = math.inf  # until that row has been read
        self._passed_over: set[int] = set()
        if is_workbook(source):
            self._stored = self._best_sheet(workbook_rows(source, options.sheet))
            self.sample = self._stored[:_SAMPLE_LINES]
        else:
            lines = list(islice(source.lines(), _SAMPLE_LINES * 5))
            self.delimiter = self._best_delimiter(lines)
            self.sample = self._sampled(lines, self.delimiter)
        if not self.sample:
            raise InputError(f"{source} is empty. Check that it was saved or copied whole.")
        self._header_line, self.header = self._find_header(self.sample) or (0, [])
        self.column = self._match(self.header, strict=True)
        for role, name in self._named.items():
            if role not in self.column:
                with located(source):
                    raise no_column(role, name, self.header or self.sample[0][1])

    def rows(self) -> Iterator[Row]:
        """The data rows, padded to the table's width. What is passed over is reported."""
        if self.delimiter is None:
            yield from self.data_in(self._stored)
        else:
            yield from self.data_in(text_rows(self.source, self.source.lines(), self.delimiter))
        self.report_passed_over()

    def data_in(self, rows: Iterable[Row]) -> Iterator[Row]:
        """As `rows`, for one stretch of the file. The first stretch must come first."""
        width = max(len(self.header), max(self.column.values(), default=0) + 1)
        one_column = width == 1 and len(self.first_row()[1]) == 1
        for line, cells in rows:
            if line == self._header_line or cells[0].startswith("sep="):
                continue
            started = line >= self.first_data_line
            comment = cells[0].startswith("#") and not self._is_record(line, cells, width)
            among_data = line > self._header_line if self.header else started and one_column
            if comment and not among_data:
                continue
            opens = started or self.header or one_column or _width(cells) > 1
            if comment or line < self._header_line or not opens or cells == self.header:
                if len(self._passed_over) < _MOST_LISTED:
                    self._passed_over.add(line)
                continue
            if self.header and len(cells) > width and _width(cells) > width:
                raise InputError(
                    f"{self.at(line)} has {_width(cells)} cells, but the header has {width}. Put "
                    "quotes around a cell that holds the delimiter, or set --delimiter."
                )
            if not started:
                self.first_data_line = line
            yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))

    def report_passed_over(self) -> None:
        if lines := [str(line) for line in sorted(self._passed_over)]:
            warn(f"{self.source}: passed over title or comment line {some_of(lines)}.")

    def _is_record(self, line: int, cells: list[str], width: int) -> bool:
        """Whether a row that starts with # is data, as names such as #1 do."""
        if not self.header or line < self._header_line or _width(cells) > width:
            return False
        filled = all(at < len(cells) and cells[at].strip() for at in self.column.values())
        return filled or (len(cells) == width and _width(cells) > 1)

    def label(self, row: Row, role: str, known: Collection[str] = ()) -> str:
        """A cell that must name something. It is text, whatever it looks like."""
        if (exact := unescaped(row[1][self.column[role]])) in known:
            return exact
        text = composed(unescaped(row[1][self.column[role]].strip()))
        if not text:
            raise InputError(f"{self.at(row[0])}: the {role} cell is empty. Fill it in.")
        if "\n" in text and self.delimiter and self.delimiter in text:
            raise InputError(f"{self.at(row[0])}: a quote is left open. Close it or remove it.")
        return text

    def drop_first_row(self) -> None:
        """Take the first row as a header, though its words are not known."""
        self._header_line, self.header = self.first_row()

    def first_row(self) -> Row:
        data = [row for row in self.sample if not row[1][0].startswith("#") and _width(row[1]) > 1]
        return (data or self.sample)[0]

    def _sampled(self, lines: list[str], delimiter: str) -> list[Row]:
        return list(islice(text_rows(self.source, lines, delimiter), _SAMPLE_LINES))

    def _best_sheet(self, sheets: dict[str, list[Row]]) -> list[Row]:
        filled = {name: rows for name, rows in sheets.items() if rows}
        fitting = [name for name, rows in filled.items() if self._find_header(rows[:_SAMPLE_LINES])]
        names = fitting or list(filled)
        if len(names) > 1:
            raise InputError(
                f"{self.source}: the sheets {some_of(names)} could each be meant. "
                "Choose one with --sheet."
            )
        return filled[names[0]] if names else []

    def _best_delimiter(self, lines: list[str]) -> str:
        if self.options.delimiter is not None:
            return NAMED_DELIMITERS.get(self.options.delimiter, self.options.delimiter)
        if lines and (declared := re.fullmatch(r"sep=(.)\s*", lines[0])):
            return declared[1]

        def fit(delimiter: str) -> tuple[bool, bool, bool]:
            rows = self._sampled(lines, delimiter)
            data = [cells for _, cells in rows if not cells[0].startswith("#")]
            split = [cells for cells in data if len(cells) > 1]
            # Without a header, the split that is right makes the same names recur in both columns.
            recurs = {cells[0].strip() for cells in split} & {cells[1].strip() for cells in split}
            return bool(self._find_header(rows)), 2 * len(split) > len(data), bool(recurs)

        return max(("\t", ";", ",", "|", BLANKS), key=fit)

    def _find_header(self, rows: list[Row]) -> Row | None:
        usual_width = Counter(len(c) for _, c in rows if not c[0].startswith("#")).most_common(1)
        for line, cells in rows[:50]:
            if cells[0].startswith("#"):
                cells = _brackets_rejoined(cells)
                if cells[0] == "#" and usual_width and len(cells) > usual_width[0][0]:
                    cells = cells[1:]
                if not usual_width or len(cells) != usual_width[0][0]:
                    continue
            found = self._match(cells, strict=False)
            by_name = any(
                not self._named.get(role, "").isdecimal()
                or (at < len(cells) and plain_name(cells[at]) in self._roles[role])
                for role, at in found.items()
            )
            if by_name and all(role in found for role in self._required):
                return line, cells
        return None

    def _match(self, header: list[str], *, strict: bool) -> dict[str, int]:
        keys = [plain_name(cell) for cell in header]
        chosen = {role: column_named(name, header) for role, name in self._named.items()}
        present, found = set(keys), {role: at for role, at in chosen.items() if at is not None}
        for role, usual in self._roles.items():
            for key in filter(present.__contains__, () if role in self._named else usual):
                free = [at for at, k in enumerate(keys) if k == key and at not in found.values()]
                if len(free) > 1 and strict:
                    raise InputError(
                        f"{self.at(self._header_line)}: columns {free[0] + 1} and {free[1] + 1} "
                        f"could each be the {role}. Choose one with --{role}-column {free[0] + 1}."
                    )
                if free:
                    found[role] = free[0]
                    break
        return found


def headed_table(source: Source, options: FileOptions, roles: Roles) -> Table:
    """A table that must name all its columns."""
    table = Table(source, FileOptions(decimal=options.decimal), roles, required=roles)
    if not table.header:
        line, first = table.first_row()
        raise InputError(
            f"{table.at(line)} must be a header with the columns {' and '.join(roles)}, but it "
            f"has {some_of([repr(cell) for cell in first])}. Add or rename the header."
        )
    return table


def numbered(labels: Iterable[Label]) -> tuple[list[Label], Ints]:
    """The distinct labels in the order in which they come, and each one's position among them."""
    numbers: dict[Label, int] = {}
    positions = np.fromiter((numbers.setdefault(x, len(numbers)) for x in labels), np.int64)
    return list(numbers), positions


def note_near_names(place: object, kind: str, names: Iterable[str]) -> None:
    spellings = defaultdict(list)
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").rstrip(".")
        spellings["".join(key.split())].append(repr(name))
    if near := [" and ".join(own) for own in spellings.values() if len(own) > 1]:
        warn(f"{place}: these are different {kind}: {some_of(near)}. If not, spell them one way.")


def plain_name(heading: str) -> str:
    """A heading without its case, punctuation and bracketed unit."""
    return re.sub(r"[\W_]+", "", re.sub(r"\(.*?\)|\[.*?\]", "", heading[:_LONGEST_NAME])).casefold()


def column_named(name: str, header: Sequence[str]) -> int | None:
    """The column that a user means: by its number, or by its header exactly or else loosely."""
    if name.isdecimal() and len(name) < 9 and int(name) > 0:
        return int(name) - 1
    spellings = ((spell(name), [*map(spell, header)]) for spell in (str.strip, plain_name))
    return next((keys.index(key) for key, keys in spellings if key in keys), None)


def no_column(role: str, name: str, known: list[str]) -> InputError:
    return InputError(
        f"it has no column {name!r}.{did_you_mean(name, known)} Its first row has "
        f"{some_of(list(map(repr, known)), 12)}; give --{role}-column one of these, or a number."
    )


def composed(name: str) -> str:
    """macOS writes ü as u and a dieresis. It is the same name."""
    return unicodedata.normalize("NFC", name)


def escaped(text: str) -> str:
    """An apostrophe keeps a spreadsheet from taking the text as a formula."""
    return f"'{text}" if text.lstrip("' ").startswith(FORMULA_STARTS) else text


def unescaped(text: str) -> str:
    return text[1:] if text[:1] == "'" and text.lstrip("' ").startswith(FORMULA_STARTS) else text


def _width(cells: list[str]) -> int:
    return max(at for at, cell in enumerate(cells, start=1) if cell.strip())


def _brackets_rejoined(cells: list[str]) -> list[str]:
    """A header in a comment is not quoted, so `op [Put:0, Get:1]` comes as two cells."""
    joined: list[str] = []
    for cell in cells:
        if joined and re.search(r"[(\[][^()\[\]]{0,80}$", joined[-1]):
            joined[-1] += f", {cell}"
        else:
            joined.append(cell)
    return joined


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
