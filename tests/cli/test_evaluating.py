"""kcn evaluate, on two sources that each have two ways to the origin: direct, and by a hub."""

import json
from pathlib import Path

import pytest

import kcn_pyomo as kcn
from tests.cli.test_solving import rows

MONDAY = [("x", "a", 1.0), ("x", "b", 0.5), ("y", "a", 0.2)]
BY_HUB = [
    {"request": 0, "path": ["a", "hub", "o"], "share": 1.0},
    {"request": 1, "path": ["b", "hub", "o"], "share": 1.0},
]


def day(name, demand=MONDAY, rate=2.0):
    items = sorted({item for item, _, _ in demand})
    instance = kcn.Instance(
        [kcn.Node("a", 1), kcn.Node("b"), kcn.Node("hub"), kcn.Node("o")],
        [kcn.Link(*ends, rate) for ends in ("oa", "ob")]
        + [kcn.Link("hub", node, 4.0) for node in "oab"],
        [kcn.Item(item, ["o"]) for item in items],
        [kcn.Request(*request) for request in demand],
        alternatives=[{"path": [source, "hub", "o"]} for source in "ab"],
    )
    kcn.write_instance(instance, name)
    return instance


def plan(instance, placement, routes=BY_HUB, **changed):
    content = {
        **{"format": "kcn-solution", "version": 2, "placement": placement, "routes": routes},
        "cost": kcn.evaluate(instance, placement, routes=BY_HUB).cost,
        "baseline_cost": kcn.evaluate(instance, {}).cost,
    }
    Path("s.json").write_text(json.dumps(content | changed))


def test_routes_are_priced_as_given_under_any_cost(kcn_command):
    plan(day("i.json"), {"a": ["y"]})
    run = kcn_command("evaluate", "i.json", "s.json", "--json", "--sources", "t.csv")
    assert (run.err, run.json["routes"], run.json["cut_off"]) == ("", BY_HUB, {})
    assert run.json["cost"] == pytest.approx(1.5 / 2.5 + 1 / 3 + 0.5 / 3.5)
    assert run.json["byte_hit_ratio"] == pytest.approx(0.2 / 1.7)
    assert run.json["sources"]["b"]["delay"] == pytest.approx(1 / 2.5 + 1 / 3.5)
    assert run.json["sources"]["a"]["hit_ratio"] == pytest.approx(1 / 6)
    assert [(s, node, float(share)) for s, node, _, share in rows("t.csv")] == [
        ("a", "o", pytest.approx(5 / 6)),
        ("a", "a", pytest.approx(1 / 6)),
        ("b", "o", 1),
    ]
    run = kcn_command("evaluate", "i.json", "s.json", "--json", "--cost", "load")
    assert (run.err, run.json["cost"]) == ("", pytest.approx(3 / 4))


@pytest.mark.parametrize(
    ("tuesday", "reason"),
    [
        (MONDAY[:2], "lacks some of its items"),
        ([MONDAY[1], MONDAY[0], MONDAY[2]], "do not start where"),
        ([("y", "a", 0.3), MONDAY[1], MONDAY[0]], "does not allow them (routes[0] goes on past"),
        ([("z", "a", 0.3), *MONDAY[1:], MONDAY[0]], "come out differently"),
    ],
)
def test_another_days_routes_give_way_to_the_best(kcn_command, tuesday, reason):
    plan(day("monday.json"), {"a": ["y"]})
    instance = day("i.json", tuesday)
    best = kcn.evaluate(instance, {"a": [item for item in instance.items if item == "y"]})
    run = kcn_command("evaluate", "i.json", "s.json", "--json")
    assert (run.status, run.json["cost"]) == (0, pytest.approx(best.cost))
    assert reason in run.err


