"""Forecasts, against the demand that the counts were drawn from."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kcn_pyomo as kcn

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

SITES = ("u", "v", "w")


@pytest.fixture
def build(tmp_path):
    def building(counts, links="from,to\nO,u\nO,v\nO,w\n", seconds=1.0, **options):
        (tmp_path / "net").write_text(links)
        demand = kcn.DemandTable(counts, sizes=options.pop("logged", {}), seconds=seconds)
        options = {"origin": "O", "capacity": 50, "service_rate": 1e6, "forecast": True, **options}
        return kcn.build_instance(kcn.read_topology(tmp_path / "net"), demand, **options)

    return building


def drawn(spread, seed=3, items=5000, requests=2000):
    rng = np.random.default_rng(seed)
    truth = np.arange(1, items + 1) ** -0.8 * rng.lognormal(0, spread, (len(SITES), items))
    truth /= truth.sum(axis=1, keepdims=True)
    rows = zip(SITES, rng.multinomial(requests, truth), strict=True)
    return truth, {(site, str(i)): row[i] for site, row in rows for i in np.flatnonzero(row)}


def promised_and_true_hits(instance, truth):
    """Each site caches what the instance says it asks for most."""
    wanted = sorted(instance.requests, key=lambda request: -request.rate)
    plan = {s: [r.item for r in wanted if r.source == s and r.item.isdecimal()][:50] for s in SITES}
    true = np.mean([truth[at, list(map(int, plan[s]))].sum() for at, s in enumerate(SITES)])
    return kcn.evaluate(instance, plan).hit_ratio, true


@pytest.mark.parametrize("spread", [0, 1])
def test_the_promise_holds_where_that_of_the_counts_does_not(build, spread):
    days = [drawn(spread, seed) for seed in range(4)]
    (promised, true), (raw_promised, raw_true) = (
        np.mean([promised_and_true_hits(build(c, forecast=flag), t) for t, c in days], axis=0)
        for flag in (True, False)
    )
    assert abs(promised - true) < 0.01 < raw_promised - raw_true
    assert true >= raw_true


def test_the_unseen_share_is_that_of_the_items_not_in_the_log(build):
    truth, counts = drawn(0)
    unseen = 1 - truth[0, list({int(item) for _, item in counts})].sum()
    assert build(counts).meta["forecast"]["unseen_share"] == pytest.approx(unseen, abs=0.02)


def test_only_items_that_could_be_cached_are_added_to_other_sites(build):
    _, counts = drawn(0)
    assert len(counts) < len(build(counts).requests) < len(counts) + 200 * len(SITES)


def test_sites_with_nothing_in_common_are_not_blended(build):
    counts = {(site, f"{site}{item}"): 20 for site in SITES for item in range(30)}
    rates = {(r.source, r.item): r.rate for r in build(counts).requests if r.rate > 0.5}
    assert rates == pytest.approx(counts, rel=0.01)


@settings(max_examples=40)
@given(
    st.dictionaries(
        st.tuples(st.sampled_from(SITES), st.sampled_from(["a", "b", "c", "(unseen)"])),
        st.sampled_from([0, 1, 1, 2, 3, 500]),
    ).filter(lambda counts: any(counts.values())),
    st.integers(0, 3),
)
def test_each_site_keeps_its_traffic(build, counts, capacity):
    expected, found = Counter(), Counter()
    for (site, _), count in counts.items():
        expected[site] += count
    for request in build(counts, capacity=capacity).requests:
        found[request.source] += request.rate
    assert [found[site] for site in SITES] == pytest.approx([expected[site] for site in SITES])


def test_unseen_traffic_has_the_size_and_the_servers_of_the_items_seen_once(build, tmp_path):
    (tmp_path / "servers").write_text("item,server\nc,w\n")
    counts = {("u", "a"): 1, ("u", "b"): 1, ("u", "c"): 1, ("u", "d"): 9}
    sizes = {"a": 100, "b": 300, "c": 7000, "d": 5}
    instance = build(counts, capacity="1MB", logged=sizes, servers=tmp_path / "servers")
    unseen = {instance.servers[i]: instance.sizes[i] for i in instance.items if i not in sizes}
    assert unseen == {("O",): 200, ("w",): 7000}
    with pytest.raises(kcn.InputError, match="unseen"):
        kcn.evaluate(instance, {"u": ["(unseen)"]})


def test_no_site_is_given_items_that_it_cannot_reach(build, tmp_path):
    (tmp_path / "servers").write_text("item,server\nb,w\n")
    counts = {("u", "a"): 3, ("v", "b"): 3}
    instance = build(counts, "from,to\nO,u\nv,w\n", servers=tmp_path / "servers")
    assert {(r.source, r.item): r.rate for r in instance.requests} == pytest.approx(counts)


def test_rates_are_not_counts(build):
    with pytest.raises(kcn.InputError, match="needs counts of requests"):
        build({("u", "a"): 0.5}, seconds=None)


def test_without_a_forecast_many_items_seen_once_are_noted(build):
    with pytest.warns(kcn.InputWarning, match="objects seen once.*--forecast"):
        build(drawn(0)[1], forecast=False)


def test_sites_that_are_busy_at_other_hours_are_no_drift(tmp_path):
    rng = np.random.default_rng(0)
    items = rng.zipf(1.3, 3000) % 500
    rows = (f"{second},{SITES[second // 1000]},{item}\n" for second, item in enumerate(items))
    (tmp_path / "log").write_text("time,site,item\n" + "".join(rows))
    (tmp_path / "net").write_text("from,to\nO,u\nO,v\nO,w\n")
    parts = kcn.read_topology(tmp_path / "net"), kcn.read_demand(tmp_path / "log")
    instance = kcn.build_instance(*parts, origin="O", capacity=9, service_rate=9, forecast=True)
    assert instance.meta["forecast"]["backtest"]["replayed"][0] > 0.5
    assert instance.meta["forecast"]["drift_share"] == 0
