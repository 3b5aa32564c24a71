"""Dantzig-Wolfe decomposition by item, for a choice of route, with branch-and-price and a dive.

At given prices for links and room, each item is a problem of its own (`Pricing`), and the sum of
their optima is a Lagrangian bound. A restricted master LP mixes the columns that come of them, and
proposes the next prices. It bounds nothing, so it need not be right.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.decomposition.facility_location import Parts, locate
from kcn_pyomo.algorithms.lagrangian.bound import ROUNDING, lines_with_slope
from kcn_pyomo.algorithms.lagrangian.pdhg import PDHG
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, largest_in_group, numbered, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.link_costs import LinkCosts, chords
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE, RestrictedMaster
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.knapsacks.fractional import Prices, best_per_node
from kcn_pyomo.settings import SETTINGS


class Plans(NamedTuple):
    """A plan is the nodes that hold one item, with a routing of its requests. Each is a column."""

    item: Ints
    held: SparseMatrix  # variables x plans
    use: SparseMatrix  # the rows of the loads, and then shares of the nodes' limits

    def take(self, plans: Ints) -> Plans:
        return Plans(self.item[plans], self.held[:, plans], self.use[:, plans])

    def joined(self, more: Plans) -> Plans:
        held, use = (sparse.hstack(pair, "csc") for pair in zip(self[1:], more[1:], strict=True))
        return Plans(np.append(self.item, more.item), held, use)


class Pricing:
    """Prices are one vector, for the rows of `Plans.use`: the loads, and then the rows of `shares`,
    which say what each pair takes of something.

    Commodities that no variable can help count as one more item, the last.
    """

    def __init__(
        self, search: Search, choices: Choices, slope: Floats, paid: Floats, shares: SparseMatrix
    ) -> None:
        """`paid` is a guess at what each commodity pays for its item, at these prices of loads."""
        self._search, self.choices, self._shares = search, choices, shares
        items, self.item = numbered(search.tables.pair(choices.keys)[1])
        self.items, (_, commodity, variable) = len(items) + 1, choices.claims
        self._item_asked = np.full(len(choices.rate), len(items))
        self._item_asked[commodity] = self.item[variable]
        self._held = np.zeros(choices.size, dtype=bool)
        served = choices.server_price(choices.term_weights(slope))
        self._kept = np.maximum(served - paid, 0.0)
        stake = sum_by(self._item_asked, served, self.items)
        self.stake = stake / (stake.sum() or 1.0)  # each item's share of the cost of no caching

    def parts(self, price: Floats, prices: Floats) -> Parts:
        """The items' problems, where `price` is that of each option at these `prices`."""
        choices, (_, commodity, variable) = self.choices, self.choices.claims
        served, none = choices.server_price(price), np.empty(0, dtype=np.int64)
        sites = self.item, np.arange(choices.size), prices[len(choices.base_load) :] @ self._shares
        clients = self._item_asked, np.arange(len(served)), self._kept
        savings = commodity, variable, served[commodity] - choices.claim_prices(price)
        every = np.arange(self.items)
        return Parts(every, np.zeros(self.items), none, none, *sites, *clients, *savings)

    def at(self, prices: Floats, ones: Mask, zeros: Mask, slack: float) -> tuple[float, Plans]:
        """What the links and the items cost at least, with these variables decided; and the plans.

        That is within `slack` of the best for these prices, unless that takes too long.
        """
        choices = self.choices
        slope = prices[: len(choices.base_load)]
        price = choices.term_weights(slope)
        self._search.budget.spend(SETTINGS.pricing.of(choices.term_count))
        served, items = choices.server_price(price), self.parts(price, prices)
        most, self._held, self._kept = locate(
            items, self._held, ones, zeros, slack * self.stake, self._search.budget
        )
        top = np.minimum(choices.peak_load, 1.0)
        lines = lines_with_slope(self._search.costs, slope, choices.base_load, top)
        terms = np.concatenate((lines.intercept, slope * choices.base_load, served, -most))
        return float(terms.sum() - ROUNDING * np.abs(terms).sum()), self._plans(slope, price)

    def _plans(self, slope: Floats, price: Floats) -> Plans:
        choices, at = self.choices, np.flatnonzero(self._held)
        held = sparse.csc_array((np.ones(len(at)), (at, self.item[at])), (choices.size, self.items))
        taken = choices.cheapest_with(self._held, price)
        loads = choices.at(slope).group_loads(taken, self._item_asked, self.items)
        return Plans(
            np.arange(self.items), held, sparse.vstack((loads, self._shares @ held), "csc")
        )


class Curves(NamedTuple):
    """What each row costs: `fixed` for all together, and then segments of rising slope."""

    fixed: float
    row: Ints
    width: Floats
    slope: Floats


