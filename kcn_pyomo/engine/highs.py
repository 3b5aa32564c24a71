"""HiGHS on arrays: a model that gains rows and columns, and is solved again from its last basis.

Every call's status is checked, as HiGHS reports a refused batch of rows no other way. Every run is
charged to the budget by counts, which are the same on any machine.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix
from kcn_pyomo.budget import Budget, LingeringThread
from kcn_pyomo.engine.rows import INFEASIBLE, Outcome
from kcn_pyomo.errors import SolverError
from kcn_pyomo.settings import SETTINGS

SCALED_OBJECTIVE = 1e4  # the size to scale an objective to: far above the absolute tolerances
AT_LOWER, BASIC = highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic
Watcher = Callable[[float], None]

_Status: Any = highspy.HighsModelStatus  # its type stub lacks a member
_STOPPED = _Status.kTimeLimit, _Status.kIterationLimit, _Status.kInterrupt, _Status.kHighsInterrupt
_UNBOUNDED = (_Status.kUnbounded, _Status.kUnboundedOrInfeasible)
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
_NO_LIMIT = highspy.kHighsIInf
_LARGEST = 1e13  # HiGHS refuses a coefficient of 1e15, as a link of almost no speed would have
_EACH_RUN = {"presolve": "choose", "simplex_strategy": _DUAL_SIMPLEX, "objective_bound": np.inf}
_EACH_RUN |= {"time_limit": np.inf, "simplex_iteration_limit": _NO_LIMIT}


class Highs:
    def __init__(self, **options: object) -> None:
        self._highs: Any = highspy.Highs()
        self._integral = False
        # With more threads, the search would depend on the number of cores.
        self.set_options(output_flag=False, threads=1, **options)

    @property
    def shape(self) -> tuple[int, int]:
        return self._highs.getNumRow(), self._highs.getNumCol()

    def set_options(self, **options: object) -> None:
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"option {name}")

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, matrix: SparseMatrix | None = None
    ) -> None:
        """`matrix` has their entries in the rows so far."""
        entries = _entries(sparse.csc_array((0, len(cost)) if matrix is None else matrix))
        _check(self._highs.addCols(len(cost), cost, lower, upper, *entries), "columns")

    def add_rows(self, lower: Floats, upper: Floats, matrix: SparseMatrix) -> None:
        _check(self._highs.addRows(len(lower), lower, upper, *_entries(matrix.tocsr())), "rows")

    def set_objective(self, cost: Floats, offset: float = 0.0) -> None:
        _check(self._highs.changeColsCost(*_every(cost), cost), "objective")
        self._highs.changeObjectiveOffset(offset)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        _check(self._highs.changeColsBounds(*_every(lower), lower, upper), "bounds")

    def set_integer(self, integer: Mask) -> None:
        if self._integral or integer.any():
            kinds, self._integral = integer.astype(np.uint8), bool(integer.any())
            _check(self._highs.changeColsIntegrality(*_every(kinds), kinds), "domains")

    def set_start(self, values: Floats) -> None:
        self._highs.setSolution(*_every(values), values)

    def basis(self) -> tuple[list[Any], list[Any]]:
        """The status of each column and each row, if there has been an LP solve."""
        basis = self._highs.getBasis()
        return (basis.col_status, basis.row_status) if basis.valid else ([], [])

    def set_basis(self, columns: list[Any], rows: list[Any]) -> None:
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = columns, rows
        basis.valid = basis.alien = True  # HiGHS mends it where it is not a basis
        self._highs.setBasis(basis)

    def duals(self) -> Floats:
        """After an LP, how fast the objective rises with each row's limit."""
        return np.array(self._highs.getSolution().row_dual)

    def write(self, path: str, column_names: Sequence[str], row_names: Sequence[str]) -> None:
        """In the format of the path's suffix."""
        for column, name in enumerate(column_names):
            self._highs.passColName(column, name)
        for row, name in enumerate(row_names):
            self._highs.passRowName(row, name)
        _check(self._highs.writeModel(path), "file")

    def solve(self, budget: Budget | None, watcher: Watcher = lambda _: None) -> Outcome:
        """With no budget an LP has the least overhead. `watcher` is told a MILP's rising bound."""
        found = self._run(budget, watcher)
        # Presolve and an old basis can both misjudge a badly scaled model, and "infeasible" is a
        # certificate, so it is believed only from a second, plain run.
        if found.status not in ("optimal", "stopped"):
            self._highs.clearSolver()
            found = self._run(budget, watcher, presolve="off")
        if found.status == "failed":
            self._highs.clearSolver()
            found = self._run(budget, watcher, presolve="off", simplex_strategy=_PRIMAL_SIMPLEX)
        return found

    def guess(self, budget: Budget, cutoff: float) -> Outcome:
        """One run of an LP, which is given up at this objective. Only its point may be used."""
        found = self._run(budget, lambda _: None, objective_bound=cutoff)
        return found if found.status == "optimal" else Outcome("failed")

    def _outcome(self) -> Outcome:
        if (status := self._highs.getModelStatus()) == _Status.kInfeasible:
            return INFEASIBLE
        if status not in (_Status.kOptimal, *_STOPPED):
            return Outcome("unbounded" if status in _UNBOUNDED else "failed")
        found = optimal = status == _Status.kOptimal
        # The value of an unfinished LP bounds nothing.
        bound = self._highs.getObjectiveValue() if optimal else -np.inf
        if self._integral:
            info = self._highs.getInfo()
            found |= info.primal_solution_status == highspy.kSolutionStatusFeasible
            bound = info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else -np.inf
        values = np.array(self._highs.getSolution().col_value) if found else None
        return Outcome("optimal" if optimal else "stopped", values, bound)

    def _run(self, budget: Budget | None, watcher: Watcher, **options: object) -> Outcome:
        highs = self._highs
        self.set_options(**_EACH_RUN | options)
        if budget is None:
            _run_alone(highs)
            return self._outcome()
        size = highs.getNumNz() + sum(self.shape)
        per_iteration = SETTINGS.simplex_pivot.of(size)
        budget.spend(SETTINGS.highs_run.of(size))
        if self._integral:
            # The time limit counts from the start of a MILP, but over the whole life of an LP.
            self.set_options(time_limit=budget.remaining)
            search = _Search(highs, size, budget.work_left)
            if not search.finishes_within(budget, watcher):
                return Outcome("stopped", search.values, search.bound)
            budget.spend(search.work)
        else:
            most = int(min(budget.work_left / per_iteration + 1, _NO_LIMIT))
            seconds = highs.getRunTime() + budget.remaining
            self.set_options(time_limit=seconds, simplex_iteration_limit=most)
            # Python runs signal handlers only between bytecodes. This callback gives it some.
            _run_alone(highs, cbSimplexInterrupt=lambda call: call.interrupt(budget.remaining == 0))
        budget.spend(per_iteration * max(highs.getInfo().simplex_iteration_count, 0))
        return self._outcome()


