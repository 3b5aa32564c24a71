"""Any route, against the oracle that is given every simple path.

Run as a module for more instances: python -m tests.algorithms.test_any_route 0 1000
"""

import math
import random
import sys
from functools import cache
from itertools import islice

import networkx as nx
import numpy as np
import pytest

import kcn_pyomo as kcn
from kcn_pyomo.settings import Rate
from tests import cases, oracle, routing_oracle

NO_MILP = {"milp": Rate(math.inf, 0), "loose_milp": Rate(math.inf, 0)}


def with_every_path(instance):
    graph = nx.Graph((e.source, e.target) for e in instance.links)
    sources = sorted({request.source for request in instance.requests})
    paths = (p for s in sources for p in nx.all_simple_paths(graph, s, set(graph) - {s}))
    return instance.replace(routing="listed", alternatives=[{"path": path} for path in paths])


def drawn(seed, most_placements=8):
    """An instance with any route, the same with every path listed, and a cost."""
    rng = random.Random(seed)
    while True:
        plain = cases.real_instance(rng, sizes=rng.random() < 0.5)
        if 0 < len(plain.requests) <= 5 and len(plain.links) >= 2 * len(plain.nodes):
            listed = with_every_path(plain)
            if len(list(islice(oracle.placements(listed), most_placements + 1))) <= most_placements:
                return plain.replace(routing="any"), listed, cases.any_cost(rng)


@cache
def optimum(seed):
    return routing_oracle.optimum(*drawn(seed)[1:])


def agrees(solution, listed, cost, best, gap=1e-4):
    if best == math.inf:
        assert solution.status == "infeasible"
        return
    assert solution.status == "optimal"
    assert oracle.fits(listed, solution.placement)
    assert routing_oracle.allows(listed, solution.placement, solution.routes)
    true = oracle.cost_of(listed, solution.placement, cost, solution.routes)
    assert solution.cost == pytest.approx(true, rel=1e-7)
    assert solution.lower_bound <= best * (1 + 1e-9)
    assert solution.cost <= best * (1 + 1.01 * gap)


@pytest.mark.parametrize("seed", range(200, 206))
def test_the_optimum_is_that_over_every_simple_path(seed):
    instance, listed, cost = drawn(seed)
    solution = kcn.solve(instance, cost=cost, work_limit=20)
    agrees(solution, listed, cost, optimum(seed))


@pytest.mark.parametrize("seed", range(102, 107))
def test_a_placement_gets_its_best_routing_and_demand_its_greatest_growth(seed):
    instance, listed, cost = drawn(seed)
    placement = random.Random(seed).choice(list(oracle.placements(listed)))
    result = kcn.evaluate(instance, placement, cost)
    assert routing_oracle.allows(listed, placement, result.routes)
    assert result.cost == pytest.approx(oracle.cost_of(listed, placement, cost, result.routes))
    assert result.cost <= routing_oracle.problem(listed, placement).least_cost(cost) * (1 + 1e-6)
    growth, peak = kcn.stability(instance), routing_oracle.least_peak(listed)
    assert growth.status == "optimal"
    assert growth.max_load == pytest.approx(peak, rel=2e-4)
    assert not peak or growth.upper_bound * peak >= 1 - 1e-7


@pytest.mark.parametrize("seed", range(201, 205))
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"working_set_from": 0}, id="working set"),
        pytest.param(
            {"milp": Rate(0, 0), "loose_milp": Rate(0, 0), "settling_steps": 0}, id="MILP"
        ),
        pytest.param(NO_MILP, id="trees"),
    ],
)
def test_each_stage_bounds_every_route(seed, settings):
    instance, listed, cost = drawn(seed)
    with cases.tuned(**settings):
        agrees(kcn.solve(instance, cost=cost, work_limit=20), listed, cost, optimum(seed))