def curves(
    compiled: Formulation, costs: LinkCosts, point: Floats, gap: float, rents: tuple[Floats, Floats]
) -> Curves:
    """Chords of the link costs, shortest at `point`. A node's or a failure's limit is soft: what is
    left of it earns the lower of the `rents`, and going over it costs the higher."""
    links, (low, high) = len(point) - compiled.meter.limits, rents
    room, count = np.minimum(1 - point, compiled.peak_load), SETTINGS.chords
    width, slope = chords(costs, point, room, gap, count)
    piece, row = np.nonzero((width > 1e-9 * room)[:, :links])
    limits = links + np.arange(len(low))
    steepest = costs.tangents(point + 0.9 * room).slope[:links]
    return Curves(
        float(costs.idle().sum() - low.sum()),
        np.concatenate((row, limits, np.arange(links), limits)),
        np.concatenate((width[piece, row], np.ones(len(low)), np.full(links + len(low), np.inf))),
        np.concatenate((slope[piece, row], low, steepest, high)),
    )


class Master:
    """The first plans are one for each item, in order. Any other is a move away from its item's
    first, which touches few rows, and only an item with a move needs a row of its own."""

    def __init__(
        self, compiled: Formulation, first: Plans, costs: Curves, magnitude: float
    ) -> None:
        self.plans, self._first, self._costs = first, first, costs
        self._lp, self._scale = RestrictedMaster(len(first.item)), SCALED_OBJECTIVE / magnitude
        rows, loads = first.use.shape[0], len(compiled.base_load)
        self._unit, used = np.ones(rows), first.use.sum(axis=1)
        self._unit[:loads] = compiled.load_unit
        used[:loads] += compiled.base_load
        self._lp.add_rows(used / self._unit, np.full(rows, np.inf), sparse.csr_array((rows, 0)))
        unit, count = self._unit[costs.row], len(costs.row)
        segments = sparse.csc_array((np.ones(count), (costs.row, np.arange(count))), (rows, count))
        price = costs.slope * unit * self._scale
        self._lp.add_columns(price, np.zeros(count), costs.width / unit, segments)

    def add(self, plans: Plans) -> None:
        relief = sparse.diags_array(1 / self._unit) @ (self._first.use[:, plans.item] - plans.use)
        self._lp.add_moves(relief, plans.item)
        self.plans = self.plans.joined(plans)

    def add_cheaper(self, plans: Plans, prices: Floats) -> None:
        """Of a plan for each item, add those that gain enough to be worth their place."""
        listed = np.full(len(plans.item), np.inf)
        np.minimum.at(listed, self.plans.item, prices @ self.plans.use)
        gain = np.maximum(listed - prices @ plans.use, 0.0)
        self.add(plans.take(np.flatnonzero(gain > SETTINGS.worth_a_column * gain.mean())))

    def solve(self, budget: Budget) -> tuple[Floats, Floats, float] | None:
        """Each plan's weight, the rows' prices, and the cost."""
        if (values := (outcome := self._lp.solve(budget)).values) is None:
            return None
        duals, objective = self._lp.duals(), outcome.bound
        moved, items = np.clip(values[len(self._costs.row) :], 0.0, 1.0), len(self._first.item)
        stayed = np.maximum(1 - sum_by(self.plans.item[items:], moved, items), 0.0)
        prices = np.maximum(duals[: len(self._unit)], 0.0) / self._unit / self._scale
        return np.append(stayed, moved), prices, self._costs.fixed + objective / self._scale


_WHOLE = 1e-4


