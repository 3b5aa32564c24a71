"""The certificate with sizes, latency, price, refill limits and a choice of route."""

import math
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo import arrays
from kcn_pyomo.algorithms.core.methods import as_method
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.tree import Tree
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.algorithms.drivers.solving import run
from kcn_pyomo.algorithms.heuristics.local_search import Kicks, improve
from kcn_pyomo.algorithms.lagrangian.bound import lagrangian_bound
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.budget import Budget
from kcn_pyomo.generators import families
from kcn_pyomo.settings import SETTINGS
from tests import cases, oracle, routing_oracle
from tests.algorithms.test_bounds import CountedBudget


def drawn(rng, routes, **options):
    sizes, most = rng.random() < (0.5 if routes else 0.9), 12 if routes else 150
    instance = cases.real_instance(rng, sizes=sizes, routes=routes, most_placements=most, **options)
    return instance, cases.any_cost(rng)


def optimum(instance, cost):
    return (routing_oracle if instance.alternatives else oracle).optimum(instance, cost)


def least_with(instance, cost, decided):
    """The optimum of the placements that hold, or do not hold, these pairs."""
    return min(
        routing_oracle.problem(instance, placement).least_cost(cost)
        if instance.alternatives
        else oracle.cost_of(instance, placement, cost)
        for placement in oracle.placements(instance, full=False)
        if all((item in placement.get(at, ())) == held for (at, item), held in decided.items())
    )


def check(instance, cost, solution, gap=1e-4):
    best = optimum(instance, cost)
    assert (solution.lower_bound or 0) <= best * (1 + 1e-9)
    assert solution.status != "infeasible" or best == math.inf
    assert solution.status != "optimal" or solution.cost <= best * (1 + 1.01 * gap)
    if solution.placement is not None:
        assert oracle.fits(instance, solution.placement)
        assert routing_oracle.allows(instance, solution.placement, solution.routes)
        true_cost = oracle.cost_of(instance, solution.placement, cost, solution.routes)
        assert solution.cost == pytest.approx(true_cost, rel=1e-7, abs=0)
    return best


@contextmanager
def as_if_large():
    """The working set, shards of a few terms and short runs, with no MILP to make up for them."""
    short = {"penalty_steps": 5, "knapsack_steps": 20, "branch_steps": 10, "dive_steps": 10}
    large = {"working_set_from": 0, "scaled_steps_from": 0, "part_size": 8, "lp_terms": -1}
    with pytest.MonkeyPatch.context() as patch, cases.tuned(**large, **short):
        patch.setattr(stages, "MOST_MILP_TERMS", -1)
        patch.setattr(arrays, "_cores", lambda: 1)
        yield


@pytest.mark.parametrize(("routes", "examples"), [(False, 120), (True, 60)])
def test_exact_agrees_with_exhaustive_search(routes, examples):
    @settings(max_examples=examples)
    @given(cases.randoms)
    def agrees(rng):
        instance, cost = drawn(rng, routes)
        solution = kcn.solve(instance, kcn.Exact(gap=1e-6), cost=cost)
        best = check(instance, cost, solution, 1e-6)
        assert solution.status == ("optimal" if best < math.inf else "infeasible")

    agrees()


@pytest.mark.parametrize("routes", [False, True])
@pytest.mark.parametrize("large", [False, True])
@settings(max_examples=50)
@given(cases.randoms)
def test_the_bound_holds_however_early_a_method_stops(routes, large, rng):
    (instance, cost), method = drawn(rng, routes), rng.choice(("auto", "relax"))
    search = Search(instance, cost, 0, CountedBudget(int(2 ** rng.uniform(0, 10))))
    with as_if_large() if large else pytest.MonkeyPatch.context():
        run(as_method(method), search, np.random.default_rng(0))
    check(instance, cost, search.solution(method, seeks_gap=True))


@pytest.mark.parametrize("routes", [False, True])
@settings(max_examples=25)
@given(cases.randoms)
def test_the_tree_alone_settles_every_instance(routes, rng):
    instance, cost = drawn(rng, routes)
    with as_if_large():
        solution = kcn.solve(instance, kcn.Auto(gap=1e-6), cost=cost)
    best = check(instance, cost, solution, 1e-6)
    assert solution.status == ("optimal" if best < math.inf else "infeasible")


