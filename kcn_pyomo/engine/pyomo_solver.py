"""Any MILP solver that Pyomo can reach, given the same checked and scaled program as HiGHS.

Pyomo has three families of solver objects, which `run` puts behind one call.
"""

import logging
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.columns import relations, values_of
from kcn_pyomo.engine.rows import Outcome, Program
from kcn_pyomo.engine.scaling import ScaledProgram
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError, SolverError, warn
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.settings import SETTINGS

_GAP_OPTIONS = {"cbc": "ratioGap", "glpk": "mipgap"}  # these state no bound that can be trusted
_USUAL_GAP = 1e-4  # assumed of a solver that reports no bound, and whose gap we cannot set
_PRINTED_DIGITS = 2e-7  # results come back through text files
_BIG_M_LIMIT = 1e4  # lower than for HiGHS, as GLPK takes 1e-5 for a whole 0
_NEGLIGIBLE = 1e-7  # higher than for HiGHS: GLPK gives false optima on rows of a range of 1e10
# A solve swaps Pyomo's log handlers, standard output and temporary files, which threads share.
_ONE_AT_A_TIME = threading.Lock()
_WRAPPERS = LegacySolverWrapper, appsi.LegacySolverInterface
# In Pyomo's oldest interfaces, the options for the gap and for a time limit that they would drop.
_OPTIONS = {
    "gurobi": ("MIPGap", "TimeLimit"),
    "cplex": ("mipgap", "timelimit"),
    "xpress": ("mipgap", "timelimit"),
    "scip": ("limits/gap", None),
}
# Or Xpress discards nodes within 1e-4 of its incumbent, and leaves them out of its bound.
_NO_CUTOFF = {"miprelcutoff": 0.0, "mipaddcutoff": 0.0}


class PyomoSession:
    """`solver` is a name for `SolverFactory`, or a solver object with its own options."""

    def __init__(self, program: Program, solver: Any) -> None:
        self.scaled = scaled = ScaledProgram(program, _BIG_M_LIMIT, negligible=_NEGLIGIBLE)
        self.watcher: object = None  # these solvers tell no bound before they end
        self._gap_option = _GAP_OPTIONS.get(solver) if isinstance(solver, str) else None
        self._solver = find_solver(solver)
        if solver == "cbc":  # its preprocessing cuts off the optimum of some small, ordinary MILPs
            self._solver.options["preprocess"] = "off"
        self._model = model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(scaled.columns)))
        for column, x in model.x.items():
            x.domain = pyo.Integers if scaled.integer[column] else pyo.Reals
            x.bounds = finite(scaled.lower[column]), finite(scaled.upper[column])
        model.one = pyo.Var(bounds=(1, 1))  # keeps constants where the solver counts them
        model.rows = pyo.ConstraintList()
        model.rows.add(model.one >= 1)
        model.goal = pyo.Objective(expr=model.one)

    def solve(
        self, budget: Budget, *, gap: float, magnitude: float, start: Floats | None = None
    ) -> Outcome:
        scaled, scale = self.scaled, self.scaled.scale_for(magnitude)
        self._update(scale)
        if (obvious := scaled.obvious_outcome()) is not None:
            return obvious
        if self._gap_option is not None:
            self._solver.options[self._gap_option] = gap
        try:
            report = run(self._solver, self._model, budget, gap)
        except SolverError as failure:
            if not isinstance(failure.__cause__, ApplicationError) or self._gap_option is None:
                raise
            warn(f"{failure}. HiGHS takes this step instead.")  # CBC aborts on some tiny MILPs
            report = Report("no optimum")
        gave_up = not (report.solved or budget.spent) and self._gap_option is not None
        if gave_up or report.ending == "no optimum":
            # CBC also says "infeasible" when it is stopped early, or the model is unbounded.
            second_opinion = HighsSession(scaled.program, big_m_limit=_BIG_M_LIMIT)
            return second_opinion.solve(budget, gap=gap, magnitude=magnitude)
        if not report.solved:
            return Outcome("stopped")
        values = values_of(self._model.x.values()).clip(scaled.lower, scaled.upper)
        reached = float(scaled.objective @ values + scaled.offset) * scale
        error = _PRINTED_DIGITS * float(np.abs(scaled.objective) @ np.abs(values)) * scale
        if isinstance(report.objective, float) and abs(report.objective - reached) <= error:
            reached = report.objective
            error = _PRINTED_DIGITS * abs(reached)
        # GLPK calls a run that stops at its gap "feasible", as it does one that runs out of time.
        finished = report.ending == "optimal" or (report.ending == "feasible" and not budget.spent)
        # appsi gives an unfinished LP's value as its bound.
        stated = report.bound if finished or scaled.integer.any() else None
        bound = float(stated) if isinstance(stated, int | float) else -np.inf
        bound = bound if bound <= reached + 1e-6 * abs(reached) else -np.inf
        if finished and self._gap_option is not None:
            bound = reached - gap * abs(reached)
        elif report.ending == "optimal" and bound == -np.inf:
            bound = reached - _USUAL_GAP * abs(reached)
        bound = scaled.trusted(min(bound, reached) - error)
        return Outcome("optimal" if finished else "stopped", scaled.expand(values), bound)

    def _update(self, scale: float) -> None:
        self.scaled.scale = scale
        model, scaled, x = self._model, self.scaled, list(self._model.x.values())
        for relation in relations(scaled.new_rows(), x):
            model.rows.add(relation)
        prices = zip((scaled.objective * scale).tolist(), x, strict=True)
        goal = pyo.quicksum(price * variable for price, variable in prices if price)
        model.goal.set_value(goal + scaled.offset * scale * model.one)
        model.x.set_values(dict.fromkeys(model.x))


