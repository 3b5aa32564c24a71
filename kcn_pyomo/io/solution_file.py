"""The `kcn-solution` file. In `.npz`, its placement and its routes are each a table of arrays."""

import dataclasses
import json
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, ClassVar, cast

import numpy as np
from msgspec import UNSET, UnsetType

from kcn_pyomo.budget import StopReason
from kcn_pyomo.errors import InputError, check_number, located
from kcn_pyomo.evaluation.results import Solution, Status, finite
from kcn_pyomo.io import array_file, documents
from kcn_pyomo.io.array_file import holds_arrays, is_named_npz, looked_up
from kcn_pyomo.io.atomic import write_text
from kcn_pyomo.io.documents import Count, Document, Id, Record, texts, whole
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.io.text.table import numbered
from kcn_pyomo.network.records import Placement, Route

Caches = dict[Hashable, list[Hashable]]
_Figure = float | UnsetType | None
_OF_FAILURES = "failures", "survival"  # only a solution that has them writes these keys
_PLACEMENT, _ROUTES = ("node", "item"), ("request", "path", "share")


class _Figures(Document):
    """All of a solution but its placement and routes."""

    method: str | UnsetType = UNSET
    cost_function: str | UnsetType = UNSET
    status: Status | UnsetType = UNSET
    stop_reason: StopReason | UnsetType = UNSET
    cost: _Figure = UNSET
    baseline_cost: _Figure = UNSET
    gain: _Figure = UNSET
    lower_bound: _Figure = UNSET
    gap: _Figure = UNSET
    ratio: _Figure = UNSET
    seconds: float | UnsetType = UNSET
    failures: list[dict[str, Any]] | UnsetType = UNSET
    survival: dict[str, Any] | UnsetType = UNSET
    meta: Any = UNSET
    kind: ClassVar[str] = "kcn-solution"

    def solution(self, placement: Caches | None, routes: list[Route] | None) -> Solution:
        bare, given = bare_solution(placement, routes), self.given()
        return dataclasses.replace(
            bare, **{k: given[k] for k in (*_figures_of(bare), *_OF_FAILURES) if k in given}
        )


def bare_solution(placement: Caches | None, routes: list[Route] | None = None) -> Solution:
    """One of which nothing more is known."""
    unknown: Any = dict.fromkeys(("cost", "baseline_cost", "gain", "lower_bound", "gap", "ratio"))
    unknown |= {"method": "given", "status": "unknown", "stop_reason": "finished", "seconds": 0.0}
    return Solution(placement=placement, routes=routes, cost_function="queue-size", **unknown)


def _figures_of(solution: Solution) -> dict[str, Any]:
    apart = "placement", "routes", "stages"
    figures = {k: value for k, value in vars(solution).items() if k not in apart}
    more = {k: _with_ids(v) for k in _OF_FAILURES if (v := figures.pop(k)) is not None}
    return {k: finite(v) if isinstance(v, float) else v for k, v in figures.items()} | more


def _with_ids(value: Any, is_label: bool = False) -> Any:
    if isinstance(value, dict):
        is_failure = "max_load" in value
        return {str(k): _with_ids(own, is_failure and k == "cache") for k, own in value.items()}
    if isinstance(value, list):
        return [_with_ids(entry, True) for entry in value]
    return str(value) if is_label else value


def placement_ids(placement: Placement) -> dict[str, list[str]]:
    items: set[Hashable] = set().union(*placement.values())
    node, item = texts(placement, "node"), texts(items, "item")
    return {node[label]: [item[i] for i in held] for label, held in placement.items()}


def _route_ids(routes: Sequence[Route]) -> Iterator[Route]:
    node = texts(set().union(*(route["path"] for route in routes)), "node")
    for route in routes:
        check_number("A route's request", route["request"], zero=True, below=1e18)
        check_number("A route's share", share := route.get("share", 1), zero=True)
        path = [node[label] for label in route["path"]]
        yield {"request": int(route["request"]), "path": path, "share": float(share)}


class _Route(Record):
    request: Count
    path: tuple[Id, ...]
    share: float = 1.0


