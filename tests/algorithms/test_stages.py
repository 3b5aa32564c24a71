"""The schedule: what stops it, that the clock never steers it, and what it finds for its work."""

import csv
import math
import time
from dataclasses import dataclass, replace

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.methods import Method
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import Stage, schedule
from kcn_pyomo.budget import Budget
from kcn_pyomo.generators import families
from tests import cases


@pytest.fixture(scope="module")
def hard():
    return kcn.load_instance("hard/geant-both")


class Raises(Stage):
    """Closes a fixed share of the gap for each unit of work."""

    def __init__(self, search, name, rate):
        super().__init__(search)
        self.name, self._rate = name, rate

    def least_work(self):
        return 1.0

    def run(self, work):
        search = self.search
        search.budget.spend(work)
        search.prove(search.cost - (search.cost - search.bound) * (1 - self._rate) ** work)


def test_work_goes_to_the_stage_that_finds_and_none_is_given_up():
    search = Search(cases.line(0.3, 0.1), "queue-size", 0, Budget(work_limit=1000))
    idle, useful = Raises(search, "idle", 0), Raises(search, "useful", 0.002)
    schedule(search, [idle, useful])
    assert (idle.work + useful.work, idle.runs > 1) == (pytest.approx(1000), True)
    assert useful.work > 20 * idle.work
    assert sum(run["work"] for run in search.log if run["name"] == "idle") == pytest.approx(
        idle.work
    )


def test_with_patience_a_stage_that_finds_nothing_is_left():
    search = Search(cases.line(0.3, 0.1), "queue-size", 0, Budget())
    schedule(search, [Raises(search, "idle", 0)], patience=0.01)
    assert len(search.log) == 3


def test_each_reason_to_stop(hard):
    small = kcn.load_instance("geant")
    assert kcn.solve(small).stop_reason == "gap"
    assert kcn.solve(small, "relax").stop_reason == "finished"
    assert kcn.solve(hard, work_limit=0.3).stop_reason == "work-limit"
    assert kcn.stability(hard, work_limit=0.3).stop_reason == "work-limit"
    assert kcn.stability(hard, time_limit=0).stop_reason == "time-limit"


def test_a_time_limit_that_binds_leaves_a_placement_and_a_bound(hard):
    def slow(_):
        time.sleep(0.005)  # so that the limit binds on any machine

    solution = kcn.solve(hard, time_limit=2, progress=slow)
    assert (solution.status, solution.stop_reason) == ("feasible", "time-limit")
    assert 0 < solution.lower_bound <= 35.85 < solution.cost * 1.01 < solution.baseline_cost


@pytest.mark.parametrize("task", [kcn.solve, kcn.stability])
def test_a_work_limit_gives_the_same_answer_however_the_clock_runs(hard, task, monkeypatch):
    first, now = task(hard, work_limit=1.2), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: 1e3 * now())
    second = task(hard, work_limit=1.2, time_limit=math.inf)
    assert replace(first, seconds=0) == replace(second, seconds=0)


@pytest.mark.parametrize(
    ("name", "work", "gap"),
    [("geant-sizes", 2, 2.5e-3), ("geant-routes", 2.5, 1e-3), ("tata", 1.5, 1e-3)],
)
def test_quality_on_the_hard_suite_at_a_fixed_work_limit(name, work, gap):
    with (cases.ROOT / "instances/hard.csv").open() as file:
        (best,) = (row for row in csv.DictReader(file) if row["instance"] == f"hard/{name}")
    solution = kcn.solve(kcn.load_instance(f"hard/{name}"), work_limit=work)
    assert solution.gap <= gap
    assert solution.lower_bound <= float(best["cost"]) * (1 + 1e-9)
    assert solution.cost >= float(best["lower_bound"])


@pytest.mark.parametrize("seed", range(3))
def test_an_overloaded_network_with_sizes_and_routes_is_settled(seed):
    instance = families.backbone("sndlib/nobel-us", 12, 1, seed=seed, size_sigma=1.5)
    instance = instance.with_alternatives(paths=2, nearby=2)
    limit = kcn.stability(instance, gap=0.01).factor
    assert kcn.solve(instance.scaled(0.999 * limit), kcn.Auto(gap=0.5)).status == "optimal"


def test_auto_is_no_worse_than_greedy_at_a_loose_gap_on_a_large_instance():
    instance = families.long_paths(30, 1500, 3, seed=1)
    with cases.tuned(trifle=0.0, working_set_from=0):
        loose = kcn.solve(instance, kcn.Auto(gap=0.6))
    assert loose.cost <= kcn.solve(instance, "greedy", bound=False).cost


def test_a_method_that_solve_does_not_know_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Annealing(Method):
        pass

    with pytest.raises(kcn.InputError, match="cannot run Annealing"):
        kcn.solve(cases.line(0.3), Annealing())


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("headroom", [1e-5, 1e-6, 1e-7])
def test_a_split_request_near_saturation_is_routed_and_bounded(method, headroom):
    solution = kcn.solve(cases.diamond(2 * (1 - headroom)), method)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(4 / headroom, rel=1e-4))
    assert kcn.solve(cases.diamond(2), method).status == "infeasible"


def test_the_command_lists_its_stages(kcn_command):
    run = kcn_command("solve", "geant", "--stages", "--json", "--work-limit", 5)
    stages, solution = run.json["stages"], run.json
    assert list(stages[0]) == ["name", "work", "seconds", "cost", "lower_bound"]
    assert {"greedy", "PDHG", "outer approximation"} <= {stage["name"] for stage in stages}
    assert [stages[-1][key] for key in ("cost", "lower_bound")] == [
        solution["cost"],
        solution["lower_bound"],
    ]
    assert "outer approximation" in kcn_command("solve", "geant", "--stages").out
    stopped = kcn_command("solve", "er", "--work-limit", 0.005)
    assert "stopped at the work limit" in stopped.out
