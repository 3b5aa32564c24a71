"""The formats of simulators and of published sets of topologies."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.topologies.listing import UNUSED, Listing, finite, unexpected, worded_lines

_ROUTER = re.compile(r"(\d+) @(\S*) (?:\+ ?)?(bb ?)?\(\d+\) ?(?:&\d+ ?)?->([^=]*)(?:=(\S*).*)?")
_SNDLIB_LINK = re.compile(r"\S+ \( (\S+) (\S+) \) (\S+) \S+ (\S+) \S+(?: \( ?([^()]*)\))?")


def read_brite(text: str) -> Listing:
    """`Nodes: ( n )` over `id x y ...`, then `Edges: ( m )` over `id from to length ...`."""
    fields, counts = ("length", "delay", "bandwidth"), dict[str, str]()
    units = {"bandwidth": "Mbps", "delay": "ms"}
    listing = Listing("BRITE", False, units, headings=("id", "from", "to", *fields))
    for line, words in worded_lines(text):
        if title := re.match(r"(Nodes|Edges):\(?(\d*)", "".join(words)):
            counts[title[1]] = title[2]
        elif "Edges" in counts and len(words) > 5:
            # Links between autonomous systems have a delay of -1, which means none.
            own = {key: x for key, x in zip(fields, words[3:6], strict=True) if finite(x) != -1}
            listing.add_link(words[1], words[2], own, line)
            listing.directed |= words[-1] == "D"
        elif "Edges" not in counts and counts and len(words) > 2:
            listing.add_node(words[0], at=words[1:])
        elif counts:  # above the nodes are the generator's settings
            raise unexpected(line, "`id x y ...` or `id from to length delay bandwidth ...`")
    total = re.search(r"Nodes, *(\d+) Edges", text)
    return listing.whole(counts.get("Nodes", ""), counts.get("Edges", total[1] if total else ""))


def read_ndnsim(text: str) -> Listing:
    """A `router` section of `name comment y x`, then a `link` one of `a b bandwidth ...`."""
    fields, section = ("bandwidth", "metric", "delay", "queue", "loss"), None
    listing = Listing("ndnSIM", headings=("from", "to", *fields))
    for line, words in worded_lines(text):
        if words in (["router"], ["link"]):
            section = words[0]
        elif section == "router":
            listing.add_node(words[0], at=words[2:4][::-1])
        elif section == "link" and len(words) > 1:
            listing.add_link(words[0], words[1], dict(zip(fields, words[2:], strict=False)), line)
        else:
            raise unexpected(line, "a router or a link")
    if section != "link" and not listing.links:
        raise InputError("it has no section of links. Check that it was saved or copied whole.")
    return listing


def read_mini_ndn(text: str) -> Listing:
    """`[nodes]` and `[switches]` of `a: _`, and `[links]` of `a:b delay=10ms bw=100`."""
    listing, section = Listing("Mini-NDN", False, {"bw": "Mbps"}), None
    known = (None, "[nodes]", "[switches]", "[links]")
    for line, (first, *rest) in worded_lines(text):
        own, ends = dict(word.split("=", 1) for word in rest if "=" in word), first.split(":")
        if first.startswith("["):
            section = first
            listing.notes += [f"The section {section} was not used."] * (section not in known)
        elif first.startswith(";") or section not in known:
            continue
        elif section in ("[nodes]", "[switches]") and ends[0]:
            listing.add_node(ends[0], own)
        elif section == "[links]" and len(ends) > 1 and all(ends[:2]):
            listing.add_link(ends[0], ends[1], own, line)
        else:
            raise unexpected(line, "a section, a node as `a: _`, or a link as `a:b delay=10ms`")
    return listing


def read_repetita(text: str) -> Listing:
    """Also DEFO: `NODES n` over `label x y`, then `EDGES m` over `label src dest ...`."""
    listing = Listing("REPETITA", units={"bw": "kbps", "delay": "us"})
    counts, header = {}, list[str]()
    for line, words in worded_lines(text):
        if words[0] in ("NODES", "EDGES") and len(words) < 3:
            counts[words[0]], header = "".join(words[1:]), []
        elif counts and not header and words[0] == "label":
            listing.headings = header = words
        elif "EDGES" in counts and len(words) == len(header) > 2:
            own = dict(zip(header[3:], words[3:], strict=True))
            listing.add_link(words[1], words[2], own, line)
        elif "EDGES" not in counts and len(words) >= len(header) > 0:
            # Links name a node by its place in the list.
            label = " ".join(words[: len(words) - len(header) + 1])
            listing.add_node(len(listing.nodes), at=words[1:][-2:], label=label)
        else:
            raise unexpected(line, f"`{' '.join(header) or 'label ...'}`")
    return listing.whole(counts.get("NODES", ""), counts.get("EDGES", ""))


def read_rocketfuel(text: str) -> Listing:
    """Router maps (.cch): `uid @place + bb (2) &1 -> <uid> <uid> {-uid} =name r0`."""
    listing, outside = Listing("a Rocketfuel map"), set()
    for line, words in worded_lines(text):
        if re.fullmatch(r"-\d+", words[0]):
            outside.add(words[0])
        elif router := _ROUTER.fullmatch(" ".join(words)):
            uid, place, backbone, neighbours, name = router.groups()
            own = {"location": place.replace("+", " "), "backbone": bool(backbone), "address": name}
            listing.add_node(uid, own)
            for other in re.findall(r"<(\d+)>", neighbours):
                listing.add_link(uid, other, {})
            outside.update(re.findall(r"\{(-\d+)\}", neighbours))
        else:
            raise unexpected(line, "a router, as `1 @place (1) -> <2> =name r0`")
    if outside:
        listing.notes.append(f"{len(outside):,} router(s) of other networks were left out.")
    return listing.with_ends()


def read_sndlib(text: str) -> Listing:
    """A link's bandwidth is the capacity that is installed, and not a module that could be bought.

    Modules and costs belong to SNDlib's design problem, and are read only if an option names them.
    """
    listing, section, depth, unit = Listing("SNDlib's native format"), "", 0, ""
    for line, words in worded_lines(text.replace("(", " ( ").replace(")", " ) ")):
        if depth == 0 and words[1:2] == ["("]:
            section = words[0]
        elif words == [")"] or words[0].startswith("?"):
            pass
        elif depth and section == "META":
            unit = words[-1] if words[0].startswith("unit") else unit
            continue  # its values are free text, whose brackets need not pair
        elif depth and section == "NODES":
            listing.add_node(words[0], at=words[2:])
        elif depth and section == "LINKS" and (link := _SNDLIB_LINK.fullmatch(" ".join(words))):
            source, target, capacity, routing_cost, modules = link.groups("")
            own = _sndlib_link(capacity, routing_cost, modules.split()[::2])
            listing.add_link(source, target, own, line)
        elif depth <= 0 or section == "LINKS":
            raise unexpected(line, "a section, or a link as `L1 ( A B ) 40 0 0 0 ( )`")
        depth += words.count("(") - words.count(")")
    if depth:
        raise InputError(f"the section {section} is not closed. Check that it was copied whole.")
    return _as_sndlib(listing, unit)


def read_sndlib_xml(root: Element) -> Listing:
    listing = Listing("SNDlib's XML")
    for node in root.iterfind(".//{*}nodes/{*}node"):
        listing.add_node(node.get("id", ""), at=[node.findtext(".//{*}" + axis) for axis in "xy"])
    for link in root.iterfind(".//{*}links/{*}link"):
        source, target, capacity, routing_cost = (
            link.findtext("{*}" + path, "").strip()
            for path in ("source", "target", "preInstalledModule/{*}capacity", "routingCost")
        )
        modules = [each.text or "" for each in link.iterfind(".//{*}addModule/{*}capacity")]
        listing.add_link(source, target, _sndlib_link(capacity, routing_cost, modules))
    return _as_sndlib(listing, root.findtext("{*}meta/{*}unit", ""))


def _sndlib_link(capacity: str, routing_cost: str, modules: Sequence[str]) -> dict[str, object]:
    module = max(filter(None, map(finite, modules)), default="")
    own = {"capacity": capacity, "module_capacity": module, "routing_cost": routing_cost}
    return {key: value for key, value in own.items() if finite(value) != 0}


def _as_sndlib(listing: Listing, unit: str) -> Listing:
    listing.directed, listing.columns = False, {"weight": UNUSED}
    if stated := re.search(r"([KMGT]?BIT)PERSEC", unit.upper()):
        listing.units = dict.fromkeys(("capacity", "module_capacity"), f"{stated[1].title()}/s")
    if any(link.attributes.get("module_capacity") for link in listing.links):
        listing.notes.append(
            "A link's capacity is what is installed. --bandwidth-column module_capacity takes the "
            "largest module on offer instead."
        )
    return listing
