"""Iterated local search, in which one cache at a time takes its best knapsack.

A cache values each item at the links' present prices, and keeps its new knapsack if the cost falls.
Then the caches for which that matters respond. An item is worth little to a cache while a neighbour
holds it, so no single response would move it. A kick does: it forces one pair in or out, and is
undone if the responses do not make up for that.
"""

from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.arrays import Floats, Ints, Mask, offsets
from kcn_pyomo.costs.link_costs import LinkCosts, chords
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.coverage import Coverage, Holding
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.kernels import kernel
from kcn_pyomo.knapsacks.fractional import Prices, room_prices
from kcn_pyomo.knapsacks.whole import KNAPSACK, Effort, Items, knapsack
from kcn_pyomo.settings import SETTINGS

_KNEE = 1 - 1e-6
_TIE = 1e-12  # of the cost: above rounding, and below any gap


class Kicks(NamedTuple):
    """So much `work` of them, most of all where a relaxation's x differs or is not whole."""

    work: float
    x: Floats
    near: Mask  # of the pairs that neither x nor the placement has, only these take part


def improve(
    search: Search,
    held: Mask,
    compiled: Loads | None = None,
    at: tuple[Floats, Floats] | None = None,
    kicks: Kicks | None = None,
) -> Ints:
    """Sweep over the caches until a sweep gains next to nothing. Offer the result, and return it.

    `held` is over `compiled`, by default the search's. With a choice of route, requests choose at
    the rows' prices and loads in `at`, by default those of the incumbent.
    """
    part = compiled = search.compiled if compiled is None else compiled
    slope, load = at or (search.prices(), search.incumbent.load)
    if kicks:
        part = compiled.restricted(held | (kicks.x > 0) | kicks.near)
        search.budget.spend(SETTINGS.restricting.of(compiled.term_count))
        held, x = held[own := np.searchsorted(compiled.keys, part.keys)], kicks.x[own]

    def set_up() -> _LocalSearch:
        forest = part.as_forest(slope)
        forest = forest if forest is part else forest.anchored(held, load)
        return _LocalSearch(search, forest, held, slope, part.peak_load)

    if part.size and (local := search.budget.attempt(set_up)):
        local.sweep()
        if kicks and kicks.work:
            local.kick(np.abs(x - held) + x * (1 - x) + SETTINGS.kick_floor, kicks.work)
            local.sweep()
        held = local.holding.held
    search.offer(keys := part.placement_keys(held), slope if at else None)
    return keys


class _Curves(NamedTuple):
    """Each row's cost has `slopes[row, k]` from `knots[row, k]` on. Its load is on `piece[row]`."""

    knots: Floats
    slopes: Floats
    piece: Ints
    load: Floats
    least_price: Floats  # a limit has no cost to warn of it, so items are valued at its multiplier
    price: Floats


class _Caches(NamedTuple):
    """A `Forest`'s variables, and what the search knows of them."""

    node: Ints
    node_start: Ints
    room: Ints
    refill: Ints
    charge: Floats  # the price of its room
    bonus: Floats  # for holding it, beyond what it saves
    reach: Ints  # the work of going over its streams, in looks
    held: Mask
    holders: Ints  # per stream
    items: Items  # with the values when their cache last responded
    order: Ints  # at each node, by falling value per size
    taken: Mask  # by the knapsack that is being tried
    waiting: Mask  # per node: to respond
    seen: Ints  # per term, and `asked` per variable: the looks when it was last passed
    asked: Ints
    looks: Ints  # one count
    most: int  # and the rest are `SETTINGS.responses`
    effort: Effort
    near: float
    moved: float


