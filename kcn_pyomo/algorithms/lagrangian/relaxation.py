"""PDHG put to work: Lagrangian bounds for a search, and placements rounded from its iterates.

On a large instance most pairs are far from worth their room, and the steps keep to a working set of
the others. A bound on that set bounds nothing else. So the multipliers are extended to all the
loads, where they give a valid bound and show which pairs must come back.
"""

import copy
import math

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.heuristics.filling import filled
from kcn_pyomo.algorithms.heuristics.local_search import Kicks, improve
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound, routing_bound
from kcn_pyomo.algorithms.lagrangian.pdhg import PDHG, LinkPrices
from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.evaluation.results import SMALLEST_GAP
from kcn_pyomo.formulation.multipliers import duals_of, first_state, restricted_state
from kcn_pyomo.knapsacks.projection import Packings
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS


class Relaxation:
    """A `Branch`. `best` is the best bound so far, on all the search's placements or a branch's."""

    def __init__(self, search: Search, start: Mask | None = None) -> None:
        """With a placement to `start` from, the steps keep to a working set."""
        self._search, self.loads = search, search.compiled
        self._image: Ints | None = None  # of each term in the working set, if there is one
        self.on_knapsacks = False  # whether x is a mix of whole knapsacks, and so is the bound
        self._is_branch, self._floor = False, search.costs.least(self.loads.base_load)
        if start is None:
            self.run = PDHG.cold(self.loads, search.costs)
            self.best = self._latest = self._tightened(self.run.bound())
        else:
            point = np.minimum(search.incumbent.load, SETTINGS.comfortable_load)
            links = LinkPrices(search.costs, point, self.loads.peak_load)
            state, x = first_state(self.loads, start, links.lines.slope), start.astype(np.float64)
            self.best = self._latest = self._bound_all(links, state)
            self._restrict(self._wanted(x, SETTINGS.first_working_share), x, state, links, 0)
        search.prove(self.bound)

    @property
    def bound(self) -> float:
        return max(self.best.value, self._floor)

    def use_knapsacks(self) -> None:
        self.on_knapsacks = True
        if self._image is not None:
            self._review(self._image, math.inf)
        self.run.packings = Packings(self.run.compiled)

    def advance(self, steps: int) -> None:
        """Take some steps, and prove the best bound among them."""
        search, run = self._search, self.run
        per_bound = SETTINGS.steps_per_bound[self.on_knapsacks]
        for steps_left in range(steps - 1, -1, -1):
            self._step(run)
            if steps_left % per_bound == 0 or search.budget.spent:
                bound = self._tightened(run.bound())
                if self._image is None:
                    self._keep(bound)
                if search.budget.spent or bound.value >= search.cutoff:
                    break
                if bound.value < -SETTINGS.wound_up * abs(run.value()):
                    point = np.minimum(run.multipliers.load, SETTINGS.comfortable_load)
                    run.links = LinkPrices(search.costs, point, self.loads.peak_load)
        # Pairs that come back need only a few steps to repair the bound.
        held_back = self._image is not None and self._review(self._image, bound.value)
        if held_back and steps > 2 * SETTINGS.pdhg_steps:
            self.advance(SETTINGS.pdhg_steps)

    def penalised(self, steps: int) -> PDHG:
        """A copy of the iterate, driven to whole values by a growing concave penalty.

        Rounding settles all the fractions at once, and local search cannot mend what that costs.
        Here the other variables adjust.
        """
        run, (weakest, strongest) = self.run.fork(), SETTINGS.penalties
        for step, penalty in enumerate(np.geomspace(weakest, strongest, steps + 1).tolist()):
            fixes = step * SETTINGS.penalty_fixings % (steps + 1) < SETTINGS.penalty_fixings
            if fixes and self._image is not None and not run.packings:
                self._search.budget.spend(SETTINGS.restricting.of(run.compiled.term_count))
                run = run.undecided(penalty)
            if self._search.budget.spent or not run.compiled.size:
                break
            self._step(run, penalty)
        return run

    def round(self, run: PDHG | None = None) -> None:
        """Offer the iterate's largest fractions."""
        search, run = self._search, run or self.run
        held, part, slope = run.rounded(), run.compiled, run.links.lines.slope
        keys = part.placement_keys(held)
        search.budget.spend(SETTINGS.bounding.of(part.term_count))
        if part.splits_requests:
            if self.loads.size:
                search.offer(keys, slope)
            else:
                self.dive()
            return
        # The evaluator goes over all the requests, so it is spared what is sure to lose, and on a
        # large instance what is soon to be beaten.
        forest = part.as_forest(slope)
        cost, worthwhile = search.costs.total(forest.loads_at(held)), search.cost
        closes = cost * (1 - search.target_gap) <= search.bound
        if self._image is not None and run is self.run and not (closes or search.budget.spent):
            worthwhile = search.bound + SETTINGS.worth_pricing * (search.cost - search.bound)
        if cost <= worthwhile * (1 + 1e-9):
            if closes and self._image is not None:  # it would be filled and priced again at the end
                forest = self.loads.as_forest(slope)
                held = filled(search, forest, contains(keys, forest.keys), slope)
                keys = forest.placement_keys(held)
            search.offer(keys)

    def improve(self, run: PDHG | None, work: float) -> None:
        """Offer the result of a local search from the largest fractions of a run, or else from the
        incumbent."""
        search, loads = self._search, self.loads
        x, near = self.spread(self.run.x), self._latest.near(SETTINGS.kicked_share)
        keys = run.compiled.placement_keys(run.rounded()) if run else search.keys
        at = (run.links.lines.slope, run.links.point) if run else None
        if run and self.run.compiled.term_count > SETTINGS.local_search_terms:
            own, loads = np.searchsorted(loads.keys, run.compiled.keys), run.compiled
            x, near = x[own], near[own]
        improve(search, contains(keys, loads.keys), loads, at, Kicks(work, x, near))

    def spread(self, values: Floats) -> Floats:
        """From the working set to all the pairs."""
        every = np.zeros(self.loads.size)
        every[np.searchsorted(self.loads.keys, self.run.compiled.keys)] = values
        return every

    @property
    def footprint(self) -> int:
        return self.loads.term_count

    def candidates(self) -> tuple[Ints, Floats]:
        """Where x is whole and the bound is still short, the pair of most worth is decided."""
        run = self.run
        if not run.compiled.size:
            return self.loads.keys, np.ones(self.loads.size)
        return run.compiled.keys, (np.minimum(run.x, 1 - run.x) + 1e-9) * run.worth

    def branch(self, key: int, *, held: bool) -> "Relaxation":
        branch = copy.copy(self)
        branch._decide(key, held)  # noqa: SLF001 (our own copy)
        return branch

    def dive(self) -> None:
        search, rest = self._search, self.loads
        if rest.size:
            work = SETTINGS.dive_kicks * SETTINGS.sweeping.of(self.run.compiled.term_count)
            self.improve(self.penalised(SETTINGS.dive_steps), work)
        elif (plan := search.offer(rest.held, gap=SMALLEST_GAP)) and plan.slope is not None:
            self._keep(routing_bound(rest, search.costs, plan.load, plan.slope))

    def _decide(self, key: int, held: bool) -> None:
        run, before, links = self.run, self.loads, copy.copy(self.run.links)
        pair, slope = before.keys == key, links.lines.slope
        image = np.arange(before.term_count) if self._image is None else self._image
        state = run.multipliers.state_on(before, image, slope)
        rest, image = before.restriction(~pair, pair & held)
        self._search.budget.spend(SETTINGS.restricting.of(before.term_count))
        self.loads, self._is_branch = rest, True
        self._floor = self._search.costs.least(rest.base_load)
        members, x = contains(run.compiled.keys, rest.keys), np.zeros(rest.size)
        x[members] = run.x[contains(rest.keys, run.compiled.keys)]
        state, age = restricted_state(before, rest, state, image, slope), SETTINGS.branch_age
        if self._image is None:
            self.run = PDHG(rest, links, x, state, min(run.steps, age))
        else:
            self._restrict(members, x, state, links, min(run.steps, age))
        self.run.packings = run.packings and run.packings.on(self.run.compiled)
        if rest.size and self.bound < self._search.cutoff:
            self.advance(SETTINGS.branch_steps)

    def _step(self, run: PDHG, penalty: float = 0.0) -> None:
        self._search.report()
        run.step(penalty)
        self._search.budget.spend(run.step_work)

    def _tightened(self, bound: LagrangianBound) -> LagrangianBound:
        self._search.budget.spend(SETTINGS.bounding.of(bound.compiled.term_count))
        return bound.with_whole_items(self._search.budget) if self.on_knapsacks else bound

    def _keep(self, bound: LagrangianBound) -> None:
        self._latest, self.best = bound, max(self.best, bound, key=lambda each: each.value)
        if not self._is_branch:
            self._search.prove(self.best.value)

    def _review(self, image: Ints, on_the_set: float) -> bool:
        """Bound all the loads, and change the set if it holds the bound back or could shrink.

        Return whether it held the bound back.
        """
        search, run, every = self._search, self.run, self.loads
        state = run.multipliers.state_on(every, image, run.links.lines.slope)
        self._keep(self._bound_all(run.links, state))
        if search.over:
            return False
        x, share = self.spread(run.x), SETTINGS.working_share[self.on_knapsacks]
        wanted, bound = self._wanted(x, share), self._latest.value
        gap = min(search.cost, 2 * abs(bound)) - bound
        held_back = on_the_set - bound >= SETTINGS.held_back * gap
        if np.count_nonzero(wanted) > SETTINGS.worth_shrinking * run.compiled.size:
            if not held_back:
                return False
            # Or the pairs that leave now would be the next to come back.
            wanted[np.searchsorted(every.keys, run.compiled.keys)] = True
        self._restrict(wanted, x, state, run.links, run.steps)
        self.run.packings = run.packings and run.packings.on(self.run.compiled)
        return held_back

    def _bound_all(self, links: LinkPrices, state: Floats) -> LagrangianBound:
        duals = duals_of(self.loads, state, links.lines.slope)
        return self._tightened(lagrangian_bound(self.loads, links.lines, duals))

    def _wanted(self, x: Floats, share: float) -> Mask:
        if self.on_knapsacks:  # what a large item leaves is filled with far less dense ones
            _, packed, work = pack(self.loads, self._latest.worth)
            self._search.budget.spend(work)
            x = x + packed
        return (x > 0) | self._latest.near(share)

    def _restrict(
        self, kept: Mask, x: Floats, state: Floats, links: LinkPrices, steps: int
    ) -> None:
        every = self.loads
        part, self._image = every.restriction(kept)
        self._search.budget.spend(SETTINGS.restricting.of(every.term_count))
        state = restricted_state(every, part, state, self._image, links.lines.slope)
        self.run = PDHG(part, links, x[np.searchsorted(every.keys, part.keys)], state, steps)
