"""A mixed-integer linear program as arrays, in the units of whoever wrote it, and its outcome."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.engine.rows import Rows, fractional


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
