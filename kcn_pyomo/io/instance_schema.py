"""The keys of a `kcn-instance` file, and the way from them to an instance and back.

Requests are the bulk of a file, so JSON and arrays each have their own way with those.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import cache
from itertools import product
from typing import Any, ClassVar, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from kcn_pyomo.io.documents import Count, Document, Id, Record, texts, unless, whole
from kcn_pyomo.network.catalogue import Catalogue, Labels
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Item, Link, Node, Placement

_KEYS_OF_VERSION_2 = {"nodes": "refill", "links": "latency price", "items": "size cacheable"}


class _Node(Record):
    id: Id
    capacity: Count | UnsetType = UNSET
    position: tuple[float, float] | UnsetType | None = UNSET
    meta: Any = UNSET
    refill: Count | UnsetType | None = UNSET


class _Link(Record):
    source: Id
    target: Id
    service_rate: float | None
    queue: str = "M/M/1"
    weight: float = 1.0
    meta: Any = UNSET
    latency: float | UnsetType = UNSET
    price: float | UnsetType = UNSET


class _Item(Record):
    id: Id
    servers: tuple[Id, ...]
    meta: Any = UNSET
    size: Count | UnsetType = UNSET
    cacheable: bool | UnsetType = UNSET


class _Alternative(Record):
    path: tuple[Id, ...]
    open_for: str = msgspec.field(default="all", name="for")


class RequestRecord(Record, kw_only=True):
    item: Id
    source: Id | UnsetType | None = UNSET
    path: tuple[Id, ...] | UnsetType | None = UNSET
    rate: float
    meta: Any = UNSET


class Network(Document, kw_only=True):
    """All of an instance but its requests."""

    name: str | UnsetType | None = UNSET
    unit: str | UnsetType | None = UNSET
    meta: Any = UNSET
    nodes: list[_Node]
    links: list[_Link]
    items: list[_Item]
    pinned: dict[str, list[Id]] | UnsetType | None = UNSET
    alternatives: list[_Alternative] | UnsetType | None = UNSET
    current: dict[str, list[Id]] | UnsetType | None = UNSET
    routing: str | UnsetType | None = UNSET
    kind: ClassVar[str] = "kcn-instance"
    newest: ClassVar[int] = 3

    def additions(self) -> Iterator[tuple[str, int]]:
        keys = {"routing": 3, "unit": 2, "alternatives": 2, "current": 2}
        yield from ((key, version) for key, version in keys.items() if key in self.given())
        for section, own in _KEYS_OF_VERSION_2.items():
            for key, (at, record) in product(own.split(), enumerate(getattr(self, section))):
                if getattr(record, key) is not UNSET:
                    yield f"{section}[{at}].{key}", 2
        for at, link in enumerate(self.links):
            if link.service_rate is None:
                yield f"the null in links[{at}].service_rate", 2

    def instance(self, requests: Callable[[Labels, Labels], RequestColumns]) -> Instance:
        """`requests` is given the nodes and the items."""
        nodes = [Node(**_fields(node, "id")) for node in self.nodes]
        labels = Labels("node", (node.id for node in nodes))
        servers, given = cache(as_texts), self.given()
        items = Catalogue(labels, [_item(item, servers(item.servers)) for item in self.items])
        ways = given.get("alternatives") or ()
        keywords = {key: given.get(key) for key in ("name", "meta", "unit", "routing")}
        keywords |= {key: _placement(given.get(key)) for key in ("pinned", "current")}
        return Instance(
            nodes,
            [Link(**_fields(link, "source", "target")) for link in self.links],
            items,
            requests(labels, items),
            alternatives=[{"path": as_texts(way.path), "for": way.open_for} for way in ways],
            **{key: value for key, value in keywords.items() if value is not None},
        )


File = TypeVar("File", bound=Network)


def network_of(instance: Instance, schema: type[File], **more: Any) -> File:
    """The records of an instance, in the lowest version that can hold them."""
    tables = tables_of(instance)
    node, item = texts(instance.nodes, "node"), texts(instance.items, "item")
    path = cache(lambda labels: tuple(node[label] for label in labels))

    def placement(held: Placement) -> dict[str, list[Id]]:
        return {node[at]: [item[i] for i in items] for at, items in held.items()}

    def node_record(n: Node) -> _Node:
        more = unless(n.position), unless(n.meta), unless(n.refill)
        return _Node(node[n.id], unless(n.capacity, 0), *more)

    def link_record(e: Link) -> _Link:
        more = unless(e.meta), unless(e.latency, 0), unless(e.price, 0)
        return _Link(node[e.source], node[e.target], e.service_rate, e.queue, e.weight, *more)

    def item_record(i: Item) -> _Item:
        more = unless(i.meta), unless(i.size, 1), unless(i.cacheable, True)
        return _Item(item[i.id], path(i.servers), *more)

    file = schema(
        format=schema.kind,
        version=1,
        **{key: unless(getattr(instance, key)) for key in ("name", "unit", "meta")},
        nodes=list(map(node_record, tables.node_records)),
        links=list(map(link_record, tables.links.listed)),
        items=list(map(item_record, tables.item_records)),
        pinned=placement(instance.pinned),
        alternatives=[_Alternative(path(tuple(a["path"])), a["for"]) for a in instance.alternatives]
        or UNSET,
        current=placement(instance.current) or UNSET,
        routing=unless(instance.routing, "listed"),
        **more,
    )
    _, file.version = next(file.additions(), ("", 1))
    return file


def as_texts(ids: tuple[Id, ...]) -> tuple[str, ...]:
    return tuple(map(str, ids))


def _fields(record: Record, *ids: str) -> dict[str, Any]:
    """The keywords of the instance's record, with text for `ids` and whole counts as integers."""
    given = record.given()
    counts = (key for key in ("capacity", "refill") if given.get(key) is not None)
    return given | {key: str(given[key]) for key in ids} | {k: whole(given[k]) for k in counts}


def _item(record: _Item, servers: tuple[str, ...]) -> Item:
    meta, size = None if record.meta is UNSET else record.meta, record.size
    size = 1 if size is UNSET else whole(size)
    return Item(str(record.id), servers, meta, size, record.cacheable is not False)


def _placement(ids: dict[str, list[Id]] | None) -> dict[Hashable, list[str]]:
    return {node: list(map(str, held)) for node, held in (ids or {}).items()}