class _SolutionFile(_Figures, kw_only=True):
    """Only the placement is required, so that other programs can write one."""

    placement: dict[str, list[Id]] | None
    routes: list[_Route] | UnsetType | None = UNSET
    stages: Any = UNSET  # printed by `kcn solve --stages --json`, and passed over

    def additions(self) -> Iterator[tuple[str, int]]:
        if self.routes is not UNSET:
            yield "routes", 2


def read_solution(path: FilePath) -> Solution:
    """Read a `kcn-solution` file. Its figures are taken as written: `evaluate` checks them."""
    return solution_in(Source(path))


@documents.collector_paused()
def solution_in(source: Source) -> Solution:
    if holds_arrays(source):
        return _read_arrays(source)
    file = documents.read_document(source, _SolutionFile)
    caches = file.placement and {node: [*map(str, held)] for node, held in file.placement.items()}
    routes: list[Route] = [
        {"request": whole(r.request), "path": [*map(str, r.path)], "share": r.share}
        for r in file.routes or ()
    ]
    return file.solution(cast(Caches, caches), routes if isinstance(file.routes, list) else None)


def write_solution(solution: Solution, path: FilePath) -> None:
    """Write a `kcn-solution` file: as arrays if its name ends in `.npz`, and else as JSON.

    Labels that are not text are written as their `str`.
    """
    if is_named_npz(path):
        _write_arrays(solution, path)
    else:
        write_text(path, solution_text(solution))


def solution_text(solution: Solution, **more: object) -> str:
    """The file's content, with one cache or route on each line."""
    fields = {"format": _Figures.kind, "version": 2 if solution.routes else 1}
    entries = {key: _json(own) for key, own in (fields | _figures_of(solution) | more).items()}
    entries["placement"] = _json(solution.placement and {})
    if solution.placement:
        caches = placement_ids(solution.placement).items()
        lines = ",\n".join(f"  {_json(node)}: {_json(held)}" for node, held in caches)
        entries["placement"] = f"{{\n{lines}\n }}"
    if solution.routes:
        lines = ",\n".join(f"  {_json(route)}" for route in _route_ids(solution.routes))
        entries["routes"] = f"[\n{lines}\n ]"
    return "{\n" + ",\n".join(f' "{key}": {text}' for key, text in entries.items()) + "\n}\n"


_json = json.JSONEncoder(allow_nan=False).encode


class _ArraysDocument(_Figures, kw_only=True):
    """The arrays `node`, `item` and `path` point into these lists. No nodes means no placement."""

    nodes: list[Id] | None
    items: list[Id]
    paths: list[tuple[Id, ...]]


def _read_arrays(source: Source) -> Solution:
    document, arrays = array_file.read_arrays(source, _ArraysDocument, _PLACEMENT, _ROUTES)
    nodes, items = list(map(str, document.nodes or [])), list(map(str, document.items))
    caches: Caches = {node: [] for node in nodes}
    with located(source):
        if len(caches) < len(nodes):
            raise InputError("nodes lists a node twice. Merge the two.")
        holders, held = looked_up(arrays, "node", nodes), looked_up(arrays, "item", items)
        paths = looked_up(arrays, "path", [tuple(map(str, path)) for path in document.paths])
    for node, item in zip(holders, held, strict=True):
        caches[node].append(item)
    rows = zip(arrays["request"].tolist(), paths, arrays["share"].tolist(), strict=True)
    routes: list[Route] = [{"request": at, "path": [*path], "share": x} for at, path, x in rows]
    return document.solution(None if document.nodes is None else caches, routes or None)


def _write_arrays(solution: Solution, path: FilePath) -> None:
    caches, routes = placement_ids(solution.placement or {}), [*_route_ids(solution.routes or [])]
    items, item = numbered(item for held in caches.values() for item in held)
    paths, way = numbered(tuple(route["path"]) for route in routes)
    lists: dict[str, Any] = {"items": items, "paths": paths, **_figures_of(solution)}
    lists["nodes"] = None if solution.placement is None else list(caches)
    document = _ArraysDocument(format=_Figures.kind, version=2, **lists)
    arrays = {
        "node": np.repeat(np.arange(len(caches)), [len(held) for held in caches.values()]),
        "item": item,
        "request": np.array([route["request"] for route in routes], dtype=np.int64),
        "path": way,
        "share": np.array([route["share"] for route in routes], dtype=np.float64),
    }
    array_file.write_arrays(path, document, arrays)
