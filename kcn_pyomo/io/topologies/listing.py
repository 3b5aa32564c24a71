"""What every reader returns, and the steps that readers share."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.table import Table, plain_name
from kcn_pyomo.io.text.units import any_number, number, split_unit

Attributes = Mapping[str, Any]

UNUSED = "none"  # in place of a column's name: read nothing for that role
# A reader's SIGN is a pattern that marks a text as its format. This starts one after any comments.
FIRST_LINE = r"\A(?:[ \t]*+(?:#.*)?\n)*+[ \t]*+"
# What networkx raises on a file that is not what it claims to be.
MALFORMED = (nx.NetworkXError, ValueError, TypeError, KeyError, AttributeError, IndexError)
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))


@dataclass(frozen=True)
class ListedNode:
    id: str
    label: str | None = None
    position: tuple[float, float] | None = None
    attributes: Attributes = field(default_factory=dict)


@dataclass(frozen=True)
class ListedLink:
    """Its ends are node ids. `line` is known in the formats that give each link a line."""

    source: str
    target: str
    attributes: Attributes = field(default_factory=dict)
    line: int | None = None


@dataclass(frozen=True)
class Listing:
    """What one file lists. If it is `directed`, a link's reverse is the same link listed again."""

    format: str
    nodes: Sequence[ListedNode]
    links: Sequence[ListedLink]
    directed: bool = True
    units: Mapping[str, str] = field(default_factory=dict)
    """By attribute, the unit that the format gives to its bare numbers."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """By role, the attribute to read, where its name does not say so or would mislead."""
    headings: Sequence[str] = ()
    """The attribute in each column, so that an option can name one by its number."""
    unnamed: Sequence[str] = ()
    """The attributes that the file gives no name, so that only a unit can tell their role."""
    table: Table | None = None
    notes: Sequence[str] = ()


def finite(value: object) -> float | None:
    parsed = number(str(value))
    return parsed if parsed is not None and math.isfinite(parsed) else None


def is_figure(text: str) -> bool:
    """Whether the text is a number, with either decimal mark, and with a unit or without."""
    return any_number(split_unit(text)[0]) is not None


def point(coordinates: Sequence[object]) -> tuple[float, float] | None:
    x, y = (finite(value) for value in [*coordinates, "", ""][:2])
    return None if x is None or y is None else (x, y)


def described_node(node: object, attributes: Attributes) -> ListedNode:
    """A node whose label and position are among its attributes."""
    plain = {plain_name(str(key)): value for key, value in attributes.items()}
    drawn = plain["graphics"] if isinstance(plain.get("graphics"), dict) else {}
    pairs = [plain.get("pos"), plain.get("position")]
    pairs += [[each.get(x), each.get(y)] for each in (plain, drawn) for x, y in _COORDINATES]
    points = (point(pair) for pair in pairs if isinstance(pair, list | tuple))
    label = str(plain.get("label", plain.get("name")) or "").strip()
    return ListedNode(str(node), label or None, next(filter(None, points), None), attributes)


def ends_of(links: Iterable[ListedLink]) -> list[ListedNode]:
    """The nodes of a format that lists only links."""
    ends = dict.fromkeys(end for link in links for end in (link.source, link.target))
    return [ListedNode(end) for end in ends]


def of_graph(name: str, graph: nx.Graph) -> Listing:
    node_default, edge_default = (
        own if isinstance(own := graph.graph.get(f"{kind}_default"), dict) else {}
        for kind in ("node", "edge")
    )
    return Listing(
        name,
        [described_node(node, {**node_default, **own}) for node, own in graph.nodes(data=True)],
        [ListedLink(str(u), str(v), {**edge_default, **own}) for u, v, own in graph.edges.data()],
        graph.is_directed(),
        declared_units(graph.graph),
    )


def declared_units(graph_attributes: Attributes) -> dict[str, str]:
    """FNSS and Icarus give the graph a `capacity_unit` and a `delay_unit`."""
    return {
        key.removesuffix("_unit"): str(unit)
        for key, unit in graph_attributes.items()
        if str(key).endswith("_unit")
    }


def worded_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line, without blank lines and comments."""
    for line, content in enumerate(text.split("\n"), start=1):
        if words := uncommented(content.split()):
            yield line, words


def uncommented(words: list[str]) -> list[str]:
    return words[: next((at for at, word in enumerate(words) if word.startswith("#")), None)]


def unexpected(line: int, expected: str) -> InputError:
    return InputError(f"line {line}: expected {expected}. Correct it, or start it with #.")


def check_whole(what: str, announced: str, found: int) -> None:
    """Refuse a file that holds fewer nodes or links than its own count of them."""
    if (count := finite(announced)) and found < count:
        raise InputError(
            f"it announces {announced} {what} and lists {found:,}. Check that it was copied whole, "
            "or correct the count."
        )
