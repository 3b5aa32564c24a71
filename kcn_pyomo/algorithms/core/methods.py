"""The methods: small frozen objects that hold their own options, and their short names."""

import re
from dataclasses import dataclass
from typing import Literal

from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, did_you_mean

_HIGHEST_ORDER = 100  # the series hold 1 / order!, which must not underflow


@dataclass(frozen=True, kw_only=True)
class Method:
    """A solution is `optimal` once its gap is at most `gap`."""

    gap: float = 1e-4

    def __post_init__(self) -> None:
        check_number("The gap", self.gap, zero=True, below=1)

    @property
    def name(self) -> str:
        return type(self).__name__.lower()


class Auto(Method):
    """The best answer within the time limit (60 s unless given), at any size."""


class Exact(Method):
    """The MILP, refined until the gap is reached or no placement is proved stable."""


class Relax(Method):
    """The convex relaxation, rounded and improved by local search, with its dual bound."""


class Greedy(Method):
    """Add the item with the largest marginal gain, again and again. Half the optimum or more."""


class Random(Method):
    """Fill each cache with items drawn uniformly from the whole catalogue."""


@dataclass(frozen=True, kw_only=True)
class ContinuousGreedy(Method):
    """The paper's continuous greedy.

    `order` is that of the Taylor or power series, and `samples` is for sampling. The linear step
    is by default "highs", or "sort" on instances too large for a Pyomo model.
    """

    gradient: Literal["taylor", "power-series", "sampling"] = "taylor"
    order: int = 1
    samples: int = 500
    steps: int = 1000
    rounding: Literal["swap", "pipage"] = "swap"
    linear_step: Literal["highs", "sort"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("gradient", self.gradient, ("taylor", "power-series", "sampling"))
        check_choice("rounding", self.rounding, ("swap", "pipage"))
        check_choice("linear step", self.linear_step or "highs", ("highs", "sort"))
        check_count("The order", self.order, 1, _HIGHEST_ORDER)
        check_count("The number of samples", self.samples, 1)
        check_count("The number of steps", self.steps, 1)

    @property
    def name(self) -> str:
        if self.gradient == "taylor":
            return "cgt" if self.order == 1 else f"cgt{self.order}"
        return f"cg-rs{self.samples}" if self.gradient == "sampling" else f"cg-ps{self.order}"


_PLAIN = {method.name: method for method in (Auto(), Exact(), Relax(), Greedy(), Random())}


def as_method(method: str | Method) -> Method:
    """The method that a short name stands for."""
    if isinstance(method, Method):
        return method
    name = str(method).lower()
    if name in _PLAIN:
        return _PLAIN[name]
    match = re.fullmatch(r"(cgt|cg-ps|cg-rs)([0-9]{0,9})", name)
    if match is None:
        hint = did_you_mean(name, [*_PLAIN, "cgt", "cg-ps2", "cg-rs500"])
        raise InputError(
            f"Unknown method {method!r}.{hint} "
            f"Choose one of: {', '.join(_PLAIN)}, cgt, cgt<order>, cg-ps<order>, cg-rs<samples>."
        )
    if match[1] == "cg-rs":
        return ContinuousGreedy(gradient="sampling", samples=int(match[2] or 500))
    if match[1] == "cg-ps":
        return ContinuousGreedy(gradient="power-series", order=int(match[2] or 1))
    return ContinuousGreedy(order=int(match[2] or 1))
