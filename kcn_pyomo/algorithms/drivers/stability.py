"""How far all demand can grow: the placement whose busiest link is least loaded."""

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from kcn_pyomo.algorithms.core.search import ROUTING_GRACE, Search
from kcn_pyomo.algorithms.drivers.certify import MOST_MILP_TERMS
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.pdhg import PDHG
from kcn_pyomo.arrays import Ints
from kcn_pyomo.budget import Budget, Progress, StopReason
from kcn_pyomo.costs.user_costs import LoadCost
from kcn_pyomo.errors import SolverError, check_number
from kcn_pyomo.evaluation.evaluator import answering, link_loads
from kcn_pyomo.evaluation.results import SMALLEST_GAP, Status, finite, relative_gap
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Route

_SOFT_MAXIMUM = LoadCost(lambda load: load**8)  # its sum is ruled by the busiest links
_STEPS = 100


@dataclass(frozen=True)
class Stability:
    """With `placement`, the network is stable while demand is multiplied by less than `factor`.

    No placement is stable at `upper_bound` times the demand. Either is None if it is infinite:
    the factor is when the caches can answer every request at its source.
    `routes` are as in a solution.
    """

    status: Status
    stop_reason: StopReason
    factor: float | None
    upper_bound: float | None
    gap: float
    max_load: float
    bottleneck: tuple[Hashable, Hashable] | None
    placement: dict[Hashable, list[Hashable]] = dataclasses.field(repr=False)
    seconds: float
    routes: list[Route] | None = dataclasses.field(default=None, repr=False)


def stability(
    instance: Instance,
    *,
    gap: float = 1e-4,
    time_limit: float | None = 60.0,
    progress: Progress | None = None,
) -> Stability:
    """The largest factor by which all request rates can grow before no placement is stable."""
    check_number("The gap", gap, zero=True, below=1)
    budget = Budget(time_limit, progress)
    with budget.catching_interrupt():
        tables = tables_of(instance)
        # Loads scale with demand, so we may work on links that are fast enough for any placement.
        speedup = 2 * float(link_loads(tables, tables.pinned).max(initial=0.0)) or 1.0
        links = [
            dataclasses.replace(e, service_rate=e.service_rate and e.service_rate * speedup)
            for e in instance.links
        ]
        search = Search(instance.replace(links=links), _SOFT_MAXIMUM, gap, budget)
        run = _LeastPeak(search)
        run.relax()
        run.branch_and_bound()
        load = link_loads(tables, run.keys, run.splits)
        peak, bound = float(load.max(initial=0.0)), run.bound * speedup
        busiest = instance.links[load.argmax()] if peak else None
        return Stability(
            status="optimal" if run.closed else "feasible",
            stop_reason=budget.stop_reason(closed=run.closed),
            factor=finite(1 / peak if peak else None),
            upper_bound=finite(1 / min(bound, peak) if min(bound, peak) > 0 else None),
            gap=relative_gap(peak, bound),
            max_load=peak,
            bottleneck=None if busiest is None else (busiest.source, busiest.target),
            placement=tables.placement(
                np.union1d(answering(tables, run.keys, run.splits), tables.pinned)
            ),
            seconds=budget.elapsed,
            routes=run.splits.records(tables) or None if run.splits else None,
        )


class _LeastPeak:
    """The lowest highest load so far, and a bound under it."""

    def __init__(self, search: Search) -> None:
        self._search, self._compiled = search, search.compiled
        self.keys, self.peak = search.keys, math.inf
        self.splits: Streams | None = None
        self._offer(search.keys)
        self.bound = float(self._compiled.base_load.max(initial=0.0)) * (1 - 1e-13)

    @property
    def closed(self) -> bool:
        return relative_gap(self.peak, self.bound) <= self._search.target_gap

    @property
    def _over(self) -> bool:
        return self.closed or self._search.budget.spent

    def relax(self) -> None:
        if self._over:
            return
        search = self._search
        run = PDHG.cold(self._compiled, search.costs)
        while run.steps < _STEPS and not self._over:
            search.budget.report(f"relaxation: step {run.steps}")
            run.step()
        # The highest load is no less than any weighted mean of the loads.
        weighted, weight = (
            run.bound().value - run.links.lines.intercept.sum(),
            run.links.lines.slope.sum(),
        )
        if weight > 0 and math.isfinite(weighted):
            self.bound = max(self.bound, weighted / weight * (1 - 1e-10))
        improve(search, run.rounded(), at=(run.links.lines.slope, run.links.point))
        self._offer(search.keys)

    def branch_and_bound(self) -> None:
        scale = math.inf
        while (
            self.peak < scale / 4
            and not self._over
            and self._compiled.term_count <= MOST_MILP_TERMS
        ):
            self._search.budget.report(
                f"branch and bound: gap {relative_gap(self.peak, self.bound):.2%}"
            )
            scale = self.peak
            bound = self._solve_at(scale)
            if self.peak >= scale / 4:  # or else the model was too coarse for the answer
                self.bound = max(self.bound, bound)
        if self.bound > self.peak * (1 + 1e-6):
            raise SolverError("The bound rules out a known placement. Please report this instance.")

    def _solve_at(self, scale: float) -> float:
        with self._search.budget.importing():
            from kcn_pyomo.algorithms.drivers.tangent_model import least_peak

        keys, bound = least_peak(self._search, self._compiled, self.bound, scale)
        if keys is not None:
            self._offer(keys)
        return bound

    def _offer(self, keys: Ints) -> None:
        search, splits = self._search, None
        if not search.tables.fits(keys):
            return
        if isinstance(self._compiled, Choices):
            from kcn_pyomo.algorithms.core.routing import (
                least_peak_routing,  # only this needs HiGHS
            )

            with search.budget.overrunning(ROUTING_GRACE):
                splits = least_peak_routing(self._compiled, keys, search.budget, SMALLEST_GAP)
        for routes in (None, splits) if splits else (None,):
            peak = float(link_loads(search.tables, keys, routes).max(initial=0.0))
            if peak < self.peak:
                self.keys, self.splits, self.peak = keys, routes, peak
