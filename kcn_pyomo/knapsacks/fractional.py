"""The best variables of each node for given scores: the linear step, with no solver.

A node's limits are a knapsack, and for what it fetches a second one inside the first. Such nested
limits are solved in fractions by taking the variables in order of score per size.
"""

from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, exact_sum_by, running_totals
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.settings import SETTINGS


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
    if held is None and pairs.counts_slots:
        return _highest(pairs, score, pairs.slots)
    chosen = np.zeros(pairs.size, dtype=bool) if held is None else held.copy()
    room, refill = pairs.left(chosen)
    density = np.where(pairs.fit_in(room, refill) & ~chosen, score / pairs.item_size, 0.0)
    if pairs.counts_slots:
        return chosen | _highest(pairs, density, room // pairs.item_size.min(initial=2**62))
    queue = in_order(pairs, density)
    while len(queue):
        # Take all up to the first that does not fit, and then forget those that no longer could.
        node, size = pairs.node[queue], pairs.item_size[queue]
        new = size * pairs.fetched[queue]
        taken = (running_totals(size, node) <= room[node]) & (
            running_totals(new, node) <= refill[node]
        )
        chosen[queue[taken]] = True
        room = room - exact_sum_by(node, size * taken, len(room))
        refill = refill - exact_sum_by(node, new * taken, len(room))
        queue = queue[~taken & (size <= room[node]) & (new <= refill[node])]
    return chosen


def best_fractions(pairs: Pairs, score: Floats) -> Floats:
    """The fractional placement with the highest score."""
    return _filled(pairs, score)[0]


def room_prices(pairs: Pairs, score: Floats) -> tuple[Prices, Prices]:
    """The lowest and the highest prices at which `best_fractions` is what each node would buy."""
    x, allowed = _filled(pairs, score)
    density, (room, refill) = score / pairs.item_size, pairs.usable

    def thresholds(
        taken: Floats, most: Floats | float, among: Mask | bool, limit: Floats
    ) -> Floats:
        best_out = pairs.per_node(np.where(among & (taken < most), density, 0.0), np.maximum)
        worst_in = pairs.per_node(
            np.where(among & (taken > 0), density, np.inf), np.minimum, np.inf
        )
        full = pairs.per_node(taken * among * pairs.item_size) >= limit * (1 - 1e-12)
        low = np.maximum(best_out, 0.0)
        return np.array([low, np.where(full & (worst_in < np.inf), worst_in, low)])

    for_room = thresholds(x, allowed, True, room)
    for_refill = np.zeros_like(for_room)
    if isinstance(allowed, np.ndarray):
        for_refill = np.maximum(thresholds(allowed, 1.0, pairs.fetched, refill) - for_room, 0.0)
    return Prices(for_room[0], for_refill[0]), Prices(for_room[1], for_refill[1])


def in_order(pairs: Pairs, density: Floats) -> Ints:
    """The variables of positive density, by node and then from the densest down."""
    positive = np.flatnonzero(density > 0)
    if len(positive) < SETTINGS.sort_by_node_from * len(pairs.room):
        return positive[np.lexsort((-density[positive], pairs.node[positive]))]
    parts = np.split(positive, np.searchsorted(positive, pairs.node_start[1:-1]))
    return np.concatenate([part[np.argsort(-density[part])] for part in parts])


def _filled(pairs: Pairs, score: Floats) -> tuple[Floats, Floats | float]:
    """The best fractions, and how much of each variable the refill limit alone allows."""
    if pairs.counts_slots:
        return _highest(pairs, score, pairs.slots).astype(np.float64), 1.0
    queue, (room, refill) = in_order(pairs, score / pairs.item_size), pairs.usable
    node, size = pairs.node[queue], pairs.item_size[queue]

    def granted(wanted: Ints, limit: Floats) -> Ints:
        before = running_totals(wanted, node) - wanted
        return np.clip(limit[node].astype(np.int64) - before, 0, wanted)

    amount, allowed, x = size, np.zeros(pairs.size), np.zeros(pairs.size)
    if pairs.limits_refill:
        amount = np.where(pairs.fetched[queue], granted(size * pairs.fetched[queue], refill), size)
        allowed[queue] = amount / size
    x[queue] = granted(amount, room) / size
    return x, allowed if pairs.limits_refill else 1.0


def _highest(pairs: Pairs, score: Floats, slots: Ints) -> Mask:
    chosen, start = np.zeros(pairs.size, dtype=bool), pairs.node_start
    if pairs.size < SETTINGS.sort_by_node_from * len(slots):
        order = np.lexsort((-score, pairs.node))
        chosen[order] = np.arange(pairs.size) - start[pairs.node] < slots[pairs.node]
        return chosen & (score > 0)
    for first, last, count in zip(start[:-1], start[1:], slots, strict=True):
        if count >= last - first:
            chosen[first:last] = True
        elif count > 0:
            chosen[first + np.argpartition(score[first:last], -count)[-count:]] = True
    return chosen & (score > 0)
