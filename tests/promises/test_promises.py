"""A program written against a release keeps working, and a file that it wrote opens whole.

Later releases may only add: names, keys, columns at the end, and parameters that have a default.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import kcn_pyomo as kcn
from tests.promises import record

HERE = Path(__file__).parent
RELEASED = HERE / "0.1.0"
INPUTS = {
    "0.1.0": ("links.csv", "demand.csv", "every-key.json", "every-key-solution.json"),
    "0.2.0": ("links.csv", "log.csv", "routed-solution.json"),
}
WITHIN_THE_GAP = "lower_bound", "upper_bound", "gap", "ratio"


def content(path):
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return {
                k: json.loads(a.tobytes()) if k == "document" else a.tolist()
                for k, a in arrays.items()
            }
    text = path.read_text("utf-8")
    return json.loads(text) if path.suffix == ".json" else list(csv.DictReader(text.splitlines()))


def breaks(old, new):
    """Whether a call with the `old` parameters could fail or change its meaning with the `new`."""

    def by_position(parameters):
        return [name for name, kind, _ in parameters if "positional" in kind or name == "argument"]

    loosened = [
        [name, "keyword_only", d] for name, kind, d in new if kind == "positional_or_keyword"
    ]
    now_optional = [[name, kind, "required"] for name, kind, _ in (*new, *loosened)]
    names = {name for name, _, _ in old}
    return (
        by_position(new)[: len(by_position(old))] != by_position(old)
        or any(parameter not in (*new, *loosened, *now_optional) for parameter in old)
        or any(n not in names and d == "required" and "var_" not in kind for n, kind, d in new)
    )


@pytest.mark.parametrize("release", INPUTS)
def test_names_parameters_and_flags_are_only_added_to(release):
    released, now = content(HERE / release / "interface.json"), record.interface()
    assert [name for name in released if name not in now] == []
    del released["Topology"]  # its constructor takes a private type, so no program can call it
    assert {name: now[name] for name in released if breaks(released[name], now[name])} == {}


def test_what_counts_as_a_break():
    a, b = ["a", "positional_or_keyword", "required"], ["b", "positional_or_keyword", "1"]
    c = ["c", "positional_or_keyword", "None"]
    assert not breaks([a, b], [a, b, c])
    for new in [a], [a, c, b], [a, [*b[:2], "2"]], [a, b, ["c", "keyword_only", "required"]]:
        assert breaks([a, b], new)


def assert_holds(new, old, place):
    """`new` has all that `old` has."""
    if isinstance(old, dict):
        assert [key for key in new if key in old] == list(old), place
        if ".csv" in place:
            assert list(new)[: len(old)] == list(old), place
        for key in old.keys() - {"seconds"}:
            assert_holds(new[key], old[key], f"{place}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs, place)
    elif new != old:
        slack = 1e-3 if place.endswith(WITHIN_THE_GAP) else 1e-12
        assert float(new) == pytest.approx(float(old), rel=1e-9, abs=slack), place


@pytest.mark.parametrize(("release", "files"), [("0.1.0", 18), ("0.2.0", 15)])
def test_the_same_commands_write_and_print_the_same(release, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = HERE / release
    for name in INPUTS[release]:
        shutil.copy(folder / name, name)
    record.run_commands(release)
    written = [path.relative_to(folder) for path in folder.rglob("*.*")]
    assert len(written) == files
    for path in set(written) - {Path("interface.json")}:
        assert_holds(content(path), content(folder / path), str(path))


@pytest.mark.parametrize(
    "name",
    [
        *(f"0.1.0/{stem}.json" for stem in ("generated", "imported", "solution")),
        *(f"0.2.0/{stem}.json" for stem in ("generated", "sized", "routed", "routed-solution")),
        *("0.2.0/routed.npz", "0.2.0/greedy.npz"),
    ],
)
def test_a_released_file_is_written_back_as_it_was(tmp_path, name):
    kind = "solution" if "solution" in name or "greedy" in name else "instance"
    read, write = getattr(kcn, f"read_{kind}"), getattr(kcn, f"write_{kind}")
    write(read(HERE / name), again := tmp_path / Path(name).name)
    assert content(again) == content(HERE / name)


def test_released_placements_open_and_cost_what_they_did():
    instance = kcn.read_instance(RELEASED / "imported.json")
    placement = kcn.read_placement(RELEASED / "placement.csv", instance)
    priced = content(RELEASED / "evaluate-table.out.json")
    assert "=news" in placement["Zürich"]
    assert kcn.evaluate(instance, placement).cost == pytest.approx(priced["cost"])
    instance = kcn.read_instance(RELEASED / "every-key.json")
    assert (instance.pinned, instance.meta) == ({"w": ["2"]}, {"by": "test"})
