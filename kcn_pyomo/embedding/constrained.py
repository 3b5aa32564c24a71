"""Continuous greedy over a user's PlacementBlock, under the constraints that they added."""

import math

import numpy as np

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy, as_method
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.solving import add_bound
from kcn_pyomo.algorithms.submodular.continuous import climb
from kcn_pyomo.algorithms.submodular.linear_step import NO_PLACEMENT, LinearStep
from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.placement import HasPlacement, placement_block_of
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.embedding.branch_and_cut import BranchAndCut
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.errors import InputError, SolverError, check_count
from kcn_pyomo.evaluation.results import Solution
from kcn_pyomo.network.instance import tables_of
from kcn_pyomo.settings import SETTINGS


def continuous_greedy(
    block: HasPlacement,
    method: str | ContinuousGreedy = "cgt",
    *,
    cost: Cost = "queue-size",
    time_limit: float | None = None,
    seed: int = 0,
) -> Solution:
    """Run continuous greedy under the constraints of the block's model, and load the result.

    The placement honours those constraints, at the true costs. The lower bound ignores them, so
    it is valid but may be loose.
    """
    chosen = as_method(method)
    if not isinstance(chosen, ContinuousGreedy) or chosen.linear_step == "sort":
        raise InputError(
            "Added constraints need continuous greedy with the HiGHS linear step, such as 'cgt'. "
            "For an exact answer, use solve_model."
        )
    check_count("The seed", seed)
    caches, budget, rng = placement_block_of(block), Budget(time_limit), np.random.default_rng(seed)
    # Where a capacity is an expression, the LP alone limits the node.
    everything = int(tables_of(caches.instance).items.size.sum())
    room = [int(n) if n < math.inf else everything for n in caches.known_limits().tolist()]
    instance = caches.instance.replace(capacity=dict(zip(caches.instance.nodes, room, strict=True)))
    with budget.running():
        search = Search(instance, cost, chosen.gap, budget)
        search.require_stable_start(chosen.name)
        step = LinearStep(caches, search.forest)
        y, rounded = climb(search, chosen, step, rng)
        point = _best_solution(step, np.where(rounded, 1.0, -1.0))
        if ((point[step.columns] > 0.5) != rounded).any():
            point = _repaired(search, step, y)
        step.model.load(point)
        held = caches.held()
        with budget.overrunning(math.inf):  # or the result would keep to its own paths
            search.compiles()
        search.offer(held[held < caches.pairs.own_count])
        add_bound(search)
        return search.solution(chosen.name, seeks_gap=False)


def _best_solution(step: LinearStep, weights: Floats) -> Floats:
    """The model's solution with whole items whose weights add up to the most."""
    model = step.model
    model.integer[step.placement_columns] = True
    model.objective = -step.on_columns(weights)
    best = Incumbent(model, SETTINGS.repair_gap, Budget())
    BranchAndCut(best).run()
    if best.incumbent is not None:
        return best.incumbent
    if best.closed:
        raise InputError(NO_PLACEMENT)
    raise SolverError("No placement was found that meets the model's constraints at true costs.")


def _repaired(search: Search, step: LinearStep, y: Floats) -> Floats:
    """The cheapest of a few solutions of the model that lie near y."""
    forest, costs = search.forest, search.costs
    tried: list[tuple[float, Floats]] = []
    for _ in range(SETTINGS.repair_rounds):
        gains = forest.savings(y, costs.tangents(forest.loads_at(y)).slope)
        point = _best_solution(step, gains * (y + SETTINGS.repair_floor))
        held = point[step.columns] > 0.5
        tried.append((costs.total(forest.loads_at(held)), point))
        y = (y + held) / 2
        if search.budget.spent:
            break
    return min(tried, key=lambda attempt: attempt[0])[1]
