"""Families of instances, and the search for a worst case."""

import csv
import math
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.benchmarking import worst_case
from kcn_pyomo.budget import Budget
from tests import cases, oracle

pytestmark = pytest.mark.usefixtures("no_workers")

SMALL = {"nodes": [8], "items": [6], "requests": [20]}


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_has_its_options_as_columns_and_intervals_over_instances(kcn_command):
    fixed = [f"--vary={name}={values[0]}" for name, values in SMALL.items()]
    flags = "--vary capacity=1,2 --vary demand=uniform --instance-seeds 3 --seeds 2 -o out"
    run = kcn_command("bench", "star", *fixed, *flags.split(), "-m", "greedy", "-m", "random")
    assert run.status == 0
    rows, summary, pairs = (table(f"out/{name}.csv") for name in ("results", "summary", "pairs"))
    assert (len(rows), len(summary), len(pairs)) == (2 * 3 * 2 * 2, 2 * 2, 2)

    def ratios(method):
        own = [row for row in rows if (row["capacity"], row["method"]) == ("2", method)]
        return [fmean(float(r["ratio"]) for r in own if r["instance_seed"] == s) for s in "012"]

    options = {name: values[0] for name, values in SMALL.items()}
    drawn = kcn.generate("star", seed=2, capacity=2, demand="uniform", **options)
    assert float(rows[-1]["baseline_cost"]) == pytest.approx(oracle.cost_of(drawn, {}))
    assert float(rows[-1]["best_cost"]) == pytest.approx(kcn.solve(drawn).cost, rel=1e-4)
    ahead = np.subtract(ratios("greedy"), ratios("random"))
    for row, column, values in (
        (summary[-1], "ratio", ratios("random")),
        (pairs[-1], "ratio_difference", ahead),
    ):
        figures = float(row[column]), float(row[f"{column}_ci95"])
        assert figures == pytest.approx((fmean(values), 4.303 * stdev(values) / 3**0.5), rel=1e-3)
        assert (row["capacity"], row["demand"]) == ("2", "uniform")
    assert float(summary[-1]["worst_ratio"]) == pytest.approx(min(ratios("random")))
    assert [pairs[-1][key] for key in ("method", "wins", "ties", "losses")] == ["greedy", *"300"]
    assert [file.name for file in Path("out").glob("ratio-*")] == ["ratio-capacity.png"]


def test_a_sweep_that_is_stopped_and_resumed_gives_the_same_table(tmp_path, no_plots):
    def sweep(folder, stop=None):
        def progress(line):
            if stop and line.startswith(stop):
                raise KeyboardInterrupt

        vary = SMALL | {"exponent": [0.6, 1.2], "seed": [4, 7]}
        kcn.bench("star", ["greedy", "random"], vary=vary, output=folder, progress=progress)
        tables = [table(folder / f"{name}.csv") for name in ("results", "summary", "pairs")]
        return [[{k: v for k, v in r.items() if "seconds" not in k} for r in t] for t in tables]

    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "stopped", "5 of 12")
    resumed = sweep(tmp_path / "stopped")
    assert resumed == sweep(tmp_path / "whole")
    assert {row["instance_seed"] for row in resumed[0]} == {"4", "7"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vary capcity=1", "Did you mean 'capacity'"),
        ("--vary capacity", "lacks a value"),
        ("--vary capacity=1,,2", "lacks a value"),
        ("--vary items=many", "number of items"),
        ("--vary rate=fast", "factor"),
        ("--vary seed=1 --instance-seeds 2", "not both"),
        ("--instance-seeds 0", "instance seeds"),
    ],
)
def test_a_bad_sweep_is_refused(flags, words, kcn_command):
    run = kcn_command("bench", "star", "-o", "out", *flags.split())
    assert run.status == 2
    assert words in run.err


class Tries(Budget):
    """Spent at a low ratio or after so many instances, whatever the clock says."""

    def report(self, line):
        self.spend(1 if float(line.split()[-1]) > 0.515 else math.inf)


