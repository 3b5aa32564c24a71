"""Each single failure of a placement, against the oracle."""

import random

import pytest

import kcn_pyomo as kcn
from tests import cases, failure_oracle, oracle


@pytest.mark.parametrize("routes", [False, True])
def test_each_failure_agrees_with_the_oracle(routes):
    rng, cut_off = random.Random(routes), 0
    for _ in range(15 if routes else 60):
        instance = cases.real_instance(rng, routes=routes)
        placement = rng.choice(list(oracle.placements(instance)))
        singles, given = failure_oracle.failures(instance, "both"), []
        if rng.random() < 0.3:
            given = rng.sample(singles, 2)
        faults = {
            "fail": [tuple(what) for kind, what in given if kind == "link"],
            "down": [what for kind, what in given if kind == "cache"],
        }
        after = kcn.evaluate(instance, placement, each_failure="both", **faults)
        peak, lost = failure_oracle.Broken(instance, *given).outcome(placement)
        assert after.cut_off == pytest.approx(lost)
        assert routes or after.max_load == pytest.approx(peak)
        assert sorted(singles.index(failure_oracle.named(r)) for r in after.failures) == [
            *range(len(singles))
        ]
        for result in after.failures:
            broken = failure_oracle.Broken(instance, failure_oracle.named(result), *given)
            peak, lost = broken.outcome(placement)
            assert (result["max_load"], result["cut_off"]) == (
                pytest.approx(peak),
                pytest.approx(lost),
            )
            cut_off += bool(lost)
        loads = [round(result["max_load"], 9) for result in after.failures]
        assert loads == sorted(loads, reverse=True)
    assert cut_off > 5


def test_a_cache_that_is_down_holds_not_even_its_pins():
    instance = cases.diamond(0.6, 1, pinned={"b": ["x"]}, alternatives=[])
    after = kcn.evaluate(instance, {"b": ["x"]}, fail=[("u", "a")], each_failure="caches")
    assert (after.links["s", "b"].load, after.failures[0]["cache"]) == (0, "b")
    after = kcn.evaluate(instance, {"b": ["x"]}, fail=[("u", "a")], down=["b"])
    assert (after.links["s", "b"].load, after.failures) == (0.6, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"down": "b"}, "down lists nodes"),
        ({"down": ["c"]}, "down: unknown node 'c'"),
        ({"each_failure": "link"}, "Did you mean 'links'"),
        ({"each_failure": True}, "Choose one of: links, caches, both"),
        ({"down": ["b"], "routes": []}, "routed anew"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(kcn.InputError, match=message):
        kcn.evaluate(cases.diamond(), {}, **options)
