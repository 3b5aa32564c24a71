"""Proofs as the solver writes them: true, tight, and still true however they are then changed."""

import copy
import json
import math
import random
import signal
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.generators.families import backbone
from kcn_pyomo.proofs import checker
from tests import cases, failure_oracle
from tests.proofs import tiny
from tests.proofs.test_checker import TRUE

BY_HAND = "a split", "an item's tree", "a node's tree", "split requests", "any route", "a failure"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "proof.json"


def sized():
    """Its proof has trees for knapsacks, once the LP is kept out."""
    return backbone("topozoo/Abilene", 6, 2, seed=0, size_sigma=1)


def routed():
    """And this one trees for items."""
    return backbone("sndlib/nobel-us", 20, 1, seed=1).with_alternatives(paths=2, nearby=8)


@pytest.mark.parametrize("seed", range(14))
def test_tiny_instances_agree_with_enumeration(seed, file):
    assert tiny.outcome(seed, file) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(3))
def test_so_do_those_that_must_survive_failures(seed, file):
    assert tiny.outcome_with_failures(seed, file) in ("optimal", "infeasible")


def test_failures_and_a_choice_of_route_together_are_refused(file):
    with pytest.raises(kcn.InputError, match="choice of route"):
        kcn.solve(cases.diamond(), survive="links", proof=file)


@pytest.mark.parametrize("name", ["geant", "star:uniform", "abilene"])
def test_the_papers_instances_are_proved_to_nine_digits(name, file):
    instance = kcn.load_instance(name)
    solution = kcn.solve(instance, kcn.Exact(gap=1e-9), proof=file)
    found = kcn.verify(file, instance)
    assert (solution.status, solution.lower_bound) == (
        "optimal",
        min(found.lower_bound, solution.cost),
    )
    assert found.gap <= 1e-9
    assert found.cost == pytest.approx(solution.cost, rel=1e-13)


@pytest.mark.parametrize(
    ("make", "by", "part"), [(sized, "node", "rents"), (routed, "item", "paid")]
)
def test_knapsacks_and_items_get_trees_of_their_own(make, by, part, file):
    instance = make()
    with cases.tuned(loose_lp_terms=0):
        solution = kcn.solve(instance, kcn.Auto(gap=2e-3), work_limit=10, proof=file)
    leaf = json.loads(file.read_text())["tree"]
    while "held" in leaf:
        leaf = leaf["barred"]
    assert leaf["by"] == by
    assert any("held" in tree for tree in leaf[part])
    assert solution.status == "optimal"
    assert kcn.verify(file, instance).gap <= 2e-3


def test_a_heuristic_keeps_its_placement_and_gets_the_optimums_bound(file):
    solution = kcn.solve(kcn.load_instance("path"), "greedy", proof=file)
    found = kcn.verify(file)
    assert (found.cost, found.lower_bound) == pytest.approx((1, 1 / 399), rel=1e-4)
    assert solution.ratio == pytest.approx(0.501253, abs=1e-6)


@pytest.mark.parametrize(
    "instance",
    [cases.line(1, 1), cases.line(*[0.1] * 11), cases.diamond(2), cases.diamond(3)],
    ids=["at once", "ten tenths", "both routes full", "too much"],
)
def test_that_nothing_is_stable_is_proved(instance, file):
    assert kcn.solve(instance, proof=file).status == "infeasible"
    claims = json.loads(file.read_text())
    assert (claims["placement"], claims["cost"], claims["lower_bound"]) == (None, None, "inf")
    assert kcn.verify(file) == kcn.Verification(True, None, math.inf)


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"work_limit": 0.02}, {"work_limit": 0.05}])
def test_a_limit_leaves_a_proof_of_the_gap_so_far(limit, file):
    solution = kcn.solve(sized(), kcn.Auto(gap=1e-9), proof=file, **limit)
    found = kcn.verify(file)
    assert (solution.status, solution.stop_reason) == (
        "feasible",
        next(iter(limit)).replace("_", "-"),
    )
    assert found.gap == pytest.approx(solution.gap)
    assert (found.gap < 0.5) == ("work_limit" in limit)


def test_so_does_ctrl_c(file):
    calls = iter(range(10**9))

    def progress(_):
        if next(calls) == 50:
            signal.raise_signal(signal.SIGINT)

    solution = kcn.solve(sized(), kcn.Auto(gap=1e-9), proof=file, progress=progress)
    assert solution.stop_reason == "interrupted"
    assert 0 < kcn.verify(file).lower_bound == solution.lower_bound


def test_a_users_own_cost_is_refused(file):
    with pytest.raises(kcn.InputError, match="your own cost"):
        kcn.solve(cases.line(0.5), cost=kcn.LoadCost(lambda x: x), proof=file)
    assert not file.exists()


