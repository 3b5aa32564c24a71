"""The SOLUTION argument and --current: our own file, or a user's table.

Routes name requests by position, which means nothing in another day's instance, and the file does
not say which instance it was made for. Its figures do: they come out the same only on that one.
"""

import math
from dataclasses import replace
from pathlib import Path

from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.costs.named import check_cost
from kcn_pyomo.errors import InputError, check_count, located, warn
from kcn_pyomo.evaluation.results import Evaluation, Solution, finite
from kcn_pyomo.io.array_file import holds_arrays
from kcn_pyomo.io.result_tables import placement_in, without_unknown_items
from kcn_pyomo.io.solution_file import Caches, bare_solution, solution_in
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.io.text.table import FileOptions, is_workbook
from kcn_pyomo.io.text.units import is_size, size_in_bytes
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement

_SAME = 1e-6  # relative; wider would take more other instances for this one


def load_solution(
    path: Path, instance: Instance, encoding: str | None = None
) -> tuple[Solution, Placement]:
    """The solution and its placement, with only the items and routes that the instance has."""
    solution = load_priced(path, instance, encoding, None)[0]
    return solution, solution.placement or {}


def load_priced(
    path: Path, instance: Instance, encoding: str | None, routes: str | None
) -> tuple[Solution, Evaluation | None]:
    """With the evaluation of its routes, if they are kept. `routes` is "given", "best" or None."""
    solution, written = _read(path, instance, encoding)
    placement = without_unknown_items(written, instance, path)
    solution = replace(solution, placement=placement)
    with located(path):
        tables_of(instance).keys(placement)
    if solution.routes is not None and routes != "best":
        outcome: Evaluation | str = "this one lacks some of its items"
        if placement == written or routes == "given":
            outcome = _priced_or_why_not(path, instance, solution, insist=routes == "given")
        if isinstance(outcome, Evaluation):
            return solution, outcome
        warn(
            f"The routes in {path} seem to be for another instance, as {outcome}. They name "
            "requests by position, so the best routing is taken in their place."
        )
    return replace(solution, routes=None), None


def with_current(
    instance: Instance, path: Path | None, refill: str | None = None, encoding: str | None = None
) -> tuple[Instance, Placement]:
    """The instance under --current and --refill, and all that its caches hold now.

    That may include items which the instance lacks, and may be more than the caches can hold.
    """
    limit = None if refill is None else _refill(refill, instance)
    if path is None:
        return instance if limit is None else instance.replace(refill=limit), instance.current
    current = _read(path, instance, encoding)[1]
    known = without_unknown_items(current, instance, path)
    return instance.replace(current=known, refill=limit), current


def _read(path: Path, instance: Instance, encoding: str | None) -> tuple[Solution, Caches]:
    source = Source(path, encoding)
    is_ours = source.suffix == ".json" or holds_arrays(source)
    if is_ours or (not is_workbook(source) and source.text().lstrip()[0] == "{"):
        solution = solution_in(source)
    else:
        solution = bare_solution(placement_in(source, instance, FileOptions()))
    with located(path):
        if solution.placement is None:
            raise InputError(f"it is {solution.status} and has no placement. Use one that has.")
        tables_of(instance).nodes.positions(list(solution.placement), "placement")
    return solution, solution.placement


def _refill(text: str, instance: Instance) -> int:
    if instance.unit == "B":
        with located("--refill"):
            limit = size_in_bytes(text, zero=True)
        if limit and not is_size(text):
            warn(f"--refill {text} has no unit, so it is taken as bytes.")
    elif is_size(text):
        raise InputError(
            f"--refill {text} is in bytes, but the instance's capacities are not. Give a bare "
            "number in their unit, or import the instance with a capacity such as 2TB."
        )
    else:
        try:
            limit = int(text)
        except ValueError:
            raise InputError(f"--refill must be a whole number, 0 or more; got {text!r}.") from None
    check_count("--refill", limit)
    return limit


def _priced_or_why_not(
    path: Path, instance: Instance, solution: Solution, insist: bool
) -> Evaluation | str:
    cost, compares = solution.cost_function, solution.cost is not None and not insist
    try:
        check_cost(cost)
    except InputError:  # a user's own cost function is not in the file
        cost, compares = "queue-size", False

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
