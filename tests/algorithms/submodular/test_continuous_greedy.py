import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.tangent_model import placement_model
from kcn_pyomo.algorithms.submodular.continuous import SwapRounding, pipage
from kcn_pyomo.algorithms.submodular.linear_step import LinearStep
from kcn_pyomo.budget import Budget
from kcn_pyomo.knapsacks.fractional import best_per_node
from tests import cases, oracle


@settings(max_examples=40)
@given(cases.randoms)
def test_both_linear_steps_reach_the_same_objective_at_any_scale(rng):
    search = Search(cases.stable_instance(rng), "load", 0, Budget())
    forest, model = search.forest, placement_model(search, search.forest, relaxed=True)
    step = LinearStep(model.caches, forest)
    for scale in (1e-12, 1, 1e12):
        weights = np.array([rng.uniform(-0.2, 1) * scale for _ in range(forest.size)])
        best = weights[best_per_node(forest, weights)].sum()
        assert weights @ step(weights) == pytest.approx(best, rel=1e-9, abs=0)


def test_highs_sees_a_row_for_each_cache_that_is_asked_for_anything():
    """Even one that cannot bind, as the rows decide how HiGHS breaks ties."""
    search = Search(kcn.load_instance("er"), "load", 0, Budget())
    forest, model = search.forest, placement_model(search, search.forest, relaxed=True)
    step = LinearStep(model.caches, forest)
    step(np.ones(forest.size))
    pairs_at_node = np.bincount(forest.node)
    assert (pairs_at_node == 1).any()
    assert len(step._session.scaled.rows) == np.count_nonzero(pairs_at_node)


def test_swap_rounding_keeps_the_marginals():
    forest = Search(kcn.load_instance("geant"), "load", 0, Budget()).forest
    rng = np.random.default_rng(0)
    vertices = [best_per_node(forest, rng.uniform(-1, 1, forest.size)) for _ in range(5)]
    rounded = []
    for _ in range(3000):
        swap = SwapRounding(forest, rng)
        for vertex in vertices:
            swap.merge(vertex)
        assert (np.bincount(forest.node[swap.held]) <= 2).all()
        rounded.append(swap.held)
    assert np.mean(rounded, axis=0) == pytest.approx(np.mean(vertices, axis=0), abs=0.04)


@settings(max_examples=40)
@given(cases.randoms)
def test_pipage_loses_nothing_on_a_linear_cost(rng):
    search = Search(cases.stable_instance(rng), "load", 0, Budget())
    forest, draw = search.forest, np.random.default_rng(rng.getrandbits(32))
    y = np.mean([best_per_node(forest, draw.random(forest.size)) for _ in range(7)], axis=0)
    before, after = (forest.loads(forest.misses(x)).sum() for x in (y, pipage(search, y)))
    assert after <= before + 1e-12


@pytest.mark.parametrize("rounding", ["swap", "pipage"])
@pytest.mark.parametrize("linear_step", ["highs", "sort"])
@settings(max_examples=30)
@given(cases.randoms)
def test_rounding_keeps_capacities_and_pins(rounding, linear_step, rng):
    instance = cases.stable_instance(rng)
    method = kcn.ContinuousGreedy(
        gradient=rng.choice(["taylor", "power-series", "sampling"]),
        order=rng.randint(1, 3),
        samples=5,
        steps=15,
        rounding=rounding,
        linear_step=linear_step,
    )
    assert oracle.fits(instance, kcn.solve(instance, method, bound=False).placement)


@pytest.mark.parametrize("name", ["cgt", "cgt3", "cg-ps2", "cg-rs7"])
def test_short_names_round_trip(name):
    assert kcn.solve(cases.line(0.5), name, time_limit=0).method == name


def constrained_geant(relaxed=True):
    instance = kcn.load_instance("geant")
    model = pyo.ConcreteModel()
    model.caches = kcn.PlacementBlock(instance=instance, relaxed=relaxed)
    return instance, model, model.caches.stores


@pytest.mark.parametrize("rounding", ["swap", "pipage"])
@pytest.mark.parametrize("relaxed", [True, False])
def test_added_constraints_are_honoured_and_the_result_is_good(rounding, relaxed):
    instance, model, stores = constrained_geant(relaxed)
    nodes, items = instance.nodes, instance.items
    model.rules = pyo.ConstraintList()
    for item in items:
        model.rules.add(sum(stores(node, item) for node in nodes) <= 2)
    model.rules.add(sum(stores(node, item) for node in nodes for item in items) <= 7)
    model.rules.add(stores("lu1.lu", "i0") + stores("lu1.lu", "i1") <= 1)
    model.rules.add(stores("pt1.pt", "i9") == 1)
    solution = kcn.continuous_greedy(
        model.caches, kcn.ContinuousGreedy(steps=100, rounding=rounding)
    )
    assert model.caches.placement() == solution.placement
    assert all(rule.lslack() >= 0 <= rule.uslack() for rule in model.rules.values())
    assert oracle.fits(instance, solution.placement)

    for x in model.caches.x.values():
        x.domain = pyo.Binary
    model.network = kcn.CacheNetworkBlock(instance=instance, placement=model.caches)
    model.goal = pyo.Objective(expr=model.network.cost)
    best = kcn.solve_model(model).objective
    assert solution.lower_bound <= best <= solution.cost * (1 + 1e-4)
    assert solution.gain >= 0.9 * (solution.baseline_cost - best)


def test_constraints_that_nothing_meets_are_reported():
    _, model, stores = constrained_geant()
    model.rule = pyo.Constraint(expr=2 * stores("de1.de", "i0") == 1)
    with pytest.raises(kcn.InputError, match="No placement meets"):
        kcn.continuous_greedy(model.caches, kcn.ContinuousGreedy(steps=3))
