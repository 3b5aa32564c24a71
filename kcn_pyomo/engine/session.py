"""What we ask of a solver, and how far we trust its answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.rows import ROUNDING
from kcn_pyomo.engine.scaling import ScaledProgram

# Solvers' tolerances are absolute. They see the objective scaled to about this size, and we take
# the allowance off their bound, which comes to half the smallest gap.
_SCALED_OBJECTIVE = 1e4
_ALLOWANCE = 5e-6


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` is the best point found, if any, and no point has an objective below `bound`."""

    status: Literal["optimal", "infeasible", "unbounded", "stopped"]
    values: Floats | None = None
    bound: float = -np.inf


INFEASIBLE = Outcome("infeasible", bound=np.inf)


class Session(ABC):
    """A solver attached to a program, which may gain rows between solves."""

    def __init__(self, scaled: ScaledProgram) -> None:
        self.scaled, self.program = scaled, scaled.program
        self.watcher: Callable[[float], None] | None = None  # is told the bound as it rises

    @abstractmethod
    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        """Minimise to a relative gap. `magnitude` is about how large the objective will be."""

    def _objective_scale(self, magnitude: float) -> float:
        largest = float(np.abs(self.scaled.objective).max(initial=0.0))
        return _SCALED_OBJECTIVE / (max(magnitude, largest * 1e-9) or 1.0)

    def _trusted_bound(self, scaled_bound: float, scale: float) -> float:
        bound = max((scaled_bound - _ALLOWANCE) / scale, self.program.box_bound())
        return bound - ROUNDING * abs(self.program.offset)

    def _obvious_outcome(self) -> Outcome | None:
        """The answer, if there is nothing left for a solver to decide."""
        if self.scaled.infeasible:
            return INFEASIBLE
        if len(self.scaled.columns) == 0:
            return Outcome("optimal", self.scaled.expand(np.empty(0)), self.scaled.offset)
        return None
