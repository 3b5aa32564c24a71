"""Links as rows: tables of them, edge lists, and adjacency matrices and lists."""

import ast
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.io.text.table import BLANKS, Row, Table, plain_name
from kcn_pyomo.io.text.units import any_number, split_unit
from kcn_pyomo.io.topologies.figures import names_a_role
from kcn_pyomo.io.topologies.listing import FIRST_LINE, Listing, unexpected, worded_lines

_HEADERS = {
    "from": ("source", "from", "src", "srcnode", "sourcenode", "fromnode", "fromnodeid", "node1",
             "nodea", "aend", "start", "origin"),
    "to": ("target", "to", "destination", "dst", "dest", "dstnode", "targetnode", "tonode",
           "tonodeid", "node2", "nodeb", "zend", "bend", "end"),
}  # fmt: skip
_SYNTAX = re.compile(r"^\W*$|[{}=]|^[\[<]|[;:]$|->| -- ")
_ARROWS = {"--", "->", "<->", "-->"}
_WORDS = {"x": 1, "yes": 1, "true": 1, "no": 0, "false": 0}
_WORDS |= dict.fromkeys(("", "-", "inf", "infinity", "∞", "na", "n/a", "nan", "none"), 0)
_NAME = r"""[^\s,;|:{}\[\]"']+"""
_ARROW = r"(?:<?-+>|--)"
# Every line must have a mark: one alone may be a title, such as `Nodes: 3`.
MARKED_LIST_SIGN = (
    rf"{FIRST_LINE}(?:(?>{_NAME}?[ \t]*(?::(?!\S)|{_ARROW}|[ \t]-[ \t]))"
    r"[^:{\n]*+(?:\s|#.*)*+)++\Z"
)
_LINE = re.compile(rf"({_NAME}?) ?(?::|{_ARROW}| - )(.*)")
ATTRIBUTED_SIGN = (
    FIRST_LINE + r"""(?:[^{\n]+[ \t,;|]\{[ \t]*(?:["'].*)?\}[ \t]*$|(?:\S+[ \t]+){2}\w+=\S)"""
)
_END = r"\([^()]*\)|\S+"  # a grid's nodes are pairs, such as (0, 1)
_ENDS = [re.compile(rf"([^{mark}]+){mark}([^{mark}]+){mark}") for mark in ("\t", ",", ";", r"\|")]
_ENDS.append(re.compile(rf"({_END})\s+({_END})\s*"))
_LONGEST_LINE = 10_000  # Python's parser can exhaust the stack on a long expression


