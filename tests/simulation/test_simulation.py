import dataclasses
import random

import numpy as np
import pytest
from scipy import optimize

import kcn_pyomo as kcn
from tests import cases, oracle


def within(estimate, value):
    return estimate.low <= value <= estimate.high


@pytest.mark.parametrize("queue", ["M/M/1", "M/M/3"])
def test_the_prediction_is_in_the_interval_and_a_wrong_placements_is_not(queue):
    backbone = kcn.generate("geant", load=0.7)
    links = [dataclasses.replace(link, queue=queue) for link in backbone.links]
    instance = backbone.replace(
        links=[
            dataclasses.replace(e, service_rate=e.service_rate / oracle.channels(e)) for e in links
        ]
    )
    placement, wrong = (kcn.solve(instance, method).placement for method in ("auto", "random"))
    run = kcn.simulate(instance, placement, requests=3000, replications=8)
    assert run.queue_size.predicted == pytest.approx(oracle.cost_of(instance, placement))
    for estimate in (run.queue_size, run.delay, run.hit_ratio):
        assert within(estimate, estimate.predicted)
        assert estimate.high - estimate.low < 0.15 * estimate.mean
    assert not within(run.queue_size, oracle.cost_of(instance, wrong))


def test_constant_service_in_tandem_queues_only_at_the_first_link():
    run = kcn.simulate(cases.line(0.6, queue="M/D/1"), {}, requests=1500, replications=8)
    first_link = 0.6 + 0.6**2 / (2 * 0.4)
    assert within(run.queue_size, first_link + 0.6)
    assert run.queue_size.predicted == pytest.approx(2 * first_link)


def test_one_cache_agrees_with_the_che_approximation():
    share = np.arange(1, 201) ** -0.8 / (np.arange(1, 201) ** -0.8).sum()
    instance = kcn.Instance(  # one link, as each more takes as long again
        [kcn.Node("u", 20), kcn.Node("s")],
        [kcn.Link("s", "u", 1000.0)],
        [kcn.Item(item, ["s"]) for item in range(200)],
        [kcn.Request(item, "u", rate) for item, rate in enumerate(share)],
    )
    hit = {}
    for policy, held in (
        ("lru", lambda t: 1 - np.exp(-share * t)),
        ("fifo", lambda t: 1 - 1 / (1 + share * t)),
    ):
        stay = optimize.brentq(lambda t, held=held: held(t).sum() - 20, 1, 1e4)
        run = kcn.simulate(instance, policy=policy, requests=3000, replications=4)
        hit[policy] = run.hit_ratio.mean
        assert hit[policy] == pytest.approx(share @ held(stay), abs=0.01)
    lfu = kcn.simulate(instance, policy="lfu", requests=1500, replications=2)
    assert hit["lru"] < lfu.hit_ratio.mean < share[:20].sum()


def test_pinned_items_are_never_evicted():
    instance = cases.line(0.1, 0.4, pinned={"u": ["0"]})
    hit_ratio = kcn.simulate(instance, policy="lru", requests=2000, replications=2).hit_ratio.mean
    assert hit_ratio == pytest.approx(0.2, abs=0.01)  # an evicting slot would give 0.68


@pytest.mark.parametrize("what", [{"placement": {"u": ["0"]}}, {"policy": "lru"}])
def test_an_unstable_network_is_reported(what):
    run = kcn.simulate(cases.line(1, 1, 1), **what)
    assert (run.stable, run.delay.mean, run.queue_size.predicted) == (False, None, None)
    assert run.max_load == pytest.approx(2, rel=0.05)


