"""The cheapest mix of the plans so far, as an LP. It proposes prices, and bounds nothing."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.certified.by_item.pricing import Plans
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.growing_lp import SCALED_OBJECTIVE, GrowingLP
from kcn_pyomo.network.arrays import Floats, Ints, sum_by
from kcn_pyomo.network.compiled import Compiled
from kcn_pyomo.network.costs.link_costs import LinkCosts

_CHORDS = 10  # on either side of the expected load


class Curves(NamedTuple):
    """What each row costs: `fixed` for all together, and then segments of rising slope."""

    fixed: float
    row: Ints
    width: Floats
    slope: Floats


def curves(
    compiled: Compiled, costs: LinkCosts, point: Floats, gap: float, rents: tuple[Floats, Floats]
) -> Curves:
    """Chords of the link costs, shortest at `point`. A node's limit is soft: what is left of it
    earns the lower of the `rents`, and going over it costs the higher."""
    links, (low, high) = len(point), rents
    finest = min(gap, 1.0) ** 0.5 / 6  # a chord errs by the square of its length
    steps = np.geomspace(finest, 0.9, _CHORDS)
    reach = np.minimum(1 - point, compiled.peak_load)
    grid = point + np.concatenate((-steps[::-1], [0], steps))[:, None] * reach
    grid = np.maximum(np.vstack((np.zeros(links), grid)), 0.0)
    value = np.array([costs.value(load) for load in grid])
    piece, row = np.nonzero(np.diff(grid, axis=0) > 1e-6 * finest * reach)
    width, rise = (np.diff(each, axis=0)[piece, row] for each in (grid, value))
    limits = links + np.arange(len(low))
    return Curves(
        float(value[0].sum() - low.sum()),
        np.concatenate((row, limits, np.arange(links), limits)),
        np.concatenate((width, np.ones(len(low)), np.full(links + len(low), np.inf))),
        np.concatenate((rise / width, low, costs.tangents(grid[-1]).slope, high)),
    )


class Master:
    """The first plans are one for each item, in order. Any other is a move away from its item's
    first, which touches few rows, and only an item with a move needs a row of its own."""

    def __init__(self, compiled: Compiled, first: Plans, costs: Curves, magnitude: float) -> None:
        self.plans, self._first, self._costs = first, first, costs
        self._lp, self._scale = GrowingLP(len(first.item)), SCALED_OBJECTIVE / magnitude
        rows, loads = first.use.shape[0], len(compiled.base_load)
        self._unit, used = np.ones(rows), first.use.sum(axis=1)
        self._unit[:loads] = compiled.load_unit
        used[:loads] += compiled.base_load
        self._lp.add_rows(used / self._unit, np.full(rows, np.inf), sparse.csr_array((rows, 0)))
        unit, count = self._unit[costs.row], len(costs.row)
        segments = sparse.csc_array((np.ones(count), (costs.row, np.arange(count))), (rows, count))
        self._lp.add_columns(costs.slope * unit * self._scale, costs.width / unit, segments)

    def add(self, plans: Plans) -> None:
        relief = sparse.diags_array(1 / self._unit) @ (self._first.use[:, plans.item] - plans.use)
        self._lp.add_moves(relief, plans.item)
        self.plans = self.plans.joined(plans)

    def add_cheaper(self, plans: Plans, prices: Floats) -> None:
        """Of a plan for each item, add those that gain enough to be worth their place."""
        listed = np.full(len(plans.item), np.inf)
        np.minimum.at(listed, self.plans.item, prices @ self.plans.use)
        gain = np.maximum(listed - prices @ plans.use, 0.0)
        self.add(plans.take(np.flatnonzero(gain > gain.mean() / 5)))

    def solve(self, budget: Budget) -> tuple[Floats, Floats, float] | None:
        """Each plan's weight, the rows' prices, and the cost."""
        if (solution := self._lp.solve(budget)) is None:
            return None
        values, duals, objective = solution
        moved, items = np.clip(values[len(self._costs.row) :], 0.0, 1.0), len(self._first.item)
        stayed = np.maximum(1 - sum_by(self.plans.item[items:], moved, items), 0.0)
        prices = np.maximum(duals[: len(self._unit)], 0.0) / self._unit / self._scale
        return np.append(stayed, moved), prices, self._costs.fixed + objective / self._scale
