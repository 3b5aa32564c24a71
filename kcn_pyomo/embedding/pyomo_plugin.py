"""`SolverFactory("kcn")`: `solve_model`, called and answering as Pyomo's own solvers do."""

import inspect
import re
import time
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.gdp import Disjunct
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults
from pyomo.opt import SolverStatus as Status
from pyomo.opt import TerminationCondition as Ending

import kcn_pyomo  # whose names load on first use, so that registering costs nothing
from kcn_pyomo.errors import InputError, check_choice

# Tools pass these to any solver. We write no files, and always start from the model's values.
_NOT_NEEDED = ("keepfiles", "symbolic_solver_labels", "warmstart", "report_timing", "suffixes")
_SECONDS_A_LINE = 0.5
_ENDINGS = {  # by status, or else by stop reason
    "optimal": (Status.ok, Ending.optimal),
    "infeasible": (Status.warning, Ending.infeasible),
    "time-limit": (Status.aborted, Ending.maxTimeLimit),
    "work-limit": (Status.aborted, Ending.maxIterations),
    "interrupted": (Status.aborted, Ending.userInterrupt),
    "finished": (Status.warning, Ending.other),
}


@pyo.SolverFactory.register("kcn", doc="kcn_pyomo's solve_model, for models with cache blocks")
class KcnSolver(OptSolver):
    """Its `options` are the keywords of `solve_model`."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(type="kcn", **keywords)
        self._capabilities.linear = self._capabilities.integer = True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", kcn_pyomo.__version__)))

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        **others: Any,
    ) -> SolverResults:
        for name in (name for name, value in others.items() if value is not None):
            check_choice("keyword", name, ("tee", "timelimit", "load_solutions", *_NOT_NEEDED))
        given = {**self.options, **(options or {})}
        for name in given:
            check_choice("option", name, [*inspect.signature(kcn_pyomo.solve_model).parameters][1:])
        given |= {} if timelimit is None else {"time_limit": timelimit}
        given |= {"progress": _Log()} if tee else {}
        results = SolverResults()
        results.solver.name, results.problem.name = "kcn", getattr(model, "name", None)
        held = None if load_solutions else _HeldBack(model)
        try:
            result = kcn_pyomo.solve_model(model, **given)
            if held is not None and result.objective is not None:
                held.put_in(results, result)
        except InputError as error:
            if "is unbounded" not in str(error):
                raise
            results.solver.status, results.solver.message = Status.warning, str(error)
            results.solver.termination_condition = Ending.unbounded
            return results
        finally:
            if held is not None:
                held.restore()
        _describe(results, model, result)
        if tee:
            print(f"{results.solver.message}: objective {result.objective}, bound {result.bound}")
        return results


def _describe(results: SolverResults, model: Any, result: "kcn_pyomo.ModelResult") -> None:
    solver, problem = results.solver, results.problem
    ending = _ENDINGS.get(result.status) or _ENDINGS[result.stop_reason]
    solver.status, solver.termination_condition = ending
    solver.message, solver.wallclock_time = result.status, result.seconds
    goals = list(model.component_data_objects(pyo.Objective, active=True))
    problem.number_of_objectives = len(goals)
    problem.sense = goals[0].sense if goals else pyo.minimize
    lower, upper = (result.bound, result.objective)[:: int(problem.sense)]
    problem.lower_bound = -float("inf") if lower is None else lower
    problem.upper_bound = float("inf") if upper is None else upper


class _HeldBack:
    """A model's values and duals, so that a solution can go to the results in its place."""

    def __init__(self, model: Any) -> None:
        blocks = model.model().block_data_objects(descend_into=(pyo.Block, Disjunct))
        own = (v for b in blocks for v in b.component_data_objects(pyo.Var, descend_into=False))
        self._values = [(variable, variable.value) for variable in own if not variable.fixed]
        dual = model.component("dual")
        imports = isinstance(dual, pyo.Suffix) and dual.import_enabled()
        self._dual = dual if imports else pyo.ComponentMap()
        self._duals = list(self._dual.items())

    def put_in(self, results: SolverResults, result: "kcn_pyomo.ModelResult") -> None:
        solution, symbols = Solution(), SymbolMap(labeler=pyo.NumericLabeler("x"))
        solution.status, solution.gap = SolutionStatus(result.status), result.gap
        for variable, _ in self._values:
            if variable.value is not None:
                solution.variable[symbols.getSymbol(variable)] = {"Value": variable.value}
        for constraint, dual in self._dual.items():
            solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}
        results.solution.insert(solution)
        vars(results).update(_smap=symbols)  # where `model.solutions.load_from` looks

    def restore(self) -> None:
        for variable, value in self._values:
            variable.set_value(value, skip_validation=True)
        self._dual.clear()
        self._dual.update(self._duals)


class _Log:
    def __init__(self) -> None:
        self._began, self._last = time.monotonic(), (-_SECONDS_A_LINE, "")

    def __call__(self, line: str) -> None:
        now = time.monotonic() - self._began
        if line != self._last[1] and now >= self._last[0] + _SECONDS_A_LINE:
            self._last = now, line
            print(f"{now:7.1f} s  {line}", flush=True)
