"""One run of one method or plug-in, and where runs happen: in local processes, or on Dask."""

import ast
import hashlib
import inspect
import math
import multiprocessing
import os
import random
import reprlib
import signal
import sys
import threading
import time
import types
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import loky
import numpy as np

from kcn_pyomo import __version__
from kcn_pyomo.algorithms.core.methods import Method, as_method
from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.costs.named import Cost, cost_name, link_costs
from kcn_pyomo.errors import InputError, InputWarning, did_you_mean, import_extra, warn
from kcn_pyomo.evaluation.results import Solution, finite
from kcn_pyomo.io.text.source import Source
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route

Solver = Callable[..., Any]
Clock = Callable[[], AbstractContextManager[None]]
Finished = Generator[tuple["Trial", "TrialResult"], None, None]

_GRACE = 5.0  # seconds past the time limit, for a plug-in to be imported and to wind up
_POLL_SECONDS = 0.5
_IDLE_SECONDS = 1.0  # a Dask worker's child waits so long for another trial, and delays its exit
_ONE_AT_A_TIME = threading.Lock()
_to_parent: Connection  # in a slot's process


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


def as_solver(method: str | Method | Solver) -> Method | Plugin:
    if isinstance(method, str) and (":" in method or method.endswith(".py")):
        return plugin_from_file(method)
    if not callable(method):
        return as_method(method)
    # Its closure and globals may hold anything, so its rows are never taken as unchanged.
    return Plugin(getattr(method, "__name__", "solver"), uuid.uuid4().hex, lambda: method)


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
    return Plugin(f"{path.name}:{function}", repr((function, _sources(path))), load)


def _sources(path: Path) -> dict[str, bytes]:
    """The file, and the modules and packages beside it that it imports."""
    folder, files = path.parent, [path]
    for name in (name for file in files for name in _imported(file.read_bytes())):
        files += sorted({*folder.glob(f"{name}.py"), *folder.glob(f"{name}/**/*.py")} - {*files})
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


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


@dataclass(frozen=True)
class TrialResult:
    """`status` is a solution's, or "unstable" or "error". `notes` are the run's warnings, for
    the bench to give, as a worker may be on another machine.

    `proof` is the text of one on its way from a worker, and that text's digest once it is saved.
    """

    status: str
    cost: float | None = None
    lower_bound: float | None = None
    seconds: float | None = None
    error: str = ""
    notes: Sequence[str] = ()
    proof: str = ""


@dataclass(frozen=True, eq=False)
class Problem:
    """An instance under a cost. Those of a family have its name and `options`, and a seed each."""

    name: str
    instance: Instance
    cost: Cost
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None

    @cached_property
    def identity(self) -> str:
        """A digest of all that a method can see. A user's cost is known by its values."""
        instance, tables = self.instance, tables_of(self.instance)
        demand, costs = tables.demand, link_costs(tables, self.cost)
        records = tables.node_records, tables.links.records, tables.item_records
        notes = demand.meta, instance.meta, instance.unit, instance.routing, cost_name(self.cost)
        digest = hashlib.sha256(repr((*records, instance.alternatives, *notes)).encode())
        loads = 1 - np.geomspace(1, 1e-4, 200)
        curves = [costs.value(np.full(len(tables.links), load)) for load in loads]
        columns = demand.item, demand.source, demand.rate, demand.first_hop, demand.hop_count
        for array in (*columns, demand.routes.links, tables.pinned, tables.current, *curves):
            digest.update(array.tobytes() + b"|")
        return digest.hexdigest()

    def price(self, placement: Placement, routes: Iterable[Route] | None = None) -> float:
        """On the given routes, or else the best ones."""
        tables_of(self.instance).keys(placement)  # `evaluate` would pass over an unknown item
        return evaluate(self.instance, placement, self.cost, routes=routes).cost


