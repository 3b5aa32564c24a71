"""The formats of simulators and of published sets of topologies."""

import re
from collections.abc import Sequence

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.topologies.graph_formats import parse_xml
from kcn_pyomo.io.topologies.listing import (
    FIRST_LINE,
    UNUSED,
    ListedLink,
    ListedNode,
    Listing,
    check_whole,
    described_node,
    ends_of,
    finite,
    point,
    unexpected,
    worded_lines,
)

BRITE_SIGN = r"^[ \t]*(?:Topology|Nodes):[ \t]*\([ \t]*\d"
_BRITE_FIELDS = ("length", "delay", "bandwidth")
NDNSIM_SIGN = FIRST_LINE + r"router[ \t]*$"
_NDNSIM_FIELDS = ("bandwidth", "metric", "delay", "queue", "loss")
MINI_NDN_SIGN = r"^[ \t]*\[(?:nodes|links)\]"
REPETITA_SIGN = r"^[ \t]*NODES(?:[ \t]+\d+)?\s+label\s"
ROCKETFUEL_SIGN = r"^[ \t]*\d+[ \t]+@\S*[ \t][^\n(]{0,20}\(\d+\)"
_ROUTER = re.compile(r"(\d+) @(\S*) (?:\+ ?)?(bb ?)?\(\d+\) ?(?:&\d+ ?)?->([^=]*)(?:=(\S*).*)?")
SNDLIB_SIGN = r"^[ \t]*(?:\?SNDlib|NODES[ \t]*\([ \t]*$)"
SNDLIB_XML_SIGN = r"\A\s*<(?s:.*?)[<:]networkStructure\b"
_SNDLIB_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ (\S+) \S+(?: \( ?([^()]*)\))?")


def read_brite(text: str) -> Listing:
    """`Nodes: ( n )` over `id x y ...`, then `Edges: ( m )` over `id from to length ...`."""
    nodes, links, counts, directed = [], [], {}, False
    for line, words in worded_lines(text):
        if title := re.match(r"(Nodes|Edges):\(?(\d*)", "".join(words)):
            counts[title[1]] = title[2]
        elif "Edges" in counts and len(words) > 5:
            # Links between autonomous systems have a delay of -1, which means none.
            pairs = zip(_BRITE_FIELDS, words[3:6], strict=True)
            own = {key: word for key, word in pairs if finite(word) != -1}
            links.append(ListedLink(words[1], words[2], own, line))
            directed |= words[-1] == "D"
        elif "Edges" not in counts and counts and len(words) > 2:
            nodes.append(ListedNode(words[0], position=point(words[1:])))
        elif counts:  # above the nodes are the generator's settings
            raise unexpected(line, "`id x y ...` or `id from to length delay bandwidth ...`")
    total = re.search(r"Nodes, *(\d+) Edges", text)
    check_whole("nodes", counts.get("Nodes", ""), len(nodes))
    check_whole("links", counts.get("Edges", total[1] if total else ""), len(links))
    units, headings = {"bandwidth": "Mbps", "delay": "ms"}, ("id", "from", "to", *_BRITE_FIELDS)
    return Listing("BRITE", nodes, links, directed, units, headings=headings)


def read_ndnsim(text: str) -> Listing:
    """A `router` section of `name comment y x`, then a `link` one of `a b bandwidth ...`."""
    nodes, links, section = [], [], None
    for line, words in worded_lines(text):
        if words in (["router"], ["link"]):
            section = words[0]
        elif section == "router":
            nodes.append(ListedNode(words[0], position=point(words[2:4][::-1])))
        elif section == "link" and len(words) > 1:
            own = dict(zip(_NDNSIM_FIELDS, words[2:], strict=False))
            links.append(ListedLink(words[0], words[1], own, line))
        else:
            raise unexpected(line, "a router or a link")
    if section != "link" and not links:
        raise InputError("it has no section of links. Check that it was saved or copied whole.")
    return Listing("ndnSIM", nodes, links, headings=("from", "to", *_NDNSIM_FIELDS))


def read_mini_ndn(text: str) -> Listing:
    """`[nodes]` and `[switches]` of `a: _`, and `[links]` of `a:b delay=10ms bw=100`."""
    nodes, links, section, others = [], [], None, []
    for line, (first, *rest) in worded_lines(text):
        own = dict(word.split("=", 1) for word in rest if "=" in word)
        ends = first.split(":")
        if first.startswith(";"):
            continue
        if first.startswith("["):
            section = first
            others += [first] * (first not in ("[nodes]", "[switches]", "[links]"))
        elif section in ("[nodes]", "[switches]") and ends[0]:
            nodes.append(described_node(ends[0], own))
        elif section == "[links]" and len(ends) > 1 and all(ends[:2]):
            links.append(ListedLink(ends[0], ends[1], own, line))
        elif section not in others:
            raise unexpected(line, "a section, a node as `a: _`, or a link as `a:b delay=10ms`")
    notes = [f"The section {name} was not used." for name in others]
    return Listing("Mini-NDN", nodes, links, directed=False, units={"bw": "Mbps"}, notes=notes)


