import dataclasses
import json

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.solution_file import solution_text
from tests import cases

either_form = pytest.mark.parametrize("name", ["s.json", "s.npz"])
ROUTES = [{"request": 0, "path": path, "share": 0.5} for path in (["u"], ["u", "é"])]


@either_form
@pytest.mark.parametrize("rates", [(0.5, 0.1), (2, 0.5), (2, 2), ()])
def test_a_solution_comes_back_as_it_was_written(tmp_path, name, rates):
    solution = kcn.solve(cases.line(*rates))
    kcn.write_solution(solution, tmp_path / name)
    assert kcn.read_solution(tmp_path / name) == solution


@either_form
def test_routes_and_empty_caches_come_back(tmp_path, name):
    placement = {"v": ["b", "a"], "empty": [], "u": ["a"]}
    solution = dataclasses.replace(kcn.solve(cases.line()), placement=placement, routes=ROUTES)
    kcn.write_solution(solution, tmp_path / name)
    assert kcn.read_solution(tmp_path / name) == solution


@pytest.mark.parametrize(("routes", "version"), [(None, 1), ([], 1), (ROUTES, 2)])
def test_only_routes_make_version_2(tmp_path, routes, version):
    solution = dataclasses.replace(kcn.solve(cases.line(2, 2)), routes=routes)
    kcn.write_solution(solution, tmp_path / "s.json")
    content = json.loads((tmp_path / "s.json").read_text(), parse_constant=pytest.fail)
    assert (content["version"], content.get("routes", "none")) == (version, routes or "none")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"version": 1, "routes": ROUTES}, "routes needs format version 2"),
        ({"routes": [{"request": 0, "paht": []}]}, r"routes\[0\] .* Did you mean 'path'"),
        ({"routes": [{"path": ["u"]}]}, r"routes\[0\] lacks the key 'request'"),
    ],
)
def test_bad_routes(tmp_path, fields, words):
    content = {"format": "kcn-solution", "version": 2, "placement": {}} | fields
    (tmp_path / "s.json").write_text(json.dumps(content))
    with pytest.raises(kcn.InputError, match=words):
        kcn.read_solution(tmp_path / "s.json")


def test_further_keys_are_printed_and_stages_are_passed_over(tmp_path):
    solution = kcn.solve(cases.line(0.1), "greedy")
    (tmp_path / "s").write_text(solution_text(solution, stages=[{"name": "fill"}]))
    assert json.loads((tmp_path / "s").read_text())["stages"] == [{"name": "fill"}]
    assert kcn.read_solution(tmp_path / "s") == solution


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ('"placement": {"\\ud800": []}', "lone surrogate"),
        ('"placement": {}, "status": "\\udc00"', "lone surrogate"),
        ('"placement": {}, "cost": 1e999', "1e999 is too large"),
    ],
)
def test_what_no_file_can_hold_is_refused_on_reading(tmp_path, entry, words):
    (tmp_path / "s").write_text(f'{{"format": "kcn-solution", "version": 1, {entry}}}')
    with pytest.raises(kcn.InputError, match=words):
        kcn.read_solution(tmp_path / "s")


@either_form
def test_what_no_file_can_hold_is_refused_on_writing(tmp_path, name):
    odd, file = "a\udc80", tmp_path / name
    instance = kcn.Instance(
        [kcn.Node(odd, 1), kcn.Node("b")],
        [kcn.Link("b", odd, 9)],
        [kcn.Item("i", ["b"])],
        [kcn.Request("i", odd)],
    )
    solution = kcn.solve(instance, "greedy")
    for write, content in (
        (kcn.write_instance, instance),
        (kcn.write_solution, solution),
        (kcn.write_placement, solution.placement),
        (kcn.write_links, kcn.evaluate(instance, {})),
    ):
        with pytest.raises(kcn.InputError, match=r"a\\udc80.* has a lone surrogate"):
            write(content, file)
    far = dataclasses.replace(solution, placement={}, routes=[{"request": 10**30, "path": ["b"]}])
    with pytest.raises(kcn.InputError, match="A route's request must be"):
        kcn.write_solution(far, file)
    assert not file.exists()
