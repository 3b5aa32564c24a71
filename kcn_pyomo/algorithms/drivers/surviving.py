"""The cheapest placement that survives each single failure, by constraint generation.

A search with some of the limits is a relaxation, so its bound holds. Its placements are tried under
every failure, and one that does not survive gives the next limits.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import compress, count
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.bounds import Bounds
from kcn_pyomo.algorithms.core.search import Plan, Search
from kcn_pyomo.algorithms.drivers.evaluating import FailureTrial, Outcome, worst_first
from kcn_pyomo.algorithms.drivers.stability import lower_peak
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.arrays import Floats, Ints, contains
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.evaluator import answering
from kcn_pyomo.evaluation.failure import (
    TOLERANCE,
    Failure,
    in_components,
    rerouted,
    single_failures,
)
from kcn_pyomo.evaluation.results import SMALLEST_GAP, FailureResult, finite
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import pairs_of
from kcn_pyomo.formulation.limits import Limit, LimitMeter, limit_of
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

Violations = dict[Failure, Outcome]

_MARGIN = 2e-7  # of a peak: a bound on it may be too high by the tolerance of a MILP


class Subproblem(NamedTuple):
    """The placements with these pairs and without those, and the limits that are known for them."""

    pinned: Ints
    barred: Ints
    limits: list[Limit]


class Survival:
    """`plain` is the search without limits. `safest` has the least `peak` so far."""

    def __init__(self, plain: Search, kind: str, method: Callable[[Search], None]) -> None:
        self.plain, self._kind, self._method, self._budget = plain, kind, method, plain.budget
        self.root = Subproblem(plain.tables.pinned, plain.tables.pinned[:0], [])
        self.peak, self.safest = math.inf, plain.keys
        self.floor = 0.0  # no placement has a lower peak
        self._trial_seconds = 0.0  # of the last whole trial
        self._latest = dict.fromkeys(single_failures(plain.tables, kind), math.inf)  # their peaks
        self._results: dict[bytes, list[FailureResult]] = {}  # of placements that had a whole trial

    def solve(self, max_load: float) -> dict[str, Any]:
        """Leave the best survivor and its bound in `plain`, and return what a solution gains."""
        plain, budget, share = self.plain, self._budget, SETTINGS.plain_share
        terms = plain.compiled.term_count if plain.compiles() else 0
        work = min(SETTINGS.plain_solve.of(terms), share * budget.work_left)
        with budget.limited(work), budget.reserving((1 - share) * (finite(budget.remaining) or 0)):
            self._method(plain)
            plain.keep_current_items()
        best = Bounds(plain.incumbent, math.inf, plain.bound, plain.target_gap)
        if plain.cost < math.inf:
            violated = self.violations(plain, max_load, best)
            self._after(self.root, plain.tables, plain.keys, violated, max_load)
        self._close(best, max_load, plain.keys)
        facts: dict[str, Any] = {"survive": self._kind, "max_load": max_load}
        facts["plain_cost"] = finite(min(plain.cost, best.cost))
        if best.cost == math.inf > self.peak:
            ruled_out = self._descend(max_load) if best.closed else None
            facts |= {"ruled_out": ruled_out, "least_max_load": self.peak}
            facts["placement"] = plain.tables.placement(self.safest)
        plain.incumbent, plain.cost, plain.bound = best.incumbent, best.cost, best.bound
        shown = plain.keys if best.cost < math.inf else self.safest
        return {"failures": self._results.get(shown.tobytes()), "survival": facts}

    def violations(self, search: Search, max_load: float, best: Bounds[Plan]) -> Violations:
        """Keep the search's placement if it survives, and there is the time to tell."""
        most, known = max_load * (1 + TOLERANCE), self._results.get(search.keys.tobytes())
        if known is None or any(result["max_load"] > most for result in known):
            grace = self._trial_seconds + SETTINGS.grace
            with search.stage("failures"), self._budget.overrunning(grace):
                if (violated := self._trial(search.keys, most)) != {}:
                    return violated or {}
        best.keep(search.incumbent, search.cost, preferred=search.cost <= best.cost * (1 + 1e-12))
        return {}

    def _trial(self, keys: Ints, most: float) -> Violations | None:
        """The failures that were worst before come first, and may spare the harmless ones."""
        tables, budget, results, violated = self.plain.tables, self._budget, {}, Violations()
        started, trial = budget.elapsed, FailureTrial(tables, keys, budget)
        for failure, before in sorted(self._latest.items(), key=lambda each: -each[1]):
            if violated and before <= most:
                return violated
            results[failure] = outcome = trial.after(failure)
            self._latest[failure] = outcome.result["max_load"]
            if self._latest[failure] > most:
                violated[failure] = outcome
            if budget.spent and (tables.has_choice or not budget.interrupted):
                return None
        self._results[keys.tobytes()] = worst_first(results[failure] for failure in self._latest)
        self._trial_seconds = budget.elapsed - started
        if (peak := max(self._latest.values(), default=0.0)) < self.peak:
            self.peak, self.safest = peak, keys
        return violated

    def _close(self, best: Bounds[Plan], max_load: float, tried: Ints | None = None) -> None:
        """Best first. There is one case, unless a stranded request's load decides who survives.

        With no placement `tried` to start from, safety is all that counts.
        """
        order, left = count(), math.inf
        cases = [(best.bound, -next(order), self.root)]
        while cases and not (best.closed or self._budget.spent):
            bound, _, case = heapq.heappop(cases)
            search = LimitedSearch(self, case, max_load, best)
            with self._budget.reserving(self._trial_seconds):
                search.start(bound, tried)
                if not search.over:
                    self._method(search)
            search.keep_current_items()
            search.judge()
            bound = max(bound, search.bound)
            tried = search.tried if tried is not None and search.violated else tried
            following = self._after(case, search.tables, search.tried, search.violated, max_load)
            for each in following:
                heapq.heappush(cases, (bound, -next(order), each))
            left = left if following else min(left, bound)
            best.prove(min(left, cases[0][0] if cases else math.inf, best.cost))

    def _after(
        self, case: Subproblem, tables: Tables, keys: Ints, violated: Violations, max_load: float
    ) -> list[Subproblem]:
        """The case with limits that rule the placement out, or else its two halves."""
        rows = {}  # by load: many failures have the same bottleneck, and so the same row
        for failure, (_, load, prices) in violated.items():
            over = np.flatnonzero(load > max_load * (1 + TOLERANCE))
            each = np.arange(len(load)) == over[:, None] if prices is None else [prices]
            for own in (own / own.sum() for own in each):
                rows[round(own @ load / max_load, 9), own.round(6).tobytes()] = failure, own
        worst = heapq.nlargest(SETTINGS.limits_per_round[tables.has_choice], rows)
        new = [limit_of(tables, *rows[row]) for row in worst]
        self._budget.spend(2 * len(new) * SETTINGS.failing.of(len(tables.demand)))
        loads = LimitMeter(self.plain.meter, tables, new, max_load).limit_loads(keys)
        if (loads >= SATURATED).any():
            case.limits.extend(compress(new, loads >= SATURATED))
            return [case]
        free = np.setdiff1d(keys, case.pinned)
        for broken, stranded in (rerouted(tables, failure) for failure in violated):
            asked, copies = in_components(broken, stranded, free)
            for key in free[np.isin(copies, asked)][:1]:
                return [
                    Subproblem(np.union1d(case.pinned, key), case.barred, [*case.limits]),
                    Subproblem(case.pinned, np.union1d(case.barred, key), [*case.limits]),
                ]
        return []

    def _descend(self, ruled_out: float) -> float:
        """Ask for a little under `peak` until nothing meets that. Return what is ruled out."""
        step = max(self.plain.target_gap, 10 * TOLERANCE)
        while (level := self.peak * (1 - step)) > max(ruled_out, self.floor):
            probe = Bounds(self.plain.incumbent, math.inf, self.plain.bound, 1.0)
            self._close(probe, level)
            if probe.cost == math.inf:
                return max(level if probe.closed else ruled_out, self.floor)
        return max(ruled_out, self.floor)


