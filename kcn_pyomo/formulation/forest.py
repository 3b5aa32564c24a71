"""The W-DNF loads with their products shared, for requests that keep to their own paths.

A term t is a prefix of a request's path, and z_t is 1 when the request misses at every node of
that prefix:

    z_t = z_parent(t) * (1 - x_variable(t))          loads = base_load + B z

Requests that share a prefix share its terms, so the terms form a forest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from kcn_pyomo import arrays
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, in_parallel, offsets, sum_by
from kcn_pyomo.evaluation.streams import Streams, along_own_paths
from kcn_pyomo.formulation.interface import Formulation, Linking
from kcn_pyomo.kernels import kernel
from kcn_pyomo.network.tables import Tables


class Shard:
    """All the terms of some items. No two shards share a variable.

    A term's `parent` comes before it, and is counted within the shard. A root is its own parent.
    """

    def __init__(self, terms: slice, variable: Ints, parent: Ints, matrix: SparseMatrix) -> None:
        self.terms, self.matrix, self.transposed = terms, matrix, matrix.T  # their columns of B
        # An index without a sign spares the loops a test.
        self.variable: Any = variable.view(np.uint32)
        self.parent: Any = parent.view(np.uint32)

    def misses(self, x: Floats | Mask) -> Floats:
        return _products_down(self.parent, self.variable, x)

    def prefix_sums(self, x: Floats) -> Floats:
        return _sums_down(self.parent, self.variable, x)


class _Lazy:
    """An array over the terms that is never stored: a shard's part is computed when it is read."""

    def __init__(self, forest: Forest, values: Callable[[Shard], Floats]) -> None:
        self._forest, self._values = forest, values
        self._shard_at = {(shard.terms.start, shard.terms.stop): shard for shard in forest.shards}

    def __getitem__(self, terms: slice) -> Floats:
        return self._values(self._shard_at[terms.start, terms.stop])

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return self._forest.per_term(self._values)


