"""Sizes, latency, price, refill limits and routes in the blocks, against exhaustive search."""

import dataclasses
import math
from itertools import product

import networkx as nx
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle
from tests.embedding.hosts import SOLVERS, speed_ups

few = settings(max_examples=18)


def solved(model, best, rng=None, rel=3e-6):
    """Solve, compare with the optimum, and say whether there is a solution to look at."""
    if rng and rng.random() < 0.7:  # with a row of the user's, it is no longer a lone block
        model.spare = pyo.Var(bounds=(0, 1))
        model.idle = pyo.Constraint(expr=model.spare <= 1)
    with speed_ups(rng and rng.random() < 0.6):
        result = kcn.solve_model(model, gap=1e-6)
    if math.isinf(best):
        assert result.status == "infeasible"
        return False
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=rel, abs=1e-15)
    assert result.bound <= best * (1 + 1e-8)
    return True


@settings(max_examples=36)
@given(cases.randoms)
def test_sizes_refill_latency_and_price(rng):
    instance, cost = cases.real_instance(rng, most_placements=60), cases.any_cost(rng)
    model = cases.cost_model(instance, cost=cost)
    if solved(model, oracle.optimum(instance, cost), rng):
        placement = model.cache.placement()
        assert oracle.fits(instance, placement)
        for ends, link in kcn.evaluate(instance, placement, cost).links.items():
            assert pyo.value(model.cache.link_cost(*ends)) == pytest.approx(link.cost)
            assert pyo.value(model.cache.link_load(*ends)) == pytest.approx(link.load)


@few
@given(cases.randoms)
def test_a_choice_of_route(rng):
    instance = cases.real_instance(rng, sizes=rng.random() < 0.5, routes=True, most_placements=12)
    model = cases.cost_model(instance, cost=(cost := cases.any_cost(rng)))
    if solved(model, routing_oracle.optimum(instance, cost), rng, rel=1e-4):
        placement, routes = model.cache.placement(), model.cache.routes()
        assert oracle.fits(instance, placement)
        assert routing_oracle.allows(instance, placement, routes)
        true_cost = oracle.cost_of(instance, placement, cost, routes)
        assert pyo.value(model.goal) == pytest.approx(true_cost, rel=1e-6)


@few
@given(cases.randoms)
def test_served_is_exact_whatever_the_objective_rewards(rng):
    instance = cases.real_instance(rng, routes=rng.random() < 0.5, most_placements=12)
    asked = [request for request in instance.requests if request.rate > 0]
    if not asked:
        return
    request, sense = rng.choice(asked), rng.choice((1, -1))
    node = rng.choice(request.path)
    same = [r for r in asked if (r.source, r.item) == (request.source, request.item)]

    def share(placement):
        paths = [routing_oracle.paths_open_to(instance, placement, r) for r in same]
        least = [min(sense * (path[-1] == node) for path in own) for own in paths]
        return sum(r.rate * s for r, s in zip(same, least, strict=True)) / sum(r.rate for r in same)

    model = pyo.ConcreteModel()
    model.loads = kcn.LoadBlock(instance=instance)
    model.goal = pyo.Objective(
        expr=2 + sense * model.loads.served(request.source, request.item, node)
    )
    assert solved(model, 2 + min(map(share, oracle.placements(instance, full=False))), rng)


@few
@given(cases.randoms)
def test_links_that_may_be_left_unbuilt(rng):
    instance = cases.real_instance(rng, routes=rng.random() < 0.7, most_placements=4)
    cost, links = cases.any_cost(rng), rng.sample(instance.links, 2)
    offers = {(e.source, e.target): [0, 2 * (e.service_rate or 1e13)] for e in links}
    price = 0.1 * min(routing_oracle.optimum(instance, cost), 1e3) or 1.0

    def least(rates):
        chosen = dict(zip(offers, rates, strict=True))
        built = instance.replace(
            links=[
                dataclasses.replace(
                    e, service_rate=chosen.get((e.source, e.target)) or e.service_rate
                )
                for e in instance.links
            ]
        )
        gone = [e for e in built.links if chosen.get((e.source, e.target)) == 0]
        idle = sum(oracle.link_cost(built, e, 0, 0, cost) for e in gone)

        def usable(path):
            return all(chosen.get(ends) != 0 for ends in zip(path[1:], path, strict=False))

        costs = [math.inf]
        for placement in oracle.placements(built):
            paths = [
                [
                    p
                    for p in routing_oracle.paths_open_to(built, placement, r)
                    if usable(p) or not r.rate
                ]
                for r in built.requests
            ]
            if all(paths):
                costs.append(routing_oracle.Problem(built, paths).least_cost(cost) - idle)
        return min(costs) + price * (len(offers) - len(gone))

    model = cases.model_of(instance, cost=cost, service_rates=offers)
    spent = sum(price * model.cache.uses_rate(*ends, rates[1]) for ends, rates in offers.items())
    model.goal = pyo.Objective(expr=model.cache.cost + spent)
    solved(model, min(map(least, product(*offers.values()))), rng, rel=1e-4)


