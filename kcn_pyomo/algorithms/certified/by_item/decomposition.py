"""Column generation over the items' plans, and a dive from its mix to a whole placement."""

from __future__ import annotations

import copy
import math

import numpy as np

from kcn_pyomo.algorithms.certified.by_item.master import Master, curves
from kcn_pyomo.algorithms.certified.by_item.pricing import Plans, Pricing
from kcn_pyomo.algorithms.certified.first_order import PrimalDual
from kcn_pyomo.algorithms.search import Search
from kcn_pyomo.algorithms.selection import Prices, best_per_node
from kcn_pyomo.network.arrays import Floats, Ints, largest_in_group
from kcn_pyomo.network.choices import Choices

FINEST_GAP = 1e-5  # the LP's chords and the items' tolerances are no finer than for this
_ROUNDS, _DIVE_ROUNDS = 6, 4  # on one LP; the next is made around its mix, without stale plans
_ROOT_PACES, _PACE = np.linspace(0.4, 1, 7), 0.8  # of the way from the best prices to the LP's
_ROOT_TRUST, _TRUST = np.geomspace(0.05, 0.5, 7), 0.5  # the share by which an LP may change a rent
_SLACK, _SETTLED = 0.125, 0.2  # shares of the gap: the items' tolerance, and that with the LP's
_LPS_IF_WHOLE = 3  # a whole mix ends a dive, or the branching, so it had better be settled
_PLANS_PER_ROW = 3
_FIXED_SHARE = 0.06  # of the fractions, in each step of a dive
_WHOLE = 1e-4


class Decomposition:
    """A `Branch`. Its bound comes from prices alone, so the LP need not be right."""

    def __init__(self, search: Search, choices: Choices, run: PrimalDual) -> None:
        """The steps of `run` give the first prices."""
        slope, rents = run.links.lines.slope, Prices(*np.mean(run.bound().prices, axis=0))
        self._search, self._choices = search, choices
        self._pricing = Pricing(search, choices, slope, run.multipliers.duals(slope))
        self._prices = self._pricing.vector(slope, rents)
        self._point = np.minimum(run.links.point, choices.peak_load)
        self._magnitude = search.costs.total(self._point) or 1.0
        self._gap = max(search.target_gap, FINEST_GAP)
        self._ones, self._zeros = np.zeros((2, choices.size), dtype=bool)
        self._plans: Plans | None = None
        self._weight, self._x = np.empty(0), np.zeros(choices.size)
        self.bound = search.bound

    def settle(self) -> None:
        """Bound all placements. The LP knows few plans at first, and is trusted little."""
        for pace, trust in zip(_ROOT_PACES, _ROOT_TRUST, strict=True):
            settled = self._search.over or self._generate(_ROUNDS, pace, trust)
            self._search.prove(self.bound)
            if settled:
                return

    @property
    def footprint(self) -> int:
        return (self._choices.size + (self._plans.use.nnz if self._plans else 0)) // 4

    def doubts(self) -> tuple[Ints, Floats]:
        split = self._fractions()
        x, stake = self._x[split], self._pricing.stake[self._pricing.item[split]]
        return self._choices.keys[split], np.minimum(x, 1 - x) * stake

    def branch(self, key: int, *, held: bool) -> Decomposition:
        child = copy.copy(self)
        child._decide(np.flatnonzero(self._choices.keys == key), held, _ROUNDS)  # noqa: SLF001
        return child

    def dive(self) -> None:
        copy.copy(self)._descend()  # noqa: SLF001 (our own copy)

    def _descend(self) -> None:
        """Fix the largest fractions, a few at a time, and let the other plans adjust."""
        search, choices = self._search, self._choices
        while len(split := self._fractions()) and not search.budget.spent:
            split = split[np.argsort(-self._x[split], kind="stable")]
            self._decide(split[: math.ceil(_FIXED_SHARE * len(split))], True, _DIVE_ROUNDS)
            if self.bound > search.cost:
                return
        # The LP's limits are soft. A cache that is over drops the item with the least at stake.
        stake = self._pricing.stake[self._pricing.item]
        held = best_per_node(choices, self._x * (1 + stake) * choices.item_size)
        search.offer(choices.placement_keys(held), self._prices[: len(self._point)])

    def _fractions(self) -> Ints:
        undecided = ~(self._ones | self._zeros)
        return np.flatnonzero(undecided & (np.minimum(self._x, 1 - self._x) > _WHOLE))

    def _decide(self, variables: Ints, held: bool, rounds: int) -> None:
        choices = self._choices
        self._ones, self._zeros = ones, zeros = self._ones.copy(), self._zeros.copy()
        if held:  # only the first at each node, which is sure to fit
            ones[variables[np.unique(choices.node[variables], return_index=True)[1]]] = True
            zeros |= ~ones & ~choices.fit_in(*choices.left(ones))
        else:
            zeros[variables] = True
        for _ in range(_LPS_IF_WHOLE):
            if self._generate(rounds, _PACE, _TRUST) or len(self._fractions()):
                return

    def _generate(self, rounds: int, pace: float, trust: float) -> bool:
        """Return whether more rounds would be of little use."""
        search = self._search
        best, plans = self._priced(self._prices)
        master = self._master(plans, trust)
        for rounds_left in range(rounds, -1, -1):
            search.report("placing item by item")
            if (found := master.solve(search.budget)) is None:
                return True
            self._plans, (self._weight, proposed, cost) = master.plans, found
            self._x = self._plans.held @ self._weight
            settled = cost - self.bound <= _SETTLED * self._gap * self._magnitude
            if settled or not rounds_left:
                break
            prices = self._prices + pace * (proposed - self._prices)
            bound, plans = self._priced(prices)
            if bound > best:
                best, self._prices = bound, prices
            master.add_cheaper(plans, proposed)
        load = self._choices.base_load + (master.plans.use @ self._weight)[: len(self._point)]
        self._point = np.clip(load, 0.0, np.minimum((1 + self._point) / 2, 1 - 1e-7))
        return settled

    def _priced(self, prices: Floats) -> tuple[float, Plans]:
        slack = _SLACK * self._gap * self._magnitude
        bound, plans = self._pricing.at(prices, self._ones, self._zeros, slack)
        self.bound = max(self.bound, bound)
        return bound, plans

    def _master(self, fresh: Plans, trust: float) -> Master:
        """An LP over the plans in use, the `fresh` ones, and the cheapest of the rest."""
        plans, items = fresh.joined(self._plans) if self._plans else fresh, len(fresh.item)
        needed = np.bincount(self._pricing.item[self._ones], minlength=items)[plans.item]
        allowed = (self._zeros @ plans.held == 0) & (self._ones @ plans.held == needed)
        weight, price = np.append(np.zeros(items), self._weight), self._prices @ plans.use
        excess = price - price[plans.item]
        allowed[plans.item[items:][(allowed & (excess == 0))[items:]]] = False  # listed already
        first = largest_in_group(plans.item, np.where(allowed, weight, -1.0))
        others = np.flatnonzero(allowed & ~first)
        others = others[np.argsort(np.where(weight > 0, -np.inf, excess)[others], kind="stable")]

        rent = self._prices[len(self._point) :]
        spread = trust * (rent + rent.mean() / 4)
        rents = np.maximum(rent - spread, 0.0), rent + spread
        costs = curves(self._choices, self._search.costs, self._point, self._gap, rents)
        in_order = np.flatnonzero(first)[np.argsort(plans.item[first])]
        master = Master(self._choices, plans.take(in_order), costs, self._magnitude)
        master.add(plans.take(others[: _PLANS_PER_ROW * len(self._prices)]))
        return master
