"""What the terms of a working set's LP make of each pair, whether the LP is shown it or not.

Given a weight on each term, they cost at least `least - worth @ x` at every placement. That holds
for any multipliers, and those of the LP make it exact for the pairs inside.
"""

from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Mask, sum_by
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.milp.flows import KEY_BASE, Flows, Level, prefix_duals


class Priced(NamedTuple):
    least: float
    worth: Floats  # by column


class Prefixes:
    """The terms of the requests that keep to their own paths. One that loses its x is its parent.

    After `fold`, column j stands for column `same_as[j]`, the terms in `always_one` are constants,
    and the rows in `spare_rows` repeat others.
    """

    def __init__(self, levels: list[Level], flows: list[Flows], first_row: int, width: int) -> None:
        self._levels, self._width = levels, width
        self._row = np.full(width, -1)  # of each term's `z >= parent - x`
        for own in flows:
            linking = np.arange(own.linking_rows.start, own.linking_rows.stop)
            self._row[own.own_terms] = first_row + linking
        self._is_term = self._row >= 0

    def fold(self, outside: Mask) -> None:
        heir, depth = np.full(self._width + 1, -1), np.zeros(self._width + 1, dtype=np.int64)
        kept: list[Level] = []
        seen: dict[int, int] = {}
        for level in self._levels:
            parent, inside = heir[level.parent], ~outside[level.x]
            heir[level.z] = parent
            z, keys = level.z[inside], (parent * KEY_BASE + level.x)[inside]
            heir[z] = list(map(seen.setdefault, keys.tolist(), z.tolist()))
            own = heir[level.z] == level.z
            kept.append(Level(level.z[own], parent[own], level.x[own]))
            depth[level.z[own]] = depth[parent[own]] + 1
        every = [np.concatenate(part) for part in zip(*kept, strict=True)]
        self._kept = [
            Level(*(part[depth[every[0]] == at] for part in every))
            for at in range(1, int(depth.max()) + 1)
        ]
        heir, itself = heir[:-1], np.arange(self._width)
        self.always_one = self._is_term & (heir < 0)
        self.same_as = np.where(heir >= 0, heir, itself)
        self.spare_rows = self._row[self._is_term & (heir != itself)]

    def price(self, weight: Floats, duals: Floats | None) -> Priced:
        """With no duals, each pair is valued as if it were the only one held."""
        own = np.maximum(weight, 0.0) * self._is_term
        if duals is not None and self._levels:
            # Terms that share a column share its multiplier, in proportion to their weights.
            total = sum_by(self.same_as, own, self._width)
            shared = prefix_duals(self._kept, np.where(self._is_term, duals[self._row], 0.0))
            share = np.clip(shared, 0.0, total) / np.maximum(total, 1e-300)
            own *= np.where(self.always_one, 1.0, share[self.same_as])
        below, worth = np.append(own, 0.0), np.zeros(self._width)
        for level in reversed(self._levels):
            np.add.at(worth, level.x, below[level.z])
            np.add.at(below, level.parent, below[level.z])
        return Priced(float(own.sum() + np.minimum(weight, 0.0) @ self._is_term), worth)


class Options:
    """The terms of one block's requests with a choice of route. One that loses its x is 0."""

    def __init__(self, flows: Flows, choices: Choices, first_row: int) -> None:
        self._choices, self._z, self._x = choices, flows.rows.z, flows.rows.x
        last = first_row + flows.linking_rows.stop
        self._sum_rows = slice(last - len(choices.rate), last)

    def price(self, weight: Floats, duals: Floats | None) -> Priced:
        """A commodity pays its multiplier, less what each node that holds its item could save."""
        choices, price = self._choices, weight[self._z]
        paid = choices.server_price(price)
        paid = np.maximum(paid if duals is None else np.minimum(paid, duals[self._sum_rows]), 0.0)
        claim, commodity, variable = choices.claims
        cheapest = np.full(len(variable) + 1, np.inf)
        np.minimum.at(cheapest, claim, price)
        saved = np.maximum(paid[commodity] - cheapest[:-1], 0.0)
        least = paid.sum() + np.minimum(price[choices.sure], 0.0).sum()
        return Priced(float(least), sum_by(self._x[variable], saved, len(weight)))