@pytest.mark.parametrize("routes", [False, True])
@pytest.mark.parametrize("working_set", [False, True])
@settings(max_examples=15)
@given(cases.randoms)
def test_each_branch_bounds_the_placements_that_it_keeps(routes, working_set, rng):
    instance, cost = drawn(rng, routes, loads=(0.5, 0.9))
    search = Search(instance, cost, 0, Budget())
    search.compiles()
    start = stages.first_placement(search) if working_set else None
    node, decided = Relaxation(search, start), {}
    while node.run.compiled.size and len(decided) < 3:
        key, held = rng.choice(node.run.compiled.keys.tolist()), rng.random() < 0.5
        decided[search.tables.labelled_pairs(np.array([key]))[0]] = held
        node = node.branch(key, held=held)
    assert node.bound <= least_with(instance, cost, decided) * (1 + 1e-7)


def test_branching_and_kicks_close_the_gap_that_half_a_large_item_leaves():
    instance = families.backbone("topozoo/Abilene", 12, 2, seed=3, size_sigma=1.5)
    search = Search(instance, "queue-size", 2e-3, Budget())
    with stages.relaxed(search) as relaxation:
        relaxation.advance(60)
        relaxation.use_knapsacks()
        relaxation.advance(150)
        relaxation.improve(relaxation.run, 0.0)
        at_the_root = search.bound
        Tree(search, relaxation).grow(math.inf)
    best = kcn.solve(instance, kcn.Exact(gap=1e-6)).cost
    assert at_the_root < 0.99 * best < 0.998 * search.cost <= search.bound <= best

    search = Search(instance, "queue-size", 0, Budget())
    search.prove(at_the_root)
    nothing = np.zeros(search.compiled.size, dtype=bool)
    improve(search, nothing)
    assert search.cost > 1.001 * best  # no single cache can do better
    improve(search, nothing, kicks=Kicks(0.05, 0.0 * nothing, ~nothing))
    assert search.cost == pytest.approx(best, rel=3e-4)


@pytest.mark.parametrize("routes", [False, True])
@settings(max_examples=60)
@given(cases.randoms)
def test_any_duals_give_a_valid_bound_that_fixes_no_variable_wrongly(routes, rng):
    instance, cost = drawn(rng, routes)
    search, draw = Search(instance, cost, 0, Budget()), np.random.default_rng(rng.getrandbits(32))
    compiled, best = search.compiled, optimum(instance, cost)
    lines = search.costs.tangents(draw.uniform(0, 0.99, len(compiled.base_load)))
    weights = compiled.term_weights(lines.slope)
    weights = compiled.server_price(weights) if instance.alternatives else weights
    bound = lagrangian_bound(compiled, lines, weights * draw.uniform(-0.2, 1.5, len(weights)))
    bound = bound.with_whole_items(search.budget)
    assert bound.value <= best * (1 + 1e-9)
    if not routes and best < math.inf:
        rest, tables = bound.narrowed(best), search.tables
        open_keys = {*rest.keys, *rest.held}
        costs = (
            oracle.cost_of(instance, placement, cost)
            for placement in oracle.placements(instance, full=False)
            if {*rest.held} <= {*tables.keys(placement)} <= open_keys
        )
        assert min(costs) == pytest.approx(best)


@pytest.mark.parametrize("routes", [False, True])
@settings(max_examples=35)
@given(cases.randoms)
def test_the_papers_methods_fit_and_get_the_best_routing(routes, rng):
    instance, cost = drawn(rng, routes, loads=(0.1, 0.5, 0.9))
    options = {
        "rounding": rng.choice(("swap", "pipage")),
        "linear_step": rng.choice(("sort", None)),
    }
    options |= rng.choice(({}, {"order": 2}, {"gradient": "sampling", "samples": 3}))
    method = rng.choice(("greedy", "random", *[kcn.ContinuousGreedy(steps=7, **options)] * 2))
    solution = kcn.solve(instance, method, cost=cost)
    check(instance, cost, solution)
    routed = routing_oracle.problem(instance, solution.placement).least_cost(cost)
    assert solution.cost <= routed * (1 + 1e-6)
    assert solution.baseline_cost == pytest.approx(
        kcn.evaluate(instance, instance.pinned, cost).cost
    )


