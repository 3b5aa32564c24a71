"""Knapsacks of whole items, at all nodes at once: a bound on each, and a filling that nears it.

Fractions overstate a knapsack by less than one item, so only some items matter. We try subsets of
those, and fill the rest of the room in fractions. Each round drops the subsets that cannot win, and
tries the items that the others split. The bound holds whichever items are tried.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kcn_pyomo.arrays import (
    Floats,
    Ints,
    Mask,
    largest_in_group,
    offsets,
    ranges,
    rank_in_group,
    sum_by,
)
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_fractions, best_per_node, in_order, room_prices
from kcn_pyomo.settings import SETTINGS

_PER_ROUND = 4  # items
_CHOICES = np.arange(1 << _PER_ROUND)[:, None] >> np.arange(_PER_ROUND) & 1
_MOST_TOTAL_SIZE = 1e18  # sums of a few times as much must fit in 64 bits


class Packing(NamedTuple):
    """No whole items score more than `most` at a node. The fractions `x` fit, and come close."""

    most: Floats
    x: Floats


def pack(pairs: Pairs, score: Floats, rounds: int = SETTINGS.knapsack_rounds) -> Packing:
    """A refill limit is only priced, and so `x` may exceed it."""
    if pairs.item_size.sum(dtype=np.float64) > _MOST_TOTAL_SIZE:
        return Packing(
            room_prices(pairs, score)[0].most(pairs, score), best_fractions(pairs, score)
        )
    refund = np.zeros(len(pairs.room))
    if pairs.limits_refill:
        price = room_prices(pairs, score)[0].refill
        score = score - pairs.spread(price) * pairs.fetched * pairs.item_size
        refund = price * pairs.usable[1]
    most, x = _branch_and_bound(pairs, score, rounds)
    return Packing(most + refund, x)


def best_knapsacks(pairs: Pairs, score: Floats) -> Mask:
    """Whole items that fit, with a score near the best."""
    whole = pack(pairs, score, SETTINGS.filling_rounds).x == 1
    first = best_per_node(pairs, np.where(whole, score, 0.0))  # it may have broken a refill limit
    return best_per_node(pairs, score, first)


class _Subsets(NamedTuple):
    """Of the items tried so far. They are sorted by node."""

    node: Ints
    left: Ints  # room
    gain: Floats
    taken: NDArray[np.uint8]  # for each round, a row of `_CHOICES`

    def grown(self, kept: Ints, size: Ints, score: Floats) -> "_Subsets":
        """Those `kept`, each with every choice that fits of its node's row of new items."""
        size, score = size @ _CHOICES.T, score @ _CHOICES.T
        old, choice = np.nonzero(size[self.node[kept]] <= self.left[kept, None])
        old = kept[old]
        new = self.node[old], choice
        taken = np.column_stack((self.taken[old], choice.astype(np.uint8)))
        return _Subsets(new[0], self.left[old] - size[new], self.gain[old] + score[new], taken)


class _Fillings(NamedTuple):
    """Each subset goes on with `queue[first:end]`, and a `share` of the next if `end < last`."""

    first: Ints
    end: Ints
    last: Ints
    share: Floats
    whole: Floats  # the score without that share
    bound: Floats


