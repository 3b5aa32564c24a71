"""Projections on the caches' limits: on fractional placements, and on mixes of whole knapsacks.

The first is Newton's method on each node's price for room. The second set is tighter, but solving
the knapsacks takes ten times as long as the rest of a step. So each node remembers some of its
packings, weight moves between those (pairwise Frank-Wolfe), and a new one is sought now and then.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, sum_by
from kcn_pyomo.formulation.interface import Columns, Pairs
from kcn_pyomo.kernels import kernel
from kcn_pyomo.knapsacks.whole import pack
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


class Projection:
    """Keeps the prices from one call to the next, which then takes a step or two.

    `tolerance` is a share of each node's room.
    """

    def __init__(self, pairs: Pairs, tolerance: float = SETTINGS.projection_tolerance) -> None:
        # The refill limit lies inside the capacity, so what it allows is a cap for that.
        sizes = [pairs.item_size] + [pairs.item_size * pairs.fetched] * pairs.limits_refill
        limits = ((limit, tolerance * limit, 0.0 * limit) for limit in pairs.usable)
        self._pairs, self._limits = pairs, [*zip(sizes, limits, strict=False)]

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Distances are weighted by 1 / `step_size`."""
        x = np.ones(len(target))
        for size, of_nodes in reversed(self._limits):
            self._pairs.by_nodes(_onto, (target, step_size, size, x), of_nodes)
        return x


@kernel()
def _onto(
    target: Floats, step_size: Floats, size: Ints, x: Floats, start: Ints, limits: Columns
) -> None:
    """x is each variable's cap, and gets the result."""
    limit, slack, price = limits
    for v in range(len(limit)):
        own, low, high, p = range(start[v], start[v + 1]), 0.0, np.inf, price[v]
        for _ in range(40):
            surplus, speed = -limit[v], 0.0
            for j in own:
                pull = step_size[j] * size[j]
                wanted = target[j] - pull * p
                surplus += size[j] * min(max(wanted, 0.0), x[j])
                speed += pull * size[j] * ((wanted > 0) & (wanted < x[j]))
            if surplus <= slack[v] and (p == 0 or surplus >= -slack[v]):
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
    """A mix of whole knapsacks at each node."""

    def __init__(self, pairs: Pairs, mix: Mix | None = None) -> None:
        self._pairs, self._mix, self._calls = pairs, mix or Mix.empty(pairs.size), 0
        self._packing_work = SETTINGS.packing.of(pairs.size)  # of the last search for packings

    @property
    def work(self) -> float:
        """That of a call, on average."""
        entries = SETTINGS.packing_moves * self._mix.columns.nnz + 3 * self._pairs.size
        return SETTINGS.mixing.of(entries) + self._packing_work / SETTINGS.steps_per_packing

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Distances are weighted by 1 / `step_size`."""
        pairs, mix = self._pairs, self._mix
        if self._calls % SETTINGS.steps_per_packing == 0:
            score = (target - mix.use) / step_size
            _, held, self._packing_work = pack(pairs, score, SETTINGS.filling)
            at, shape = np.flatnonzero(held), (pairs.size, len(pairs.room))
            packings = sparse.csc_array((np.ones(len(at)), (at, pairs.node[at])), shape)
            mix = mix.joined(packings, -score)
        self._calls += 1
        gradient = (mix.use - target) / step_size
        self._mix = mix.settled(gradient, 1 / step_size, SETTINGS.packing_moves)
        return self._mix.use

    def on(self, pairs: Pairs) -> Packings:
        """These packings over other variables, less those that no longer fit."""
        own, mix = self._pairs, self._mix
        _, *cells = np.intersect1d(pairs.keys, own.keys, assume_unique=True, return_indices=True)
        shared = sparse.csc_array((np.ones(len(cells[0])), cells), (pairs.size, own.size))
        columns = shared @ mix.columns
        fits = np.ones(len(mix.owner), dtype=bool)
        for counted, limit in (1, pairs.room), (pairs.fetched, pairs.refill):
            fits &= (pairs.item_size * counted) @ columns <= limit[mix.owner] * (1 + 1e-9)
        return Packings(pairs, mix._replace(columns=columns).take(np.flatnonzero(fits)))
