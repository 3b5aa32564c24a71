"""Other solvers, through each of Pyomo's interfaces. Those that are absent are skipped."""

import importlib.util
import random
import shutil

import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.pyomo_solver import run
from tests import cases, oracle

NAMES = {
    "gurobipy": "gurobi gurobi_direct gurobi_persistent appsi_gurobi gurobi_persistent_v2",
    "cplex": "cplex_direct cplex_persistent appsi_cplex",
    "xpress": "xpress xpress_persistent xpress_direct_v2",
    "pyscipopt": "scip_direct scip_persistent",
    "highspy": "appsi_highs",
}
OTHERS = [
    pytest.param(name, marks=pytest.mark.skipif(not present, reason="not installed"))
    for present, names in (
        *((importlib.util.find_spec(module), names) for module, names in NAMES.items()),
        (shutil.which("scip"), "scip"),
    )
    for name in names.split()
]
pytestmark = pytest.mark.filterwarnings("ignore:Using the Community license")


def market_split():
    """Cornuejols and Dawande's problem, which no solver closes in hours. Its bound stays at 1."""
    rng, model = random.Random(0), pyo.ConcreteModel()
    model.x, model.miss = pyo.Var(range(60), domain=pyo.Binary), pyo.Var(range(6))
    model.rows = pyo.ConstraintList()
    for miss in model.miss.values():
        weights = [rng.randrange(100) for _ in model.x]
        surplus = pyo.sum_product(weights, model.x, index=range(60)) - sum(weights) // 2
        model.rows.add(miss >= surplus)
        model.rows.add(miss >= -surplus)
    model.goal = pyo.Objective(expr=1 + 1e-3 * sum(model.miss.values()))
    return model


@pytest.mark.parametrize("name", OTHERS)
def test_a_gap_finer_than_the_solvers_own_is_closed(name):
    instance = cases.stable_instance(random.Random(3), most_placements=100)
    model = cases.cost_model(instance, tangent_error=0.1)
    result, best = kcn.solve_model(model, gap=1e-6, solver=name), oracle.optimum(instance)
    assert result.status == "optimal"
    assert best * (1 - 2e-6) <= result.bound <= best * (1 + 1e-9)
    model.rule = pyo.Constraint(expr=model.cache.cost <= best * 0.99)
    assert kcn.solve_model(model, solver=name).status == "infeasible"


@pytest.mark.parametrize("name", OTHERS)
def test_the_gap_and_the_time_limit_are_passed_on(name):
    solver = pyo.SolverFactory(name)
    loose = run(solver, market_split(), Budget(60), gap=0.5)
    assert loose.ending == "optimal"
    assert loose.bound == pytest.approx(1)
    assert run(solver, market_split(), Budget(0.3), gap=0.0)[:2] == ("stopped", True)
    assert not dict(solver.options)
