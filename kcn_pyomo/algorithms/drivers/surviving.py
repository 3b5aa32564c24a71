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
from itertools import compress, count, cycle
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.bounds import Bounds
from kcn_pyomo.algorithms.core.search import Plan, Search
from kcn_pyomo.algorithms.drivers.evaluating import FailureTrial, Outcome, worst_first
from kcn_pyomo.arrays import Floats, Ints, contains
from kcn_pyomo.evaluation.evaluator import answering
from kcn_pyomo.evaluation.failure import TOLERANCE, Failure, rerouted, single_failures
from kcn_pyomo.evaluation.results import FailureResult, finite
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.limits import Limit, LimitMeter, limit_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

Violations = dict[Failure, Outcome]


class Case(NamedTuple):
    """The placements with these pairs and without those, and the limits that are known for them."""

    pinned: Ints
    barred: Ints
    limits: list[Limit]


class Survival:
    """`plain` is the search without limits. `safest` has the least `peak` so far."""

    def __init__(self, plain: Search, kind: str, method: Callable[[Search], None]) -> None:
        self.plain, self._kind, self._method, self._budget = plain, kind, method, plain.budget
        self.root = Case(plain.tables.pinned, plain.tables.pinned[:0], [])
        self.peak, self.safest = math.inf, plain.keys
        self.trial_work = self._trial_seconds = 0.0  # of the last whole trial
        self._failures, self._dangerous = single_failures(plain.tables, kind), Violations()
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
        self._close(best, max_load)
        facts: dict[str, Any] = {"survive": self._kind, "max_load": max_load}
        facts["plain_cost"] = finite(min(plain.cost, best.cost))
        if best.cost == math.inf > self.peak:
            ruled_out = self._bisect(max_load, SETTINGS.probe.of(terms)) if best.closed else None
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
        """The failures that were dangerous before come first, and may spare the others."""
        tables, budget, outcomes = self.plain.tables, self._budget, Violations()
        work, started, trial = budget.work, budget.elapsed, FailureTrial(tables, keys, budget)
        for failures in self._dangerous, self._failures:
            for failure in (failure for failure in failures if failure not in outcomes):
                outcomes[failure] = trial.after(failure)
                if budget.spent and (tables.has_choice or not budget.interrupted):
                    return None
            if violated := {f: o for f, o in outcomes.items() if o.result["max_load"] > most}:
                break
        if len(outcomes) == len(self._failures):
            results = self._results[keys.tobytes()] = worst_first(
                outcomes[f] for f in self._failures
            )
            self.trial_work, self._trial_seconds = budget.work - work, budget.elapsed - started
            if (peak := max((result["max_load"] for result in results), default=0.0)) < self.peak:
                self.peak, self.safest = peak, keys
        self._dangerous |= violated
        return violated

    def _close(self, best: Bounds[Plan], max_load: float) -> None:
        """Best first. There is one case, unless a stranded request's load decides who survives."""
        order, left = count(), math.inf
        cases = [(best.bound, -next(order), self.root)]
        while cases and not (best.closed or self._budget.spent):
            bound, _, case = heapq.heappop(cases)
            search = LimitedSearch(self, case, max_load, best)
            with self._budget.reserving(self._trial_seconds):
                self._method(search)
            search.keep_current_items()
            search.judge()
            bound = max(bound, search.bound)
            following = self._after(case, search.tables, search.tried, search.violated, max_load)
            for each in following:
                heapq.heappush(cases, (bound, -next(order), each))
            left = left if following else min(left, bound)
            best.prove(min(left, cases[0][0] if cases else math.inf, best.cost))

    def _after(
        self, case: Case, tables: Tables, keys: Ints, violated: Violations, max_load: float
    ) -> list[Case]:
        """The case with limits that rule the placement out, or else its two halves."""
        rows = []
        for failure, (_, load, prices) in violated.items():
            over = np.flatnonzero(load > max_load * (1 + TOLERANCE))
            each = np.arange(len(load)) == over[:, None] if prices is None else [prices]
            rows += [(own @ load / own.sum(), failure, own / own.sum()) for own in each]
        worst = heapq.nlargest(SETTINGS.limits_per_round, rows, key=lambda row: row[0])
        new = [limit_of(tables, failure, prices) for _, failure, prices in worst]
        self._budget.spend(2 * len(new) * SETTINGS.failing.of(len(tables.demand)))
        loads = LimitMeter(self.plain.meter, tables, new, max_load).limit_loads(keys)
        if (loads >= SATURATED).any():
            case.limits.extend(compress(new, loads >= SATURATED))
            return [case]
        node, item = tables.pair(free := np.setdiff1d(keys, case.pinned))
        for broken, stranded in (rerouted(tables, failure) for failure in violated):
            part = Router(len(tables.nodes), tables.links, broken.out).components()
            asked = tables.key(part[broken.demand.source[stranded]], broken.demand.item[stranded])
            for key in free[np.isin(tables.key(part[node], item), asked)][:1]:
                return [
                    Case(np.union1d(case.pinned, key), case.barred, [*case.limits]),
                    Case(case.pinned, np.union1d(case.barred, key), [*case.limits]),
                ]
        return []

    def _bisect(self, ruled_out: float, work: float) -> float:
        """Lower `peak`, and return the highest limit that nothing meets.

        Every other step asks for just under the peak, which ends a small search.
        """
        budget, low, undecided, turns = self._budget, ruled_out, False, cycle((0.5, 1.0))
        while not budget.spent:
            if low < (just_under := self.peak * (1 - max(self.plain.target_gap, 10 * TOLERANCE))):
                step = (self.peak - low) * (0.5 if undecided else next(turns))
                probe = Bounds(self.plain.incumbent, math.inf, 0.0, 1.0)
                with budget.limited(work):
                    self._close(probe, level := min(low + step, just_under))
                    undecided |= budget.spent and not probe.closed
                if probe.cost == math.inf:
                    low, ruled_out = level, level if probe.closed else ruled_out
            elif undecided:
                low, work, undecided = ruled_out, 2 * work, False
            else:
                break
        return ruled_out


