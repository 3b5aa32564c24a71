"""The search for a proof: the usual stages, less the MILP, whose bound nobody can check.

Every other bound comes from multipliers, so the best tree of any stage is a proof as it stands. In
the MILP's place is branch and bound on the LP, whose duals are multipliers too.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.stage import schedule
from kcn_pyomo.algorithms.core.tree import Branch, Case
from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import DantzigWolfe, Pricing
from kcn_pyomo.algorithms.decomposition.facility_location import Best, lowered
from kcn_pyomo.algorithms.drivers import certify, stages
from kcn_pyomo.algorithms.drivers.linear_tree import LinearBranch, LinearTree
from kcn_pyomo.algorithms.drivers.surviving import LimitedSearch, Survival
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, obvious_bound
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.arrays import Floats, largest_in_group
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.io.atomic import check_writable
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.proofs.checker import MOST_DEPTH
from kcn_pyomo.proofs.writer import Draft, both_sides, check_provable, decided
from kcn_pyomo.settings import SETTINGS

_RAY = 1e60  # multipliers that rule out stability are scaled to this, beyond any cost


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


def prove_survival(
    survival: Survival, kind: str, max_load: float, path: FilePath
) -> dict[str, Any]:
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
    survive = {"survive": kind, "max_load": max_load, "limits": limits}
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
    with budget.reserving(work), certify.relaxed(prover) as relaxation:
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
    first, *others = certify.every_stage(search, relaxation, provable=True)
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
