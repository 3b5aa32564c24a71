"""One run of a method: its problem, the one incumbent, and the one proved bound."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import Cost, cost_name, link_costs
from kcn_pyomo.errors import InputError, SolverError, some_of
from kcn_pyomo.evaluation import results
from kcn_pyomo.evaluation.evaluator import answering, traffic
from kcn_pyomo.evaluation.results import SMALLEST_GAP, Solution, Status, finite, relative_gap
from kcn_pyomo.evaluation.streams import Streams, shortened
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import Loads, compile_choices, compile_forest
from kcn_pyomo.formulation.coverage import Coverage
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Pairs, pairs_of
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS

Point = TypeVar("Point")

_CONTRADICTION = 1e-6  # of the cost: a bound this far above it is no rounding error


class Bounds(Generic[Point]):
    """No point costs less than `bound`, and the `incumbent` costs `cost`.

    An infinite cost says that nothing feasible is known, and an infinite bound that nothing is.
    """

    def __init__(self, incumbent: Point, cost: float, bound: float, gap: float) -> None:
        self.incumbent, self.cost, self.bound = incumbent, cost, bound
        self.target_gap = max(gap, SMALLEST_GAP)

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @property
    def cutoff(self) -> float:
        """A bound this high closes the gap."""
        return self.cost - self.target_gap * abs(self.cost) if self.cost < math.inf else math.inf

    @property
    def closed(self) -> bool:
        return self.bound == math.inf or self.gap <= self.target_gap

    def keep(self, point: Point, cost: float, *, preferred: bool = False) -> bool:
        """Take a point that the evaluator has priced, if it is cheaper or else `preferred`."""
        if better := cost < self.cost or preferred:
            self.incumbent, self.cost = point, cost
            self._check()
        return better

    def prove(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = float(bound)
            self._check()

    def _check(self) -> None:
        if self.bound > self.cost + _CONTRADICTION * abs(self.cost) + 1e-300:
            raise SolverError(
                f"A lower bound of {self.bound:.9g} was derived, yet a solution costs "
                f"{self.cost:.9g}, so no certificate is given. If the cost is your own, check "
                "that it is convex everywhere; if not, please report this instance."
            )


_EQUAL = 1e-12  # costs this close differ by rounding alone


class Problem:
    """An instance and a cost, with the loads compiled when they are first needed."""

    def __init__(self, instance: Instance, cost: Cost) -> None:
        self.instance, self.cost_function, self.tables = instance, cost, tables_of(instance)
        self.link_costs = link_costs(self.tables, cost)
        self.meter = self._meter()
        self.costs = self.meter.row_costs(self.link_costs)  # of the compiled loads' rows

    def _meter(self) -> Meter:
        return Meter(self.tables, self.link_costs)

    @cached_property
    def forest(self) -> Forest:
        """The loads on the requests' own paths, which are what the paper's methods know."""
        return compile_forest(self.tables, self.meter).open_pairs(self.tables)

    @cached_property
    def choices(self) -> Choices | None:
        """The loads with a choice of route, if there is one."""
        if not self.tables.has_choice:
            return None
        return compile_choices(self.tables, self.meter).open_pairs(self.tables)

    @property
    def compiled(self) -> Loads:
        """The loads with every choice that there is. Bounds must come from these."""
        return self.choices or self.forest

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.forest)


class Plan(NamedTuple):
    """A placement with its routes, and the loads that the evaluator gives them."""

    keys: Ints
    splits: Streams | None
    load: Floats
    slope: Floats | None = None  # the rows' prices at which it was routed


class Search(Problem, Bounds[Plan]):
    """Methods `offer` placements and `prove` bounds; only the evaluator's prices are kept."""

    def __init__(self, instance: Instance, cost: Cost, gap: float, budget: Budget) -> None:
        Problem.__init__(self, instance, cost)
        self.budget, self.rng = budget, np.random.default_rng(0)
        plan, self.baseline = self._priced(self.tables.pinned, None, None)
        Bounds.__init__(self, plan, self.baseline, float(self.costs.idle().sum()), gap)
        self.log: list[dict[str, Any]] = []
        self._last_routed: tuple[Ints, float, tuple[Streams, Floats]] | None = None  # keys and gap
        self.most_leaves = math.inf  # of a tree; in a proof, each has to be checked
        self.exhausted = False  # a complete search has ended, so nothing more can be tried
        self._own_paths_load, self._stage, self._compiled = plan.load, "solving", False

    @property
    def keys(self) -> Ints:
        return self.incumbent.keys

    @property
    def splits(self) -> Streams | None:
        return self.incumbent.splits

    @property
    def over(self) -> bool:
        return self.closed or self.exhausted or self.budget.spent

    @property
    def stable_on_own_paths(self) -> bool:
        """With only the pinned items."""
        return bool((self._own_paths_load < SATURATED).all())

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Report under this name, and log what was spent and found."""
        self._stage, work, seconds = name, self.budget.work, self.budget.elapsed
        self.report()
        yield
        spent = {"work": self.budget.work - work, "seconds": self.budget.elapsed - seconds}
        found = {"cost": finite(self.cost), "lower_bound": finite(min(self.bound, self.cost))}
        self.log.append({"name": name, **spent, **found})

    def report(self, doing: str | None = None) -> None:
        state = f"cost {self.cost:.6g}, gap {self.gap:.2%}"
        state = state if self.cost < math.inf else "nothing stable yet"
        self.budget.report(f"{doing or self._stage}: {state}")

    def compiles(self) -> bool:
        """Whether the loads could be compiled within the budget."""
        if not self._compiled:
            with self.stage("compiling"):
                if self.budget.attempt(lambda: self.compiled) is not None:
                    self._compiled = True
                    self.budget.spend(SETTINGS.compiling.of(self.compiled.term_count))
                    if self.choices and self.keys is self.tables.pinned:
                        self.offer(self.keys, gap=SMALLEST_GAP)
                        self.baseline = self.cost
        return self._compiled

    def offer(
        self, keys: Ints, slope: Floats | None = None, gap: float | None = None
    ) -> Plan | None:
        """Price a placement, given as sorted keys, if it fits; and keep it if it is the cheapest.

        Where there is a choice of route it gets the best, to within `gap`, and `slope` is a
        guess at the prices.
        """
        if not self.tables.fits(keys):
            return None
        plan = self._consider(keys, None, None)
        if self._compiled and self.choices:
            with self.budget.overrunning(SETTINGS.grace):
                plan = self._consider(keys, *self._routed(self.choices, keys, slope, gap))
        return plan

    def prices(self) -> Floats:
        """The rows' marginal costs at the incumbent, or short of saturation if it is unstable."""
        if self.incumbent.slope is not None:
            return self.incumbent.slope
        top = SETTINGS.comfortable_load if self.cost == math.inf else 1
        return self.costs.tangents(np.minimum(self.incumbent.load, top)).slope

    def best_in(self, pairs: Pairs) -> Mask:
        return contains(self.keys, pairs.keys)

    def drop_unused_items(self) -> None:
        """Leave out what no request reaches. No load changes."""
        if self.keys is not self.tables.pinned:
            used = answering(self.tables, self.keys, self.splits)
            self.incumbent = self.incumbent._replace(keys=np.union1d(used, self.tables.pinned))

    def keep_current_items(self) -> None:
        """Evict nothing that there is room for."""
        tables = self.tables
        if len(tables.current) and math.isfinite(self.cost):
            pairs = pairs_of(tables, np.union1d(self.keys, tables.current))
            kept = ~pairs.fetched & tables.items.cacheable[tables.pair(pairs.keys)[1]]
            keys = pairs.keys[best_per_node(pairs, kept.astype(np.float64), self.best_in(pairs))]
            # A copy that comes back may answer requests sooner, which costs no more.
            splits = self.splits and shortened(tables, keys, self.splits)
            self._consider(keys, splits, self.incumbent.slope)

    def require_stable_start(self, method: str) -> None:
        """The paper's methods measure gains from x0, which must then have a finite cost."""
        if self.stable_on_own_paths:
            return
        load = self._own_paths_load
        overloaded = np.argsort(-load, kind="stable")[: (load >= SATURATED).sum()].tolist()
        names = [f"{self.tables.links.name(link)} (load {load[link]:.3g})" for link in overloaded]
        raise InputError(
            f"{method} needs a network that is stable with only the pinned items, but on "
            f"the requests' own paths these links are overloaded: {some_of(names)}. "
            "Use the method exact, auto or relax, which need no stable start."
        )

    def solution(self, method: str, *, seeks_gap: bool, with_bound: bool = True) -> Solution:
        stable = math.isfinite(self.cost)
        bound = min(self.bound, self.cost) if with_bound else -math.inf
        status: Status
        if stable:
            status = "optimal" if with_bound and self.closed else "feasible"
        else:
            status = "infeasible" if self.closed else "unknown"
        return Solution(
            method=method,
            cost_function=cost_name(self.cost_function),
            status=status,
            stop_reason=self.budget.stop_reason(closed=seeks_gap and stable and self.closed),
            cost=finite(self.cost),
            baseline_cost=finite(self.baseline),
            gain=finite(self.baseline - self.cost),
            lower_bound=finite(bound),
            gap=finite(relative_gap(self.cost, bound)),
            ratio=results.gain_ratio(self.cost, self.baseline, bound),
            placement=self.tables.placement(self.keys) if stable else None,
            seconds=self.budget.elapsed,
            routes=self.splits.records(self.tables) or None if stable and self.splits else None,
        )

    def _routed(
        self, choices: Choices, keys: Ints, slope: Floats | None, gap: float | None
    ) -> tuple[Streams, Floats]:
        from kcn_pyomo.algorithms.core.routing import best_routing  # only this needs HiGHS

        gap = self._routing_gap(choices, gap)
        if slope is None and self.keys is not self.tables.pinned:
            slope = self.incumbent.slope
        last = self._last_routed
        if last is None or gap < last[1] or not np.array_equal(keys, last[0]):
            found = best_routing(choices, keys, self.costs, self.budget, gap, slope)
            last = self._last_routed = keys, gap, found
        return last[2]

    def _routing_gap(self, choices: Choices, asked: float | None) -> float:
        few = choices.term_count < SETTINGS.routed_exactly
        return asked or (SMALLEST_GAP if few else self.target_gap * SETTINGS.routing_gap)

    def _priced(
        self, keys: Ints, splits: Streams | None, slope: Floats | None
    ) -> tuple[Plan, float]:
        carried = traffic(self.tables, keys, splits)
        self.budget.spend(SETTINGS.evaluating.of(len(self.tables.demand)))
        plan = Plan(keys, splits, self.meter.loads(carried.flow, carried.volume), slope)
        return plan, carried.cost(self.link_costs)

    def _consider(self, keys: Ints, splits: Streams | None, slope: Floats | None) -> Plan:
        plan, cost = self._priced(keys, splits, slope)
        if len(self.tables.current) and math.isclose(cost, self.cost, rel_tol=_EQUAL):
            if self._changes(keys) <= self._changes(self.keys):
                self.keep(plan, cost, preferred=True)
        else:
            self.keep(plan, cost, preferred=cost == self.cost and self.keys is self.tables.pinned)
        return plan

    def _changes(self, keys: Ints) -> tuple[int, int]:
        """Of two placements of equal cost we prefer the one that fetches less, or evicts less."""
        fetched = self.tables.fetched(keys)
        return int(self.tables.size_per_node(keys[fetched]).sum()), -int((~fetched).sum())
