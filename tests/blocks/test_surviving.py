"""Blocks with caches down, and blocks that must survive each single failure."""

import math

import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from tests import cases, failure_oracle
from tests.algorithms.test_surviving import ROUNDS, chain, drawn, square


@pytest.mark.parametrize("seed", range(100, 100 + ROUNDS // 2))
def test_agrees_with_enumeration(seed):
    instance, kind, limit, peaks, cost = drawn(seed)
    limit *= 1.0001  # the limits are constraints like a user's, with their tolerance
    try:
        model = cases.cost_model(instance, cost=cost, survive=kind, max_load=limit)
    except kcn.InputError as refusal:
        assert (instance.routing, "List alternatives" in str(refusal)) == ("any", True)  # noqa: PT017
        return
    result = kcn.solve_model(model, gap=1e-6)
    costs = (failure_oracle.cost(instance, p, cost) for p, peak in peaks if peak <= limit)
    if (best := min(costs, default=math.inf)) == math.inf:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-3))
        after = kcn.evaluate(instance, model.cache.placement(), each_failure=kind)
        assert all(failure["max_load"] <= limit * (1 + 1e-5) for failure in after.failures)


def test_stranded_requests_count_only_if_they_are_answered():
    model = cases.cost_model(chain(), survive="links", max_load=0.5)
    assert kcn.solve_model(model).status == "optimal"
    assert model.cache.placement() == {"m": ["y"]}


def test_a_cache_that_is_down_answers_nothing():
    model = cases.cost_model(square(), down=[2])
    assert kcn.solve_model(model).objective == pytest.approx(kcn.evaluate(square(), {}).cost)


def test_the_cheapest_design_follows_its_demand():
    model = pyo.ConcreteModel()
    model.growth, model.room = pyo.Param(mutable=True, initialize=1), pyo.Var(domain=pyo.Binary)
    model.net = kcn.CacheNetworkBlock(
        instance=square(),
        capacity={2: model.room},
        service_rates={("s", 2): [0.5, 2]},
        demand=model.growth,
        survive="links",
    )
    model.spending = pyo.Objective(expr=model.room + 5 * model.net.uses_rate("s", 2, 2))
    for growth, spending in (0.4, 0), (1, 1), (1.2, None):
        model.growth.set_value(growth)
        assert kcn.solve_model(model).objective == pytest.approx(spending)
    model.growth.set_value(1)
    model.room.fix(0)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.spending) == pytest.approx(5)
    built = model.net.built_instance()
    assert kcn.evaluate(built, {}, each_failure="links").failures[0]["max_load"] == 0.8
