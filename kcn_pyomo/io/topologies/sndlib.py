"""SNDlib's networks, in its native text and in XML.

A link's bandwidth is the capacity that is installed. Its modules are capacity that could be bought,
and its costs belong to SNDlib's design problem, so they are read only if an option names them.
"""

import re
from collections.abc import Sequence

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.topologies.graph_formats import parse_xml
from kcn_pyomo.io.topologies.listing import (
    UNUSED,
    ListedLink,
    ListedNode,
    Listing,
    finite,
    point,
    unexpected,
    worded_lines,
)

NATIVE_SIGN = r"^[ \t]*(?:\?SNDlib|NODES[ \t]*\([ \t]*$)"
XML_SIGN = r"\A\s*<(?s:.*?)[<:]networkStructure\b"
_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ (\S+) \S+(?: \( ?([^()]*)\))?")


def read_native(text: str) -> Listing:
    nodes, links, section, depth, unit = [], [], "", 0, ""
    for line, words in worded_lines(text.replace("(", " ( ").replace(")", " ) ")):
        if depth == 0 and words[1:2] == ["("]:
            section = words[0]
        elif words == [")"] or words[0].startswith("?"):
            pass
        elif depth and section == "META":
            unit = words[-1] if words[0].startswith("unit") else unit
            continue  # its values are free text, whose brackets need not pair
        elif depth and section == "NODES":
            nodes.append(ListedNode(words[0], position=point(words[2:])))
        elif depth and section == "LINKS" and (link := _LINK.fullmatch(" ".join(words))):
            source, target, capacity, routing_cost, modules = link.groups("")
            own = _attributes(capacity, routing_cost, modules.split()[::2])
            links.append(ListedLink(source, target, own, line))
        elif depth <= 0 or section == "LINKS":
            raise unexpected(line, "a section, or a link as `L1 ( A B ) 40 0 0 0 ( )`")
        depth += words.count("(") - words.count(")")
    if depth:
        raise InputError(f"the section {section} is not closed. Check that it was copied whole.")
    return _listing("SNDlib's native format", nodes, links, unit)


def read_xml(text: str) -> Listing:
    root = parse_xml(text)
    nodes = [
        ListedNode(n.get("id", ""), position=point([n.findtext(f".//{{*}}{a}") for a in "xy"]))
        for n in root.iterfind(".//{*}nodes/{*}node")
    ]
    links = []
    for link in root.iterfind(".//{*}links/{*}link"):
        source, target, capacity, routing_cost = (
            link.findtext("{*}" + path, "").strip()
            for path in ("source", "target", "preInstalledModule/{*}capacity", "routingCost")
        )
        modules = [each.text or "" for each in link.iterfind(".//{*}addModule/{*}capacity")]
        links.append(ListedLink(source, target, _attributes(capacity, routing_cost, modules)))
    return _listing("SNDlib's XML", nodes, links, root.findtext("{*}meta/{*}unit", ""))


def _attributes(capacity: str, routing_cost: str, modules: Sequence[str]) -> dict[str, object]:
    own = {
        "capacity": capacity,
        "module_capacity": max(filter(None, map(finite, modules)), default=""),
        "routing_cost": routing_cost,
    }
    return {key: value for key, value in own.items() if finite(value) != 0}


def _listing(name: str, nodes: list[ListedNode], links: list[ListedLink], unit: str) -> Listing:
    stated = re.search(r"([KMGT]?BIT)PERSEC", unit.upper())
    units = (
        dict.fromkeys(("capacity", "module_capacity"), f"{stated[1].title()}/s") if stated else {}
    )
    notes = []
    if any(link.attributes.get("module_capacity") for link in links):
        notes.append(
            "A link's capacity is what is installed. --bandwidth-column module_capacity takes the "
            "largest module on offer instead."
        )
    return Listing(name, nodes, links, False, units, {"weight": UNUSED}, notes=notes)
