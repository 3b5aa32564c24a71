import math
import os
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.methods import as_method
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.solving import run
from kcn_pyomo.algorithms.lagrangian.bound import lagrangian_bound
from kcn_pyomo.budget import Budget
from tests import cases, oracle


class CountedBudget(Budget):
    """Runs out at a chosen look at the clock, so that every early stop can be reached."""

    def __init__(self, looks):
        super().__init__()
        self._looks = looks

    @property
    def remaining(self):
        self._looks -= 1
        return math.inf if self._looks > 0 else 0.0


def check(instance, cost, solution):
    best = oracle.optimum(instance, cost)
    assert (solution.lower_bound or 0) <= best * (1 + 1e-10)
    assert solution.status != "infeasible" or best == math.inf
    assert solution.status != "optimal" or solution.cost <= best * (1 + 1.01e-4)
    if solution.placement is not None:
        assert oracle.fits(instance, solution.placement)
        true_cost = oracle.cost_of(instance, solution.placement, cost)
        assert solution.cost == pytest.approx(true_cost, rel=1e-9, abs=0)


@settings(max_examples=200)
@given(cases.randoms)
def test_any_tangents_and_any_duals_give_a_valid_bound(rng):
    instance, cost = cases.random_instance(rng), rng.choice(oracle.COSTS)
    search, draw = Search(instance, cost, 0, Budget()), np.random.default_rng(rng.getrandbits(32))
    forest = search.forest
    lines = search.costs.tangents(draw.uniform(0, 0.999, len(instance.links)))
    duals = forest.term_weights(lines.slope) * draw.uniform(-0.5, 1.5, forest.term_count)
    assert lagrangian_bound(forest, lines, duals).value <= oracle.optimum(instance, cost)


def test_the_right_duals_give_the_optimum():
    instance = cases.line(0.3, 0.1)
    search = Search(instance, "queue-size", 0, Budget())
    lines = search.costs.tangents(np.array(list(oracle.loads(instance, {"u": ["0"]}).values())))
    bound = lagrangian_bound(search.forest, lines, np.full(search.forest.term_count, np.inf))
    assert bound.value == pytest.approx(2 / 9)


@pytest.mark.parametrize("method", ["auto", "exact", "relax"])
@settings(max_examples=120)
@given(cases.randoms)
def test_the_bound_holds_however_early_the_method_stops(method, rng):
    instance, cost = cases.random_instance(rng), rng.choice(oracle.COSTS)
    search = Search(instance, cost, 0, CountedBudget(int(2 ** rng.uniform(0, 8))))
    run(as_method(method), search, np.random.default_rng(0))
    check(instance, cost, search.solution(method, seeks_gap=True))


@pytest.mark.parametrize(
    "method",
    ["relax", "greedy", "random", kcn.ContinuousGreedy(steps=20, rounding="pipage")],
    ids=str,
)
@settings(max_examples=50)
@given(cases.randoms)
def test_every_result_carries_a_valid_bound(method, rng):
    instance, cost = cases.stable_instance(rng), rng.choice(oracle.COSTS)
    solution = kcn.solve(instance, method, cost=cost)
    check(instance, cost, solution)
    assert solution.lower_bound is not None
    assert 0 <= solution.ratio <= 1


def test_the_bound_can_be_turned_off():
    solution = kcn.solve(kcn.load_instance("geant"), "greedy", bound=False)
    assert (solution.status, solution.lower_bound, solution.ratio) == ("feasible", None, None)


def test_relax_copes_with_overload_and_proves_hopelessness():
    overloaded, hopeless = (
        kcn.solve(kcn.read_instance(cases.ROOT / f"tests/reference/{name}.json"), "relax")
        for name in ("overloaded", "hopeless")
    )
    assert overloaded.lower_bound <= 27.81712 <= overloaded.cost * (1 + 1e-6) < 27.9
    assert hopeless.status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "exact", "relax", "greedy", "cgt", "cg-ps2", "cg-rs9"])
def test_no_time_at_all_gives_the_pinned_placement(method):
    solution = kcn.solve(
        cases.line(0.3, 0.1, capacity=2, pinned={"u": ["1"]}), method, time_limit=0
    )
    assert (solution.status, solution.stop_reason) == ("feasible", "time-limit")
    assert solution.placement == {"u": ["1"]}


@pytest.mark.parametrize(
    ("method", "stage"), [("exact", "building"), ("exact", "branch and bound"), ("cgt", "step 500")]
)
def test_ctrl_c_returns_the_best_so_far(method, stage):
    def interrupt(message):
        if stage in message:
            os.kill(os.getpid(), signal.SIGINT)

    solution = kcn.solve(kcn.load_instance("er-20q:uniform"), method, progress=interrupt)
    assert (solution.status, solution.stop_reason) == ("feasible", "interrupted")
    assert solution.lower_bound <= 37.853 < solution.cost * (1 + 1e-4) < 39
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_inside_pyomo_logs_no_error(monkeypatch, caplog):
    def slow_to_build(*_):
        signal.raise_signal(signal.SIGINT)
        while True:
            pass

    monkeypatch.setattr(pyo.Var, "construct", slow_to_build)
    solution = kcn.solve(kcn.load_instance("er-20q:uniform"), "exact")
    assert (solution.stop_reason, caplog.text) == ("interrupted", "")
