"""Whether a solution's routes belong to an instance.

Routes name requests by position, which means nothing in another day's instance, and the file does
not say which instance it was made for. Its figures do: they come out the same only on that one.
"""

import math
from pathlib import Path

from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.costs.named import check_cost
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.evaluation.results import Evaluation, Solution, finite
from kcn_pyomo.network.instance import Instance, tables_of

_SAME = 1e-6  # relative; wider would take more other instances for this one


def fitting_routes(
    path: Path, instance: Instance, solution: Solution, *, lacks_items: bool, insist: bool
) -> Evaluation | None:
    """The routes priced as given; or None, with a note, if they are another instance's."""
    if lacks_items and not insist:
        outcome: Evaluation | str = "this one lacks some of its items"
    else:
        outcome = _priced_or_why_not(path, instance, solution, insist)
    if isinstance(outcome, Evaluation):
        return outcome
    warn(
        f"The routes in {path} seem to be for another instance, as {outcome}. They name "
        "requests by position, so the best routing is taken in their place."
    )
    return None


def _priced_or_why_not(
    path: Path, instance: Instance, solution: Solution, insist: bool
) -> Evaluation | str:
    is_named = _is_named(solution.cost_function)
    compares = is_named and solution.cost is not None and not insist
    cost = solution.cost_function if is_named else "queue-size"

    def baselines() -> tuple[float | None, float | None]:
        return finite(evaluate(instance, instance.pinned, cost).cost), solution.baseline_cost

    try:
        priced = evaluate(instance, solution.placement or {}, cost, routes=solution.routes)
    except InputError as error:
        if not insist and _start_elsewhere(instance, solution) > 1:
            return "they do not start where this one's requests do"
        if compares and not _same(*baselines()):
            return f"this one does not allow them ({str(error).split('. ')[0]})"
        raise InputError(
            f"{path}: {error} To price the placement without them, use kcn evaluate --routes best."
        ) from None
    if not compares or _same(priced.cost, solution.cost):
        return priced
    if (both := baselines()) != (None, None) and not _same(*both):
        return "its costs come out differently here"
    warn(
        f"{path} states a cost of {solution.cost:.6g}, but its routes cost {priced.cost:.6g} here. "
        "They are taken as given. If they were made for another instance, whose requests have "
        "other positions, use kcn evaluate --routes best."
    )
    return priced


def _is_named(cost: str) -> bool:
    """A user's own cost function is not in the file."""
    try:
        check_cost(cost)
    except InputError:
        return False
    return True


def _same(one: float | None, other: float | None) -> bool:
    return one is not None and other is not None and math.isclose(one, other, rel_tol=_SAME)


def _start_elsewhere(instance: Instance, solution: Solution) -> int:
    """How many requests are not there, or are at another source. One may be a slip of the hand."""
    source, nodes = tables_of(instance).demand.source, instance.nodes
    starts = {r["request"]: r["path"][0] for r in solution.routes or () if r["path"]}
    return sum(
        at >= len(source) or nodes[source[at]] != start
        for at, start in starts.items()
        if isinstance(at, int) and at >= 0
    )