def _branch_and_bound(pairs: Pairs, score: Floats, rounds: int) -> Packing:
    count, queue = len(pairs.room), in_order(pairs, score / pairs.item_size)
    # The running sum is over all nodes, and each step of it rounds at the size of that.
    rounding = 2 * np.diff(pairs.node_start) * np.spacing(score[queue].sum())
    room = np.minimum(pairs.room, total := pairs.item_size.sum())
    size, score = np.append(pairs.item_size, total + 1), np.append(score, 0.0)  # -1 pads a round
    subsets = _Subsets(np.arange(count), room, np.zeros(count), np.empty((count, 0), np.uint8))
    most, x, tried = np.zeros(count), np.zeros(len(size)), np.empty((count, 0), dtype=np.int64)
    for done in range(rounds + 1):
        node, filled = subsets.node, _filled(pairs, size, score, queue, subsets)
        top = np.zeros(count)
        np.maximum.at(top, node, filled.bound)
        kept = _hopeful(node, filled, top, most)
        live = (top - most > SETTINGS.knapsack_gap * top) & (done < rounds)
        most = np.where(live, most, np.maximum(most, top))

        as_good = filled.whole >= (1 - SETTINGS.knapsack_gap) * top[node]  # as with a split item
        merit = np.where(as_good, filled.whole + top[node], filled.bound)
        best = np.flatnonzero(largest_in_group(node, merit))
        last, best = best[~live[node[best]]], best[live[node[best]]]
        x[queue[ranges(filled.first[last], (filled.end - filled.first)[last])]] = 1.0
        split = last[filled.share[last] > 0]
        x[queue[filled.end[split]]] = filled.share[split]
        x[tried[node[last]]] = _CHOICES[subsets.taken[last]].reshape(len(last), tried.shape[1])
        if not len(best):
            break

        kept = kept[live[node[kept]]]
        lead = np.maximum(filled.bound - most[node], 0.0)[kept]
        stake = sum_by(filled.end[kept], lead, len(queue) + 1)[:-1] * size[queue]
        if done >= SETTINGS.careful_rounds:  # a round that is not full takes those next in line
            ahead = np.minimum(filled.last - filled.end, _PER_ROUND)[best]
            stake[ranges(filled.end[best], ahead)] += np.finfo(np.float64).tiny
        items, queue = _next_items(pairs, queue, stake, live)
        subsets, tried = subsets.grown(kept, size[items], score[items]), np.hstack((tried, items))
    return Packing(most + rounding, x[:-1])


def _filled(pairs: Pairs, size: Ints, score: Floats, queue: Ints, subsets: _Subsets) -> _Fillings:
    start = np.searchsorted(pairs.node[queue], np.arange(len(pairs.room) + 1))
    sizes, scores = offsets(size[queue]), np.append(0.0, np.cumsum(score[queue]))
    first, last = start[subsets.node], start[subsets.node + 1]
    reach = sizes[first] + subsets.left
    end = np.minimum(np.searchsorted(sizes, reach, side="right") - 1, last)
    split = np.append(queue, -1)[end]
    share = (end < last) * (reach - sizes[end]) / size[split]
    whole = subsets.gain + (scores[end] - scores[first])
    return _Fillings(first, end, last, share, whole, whole + share * score[split])


def _hopeful(node: Ints, filled: _Fillings, top: Floats, most: Floats) -> Ints:
    """The subsets to go on with. Raises `most` to cover all the others."""
    np.maximum.at(most, node, filled.whole)
    kept, behind = filled.bound > most[node], top[node] - filled.bound
    allowed = SETTINGS.subsets + SETTINGS.subsets_per_node * len(top)
    if np.count_nonzero(kept) > allowed:
        dropped = kept & (behind >= np.partition(behind[kept], allowed)[allowed])
        np.maximum.at(most, node[dropped], filled.bound[dropped])
        kept &= ~dropped
    return np.flatnonzero(kept | largest_in_group(node, filled.whole))  # the filling to beat


def _next_items(pairs: Pairs, queue: Ints, stake: Floats, live: Mask) -> tuple[Ints, Ints]:
    """Each node's items of the highest stake, and the queue that is left."""
    place, node = np.flatnonzero(stake), pairs.node[queue]
    place = place[np.lexsort((-stake[place], node[place]))]
    rank = rank_in_group(node[place])
    place, rank = place[rank < _PER_ROUND], rank[rank < _PER_ROUND]
    items, waiting = np.full((len(live), _PER_ROUND), -1), live[node]
    items[node[place], rank], waiting[place] = queue[place], False
    return items, queue[waiting]
