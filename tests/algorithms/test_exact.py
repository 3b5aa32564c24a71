import math

import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import schedule
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.budget import Budget
from kcn_pyomo.generators.built_in import BUILT_IN
from tests import cases, oracle


def milp_alone(instance, cost):
    """On small instances the first stage often closes the gap, and the MILP would go untested."""
    search = Search(instance, cost, 1e-6, Budget())
    with stages.relaxed(search, finish=False) as relaxation:
        if relaxation:
            schedule(search, [stages.OuterApproximation(search, relaxation)])
    return search.solution("milp", seeks_gap=True)


SOLVERS = {
    "exact": lambda instance, cost: kcn.solve(instance, kcn.Exact(gap=1e-6), cost=cost),
    "auto": lambda instance, cost: kcn.solve(instance, kcn.Auto(gap=1e-6), cost=cost),
    "milp": milp_alone,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cost", oracle.COSTS)
@settings(max_examples=80)
@given(cases.randoms)
def test_agrees_with_exhaustive_search(solver, cost, rng):
    instance = cases.random_instance(rng)
    best, solution = oracle.optimum(instance, cost), SOLVERS[solver](instance, cost)
    if best == math.inf:
        assert (solution.status, solution.placement, solution.cost) == ("infeasible", None, None)
        return
    assert solution.status == "optimal"
    assert oracle.fits(instance, solution.placement)
    assert solution.cost == pytest.approx(
        oracle.cost_of(instance, solution.placement, cost), rel=1e-9, abs=0
    )
    assert solution.cost == pytest.approx(best, rel=1.01e-6, abs=0)
    assert solution.lower_bound <= best * (1 + 1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
@pytest.mark.parametrize(
    ("rates", "cost"),
    [((1, 1), None), ((1, 0.9999), 2 * 9999), ((2, 0.5, 0.5), None), ((2, 0.25, 0.25), 2), ((), 0)],
)
def test_the_edge_of_stability_in_any_unit_of_time(solver, scale, rates, cost):
    instance = cases.line(*(rate * scale for rate in rates), service_rate=scale)
    solution = SOLVERS[solver](instance, "queue-size")
    assert solution.status == ("infeasible" if cost is None else "optimal")
    assert solution.cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("name", "baseline", "optimum"),
    [
        ("small", 27.518370, 0.649100),
        ("backbone", 35.246557, 3.978146),
        ("many-sources", 41.112404, 6.579542),
        ("overloaded", None, 27.81711),
        ("hopeless", None, None),
    ],
)
def test_optima_found_by_scip(name, baseline, optimum):
    instance = kcn.read_instance(cases.ROOT / f"tests/reference/{name}.json")
    solution = kcn.solve(instance, kcn.Exact(gap=1e-6))
    assert solution.status == ("infeasible" if optimum is None else "optimal")
    assert solution.baseline_cost == (baseline and pytest.approx(baseline, rel=3e-6))
    assert solution.cost == (optimum and pytest.approx(optimum, rel=3e-6))


@pytest.mark.parametrize("demand", ["power-law", "uniform"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_the_papers_instances_are_certified(name, demand):
    instance = kcn.generate(name, demand=demand)
    solution = kcn.solve(instance)
    assert (solution.status, solution.stop_reason) == ("optimal", "gap")
    assert solution.gap <= 1e-4
    assert solution.cost <= kcn.solve(instance, "greedy", bound=False).cost


def test_exact_gains_two_on_the_path():
    solution = kcn.solve(kcn.load_instance("path"), "exact")
    assert (solution.gain, solution.placement) == (pytest.approx(2), {"u": ["1"], "w": ["2"]})


def test_caches_are_filled_even_if_empty_ones_are_within_the_gap():
    assert kcn.solve(cases.line(1e-6), cost="link-delay").placement == {"u": ["0"]}


def test_exact_refuses_what_is_far_too_large():
    instance = kcn.generate("hc", demand="uniform", items=9000, requests=90_000, sources=100)
    with pytest.raises(kcn.InputError, match=r"too large for exact.*Use auto"):
        kcn.solve(instance, "exact")
