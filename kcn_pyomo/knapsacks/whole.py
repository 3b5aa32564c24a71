"""Each node's knapsack of whole items, with its refill limit, by branch and bound.

A search that is cut short leaves a valid bound.
"""

import heapq
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, offsets
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS

Items = tuple[Floats, Ints, Mask]  # score, size, and whether it is fetched
Effort = tuple[int, float]  # the most steps of a search, and the gap at which it ends

_ROUNDING = 1e-15  # of a sum, for each of its terms


class Packing(NamedTuple):
    """No whole items score more than `most` at a node. Those `held` fit, and come close."""

    most: Floats
    held: Mask
    work: float


def pack(pairs: Pairs, score: Floats, effort: Effort = SETTINGS.filling) -> Packing:
    order = np.flatnonzero((score > 0) & pairs.fit_in(pairs.room, pairs.refill))
    order = order[np.argsort(-(score / pairs.item_size)[order], stable=True)]
    node = pairs.node[order].astype(np.min_scalar_type(len(pairs.room)))  # for a radix sort
    start = offsets(np.bincount(node, minlength=len(pairs.room)))
    order, items = order[np.argsort(node, stable=True)], (score, pairs.item_size, pairs.fetched)
    most, held, steps = _pack(order, start, items, pairs.room, pairs.refill, effort)
    return Packing(most, held, SETTINGS.packing.of(pairs.size) + SETTINGS.knapsack_step * steps)


def knapsack(
    order: Ints, items: Items, room: int, refill: int, best: float, effort: Effort, found: Mask
) -> tuple[float, float, int]:
    """The best score of the items in `order`, whose score per size falls; a bound; and the steps.

    The items are marked in `found`, which counts only if the score is over `best`.
    """
    score, most, steps = _depth_first(order, items, room, best, effort, found)
    fetched = 0
    for j in order:
        fetched += items[1][j] * (found[j] and items[2][j])
    if fetched <= refill or score <= best:
        return score, most, steps
    score, bound, more = _best_first(order, items, room, refill, best, effort, found)
    return score, min(most, bound), steps + more


def _depth_first(
    order: Ints, items: Items, room: int, best: float, effort: Effort, found: Mask
) -> tuple[float, float, int]:
    """Outwards from the greedy filling (Pisinger's expanding core): over the limit the next item
    goes, and under it the next comes in. That would lose itself among small items, so it is done
    with an ever finer tolerance. Each pass that ends gives a bound."""
    (score, size, _), (most_steps, gap), count, core = items, effort, len(order), 0
    density, total, taken = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count, np.bool_)
    for k, j in enumerate(order):
        density[k] = max(score[j] / size[j], 0.0)
        if k == core and score[j] > 0 and size[j] <= room:
            room, total[0], taken[k], core = room - size[j], total[0] + score[j], True, core + 1
    most, way, steps = total[0] + room * density[core], np.empty((count, 2), np.int64), 0
    rounding = _ROUNDING * (count + 2) * most
    while not steps or (most - best > gap * most and steps < most_steps):
        tolerance, pruned = max((most - max(best, total[0])) / 8, gap * most / 2), 0.0
        depth, out, into = 0, core - 1, core
        while steps <= most_steps:
            steps += 1
            if room >= 0 and total[depth] > best:
                best = total[depth]
                for k, j in enumerate(order):
                    found[j] = taken[k]
            k, other, sign = (out, into, -1) if room < 0 else (into, out, 1)
            bound = total[depth] + room * density[k] if 0 <= k < count else -np.inf
            if bound > best + tolerance:
                way[depth, 0], way[depth, 1], depth = k, other, depth + 1
                total[depth] = total[depth - 1] + sign * score[order[k]]
            else:
                pruned = max(pruned, bound)
                if not depth:
                    most = min(most, max(pruned, best))
                    break
                k, other, depth = way[depth - 1, 0], way[depth - 1, 1], depth - 1
            out, into = (k - 1, other) if k < core else (other, k + 1)
            room, taken[k] = room + size[order[k]] * (1 if taken[k] else -1), not taken[k]
    return best, most + rounding, steps + count


def _best_first(
    order: Ints, items: Items, room: int, refill: int, best: float, effort: Effort, found: Mask
) -> tuple[float, float, int]:
    """Under two limits only this is quick, as it decides the large items first. A subproblem's
    bound is Dantzig's: fill in order, and split the item at each limit. Its way has k + 1 for an
    item that is taken, and -(k + 1) for one that is left."""
    (score, size, fetched), ways, steps = items, [[0][:0]], 0
    frontier, solved = [(0.0, 0, 0)][:0], 0
    while True:
        for at in range(solved, len(ways)):
            state, bound, left, new = np.zeros(len(order), np.int64), 0.0, room, refill
            for step in ways[at]:
                j, state[abs(step) - 1] = order[abs(step) - 1], step
                if step > 0:
                    bound, left, new = bound + score[j], left - size[j], new - size[j] * fetched[j]
            whole, spare, spare_new = bound, left, new  # of the filling with whole items
            limits, pivot, largest = (left, min(left, new)), 0, 0.0
            for k, j in enumerate(order):
                if state[k] or score[j] <= 0 or size[j] > limits[int(fetched[j])]:
                    continue
                amount = min(size[j], left, new if fetched[j] else left)
                gain = score[j] * (amount / size[j])
                bound, left, new = bound + gain, left - amount, new - amount * fetched[j]
                if 0 < amount < size[j] and gain >= largest:
                    pivot, largest = k + 1, gain
                if size[j] <= spare and size[j] * fetched[j] <= spare_new:
                    spare, spare_new = spare - size[j], spare_new - size[j] * fetched[j]
                    whole, state[k] = whole + score[j], 1
            if whole > best:
                best = whole
                for k, j in enumerate(order):
                    found[j] = state[k] > 0
            heapq.heappush(frontier, (-bound, at, pivot))
        (negated, at, pivot), solved, steps = heapq.heappop(frontier), len(ways), steps + len(order)
        if not pivot or steps >= effort[0] or -negated * (1 - effort[1]) <= best:
            return best, -negated * (1 + _ROUNDING * (len(order) + 2)), steps
        for step in pivot, -pivot:
            ways.append(ways[at].copy())
            ways[-1].append(step)


KNAPSACK = knapsack, _depth_first, _best_first  # the helpers of a loop that calls it


@kernel(*KNAPSACK)
def _pack(
    order: Ints, start: Ints, items: Items, room: Ints, refill: Ints, effort: Effort
) -> tuple[Floats, Mask, int]:
    most, held, steps = np.zeros(len(room)), np.zeros(len(items[0]), np.bool_), 0
    for v in range(len(room)):
        own = order[start[v] : start[v + 1]]
        _, most[v], more = knapsack(own, items, room[v], refill[v], -np.inf, effort, held)
        steps += more
    return most, held, steps
