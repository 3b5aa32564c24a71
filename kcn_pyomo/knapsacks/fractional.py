"""The best variables of each node for given scores: the linear step, with no solver.

A node's limits are a knapsack, and for what it fetches a second one inside the first. Such nested
limits are solved in fractions by taking the variables in order of score per size.
"""

import heapq
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.formulation.interface import Columns, Pairs
from kcn_pyomo.kernels import kernel


class Prices(NamedTuple):
    """The multipliers of each node's two limits, for a unit of size."""

    room: Floats
    refill: Floats

    def charge(self, pairs: Pairs) -> Floats:
        """What each variable pays for the room that it takes."""
        price = pairs.spread(self.room)
        if pairs.limits_refill:
            price += pairs.spread(self.refill) * pairs.fetched
        return price * pairs.item_size

    def most(self, pairs: Pairs, score: Floats) -> Floats:
        """Per node, a score that nothing that fits exceeds. It holds for any prices."""
        room, refill = pairs.usable
        surplus = pairs.per_node(np.maximum(score - self.charge(pairs), 0.0))
        return surplus + self.room * room + self.refill * refill


def best_per_node(pairs: Pairs, score: Floats, held: Mask | None = None) -> Mask:
    """`held`, and then the variables with the highest positive score per size that still fit."""
    chosen = np.zeros(pairs.size, dtype=bool) if held is None else held.copy()
    pairs.by_nodes(_fill_whole, (score, pairs.item_size, pairs.fetched, chosen), pairs.left(chosen))
    return chosen


def best_fractions(pairs: Pairs, score: Floats) -> Floats:
    """The fractional placement with the highest score."""
    return _filled(pairs, score)[0]


def room_prices(pairs: Pairs, score: Floats) -> tuple[Prices, Prices]:
    """The lowest and the highest prices at which `best_fractions` is what each node would buy."""
    for_room, for_refill = _filled(pairs, score)[1].T.reshape(2, 2, -1)
    for_refill = np.maximum(for_refill - for_room, 0.0)
    return Prices(for_room[0], for_refill[0]), Prices(for_room[1], for_refill[1])


def _filled(pairs: Pairs, score: Floats) -> tuple[Floats, Floats]:
    x, margins, (room, refill) = np.zeros(pairs.size), np.zeros((len(pairs.room), 4)), pairs.usable
    limits = room, np.where(refill < room, refill, np.inf), margins
    pairs.by_nodes(_fill_fractions, (score, pairs.item_size, pairs.fetched, x), limits)
    return x, margins


@kernel()
def _fill_whole(
    score: Floats, size: Ints, fetched: Mask, chosen: Mask, start: Ints, limits: Columns
) -> None:
    room, refill = limits
    for v in range(len(room)):
        while room[v] > 0:
            # Take all up to the first that does not fit, and then look for those that still do.
            queue = [
                (-score[j] / size[j], j)
                for j in range(start[v], start[v + 1])
                if score[j] > 0 and not chosen[j]
                if size[j] <= (min(room[v], refill[v]) if fetched[j] else room[v])
            ]
            if not queue:
                break
            heapq.heapify(queue)
            while queue:
                j = heapq.heappop(queue)[1]
                if size[j] > room[v] or size[j] * fetched[j] > refill[v]:
                    break
                chosen[j] = True
                room[v], refill[v] = room[v] - size[j], refill[v] - size[j] * fetched[j]


@kernel()
def _fill_fractions(
    score: Floats, size: Ints, fetched: Mask, x: Floats, start: Ints, limits: Columns
) -> None:
    """A node's `margins` are, for its room and then its refill, the best score per size that the
    limit keeps out, and the worst that it lets in if it is reached."""
    room, refill, margins = limits
    for v in range(len(room)):
        queue = [(-score[j] / size[j], j) for j in range(start[v], start[v + 1]) if score[j] > 0]
        heapq.heapify(queue)
        left, new, margin = room[v], refill[v], margins[v]
        while queue and not margin[0]:
            negated, j = heapq.heappop(queue)
            allowed = min(size[j], new) if fetched[j] else size[j]
            amount = min(allowed, left)
            x[j], left, new = amount / size[j], left - amount, new - allowed * fetched[j]
            margin[0] = -negated if amount < allowed else 0.0
            margin[1] = -negated if amount and not left else max(margin[0], margin[1])
            margin[2] = max(margin[2], -negated if allowed < size[j] else 0.0)
            reached = fetched[j] and allowed > 0 and new == 0
            margin[3] = -negated if reached else max(margin[2], margin[3])
