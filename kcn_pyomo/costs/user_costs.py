"""Costs that users write in Python, with valid tangents for curves that can only be evaluated.

The mean of a function of the queue length N is c(0) + sum of (c(n+1) - c(n)) * P(N > n).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebfit, chebpts1, chebval
from scipy import special

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.costs.link_costs import Lines, LinkCosts
from kcn_pyomo.errors import InputError
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.queues import Queues, poisson_pmf

Curve = Callable[[Floats], Floats]
Function = Callable[[Any], Any]

_LOW_LOADS, _HIGH_LOADS = np.geomspace(1e-6, 1e-3, 30, False), 1 - np.geomspace(1e-2, 1e-6, 40)
_CHECKED_LOADS = np.r_[0.0, _LOW_LOADS, np.linspace(1e-3, 0.99, 4000, False), _HIGH_LOADS]
_ROUNDING = 1e-12
_DEGREE = 14


def _check_rising(value: Floats, at: Floats | Ints, noise: Floats, what: str, unit: str) -> None:
    """Refuse a function whose values at these loads or queue lengths are negative, or fall."""
    for k in np.flatnonzero(~np.isfinite(value) | (value < 0))[:1]:
        raise InputError(
            f"{what} is {value[k]:g} at {unit} {at[k]:.6g}. "
            f"It must be finite and not negative at every {unit}."
        )
    for k in np.flatnonzero(np.diff(value) < -noise[:-1])[:1]:
        raise InputError(
            f"{what} is not monotone: it falls from {value[k]:.9g} at {unit} {at[k]:.6g} to "
            f"{value[k + 1]:.9g} at {unit} {at[k + 1]:.6g}. Use a non-decreasing function."
        )


def check_curve(curve: Curve, what: str) -> None:
    """Refuse a curve that breaks the paper's Assumption 1 on a fine grid, and say where."""
    load = _CHECKED_LOADS
    with np.errstate(all="ignore"):
        value = curve(load)
        # Formulas such as 1/(1-x) - 1 round at the size of their parts, not of their result.
        noise = _ROUNDING * (value + value[load <= 0.5][-1])
    _check_rising(value, load, noise, what, "load")
    share = (load[1:-1] - load[:-2]) / (load[2:] - load[:-2])
    chord = value[:-2] + share * (value[2:] - value[:-2])
    for k in np.flatnonzero(value[1:-1] > chord + noise[2:])[:1]:
        raise InputError(
            f"{what} is not convex at load {load[k + 1]:.6g}: it lies above its chord from "
            f"{load[k]:.6g} to {load[k + 2]:.6g}, so no bound would hold. Use a convex function."
        )


class NumericCosts(LinkCosts):
    """Link e follows `curves[curve_of[e]]`."""

    def __init__(self, queues: Queues, curves: Sequence[Curve], curve_of: Ints) -> None:
        super().__init__(queues)
        self._curves, self._curve_of = curves, curve_of

    def value(self, load: Floats, links: Ints | None = None) -> Floats:
        curve_of = self._curve_of if links is None else self._curve_of[links]
        curve_of = np.broadcast_to(curve_of, load.shape)
        value = np.empty(load.shape)
        for number, curve in enumerate(self._curves):
            if (own := curve_of == number).any():
                value[own] = curve(load[own])
        return value

    def tangents(self, load: Floats, links: Ints | None = None) -> Lines:
        """A short chord, lowered until it is valid.

        A chord lies below a convex curve outside its own span. Inside, the neighbouring chords
        limit how far above it can be, so this holds at kinks too, where differences would not.
        """
        step = np.clip(1e-4 * (1 - load), 1e-15, 1e-6)
        at = np.maximum(load, 2 * step) + step * np.arange(-2, 2)[:, None]
        value = self.value(at, links)
        before, slope, after = np.diff(value, axis=0) / np.diff(at, axis=0)
        overshoot = np.maximum(np.minimum(slope - before, after - slope), 0) * step
        slope = np.maximum(slope, 0)
        return Lines(value[2] - slope * at[2] - overshoot, slope)

    def taylor(self, load: Floats, order: int, links: Ints | None = None) -> Floats:
        """Beyond the slope, from a Chebyshev interpolant on a window well clear of load 1."""
        coefficients = np.zeros((order + 1, len(load)))
        coefficients[0], coefficients[1] = self.value(load, links), self.tangents(load, links).slope
        if order > 1:
            low, high = np.maximum(load - (1 - load) / 4, 0), load + (1 - load) / 4
            middle, radius, points = (low + high) / 2, (high - low) / 2, chebpts1(_DEGREE + 1)
            fit = chebfit(points, self.value(middle + radius * points[:, None], links), _DEGREE)
            for power in range(2, min(order, _DEGREE) + 1):
                derivative = chebval((load - middle) / radius, chebder(fit, power), tensor=False)
                coefficients[power] = derivative / radius**power / math.factorial(power)
        return coefficients