def test_runs_follow_their_seed_and_leave_the_global_generator_alone():
    state = random.getstate()
    first, again, other = (
        kcn.simulate(cases.line(0.2, 0.1), policy="lfu", requests=200, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert random.getstate() == state


def test_a_run_too_short_for_its_load_says_so():
    with pytest.warns(kcn.InputWarning, match="--requests"):
        kcn.simulate(cases.line(0.99), {}, requests=100, replications=2)


@pytest.mark.filterwarnings("ignore:The slowest queue")
def test_released_inputs_give_the_released_results():
    instance = kcn.load_instance("geant")
    delays = [
        kcn.simulate(instance, placement, policy=policy, requests=1500, replications=2).delay.mean
        for placement, policy in (({"de1.de": ["i0"]}, None), (None, "lru"), (None, "lfu"))
    ]
    assert delays == pytest.approx(
        [0.17880033749718097, 0.0639145684662926, 0.042417408019294806], rel=1e-12
    )


def unequal(queue="M/M/1", capacity=0, latency=1.0, **options):
    """u --- v --- w --- s, with sizes of 1, 10 and 100. The link from w to v never queues."""
    rate = 40 / oracle.channels(kcn.Link("", "", 1, queue))
    return kcn.Instance(
        [kcn.Node("u", capacity), kcn.Node("v", 10), kcn.Node("w"), kcn.Node("s")],
        [
            kcn.Link("v", "u", rate, queue, latency=0.1 * latency),
            kcn.Link("w", "v", None, latency=0.4 * latency),
            kcn.Link("s", "w", rate, queue),
        ],
        [kcn.Item(size, ["s"], size=size) for size in (1, 10, 100)],
        [kcn.Request(1, "u", 1.0), kcn.Request(10, "u", 0.4), kcn.Request(100, "u", 0.15)],
        **options,
    )


def assert_as_predicted(run, width):
    for estimate in (run.queue_size, run.delay, run.hit_ratio, run.byte_hit_ratio):
        assert within(estimate, estimate.predicted)
        assert estimate.high - estimate.low < width * estimate.mean


@pytest.mark.parametrize("queue", ["M/M/1", "M/M/2"])
def test_sizes_a_hundredfold_apart_and_latency(queue):
    run = kcn.simulate(unequal(queue), {"v": [10]}, requests=3000, confidence=0.99)
    assert_as_predicted(run, width=0.25)
    assert not within(run.delay, kcn.evaluate(unequal(queue, latency=0), {"v": [10]}).delay)
    if queue == "M/M/1":  # loads of 0.5 and 0.4; 1.55 objects/s meet 0.1 s, and 1.15 meet 0.4 s
        assert run.delay.predicted == pytest.approx((1 + 0.4 / 0.6 + 0.155 + 0.46) / 1.55)


def test_a_latency_far_longer_than_the_run_is_waited_out():
    run = kcn.simulate(unequal(latency=2000), {}, requests=1000, replications=2)
    assert run.delay.mean == pytest.approx(run.delay.predicted, rel=0.002)
    with pytest.raises(kcn.InputError, match="Divide all request rates"):
        kcn.simulate(unequal(latency=1e6), {})


def test_split_routes_whether_found_or_given():
    instance, placement = cases.diamond(rate=1.1, capacity=1), {"b": ["x"]}  # stable only if split
    runs = {"requests": 3000, "replications": 8, "confidence": 0.99}
    best = kcn.simulate(instance, placement, **runs)
    routes = [
        {"request": 0, "path": ["u", "a", "s"], "share": 0.6},
        {"request": 0, "path": ["u", "b"], "share": 0.4},
    ]
    given = kcn.simulate(instance, placement, routes=routes, **runs)
    for run in (best, given):
        assert_as_predicted(run, width=0.25)
    assert given.queue_size.predicted == pytest.approx(2 * 0.66 / 0.34 + 0.44 / 0.56)
    assert best.delay.high < given.delay.low


def test_eviction_counts_sizes_and_leaves_out_what_is_not_cacheable():
    instance = kcn.Instance(
        [kcn.Node("u", 11), kcn.Node("s")],
        [kcn.Link("s", "u", 1000.0)],
        [kcn.Item(size, ["s"], size=size, cacheable=size != 2) for size in (1, 2, 10, 12)],
        [kcn.Request(size, "u") for size in (1, 2, 10, 12)],
    )
    run = kcn.simulate(instance, policy="lru", requests=2000, replications=2)
    assert run.hit_ratio.mean == pytest.approx(2 / 4, abs=0.02)
    assert run.byte_hit_ratio.mean == pytest.approx(11 / 25, abs=0.02)