class DantzigWolfe:
    """A `Branch`. Its bound comes from prices alone, so the LP need not be right."""

    def __init__(self, search: Search, choices: Choices, run: PDHG) -> None:
        """The steps of `run` give the first prices."""
        slope, rents = run.links.lines.slope, Prices(*np.mean(run.bound().prices, axis=0))
        self._search, self._choices = search, choices
        self._limit = np.array(choices.usable[: 1 + choices.limits_refill]).ravel()
        cells, shape = (choices.node, np.arange(choices.size)), (len(choices.room), choices.size)
        size = sparse.csr_array((choices.item_size.astype(np.float64), cells), shape)
        sizes = sparse.vstack((size, size * choices.fetched), "csr")[: len(self._limit)]
        shares = sparse.diags_array(1 / np.maximum(self._limit, 1)) @ sizes
        self.pricing = Pricing(search, choices, slope, run.multipliers.duals(slope), shares)
        self._prices = np.append(slope, np.concatenate(rents)[: len(self._limit)] * self._limit)
        self._point = np.minimum(run.links.point, choices.peak_load)
        self._magnitude = search.costs.total(self._point) or 1.0
        self._gap = max(search.target_gap, SETTINGS.item_gaps[0])
        self._ones, self._zeros = np.zeros((2, choices.size), dtype=bool)
        self._plans: Plans | None = None
        self._weight, self._x = np.empty(0), np.zeros(choices.size)
        self.bound = search.bound
        # A dive needs no bound, only a mix that costs about as little as the one that it began at.
        self._mix_cost = self._aim = -math.inf
        self.best = -math.inf, self._prices  # our own highest bound, with its prices

    def slope_and_rents(self, prices: Floats) -> tuple[Floats, Prices]:
        """The rents are for a unit of size, where the prices are for a node's whole limit."""
        slope, rent = np.split(prices, [len(self._point)])
        rents = np.zeros(2 * len(self._choices.room))
        rents[: len(rent)] = rent / np.maximum(self._limit, 1)
        return slope, Prices(*np.split(rents, 2))

    def settle(self) -> None:
        """Bound all placements. The LP knows few plans at first, and is trusted little."""
        for pace, trust in zip(
            np.linspace(*SETTINGS.root_paces), np.geomspace(*SETTINGS.root_trust), strict=True
        ):
            settled = self._search.over or self._generate(SETTINGS.master_rounds, pace, trust)
            self._search.prove(self.bound)
            if settled:
                return

    @property
    def footprint(self) -> int:
        return (self._choices.size + (self._plans.use.nnz if self._plans else 0)) // 4

    def candidates(self) -> tuple[Ints, Floats]:
        split = self._fractions()
        x, stake = self._x[split], self.pricing.stake[self.pricing.item[split]]
        return self._choices.keys[split], np.minimum(x, 1 - x) * stake

    def branch(self, key: int, *, held: bool) -> DantzigWolfe:
        child = copy.copy(self)
        child._decide(np.flatnonzero(self._choices.keys == key), held, SETTINGS.master_rounds)  # noqa: SLF001
        return child

    def dive(self) -> None:
        copy.copy(self)._descend()  # noqa: SLF001 (our own copy)

    def _descend(self) -> None:
        """Fix the largest fractions, a few at a time, and let the other plans adjust."""
        search, choices, self._aim = self._search, self._choices, self._mix_cost
        while len(split := self._fractions()) and not search.budget.spent:
            split = split[np.argsort(-self._x[split], kind="stable")]
            self._decide(
                split[: math.ceil(SETTINGS.dive_share * len(split))], True, SETTINGS.dive_rounds
            )
            if self.bound > search.cost:
                return
        # The LP's limits are soft. A cache that is over drops the item with the least at stake.
        stake = self.pricing.stake[self.pricing.item]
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
        for _ in range(SETTINGS.masters_if_whole):
            if self._generate(rounds, SETTINGS.master_pace, SETTINGS.master_trust) or len(
                self._fractions()
            ):
                return

    def _generate(self, rounds: int, pace: float, trust: float) -> bool:
        """Return whether more rounds would be of little use."""
        search = self._search
        best, plans = self._priced(self._prices)
        master = self._master(plans, trust)
        for rounds_left in range(rounds, -1, -1):
            search.report()
            if (found := master.solve(search.budget)) is None:
                return True
            self._plans, (self._weight, proposed, cost) = master.plans, found
            self._x = self._plans.held @ self._weight
            self._mix_cost, excess = cost, cost - max(self.bound, self._aim)
            settled = excess <= SETTINGS.master_gap * self._gap * self._magnitude
            if settled or not rounds_left:
                break
            # A link that no plan uses may be priced at anything up to its first slope.
            idle = search.costs.tangents(0 * self._point).slope
            proposed[: len(idle)] = np.maximum(proposed[: len(idle)], idle)
            prices = self._prices + pace * (proposed - self._prices)
            bound, plans = self._priced(prices)
            if bound > best:
                best, self._prices = bound, prices
            master.add_cheaper(plans, proposed)
        load = self._choices.base_load + (master.plans.use @ self._weight)[: len(self._point)]
        self._point = np.clip(load, 0.0, np.minimum((1 + self._point) / 2, 1 - 1e-7))
        return settled

    def _priced(self, prices: Floats) -> tuple[float, Plans]:
        slack = SETTINGS.pricing_slack * self._gap * self._magnitude
        bound, plans = self.pricing.at(prices, self._ones, self._zeros, slack)
        bound -= prices[len(self._point) :].sum() * (1 + ROUNDING)
        self.bound = max(self.bound, bound)
        self.best = max(self.best, (bound, prices), key=lambda each: each[0])
        return bound, plans

    def _master(self, fresh: Plans, trust: float) -> Master:
        """An LP over the plans in use, the `fresh` ones, and the cheapest of the rest."""
        plans, items = fresh.joined(self._plans) if self._plans else fresh, len(fresh.item)
        needed = np.bincount(self.pricing.item[self._ones], minlength=items)[plans.item]
        allowed = (self._zeros @ plans.held == 0) & (self._ones @ plans.held == needed)
        weight, price = np.append(np.zeros(items), self._weight), self._prices @ plans.use
        excess = price - price[plans.item]
        allowed[plans.item[items:][(allowed & (excess == 0))[items:]]] = False  # listed already
        first = largest_in_group(plans.item, np.where(allowed, weight, -1.0))
        others = np.flatnonzero(allowed & ~first)
        others = others[np.argsort(np.where(weight > 0, -np.inf, excess)[others], kind="stable")]

        rent = self._prices[len(self._point) - self._choices.meter.limits :]
        spread = trust * (rent + SETTINGS.least_rent * rent.mean())
        rents = np.maximum(rent - spread, 0.0), rent + spread
        costs = curves(self._choices, self._search.costs, self._point, self._gap, rents)
        in_order = np.flatnonzero(first)[np.argsort(plans.item[first])]
        master = Master(self._choices, plans.take(in_order), costs, self._magnitude)
        master.add(plans.take(others[: SETTINGS.columns_per_row * len(self._prices)]))
        return master
