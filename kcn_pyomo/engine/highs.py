"""HiGHS through highspy: the model is passed once, and only changes are sent after that."""

from functools import partial
from typing import Any

import highspy
import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.mip_thread import MipThread
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.scaling import ScaledProgram
from kcn_pyomo.engine.session import INFEASIBLE, Outcome, Session
from kcn_pyomo.errors import SolverError

_Status: Any = highspy.HighsModelStatus  # its type stub lacks a member
_STOPPED = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kHighsInterrupt)
_UNBOUNDED = (_Status.kUnbounded, _Status.kUnboundedOrInfeasible)

BIG_M_LIMIT = 1e5  # a higher one leaves more branching to HiGHS, and trusts it further
# Presolve adds and subtracts bounds. From one this many units away, too few digits come back.
_FARTHEST_BOUND = 1e7
_OUTWARDS = np.array([[-1.0], [1.0]])  # from a lower bound, and from an upper one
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

    def __init__(
        self,
        program: Program,
        *,
        big_m_limit: float | None = BIG_M_LIMIT,
        same_as: Ints | None = None,
        spare_rows: Ints | None = None,
    ) -> None:
        super().__init__(scaled := ScaledProgram(program, big_m_limit, same_as, spare_rows))
        self._highs: Any = highspy.Highs()
        self.set_options(**_OPTIONS)
        self._all = np.arange(len(scaled.columns), dtype=np.int32)
        self._check(self._highs.addVars(len(self._all), scaled.lower, scaled.upper), "columns")
        self._limits, self._hides_far_bounds = np.array([scaled.lower, scaled.upper]), True
        self._send_bounds()
        self._integral = False
        self._scale = 0.0  # of the objective; 0 until one has been sent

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
            self._highs.setSolution(len(self._all), self._all, self.scaled.shrink(start))
        return self._run(budget)

    def solve_relaxed(self, budget: Budget, magnitude: float) -> Outcome:
        """Solve without integrality, from the last basis."""
        self._prepare(magnitude, integral=False)
        return self._run(budget)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Bounds within the program's own, for the solves that follow."""
        self._limits = np.array([self.scaled.shrink(lower), self.scaled.shrink(upper)])
        self._send_bounds()

    def start_from(self, earlier: "HighsSession", basic: Mask) -> None:
        """Take the basis of a session that saw less of the same program.

        Its new columns are in the basis if they are `basic`, and so are the rows' slacks unless
        the row is an old one that has only now come to matter.
        """
        columns, rows = earlier.basis()
        if len(rows) == 0:
            return
        self._prepare(1.0, integral=False)
        scaled, kinds = self.scaled, highspy.HighsBasisStatus
        column = np.array([kinds.kLower, kinds.kBasic])[basic.astype(int)]
        column[earlier.scaled.columns] = columns
        row = np.full(scaled.row_count, kinds.kBasic)
        bounded_below = np.isfinite(Rows.stack(self.program.batches).lower)
        row[np.flatnonzero(bounded_below[: earlier.scaled.row_count])] = kinds.kLower
        row[earlier.scaled.rows] = rows
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = list(column[scaled.columns]), list(row[scaled.rows])
        basis.valid = basis.alien = True  # HiGHS mends it where it is not a basis
        self._highs.setBasis(basis)

    def basis(self) -> tuple[list[highspy.HighsBasisStatus], list[highspy.HighsBasisStatus]]:
        """The status of each column and each row, if there has been an LP solve."""
        basis = self._highs.getBasis()
        return (basis.col_status, basis.row_status) if basis.valid else ([], [])

    def maximise(self, weights: Floats) -> Floats | None:
        """The LP's best vertex for these weights, or None if it is infeasible.

        Built to be called thousands of times: it changes the objective and nothing else.
        """
        if not self._scale:
            self._show_far_bounds()
            self._prepare(1.0, integral=False)
        costs = self.scaled.weights(weights)
        # With weights under about 1e-7, HiGHS would call any vertex optimal.
        costs *= -1e4 / (np.abs(costs).max(initial=0.0) or 1.0)
        self._check(self._highs.changeColsCost(len(costs), self._all, costs), "objective")
        if self._run_lp() == _Status.kOptimal and not self.scaled.infeasible:
            return self._values()
        return self._run(Budget()).values

    def duals(self) -> Floats:
        """After a relaxed solve, how fast the objective rises with each of the program's rows."""
        scaled = self.scaled
        duals = np.zeros(scaled.row_count)
        if len(self._all):
            duals[scaled.rows] = self._highs.getSolution().row_dual * scaled.row_scale / self._scale
        return duals

    def write(self, path: str, column_names: list[str], scale: float) -> None:
        """Write the MILP, with its objective times `scale`, in the format of the path's suffix."""
        self._show_far_bounds()
        self._prepare(1.0, integral=True)
        self._send_objective(scale)
        if self.scaled.infeasible:
            self._highs.addRow(1.0, np.inf, 0, [], [])
        for position, column in enumerate(self.scaled.columns.tolist()):
            self._highs.passColName(position, column_names[column])
        for row in range(self._highs.getNumRow()):
            self._highs.passRowName(row, f"r{row}")
        self._check(self._highs.writeModel(path), "file")

    def _prepare(self, magnitude: float, *, integral: bool) -> None:
        if len(rows := self.scaled.new_rows()):
            matrix = rows.matrix
            start, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
            status = self._highs.addRows(
                len(start), rows.lower, rows.upper, matrix.nnz, start, index, matrix.data
            )
            self._check(status, "rows")
        integral = integral and bool(self.scaled.integer.any())
        if integral != self._integral:
            kinds = (self.scaled.integer & integral).astype(np.uint8)
            self._check(self._highs.changeColsIntegrality(len(kinds), self._all, kinds), "domains")
            self._integral = integral
        self._send_objective(self._objective_scale(magnitude))

    def _send_objective(self, scale: float) -> None:
        self._scale = scale
        costs = self.scaled.objective * scale
        self._check(self._highs.changeColsCost(len(costs), self._all, costs), "objective")
        self._highs.changeObjectiveOffset(self.scaled.offset * scale)

    def _hidden_bounds(self) -> Mask:
        far = np.isfinite(self._limits) & (self._limits * _OUTWARDS > _FARTHEST_BOUND)
        return far & self._hides_far_bounds

    def _send_bounds(self) -> None:
        limits = np.where(self._hidden_bounds(), np.inf * _OUTWARDS, self._limits)
        self._check(self._highs.changeColsBounds(len(self._all), self._all, *limits), "bounds")

    def _show_far_bounds(self) -> None:
        self._hides_far_bounds = False
        self._send_bounds()

    def _run(self, budget: Budget) -> Outcome:
        """Without the far bounds, unless they turn out to matter."""
        outcome, hidden = self._run_as_sent(budget), self._hidden_bounds()
        if not hidden.any() or outcome.status in ("infeasible", "stopped"):
            return outcome
        if outcome.values is not None:
            beyond = (self.scaled.shrink(outcome.values) - self._limits) * _OUTWARDS > 0
            if not (hidden & beyond).any():
                return outcome
        self._show_far_bounds()
        return self._run_as_sent(budget)

    def _run_as_sent(self, budget: Budget) -> Outcome:
        if (obvious := self._obvious_outcome()) is not None:
            return obvious
        status = self._run_within(budget)
        if not isinstance(status, MipThread) and status not in (_Status.kOptimal, *_STOPPED):
            # Presolve and an old basis can both misjudge a badly scaled model, and "infeasible" is
            # a certificate, so we believe it only from a second, plain run.
            self._highs.clearSolver()
            self.set_options(presolve="off")
            status = self._run_within(budget)
        if isinstance(status, MipThread):
            values = None if status.values is None else self.scaled.expand(status.values)
            return Outcome("stopped", values, self._trusted_bound(status.bound, self._scale))
        self.set_options(presolve="choose")
        if status == _Status.kInfeasible:
            return INFEASIBLE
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
        values = self._values() if found or optimal else None
        bound = self._trusted_bound(bound, self._scale)
        return Outcome("optimal" if optimal else "stopped", values, bound)

    def _values(self) -> Floats:
        return self.scaled.expand(np.array(self._highs.getSolution().col_value))

    def _run_within(self, budget: Budget) -> highspy.HighsModelStatus | MipThread:
        """The model's status, or a MIP that is still running."""
        # The limit counts from the start of a MIP, but over the whole life of an LP.
        used = 0.0 if self._integral else self._highs.getRunTime()
        self.set_options(time_limit=used + budget.remaining)
        if self._integral:
            self.set_options(threads=0)  # as many as HiGHS likes
            mip = MipThread(self._highs)
            watch = partial(self._tell_watcher, mip)
            return self._highs.getModelStatus() if mip.finishes_within(budget, watch) else mip
        # Python runs signal handlers only between bytecodes. This callback gives it some.
        self._highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(budget.spent))
        try:
            return self._run_lp()
        finally:
            self._highs.cbSimplexInterrupt.clear()

    def _tell_watcher(self, mip: MipThread) -> None:
        if self.watcher is not None and np.isfinite(mip.bound):
            self.watcher(self._trusted_bound(mip.bound, self._scale))

    def _run_lp(self) -> highspy.HighsModelStatus:
        """A run fixes its thread's number of workers, and a later one that wants another fails.

        So we clear that before ours and after, for the sake of the user's own runs.
        """
        highspy.Highs.resetGlobalScheduler(False)
        self.set_options(threads=1)
        try:
            self._highs.run()
        finally:
            highspy.Highs.resetGlobalScheduler(False)
        return self._highs.getModelStatus()

    @staticmethod
    def _check(status: highspy.HighsStatus, what: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused the {what}.")
