"""A LoadBlock in a program's columns, with its terms shared among scenarios."""

from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, sum_by
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.evaluation.evaluator import traffic
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.network.instance import tables_of

KEY_BASE = 2**31  # above any column's number, to make one key of two


class Level(NamedTuple):
    """For each path prefix of one length, three columns: its z, that of the prefix one node shorter
    (-1 if that is empty), and the x of its last node."""

    z: Ints
    parent: Ints
    x: Ints


class Folding(NamedTuple):
    """The terms that are left. Column j equals column `same_as[j]`, or is `always_one`."""

    levels: list[Level]
    same_as: Ints
    always_one: Mask


class Traffic(NamedTuple):
    """Streams, each a row of `matrix` times the terms `z` and a 1, shared among a link's queues.

    For each entry, `queue` carries `factor` times `column` of `stream`. The terms of one `request`
    add up to 1 at most.
    """

    matrix: SparseMatrix
    z: Ints
    request: Ints
    stream: Ints
    queue: Ints
    column: Ints
    factor: Floats

    def within(
        self, streams: Ints, point: Floats, y: Floats
    ) -> tuple[tuple[Ints, Ints, Floats], Floats]:
        """For any y from 0 to 1, `y * stream <= entries + y * rest`. The entries are those of the
        requests of which the point sends less than y, as that makes the right side least."""
        parts, terms = self.matrix[streams].tocoo(), np.append(point[self.z], 1.0)
        request = np.append(self.request, -1)[parts.col]
        first = np.diff(np.array([parts.row, request]), prepend=-2).any(axis=0)
        start, owner = np.flatnonzero(first), np.cumsum(first) - 1
        most, row = np.zeros(len(start)), parts.row[start]
        np.maximum.at(most, owner, parts.data)
        low = sum_by(owner, parts.data * terms[parts.col], len(start)) < most * y.clip(0, 1)[row]
        at, rest = low[owner], sum_by(row, most * ~low, len(streams)) * (1 + 1e-12)
        return (parts.row[at], self.z[parts.col[at]], parts.data[at]), rest

    def split(self) -> Rows:
        """The queues carry all of each stream."""
        parts, base = self.matrix[:, :-1].tocoo(), self.matrix[:, [-1]].toarray().ravel()
        terms = parts.row, self.z[parts.col], -parts.data
        return Rows.of(len(base), (self.stream, self.column, self.factor), terms, lower=base)


