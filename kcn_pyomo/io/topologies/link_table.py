"""Tables with one link on each row, with a header or without."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.rows import BLANKS, Row
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.io.text.table import Table, plain_name
from kcn_pyomo.io.topologies.figures import names_a_role
from kcn_pyomo.io.topologies.listing import Listing, is_figure, uncommented

_ENDS = {
    "from": ("source", "from", "src", "srcnode", "sourcenode", "fromnode", "fromnodeid", "node1",
             "nodea", "aend", "start", "origin"),
    "to": ("target", "to", "destination", "dst", "dest", "dstnode", "targetnode", "tonode",
           "tonodeid", "node2", "nodeb", "zend", "bend", "end"),
}  # fmt: skip
_SYNTAX = re.compile(r"^\W*$|[{}=]|^[\[<]|[;:]$|->| -- ")
_ARROWS = {"--", "->", "<->", "-->"}


def open_table(source: Source, options: FileOptions) -> Table:
    """The table, with the columns of the links' ends. `figures.py` finds the others."""
    table = Table(source, options, _ENDS, required=_ENDS)
    if table.header and _recurs(table.header, table.sample):  # a first link from node1 to node2
        table = Table(source, options, dict.fromkeys(_ENDS, ()), required=_ENDS)
    if table.header:
        return table
    first = [cell.strip() for cell in table.first_row()[1]]
    if table.delimiter == "\t" and not options.delimiter:
        # Inet parts its counts by a space, and in an adjacency list most lines may hold one name.
        top = next((cells for _, cells in table.sample if not cells[0].startswith("#")), [""])
        if len(first) == 1 or (len(top) == 1 and re.fullmatch(r"\d+ +\d+ *", top[0])):
            return open_table(source, replace(options, delimiter="space"))
    named = {plain_name(str(name)) for name in options.columns.values() if not is_figure(str(name))}
    if _ENDS.keys() <= options.columns.keys() and any(
        names_a_role(cell) or plain_name(cell) in named for cell in first
    ):
        table.drop_first_row()
    return table


def bare_rows(table: Table) -> list[Row]:
    """The rows of a table with no header, without comments and trailing empty cells."""
    rows = []
    for line, cells in table.rows():
        cells = [cell.strip() for cell in cells]
        if table.delimiter == BLANKS:
            cells = uncommented(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith(("%", "//")):
            rows.append((line, cells))
    return rows


def read(table: Table, rows: Sequence[Row]) -> Listing:
    if not table.header:
        table.column = {"from": 0, "to": 1, **table.column}
        _check_first_row(table, rows)
    width = max(len(table.header), max(table.column.values()) + 1, *(len(c) for _, c in rows))
    given = [cell.strip() for cell in table.header] + [""] * (width - len(table.header))
    uses = Counter(given)
    headings = [
        f"column {at}" if not name else f"{name} [{at}]" if uses[name] > 1 else name
        for at, name in enumerate(given, start=1)
    ]
    ends = [table.column["from"], table.column["to"]]
    source, target = (repr(headings[at]) for at in ends)
    listing = Listing(f"a table of links from {source} to {target}", headings=headings)
    if not table.header:
        listing.format, listing.unnamed = "a list of links", headings
    for line, cells in rows:
        row = line, cells + [""] * (max(ends) + 1 - len(cells))
        own = {headings[at]: cell for at, cell in enumerate(cells) if at not in ends}
        listing.add_link(table.label(row, "from"), table.label(row, "to"), own, line)
    return listing.with_ends()


def misfit(table: Table, rows: Sequence[Row]) -> str | None:
    """Why rows with no header do not look like links throughout, if they do not."""
    if _resembles_matrix(rows):
        return "it looks like a matrix that is not square, or has a cell that is no number"
    widths = Counter(len(cells) for _, cells in rows)
    usual = widths.most_common(1)[0][0]
    # A link may lack a figure. But among numbered nodes, one more number may be one more node.
    numbered = all(cell.isdecimal() for _, cells in rows for cell in cells)
    for line, cells in rows:
        if len(cells) < 2:
            return f"line {line} names one node alone"
        if odd := [*filter(_SYNTAX.search, cells[:2]), *_ARROWS.intersection(cells)]:
            return f"{odd[0][:40]!r} on line {line} does not look like a node"
        words = table.delimiter == BLANKS and not all(map(is_figure, cells[2:]))
        if len(widths) > 1 and (numbered or words) and len(cells) != min(widths):
            other = min(widths) if len(cells) == usual else usual
            return f"line {line} has {len(cells)} cells where others have {other}"
    ends = [cell for _, cells in rows for cell in cells[:2]]
    if len(rows) > 2 and len(set(ends)) == len(ends):
        return "no two lines share a node"
    if len(rows) > 2 and usual > 2 and 3 * sum(c[0] == c[1] for _, c in rows) >= len(rows):
        return "many lines would link a node to itself"
    return None


def _resembles_matrix(rows: Sequence[Row]) -> bool:
    left = {cells[0] for _, cells in rows[:20] if not is_figure(cells[0])}
    figures = sum(all(map(is_figure, cells[1:3])) for _, cells in rows[:20])
    if figures > 1 and any(len(left.intersection(cells[1:])) > 1 for _, cells in rows[:3]):
        return True  # a row near the top repeats the names at the left
    width, ends = len(rows[-1][1]), [cell for _, cells in rows for cell in cells[:2]]
    binary = sum(end in ("0", "1") for end in ends) >= len(ends) - 1
    square = width > 5 and abs(width - len(rows)) < 2
    return figures > 2 and width > 3 and (binary or square)


def _recurs(cells: list[str], rows: Sequence[Row]) -> bool:
    """Whether a row's first names turn up in other rows, as those of nodes do."""
    others = {cell.strip() for _, row in rows if row != cells for cell in row[:2]}
    return any(cell.strip() in others for cell in cells[:2] if cell.strip())


def _check_first_row(table: Table, rows: Sequence[Row]) -> None:
    (line, first), later = rows[0], rows[1:]
    if not later or len(first) < 2 or _recurs(first, later):
        return
    above_figures = [
        at
        for at, cell in enumerate(first)
        if not is_figure(cell) and all(is_figure("".join(row[at : at + 1])) for _, row in later[:2])
    ]
    if above_figures and above_figures not in ([0], [1]):
        raise InputError(
            f"line {line} looks like a header, but its names are not known. Name the ends of the "
            f"links, as in --from-column {first[0]!r} --to-column {first[1]!r}."
        )
    if len(later) > 1:
        warn(
            f"{table.at(line)} was read as a link from {first[0]!r} to {first[1]!r}. If it is a "
            "header, name the columns with --from-column and --to-column."
        )