def test_sizes_that_have_no_paths_of_their_own_are_priced_from_below():
    rng, graph = np.random.default_rng(0), nx.complete_graph(5)
    for *_, edge in graph.edges(data=True):
        edge.update(latency=rng.random(), service_rate=100 * rng.random())
    sizes = {size: size for size in range(1, 100, 7)}
    requests = [(item, source, 1e-3) for item in sizes for source in (1, 2, 3)]
    parts = {"servers": dict.fromkeys(sizes, 0), "requests": requests, "sizes": sizes}
    instance = kcn.Instance.from_graph(graph, **parts, routing="any")
    best = kcn.solve(with_every_path(instance), kcn.Auto(gap=1e-7), cost="delay")
    assert kcn.solve(instance, cost="delay").cost == pytest.approx(best.cost, rel=1e-6)
    with cases.tuned(sizes_routed=(3, 3), **NO_MILP):
        rough = kcn.solve(instance, cost="delay")
    assert 0.9 * best.cost < rough.lower_bound < best.lower_bound * (1 - 1e-4)
    assert (rough.status, rough.stop_reason) == ("feasible", "finished")


def diamond(rate, capacity=0):
    return cases.diamond(rate, capacity, alternatives=[], routing="any")


def test_an_overloaded_shortest_path_is_relieved_or_proved_hopeless():
    assert kcn.solve(diamond(1.5)).cost == pytest.approx(4 * 0.75 / 0.25)
    assert kcn.solve(diamond(2)).status == "infeasible"
    growth = kcn.stability(diamond(4), gap=1e-8, work_limit=0.01)
    assert (growth.factor, growth.upper_bound) == pytest.approx((0.5, 0.5))


def test_a_network_with_no_links_costs_nothing():
    alone = [kcn.Node("a", 1)], [], [kcn.Item("x", ["a"])], [kcn.Request("x", "a")]
    for parts in alone, ([], [], [], []):
        assert kcn.solve(kcn.Instance(*parts, routing="any")).cost == 0


def test_a_link_that_is_out_is_on_no_route():
    result = kcn.evaluate(diamond(0.5, 1), {"b": ["x"]}, fail=[("u", "b")])
    assert result.routes == [{"request": 0, "path": ["u", "a", "s"], "share": 1}]


def test_a_given_route_may_take_any_path_from_its_source():
    def cost(path):
        routes = [{"request": 0, "path": list(path)}]
        return kcn.evaluate(diamond(0.5, 1), {"b": ["x"]}, routes=routes).cost

    assert (cost("uas"), cost("ub")) == pytest.approx((2, 1))
    for path, words in ("as", "from 'u'"), ("uasb", "goes on past 's'"), ("uaub", "twice"):
        with pytest.raises(kcn.InputError, match=words):
            cost(path)


def test_the_papers_methods_say_that_they_choose_no_routes():
    with pytest.warns(kcn.InputWarning, match="greedy has no choice of route"):
        solution = kcn.solve(diamond(0.5), "greedy")
    assert (solution.cost, solution.lower_bound) == pytest.approx((4 / 3, 4 / 3), rel=1e-4)


def test_too_many_pairs_are_refused_with_the_way_round(monkeypatch):
    monkeypatch.setattr("kcn_pyomo.network.detours.MOST_OPTIONS", 0)
    with pytest.raises(kcn.InputError, match="Use --paths and --nearby"):
        kcn.solve(diamond(0.5, 1))


def test_the_simulator_agrees_with_the_predicted_delay():
    instance = kcn.generate("geant", load=1.2, capacity=1, routing="any")
    solution = kcn.solve(instance, kcn.Auto(gap=0.02), cost="delay")
    run = kcn.simulate(instance, solution.placement, routes=solution.routes, requests=5000)
    assert run.delay.predicted == pytest.approx(solution.cost)
    assert run.delay.mean == pytest.approx(solution.cost, rel=0.05)


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        test_the_optimum_is_that_over_every_simple_path(number)