@dataclass(frozen=True, eq=False)
class Trial:
    problem: Problem
    method: Method | Plugin
    seed: int
    time_limit: float | None
    name: str = ""  # the method's, in the results
    proves: bool = False

    @cached_property
    def identity(self) -> str:
        method = self.method.identity if isinstance(self.method, Plugin) else repr(self.method)
        limit = None if self.time_limit is None else float(self.time_limit)
        inputs = __version__, self.problem.identity, method, self.seed, limit, self.proves
        return hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]

    def run(self, on_the_clock: Clock) -> TrialResult:
        """A plug-in runs inside `on_the_clock`, and the pricing of its answer does not."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            try:
                if isinstance(self.method, Plugin):
                    result = self._run_plugin(self.method, on_the_clock)
                else:
                    result = self._solve(self.method)
            except (Exception, SystemExit) as error:  # one failing method must not stop the others
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                result = TrialResult("error", error=f"{kind}{error}")
        return replace(result, notes=list(dict.fromkeys(str(each.message) for each in caught)))

    def _solve(self, method: Method) -> TrialResult:
        instance, cost, limit = self.problem.instance, self.problem.cost, self.time_limit
        run = partial(solve, instance, method, cost=cost, time_limit=limit, seed=self.seed)
        if self.proves:
            with TemporaryDirectory() as folder:
                found = run(proof=(file := Path(folder, "proof.json")))
                proof = file.read_text("utf-8")
        else:
            found, proof = run(bound=False), ""
        return TrialResult(found.status, found.cost, found.lower_bound, found.seconds, proof=proof)

    def _run_plugin(self, plugin: Plugin, on_the_clock: Clock) -> TrialResult:
        with redirect_stdout(sys.stderr), on_the_clock():
            solver = plugin.prepared(self.seed, self.problem.cost, self.time_limit)
            started = time.perf_counter()
            placement, routes = placement_and_routes(solver(self.problem.instance))
            routes = None if routes is None else list(routes)
            seconds = time.perf_counter() - started
        started = time.perf_counter()
        cost = finite(self.problem.price(placement, routes))
        if routes is None and tables_of(self.problem.instance).has_choice:
            seconds += time.perf_counter() - started  # the times of our methods include routing too
        return TrialResult("unstable" if cost is None else "feasible", cost, None, seconds)


def run_all(trials: Sequence[Trial], workers: int, scheduler: str | None) -> Finished:
    return _run_on_cluster(trials, scheduler) if scheduler else _run_locally(trials, workers)


def _run_locally(trials: Sequence[Trial], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a crash takes down one trial and no others."""
    waiting = deque(trials)
    slots = [_Slot() for _ in range(min(workers, len(trials)))]
    try:
        while waiting or any(slot.trial for slot in slots):
            for slot in slots:
                if slot.trial is None and waiting:
                    slot.start(waiting.popleft())
            wait([slot.future for slot in slots if slot.trial], _POLL_SECONDS, FIRST_COMPLETED)
            for slot in slots:
                if (trial := slot.trial) and (result := slot.collect()):
                    yield trial, result
    finally:
        for slot in slots:
            slot.close()


class _Slot:
    """A process for one trial at a time. Our own methods stop themselves; it stops a plug-in."""

    def __init__(self, idle_seconds: float | None = None) -> None:
        self.trial: Trial | None = None
        self._pool: loky.ProcessPoolExecutor | None = None
        self._idle = idle_seconds
        self._from_child, self._to_parent = multiprocessing.Pipe(duplex=False)
        self._deadline = self._allowed = math.inf

    def start(self, trial: Trial) -> None:
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, timeout=self._idle, initializer=_serve, initargs=(os.getpid(), self._to_parent)
        )
        self._read_clock()  # what the last trial left unread
        self._deadline = math.inf
        self._allowed = math.inf if trial.time_limit is None else trial.time_limit + _GRACE
        self.trial, self.future = trial, self._pool.submit(trial.run, _on_the_clock)

    def collect(self) -> TrialResult | None:
        if self.future.done():
            self.trial = None
            if (error := self.future.exception()) is None:
                return self.future.result()
            self.close()
            return _crash(error)
        self._read_clock()
        if time.monotonic() < self._deadline:
            return None
        self.trial = None
        self.close()
        return TrialResult("error", error="It was stopped at the time limit.")

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=self.trial is not None or not self.future.done())
            self._pool = None

    def _read_clock(self) -> None:
        while self._from_child.poll():
            plugin_runs = self._from_child.recv()
            self._deadline = time.monotonic() + self._allowed if plugin_runs else math.inf


@contextmanager
def _on_the_clock() -> Iterator[None]:
    _to_parent.send(True)
    try:
        yield
    finally:
        _to_parent.send(False)


def _serve(parent: int, to_parent: Connection) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    global _to_parent
    _to_parent = to_parent

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _run_on_cluster(trials: Sequence[Trial], scheduler: str) -> Finished:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        if not client.nthreads():
            warn(f"Waiting for workers. Start some with: dask worker {scheduler}")
        futures = {client.submit(_run_alone, trial, pure=False): trial for trial in trials}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = _crash(error)
            yield futures[future], result


def _run_alone(trial: Trial) -> TrialResult:
    """In a child of the Dask worker, so that a crash fails no trial that waits in another thread.

    The threads take turns, as they would spoil each other's times.
    """
    with _ONE_AT_A_TIME:
        slot = _workers_slot()
        slot.start(trial)
        while (result := slot.collect()) is None:
            wait([slot.future], _POLL_SECONDS)
        return result


@cache
def _workers_slot() -> _Slot:
    # Python lets no daemon have children, lest they outlive it. Ours see to that themselves.
    multiprocessing.current_process().daemon = False
    return _Slot(_IDLE_SECONDS)


def _crash(error: BaseException) -> TrialResult:
    detail = " ".join(str(error).split())[:300]
    return TrialResult("error", error=f"Its process failed. {type(error).__name__}: {detail}")
