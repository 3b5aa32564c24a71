import math
from collections import defaultdict
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import assume, given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.submodular.gradients import series_gradient
from kcn_pyomo.budget import Budget
from tests import cases, oracle


def setting(instance, cost, rng):
    search = Search(instance, cost, 0, Budget())
    pairs = search.tables.labelled_pairs(search.forest.keys)
    return search, {pair: rng.choice([0, 1, rng.random(), rng.random()]) for pair in pairs}


def wdnf_loads(instance, y):
    """Per link, {variables: weight} for the sum of weight * product of (1 - x)."""
    links = {(e.source, e.target): e for e in instance.links}
    loads = {ends: defaultdict(float) for ends in links}
    for request in instance.requests:
        prefix = frozenset()
        for near, far in pairwise(request.path):
            if request.item in instance.pinned.get(near, ()):
                break
            prefix |= {(near, request.item)} & y.keys()
            link = links[far, near]
            loads[far, near][prefix] += request.rate / link.service_rate / oracle.channels(link)
    return list(loads.values())


def times(left, right):
    result = defaultdict(float)
    for (a, u), (b, v) in product(left.items(), right.items()):
        result[a | b] += u * v
    return result


def mean(polynomial, y):
    return sum(weight * math.prod(1 - y[j] for j in js) for js, weight in polynomial.items())


def expanded_gradient(search, y, order, about_zero):
    loads = wdnf_loads(search.instance, y)
    centres = np.array([0.0 if about_zero else mean(load, y) for load in loads])
    total = defaultdict(float)
    for load, centre, series in zip(
        loads, centres, search.costs.taylor(centres, order).T, strict=True
    ):
        power, shifted = {frozenset(): 1.0}, {**load, frozenset(): load[frozenset()] - centre}
        for coefficient in series[1:]:
            power = times(power, shifted)
            for variables, weight in power.items():
                total[variables] += coefficient * weight
    return [mean(total, {**y, j: 0}) - mean(total, {**y, j: 1}) for j in y]


def check_series(instance, cost, order, about_zero, rng):
    search, y = setting(instance, cost, rng)
    expected = expanded_gradient(search, y, order, about_zero)
    gradient = series_gradient(search, order, about_zero=about_zero)(np.array([*y.values()], float))
    assert gradient == pytest.approx(expected, rel=1e-7, abs=1e-10 * search.baseline)


@pytest.mark.parametrize("about_zero", [True, False])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@settings(max_examples=30)
@given(cases.randoms)
def test_series_gradients_equal_those_of_the_expanded_polynomial(order, about_zero, rng):
    instance = cases.random_instance(rng, loads=(0.1, 0.4, 0.7))
    check_series(instance, rng.choice(oracle.COSTS), order, about_zero, rng)


@pytest.mark.parametrize("order", [2, 3, 5])
@settings(max_examples=5)
@given(cases.randoms)
def test_paths_that_part_and_meet_again(order, rng):
    """Each of two sources reaches m through a and through b, and all go on to the server s."""
    links = [kcn.Link(*ends, 9) for ends in ("au", "bu", "av", "bv", "ma", "mb", "sm")]
    requests = [kcn.Request(0, rate=rng.random(), path=[*p, "m", "s"]) for p in product("uv", "ab")]
    instance = kcn.Instance(
        [kcn.Node(n, 1) for n in "uvabms"], links, [kcn.Item(0, ["s"])], requests
    )
    check_series(instance, "queue-size", order, False, rng)


@pytest.mark.parametrize("cost", [*oracle.COSTS, kcn.LoadCost(lambda x: np.exp(2 * x))], ids=str)
@pytest.mark.parametrize("queue", ["M/M/1", "M/M/4", "M/D/1"])
@pytest.mark.parametrize("centre", [0.0, 0.5])
def test_the_series_sum_to_the_cost(cost, queue, centre):
    instance = cases.line(1.0, queue=queue, service_rate=3)
    series = Search(instance, cost, 0, Budget()).costs.taylor(np.full(4, centre), 6)[:, 0]
    flow = (centre + 0.04) * oracle.throughput(link := instance.links[0])
    expected = oracle.link_cost(instance, link, flow, flow, getattr(cost, "function", cost))
    assert np.polyval(series[::-1], 0.04) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@settings(max_examples=20)
@given(cases.randoms)
def test_sampling_converges_to_the_gradient_by_enumeration(rng):
    instance, cost = cases.random_instance(rng, loads=(0.3, 0.6)), rng.choice(oracle.COSTS)
    search, y = setting(instance, cost, rng)
    assume(0 < len(y) <= 8)
    costs = {}
    for x in product((0, 1), repeat=len(y)):
        placement = defaultdict(list, instance.pinned)
        for (node, item), held in zip(y, x, strict=True):
            placement[node] += [item] * held
        costs[x] = oracle.cost_of(instance, placement, cost)

    def expected_cost(chances):
        def chance(x):
            return math.prod(
                p if held else 1 - p for p, held in zip(chances.values(), x, strict=True)
            )

        return sum(chance(x) * value for x, value in costs.items())

    expected = [expected_cost({**y, j: 0}) - expected_cost({**y, j: 1}) for j in y]
    x = np.array([*y.values()], float)
    sampled = kcn.Objective(instance, cost).gradient(x, "sampling", samples=40_000, rng=0)
    assert sampled == pytest.approx(expected, abs=0.01 * (search.baseline - min(costs.values())))


def test_a_taylor_series_beyond_its_radius_can_call_a_gain_a_loss():
    search = Search(cases.line(0.9), "queue-size", 0, Budget())
    assert series_gradient(search, 2, about_zero=False)(np.zeros(1))[0] < 0
