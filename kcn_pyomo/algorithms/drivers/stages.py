"""The methods that close a gap, and their stages.

A method starts with a placement and a bound, and schedules stages. Each of those says what its
least useful run would take, and makes one.
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import Stage, schedule
from kcn_pyomo.algorithms.core.tree import Tree
from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import DantzigWolfe
from kcn_pyomo.algorithms.heuristics.filling import fill_incumbent, first_placement
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import obvious_bound
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.algorithms.submodular.greedy import greedy
from kcn_pyomo.budget import CLOCK, Budget
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.settings import SETTINGS

if TYPE_CHECKING:  # it loads HiGHS and Pyomo
    from kcn_pyomo.algorithms.drivers.tangent_model import TangentModel

MOST_MILP_TERMS = 200_000  # each takes a few Pyomo objects and HiGHS rows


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
            steps, penalty = Steps(search, relaxation), Penalty(search, relaxation)
            lp = LinearRelaxation(search, relaxation, steps)
            chosen = steps, lp, penalty, KnapsackSteps(search, relaxation, penalty)
            schedule(search, chosen, patience=SETTINGS.patience[only_bound])


def every_stage(search: Search, relaxation: Relaxation, *, provable: bool = False) -> list[Stage]:
    """Among them, these have something to try until the gap is closed or the tree is exhausted."""
    steps = Steps(search, relaxation)
    by_item = ByItem(search, relaxation, steps)
    penalty = Penalty(search, relaxation, by_item)
    knapsacks = KnapsackSteps(search, relaxation, penalty)
    both = [] if provable else [ByItemAndCache(search, relaxation, knapsacks)]
    return [
        steps,
        OuterApproximation(search, relaxation, steps),
        by_item,
        penalty,
        knapsacks,
        IteratedSearch(search, relaxation, steps, by_item, penalty),
        *both,
        BranchAndBound(search, relaxation, steps, by_item, penalty, knapsacks, *both),
    ]


def refuse_if_too_large(compiled: Formulation, what: str, alternative: str) -> None:
    if compiled.term_count > MOST_MILP_TERMS:
        raise InputError(
            f"This instance is too large for {what}: its loads have {compiled.term_count:,} terms, "
            f"and the limit is {MOST_MILP_TERMS:,}. {alternative}"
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
    is_open = compiled.size or search.choices
    search.prove(costs.least(compiled.base_load) if is_open else search.cost)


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


class _OnRelaxation(Stage):
    def __init__(self, search: Search, relaxation: Relaxation, *after: Stage) -> None:
        super().__init__(search, *after)
        self.relaxation = relaxation

    def work_of(self, steps: int) -> float:
        return steps * self.relaxation.run.step_work

    def unsettled(self) -> float:
        """How far the iterate's cost is from the bound."""
        return abs(self.relaxation.run.value() - self.search.bound)

    def steps_in(self, work: float) -> int:
        return max(round(work / self.work_of(1)), 1)


class _Stepping(_OnRelaxation):
    hope, counts_placements = 1.0, False

    def share(self) -> float:
        """Its bound is of no use once another stage has passed it."""
        return 0.0 if self.runs and self.relaxation.bound < self.search.bound else super().share()


class Steps(_Stepping):
    """PDHG on the convex relaxation, for its Lagrangian bound and its rounding."""

    name = "PDHG"

    @property
    def tried(self) -> bool:
        return self.relaxation.run.steps >= SETTINGS.settling_steps

    def least_work(self) -> float:
        return math.inf if self.relaxation.on_knapsacks else self.work_of(SETTINGS.pdhg_steps)

    def run(self, work: float) -> None:
        self.relaxation.advance(self.steps_in(work))
        if not self.search.closed:
            self.relaxation.round()

    def share(self) -> float:
        """The bound can rise no further than to the iterate's cost."""
        most = self.of_gap(SETTINGS.settled * self.unsettled()) if self.runs else 1.0
        return min(super().share(), most)