def test_labels_and_notes_of_any_kind_are_written(file):
    nodes = [kcn.Node((0, 1), 1, meta={"é": [1e300]}), kcn.Node("s")]
    requests = [kcn.Request(7, (0, 1), 0.5, meta="a"), kcn.Request("gone", (0, 1), 0.25)]
    items = [kcn.Item(7, ["s"]), kcn.Item("gone", ["s"], cacheable=False)]
    instance = kcn.Instance(nodes, [kcn.Link("s", (0, 1), 1, " m/m/1")], items, requests)
    kcn.solve(instance, proof=file)
    assert kcn.verify(file, instance).cost == pytest.approx(1 / 3)


def test_the_commands(kcn_command, tmp_path):
    solved = kcn_command("solve", "geant", "--gap", "1e-7", "--proof", "proof.json", "--json")
    checked = kcn_command("verify", "proof.json", "--instance", "geant", "--json")
    assert (solved.status, checked.status) == (0, 0)
    assert list(checked.json) == ["valid", "cost", "lower_bound", "gap", "reason"]
    assert checked.json["lower_bound"] == pytest.approx(solved.json["cost"], rel=1e-7)
    assert "Proved: no placement costs less than 2.96" in kcn_command("verify", "proof.json").out

    other = kcn_command("verify", "proof.json", "--instance", "geant:uniform", "--json")
    assert (other.status, other.json["valid"], other.json["cost"]) == (1, False, None)
    assert "about an instance with other" in other.json["reason"]
    proof = json.loads((tmp_path / "proof.json").read_text())
    (tmp_path / "false.json").write_text(json.dumps(proof | {"lower_bound": proof["cost"] * 1.001}))
    assert kcn_command("verify", "false.json").status == 1
    (tmp_path / "none.json").write_text(json.dumps(proof["instance"]))
    assert [kcn_command("verify", name).status for name in ("none.json", "missing", ".")] == [2] * 3
    assert kcn_command("verify", "proof.json", "--instance", "none.json").status == 0

    kcn.write_instance(cases.line(1, 1), "hopeless.json")
    assert kcn_command("solve", "hopeless.json", "--proof", "proof.json").status == 1
    assert kcn_command("verify", "proof.json", "--json").json["lower_bound"] == "inf"


def places(value, way=()):
    """The way to every value in a document."""
    if isinstance(value, dict | list):
        for step in value if isinstance(value, dict) else range(len(value)):
            yield (*way, step)
            yield from places(value[step], (*way, step))


def mutated(proof, way, rng):
    proof = parent = copy.deepcopy(proof)
    for step in way[:-1]:
        parent = parent[step]
    value, words = parent[way[-1]], [*range(6), *"abcde", "M/D/1", "M/M/3", "served", "all", "load"]
    if rng.random() < 0.15:
        del parent[way[-1]]
    elif isinstance(value, dict) and "held" in value:
        swapped = value | {"held": value["barred"], "barred": value["held"]}
        parent[way[-1]] = rng.choice([value["held"], value["barred"], swapped])
    elif isinstance(value, list | dict):
        others = [value[::-1], value[1:], value + value[-1:]] if isinstance(value, list) else [{}]
        parent[way[-1]] = rng.choice(others)
    elif isinstance(value, int | float):
        others = 0, value + 1, value - 1, value * 2, value / 2, value * 1.001, value * 0.999
        parent[way[-1]] = rng.choice(others)
    else:
        parent[way[-1]] = str(rng.choice(words))
    return proof


@cache
def read(document):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "instance.json")).write_text(document)
        return kcn.read_instance(file)


@pytest.mark.parametrize("source", [11, 47, 67, *BY_HAND])
def test_no_mutation_makes_a_false_claim_pass(source, file):
    """Each mutant claims all that the checker would grant it, and the oracle judges that."""
    if source in BY_HAND:
        file.write_bytes(TRUE[source])
    else:
        instance, cost = tiny.drawn(source)
        kcn.solve(instance, kcn.Auto(gap=1e-7), cost=cost, proof=file)
    proof, rng, kinds, granted = json.loads(file.read_text()), random.Random(source), {}, 0
    for way in places(proof):
        kind = tuple(step for step in way if isinstance(step, str))
        kinds.setdefault(kind[:1] + kind[-2:], []).append(way)
    for ways in kinds.values():
        for way in rng.choices(ways, k=3):
            mutant = mutated(proof, way, rng)
            try:
                shaped = checker.shaped(
                    checker.parse(json.dumps(mutant).encode()), checker.PROOF, ""
                )
                upper, lower = checker.bounds(shaped)
            except (checker.NotAProof, checker.NotProved):
                continue
            granted += 1
            lower = (math.inf if lower else 0) if mutant["lower_bound"] == "inf" else lower
            about = read(json.dumps(mutant["instance"] | {"version": 3}))
            claim = kcn.Verification(True, upper, lower)
            plan = mutant.get("placement"), mutant.get("routes")
            if kind := mutant.get("survive"):
                claim = replace(claim, survive=kind, max_load=mutant.get("max_load", 0))
                peaks = failure_oracle.peaks(about, kind)
                tiny.assert_survives(claim, about, mutant["cost_function"], plan[0], peaks)
            else:
                tiny.assert_true(claim, about, mutant["cost_function"], *plan)
    assert granted > 20
