"""An LP given as arrays, which gains rows and columns between solves. It needs no Pyomo."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix
from kcn_pyomo.budget import Budget

SCALED_OBJECTIVE = 1e4  # far above the absolute tolerances
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class GrowingLP:
    """It only proposes points, for the caller to scale and to check. No bound rests on it."""

    def __init__(self, groups: int) -> None:
        """`groups` are those of `add_moves`."""
        self._row_of = np.full(groups, -1)
        self._highs: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    @property
    def shape(self) -> tuple[int, int]:
        return self._highs.getNumRow(), self._highs.getNumCol()

    def add_columns(self, cost: Floats, upper: Floats, matrix: SparseMatrix) -> None:
        """Columns from 0 to `upper`, with their entries in the rows so far."""
        lower, entries = np.zeros(len(cost)), _entries(matrix.tocsc())
        self._highs.addCols(len(cost), cost, lower, upper, *entries)

    def add_rows(self, lower: Floats, upper: Floats, matrix: SparseMatrix) -> None:
        self._highs.addRows(len(lower), lower, upper, *_entries(matrix.tocsr()))

    def add_moves(self, matrix: SparseMatrix, group: Ints) -> None:
        """Columns of no cost, with entries in the first rows. A group's add up to 1 at most."""
        (rows, columns), (height, count) = self.shape, matrix.shape
        new = np.unique(group[self._row_of[group] < 0])
        self._row_of[new] = rows + np.arange(len(new))
        self.add_rows(np.zeros(len(new)), np.ones(len(new)), sparse.csr_array((len(new), columns)))
        cells = self._row_of[group] - height, np.arange(count)
        sums = sparse.csc_array((np.ones(count), cells), (rows + len(new) - height, count))
        self.add_columns(np.zeros(count), np.ones(count), sparse.vstack((matrix, sums)))

    def solve(self, budget: Budget) -> tuple[Floats, Floats, float] | None:
        """The least-cost point, the rows' duals and the objective; None if not found in time."""
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + budget.remaining)
        # Python runs signal handlers only between bytecodes. This callback gives it some.
        highs.cbSimplexInterrupt.subscribe(lambda call: call.interrupt(budget.spent))
        highspy.Highs.resetGlobalScheduler(False)  # an earlier run may have fixed another count
        try:
            for _ in range(2):  # an old basis can mislead, so a failure is tried again without
                highs.run()
                if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                    found, objective = highs.getSolution(), highs.getObjectiveValue()
                    return np.array(found.col_value), np.array(found.row_dual), objective
                highs.clearSolver()
        finally:
            highs.cbSimplexInterrupt.clear()
            highspy.Highs.resetGlobalScheduler(False)
        return None


def _entries(matrix: SparseMatrix) -> tuple[int, np.ndarray, np.ndarray, Floats]:
    start, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, start, index, matrix.data