@dataclass(frozen=True, eq=False)
class Forest(Formulation):
    """Every pass works shard by shard, which keeps it in the processor's cache and on all cores."""

    splits_requests = False

    parts: Sequence[tuple[Ints, SparseMatrix]]  # each shard's `parent` and `matrix`

    @cached_property
    def shards(self) -> list[Shard]:
        ends = offsets(np.array([len(parent) for parent, _ in self.parts])).tolist()
        spans = zip(pairwise(ends), self.parts, strict=True)
        return [Shard(slice(a, b), self.variable[a:b], *part) for (a, b), part in spans]

    @cached_property
    def parent(self) -> Ints:
        """Per term; a root's is -1."""
        parent = np.concatenate([s.parent + np.int64(s.terms.start) for s in self.shards])
        return np.where(parent < np.arange(len(parent)), parent, -1)

    @cached_property
    def matrix(self) -> SparseMatrix:
        return sparse.hstack([matrix for _, matrix in self.parts], format="csc")

    @cached_property
    def peak_load(self) -> Floats:
        return self.loads_of(lambda shard: np.ones(len(shard.parent)))

    def loads(self, z: Floats) -> Floats:
        return self.loads_of(lambda shard: z[shard.terms])

    def loads_at(self, x: Floats | Mask) -> Floats:
        """At a placement, or their means if each x_j is an independent chance."""
        return self.loads_of(lambda shard: shard.misses(x))

    def loads_of(self, terms: Callable[[Shard], Floats]) -> Floats:
        return self.base_load + sum(in_parallel(lambda s: s.matrix @ terms(s), self.shards))

    def term_weights(self, row_weights: Floats) -> Floats:
        return self.per_term(lambda shard: shard.transposed @ row_weights)

    def misses(self, x: Floats | Mask) -> Floats:
        """z, as in `loads_at`."""
        return self.per_term(lambda shard: shard.misses(x))

    def prefix_sums(self, x: Floats) -> Floats:
        """For each term, the sum of x over its prefix."""
        return self.per_term(lambda shard: shard.prefix_sums(x))

    def per_term(self, values: Callable[[Shard], Floats]) -> Floats:
        out = np.empty(self.term_count)
        in_parallel(lambda shard: np.copyto(out[shard.terms], values(shard)), self.shards)
        return out

    def lazily(self, values: Callable[[Shard], Floats]) -> Floats:
        """As `per_term`, for readers that go shard by shard. Such arrays set the peak of memory."""
        return cast(Floats, _Lazy(self, values)) if len(self.shards) > 1 else self.per_term(values)

    def weights_for_bound(self, slope: Floats) -> Floats:
        return self.lazily(lambda shard: shard.transposed @ slope)

    def per_variable(self, values: Callable[[Shard], Floats]) -> Floats:
        """The sum of the values of the terms that have the variable in their prefix."""
        total = np.zeros(self.size)
        in_parallel(lambda s: _sums_up(s.parent, s.variable, values(s), total), self.shards)
        return total

    def savings(self, x: Floats | Mask, row_weights: Floats) -> Floats:
        """How fast each x_j lowers the weighted sum of the loads."""
        total = np.zeros(self.size)

        def visit(s: Shard) -> None:
            _slopes(s.parent, s.variable, x, s.transposed @ row_weights, total)

        in_parallel(visit, self.shards)
        return total

    def true_terms(self, x: Floats, z: Floats) -> Floats:
        return self.misses(x > 0.5)

    def terms_along(self, splits: Streams | None) -> Floats:
        return np.zeros(self.term_count)

    def streams(self, z: Floats) -> None:
        return None

    def crossings(self, tables: Tables, requests: Ints) -> tuple[Ints, Ints, Ints]:
        demand, terms = tables.demand, list[int]()
        route = demand.route[requests]
        paths = demand.routes.prefixes(route, demand.routes.hop_count[route])
        request = np.repeat(requests, paths.hop_count)
        keys = tables.key(tables.links.target[paths.links], demand.item[request]).tolist()
        for start, end in pairwise(paths.start.tolist()):
            missed = -1
            for key in keys[start:end]:
                terms.append(missed := self._term_after.get((missed, key), missed))
        return request, paths.links, np.array(terms, dtype=np.int64)

    def lagrangian(self, weights: Floats, duals: Floats) -> tuple[float, Floats]:
        """A dual for each term. As z_t >= 0 and z_t >= 1 - (the sum of x over its prefix), a term
        costs at least a_t * (1 - that sum) for any a_t from 0 to its weight."""
        paid = []
        if isinstance(duals, np.ndarray):
            duals = np.broadcast_to(duals, self.term_count)

        def clipped(shard: Shard) -> Floats:
            own = np.minimum(np.maximum(duals[shard.terms], 0.0), weights[shard.terms])
            paid.append(own.sum())
            return own

        worth = self.per_variable(clipped)
        return math.fsum(paid), worth  # the same in whatever order the threads ended

    def payments(self, tables: Tables, slope: Floats, duals: Floats) -> Floats:
        demand, share_at = tables.demand, self.paid_share(slope, duals)
        paid, prefix = np.zeros((2, len(demand)))
        streams = along_own_paths(tables, self.held, np.arange(len(demand)))
        for moving, link in streams.hops():
            item, rate = demand.item[moving], demand.rate[moving]
            prefix[moving] += self.marks(tables.key(tables.links.target[link], item))
            which, row, load = self.meter.read(link, rate, rate * tables.items.size[item])
            paid[moving] += sum_by(which, slope[row] * load, len(moving)) * share_at(prefix[moving])
        return paid

    def marks(self, keys: Ints) -> Floats:
        """A random number for each pair, or 0 if it has no variable. Their sum names a prefix."""
        return self._marks[np.searchsorted(self.keys, keys)] * arrays.contains(self.keys, keys)

    def paid_share(self, slope: Floats, duals: Floats) -> Callable[[Floats], Floats]:
        """For prefixes so named, the share of their terms' weight that the duals have."""
        named = np.append(self.prefix_sums(self._marks), 0.0)  # the empty prefix pays in full
        (names, name), weight = np.unique(named, return_inverse=True), self.term_weights(slope)
        share = sum_by(name, np.append(np.clip(duals, 0.0, weight), 1.0), len(names) + 1)
        share /= np.maximum(sum_by(name, np.append(weight, 1.0), len(names) + 1), 1e-300)
        return lambda prefix: share[np.searchsorted(names, prefix)]

    def as_forest(self, slope: Floats) -> Forest:
        return self

    def anchored(self, held: Mask, load: Floats) -> Forest:
        """Shifted to give these loads at `held`, as a split routing would. Limits have none."""
        shift = load - self.loads_at(held)
        shift[len(shift) - self.meter.limits :] = 0.0
        return replace(self, base_load=self.base_load + shift)

    def linking(self) -> Linking:
        """z_t >= z_parent - x: one row for each term."""
        own, parents, variables = self._incidence()
        return Linking(own - parents, variables, (self.parent < 0).astype(np.float64))

    def capping(self) -> Linking:
        """z_t <= 1 - x, and z_t <= z_parent."""
        own, parents, variables = self._incidence()
        deep = np.flatnonzero(self.parent >= 0)
        return Linking(
            sparse.vstack((-own, (parents - own)[deep]), format="csr"),
            sparse.vstack((-variables, sparse.csr_array((len(deep), self.size))), format="csr"),
            np.append(np.full(self.term_count, -1.0), np.zeros(len(deep))),
        )

    @cached_property
    def _marks(self) -> Floats:
        return np.random.default_rng(0).integers(2**44, size=self.size + 1).astype(np.float64)

    @cached_property
    def _term_after(self) -> dict[tuple[int, int], int]:
        """By a prefix and the next pair."""
        pairs = zip(self.parent.tolist(), self.keys[self.variable].tolist(), strict=True)
        return {pair: term for term, pair in enumerate(pairs)}

    def _incidence(self) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix]:
        count, every = self.term_count, np.arange(self.term_count)
        own, parents, variables = (
            sparse.csr_array((np.ones(on.sum()), (every[on], column[on])), (count, width))
            for column, width in ((every, count), (self.parent, count), (self.variable, self.size))
            for on in [column >= 0]
        )
        return own, parents, variables

    def _without(self, free: Mask, ones: Mask) -> tuple[Self, Ints]:
        """A term that loses its variable equals its nearest ancestor that keeps one: its image.

        Terms that are left with the same variables become one.
        """
        image, used = np.empty(self.term_count, dtype=np.int32), np.zeros(self.size, dtype=bool)
        root = np.full(self.size, -1, dtype=np.int32)

        def contract(shard: Shard) -> tuple[Ints, Ints, SparseMatrix, Floats]:
            own = image[shard.terms]
            parent, variable = _contracted(shard.parent, shard.variable, free, ones, root, own)
            moved, used[variable] = np.flatnonzero(own >= 0).astype(np.int32), True
            shape = len(own), len(parent)
            onto = sparse.csc_array((np.ones(len(moved)), (moved, own[moved])), shape)
            return parent, variable, shard.matrix @ onto, shard.matrix @ (own == _ALWAYS)

        parents, variables, columns, fixed = zip(*in_parallel(contract, self.shards), strict=True)
        first = offsets(np.array([len(parent) for parent in parents])).tolist()
        for shard, shift in zip(self.shards, first, strict=False):
            image[shard.terms] = np.where(image[shard.terms] < 0, -1, image[shard.terms] + shift)

        def joined(a: int, b: int) -> tuple[Ints, SparseMatrix]:
            parent = np.concatenate([parents[at] + (first[at] - first[a]) for at in range(a, b)])
            return parent, columns[a] if b == a + 1 else sparse.hstack(columns[a:b], "csc")

        forest = type(self)(
            **self.subset(used, ones).fields(),
            meter=self.meter,
            base_load=self.base_load + sum(fixed),
            variable=np.cumsum(used, dtype=np.int32)[np.concatenate(variables)] - 1,
            parts=[joined(part.start, part.stop) for part in arrays.parts_of(np.array(first[:-1]))],
        )
        return forest, image


