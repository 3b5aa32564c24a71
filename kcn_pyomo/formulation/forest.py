"""The W-DNF loads with their products shared, for requests that keep to their own paths.

A term t is a prefix of a request's path, and z_t is 1 when the request misses at every node of
that prefix:

    z_t = z_parent(t) * (1 - x_variable(t))          loads = base_load + B z

Requests that share a prefix share its terms, so the terms form a forest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, in_parallel, offsets, sum_by
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.interface import Formulation, Linking
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS


class Shard(NamedTuple):
    """All the terms of some items, sorted by depth. No two shards share a variable."""

    levels: tuple[slice, ...]  # the terms at each depth
    matrix: SparseMatrix  # their columns of B
    transposed: SparseMatrix  # a view, kept because making one takes longer than a small product
    terms: slice


def shards_of(parts: Sequence[tuple[Ints, SparseMatrix]]) -> tuple[Shard, ...]:
    """Consecutive shards, from the number of terms at each depth and their columns."""
    shards, first = [], 0
    for sizes, matrix in parts:
        ends = (first + offsets(sizes)).tolist()
        levels = tuple(slice(*level) for level in pairwise(ends))
        shards.append(Shard(levels, matrix, matrix.T, slice(first, ends[-1])))
        first = ends[-1]
    return tuple(shards)


@dataclass(frozen=True, eq=False)
class Forest(Formulation):
    """Every pass works shard by shard, which keeps it in the processor's cache and on all cores.

    A root's parent is -1. Arrays that are indexed by parent carry one spare entry at the end,
    which then stands for the empty prefix.
    """

    splits_requests = False

    parent: Ints  # per term
    shards: tuple[Shard, ...]

    @property
    def term_count(self) -> int:
        return len(self.variable)

    @cached_property
    def matrix(self) -> SparseMatrix:
        return sparse.hstack([shard.matrix for shard in self.shards], format="csc")

    @cached_property
    def peak_load(self) -> Floats:
        return self.loads(np.ones(self.term_count))

    def loads(self, z: Floats) -> Floats:
        return self.base_load + sum(in_parallel(lambda s: s.matrix @ z[s.terms], self.shards))

    def term_weights(self, row_weights: Floats) -> Floats:
        return self._filled(lambda s, out: np.copyto(out[s.terms], s.transposed @ row_weights))

    def misses(self, x: Floats | Mask) -> Floats:
        """z for a placement, or its mean if each x_j is an independent chance."""
        return self._filled(lambda shard, z: self._miss(shard, x, z))

    def prefix_sums(self, x: Floats) -> Floats:
        """For each term, the sum of x over its prefix."""
        return self._filled(lambda shard, total: self.sum_down(shard, x, total))

    def subtree_sums(self, values: Floats) -> Floats:
        """For each term, its value plus those of its descendants."""
        total = values.copy()
        in_parallel(lambda shard: self.sum_up(shard, total), self.shards)
        return total

    def per_variable(self, values: Floats) -> Floats:
        """The sum of the values of each variable's own terms."""
        total = np.zeros(self.size)
        in_parallel(
            lambda s: np.add.at(total, self.variable[s.terms], values[s.terms]), self.shards
        )
        return total

    def savings(self, x: Floats | Mask, z: Floats, row_weights: Floats) -> Floats:
        """How fast each x_j lowers the weighted sum of the loads, where `z = misses(x)`."""

        def at_stake(shard: Shard, below: Floats) -> None:
            below[shard.terms] = shard.transposed @ row_weights
            for level in reversed(shard.levels[1:]):
                parent = self.parent[level]
                np.add.at(below, parent, below[level] * (1.0 - x[self.variable[level]]))
                below[level] *= z[parent]

        return self.per_variable(self._filled(at_stake))

    def reached(self, z: Floats) -> Mask:
        """The variables whose node some request for their item gets to, where `z = misses(x)`."""
        reached, missed = np.zeros(self.size, dtype=bool), np.append(z > 0, True)

        def mark(shard: Shard) -> None:
            reached[self.variable[shard.terms][missed[self.parent[shard.terms]]]] = True

        in_parallel(mark, self.shards)
        return reached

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
        duals = np.clip(duals, 0.0, weights)
        return float(duals.sum()), self.per_variable(self.subtree_sums(duals))

    def as_forest(self, slope: Floats) -> Forest:
        return self

    def anchored(self, held: Mask, load: Floats) -> Forest:
        """Shifted to give these loads at `held`, as a split routing would. Limits have none."""
        shift = load - self.loads(self.misses(held))
        shift[len(shift) - self.meter.limits :] = 0.0
        return replace(self, base_load=self.base_load + shift)

    def sum_down(self, shard: Shard, x: Floats, out: Floats) -> None:
        """One shard's part of `prefix_sums`."""
        out[shard.terms] = x[self.variable[shard.terms]]
        for level in shard.levels[1:]:
            out[level] += out[self.parent[level]]

    def sum_up(self, shard: Shard, values: Floats) -> None:
        """One shard's part of `subtree_sums`, in place."""
        for level in reversed(shard.levels[1:]):
            np.add.at(values, self.parent[level], values[level].copy())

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
    def _term_after(self) -> dict[tuple[int, int], int]:
        """By a prefix and the next pair. The first of terms that are equal stands for all."""
        after, same = dict[tuple[int, int], int](), {-1: -1}
        pairs = zip(self.parent.tolist(), self.keys[self.variable].tolist(), strict=True)
        for term, (parent, key) in enumerate(pairs):
            same[term] = after.setdefault((same[parent], key), term)
        return after

    def _incidence(self) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix]:
        count, every = self.term_count, np.arange(self.term_count)
        own, parents, variables = (
            sparse.csr_array((np.ones(on.sum()), (every[on], column[on])), (count, width))
            for column, width in ((every, count), (self.parent, count), (self.variable, self.size))
            for on in [column >= 0]
        )
        return own, parents, variables

    def _filled(self, fill: Callable[[Shard, Floats], None]) -> Floats:
        out = np.empty(self.term_count)
        in_parallel(lambda shard: fill(shard, out), self.shards)
        return out

    def _miss(self, shard: Shard, x: Floats | Mask, z: Floats) -> None:
        np.subtract(1.0, x[self.variable[shard.terms]], out=z[shard.terms])
        for level in shard.levels[1:]:
            z[level] *= z[self.parent[level]]

    def _without(self, free: Mask, ones: Mask) -> tuple[Self, Ints]:
        """A term that loses its variable equals its nearest ancestor that keeps one: its image."""
        alive = self.misses(ones) > 0 if ones.any() else np.ones(self.term_count, dtype=bool)
        kept = free[self.variable] & alive
        counts = np.array([np.count_nonzero(kept[shard.terms]) for shard in self.shards])
        # Shards that have shrunk are joined.
        joint = offsets(counts)[:-1] // SETTINGS.part_size
        groups = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(joint)) + 1)
        image, depth = np.full(self.term_count + 1, -1), np.zeros(self.term_count + 1, np.int32)

        def join(group: Ints) -> tuple[Ints, tuple[Ints, SparseMatrix], Floats]:
            shards, first = [self.shards[at] for at in group], int(counts[: group[0]].sum())
            span = slice(shards[0].terms.start, shards[-1].terms.stop)
            levels = [level for shard in shards for level in shard.levels]
            for level in levels:
                depth[level] = depth[self.parent[level]] + kept[level]
            terms = span.start + np.flatnonzero(kept[span])
            terms = terms[np.argsort(depth[terms], kind="stable")]
            image[terms] = first + np.arange(len(terms))
            for level in levels:
                image[level] = np.where(kept[level], image[level], image[self.parent[level]])
            matrix = sparse.csc_array((len(self.base_load), len(terms)))
            constant = np.zeros(len(self.base_load))
            for shard in shards:  # one at a time, as together they can be most of the forest
                entries = shard.matrix.tocoo()
                column, live = image[shard.terms][entries.col], alive[shard.terms][entries.col]
                moved, fixed = live & (column >= 0), live & (column < 0)
                cells = entries.row[moved], column[moved] - first
                matrix += sparse.csc_array((entries.data[moved], cells), shape=matrix.shape)
                constant += sum_by(entries.row[fixed], entries.data[fixed], len(constant))
            return terms, (np.bincount(depth[terms])[1:], matrix), constant

        own_terms, parts, constants = zip(*in_parallel(join, groups), strict=True)
        terms, used = np.concatenate(own_terms), np.zeros(self.size, dtype=bool)
        used[self.variable[terms]] = True
        forest = type(self)(
            **self.subset(used, ones).fields(),
            meter=self.meter,
            base_load=self.base_load + sum(constants),
            variable=(np.cumsum(used) - 1)[self.variable[terms]],
            parent=image[self.parent[terms]],
            shards=shards_of(parts),
        )
        return forest, np.where(alive, image[:-1], -1) if ones.any() else image[:-1]
