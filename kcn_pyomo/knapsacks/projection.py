"""Projections on the caches' limits: on fractional placements, and on mixes of whole knapsacks.

The first is Newton's method on each node's price for room. The second set is tighter, but solving
the knapsacks takes ten times as long as the rest of a step. So each node remembers some of its
packings, weight moves between those (pairwise Frank-Wolfe), and a new one is sought now and then.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, contains
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.kernels import kernel
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS


class Projection:
    """Keeps the prices from one call to the next, which then takes a step or two.

    `tolerance` is a share of each node's room.
    """

    def __init__(self, pairs: Pairs, tolerance: float = SETTINGS.projection_tolerance) -> None:
        self._pairs, self._tolerance = pairs, tolerance
        # The refill limit lies inside the capacity, so what it allows is a cap for that.
        sizes = [pairs.item_size] + [pairs.item_size * pairs.fetched] * pairs.limits_refill
        self._limits = [*zip(sizes, pairs.usable, np.zeros((2, len(pairs.room))), strict=False)]

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Distances are weighted by 1 / `step_size`."""
        x = np.ones(len(target))
        for size, *of_nodes in reversed(self._limits):
            self._pairs.by_nodes(_onto, (target, step_size, size, x), of_nodes, self._tolerance)
        return x


@kernel()
def _onto(
    target: Floats,
    step_size: Floats,
    size: Ints,
    x: Floats,
    start: Ints,
    limit: Floats,
    price: Floats,
    tolerance: float,
) -> None:
    """x is each variable's cap, and gets the result."""
    for v in range(len(limit)):
        own, low, high, p = range(start[v], start[v + 1]), 0.0, np.inf, price[v]
        for _ in range(40):
            surplus, speed = -limit[v], 0.0
            for j in own:
                pull = step_size[j] * size[j]
                wanted = target[j] - pull * p
                surplus += size[j] * min(max(wanted, 0.0), x[j])
                speed += pull * size[j] * ((wanted > 0) & (wanted < x[j]))
            if surplus <= tolerance * limit[v] and (p == 0 or surplus >= -tolerance * limit[v]):
                break
            low, high = (p, high) if surplus > 0 else (low, p)
            if high == np.inf or not speed:
                top = 0.0  # at this price nothing is held
                for j in own:
                    top = max(top, target[j] / (step_size[j] * size[j]) if size[j] else 0.0)
                high = min(high, top)
            p = max(p + surplus / max(speed, 1e-200), 0.0)
            if not (low < p < high or (p == low == 0 and surplus < 0)):
                p = (low + high) / 2
        price[v] = p
        for j in own:
            x[j] = min(max(target[j] - step_size[j] * size[j] * p, 0.0), x[j])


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
