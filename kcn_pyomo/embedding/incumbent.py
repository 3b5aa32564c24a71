"""The best solution of a user's model so far, and how close a bound has to come to it."""

import math
from collections.abc import Callable

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget
from kcn_pyomo.embedding.checking import Verdict, judge
from kcn_pyomo.engine.program import Program
from kcn_pyomo.errors import SolverError
from kcn_pyomo.evaluation.results import SMALLEST_GAP, relative_gap
from kcn_pyomo.milp.model import CompiledModel


class Incumbent:
    """Works on the program's minimisation, whatever the model's sense.

    `magnitude` is about how large the objective is. Solvers see it scaled by that.
    """

    def __init__(self, model: CompiledModel, program: Program, gap: float, budget: Budget) -> None:
        self.model, self.gap, self.budget = model, max(gap, SMALLEST_GAP), budget
        self.point: Floats | None = None
        self.bound_with: Callable[[float], float] = float  # from a node's bound to the whole one
        self.objective, self._strained = math.inf, False
        sizes = np.abs(program.objective * program.unit)[program.free & (program.objective != 0)]
        self.magnitude = float(sizes.max(initial=0.0)) or 1.0
        # What stands in for the size of an objective that comes out as zero.
        self._faintest = max(float(sizes.min(initial=self.magnitude)), 1e-6 * self.magnitude)

    def offer(self, values: Floats) -> Verdict:
        """Judge a solver's point, and keep it if it is the best solution so far."""
        verdict = judge(self.model, values, self.magnitude, self.budget)
        if verdict.objective < self.objective:
            self.point, self.objective = verdict.point, verdict.objective
            self._strained = verdict.strained
        return verdict

    @property
    def cutoff(self) -> float:
        """A bound this high closes the gap."""
        if self.point is None:
            return math.inf
        least = SMALLEST_GAP * self.size(self.objective)
        return self.objective - max(self.gap * abs(self.objective), least)

    def size(self, objective: float) -> float:
        return abs(objective) if abs(objective) > 1e-7 * self._faintest else self._faintest

    def rescale(self, size: float) -> bool:
        """Take this for the objective's size, if the magnitude is far off. Say whether it was."""
        far_off = not 2 / 3 < size / self.magnitude < 100
        self.magnitude = size if far_off else self.magnitude
        return far_off

    def report(self, stage: str, node_bound: float = -math.inf, found: float = math.inf) -> None:
        """`node_bound` is for the node under way, and `found` a solution yet to be offered."""
        sense, best = self.model.sense, min(self.objective, found)
        bound = min(self.bound_with(node_bound), best)
        parts = [f"incumbent {sense * best + 0.0:.6g}" if best < math.inf else "no solution yet"]
        if math.isfinite(bound):
            parts.append(f"bound {sense * bound + 0.0:.6g}")
        if math.isfinite(gap := relative_gap(best, bound)):
            parts.append(f"gap {gap:.2%}")
        self.budget.report(f"{stage}: {', '.join(parts)}")

    def within(self, program: Program) -> Floats | None:
        """The incumbent, if its integers are within the program's bounds."""
        if self.point is None:
            return None
        inside = (program.lower <= self.point) & (self.point <= program.upper)
        return self.point if inside[program.integer].all() else None

    def check_bound(self, bound: float, program: Program) -> None:
        """Refuse a bound on the program that the incumbent disproves."""
        if self.within(program) is None or self._strained:
            return
        if bound > self.objective + 1e-5 * self.size(self.objective):
            raise SolverError(
                "The solver's bound rules out a solution that is feasible, so no certificate is "
                "given. The model's numbers may span too many orders of magnitude."
            )
