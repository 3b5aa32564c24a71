"""The `kcn-instance` file. Its requests are JSON records, or in `.npz` arrays of positions."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import count, islice
from operator import attrgetter, countOf
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType

from kcn_pyomo.arrays import Ints, numbered
from kcn_pyomo.errors import located
from kcn_pyomo.io import array_file
from kcn_pyomo.io.array_file import Arrays, holds_arrays, is_named_npz, looked_up
from kcn_pyomo.io.atomic import replacing
from kcn_pyomo.io.documents import Id, Record, check_readable, collector_paused, read_document
from kcn_pyomo.io.instance_schema import Network, RequestRecord, as_texts, network_of
from kcn_pyomo.io.json_text import check_depth, encoded
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, tables_of

_AT_ONCE = 100_000  # records; writing more at a time only takes memory
_COLUMNS = "item", "source", "rate", "path", "meta"  # the last two are optional


class _InstanceFile(Network, kw_only=True):
    requests: list[RequestRecord]


@collector_paused()
def read_instance(path: FilePath) -> Instance:
    """Read and check a `kcn-instance` file: JSON, which may be packed, or `.npz`."""
    source = Source(path)
    if holds_arrays(source):
        return _read_arrays(source)
    file = read_document(source, _InstanceFile)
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
