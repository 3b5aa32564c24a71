"""What every cost looks like to the methods: a convex, non-decreasing curve per link."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.network.queues import SATURATED, Queues, Series
from kcn_pyomo.settings import SETTINGS

ROUNDING = 1e-13


class Lines(NamedTuple):
    """Lines `intercept + slope * load`, each at or below its link's cost at every stable load."""

    intercept: Floats
    slope: Floats


class LinkCosts(ABC):
    """`load[k]` is a load below 1 on link `links[k]`; without `links`, on link k.

    The curves leave out what is linear in the traffic: besides, a link costs `per_object` for each
    object that it carries in a second (latency), and `per_size` for each unit of size (price).
    """

    def __init__(self, queues: Queues) -> None:
        self.queues = queues
        self.per_object, self.per_size = np.zeros((2, len(queues)))
        self.is_limit = np.zeros(len(queues), dtype=bool)  # rows of no cost, which are no links

    @abstractmethod
    def value(self, load: Floats, links: Ints | None = None) -> Floats:
        """The cost of each link."""

    def taylor(self, load: Floats, order: int, links: Ints | None = None) -> Floats:
        """Taylor coefficients 0 to `order` about the loads, along the first axis.

        This and `tangents` are exact for a `value` that is a formula, which a Series goes through.
        """
        formula: Any = self.value
        return formula(Series.around(load, order), links).coefficients

    def tangents(self, load: Floats, links: Ints | None = None) -> Lines:
        """Lines that touch the cost at the loads."""
        value, slope = self.taylor(load, 1, links)
        return Lines(value * (1 - ROUNDING) - slope * load, slope)  # lowered by its rounding error

    def idle(self) -> Floats:
        """The least that each link can cost."""
        return self.value(np.zeros(len(self.queues)))

    def per_link(self, load: Floats) -> Floats:
        """`value`, and infinity where a link is unstable."""
        stable = load < SATURATED
        return np.where(stable, self.value(np.where(stable, load, 0.0)), np.inf)

    def total(self, load: Floats) -> float:
        return float(self.per_link(load).sum())

    def least(self, base_load: Floats) -> float:
        """No placement does better than every cache holding everything, which leaves this load."""
        return self.total(base_load * (1 - ROUNDING / 10)) * (1 - ROUNDING)

    def lines_with_slope(self, slope: Floats, base: Floats, top: Floats) -> Lines:
        """The highest lines of these slopes under the costs, on the loads from `base` to `top`."""
        low, high = bracket(lambda load: self.tangents(load).slope <= slope, top)
        left, right = (self.tangents(np.maximum(load, base)) for load in (low, high))
        turn = right.slope - left.slope
        share = np.divide(slope - left.slope, turn, np.ones(len(top)), where=turn > 0).clip(0, 1)
        intercept = left.intercept + share * (right.intercept - left.intercept)
        # Turning a line about either end of the allowed loads lowers it everywhere between them.
        extra = slope - (left.slope + share * turn)
        return Lines(intercept - extra * np.where(extra > 0, top, base), slope)


_EXACT = 1e-13  # well inside the margin between SATURATED and 1


def stable_ceiling(base: float, parts: Floats) -> float:
    """An upper bound on `base` plus any subset of `parts` that stays below a load of 1.

    No solver can tell "below 1" from "at most 1". But whole-number rates give loads on a grid, and
    then the last grid point under 1 is a valid bound that keeps solvers well away from it.
    """
    parts = np.unique(parts[(parts > 0) & (base + parts < 1)])
    if len(parts) == 0:
        return min(base, 1.0)
    divisors = SETTINGS.grid_divisors if len(parts) < SETTINGS.grid_parts else 1
    for divisor in range(1, divisors + 1):
        step = parts[0] / divisor
        if (np.abs(np.round(parts / step) * step - parts) <= _EXACT * parts).all():
            steps = np.ceil((1 - 2 * _EXACT - base) / step) - 1
            return min(float(base + steps * step) + 2 * _EXACT, 1.0)
    return 1.0


def bracket(holds: Callable[[Floats], Mask], top: Floats) -> tuple[Floats, Floats]:
    """Per link, two close loads in [0, top]: `holds` is true up to one and false from the other."""
    low, high = np.zeros(len(top)), np.minimum(top, SATURATED)
    for _ in range(42):
        middle = (low + high) / 2
        below = holds(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low, high


def chords(
    costs: LinkCosts, load: Floats, room: Floats, gap: float, count: int
) -> tuple[Floats, Floats]:
    """The widths and slopes of `count` chords from each load down to 0, and then as many up through
    most of its `room`. The nearest are short enough to err by under the share `gap` of the cost."""
    finest = min(gap, 1.0) ** 0.5 / 6  # a chord errs by the square of its length
    up = np.geomspace(finest, 0.9, count)[:, None] * room
    nearest = finest * np.minimum(1 - load, room + load)
    start = np.clip(nearest / np.maximum(load, 1e-300), 1e-16, 1.0)
    down = load * start ** np.linspace(1, 0, count)[:, None]
    ends, links = np.stack((load - down, load + up)), np.tile(np.arange(len(load)), 2 * count)
    value = costs.value(ends.ravel(), links).reshape(ends.shape)

    def steps(far: Floats, near: Floats) -> Floats:
        first = np.broadcast_to(near, (2, 1, len(load)))
        return np.abs(np.diff(far, axis=1, prepend=first)).reshape(2 * count, -1)

    width, rise = steps(ends, load), steps(value, costs.value(load))
    return width, rise / np.where(width > 0, width, 1.0)
