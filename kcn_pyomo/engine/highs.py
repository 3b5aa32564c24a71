"""HiGHS through highspy: the model is passed once, and only changes are sent after that."""

from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np

from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.mip_thread import MipThread
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.session import Outcome, Session
from kcn_pyomo.errors import SolverError
from kcn_pyomo.network.arrays import Floats, Ints

_Status: Any = highspy.HighsModelStatus  # its type stub lacks a member
_STOPPED = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kHighsInterrupt)
_UNBOUNDED = (_Status.kUnbounded, _Status.kUnboundedOrInfeasible)

# `threads` stays unset: HiGHS refuses to change it after any earlier solve in the process.
_OPTIONS = {
    "output_flag": False,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
}
_HEURISTICS = [
    f"mip_heuristic_run_{name}"
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
]


class HighsSession(Session):
    """Every call's status is checked, as HiGHS reports a refused batch of rows no other way."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._highs: Any = highspy.Highs()
        self.set_options(**_OPTIONS)
        self._all = np.arange(len(program.lower), dtype=np.int32)
        self._check(self._highs.addVars(len(self._all), program.lower, program.upper), "columns")
        self._batches_sent = 0
        self._integral = False

    def set_options(self, **options: object) -> None:
        for name, value in options.items():
            self._check(self._highs.setOptionValue(name, value), f"option {name}")

    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        self._prepare(magnitude, integral=True)
        # Our starts are nearly optimal, and then these take most of the time and find nothing.
        self.set_options(mip_rel_gap=gap, **dict.fromkeys(_HEURISTICS, start is None))
        if start is not None and self._integral:
            self._highs.setSolution(len(self._all), self._all, start)
        return self._run(budget)

    def solve_relaxed(self, budget: Budget, magnitude: float) -> Outcome:
        """Solve without integrality, from the last basis."""
        self._prepare(magnitude, integral=False)
        return self._run(budget)

    def solve_fixed(self, columns: Ints, values: Floats, magnitude: float) -> Outcome:
        """Solve for the continuous columns that are left once these are fixed."""
        program = self.program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = upper[columns] = values
        self._check(self._highs.changeColsBounds(len(lower), self._all, lower, upper), "bounds")
        try:
            return self.solve_relaxed(Budget(), magnitude)
        finally:
            self._highs.changeColsBounds(len(lower), self._all, program.lower, program.upper)

    def maximise(self, weights: Floats) -> Floats | None:
        """The LP's best vertex for these weights, or None if it is infeasible.

        Built to be called thousands of times: it changes the objective and nothing else.
        """
        if not self._batches_sent:
            self._prepare(1.0, integral=False)
        # With weights under about 1e-7, HiGHS would call any vertex optimal.
        costs = weights * (-1e4 / (np.abs(weights).max(initial=0.0) or 1.0))
        self._check(self._highs.changeColsCost(len(costs), self._all, costs), "objective")
        self._highs.run()
        if self._highs.getModelStatus() == _Status.kOptimal:
            return np.array(self._highs.getSolution().col_value)
        return self._run(Budget()).values

    def duals(self, constraints: Iterable[Any]) -> Floats:
        """After a relaxed solve, how fast the objective rises with each constraint's bound."""
        batches = self.program.batches
        row = {id(c): i for i, c in enumerate(c for rows in batches for c in rows.constraints)}
        scale = np.concatenate([rows.scale for rows in batches]) / self._scale
        dual = np.array(self._highs.getSolution().row_dual) * scale
        return dual[np.array([row[id(c)] for c in constraints], dtype=np.int64)]

    def write(self, path: str, column_names: list[str], scale: float) -> None:
        """Write the MILP, with its objective times `scale`, in the format of the path's suffix."""
        self._prepare(1.0, integral=True)
        self._send_objective(scale)
        for column, name in enumerate(column_names):
            self._highs.passColName(column, name)
        for row in range(self._highs.getNumRow()):
            self._highs.passRowName(row, f"r{row}")
        self._check(self._highs.writeModel(path), "file")

    def _prepare(self, magnitude: float, *, integral: bool) -> None:
        for rows in self.program.batches[self._batches_sent :]:
            matrix = rows.matrix
            start, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
            status = self._highs.addRows(
                len(start), rows.lower, rows.upper, matrix.nnz, start, index, matrix.data
            )
            self._check(status, "rows")
            self._batches_sent += 1
        integral = integral and bool(self.program.integer.any())
        if integral != self._integral:
            kinds = (self.program.integer & integral).astype(np.uint8)
            self._check(self._highs.changeColsIntegrality(len(kinds), self._all, kinds), "domains")
            self._integral = integral
        self._send_objective(self._objective_scale(magnitude))

    def _send_objective(self, scale: float) -> None:
        self._scale = scale
        costs = self.program.objective * scale
        self._check(self._highs.changeColsCost(len(costs), self._all, costs), "objective")
        self._highs.changeObjectiveOffset(self.program.offset * scale)

    def _run(self, budget: Budget) -> Outcome:
        if len(self._all) == 0:
            return self._without_columns()
        status = self._run_within(budget)
        if not isinstance(status, MipThread) and status not in (_Status.kOptimal, *_STOPPED):
            # Presolve and an old basis can both misjudge a badly scaled model, and "infeasible" is
            # a certificate, so we believe it only from a second, plain run.
            self._highs.clearSolver()
            self.set_options(presolve="off")
            status = self._run_within(budget)
        if isinstance(status, MipThread):
            return Outcome("stopped", status.values, self._trusted_bound(status.bound, self._scale))
        self.set_options(presolve="choose")
        if status == _Status.kInfeasible:
            return Outcome("infeasible", bound=np.inf)
        if status in _UNBOUNDED:
            return Outcome("unbounded")
        if status not in (_Status.kOptimal, *_STOPPED):
            raise SolverError(
                f"HiGHS ended with '{self._highs.modelStatusToString(status)}'. The model's "
                "numbers may span too many orders of magnitude."
            )
        info, optimal = self._highs.getInfo(), status == _Status.kOptimal
        if self._integral:
            found = info.primal_solution_status == highspy.kSolutionStatusFeasible
            bound = info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else -np.inf
        else:  # the value of an unfinished LP bounds nothing
            found, bound = optimal, info.objective_function_value if optimal else -np.inf
        values = np.array(self._highs.getSolution().col_value) if found or optimal else None
        bound = self._trusted_bound(bound, self._scale)
        return Outcome("optimal" if optimal else "stopped", values, bound)

    def _run_within(self, budget: Budget) -> Any:
        """The model's status, or a MIP that is still running."""
        # The limit counts from the start of a MIP, but over the whole life of an LP.
        used = 0.0 if self._integral else self._highs.getRunTime()
        self.set_options(time_limit=used + budget.remaining)
        if self._integral:
            mip = MipThread(self._highs)
            return self._highs.getModelStatus() if mip.finishes_within(budget) else mip
        # Python runs signal handlers only between bytecodes. This callback gives it some.
        self._highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(budget.spent))
        try:
            self._highs.run()
        finally:
            self._highs.cbSimplexInterrupt.clear()
        return self._highs.getModelStatus()

    def _without_columns(self) -> Outcome:
        if any((r.lower > 1e-9).any() or (r.upper < -1e-9).any() for r in self.program.batches):
            return Outcome("infeasible", bound=np.inf)
        return Outcome("optimal", np.empty(0), self.program.offset)

    @staticmethod
    def _check(status: Any, what: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused the {what}.")