def test_the_user_can_choose_the_routes(kcn_command):
    plan(day("monday.json"), {})
    faster = day("i.json", rate=3.0)
    given = kcn_command("evaluate", "i.json", "s.json", "--json", "--routes", "given")
    assert (given.err, given.json["routes"]) == ("", BY_HUB)
    best = kcn_command("evaluate", "i.json", "s.json", "--json", "--routes", "best")
    assert best.json["cost"] == pytest.approx(kcn.evaluate(faster, {}).cost)
    assert "best routing" in best.err
    Path("p.csv").write_text("node,item\n")
    own = kcn_command("evaluate", "i.json", "p.csv", "--json", "--routes", "given").json
    assert own["cost"] == pytest.approx(1.2 / 1.8 + 0.5 / 2.5)


def test_edited_routes_are_priced_with_a_note(kcn_command):
    plan(day("i.json"), {}, BY_HUB[:1])
    run = kcn_command("evaluate", "i.json", "s.json", "--json")
    assert (run.json["routes"], "taken as given" in run.err) == (BY_HUB[:1], True)


@pytest.mark.parametrize("figures", [{}, {"cost": None, "baseline_cost": None}])
@pytest.mark.parametrize(
    "slip", [{"share": 0.5}, {"path": ["a", "hub"]}, {"path": []}, {"request": 9}, {"request": -1}]
)
def test_wrong_routes_for_this_very_instance_are_refused(kcn_command, figures, slip):
    plan(day("i.json"), {}, [BY_HUB[0] | slip], **figures)
    run = kcn_command("evaluate", "i.json", "s.json")
    assert (run.status, run.out) == (2, "")
    assert run.err.startswith("Error: s.json: routes")


def test_failed_links(kcn_command):
    plan(day("i.json"), {"a": ["y"]})
    fail = ("--fail", "a", "o", "--fail", "hub", "a")
    run = kcn_command("evaluate", "i.json", "s.json", *fail, "--json", "--sources", "t.csv")
    assert (run.status, run.json["cut_off"]) == (0, {"a": 1.0})
    assert [row[:3] for row in rows("t.csv")[:2]] == [("a", "a", "0.2"), ("a", "", "1.0")]
    assert "Cut off" in kcn_command("evaluate", "i.json", "s.json", *fail).out
    for arguments, words in [
        (("--fail", "a", "b"), "no link"),
        (("--fail", "a", "hbu"), "Did you mean 'hub'?"),
        (("--fail", "a"), "2 arguments"),
        ((*fail, "--routes", "given"), "routed anew"),
        (("--routes", "own"), "given, best"),
    ]:
        run = kcn_command("evaluate", "i.json", "s.json", *arguments)
        assert (run.status, words in run.err) == (2, True)


def test_items_that_the_instance_lacks_earn_nothing(kcn_command):
    instance = day("i.json")
    Path("p.csv").write_text("node,item\na,gone\na,y\n")
    with pytest.warns(kcn.InputWarning, match="1 item.* 'gone'"):
        assert kcn.read_placement("p.csv", instance) == {"a": ["y"]}
    run = kcn_command("evaluate", "i.json", "p.csv")
    assert (run.status, run.err.count("Note"), "best routing" in run.out) == (0, 1, True)


def test_each_failure_is_listed_worst_first(kcn_command):
    day("i.json")
    Path("s.json").write_text('{"format": "kcn-solution", "version": 1, "placement": {"a": ["x"]}}')
    assert "failures" not in kcn_command("evaluate", "i.json", "s.json", "--json").json
    run = kcn_command("evaluate", "i.json", "s.json", "--each-failure", "both", "--json")
    worst, *others = run.json["failures"]
    assert (worst["max_load"], worst["bottleneck"], worst["cut_off"]) == (0.25, ["o", "b"], {})
    assert (len(others), "hub" in worst["link"]) == (5, True)
    assert [f["max_load"] for f in others if "cache" in f] == [pytest.approx(1.7 / 8)]
    out = kcn_command("evaluate", "i.json", "s.json", "--each-failure", "links", "--down", "a").out
    assert "With the cache at a out" in out
    assert "Of 5 single failures, none would overload a link" in out
    assert "0.6  o -> a" in out
    out = kcn_command("evaluate", "i.json", "s.json", "--down", "a").out
    assert "after the failure of the cache at a" in out
