"""Placements that survive each single failure, against enumeration of placements and failures."""

import math
import os
import random

import pytest

import kcn_pyomo as kcn
from tests import cases, failure_oracle, oracle, routing_oracle

ROUNDS = int(os.environ.get("KCN_SURVIVAL_CASES", "12"))
ROUTINGS = "fixed", "fixed", "alternatives", "any", *["fixed"] * 6, "alternatives", "fixed"


def drawn(seed):
    """An instance, and a limit that is at, between or under the peaks of its placements."""
    rng, routing = random.Random(seed), ROUTINGS[seed % len(ROUTINGS)]
    while True:
        if routing == "fixed" and rng.random() < 0.5:
            instance = cases.random_instance(rng, loads=(0.2, 0.5, 0.9), most_placements=30)
        else:
            options = {"routes": routing == "alternatives", "most_placements": 20}
            instance = cases.real_instance(
                rng, sizes=rng.random() < 0.5, loads=(0.3, 0.6, 1.1), **options
            )
        instance = instance.replace(routing="any") if routing == "any" else instance
        most = (
            200 if routing == "fixed" else 20 * (len(instance.links) + len(instance.requests) < 17)
        )
        if 2 < len(failure_oracle.placements(instance)) <= most:
            kind, cost = rng.choice(("links", "caches", "both")), cases.any_cost(rng)
            peaks = failure_oracle.peaks(instance, kind)
            priced = [(oracle.cost_of(instance, held, cost), peak) for held, peak in peaks]
            binding = [peak for c, peak in priced if c < math.inf and peak < min(priced)[1] * 0.99]
            limit = rng.choice(binding or [peak for _, peak in peaks])
            if 1e-3 < limit < 1e4 and (binding or rng.random() < 0.15):
                limit *= rng.choice((0.9, 1, 1.001))
                return instance, kind, limit, peaks, cost


# 123 needs the tree's leaves, 519 bars a copy, 686 has rates 1e14 apart, and 807 a constant row.
@pytest.mark.parametrize("seed", {*range(ROUNDS), 123, 519, 686, 807})
def test_agrees_with_enumeration(seed):
    instance, kind, limit, peaks, cost = drawn(seed)
    method = kcn.Exact(gap=1e-6) if seed % 3 else kcn.Auto(gap=1e-6)
    found = kcn.solve(instance, method, cost=cost, survive=kind, max_load=limit, work_limit=30)
    priced = [(failure_oracle.cost(instance, p, cost), peak) for p, peak in peaks]
    best = min((c for c, peak in priced if peak <= limit * (1 + 1e-9)), default=math.inf)
    placement = found.placement
    if best == math.inf:
        assert (found.status, found.cost, placement) == ("infeasible", None, None)
        if not (stable := [peak for c, peak in priced if c < math.inf]):
            assert found.failures is None
            return
        placement, limit = found.survival["placement"], found.survival["least_max_load"]
        assert limit == pytest.approx(min(stable), rel=2e-6)
        assert limit * (1 - 2e-6) <= found.survival["ruled_out"] < min(stable)
        assert failure_oracle.cost(instance, placement, cost) < math.inf
    else:
        # The oracle's routing may be a little dearer than the best.
        assert (found.status, found.cost <= best * (1 + 2e-6)) == ("optimal", True)
        assert found.lower_bound <= best * (1 + 1e-9)
        assert found.cost == pytest.approx(oracle.cost_of(instance, placement, cost, found.routes))
        assert instance.routing == "any" or routing_oracle.allows(instance, placement, found.routes)
        assert found.survival["plain_cost"] == pytest.approx(min(priced)[0], rel=1e-3)
    assert oracle.fits(instance, placement)
    assert len(found.failures) == len(failure_oracle.failures(instance, kind))
    for result in found.failures:
        peak = failure_oracle.Broken(instance, failure_oracle.named(result)).outcome(placement)[0]
        assert result["max_load"] == pytest.approx(peak)
        assert peak <= limit * (1 + 1e-8)


def square(rate=0.8):
    """u asks s for "x" by way of a. The way round, by 2, has a slow link behind its cache."""
    return kcn.Instance(
        [kcn.Node("u"), kcn.Node("a"), kcn.Node(2, 1), kcn.Node("s")],
        [
            kcn.Link("a", "u", 2.0),
            kcn.Link("s", "a", 2.0),
            kcn.Link(2, "u", 1.0),
            kcn.Link("s", 2, 0.5),
        ],
        [kcn.Item("x", ["s"]), kcn.Item("y", ["s"])],
        [kcn.Request("x", "u", rate), kcn.Request("y", 2, 0.1)],
    )


def test_a_copy_stands_by_and_a_load_at_the_limit_survives():
    assert kcn.solve(square()).placement == {2: ["y"]}
    found = kcn.solve(square(), survive="links", max_load=0.8)
    assert (found.status, found.placement) == ("optimal", {2: ["x"]})
    assert found.cost - found.survival["plain_cost"] == pytest.approx(0.25)
    assert kcn.solve(square(), survive="links", max_load=0.7999999).status == "infeasible"


def chain():
    """With s cut off, a copy at m draws all of u's traffic over m's slow link."""
    return kcn.Instance(
        [kcn.Node("u"), kcn.Node("m", 1), kcn.Node("s")],
        [kcn.Link("m", "u", 1.0), kcn.Link("s", "m", 10.0)],
        [kcn.Item("x", ["s"]), kcn.Item("y", ["s"])],
        [kcn.Request("x", "u", 0.6), kcn.Request("y", "u", 0.2)],
    )


def test_a_copy_that_would_answer_stranded_requests_is_left_out():
    found = kcn.solve(chain(), survive="links", max_load=0.5)
    assert (found.status, found.placement) == ("optimal", {"m": ["y"]})
    assert [f["cut_off"] for f in found.failures] == [{"u": 0.6}, {"u": 0.8}]


@pytest.mark.parametrize("name", ["s.json", "s.npz"])
def test_the_command_and_its_files(kcn_command, name):
    kcn.write_instance(square(), "i.json")
    assert {"failures", "survival"}.isdisjoint(kcn_command("solve", "i.json", "--json").json)
    out = " ".join(kcn_command("solve", "i.json", "--survive", "links").out.split())
    assert "no placement that keeps every load at or under 0.9 after any one link fails" in out
    assert "Safety adds 18.75%" in out
    run = kcn_command("solve", "i.json", "--survive", "both", "--max-load", "0.5", "-o", name)
    out = " ".join(run.out.split())
    assert (run.status, "Proved: no placement keeps" in out) == (1, True)
    assert "loads 2 -> u to 0.8. It meets --max-load 0.8," in out
    read = kcn.read_solution(name)
    assert (read.survival["placement"], read.survival["least_max_load"]) == ({"2": ["x"]}, 0.8)
    assert [f["cache"] for f in read.failures if "cache" in f] == ["2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survive": "nodes"}, "Choose one of: links, caches, both"),
        ({"survive": "links", "max_load": 0}, "above 0"),
        ({"max_load": 0.5}, "Say which failures"),
        ({"survive": "links", "method": "greedy"}, "greedy cannot plan for failures"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(kcn.InputError, match=message):
        kcn.solve(square(), **options)
