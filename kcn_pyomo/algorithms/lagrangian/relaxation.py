"""Primal-dual steps put to work: bounds for a search, and placements rounded from them.

On a large instance most pairs are far from worth their room, and the steps keep to a working set of
the others. A bound on that set bounds nothing else. So the multipliers are extended to all the
loads, where they give a valid bound and show which pairs must come back.
"""

import copy
import math
import time

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.heuristics.filling import filled
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound
from kcn_pyomo.algorithms.lagrangian.pdhg import PDHG, LinkPrices
from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.multipliers import duals_of, first_state, restricted_state
from kcn_pyomo.knapsacks.projection import Packings
from kcn_pyomo.knapsacks.whole import pack

# A pair is kept while it is worth this share of the price of its room. A lower share takes longer
# for each step, and a higher one more changes of the set.
_FIRST_SHARE, _SHARE, _WHOLE_SHARE = 0.7, 0.8, 0.5
_MOST_POLISHED_TERMS = 300_000  # beyond this, local search takes longer than the steps it saves
_STEPS_PER_BOUND, _STEPS_PER_WHOLE_BOUND = 10, 50
_STAGES = 8  # of a push, each on the variables that are still undecided
_REPAIR = 20  # steps
_BRANCH_STEPS = 100
_BRANCH_AGE = 200  # steps; the links' prices slow down with age, and a branch has far to go
_DIVE_STEPS = 300
_WEAKEST_PUSH, _STRONGEST_PUSH = 0.005, 4.0