@kernel()
def _products_down(parent: Ints, variable: Ints, x: Floats | Mask) -> Floats:
    z = np.ones(len(parent))
    for t in range(len(z)):
        z[t] = z[parent[t]] * (1.0 - x[variable[t]])
    return z


@kernel()
def _sums_down(parent: Ints, variable: Ints, x: Floats) -> Floats:
    total = np.zeros(len(parent))
    for t in range(len(total)):
        total[t] = total[parent[t]] + x[variable[t]]
    return total


@kernel()
def _sums_up(parent: Ints, variable: Ints, below: Floats, total: Floats) -> None:
    for t in range(len(below) - 1, -1, -1):
        own = below[t]
        below[parent[t]] += own
        below[t] = own  # a root has added to itself
    for t in range(len(below)):
        total[variable[t]] += below[t]


@kernel()
def _slopes(parent: Ints, variable: Ints, x: Floats | Mask, below: Floats, total: Floats) -> None:
    """What is at stake beyond a term, times the chance that a request gets to its node."""
    z, reaches, passes = np.ones(len(below)), np.empty(len(below)), np.empty(len(below))
    for t in range(len(below)):
        reaches[t], passes[t] = z[parent[t]], 1.0 - x[variable[t]]
        z[t] = reaches[t] * passes[t]
    for t in range(len(below) - 1, -1, -1):
        own = below[t]
        below[parent[t]] += own * passes[t]
        reaches[t] *= own
    for t in range(len(below)):
        total[variable[t]] += reaches[t]