# Past this length the function goes on in a straight line. Only loads above 0.9997 can tell.
LONGEST_QUEUE = 1 << 17
_BLOCK = 256
_MD1_HEAD = 40  # from here on the M/D/1 tail is geometric to machine precision


class _ExpectedCost:
    """The mean of a user's function of the queue length, which is tabulated and checked.

    Each queue's P(N > n) is a short head followed by a geometric tail. For M/M/1 it is
    `load ** (n + 1)`; the paper's exponent, n, is a slip.
    """

    def __init__(self, function: Function, name: str, channels: int, deterministic: bool) -> None:
        self._head = _md1_head if deterministic else partial(_mmk_head, channels=channels)
        lengths, needs = np.arange(LONGEST_QUEUE + 1), "and grow slower than any exponential"
        values = _at_each(function, f"The cost {name!r}", "queue length", needs, lengths)
        _check_rising(values, lengths, np.zeros(len(values)), f"The cost {name!r}", "queue length")
        self.empty, self.steps = values[0], np.diff(values)

    def __call__(self, load: Floats) -> Floats:
        head, ratio = self._head(load)
        steps, last = self.steps, len(head) - 1
        tail = head[last] * _power_sum(steps[last:], ratio)
        return self.empty + steps[:last] @ head[:last] + tail


def _mmk_head(load: Floats, channels: int) -> tuple[Floats, Floats]:
    """P(N > n) for n below k, and the ratio by which it falls from there."""
    weight = poisson_pmf(np.arange(channels + 1)[:, None], channels * load)
    weight[-1] /= 1 - load
    at_least = np.cumsum(weight[::-1], axis=0)[::-1]
    return at_least[1:] / at_least[0], load


def _md1_head(load: Floats) -> tuple[Floats, Floats]:
    """The same for M/D/1, by level crossing, which adds only positive terms."""
    more_arrivals = special.pdtrc(np.arange(_MD1_HEAD + 1)[:, None], load)
    chance = np.zeros((_MD1_HEAD + 1, len(load)))
    chance[0] = 1 - load
    for n in range(1, _MD1_HEAD + 1):
        from_busy = (chance[1:n] * more_arrivals[n - 1 : 0 : -1]).sum(axis=0)
        chance[n] = (chance[0] * more_arrivals[n - 1] + from_busy) * np.exp(load)
    # The tail falls by exp(-u), where u solves load * (exp(u) - 1) = u. Newton's method from
    # above converges, and keeps the digits of 1 - ratio that a quotient of chances would lose.
    busy = np.maximum(load, 1e-30)
    rate = -2 * np.log(busy)
    for _ in range(8):
        log_growth = np.log(special.exprel(rate))
        slope = np.where(rate < 1e-4, 0.5, -1 / np.expm1(-rate) - 1 / rate)
        rate -= (log_growth + np.log(busy)) / slope
    chance[-1] /= -np.expm1(-rate)
    return np.cumsum(chance[::-1], axis=0)[::-1][1:], np.exp(-rate)


