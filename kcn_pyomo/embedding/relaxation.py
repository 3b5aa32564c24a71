"""A large model's LP relaxation, by column generation: it is shown a working set of the pairs.

All rows but those that link terms to pairs keep the LP's duals. That leaves a weight on each term
and a price on each x, and the formulation's Lagrangian bound at those holds over all the pairs.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, rank_in_group, sum_by
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import WHOLE, fractional
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.milp.flows import KEY_BASE, multipliers
from kcn_pyomo.milp.outer_approximation import OuterApproximation, Round
from kcn_pyomo.settings import SETTINGS

Box = tuple[Floats, Floats]
"""Each column's lower and upper bound."""

# Steepest edge would compute its weights anew after each cut, which takes longer than the pivots.
_DEVEX: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}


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

    def shrink_to(self, point: Floats) -> None:
        """Keep the point's pairs, and at each of its caches a few of the next in `worth`."""
        self._outside, self._priority = self._is_x & (point == 0), self.worth
        held = self._per_cache(point * self._is_x)
        wanted = self._outside & (self.program.upper > 0) & (held > 0)
        self._admit(wanted, SETTINGS.spare_pairs * held)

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
