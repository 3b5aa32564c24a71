"""Dantzig-Wolfe decomposition by item, for a choice of route, with branch-and-price and a dive.

At given prices, each item is a problem of its own (`Pricing`), and the sum of their optima, less
what the caches earn, is a Lagrangian bound. Items pay either for room, or for each pair. Then a
cache earns its best whole knapsack, and neither side may split what the other keeps whole: that is
Lagrangian decomposition (Guignard and Kim), which unequal sizes need.

The master is the method of multipliers on a mix of the columns found so far. It only proposes
prices, so it need not be right.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.decomposition.facility_location import Parts, locate
from kcn_pyomo.algorithms.heuristics.local_search import Kicks, improve
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, numbered, sum_by
from kcn_pyomo.costs.link_costs import ROUNDING
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.knapsacks.fractional import Prices, best_per_node
from kcn_pyomo.knapsacks.projection import Mix
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS


class Pricing:
    """Prices are one vector: for the loads' rows, for each node's limits, and for each pair.

    Commodities that no variable can help count as one more item, the last.
    """

    def __init__(self, search: Search, choices: Choices, slope: Floats, paid: Floats) -> None:
        """`paid` is a guess at what each commodity pays for its item, at these prices of loads."""
        self._search, self.choices = search, choices
        items, self.item = numbered(search.tables.pair(choices.keys)[1])
        self.items, (_, commodity, variable) = len(items) + 1, choices.claims
        self._item_asked = np.full(len(choices.rate), len(items))
        self._item_asked[commodity] = self.item[variable]
        self.limit = np.maximum(choices.usable, 1).ravel()
        cells, shape = (choices.node, np.arange(choices.size)), (len(choices.room), choices.size)
        size = sparse.csr_array((choices.item_size.astype(np.float64), cells), shape)
        shares = sparse.diags_array(1 / self.limit) @ sparse.vstack((size, size * choices.fetched))
        self._takes = sparse.vstack((shares, sparse.eye_array(choices.size)), "csr")
        self._held = np.zeros(choices.size, dtype=bool)
        served = choices.server_price(choices.term_weights(slope))
        self._kept = np.maximum(served - paid, 0.0)
        stake = sum_by(self._item_asked, served, self.items)
        self.stake = stake / (stake.sum() or 1.0)  # each item's share of the cost of no caching

    def slope_and_rents(self, prices: Floats) -> tuple[Floats, Prices]:
        """The rents are for a unit of size, where the prices are for a whole limit."""
        rows = len(self.choices.base_load)
        return prices[:rows], Prices(*np.split(prices[rows:][: len(self.limit)] / self.limit, 2))

    def parts(self, price: Floats, prices: Floats) -> Parts:
        """The items' problems, where `price` is that of each option at these `prices`."""
        choices, (_, commodity, variable) = self.choices, self.choices.claims
        served, none = choices.server_price(price), np.empty(0, dtype=np.int64)
        sites = self.item, np.arange(choices.size), prices[len(choices.base_load) :] @ self._takes
        clients = self._item_asked, np.arange(len(served)), self._kept
        savings = commodity, variable, served[commodity] - choices.claim_prices(price)
        every = np.arange(self.items)
        return Parts(every, np.zeros(self.items), none, none, *sites, *clients, *savings)

    def at(
        self, prices: Floats, ones: Mask, zeros: Mask, slack: float
    ) -> tuple[float, SparseMatrix]:
        """What the links and the items cost at least, with these variables decided; and a column
        for each item's best plan. That is within `slack` of the truth, unless it takes too long."""
        choices, slope = self.choices, prices[: len(self.choices.base_load)]
        price = choices.term_weights(slope)
        self._search.budget.spend(SETTINGS.pricing.of(choices.term_count) + choices.pricing_work)
        served, items = choices.server_price(price), self.parts(price, prices)
        most, self._held, self._kept = locate(
            items, self._held, ones, zeros, slack * self.stake, self._search.budget
        )
        top = np.minimum(choices.peak_load, 1.0)
        lines = self._search.costs.lines_with_slope(slope, choices.base_load, top)
        terms = np.concatenate((lines.intercept, slope * choices.base_load, served, -most))
        taken, at = choices.cheapest_with(self._held, price), np.flatnonzero(self._held)
        held = sparse.csc_array((np.ones(len(at)), (at, self.item[at])), (choices.size, self.items))
        loads = choices.at(slope).group_loads(taken, self._item_asked, self.items)
        plans = sparse.vstack((loads, self._takes @ held), "csc")
        return float(terms.sum() - ROUNDING * np.abs(terms).sum()), plans


