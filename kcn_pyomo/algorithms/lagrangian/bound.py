"""The Lagrangian bound, which holds for any multipliers and needs no solver.

With lines under the link costs, and the terms priced at their slopes by `Formulation.lagrangian`,

    optimum >= (the lines at the fixed loads) + paid - (each node's best knapsack of worth)
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.link_costs import ROUNDING, Lines, LinkCosts
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.multipliers import duals_of
from kcn_pyomo.knapsacks.fractional import Prices, room_prices
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class LagrangianBound:
    """No placement x costs less than `constant - worth @ x`, and so none less than `value`."""

    compiled: Loads
    slope: Floats  # the multipliers: of the rows,
    _duals: Floats  # and of the linking constraints
    constant: float
    worth: Floats
    most: Floats  # per node: no variables that fit are worth more
    prices: tuple[Prices, Prices]
    ceiling: float  # stable loads cost no more than this under the lines

    @property
    def duals(self) -> Floats:
        return np.asarray(self._duals)  # they may not be stored

    @property
    def value(self) -> float:
        value = self.constant - float(self.most.sum()) * (1 + ROUNDING)
        return math.inf if value > self.ceiling else value

    def with_whole_items(self, budget: Budget) -> "LagrangianBound":
        """The tighter bound from knapsacks that split no large item."""
        if self.compiled.equal_sizes:
            return self
        most, _, work = pack(self.compiled, self.worth, SETTINGS.bounding_knapsack)
        budget.spend(work)
        return replace(self, most=np.minimum(self.most, most))

    def near(self, share: float) -> Mask:
        """The pairs that are worth this share of the price of their room."""
        return (self.worth >= share * self.prices[0].charge(self.compiled)) & (self.worth > 0)

    def fixing(self, cutoff: float) -> tuple[Mask, Mask]:
        """Reduced-cost fixing: which variables a placement of cost `cutoff` or less is free to
        choose, and which it must hold."""
        compiled, slack = self.compiled, cutoff * (1 + 1e-9) - self.value
        ones, zeros = np.zeros((2, compiled.size), dtype=bool)
        for prices in self.prices:
            reduced = self.worth - prices.charge(compiled)
            # Reduced costs count from the bound of these prices, which may be the weaker one.
            allowed = slack + compiled.spread(prices.most(compiled, self.worth) - self.most)
            ones |= reduced > allowed
            zeros |= -reduced > allowed
        return ~(ones | zeros), ones

    def narrowed(self, cutoff: float) -> Loads:
        return self.compiled.restricted(*self.fixing(cutoff))


def lagrangian_bound(compiled: Loads, lines: Lines, duals: Floats) -> LagrangianBound:
    """The bound from lines under the costs and any duals, good or bad."""
    paid, worth = compiled.lagrangian(compiled.weights_for_bound(lines.slope), duals)
    parts = lines.intercept, lines.slope * compiled.base_load
    rounding = ROUNDING * (sum(np.abs(part).sum() for part in parts) + paid)
    constant = float(sum(part.sum() for part in parts) + paid - rounding)
    top = lines.slope * np.minimum(compiled.peak_load * (1 + 1e-9), SATURATED)
    ceiling = float(lines.intercept.sum() + top.sum() * (1 + ROUNDING) + rounding)
    prices = room_prices(compiled, worth)
    most = prices[0].most(compiled, worth)
    return LagrangianBound(compiled, lines.slope, duals, constant, worth, most, prices, ceiling)


def obvious_bound(compiled: Loads, costs: LinkCosts) -> LagrangianBound:
    """`costs.least`, and what each request pays at its cheapest, with multipliers that show it."""
    over = (compiled.base_load >= SATURATED).astype(np.float64)
    lines = Lines(-over, over) if over.any() else costs.tangents(compiled.base_load)
    return lagrangian_bound(compiled, lines, duals_of(compiled, None, lines.slope))


def routing_bound(rest: Loads, costs: LinkCosts, load: Floats, slope: Floats) -> LagrangianBound:
    """On the one placement that is left, from the loads and the prices of its best routing."""
    lines = Lines(-slope, slope)  # under 0 at every stable load: Farkas's lemma
    if math.isfinite(costs.total(load)):
        lines = costs.lines_with_slope(slope, rest.base_load, rest.peak_load)
    return lagrangian_bound(rest, lines, np.full(1, np.inf))
