"""Rows in which an integer's coefficient dwarfs the rest.

A solver takes 1e-7 for a whole 0. Times a big-M of 1e9 that switches a constraint off, and cuts
that the solver derives from such a row can be false.
"""

import numpy as np

from kcn_pyomo.arrays import Floats, Mask, sum_by
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import ROUNDING, Rows, whole_bounds

ROOMY = 10  # a column with a range of more units can absorb what the rest of its row does
_PROPAGATION_ROUNDS = 5  # a bound travels one row further in each


def big_m_ratios(rows: Rows, program: Program) -> Floats:
    """For each entry of a free integer column, how many times it outweighs the rest of its row.

    Other entries get 0, as do those in a row of binaries alone.
    """
    row, column, value = rows.entries
    size = np.abs(value) * program.unit[column] * program.free[column]
    whole = (program.integer & (program.unit == 1))[column]
    # In a steep tangent the load has a large coefficient too. The cost's is the one to compare.
    roomy = (program.upper - program.lower > ROOMY * program.unit)[column]
    rest = rows.largest(size * (~whole & roomy))
    rest = np.where(rest > 0, rest, rows.largest(size * ~whole))
    counting = whole & ~program.binary[column] & (size > 0)
    least_counter = np.full(len(rows), np.inf)
    np.minimum.at(least_counter, row[counting], size[counting])
    return size * whole / np.where(rest > 0, rest, least_counter)[row]


def implied_bounds(
    rows: Rows, lower: Floats, upper: Floats, integer: Mask
) -> tuple[Floats, Floats]:
    """Bounds that every solution of the rows keeps. They cross if there is none."""
    rows = rows.one_sided()
    row, column, value = rows.entries
    lower, upper = lower.copy(), upper.copy()
    for _ in range(_PROPAGATION_ROUNDS):
        least = value * np.where(value > 0, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        room = rows.upper - sum_by(row, least, len(rows))
        room += ROUNDING * (np.abs(rows.upper) + sum_by(row, np.abs(least), len(rows)))
        others_endless = np.bincount(row[endless], minlength=len(rows))[row] > endless
        limit = np.where(others_endless, np.inf, room[row] + least) / value
        before = lower.copy(), upper.copy()
        np.minimum.at(upper, column[value > 0], limit[value > 0])
        np.maximum.at(lower, column[value < 0], limit[value < 0])
        lower, upper = whole_bounds(lower, upper, integer)
        if (lower > upper).any() or np.array_equal(before, (lower, upper)):
            break
    return lower, upper


def with_least_big_m(rows: Rows, lower: Floats, upper: Floats, binary: Mask) -> Rows:
    """The same whole solutions within these bounds, with no big-M larger than it has to be."""
    inequality = np.isinf(rows.lower) != np.isinf(rows.upper)
    sign = np.where(np.isinf(rows.upper), -1.0, 1.0)
    row, column, value = rows.entries
    value = value * sign[row]  # every inequality now reads `value @ x <= limit`
    limit = np.where(inequality, np.where(sign > 0, rows.upper, -rows.lower), 0.0)
    most = value * np.where(value > 0, upper[column], lower[column])
    # A row can be exceeded by this much at most, so that is enough to switch it off.
    enough = sum_by(row, most, len(rows)) - limit
    enough += ROUNDING * (sum_by(row, np.abs(most), len(rows)) + np.abs(limit))
    undecided = (binary & (lower < upper))[column]
    cut = inequality[row] & undecided & (enough[row] > 0) & (np.abs(value) > 2 * enough[row])
    tightened = np.where(cut, np.copysign(enough[row], value), value)
    taken = sum_by(row, np.where(value > 0, value - tightened, 0.0), len(rows))
    taken *= sign * (1 - ROUNDING)
    return Rows.of(
        len(rows),
        (row, column, tightened * sign[row]),
        lower=rows.lower - taken,
        upper=rows.upper - taken,
    )
