"""The nearest mix of whole knapsacks: a tighter set to project on than fractions of items.

Solving the knapsacks takes ten times as long as the rest of a step. So each node remembers some of
its packings, weight moves between those, and a new one is sought only now and then.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.knapsack import pack
from kcn_pyomo.algorithms.projection import Projection
from kcn_pyomo.network.arrays import Floats, SparseMatrix, contains
from kcn_pyomo.network.compiled import Pairs

_KEPT = 24  # packings at each node
_MOVES = 3  # of weight, in one projection
_CALLS_PER_PACKING = 8


class Packings:
    """Row `node * _KEPT + k` of the matrix is a packing. No array is changed in place."""

    def __init__(
        self, pairs: Pairs, rows: SparseMatrix | None = None, weight: Floats | None = None
    ) -> None:
        self._pairs, self._fractions, self._calls = pairs, Projection(pairs), 0
        self._weight = np.zeros((len(pairs.room), _KEPT)) if weight is None else weight
        self._store(sparse.csr_array((self._weight.size, pairs.size)) if rows is None else rows)

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Pairwise Frank-Wolfe steps. Distances are weighted by 1 / `step_size`."""
        pairs, nodes = self._pairs, np.arange(len(self._weight))
        if pairs.limits_refill:  # as in the bound, this limit has the price that fractions give it
            price = pairs.spread(self._fractions.refill_price(target, step_size))
            target = target - step_size * price * pairs.fetched * pairs.item_size
        if self._calls % _CALLS_PER_PACKING == 0:
            self._learn((target - self._columns @ self._weight.ravel()) / step_size)
        self._calls += 1
        weight = self._weight.copy()
        x = self._columns @ weight.ravel()
        for _ in range(_MOVES):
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
        filled = (rows @ pairs.item_size).reshape(self._weight.shape)
        fits = filled <= pairs.room[:, None] * (1 + 1e-9)
        weight = self._weight * fits
        total = weight.sum(axis=1, keepdims=True)
        rows = sparse.diags_array(fits.ravel() * 1.0) @ rows
        return Packings(pairs, rows, weight / np.where(total, total, 1))

    def _learn(self, score: Floats) -> None:
        """Let each node's best packing replace its least useful, and take over its weight."""
        pairs, weight, nodes = self._pairs, self._weight.copy(), np.arange(len(self._weight))
        x, scores = pack(pairs, score).x, (self._rows @ score).reshape(weight.shape)
        slot = np.lexsort((scores, weight))[:, 0]
        weight[nodes, slot] += np.maximum(1 - weight.sum(axis=1), 0.0)  # a new node has none
        row, at = nodes * _KEPT + slot, np.flatnonzero(x)
        kept = np.ones(weight.size)
        kept[row] = 0.0
        new = sparse.csr_array((x[at], (row[pairs.node[at]], at)), self._rows.shape)
        self._weight = weight
        self._store(sparse.diags_array(kept) @ self._rows + new)

    def _store(self, rows: SparseMatrix) -> None:
        self._rows, self._columns = rows, rows.T  # making the view takes as long as a product
