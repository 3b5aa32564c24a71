"""Which traffic each variable can remove, for methods that change a few variables at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, numbered, offsets, ranges, sum_by
from kcn_pyomo.costs.link_costs import LinkCosts
from kcn_pyomo.formulation.forest import Forest, depth_first


@dataclass(frozen=True, eq=False)
class Reach:
    """The streams that some variables cover, grouped by variable and link.

    `owner` and `group_owner` are positions in `variables`.
    """

    variables: Ints
    stream: Ints  # per covered stream
    owner: Ints  # per covered stream
    load: Floats  # per covered stream
    group: Ints  # per covered stream
    group_owner: Ints
    group_link: Ints

    def group_loads(self, share: Floats | Mask) -> Floats:
        """The load of each group, when each covered stream counts with the given share."""
        return sum_by(self.group, self.load * share, len(self.group_link))

    def per_variable(self, group_values: Floats) -> Floats:
        return sum_by(self.group_owner, group_values, len(self.variables))


class Coverage(NamedTuple):
    """A stream is an entry of B: one term's load on one link. Any variable of its prefix stops it.

    Streams are laid out depth-first, so the whole structure takes linear memory, however long the
    paths: variable j stops `first[k] : end[k]`, for each k in `start[j] : start[j + 1]`.
    """

    link: Ints
    load: Floats
    term: Ints
    parent: Ints  # per term
    variable: Ints  # per term
    start: Ints
    first: Ints
    end: Ints
    rows: int

    @classmethod
    def of(cls, forest: Forest) -> "Coverage":
        matrix, own = forest.matrix, np.diff(forest.matrix.indptr).astype(np.int64)
        first, size = depth_first(forest.parent, own)
        stream, order = np.empty(matrix.nnz, np.int64), np.argsort(forest.variable, kind="stable")
        stream[ranges(first, own)] = np.arange(matrix.nnz)
        link = matrix.indices[stream].astype(np.int32)
        term = np.arange(len(own)).repeat(own)[stream]
        start = offsets(np.bincount(forest.variable, minlength=forest.size))
        spans = start, first[order], first[order] + size[order], max(len(forest.base_load), 1)
        return cls(link, matrix.data[stream], term, forest.parent, forest.variable, *spans)

    def reach(self, variables: Ints) -> Reach:
        start, first, end = self.start, self.first, self.end
        terms = ranges(start[variables], counts := start[variables + 1] - start[variables])
        stream = ranges(first[terms], sizes := end[terms] - first[terms])
        owner = np.arange(len(variables)).repeat(counts).repeat(sizes)
        groups, group = numbered(owner * self.rows + self.link[stream])
        group_owner, group_link = np.divmod(groups, self.rows)
        return Reach(variables, stream, owner, self.load[stream], group, group_owner, group_link)


class Holding:
    """A placement that is being changed, with its loads kept up to date."""

    def __init__(self, forest: Forest, coverage: Coverage, held: Mask) -> None:
        self.held, holders = held.copy(), forest.prefix_sums(held.astype(np.float64))
        self.load = forest.loads((holders == 0).astype(np.float64))
        self.holders = holders.astype(np.int32)[coverage.term]

    def shifts(self, reach: Reach) -> Floats:
        """How each group's link load would change if its variable alone were flipped."""
        held = self.held[reach.variables]
        decisive = self.holders[reach.stream] == held[reach.owner]
        return reach.group_loads(decisive) * np.where(held, 1.0, -1.0)[reach.group_owner]

    def gains(self, reach: Reach, shifts: Floats, costs: LinkCosts) -> Floats:
        """What flipping each variable alone would save. Removing a copy saves less than nothing."""
        links = reach.group_link
        load = np.maximum(self.load[links], 0.0)
        after = np.maximum(load + shifts, 0.0)
        return reach.per_variable(costs.value(load, links) - costs.value(after, links))

    def flip(self, reach: Reach, flipped: Mask, shifts: Floats) -> None:
        """Flip some of the variables. No two of them may decide the same stream."""
        moved, streams = flipped[reach.group_owner], flipped[reach.owner]
        np.add.at(self.load, reach.group_link[moved], shifts[moved])
        step = np.where(self.held[reach.variables], np.int32(-1), np.int32(1))
        np.add.at(self.holders, reach.stream[streams], step[reach.owner[streams]])
        self.held[reach.variables[flipped]] ^= True
