import math

import networkx as nx
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle


@settings(max_examples=120)
@given(cases.randoms)
def test_a_placement_without_routes_gets_the_best(rng):
    instance = cases.real_instance(rng, sizes=rng.random() < 0.5, routes=True)
    placement, cost = rng.choice(list(oracle.placements(instance))), cases.any_cost(rng)
    result = kcn.evaluate(instance, placement, cost)
    assert routing_oracle.allows(instance, placement, result.routes)
    assert result.cost == pytest.approx(oracle.cost_of(instance, placement, cost, result.routes))
    assert result.cost <= routing_oracle.problem(instance, placement).least_cost(cost) * (1 + 1e-6)
    assert kcn.evaluate(instance, placement, cost, routes=result.routes).cost == pytest.approx(
        result.cost
    )


def test_a_request_is_split_where_no_single_path_is_stable():
    result = kcn.evaluate(cases.diamond(), {})
    assert result.cost == pytest.approx(4 * 0.75 / 0.25)
    assert [route["share"] for route in result.routes] == pytest.approx([0.5, 0.5], abs=1e-4)
    assert kcn.evaluate(cases.diamond(), {}, routes=[]).cost == math.inf
    assert kcn.evaluate(cases.diamond(3), {}).max_load == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("placement", "route", "words"),
    [
        ({}, {"path": "ubs", "share": 0.5}, "add up to 0.5"),
        ({}, {"path": "ub"}, "neither holds nor serves"),
        ({"b": ["x"]}, {"path": "ubs"}, "goes on past 'b'"),
        ({"b": ["x"]}, {"path": "uasb"}, "not the start"),
        ({}, {"path": "as"}, "not the start"),
        ({}, {"path": "us"}, "no link"),
        ({}, {"path": ""}, "unknown node"),
        ({}, {"path": "ubs", "request": 1}, "at most 0"),
        ({}, {"path": "ubs", "share": -1}, "0 or more"),
        ({}, {"path": "ubs", "shar": 1}, "Did you mean 'share'"),
    ],
)
def test_routes_that_are_not_allowed_are_refused(placement, route, words):
    route = {"request": 0, "share": 1, **route, "path": list(route["path"])}
    with pytest.raises(kcn.InputError, match=words):
        kcn.evaluate(cases.diamond(capacity=1), placement, routes=[route])


def test_a_path_for_served_items_is_closed_to_the_others():
    instance = cases.diamond(0.5, 1, alternatives=[{"path": ["u", "b"], "for": "served"}])
    assert kcn.evaluate(instance, {"b": ["x"]}).hit_ratio == 0
    with pytest.raises(kcn.InputError, match="open to item 'x'"):
        kcn.evaluate(
            instance, {"b": ["x"]}, routes=[{"request": 0, "path": ["u", "b"], "share": 1}]
        )


@given(cases.randoms)
def test_a_failed_link_costs_what_the_network_without_it_does(rng):
    graph = nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=rng)
    servers = {item: rng.sample(list(graph), rng.randint(1, 2)) for item in "abc"}
    requests = [(item, node, rng.random()) for item in servers for node in graph]
    placement, link = {n: [rng.choice("abc")] for n in graph}, rng.choice(list(graph.edges))

    def cost(**options):
        parts = {"servers": servers, "requests": requests, "capacity": 1, "service_rate": 30}
        return kcn.evaluate(kcn.Instance.from_graph(graph, **parts), placement, **options).cost

    failed = cost(fail=[link])
    graph.remove_edge(*link)
    if nx.is_connected(graph):
        assert failed == pytest.approx(cost())


def test_demand_that_is_cut_off_is_reported_and_a_cache_before_the_break_still_answers():
    result = kcn.evaluate(cases.line(0.3, 0.1), {"u": ["0"]}, fail=[("v", "s")])
    assert (result.cut_off, result.cost, result.hit_ratio) == ({"u": 0.1}, 0, 1)
    both = [("s", "a"), ("b", "s")]
    result = kcn.evaluate(cases.diamond(0.5, 1), {"b": ["x"]}, fail=both)
    assert (result.cut_off, result.sources["u"].answered_by) == ({}, {"b": 0.5})
    assert kcn.evaluate(cases.diamond(0.5, 1), {}, fail=both).cut_off == {"u": 0.5}
    assert kcn.evaluate(cases.diamond(0.5), {}, fail=both[:1]).cost == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("over", [0, 1e-7, 1e-5])
def test_the_bound_on_a_price_covers_loads_up_to_1(method, over):
    """The free link may take all but what is over, and not only what a routing gives it."""
    links = [kcn.Link("s", "u", 1.0), kcn.Link("s", "a", None, price=1), kcn.Link("a", "u", None)]
    nodes, requests = map(kcn.Node, "uas"), [kcn.Request("x", "u", 1 + over, ("u", "s"))]
    detour = [{"path": list("uas")}]
    instance = kcn.Instance(
        list(nodes), links, [kcn.Item("x", ["s"])], requests, alternatives=detour
    )
    with pytest.warns(kcn.InputWarning, match="gap stays open, as a load is within 1e-08 of 1"):
        found = kcn.solve(instance, method, cost="price")
    assert over - 2e-7 <= found.lower_bound <= over + 1e-12 <= found.cost <= over + 2e-8


@pytest.mark.parametrize("spare", [1e-5, 1e-6, 0])
def test_split_traffic_near_saturation_is_settled(spare):
    instance = cases.diamond(2 * (1 - spare))
    found, best = kcn.solve(instance, "exact"), 4 / spare - 4 if spare else math.inf
    assert found.status == ("optimal" if spare else "infeasible")
    assert (found.cost or math.inf, kcn.evaluate(instance, {}).cost) == pytest.approx(
        (best, best), rel=1e-4
    )
