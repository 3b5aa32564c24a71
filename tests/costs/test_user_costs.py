import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.methods import as_method
from tests import cases, oracle

CURVES = (
    lambda x: x**2,
    lambda x: max(0.0, x - 0.3),  # a kink, and no arrays
    lambda x: math.exp(3 * x),
    lambda x: x / (1 - x) ** 2,
)


@settings(max_examples=60)
@given(cases.randoms)
def test_exact_is_exact_for_a_users_curve(rng):
    instance, curve = cases.random_instance(rng), rng.choice(CURVES)
    best = oracle.optimum(instance, curve)
    solution = kcn.solve(instance, "exact", cost=kcn.LoadCost(curve))
    if best == math.inf:
        assert solution.status == "infeasible"
    else:
        assert solution.status == "optimal"
        assert solution.lower_bound <= best * (1 + 1e-9)
        assert solution.cost == pytest.approx(best, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    "method", ["auto", "exact", "relax", "greedy", "random", "cgt", "cgt3", "cg-ps2", "cg-rs5"]
)
@pytest.mark.parametrize("cost", [kcn.LoadCost(CURVES[3]), kcn.QueueLengthCost(lambda n: n * n)])
def test_every_method_takes_a_users_cost(method, cost):
    instance = cases.line(0.3, 0.1, 0.2)
    brief = dataclasses.replace(as_method(method), steps=50) if "cg" in method else method
    solution = kcn.solve(instance, brief, cost=cost)
    assert solution.cost == kcn.evaluate(instance, solution.placement, cost).cost
    assert method == "random" or solution.placement == {"u": ["0"]}
    assert solution.lower_bound <= kcn.evaluate(instance, {"u": ["0"]}, cost).cost


def test_each_link_can_have_its_own_curve():
    cost = kcn.LoadCost(
        lambda x: 0 * x, per_link={("z", "w"): lambda x: x, ("w", "u"): lambda x: 900 * x}
    )
    solution = kcn.solve(kcn.load_instance("path"), cost=cost)
    assert (solution.baseline_cost, solution.cost) == (pytest.approx(0.5 + 2.25), 0)
    assert solution.placement["u"] == ["2"]


@pytest.mark.parametrize("queue", ["M/M/1", "M/M/5", "M/D/1"])
@pytest.mark.parametrize("load", [0.0, 0.01, 0.5, 0.999])
def test_the_queue_length_itself_gives_the_queue_size(queue, load):
    """With the paper's exponent, n in place of n + 1, M/M/1 would give 1 / (1 - load)."""
    instance = cases.line(load * (5 if queue == "M/M/5" else 1), queue=queue)
    cost = kcn.evaluate(instance, {}, kcn.QueueLengthCost(lambda n: n)).cost
    assert cost == pytest.approx(oracle.cost_of(instance, {}), rel=1e-9)


def test_the_chance_of_a_long_queue():
    cost = kcn.QueueLengthCost(lambda n: n > 3)
    assert kcn.evaluate(cases.line(0.5), {}, cost).cost == pytest.approx(2 * 0.5**4)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (kcn.LoadCost(np.sqrt), "not convex at load"),
        (kcn.LoadCost(lambda x: min(x, 0.6)), r"not convex at load 0\.(59|6)"),
        (kcn.LoadCost(lambda x: (x - 0.5) ** 2), "not monotone.* at load 0"),
        (kcn.LoadCost(lambda x: math.log(x)), "fails at load 0"),
        (kcn.QueueLengthCost(lambda n: n % 5), "not monotone.* length 4"),
        (lambda x: x, "LoadCost"),
        ("latency", "Unknown cost"),
    ],
)
def test_a_cost_that_no_bound_would_hold_for_is_refused(cost, words):
    with pytest.raises(kcn.InputError, match=words):
        kcn.solve(cases.line(0.5), cost=cost)
