"""What every reader returns, and the steps that readers share."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.table import Table, plain_name
from kcn_pyomo.io.text.units import number

Attributes = Mapping[str, Any]

UNUSED = "none"  # in place of a column's name: read nothing for that role
# In a pattern that marks a text as being in a format, this passes over comments at the top.
FIRST_LINE = r"\A(?:[ \t]*+(?:#.*)?\n)*+[ \t]*+"
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))


class ListedNode(NamedTuple):
    id: str
    label: str
    position: tuple[float, float] | None
    attributes: Attributes


class ListedLink(NamedTuple):
    source: str  # a node's id, as the next is
    target: str
    attributes: Attributes
    line: int | None = None  # in the formats that give each link a line


@dataclass
class Listing:
    """What one file lists. If it is `directed`, a link's reverse is the same link listed again."""

    format: str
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
    notes: list[str] = field(default_factory=list)
    nodes: list[ListedNode] = field(default_factory=list)
    links: list[ListedLink] = field(default_factory=list)

    def add_node(
        self, node: object, own: Attributes | None = None, at: Sequence[Any] = (), label: str = ""
    ) -> None:
        """Its coordinates and its label are given, or else looked for in its `own` attributes."""
        plain = {plain_name(str(key)): value for key, value in (own or {}).items()}
        drawn = plain["graphics"] if isinstance(plain.get("graphics"), dict) else {}
        pairs = [at, plain.get("pos"), plain.get("position")]
        pairs += [[each.get(x), each.get(y)] for each in (plain, drawn) for x, y in _COORDINATES]
        points = (map(finite, [*p, "", ""][:2]) for p in pairs if isinstance(p, list | tuple))
        position = next(((x, y) for x, y in points if x is not None and y is not None), None)
        label = label or str(plain.get("label", plain.get("name")) or "").strip()
        self.nodes.append(ListedNode(str(node), label, position, own or {}))

    def add_link(self, u: object, v: object, own: Attributes, line: int | None = None) -> None:
        self.links.append(ListedLink(str(u), str(v), own, line))

    def with_ends(self) -> "Listing":
        """With the nodes that only links name."""
        ends = dict.fromkeys(end for link in self.links for end in link[:2])
        listed = {node.id for node in self.nodes}
        self.nodes += [ListedNode(end, "", None, {}) for end in ends if end not in listed]
        return self

    def whole(self, nodes: str, links: str) -> "Listing":
        """Refuse a file that holds fewer nodes or links than its own counts of them."""
        for what, count, found in ("nodes", nodes, self.nodes), ("links", links, self.links):
            if len(found) < (finite(count) or 0):
                raise InputError(
                    f"it announces {count} {what} and lists {len(found):,}. Check that it was "
                    "copied whole, or correct the count."
                )
        return self


def finite(value: object) -> float | None:
    parsed = number(str(value))
    return parsed if parsed is not None and math.isfinite(parsed) else None


def declared_units(graph_attributes: Attributes) -> dict[str, str]:
    """FNSS and Icarus give the graph a `capacity_unit` and a `delay_unit`."""
    units = {key: unit for key, unit in graph_attributes.items() if str(key).endswith("_unit")}
    return {key.removesuffix("_unit"): str(unit) for key, unit in units.items()}


def worded_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line, without blank lines and comments."""
    for line, content in enumerate(text.split("\n"), start=1):
        if words := re.split(r"(?<!\S)#", content)[0].split():
            yield line, words


def unexpected(line: int, expected: str) -> InputError:
    return InputError(f"line {line}: expected {expected}. Correct it, or start it with #.")
