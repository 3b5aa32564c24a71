"""Users' own solvers: a function from an Instance to a placement, and perhaps its routes."""

import ast
import inspect
import random
import reprlib
import sys
import types
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, did_you_mean
from kcn_pyomo.evaluation.results import Solution
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.network.records import Placement, Route

Solver = Callable[..., Any]


@dataclass(frozen=True)
class Plugin:
    """`identity` changes whenever the solver may have. `load` runs where the solver will."""

    name: str
    identity: str
    load: Callable[[], Solver]

    def prepared(self, seed: int, cost: Cost, time_limit: float | None) -> Solver:
        """The function, with those of the settings that it has parameters for."""
        solver = self.load()
        # A plug-in may draw from the global generators, and its rows must be repeatable even so.
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        settings = {"seed": seed, "cost": cost, "time_limit": time_limit}
        taken = {
            name: settings[name]
            for name, parameter in inspect.signature(solver).parameters.items()
            if name in settings
            and (settings[name] is not None or parameter.default is parameter.empty)
        }
        return partial(solver, **taken)


def placement_and_routes(answer: object) -> tuple[Placement, Iterable[Route] | None]:
    """What a plug-in returned. A solution's own cost and bound are not taken on trust."""
    match answer:
        case Solution(placement=None):
            raise InputError(f"It returned a solution with no placement ({answer.status}).")
        case Solution(placement=Mapping() as placement):
            return placement, answer.routes
        case Mapping():
            return answer, None
        case (Mapping() as placement, None | Iterable() as routes):
            return placement, routes
    raise InputError(
        f"It returned {reprlib.repr(answer)}. Return {{node: items}}, a pair "
        "(placement, routes), or a Solution."
    )


def plugin_from_file(given: str) -> Plugin:
    """`FILE.py:FUNCTION`. The source travels as text, so a cluster needs no copy of the file."""
    file, _, function = given.rpartition(":")
    if not (file and function.isidentifier()):
        raise InputError(f"Name the solver's function too, as in {given.rstrip(':')}:solve.")
    path = Path(file)
    text = Source(path).text()
    try:
        tree = ast.parse(text, file)
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}. Mend the syntax.") from None
    names = {
        getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "id", "asname")
    }
    if function not in names:
        defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        raise InputError(
            f"{file} has no function {function!r}.{did_you_mean(function, defined)} "
            f"It defines: {', '.join(defined) or 'none'}."
        )
    load = partial(_from_text, text, path.resolve(), function)
    return Plugin(f"{path.name}:{function}", repr((function, _sources(path, {}))), load)


def plugin_from_function(solver: Solver) -> Plugin:
    """Its closure and globals may hold anything, so its rows are never taken as unchanged."""
    return Plugin(getattr(solver, "__name__", "solver"), uuid.uuid4().hex, lambda: solver)


def _sources(path: Path, found: dict[str, bytes]) -> dict[str, bytes]:
    """The file, and the modules and packages beside it that it imports."""
    found[path.name] = path.read_bytes()
    pending = [found[path.name]]
    while pending:
        for name in _imported(pending.pop()):
            for file in sorted(
                [*path.parent.glob(f"{name}.py"), *path.parent.glob(f"{name}/**/*.py")]
            ):
                if (key := file.relative_to(path.parent).as_posix()) not in found:
                    found[key] = file.read_bytes()
                    pending.append(found[key])
    return found


def _imported(source: bytes) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # the row that imports it will say so
        return []
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return [name.partition(".")[0] for name in names]


def _from_text(text: str, path: Path, function: str) -> Solver:
    module = sys.modules[f"kcn_plugin_{path.stem}"] = types.ModuleType(f"kcn_plugin_{path.stem}")
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(text, path, "exec"), vars(module))
    return getattr(module, function)
