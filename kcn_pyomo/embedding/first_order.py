"""The LP of a large model by restarted Halpern PDHG, with a bound from Benders cuts.

A pivot of the simplex method takes a pass over the matrix, and moves one pair. A step of PDHG takes
one too, and moves them all. Its duals are inexact, but any duals give a cut: add up the rows of the
inner columns (pairs, terms and waits) with those weights, and put each such column at its best
bound. What is left is a small LP, the master, whose optimum is a bound.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from kcn_pyomo.arrays import Floats, Mask, SparseMatrix, sum_by
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.relaxation import Box, Relaxation, Relaxed
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS

_ROUNDING = 1e-11  # of the terms of a cut: more than its long sums can lose
_DIVERGED = 1e30


class FirstOrder(Relaxation):
    """It has no working set. `iterate` is the values, the duals, and how large each dual may be."""

    def __init__(self, incumbent: Incumbent) -> None:
        super().__init__(incumbent)
        entries = (np.append(delays.sent, delays.unbounded) for delays in self.model.delays)
        self._inner = self.model.x | self._is_term | self.model.mask(entries)
        self._master: HighsSession | None = None
        self._in_master, self._benders_cuts = np.zeros(0, dtype=bool), 0
        self.iterate = np.zeros(len(self.program)), np.zeros(0), np.zeros(0)

    def copy(self) -> Self:
        vars(twin := super().copy()).update(_master=None)
        return twin

    def core(self, box: Box, point: Floats, easing: float = 0.0) -> Relaxation:
        """The simplex method within these bounds: on the point's pairs and the next best, and the
        cuts in use. With `easing`, room that a purchase leaves goes to the dearest limits."""
        program, (x, y, _), users = self.program, self.iterate, len(self.user_rows)
        used = _padded(y == 0, program.row_count) == 0
        used[: self.stated_rows] = True
        prices = -_padded(y[:users], users) @ self.user_rows.matrix_of_width(len(x))
        extra = easing * np.maximum(prices, 0.0) * self.model.excess
        goal = program.objective + extra, program.offset - float(extra @ x)
        program = Program(*goal, *box, program.integer, program.unit, [program.rows.take(used)])
        vars(core := object.__new__(Relaxation)).update(vars(self.copy()), program=program)
        core.shrink_to(point)
        return core

    def solve(
        self, box: Box, error: float, cutoff: float | None = None, rounds: int | None = None
    ) -> Relaxed:
        """Until the bound is the cutoff, or agrees with the values to within the share `error`.

        Far under the search's cutoff, less will do. There is no point if the steps go astray.
        """
        program, budget, model = self.program, self.incumbent.budget, self.model
        far = SETTINGS.far_share * (cutoff is None)
        cutoff, bound = self.incumbent.cutoff if cutoff is None else cutoff, -math.inf
        upper = np.where(np.append(box[1], 1.0)[self.switch] > 0, box[1], box[0])
        for left in reversed(range(rounds or SETTINGS.first_order_rounds)):
            rows, used = self._round(box[0], upper)
            x, y = self.iterate[0], self.iterate[1][used]
            if not max(abs(x).max(), abs(y).max(initial=0.0)) < _DIVERGED:
                self.iterate = np.zeros(len(x)), y[:0], y[:0]
                return Relaxed(bound=bound)
            before, bound = bound, max(bound, self._bound(box, rows, used))
            self.watcher(bound)
            if bound >= cutoff or budget.spent:
                return Relaxed(bound=bound)
            true = x.copy()
            for costs in model.costs:  # a load that is only on its way draws no steep tangent
                top = SETTINGS.comfortable_load / np.maximum(costs.queues.max_load, 1e-9)
                top *= np.append(x, 1.0)[costs.rows.chosen]
                true[costs.rows.load] = np.minimum(x[costs.rows.load], top)
            error = max(error, SETTINGS.first_order_error)
            model.separate(true, rounded=False, error=error, cut_delays=self.cuts_delays)
            budget.spend(SETTINGS.separating.of(len(x)))
            size = self.scale.size(value := program.value(x))
            slack = (y * (_limits(rows, y) - rows.activity(x))).sum()
            doubt = max(abs(slack), abs(value - bound), bound - before)
            if doubt < max(error * abs(value), far * min(cutoff - value, SETTINGS.far_gap * size)):
                break
            if (
                2 * left < SETTINGS.first_order_rounds
                and not rounds
                and not abs(value - bound) <= SETTINGS.astray * size
            ):
                return Relaxed(bound=bound)
        below, above = SETTINGS.nearly_whole
        near = program.integer & (x > x.round() - below) & (x < x.round() + above)
        return Relaxed(np.where(near, x.round(), x), bound, None, true, self.iterate)

    def guess(self, box: Box, error: float, cutoff: float, rounds: int) -> Relaxed:
        self.watcher = lambda _: self.incumbent.report("diving")
        cutoff *= 1 - np.sign(cutoff) * SETTINGS.rounding_loss
        return self.solve(box, max(error, SETTINGS.first_order_dive), cutoff)

    def _round(self, lower: Floats, upper: Floats) -> tuple[Rows, Mask]:
        """A few restarts, on all rows but the cuts that are met and have no dual. Returns those.

        The steps have Pock and Chambolle's sizes, in units that follow the iterate.
        """
        self._take_cuts()
        program, (x, *per_row) = self.program, self.iterate
        pool, cost, x = program.rows, program.objective, np.clip(x, lower, upper)
        duals, sizes = (_padded(old, len(pool)) for old in per_row)
        used = (duals != 0) | (pool.violation(x) > 0) | (np.arange(len(pool)) < self.stated_rows)
        moving = (rows := pool.take(used)).touches(lower < upper)
        matrix, active = rows.matrix_of_width(len(x))[moving], np.flatnonzero(used)[moving]
        entries, y, size = abs(matrix), duals[active], sizes[active]
        layout = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        for _ in range(SETTINGS.restarts if len(active) else 0):
            span = (abs(x) + SETTINGS.least_span * program.unit) * (lower < upper)
            size = np.maximum(_dual_sizes(entries, cost, y, span), SETTINGS.dual_memory * size)
            primal = SETTINGS.primal_pace * span / np.maximum(size @ entries, 1e-200)
            dual = size / (entries @ span) / SETTINGS.primal_pace
            by_row = np.column_stack((rows.lower[moving], rows.upper[moving], dual))
            by_column = np.stack((cost, lower, upper, primal))
            _steps(x, y, layout, by_column, by_row, SETTINGS.restart_steps)
            self.incumbent.budget.spend(SETTINGS.restarting.of(matrix.nnz + len(x)))
        duals[active], sizes[active] = y, size
        self.iterate = x, duals, sizes
        return rows, used

    def _bound(self, box: Box, rows: Rows, used: Mask) -> float:
        """The master's, with a cut for the duals. Its last column is the inner columns' cost."""
        program, inner = self.program, self._inner
        most = float(abs(program.objective[inner]).sum())  # pairs and terms lie between 0 and 1

        def outer(values: Floats, last: float) -> Floats:
            return np.append(np.where(inner, 0.0, values), last)

        if self._master is None or self._benders_cuts >= SETTINGS.benders_cuts:
            master = replace(
                program,
                objective=outer(program.objective, 1.0),
                lower=outer(program.lower, -most),
                upper=outer(program.upper, most),
                integer=np.append(program.integer, False),
                unit=np.append(program.unit, most or 1.0),
                batches=[],
            )
            self._master, self._in_master, self._benders_cuts = HighsSession(master), used[:0], 0
        summed, known = rows.touches(inner), _padded(self._in_master, len(used)) > 0
        self._in_master, self._benders_cuts = known | used, self._benders_cuts + 1
        self._master.program.add(rows.take(~summed & ~known[used]))
        self._master.program.add(self._cut(rows, self.iterate[1][used] * summed))
        self._master.set_bounds(outer(box[0], -most), outer(box[1], most))
        try:
            return self._master.solve_relaxed(self.incumbent.budget, self.scale.magnitude).bound
        except InputError:  # the cut's coefficients are too far apart
            self._master = None
            return -math.inf

    def _cut(self, rows: Rows, y: Floats) -> Rows:
        program, inner = self.program, self._inner
        # A column with no upper bound must not gain from rising, so the rows it eases give way.
        endless = inner & np.isinf(program.upper)
        (row, column, value), at = rows.entries, endless[rows.entries[1]]
        row, column, value = row[at], column[at], value[at]
        for _ in range(SETTINGS.propagation_rounds):
            push, factor = value * y[row], np.ones(len(y))
            up, down = (sum_by(column, (s * push).clip(0), len(inner))[column] for s in (1, -1))
            over = (push > 0) & (up > down * (1 - _ROUNDING))
            np.minimum.at(factor, row[over], down[over] / up[over] * (1 - 2 * _ROUNDING))
            y = y * factor
        matrix, paid = rows.matrix_of_width(len(inner)), y * _limits(rows, y)
        self.worth, weight = y.clip(0) @ matrix, y @ matrix
        reduced = (program.objective - weight) * inner
        # A pair earns only as far as its site is open.
        held = (reduced < 0) & self.model.x & (self.switch >= 0) & (program.upper <= 1)
        weight = np.append(
            weight * ~inner - sum_by(self.switch[held], reduced[held], len(inner)), 1
        )
        best = np.where(reduced < 0, program.upper, program.lower)[inner & ~held]
        terms, used = np.append(paid, best * reduced[inner & ~held]), np.flatnonzero(weight)
        least = terms.sum() - _ROUNDING * abs(terms).sum()
        return Rows.of(1, (used * 0, used, weight[used]), lower=least)


def _padded(values: np.ndarray, length: int) -> Floats:
    return np.append(values, np.zeros(length - len(values)))


def _limits(rows: Rows, y: Floats) -> Floats:
    return np.where(y > 0, rows.lower, np.where(y < 0, rows.upper, 0.0))


def _dual_sizes(entries: SparseMatrix, cost: Floats, y: Floats, span: Floats) -> Floats:
    """Each dual, plus a share of the least at which its row would outweigh one of its columns."""

    def outweighing(weight: Floats) -> Floats:
        weight = np.where((weight > 0) & (span > 0), weight, np.inf)
        return np.minimum.reduceat(weight[entries.indices] / entries.data, entries.indptr[:-1])

    weight = abs(cost) + abs(y) @ entries
    if total := y.any() and (weight * span).sum():
        floor = SETTINGS.least_weight * total / np.where(span > 0, span, 1.0)
        return abs(y) + SETTINGS.least_dual * outweighing(np.maximum(weight, floor))
    sizes = np.zeros(len(y))  # at first, prices spread outwards from the objective
    while (new := (sizes == 0) & np.isfinite(found := outweighing(weight)) & (found > 0)).any():
        sizes[new] = found[new]
        weight = np.where(weight > 0, weight, sizes @ entries)
    return SETTINGS.first_dual * np.where(sizes > 0, sizes, 1.0)


@kernel()
def _steps(x: Any, y: Any, matrix: Any, by_column: Any, by_row: Any, count: int) -> None:
    """Reflected steps, each drawn back to the first point by less than the one before."""
    start, column, value = matrix
    cost, lower, upper, pace = by_column[0], by_column[1], by_column[2], by_column[3]
    first_x, first_y, ahead, reduced = x.copy(), y.copy(), x.copy(), cost.copy()
    for i in range(len(y)):
        for at in range(start[i], start[i + 1]):
            reduced[column[at]] -= value[at] * y[i]
    for step in range(1, count + 1):
        kept = step / (step + 1)  # the last step is a plain one, which ends within the bounds
        own, old, first = (1.0, 0.0, 0.0) if step == count else (2 * kept, -kept, 1 - kept)
        for j in range(len(x)):
            new = min(max(x[j] - pace[j] * reduced[j], lower[j]), upper[j])
            ahead[j], reduced[j] = 2 * new - x[j], cost[j]
            x[j] = own * new + old * x[j] + first * first_x[j]
        for i in range(len(y)):
            activity = 0.0
            for at in range(start[i], start[i + 1]):
                activity += value[at] * ahead[column[at]]
            low, high = by_row[i, 0] - activity, by_row[i, 1] - activity
            new = max(y[i] + by_row[i, 2] * low, 0.0) + min(y[i] + by_row[i, 2] * high, 0.0)
            y[i] = new = own * new + old * y[i] + first * first_y[i]
            if new != 0:
                for at in range(start[i], start[i + 1]):
                    reduced[column[at]] -= value[at] * new
