"""A mixed-integer linear program as arrays, in its writer's units: rows, program and outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, offsets, ranges, sum_by

# A generous bound on the relative error of a short sum of products.
ROUNDING = 8 * float(np.finfo(np.float64).eps)
WHOLE = 1e-6  # a value this near an integer is one
WHOLE_NOISE = 1e-9  # a limit of 2.9999999999 is meant as 3

Entries = tuple[Ints, Ints, Floats | float]
"""Rows, columns and coefficients. An entry whose column is -1 is left out."""


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= matrix @ x <= upper`. The matrix may be narrower than x."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    @staticmethod
    def of(
        count: int,
        *entries: Entries,
        lower: Floats | float = -np.inf,
        upper: Floats | float = np.inf,
    ) -> Rows:
        """Entries in the same place add up."""
        none = np.empty(0, dtype=np.int64)
        parts = [np.broadcast_arrays(*part) for part in (*entries, (none, none, 0.0))]
        row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        used = (column >= 0) & (value != 0)
        shape = count, int(column.max(initial=-1)) + 1
        matrix = sparse.csr_array((value[used], (row[used], column[used])), shape)
        matrix.eliminate_zeros()
        return Rows(matrix, np.zeros(count) + lower, np.zeros(count) + upper)

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        if len(parts := parts or [Rows.of(0)]) == 1:
            return parts[0]
        arrays = ((p.lengths, p.matrix.indices, p.matrix.data, p.lower, p.upper) for p in parts)
        width = max(part.matrix.shape[1] for part in parts)
        return _from_arrays(width, *map(np.concatenate, zip(*arrays, strict=True)))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.matrix.indptr)

    @cached_property
    def entries(self) -> tuple[Ints, Ints, Floats]:
        row = np.repeat(np.arange(len(self)), self.lengths)
        return row, self.matrix.indices.astype(np.int64), self.matrix.data

    def matrix_of_width(self, width: int) -> sparse.csr_array:
        matrix = self.matrix
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(self), width))

    def take(self, rows: Ints | Mask | slice) -> Rows:
        matrix, lengths = self.matrix, self.lengths[rows]
        own = ranges(matrix.indptr[:-1][rows], lengths)
        entries = lengths, matrix.indices[own], matrix.data[own]
        return _from_arrays(matrix.shape[1], *entries, self.lower[rows], self.upper[rows])

    def with_values(self, per_entry: Floats, lower: Floats, upper: Floats) -> Rows:
        (matrix := self.matrix.copy()).data[:] = per_entry
        matrix.eliminate_zeros()
        return Rows(matrix, lower, upper)

    def activity(self, x: Floats) -> Floats:
        return self.matrix @ x[: self.matrix.shape[1]]

    def violation(self, x: Floats) -> Floats:
        """How far each row is outside its limits; negative if it is inside."""
        activity = self.activity(x)
        return np.maximum(self.lower - activity, activity - self.upper)

    def largest(self, per_entry: Floats) -> Floats:
        """Each row's largest of these values, which are not negative."""
        largest = np.zeros(len(self))
        np.maximum.at(largest, self.entries[0], per_entry)
        return largest

    def is_whole(self, integer: Mask) -> Mask:
        """Which rows have only whole coefficients of integers, and so are computed exactly."""
        limits = np.nan_to_num((self.lower, self.upper), posinf=0.0, neginf=0.0) % 1 == 0
        return ~self.touches(~integer) & (self.largest(self.matrix.data % 1) == 0) & limits.all(0)

    def touches(self, columns: Mask) -> Mask:
        """Which rows have an entry in one of these columns."""
        row, column, _ = self.entries
        return np.bincount(row[columns[column]], minlength=len(self)) > 0

    def one_sided(self) -> Rows:
        """The same constraints, each in the form `matrix @ x <= upper`."""
        flipped, rows = np.nonzero(np.isfinite(limits := np.stack((self.upper, -self.lower))))
        both = self.take(rows)
        both.matrix.data *= np.repeat(1 - 2 * flipped, both.lengths)
        return Rows(both.matrix, np.full(len(both), -np.inf), limits[flipped, rows])

    def highest(self, lower: Floats, upper: Floats) -> Floats:
        """The most that each row's activity can be, for x within these bounds."""
        row, column, value = self.entries
        return sum_by(row, value * np.where(value > 0, upper[column], lower[column]), len(self))

    def only_if(self, binaries: Ints, lower: Floats, upper: Floats) -> Rows:
        """Rows that bind only while all these columns are 1, for x within these bounds.

        A row with no finite big-M is left out until the bounds fix the binaries.
        """
        if (upper[binaries] < 1).any():
            return Rows.of(0)
        undecided = binaries[lower[binaries] < 1]
        if len(undecided) == 0:
            return self
        rows = self.one_sided()
        big_m = rows.highest(lower, upper) - rows.upper
        needed = (big_m > 0) & np.isfinite(big_m)
        rows, big_m = rows.take(needed), big_m[needed] * (1 + ROUNDING)
        each = np.arange(len(rows))
        return Rows.of(
            len(rows),
            rows.entries,
            *((each, binary, big_m) for binary in undecided),
            upper=rows.upper + big_m * len(undecided) * (1 + ROUNDING),
        )


