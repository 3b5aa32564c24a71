"""Ways in which HiGHS gives a wrong answer with no error, each tried on the real solver."""

import math
import random
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine import highs
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation


def knapsack(size=12, weight=1.0, worth=1.0, constant=0.0, rows=1):
    rng = random.Random(0)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), domain=pyo.Binary)
    model.room = pyo.ConstraintList()
    for _ in range(rows):
        used = sum(rng.randint(10, 99) * weight * x for x in model.x.values())
        model.room.add(used <= 25 * size * weight)
    value = sum(rng.randint(50, 99) * worth * x for x in model.x.values())
    model.goal = pyo.Objective(expr=value + constant, sense=pyo.maximize)
    return model


def program_of(model):
    return OuterApproximation(CompiledModel(model)).program


@pytest.mark.parametrize(
    "scale", [{"weight": 1e16}, {"weight": 1e-12}, {"worth": 1e-12}, {"worth": 1e20}]
)
def test_huge_and_tiny_coefficients_change_nothing(scale):
    expected = kcn.solve_model(knapsack(), gap=0).objective * scale.get("worth", 1)
    result = kcn.solve_model(knapsack(**scale), gap=0)
    assert (result.objective, result.bound) == pytest.approx((expected, expected), rel=1e-8, abs=0)


def test_the_bound_is_the_dual_bound_and_not_the_objective():
    best = kcn.solve_model(knapsack(30, rows=3), gap=0).objective
    result = kcn.solve_model(knapsack(30, rows=3, constant=1e6), gap=1e-2)
    assert result.bound - 1e6 >= best >= result.objective - 1e6


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_coefficient_that_is_no_number_is_refused(bad):
    model = knapsack()
    model.broken = pyo.Constraint(expr=bad * model.x[0] + model.x[1] <= 1)
    with pytest.raises(kcn.InputError, match="broken has an infinite or NaN"):
        kcn.solve_model(model)


def test_an_unfinished_lp_gives_no_bound_beyond_the_obvious():
    model = knapsack(200, rows=50)
    program = program_of(model)
    outcome = HighsSession(program).solve_relaxed(Budget(0), 1.0)
    assert (outcome.status, outcome.values) == ("stopped", None)
    assert outcome.bound == program.box_bound()


@pytest.mark.parametrize("grace", [30, 0], ids=["HiGHS stops", "we do not wait"])
def test_a_stopped_mip_keeps_its_incumbent_and_bound(grace, monkeypatch):
    budget, check_in = Budget(), highs._Search._check_in

    def impatient(thread, call):
        check_in(thread, call)
        if thread.values is not None and thread.bound > program.box_bound() and thread.values.any():
            budget.interrupted = True
            time.sleep(0.1)

    monkeypatch.setitem(vars(highs.SETTINGS), "milp_grace", grace)
    monkeypatch.setattr(highs._Search, "_check_in", impatient)
    model = knapsack(120, rows=30)
    program = program_of(model)
    outcome = HighsSession(program).solve(budget, gap=0, magnitude=1e4)
    assert outcome.status == "stopped"
    assert program.box_bound() < outcome.bound < program.objective @ outcome.values < 0
    assert outcome.bound <= -kcn.solve_model(model, gap=0.03).objective


def test_rows_added_later_reach_the_solver():
    model = knapsack()
    program = program_of(model)
    session = HighsSession(program)
    assert session.solve(Budget(), gap=0, magnitude=1).values.sum() > 1.5
    program.add(Rows.of(1, (np.zeros(1, int), np.arange(len(program)), 1.0), upper=1.0))
    assert session.solve(Budget(), gap=0, magnitude=1).values.sum() == pytest.approx(1)


def test_a_misspelt_option_is_an_error():
    with pytest.raises(kcn.SolverError, match="mip_gapp"):
        highs.Highs(mip_gapp=0.1)


@pytest.mark.parametrize(("value", "status"), [(0, "optimal"), (1, "infeasible")])
def test_a_model_with_no_free_variable(value, status):
    model = knapsack()
    model.x.fix(value)
    assert kcn.solve_model(model).status == status


def test_constraints_that_are_not_linear_rows_are_not_ignored():
    model = knapsack()
    model.one_of = pyo.SOSConstraint(var=model.x, sos=1)
    with pytest.raises(kcn.InputError, match="one_of is a SOSConstraint"):
        kcn.solve_model(model)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("row_limit", [math.inf, 3e13])
def test_a_far_bound_is_kept_where_it_matters(sense, row_limit):
    model = pyo.ConcreteModel()
    model.y, model.z = pyo.Var(bounds=(-1e13, 1e13)), pyo.Var(bounds=(0, 1))
    model.near = pyo.Constraint(expr=sense * model.y + model.z <= 1)
    if row_limit < math.inf:
        model.far = pyo.Constraint(expr=-sense * model.y - model.z <= row_limit)
    model.goal = pyo.Objective(expr=model.y, sense=sense)
    program = program_of(model)
    program.unit[:] = 1.0
    outcome = HighsSession(program).solve(Budget(), gap=0.0, magnitude=1.0)
    assert program.value(outcome.values) == pytest.approx(-1e13)


def test_a_refused_batch_of_rows_is_an_error():
    master = highs.RestrictedMaster(groups=0)
    master.add_columns(np.ones(1), np.zeros(1), np.ones(1))
    with pytest.raises(kcn.SolverError, match="refused the rows"):
        master.add_rows(np.ones(1), np.ones(1), Rows.of(1, ([0], [0], 1e16)).matrix)


@pytest.mark.parametrize(("integral", "share"), [(False, 0.7), (True, 0.3)])
def test_a_work_limit_stops_a_solve_at_the_same_place_each_time(integral, share):
    program = program_of(knapsack(30, rows=8) if integral else knapsack(200, rows=50))

    def run(limit):
        session, budget = HighsSession(program), Budget(work_limit=limit)
        solve = partial(session.solve, gap=0) if integral else session.solve_relaxed
        outcome = solve(budget, magnitude=1e3)
        return outcome.status, outcome.bound, budget.spent, budget.work

    status, best, _, work = run(None)
    first, second = run(share * work), run(share * work)
    assert (status, first[0], first[2]) == ("optimal", "stopped", True)
    assert first == second
    assert first[1] < best
