"""Branch and bound on the LP, whose duals are the multipliers of a Lagrangian bound at each leaf.

Cuts lie under the link costs: tangents, or secants where a proof may take the loads to be on a
grid. Pairs are picked by pseudo-costs, which strong branching begins.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import Stage
from kcn_pyomo.algorithms.core.tree import Case, Tree
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound, obvious_bound
from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE, Highs
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.knapsacks.fractional import best_per_node, room_prices
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.proofs.writer import Draft, decided
from kcn_pyomo.settings import SETTINGS

_WHOLE = 1e-6
_STEEPEST = 1e12  # HiGHS refuses coefficients not far above this


class LinearTree(Stage):
    name, hope = "branch and bound on the LP", 1.0

    def __init__(self, search: Search, draft: Draft, *after: Stage) -> None:
        super().__init__(search, *after)
        self._draft, loads = draft, search.compiled
        tight = loads.equal_sizes and not loads.splits_requests
        most = SETTINGS.lp_terms if tight else SETTINGS.loose_lp_terms
        self.suits = loads.term_count + loads.flow_count <= most

    def least_work(self) -> float:
        can_grow = self.suits and (self.tree is None or self.tree.can_grow)
        return SETTINGS.milp.of(self.search.compiled.term_count) if can_grow else math.inf

    def run(self, work: float) -> None:
        if self.tree is None:
            self.tree = Tree(self.search, root := LinearBranch(self.search, self._draft))
            self.search.prove(root.bound)
            root.dive()
        self.tree.grow(work)


class LinearBranch:
    """A `Branch`. All share the LP, and what they learn of how far each pair raises the bound."""

    def __init__(self, search: Search, draft: Draft) -> None:
        self._search, self.loads = search, search.compiled
        self.best, self.footprint = obvious_bound(self.loads, search.costs), self.loads.term_count
        self._lp = _Program(search, draft, len(self.best.duals))
        self._rises, self._trials = np.zeros((2, 2, self.loads.size))
        self._solve(())

    @property
    def bound(self) -> float:
        return self.best.value

    def candidates(self) -> tuple[Ints, Floats]:
        x, keys = self._x, self.loads.keys
        split = np.flatnonzero(np.minimum(x, 1 - x) > _WHOLE)
        untried = split[self._trials[0, split] == 0]
        stake = (np.minimum(x, 1 - x) * self.best.worth)[untried]
        for pair in untried[np.argsort(-stake, kind="stable")[: SETTINGS.strong_branches]].tolist():
            for held in False, True:
                self._learn(pair, held, self._lp.solve((*self._case, (keys[pair], held)), 1)[0])
        rise = (self._rises / np.maximum(self._trials, 1) * (x, 1 - x))[:, split]
        return keys[split], (rise + SETTINGS.least_rise * rise.max(initial=0.0)).prod(axis=0)

    def branch(self, key: int, *, held: bool) -> LinearBranch:
        child = copy.copy(self)
        value = child._solve((*self._case, (key, held)))  # noqa: SLF001 (our own copy)
        self._learn(int(np.searchsorted(self.loads.keys, key)), held, value)
        return child

    def dive(self) -> None:
        improve(self._search, best_per_node(self.loads, self._x * self.loads.item_size))

    def _solve(self, case: Case) -> float:
        self._case = case
        self._value, self._x = self._lp.solve(case, SETTINGS.proof_cutting_rounds)
        if self._value > -math.inf:
            self.best = max(self._lp.bound(case), self.best, key=lambda each: each.value)
            if (np.minimum(self._x, 1 - self._x) <= _WHOLE).all():
                self._search.offer(self.loads.placement_keys(self._x > 0.5))
        return self._value

    def _learn(self, pair: int, held: bool, value: float) -> None:
        rise = max(min(value - self._value, self._search.cost - self.bound), 0.0)
        self._rises[int(held), pair] += rise / abs(held - self._x[pair])
        self._trials[int(held), pair] += 1


class _Program:
    """The columns are x, the terms, and for each row that varies, its load and its cost.

    The blocks' LP will not do for a proof. It has no secants, so its trees are far larger, and it
    bounds the loads, so an overloaded branch is infeasible and has no duals to show for it.
    """

    def __init__(self, search: Search, draft: Draft, duals: int) -> None:
        """A Lagrangian bound takes so many `duals`."""
        self._search, self._draft, self._loads = search, draft, (loads := search.compiled)
        self._rows = rows = np.flatnonzero(loads.peak_load > loads.base_load)
        self._unit = loads.load_unit[rows]
        known = min(search.cost, SETTINGS.far_above * search.bound or math.inf)
        self._scale = SCALED_OBJECTIVE / (known if 0 < known < math.inf else 1.0)
        self._steepest = SCALED_OBJECTIVE / self._scale / self._unit
        self._fixed_slope = search.costs.tangents(np.minimum(loads.base_load, SATURATED)).slope
        on_terms, on_pairs, lower = (full := loads.in_full()).linking()
        if not loads.splits_requests:  # a row for each whole prefix has the duals that we need
            parent, reach = sparse.eye_array(len(lower)) - on_terms, on_pairs
            while (reach := parent @ reach).count_nonzero():
                on_pairs = on_pairs + reach
            on_terms, lower = sparse.eye_array(len(lower)), np.ones(len(lower))
        self._linking, self._first_load = len(lower), loads.size + full.term_count
        self._priced = slice(len(lower) - duals, len(lower))  # the last linking rows
        cells, shape = (loads.node, np.arange(loads.size)), (len(loads.room), loads.size)
        blocks = [[on_pairs, on_terms, None]]
        carried = sparse.diags_array(-1 / self._unit) @ full.matrix[rows]
        blocks += [[None, carried, sparse.eye_array(len(rows), 2 * len(rows))]]
        sizes = loads.item_size, loads.item_size * loads.fetched
        for limit, size in zip(loads.usable, sizes, strict=True):
            share = -size / loads.spread(np.maximum(limit, 1))
            blocks += [[sparse.csr_array((share, cells), shape), None, None]]
        lower = np.concatenate((lower, loads.base_load[rows] / self._unit, -np.ones(2 * shape[0])))
        self._width = self._first_load + 2 * len(rows)
        cost = (np.arange(self._width) >= self._width - len(rows)).astype(np.float64)
        self._lp = Highs(primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9)
        self._lp.add_columns(cost, np.zeros(self._width), np.full(self._width, np.inf))
        self._lp.add_rows(lower, np.full(len(lower), np.inf), sparse.block_array(blocks))
        for load in np.minimum((loads.base_load, search.incumbent.load), SETTINGS.comfortable_load):
            self._cut(load[rows], np.full(len(rows), -np.inf))

    def solve(self, case: Case, rounds: int) -> tuple[float, Floats]:
        """The LP's value, up to a constant, and its x. One that fails has no value, and x = 0."""
        lower, upper = np.zeros(self._width), np.full(self._width, np.inf)
        ones, zeros = decided(self._loads, case)
        lower[: len(ones)], upper[: len(ones)] = ones, ~zeros
        self._lp.set_bounds(lower, upper)
        while True:
            self._search.report()
            found = self._lp.solve(self._search.budget)
            if (values := found.values) is None:
                return -math.inf, np.zeros(len(ones))
            load, cost = np.split(values[self._first_load :], 2)
            value, rounds = found.bound / self._scale, rounds - 1
            cuts = rounds >= 0 and value < SETTINGS.far_above * self._search.cost
            if not (cuts and self._cut(load * self._unit, cost / self._scale)):
                return value, values[: len(ones)]

    def bound(self, case: Case) -> LagrangianBound:
        """From the duals of the last solve."""
        loads, duals, slope = self._loads, self._lp.duals() / self._scale, self._fixed_slope.copy()
        meter = loads.meter  # the rows between its links and its limits have a fixed price
        queue = (self._rows < meter.links) | (self._rows >= len(meter) - meter.limits)
        of_loads = np.maximum(duals[self._linking :][: len(queue)], 0.0) / self._unit
        slope[self._rows[queue]] = of_loads[queue]
        bound = lagrangian_bound(loads, self._draft.lines(slope), duals[self._priced])
        ones, zeros = decided(loads, case)
        rest, worth = loads.subset(~(ones | zeros), ones), bound.worth[~(ones | zeros)]
        most = room_prices(rest, worth)[0].most(rest, worth) + loads.per_node(bound.worth * ones)
        self._search.budget.spend(SETTINGS.lp_leaf.of(loads.term_count))
        return replace(bound, most=most)

    def _cut(self, load: Floats, believed: Floats) -> bool:
        """Draw lines where the LP's costs fall short. Return whether there were any."""
        rows, costs, unit = self._rows, self._search.costs, self._unit * self._scale
        step, top = (each[rows] for each in self._draft.grid)
        on_grid, apart = step > 0, np.where(step > 0, step, 1.0)
        low = np.clip(np.where(on_grid, load // apart * step, load), 0.0, top - step)
        value, slope = costs.taylor(low, 1, rows)
        slope = np.where(on_grid, (costs.value(low + step, rows) - value) / apart, slope)
        line = np.array([value - slope * low, slope])
        # Near and beyond a load of 1, lines grow steeper in steps.
        limit = self._fixed_slope.copy()
        limit[rows] = np.minimum(SETTINGS.steepening * self._steepest, _STEEPEST / unit)
        if (steep := (slope > limit[rows]) | (load > top + 1e-9 * self._unit)).any():
            line[:, steep] = np.array(self._draft.lines(limit))[:, rows[steep]]
        short = np.maximum(line[0] + line[1] * load - believed, 0.0) * self._scale
        allowed = SETTINGS.proof_margin * self._search.target_gap * SCALED_OBJECTIVE
        new = np.flatnonzero((short * len(rows) > allowed) & (short.sum() > allowed))
        self._steepest[new] = np.maximum(self._steepest, line[1])[new]
        each, loads = np.arange(len(new)), self._first_load + new
        entries = (each, loads, -(line[1] * unit)[new]), (each, loads + len(rows), 1.0)
        cuts = Rows.of(len(new), *entries, lower=line[0, new] * self._scale)
        self._lp.add_rows(cuts.lower, cuts.upper, cuts.matrix)
        return len(new) > 0
