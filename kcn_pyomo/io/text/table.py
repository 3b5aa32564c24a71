"""Tables as people save them: the delimiter, the header and the columns are found here."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import TypeVar

import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, did_you_mean, located, some_of, warn
from kcn_pyomo.io.text.options import NAMED_DELIMITERS
from kcn_pyomo.io.text.options import FileOptions as FileOptions
from kcn_pyomo.io.text.rows import BLANKS, Row, is_workbook, text_rows, workbook_rows
from kcn_pyomo.io.text.source import Source

Roles = Mapping[str, Collection[str]]
"""For each thing that a column can be, its usual headers, the likeliest first."""

Label = TypeVar("Label")
_SAMPLE_LINES = 200
_MOST_LISTED = 10_000
_LONGEST_NAME = 200  # characters of a heading that are looked at; patterns slow down on more
FORMULA_STARTS = tuple("=+-@\t\r")


class Table:
    """`column[role]` is a position in each of `rows()`. Without a header, `header` is empty.

    A row is a header if it names every one of the `required` roles.
    """

    def __init__(
        self, source: Source, options: FileOptions, roles: Roles, required: Collection[str]
    ) -> None:
        self.source, self.options, self._required = source, options, required
        self._roles = roles
        self._named = {role: str(name) for role, name in options.columns.items() if role in roles}
        self._stored: list[Row] | None = None
        self.delimiter: str | None = None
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

    def at(self, line: int) -> str:
        return f"{self.source}, line {line}"

    def rows(self) -> Iterator[Row]:
        """The data rows, padded to the table's width. What is passed over is reported."""
        yield from self.data_in(self._all_rows())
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

    def label(self, row: Row, role: str) -> str:
        """A cell that must name something. It is text, whatever it looks like."""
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

    def _all_rows(self) -> Iterator[Row]:
        if self._stored is not None:
            return iter(self._stored)
        return text_rows(self.source, self.source.lines(), self.delimiter or ",")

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
        exact, keys = [cell.strip() for cell in header], [plain_name(cell) for cell in header]
        present, found = set(keys), dict[str, int]()
        for role, name in self._named.items():
            if name.isdecimal() and len(name) < 9 and int(name) > 0:
                found[role] = int(name) - 1
            elif name in exact or plain_name(name) in keys:
                found[role] = exact.index(name) if name in exact else keys.index(plain_name(name))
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
