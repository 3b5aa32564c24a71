"""A large model's LP relaxation: by column generation, or by restarted Halpern PDHG.

The simplex method is shown a working set of the pairs. All rows but those that link terms to pairs
keep the LP's duals. That leaves a weight on each term and a price on each x, and the formulation's
Lagrangian bound at those holds over all the pairs.

A pivot takes a pass over the matrix, and moves one pair. A step of PDHG takes one too, and moves
them all. Its duals are inexact, but any duals give a Benders cut: add up the rows of the inner
columns (pairs, terms and waits) with those weights, and put each such column at its best bound.
What is left is a small LP, the master, whose optimum is a bound.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, rank_in_group, sum_by
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.engine.rows import WHOLE, Program, Rows, fractional
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError, SolverError
from kcn_pyomo.kernels import kernel
from kcn_pyomo.milp.flows import KEY_BASE, multipliers
from kcn_pyomo.milp.outer_approximation import OuterApproximation, Round
from kcn_pyomo.settings import SETTINGS

Box = tuple[Floats, Floats]
"""Each column's lower and upper bound."""

# Steepest edge would compute its weights anew after each cut, which takes longer than the pivots.
_DEVEX: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}
_ROUNDING = 1e-6  # of a cut's terms: the rows that it adds up hold only to a solver's tolerance
_DIVERGED = 1e30


class Relaxed(NamedTuple):
    """No solution beats `bound`, nor `bound + reduced[j]` if its binary j is 1.

    There is no point if the LP is infeasible, unbounded or stopped.
    """

    point: Floats | None = None
    bound: float = -math.inf
    reduced: Floats | None = None
    true: Floats | None = None  # the point at its true costs
    iterate: Any = None  # from which PDHG can go on


