"""What the rows imply: bounds, tighter big-Ms, binaries that switch columns off, and cover cuts.

A solver takes 1e-7 for a whole 0. Times a big-M of 1e9 that switches a constraint off, and times a
size in bytes it overfills a cache.
"""

import math

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.engine.rows import ROUNDING, Program, Rows, whole_bounds
from kcn_pyomo.settings import SETTINGS

ROOMY = 10  # a column with a range of more units can absorb what the rest of its row does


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
    rows: Rows, lower: Floats, upper: Floats, integer: Mask, rounding: float = ROUNDING
) -> tuple[Floats, Floats]:
    """Bounds that every solution of the rows keeps. They cross if there is none."""
    rows = rows.one_sided()
    row, column, value = rows.entries
    lower, upper = lower.copy(), upper.copy()
    for _ in range(SETTINGS.propagation_rounds):
        least = value * np.where(value > 0, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        room = rows.upper - sum_by(row, least, len(rows))
        room += rounding * (np.abs(rows.upper) + sum_by(row, np.abs(least), len(rows)))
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
    return rows.with_values(tightened * sign[row], rows.lower - taken, rows.upper - taken)


def switches(rows: Rows, program: Program, candidates: Mask) -> Ints:
    """For each column, one of the candidate binaries that holds it at 0 when it is 0, or -1.

    So does `open` to x, through `sum(x) <= slots <= M * open`.
    """
    rows = rows.one_sided()
    rows = rows.take((rows.upper <= 0) & ~rows.touches(program.lower < 0))
    row, column, value = rows.entries
    switch = np.where(candidates & program.binary, np.arange(len(program)), -1)
    allowing = (value < 0) & (program.upper[column] > 0)
    for _ in range(SETTINGS.propagation_rounds):
        # If one binary switches off all that a row allows, it does so to all that the row limits.
        least, most = np.full(len(rows), len(program)), np.full(len(rows), -1)
        np.minimum.at(least, row[allowing], switch[column[allowing]])
        np.maximum.at(most, row[allowing], switch[column[allowing]])
        limited = (value > 0) & ((least == most) & (most >= 0))[row]
        limited &= (switch[column] < 0) | (switch[column] == column)
        switch[column[limited]] = most[row[limited]]
    return np.where(switch == np.arange(len(program)), -1, switch)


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
