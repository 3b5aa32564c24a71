"""What the JSON and the `.npz` form of a `kcn-solution` file share."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from msgspec import UNSET, UnsetType

from kcn_pyomo.budget import StopReason
from kcn_pyomo.errors import check_number
from kcn_pyomo.evaluation.results import Solution, Status, finite
from kcn_pyomo.io.documents import Document, texts
from kcn_pyomo.network.records import Placement, Route

FORMAT = "kcn-solution"
Caches = dict[Hashable, list[Hashable]]
_Figure = float | UnsetType | None


class Figures(Document):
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
    meta: Any = UNSET

    def solution(self, placement: Caches | None, routes: list[Route] | None) -> Solution:
        bare, given = bare_solution(placement, routes), self.given()
        return dataclasses.replace(bare, **{k: given[k] for k in figures_of(bare) if k in given})


def bare_solution(placement: Caches | None, routes: list[Route] | None = None) -> Solution:
    """One of which nothing more is known."""
    return Solution(
        method="given",
        cost_function="queue-size",
        status="unknown",
        stop_reason="finished",
        placement=placement,
        seconds=0.0,
        routes=routes,
        **dict.fromkeys(("cost", "baseline_cost", "gain", "lower_bound", "gap", "ratio")),
    )


def figures_of(solution: Solution) -> dict[str, Any]:
    figures = {k: value for k, value in vars(solution).items() if k not in ("placement", "routes")}
    return {k: finite(v) if isinstance(v, float) else v for k, v in figures.items()}


def placement_ids(placement: Placement) -> dict[str, list[str]]:
    items: set[Hashable] = set().union(*placement.values())
    node, item = texts(placement, "node"), texts(items, "item")
    return {node[label]: [item[i] for i in held] for label, held in placement.items()}


def route_ids(routes: Sequence[Route]) -> Iterator[Route]:
    node = texts(set().union(*(route["path"] for route in routes)), "node")
    for route in routes:
        check_number("A route's request", route["request"], zero=True, below=1e18)
        check_number("A route's share", share := route.get("share", 1), zero=True)
        path = [node[label] for label in route["path"]]
        yield {"request": int(route["request"]), "path": path, "share": float(share)}