def test_greedy_is_brought_to_a_half_on_two_requests():
    judge, rng = worst_case._Judge(kcn.Greedy(), "queue-size"), np.random.default_rng(1)
    ratio, sketch = worst_case._climbed(judge, (5, 3), rng, Tries(work_limit=3000))
    instance = worst_case._simplified(judge, sketch, ratio + 0.001, rng, Budget()).instance()
    baseline, greedy = oracle.cost_of(instance, {}), kcn.solve(instance, "greedy").placement
    share = (baseline - oracle.cost_of(instance, greedy)) / (baseline - oracle.optimum(instance))
    assert 0.5 <= share <= min(0.52, ratio + 0.001)
    assert len(instance.requests) == 2
    assert all(float(f"{request.rate:.4g}") == request.rate for request in instance.requests)


def test_the_search_knows_continuous_greedys_mean_over_its_roundings():
    instance, method = kcn.generate("abilene", fast_rate=2.05), kcn.ContinuousGreedy()
    instance = instance.replace(capacity={"a": 1, "g": 1, "h": 1})
    exact = worst_case._mean_over_roundings(Search(instance, "queue-size", 0, Budget()), method)
    short = kcn.ContinuousGreedy(steps=worst_case._QUICK_STEPS, linear_step="sort")
    costs = [kcn.solve(instance, short, seed=seed, bound=False).cost for seed in range(60)]
    assert abs(fmean(costs) - exact) < 3 * stdev(costs) / 60**0.5 < (max(costs) - min(costs)) / 4


@pytest.mark.parametrize(
    ("name", "estimator", "order", "ratio"),
    [("cgt", "taylor", 1, 0.43), ("cg-ps", "power-series", 2, 0.011)],
)
def test_the_series_fall_under_the_guarantee_by_their_gradient_alone(name, estimator, order, ratio):
    """With one slot, a rounding holds each item with the share of the steps that chose it."""
    instance = kcn.read_instance(cases.ROOT / f"instances/worst/{name}.json")
    objective, baseline = kcn.Objective(instance), oracle.cost_of(instance, {})
    gains = np.array([baseline - oracle.cost_of(instance, {v: [i]}) for v, i in objective.pairs])

    def reached(estimator, order, steps):
        y = np.zeros(len(gains))
        for _ in range(steps):
            y += objective.best(objective.gradient(y, estimator, order=order, rng=0)) / steps
        return y @ gains / (baseline - oracle.optimum(instance))

    assert reached(estimator, order, 1000) == pytest.approx(ratio, rel=0.03)
    assert [reached("sampling", 1, 20), reached("power-series", 100, 5)] == pytest.approx([1, 1])


@pytest.mark.parametrize("method", ["random", f"{cases.ROOT}/solvers/most_popular.py:solve"])
def test_the_worst_case_comes_with_its_proof(method, kcn_command):
    flags = "--time-limit 1 --cost delay --nodes 4 -o worst.json --json"
    found, instance = (
        kcn_command("worst-case", method, *flags.split()).json,
        kcn.read_instance("worst.json"),
    )
    best, baseline = oracle.optimum(instance, "delay"), oracle.cost_of(instance, {}, "delay")
    assert (found["best_cost"], found["baseline_cost"]) == pytest.approx((best, baseline))
    assert found["ratio"] == pytest.approx((baseline - found["cost"]) / (baseline - best), abs=1e-6)
    assert (found["runs"] >= 10) == (method == "random")
    assert math.isclose(kcn.verify(found["proof"], instance).lower_bound, best, rel_tol=1e-8)
    assert len(instance.nodes) <= 4


def test_a_plugin_that_always_fails_has_no_worst_case(kcn_command):
    Path("bad.py").write_text("def solve(instance):\n    return 1 / 0\n")
    run = kcn_command("worst-case", "bad.py:solve", "-o", "worst.json")
    assert (run.status, Path("worst.json").exists()) == (2, False)
    assert "ZeroDivisionError" in run.err
