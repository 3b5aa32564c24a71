"""The cheapest placement that survives each single failure, by constraint generation.

A search with some of the limits is a relaxation, so its bound holds. Its placements are tried under
every failure, and one that does not survive gives the next limits.

A limit is one more row of the loads: a metric inequality. Give the links prices that add up to 1.
The highest load after the failure is no less than the priced sum of the loads, which is least when
each request takes its cheapest way to a copy. A request's nodes in order of price are a path in all
but name, as each miss adds the step to the next price. So the row is that of virtual requests on
chains of virtual links. On fixed paths one link has the whole price, and the row is that link's
load.

A stranded request adds to a load only if it is answered, which no such row can say. It is left out
unless it reaches a pinned copy, and so the row is never above the truth.
"""

from __future__ import annotations

import copy
import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import compress, count, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kcn_pyomo.algorithms.core.search import Bounds, Plan, Search
from kcn_pyomo.algorithms.drivers.evaluating import FailureTrial, Outcome, worst_first
from kcn_pyomo.algorithms.drivers.stability import lower_peak
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.arrays import Floats, Ints, contains, largest_in_group, offsets, sum_by
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.evaluator import answering, traffic
from kcn_pyomo.evaluation.failure import TOLERANCE, Failure, after_failure, only, single_failures
from kcn_pyomo.evaluation.results import SMALLEST_GAP, FailureResult, finite
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import compile_choices, compile_forest
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Formulation, pairs_of
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.alternatives import Alternatives
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.routing import Routes
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

Loads = TypeVar("Loads", bound=Formulation)
Violations = dict[Failure, Outcome]

_UNBOUNDED = 1e-100  # as a throughput: all the traffic together does not bound a limit's row
_MARGIN = 2e-7  # of a peak: a bound on it may be too high by the tolerance of a MILP


class Limit(NamedTuple):
    """`constant`, plus for each virtual request its volume times the step of each node it misses.

    A chain is nodes with their prices, and ends at a server.
    """

    failure: Failure
    prices: Floats
    constant: float
    chains: list[tuple[tuple[int, float], ...]]
    chain: Ints  # per virtual request
    item: Ints  # likewise
    rate: Floats  # likewise


def limit_of(tables: Tables, failure: Failure, prices: Floats) -> Limit:
    broken, items = after_failure(tables, tables.pinned, failure)[0], tables.items
    demand, routes = broken.demand, broken.demand.routes
    served = items.served_at(demand.item, routes.ends(tables.links)[demand.route])
    away = ~items.served_at(demand.item, demand.source) & (demand.rate > 0)
    asking = np.flatnonzero((routes.cross(prices > 0)[demand.route] | ~served) & away)
    # Requests with the same servers and the same own path have the same prices.
    kinds = (items.server_set[demand.item] * len(routes) + demand.route)[asking]
    _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
    options = compile_choices(only(broken, asking[first]))
    price = _levelled(options.term_weights(prices) / options.volume[options.commodity])
    node, owner = options.prefixes.node[options.prefix], options.commodity
    ceiling = np.maximum.reduceat(np.where(price < np.inf, price, 0.0), options.start[:-1])
    np.minimum.at(ceiling, owner[options.sure], price[options.sure])
    cheaper = largest_in_group(owner * len(tables.nodes) + node, -price) & (price < ceiling[owner])
    cheaper &= np.isin(node, np.setdiff1d(np.flatnonzero(tables.capacity), failure.caches))
    # Sources share a chain if nodes that tie are in one order. On fixed paths it is the path's.
    order = node[cheaper] * tables.has_choice, price[cheaper], owner[cheaper]
    kept = np.flatnonzero(cheaper)[np.lexsort(order)]
    stops = list(zip(node[kept].tolist(), price[kept].tolist(), strict=True))
    server = items.servers[items.server_start[items.server_set[demand.item[asking[first]]]]]
    spans = pairwise(offsets(np.bincount(owner[kept], minlength=len(first))).tolist())
    numbers: dict[tuple[tuple[int, float], ...], int] = {}
    ends = zip(spans, zip(server.tolist(), ceiling.tolist(), strict=True), strict=True)
    number = [numbers.setdefault((*stops[a:b], end), len(numbers)) for (a, b), end in ends]
    chain = np.array(number, dtype=np.int64)[kind]
    constant = np.array([own[0][1] for own in numbers])[chain] @ demand.volume[asking]
    distinct, same = np.unique(tables.key(chain, demand.item[asking]), return_inverse=True)
    rate = sum_by(same, demand.rate[asking], len(distinct))
    return Limit(failure, prices, float(constant), [*numbers], *tables.pair(distinct), rate)


