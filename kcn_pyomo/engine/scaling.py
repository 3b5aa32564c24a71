"""A program as a solver is shown it: smaller, scaled, and relaxed where it would be misread.

Every change here keeps all of the program's solutions, so a bound on the result is a bound on it.
A solver reads a price under 1e-7 as 0, however large its variable, and a value under 1e-7 as 0,
however large its coefficient. With columns in units of their own size, bytes solve as gigabytes do.
"""

from collections.abc import Iterator

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE
from kcn_pyomo.engine.presolve import ROOMY, big_m_ratios, implied_bounds
from kcn_pyomo.engine.rows import INFEASIBLE, ROUNDING, Outcome, Program, Rows
from kcn_pyomo.errors import InputError
from kcn_pyomo.settings import SETTINGS

WIDE_INTEGER = 1e5  # an integer this large is solved as continuous, and rounded afterwards
_ALLOWANCE = 5e-6  # off a bound on the scaled objective, which comes to half the smallest gap
# A solver's 0 can be 1e-17. At a price of 1e13 objectives that would show, so prices are capped.
_LAST_DIGIT, _DEAREST = 1e-16, 1e8
_FAINTEST_PRICE = 1e-7  # of the highest; solvers still see that, as the objective is scaled up
_WIDEST_RANGE = 1e18
_KNAPSACK_GRID = 2.0**-19  # of a row's largest coefficient: well above solvers' tolerances


