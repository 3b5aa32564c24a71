import random
from collections import Counter
from pathlib import Path

import cachetools
import numpy as np
import pytest
from hypothesis import assume, given, settings
from scipy import optimize

import kcn_pyomo as kcn
from kcn_pyomo.simulation import replaying
from kcn_pyomo.simulation.replaying import replay
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore:.*were still filling after the warm-up")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log_of(lines, header="source,item"):
    Path("log.csv").write_text("\n".join([header, *(",".join(map(str, x)) for x in lines)]) + "\n")
    return "log.csv"


def test_lru_agrees_with_the_che_approximation_and_the_simulator():
    share = np.arange(1, 201) ** -0.8 / (np.arange(1, 201) ** -0.8).sum()
    one = cases.line(*share, capacity=20, service_rate=2)
    log = log_of(("u", i) for i in np.random.default_rng(0).choice(200, 80_000, p=share))
    stay = optimize.brentq(lambda t: (1 - np.exp(-share * t)).sum() - 20, 1, 1e4)
    lru = replay(one, {}, log, policies=["lru"], duration=80_000)["lru"]
    assert lru.hit_ratio == pytest.approx(share @ (1 - np.exp(-share * stay)), abs=0.005)

    two = one.replace(capacity={"v": 30})
    lru = replay(two, {}, log, policies=["lru"], duration=80_000)["lru"]
    run = kcn.simulate(two, policy="lru", requests=3000, replications=4)
    assert lru.hit_ratio == pytest.approx(run.hit_ratio.mean, abs=0.01)
    assert lru.delay == pytest.approx(run.delay.mean, rel=0.05)


