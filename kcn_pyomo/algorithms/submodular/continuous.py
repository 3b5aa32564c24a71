"""Continuous greedy: equal steps toward the placement that is best for the present gradient; and
the roundings to a whole placement, none of which can exceed a capacity."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy
from kcn_pyomo.algorithms.core.search import Problem, Search
from kcn_pyomo.algorithms.submodular.gradients import gradient_of
from kcn_pyomo.arrays import Floats, Ints, Mask, rank_in_group, sum_by
from kcn_pyomo.formulation.coverage import Reach
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_fractions, best_per_node
from kcn_pyomo.settings import SETTINGS

Step = Callable[[Floats], Floats]
"""The linear step: from weights to the vertex that is best for them."""
_WHOLE = 1e-9


def climb(
    search: Search, method: ContinuousGreedy, linear_step: Step | None, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """The mean of the vertices visited, and its rounding. The default step sorts.

    Pinned items have no variable here. That is the paper's step with `m - x0` in place of `m`,
    which would take them to 2.
    """
    forest, budget, steps = search.forest, search.budget, method.steps
    swap = SwapRounding(forest, rng) if method.rounding == "swap" and forest.counts_slots else None
    passes = method.samples if method.gradient == "sampling" else method.order
    y, taken = np.zeros(forest.size), 0
    gradient = budget.attempt(lambda: gradient_of(search, method))
    while gradient and taken < steps and not budget.spent:
        budget.report(f"continuous greedy: step {taken + 1:,} of {steps:,}")
        estimate = partial(gradient, np.clip(y, 0.0, 1.0), rng)
        # A sample may take long, and so may the first series, before its loop is compiled.
        quick = taken and method.gradient != "sampling"
        weights = estimate() if quick else budget.attempt(estimate)
        if weights is None:
            break
        vertex = linear_step(weights) if linear_step else best_fractions(forest, weights)
        y += vertex / steps
        taken += 1
        budget.spend(passes * SETTINGS.bounding.of(forest.term_count))
        if swap is not None:
            swap.merge(vertex > 0.5)
    y = np.clip(y * (steps / max(taken, 1)), 0.0, 1.0)
    if swap is not None:
        return y, swap.held
    rounded = budget.attempt(lambda: pipage(search, y)) if method.rounding == "pipage" else None
    return y, dependent_rounding(forest, y, rng) if rounded is None else rounded


class SwapRounding:
    """Merges placements as they come. Each item ends up `held` with the share that had it.

    It swaps one item for one, so it is for caches that count slots.
    """

    def __init__(self, forest: Forest, rng: np.random.Generator) -> None:
        self._forest, self._rng = forest, rng
        self.held = np.zeros(forest.size, dtype=bool)
        self._merged = 0

    def merge(self, other: Mask) -> None:
        self._merged += 1
        forest = self._forest
        # The k-th item that only one side holds at a node is paired with the k-th of the other
        # side, or with an empty slot. One draw per pair decides which of the two stays.
        count = self._rng.binomial(forest.size, 1 / self._merged)
        swaps = np.zeros(forest.size, dtype=bool)
        swaps[self._rng.choice(forest.size, count, replace=False, shuffle=False)] = True
        for side in np.flatnonzero(self.held > other), np.flatnonzero(other > self.held):
            node = forest.node[side]
            self.held[side[swaps[forest.node_start[node] + rank_in_group(node)]]] ^= True


def pipage(problem: Problem, fractions: Floats) -> Mask:
    """Move each node's room between pairs of its items, always toward the one that gains more.

    The expected gain is convex along such a move, so following its slope cannot lower it. Slopes
    are taken with the other variables at their means, which is exact for a linear cost.
    """
    forest, coverage = problem.forest, problem.coverage
    y = np.where(_is_fractional(fractions), fractions, np.round(fractions))
    z = forest.misses(y)
    load, missing = forest.loads(z), z[coverage.term]
    for first, last in zip(forest.node_start[:-1], forest.node_start[1:], strict=True):
        variables = first + np.flatnonzero(_is_fractional(y[first:last]))
        if len(variables):
            reach = coverage.reach(variables)
            elsewhere = missing[reach.stream] / (1 - y[variables])[reach.owner]
            at_stake = reach.group_loads(elsewhere)
            y[variables] = _round_node(problem, reach, at_stake, y[variables], load)
            missing[reach.stream] = elsewhere * (1 - y[variables])[reach.owner]
    return _fitted(forest, y, fractions)


def dependent_rounding(pairs: Pairs, fractions: Floats, rng: np.random.Generator) -> Mask:
    """Pipage's moves, each in a direction drawn so that every item keeps its chance.

    With unequal sizes, the last fraction at a node is kept only if it fits.
    """
    y, size = fractions.copy(), pairs.item_size
    while True:
        unsettled = np.flatnonzero(_is_fractional(y))
        one, other = _paired(unsettled, _limit(pairs, unsettled), rng.random(len(unsettled)))
        if not len(one):
            return _fitted(pairs, y, fractions)
        up, down = _movable(y, size, one, other), _movable(y, size, other, one)
        moved = np.where(rng.random(len(one)) * (up + down) < down, up, -down)
        y[one] += moved / size[one]
        y[other] -= moved / size[other]


def _round_node(
    problem: Problem, reach: Reach, at_stake: Floats, y: Floats, load: Floats
) -> Floats:
    """Round one node's fractions, and keep `load` up to date."""
    costs, forest, links, owner = problem.costs, problem.forest, reach.group_link, reach.group_owner
    size, limit = forest.item_size[reach.variables], _limit(forest, reach.variables)
    while len(unsettled := np.flatnonzero(_is_fractional(y))):
        without = np.maximum(load[links] + y[owner] * at_stake, at_stake)
        saved = costs.value(without, links) - costs.value(without - at_stake, links)
        gain = reach.per_variable(saved)
        winners, losers = _paired(unsettled, limit[unsettled], (gain / size)[unsettled])
        moved, change = _movable(y, size, winners, losers), np.zeros(len(y))
        change[winners], change[losers] = moved / size[winners], -moved / size[losers]
        if not len(winners):
            if not forest.counts_slots:
                return y
            change[unsettled] = 1 - y[unsettled]  # a last fraction's slot is otherwise free
        y = y + change
        load -= sum_by(links, change[owner] * at_stake, len(load))
    return np.round(y)


def _limit(pairs: Pairs, variables: Ints) -> Ints:
    """Room can move between two variables of the same number, and break no limit."""
    return 2 * pairs.node[variables] + (pairs.fetched[variables] & pairs.limits_refill)


def _paired(variables: Ints, group: Ints, merit: Floats) -> tuple[Ints, Ints]:
    """In each group the best with the worst, the second best with the second worst, and so on."""
    order = np.lexsort((-merit, group))
    group, at = group[order], np.arange(len(order))
    partner = np.searchsorted(group, group, side="right") - 1 - rank_in_group(group)
    return variables[order[at < partner]], variables[order[partner[at < partner]]]


def _movable(y: Floats, size: Ints, to: Ints, away: Ints) -> Floats:
    return np.minimum((1 - y[to]) * size[to], y[away] * size[away])


def _fitted(pairs: Pairs, rounded: Floats, fractions: Floats) -> Mask:
    """The whole items, and then as many of those that had a fraction as still fit."""
    if pairs.counts_slots:
        return best_per_node(pairs, np.where(rounded > _WHOLE, rounded, 0.0))
    return best_per_node(pairs, (rounded + 1e-3 * fractions) * pairs.item_size)


def _is_fractional(y: Floats) -> Mask:
    return (y > _WHOLE) & (y < 1 - _WHOLE)
