"""Local search: improve a placement one cache at a time, by swapping items in and out."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.arrays import Floats, Ints, Mask, numbered, sum_by
from kcn_pyomo.costs.link_costs import LinkCosts
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.coverage import Coverage, Holding, Reach
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import room_prices
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS

_KNEE = 1 - 1e-6
_TIE = 1e-12  # of the cost: above rounding, and below any gap


class _PenalisedCosts:
    """The costs, going on as a steep line past a load of 1, so that swaps head for stability.

    Past a limit the line starts at that row's `price`, so that the cheapest remedy comes first.
    """

    def __init__(self, costs: LinkCosts, peak_load: Floats, price: Floats) -> None:
        self._costs = costs
        self._penalty = 0.0
        if peak_load.max(initial=0.0) > _KNEE:
            steepest = costs.tangents(np.minimum(peak_load, _KNEE)).slope.max()
            usual = costs.value(np.minimum(peak_load, 0.9)).sum()
            self._penalty = float(max(steepest, 1e9 * usual)) or 1.0
        gentle = SETTINGS.limit_penalty[0] * np.maximum(price, 1e-2 * price.max(initial=0.0))
        self._slope = np.where(costs.is_limit, gentle, self._penalty)

    def steepen(self, load: Floats) -> bool:
        """At the limits that are broken, if there are any."""
        broken = self._costs.is_limit & (load > _KNEE) & (self._slope < self._penalty)
        self._slope[broken] *= SETTINGS.limit_penalty[1]
        return bool(broken.any())

    def value(self, load: Floats, links: Ints | None = None) -> Floats:
        below = np.minimum(np.maximum(load, 0.0), _KNEE)
        value = self._costs.value(below, links)
        slope = self._slope if links is None else self._slope[links]
        return value + slope * np.maximum(load - _KNEE, 0.0) if self._penalty else value

    def slope(self, load: Floats) -> Floats:
        slope = self._costs.tangents(np.clip(load, 0.0, _KNEE)).slope
        return np.where(load > _KNEE, self._slope, slope)


class Annealing(NamedTuple):
    """A start for local search, in which caches value items partly at the relaxation's `worth`.

    An item is worth little to a cache while a neighbour holds it, so no single cache would take it
    over. The relaxation's worth is blind to who holds what, and lets items move.
    """

    worth: Floats
    sweeps: int


def improve(
    search: Search,
    held: Mask,
    compiled: Loads | None = None,
    at: tuple[Floats, Floats] | None = None,
    annealing: Annealing | None = None,
) -> None:
    """Sweep over the caches until a sweep gains next to nothing, and offer the result.

    `held` is over `compiled`, by default the search's. With a choice of route, requests choose at
    the rows' prices and loads in `at`, by default those of the incumbent.
    """
    compiled = search.compiled if compiled is None else compiled
    slope, load = at or (search.prices(), search.incumbent.load)

    def set_up() -> tuple[Coverage, Holding]:
        forest = compiled.as_forest(slope)
        if forest is not compiled:
            forest = forest.anchored(held, load)
        return (coverage := search.coverage_of(forest)), Holding(coverage, held)

    if ready := search.budget.attempt(set_up):
        coverage, holding = ready
        costs = _PenalisedCosts(search.costs, compiled.peak_load, slope)
        if annealing:
            _anneal(search, coverage, holding, costs, annealing)
        for _ in range(SETTINGS.sweeps + SETTINGS.limit_sweeps * bool(compiled.meter.limits)):
            saved = _sweep(search, coverage, holding, costs)
            enough = max(search.target_gap, SETTINGS.sweep_gap * min(search.gap, 1.0))
            settled = saved <= SETTINGS.sweep_gain * enough * costs.value(holding.load).sum()
            if settled and not costs.steepen(holding.load):
                break
        held = holding.held
    search.offer(compiled.placement_keys(held), slope if at else None)


def _sweep(search: Search, coverage: Coverage, holding: Holding, costs: _PenalisedCosts) -> float:
    forest, held = coverage.forest, holding.held
    search.budget.spend(SETTINGS.sweeping.of(forest.term_count))
    # Among equal placements, what is in the cache now should stay.
    bonus = ~forest.fetched * (_TIE * costs.value(holding.load).sum())
    # By convexity, a swap that does not pay on the linearised cost does not pay at all.
    worth = forest.savings(held, costs.slope(holding.load)) + bonus
    if not forest.counts_slots:
        return _repack(search, coverage, holding, costs, worth, bonus)
    free = forest.slots - np.bincount(forest.node[held], minlength=len(forest.slots))
    weakest_in = forest.per_node(np.where(held, worth, np.inf), np.minimum)
    weakest_in[free > 0] = 0.0
    strongest_out = forest.per_node(np.where(held, 0.0, worth), np.maximum)
    hopeful = np.where(
        held, worth < forest.spread(strongest_out), worth > forest.spread(weakest_in)
    )
    saved = 0.0
    for node, variables in _by_node(search, forest, hopeful):
        reach = coverage.reach(variables)
        saved += _swap(holding, reach, costs, free[node], bonus[variables])
        search.budget.spend(SETTINGS.swapping.of(len(reach.stream)))
    return saved


def _by_node(search: Search, pairs: Pairs, among: Mask) -> Iterator[tuple[int, Ints]]:
    variables = np.flatnonzero(among)
    nodes, first = np.unique(pairs.node[variables], return_index=True)
    groups = zip(nodes.tolist(), np.split(variables, first)[1:], strict=True)
    return takewhile(lambda _: not search.budget.spent, groups)


def _swap(
    holding: Holding, reach: Reach, costs: _PenalisedCosts, free: int, bonus: Floats
) -> float:
    """Exchange the node's least useful items for the most useful others. Return the saving."""
    shifts, held = holding.shifts(reach), holding.held[reach.variables]
    rise = -holding.gains(reach, shifts, costs) - np.where(held, -bonus, bonus)
    order = np.argsort(rise, kind="stable")
    entering, leaving = order[~held[order] & (rise[order] < 0)], order[held[order]]
    pairs = min(len(entering), free + len(leaving))
    loss = np.concatenate((np.zeros(min(free, pairs)), rise[leaving]))[:pairs]
    # Items that share links are worth more together than apart, so try even a doubtful swap.
    count = min(pairs, max(1, int((rise[entering[:pairs]] + loss < 0).sum())))
    while count:
        flipped = np.zeros(len(held), dtype=bool)
        flipped[entering[:count]] = flipped[leaving[: max(count - free, 0)]] = True
        if saved := _flip_if_it_pays(holding, reach, costs, shifts, flipped, bonus):
            return saved
        count //= 2
    return 0.0


