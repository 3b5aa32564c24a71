"""Cuts for points that a solver's tolerance lets over a knapsack row, if only by a byte."""

import math

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows


def cover_cuts(violated: Rows, program: Program, point: Floats) -> Rows:
    """For each row that the point's binaries break whatever the other columns do, a cut.

    It forbids a least set of those binaries, and has coefficients of 1, so no tolerance hides it.
    """
    rows, binary, cuts = violated.one_sided(), program.binary, []
    for row, limit in enumerate(rows.upper.tolist()):
        own = slice(*rows.matrix.indptr[row : row + 2])
        column, value = rows.matrix.indices[own], rows.matrix.data[own]
        kindest = np.where(value > 0, program.lower[column], program.upper[column])
        pushing = binary[column] & (point[column] != kindest)
        excess = math.fsum([*(value * np.where(pushing, point[column], kindest)), -limit])
        order = np.flatnonzero(pushing)[np.argsort(np.abs(value[pushing]))]
        # The margin keeps rounding from dropping one item too many.
        cover = order[np.cumsum(np.abs(value[order])) >= excess * (1 - 1e-9)]
        if excess > 0 and len(cover):
            # Any item at least as large as all of these would overfill the row in their place.
            members = binary[column] & (np.abs(value) >= np.abs(value[cover]).max())
            members[cover] = True
            sign = np.sign(value[members])
            most = len(cover) - 1 - int((sign < 0).sum())
            cuts.append(Rows.of(1, (np.zeros(1, np.int64), column[members], sign), upper=most))
    return Rows.stack(cuts)
