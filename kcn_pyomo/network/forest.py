"""The W-DNF loads with their products shared.

A variable x_j says that a node holds an item. A term t is a prefix of a request's path, and
z_t is 1 when the request misses at every node of that prefix:

    z_t = z_parent(t) * (1 - x_variable(t))          loads = base_load + B z

Requests that share a prefix share its terms, so the terms form a forest.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from kcn_pyomo.network.arrays import Floats, Ints, Mask, contains, offsets, sum_by
from kcn_pyomo.network.tables import Tables


@dataclass(frozen=True, eq=False)
class Forest:
    """Variables are sorted by key, and so by node. Terms are sorted by depth.

    A root's parent is -1. Arrays that are indexed by parent carry one spare entry at the end,
    which then stands for the empty prefix.
    """

    keys: Ints  # per variable
    node: Ints  # per variable
    slots: Ints  # per node: how many of its variables may be 1
    held: Ints  # the keys that every placement holds, and that have no variable
    variable: Ints  # per term
    parent: Ints  # per term
    levels: tuple[slice, ...]  # the terms at each depth
    matrix: Any  # B, links x terms, in compressed columns
    base_load: Floats  # per link: what no variable can remove

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.keys)

    @property
    def term_count(self) -> int:
        return len(self.variable)

    @cached_property
    def node_start(self) -> Ints:
        """The variables of node v are `node_start[v] : node_start[v + 1]`."""
        return offsets(np.bincount(self.node, minlength=len(self.slots)))

    @cached_property
    def peak_load(self) -> Floats:
        """The load of each link when no variable is 1."""
        return self.loads(np.ones(self.term_count))

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    def placement_keys(self, chosen: Mask) -> Ints:
        return np.sort(np.concatenate((self.held, self.keys[chosen])))

    def without_unused(self, keys: Ints) -> Ints:
        """A placement less the items that no request reaches. No load changes."""
        chosen = contains(keys, self.keys)
        reached = np.append(self.misses(chosen), 1.0)[self.parent]
        return self.placement_keys(chosen & (self.per_variable(reached) > 0))

    def misses(self, x: Floats | Mask) -> Floats:
        """z for a placement, or its mean if each x_j is an independent chance."""
        z = np.ones(self.term_count + 1)
        np.subtract(1.0, x[self.variable], out=z[:-1])
        for level in self.levels[1:]:
            z[level] *= z[self.parent[level]]
        return z[:-1]

    def loads(self, z: Floats) -> Floats:
        return self.base_load + self.matrix @ z

    def term_weights(self, link_weights: Floats) -> Floats:
        """What each term adds to the weighted sum of the loads."""
        return self._transposed @ link_weights

    def prefix_sums(self, x: Floats) -> Floats:
        """For each term, the sum of x over its prefix."""
        total = x[self.variable]
        for level in self.levels[1:]:
            total[level] += total[self.parent[level]]
        return total

    def subtree_sums(self, values: Floats, passing: Floats | None = None) -> Floats:
        """For each term, its value plus the share `passing` of each child's sum."""
        total = values.copy()
        for level in reversed(self.levels[1:]):
            handed_up = total[level] if passing is None else total[level] * passing[level]
            np.add.at(total, self.parent[level], handed_up.copy())
        return total

    def per_variable(self, values: Floats) -> Floats:
        """The sum of the values of each variable's own terms."""
        return sum_by(self.variable, values, self.size)

    def savings(self, x: Floats, z: Floats, link_weights: Floats) -> Floats:
        """How fast each x_j lowers the weighted sum of the loads, where `z = misses(x)`."""
        below = self.subtree_sums(self.term_weights(link_weights), 1.0 - x[self.variable])
        return self.per_variable(below * np.append(z, 1.0)[self.parent])

    def restricted(self, free: Mask, ones: Mask | None = None) -> Forest:
        """The forest over the `free` variables, with `ones` fixed at 1 and the rest at 0."""
        ones = np.zeros(self.size, dtype=bool) if ones is None else ones
        slots = self.slots - np.bincount(self.node[ones], minlength=len(self.slots))
        free = free & ~ones & (slots[self.node] > 0)
        if free.all():
            return self
        alive = self.misses(ones) > 0
        kept = free[self.variable] & alive
        # A term without a variable equals its nearest ancestor that has one.
        heir, depth = np.full(self.term_count + 1, -1), np.zeros(self.term_count + 1, np.int64)
        for level in self.levels:
            parent = self.parent[level]
            heir[level] = np.where(kept[level], np.arange(level.start, level.stop), heir[parent])
            depth[level] = depth[parent] + kept[level]
        terms = np.flatnonzero(kept)
        terms = terms[np.argsort(depth[terms], kind="stable")]
        renumbered = np.full(self.term_count + 1, -1)
        renumbered[terms] = np.arange(len(terms))
        heir = renumbered[heir]

        used = np.zeros(self.size, dtype=bool)
        used[self.variable[terms]] = True
        entries = self.matrix.tocoo()
        moved = (alive & (heir[:-1] >= 0))[entries.col]
        return Forest(
            keys=self.keys[used],
            node=self.node[used],
            slots=slots,
            held=self.placement_keys(ones),
            variable=(np.cumsum(used) - 1)[self.variable[terms]],
            parent=heir[self.parent[terms]],
            levels=_levels(np.bincount(depth[terms])[1:]),
            matrix=sparse.csc_array(
                (entries.data[moved], (entries.row[moved], heir[entries.col[moved]])),
                shape=(len(self.base_load), len(terms)),
            ),
            base_load=self.loads((alive & (heir[:-1] < 0)).astype(np.float64)),
        )


