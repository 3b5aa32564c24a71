"""Projections on the caches' limits: on fractional placements, and on mixes of whole knapsacks.

The first is Newton's method on each node's price for room. The second set is tighter, but solving
the knapsacks takes ten times as long as the rest of a step. So each node remembers some of its
packings, weight moves between those (pairwise Frank-Wolfe), and a new one is sought now and then.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from kcn_pyomo import arrays
from kcn_pyomo.arrays import Floats, SparseMatrix, contains
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS


class Projection:
    """Keeps the prices from one call to the next, which then takes a step or two.

    `tolerance` is a share of each node's room.
    """

    def __init__(self, pairs: Pairs, tolerance: float = SETTINGS.projection_tolerance) -> None:
        self._pairs, self._onto = pairs, partial(_onto, tolerance)
        caches = np.flatnonzero(np.diff(pairs.node_start))
        part = pairs.node_start[caches] // SETTINGS.part_size
        self._parts = np.split(caches, np.flatnonzero(np.diff(part)) + 1) if len(caches) else []
        self._size = pairs.item_size.astype(np.float64)
        self._room_price, self._refill_price = np.zeros((2, len(pairs.room)))

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Distances are weighted by 1 / `step_size`."""
        pairs, x = self._pairs, np.empty(len(target))
        room, refill = pairs.usable

        def project(nodes: np.ndarray) -> None:
            own = slice(pairs.node_start[nodes[0]], pairs.node_start[nodes[-1] + 1])
            first, size = pairs.node_start[nodes] - own.start, self._size[own]
            most: Floats | float = 1.0
            # The refill limit lies inside the capacity, so what it allows is a cap for that.
            if pairs.limits_refill:
                row = size * pairs.fetched[own], refill[nodes], self._refill_price[nodes]
                most, self._refill_price[nodes] = self._onto(
                    target[own], step_size[own], most, first, *row
                )
            row = size, room[nodes], self._room_price[nodes]
            x[own], self._room_price[nodes] = self._onto(
                target[own], step_size[own], most, first, *row
            )

        arrays.in_parallel(project, self._parts)
        return x


def _onto(
    tolerance: float,
    target: Floats,
    step_size: Floats,
    most: Floats | float,
    first: np.ndarray,
    size: Floats,
    limit: Floats,
    price: Floats,
) -> tuple[Floats, Floats]:
    counts, pull = np.concatenate((first[1:], [len(target)])) - first, step_size * size
    low = np.zeros(len(first))
    high = np.maximum.reduceat(np.divide(target, pull, np.zeros(len(pull)), where=pull > 0), first)
    price, slack = np.maximum(np.minimum(price, high), 0.0), tolerance * limit
    for _ in range(40):
        x = np.minimum(np.maximum(target - pull * price.repeat(counts), 0.0), most)
        surplus = np.add.reduceat(x * size, first) - limit
        wrong = (surplus > slack) | ((surplus < -slack) & (price > 0))
        if not wrong.any():
            break
        low, high = np.where(surplus > 0, price, low), np.where(surplus < 0, price, high)
        speed = np.add.reduceat(pull * size * ((x > 0) & (x < most)), first)
        newton = np.maximum(price + surplus / np.maximum(speed, 1e-200), 0.0)
        inside = ((newton > low) | (low == 0) & (surplus < 0)) & (newton < high)
        price = np.where(wrong, np.where(inside, newton, (low + high) / 2), price)
    return x, price


class Packings:
    """Each node has a block of rows, which are its packings. No array is changed in place."""

    def __init__(
        self, pairs: Pairs, rows: SparseMatrix | None = None, weight: Floats | None = None
    ) -> None:
        self._pairs, self._calls = pairs, 0
        self.packing_work = SETTINGS.packing.of(pairs.size)  # of the last search for packings
        self._weight = np.zeros((len(pairs.room), SETTINGS.packings)) if weight is None else weight
        self._store(sparse.csr_array((self._weight.size, pairs.size)) if rows is None else rows)

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Pairwise Frank-Wolfe steps. Distances are weighted by 1 / `step_size`."""
        pairs, nodes = self._pairs, np.arange(len(self._weight))
        if self._calls % SETTINGS.steps_per_packing == 0:
            self._learn((target - self._columns @ self._weight.ravel()) / step_size)
        self._calls += 1
        weight = self._weight.copy()
        x = self._columns @ weight.ravel()
        for _ in range(SETTINGS.packing_moves):
            score = (self._rows @ ((target - x) / step_size)).reshape(weight.shape)
            best, worst = score.argmax(axis=1), np.where(weight > 0, score, np.inf).argmin(axis=1)
            move = np.zeros(weight.shape)
            move[nodes, best] = 1.0
            move[nodes, worst] -= 1.0
            change = self._columns @ move.ravel()
            curvature = pairs.per_node(change**2 / step_size)
            amount = (score[nodes, best] - score[nodes, worst]) / np.where(curvature, curvature, 1)
            amount = np.minimum(amount, weight[nodes, worst])
            weight += amount[:, None] * move
            x += pairs.spread(amount) * change
        self._weight = weight
        return x

    def on(self, pairs: Pairs) -> Packings:
        """These packings over other variables, less those that no longer fit."""
        own = self._pairs
        shared, place = contains(pairs.keys, own.keys), contains(own.keys, pairs.keys)
        cells = np.flatnonzero(shared), np.flatnonzero(place)
        rows = self._rows @ sparse.csr_array((np.ones(shared.sum()), cells), (own.size, pairs.size))
        fits = np.ones(self._weight.shape, dtype=bool)
        for counted, limit in (1, pairs.room), (pairs.fetched, pairs.refill):
            filled = (rows @ (pairs.item_size * counted)).reshape(fits.shape)
            fits &= filled <= limit[:, None] * (1 + 1e-9)
        weight = self._weight * fits
        total = weight.sum(axis=1, keepdims=True)
        rows = sparse.diags_array(fits.ravel() * 1.0) @ rows
        return Packings(pairs, rows, weight / np.where(total, total, 1))

    def _learn(self, score: Floats) -> None:
        """Let each node's best packing replace its least useful, and take over its weight."""
        pairs, weight, nodes = self._pairs, self._weight.copy(), np.arange(len(self._weight))
        (_, x, self.packing_work) = pack(pairs, score)
        scores = (self._rows @ score).reshape(weight.shape)
        slot = np.lexsort((scores, weight))[:, 0]
        weight[nodes, slot] += np.maximum(1 - weight.sum(axis=1), 0.0)  # a new node has none
        row, at = nodes * SETTINGS.packings + slot, np.flatnonzero(x)
        kept = np.ones(weight.size)
        kept[row] = 0.0
        new = sparse.csr_array((np.ones(len(at)), (row[pairs.node[at]], at)), self._rows.shape)
        self._weight = weight
        self._store(sparse.diags_array(kept) @ self._rows + new)

    def _store(self, rows: SparseMatrix) -> None:
        self._rows, self._columns = rows, rows.T  # making the view takes as long as a product
