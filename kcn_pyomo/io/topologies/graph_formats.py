"""GML, GraphML, node-link JSON and Graphviz's DOT: the formats that graph libraries write."""

import re
import warnings
from itertools import pairwise, product
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, ParseError

import defusedxml.ElementTree
import networkx as nx

from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.text.source import MOST_NESTING, too_deep
from kcn_pyomo.io.topologies.listing import UNUSED, ListedLink, Listing, declared_units

_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+')
_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
# What networkx raises on a file that is not what it claims to be.
_MALFORMED = (nx.NetworkXError, ValueError, TypeError, KeyError, AttributeError, IndexError)
_GAP = r"(?:\s+|//[^\n]*|#[^\n]*|/\*(?s:.*?)\*/)*+"
_QUOTED = r'"(?:[^"\\]|\\(?s:.))*+"'
_HTML = r"<(?:[^<>]|<[^<>]*+>)*+>"
_ID = rf"{_QUOTED}|{_HTML}|-?[\w.\x80-\U0010ffff]+(?:(?<=\d[eE])[+-]\d+)?"
_TOKEN = re.compile(rf"{_GAP}(?:(--|->|[{{}}\[\];,=:+]|\Z)|({_ID})|(.))")
DOT_SIGN = rf"\A{_GAP}(?i:(?:strict\s+)?(?:di)?graph)\b{_GAP}(?:{_ID})?{_GAP}\{{"
# `{a b ...} -- {c d ...}` makes many links of little text. It may make this many, and one more for
# each character, so that the work stays in proportion to the file.
_MOST_LINKS = 100_000

Defaults = dict[str, dict[str, str]]
"""The attributes that the "graph", and each new "node" and "edge", have where they are set."""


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


def read_dot(text: str) -> Listing:
    """With its subgraphs, default attributes and chains of edges."""
    parser = _DotParser(text)
    if not parser.directed:
        parser.expect("graph")
    if parser.is_name:
        parser.name()
    defaults: Defaults = {"graph": {}, "node": {}, "edge": {}}
    parser.block(defaults, depth=0)
    parser.expect("")
    listing = Listing("DOT", parser.directed, declared_units(defaults["graph"]))
    listing.links += parser.links.values()
    for name, own in parser.nodes.items():
        listing.add_node(name, _drawn(name, own))
    return listing


class _DotParser:
    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _TOKEN.finditer(text)
        self._advance()
        self.nodes: dict[str, dict[str, str]] = {}
        self.links: dict[object, ListedLink] = {}
        self._subgraphs: dict[str, tuple[Defaults, list[str]]] = {}
        self._allowance = _MOST_LINKS + len(text)
        self._strict, self.directed = self.take("strict"), self.take("digraph")

    def _advance(self) -> None:
        if token := next(self._tokens, None):  # the last is the empty word, which stays
            self._word, self._end = token[token.lastindex or 0], token.end()
            self.is_name = token[2] is not None

    def take(self, *words: str) -> bool:
        """Pass over the next token if it is one of the words."""
        if found := self._word.lower() in words:
            self._advance()
        return found

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self._error(repr(word) if word else "the end of the file")

    def name(self) -> str:
        if not self.is_name:
            raise self._error("a name")
        parts: list[str] = []
        while self.is_name and (not parts or self._word.startswith('"')):
            parts.append(self._word[1:-1] if self._word[0] in '"<' else self._word)
            self._advance()
            if not self.take("+"):
                break
        return "".join(parts).replace("\\\n", "").replace('\\"', '"')

    def block(self, defaults: Defaults, depth: int) -> list[str]:
        """Read `{ statements }`, and return the nodes that they name."""
        if depth > MOST_NESTING:
            raise too_deep("the DOT")
        self.expect("{")
        named: list[str] = []
        while not self.take("}"):
            if self.take(";"):
                continue
            kind = self._word.lower()
            if self.take(*defaults):
                defaults[kind] = defaults[kind] | self._attributes()
            else:
                named += self._statement(defaults, depth)
        return list(dict.fromkeys(named))

    def _statement(self, defaults: Defaults, depth: int) -> list[str]:
        groups = [self._group(defaults, depth)]
        while self.take("--", "->"):
            groups.append(self._group(defaults, depth))
        own = self._attributes()
        for node in groups[0] if len(groups) == 1 else ():
            self.nodes[node] = self.nodes[node] | own
        for sources, targets in pairwise(groups):
            self._spend(len(sources) * len(targets))
            for source, target in product(sources, targets):
                self._link(source, target, defaults["edge"], own)
        return [node for group in groups for node in group]

    def _link(self, u: str, v: str, defaults: dict[str, str], own: dict[str, str]) -> None:
        """In a strict graph, or under the same `key`, a link named again only gains attributes."""
        name = "" if self._strict else own.get("key", len(self.links))
        key = name, *((u, v) if self.directed else sorted((u, v)))
        first = self.links.get(key, ListedLink(u, v, defaults))
        self.links[key] = first._replace(attributes={**first.attributes, **own})

    def _subgraph(self, defaults: Defaults, depth: int) -> list[str]:
        """One that is opened again by its name still has its defaults and its nodes."""
        if not self.is_name:
            return self.block(dict(defaults), depth)
        own, nodes = self._subgraphs.setdefault(self.name(), (dict(defaults), []))
        self._spend(len(nodes))
        nodes[:] = dict.fromkeys(nodes + self.block(own, depth))
        return list(nodes)

    def _spend(self, links: int) -> None:
        self._allowance -= links
        if self._allowance < 0:
            raise InputError("its subgraphs make more links than the limit. List each link.")

    def _group(self, defaults: Defaults, depth: int) -> list[str]:
        """The nodes at one end of an edge: those of a subgraph, or `a`, `a:port` or `a, b`."""
        if self.take("subgraph") or self._word == "{":
            return self._subgraph(defaults, depth + 1)
        group: list[str] = []
        while not group or (self.take(",") and self.is_name):
            group.append(self.name())
            if self.take("="):  # it was no node, but an attribute of the graph
                defaults["graph"] = defaults["graph"] | {group.pop(): self.name()}
                break
            while self.take(":"):
                self.name()
            self.nodes.setdefault(group[-1], defaults["node"])
        return group

    def _attributes(self) -> dict[str, str]:
        own = {}
        while self.take("["):
            while not self.take("]"):
                key = self.name()
                own[key] = self.name() if self.take("=") else "true"
                self.take(",", ";")
        return own

    def _error(self, expected: str) -> InputError:
        line = self._text.count("\n", 0, self._end) + 1
        found = repr(self._word[:40]) if self._word else "the end of the file"
        return InputError(
            f"line {line}: not valid DOT (expected {expected}, found {found}). Mend the syntax."
        )


def _drawn(name: str, own: dict[str, str]) -> dict[str, object]:
    r"""A node's attributes, with `pos="1,2!"` as a pair and the escapes of its label resolved."""
    label = re.sub(r"\\[nlr]|<[^<>]*>", " ", own.get("label", "").replace("\\N", name))
    drawn = {"label": " ".join(label.split()), "pos": own.get("pos", "").strip("()[]!").split(",")}
    return {key: drawn.get(key, value) for key, value in own.items()}
