"""The paper's greedy algorithm, with exact marginal gains and many picks per array operation.

Gains only fall as the placement grows. So a candidate that beats every other on each link it
relieves, and at its node, is sure to be picked with exactly its present gain, and all such
candidates can be taken at once. The result is that of picking them one by one. Gains count per
unit of size, and a candidate that no longer fits is passed over.

The gains are those of `Objective.gains`, from one `Holding` that is kept up to date.
"""

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.submodular.gradients import series_gradient
from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.formulation.coverage import Holding, Reach
from kcn_pyomo.settings import SETTINGS


def greedy(search: Search) -> Mask:
    """Add the item with the largest gain until none gains anything, or the budget is spent."""
    run = search.budget.attempt(lambda: _Greedy(search))
    return np.zeros(search.forest.size, dtype=bool) if run is None else run.fill()


class _Greedy:
    def __init__(self, search: Search) -> None:
        self._search, self._forest = search, search.forest
        self._holding = Holding(self._forest, search.coverage, np.zeros(self._forest.size, bool))
        self._room, self._refill = self._forest.room.copy(), self._forest.refill.copy()
        self._ceiling = np.full(self._forest.size, np.inf)  # no gain is higher

    def fill(self) -> Mask:
        """Each pass makes every pick that the most promising candidates offer, a pool at a time."""
        forest, budget, held = self._forest, self._search.budget, self._holding.held
        pool = max(SETTINGS.smallest_pool, forest.size // SETTINGS.pools_per_pass)
        linearised = series_gradient(self._search, 1, about_zero=False)
        while not budget.spent:
            budget.report(f"greedy: {held.sum():,} items placed")
            budget.spend(SETTINGS.bounding.of(forest.term_count))
            # Convexity puts the linearised gains above the exact ones.
            ceiling = linearised(held.astype(np.float64)) / forest.item_size * (1 + 1e-9)
            np.minimum(self._ceiling, ceiling, out=self._ceiling)
            if not len(candidates := self._open(np.arange(forest.size), 0.0)):
                break
            candidates, floor = self._best(candidates, 0.0, pool * SETTINGS.pools_per_shortlist)
            while len(candidates) and not budget.spent:
                self._drain(*self._best(candidates, floor, pool))
                candidates = self._open(candidates, floor)
        return held

    def _open(self, variables: Ints, floor: float) -> Ints:
        ceiling = self._ceiling[variables]
        return variables[self._fit(variables) & (ceiling > 0) & (ceiling >= floor)]

    def _fit(self, variables: Ints) -> Mask:
        node, size = self._forest.node[variables], self._forest.item_size[variables]
        fetched = size * self._forest.fetched[variables]
        return (size <= self._room[node]) & (fetched <= self._refill[node])

    def _best(self, candidates: Ints, floor: float, count: int) -> tuple[Ints, float]:
        """The candidates with the highest ceilings, and a gain that none of the rest exceeds."""
        if len(candidates) <= count:
            return candidates, floor
        order = np.argpartition(-self._ceiling[candidates], count)
        return np.sort(candidates[order[:count]]), float(self._ceiling[candidates[order[count]]])

    def _drain(self, pool: Ints, floor: float) -> None:
        """Pick from the pool for as long as its best gain is at least `floor`."""
        reach, costs, forest = self._search.coverage.reach(pool), self._search.costs, self._forest
        while len(pool) and not self._search.budget.spent:
            if len(pool) < len(reach.variables) / 2:
                reach = self._search.coverage.reach(pool)
            self._search.budget.spend(SETTINGS.swapping.of(len(reach.stream)))
            shifts = np.minimum(self._holding.shifts(reach), 0.0)
            gain = self._holding.gains(reach, shifts, costs) / forest.item_size[reach.variables]
            self._ceiling[reach.variables] = gain
            picked = self._unbeaten(reach, shifts, gain, floor)
            self._holding.flip(reach, picked, shifts)
            new = reach.variables[picked]  # one to a node at most
            self._room[forest.node[new]] -= forest.item_size[new]
            self._refill[forest.node[new]] -= forest.item_size[new] * forest.fetched[new]
            self._ceiling[new] = 0.0
            pool = self._open(reach.variables, floor)

    def _unbeaten(self, reach: Reach, shifts: Floats, gain: Floats, floor: float) -> Mask:
        node = self._forest.node[reach.variables]
        live = (gain > 0) & (gain >= floor) & self._fit(reach.variables)
        contenders = np.flatnonzero(live)
        rank = np.full(len(gain), len(gain))
        rank[contenders[np.argsort(-gain[contenders], kind="stable")]] = np.arange(len(contenders))
        relieves = live[reach.group_owner] & (shifts < 0)
        claimant = np.concatenate((reach.group_owner[relieves], contenders))
        link_count = len(self._holding.load)
        claimed = np.concatenate((reach.group_link[relieves], link_count + node[contenders]))
        first = np.full(link_count + len(self._room), len(gain))
        np.minimum.at(first, claimed, rank[claimant])
        live[claimant[first[claimed] < rank[claimant]]] = False
        return live
