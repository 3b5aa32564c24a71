"""A lower bound from dual values, with no solver involved."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.costs.link_costs import Lines, LinkCosts, bracket
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.knapsacks.fractional import Prices, room_prices
from kcn_pyomo.knapsacks.whole import pack

ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class LagrangianBound:
    """No placement x costs less than `constant - worth @ x`, and so none less than `value`."""

    compiled: Loads
    constant: float
    worth: Floats
    most: Floats  # per node: no variables that fit are worth more
    prices: tuple[Prices, Prices]
    ceiling: float  # stable loads cost no more than this under the lines

    @property
    def value(self) -> float:
        value = self.constant - float(self.most.sum()) * (1 + ROUNDING)
        return math.inf if value > self.ceiling else value

    def with_whole_items(self) -> "LagrangianBound":
        """The tighter bound from knapsacks that split no large item."""
        if self.compiled.equal_sizes:
            return self
        return replace(self, most=np.minimum(self.most, pack(self.compiled, self.worth).most))

    def narrowed(self, cutoff: float) -> Loads:
        """The loads with every variable fixed that no placement of cost `cutoff` or less flips."""
        compiled, slack = self.compiled, cutoff * (1 + 1e-9) - self.value
        ones, zeros = np.zeros((2, compiled.size), dtype=bool)
        for prices in self.prices:
            reduced = self.worth - prices.charge(compiled)
            # Reduced costs count from the bound of these prices, which may be the weaker one.
            allowed = slack + compiled.spread(prices.most(compiled, self.worth) - self.most)
            ones |= reduced > allowed
            zeros |= -reduced > allowed
        return compiled.restricted(free=~(ones | zeros), ones=ones)


def lagrangian_bound(compiled: Loads, lines: Lines, duals: Floats) -> LagrangianBound:
    """The bound from lines under the costs and any duals, good or bad.

    A forest has one for each term, and choices have one for each commodity.
    """
    paid, worth = compiled.lagrangian(compiled.term_weights(lines.slope), duals)
    parts = lines.intercept, lines.slope * compiled.base_load
    rounding = ROUNDING * (sum(np.abs(part).sum() for part in parts) + paid)
    constant = float(sum(part.sum() for part in parts) + paid - rounding)
    highest = float((lines.intercept + lines.slope * np.minimum(compiled.peak_load, 1.0)).sum())
    prices = room_prices(compiled, worth)
    ceiling = highest + float(rounding) + 1e-9 * abs(highest)
    return LagrangianBound(
        compiled, constant, worth, prices[0].most(compiled, worth), prices, ceiling
    )


def lines_with_slope(costs: LinkCosts, slope: Floats, base: Floats, top: Floats) -> Lines:
    """The highest lines of these slopes under the costs, on the loads from `base` to `top`."""
    low, high = bracket(lambda load: costs.tangents(load).slope <= slope, top)
    left, right = (costs.tangents(np.maximum(load, base)) for load in (low, high))
    turn = right.slope - left.slope
    share = np.clip(
        np.divide(slope - left.slope, turn, out=np.ones(len(top)), where=turn > 0), 0, 1
    )
    intercept = left.intercept + share * (right.intercept - left.intercept)
    # Turning a line about either end of the allowed loads lowers it everywhere between them.
    extra = slope - (left.slope + share * turn)
    return Lines(intercept - extra * np.where(extra > 0, top, base), slope)
