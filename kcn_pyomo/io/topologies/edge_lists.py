"""Edge lists with named attributes, and those that begin with the numbers of nodes and links."""

import ast
import re
import warnings
from collections.abc import Sequence

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.rows import Row
from kcn_pyomo.io.topologies.listing import (
    FIRST_LINE,
    ListedLink,
    ListedNode,
    Listing,
    check_whole,
    ends_of,
    point,
    unexpected,
)

ATTRIBUTED_SIGN = (
    FIRST_LINE + r"""(?:[^{\n]+[ \t,;|]\{[ \t]*(?:["'].*)?\}[ \t]*$|(?:\S+[ \t]+){2}\w+=\S)"""
)
_NAME = r"\([^()]*\)|\S+"  # a grid's nodes are pairs, such as (0, 1)
_ENDS = [re.compile(rf"([^{mark}]+){mark}([^{mark}]+){mark}") for mark in ("\t", ",", ";", r"\|")]
_ENDS.append(re.compile(rf"({_NAME})\s+({_NAME})\s*"))
_LONGEST_LINE = 10_000  # Python's parser can exhaust the stack on a long expression


def read_attributed(text: str) -> Listing:
    """networkx's `a b {'weight': 9}`, or `a b weight=9`."""
    links = []
    for line, content in enumerate(text.split("\n"), start=1):
        if not content.strip() or content.lstrip().startswith("#"):
            continue
        before, *after = re.split(r"(?=\{|(?<=\s)\w+=)", content.strip(), maxsplit=1)
        ends = next(filter(None, (way.fullmatch(before.rstrip(" ")) for way in _ENDS)), None)
        own = _attributes("".join(after)) if len(content) < _LONGEST_LINE else None
        if ends is None or own is None:
            raise unexpected(line, "two nodes and their attributes, as `a b {'weight': 9}`")
        links.append(ListedLink(ends[1].strip(), ends[2].strip(), own, line))
    return Listing("an edge list with attributes", ends_of(links), links)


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
    third = "weight" if listed else "column 3"
    links = []
    for line, cells in rows[1 + listed :]:
        if len(cells) not in (2, 3):
            raise unexpected(line, "two nodes, and at most one figure")
        links.append(ListedLink(cells[0], cells[1], {third: "".join(cells[2:])}, line))
    check_whole("links", str(counts[1]), len(links))
    nodes = [ListedNode(cells[0], position=point(cells[1:])) for _, cells in rows[1 : 1 + listed]]
    name, headings = "Inet" if listed else "a list of links under counts", ("from", "to", third)
    nodes = nodes or ends_of(links)
    notes = [f"{counts[0] - len(nodes):,} node(s) have no link, and were left out."]
    notes *= len(nodes) < counts[0]
    return Listing(name, nodes, links, headings=headings, unnamed=["column 3"], notes=notes)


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
