"""How far all demand can grow: the placement whose busiest link is least loaded."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from kcn_pyomo.algorithms.core.search import Plan, Search
from kcn_pyomo.algorithms.core.stage import Stage, schedule
from kcn_pyomo.algorithms.drivers.stages import MOST_MILP_TERMS, fits_an_lp, milp_work
from kcn_pyomo.algorithms.heuristics.local_search import Kicks, improve
from kcn_pyomo.algorithms.lagrangian.pdhg import PDHG
from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.budget import CLOCK, Budget, Progress, StopReason
from kcn_pyomo.costs.link_costs import Lines, LinkCosts
from kcn_pyomo.errors import check_number
from kcn_pyomo.evaluation.evaluator import answering, link_loads
from kcn_pyomo.evaluation.results import SMALLEST_GAP, Status, finite, relative_gap
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import Queues
from kcn_pyomo.network.records import Route
from kcn_pyomo.settings import SETTINGS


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
    placement: dict[Hashable, list[Hashable]] = field(repr=False)
    seconds: float
    routes: list[Route] | None = field(default=None, repr=False)


def stability(
    instance: Instance,
    *,
    gap: float = 1e-4,
    time_limit: float | None = 60.0,
    work_limit: float | None = None,
    progress: Progress | None = None,
) -> Stability:
    """The largest factor by which all request rates can grow before no placement is stable."""
    check_number("The gap", gap, zero=True, below=1)
    budget, tables = Budget(time_limit, progress, work_limit), tables_of(instance)
    with budget.running():
        keys, splits, bound = tables.pinned, None, 0.0
        # Loads scale with demand, so we may work on one that is small enough for any placement.
        unit = 2 * float(link_loads(tables, keys).max(initial=0.0)) or 1.0
        search = budget.attempt(lambda: _PeakSearch(instance.scaled(1 / unit), "load", gap, budget))
        if search and search.compiles():
            lower_peak(search)
            keys, splits, bound = search.keys, search.splits, search.bound * unit
        load = link_loads(tables, keys, splits)
        peak = float(load.max(initial=0.0))
        busiest = instance.links[load.argmax()] if peak else None
        closed = relative_gap(peak, bound) <= max(gap, SMALLEST_GAP)
        return Stability(
            status="optimal" if closed else "feasible",
            stop_reason=budget.stop_reason(closed=closed),
            factor=finite(1 / peak if peak else None),
            upper_bound=finite(1 / min(bound, peak) if min(bound, peak) > 0 else None),
            gap=relative_gap(peak, bound),
            max_load=peak,
            bottleneck=None if busiest is None else (busiest.source, busiest.target),
            placement=tables.placement(np.union1d(answering(tables, keys, splits), tables.pinned)),
            seconds=budget.elapsed,
            routes=splits.records(tables) or None if splits else None,
        )


def lower_peak(search: Search) -> None:
    """For a compiled search whose cost is the highest of its loads, which are all well under 1."""
    search.prove(float(search.compiled.base_load.max(initial=0.0)) * (1 - 1e-13))
    if (choices := search.choices) and (slope := search.incumbent.slope) is not None:
        # Each request at its cheapest. With no caches, the routing's own prices close the gap.
        paid = slope @ choices.base_load + choices.least(choices.term_weights(slope)).sum()
        search.prove(paid / (slope.sum() or 1.0) * (1 - 1e-12))
    soft = _SoftPeak(search)
    schedule(search, [soft, _LeastPeak(search, soft)])


class _PeakSearch(Search):
    """A search whose cost is the highest load."""

    def _routed(
        self, choices: Choices, keys: Ints, slope: Floats | None, gap: float | None
    ) -> tuple[Streams, Floats]:
        from kcn_pyomo.algorithms.core.routing import least_peak_routing  # only this needs HiGHS

        return least_peak_routing(choices, keys, self.budget, self._routing_gap(choices, gap))

    def _priced(
        self, keys: Ints, splits: Streams | None, slope: Floats | None
    ) -> tuple[Plan, float]:
        plan = super()._priced(keys, splits, slope)[0]
        return plan, float(plan.load.max(initial=0.0))


class _Power(LinkCosts):
    """`(load / scale) ** power`, whose sum is ruled by the busiest links."""

    def __init__(self, queues: Queues, scale: float, power: float) -> None:
        super().__init__(queues)
        self._scale, self._power = scale, power

    def value(self, load: Floats, links: Ints | None = None) -> Floats:
        intercept, slope = self.tangents(load)
        return intercept + slope * load

    def taylor(self, load: Floats, order: int, links: Ints | None = None) -> Floats:
        raise NotImplementedError("Only continuous greedy asks for a series.")

    def tangents(self, load: Floats, links: Ints | None = None) -> Lines:
        # Far from the scale it goes on as a line, and so keeps within the range of a float.
        at = np.clip(load / self._scale, *np.array([1e-12, 1e6]) ** (1 / self._power))
        rise = at ** (self._power - 1)
        return Lines((1 - self._power) * rise * at, self._power * rise / self._scale)


class _SoftPeak(Stage):
    """PDHG and local search on a power of the loads, which doubles from one run to the next."""

    name, hope, growth = "PDHG", 1.0, 0.0
    _run: PDHG | None = None

    def least_work(self) -> float:
        compiled, steps = self.search.compiled, SETTINGS.peak_steps << self.runs
        step = SETTINGS.stepping[compiled.splits_requests].of(compiled.term_count)
        return steps * step if self.runs < SETTINGS.peak_runs else math.inf

    def run(self, work: float) -> None:
        search, budget = self.search, self.search.budget
        scale = float(self._run.links.point.max()) if self._run else search.cost
        search.costs = _Power(search.costs.queues, scale, SETTINGS.peak_power << self.runs)
        run = self._run = self._run or PDHG.cold(search.compiled, search.costs)
        run.links.costs = search.costs
        for step in range(SETTINGS.peak_steps << self.runs):
            if search.over:
                break
            search.report()
            run.step()
            budget.spend(run.step_work)
            if (step + 1) % SETTINGS.peak_steps == 0:
                self._prove(run)
        self._prove(run)
        near, at = run.bound().near(SETTINGS.kicked_share), (run.links.lines.slope, run.links.point)
        work *= SETTINGS.kicks_after_penalty[search.compiled.equal_sizes]
        improve(search, run.rounded(), at=at, kicks=Kicks(work, run.x, near))

    def _prove(self, run: PDHG) -> None:
        """The highest load is no less than any weighted mean of the loads."""
        intercept, slope = run.links.lines
        weighted = run.bound().with_whole_items(self.search.budget).value - intercept.sum()
        if math.isfinite(weighted):
            self.search.prove((weighted - 1e-10 * np.abs(intercept).sum()) / slope.sum())


class _LeastPeak(Stage):
    """The MILP. HiGHS cannot go on from where it stopped, so runs are long."""

    name, hope, growth = "branch and bound", 1.0, SETTINGS.milp_growth

    def least_work(self) -> float:
        compiled = self.search.compiled
        terms = compiled.term_count + compiled.flow_count
        small = terms <= MOST_MILP_TERMS and fits_an_lp(compiled)
        return milp_work(compiled, terms) if small else math.inf

    def run(self, work: float) -> None:
        search, scale = self.search, self.search.cost
        with CLOCK.stopped():
            from kcn_pyomo.algorithms.drivers.tangent_model import least_peak

        with search.budget.limited(max(work, SETTINGS.least_milp_run)):
            keys, bound = least_peak(search, search.compiled, search.bound, scale)
            if keys is not None:
                search.offer(keys)
            if search.cost >= scale / 4:  # or else the model was too coarse for the answer
                search.prove(bound)
                search.exhausted = not search.budget.spent
