"""One run of one method on one instance: what a bench hands to a worker, and gets back."""

import hashlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kcn_pyomo import __version__
from kcn_pyomo.algorithms.core.methods import Method
from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.benchmarking.plugins import Plugin, placement_and_routes
from kcn_pyomo.costs.named import Cost, cost_name, link_costs
from kcn_pyomo.errors import InputError, InputWarning
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route

Clock = Callable[[], AbstractContextManager[None]]


@dataclass(frozen=True)
class TrialResult:
    """`status` is a solution's, or "unstable" or "error". `notes` are the run's InputWarnings."""

    status: str
    cost: float | None = None
    lower_bound: float | None = None
    seconds: float | None = None
    error: str = ""
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """An instance under a cost."""

    name: str
    instance: Instance
    cost: Cost

    @cached_property
    def identity(self) -> str:
        """A digest of all that a method can see. A user's cost is known by its values."""
        instance, tables = self.instance, tables_of(self.instance)
        demand, costs = tables.demand, link_costs(tables, self.cost)
        records = tables.node_records, tables.links.records, tables.item_records
        notes = demand.meta, instance.meta, instance.unit, cost_name(self.cost)
        digest = hashlib.sha256(repr((*records, instance.alternatives, *notes)).encode())
        curves = [
            costs.value(np.full(len(tables.links), x)) for x in 1 - np.geomspace(1, 1e-4, 200)
        ]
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

    @cached_property
    def identity(self) -> str:
        method = self.method.identity if isinstance(self.method, Plugin) else repr(self.method)
        limit = None if self.time_limit is None else float(self.time_limit)
        inputs = __version__, self.problem.identity, method, self.seed, limit
        return hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]

    def run(self, on_the_clock: Clock) -> TrialResult:
        """A plug-in runs inside `on_the_clock`, and the pricing of its answer does not."""
        with _noting() as notes:
            result = self._attempt(on_the_clock)
        return replace(result, notes=list(notes))

    def _attempt(self, on_the_clock: Clock) -> TrialResult:
        try:
            if isinstance(self.method, Plugin):
                return self._run_plugin(self.method, on_the_clock)
            solution = solve(
                self.problem.instance,
                self.method,
                cost=self.problem.cost,
                time_limit=self.time_limit,
                seed=self.seed,
                bound=False,
            )
            return TrialResult(
                solution.status, solution.cost, solution.lower_bound, solution.seconds
            )
        except (Exception, SystemExit) as error:  # one failing method must not stop the others
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return TrialResult("error", error=f"{kind}{error}")

    def _run_plugin(self, plugin: Plugin, on_the_clock: Clock) -> TrialResult:
        with redirect_stdout(sys.stderr), on_the_clock():
            solver = plugin.prepared(self.seed, self.problem.cost, self.time_limit)
            started = time.perf_counter()
            placement, routes = placement_and_routes(solver(self.problem.instance))
            routes = None if routes is None else list(routes)
            seconds = time.perf_counter() - started
        started = time.perf_counter()
        cost = finite(self.problem.price(placement, routes))
        if routes is None and len(tables_of(self.problem.instance).alternatives):
            seconds += time.perf_counter() - started  # the times of our methods include routing too
        return TrialResult("unstable" if cost is None else "feasible", cost, None, seconds)


@contextmanager
def _noting() -> Iterator[dict[str, None]]:
    """Keep InputWarnings for the bench to give: a worker may be on another machine."""
    notes: dict[str, None] = {}
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            notes[str(message)] = None
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = note
        yield notes
