"""Adjacency matrices and lists, and edge lists with named attributes or under their counts."""

import ast
import re
import warnings
from collections.abc import Sequence

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.rows import Row
from kcn_pyomo.io.text.units import any_number, split_unit
from kcn_pyomo.io.topologies.figures import names_a_role
from kcn_pyomo.io.topologies.listing import FIRST_LINE, Listing, is_figure, unexpected, worded_lines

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