class Penalty(_OnRelaxation):
    """A concave penalty drives a copy of the iterate to whole values, more slowly each time, and
    local search improves on that."""

    name, hope, growth = "penalty", 1.0, 0.0
    _bound_then = -math.inf

    def least_work(self) -> float:
        near = not self.search.choices and self.unsettled() <= SETTINGS.nearly_closed * (
            self.search.cost - self.search.cutoff
        )
        if self.relaxation.run.steps < SETTINGS.settling_steps and not near:
            return math.inf
        return self.work_of(round(SETTINGS.penalty_steps * SETTINGS.penalty_growth**self.runs))

    def run(self, work: float) -> None:
        self._bound_then = self.relaxation.bound
        run = self.relaxation.penalised(self.steps_in(work))
        self.relaxation.round(run)
        if not self.search.over:
            share = SETTINGS.kicks_after_penalty[run.compiled.equal_sizes]
            self.relaxation.improve(run, share * work)

    def share(self) -> float:
        """Where the relaxation has moved on, what it last found says little."""
        moved = self.of_gap(self.relaxation.bound - self._bound_then)
        return max(super().share(), SETTINGS.hope * moved)


class KnapsackSteps(_Stepping):
    """PDHG on mixes of whole knapsacks, which takes over from that on fractions for good.

    Fractions serve among many small items, so its hope is in what whole ones add to the bound.
    """

    name = "PDHG on knapsacks"

    def __init__(self, search: Search, relaxation: Relaxation, penalty: Penalty) -> None:
        super().__init__(search, relaxation)
        self._penalty, self._step, self._rise = penalty, 0, 0.0

    def least_work(self) -> float:
        early = self.relaxation.run.steps < SETTINGS.settling_steps and not self.runs
        if early or self.search.compiled.equal_sizes:
            return math.inf
        return self.work_of(SETTINGS.knapsack_steps)

    def share(self) -> float:
        if self.runs:
            return super().share()
        best, steps = self.relaxation.best, self.relaxation.run.steps
        if steps >= 2 * self._step:
            self._step = steps
            self._rise = best.with_whole_items(self.search.budget).value - best.value
        return self.of_gap(SETTINGS.knapsack_hope * self._rise)

    def run(self, work: float) -> None:
        if self.relaxation.on_knapsacks:
            return self.relaxation.advance(self.steps_in(work))
        self.relaxation.use_knapsacks()
        self.relaxation.advance(SETTINGS.knapsack_steps)
        self._penalty.start_afresh()


class IteratedSearch(_OnRelaxation):
    """Iterated local search from the incumbent."""

    name = "iterated local search"

    def share(self) -> float:
        hope = SETTINGS.kicks_hope[self.search.compiled.equal_sizes]
        return super().share() if self.runs else hope

    def least_work(self) -> float:
        sweep = SETTINGS.sweeping.of(self.relaxation.run.compiled.term_count)
        return SETTINGS.first_kicks * sweep if self.search.compiled.size else math.inf

    def run(self, work: float) -> None:
        self.relaxation.improve(None, work)


class ByItem(_OnRelaxation):
    """With a choice of route, much of the gap lies within single items.

    The first run bounds the root of a Dantzig-Wolfe decomposition, the second dives from it, and
    the others are branch-and-price. Where room is priced by the byte, unequal sizes pack badly:
    then there is only the first run, which pays among many small items.
    """

    name, by_pair = "Dantzig-Wolfe", False

    @property
    def tried(self) -> bool:
        return self.runs > 1 + self.by_pair or not self._branches

    @property
    def _branches(self) -> bool:
        return self.search.compiled.equal_sizes != self.by_pair

    def share(self) -> float:
        if not self._branches:
            return SETTINGS.sized_items_hope
        return super().share() if self.runs > 2 else 1.0

    def least_work(self) -> float:
        choices, relaxation = self.search.choices, self.relaxation
        if not (choices and choices.size and fits_an_lp(choices)):
            return math.inf
        if self.root is not None:
            return 0.0 if self._branches and (not self.tree or self.tree.can_grow) else math.inf
        # Near saturation the iterate may never be stable, and yet its prices serve.
        priced = self.search.cost < math.inf and relaxation.best.value > 0
        usable = priced or relaxation.run.value() < math.inf
        ready = relaxation.on_knapsacks if self.by_pair else usable
        return self.work_of(SETTINGS.steps_before_items[self.by_pair]) if ready else math.inf

    def run(self, work: float) -> None:
        if self.root is None:
            self.root = root = DantzigWolfe(self.search, self.relaxation, by_pair=self.by_pair)
            root.advance(SETTINGS.root_rounds)
            self.search.prove(root.bound)
            self.name = "dive"
        elif self.tree is None:
            self.tree, self.name = Tree(self.search, self.root), "branch-and-price"
            self.root.dive()
        else:
            self.tree.grow(work)