@settings(max_examples=30)
@given(rng=cases.randoms)
def test_against_the_evaluator_and_a_plain_loop_over_cachetools(rng):
    drawn = cases.real_instance(rng, refill=False, loads=(0.01,))
    classes = list({(r.source, r.item): r for r in drawn.requests}.values())
    assume(classes)
    lines = rng.choices(classes, k=120)
    counts = Counter(lines[30:])
    instance = drawn.replace(
        requests=[kcn.Request(r.item, r.source, counts[r] / 90, r.path) for r in classes]
    )
    placement = rng.choice(list(cases.oracle.placements(instance)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(replaying, "_BATCH", rng.choice((7, 30, 1000)))
        results = replay(
            instance, placement, log_of((r.source, r.item) for r in lines), duration=120
        )

    ours, theirs = results["placement"], kcn.evaluate(instance, placement)
    assert (ours.requests, ours.warm_up, ours.stable) == (90, 30, theirs.stable)
    assert (ours.hit_ratio, ours.byte_hit_ratio, ours.max_load, ours.delay or 0) == pytest.approx(
        (
            theirs.hit_ratio,
            theirs.byte_hit_ratio,
            theirs.max_load,
            theirs.delay if ours.stable else 0,
        )
    )
    size, pinned = instance.sizes, instance.pinned
    for policy in ("lru", "lfu", "fifo"):
        kind, hits = getattr(cachetools, f"{policy.upper()}Cache"), []
        caches = {
            node: kind(room - sum(size[i] for i in pinned.get(node, ())), getsizeof=int)
            for node, room in instance.capacity.items()
        }
        for request in lines:
            for node in request.path[:-1]:
                if request.item in pinned.get(node, ()) or caches[node].get(request.item):
                    hits.append(True)
                    break
                if size[request.item] <= caches[node].maxsize:
                    caches[node][request.item] = size[request.item]
            else:
                hits.append(False)
        assert results[policy].hit_ratio == pytest.approx(np.mean(hits[30:]))


def test_split_routes_are_followed_and_eviction_keeps_to_its_own_path():
    instance, log = cases.diamond(rate=1.5, capacity=1), log_of([("u", "x")] * 6000)
    with pytest.warns(kcn.InputWarning, match="own path"):
        results = replay(instance, {"b": ["x"]}, log, duration=4000)
    predicted = kcn.evaluate(instance, {"b": ["x"]})
    assert results["placement"].hit_ratio == pytest.approx(predicted.hit_ratio, abs=0.02)
    assert (results["lru"].max_load, results["lru"].delay) == (1.5, None)


def in_bytes(*items):
    return kcn.Instance(
        [kcn.Node("u", 1000), kcn.Node("v"), kcn.Node("s"), kcn.Node("t")],
        [kcn.Link("s", "u", 1e4), kcn.Link("t", "u", 1e4), kcn.Link("u", "v", 1e4)],
        [kcn.Item("old", ["s"], size=100), *items],
        [kcn.Request(item, "u") for item in ("old", *(i.id for i in items))],
        unit="B",
    )


def test_objects_and_sources_that_the_instance_lacks_are_handled_and_said():
    lines = [("u", "old", 5), ("v", "new", 0), ("u", "new", 300), ("uu", "old", 100)]
    with pytest.warns(kcn.InputWarning) as notes:
        results = replay(
            in_bytes(), {"u": ["old"]}, log_of(lines, "source,item,bytes"), warm_up=0, duration=1
        )
    said = " ".join(str(note.message) for note in notes)
    assert "25.0% of the requests are left out, as the instance has no node 'uu'" in said
    assert "50.0% of the requests are for 1 object(s) that the instance lacks" in said
    assert results["placement"].byte_hit_ratio == pytest.approx(100 / 700)
    assert results["placement"].loads["s", "u"] == pytest.approx(600 / 1e4)
    assert results["placement"].loads["u", "v"] == pytest.approx(300 / 1e4)
    assert results["lru"].byte_hit_ratio == pytest.approx(300 / 700)


@pytest.mark.filterwarnings("ignore:.*that the instance lacks")
def test_a_new_object_comes_from_where_the_unseen_do_and_can_be_cached_unlike_them():
    instance = in_bytes(kcn.Item("unseen", ["t"], size=100, cacheable=False))
    log = log_of([("u", "new"), ("u", "unseen")] * 2)
    lru = replay(instance, {}, log, warm_up=0, duration=1)["lru"]
    assert (lru.hit_ratio, lru.loads["s", "u"], lru.loads["t", "u"]) == (0.25, 0, 0.03)


def test_a_log_without_sources():
    instance = cases.line(0.1).replace(requests=[kcn.Request("0", "u", 3), kcn.Request("0", "v")])
    log = log_of([("0",)] * 2000, "item")
    with pytest.warns(kcn.InputWarning, match="in proportion to their rates"):
        dealt = replay(instance, {"u": ["0"]}, log, duration=1e4)
    assert dealt["placement"].hit_ratio == pytest.approx(0.75, abs=0.03)
    assert replay(instance, {"u": ["0"]}, log, duration=1e4, sources=["v"])["lru"].hit_ratio == 0


def test_caches_that_fill_after_the_warm_up_are_said():
    log = log_of(("u", i) for i in random.Random(0).sample(range(40), 40))
    with pytest.warns(kcn.InputWarning, match="1 cache.* were still filling after the warm-up"):
        replay(cases.line(*[0.01] * 40, capacity=20), {}, log, duration=100)


@pytest.mark.parametrize(
    ("header", "line", "options", "words"),
    [
        ("source,item,count", ("u", 0, 5), {}, "no order of requests"),
        ("source,item", ("uu", 0), {}, "No source in log.csv is a node"),
        ("source,item", ("u", 0), {"sources": ["u"]}, "Leave out --source"),
        ("source,item", ("u", 0), {"warm_up": 1}, "below 1"),
        ("source,item", ("u", 0), {"reserve": 25}, "a share up to 1"),
        ("source,item", ("u", 0), {"by": "1h"}, "--by needs times"),
        ("source,item", ("u", 0), {"policies": ["mru"]}, "lru, lfu, fifo"),
    ],
)
def test_bad_input(header, line, options, words):
    with pytest.raises(kcn.InputError, match=words):
        replay(cases.line(0.1), {}, log_of([line], header), duration=1, **options)


@settings(max_examples=15)
@given(rng=cases.randoms)
def test_no_reserve_is_the_placement_and_a_whole_one_is_lru(rng):
    instance = cases.real_instance(rng, refill=False, loads=(0.01,))
    assume(instance.requests)
    log = log_of((r.source, r.item) for r in rng.choices(instance.requests, k=60))
    placement = rng.choice(list(cases.oracle.placements(instance)))
    for share, same in ((0, "placement"), (1, "lru")):
        results = replay(instance, placement, log, policies=["lru"], duration=60, reserve=share)
        assert results["mixed"] == results[same]


def test_a_reserve_keeps_the_most_valuable_items_and_can_beat_both():
    instance, new = cases.line(0.01, 0.3, capacity=2), [f"new{n}" for n in range(100)]
    log = log_of(("u", item) for fresh in new for item in (1, fresh, fresh, fresh + "b"))
    with pytest.warns(kcn.InputWarning, match="instance lacks"):
        results = replay(instance, {"u": ["0", "1"]}, log, duration=1e4, reserve=0.5)
    hits = {name: results[name].hit_ratio for name in ("placement", "lru", "mixed")}
    assert hits == {"placement": 0.25, "lru": 0.25, "mixed": 0.5}


def test_periods_cover_the_requests_after_the_warm_up():
    log = log_of([(second, "u", 0) for second in range(400)], "time,source,item")
    result = replay(cases.line(0.1, service_rate=2), {}, log, by=60)["placement"]
    assert [(p["start"], p["requests"]) for p in result.periods] == [
        *((60, 20), (120, 60), (180, 60), (240, 60), (300, 60), (360, 40))
    ]
    assert [p["max_load"] for p in result.periods] == pytest.approx([0.5] * 6, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*own path")
@pytest.mark.parametrize("routing", ["listed", "any"])
def test_a_reserve_with_a_choice_of_route(routing):
    instance = cases.diamond(rate=1.5, capacity=1).replace(routing=routing)
    log = log_of([("u", "x")] * 200)
    for share, same in ((0, "placement"), (1, "lru")):
        results = replay(instance, {"b": ["x"]}, log, duration=200, reserve=share)
        assert results["mixed"] == results[same]