@pytest.mark.parametrize("routes", [False, True])
@settings(max_examples=40)
@given(cases.randoms)
def test_stability_agrees_with_exhaustive_search(routes, rng):
    instance, _ = drawn(rng, routes)
    result, least = kcn.stability(instance, gap=1e-6), routing_oracle.least_peak(instance)
    assert (result.status, result.max_load) == ("optimal", pytest.approx(least, rel=1e-5))
    loads = oracle.loads(instance, result.placement, result.routes)
    assert max(loads.values()) == pytest.approx(result.max_load)
    assert oracle.fits(instance, result.placement)


@pytest.mark.parametrize("method", ["auto", "exact", "relax"])
def test_a_network_that_is_stable_only_with_a_split_request(method):
    solution = kcn.solve(cases.diamond(1.5), method)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(12))
    assert len(solution.routes) == 2
    assert kcn.solve(cases.diamond(2.1), method).status == "infeasible"
    assert kcn.stability(cases.diamond(1.5)).factor == pytest.approx(2 / 1.5)


@pytest.mark.parametrize("method", ["auto", "exact", "relax", "greedy", "cgt", "random"])
@settings(max_examples=10)
@given(cases.randoms)
def test_a_refill_limit_of_0_fetches_nothing(method, rng):
    instance = cases.real_instance(rng, refill=True, loads=(0.5,)).replace(refill=0)
    for node, items in kcn.solve(instance, method).placement.items():
        assert set(items) <= set(instance.current[node])


@pytest.mark.parametrize("method", ["auto", "exact", "relax"])
@pytest.mark.parametrize("kept", ["1", "2", "3"])
def test_among_equal_placements_what_is_there_stays(method, kept):
    instance = cases.line(0.3, 0.1, 0.1, 0.1, 0, capacity=2).replace(capacity={"v": 4})
    current = {"u": [kept, "4"], "v": ["4"]}
    placement = kcn.solve(instance.replace(current=current), method).placement
    assert placement["u"] == ["0", kept]
    assert "4" in placement["v"]


def test_an_item_that_is_not_cacheable_is_never_placed():
    items = [kcn.Item("unseen", ["s"], cacheable=False), kcn.Item("seen", ["s"])]
    requests = [kcn.Request("unseen", "u", 0.5), kcn.Request("seen", "u", 0.1)]
    instance = kcn.Instance(
        [kcn.Node("u", 2), kcn.Node("s")], [kcn.Link("s", "u", 1)], items, requests
    )
    for method in ("auto", "greedy", "cgt", "random"):
        assert kcn.solve(instance, method).placement == {"u": ["seen"]}


@pytest.mark.parametrize("routes", [False, True])
@settings(max_examples=40)
@given(cases.randoms)
def test_auto_leaves_no_room_that_could_lower_the_cost_however_early_it_stops(routes, rng):
    instance, cost = drawn(rng, routes, loads=(0.3, 0.9))
    search = Search(instance, cost, 0, Budget())
    search.compiles()
    search.budget = CountedBudget(int(2 ** rng.uniform(0, 5)))
    with as_if_large():
        stages.auto(search)
    placement = search.tables.placement(search.keys)
    for node in instance.nodes:
        for item in instance.items:
            more = {**placement, node: [*placement.get(node, ()), item]}
            if item not in placement.get(node, ()) and oracle.fits(instance, more):
                assert oracle.cost_of(instance, more, cost) >= search.cost * (1 - 1e-9)


def test_the_first_placement_on_a_chain_is_the_most_popular_items_from_the_edge_up():
    instance = families.hierarchy(300, 1, 3, 20)
    search = Search(instance, "queue-size", 0, Budget())
    search.compiles()
    search.budget = Budget(0)
    with as_if_large():
        stages.auto(search)
    ranked = [request.item for request in sorted(instance.requests, key=lambda r: -r.rate)]
    expected = {f"{level}.0": set(ranked[20 * level :][:20]) for level in range(3)}
    assert {n: set(held) for n, held in search.tables.placement(search.keys).items()} == expected


def test_the_answer_is_the_same_for_any_number_of_threads(monkeypatch):
    instance, solutions = families.backbone("topozoo/Abilene", 60, 3), []
    with as_if_large():
        monkeypatch.setitem(vars(SETTINGS), "part_size", 300)
        for cores in (1, 3):
            monkeypatch.setattr(arrays, "_cores", lambda cores=cores: cores)
            solution = kcn.solve(instance, kcn.Relax(gap=0))
            solutions.append((solution.placement, solution.cost, solution.lower_bound))
        monkeypatch.undo()
    assert solutions[0] == solutions[1]