class Relaxation:
    """`best` is the best bound so far. It holds for all the search's loads, or all a branch's."""

    def __init__(self, search: Search, start: Mask | None = None) -> None:
        """With a placement to `start` from, the steps keep to a working set."""
        self._search, self._whole = search, search.compiled
        self._heir: Ints | None = None
        self.step_seconds, self._whole_items, self._is_branch = 0.0, False, False
        if start is None:
            self.run = PDHG.cold(self._whole, search.costs)
            self.best = self._latest = self.run.bound()
        else:
            links = LinkPrices(search.costs, np.minimum(search.load, 0.95), self._whole.peak_load)
            state, x = first_state(self._whole, start, links.lines.slope), start.astype(np.float64)
            self.best = self._latest = self._bound_all(links, state)
            self._restrict(self._wanted(x, _FIRST_SHARE), x, state, links, 0)
        search.prove(self.best.value)

    def advance(self, steps: int, *, whole_items: bool = False) -> None:
        """Take some steps, and prove the best bound among them."""
        first = self.run.steps
        switching, self._whole_items = whole_items != self._whole_items, whole_items
        if switching and self._heir is not None:
            self._review(self._heir, math.inf)
        search, run, started = self._search, self.run, time.monotonic()
        if switching:
            run.packings = Packings(run.compiled) if whole_items else None
        per_bound = _STEPS_PER_WHOLE_BOUND if whole_items else _STEPS_PER_BOUND
        for steps_left in range(steps - 1, -1, -1):
            search.report("relaxation")
            run.step()
            if steps_left % per_bound == 0 or search.budget.spent:
                bound = self._tightened(run.bound())
                if self._heir is None:
                    self._keep(bound)
                if search.budget.spent or bound.value >= search.cost * (1 - search.target_gap):
                    break
        self.step_seconds = (time.monotonic() - started) / (run.steps - first)
        # Pairs that come back need only a few steps to repair the bound.
        if self._heir is not None and self._review(self._heir, bound.value) and steps > 2 * _REPAIR:
            self.advance(_REPAIR, whole_items=whole_items)

    def round(self, run: PDHG | None = None, *, polish: bool) -> None:
        """Offer the iterate's largest fractions, with or without a local search from there."""
        search, run = self._search, run or self.run
        held, part = run.rounded(), run.compiled
        if polish:
            # The widest loads that a local search can afford. With sizes, rounding needs one.
            keys, wider = part.placement_keys(held), (self._whole, self.run.compiled)
            part = next((each for each in wider if each.term_count < _MOST_POLISHED_TERMS), part)
            if part.term_count < _MOST_POLISHED_TERMS or not part.equal_sizes:
                improve(
                    search,
                    contains(keys, part.keys),
                    part,
                    (run.links.lines.slope, run.links.point),
                )
            return
        if not isinstance(part, Forest):
            return search.offer(part.placement_keys(held), run.links.lines.slope)
        # The evaluator goes over all the requests, so it is spared what is sure to lose, and on a
        # large instance what is soon to be beaten.
        cost, worthwhile = search.costs.total(part.loads(part.misses(held))), search.cost
        closes = cost * (1 - search.target_gap) <= search.bound
        if self._heir is not None and run is self.run and not (closes or search.budget.spent):
            worthwhile = search.bound + (search.cost - search.bound) / 4
        if cost <= worthwhile * (1 + 1e-9):
            keys, whole = part.placement_keys(held), self._whole
            if closes and self._heir is not None and isinstance(whole, Forest):
                held = filled(whole, contains(keys, whole.keys), run.links.lines.slope)
                keys = whole.placement_keys(held)  # it would be filled and priced again at the end
            search.offer(keys)

    def pushed(self, steps: int) -> PDHG:
        """A copy of the iterate, driven to whole values while the other variables adjust.

        Rounding settles all the fractions at once, and local search cannot mend what that costs.
        """
        search, run = self._search, self.run.fork()
        started, seconds = time.monotonic(), max(0.7 * search.budget.remaining, 1e-9)
        step = stage = 0
        while (done := max(step / steps, (time.monotonic() - started) / seconds)) <= 1:
            search.report("pushing to whole values")
            push = _WEAKEST_PUSH * (_STRONGEST_PUSH / _WEAKEST_PUSH) ** done
            if self._heir is not None and not run.packings and done * _STAGES >= stage:
                run, stage = run.undecided(push), int(done * _STAGES) + 1
            if search.budget.spent or not run.compiled.size:
                break
            run.step(push)
            step += 1
        return run

    @property
    def bound(self) -> float:
        return self.best.value

    @property
    def footprint(self) -> int:
        return self._whole.term_count

    def doubts(self) -> tuple[Ints, Floats]:
        run = self.run
        return run.compiled.keys, np.minimum(run.x, 1 - run.x) * run.worth

    def branch(self, key: int, *, held: bool) -> "Relaxation":
        branch = copy.copy(self)
        branch._decide(key, held)  # noqa: SLF001 (our own copy)
        branch.advance(_BRANCH_STEPS, whole_items=not self._whole.equal_sizes)
        return branch

    def dive(self) -> None:
        self.round(self.pushed(_DIVE_STEPS), polish=True)

    def _decide(self, key: int, held: bool) -> None:
        run, before, links = self.run, self._whole, copy.copy(self.run.links)
        every, pair, slope = np.arange(before.term_count), before.keys == key, links.lines.slope
        state = run.multipliers.state_on(before, every if self._heir is None else self._heir, slope)
        whole, heir = before.restriction(~pair, pair & held)
        self._whole, self._is_branch = whole, True
        members, x = contains(run.compiled.keys, whole.keys), np.zeros(whole.size)
        x[members] = run.x[contains(whole.keys, run.compiled.keys)]
        state = restricted_state(before, whole, state, heir, slope)
        if self._heir is None:
            self.run = PDHG(whole, links, x, state, run.steps)
        else:
            self._restrict(members, x, state, links, run.steps)
        self.run.packings = run.packings and run.packings.on(self.run.compiled)
        self.run.steps = min(run.steps, _BRANCH_AGE)

    def _tightened(self, bound: LagrangianBound) -> LagrangianBound:
        return bound.with_whole_items() if self._whole_items else bound

    def _keep(self, bound: LagrangianBound) -> None:
        self._latest, self.best = bound, max(self.best, bound, key=lambda each: each.value)
        if not self._is_branch:
            self._search.prove(self.best.value)

    def _review(self, heir: Ints, on_the_set: float) -> bool:
        """Bound all the loads, and change the set if it holds the bound back or could shrink.

        Return whether it held the bound back.
        """
        search, run, whole = self._search, self.run, self._whole
        state = run.multipliers.state_on(whole, heir, run.links.lines.slope)
        self._keep(self._bound_all(run.links, state))
        if search.over:
            return False
        members, x = np.searchsorted(whole.keys, run.compiled.keys), np.zeros(whole.size)
        x[members] = run.x
        wanted, bound = self._wanted(x, _SHARE), self._latest.value
        held_back = on_the_set - bound >= 0.05 * (min(search.cost, 2 * abs(bound)) - bound)
        if np.count_nonzero(wanted) > 0.7 * run.compiled.size:
            if not held_back:
                return False
            wanted[members] = True  # or the pairs that leave now would be the next to come back
        self._restrict(wanted, x, state, run.links, run.steps)
        self.run.packings = run.packings and run.packings.on(self.run.compiled)
        return held_back

    def _bound_all(self, links: LinkPrices, state: Floats) -> LagrangianBound:
        duals = duals_of(self._whole, state, links.lines.slope)
        return self._tightened(lagrangian_bound(self._whole, links.lines, duals))

    def _wanted(self, x: Floats, share: float) -> Mask:
        worth, charge = self._latest.worth, self._latest.prices[0].charge(self._whole)
        if self._whole_items:  # what a large item leaves is filled with far less dense ones
            x, share = x + pack(self._whole, worth).x, _WHOLE_SHARE
        return (x > 0) | ((worth >= share * charge) & (worth > 0))

    def _restrict(
        self, kept: Mask, x: Floats, state: Floats, links: LinkPrices, steps: int
    ) -> None:
        whole = self._whole
        part, self._heir = whole.restriction(kept)
        state = restricted_state(whole, part, state, self._heir, links.lines.slope)
        self.run = PDHG(part, links, x[np.searchsorted(whole.keys, part.keys)], state, steps)
