"""Filling free room, in a few passes over the loads: for a first placement, and for the last."""

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.settings import SETTINGS

_FAINT = 1e-150  # a slope at which any request that is answered saves something


def first_placement(search: Search) -> Mask:
    """Fill the caches from the sources upwards, each with what the ones below it let through.

    On a chain that is optimal.
    """
    slope, compiled = search.prices(), search.compiled
    # To rank every cache for every request would take longer than the steps that follow.
    forest = compiled.as_forest(slope) if compiled.lists_paths else search.forest
    wave, held = forest.spread(_waves(forest)), np.zeros(forest.size, dtype=bool)
    for turn in range(int(wave.max(initial=0)) + SETTINGS.filling_waves[1]):
        search.budget.spend(SETTINGS.bounding.of(forest.term_count))
        if forest is compiled:
            load = np.minimum(forest.loads_at(held), SETTINGS.comfortable_load)
            slope = search.costs.tangents(load).slope
        savings = forest.savings(held, slope + _FAINT)
        if np.count_nonzero(used := held & (savings != 0)) < SETTINGS.least_used * held.sum():
            # These caches see the same requests, and so pick the same items. They must take turns.
            held = contains(improve(search, used, forest), forest.keys)
            break
        held = best_per_node(forest, savings * (wave <= turn), used)
    return held if compiled.lists_paths else contains(forest.keys[held], compiled.keys)


def filled(search: Search, forest: Forest, held: Mask, slope: Floats, *, drop: bool = True) -> Mask:
    """Drop what no request reaches, and add until nothing that fits would lower the cost."""
    with search.budget.overrunning(SETTINGS.grace):
        while not search.budget.spent:
            search.budget.spend(SETTINGS.bounding.of(forest.term_count))
            savings = forest.savings(held, slope + _FAINT)
            held = held & (savings != 0) if drop else held
            before, held = held, best_per_node(forest, savings, held)
            if (held == before).all():
                break
    return held


def fill_incumbent(search: Search) -> None:
    """Leave no item unused, and no room free that could lower the cost."""
    compiled = search.compiled
    if not compiled.splits_requests:
        held = search.best_in(compiled)
        more = filled(search, search.forest, held, search.prices())
        if (more & ~held).any():
            search.offer(compiled.placement_keys(more))
        if (more != held).any():
            search.drop_unused_items()
        return
    for _ in range(SETTINGS.reroutings):
        search.drop_unused_items()
        held, cost = search.best_in(compiled), search.cost
        if not (compiled.fit_in(*compiled.left(held)) & ~held).any():
            return
        rest = compiled.restricted(~held, held).as_forest(search.prices())
        more = filled(search, rest, np.zeros(rest.size, bool), search.prices(), drop=False)
        if not more.any():
            return
        search.offer(rest.placement_keys(more))
        if search.cost == cost:
            break
    search.drop_unused_items()


def _waves(forest: Forest) -> Ints:
    """Nodes in order of the most hops at which they see a request: in a tree, children first."""
    depth, deepest = forest.prefix_sums(np.ones(forest.size)), np.zeros(forest.size)
    np.maximum.at(deepest, forest.variable, depth)
    height = np.maximum(forest.per_node(deepest, np.maximum) - 1, 0).astype(np.int64)
    heights, rank = numbered(height)
    return rank * min(len(heights), SETTINGS.filling_waves[0]) // max(len(heights), 1)
