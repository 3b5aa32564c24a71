"""A LoadBlock in a program's columns, with its terms shared among scenarios."""

from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.blocks.load_rows import true_terms
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.formulation.forest import Forest

KEY_BASE = 2**31  # above any column's number, to make one key of two


class Level(NamedTuple):
    """For each path prefix of one length, three columns: its z, that of the prefix one node shorter
    (-1 if that is empty), and the x of its last node."""

    z: Ints
    parent: Ints
    x: Ints


class SharedTerms:
    """One column for each distinct path prefix over the same x, whichever forest asks for it."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self.levels: list[Level] = []

    def columns_for(self, forest: Forest, x: Ints) -> Ints:
        z = np.full(forest.term_count + 1, -1)
        for depth in range(max(len(shard.levels) for shard in forest.shards)):
            levels = (shard.levels[depth] for shard in forest.shards if depth < len(shard.levels))
            terms = np.concatenate([np.arange(level.start, level.stop) for level in levels])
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


def prefix_duals(levels: list[Level], chain_duals: Floats) -> Floats:
    """By column, the multiplier of `z >= 1 - (the sum of x over its prefix)`.

    `chain_duals` are those of `z >= parent - x`, also by column. A term keeps what it does not pass
    on to its children, once theirs are scaled down to what reaches it.
    """
    own = np.maximum(chain_duals, 0.0)
    for level in levels[1:]:
        passed_on = sum_by(level.parent, own[level.z], len(own))[level.parent]
        own[level.z] *= own[level.parent] / np.maximum(passed_on, own[level.parent] + 1e-300)
        own -= sum_by(level.parent, own[level.z], len(own))
    return own


class Flows:
    """The block's rows start at `first_row` of its group's: linking rows, and then the sums."""

    def __init__(
        self, block: LoadBlockData, columns: Columns, terms: SharedTerms, first_row: int
    ) -> None:
        self.block, self.compiled = block, block.compiled
        x = block.x_columns(columns)
        first_column, self.has_choice = len(columns), not isinstance(self.compiled, Forest)
        if isinstance(self.compiled, Forest):
            z = terms.columns_for(self.compiled, x)
        else:
            z = columns.reserve(self.compiled.term_count)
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
        self.linking_rows = slice(first_row, first_row + len(linking))
        self.sum_rows = slice(first_row + len(linking), first_row + len(self.own_rows))

    def make_true(self, point: Floats, *, whole: bool) -> None:
        """Set the loads, and unless items are held in fractions, the terms."""
        rows = self.rows
        if whole:
            point[rows.z] = true_terms(self.compiled, point[rows.x], point[rows.z])
        load = self.compiled.loads(np.clip(point[rows.z], 0.0, 1.0))
        point[rows.load] = load[rows.varying] / rows.unit

    def closed_options(self, empty: Mask) -> Ints:
        """The columns of the shares that must be 0 while these columns are."""
        if isinstance(self.compiled, Forest):
            return self.rows.z[:0]
        return self.rows.z[np.append(empty[self.rows.x], False)[self.compiled.variable]]

    def crossing(self, link: int, point: Floats) -> Ints:
        """The columns of the terms that load the link at this whole placement."""
        z = self.rows.z[self.block.load_parts(link)[0]]
        return np.unique(z[point[z] > 0.5])

    def load(self, point: Floats) -> None:
        """Keep the values of the variables that Pyomo has not made yet."""
        self.block.z.initial = point[self.rows.z]
