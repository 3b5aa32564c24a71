"""The report's certificate, which is proved anew for the instance that the page is about.

A solution does not say what it was solved on. Its bound may be from other demand, smaller caches or
tighter refill limits, even where its costs come out the same.
"""

import dataclasses
import math

from kcn_pyomo.algorithms.core.methods import Auto
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import warn
from kcn_pyomo.evaluation.results import Solution, gain_ratio, relative_gap
from kcn_pyomo.report import wording
from kcn_pyomo.report.comparison import Comparison

_SAME = 1e-6  # relative
_WIDEST_GAP = 0.01  # that the page calls optimal, whatever gap the solver was allowed
_FEWEST_SECONDS, _MOST_SECONDS = 3.0, 20.0


def seconds_to_spend(solution: Solution) -> float:
    """On solving again: enough to get as far as the first time, within reason."""
    return min(max(2 * solution.seconds, _FEWEST_SECONDS), _MOST_SECONDS)


def checked_certificate(solution: Solution, comparison: Comparison, cost: Cost) -> str:
    instance, (baseline, *_, after) = comparison.instance, comparison.states.values()
    if not after.stable:
        return "This placement overloads a link, so the queues grow without limit."
    unbounded = dataclasses.replace(solution, lower_bound=None, status="feasible")
    if (stated := solution.lower_bound) is None:
        return wording.certificate(unbounded, instance)
    claims = (solution.cost, after.cost), (solution.baseline_cost, baseline.cost)
    if not all(
        math.isclose(math.inf if claimed is None else claimed, true, rel_tol=_SAME)
        for claimed, true in claims
    ):
        warn("The solution's costs are not this instance's, so its bound is left out. Solve again.")
        return wording.certificate(unbounded, instance)
    accepted = (solution.gap or 0.0) if solution.status == "optimal" else 0.0
    wanted = min(max(accepted, Auto().gap), _WIDEST_GAP)
    rival = solve(instance, Auto(gap=wanted), cost=cost, time_limit=seconds_to_spend(solution))
    if rival.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if rival.cost is not None and rival.cost < stated * (1 - _SAME):
        warn(
            "A placement here costs less than the solution's bound, so the bound is left out. If "
            "it was solved with --current and --refill, give the same ones here."
        )
        return wording.certificate(unbounded, instance)
    bound = min(rival.lower_bound or 0.0, after.cost)
    gap = relative_gap(after.cost, bound)
    is_optimal = solution.status == "optimal" and gap <= wanted * (1 + _SAME)
    proved = dataclasses.replace(
        solution,
        status="optimal" if is_optimal else "feasible",
        lower_bound=bound,
        gap=gap,
        ratio=gain_ratio(after.cost, baseline.cost, bound),
    )
    words = wording.certificate(proved, instance)
    if relative_gap(stated, bound) > wanted:
        words += (
            f" The solution file states a bound of {wording.bound(stated, after.cost_function)}, "
            "which was not confirmed here, and holds only for what it was solved on."
        )
    return words
