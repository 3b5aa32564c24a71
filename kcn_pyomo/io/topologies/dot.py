"""Graphviz's DOT language, with its subgraphs, default attributes and chains of edges."""

import re
from itertools import pairwise, product

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.source import MOST_NESTING, too_deep
from kcn_pyomo.io.topologies.listing import ListedLink, Listing, declared_units

_GAP = r"(?:\s+|//[^\n]*|#[^\n]*|/\*(?s:.*?)\*/)*+"
_QUOTED = r'"(?:[^"\\]|\\(?s:.))*+"'
_HTML = r"<(?:[^<>]|<[^<>]*+>)*+>"
_ID = rf"{_QUOTED}|{_HTML}|-?[\w.\x80-\U0010ffff]+(?:(?<=\d[eE])[+-]\d+)?"
_TOKEN = re.compile(rf"{_GAP}(?:(--|->|[{{}}\[\];,=:+]|\Z)|({_ID})|(.))")
SIGN = rf"\A{_GAP}(?i:(?:strict\s+)?(?:di)?graph)\b{_GAP}(?:{_ID})?{_GAP}\{{"
# `{a b ...} -- {c d ...}` makes many links of little text. It may make this many, and one more for
# each character, so that the work stays in proportion to the file.
_MOST_LINKS = 100_000

Defaults = dict[str, dict[str, str]]
"""The attributes that the "graph", and each new "node" and "edge", have where they are set."""


def read(text: str) -> Listing:
    parser = _Parser(text)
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


class _Parser:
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