class RestrictedMaster(Highs):
    """The LP of a column generation. It only proposes points: no bound rests on it."""

    def __init__(self, groups: int) -> None:
        """`groups` are those of `add_moves`."""
        tolerances = {f"{kind}_feasibility_tolerance": 1e-9 for kind in ("primal", "dual")}
        super().__init__(small_matrix_value=1e-12, **tolerances)
        self._row_of = np.full(groups, -1)

    def add_moves(self, matrix: SparseMatrix, group: Ints) -> None:
        """Columns of no cost, with entries in the first rows. A group's add up to 1 at most."""
        (rows, columns), (height, count) = self.shape, matrix.shape
        new = np.unique(group[self._row_of[group] < 0])
        self._row_of[new] = rows + np.arange(len(new))
        self.add_rows(np.zeros(len(new)), np.ones(len(new)), sparse.csr_array((len(new), columns)))
        cells = self._row_of[group] - height, np.arange(count)
        sums = sparse.csc_array((np.ones(count), cells), (rows + len(new) - height, count))
        zeros, matrix = np.zeros(count), sparse.vstack((matrix, sums), format="csc")
        matrix.data = matrix.data.clip(-_LARGEST, _LARGEST)
        self.add_columns(zeros, zeros, np.ones(count), matrix)


class _Search(LingeringThread):
    """Branch and bound in a thread, because HiGHS can go many seconds without looking for a stop.

    It keeps the best solution and bound as they come, for when we cannot wait for the end.
    """

    def __init__(self, highs: Any, size: int, most_work: float) -> None:
        super().__init__()
        self._highs, self._size, self._most_work, self._cancelled = highs, size, most_work, False
        self.values: Floats | None = None
        self.bound, self.work = -np.inf, 0.0

    def finishes_within(self, budget: Budget, watcher: Watcher) -> bool:
        """If it does not, HiGHS winds down by itself, and that solver must not be used again."""
        self.start()
        try:
            while self.is_alive() and not budget.spent:
                self.join(SETTINGS.polling)
                if np.isfinite(self.bound):
                    watcher(self.bound)
        finally:
            self._cancelled = True
        self.join(SETTINGS.milp_grace)
        return not self.is_alive()

    def run(self) -> None:
        _run_alone(self._highs, cbMipInterrupt=self._check_in, cbMipImprovingSolution=self._keep)

    def _check_in(self, call: Any) -> None:
        """HiGHS tells no iterations here, but it calls at fixed points of its search."""
        state = call.data_out
        if np.isfinite(state.mip_dual_bound):
            self.bound = state.mip_dual_bound
        rate = SETTINGS.milp_tree_step if state.mip_node_count else SETTINGS.milp_root_step
        self.work += rate.of(self._size)
        call.interrupt(self._cancelled or self.work >= self._most_work)

    def _keep(self, call: Any) -> None:
        self.values = np.array(call.data_out.mip_solution)


def _run_alone(highs: Any, **callbacks: Callable[[Any], None]) -> None:
    """A run fixes its thread's number of workers, and a later one that wants another fails.

    So that is cleared before ours and after, for the sake of the user's own runs.
    """
    highspy.Highs.resetGlobalScheduler(False)
    try:
        for event, callback in callbacks.items():
            getattr(highs, event).subscribe(callback)
        highs.run()
    finally:
        for event in callbacks:
            getattr(highs, event).clear()
        highspy.Highs.resetGlobalScheduler(False)


def _every(values: np.ndarray) -> tuple[int, np.ndarray]:
    return len(values), np.arange(len(values), dtype=np.int32)


def _entries(matrix: SparseMatrix) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    start, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, start, index, matrix.data


def _check(status: highspy.HighsStatus, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused the {what}.")
