"""Which binary switches a column off, as `open` does to x through `sum(x) <= slots <= M * open`."""

import numpy as np

from kcn_pyomo.arrays import Ints, Mask
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows

_LONGEST_CHAIN = 4  # of rows from a binary to a column


def switches(rows: Rows, program: Program, candidates: Mask) -> Ints:
    """For each column, one of the candidate binaries that holds it at 0 when it is 0, or -1."""
    rows = rows.one_sided()
    rows = rows.take((rows.upper <= 0) & ~rows.touches(program.lower < 0))
    row, column, value = rows.entries
    switch = np.where(candidates & program.binary, np.arange(len(program)), -1)
    allowing = (value < 0) & (program.upper[column] > 0)
    for _ in range(_LONGEST_CHAIN):
        # If one binary switches off all that a row allows, it does so to all that the row limits.
        least, most = np.full(len(rows), len(program)), np.full(len(rows), -1)
        np.minimum.at(least, row[allowing], switch[column[allowing]])
        np.maximum.at(most, row[allowing], switch[column[allowing]])
        limited = (value > 0) & ((least == most) & (most >= 0))[row]
        limited &= (switch[column] < 0) | (switch[column] == column)
        switch[column[limited]] = most[row[limited]]
    return np.where(switch == np.arange(len(program)), -1, switch)