class LimitedSearch(Search):
    """Its placements keep to the case. It is over once one of them is found not to survive."""

    meter: LimitMeter
    _to_repair: Plan | None

    def __init__(
        self, survival: Survival, case: Subproblem, max_load: float, best: Bounds[Plan]
    ) -> None:
        self._survival, self.case, self.max_load, self._best = survival, case, max_load, best
        plain, instance = survival.plain, survival.plain.instance
        if case.pinned is not plain.tables.pinned:
            instance = instance.replace(pinned=plain.tables.placement(case.pinned))
        super().__init__(instance, plain.cost_function, best.target_gap, plain.budget)
        self.log, self.violated, self.tried = plain.log, Violations(), np.empty(0, np.int64)
        self._next_trial, self._to_repair = self.budget.work, None
        if best.cost < math.inf:
            self._consider(best.incumbent.keys, best.incumbent.splits, None)

    def start(self, bound: float, tried: Ints | None) -> None:
        """Whether the limits can be met is a far smaller problem than the cost, and comes first.

        The safest placement is dear, so it is offered only if the one `tried` cannot be repaired.
        """
        self.prove(bound)
        pinned, barred, limits = self.case
        safest = self._safest(patient=tried is None) if limits and self.cost == math.inf else None
        for name, keys in ("repair", tried), ("safest placement", safest):
            wanted = limits and (keys is tried or self.cost == math.inf) and not self.over
            if keys is not None and wanted and self.compiles():
                with self.stage(name):
                    self.offer(np.union1d(np.setdiff1d(keys, barred), pinned))

    def _safest(self, *, patient: bool) -> Ints:
        """It has the plain optimum's items in the room that the limits leave."""
        survival, tables = self._survival, self.tables
        with self.stage("least peak"):
            (safest := _Safest(self, patient)).offer(np.union1d(survival.safest, tables.pinned))
            if safest.compiles():
                lower_peak(safest)
            if self.case is survival.root:
                survival.floor = max(survival.floor, safest.floor)
            if safest.floor > self.max_load:
                self.prove(math.inf)
        needed = np.union1d(answering(self.meter.virtual, safest.keys), tables.pinned)
        pairs = pairs_of(tables, np.union1d(needed, survival.plain.keys))
        return pairs.keys[best_per_node(pairs, np.ones(pairs.size), contains(needed, pairs.keys))]

    def _meter(self) -> LimitMeter:
        return LimitMeter(self._survival.plain.meter, self.tables, self.case.limits, self.max_load)

    @cached_property
    def forest(self) -> Forest:
        return self.meter.forest(self.case.barred)

    @cached_property
    def choices(self) -> Choices | None:
        return self.meter.choices(self.case.barred) if self.tables.has_choice else None

    @property
    def over(self) -> bool:
        return bool(self.violated) or super().over

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A cheap plan that breaks a limit is repaired. Trials take at most half of the work."""
        with super().stage(name):
            yield
            if (plan := self._to_repair) and not self.over:
                load = np.minimum(plan.load, SETTINGS.comfortable_load)
                at = self.costs.tangents(load).slope, plan.load
                improve(self, contains(plan.keys, self.compiled.keys), at=at)
            self._to_repair = None
        if self.budget.work >= self._next_trial and not self.over:
            self.judge()

    def judge(self) -> None:
        if self.cost < math.inf and not self.violated and self.keys is not self.tried:
            self.tried, work = self.keys, self.budget.work
            self.violated = self._survival.violations(self, self.max_load, self._best)
            self._next_trial = 2 * self.budget.work - work

    def offer(
        self, keys: Ints, slope: Floats | None = None, gap: float | None = None
    ) -> Plan | None:
        """A leaf is bounded at its plan's prices. Those of the limits it breaks rule it out."""
        plan = super().offer(keys, slope, gap)
        if plan and (broken := self.costs.is_limit & (plan.load >= SATURATED)).any():
            worth = self.bound + SETTINGS.worth_repairing * (self.cost - self.bound)
            if keys is not self.tables.pinned and self.costs.total(plan.load * ~broken) < worth:
                self._to_repair = plan
            return plan._replace(slope=broken.astype(np.float64))
        return plan

    def drop_unused_items(self) -> None:
        """What stands by for a failure is in use."""
        standing_by = answering(self.meter.virtual, self.keys)
        super().drop_unused_items()
        self.incumbent = self.incumbent._replace(keys=np.union1d(self.keys, standing_by))

    def _priced(
        self, keys: Ints, splits: Streams | None, slope: Floats | None
    ) -> tuple[Plan, float]:
        (plan, cost), limits = super()._priced(keys, splits, slope), self.meter.limit_loads(keys)
        self.budget.spend(SETTINGS.evaluating.of(len(self.meter.virtual.demand)))
        pinned, barred = (contains(keys, pairs) for pairs in self.case[:2])
        plan = plan._replace(load=np.append(plan.load, limits))
        allowed = pinned.all() and not barred.any() and (limits < SATURATED).all()
        return plan, cost if allowed else math.inf


