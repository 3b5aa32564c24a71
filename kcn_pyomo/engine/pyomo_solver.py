"""Any MILP solver that Pyomo can reach, given the same checked and scaled program as HiGHS."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.program import Outcome, Program
from kcn_pyomo.engine.pyomo_interfaces import find_solver, run
from kcn_pyomo.engine.scaling import ScaledProgram
from kcn_pyomo.engine.session import HighsSession, Session

_GAP_OPTIONS = {"cbc": "ratioGap", "glpk": "mipgap"}  # these state no bound that can be trusted
_USUAL_GAP = 1e-4  # assumed of a solver that reports no bound, and whose gap we cannot set
_PRINTED_DIGITS = 2e-7  # results come back through text files
_BIG_M_LIMIT = 1e4  # lower than for HiGHS, as GLPK takes 1e-5 for a whole 0


class PyomoSession(Session):
    """`solver` is a name for `SolverFactory`, or a solver object with its own options."""

    def __init__(self, program: Program, solver: Any) -> None:
        super().__init__(scaled := ScaledProgram(program, _BIG_M_LIMIT))
        self._gap_option = _GAP_OPTIONS.get(solver) if isinstance(solver, str) else None
        self._solver = find_solver(solver)
        if solver == "cbc":  # its preprocessing cuts off the optimum of some small, ordinary MILPs
            self._solver.options["preprocess"] = "off"
        self._model = model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(scaled.columns)))
        for column, x in model.x.items():
            x.domain = pyo.Integers if scaled.integer[column] else pyo.Reals
            x.bounds = _finite(scaled.lower[column]), _finite(scaled.upper[column])
        model.one = pyo.Var(bounds=(1, 1))  # keeps constants where the solver counts them
        model.rows = pyo.ConstraintList()
        model.rows.add(model.one >= 1)
        model.goal = pyo.Objective(expr=model.one)

    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        scaled, scale = self.scaled, self._objective_scale(magnitude)
        self._update(scale)
        if (obvious := self._obvious_outcome()) is not None:
            return obvious
        if self._gap_option is not None:
            self._solver.options[self._gap_option] = gap
        report = run(self._solver, self._model, budget, gap)
        if report.ending == "no optimum":
            # CBC also says "infeasible" when it is stopped early, or the model is unbounded.
            second_opinion = HighsSession(self.program, big_m_limit=_BIG_M_LIMIT)
            return second_opinion.solve(budget, gap=gap, magnitude=magnitude)
        if not report.solved:
            return Outcome("stopped")
        values = np.array([x.value or 0.0 for x in self._model.x.values()], dtype=np.float64)
        values = np.clip(values, scaled.lower, scaled.upper)
        reached = float(scaled.objective @ values + scaled.offset) * scale
        error = _PRINTED_DIGITS * float(np.abs(scaled.objective) @ np.abs(values)) * scale
        if isinstance(report.objective, float) and abs(report.objective - reached) <= error:
            reached = report.objective
            error = _PRINTED_DIGITS * abs(reached)
        # GLPK calls a run that stops at its gap "feasible", as it does one that runs out of time.
        finished = report.ending == "optimal" or (report.ending == "feasible" and not budget.spent)
        bound = self._stated_bound(report.bound, reached, finished=finished)
        if finished and self._gap_option is not None:
            bound = reached - gap * abs(reached)
        elif report.ending == "optimal" and bound == -np.inf:
            bound = reached - _USUAL_GAP * abs(reached)
        bound = self._trusted_bound(min(bound, reached) - error, scale)
        return Outcome("optimal" if finished else "stopped", scaled.expand(values), bound)

    def _stated_bound(self, bound: object, reached: float, *, finished: bool) -> float:
        if not finished and not self.scaled.integer.any():
            return -np.inf  # appsi gives an unfinished LP's value as its bound
        if isinstance(bound, int | float) and bound <= reached + 1e-6 * abs(reached):
            return float(bound)
        return -np.inf

    def _update(self, scale: float) -> None:
        model, scaled = self._model, self.scaled
        rows = scaled.new_rows()
        for row, (lower, upper) in enumerate(zip(rows.lower, rows.upper, strict=True)):
            own = slice(*rows.matrix.indptr[row : row + 2])
            body = self._sum(rows.matrix.indices[own], rows.matrix.data[own])
            model.rows.add(
                body == lower if lower == upper else (_finite(lower), body, _finite(upper))
            )
        used = np.flatnonzero(scaled.objective)
        constant = scaled.offset * scale * model.one
        model.goal.set_value(self._sum(used, scaled.objective[used] * scale) + constant)
        for x in model.x.values():
            x.set_value(None)

    def _sum(self, columns: Ints, values: Floats) -> Any:
        pairs = zip(columns.tolist(), values.tolist(), strict=True)
        return pyo.quicksum(value * self._model.x[column] for column, value in pairs)


def _finite(limit: float) -> float | None:
    return float(limit) if np.isfinite(limit) else None
