import subprocess
import sys

import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from tests import cases


def model_with_a_dual(sense=pyo.minimize):
    model = cases.model_of(cases.line(0.5, 0.2))
    model.dual, model.bought = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Var(initialize=9)
    model.supply = pyo.Constraint(expr=model.bought >= 5)
    model.goal = pyo.Objective(expr=sense * (model.cache.cost + 2 * model.bought), sense=sense)
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_it_answers_as_pyomos_solvers_do(sense, capsys):
    model = model_with_a_dual(sense)
    with pyo.SolverFactory("kcn", options={"gap": 0.5}) as solver:
        assert solver.available()
        results = solver.solve(
            model, tee=True, timelimit=60, options={"gap": 1e-7}, keepfiles=False
        )
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound <= results.problem.upper_bound
    for figure in results.problem.lower_bound, results.problem.upper_bound, pyo.value(model.goal):
        assert figure == pytest.approx(sense * 10.5)
    assert "optimal: objective" in capsys.readouterr().out
    assert dict(solver.options) == {"gap": 0.5}


def test_a_solution_that_is_not_loaded_can_be_later():
    model = model_with_a_dual()
    results = pyo.SolverFactory("kcn").solve(model, load_solutions=False)
    assert (model.bought.value, model.cache.placement(), len(model.dual)) == (9, {}, 0)
    model.solutions.load_from(results)
    assert pyo.value(model.goal) == pytest.approx(10.5)
    assert model.cache.placement() == {"u": ["0"]}
    assert model.dual[model.supply] == pytest.approx(2)


@pytest.mark.parametrize("load", [True, False])
def test_endings_without_a_solution(load):
    def ending(**keywords):
        results = pyo.SolverFactory("kcn").solve(model, load_solutions=load, **keywords)
        assert not pyo.check_optimal_termination(results)
        assert (model.bought.value, len(results.solution)) == (9, 0)
        return results.solver.termination_condition

    model = model_with_a_dual()
    assert ending(timelimit=0) == "maxTimeLimit"
    model.supply.deactivate()
    assert ending() == "unbounded"
    model.supply.activate()
    model.target = pyo.Constraint(expr=model.cache.cost <= 0.4)
    assert ending() == "infeasible"


def test_what_it_does_not_know_is_named():
    model, solver = model_with_a_dual(), pyo.SolverFactory("kcn")
    with pytest.raises(kcn.InputError, match=r"option 'mipgap'.*gap"):
        solver.solve(model, options={"mipgap": 0.1})
    with pytest.raises(kcn.InputError, match="Did you mean 'timelimit'"):
        solver.solve(model, time_limit=1)


def test_a_block_registers_it():
    program = (
        "import kcn_pyomo as k, pyomo.environ as p; k.LoadBlock; print('kcn' in p.SolverFactory)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"