class ScaledProgram:
    """The program's x is `shift + unit * y[position]`, where y is what the solver sees.

    Fixed columns and `spare_rows` are left out, and column j is replaced by column `same_as[j]`.
    Rows with a big-M over `big_m_limit` are left out too; with no limit, no row is relaxed.
    So are terms under the share `negligible` of their row's largest coefficient.
    """

    def __init__(
        self,
        program: Program,
        big_m_limit: float | None,
        same_as: Ints | None = None,
        spare_rows: Ints | None = None,
        negligible: float = 1e-9,
    ) -> None:
        self.program, self._big_m_limit, self._negligible = program, big_m_limit, negligible
        self._spare_rows = np.empty(0, dtype=np.int64) if spare_rows is None else spare_rows
        every, free = np.arange(len(program)), program.free
        same_as = every if same_as is None else same_as
        self.columns = np.flatnonzero(free & (same_as == every))
        position = np.full(len(program), -1)
        position[self.columns] = np.arange(len(self.columns))
        self.position = position[same_as]
        # Counting an integer from its bound keeps a large value from costing the solver digits.
        nearest_zero = np.minimum(np.maximum(0.0, program.lower), program.upper)
        self._shift = np.where(~free | program.integer, nearest_zero, 0.0)[same_as]
        self._unit = program.unit[same_as]
        self.lower, self.upper = self.shrink(program.lower), self.shrink(program.upper)
        self.integer = (program.integer & (program.unit == 1))[self.columns]
        self.objective, self.offset = self.weights(program.objective), program.value(self._shift)
        self.scale = self._dearest = 0.0  # the solver's factor on the objective; its highest price
        self.infeasible = bool((program.lower > program.upper).any())
        self.rows = np.empty(0, dtype=np.int64)  # the program's number of each row that was sent
        self.row_scale = np.empty(0)
        self.row_count = 0  # of the program's rows that have been looked at

    def shrink(self, x: Floats) -> Floats:
        return ((x - self._shift) / self._unit)[self.columns]

    def expand(self, y: Floats) -> Floats:
        return self._shift + self._unit * np.append(y, 0.0)[self.position]

    def weights(self, per_column: Floats) -> Floats:
        """The coefficients on y of a linear function of x."""
        return sum_by(self.position + 1, per_column * self._unit, len(self.columns) + 1)[1:]

    def scale_for(self, magnitude: float) -> float:
        """The factor for an objective of about this size. Sets `objective` and `offset`, with no
        column dearer than `_DEAREST` such objectives beyond its best bound."""
        prices = self.weights(self.program.objective)
        most = _DEAREST * max(magnitude, abs(self.program.box_bound())) or np.inf
        self.objective = prices.clip(-most, most)
        self._dearest = float(np.abs(self.objective).max(initial=0.0))
        best = np.where(prices > most, self.lower, np.where(prices < -most, self.upper, 0.0))
        self.offset = self.program.value(self._shift) + float((prices - self.objective) @ best)
        return SCALED_OBJECTIVE / (max(magnitude, self._dearest * 1e-9) or 1.0)

    def trusted(self, scaled_bound: float) -> float:
        """The bound on the program that follows from a solver's."""
        bound = (scaled_bound - _ALLOWANCE) / self.scale - _LAST_DIGIT * self._dearest
        return max(bound, self.program.box_bound()) - ROUNDING * abs(self.program.offset)

    def obvious_outcome(self) -> Outcome | None:
        """The answer, if there is nothing left for a solver to decide."""
        if self.infeasible:
            return INFEASIBLE
        return None if len(self.columns) else Outcome("optimal", self._shift + 0.0, self.offset)

    def new_rows(self) -> Rows:
        """The rows that the program has gained since the last call."""
        if self.row_count == self.program.row_count:
            return Rows.of(0)
        new = np.arange(self.row_count, self.program.row_count)
        new, self.row_count = new[~np.isin(new, self._spare_rows)], self.program.row_count
        rows = self._substituted(written := self.program.rows.take(new))
        wanted = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        if self._big_m_limit is not None:
            # A column's bounds can say as much as its row, as when a pair's x has been left out.
            always_met = np.isinf(rows.lower) & (rows.highest(self.lower, self.upper) <= rows.upper)
            wanted &= ~always_met | (rows.lengths != 1)
            wanted &= written.largest(big_m_ratios(written, self.program)) <= self._big_m_limit
            rows = self._knapsacks_on_grid(rows)
        rows = self._without_tiny_terms(rows, wanted)
        empty = rows.lengths == 0
        self.infeasible |= bool((empty & ((rows.lower > 0) | (rows.upper < 0))).any())
        kept = np.flatnonzero(wanted & ~empty)
        rows = rows.take(kept)
        scale = _row_scale(rows, ~self.integer & (self.upper - self.lower > ROOMY))
        self.rows = np.append(self.rows, new[kept])
        self.row_scale = np.append(self.row_scale, scale)
        rows.matrix.data *= scale[rows.entries[0]]
        return Rows(rows.matrix, rows.lower * scale, rows.upper * scale)

    def _substituted(self, written: Rows) -> Rows:
        row, column, value = written.entries
        rows = Rows.of(len(written), (row, self.position[column], value * self._unit[column]))
        constant = written.activity(self._shift)
        error = ROUNDING * sum_by(row, np.abs(value * self._shift[column]), len(written))
        # Rounding matters only where large constants have cancelled, or nothing else is left.
        error *= error > 1e-10 * rows.largest(np.abs(rows.matrix.data))
        return Rows(rows.matrix, written.lower - constant - error, written.upper - constant + error)

    def _knapsacks_on_grid(self, rows: Rows) -> Rows:
        """Round inequalities over binaries outwards, so that no point misses one by a hair.

        Presolve can take such a point for feasible, and discard the optimum in its favour.
        """
        binary = self.integer & (self.lower == 0) & (self.upper == 1)
        knapsack = ~rows.touches(~binary) & (np.isinf(rows.lower) != np.isinf(rows.upper))
        row, _, value = rows.entries
        largest = rows.largest(np.abs(value))
        grid = _KNAPSACK_GRID * np.exp2(np.ceil(np.log2(np.where(largest > 0, largest, 1.0))))
        grid *= np.where(np.isinf(rows.upper), -1.0, 1.0)
        value = np.where(knapsack[row], np.floor(value / grid[row]) * grid[row], value)
        lower, upper = (
            np.where(knapsack & (largest > 0), np.floor(limit / grid + 1e-3) * grid, limit)
            for limit in (rows.lower, rows.upper)
        )
        return rows.with_values(value, lower, upper)

    def _without_tiny_terms(self, rows: Rows, wanted: Mask) -> Rows:
        """Solvers drop them unasked. We do it first, and widen the row by all they could add."""
        row, column, value = rows.entries
        size, side = np.abs(value), np.maximum(rows.lower, -rows.upper)
        largest, reach = rows.largest(size), np.abs([self.lower, self.upper]).max(0, initial=1.0)
        widest = np.where(side > _WIDEST_RANGE * largest, side, largest)[row]
        tiny = size <= self._negligible * largest[row] / reach[column]
        tiny |= size < widest / _WIDEST_RANGE
        ends = value[tiny] * np.stack((self.lower[column[tiny]], self.upper[column[tiny]]))
        lower = rows.lower - sum_by(row[tiny], ends.max(axis=0), len(rows))
        upper = rows.upper - sum_by(row[tiny], ends.min(axis=0), len(rows))
        for bad in np.flatnonzero(tiny & (wanted & np.isinf(lower) & np.isinf(upper))[row])[:1]:
            raise InputError(
                f"A constraint mixes terms of about {size[bad]:g} and {widest[bad]:g}, which no "
                "solver can hold apart. Bound the smaller term's variable, or leave the term out."
            )
        return rows.with_values(value * ~tiny, lower, upper)


