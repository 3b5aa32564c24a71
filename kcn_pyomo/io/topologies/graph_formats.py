"""GML, GraphML and node-link JSON: the formats that graph libraries write."""

import re
import warnings
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, ParseError

import defusedxml.ElementTree
import networkx as nx

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.source import MOST_NESTING, too_deep
from kcn_pyomo.io.topologies.listing import UNUSED, Listing, declared_units

_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+')
_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
# What networkx raises on a file that is not what it claims to be.
_MALFORMED = (nx.NetworkXError, ValueError, TypeError, KeyError, AttributeError, IndexError)


def read_gml(text: str) -> Listing:
    """The text is mended just enough for networkx."""
    depth = 0

    def mended(token: re.Match[str]) -> str:
        nonlocal depth
        word = token[0]
        depth += (word == "[") - (word == "]")
        if depth > MOST_NESTING:
            raise too_deep("the GML")
        if word == "[" and depth == 1:
            return "[ multigraph 1 "  # files have parallel links and do not say so
        if word in ("key", "multigraph"):
            return f"{word}_given"
        if word.startswith("#"):
            return ""
        return re.sub(r"^([+-]?\d+)([eE][+-]?\d+)$", r"\1.0\2", word.replace("\n", " "))

    text = _GML_TOKEN.sub(mended, text)
    try:
        graph = nx.parse_gml(text.split("\n"), label=None)
    except _MALFORMED as error:
        raise InputError(f"not valid GML ({error}). Mend the syntax there.") from None
    return _of_graph("GML", graph)


def read_graphml(root: Element) -> Listing:
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    _flatten(root)
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)
    except _MALFORMED as error:
        raise InputError(f"not valid GraphML ({error}). Export it again.") from None
    return _of_graph("GraphML", graph)


def _flatten(root: Element) -> None:
    """networkx passes over nested graphs, and the defaults of keys that are for all elements."""
    top, *others = root.findall("{*}graph") or [root]
    if others:
        warn(f"The GraphML has {len(others) + 1} graphs, and only the first was read.")
    parts = [part for part in top.iter() if part.tag in (_NAMESPACE + "node", _NAMESPACE + "edge")]
    top[:] = top.findall("{*}data") + parts + top.findall(".//{*}hyperedge")  # which it refuses
    for index, part in enumerate(parts):
        part.attrib.pop("yfiles.foldertype", None)
        if part.tag == _NAMESPACE + "edge":  # or it would overwrite a parallel link of the same id
            part.set("id", f"e{index}")
    for key in root.iterfind("{*}key[{*}default]"):
        name, default = key.get("id", ""), key.findtext("{*}default")
        for part in parts if key.get("for", "all") == "all" else ():
            if all(data.get("key") != name for data in part.iterfind("{*}data")):
                ElementTree.SubElement(part, _NAMESPACE + "data", key=name).text = default


def _of_graph(name: str, graph: nx.Graph) -> Listing:
    listing = Listing(name, graph.is_directed(), declared_units(graph.graph))
    usual = {key: own for key, own in graph.graph.items() if isinstance(own, dict)}
    for node, own in graph.nodes.items():
        listing.add_node(node, usual.get("node_default", {}) | own)
    for u, v, own in graph.edges.data():
        listing.add_link(u, v, usual.get("edge_default", {}) | own)
    return listing


def read_node_link(content: Any) -> Listing:
    """As networkx, D3 and topohub write it, and as our instance files are."""
    try:
        # An instance file lists each direction on its own.
        listing = Listing("node-link JSON", bool(content.get("directed", "format" in content)))
        for at, node in enumerate(content["nodes"]):
            listing.add_node(node.get("id", at), node)
        for edge in map(dict, content["edges" if "edges" in content else "links"]):
            listing.add_link(edge.pop("source"), edge.pop("target"), edge)
    except _MALFORMED:
        raise InputError(
            'not node-link JSON, which has "nodes", each with an "id", and "edges" or "links", '
            'each with a "source" and a "target". Export it in that form.'
        ) from None
    if str(content.get("format")).startswith("kcn"):
        listing.format, in_bytes = "an instance file", content.get("unit") == "B"
        listing.units = {"latency": "s", "service_rate": "B/s", "price": "B"}
        listing.columns = {"bandwidth": "service_rate"} if in_bytes else {"price": UNUSED}
    elif isinstance(content.get("graph"), dict):
        listing.units = declared_units(content["graph"])
    return listing


def parse_xml(text: str) -> Element:
    """Without its entities, and within the limit on nesting."""
    try:
        root = defusedxml.ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except defusedxml.DefusedXmlException:
        raise InputError("XML entities are not expanded. Remove the DOCTYPE.") from None
    except ParseError as error:
        raise InputError(f"not valid XML ({error}). Mend the syntax there.") from None
    level = [root]
    for _ in range(MOST_NESTING):
        level = [child for element in level for child in element]
    if level:
        raise too_deep("the XML")
    return root
