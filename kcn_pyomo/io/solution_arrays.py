"""A solution as `.npz`: its placement and its routes are each a table of arrays."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, located
from kcn_pyomo.evaluation.results import Solution
from kcn_pyomo.io.array_file import Arrays, check_lengths, looked_up, read_arrays, write_arrays
from kcn_pyomo.io.documents import Id
from kcn_pyomo.io.solution_schema import (
    FORMAT,
    Caches,
    Figures,
    figures_of,
    placement_ids,
    route_ids,
)
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.network.records import Route

Entry = TypeVar("Entry", bound=Hashable)
_PLACEMENT, _ROUTES = ("node", "item"), ("request", "path", "share")


class _Document(Figures, kw_only=True):
    """The arrays `node`, `item` and `path` point into these lists. No nodes means no placement."""

    nodes: list[Id] | None
    items: list[Id]
    paths: list[tuple[Id, ...]]

    def first_of_version_2(self) -> str:
        return "a file of arrays"


def read_solution_arrays(source: Source) -> Solution:
    document, arrays = read_arrays(source, _Document, FORMAT, _PLACEMENT + _ROUTES)
    with located(source):
        check_lengths(arrays, _PLACEMENT)
        check_lengths(arrays, _ROUTES)
        return document.solution(_placement(document, arrays), _routes(document, arrays) or None)


def write_solution_arrays(solution: Solution, path: FilePath) -> None:
    caches, routes = placement_ids(solution.placement or {}), [*route_ids(solution.routes or [])]
    items, item = _numbered(item for held in caches.values() for item in held)
    paths, way = _numbered(tuple(route["path"]) for route in routes)
    document = _Document(
        format=FORMAT,
        version=2,
        nodes=None if solution.placement is None else list(caches),
        items=list(items),
        paths=paths,
        **figures_of(solution),
    )
    arrays = {
        "node": np.repeat(np.arange(len(caches)), [len(held) for held in caches.values()]),
        "item": item,
        "request": np.array([route["request"] for route in routes], dtype=np.int64),
        "path": way,
        "share": np.array([route["share"] for route in routes], dtype=np.float64),
    }
    write_arrays(path, document, arrays)


def _placement(document: _Document, arrays: Arrays) -> Caches | None:
    nodes, items = list(map(str, document.nodes or [])), list(map(str, document.items))
    caches: Caches = {node: [] for node in nodes}
    if len(caches) < len(nodes):
        raise InputError("nodes lists a node twice. Merge the two.")
    pairs = zip(looked_up(arrays, "node", nodes), looked_up(arrays, "item", items), strict=True)
    for node, item in pairs:
        caches[node].append(item)
    return None if document.nodes is None else caches


def _routes(document: _Document, arrays: Arrays) -> list[Route]:
    paths = looked_up(arrays, "path", [tuple(map(str, path)) for path in document.paths])
    rows = zip(arrays["request"].tolist(), paths, arrays["share"].tolist(), strict=True)
    return [{"request": at, "path": list(path), "share": share} for at, path, share in rows]


def _numbered(entries: Iterable[Entry]) -> tuple[list[Entry], Ints]:
    """The distinct entries, and the position of each entry among them."""
    numbers: dict[Entry, int] = {}
    positions = np.fromiter((numbers.setdefault(e, len(numbers)) for e in entries), np.int64)
    return list(numbers), positions
