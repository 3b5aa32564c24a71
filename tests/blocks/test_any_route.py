import dataclasses
import math
from itertools import product

import networkx as nx
import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle
from tests.algorithms.test_any_route import diamond, drawn, optimum


@pytest.mark.parametrize("seed", range(201, 206))
def test_a_model_reaches_the_optimum_over_every_simple_path(seed):
    instance, listed, cost = drawn(seed)
    model = cases.cost_model(instance, cost=cost)
    model.own = pyo.Var(bounds=(0, 1))  # so that the model is not handed to solve
    model.row = pyo.Constraint(expr=model.own <= 0.5)
    result, best = kcn.solve_model(model, work_limit=30), optimum(seed)
    assert result.status == ("infeasible" if best == math.inf else "optimal")
    if best < math.inf:
        placement, routes = model.cache.placement(), model.cache.routes()
        assert routing_oracle.allows(listed, placement, routes)
        assert result.objective == pytest.approx(oracle.cost_of(listed, placement, cost, routes))
        assert result.bound <= best * (1 + 1e-7)
        assert result.objective <= best * (1 + 2e-4)


def test_links_are_built_over_every_route():
    requests = [(item, node, 0.2 * node) for item in "xy" for node in (1, 2, 3)]
    parts = {"servers": {"x": 0, "y": 1}, "requests": requests, "capacity": {3: 1}}
    instance = kcn.Instance.from_graph(nx.wheel_graph(4), **parts, service_rate=0.7, routing="any")
    offers = {(0, 2): (0, 2), (0, 3): (0, 1, 3), (1, 3): (0, 2)}

    def total(rates):
        rate = dict(zip(offers, rates, strict=True))
        links = [
            dataclasses.replace(e, service_rate=rate.get((e.source, e.target), 0.7) or 1e-9)
            for e in instance.links
        ]
        return kcn.solve(instance.replace(links=links)).cost or math.inf

    model = cases.model_of(instance, service_rates=offers)
    spent = sum(r * model.cache.uses_rate(*link, r) for link in offers for r in offers[link])
    model.goal = pyo.Objective(expr=model.cache.cost + 0.8 * spent)
    result = kcn.solve_model(model)
    best = min(total(rates) + 0.8 * sum(rates) for rates in product(*offers.values()))
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=3e-4))
    assert 0 in model.cache.chosen_rates().values()


def test_a_plain_solver_takes_the_block():
    model = cases.cost_model(diamond(1.5))
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.goal) == pytest.approx(12, rel=2e-3)
    assert kcn.evaluate(diamond(1.5), {}, routes=model.cache.routes()).cost < 12.03


def test_what_flows_cannot_state_is_refused_by_name():
    model = cases.cost_model(diamond(0.5, 1))
    with pytest.raises(kcn.InputError, match=r"served\(\).*with_alternatives"):
        model.cache.served("u", "x", "b")
    model.busy = pyo.Constraint(expr=model.cache.link_load("a", "u") >= 0.1)
    with pytest.raises(kcn.InputError, match=r"gain from a higher load.*with_alternatives"):
        kcn.solve_model(model)


def test_a_source_delay_is_that_of_its_routes():
    model = cases.model_of(instance := diamond(1.0))
    model.goal = pyo.Objective(expr=model.cache.source_delay("u"))
    assert kcn.solve_model(model, gap=1e-3).objective == pytest.approx(4, rel=2e-3)
    routed = kcn.evaluate(instance, {}, routes=model.cache.routes())
    assert routed.sources["u"].delay == pytest.approx(pyo.value(model.goal))
