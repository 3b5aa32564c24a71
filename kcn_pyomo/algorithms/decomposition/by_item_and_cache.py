"""Lagrangian decomposition (Guignard and Kim) by item and by cache, for sizes with routes.

Items and caches each choose their own copy of x, and an item pays a cache a price for each pair:

    optimum >= the items' best plans at those prices - the caches' best whole knapsacks of them

So neither may split what the other keeps whole. The prices come from the method of multipliers,
whose inner problem mixes the plans and knapsacks found so far, by pairwise Frank-Wolfe steps.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import Pricing
from kcn_pyomo.algorithms.heuristics.local_search import kick
from kcn_pyomo.algorithms.lagrangian.bound import ROUNDING, LagrangianBound
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.knapsacks.mixing import Mix
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS


class ByItemAndCache:
    """A `Branch`. A column is a plan or a knapsack, with the loads' rows and then one for each
    pair, where a plan has 1 and a knapsack -1. Its `owner` is an item, or after those a node."""

    def __init__(
        self, search: Search, choices: Choices, start: LagrangianBound, x: Floats, point: Floats
    ) -> None:
        self._search, self._choices, self._x, self._point = search, choices, x, point
        each = sparse.eye_array(choices.size, format="csr")
        self._pricing = Pricing(search, choices, start.slope, start.duals, each)
        # At its worth every pair is on the margin, which would make the items' problems hard.
        charge = start.prices[0].charge(choices)
        price = np.maximum(start.worth, SETTINGS.least_pair_price * charge * (x == 0))
        self._scale, self._near = np.maximum(charge, price), start.near(SETTINGS.kicked_share)
        self._prices = np.append(start.slope, price)
        self._ones, self._zeros = np.zeros((2, choices.size), dtype=bool)
        self._mix, self._rounds, self.bound = Mix.empty(len(self._prices)), 0, search.bound

    @property
    def footprint(self) -> int:
        return (self._choices.size + self._mix.columns.nnz) // 4

    def candidates(self) -> tuple[Ints, Floats]:
        split = np.flatnonzero(~(self._ones | self._zeros) & (self._x > 0) & (self._x < 1))
        x = self._x[split]
        return self._choices.keys[split], x * (1 - x) * self._prices[len(self._point) + split]

    def branch(self, key: int, *, held: bool) -> ByItemAndCache:
        child = copy.copy(self)
        child._decide(self._choices.keys == key, held)  # noqa: SLF001 (our own copy)
        return child

    def dive(self) -> None:
        choices, slope = self._choices, self._prices[: len(self._point)]
        held = best_per_node(choices, self._x * choices.item_size)
        kick(
            self._search,
            choices,
            held,
            self._x,
            self._near,
            SETTINGS.dive_kicks,
            (slope, self._point),
        )

    def advance(self, rounds: int) -> None:
        for _ in range(rounds):
            if self.bound < self._search.cutoff and not self._search.budget.spent:
                self._search.report()
                self._mix = self._mix.joined(self._priced(), self._prices)
                self._move_prices()

    def _decide(self, pair: Mask, held: bool) -> None:
        choices, (at,) = self._choices, np.flatnonzero(pair)
        self._ones = self._ones | (pair & held)
        self._zeros = (
            self._zeros | pair | ~choices.fit_in(*choices.left(self._ones))
        ) & ~self._ones
        holds = abs(self._mix.columns[len(self._point) :])
        owners = self._pricing.item[at], self._pricing.items + choices.node[at]
        lacks = held & np.isin(self._mix.owner, owners) & (pair @ holds == 0)
        self._mix = self._mix.take(np.flatnonzero((self._zeros @ holds == 0) & ~lacks))
        self.advance(SETTINGS.branch_rounds)

    def _priced(self) -> SparseMatrix:
        """Raise the bound, and return each owner's best column."""
        search, choices, rows = self._search, self._choices, len(self._point)
        slack = SETTINGS.pricing_slack * float(np.clip(search.target_gap, *SETTINGS.item_gaps))
        paid, plans = self._pricing.at(self._prices, self._ones, self._zeros, slack * self.bound)
        free, price, held = ~(self._ones | self._zeros), self._prices[rows:], self._ones.copy()
        most, held[free], work = pack(
            choices.subset(free, held), price[free], (SETTINGS.pricing_steps, slack)
        )
        search.budget.spend(work)
        self.bound = max(self.bound, paid - (most.sum() + price @ self._ones) * (1 + ROUNDING))
        at, shape = np.flatnonzero(held), (len(self._prices), len(most))
        packings = sparse.csc_array((-np.ones(len(at)), (rows + at, choices.node[at])), shape)
        return sparse.hstack((plans.use, packings), "csc")

    def _move_prices(self) -> None:
        """A link's price follows its load along the cost's curve, and a pair's its excess."""
        costs, point, rows = self._search.costs, self._point, len(self._point)
        self._rounds += 1
        step, slope = (1 - point) / 100, costs.tangents(point).slope
        pace = min(SETTINGS.pair_pace[0] * self._rounds, SETTINGS.pair_pace[1]) * self._scale
        curvature = np.append((costs.tangents(point + step).slope - slope) / step, pace)
        excess, sweeps = self._mix.use, SETTINGS.mixing_sweeps
        excess[:rows] += self._choices.base_load - point
        prices = np.append(slope, self._prices[rows:]) + curvature * excess
        mix = self._mix = self._mix.settled(prices, curvature, sweeps)
        self._search.budget.spend(SETTINGS.mixing.of(sweeps * mix.columns.nnz))
        used = mix.columns @ (mix.weight * (mix.owner < self._pricing.items))
        load, self._x = self._choices.base_load + used[:rows], np.round(used[rows:], 4)
        self._point = np.minimum(load, np.minimum((1 + point) / 2, 1 - 1e-7))
        self._prices = np.maximum(prices, 0.0)