def _levelled(price: Floats) -> Floats:
    """Prices that differ by rounding alone all get the least of them."""
    distinct = np.unique(price)
    levels = distinct[distinct > np.append(-1.0, distinct[:-1] * (1 + 1e-11))]
    return levels[np.searchsorted(levels, price, side="right") - 1]


class LimitMeter(Meter):
    """A meter with a row for each limit, which is saturated just over `max_load`.

    `whole` are the tables with the virtual links and requests; `virtual` lacks the real requests.
    """

    def __init__(
        self, meter: Meter, tables: Tables, limits: Sequence[Limit], max_load: float
    ) -> None:
        most = max_load * (1 + TOLERANCE) / SATURATED
        vars(self).update(vars(meter))
        self.limits, self._plain = len(limits), meter
        self._constant = np.array([limit.constant for limit in limits]) / most
        chains = [(row, chain) for row, limit in enumerate(limits) for chain in limit.chains]
        hops = [(row, *near, *far) for row, chain in chains for near, far in pairwise(chain)]
        row, near, before, far, after = np.reshape(hops, (-1, 5)).T
        self._row, self._step = row.astype(np.int64), (after - before) / most
        self.per_object = np.append(meter.per_object, np.zeros(len(limits)))
        self.throughput = np.append(meter.throughput, np.full(len(limits), _UNBOUNDED))

        self._real, self.whole = tables, copy.copy(tables)
        links = self.whole.links = copy.copy(tables.links)
        links.source = np.append(links.source, far.astype(np.int64))
        links.target = np.append(links.target, near.astype(np.int64))
        links.queues = links.queues.take(np.zeros(len(links), np.int64))  # no load is read off them
        source, hop_count = np.reshape([(c[0][0], len(c) - 1) for _, c in chains], (-1, 2)).T
        more = Routes(source.astype(np.int64), offsets(hop_count), self.links + np.arange(len(row)))
        demand = self.whole.demand = tables.demand.copy()
        first, demand.routes = len(demand.routes), demand.routes.followed_by(more)
        for limit in limits:
            demand.route = np.append(demand.route, first + limit.chain)
            demand.item = np.append(demand.item, limit.item)
            demand.rate, first = np.append(demand.rate, limit.rate), first + len(limit.chains)
        demand.source = demand.routes.source[demand.route]
        self.virtual = only(self.whole, np.arange(len(tables.demand), len(demand)))
        self.virtual.any_route = False
        self.virtual.alternatives = Alternatives.of((), tables.nodes, links)

    def read(self, link: Ints, rate: Floats, volume: Floats) -> tuple[Ints, Ints, Floats]:
        real, hop = np.flatnonzero(link < self.links), np.flatnonzero(link >= self.links)
        which, row, load = self._plain.read(link[real], rate[real], volume[real])
        hop = hop[volume[hop] * self._step[link[hop] - self.links] > 0]
        rows, step = self._row[link[hop] - self.links], self._step[link[hop] - self.links]
        return (
            np.append(real[which], hop),
            np.append(row, len(self._plain) + rows),
            np.append(load, volume[hop] * step),
        )

    def loads(self, flow: Floats, volume: Floats) -> Floats:
        """Those of the real links' rows."""
        return self._plain.loads(flow, volume)

    def limit_loads(self, keys: Ints) -> Floats:
        volume = traffic(self.virtual, keys).volume[self.links :]
        return self._constant + sum_by(self._row, volume * self._step, self.limits)

    def opened(self, loads: Loads, barred: Ints) -> Loads:
        """With the limits' constants, over the pairs that are left to decide."""
        constant = np.append(np.zeros(len(self._plain)), self._constant)
        loads = dataclasses.replace(loads, base_load=constant).open_pairs(self._real)
        return loads.restricted(~contains(barred, loads.keys)) if len(barred) else loads


class Subproblem(NamedTuple):
    """The placements with these pairs and without those, and the limits that are known for them."""

    pinned: Ints
    barred: Ints
    limits: list[Limit]


class Survival:
    """`plain` is the search without limits. `safest` has the least `peak` so far."""

    def __init__(self, plain: Search, kind: str, method: Callable[[Search], None]) -> None:
        self.plain, self.kind, self._method, self._budget = plain, kind, method, plain.budget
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
        facts: dict[str, Any] = {"survive": self.kind, "max_load": max_load}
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
        for failure in violated:
            for key in free[failure.strands_near(tables, free)][:1]:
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
        return self.meter.opened(compile_forest(self.meter.whole, self.meter), self.case.barred)

    @cached_property
    def choices(self) -> Choices | None:
        if not self.tables.has_choice:
            return None
        real, chains = (compile_choices(t, self.meter) for t in (self.tables, self.meter.virtual))
        return self.meter.opened(real.with_chains(chains, self.tables), self.case.barred)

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
        return self.meter.opened(compile_forest(self.meter.virtual, self.meter), self._case.barred)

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