class ByItemAndCache(ByItem):
    """The same with a price for each pair. A proof cannot state its bounds."""

    name, by_pair = "decomposition", True


class BranchAndBound(_OnRelaxation):
    """On PDHG's bounds. Its leaves are single placements, so after it there is nothing to try."""

    name = "branch and bound"

    def share(self) -> float:
        """With a choice of route, branch-and-price has the better bounds."""
        return super().share() if self.runs or not self.search.choices else 0.0

    def least_work(self) -> float:
        full = self.tree and not self.tree.can_grow
        return math.inf if full else self.work_of(2 * SETTINGS.branch_steps * SETTINGS.first_splits)

    def run(self, work: float) -> None:
        self.tree = self.tree or Tree(self.search, self.relaxation)
        self.tree.grow(work)
        self.search.exhausted = self.tree.exhausted


class LinearRelaxation(_OnRelaxation):
    """The LP in HiGHS, over the pairs that reduced-cost fixing leaves open."""

    name, hope = "linear relaxation", 1.0
    _open: Loads | None = None  # what the LP's own reduced costs have left

    def open_terms(self) -> float:
        if not fits_an_lp(self.search.compiled):
            return math.inf
        flows = self.search.compiled.flow_count
        if self._open is not None:
            return self._open.term_count + flows
        best = self.relaxation.best
        free = np.count_nonzero(best.fixing(self.search.cost)[0])
        return flows + best.compiled.term_count * free / max(best.compiled.size, 1)

    def least_work(self) -> float:
        terms = math.inf if self.runs else self.open_terms()
        return SETTINGS.milp.of(terms) if terms <= SETTINGS.lp_terms else math.inf

    def run(self, work: float) -> None:
        self.solved_model()

    def solved_model(self) -> "TangentModel | None":
        """Solve the LP, and again on what its reduced costs leave, while that is much less."""
        search, load = self.search, self.relaxation.run.links.point
        with CLOCK.stopped():
            from kcn_pyomo.algorithms.drivers.tangent_model import TangentModel

        rest = self._open or self.relaxation.best.narrowed(search.cost)
        while True:
            search.report("building the model")
            model = search.budget.attempt(partial(TangentModel, search, rest, load))
            if model is None or (bound := model.solve_relaxation()) is None or search.over:
                return model
            load, self._open = model.expected_load, bound.narrowed(search.cost)
            if self._open.term_count >= SETTINGS.worth_rebuilding * rest.term_count:
                return model
            rest = self._open


class OuterApproximation(LinearRelaxation):
    """The MILP that follows that LP. HiGHS cannot go on from where it stopped, so runs are long."""

    name, growth = "outer approximation", SETTINGS.milp_growth
    _ended_at = math.nan  # the cost at which it last ended with a gap, and nothing left to cut

    def least_work(self) -> float:
        terms, compiled = self.open_terms(), self.search.compiled
        if terms > MOST_MILP_TERMS or self.search.cost == self._ended_at:
            return math.inf
        return milp_work(compiled, terms)

    def run(self, work: float) -> None:
        search = self.search
        with search.budget.limited(max(work, SETTINGS.least_milp_run)):
            model = self.solved_model()
            if model and not (search.over or model.solve_integral() or search.budget.spent):
                self._ended_at = search.cost


def milp_work(compiled: Loads, terms: float) -> float:
    tight = compiled.equal_sizes and not (compiled.splits_requests or compiled.meter.limits)
    return SETTINGS.milp.of(terms) if tight else SETTINGS.loose_milp.of(terms**2)


def fits_an_lp(compiled: Loads) -> bool:
    """A solver cannot hold much larger loads beside one of 1."""
    return bool(compiled.peak_load.max(initial=0.0) <= 1e9)