def open_table(source: Source, options: FileOptions) -> Table:
    """The table, with the columns of the links' ends. `figures.py` finds the others."""
    table = Table(source, options, _HEADERS, required=_HEADERS)
    if table.header and _recurs(table.header, table.sample):  # a first link from node1 to node2
        table = Table(source, options, dict.fromkeys(_HEADERS, ()), required=_HEADERS)
    if table.header:
        return table
    first = [cell.strip() for cell in table.first_row()[1]]
    if table.delimiter == "\t" and not options.delimiter:
        # Inet parts its counts by a space, and in an adjacency list most lines may hold one name.
        top = next((cells for _, cells in table.sample if not cells[0].startswith("#")), [""])
        if len(first) == 1 or (len(top) == 1 and re.fullmatch(r"\d+ +\d+ *", top[0])):
            return open_table(source, replace(options, delimiter="space"))
    named = {plain_name(str(name)) for name in options.columns.values() if not is_figure(str(name))}
    if _HEADERS.keys() <= options.columns.keys() and any(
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
            cells = list(takewhile(lambda cell: not cell.startswith("#"), cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith(("%", "//")):
            rows.append((line, cells))
    return rows


def read_links(table: Table, rows: Sequence[Row]) -> Listing:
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
    words = [at for at, cell in enumerate(first) if not is_figure(cell)]
    below = [[*row, *[""] * len(first)] for _, row in later[:2]]
    above_figures = [at for at in words if all(is_figure(row[at]) for row in below)]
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


def is_matrix(rows: Sequence[Row]) -> bool:
    if (parts := _parts(rows)) is None:
        return False
    _, names, body = parts
    values = [[_entry(cell) for cell in cells] for _, cells in body]
    top, left = rows[0][1], [cells[0] for _, cells in rows[1:]]
    if set(names) == set(left) <= set(top) and not is_figure(top[0]):
        return True  # the same names above and at the left
    # A few links with their figures make a square too, but not one like these.
    plain = all(value in (0, 1) for row in values for value in row)
    hollow = not any(row[at] for at, row in enumerate(values))
    symmetric = values == [list(column) for column in zip(*values, strict=True)]
    return len(body) > 2 and (plain or hollow + symmetric + (len(body) > 3) >= 2)


def read_matrix(rows: Sequence[Row]) -> Listing:
    """The nodes' names are above, at the left, in both places or in neither."""
    if (parts := _parts(rows)) is None:
        raise InputError(
            "it is not a square of numbers, with or without names above and at the left. Give "
            "the matrix one row and one column for each node."
        )
    corner, names, body = parts
    key = corner if names_a_role(corner) else "entries"
    marks = {cell for _, cells in body for cell in cells if (_entry(cell) or 0) > 0}
    plain = all(m.lower() in _WORDS or (_entry(m) == 1 and m[-1] in "01") for m in marks)
    listing = Listing("an adjacency matrix", headings=[key], unnamed=["entries"])
    for name, (line, cells) in zip(names, body, strict=True):
        listing.add_node(name)
        for other, cell in zip(names, cells, strict=True):
            if cell in marks:
                listing.add_link(name, other, {} if plain else {key: cell}, line)
    return listing


def _parts(rows: Sequence[Row]) -> tuple[str, list[str], list[Row]] | None:
    """The corner cell, the nodes' names and the square of entries, if the rows make one."""
    top, left = rows[0][1], [cells[0] for _, cells in rows]
    count = len(rows) - 1
    same_names = len(top) - count in (0, 1) and sorted(top[-count:]) == sorted(set(left[1:]))
    if same_names and count > 1 + is_figure(top[0]):  # the 0 and 1 of three nodes are no names
        by_name = {cells[0]: (line, cells[1:]) for line, cells in rows[1:]}
        corner, names = top[0] if len(top) > count else "", top[-count:]
        body = [by_name[name] for name in names]
    elif len(top) == count and len(set(top)) == count and top[0]:
        corner, names, body = "", top, list(rows[1:])
    elif len(top) == len(rows) + 1 and len(set(left)) == len(rows) and all(left):
        corner, names, body = "", left, [(line, cells[1:]) for line, cells in rows]
    else:
        corner, names, body = "", [str(at) for at in range(len(rows))], list(rows)
    width = max(len(cells) for _, cells in body)
    blank_at_right = len(top) == len(rows) and top[1:] == names  # as in a lower triangle
    if width > len(names) or width < len(names) - blank_at_right:
        return None
    if any(_entry(cell) is None for _, cells in body for cell in cells):
        return None
    return corner, names, [(line, own + [""] * (len(names) - len(own))) for line, own in body]


def is_figure(text: str) -> bool:
    """Whether the text is a number, with either decimal mark, and with a unit or without."""
    return any_number(split_unit(text)[0]) is not None


def _entry(cell: str) -> float | None:
    return _WORDS.get(cell.lower(), any_number(split_unit(cell)[0]))


def read_marked_list(text: str) -> Listing:
    """A node and its neighbours on each line, as `a: b, c` or `a -> b`."""
    rows = []
    for line, words in worded_lines(text):
        parts = _LINE.fullmatch(" ".join(words))
        names = re.findall(_NAME, parts[2]) if parts else []
        # In `1 -> 2 5`, the 5 is as likely a weight as a neighbour.
        spaced = parts and ":" not in parts[0] and len(names) > parts[2].count(",") + 1
        if not parts or spaced or any(re.search(rf"{_ARROW}|[=()]|^\W+$", n) for n in names):
            raise unexpected(line, "a node and its neighbours, as `a: b c` or `a -> b, c`")
        rows.append((line, [parts[1], *names]))
    return read_list(rows)


def is_list(rows: Sequence[Row]) -> bool:
    """Whether what follows the first two cells is more nodes, and not figures of a link."""
    if _has_header(rows):
        return True
    neighbours = {cells[0]: set(cells[1:]) for _, cells in rows}
    widths = {len(cells) for _, cells in rows}
    if len(neighbours) < len(rows):
        return False
    if max(widths) < 3:  # links, unless some lines hold alone a node that another line names
        alone = {node for node, own in neighbours.items() if not own}
        return bool(alone) and alone <= set[str]().union(*neighbours.values())
    further = {cell for _, cells in rows for cell in cells[2:]}
    if further and not any(map(is_figure, further)):
        return bool(further & {cell for _, cells in rows for cell in cells[:2]})
    if not all(others <= neighbours.keys() for others in neighbours.values()):
        return False
    mutual = all(node in neighbours[other] for node, own in neighbours.items() for other in own)
    return mutual or len(widths) > 1


def read_list(rows: Sequence[Row]) -> Listing:
    if _has_header(rows):  # and so perhaps all of a node's neighbours in one cell
        spaced = not any(" " in cells[0] for _, cells in rows[1:])
        name = _NAME if spaced else r"""[^\s,;|\[\]"'][^,;|\[\]"']*(?<! )"""
        rows = [(line, [own[0], *re.findall(name, ",".join(own[1:]))]) for line, own in rows[1:]]
    listing = Listing("an adjacency list")
    for name in dict.fromkeys(cell for _, cells in rows for cell in cells if cell):
        listing.add_node(name)
    for node, other in ((own[0], other) for _, own in rows for other in own[1:]):
        if node and other:
            listing.add_link(node, other, {})
    return listing


def _has_header(rows: Sequence[Row]) -> bool:
    return bool(re.fullmatch(r"(?i)neighbou?rs|adjacent|adjacenc\w+", "".join(rows[0][1][1:2])))


def read_attributed(text: str) -> Listing:
    """networkx's `a b {'weight': 9}`, or `a b weight=9`."""
    listing = Listing("an edge list with attributes")
    for line, content in enumerate(text.split("\n"), start=1):
        if not content.strip() or content.lstrip().startswith("#"):
            continue
        before, *after = re.split(r"(?=\{|(?<=\s)\w+=)", content.strip(), maxsplit=1)
        ends = next(filter(None, (way.fullmatch(before.rstrip(" ")) for way in _ENDS)), None)
        own = _attributes("".join(after)) if len(content) < _LONGEST_LINE else None
        if ends is None or own is None:
            raise unexpected(line, "two nodes and their attributes, as `a b {'weight': 9}`")
        listing.add_link(ends[1].strip(), ends[2].strip(), own, line)
    return listing.with_ends()


def _attributes(text: str) -> dict[str, str] | None:
    """The text is parsed, and never evaluated."""
    if not text.startswith("{"):
        pairs = [word.split("=", 1) for word in text.partition(" #")[0].split()]
        return dict(pairs) if all(len(pair) == 2 for pair in pairs) else None
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
        if not isinstance(tree, ast.Dict):
            return None
        return {_text(key): _text(value) for key, value in zip(tree.keys, tree.values, strict=True)}
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _text(node: ast.expr | None) -> str:
    match node:
        case ast.Constant(value):
            return str(value)
        case ast.Call(ast.Attribute(ast.Name("np")), [value]):  # NumPy 2 writes np.float64(1.5)
            return _text(value)
    return ast.unparse(node) if node else ""


def is_counted(rows: Sequence[Row]) -> bool:
    if (counts := _counts(rows)) is None:
        return False
    nodes, links = counts
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    if _lists_nodes(rows, nodes):
        return True
    ends = {end for cells in rest for end in cells[:2]}
    apart = nodes == links or not set(first) & ends  # as a link, it would join nothing
    if len(rest) != links or len(ends) > nodes:
        return apart and len(ends) == nodes
    if apart:
        return True
    if not all(end.isdecimal() and len(end) < 10 and int(end) <= nodes for end in ends):
        return False
    repeated = any(set(cells[:2]) == set(first) for cells in rest)
    if links < nodes and len(rest[0]) == 2 and not repeated:
        raise InputError(
            f"line {line} could be a link, or the numbers of nodes and links. Say which with "
            "--topology-format links or --topology-format counted."
        )
    return True


def read_counted(rows: Sequence[Row]) -> Listing:
    """Inet follows its counts with `id x y` for each node, and then `from to weight` for links."""
    if (counts := _counts(rows)) is None:
        raise unexpected(rows[0][0], "the numbers of nodes and links")
    listed = counts[0] if _lists_nodes(rows, counts[0]) else 0
    name, third = ("Inet", "weight") if listed else ("a list of links under counts", "column 3")
    listing = Listing(name, headings=("from", "to", third), unnamed=["column 3"])
    for _, cells in rows[1 : 1 + listed]:
        listing.add_node(cells[0], at=cells[1:])
    for line, cells in rows[1 + listed :]:
        if len(cells) not in (2, 3):
            raise unexpected(line, "two nodes, and at most one figure")
        listing.add_link(cells[0], cells[1], {third: "".join(cells[2:])}, line)
    if not listed and (lone := counts[0] - len(listing.with_ends().nodes)) > 0:
        listing.notes.append(f"{lone:,} node(s) have no link, and were left out.")
    return listing.whole("", str(counts[1]))


def _counts(rows: Sequence[Row]) -> tuple[int, int] | None:
    first = rows[0][1]
    if len(rows) > 1 and len(first) == 2 and all(c.isdecimal() and len(c) < 10 for c in first):
        return int(first[0]), int(first[1])
    return None


def _lists_nodes(rows: Sequence[Row], nodes: int) -> bool:
    """Whether the rows under the counts number the nodes in order, each with two coordinates."""
    if len(rows) - 1 == int(rows[0][1][1]):  # there is room for the links alone
        return False
    start = rows[1][1][0] == "1"
    listed = enumerate(rows[1 : 1 + nodes], start)
    return 1 < nodes < len(rows) and all(len(c) == 3 and c[0] == str(n) for n, (_, c) in listed)