class _LocalSearch:
    """Past a load of 1 the costs go on as a steep line, so that the search heads for stability.

    Past a limit that line starts gently, so that the cheapest remedy comes first.
    """

    def __init__(
        self, search: Search, forest: Forest, held: Mask, price: Floats, peak: Floats
    ) -> None:
        self._search, costs = search, search.costs
        self._streams = streams = Coverage.of(forest)
        self.holding = holding = Holding(forest, streams, held)
        self._usual = abs(costs.total(np.clip(self.holding.load, 0.0, SETTINGS.guessed_peak)))
        self._penalty = max(costs.tangents(np.minimum(peak, _KNEE)).slope.max(), 1e9 * self._usual)
        self._least_price = costs.is_limit * price
        gentle = SETTINGS.limit_penalty[0] * price.clip(SETTINGS.least_limit_price * price.max())
        self._steepest = np.where(costs.is_limit, gentle, self._penalty or 1.0)
        # Among equal placements, what is in the cache now should stay.
        bonus = ~forest.fetched * (_TIE * self._usual)
        value, size = forest.savings(held, self._curves().price) + bonus, forest.item_size
        rents = Prices(*np.mean(room_prices(forest, value), axis=0))
        reach = np.diff(offsets(streams.end - streams.first)[streams.start]) + 10
        fields: list[Any] = [
            *(forest.node, forest.node_start, forest.room, forest.refill),
            *(rents.charge(forest), bonus, reach, holding.held, holding.holders),
            *((value, size, forest.fetched), np.lexsort((-value / size, forest.node))),
            *(np.zeros(count, dtype=bool) for count in (forest.size, len(forest.room))),
            *(np.zeros(count, dtype=np.int64) for count in (forest.term_count, forest.size, 1)),
        ]
        self._caches = _Caches._make([*fields, *SETTINGS.responses])
        search.budget.spend(SETTINGS.sweeping.of(forest.term_count))

    def sweep(self) -> None:
        search, costs = self._search, self._search.costs
        nodes = np.flatnonzero(np.diff(self._caches.node_start))
        work = SETTINGS.look * self._caches.reach.sum()
        runs = np.array_split(nodes, 1 + int(work / SETTINGS.kicking_run))
        enough = max(search.target_gap, SETTINGS.sweep_gap * min(search.gap, 1.0))
        for _ in range(SETTINGS.sweeps + SETTINGS.limit_sweeps * costs.is_limit.any()):
            saved = sum(self._run(~some, np.zeros(len(some))) for some in runs)
            if saved <= SETTINGS.sweep_gain * enough * self._usual:
                broken = costs.is_limit & (self.holding.load > _KNEE)
                if search.budget.spent or not (broken & (self._steepest < self._penalty)).any():
                    break
                self._steepest[broken] *= SETTINGS.limit_penalty[1]

    def kick(self, chance: Floats, work: float) -> None:
        """At first a kick may stay though it raises the cost a little, as in annealing."""
        search, budget, count = self._search, self._search.budget, 1
        self._steepest[:], done = self._penalty or 1.0, 0.0
        caches = np.count_nonzero(np.diff(self._caches.node_start))
        heat = SETTINGS.kick_heat * np.clip(search.gap, 0.0, 1.0) * self._usual / caches
        while done < 1 and not budget.spent:
            search.report()
            before, slack = budget.work, search.rng.exponential(heat * (1 - done), count)
            self._run(search.rng.choice(len(chance), count, p=chance / chance.sum()), slack)
            spent = budget.work - before
            done += (step := max(spent / work, count / len(chance) / SETTINGS.kicks_per_pair))
            count *= 2 if step < SETTINGS.cooling and spent < SETTINGS.kicking_run else 1

    def _run(self, kicks: Ints, slack: Floats) -> float:
        if self._search.budget.spent:
            return 0.0
        caches, looks = self._caches, self._caches.looks[0]
        saved = _iterate(self._streams.link, kicks, slack, self._streams, self._curves(), caches)
        work = SETTINGS.tabling.of(len(self._steepest)) + SETTINGS.look * (caches.looks[0] - looks)
        self._search.budget.spend(work)
        return saved

    def _curves(self) -> _Curves:
        """Chords, which are shortest at the present loads."""
        load, count = self.holding.load, SETTINGS.local_chords
        middle = np.clip(load, 0.0, _KNEE)
        knots, slopes = _pieces(self._search.costs, middle, count)
        slopes = np.vstack((slopes, np.maximum(self._steepest, slopes[-1]))).T.copy()
        piece = np.where(load > _KNEE, 2 * count + 1, count)
        price = np.maximum(slopes[np.arange(len(load)), piece], self._least_price)
        return _Curves(knots.T.copy(), slopes, piece, load, self._least_price, price)


def _pieces(costs: LinkCosts, load: Floats, count: int) -> tuple[Floats, Floats]:
    width, slope = chords(costs, load, _KNEE - load, SETTINGS.chord_gap, count)
    down, up = load - width[:count].cumsum(axis=0), load + width[count:].cumsum(axis=0)
    knee, far = np.full((2, len(load)), [[_KNEE], [np.inf]])
    last = (costs.value(knee) - costs.value(up[-1])) / np.maximum(_KNEE - up[-1], 1e-300)
    knots = np.vstack((-far, down[-2::-1], load, up, knee, far))
    return knots, np.maximum.accumulate(np.vstack((slope[count - 1 :: -1], slope[count:], last)))


def _value(j: int, streams: Coverage, curves: _Curves, caches: _Caches) -> float:
    """What holding the pair saves, at the present prices."""
    value, own = caches.bonus[j], caches.held[j]
    caches.looks[0] += caches.reach[j]
    for term in range(streams.start[j], streams.start[j + 1]):
        for s in range(streams.first[term], streams.end[term]):
            value += streams.load[s] * curves.price[streams.link[s]] * (caches.holders[s] == own)
    return value


def _flip(j: int, streams: Coverage, curves: _Curves, caches: _Caches) -> float:
    """Take the pair in or out, and return the rise in cost."""
    own, knots, slopes = caches.held[j], curves.knots, curves.slopes
    sign, caches.held[j] = 1 if own else -1, not own
    rise = sign * caches.bonus[j]
    caches.looks[0] += 3 * caches.reach[j]
    for term in range(streams.start[j], streams.start[j + 1]):
        for s in range(streams.first[term], streams.end[term]):
            if caches.holders[s] == own:
                row = streams.link[s]
                load, k = curves.load[row], curves.piece[row]
                curves.load[row] = goal = load + sign * streams.load[s]
                while goal < knots[row, k] or goal > knots[row, k + 1]:
                    up = 1 if goal > knots[row, k + 1] else 0
                    rise += slopes[row, k] * (knots[row, k + up] - load)
                    load, k = knots[row, k + up], k + 2 * up - 1
                rise += slopes[row, k] * (goal - load)
                curves.piece[row] = k
                curves.price[row] = max(slopes[row, k], curves.least_price[row])
            caches.holders[s] -= sign
    return rise


