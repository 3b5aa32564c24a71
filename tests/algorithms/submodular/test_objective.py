import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.drivers.stages import storage_value
from tests import cases, oracle


def drawn(rng):
    instance = cases.real_instance(rng, sizes=rng.random() < 0.6, loads=cases.STABLE_LOADS[:4])
    cost = cases.any_cost(rng)
    return instance, cost, kcn.Objective(instance, cost)


@settings(max_examples=60)
@given(cases.randoms)
def test_values_gains_and_fits_agree_with_the_oracle(rng):
    instance, cost, objective = drawn(rng)
    placement = rng.choice(list(oracle.placements(instance, full=False)))
    x = objective.vector(placement)
    placement, now = objective.placement(x), oracle.cost_of(instance, placement, cost)
    assert objective.value(x) == pytest.approx(now, rel=1e-9, abs=1e-300)
    assert (objective.vector(placement) == x).all()
    gains, fits = objective.gains(x), objective.fits(x)
    for j, (node, item) in enumerate(objective.pairs):
        more = {**placement, node: list({*placement.get(node, ()), item})}
        saving = now - oracle.cost_of(instance, more, cost)
        assert gains[j] == pytest.approx(saving, rel=1e-6, abs=1e-9 * now)
        assert objective.gains(x, [j]) == pytest.approx([gains[j]])
        assert fits[j] == (oracle.fits(instance, more) and not x[j])


@settings(max_examples=40)
@given(cases.randoms)
def test_gains_only_fall_as_the_placement_grows(rng):
    objective = drawn(rng)[2]
    x = np.zeros(len(objective.pairs))
    gains, rounding = objective.gains(x), 1e-9 * objective.value(x)
    for entry in rng.sample(range(len(x)), len(x)):
        x[entry] = 1
        before, gains = gains, objective.gains(x)
        assert ((-rounding <= gains) & (gains <= before + rounding)).all()


def test_gains_are_differences_of_evaluate_at_the_papers_size():
    instance = kcn.load_instance("er")
    objective, placement = kcn.Objective(instance, "delay"), {}
    x = objective.vector(placement)
    for _ in range(5):
        gains = objective.gains(x) * objective.fits(x)
        before = kcn.evaluate(instance, objective.placement(x), "delay").cost
        x[gains.argmax()] = 1
        after = kcn.evaluate(instance, objective.placement(x), "delay").cost
        assert gains.max() == pytest.approx(before - after)


@settings(max_examples=60)
@given(cases.randoms)
def test_the_linear_step_beats_every_placement_and_its_roundings_fit(rng):
    instance, _, objective = drawn(rng)
    weights = np.array([rng.uniform(-1, 2) for _ in objective.pairs])
    best = objective.best(weights)
    most = max(weights @ objective.vector(p) for p in oracle.placements(instance, full=False))
    assert weights @ best >= most - 1e-9
    for x in best, objective.project(weights), np.ones(len(weights)):
        for seed in None, 1:
            assert oracle.fits(instance, objective.placement(objective.round(x, seed)))


def test_the_default_gradient_is_the_slope_of_the_value():
    objective = kcn.Objective(kcn.load_instance("geant"), "delay")
    x, direction = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(objective.pairs)))
    fall = objective.value(x - 1e-6 * direction) - objective.value(x + 1e-6 * direction)
    assert objective.gradient(x) @ direction == pytest.approx(fall / 2e-6, rel=1e-6)


def test_the_projection_is_the_nearest_point_that_fits():
    plain, sizes = cases.line(0.1, 0.1, 0.1, 0.1), [2, 3, 5, 1]
    items = [kcn.Item(str(at), ["s"], size=size) for at, size in enumerate(sizes)]
    nodes = [kcn.Node("u", 6), kcn.Node("v"), kcn.Node("s")]
    objective = kcn.Objective(kcn.Instance(nodes, plain.links, items, plain.requests))
    point = np.array([1.7, 0.9, 0.8, -0.2])
    nearest = minimize(
        lambda x: (x - point) @ (x - point),
        np.zeros(4),
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda x: 6 - x @ sizes},
    )
    assert objective.sizes.tolist() == sizes
    assert objective.project(point) == pytest.approx(nearest.x, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.value([1]), "each of the 2 pairs; got the shape"),
        (lambda o: o.value({"u": ["0"]}), r"vector\(\)"),
        (lambda o: o.best([1, np.nan]), "got nan"),
        (lambda o: o.value([0, 2]), "from 0 to 1; got 2"),
        (lambda o: o.placement([0.01, 0]), "whole here; got 0.01"),
        (lambda o: o.gains([1, 0], [5]), "positions in x"),
        (lambda o: o.gains([0, 0]), "overloaded"),
        (lambda o: o.gradient([0.9, 0], "sampling"), "overloaded"),
        (lambda o: o.gradient([1, 0], "tailor"), "taylor"),
        (lambda o: o.vector({"u": {"0": 0.01}}), "share of 0.01"),
    ],
)
def test_a_bad_argument_gets_one_clear_error(call, message):
    with pytest.raises(kcn.InputError, match=message):
        call(kcn.Objective(cases.line(0.7, 0.6)))


def test_unused_alternatives_are_noted():
    with pytest.warns(kcn.InputWarning, match="alternative paths unused"):
        assert kcn.Objective(cases.diamond()).value([]) == np.inf


def test_the_value_of_storage_is_near_what_one_more_slot_saves():
    rates = [0.2 / rank for rank in range(1, 30)]
    few, more = (kcn.solve(cases.line(*rates, capacity=slots)).cost for slots in (10, 11))
    value = storage_value(cases.line(*rates, capacity=10))
    assert value == {"u": pytest.approx(few - more, rel=0.05)}
