"""Convex combinations of columns, improved by pairwise Frank-Wolfe steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, sum_by
from kcn_pyomo.formulation.interface import Columns
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS


class Mix(NamedTuple):
    """Columns in order of `owner`. The weights of each owner add up to 1, once it has `joined`."""

    columns: SparseMatrix
    owner: Ints
    weight: Floats
    idle: Ints  # the joinings since a column last had weight

    @classmethod
    def empty(cls, rows: int) -> Mix:
        return cls(sparse.csc_array((rows, 0)), np.empty(0, int), np.empty(0), np.empty(0, int))

    @property
    def use(self) -> Floats:
        return self.columns @ self.weight

    def take(self, kept: Ints) -> Mix:
        return Mix(self.columns[:, kept], self.owner[kept], self.weight[kept], self.idle[kept])

    def joined(self, fresh: SparseMatrix, prices: Floats) -> Mix:
        """With each owner's `fresh` column if it is the cheapest, and without those long idle."""
        total = sum_by(self.owner, self.weight, fresh.shape[1])
        listed = np.full(len(total), np.inf)
        np.minimum.at(listed, self.owner, prices @ self.columns)
        new = np.flatnonzero((prices @ fresh < listed) | (total == 0))
        owner, idle = np.append(self.owner, new), np.append(self.idle + 1, 0 * new)
        weight = np.append(self.weight / np.where(total, total, 1)[self.owner], total[new] == 0)
        idle[weight > 0] = 0
        kept = np.flatnonzero(idle < SETTINGS.idle_rounds)
        every = Mix(sparse.hstack((self.columns, fresh[:, new]), "csc"), owner, weight, idle)
        return every.take(kept[np.argsort(owner[kept], kind="stable")])

    def settled(self, prices: Floats, curvature: Floats, sweeps: int) -> Mix:
        """A cheaper mix. Each row's price rises by its `curvature` for a unit of use, in place."""
        columns, weight = self.columns, self.weight.copy()
        entries = columns.indices.astype(np.uint32), columns.indptr.astype(np.int64)
        start = np.flatnonzero(np.diff(self.owner, prepend=-1, append=-1))
        _mix(columns.data, (*entries, start), weight, prices, curvature, sweeps)
        return self._replace(weight=weight)


@kernel()
def _mix(
    value: Floats, layout: Columns, weight: Floats, price: Floats, curvature: Floats, sweeps: int
) -> None:
    """Each owner in turn moves weight from its dearest column to its cheapest, until they tie."""
    (row, first, start), change = layout, np.zeros(len(price))
    for _ in range(sweeps):
        for owner in range(len(start) - 1):
            low, high, cheapest, dearest = np.inf, -np.inf, 0, 0
            for column in range(start[owner], start[owner + 1]):
                cost = 0.0
                for k in range(first[column], first[column + 1]):
                    cost += value[k] * price[row[k]]
                if cost < low:
                    low, cheapest = cost, column
                if cost > high and weight[column] > 0:
                    high, dearest = cost, column
            if high <= low:
                continue
            steepness = 0.0
            for column, sign in (cheapest, 1.0), (dearest, -1.0):
                for k in range(first[column], first[column + 1]):
                    before, change[row[k]] = change[row[k]], change[row[k]] + sign * value[k]
                    steepness += curvature[row[k]] * (change[row[k]] ** 2 - before**2)
            moved = min((high - low) / max(steepness, 1e-200), weight[dearest])
            weight[cheapest], weight[dearest] = weight[cheapest] + moved, weight[dearest] - moved
            for column in cheapest, dearest:
                for k in range(first[column], first[column + 1]):
                    price[row[k]] += moved * change[row[k]] * curvature[row[k]]
                    change[row[k]] = 0.0