class LimitedSearch(Search):
    """Its placements keep to the case. It is over once one of them is found not to survive."""

    meter: LimitMeter

    def __init__(self, survival: Survival, case: Case, max_load: float, best: Bounds[Plan]) -> None:
        self._survival, self.case, self._max_load, self._best = survival, case, max_load, best
        plain, instance = survival.plain, survival.plain.instance
        if case.pinned is not plain.tables.pinned:
            instance = instance.replace(pinned=plain.tables.placement(case.pinned))
        super().__init__(instance, plain.cost_function, best.target_gap, plain.budget)
        self.log, self.violated, self.tried = plain.log, Violations(), np.empty(0, np.int64)
        self._next_trial = self.budget.work + survival.trial_work
        if best.cost < math.inf:
            self._consider(best.incumbent.keys, best.incumbent.splits, None)

    def _meter(self) -> LimitMeter:
        return LimitMeter(self._survival.plain.meter, self.tables, self.case.limits, self._max_load)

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
        """Trials take no more than half of the work."""
        with super().stage(name):
            yield
        if self.budget.work >= self._next_trial and not self.over:
            self.judge()

    def judge(self) -> None:
        if self.cost < math.inf and not self.violated and self.keys is not self.tried:
            self.tried, work = self.keys, self.budget.work
            self.violated = self._survival.violations(self, self._max_load, self._best)
            self._next_trial = 2 * self.budget.work - work

    def offer(
        self, keys: Ints, slope: Floats | None = None, gap: float | None = None
    ) -> Plan | None:
        """A leaf is bounded at its plan's prices. Those of the limits it breaks rule it out."""
        plan = super().offer(keys, slope, gap)
        if plan and (broken := self.costs.is_limit & (plan.load >= SATURATED)).any():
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
