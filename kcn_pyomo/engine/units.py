"""About how large each of a user's variables is, judged by the terms that it is added to.

A solver reads a price under 1e-7 as 0, however large its variable, and a value under 1e-7 as 0,
however large its coefficient. With columns in these units, bytes solve as gigabytes do.
"""

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows

WIDE_INTEGER = 1e5  # an integer this large is solved as continuous, and rounded afterwards
_MOST_SWEEPS = 60  # a unit travels one row further in each
_FAINTEST_PRICE = 1e-7  # of the highest; solvers still see that, as the objective is scaled up


def column_units(
    program: Program, rows: Rows, unknown: Mask, lower: Floats, upper: Floats
) -> Floats:
    """Powers of two for the `unknown` columns. `lower` and `upper` are the implied bounds.

    The evidence, from best to worst: the terms of known size in a column's rows; their constants;
    the objective; its own bounds; and binaries' coefficients. The last two are often a big-M.
    """
    largest = np.maximum(np.abs(lower), np.abs(upper))
    least = np.abs(np.clip(0.0, lower, upper))
    unknown = unknown & program.free & ~program.binary
    unit = np.where(unknown, np.nan, program.unit)
    counted = program.free & ~program.binary
    row, column, value = rows.entries
    size, price = np.abs(value), np.abs(program.objective) * program.free
    constant, by_binary = _constant_sizes(rows, program)

    def from_rows(row_size: Floats) -> tuple[Ints, Floats]:
        return column, row_size[row] / size

    def evidence(rank: int) -> tuple[Ints, Floats]:
        known = np.nan_to_num(unit)
        if rank == 0:
            terms = rows.largest(size * (known * counted)[column])
            return from_rows(np.where(terms > 0, terms, constant))
        if rank == 1:
            priced = np.flatnonzero(price)
            return priced, (price * known * counted).max(initial=0.0) / price[priced]
        if rank == 2:
            return np.arange(len(unit)), np.where(np.isfinite(largest), largest, least)
        return from_rows(by_binary)

    for _ in range(_MOST_SWEEPS):
        for rank in range(4 if np.isnan(unit).any() else 0):
            columns, guess = evidence(rank)
            useful = np.isnan(unit[columns]) & (guess > 0)
            if useful.any():
                columns, guess = _lower_medians(columns[useful], guess[useful])
                # A column that the rows pin to 0 has a bound of rounding noise, and no size.
                most = np.where(largest[columns] > 1e-9 * guess, largest[columns], np.inf)
                unit[columns] = np.clip(guess, least[columns], most)
                break
        else:
            break
    unit = np.where(np.nan_to_num(unit) > 0, unit, 1.0)
    visible = _FAINTEST_PRICE * (price * unit).max(initial=0.0) / np.where(price > 0, price, np.inf)
    unit = np.where(unknown, np.maximum(unit, np.minimum(visible, largest)), program.unit)
    return usable_units(unit, program)


def usable_units(unit: Floats, program: Program) -> Floats:
    """Powers of two, which lose no digits. An integer has a unit of 1 unless it is very wide."""
    narrow = np.minimum(unit, program.upper - program.lower) < WIDE_INTEGER
    return np.exp2(np.round(np.log2(np.where(program.integer & narrow, 1.0, unit))))


def _constant_sizes(rows: Rows, program: Program) -> tuple[Floats, Floats]:
    """Per row, the size of its constant apart from any big-M, and of its largest binary term."""
    row, column, value = rows.entries
    limit = np.where(np.isfinite(rows.upper), rows.upper, np.nan_to_num(rows.lower, neginf=0.0))
    limit = limit - rows.activity(np.where(program.free, 0.0, program.lower))
    constant, binary = np.abs(limit), program.binary[column]
    np.minimum.at(constant, row[binary], np.abs(limit[row] - value)[binary])
    # A row of one free column is a bound, and may be a big-M whose binary has been fixed.
    constant *= np.bincount(row[program.free[column]], minlength=len(rows)) > 1
    return constant, rows.largest(np.abs(value) * binary)


def _lower_medians(groups: Ints, values: Floats) -> tuple[Ints, Floats]:
    order = np.lexsort((values, groups))
    distinct, first, count = np.unique(groups[order], return_index=True, return_counts=True)
    return distinct, values[order[first + (count - 1) // 2]]
