"""The `kcn-solution` file."""

import json

from msgspec import UNSET, UnsetType

from kcn_pyomo.evaluation.results import Solution
from kcn_pyomo.io.array_file import holds_arrays, is_named_npz
from kcn_pyomo.io.atomic import write_text
from kcn_pyomo.io.documents import Count, Id, Record, collector_paused, read_document, whole
from kcn_pyomo.io.solution_arrays import read_solution_arrays, write_solution_arrays
from kcn_pyomo.io.solution_schema import FORMAT, Figures, figures_of, placement_ids, route_ids
from kcn_pyomo.io.text.source import FilePath, Source


class _Route(Record):
    request: Count
    path: tuple[Id, ...]
    share: float = 1.0


class _SolutionFile(Figures, kw_only=True):
    """Only the placement is required, so that other programs can write one."""

    placement: dict[str, list[Id]] | None
    routes: list[_Route] | UnsetType | None = UNSET

    def first_of_version_2(self) -> str | None:
        return None if self.routes is UNSET else "routes"


def read_solution(path: FilePath) -> Solution:
    """Read a `kcn-solution` file. Its figures are taken as written: `evaluate` checks them."""
    return solution_in(Source(path))


@collector_paused()
def solution_in(source: Source) -> Solution:
    if holds_arrays(source):
        return read_solution_arrays(source)
    file = read_document(source, _SolutionFile, FORMAT)
    caches, routes = file.placement, file.routes
    return file.solution(
        None if caches is None else {node: list(map(str, held)) for node, held in caches.items()},
        [
            {"request": whole(r.request), "path": [*map(str, r.path)], "share": r.share}
            for r in routes
        ]
        if isinstance(routes, list)
        else None,
    )


def write_solution(solution: Solution, path: FilePath) -> None:
    """Write a `kcn-solution` file: as arrays if its name ends in `.npz`, and else as JSON.

    Labels that are not text are written as their `str`.
    """
    if is_named_npz(path):
        write_solution_arrays(solution, path)
    else:
        write_text(path, solution_text(solution))


def solution_text(solution: Solution) -> str:
    """The file's content, with one cache or route on each line."""
    fields = {"format": FORMAT, "version": 2 if solution.routes else 1, **figures_of(solution)}
    entries = {key: _json(value) for key, value in fields.items()}
    entries["placement"] = _json(solution.placement and {})
    if solution.placement:
        caches = placement_ids(solution.placement).items()
        lines = ",\n".join(f"  {_json(node)}: {_json(held)}" for node, held in caches)
        entries["placement"] = f"{{\n{lines}\n }}"
    if solution.routes:
        lines = ",\n".join(f"  {_json(route)}" for route in route_ids(solution.routes))
        entries["routes"] = f"[\n{lines}\n ]"
    return "{\n" + ",\n".join(f' "{key}": {text}' for key, text in entries.items()) + "\n}\n"


_json = json.JSONEncoder(allow_nan=False).encode