class _Safest(Search):
    """Its cost is the highest of the limits' rows. If `patient`, it goes on once it has decided."""

    meter: LimitMeter
    choices = None

    def __init__(self, limited: LimitedSearch, patient: bool) -> None:
        self._case, self._limit, budget = limited.case, limited.max_load, limited.budget
        highest = limited.meter.limit_loads(limited.tables.pinned).max()
        self._unit = 2 * self._limit * float(highest or 1.0)
        super().__init__(limited.instance, "load", SMALLEST_GAP, budget)
        self._until = budget.work + patient * SETTINGS.least_peak.of(len(self.meter.virtual.demand))

    def _meter(self) -> LimitMeter:
        return LimitMeter(Meter(self.tables), self.tables, self._case.limits, self._unit)

    @cached_property
    def forest(self) -> Forest:
        return self.meter.forest(self._case.barred, limits_alone=True)

    @property
    def floor(self) -> float:
        """No placement of the case meets this limit."""
        return min(self.bound, self.cost) * self._unit * (1 - _MARGIN)

    @property
    def over(self) -> bool:
        decided = self.cost * self._unit <= self._limit or self.floor > self._limit
        return super().over or (decided and self.budget.work >= self._until)

    def _priced(
        self, keys: Ints, splits: Streams | None, slope: Floats | None
    ) -> tuple[Plan, float]:
        self.budget.spend(SETTINGS.evaluating.of(len(self.meter.virtual.demand)))
        load = np.append(np.zeros(self.meter.links), self.meter.limit_loads(keys))
        barred = contains(keys, self._case.barred).any()
        return Plan(keys, None, load), math.inf if barred else float(load.max())