class DantzigWolfe:
    """A `Branch`. The owners of the mix's columns are the items, then the limits of failures and of
    nodes, which supply their own row, and last the caches, which supply their knapsack's pairs."""

    def __init__(self, search: Search, relaxation: Relaxation, *, by_pair: bool = False) -> None:
        """The relaxation gives the first prices."""
        choices, run = search.choices, relaxation.run
        assert choices is not None
        self._search, self._choices, self._by_pair = search, choices, by_pair
        start = relaxation.best
        self.pricing = Pricing(search, choices, start.slope, start.duals)
        self._x, self._near = relaxation.spread(run.x), start.near(SETTINGS.kicked_share)
        self._links = len(start.slope) - choices.meter.limits
        limits, charge = start.slope[self._links :], start.prices[0].charge(choices) * by_pair
        rent = np.mean(start.prices, axis=0).ravel() * self.pricing.limit * (not by_pair)
        # At its worth every pair is on the margin, which would make the items' problems hard.
        least = SETTINGS.least_pair_price * charge * (self._x == 0)
        pair_price = np.maximum(start.worth * by_pair, least)
        binds = np.repeat([True, choices.limits_refill], len(choices.room))
        curvatures = (
            SETTINGS.limit_pace * (limits + SETTINGS.least_rent * limits.max(initial=0.0)),
            SETTINGS.rent_pace * (rent + SETTINGS.least_rent * rent[binds].mean()) * binds,
            SETTINGS.pair_pace * np.maximum(charge, pair_price),
        )
        self._curvature = np.concatenate(curvatures)
        self._prices = np.concatenate((start.slope, rent, pair_price))
        self._load = np.minimum(run.links.point, choices.peak_load)  # where the links are priced
        self._gap = float(np.clip(search.target_gap, *SETTINGS.item_gaps))
        self._ones, self._zeros = np.zeros((2, choices.size), dtype=bool)
        self._mix, self._ramp, self.bound = Mix.empty(len(self._prices)), 0.0, search.bound
        self.best = -math.inf, self._prices  # our own highest bound, with its prices

    def advance(self, rounds: int) -> None:
        """Price and mix, until the mix costs hardly more than the bound."""
        search = self._search
        for _ in range(rounds):
            if self.bound >= search.cutoff or search.budget.spent:
                return
            if self._round() - self.bound <= SETTINGS.master_gap * self._gap * self.bound:
                return

    @property
    def footprint(self) -> int:
        return (self._choices.size + self._mix.columns.nnz) // 4

    def candidates(self) -> tuple[Ints, Floats]:
        split, pricing = self._fractions(), self.pricing
        stake = self._prices[-len(self._x) :] if self._by_pair else pricing.stake[pricing.item]
        return self._choices.keys[split], (self._x * (1 - self._x) * stake)[split]

    def branch(self, key: int, *, held: bool) -> DantzigWolfe:
        child = copy.copy(self)
        child._decide(np.flatnonzero(self._choices.keys == key), held)  # noqa: SLF001 (our copy)
        child.advance(SETTINGS.branch_rounds)
        if not len(child._fractions()):  # noqa: SLF001 (a whole mix ends the branch)
            child.advance(SETTINGS.root_rounds)
        return child

    def dive(self) -> None:
        """The mix may overfill a cache, which then drops the item with the least at stake."""
        search, choices, end = self._search, self._choices, copy.copy(self)
        if not self._by_pair:  # there it gains nothing over kicks
            end._descend()  # noqa: SLF001 (our own copy)
        if end.bound > search.cost:
            return
        x, prices, load = end._x, end._prices, end._load  # noqa: SLF001
        stake, slope = self.pricing.stake[self.pricing.item], np.maximum(prices[: len(load)], 0.0)
        held = best_per_node(choices, x * (1 + stake) * choices.item_size)
        if self._by_pair or choices.meter.limits:
            work = SETTINGS.dive_kicks * SETTINGS.sweeping.of(choices.term_count)
            improve(search, held, choices, (slope, load), Kicks(work, self._x, self._near))
        else:
            search.offer(choices.placement_keys(held), slope)

    def _descend(self) -> None:
        """Fix the largest fractions, a few at a time, and let the other plans adjust."""
        while len(split := self._fractions()) and not self._search.budget.spent:
            split = split[np.argsort(-self._x[split], kind="stable")]
            self._decide(split[: math.ceil(SETTINGS.dive_share * len(split))], True)
            self._round()
            if self.bound > self._search.cost:
                return

    def _fractions(self) -> Ints:
        undecided = ~(self._ones | self._zeros)
        return np.flatnonzero(undecided & (np.minimum(self._x, 1 - self._x) > SETTINGS.whole))

    def _decide(self, variables: Ints, held: bool) -> None:
        choices, mix = self._choices, self._mix
        self._ones, self._zeros = ones, zeros = self._ones.copy(), self._zeros.copy()
        if held:  # only the first at each node, which is sure to fit
            ones[variables[np.unique(choices.node[variables], return_index=True)[1]]] = True
            zeros |= ~ones & ~choices.fit_in(*choices.left(ones))
        else:
            zeros[variables] = True
        holds, caches = abs(mix.columns[-choices.size :]), len(choices.room)
        first_cache = self.pricing.items + choices.meter.limits + 2 * caches
        owners = np.append(self.pricing.item[ones], first_cache + choices.node[ones])
        needed = np.bincount(owners, minlength=first_cache + caches)[mix.owner]
        self._mix = mix.take(np.flatnonzero((zeros @ holds == 0) & (ones @ holds == needed)))

    def _round(self) -> float:
        """Return about what the mix would cost if it kept every limit.

        A link's price follows its load along the cost's curve, and any other price its excess.
        """
        search, choices, links, point = self._search, self._choices, self._links, self._load
        search.report()
        mix, costs, rows = self._mix.joined(self._priced(), self._prices), search.costs, len(point)
        step, slope = (1 - point) / 100, costs.tangents(point).slope
        bend = (costs.tangents(point + step).slope - slope) / step
        self._ramp = min(self._ramp + SETTINGS.ramp[self._by_pair], 1.0)  # first mixes are far off
        curvature, excess = np.append(bend[:links], self._ramp * self._curvature), mix.use
        excess[:rows] += choices.base_load - point * ~costs.is_limit
        centre = np.append(slope[:links], np.maximum(self._prices[links:], 0.0))
        self._prices = centre + curvature * excess
        self._mix = mix = mix.settled(self._prices, curvature, SETTINGS.mixing_sweeps)
        search.budget.spend(SETTINGS.mixing.of(SETTINGS.mixing_sweeps * mix.columns.nnz))
        used, excess = mix.columns @ (mix.weight * (mix.owner < self.pricing.items)), mix.use
        load, self._x = choices.base_load + used[:rows], used[-choices.size :]
        self._load = np.minimum(load, np.minimum((1 + point) / 2, 1 - 1e-7))
        excess[:rows] += choices.base_load
        return costs.total(load * ~costs.is_limit) + np.abs(excess * self._prices)[links:].sum()

    def _priced(self) -> SparseMatrix:
        """Raise the bound, and return each owner's best column."""
        choices, ones, prices = self._choices, self._ones, np.maximum(self._prices, 0.0)
        first_pair, slack = len(prices) - choices.size, SETTINGS.pricing_slack * self._gap
        paid, plans = self.pricing.at(prices, ones, self._zeros, slack * self.bound)
        earned, price = prices[len(self._load) : first_pair].sum(), prices[first_pair:]
        held = ones & self._by_pair
        if self._by_pair:
            free, effort = ~(ones | self._zeros), (SETTINGS.pricing_steps, slack)
            most, held[free], work = pack(choices.subset(free, ones), price[free], effort)
            self._search.budget.spend(work)
            earned += most.sum() + price @ ones
        if (bound := paid - earned * (1 + ROUNDING)) > self.best[0]:
            self.bound, self.best = max(self.bound, bound), (bound, prices)
        row = np.flatnonzero(np.append(prices[self._links : first_pair], held))
        count = first_pair - self._links
        owner = np.append(np.arange(count), count + choices.node)[row]
        shape = len(prices), count + len(choices.room)
        supply = sparse.csc_array((-np.ones(len(row)), (self._links + row, owner)), shape)
        return sparse.hstack((plans, supply), "csc")
