"""The steady state of M/M/k and M/D/1 queues, as functions of their load."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.errors import InputError


def multiply(left: Floats, right: Floats) -> Floats:
    """The product of two series whose coefficients run along the first axis."""
    product = left[0] * right
    for power in range(1, len(left)):
        product[power:] += left[power] * right[:-power]
    return product


class Series:
    """A formula's value and derivatives at once: `coefficients[k]`, by link, multiplies `h**k`."""

    __array_ufunc__ = None  # makes `array * series` come to us

    def __init__(self, coefficients: Floats) -> None:
        self.coefficients = coefficients

    @classmethod
    def around(cls, point: Floats, order: int) -> Series:
        """The series of `point + h`."""
        coefficients = np.zeros((order + 1, *point.shape))
        coefficients[0] = point
        coefficients[1] = 1
        return cls(coefficients)

    def __add__(self, other: Series | Floats | float) -> Series:
        if isinstance(other, Series):
            return Series(self.coefficients + other.coefficients)
        shifted = self.coefficients.copy()
        shifted[0] += other
        return Series(shifted)

    def __mul__(self, other: Series | Floats | float) -> Series:
        if isinstance(other, Series):
            return Series(multiply(self.coefficients, other.coefficients))
        return Series(self.coefficients * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Series:
        return self * -1.0 + other

    def __truediv__(self, other: Series) -> Series:
        divisor = other.coefficients
        quotient = self.coefficients.copy()
        for power in range(len(quotient)):
            quotient[power] /= divisor[0]
            if higher := len(quotient) - power - 1:
                quotient[-higher:] -= quotient[power] * divisor[1 : higher + 1]
        return Series(quotient)


# Ten rates of 0.1 add up to just under 1. A load this close to 1 is 1, and so unstable.
SATURATED = 1 - 1e-12
MOST_CHANNELS = 100_000

Load = Any
"""An array of loads, or a `Series` around one."""


def parse_queue(name: object, place: str) -> tuple[int, bool]:
    """The number of servers in Kendall's notation, and whether service is deterministic."""
    text = str(name).strip().upper()
    if text == "M/D/1":
        return 1, True
    if (match := re.fullmatch(r"M/M/([0-9]{1,6})", text)) and 0 < int(match[1]) <= MOST_CHANNELS:
        return int(match[1]), False
    if re.fullmatch(r"M/M/\w+/\w+", text):
        raise InputError(
            f"{place}: {name!r} has a finite buffer. It drops objects, so caching can raise the "
            "load further on: the cost is neither monotone nor supermodular, and no bound "
            "would hold. Use 'M/M/1', whose buffer is unlimited."
        )
    raise InputError(
        f"{place}: unknown queue {name!r}. Use 'M/M/1', 'M/D/1', or 'M/M/<k>' with k from 1 to "
        f"{MOST_CHANNELS:,}, such as 'M/M/4'."
    )


@dataclass(frozen=True, eq=False)
class Queues:
    """One entry per link. `channels` is the k of M/M/k: "server" is taken by items' origins."""

    service_rate: Floats
    channels: Ints
    deterministic: Mask

    def __len__(self) -> int:
        return len(self.service_rate)

    def take(self, links: Ints) -> Queues:
        return Queues(self.service_rate[links], self.channels[links], self.deterministic[links])

    @cached_property
    def throughput(self) -> Floats:
        """The size per second at which the load is 1. Infinite for a link that never queues."""
        return self.service_rate * self.channels

    @cached_property
    def all_mm1(self) -> bool:
        return bool((self.channels == 1).all() and not self.deterministic.any())

    def wait_probability(self, load: Load) -> Load:
        """Erlang C, which for one channel is the load."""
        if (self.channels == 1).all():
            return load
        blocking = _erlang_b(self.channels, load)
        return blocking / (1.0 - load * (1.0 - blocking))

    def size(self, load: Load) -> Load:
        """Expected objects waiting or in service."""
        return load * (self._scaled_wait(load) + self.channels)

    def delay(self, load: Load) -> Load:
        """Expected seconds through the queue, for each unit of an object's size."""
        return (self._scaled_wait(load) + self.channels) * (1 / self.throughput)

    def _scaled_wait(self, load: Load) -> Load:
        """The expected wait, in units of `1 / throughput`. Constant service halves it."""
        return self.wait_probability(load) / (1.0 - load) * np.where(self.deterministic, 0.5, 1.0)


def poisson_pmf(count: Ints, mean: Floats) -> Floats:
    """Worked out in logarithms, where `mean ** count / count!` would overflow."""
    from scipy import special  # slow to import, and M/M/1 links need none of it

    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def _erlang_b(channels: Ints, load: Load) -> Load:
    from scipy import special

    if not isinstance(load, Series):
        offered = channels * load
        return poisson_pmf(channels, offered) / special.pdtr(channels, offered)
    # Differentiating a^k/k!, or the sum of such terms up to k, lowers k by one.
    offered = channels * load.coefficients[0]
    power = np.arange(len(load.coefficients))[:, None]
    lowered = np.maximum(channels - power, 0)
    scale = np.exp(power * np.log(channels) - special.gammaln(power + 1)) * (power <= channels)
    top, bottom = poisson_pmf(lowered, offered), special.pdtr(lowered, offered)
    return Series(scale * top) / Series(scale * bottom)
