"""`solve_model`: a user's Pyomo model, with the tangents refined until its costs are true."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from kcn_pyomo.blocks.placement import placement_block_of
from kcn_pyomo.blocks.queues import HIGHEST_PLAIN_LOAD
from kcn_pyomo.budget import Budget, Progress, StopReason
from kcn_pyomo.embedding.branch_and_cut import BranchAndCut
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.engine.pyomo_solver import find_solver
from kcn_pyomo.errors import InputError, check_number, warn
from kcn_pyomo.evaluation.results import Status, finite
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation
from kcn_pyomo.network.records import Placement
from kcn_pyomo.settings import SETTINGS

_NEARBY = 1e-5  # tangents this share of the headroom away make a dual that accurate


@dataclass(frozen=True)
class ModelResult:
    """`objective` is that of the loaded solution, at true costs. Nothing beats `bound`."""

    status: Status
    stop_reason: StopReason
    objective: float | None
    bound: float | None
    gap: float | None
    seconds: float


def solve_model(
    model: BlockData,
    *,
    gap: float = 1e-4,
    time_limit: float | None = None,
    solver: Any = "highs",
    progress: Progress | None = None,
    start: Mapping[Any, Placement] | None = None,
    work_limit: float | None = None,
) -> ModelResult:
    """Solve a linear model with cache blocks at any depth, and load the best solution found.

    `solver` is "highs", another name for Pyomo's `SolverFactory`, or a solver object. If there is
    no solution, the variables keep the values that they had. `start` is `{block: placement}`,
    to begin from; by default the search begins from the variables' values. `progress` is called
    often, with the incumbent, the bound and the gap as text.
    A unit of `work_limit` is about a second, and gives the same result however busy the machine.
    """
    check_number("The gap", gap, zero=True, below=1)
    check_model(model)
    budget = Budget(time_limit, work_limit=work_limit)
    if solver != "highs":
        find_solver(solver)
    held = _read_start(start)
    with budget.running():
        best = budget.attempt(lambda: Incumbent(CompiledModel(model), gap, budget, progress))
        if best is None:
            reason = budget.stop_reason(closed=False)
            return ModelResult("unknown", reason, None, None, None, budget.elapsed)
        try:
            search = BranchAndCut(best, solver)
            if held:
                _offer_start(held, best)
            elif ((values := best.model.values()) > best.root.lower)[best.model.x].any():
                best.offer(values)  # a solve or the user has put a placement in them
            search.run()
        finally:
            if best.incumbent is not None:
                best.model.load(best.incumbent)
        _import_duals(model, best)
    status: Status = "optimal" if best.closed else "feasible"
    if best.incumbent is None:
        status = "infeasible" if best.closed else "unknown"
    reason = budget.stop_reason(closed=status == "optimal")
    if reason == "finished" and not best.closed:
        warn(f"The gap cannot be closed any further, as {_obstacle(best, solver)}.")
    return ModelResult(
        status=status,
        stop_reason=reason,
        objective=finite(best.model.sense * best.cost + 0.0),
        bound=finite(best.model.sense * best.bound + 0.0),
        gap=finite(min(best.gap, best.target_gap) if status == "optimal" else best.gap),
        seconds=budget.elapsed,
    )


def check_model(model: BlockData) -> None:
    if not hasattr(model, "block_data_objects") or not model.is_constructed():
        raise InputError(f"Expected a constructed Pyomo model; got {type(model).__name__}.")


def _obstacle(best: Incumbent, solver: Any) -> str:
    if not isinstance(solver, str):
        return "the solver stops at a gap or a tolerance of its own. Tighten it, or use 'highs'"
    for costs in best.model.costs:
        load = np.zeros(0) if best.incumbent is None else costs.loads(best.incumbent)[0]
        if load.max(initial=0.0) > HIGHEST_PLAIN_LOAD:
            link = costs.block.instance.links[costs.queues.link[load.argmax()]]
            return (
                f"the load of {link.source!r} -> {link.target!r} is within {1 - load.max():.0e} of "
                "1, where a solver's tolerance is a large part of its cost"
            )
    return (
        "what decides it is under a solver's tolerance: a load very near 1, or a cost or a size "
        "under 1e-7 of another that it is added to"
    )


def _read_start(start: Mapping[Any, Placement] | None) -> dict[Any, set[int]]:
    """By placement block, the ids of the variables that are 1."""
    if not isinstance(start or {}, Mapping):
        raise InputError(f"start must be {{block: placement}}; got {type(start).__name__}.")
    held = {}
    for block, placement in (start or {}).items():
        caches = placement_block_of(block)
        lists = placement.values() if isinstance(placement, Mapping) else [None]
        if any(isinstance(items, str) or not isinstance(items, Iterable) for items in lists):
            raise InputError(f"start[{block.name}] must be {{node: list of items}}.")
        held[caches] = {id(caches.stores(at, item)) for at in placement for item in placement[at]}
    return held


def _offer_start(held: dict[Any, set[int]], best: Incumbent) -> None:
    """Fix these placements, and solve for the rest of the model."""
    model, columns = best.model, {block: rows.x for block, rows in best.model.placements}
    lower, upper = model.lower.copy(), model.upper.copy()
    for block, ones in held.items():
        if (x := columns.get(block)) is None:
            raise InputError(f"start names {block.name}, which is not in the model being solved.")
        values = [id(variable) in ones for variable in block.x.values()]
        lower[x], upper[x] = np.maximum(lower[x], values), np.minimum(upper[x], values)
    milp = OuterApproximation(model, lower, upper, best.scale)
    milp.options = {"big_m_limit": None}
    for outcome, _, _ in milp.integral(best.budget, SETTINGS.completion_gap):
        if outcome.values is not None and best.offer(outcome.values).objective < math.inf:
            return
    if not best.budget.spent:
        warn("No solution of the model was found with the placements of start, so it is not used.")


def _import_duals(model: BlockData, best: Incumbent) -> None:
    """Fill the model's `dual` suffix, if it imports one, with the integers fixed."""
    suffix, compiled = model.component("dual"), best.model
    if not (isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()):
        return
    suffix.clear_all_values()
    if best.incumbent is None:
        return
    for costs in compiled.costs:
        load = np.minimum(costs.loads(best.incumbent)[0], 1 - _NEARBY)
        for step in (-_NEARBY, 0.0, _NEARBY):
            costs.draw(np.arange(len(load)), np.maximum(load + step * (1 - load), 0.0))
    lp, last = best.with_integers_of(best.incumbent, Budget())
    if last.point is None:
        warn("The solution meets a constraint only within the tolerance, so it has no duals.")
        return
    duals = compiled.sense * lp.duals() + 0.0
    for constraint, dual in zip(compiled.constraints, duals.tolist(), strict=False):
        suffix[constraint] = dual
