import csv
import dataclasses
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import LocalCluster

import kcn_pyomo as kcn
from kcn_pyomo.benchmarking import trials
from kcn_pyomo.benchmarking.trials import Problem, Trial, as_solver
from tests import cases, oracle

pytestmark = pytest.mark.usefixtures("no_plots")

PLUGINS = """
import os, pathlib, random, time
import kcn_pyomo as kcn

def counted(instance, seed):
    with open(pathlib.Path(__file__).with_name("calls"), "a") as calls:
        calls.write(f"{seed}\\n")
    while seed == 2 and pathlib.Path(__file__).with_name("hold").exists():
        time.sleep(0.05)
    return {"u": ["1"]}

def lucky(instance): return {"u": [random.choice(instance.items)]}
def raises(instance): raise KeyError("oops")
def crashes(instance): os._exit(3)
def cheats(instance): return {"u": ["1", "2"]}
def misspells(instance): return {"u": ["one"]}
def forgets(instance): pass
def hangs(instance): time.sleep(600)
"""


@pytest.fixture
def plugins(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    return tmp_path / "mine.py"


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster:
        yield cluster.scheduler_address


def results(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_ratios_and_the_shipped_solvers(tmp_path):
    shipped = [
        f"{cases.ROOT}/solvers/{name}.py:solve" for name in ("exhaustive", "scip", "most_popular")
    ]
    rows = kcn.bench(["path", "abilene"], ["greedy", *shipped], output=tmp_path, workers=2)
    assert [row.error for row in rows] == [""] * 8
    assert [row.ratio for row in rows[:3]] == pytest.approx([0.501253, 1, 1], abs=1e-6)
    assert [row.ratio for row in rows[5:7]] == pytest.approx([1, 1], abs=1e-3)
    assert (rows[0].excess, rows[0].against) == (pytest.approx(398), "optimum")
    assert [float(row["cost"]) for row in results(tmp_path)] == [row.cost for row in rows]


def test_a_locked_results_file_costs_no_run(tmp_path, monkeypatch, no_workers):
    replace = Path.replace

    def as_when_open_in_a_spreadsheet(path, target):
        if target.name == "results.csv":
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_when_open_in_a_spreadsheet)
    with pytest.raises(kcn.InputError, match=r"Access is denied.*new content is in"):
        kcn.bench(["path"], ["random"], seeds=8, output=tmp_path)
    (spare,) = tmp_path.glob("results-*.csv")
    assert len(spare.read_text().splitlines()) == 1 + 8
    assert (tmp_path / "summary.csv").exists()


def test_a_failing_method_is_recorded_and_the_rest_go_on(tmp_path, plugins):
    methods = [
        f"{plugins}:{name}" for name in ("raises", "crashes", "cheats", "misspells", "forgets")
    ]
    rows = kcn.bench(["path"], [*methods, lambda instance: {"w": ["2"]}], output=tmp_path / "out")
    assert [row.status for row in rows] == ["error"] * 5 + ["feasible"]
    reasons = "KeyError: 'oops'", "process failed", "capacity of 1", "unknown item", "returned None"
    for row, words in zip(rows, reasons, strict=False):
        assert words in row.error
    assert rows[5].gain == pytest.approx(1)


def test_plugins_get_the_settings_and_may_choose_routes(tmp_path, no_workers):
    instance = cases.diamond(rate=0.8)
    best = kcn.evaluate(instance, {}, "delay")

    def only_places(instance, time_limit, cost):
        assert (time_limit, cost) == (30, "delay")
        kcn.Objective(instance)
        return kcn.Objective(instance, cost).placement([])

    def keeps_own_paths(instance):
        return {}, []

    def boasts(instance):
        solution = kcn.solve(instance.replace(alternatives=[]), "greedy")
        return dataclasses.replace(solution, cost=1e-9, routes=[])

    methods = [only_places, keeps_own_paths, boasts]
    with pytest.warns(kcn.InputWarning, match="^only_places: Objective leaves") as notes:
        rows = kcn.bench([instance], methods, cost="delay", time_limit=30, output=tmp_path)
    assert len(notes) == 1
    unrouted = oracle.cost_of(instance, {}, "delay")
    assert best.cost < unrouted / 2
    assert [row.cost for row in rows] == pytest.approx([best.cost, unrouted, unrouted])
    assert rows[0].baseline_cost == pytest.approx(best.cost)


@pytest.mark.parametrize(("answer", "seconds"), [({}, 7), (({}, []), 0)])
def test_routing_that_a_plugin_leaves_to_the_bench_counts_in_its_time(answer, seconds, monkeypatch):
    now = [0]
    monkeypatch.setattr(trials, "time", SimpleNamespace(perf_counter=lambda: now[-1]))
    monkeypatch.setattr(Problem, "price", lambda *_: now.append(7) or 1.0)
    problem = Problem("diamond", cases.diamond(), "delay")
    trial = Trial(problem, as_solver(lambda instance: answer), 0, None)
    assert trial.run(nullcontext).seconds == seconds


def test_every_key_of_an_instance_is_part_of_its_identity():
    def made(size=1, cacheable=True, refill=None, latency=0, price=0, cost="delay", **keys):
        nodes = [kcn.Node("a", 2, refill=refill), kcn.Node("b"), kcn.Node("c")]
        links = [kcn.Link(*ends, 9, latency=latency, price=price) for ends in ("ab", "bc", "ac")]
        items = [kcn.Item("x", ["b"], size=size, cacheable=cacheable)]
        instance = kcn.Instance(nodes, links, items, [kcn.Request("x", "a")], **keys)
        return Problem("same", instance, cost).identity

    changes = [
        {},
        {"size": 2},
        {"cacheable": False},
        {"refill": 0},
        {"latency": 1},
        {"price": 1},
        {"price": 1, "cost": "delay + 2*price"},
        {"unit": "B"},
        {"current": {"a": ["x"]}},
        {"alternatives": [{"path": ["a", "c", "b"]}]},
        {"alternatives": [{"path": ["a", "c", "b"], "for": "served"}]},
    ]
    assert len({made(**change) for change in changes * 2}) == len(changes)


def test_rows_are_marked_when_the_optimum_is_not_reached(tmp_path, no_workers):
    (row,) = kcn.bench(["geant"], ["greedy"], output=tmp_path, optimum_time_limit=0)
    assert row.against == "bound"
    assert row.ratio < 0.95


def test_a_killed_bench_resumes_and_changed_inputs_run_again(tmp_path, plugins, no_workers):
    calls, out, method = tmp_path / "calls", tmp_path / "out", f"{plugins}:counted"
    (tmp_path / "hold").touch()
    arguments = ["bench", "path", "-m", method, "--seeds", "4", "-o", out]
    with subprocess.Popen(
        [sys.executable, "-m", "kcn_pyomo", *arguments], stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not (calls.exists() and "2" in calls.read_text()):
            time.sleep(0.05)
        run.kill()
    (tmp_path / "hold").unlink()

    def new_calls(instance="path", **options):
        calls.write_text("")
        assert len(kcn.bench([instance], [method], output=out, **{"seeds": 1, **options})) > 0
        return calls.read_text().split()

    assert new_calls(seeds=4) == ["2", "3"]
    assert len(results(out)) == 4
    assert new_calls() == []
    assert new_calls(cost="load") == ["0"]
    assert new_calls(kcn.generate("path", fast_rate=3)) == ["0"]
    plugins.write_text(PLUGINS + "# edited")
    assert new_calls() == ["0"]


def test_a_dask_cluster_gives_the_same_rows(tmp_path, plugins, scheduler):
    def run(folder, **where):
        methods = ["greedy", "random", f"{plugins}:lucky", f"{plugins}:raises"]
        rows = kcn.bench(["path"], methods, seeds=3, output=tmp_path / folder, **where)
        return [dataclasses.replace(row, seconds=None) for row in rows]

    on_cluster = run("cluster", scheduler=scheduler)
    assert on_cluster == run("local")
    assert len({row.cost for row in on_cluster if row.method.endswith("lucky")}) == 2


def test_on_a_cluster_a_crash_or_a_hang_fails_no_other_run(tmp_path, plugins, scheduler):
    methods = [f"{plugins}:crashes", f"{plugins}:hangs", "greedy", f"{plugins}:lucky"]
    rows = kcn.bench(["path"], methods, time_limit=0.5, output=tmp_path, scheduler=scheduler)
    assert [row.error[:19] for row in rows] == [
        "Its process failed.",
        "It was stopped at t",
        "",
        "",
    ]


def test_the_papers_evaluation_draws_its_figures(tmp_path, monkeypatch, no_workers):
    from kcn_pyomo.benchmarking import paper

    sweeps = {
        "M": {"abilene": (2.05, 200), "path": (1,)},
        "rate": {"geant": (0.5, 1.0), "path": (0.5,)},
        "capacity": {"geant": (1, 3), "star": (1,)},
    }
    monkeypatch.setattr(paper, "_SWEEPS", sweeps)
    monkeypatch.setattr(paper, "BUILT_IN", ("path", "geant"))
    monkeypatch.setattr(paper, "_WORST_CASE_SEEDS", 1)
    rows = paper.rerun_paper(tmp_path, methods=["greedy", "cgt"], steps=5)
    assert len(rows) == 2 * (4 + 9)
    gain = {row.instance: row.gain for row in rows if row.method == "greedy"}
    assert gain["geant rate=0.5"] < gain["geant rate=1"] == gain["geant"]
    assert gain["geant capacity=1"] < gain["geant"] < gain["geant capacity=3"]
    assert {row.against for row in rows} == {"optimum"}
    assert min(row.ratio for row in rows if row.method == "greedy") >= 0.5
    assert {"topologies.png", "sweeps.png"} <= {file.name for file in tmp_path.iterdir()}


def test_each_optimum_gets_a_proof_which_is_made_again_if_it_is_lost(kcn_command, no_workers):
    command = "bench", "path", "geant:uniform", "-m", "greedy", "--proofs", "-o", "out"
    assert kcn_command(*command).out.count("optimum, proved") == 2
    rows, files = results(Path("out")), sorted(Path("out/proofs").iterdir(), reverse=True)
    assert [file.name for file in files] == ["path.json", "geant-uniform.json"]
    for row, file in zip(rows, files, strict=True):
        proved = kcn.verify(file, kcn.load_instance(row["instance"])).lower_bound
        assert (row["proved"], float(row["best_cost"])) == ("True", pytest.approx(proved, 1e-4))
    kept = files[0].stat().st_mtime_ns
    files[1].write_text("{}")
    kcn_command(*command)
    assert (files[0].stat().st_mtime_ns, kcn.verify(files[1]).valid) == (kept, True)
    with pytest.raises(kcn.InputError, match="your own cost"):
        kcn.bench(["path"], output="out", proofs=True, cost=kcn.LoadCost(lambda x: x))
