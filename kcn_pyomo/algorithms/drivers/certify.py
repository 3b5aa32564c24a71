"""The methods that close a gap: each starts with a placement and a bound, and schedules stages."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import Stage, schedule
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.algorithms.heuristics.filling import fill_incumbent, first_placement
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import least_cost, obvious_bound
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.algorithms.submodular.greedy import greedy
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.settings import SETTINGS


def auto(search: Search) -> None:
    """Every stage, with greedy as a floor on quality."""
    with relaxed(search) as relaxation:
        if relaxation is not None:
            quick = SETTINGS.greedy.of(search.compiled.term_count) < SETTINGS.trifle
            if quick:
                _greedy(search)
            schedule(search, every_stage(search, relaxation))
            if not quick and search.gap > SETTINGS.greedy_gap:
                _greedy(search)


def exact(search: Search) -> None:
    """Every stage, on an instance that is small enough for the MILP to have the last word."""
    if search.compiles():
        refuse_if_too_large(search.compiled, "exact", "Use auto, which bounds a gap at any size.")
    with relaxed(search) as relaxation:
        if relaxation is not None:
            schedule(search, every_stage(search, relaxation))


def relax(search: Search, *, only_bound: bool = False) -> None:
    """The stages that do not branch, each for as long as it pays."""
    with relaxed(search, finish=not only_bound) as relaxation:
        if relaxation is not None:
            steps, penalty = stages.Steps(search, relaxation), stages.Penalty(search, relaxation)
            lp = stages.LinearRelaxation(search, relaxation, steps)
            chosen = steps, lp, penalty, stages.KnapsackSteps(search, relaxation, penalty)
            schedule(search, chosen, patience=SETTINGS.patience[only_bound])


def every_stage(search: Search, relaxation: Relaxation, *, provable: bool = False) -> list[Stage]:
    """Among them, these have something to try until the gap is closed or the tree is exhausted."""
    steps = stages.Steps(search, relaxation)
    by_item = stages.ByItem(search, relaxation, steps)
    penalty = stages.Penalty(search, relaxation, by_item)
    knapsacks = stages.KnapsackSteps(search, relaxation, penalty)
    both = [] if provable else [stages.ByItemAndCache(search, relaxation, knapsacks)]
    return [
        steps,
        stages.OuterApproximation(search, relaxation, steps),
        by_item,
        penalty,
        knapsacks,
        stages.Kicks(search, relaxation, steps, by_item, penalty),
        *both,
        stages.BranchAndBound(search, relaxation, steps, by_item, penalty, knapsacks, *both),
    ]


def refuse_if_too_large(compiled: Formulation, what: str, alternative: str) -> None:
    if compiled.term_count > stages.MOST_MILP_TERMS:
        raise InputError(
            f"This instance is too large for {what}: its loads have {compiled.term_count:,} terms, "
            f"and the limit is {stages.MOST_MILP_TERMS:,}. {alternative}"
        )


@contextmanager
def relaxed(search: Search, *, finish: bool = True) -> Iterator[Relaxation | None]:
    """Start with a full placement and a bound, and end with no room wasted."""
    if not search.compiles():
        yield None
        return
    compiled, budget, relaxation = search.compiled, search.budget, None
    with search.stage("first placement"):
        _prove_the_obvious(search)
        if search.bound < math.inf and (compiled.size or not search.closed):
            if compiled.term_count < SETTINGS.working_set_from:
                relaxation = Relaxation(search)
                if search.bound < math.inf:
                    relaxation.round()
            else:
                search.offer(compiled.placement_keys(start := first_placement(search)))
                relaxation = budget.attempt(lambda: Relaxation(search, start))
    # The last bound and the last placement take about as long as the first.
    with budget.reserving(search.log[-1]["seconds"]):
        if finish and relaxation and len(search.tables.current):
            with search.stage("local search"):
                improve(search, best_per_node(compiled, (~compiled.fetched).astype(np.float64)))
        if relaxation and search.meter.limits and not search.over:
            with search.stage("PDHG"):
                for steps in SETTINGS.limit_steps:
                    relaxation.advance(steps)
        yield relaxation
    if finish and search.cost < math.inf:
        with search.stage("filling"):
            if len(search.tables.current):
                improve(search, search.best_in(compiled))  # swaps back what is as good
            fill_incumbent(search)


def _greedy(search: Search) -> None:
    if search.stable_on_own_paths and not search.budget.spent:
        with search.stage("greedy"):
            search.offer(search.forest.placement_keys(greedy(search)))


def _prove_the_obvious(search: Search) -> None:
    compiled, costs = search.compiled, search.costs
    if search.choices:
        search.budget.spend(SETTINGS.bounding.of(compiled.term_count))
        search.prove(obvious_bound(compiled, costs).value)
    search.prove(least_cost(compiled, costs) if compiled.size or search.choices else search.cost)


def storage_value(
    instance: Instance, cost: Cost = "queue-size", *, time_limit: float | None = None
) -> dict[Hashable, float]:
    """For each cache, an estimate of the cost that one more unit of capacity would save.

    It is empty if no placement is stable, or if the time was too short to begin.
    """
    search = Search(instance, cost, 0.0, Budget(time_limit))
    with relaxed(search, finish=False) as relaxation:
        if relaxation is None or search.bound == np.inf:
            return {}
        for _ in range(3):
            relaxation.advance(SETTINGS.price_steps // 3)
    price, tables = relaxation.best.prices[0].room.tolist(), search.tables
    return {tables.nodes.labels[node]: price[node] for node in np.flatnonzero(tables.capacity)}
