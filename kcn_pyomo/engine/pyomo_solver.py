"""Any MILP solver that Pyomo can reach, given the same checked and scaled program as HiGHS."""

import logging
import math
import subprocess
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept

from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.session import Outcome, Session
from kcn_pyomo.errors import InputError, SolverError
from kcn_pyomo.network.arrays import Floats

_Ending = pyo.TerminationCondition
_GAP_OPTIONS = {"cbc": "ratioGap", "glpk": "mipgap"}
_USUAL_GAP = 1e-4  # assumed of a solver that reports no bound, and whose gap we cannot set
_PRINTED_DIGITS = 2e-7  # results come back through text files


class PyomoSession(Session):
    """`solver` is a name for `SolverFactory`, or a solver object with its own options."""

    def __init__(self, program: Program, solver: Any) -> None:
        super().__init__(program)
        self._gap_option = _GAP_OPTIONS.get(solver) if isinstance(solver, str) else None
        with LoggingIntercept(level=logging.WARNING, module="pyomo"):
            self._solver = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
            usable = hasattr(self._solver, "available") and self._solver.available(False)
        if not usable:
            raise InputError(f"Pyomo cannot run the solver {solver!r}. Install it, or use 'highs'.")
        self._model = model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(program.lower)))
        for column, x in model.x.items():
            x.domain = pyo.Integers if program.integer[column] else pyo.Reals
            x.bounds = _finite(program.lower[column]), _finite(program.upper[column])
        model.one = pyo.Var(bounds=(1, 1))  # keeps constants where the solver counts them
        model.rows = pyo.ConstraintList()
        model.rows.add(model.one >= 1)
        model.goal = pyo.Objective(expr=model.one)
        self._batches_sent = 0

    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        scale = self._objective_scale(magnitude)
        self._update(scale)
        if self._gap_option is not None:
            self._solver.options[self._gap_option] = gap
        limit = {} if budget.remaining == math.inf else {"timelimit": math.ceil(budget.remaining)}
        try:
            with LoggingIntercept(level=logging.WARNING, module="pyomo"):
                results = self._solver.solve(self._model, load_solutions=False, **limit)
                values = self._values(results)
        except (ApplicationError, subprocess.TimeoutExpired) as error:
            if budget.spent:
                return Outcome("stopped")
            raise SolverError(f"The solver failed: {error}") from error
        ending = results.solver.termination_condition
        if ending == _Ending.infeasible:
            return Outcome("infeasible", bound=np.inf)
        if ending in (_Ending.unbounded, _Ending.infeasibleOrUnbounded):
            return Outcome("unbounded")
        if values is None:
            if budget.spent:
                return Outcome("stopped")
            raise SolverError(f"The solver ended with '{ending}' and no solution. Try 'highs'.")
        reached = float(self.program.objective @ values + self.program.offset) * scale
        # GLPK calls a run that stops at its gap "feasible", as it does one that runs out of time.
        finished = ending == _Ending.optimal or (ending == _Ending.feasible and not budget.spent)
        bound = _reported_bound(results, reached)
        if finished and self._gap_option is not None:
            bound = reached - gap * abs(reached)
        elif ending == _Ending.optimal and bound == -np.inf:
            bound = reached - _USUAL_GAP * abs(reached)
        bound = self._trusted_bound(min(bound, reached) - _PRINTED_DIGITS * abs(reached), scale)
        return Outcome("optimal" if finished else "stopped", values, bound)

    def _update(self, scale: float) -> None:
        model, program = self._model, self.program
        for rows in program.batches[self._batches_sent :]:
            start, columns, values = rows.matrix.indptr, rows.matrix.indices, rows.matrix.data
            for row, (lower, upper) in enumerate(zip(rows.lower, rows.upper, strict=True)):
                own = slice(start[row], start[row + 1])
                body = (
                    self._sum(columns[own], values[own]) if own.stop > own.start else model.one - 1
                )
                if np.isfinite(lower) or np.isfinite(upper):
                    model.rows.add(
                        body == lower if lower == upper else (_finite(lower), body, _finite(upper))
                    )
        self._batches_sent = len(program.batches)
        used = np.flatnonzero(program.objective)
        constant = program.offset * scale * model.one
        model.goal.set_value(self._sum(used, program.objective[used] * scale) + constant)

    def _sum(self, columns: Any, values: Floats) -> Any:
        pairs = zip(columns.tolist(), values.tolist(), strict=True)
        return pyo.quicksum(value * self._model.x[column] for column, value in pairs)

    def _values(self, results: Any) -> Floats | None:
        useless = (_Ending.infeasible, _Ending.unbounded, _Ending.intermediateNonInteger)
        if len(results.solution) == 0 or results.solver.termination_condition in useless:
            return None
        for x in self._model.x.values():
            x.set_value(None)
        self._model.solutions.load_from(results)
        values = np.array([x.value or 0.0 for x in self._model.x.values()], dtype=np.float64)
        return np.clip(values, self.program.lower, self.program.upper)


def _reported_bound(results: Any, reached: float) -> float:
    bound = results.problem.lower_bound
    usable = isinstance(bound, int | float) and bound <= reached + 1e-6 * abs(reached)
    return float(bound) if usable else -np.inf


def _finite(limit: float) -> float | None:
    return float(limit) if np.isfinite(limit) else None