def _power_sum(steps: Floats, ratio: Floats) -> Floats:
    """The sum of `steps[n] * ratio ** n`, with the last step repeated for ever."""
    blocks = -(-len(steps) // _BLOCK)
    padded = np.pad(steps, (0, blocks * _BLOCK - len(steps)), mode="edge").reshape(blocks, _BLOCK)
    total = steps[-1] * ratio**padded.size / (1 - ratio)
    # After this many blocks, ratio ** n is under 1e-40: too small to matter to any polynomial.
    needed = np.minimum(-92 / np.log(np.clip(ratio, 1e-300, None)) // _BLOCK + 1, blocks)
    tiers = np.ceil(np.log2(needed))
    for tier in np.unique(tiers):
        members = np.flatnonzero(tiers == tier)
        used = padded[: 2 ** int(tier)]
        within = used @ ratio[members] ** np.arange(_BLOCK)[:, None]
        across = ratio[members] ** (_BLOCK * np.arange(len(used)))[:, None]
        total[members] += (within * across).sum(axis=0)
    return total


class UserCost(ABC):
    """A function for all links, and others for the `(source, target)` pairs in `per_link`."""

    def __init__(
        self,
        function: Function,
        *,
        per_link: Mapping[tuple[Any, Any], Function] | None = None,
        name: str = "custom",
    ) -> None:
        self.function, self.per_link, self.name = function, dict(per_link or {}), name
        for given in (function, *self.per_link.values()):
            if not callable(given):
                raise InputError(f"{type(self).__name__} takes functions; got {given!r}.")
        self._checked: dict[tuple[int, ...], Curve] = {}

    @abstractmethod
    def _curve(self, function: Function, channels: int, deterministic: bool) -> Curve:
        """The cost against the load, on one kind of queue."""

    def curves(self, table: LinkTable, links: Ints, queues: Queues) -> LinkCosts:
        """For the library's own use: the checked curves of these links."""
        functions = [self.function, *self.per_link.values()]
        function_of = np.zeros(len(table), dtype=np.int64)
        for number, ends in enumerate(self.per_link, start=1):
            function_of[table.position(*ends)] = number
        columns = np.stack((function_of[links], queues.channels, queues.deterministic), axis=1)
        kinds, first, kind_of = np.unique(columns, axis=0, return_index=True, return_inverse=True)
        wanted = list(map(tuple, kinds.tolist()))
        for (number, *queue), link in zip(wanted, links[first], strict=True):
            if (number, *queue) not in self._checked:
                curve = self._curve(functions[number], *queue)
                where = f"link {table.name(link)} ({table.records[link].queue})"
                check_curve(curve, f"The cost {self.name!r} on {where}")
                self._checked[number, *queue] = curve
        return NumericCosts(queues, [self._checked[kind] for kind in wanted], kind_of.ravel())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


class LoadCost(UserCost):
    """A link costs `function(load)`: non-negative, non-decreasing and convex on [0, 1).

    A function that accepts numpy arrays is much faster, but one of a single float works too.
    """

    def _curve(self, function: Function, channels: int, deterministic: bool) -> Curve:
        with suppress(Exception), np.errstate(all="ignore"):  # if not due to arrays, it comes again
            if np.shape(function(np.array([0.25, 0.5, 0.75]))) == (3,):
                return partial(_at_all, function)
        return partial(_at_each, function, "The cost function", "load", "from 0 to under 1")


class QueueLengthCost(UserCost):
    """A link costs the steady-state mean of `function(n)`, with n objects waiting or in service.

    The function must be non-negative and non-decreasing, and grow slower than any exponential.
    """

    def _curve(self, function: Function, channels: int, deterministic: bool) -> Curve:
        return _ExpectedCost(function, self.name, channels, deterministic)


def _at_all(function: Function, load: Floats) -> Floats:
    return np.asarray(function(load.copy()), dtype=np.float64)


def _at_each(function: Function, what: str, unit: str, needs: str, at: Floats | Ints) -> Floats:
    values = np.empty(len(at))
    for k, point in enumerate(at.tolist()):
        try:
            values[k] = float(function(point))
        except (ArithmeticError, ValueError, TypeError) as error:
            raise InputError(
                f"{what} fails at {unit} {point:.9g} ({error}). "
                f"It must give a number for every {unit}, {needs}."
            ) from error
    return values
