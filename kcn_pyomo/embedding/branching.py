"""What to branch on, or cut off, when a solver's point has failed the check."""

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.embedding.checking import Verdict
from kcn_pyomo.engine.presolve import big_m_ratios
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.milp.subproblem import Subproblem

BIG_M = 1e3  # a broken row with a ratio over this is branched on at once, without more cuts

Branch = tuple[int, float]
"""An integer column, and a value: it is below that, at it, or above it."""


def broken_big_m(program: Program, point: Floats, least_ratio: float) -> Branch | None:
    """The integer with the largest big-M among the rows that the rounded point breaks."""
    rows = Rows.stack(program.batches)
    rows = rows.take(rows.violation(point) > 0)
    _, column, value = rows.entries
    ratios = big_m_ratios(rows, program)
    rest = rows.largest(np.abs(value) / np.where(ratios > 0, ratios, np.inf))
    ratios *= (rows.violation(point) > 1e-6 * rest)[rows.entries[0]]
    if ratios.max(initial=0.0) <= least_ratio:
        return None
    return int(column[ratios.argmax()]), float(point[column[ratios.argmax()]])


def no_good(program: Program, point: Floats) -> Rows | None:
    """A row that rules out these values of the integers and no others, if all are binaries."""
    columns = np.flatnonzero(program.integer & program.free)
    if not program.binary[columns].all():
        return None
    entries = np.zeros(1, dtype=np.int64), columns, 1 - 2 * point[columns]
    return Rows.of(1, entries, lower=1 - float(point[columns].sum()))


def last_resort(problem: Subproblem, point: Floats, verdict: Verdict) -> Branch | None:
    """When cuts achieve nothing: an integer that switches a block, or has a part in the failure."""
    program, model = problem.program, problem.model
    if branch := broken_big_m(program, point, 0.0):
        return branch
    weight = np.zeros(len(program))
    rows = problem.user_rows
    _, column, value = rows.take(verdict.broken | (rows.violation(point) > 0)).entries
    np.maximum.at(weight, column, np.abs(value))
    # A price far above the objective leaves the solver too few digits for the rest.
    weight += np.abs(program.objective) > BIG_M * abs(program.value(point))
    weight += model.mask(group.indicators for group in model.groups)
    weight += verdict.hopeless & ~program.binary
    weight *= program.integer & program.free & (program.unit == 1)
    return (int(weight.argmax()), float(point[weight.argmax()])) if weight.any() else None
