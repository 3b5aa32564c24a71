"""Tables: delimited text, workbooks, lists of ids, libCacheSim's oracleGeneral, and Parquet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
import polars.selectors as cs

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.headings import MAIN_ROLES, NAMES
from kcn_pyomo.io.demand.records import Records, frame_of, numbered, tidy
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions
from kcn_pyomo.io.text.source import Block, Source, damaged, line_ends
from kcn_pyomo.io.text.table import BLANKS, Row, Table, text_rows
from kcn_pyomo.io.text.units import number

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", BLANKS: "spaces"}
_read_as_text = partial(pl.read_csv, infer_schema=False, null_values=[""])
_LONGEST_CELL, _MOST_CELLS_WITH_LINES = 1 << 17, 16  # in bytes, and in one row
_TRACE = {"time": 0, "item": 1, "size": 2}  # the columns of libCacheSim and webcachesim
PARQUET = b"PAR1"
_ORACLE = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_FIRST_ROWS, _ROWS = 1 << 10, 1 << 18  # a look at the start is cheap, and the rest is quick


class Delimited(Records):
    """`Table` finds the header and judges odd rows. Polars reads the stretches that have none."""

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        self._table = table = _table(source, options)
        self.delimiter = table.delimiter
        between = _DELIMITERS.get(self.delimiter or "", repr(self.delimiter))
        self.format = f"table with {between}" if self.delimiter else "workbook"
        if not table.header:
            self._without_header()
        widths = (len(cells) for _, cells in table.sample if not cells[0].startswith("#"))
        self.header = [cell.strip() for cell in table.header] or [""] * max(widths)
        table.column = {r: at for r, at in table.column.items() if at < len(self.header)}

    def _without_header(self) -> None:
        table = self._table
        line, first = table.first_row()
        if first[0].startswith("#"):
            raise InputError(f"{self.source} has comments and no requests. Add at least one row.")
        if len(first) == 1:
            self.format, self.fixed = "list of ids", {"item": 0}
        elif not table.column and self.source.suffix == ".tr":
            self.format = "webcachesim trace"
            self.fixed = {role: at for role, at in _TRACE.items() if at < len(first)}
        figures = [table.column[role] for role in ("rate", "time") if role in table.column]
        later = [cells for at, cells in table.sample if at > line and not cells[0].startswith("#")]
        for at, cell in enumerate(first):
            below = [cells[at] for cells in later if at < len(cells) and cells[at].strip()]
            heads_numbers = len(below) > 1 and all(number(text) is not None for text in below)
            if cell.strip() and not re.search(r"\d", cell) and (at in figures or heads_numbers):
                table.drop_first_row()
                if len(first) == 1:
                    warn(f"{table.at(line)}: {cell!r} was taken as a header, and not as an id.")
                return

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        if self.delimiter is None:
            yield self._frame(self._table.rows(), columns)
            return
        for line, text in _with_whole_cells(self.source.blocks(), self.delimiter):
            frame = self._regular(text) if line > self._table.first_data_line else None
            if frame is None:
                rows = text_rows(self.source, self.source.lines(text), self.delimiter, line)
                yield self._frame(self._table.data_in(rows), columns)
            else:
                yield numbered(frame, line)
        self._table.report_passed_over()

    def _regular(self, text: bytes) -> pl.DataFrame | None:
        """The block, unless it has a comment, a blank or ragged row, or a doubtful quote."""
        delimiter = (self.delimiter or "").encode()
        doubtful = (b"\t", b"  ") if self.delimiter == BLANKS else (b' "',)
        if len(delimiter) > 1 or any(part in text for part in doubtful if part[-1] in text):
            return None
        names = delimiter.join(b"%d" % at for at in range(len(self.header)))
        try:
            frame = _read_as_text(names + b"\n" + text, separator=delimiter.decode())
        except pl.exceptions.PolarsError:
            return None
        if (b'"' in text or b"\r" in text) and len(frame) != line_ends(text.rstrip(b"\r\n")) + 1:
            return None
        if not text.isascii() or any(blank in text for blank in {b" ", b"\t"} - {delimiter}):
            frame = tidy(frame)
        first = frame["0"]
        starts = (first.str.starts_with(start) for start in ("#", "sep=", "\x1a", "\ufeff"))
        odd = first.has_nulls() or (first == self.header[0]).any() or any(s.any() for s in starts)
        return None if odd else frame

    def _frame(self, rows: Iterable[Row], columns: Sequence[int]) -> pl.DataFrame:
        lines, kept = [], []
        for line, cells in rows:
            if self.delimiter and "\n" in "".join(cells):
                for at, cell in enumerate(cells):  # an open quote swallows the rows after it
                    rows_in = cell.partition("\n")[2].count(self.delimiter) >= len(self.header) - 1
                    used = at in self._table.column.values() and self.delimiter in cell
                    if "\n" in cell and (rows_in or used):
                        raise InputError(f"{self.at(line)}: a quote is left open. Close it.")
            lines.append(line)
            kept.append(cells)
        texts = {str(at): [row[at] if at < len(row) else "" for row in kept] for at in columns}
        return frame_of(lines, texts)


def _table(source: Source, options: FileOptions) -> Table:
    roles = {role: NAMES[role] for role in MAIN_ROLES if options.columns.get(role) != NO_COLUMN}
    table = Table(source, options, roles, required=("item",))
    if not table.header and "item" not in table.column:
        table = Table(source, options, roles, required=("source",))  # the items may be columns
    lone_cells = sum(len(cells) == 1 for _, cells in table.sample)
    if not table.header and 2 * lone_cells > len(table.sample):
        whole_lines = replace(options, delimiter=options.delimiter or "tab")
        return Table(source, whole_lines, roles, required=("item",))
    return table


def _with_whole_cells(blocks: Iterable[Block], delimiter: str) -> Iterator[Block]:
    """Move a row to the next block if the cut would fall inside one of its quoted cells."""
    # Only a quote at the start of a cell opens it, so counting quotes would not do.
    start = re.escape(delimiter.encode()[-1:])
    opened, held = re.compile(rb'"(?<![^\s' + start + rb']")(?:[^"]++|"")*+\Z'), b""
    for line, text in blocks:
        line, text = line - line_ends(held), held + text
        end = len(text)
        for _ in range(_MOST_CELLS_WITH_LINES):
            if not (found := opened.search(text, max(end - _LONGEST_CELL, 0), end)):
                break
            end = text.rfind(b"\n", 0, found.start()) + 1
        end = len(text) if found else end
        held = text[end:]
        yield line, text[:end]
    if held:
        yield line + line_ends(text[:end]), held


class OracleGeneral(Records):
    format, row_name = "oracleGeneral trace", "record"
    header, fixed = ("time (s)", "id", "size"), _TRACE

    @staticmethod
    def fits(source: Source) -> bool:
        """It has no mark. But its last field, a later request's number, is small or "never"."""
        later = np.frombuffer(source.head, _ORACLE, len(source.head) // _ORACLE.itemsize)["next"]
        never = (later == -1) | (later == np.iinfo(np.int64).max)
        sound = len(later) > 1 and bool(np.all(never | ((later > 0) & (later < 1 << 40))))
        return sound or (0 in source.head and "oraclegeneral" in source.unpacked_path.name.lower())

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        first = 1
        for data in self.source.chunks(_FIRST_ROWS * _ORACLE.itemsize, _ROWS * _ORACLE.itemsize):
            count, rest = divmod(len(data), _ORACLE.itemsize)
            if rest:
                raise InputError(f"{self.at(first + count)} is cut short. Copy the file again.")
            records = pl.DataFrame(np.frombuffer(data, _ORACLE))
            yield numbered(records.select(_texts(columns)), first)
            first += count


class Parquet(Records):
    format, row_name = "Parquet", "record"

    def __init__(self, source: Source, options: FileOptions) -> None:
        super().__init__(source, options)
        with self._explaining_failure():
            self.header = (table := self._scan()).collect_schema().names()
            self._rows = table.select(pl.len()).collect().item()
        source.check_size(self._rows)

    def _scan(self) -> pl.LazyFrame:
        """A nested field is named by its path. Lists are left out."""
        with self.source.binary() as stream:
            file = self.source.path.resolve() if self.source.is_plain_file else stream.read()
        table = pl.scan_parquet(file, glob=False, hive_partitioning=False)
        while table.select(cs.struct()).collect_schema():
            table = table.unnest(cs.struct(), separator=".")
        return table.with_columns(cs.duration().dt.total_microseconds() / 1e6).drop(cs.nested())

    def frames(self, columns: Sequence[int]) -> Iterator[pl.DataFrame]:
        table = self._scan().select(_texts(columns))
        for start, end in pairwise([0, *range(_FIRST_ROWS, self._rows, _ROWS), self._rows]):
            with self._explaining_failure():
                frame = table.slice(start, end - start).collect()
            self.source.check_size(end * frame.width)
            yield numbered(tidy(frame), start + 1)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise damaged(self.source, "Parquet", str(error).partition("\n")[0]) from None


def _texts(columns: Sequence[int]) -> list[pl.Expr]:
    return [pl.nth(at).cast(pl.String).alias(str(at)) for at in columns]
