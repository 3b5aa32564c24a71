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
from kcn_pyomo.io.topologies.foreign import xml_refusal
from kcn_pyomo.io.topologies.listing import (
    MALFORMED,
    UNUSED,
    ListedLink,
    Listing,
    declared_units,
    described_node,
    of_graph,
)

GML_SIGN = r"^[ \t]*graph\s*\["
_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+')
GRAPHML_SIGN = r"\A\s*<"
_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
NODE_LINK_SIGN = r"\A\s*\{"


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
    except MALFORMED as error:
        raise InputError(f"not valid GML ({error}). Mend the syntax there.") from None
    return of_graph("GML", graph)


def read_graphml(text: str) -> Listing:
    root = parse_xml(text)
    if (name := root.tag.rpartition("}")[2]) != "graphml":
        raise xml_refusal(name)
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    _flatten(root)
    # networkx lets a parallel link overwrite another that has the same id or key.
    for index, edge in enumerate(root.iter(_NAMESPACE + "edge")):
        edge.set("id", f"e{index}")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)
    except MALFORMED as error:
        raise InputError(f"not valid GraphML ({error}). Export it again.") from None
    return of_graph("GraphML", graph)


def _flatten(root: Element) -> None:
    """networkx passes over nested graphs, and the defaults of keys that are for all elements."""
    top, *others = root.findall("{*}graph") or [root]
    if others:
        warn(f"The GraphML has {len(others) + 1} graphs, and only the first was read.")
    parts = [part for part in top.iter() if part.tag in (_NAMESPACE + "node", _NAMESPACE + "edge")]
    top[:] = top.findall("{*}data") + parts
    for part in parts:
        part.attrib.pop("yfiles.foldertype", None)
    for key in root.iterfind("{*}key[{*}default]"):
        name, default = key.get("id", ""), key.findtext("{*}default")
        for part in parts if key.get("for", "all") == "all" else ():
            if all(data.get("key") != name for data in part.iterfind("{*}data")):
                ElementTree.SubElement(part, _NAMESPACE + "data", key=name).text = default


def read_node_link(content: Any) -> Listing:
    """As networkx, D3 and topohub write it, and as our instance files are."""
    try:
        nodes = [described_node(n.get("id", at), n) for at, n in enumerate(content["nodes"])]
        edges = [dict(edge) for edge in content["edges" if "edges" in content else "links"]]
        links = [ListedLink(str(e.pop("source")), str(e.pop("target")), e) for e in edges]
    except MALFORMED:
        raise InputError(
            'not node-link JSON, which has "nodes", each with an "id", and "edges" or "links", '
            'each with a "source" and a "target". Export it in that form.'
        ) from None
    # An instance file lists each direction on its own.
    directed = bool(content.get("directed", "format" in content))
    if not str(content.get("format")).startswith("kcn"):
        graph = content.get("graph")
        units = declared_units(graph if isinstance(graph, dict) else {})
        return Listing("node-link JSON", nodes, links, directed, units)
    # Its rates and prices count bytes only if it says so.
    columns = {"bandwidth": "service_rate"} if content.get("unit") == "B" else {"price": UNUSED}
    units = {"latency": "s", "service_rate": "B/s", "price": "B"}
    return Listing("an instance file", nodes, links, directed, units, columns)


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