def _row_scale(rows: Rows, roomy: Mask) -> Floats:
    """Powers of two, which lose no digits, that bring each row's coefficients near 1.

    Above all those of the `roomy` columns, such as the cost in a steep tangent.
    """
    size = np.abs(rows.matrix.data)
    largest, smallest = rows.largest(size), 1 / rows.largest(1 / size)
    leading = rows.largest(size * roomy[rows.entries[1]])
    leading = np.where(leading > 0, leading, 1e3 * smallest)
    scale = np.clip(1 / leading, 1 / largest, 1e6 / largest)
    scale = np.maximum(scale, 1e-7 / smallest)
    return np.exp2(np.round(np.log2(scale)))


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

    def evidence(known: Floats) -> Iterator[tuple[Ints, Floats]]:
        terms, priced = rows.largest(size * known[column]), np.flatnonzero(price)
        yield column, np.where(terms > 0, terms, constant)[row] / size
        yield priced, (price * known).max(initial=0.0) / price[priced]
        yield np.arange(len(unit)), np.where(np.isfinite(largest), largest, least)
        yield column, by_binary[row] / size

    for _ in range(SETTINGS.unit_sweeps):
        known, missing = np.nan_to_num(unit) * counted, np.isnan(unit)
        for columns, guess in evidence(known) if missing.any() else ():
            if (useful := missing[columns] & (guess > 0)).any():
                columns, guess = _lower_medians(columns[useful], guess[useful])
                most = largest[columns]
                if ((most > 0) & (most < 1e-6 * guess)).any():
                    most = most * ~_is_noise(program, rows, largest)[columns]
                unit[columns] = np.clip(guess, least[columns], np.where(most > 0, most, np.inf))
                break
        else:
            break
    unit = np.where(np.nan_to_num(unit) > 0, unit, 1.0)
    visible = _FAINTEST_PRICE * (price * unit).max(initial=0.0) / np.where(price > 0, price, np.inf)
    unit = np.where(unknown, np.maximum(unit, np.minimum(visible, largest)), program.unit)
    return usable_units(unit, program)


def _is_noise(program: Program, rows: Rows, largest: Floats) -> Mask:
    """A column that the rows pin to 0 has no size: its bound grows with the room for rounding.

    Any other must not get a unit far above its bound, or presolve takes it for fixed.
    """
    coarse = implied_bounds(rows, program.lower, program.upper, program.integer, 1e3 * ROUNDING)
    return np.abs(coarse).max(axis=0) > 100 * largest


def usable_units(unit: Floats, program: Program) -> Floats:
    """Powers of two, which lose no digits. An integer has a unit of 1 unless it is very wide."""
    narrow = np.minimum(unit, program.upper - program.lower) < WIDE_INTEGER
    return np.exp2(np.round(np.log2(np.where(program.integer & narrow, 1.0, unit))))


def _constant_sizes(rows: Rows, program: Program) -> tuple[Floats, Floats]:
    """Per row, the size of its constant apart from any big-M, and of its largest binary term."""
    row, column, value = rows.entries
    written = np.where(np.isfinite(rows.upper), rows.upper, np.nan_to_num(rows.lower, neginf=0.0))
    limit = written - rows.activity(np.where(program.free, 0.0, program.lower))
    constant, binary = np.abs(limit), program.binary[column]
    np.minimum.at(constant, row[binary], np.abs(limit[row] - value)[binary])
    # A row of one free column is a bound, and may be a big-M whose binary has been fixed.
    constant *= np.bincount(row[program.free[column]], minlength=len(rows)) > 1
    constant *= constant > 1e-9 * np.abs(written)  # else it is what rounding left of a big-M
    return constant, rows.largest(np.abs(value) * binary)


def _lower_medians(groups: Ints, values: Floats) -> tuple[Ints, Floats]:
    order = np.lexsort((values, groups))
    distinct, first, count = np.unique(groups[order], return_index=True, return_counts=True)
    return distinct, values[order[first + (count - 1) // 2]]
