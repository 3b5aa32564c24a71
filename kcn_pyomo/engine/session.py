"""HiGHS attached to a program."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.highs import AT_LOWER, BASIC, SCALED_OBJECTIVE, Highs, Watcher
from kcn_pyomo.engine.rows import Outcome, Program, Rows
from kcn_pyomo.engine.scaling import ScaledProgram

_BIG_M_LIMIT = 1e5  # a higher one leaves more branching to HiGHS, and trusts it further
# Presolve adds and subtracts bounds. From one this many units away, too few digits come back.
_FARTHEST_BOUND = 1e7
_OUTWARDS = np.array([[-1.0], [1.0]])  # from a lower bound, and from an upper one
_HEURISTICS = [
    f"mip_heuristic_run_{name}"
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
]


class HighsSession:
    """The program may gain rows between solves, and only changes are sent.

    `watcher` is told a MILP's bound as it rises.
    """

    def __init__(
        self,
        program: Program,
        *,
        big_m_limit: float | None = _BIG_M_LIMIT,
        same_as: Ints | None = None,
        spare_rows: Ints | None = None,
        **options: object,
    ) -> None:
        self.scaled = scaled = ScaledProgram(program, big_m_limit, same_as, spare_rows)
        self.program = program
        self.watcher: Watcher = lambda _: None
        self._highs = Highs(mip_abs_gap=0.0, mip_feasibility_tolerance=1e-7, **options)
        self._highs.add_columns(np.zeros(len(scaled.columns)), scaled.lower, scaled.upper)
        self._limits, self._hides_far_bounds = np.array([scaled.lower, scaled.upper]), True
        self._send_bounds()

    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        """Minimise to a relative gap. `magnitude` is about how large the objective will be."""
        self._prepare(self.scaled.scale_for(magnitude), integral=True)
        # Our starts are nearly optimal, and then these take most of the time and find nothing.
        self._highs.set_options(mip_rel_gap=gap, **dict.fromkeys(_HEURISTICS, start is None))
        if start is not None and self.scaled.integer.any():
            self._highs.set_start(self.scaled.shrink(start))
        return self._run(budget)

    def solve_relaxed(
        self, budget: Budget, magnitude: float, cutoff: float | None = None
    ) -> Outcome:
        """Solve without integrality, from the last basis. With a `cutoff`, nothing is proved."""
        self._prepare(self.scaled.scale_for(magnitude), integral=False)
        if cutoff is not None and self.scaled.obvious_outcome() is None:
            return self._expanded(self._highs.guess(budget, cutoff * self.scaled.scale))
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
        columns, rows = earlier._highs.basis()  # noqa: SLF001
        if len(rows) == 0:
            return
        self._prepare(1.0, integral=False)
        column = np.array([AT_LOWER, BASIC])[basic.astype(int)]
        column[earlier.scaled.columns] = columns
        row = np.full(self.scaled.row_count, BASIC)
        bounded_below = np.isfinite(self.program.rows.lower)
        row[np.flatnonzero(bounded_below[: earlier.scaled.row_count])] = AT_LOWER
        row[earlier.scaled.rows] = rows
        self._highs.set_basis(list(column[self.scaled.columns]), list(row[self.scaled.rows]))

    def maximise(self, weights: Floats) -> Outcome:
        """The LP's best vertex for these weights, with no bound.

        Built to be called thousands of times: it changes the objective and nothing else.
        """
        if not self.scaled.scale:
            self._send_bounds(all_from_now=True)
            self._prepare(1.0, integral=False)
        costs = self.scaled.weights(weights)
        # With weights under about 1e-7, HiGHS would call any vertex optimal.
        self._highs.set_objective(costs * (-SCALED_OBJECTIVE / (np.abs(costs).max(initial=0) or 1)))
        found = self.scaled.obvious_outcome() or self._expanded(self._highs.solve(None))
        return Outcome(found.status, found.values)

    def duals(self) -> Floats:
        """After a relaxed solve, how fast the objective rises with each of the program's rows."""
        scaled, duals = self.scaled, np.zeros(self.scaled.row_count)
        if len(scaled.columns):
            duals[scaled.rows] = self._highs.duals() * scaled.row_scale / self.scaled.scale
        return duals

    def write(
        self, path: str, column_names: Sequence[str], scale: float, row_names: Sequence[str] = ()
    ) -> None:
        """Write the MILP with its objective times `scale`. The first rows may be given names."""
        self._send_bounds(all_from_now=True)
        self._prepare(scale, integral=True)
        scaled, named = self.scaled, dict(enumerate(row_names))
        rows = [named.get(row, f"r{row}") for row in scaled.rows.tolist()]
        if scaled.infeasible:
            self._highs.add_rows(np.ones(1), np.full(1, np.inf), Rows.of(1).matrix)
            rows.append("infeasible")
        self._highs.write(path, [column_names[column] for column in scaled.columns.tolist()], rows)

    def _prepare(self, scale: float, *, integral: bool) -> None:
        if len(rows := self.scaled.new_rows()):
            self._highs.add_rows(rows.lower, rows.upper, rows.matrix)
        self._highs.set_integer(self.scaled.integer & integral)
        self._highs.set_objective(self.scaled.objective * scale, self.scaled.offset * scale)
        self.scaled.scale = scale

    def _send_bounds(self, *, all_from_now: bool = False) -> None:
        self._hides_far_bounds &= not all_from_now
        far = np.isfinite(self._limits) & (self._limits * _OUTWARDS > _FARTHEST_BOUND)
        self._hidden = far & self._hides_far_bounds
        self._highs.set_bounds(*np.where(self._hidden, np.inf * _OUTWARDS, self._limits))

    def _run(self, budget: Budget) -> Outcome:
        """Without the far bounds, unless they turn out to matter."""
        if (obvious := self.scaled.obvious_outcome()) is not None:
            return obvious
        solve = partial(self._highs.solve, budget, lambda at: self.watcher(self.scaled.trusted(at)))
        found, hidden = solve(), self._hidden.copy()
        if found.values is not None:
            hidden &= (found.values - self._limits) * _OUTWARDS > 0
        if hidden.any() and found.status not in ("infeasible", "stopped"):
            self._send_bounds(all_from_now=True)
            found = solve()
        return self._expanded(found)

    def _expanded(self, found: Outcome) -> Outcome:
        values = None if found.values is None else self.scaled.expand(found.values)
        return Outcome(found.status, values, self.scaled.trusted(found.bound))