def _sort(order: Ints, value: Floats, size: Ints) -> None:
    """By falling value per size. Shell's method, as the order is mostly right already."""
    stride = 1 + len(order) // 50
    while stride:
        for k in range(stride, len(order)):
            j = order[k]
            while k >= stride:
                i = order[k - stride]
                if value[i] * size[j] >= value[j] * size[i]:
                    break
                order[k], order[k - stride], k = i, j, k - stride
        stride = (stride + 1) // 3


def _respond(
    v: int, fixed: int, streams: Coverage, curves: _Curves, caches: _Caches, log: list[int]
) -> float:
    """Let a cache take its best knapsack beside the `fixed` pair, if that lowers the cost or its
    own does not fit. The flips go in the `log`. Returns the rise in cost."""
    held, (value, size, fetched) = caches.held, caches.items
    order = caches.order[caches.node_start[v] : caches.node_start[v + 1]]
    room, refill, score, used, new = caches.room[v], caches.refill[v], 0.0, 0, 0
    for j in order:
        value[j] = _value(j, streams, curves, caches) if j != fixed else -np.inf
        if held[j] and j == fixed:
            room, refill = room - size[j], refill - size[j] * fetched[j]
        elif held[j]:
            score, used, new = score + value[j], used + size[j], new + size[j] * fetched[j]
    _sort(order, value, size)
    order, taken = order[: len(order) - (order[-1] == fixed)], caches.taken
    least = score * (1 + 1e-14) if used <= room and new <= refill else -np.inf
    best, _, steps = knapsack(order, caches.items, room, refill, least, caches.effort, taken)
    first, rise, caches.looks[0] = len(log), 0.0, caches.looks[0] + 4 * steps + 100
    for j in order[: len(order) if best > least else 0]:
        if taken[j] != held[j]:
            log.append(j)
            rise += _flip(j, streams, curves, caches)
    while rise >= 0 and least > -np.inf and len(log) > first:
        _flip(log.pop(), streams, curves, caches)
    return rise if len(log) > first else 0.0


def _wake(j: int, streams: Coverage, curves: _Curves, caches: _Caches, queue: list[int]) -> None:
    """A copy that came makes its item worth less to the caches on the same paths, and one that went
    more. They respond if its value has moved, and is near the price of its room or past that."""
    held, node, sign = caches.held, caches.node, -1 if caches.held[j] else 1
    stamp = caches.looks[0] = caches.looks[0] + 2 * caches.reach[j]
    for term in range(streams.start[j], streams.start[j + 1]):
        for s in range(streams.first[term], streams.end[term]):
            t = streams.term[s] if caches.holders[s] <= 1 + held[j] else -1
            while t >= 0 and caches.seen[t] != stamp:
                u, caches.seen[t], t = streams.variable[t], stamp, streams.parent[t]
                if held[u] == held[j] and caches.asked[u] != stamp and not caches.waiting[node[u]]:
                    now, caches.asked[u] = _value(u, streams, curves, caches), stamp
                    charge, moved = caches.charge[u], sign * (now - caches.items[0][u])
                    near = sign * (now - charge) > -caches.near * charge
                    if near and moved > caches.moved * charge:
                        caches.waiting[node[u]] = True
                        queue.append(node[u])


@kernel(_value, _flip, _sort, _respond, _wake, *KNAPSACK)
def _iterate(
    _: Ints, kicks: Ints, slack: Floats, streams: Coverage, curves: _Curves, caches: _Caches
) -> float:
    """A kick is a pair, or ~v for node v to respond. It stays if it costs no more than its `slack`.

    Returns the saving.
    """
    saved = 0.0
    for kick in range(len(kicks)):
        fixed = kicks[kick]
        queue, log = ([caches.node[fixed]], [fixed]) if fixed >= 0 else ([~fixed], [fixed][:0])
        rise, told, turn = _flip(fixed, streams, curves, caches) if log else 0.0, 0, 0
        while turn < min(len(queue), caches.most):
            caches.waiting[queue[turn]] = True
            rise += _respond(queue[turn], fixed, streams, curves, caches, log)
            for at in range(told, len(log)):
                _wake(log[at], streams, curves, caches, queue)
            caches.waiting[queue[turn]], told, turn = False, len(log), turn + 1
            if turn == len(queue) and fixed >= 0:  # now its own cache may think again
                queue.append(caches.node[fixed])
                fixed = -1
        for v in queue:
            caches.waiting[v] = False
        if rise <= slack[kick]:
            saved -= rise
        while rise > slack[kick] and log:
            _flip(log.pop(), streams, curves, caches)
    return saved
