"""`solve_model`: a user's Pyomo model, with the tangents refined until its costs are true."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import BlockData

from kcn_pyomo.budget import Budget, Progress, StopReason
from kcn_pyomo.embedding.branch_and_cut import BranchAndCut
from kcn_pyomo.embedding.duals import import_duals
from kcn_pyomo.embedding.starts import read_start
from kcn_pyomo.engine.pyomo_interfaces import find_solver
from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.evaluation.results import Status, finite, relative_gap
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.network.records import Placement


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
) -> ModelResult:
    """Solve a linear model with cache blocks at any depth, and load the best solution found.

    `solver` is "highs", another name for Pyomo's `SolverFactory`, or a solver object. If there is
    no solution, the variables keep the values that they had. `start` is `{block: placement}`,
    to begin from. `progress` is called often, with the incumbent, the bound and the gap as text.
    """
    check_number("The gap", gap, zero=True, below=1)
    if not hasattr(model, "block_data_objects") or not model.is_constructed():
        raise InputError(f"Expected a constructed Pyomo model; got {type(model).__name__}.")
    budget = Budget(time_limit, progress)
    if solver != "highs":
        find_solver(solver)
    placements = read_start(start)
    with budget.catching_interrupt():
        search = budget.attempt(lambda: BranchAndCut(CompiledModel(model), solver, gap, budget))
        if search is None:
            reason = budget.stop_reason(closed=False)
            return ModelResult("unknown", reason, None, None, None, budget.elapsed)
        try:
            search.run(placements)
        finally:
            if search.incumbent.point is not None:
                search.model.load(search.incumbent.point)
        import_duals(model, search.incumbent)
        return _result(search, budget)


def _result(search: BranchAndCut, budget: Budget) -> ModelResult:
    incumbent, sense = search.incumbent, search.model.sense
    status: Status
    if incumbent.point is not None:
        status = "optimal" if search.closed else "feasible"
    else:
        status = "infeasible" if search.closed else "unknown"
    gap = relative_gap(incumbent.objective, search.bound)
    return ModelResult(
        status=status,
        stop_reason=budget.stop_reason(closed=status == "optimal"),
        objective=finite(sense * incumbent.objective + 0.0),
        bound=finite(sense * search.bound + 0.0),
        gap=finite(min(gap, incumbent.gap) if status == "optimal" else gap),
        seconds=budget.elapsed,
    )
