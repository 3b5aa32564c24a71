"""The search for a proof: the usual stages, less the MILP, whose bound nobody can check.

Every other bound comes from multipliers, so the best tree of any stage is a proof as it stands. In
the MILP's place is branch and bound on the LP, whose duals are multipliers too.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import Stage, schedule
from kcn_pyomo.algorithms.core.tree import Branch, Case, Tree
from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import DantzigWolfe, Pricing
from kcn_pyomo.algorithms.decomposition.facility_location import Best, lowered
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.algorithms.drivers.surviving import LimitedSearch, Survival
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound, obvious_bound
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.arrays import Floats, Ints, largest_in_group
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE, Highs
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.io.atomic import check_writable
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.knapsacks.fractional import best_per_node, room_prices
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.proofs.checker import MOST_DEPTH
from kcn_pyomo.proofs.writer import Draft, both_sides, check_provable, decided
from kcn_pyomo.settings import SETTINGS

_RAY = 1e60  # multipliers that rule out stability are scaled to this, beyond any cost
_WHOLE = 1e-6
_STEEPEST = 1e12  # HiGHS refuses coefficients not far above this


class _ByItem(NamedTuple):
    value: float
    prices: Floats
    pricing: Pricing


Leaves = dict[Case, LagrangianBound | _ByItem]


def prove(search: Search, path: FilePath, heuristic: Callable[[], None] | None) -> None:
    """Write a proof about the `heuristic`'s placement, or else about the best that is found.

    The search's bound is then that of the proof.
    """
    draft = Draft(search.instance, check_provable(search.cost_function), search.meter)
    check_writable(path)
    if heuristic:
        heuristic()
        search.keep_current_items()
    _prove(search, copy.copy(search), draft, path, improves=not heuristic)


def prove_survival(survival: Survival, max_load: float, path: FilePath) -> dict[str, Any]:
    """`Survival.solve` in half of the budget and the gap, and a proof with the limits found."""
    search, budget, gap = survival.plain, survival.plain.budget, survival.plain.target_gap
    cost = check_provable(search.cost_function)
    check_writable(path)
    if search.tables.has_choice:
        raise InputError("With a choice of route, a proof cannot cover failures. Ask for only one.")
    search.target_gap, seconds = gap / 2, finite(budget.remaining) or 0.0
    with budget.limited(budget.work_left / 2), budget.reserving(seconds / 2):
        facts = survival.solve(max_load)
    prover, tables = _UnderKnownLimits(survival, survival.root, max_load, search), search.tables
    search.target_gap, limits = gap, []
    for limit in survival.root.limits:
        failed = [*tables.links.source[[*limit.failure.links]], *limit.failure.caches]
        link = tables.links.records[limit.prices.argmax()]
        names = [str(tables.nodes.labels[node]) for node in failed]
        limits.append({"failure": names, "source": str(link.source), "target": str(link.target)})
    survive = {"survive": survival.kind, "max_load": max_load, "limits": limits}
    draft = Draft(search.instance, cost, prover.meter, **survive)
    _prove(search, prover, draft, path, improves=False)
    return facts


class _UnderKnownLimits(LimitedSearch):
    def judge(self) -> None:
        """Only its bound is wanted, so its placements need not survive."""


def _prove(search: Search, prover: Search, draft: Draft, path: FilePath, *, improves: bool) -> None:
    budget = search.budget
    prover.bound = float(search.costs.idle().sum())
    prover.target_gap *= 1 - SETTINGS.proof_margin
    work = min(SETTINGS.proof_reserve * (budget.elapsed + budget.remaining), SETTINGS.proof_work)
    with budget.reserving(work), stages.relaxed(prover) as relaxation:
        trees = _trees(prover, relaxation, draft, work) if prover.compiles() else [{}]
    if improves:
        prover.keep_current_items()
        search.incumbent, search.cost = prover.incumbent, prover.cost
        search.baseline = prover.baseline
    with search.stage("checking the proof"):
        leaves = max(trees, key=_least)
        bound = min(_least(leaves), prover.cost)
        cost = min(prover.cost, SETTINGS.far_above * bound)
        spare = bound - cost * (1 - search.target_gap)
        spare = spare if spare > 0 else SETTINGS.proof_margin * (cost - bound)
        spare = spare if 0 < bound < math.inf else 0.0
        draft.tolerance = SETTINGS.rounding_share * spare
        draft.width = work / SETTINGS.subtree_level / max(len(leaves), 1)
        target = bound - SETTINGS.subtree_share * spare
        tree = {case: _leaf(search, draft, leaf, case, target) for case, leaf in leaves.items()}
        keys, draft.hopeless = search.keys if search.cost < math.inf else None, bound == math.inf
        search.bound = draft.write(path, keys, search.splits, tree and draft.tree(tree))


def _trees(
    search: Search, relaxation: Relaxation | None, draft: Draft, work: float
) -> list[Leaves]:
    """Run the stages, and return the leaves of their trees. Each takes this `work` to check."""
    loads = search.compiled
    trees: list[Leaves] = [{(): obvious_bound(loads, search.costs)}]
    if relaxation is None:
        return trees
    first, *others = stages.every_stage(search, relaxation, provable=True)
    linear = LinearTree(search, draft, first)
    leaf_work = SETTINGS.checking.of(loads.term_count + len(search.tables.demand))
    search.most_leaves = work / (leaf_work + SETTINGS.subtrees.of(loads.size) * (not linear.suits))
    plan = [linear if type(each) is stages.OuterApproximation else each for each in others]
    schedule(search, [first, *plan])
    search.exhausted = False  # PDHG's leaves may be short of digits, where the LP's are not
    schedule(search, [linear])

    def leaf(branch: Branch) -> LagrangianBound | _ByItem:
        if isinstance(branch, DantzigWolfe):
            return _ByItem(*branch.best, branch.pricing)
        assert isinstance(branch, Relaxation | LinearBranch)
        return max(branch.best, obvious_bound(branch.loads, search.costs), key=lambda b: b.value)

    for root in filter(None, [relaxation, *(stage.root for stage in plan)]):
        trees.append({(): leaf(root)})
    for tree in filter(None, (stage.tree for stage in plan)):
        if max(map(len, tree.leaves)) + SETTINGS.subtree_depth < MOST_DEPTH - 100:
            trees.append({case: leaf(branch) for case, branch in tree.leaves.items()})
    return trees


def _least(leaves: Leaves) -> float:
    return min((leaf.value for leaf in leaves.values()), default=0.0)


def _leaf(
    search: Search, draft: Draft, bound: LagrangianBound | _ByItem, case: Case, target: float
) -> Any:
    """Its multipliers, with sub-trees no larger than it takes to reach the `target`."""
    search.report()
    if isinstance(bound, _ByItem):
        return _by_item(search.tables, draft, bound, case, bound.value - target)
    loads, others = bound.compiled, (bound.duals, bound.worth, bound.most)
    if bound.value < math.inf:
        return draft.by_node(loads, (bound.slope, *others), case, bound.value - target)
    # Farkas' lemma. Only links that can be overloaded have a part in it.
    slope = bound.slope * (loads.peak_load * (1 + 1e-9) >= SATURATED)
    ray = [_RAY / (slope.max() or 1.0) * each for each in (slope, *others)]
    return draft.by_node(loads, ray, case, 0.0)


def _by_item(tables: Tables, draft: Draft, bound: _ByItem, case: Case, spare: float) -> Any:
    """Each item's facility location, solved again with the tree kept."""
    pricing, choices = bound.pricing, bound.pricing.choices
    slope, rents = pricing.slope_and_rents(bound.prices)
    price = choices.term_weights(slope)
    served, parts = choices.server_price(price), pricing.parts(price, bound.prices)
    saving = sparse.csr_array((parts.saving, (parts.site, parts.client)))
    ends = np.bincount(tables.demand.item, minlength=len(tables.items)).cumsum()
    asking = np.split(np.argsort(tables.demand.item, kind="stable"), ends[:-1])
    cases: list[tuple[int, Case]] = [(i, ()) for i in np.unique(tables.pair(choices.keys)[1])]
    trees: list[dict[Case, Any]] = [{(): draft.shared(choices, served, own)} for own in asking]
    ones, zeros = decided(choices, case)
    best = Best(parts, ones.copy())
    parts = parts.decided(ones, zeros, np.arange(pricing.items) < len(cases))
    while cases:
        for _ in range(SETTINGS.proof_location_rounds):
            parts, most, _, share = lowered(parts, best)
        excess = most - (best.profit + spare * pricing.stake)[parts.item]
        splits = draft.to_split(excess, parts.site_part[parts.site], len(cases[0][1]))
        for part, (item, own_case) in enumerate(cases):
            trees[item].pop(own_case, None)
            if not splits[part]:
                kept, own = np.zeros(len(served)), parts.client_part == part
                for site in parts.opened_variable[parts.opened_part == part].tolist():
                    row = slice(*saving.indptr[site : site + 2])
                    np.maximum.at(kept, saving.indices[row], saving.data[row])
                kept[parts.origin[own]] += parts.kept[own]
                paid = np.maximum(served - kept, 0.0)
                trees[item][own_case] = draft.shared(choices, paid, asking[item])
        score = (share * (1 - share) + SETTINGS.least_doubt) * parts.per_site(parts.saving)
        score, neither = score[splits[parts.site_part]], np.zeros(len(share), dtype=bool)
        parts = parts.decided(neither, neither, splits)
        pivot = np.flatnonzero(largest_in_group(parts.site_part, score))
        keys = choices.keys[parts.variable[pivot[np.argsort(parts.site_part[pivot])]]]
        cases, parts = both_sides(cases, np.flatnonzero(splits), keys), parts.split(score)
    return draft.by_item(slope, rents, trees)


class LinearTree(Stage):
    """Cuts lie under the link costs: tangents, or secants where a proof may take the loads to be on
    a grid. Pairs are picked by pseudo-costs, which strong branching begins."""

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
