"""One run of a method: the best placement so far and the best bound."""

import math

import numpy as np

from kcn_pyomo.algorithms.core.problem import Problem
from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import Cost, cost_name
from kcn_pyomo.errors import InputError, SolverError, some_of
from kcn_pyomo.evaluation.evaluator import answering, traffic
from kcn_pyomo.evaluation.results import (
    SMALLEST_GAP,
    Solution,
    Status,
    finite,
    gain_ratio,
    relative_gap,
)
from kcn_pyomo.evaluation.streams import Streams, shortened
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.interface import Pairs, pairs_of
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.queues import SATURATED

_ROUTED_EXACTLY = 20_000  # options; for more, a routing well within the gap will do
ROUTING_GRACE = 1.0  # seconds past the time limit; without routes a placement is worth little
_EQUAL = 1e-12  # costs this close differ by rounding alone


class Search(Problem):
    """Methods `offer` placements and `prove` bounds; only the evaluator's prices are kept.

    The incumbent is `keys`, routed by `splits`, with its `cost` and the meter's `load`.
    """

    def __init__(self, instance: Instance, cost: Cost, gap: float, budget: Budget) -> None:
        super().__init__(instance, cost)
        self.budget, self.target_gap = budget, max(gap, SMALLEST_GAP)
        self.keys = self.tables.pinned
        self.splits: Streams | None = None
        self.cost, self.load = self._priced(self.keys, None)
        self.baseline, self._own_paths_load = self.cost, self.load
        self.bound = float(self.costs.idle().sum())
        self._slope: Floats | None = None  # the rows' prices that the incumbent was routed at

    def compiles(self) -> bool:
        """Whether the loads could be compiled within the budget."""
        if "compiled" in vars(self):
            return True
        self.budget.report("compiling the loads")
        if self.budget.attempt(lambda: self.compiled) is None:
            return False
        if isinstance(self.compiled, Choices) and self.keys is self.tables.pinned:
            self.offer(self.keys, gap=SMALLEST_GAP)
            self.baseline = self.cost
        return True

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @property
    def closed(self) -> bool:
        """Whether the gap is reached, or it is proved that no placement is stable."""
        return self.bound == math.inf or self.gap <= self.target_gap

    @property
    def stable_on_own_paths(self) -> bool:
        """With only the pinned items."""
        return bool((self._own_paths_load < SATURATED).all())

    @property
    def over(self) -> bool:
        return self.closed or self.budget.spent

    def offer(self, keys: Ints, slope: Floats | None = None, gap: float | None = None) -> None:
        """Keep a placement, given as sorted keys, if it fits and is the cheapest so far.

        Where there is a choice of route it gets the best, to within `gap`, and `slope` is a
        guess at the prices.
        """
        if not self.tables.fits(keys):
            return
        self._consider(keys, None, None)
        if isinstance(choices := vars(self).get("compiled"), Choices):
            from kcn_pyomo.algorithms.core.routing import best_routing  # only this needs HiGHS

            if gap is None:
                gap = SMALLEST_GAP if choices.term_count < _ROUTED_EXACTLY else self.target_gap / 50
            slope = self._slope if slope is None and self.keys is not self.tables.pinned else slope
            with self.budget.overrunning(ROUTING_GRACE):
                routing = best_routing(choices, keys, self.costs, self.budget, gap, slope)
            self._consider(keys, *routing)

    def prove(self, bound: float) -> None:
        """Record that no placement costs less; infinity means that none is stable."""
        if bound > self.bound:
            self.bound = bound
            self._check_certificate()

    def prices(self) -> Floats:
        """The rows' marginal costs at the incumbent, or short of saturation if it is unstable."""
        if self._slope is not None:
            return self._slope
        return self.costs.tangents(
            np.minimum(self.load, 0.95 if self.cost == math.inf else 1)
        ).slope

    def best_in(self, pairs: Pairs) -> Mask:
        return contains(self.keys, pairs.keys)

    def drop_unused_items(self) -> None:
        """Leave out what no request reaches. No load changes."""
        if self.keys is not self.tables.pinned:
            used = answering(self.tables, self.keys, self.splits)
            self.keys = np.union1d(used, self.tables.pinned)

    def keep_current_items(self) -> None:
        """Evict nothing that there is room for."""
        tables = self.tables
        if len(tables.current) and math.isfinite(self.cost):
            pairs = pairs_of(tables, np.union1d(self.keys, tables.current))
            kept = ~pairs.fetched & tables.items.cacheable[tables.pair(pairs.keys)[1]]
            keys = pairs.keys[best_per_node(pairs, kept.astype(np.float64), self.best_in(pairs))]
            # A copy that comes back may answer requests sooner, which costs no more.
            self._consider(keys, self.splits and shortened(tables, keys, self.splits), self._slope)

    def require_stable_start(self, method: str) -> None:
        """The paper's methods measure gains from x0, which must then have a finite cost."""
        if self.stable_on_own_paths:
            return
        load = self._own_paths_load
        overloaded = sorted(
            np.flatnonzero(load >= SATURATED).tolist(), key=lambda link: -load[link]
        )
        names = [f"{self.tables.links.name(link)} (load {load[link]:.3g})" for link in overloaded]
        raise InputError(
            f"{method} needs a network that is stable with only the pinned items, but these "
            f"links are overloaded: {some_of(names)}. "
            "Use the method exact, auto or relax, which need no stable start."
        )

    def report(self, stage: str) -> None:
        state = f"cost {self.cost:.6g}, gap {self.gap:.2%}"
        self.budget.report(f"{stage}: {state if self.cost < math.inf else 'nothing stable yet'}")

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
            ratio=gain_ratio(self.cost, self.baseline, bound),
            placement=self.tables.placement(self.keys) if stable else None,
            seconds=self.budget.elapsed,
            routes=self.splits.records(self.tables) or None if stable and self.splits else None,
        )

    def _priced(self, keys: Ints, splits: Streams | None) -> tuple[float, Floats]:
        carried = traffic(self.tables, keys, splits)
        return carried.cost(self.link_costs), self.meter.loads(carried.flow, carried.volume)

    def _consider(self, keys: Ints, splits: Streams | None, slope: Floats | None) -> None:
        cost, load = self._priced(keys, splits)
        better = cost < self.cost or (cost == self.cost and self.keys is self.tables.pinned)
        if len(self.tables.current) and math.isclose(cost, self.cost, rel_tol=_EQUAL):
            better = self._changes(keys) <= self._changes(self.keys)
        if better:
            self.keys, self.splits, self._slope, self.cost, self.load = (
                keys,
                splits,
                slope,
                cost,
                load,
            )
            self._check_certificate()

    def _changes(self, keys: Ints) -> tuple[int, int]:
        """Of two placements of equal cost we prefer the one that fetches less, or evicts less."""
        fetched = self.tables.fetched(keys)
        return int(self.tables.size_per_node(keys[fetched]).sum()), -int((~fetched).sum())

    def _check_certificate(self) -> None:
        if self.bound > self.cost * (1 + 1e-6) + 1e-300:
            raise SolverError(
                f"A lower bound of {self.bound:.9g} was derived, yet a placement costs "
                f"{self.cost:.9g}, so no certificate is given. If the cost is your own, check "
                "that it is convex everywhere; if not, please report this instance."
            )