@kernel()
def depth_first(parent: Ints, own: Ints) -> tuple[Ints, Ints]:
    """Lay out each node's `own` places depth-first: where its subtree starts, and its length."""
    size, first = np.zeros(len(own) + 1, np.int64), np.empty(len(own), np.int64)
    for t in range(len(own) - 1, -1, -1):
        size[t] += own[t]
        size[parent[t]] += size[t]
    free = np.zeros(len(own) + 1, np.int64)
    for t in range(len(own)):
        first[t] = free[parent[t]]
        free[parent[t]], free[t] = first[t] + size[t], first[t] + own[t]
    return first, size


_ALWAYS, _NEVER = -1, -2  # the images of terms that are 1, and 0


@kernel()
def _contracted(
    parent: Ints, variable: Ints, free: Mask, ones: Mask, root: Ints, image: Ints
) -> tuple[Ints, Ints]:
    """The parents and variables of the terms that stay. It fills `image`, and pairs' `root`."""
    above, last = np.empty(len(parent), np.int32), np.empty(len(parent), np.int32)
    child, sibling, count = np.full(len(parent), -1), np.full(len(parent), -1), 0
    for t in range(len(parent)):
        j, before = variable[t], _ALWAYS if parent[t] == t else image[parent[t]]
        own = _NEVER if ones[j] else before
        if own != _NEVER and free[j]:
            own = root[j] if before == _ALWAYS else child[before]
            while own >= 0 and last[own] != j:
                own = sibling[own]
            if own < 0:
                own, count = count, count + 1
                if before == _ALWAYS:
                    above[own], last[own], root[j] = own, j, own
                else:
                    above[own], last[own] = before, j
                    sibling[own], child[before] = child[before], own
        image[t] = own
    return above[:count].copy(), last[:count].copy()
