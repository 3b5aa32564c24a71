"""Each node's knapsack of whole items, with its refill limit, by best-first branch and bound.

A subproblem's bound is Dantzig's: fill by score per size, and split the item at each limit. The
search branches on a split item. A search that is cut short leaves a valid bound, and splits only
small items. Fillings come from the subproblems, by exchanges that use up the room left over.
"""

import heapq
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS

_Items = tuple[Floats, Ints, Ints]  # the densest first: score, size, and size if it is fetched


class Packing(NamedTuple):
    """No whole items score more than `most` at a node. Those `held` fit, and come close."""

    most: Floats
    held: Mask
    work: float


def pack(pairs: Pairs, score: Floats, splits: int = SETTINGS.filling_splits) -> Packing:
    held, queue = np.zeros(pairs.size, dtype=bool), in_order(pairs, score / pairs.item_size)
    start = np.searchsorted(pairs.node[queue], np.arange(len(pairs.room) + 1))
    size = pairs.item_size[queue]
    effort = splits, SETTINGS.knapsack_gap, SETTINGS.exchange_window
    items = score[queue], size, size * pairs.fetched[queue]
    most, held[queue], looks = _search(*items, start, pairs.room, pairs.refill, *effort)
    rounding = 2 * (np.diff(start) + 2) * np.spacing(most)
    return Packing(most + rounding, held, SETTINGS.packing.of(pairs.size) + SETTINGS.look * looks)


def in_order(pairs: Pairs, density: Floats) -> Ints:
    """The variables of positive density, by node and then from the densest down."""
    positive = np.flatnonzero(density > 0)
    positive = positive[np.argsort(-density[positive], kind="stable")]
    node = pairs.node[positive].astype(np.min_scalar_type(len(pairs.room)))  # for a radix sort
    return positive[np.argsort(node, kind="stable")]


def _dantzig(items: _Items, room: int, refill: int, way: Ints, x: Floats) -> tuple[float, int, int]:
    """A subproblem's bound, the split item that adds most to it (or -1), and the items looked at.

    Its `way` has j + 1 for an item that is taken, and -(j + 1) for one that is left. x must be 0,
    and gets the filling.
    """
    (score, size, new), total = items, 0.0
    for step in way:
        j = abs(step) - 1
        x[j] = np.sign(step)
        if step > 0:
            total, room, refill = total + score[j], room - size[j], refill - new[j]
    most_room, most_refill, pivot, largest, j = room, refill, -1, 0.0, 0
    while j < len(score) and room:
        if x[j] == 0 and size[j] <= most_room and new[j] <= most_refill:
            amount = min(size[j], room, refill if new[j] else room)
            x[j], room, refill = amount / size[j], room - amount, refill - min(amount, new[j])
            total += score[j] * x[j]
            if 0 < amount < size[j] and score[j] * x[j] >= largest:
                pivot, largest = j, score[j] * x[j]
        j += 1
    return total, pivot, j


def _exchanged(items: _Items, room: int, refill: int, held: Mask, window: int) -> float:
    """Add what fits, and swap one item for another while that pays. Returns the score.

    Only the least dense that are held and the densest that are not are swapped.
    """
    score, size, new = items
    for j in range(len(held)):
        held[j] = held[j] and size[j] <= room and new[j] <= refill
        room, refill = room - size[j] * held[j], refill - new[j] * held[j]
    while True:
        for j in range(len(held)):
            if not held[j] and size[j] <= room and new[j] <= refill:
                held[j], room, refill = True, room - size[j], refill - new[j]
        best, out, into = 0.0, 0, 0
        outside = np.flatnonzero(~held)[:window]
        for i in np.flatnonzero(held)[-window:]:
            for j in outside:
                gain = score[j] - score[i]
                if gain > best and size[j] - size[i] <= room and new[j] - new[i] <= refill:
                    best, out, into = gain, i, j
        if best == 0:
            break
        held[out], held[into] = False, True
        room, refill = room + size[out] - size[into], refill + new[out] - new[into]
    total = 0.0
    for j in range(len(held)):
        total += score[j] * held[j]
    return total


@kernel(_dantzig, _exchanged)
def _search(
    score: Floats,
    size: Ints,
    new: Ints,
    start: Ints,
    room: Ints,
    refill: Ints,
    most_splits: int,
    gap: float,
    window: int,
) -> tuple[Floats, Mask, int]:
    """Node v's items are `start[v] : start[v + 1]`."""
    most, held, looks = np.zeros(len(room)), np.zeros(len(score), np.bool_), 0
    for v in range(len(room)):
        own = slice(start[v], start[v + 1])
        items, x, best = (score[own], size[own], new[own]), np.zeros(start[v + 1] - start[v]), 0.0
        ways = [np.zeros(0, np.int64)]
        bound, pivot, _ = _dantzig(items, room[v], refill[v], ways[0], x)
        frontier = [(-bound, 0, pivot)]
        for splits in range(most_splits + 1):
            negated, at, pivot = heapq.heappop(frontier)
            most[v], last = -negated, pivot < 0 or splits == most_splits
            if last or splits & (splits - 1) == 0:  # ever more seldom, as exchanges take long
                x[:] = 0.0
                _dantzig(items, room[v], refill[v], ways[at], x)
                filling = x == 1
                found = _exchanged(items, room[v], refill[v], filling, window)
                looks += 4 * len(x) + min(len(x), window) ** 2
                if found > best:
                    best, held[own] = found, filling
            if last or most[v] - best <= gap * most[v]:
                break
            for step in pivot + 1, -pivot - 1:
                ways.append(np.append(ways[at], step))
                x[:] = 0.0
                bound, split, seen = _dantzig(items, room[v], refill[v], ways[-1], x)
                heapq.heappush(frontier, (-bound, len(ways) - 1, split))
                looks += seen + len(x) // 8 + 60
    return most, held, looks
