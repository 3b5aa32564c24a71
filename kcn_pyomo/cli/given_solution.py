"""The SOLUTION argument and --current: our own file, or a user's table."""

import dataclasses
from pathlib import Path

from kcn_pyomo.cli.given_routes import fitting_routes
from kcn_pyomo.errors import InputError, check_count, located, warn
from kcn_pyomo.evaluation.results import Evaluation, Solution
from kcn_pyomo.io.array_file import holds_arrays
from kcn_pyomo.io.result_tables import placement_in, without_unknown_items
from kcn_pyomo.io.solution_file import Caches, bare_solution, solution_in
from kcn_pyomo.io.text.rows import is_workbook
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.io.text.table import FileOptions
from kcn_pyomo.io.text.units import is_size, size_in_bytes
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement


def load_solution(
    path: Path, instance: Instance, encoding: str | None = None
) -> tuple[Solution, Placement]:
    """The solution and its placement, with only the items and routes that the instance has."""
    return load_priced(path, instance, encoding)[:2]


def load_priced(
    path: Path, instance: Instance, encoding: str | None = None, routes: str | None = None
) -> tuple[Solution, Placement, Evaluation | None]:
    """Also the evaluation of its routes, if they are kept. `routes` is "given", "best" or None."""
    solution, written = _read(path, instance, encoding)
    placement = without_unknown_items(written, instance, path)
    solution = dataclasses.replace(solution, placement=placement)
    with located(path):
        tables_of(instance).keys(placement)
    if solution.routes is None or routes == "best":
        return dataclasses.replace(solution, routes=None), placement, None
    priced = fitting_routes(
        path, instance, solution, lacks_items=placement != written, insist=routes == "given"
    )
    return solution if priced else dataclasses.replace(solution, routes=None), placement, priced


def with_current(
    instance: Instance, path: Path | None, refill: str | None = None, encoding: str | None = None
) -> tuple[Instance, Placement]:
    """The instance under --current and --refill, and all that its caches hold now.

    That may include items which the instance lacks, and may be more than the caches can hold.
    """
    limit = None if refill is None else _refill(refill, instance)
    if path is None:
        current = instance.current
        return instance if limit is None else instance.replace(refill=limit), current
    current = _read(path, instance, encoding)[1]
    known = without_unknown_items(current, instance, path)
    return instance.replace(current=known, refill=limit), current


def _read(path: Path, instance: Instance, encoding: str | None) -> tuple[Solution, Caches]:
    source = Source(path, encoding)
    if (
        source.suffix == ".json"
        or holds_arrays(source)
        or (not is_workbook(source) and source.text().lstrip()[0] == "{")
    ):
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