def sized_line(capacity, **options):
    line = cases.line(3e-13, 2e-13, 2e-13, capacity=capacity)
    sizes = 10**12, 10**12 - 1, 2
    items = [kcn.Item(str(at), ["s"], size=size) for at, size in enumerate(sizes)]
    nodes = [kcn.Node("u", capacity), kcn.Node("v"), kcn.Node("s")]
    return kcn.Instance(nodes, line.links, items, line.requests, **options)


@pytest.mark.filterwarnings("ignore:The gap cannot be closed")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers, None])
@pytest.mark.parametrize(("short", "held"), [(0, ["0", "1"]), (1, ["0"])])
def test_a_cache_is_never_one_byte_over(solver, domain, short, held):
    model, capacity = pyo.ConcreteModel(), 2 * 10**12 - 1 - short
    model.bytes = pyo.Var(domain=domain or pyo.Reals, bounds=(0, capacity))
    model.cache = kcn.CacheNetworkBlock(
        instance=sized_line(capacity), capacity={"u": model.bytes} if domain else None
    )
    model.goal = pyo.Objective(expr=model.cache.cost)
    result = kcn.solve_model(model, solver=solver)
    # With both items held, 4e-13 of the cost is left, and no solver can bound that to a gap.
    assert result.status == "optimal" or (not short and result.bound <= result.objective < 1e-12)
    assert [item for item in model.cache.placement()["u"] if item != "2"] == held
    assert oracle.fits(model.cache.instance, model.cache.placement())


def test_a_placement_that_a_plain_solve_overfilled_is_not_returned():
    model = cases.cost_model(sized_line(2 * 10**12 - 2))
    for item in "01":
        model.cache.stores("u", item).set_value(1)
    with pytest.raises(kcn.InputError, match="is 1 over its limit"):
        model.cache.placement()


def test_an_uncacheable_item_is_never_stored():
    line = cases.line(0.5, 0.2)
    items = [kcn.Item("0", ["s"], cacheable=False), kcn.Item("1", ["s"])]
    model = cases.model_of(
        kcn.Instance(
            [kcn.Node("u", 2), kcn.Node("v"), kcn.Node("s")], line.links, items, line.requests
        )
    )
    model.goal = pyo.Objective(expr=model.cache.cost - model.cache.stores("u", "0"))
    assert solved(model, 2.0)
    assert model.cache.placement() == {"u": ["1"]}


def two_ways(headroom, **options):
    """One request, which loads both of its ways to 1 - `headroom` when it is split evenly."""
    return kcn.Instance.from_graph(
        nx.cycle_graph(["home", "left", "origin", "right"]),
        servers={"a": "origin"},
        requests=[("a", "home", 2 * (1 - headroom))],
        service_rate=1,
        **options,
    ).with_alternatives(paths=2)


@pytest.mark.parametrize("headroom", [1e-5, 1e-6])
def test_split_traffic_near_saturation_closes(headroom):
    instance, best = two_ways(headroom), 4 * (1 - headroom) / headroom
    result, solution = kcn.solve_model(cases.cost_model(instance)), kcn.solve(instance, "exact")
    assert result.status == solution.status == "optimal"
    assert (result.objective, solution.cost) == pytest.approx((best, best), rel=1e-4)
    assert max(result.bound, solution.lower_bound) <= best * (1 + 1e-9)


@pytest.mark.parametrize("headroom", [0, 1e-15])
def test_split_traffic_at_saturation_is_infeasible_whatever_the_hosts_integers(headroom):
    model = cases.model_of(two_ways(headroom))
    model.count = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 1000))
    model.goal = pyo.Objective(expr=model.cache.cost + sum(model.count.values()))
    assert kcn.solve_model(model, work_limit=5).status == "infeasible"
