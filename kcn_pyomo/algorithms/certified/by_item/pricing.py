"""Each item's best plan at given prices, and the bound that those give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.certified.by_item.locating import Parts, locate
from kcn_pyomo.algorithms.certified.dual_bound import ROUNDING, lines_with_slope
from kcn_pyomo.algorithms.search import Search
from kcn_pyomo.algorithms.selection import Prices
from kcn_pyomo.network.arrays import Floats, Ints, Mask, SparseMatrix, numbered, sum_by
from kcn_pyomo.network.choices import Choices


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
    """Prices are one vector, for the rows of `Plans.use`.

    Commodities that no variable can help count as one more item, the last.
    """

    def __init__(self, search: Search, choices: Choices, slope: Floats, paid: Floats) -> None:
        """`paid` is a guess at what each commodity pays for its item, at these prices of loads."""
        self._search, self.choices = search, choices
        items, self.item = numbered(search.tables.pair(choices.keys)[1])
        self.items, (_, commodity, variable) = len(items) + 1, choices.claims
        self._item_asked = np.full(len(choices.rate), len(items))
        self._item_asked[commodity] = self.item[variable]
        self._limit = np.array(choices.usable[: 1 + choices.limits_refill]).ravel()
        cells, shape = (choices.node, np.arange(choices.size)), (len(choices.room), choices.size)
        size = sparse.csr_array((choices.item_size.astype(np.float64), cells), shape)
        sizes = sparse.vstack((size, size * choices.fetched), "csr")[: len(self._limit)]
        self._shares = sparse.diags_array(1 / np.maximum(self._limit, 1)) @ sizes
        self._held = np.zeros(choices.size, dtype=bool)
        served = choices.server_price(choices.term_weights(slope))
        self._kept = np.maximum(served - paid, 0.0)
        stake = sum_by(self._item_asked, served, self.items)
        self.stake = stake / (stake.sum() or 1.0)  # each item's share of the cost of no caching

    def vector(self, slope: Floats, prices: Prices) -> Floats:
        return np.append(slope, np.concatenate(prices)[: len(self._limit)] * self._limit)

    def at(self, prices: Floats, ones: Mask, zeros: Mask, slack: float) -> tuple[float, Plans]:
        """A bound on the placements with these variables decided, and a plan for each item.

        The bound is within `slack` of the best for these prices, unless that takes too long.
        """
        choices, (claim, commodity, variable) = self.choices, self.choices.claims
        slope, rent = np.split(prices, [len(choices.base_load)])
        price = choices.term_weights(slope)
        served, cheapest = choices.server_price(price), np.full(len(variable) + 1, np.inf)
        np.minimum.at(cheapest, claim, price)
        none, every = np.empty(0, dtype=np.int64), np.arange(self.items)
        sites = self.item, np.arange(choices.size), rent @ self._shares
        clients = self._item_asked, np.arange(len(served)), self._kept
        savings = commodity, variable, served[commodity] - cheapest[:-1]
        items = Parts(every, np.zeros(self.items), none, none, *sites, *clients, *savings)
        most, self._held, self._kept = locate(
            items, self._held, ones, zeros, slack * self.stake, self._search.budget
        )
        top = np.minimum(choices.peak_load, 1.0)
        lines = lines_with_slope(self._search.costs, slope, choices.base_load, top)
        terms = np.concatenate((lines.intercept, slope * choices.base_load, served, -most, -rent))
        return float(terms.sum() - ROUNDING * np.abs(terms).sum()), self._plans(price)

    def _plans(self, price: Floats) -> Plans:
        choices, at = self.choices, np.flatnonzero(self._held)
        held = sparse.csc_array((np.ones(len(at)), (at, self.item[at])), (choices.size, self.items))
        taken = choices.cheapest_with(self._held, price)
        loads = choices.group_loads(taken, self._item_asked, self.items)
        return Plans(
            np.arange(self.items), held, sparse.vstack((loads, self._shares @ held), "csc")
        )