class Report(NamedTuple):
    """How a run ended, whether it left a solution in the model, and the bound that it states.

    "no optimum" is the solver's word that the model is infeasible or unbounded.
    """

    ending: Literal["optimal", "feasible", "no optimum", "stopped"]
    solved: bool = False
    bound: object = None
    objective: object = None  # with more digits than the variables may have


def find_solver(solver: Any) -> Any:
    """The solver object for a name or an object, if it can run."""
    with _ONE_AT_A_TIME, LoggingIntercept(level=logging.WARNING, module="pyomo"):
        found = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
        wrapped = isinstance(found, _WRAPPERS)
        arguments = (False,) if wrapped or not isinstance(found, SolverBase | appsi.Solver) else ()
        if not (hasattr(found, "available") and found.available(*arguments)):
            raise InputError(f"Pyomo cannot run the solver {solver!r}. Install it, or use 'highs'.")
    return found


def run(solver: Any, model: Any, budget: Budget, gap: float) -> Report:
    """A solver object keeps a gap that its user has set, and is left as it was found."""
    while not _ONE_AT_A_TIME.acquire(timeout=SETTINGS.polling):
        if budget.spent:
            return Report("stopped")
    try:
        with LoggingIntercept(level=logging.WARNING, module="pyomo"):
            left = max(budget.remaining, SETTINGS.polling)
            seconds = None if left == math.inf else left
            interface = _run_appsi if isinstance(solver, appsi.Solver) else _run_legacy
            interface = _run_contrib if isinstance(solver, SolverBase) else interface
            return interface(solver, model, seconds, gap)
    except Exception as error:  # each solver has its own classes, as for too small a licence
        if budget.spent:
            return Report("stopped")
        raise SolverError(f"The solver failed: {error}") from error
    finally:
        _ONE_AT_A_TIME.release()


def _run_legacy(solver: Any, model: Any, seconds: float | None, gap: float) -> Report:
    family = _family(solver)
    gap_option, time_option = _OPTIONS.get(family, (None, None))
    options = {} if gap_option is None or _has_gap(solver.options) else {gap_option: gap}
    limit = {} if seconds is None else {"timelimit": math.ceil(seconds)}
    if limit and time_option is not None:
        options[time_option] = limit.pop("timelimit")
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    results = solver.solve(model, load_solutions=False, options=options, **limit)
    ending, bound = results.solver.termination_condition.name, results.problem.lower_bound
    if family == "scip":  # which is read as if it had failed when it stops at its gap
        ending = "optimal" if "gap limit" in str(results.solver.message) else ending
        bound = getattr(results.solver, "dual_bound", None)
    load, objective = partial(model.solutions.load_from, results), results.problem.upper_bound
    return _report(ending, len(results.solution) > 0, bound, load)._replace(objective=objective)


def _run_contrib(solver: Any, model: Any, seconds: float | None, gap: float) -> Report:
    own, config = solver.config.solver_options, dict[str, Any]()
    if seconds is not None:
        config["time_limit"] = seconds
    if "rel_gap" in solver.config and solver.config.rel_gap is None and not _has_gap(own):
        config["rel_gap"] = gap
    if _family(solver) == "xpress":
        config["solver_options"] = _NO_CUTOFF | own.value()
    results = _unwrapped(solver).solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **config
    )
    solved = results.solution_status.name in ("feasible", "optimal")
    ending, bound = results.termination_condition.name, results.objective_bound
    return _report(ending, solved, bound, lambda: results.solution_loader.load_vars())


def _run_appsi(solver: Any, model: Any, seconds: float | None, gap: float) -> Report:
    own = solver.config
    solver.config = own({"load_solution": False, "time_limit": seconds or own.time_limit})
    if "mip_gap" in own and own.mip_gap is None:  # the solver's own options come later, and win
        solver.config.mip_gap = gap
    try:
        results = _unwrapped(solver).solve(model)
    finally:
        solver.config = own
    solved = results.best_feasible_objective is not None
    ending, bound = results.termination_condition.name, results.best_objective_bound
    return _report(ending, solved, bound, lambda: results.solution_loader.load_vars())


def _unwrapped(solver: Any) -> Any:
    """A wrapper that imitates the oldest interface keeps each call's settings for the next."""
    return next((super(kind, solver) for kind in _WRAPPERS if isinstance(solver, kind)), solver)


def _family(solver: object) -> str:
    classes = " ".join(kind.__name__ for kind in type(solver).__mro__).lower()
    return next((family for family in _OPTIONS if family in classes), "")


def _has_gap(options: Any) -> bool:
    return any(name.lower().endswith(("gap", "miprelstop")) for name in options)


def _report(ending: str, solved: bool, bound: object, load: Callable[[], object]) -> Report:
    """Each family has its own names for the same endings."""
    name = ending.lower()
    if "infeasible" in name or "unbounded" in name:
        return Report("no optimum")
    if not solved or name == "intermediatenoninteger":
        if "error" in name or "failure" in name or "licens" in name:
            raise SolverError(f"it ended with '{ending}'. Try 'highs'.")
        return Report("stopped")
    load()
    if name in ("optimal", "convergencecriteriasatisfied"):
        return Report("optimal", True, bound)
    return Report("feasible" if name == "feasible" else "stopped", True, bound)