@dataclass(eq=False)
class Program:
    """Minimise `objective @ x + offset` within the bounds and the rows of every batch.

    `unit` is about how large each column's values are. Solvers see the columns in those units.
    """

    objective: Floats
    offset: float
    lower: Floats
    upper: Floats
    integer: Mask
    unit: Floats
    batches: list[Rows]

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    @property
    def binary(self) -> Mask:
        return self.integer & (self.lower == 0) & (self.upper == 1)

    @property
    def rows(self) -> Rows:
        if len(self.batches) != 1:
            self.batches[:] = [Rows.stack(self.batches)]
        return self.batches[0]

    @property
    def row_count(self) -> int:
        return sum(map(len, self.batches))

    def add(self, rows: Rows) -> None:
        """Append rows. A session that is attached sends them before its next solve."""
        if len(rows):
            self.batches.append(rows)

    def value(self, x: Floats) -> float:
        return float(self.objective @ x) + self.offset

    def fractional(self, x: Floats) -> Mask:
        """Which integers are not whole. A very wide one does not count, as it is simply rounded."""
        return self.integer & (self.unit == 1) & fractional(x)

    def rounded(self, x: Floats) -> Floats:
        """A solver's point with its integers rounded, and within its bounds."""
        return np.clip(np.where(self.integer, np.round(x), x), self.lower, self.upper) + 0.0

    def box_bound(self) -> float:
        """The least objective that the columns' own bounds allow."""
        used = self.objective != 0
        best = np.where(self.objective > 0, self.lower, self.upper)
        return float(self.objective[used] @ best[used]) + self.offset


@dataclass(frozen=True, eq=False)
class Outcome:
    """`values` is the best point found, if any, and no point has an objective below `bound`.

    A solve has "failed" if the solver gave up on the numbers. That proves nothing.
    """

    status: Literal["optimal", "infeasible", "unbounded", "stopped", "failed"]
    values: Floats | None = None
    bound: float = -np.inf


INFEASIBLE = Outcome("infeasible", bound=np.inf)


def _from_arrays(width: int, lengths: Ints, columns: Ints, values: Floats, *limits: Floats) -> Rows:
    """On a small model, SciPy's own stacking and indexing take longer than HiGHS."""
    matrix = sparse.csr_array((values, columns, offsets(lengths)), (len(lengths), width))
    return Rows(matrix, *limits)


def fractional(values: Floats) -> Mask:
    return np.abs(values - np.round(values)) > WHOLE


def whole_bounds(lower: Floats, upper: Floats, integer: Mask) -> tuple[Floats, Floats]:
    """Integers' bounds rounded inwards. CBC and GLPK mishandle fractional ones."""
    lower = np.where(integer, np.ceil(lower - WHOLE_NOISE) + 0.0, lower)
    return lower, np.where(integer, np.floor(upper + WHOLE_NOISE), upper)
