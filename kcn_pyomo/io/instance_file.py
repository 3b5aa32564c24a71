"""The `kcn-instance` file: its keys, and the way from them to an instance and back.

Requests are the bulk of a file. They are JSON records, or in `.npz` arrays of positions.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import count, islice, product
from operator import attrgetter, countOf
from typing import Any, ClassVar, TypeVar

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType

from kcn_pyomo.arrays import Ints, numbered
from kcn_pyomo.errors import located
from kcn_pyomo.io import array_file, documents
from kcn_pyomo.io.array_file import Arrays, holds_arrays, is_named_npz, looked_up
from kcn_pyomo.io.atomic import replacing
from kcn_pyomo.io.documents import Count, Document, Id, Record, check_readable, texts, unless, whole
from kcn_pyomo.io.json_text import check_depth, encoded
from kcn_pyomo.io.text.source import FilePath, Source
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


_AT_ONCE = 100_000  # records; writing more at a time only takes memory
_COLUMNS = "item", "source", "rate", "path", "meta"  # the last two are optional


class _InstanceFile(Network, kw_only=True):
    requests: list[RequestRecord]


@documents.collector_paused()
def read_instance(path: FilePath) -> Instance:
    """Read and check a `kcn-instance` file: JSON, which may be packed, or `.npz`."""
    source = Source(path)
    if holds_arrays(source):
        return _read_arrays(source)
    file = documents.read_document(source, _InstanceFile)
    with located(source):
        return file.instance(partial(_columns, file.requests))


def write_instance(instance: Instance, path: FilePath) -> None:
    """Write a `kcn-instance` file: as arrays if its name ends in `.npz`, and else as JSON.

    Labels that are not text are written as their `str`.
    """
    if is_named_npz(path):
        return _write_arrays(instance, path)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        check_readable(path, sum(map(stream.write, _pieces(instance))), "End its name in .npz.")


def _columns(records: list[RequestRecord], nodes: Labels, items: Labels) -> RequestColumns:
    def column(key: str) -> Iterator[Any]:
        return map(attrgetter(key), records)

    def where_given(key: str) -> dict[int, Any]:
        if countOf(column(key), UNSET) == len(records):
            return {}
        return {at: v for at, v in enumerate(column(key)) if v is not UNSET and v is not None}

    def source(at: int, given: Id | UnsetType | None) -> Id:
        if given is not UNSET and given is not None:
            return given
        # With no path either, any node will do: the instance refuses the empty path.
        return str((paths.setdefault(at, ()) or nodes.labels or [""])[0])

    def positions(labels: Labels, key: str, ids: Iterable[Id], place: str) -> Ints:
        with suppress(KeyError):  # as a rule the ids are all there, and are text already
            return np.fromiter(map(labels.at.__getitem__, column(key)), np.int64, len(records))
        return labels.positions(list(map(str, ids)), place)

    path = cache(as_texts)
    paths = {at: path(ids) for at, ids in where_given("path").items()}
    return RequestColumns(
        positions(items, "item", column("item"), "requests[{}].item"),
        positions(nodes, "source", map(source, count(), column("source")), "requests[{}]"),
        np.fromiter(column("rate"), np.float64, len(records)),
        paths,
        where_given("meta"),
    )


def _pieces(instance: Instance) -> Iterator[bytes]:
    """The file's content, with one record on each line."""
    network = network_of(instance, Network)
    sections = {}
    for key, value in network.given().items():
        is_table = key in ("nodes", "links", "items", "alternatives")
        sections[key] = _lines(value) if is_table else iter([check_depth(_line(value), within=1)])
        if key == "items":
            sections["requests"] = _lines(_requests(instance))
    for at, (key, pieces) in enumerate(sections.items()):
        yield f'{"," if at else "{"}\n "{key}": '.encode()
        yield from pieces
    yield b"\n}\n"


def _requests(instance: Instance) -> Iterator[RequestRecord]:
    demand = tables_of(instance).demand
    nodes, items = list(map(str, instance.nodes)), list(map(str, instance.items))
    path = cache(lambda route: tuple(map(str, demand.path(route))))
    columns = demand.item, demand.source, demand.rate, demand.route, demand.has_own_path
    for start in range(0, len(demand), _AT_ONCE):
        rows = zip(*(column[start : start + _AT_ONCE].tolist() for column in columns), strict=True)
        for at, (item, source, rate, route, has_own_path) in enumerate(rows, start):
            yield RequestRecord(
                item=items[item],
                source=UNSET if has_own_path else nodes[source],
                path=path(route) if has_own_path else UNSET,
                rate=rate,
                meta=demand.meta.get(at, UNSET),
            )


def _line(value: object) -> bytes:
    return msgspec.json.format(encoded(value), indent=0)


def _lines(records: Iterable[Record]) -> Iterator[bytes]:
    lines, opened = map(_line, records), False
    while part := b",\n  ".join(islice(lines, _AT_ONCE)):
        yield (b",\n  " if opened else b"[\n  ") + check_depth(part, within=2)
        opened = True
    yield b"\n ]" if opened else b"[]"


class _ArraysDocument(Network, kw_only=True):
    """The arrays `path` and `meta` point into these lists."""

    request_paths: list[tuple[Id, ...]]
    request_meta: list[Any]


def _read_arrays(source: Source) -> Instance:
    file, arrays = array_file.read_arrays(source, _ArraysDocument, _COLUMNS, optional=_COLUMNS[3:])
    with located(source):
        paths = _by_request(arrays, "path", list(map(as_texts, file.request_paths)))
        meta = _by_request(arrays, "meta", file.request_meta)
        requests = RequestColumns(arrays["item"], arrays["source"], arrays["rate"], paths, meta)
        return file.instance(lambda *_: requests)


def _write_arrays(instance: Instance, path: FilePath) -> None:
    demand = tables_of(instance).demand
    arrays: dict[str, np.ndarray] = {name: getattr(demand, name) for name in _COLUMNS[:3]}
    routes, number = numbered(demand.route[demand.has_own_path])
    if len(routes):
        arrays["path"] = np.full(len(demand), -1)
        arrays["path"][demand.has_own_path] = number
    if demand.meta:
        arrays["meta"] = np.full(len(demand), -1)
        arrays["meta"][list(demand.meta)] = np.arange(len(demand.meta))
    paths = [tuple(map(str, demand.path(route))) for route in routes.tolist()]
    lists = {"request_paths": paths, "request_meta": list(demand.meta.values())}
    array_file.write_arrays(path, network_of(instance, _ArraysDocument, **lists), arrays)


def _by_request(arrays: Arrays, name: str, entries: Sequence[Any]) -> dict[int, Any]:
    if name not in arrays:
        return {}
    found = looked_up(arrays, name, entries, optional=True)
    return dict(zip(np.flatnonzero(arrays[name] >= 0).tolist(), found, strict=True))