class Relaxation(OuterApproximation):
    """The pairs that are `outside` are held at 0. `worth` is what each x saves, at the last prices.

    Every pair is inside if its block is in a disjunct, or if the model can gain from a higher load.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        super().__init__(model := incumbent.model, scale=incumbent.scale)
        self.incumbent, width = incumbent, len(self.program)
        self.iterate: Any = None  # the simplex method goes on from its last basis
        self._flows = [] if model.rewards_load() else model.groups[0].flows
        self._is_term = model.mask(flows.rows.z for flows in self._flows)
        self._is_x = model.mask(flows.rows.x for flows in self._flows)
        self._cache, self._size = np.zeros(width, dtype=np.int64), np.ones(width)
        room, weight, self._sharing = np.zeros((3, width))
        for number, (_, rows) in enumerate(model.placements):
            self._cache[rows.x], self._size[rows.x] = number * KEY_BASE + rows.node, rows.size
            room[rows.x] = np.nan_to_num(rows.limit, posinf=0.0)[rows.node]
        for flows in self._flows:
            load = SETTINGS.guessed_load * np.minimum(flows.compiled.peak_load, 1.0)
            np.add.at(weight, flows.rows.z, flows.compiled.term_weights(1 / (1 - load) ** 2))
            np.add.at(self._sharing, flows.rows.z, 1.0)
        self._outside = self._is_x & (self.program.lower == 0)
        if incumbent.incumbent is not None:
            self._outside &= incumbent.incumbent == 0
        self.worth = self._priority = self._lagrangian(weight, None)[1]
        slots = room / (self._size[self._is_x].mean() if self._is_x.any() else 1.0)
        self._admit(self._outside, SETTINGS.first_share * slots)

    def connect(self, program: Program) -> HighsSession:
        """The LP over the pairs that are now inside. It gains the cuts that the program does."""
        if not self._flows:
            return HighsSession(program, **_DEVEX)
        self._folding = folding = self.model.groups[0].terms.folded(self._outside)
        zero = self._outside.copy()
        gone = folding.always_one | (folding.same_as != np.arange(len(program)))
        spare = [f.linking_rows[gone[f.own_terms]] for f in self._flows if not f.has_choice]
        for flows in self._flows:
            zero[flows.closed_options(self._outside)] = True
        lower = np.where(folding.always_one, 1.0, program.lower)
        folded = replace(program, lower=lower, upper=np.where(zero, 0.0, program.upper))
        rows = len(self.user_rows) + np.concatenate([folding.same_as[:0], *spare])
        return HighsSession(folded, same_as=folding.same_as, spare_rows=rows, **_DEVEX)

    def copy(self) -> Self:
        vars(twin := super().copy()).update(_outside=self._outside.copy())
        return twin

    def core(self, box: Box, point: Floats, easing: float = 0.0) -> "Relaxation":
        """The simplex method anew within these bounds, on the point's pairs and, at each of its
        caches, a few of the next in `worth`."""
        program = replace(self._in_use(easing), lower=box[0], upper=box[1])
        vars(core := object.__new__(Relaxation)).update(vars(self.copy()), program=program)
        outside, held = self._is_x & (point == 0), self._per_cache(np.where(self._is_x, point, 0.0))
        vars(core).update(_outside=outside, _priority=self.worth, _highs=None)
        Relaxation._admit(core, outside & (box[1] > 0) & (held > 0), SETTINGS.spare_pairs * held)
        return core

    def _in_use(self, _easing: float, /) -> Program:
        return replace(self.program, batches=[self.program.rows])

    def by_margin(self, point: Floats) -> Ints:
        """The whole pairs inside, from the least reduced cost in the last LP to the greatest."""
        rows = self.program.rows.take(slice(len(duals := self.duals())))
        reduced = abs(self.program.objective - duals @ rows.matrix_of_width(len(point)))
        x = np.flatnonzero(self.model.x & ~self._outside & ~fractional(point))
        return x[np.argsort(reduced[x] / self._size[x], kind="stable")]

    def solve(self, box: Box, error: float) -> Relaxed:
        """Solve within these bounds, until cuts and pairs move the bound by under this share."""
        incumbent, best, values = self.incumbent, Relaxed(), list[float]()
        for outcome, true, _ in self._within(box, error):
            best = best._replace(point=outcome.values, true=true)
            # An infeasible LP has no prices, so the working set is doubled.
            if outcome.status == "infeasible" and not self._admit(self._outside):
                return Relaxed(bound=math.inf)
            if outcome.values is None or outcome.bound == -math.inf:
                continue
            reduced, missed = self._price(outcome.values, *box)
            if outcome.bound + missed > best.bound:
                best = Relaxed(outcome.values, outcome.bound + missed, reduced, true)
                self.watcher(best.bound)
            slack, values = error * self.scale.size(outcome.bound), [*values, outcome.bound]
            if best.bound >= incumbent.cutoff:
                break
            wanted = self._outside & (box[1] > 0) & (reduced < 0) & (missed < -slack)
            self._priority = np.where(wanted, -reduced, self._priority)
            if not self._admit(wanted) and len(values) > 2 and np.ptp(values[-3:]) < slack:
                break
        return best

    def guess(self, box: Box, error: float, cutoff: float, rounds: int) -> Relaxed:
        """As `solve`, in at most so many rounds, on the working set alone and with no bound."""
        *_, (outcome, true, _) = islice(self._within(box, error, cutoff), rounds)
        return Relaxed(outcome.values, true=true)

    def _within(self, box: Box, error: float, cutoff: float | None = None) -> Iterator[Round]:
        self._admit(self._outside & (box[0] > 0), np.full(len(self.program), np.inf))
        self.set_bounds(*box)
        self.watcher(-math.inf)
        return self.relaxed(self.incumbent.budget, error, cutoff)

    def _price(self, point: Floats, lower: Floats, upper: Floats) -> tuple[Floats, float]:
        """The reduced costs of the pairs and binaries, and what to add to the LP's bound."""
        duals, program, first = self.duals(), self.program, len(self.user_rows)
        rows, others = program.rows, np.zeros(program.row_count)
        others[: len(duals)] = duals
        for flows in self._flows:
            others[first + flows.linking_rows] = 0.0
        weight = program.objective - others @ rows.matrix_of_width(len(point))
        least, self.worth = self._lagrangian(weight, duals[first:])
        priced = self._is_x | program.binary
        reduced = (weight - self.worth) * priced
        # A pair outside earns only if its site is open, so the site's reduced cost may cover it.
        x = np.flatnonzero(self._outside & (self.switch >= 0) & (reduced < 0) & (upper > 0))
        site = self.switch[x]
        reduced += sum_by(site, reduced[x], len(point))
        least += reduced[priced] @ np.where(reduced > 0, lower, upper)[priced]
        least -= reduced[x] @ upper[x]
        reduced[x[(point[site] < WHOLE) & ((reduced[site] >= 0) | (upper[site] == 0))]] = 0.0
        # The solver may have been shown a row a little tighter than it is written.
        limit = np.where(others > 0, rows.lower, rows.upper)
        binding = (others != 0) & np.isfinite(limit)
        least += np.minimum(others[binding] * (limit - rows.activity(point))[binding], 0.0).sum()
        self.incumbent.budget.spend(SETTINGS.separating.of(len(point)))
        return reduced, float(least - (weight * point) @ (self._is_term | priced))

    def _lagrangian(self, weight: Floats, duals: Floats | None) -> tuple[float, Floats]:
        """At these weights, the terms cost at least `least - worth @ x`.

        With no duals, each pair is valued as if it were the only one held.
        """
        least, worth = float(np.minimum(weight, 0.0) @ self._is_term), np.zeros(len(weight))
        weights = [np.maximum(weight[f.rows.z], 0) / self._sharing[f.rows.z] for f in self._flows]
        every = [np.full(1, np.inf) for _ in weights]
        if duals is not None and self._flows:
            every = multipliers(self._flows, weights, duals, self._folding)
        for flows, own, multiplier in zip(self._flows, weights, every, strict=True):
            paid, saved = flows.compiled.lagrangian(own, multiplier)
            least, worth = least + paid, worth + sum_by(flows.rows.x, saved, len(worth))
        return least, worth

    def _per_cache(self, values: Floats) -> Floats:
        cache = np.unique(self._cache, return_inverse=True)[1]
        return sum_by(cache, values, len(cache))[cache]

    def _admit(self, wanted: Mask, most: Floats | None = None) -> bool:
        """Bring in the best of these pairs: by default, as many as their cache has already."""
        if not len(x := np.flatnonzero(wanted)):
            return False
        most = self._per_cache(1.0 * (self._is_x & ~self._outside)) if most is None else most
        x = x[np.lexsort((-self._priority[x] / self._size[x], self._cache[x]))]
        admitted = rank_in_group(self._cache[x]) < np.maximum(most[x], SETTINGS.first_pairs)
        self._outside[x[admitted]] = False
        self.restart()
        return True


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

    def _in_use(self, easing: float, /) -> Program:
        """No idle cuts. With `easing`, room that a purchase leaves goes to the dearest limits."""
        program, (x, y, _), users = self.program, self.iterate, len(self.user_rows)
        used = _padded(y == 0, program.row_count) == 0
        used[: self.stated_rows] = True
        used |= ~program.rows.touches(self._inner)  # tangents, which are drawn only once
        prices = -_padded(y[:users], users) @ self.user_rows.matrix_of_width(len(x))
        extra = easing * np.maximum(prices, 0.0) * self.model.excess
        goal = {"objective": program.objective + extra, "offset": program.offset - extra @ x}
        return replace(program, **goal, batches=[program.rows.take(used)])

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
            if budget.spent:
                return Relaxed(bound=bound)
            rows, used = self._round(box[0], upper)
            x, y = self.iterate[0], self.iterate[1][used]
            if not max(abs(x).max(), abs(y).max(initial=0.0)) < _DIVERGED:
                self.iterate = np.zeros(len(x)), y[:0], y[:0]
                return Relaxed(bound=bound)
            before, bound = bound, max(bound, self._bound(box, rows, used))
            if bound == self.incumbent.cost == math.inf:  # only the simplex method may say that
                return Relaxed(bound=before)
            self.watcher(bound)
            if bound >= cutoff:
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
            late = not rounds and 2 * left < SETTINGS.first_order_rounds
            if late and abs(value - bound) > SETTINGS.astray * size:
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
        layout = matrix.data, matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        for _ in range(SETTINGS.restarts if len(active) else 0):
            span = (abs(x) + SETTINGS.least_span * program.unit) * (lower < upper)
            size = np.maximum(_dual_sizes(entries, cost, y, span), SETTINGS.dual_memory * size)
            primal = SETTINGS.primal_pace * span / np.maximum(size @ entries, 1e-200)
            dual = size / (entries @ span) / SETTINGS.primal_pace
            by_row = np.column_stack((rows.lower[moving], rows.upper[moving], dual))
            by_column = np.stack((cost, lower, upper, primal))
            _steps(*layout, x, y, by_column, by_row, SETTINGS.restart_steps)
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
        except (InputError, SolverError):  # the cut's coefficients are too far apart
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
        earned = sum_by(self.switch[held], reduced[held], len(inner))
        weight = np.append(weight * ~inner - earned, 1)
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
def _steps(
    value: Any, start: Any, column: Any, x: Any, y: Any, by_column: Any, by_row: Any, count: int
) -> None:
    """Reflected steps, each drawn back to the first point by less than the one before."""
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
