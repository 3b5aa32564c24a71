import math

import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from tests import cases, oracle


@settings(max_examples=150)
@given(cases.randoms)
def test_costs_and_loads_match_the_textbook(rng):
    instance = cases.random_instance(rng, most_placements=60)
    placement = rng.choice(list(oracle.placements(instance)))
    for cost in oracle.COSTS:
        result = kcn.evaluate(instance, placement, cost)
        expected = oracle.cost_of(instance, placement, cost)
        assert result.cost == pytest.approx(expected, rel=1e-9, abs=0)
        assert result.stable == math.isfinite(expected)
    loads = {ends: link.load for ends, link in result.links.items()}
    assert loads == pytest.approx(oracle.loads(instance, placement))


@given(cases.randoms)
def test_sizes_latency_and_price_match_the_textbook(rng):
    instance = cases.real_instance(rng, most_placements=30)
    placement = rng.choice(list(oracle.placements(instance)))
    for cost in oracle.COSTS + oracle.SUMS:
        result = kcn.evaluate(instance, placement, cost)
        expected = oracle.cost_of(instance, placement, cost)
        assert result.cost == pytest.approx(expected, rel=1e-9, abs=0)
    assert result.delay == pytest.approx(oracle.cost_of(instance, placement, "delay"))
    sources, total = result.sources.values(), sum(r.rate for r in instance.requests)
    assert sum(s.request_rate * s.delay for s in sources) == pytest.approx(result.delay * total)
    assert sum(s.request_rate * s.hit_ratio for s in sources) == pytest.approx(
        result.hit_ratio * total
    )
    assert sum(sum(s.answered_by.values()) for s in sources) == pytest.approx(total)


def test_a_large_object_waits_in_proportion_and_counts_by_its_bytes():
    instance = kcn.Instance(
        [kcn.Node("small"), kcn.Node("large", 9), kcn.Node("hub"), kcn.Node("s")],
        [
            kcn.Link("s", "hub", 20, latency=2),
            *(kcn.Link("hub", n, None) for n in ("small", "large")),
        ],
        [kcn.Item(1, ["s"]), kcn.Item(9, ["s"], size=9)],
        [kcn.Request(1, "small"), kcn.Request(9, "large")],
    )
    sources = kcn.evaluate(instance, {}).sources
    assert (sources["small"].delay, sources["large"].delay) == pytest.approx((2.1, 2.9))
    cached = kcn.evaluate(instance, {"large": [9]})
    assert (cached.hit_ratio, cached.byte_hit_ratio) == pytest.approx((0.5, 0.9))
    assert cached.sources["large"].answered_by == {"large": 1}
    with pytest.raises(kcn.InputError, match="total size of 10, over the node's capacity of 9"):
        kcn.evaluate(instance, {"large": [1, 9]})


def test_an_item_that_the_instance_lacks_earns_nothing():
    instance = cases.line(0.3, 0.1)
    with pytest.warns(kcn.InputWarning, match="1 item.* not in the instance.*'gone'"):
        assert kcn.evaluate(instance, {"u": ["gone", "0"]}).hit_ratio == pytest.approx(0.75)


def test_whole_shares_are_read_as_they_are():
    assert kcn.evaluate(cases.line(0.3, 0.1), {"u": {"0": 0, "1": 1}}).hit_ratio == pytest.approx(
        0.25
    )


def test_a_refill_limit_counts_what_is_new():
    instance = cases.line(0.3, 0.1, 0.1, capacity=2).replace(current={"u": ["2"]}, refill=1)
    assert kcn.evaluate(instance, {"u": ["0", "2"]}).stable
    with pytest.raises(kcn.InputError, match=r"2 item.* does not hold now.* refill limit of 1"):
        kcn.evaluate(instance, {"u": ["0", "1"]})


@pytest.mark.parametrize(
    ("cost", "same"), [(" load*2+1e+0 * load ", "3*load"), (".5*queue-size", "0.5*queue-size")]
)
def test_a_sum_of_costs_may_be_spelt_freely(cost, same):
    instance = cases.line(0.3)
    assert kcn.evaluate(instance, {}, cost).cost == pytest.approx(
        oracle.cost_of(instance, {}, same)
    )


@pytest.mark.parametrize(
    "cost",
    [
        "",
        "delay +",
        "delay - price",
        "-2*price",
        "2 price",
        "1e999*load",
        "__import__('os')",
        "dely",
        3,
    ],
)
def test_a_malformed_cost_is_refused(cost):
    with pytest.raises(kcn.InputError, match="cost"):
        kcn.evaluate(cases.line(0.3), {}, cost)


@pytest.mark.parametrize("channels", [100, 900])
@pytest.mark.parametrize("load", [0.5, 0.95, 0.9999])
def test_erlang_c_holds_with_hundreds_of_servers(channels, load):
    instance = cases.line(load * channels, capacity=0, queue=f"M/M/{channels}")
    waiting = kcn.evaluate(instance, {}, "wait-probability").cost
    assert waiting == pytest.approx(2 * oracle.erlang_c(channels, load), rel=1e-9, abs=0)


@pytest.mark.parametrize("cost", oracle.COSTS)
def test_rates_that_add_up_to_the_service_rate_are_unstable(cost):
    result = kcn.evaluate(cases.line(*[0.1] * 10), {}, cost)
    assert (result.stable, result.cost) == (False, math.inf)


def test_hits_and_delays():
    result = kcn.evaluate(cases.line(0.3, 0.1), {"u": ["0"]})
    assert result.hit_ratio == pytest.approx(0.75)
    assert (result.caches["u"].hit_rate, result.caches["u"].request_rate) == pytest.approx(
        (0.3, 0.4)
    )
    assert result.links["v", "u"].delay == pytest.approx(1 / 0.9)
    assert result.links["u", "v"].delay == 1
    assert result.delay == pytest.approx(0.25 * 2 / 0.9)


@pytest.mark.parametrize(
    ("placement", "words"),
    [
        ({"u": ["0", "1"]}, "capacity of 1"),
        ({"u": ["1"]}, "pinned at 'u'"),
        ({"x": []}, "unknown node 'x'"),
        ({"u": {"0": 0.01}}, "share of 0.01"),
        ({"u": "0"}, "list of items"),
        ([], "node: items"),
    ],
)
def test_a_placement_that_breaks_the_rules_is_refused(placement, words):
    with pytest.raises(kcn.InputError, match=words):
        kcn.evaluate(cases.line(0.3, 0.1, pinned={"u": ["0"]}), placement)


def test_finite_buffers_are_refused_because_caching_can_raise_a_load():
    """The paper's line 1 - 2 - 3: node 1 asks node 3, and the link from 3 to 2 drops objects."""
    rate, buffer = 0.9, 2
    dropped = rate**buffer * (1 - rate) / (1 - rate ** (buffer + 1))
    last_link_without_cache = rate * (1 - dropped)
    last_link_with_cache = oracle.loads(cases.line(rate), {"v": ["0"]})["v", "u"]
    assert last_link_with_cache > last_link_without_cache * 1.4
    with pytest.raises(kcn.InputError, match=r"finite buffer.*neither monotone"):
        cases.line(rate, queue=f"M/M/1/{buffer}")