def read_repetita(text: str) -> Listing:
    """Also DEFO: `NODES n` over `label x y`, then `EDGES m` over `label src dest ...`."""
    nodes: list[ListedNode] = []
    links, counts, header = [], {}, list[str]()
    for line, words in worded_lines(text):
        if words[0] in ("NODES", "EDGES") and len(words) < 3:
            counts[words[0]], header = "".join(words[1:]), []
        elif counts and not header and words[0] == "label":
            header = words
        elif "EDGES" in counts and len(words) == len(header) > 2:
            own = dict(zip(header[3:], words[3:], strict=True))
            links.append(ListedLink(words[1], words[2], own, line))
        elif "EDGES" not in counts and len(words) >= len(header) > 0:
            # Links name a node by its place in the list.
            label = " ".join(words[: len(words) - len(header) + 1])
            nodes.append(ListedNode(str(len(nodes)), label, point(words[1:][-2:])))
        else:
            raise unexpected(line, f"`{' '.join(header) or 'label ...'}`")
    check_whole("nodes", counts.get("NODES", ""), len(nodes))
    check_whole("links", counts.get("EDGES", ""), len(links))
    return Listing("REPETITA", nodes, links, units={"bw": "kbps", "delay": "us"}, headings=header)


def read_rocketfuel(text: str) -> Listing:
    """Router maps (.cch): `uid @place + bb (2) &1 -> <uid> <uid> {-uid} =name r0`."""
    nodes, links, outside = [], [], set()
    for line, words in worded_lines(text):
        if re.fullmatch(r"-\d+", words[0]):
            outside.add(words[0])
        elif router := _ROUTER.fullmatch(" ".join(words)):
            uid, place, backbone, neighbours, name = router.groups()
            own = {"location": place.replace("+", " "), "backbone": bool(backbone), "address": name}
            nodes.append(ListedNode(uid, attributes=own))
            links += [ListedLink(uid, other) for other in re.findall(r"<(\d+)>", neighbours)]
            outside.update(re.findall(r"\{(-\d+)\}", neighbours))
        else:
            raise unexpected(line, "a router, as `1 @place (1) -> <2> =name r0`")
    listed = {node.id for node in nodes}
    nodes += [node for node in ends_of(links) if node.id not in listed]
    notes = [f"{len(outside):,} router(s) of other networks were left out."] * bool(outside)
    return Listing("a Rocketfuel map", nodes, links, notes=notes)


def read_sndlib(text: str) -> Listing:
    """A link's bandwidth is the capacity that is installed, and not a module that could be bought.

    Modules and costs belong to SNDlib's design problem, and are read only if an option names them.
    """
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
        elif depth and section == "LINKS" and (link := _SNDLIB_LINK.fullmatch(" ".join(words))):
            source, target, capacity, routing_cost, modules = link.groups("")
            own = _sndlib_link(capacity, routing_cost, modules.split()[::2])
            links.append(ListedLink(source, target, own, line))
        elif depth <= 0 or section == "LINKS":
            raise unexpected(line, "a section, or a link as `L1 ( A B ) 40 0 0 0 ( )`")
        depth += words.count("(") - words.count(")")
    if depth:
        raise InputError(f"the section {section} is not closed. Check that it was copied whole.")
    return _sndlib_listing("SNDlib's native format", nodes, links, unit)


def read_sndlib_xml(text: str) -> Listing:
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
        links.append(ListedLink(source, target, _sndlib_link(capacity, routing_cost, modules)))
    return _sndlib_listing("SNDlib's XML", nodes, links, root.findtext("{*}meta/{*}unit", ""))


def _sndlib_link(capacity: str, routing_cost: str, modules: Sequence[str]) -> dict[str, object]:
    own = {
        "capacity": capacity,
        "module_capacity": max(filter(None, map(finite, modules)), default=""),
        "routing_cost": routing_cost,
    }
    return {key: value for key, value in own.items() if finite(value) != 0}


def _sndlib_listing(
    name: str, nodes: list[ListedNode], links: list[ListedLink], unit: str
) -> Listing:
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