def _repack(
    search: Search,
    coverage: Coverage,
    holding: Holding,
    costs: _PenalisedCosts,
    worth: Floats,
    bonus: Floats,
) -> float:
    """Let each cache in turn take its best knapsack, at the exact value of each item alone."""
    forest, held = coverage.forest, holding.held
    prices = room_prices(forest, worth)[0]
    # A better knapsack differs from the fractional one by reduced costs that add up to less.
    slack = prices.most(forest, worth) - forest.per_node(worth * held)
    reduced = worth - prices.charge(forest)
    hopeful = (np.where(held, reduced, -reduced) < forest.spread(slack)) & (held | (worth > 0))
    room, refill = forest.left(held & ~hopeful)
    saved = 0.0
    for node, variables in _by_node(search, forest, hopeful):
        cache, reach = (
            _cache(forest, variables, room[node], refill[node]),
            coverage.reach(variables),
        )
        saved += _refill(search, holding, costs, cache, reach, bonus[variables])
    return saved


def _anneal(
    search: Search, coverage: Coverage, holding: Holding, costs: _PenalisedCosts, plan: Annealing
) -> None:
    forest, rng = coverage.forest, search.rng
    caches = [
        (_cache(forest, own, forest.room[node], forest.refill[node]), coverage.reach(own))
        for node, own in _by_node(search, forest, np.ones(forest.size, dtype=bool))
    ]
    for heat in np.linspace(1, 0, plan.sweeps, endpoint=False):
        search.report()
        for cache, reach in takewhile(lambda _: not search.budget.spent, caches):
            blend = heat * SETTINGS.annealing_blend * rng.random(cache.size)
            noise = 1 + heat * SETTINGS.annealing_noise * rng.normal(size=cache.size)
            bonus = noise * blend * plan.worth[reach.variables]
            _refill(search, holding, costs, cache, reach, bonus, noise * (1 - blend))


def _cache(pairs: Pairs, variables: Ints, room: int, refill: int) -> Pairs:
    columns = variables, 0 * variables, pairs.item_size[variables], pairs.fetched[variables]
    return Pairs(*columns, np.array([room]), np.array([refill]), variables[:0])


def _refill(
    search: Search,
    holding: Holding,
    costs: _PenalisedCosts,
    cache: Pairs,
    reach: Reach,
    bonus: Floats,
    weight: Floats | float = 1.0,
) -> float:
    """Take the best knapsack, where an item scores `weight` times its value, and its bonus."""
    shifts, had = holding.shifts(reach), holding.held[reach.variables]
    value = np.where(had, -1.0, 1.0) * holding.gains(reach, shifts, costs)
    _, best, work = pack(cache, score := weight * value + bonus)
    search.budget.spend(work + SETTINGS.repacking.of(len(reach.stream)))
    return _flip_if_it_pays(holding, reach, costs, shifts, best != had, score - value)


def _flip_if_it_pays(
    holding: Holding,
    reach: Reach,
    costs: _PenalisedCosts,
    shifts: Floats,
    flipped: Mask,
    bonus: Floats,
) -> float:
    """`bonus` is what holding each variable is worth, beyond what it saves."""
    if not flipped.any():
        return 0.0
    bonus = np.where(holding.held[reach.variables], -bonus, bonus)
    touched, link = numbered(reach.group_link)
    before = costs.value(holding.load[touched], touched)
    moved = sum_by(link, shifts * flipped[reach.group_owner], len(touched))
    after = costs.value(holding.load[touched] + moved, touched)
    saved = float((before - after).sum() + bonus[flipped].sum())
    if saved <= 1e-13 * before.sum():
        return 0.0
    holding.flip(reach, flipped, shifts)
    return saved