class SharedTerms:
    """One column for each distinct path prefix over the same x, whichever forest asks for it."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self.levels: list[Level] = []

    def columns_for(self, forest: Forest, x: Ints) -> Ints:
        z = np.full(forest.term_count + 1, -1)
        length = forest.prefix_sums(np.ones(forest.size))
        for depth in range(int(length.max(initial=0))):
            terms = np.flatnonzero(length == depth + 1)
            if depth == len(self.levels):
                self.levels.append(Level(terms[:0], terms[:0], terms[:0]))
            known = self.levels[depth]
            parent = np.append(known.parent, z[forest.parent[terms]])
            last = np.append(known.x, x[forest.variable[terms]])
            _, first, same = np.unique(parent * KEY_BASE + last, True, True)
            kept = np.sort(first)
            column = np.zeros(len(parent), dtype=np.int64)
            column[kept] = np.append(known.z, self._columns.reserve(len(kept) - len(known.z)))
            z[terms] = column[first[same]][len(known.z) :]
            self.levels[depth] = Level(column[kept], parent[kept], last[kept])
        return z[:-1]

    def folded(self, empty: Mask) -> Folding:
        """While these x are 0, a term whose x is among them equals its parent."""
        width, kept, seen = len(empty), list[Level](), dict[int, int]()
        image, depth = np.full(width + 1, -1), np.zeros(width + 1, dtype=np.int64)
        is_term, itself = np.zeros(width, dtype=bool), np.arange(width)
        for level in self.levels:
            parent, inside = image[level.parent], ~empty[level.x]
            image[level.z], is_term[level.z] = parent, True
            z, keys = level.z[inside], (parent * KEY_BASE + level.x)[inside]
            image[z] = list(map(seen.setdefault, keys.tolist(), z.tolist()))
            own = image[level.z] == level.z
            kept.append(Level(level.z[own], parent[own], level.x[own]))
            depth[level.z[own]] = depth[parent[own]] + 1
        every = [np.concatenate(part) for part in zip(*kept, strict=True)]
        levels = [
            Level(*(part[depth[every[0]] == at] for part in every))
            for at in range(1, int(depth.max()) + 1)
        ]
        image = image[:-1]
        return Folding(levels, np.where(image >= 0, image, itself), is_term & (image < 0))


class Flows:
    """The block's rows start at `first_row` of its group's: linking rows, and then the sums."""

    def __init__(
        self, block: LoadBlockData, columns: Columns, terms: SharedTerms, first_row: int
    ) -> None:
        self.block, self.compiled = block, block.compiled
        x = block.x_columns(columns)
        first_column, self.has_choice = len(columns), self.compiled.splits_requests
        if self.has_choice:
            z = columns.reserve(self.compiled.term_count)
        else:
            z = terms.columns_for(self.compiled.as_forest(self.compiled.base_load), x)
        if not block.z.pending:
            columns.bind(block.z.values(), z)
        self.rows = block.rows(columns, z)
        self.derived = np.append(z, self.rows.load)
        linking = self.rows.linking()
        self.own_terms, first = np.unique(z, return_index=True)
        if not self.has_choice:  # a forest has a row for each term, and a shared one needs no other
            new = self.own_terms >= first_column
            linking, self.own_terms = linking.take(first[new]), self.own_terms[new]
        self.own_rows = Rows.stack([linking, self.rows.sums()])
        self.linking_rows = first_row + np.arange(len(linking))
        self.demand_rows = self.linking_rows[linking.lower > 0]  # with a choice, one per commodity
        self.sum_rows = slice(first_row + len(linking), first_row + len(self.own_rows))

    def evaluate(self, point: Floats, *, whole: bool) -> None:
        """Put the loads in the point. Those of a `whole` placement come from the one evaluator."""
        rows, compiled = self.rows, self.compiled
        if whole:
            point[rows.z] = z = compiled.true_terms(point[rows.x], point[rows.z])
            keys = compiled.placement_keys(point[rows.x] > 0.5)
            carried = traffic(tables_of(self.block.instance), keys, splits := compiled.streams(z))
            self.evaluated = keys, splits, carried.load
            load = compiled.meter.loads(carried.flow, carried.volume)
            if compiled.meter.limits:
                load = np.append(load, compiled.loads(z)[len(load) :])
        else:
            load = compiled.loads(np.clip(point[rows.z], 0.0, 1.0))
        point[rows.load] = load[rows.varying] / rows.unit

    def closed_options(self, empty: Mask) -> Ints:
        """The columns of the shares that must be 0 while these columns are."""
        closed = np.append(empty[self.rows.x], False)[self.compiled.variable]
        return self.rows.z[closed & self.has_choice]

    def crossing(self, link: int, point: Floats) -> Ints:
        """The columns of the terms that load the link at this point."""
        z = self.rows.z[self.block.load_parts(link)[0]]
        return np.unique(z[point[z] > 0])


def multipliers(
    every: list[Flows], weights: list[Floats], duals: Floats, folding: Folding
) -> list[Floats]:
    """For each formulation's `lagrangian` at its `weights`, from the duals of the group's rows.

    An LP has the rows `z >= parent - x`, and the bound wants `z >= 1 - (the x of its prefix)`. So a
    term keeps what it does not pass on to its children, once theirs are scaled down to what reaches
    it. Terms that share a column share its multiplier, in proportion to their weights.
    """
    width = len(folding.same_as)
    own, total = np.zeros((2, width))
    for flows, weight in zip(every, weights, strict=True):
        if not flows.has_choice:
            own[flows.own_terms] = np.maximum(duals[flows.linking_rows], 0.0)
            total += sum_by(folding.same_as[flows.rows.z], weight, width)
    for level in folding.levels[1:]:
        passed_on = sum_by(level.parent, own[level.z], width)[level.parent]
        own[level.z] *= own[level.parent] / np.maximum(passed_on, own[level.parent] + 1e-300)
        own -= sum_by(level.parent, own[level.z], width)
    share = np.clip(own, 0.0, total) / np.maximum(total, 1e-300)
    share = np.where(folding.always_one, 1.0, share[folding.same_as])
    return [
        duals[flows.demand_rows] if flows.has_choice else weight * share[flows.rows.z]
        for flows, weight in zip(every, weights, strict=True)
    ]