def compile_forest(tables: Tables) -> Forest:
    """The forest over every pair on some request's path, whatever is pinned or has room."""
    demand, links, node_count = tables.demand, tables.links, len(tables.nodes)
    travelling = np.flatnonzero((demand.hop_count > 0) & (demand.rate > 0))
    prefix = demand.item[travelling]  # roots differ by item as deeper terms do by parent
    nothing = np.empty(0, dtype=np.int64)
    keys, parents = [nothing], [nothing]
    blocks = [sparse.csc_array((len(links), 0))]
    term_count = depth = 0
    while len(travelling):
        link = demand.routes.links[demand.first_hop[travelling] + depth]
        distinct, term = np.unique(prefix * node_count + links.target[link], return_inverse=True)
        item = np.empty(len(distinct), dtype=np.int64)
        item[term] = demand.item[travelling]
        keys.append(tables.key(distinct % node_count, item))
        parents.append(distinct // node_count if depth else np.full(len(distinct), -1))
        load = demand.rate[travelling] / links.queues.throughput[link]
        blocks.append(sparse.csc_array((load, (link, term)), shape=(len(links), len(distinct))))
        depth += 1
        onward = demand.hop_count[travelling] > depth
        travelling, prefix = travelling[onward], term[onward] + term_count
        term_count += len(distinct)
    variable_keys, variable = np.unique(np.concatenate(keys), return_inverse=True)
    return Forest(
        keys=variable_keys,
        node=tables.pair(variable_keys)[0],
        slots=tables.capacity,
        held=nothing,
        variable=variable,
        parent=np.concatenate(parents),
        levels=_levels(np.array([len(level) for level in keys[1:]], dtype=np.int64)),
        matrix=sparse.hstack(blocks, format="csc"),
        base_load=np.zeros(len(links)),
    )


def decision_forest(tables: Tables) -> Forest:
    """The forest over the pairs that are open: not pinned, and at a node with room."""
    forest = compile_forest(tables)
    pinned = contains(tables.pinned, forest.keys)
    # Pinned items that nobody asks for have no variable, but take up room all the same.
    unasked = tables.pinned[~contains(forest.keys, tables.pinned)]
    slots = np.minimum(tables.capacity, len(tables.items)) - tables.count_per_node(unasked)
    return dataclasses.replace(forest, slots=slots, held=unasked).restricted(~pinned, pinned)


def _levels(sizes: Ints) -> tuple[slice, ...]:
    return tuple(slice(start, stop) for start, stop in pairwise(offsets(sizes).tolist()))
