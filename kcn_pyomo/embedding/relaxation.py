"""A large model's LP relaxation, over a working set of pairs and with tangents on demand."""

import dataclasses
import math

from kcn_pyomo.arrays import Floats
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.working_set import WorkingSet
from kcn_pyomo.milp.subproblem import Subproblem

_MOST_ROUNDS = 40  # of cuts and pricing, for one set of bounds


@dataclasses.dataclass(frozen=True, eq=False)
class Relaxed:
    """No solution beats `bound`, nor `bound + reduced[j]` if its binary j is 1.

    There is no point if the LP is infeasible, unbounded or out of time.
    """

    point: Floats | None = None
    bound: float = -math.inf
    reduced: Floats | None = None


class Relaxation:
    def __init__(self, problem: Subproblem, incumbent: Incumbent) -> None:
        self.problem, self._incumbent = problem, incumbent
        self.pairs = WorkingSet(problem)
        self._session = self.pairs.session()

    def solve(self, lower: Floats, upper: Floats, error: float, *, whole: bool = True) -> Relaxed:
        """Solve within these bounds, to about this relative error.

        Unless `whole`, the pairs outside the working set are not priced, and there is no bound.
        """
        problem, incumbent, best = self.problem, self._incumbent, Relaxed()
        if (self.pairs.outside & (lower > 0)).any():
            self.pairs.outside &= lower <= 0
            self._start_session()
        for _ in range(_MOST_ROUNDS):
            self._session.set_bounds(lower, upper)
            outcome = self._session.solve_relaxed(incumbent.budget, incumbent.magnitude)
            if outcome.status == "infeasible" and whole:
                if not self.pairs.double():
                    return Relaxed(bound=math.inf)
                self._start_session()
                continue
            if outcome.values is None:
                return dataclasses.replace(best, point=None)
            size = incumbent.size(problem.program.value(outcome.values))
            best, missed = dataclasses.replace(best, point=outcome.values), 0.0
            if whole and size > incumbent.magnitude / 100:  # or else the LP was scaled too coarsely
                duals = self._session.duals()
                reduced, missed = self.pairs.price(duals, outcome.values, lower, upper)
                if outcome.bound + missed > best.bound:
                    best = Relaxed(outcome.values, outcome.bound + missed, reduced)
                    incumbent.report("relaxation", best.bound)
                if best.bound >= incumbent.cutoff:
                    break
            rescaled = incumbent.point is None and incumbent.rescale(size)
            problem.model.make_true(outcome.values.copy(), rounded=False, error=error)
            problem.model.cut_mixed_rates(outcome.values, error)
            if problem.outdated:
                break
            cut = problem.take_cuts()
            if missed < -error * size and self.pairs.admit_best(reduced, upper > 0):
                self._start_session()
            elif not (cut or rescaled):
                break
        return best

    def _start_session(self) -> None:
        earlier, self._session = self._session, self.pairs.session()
        self._session.start_from(earlier, basic=self.problem.model.derived)
