"""The one incumbent and the one proved bound of a minimisation."""

import math
from typing import Generic, TypeVar

from kcn_pyomo.errors import SolverError
from kcn_pyomo.evaluation.results import SMALLEST_GAP, relative_gap

Point = TypeVar("Point")

_CONTRADICTION = 1e-6  # of the cost: a bound this far above it is no rounding error


class Bounds(Generic[Point]):
    """No point costs less than `bound`, and the `incumbent` costs `cost`.

    An infinite cost says that nothing feasible is known, and an infinite bound that nothing is.
    """

    def __init__(self, incumbent: Point, cost: float, bound: float, gap: float) -> None:
        self.incumbent, self.cost, self.bound = incumbent, cost, bound
        self.target_gap = max(gap, SMALLEST_GAP)

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @property
    def cutoff(self) -> float:
        """A bound this high closes the gap."""
        return self.cost - self.target_gap * abs(self.cost) if self.cost < math.inf else math.inf

    @property
    def closed(self) -> bool:
        return self.bound == math.inf or self.gap <= self.target_gap

    def keep(self, point: Point, cost: float, *, preferred: bool = False) -> bool:
        """Take a point that the evaluator has priced, if it is cheaper or else `preferred`."""
        if better := cost < self.cost or preferred:
            self.incumbent, self.cost = point, cost
            self._check()
        return better

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = float(bound)
            self._check()

    def _check(self) -> None:
        if self.bound > self.cost + _CONTRADICTION * abs(self.cost) + 1e-300:
            raise SolverError(
                f"A lower bound of {self.bound:.9g} was derived, yet a solution costs "
                f"{self.cost:.9g}, so no certificate is given. If the cost is your own, check "
                "that it is convex everywhere; if not, please report this instance."
            )
