"""The pairs that an LP is shown, and the reduced costs of those that it is not."""

import dataclasses

import numpy as np

from kcn_pyomo.arrays import Floats, Mask, rank_in_group
from kcn_pyomo.embedding.pricing import Options, Prefixes, Priced
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.milp.flows import KEY_BASE
from kcn_pyomo.milp.subproblem import Subproblem

FIRST_PAIRS = 30  # per node; more make the first LP slower, and fewer take more rounds of pricing
FIRST_SHARE = 2.5  # of a node's capacity, where that is known and is more
_GUESSED_LOAD = 0.5  # of each link's peak, for the prices that choose the first pairs


class WorkingSet:
    """The pairs in `outside` are held at 0. `worth` is what each x saves, at the last prices.

    Every pair is inside if its block is in a disjunct, or if the model can gain from a higher load.
    """

    def __init__(self, problem: Subproblem) -> None:
        model, self._program = problem.model, problem.program
        width, first_row, group = len(self._program), len(model.constraints), model.groups[0]
        flows, levels = ([], []) if model.rewards_load() else (group.flows, group.terms.levels)
        self._prefixes = Prefixes(levels, [f for f in flows if not f.has_choice], first_row, width)
        self._options = [
            Options(f, f.compiled, first_row) for f in flows if isinstance(f.compiled, Choices)
        ]
        self._flows, self._first_row = flows, first_row
        self._is_term = model.mask(f.rows.z for f in flows)
        self._is_x = model.mask(f.rows.x for f in flows)
        self._priced = self._is_x | self._program.binary
        self._cache, self._size = np.zeros(width, dtype=np.int64), np.ones(width)
        room, weight = np.zeros((2, width))
        for number, (_, rows) in enumerate(model.placements):
            self._cache[rows.x] = number * KEY_BASE + rows.node
            self._size[rows.x] = rows.size
            room[rows.x] = np.nan_to_num(rows.limit, posinf=0.0)[rows.node]
        for own in flows:
            slope = 1 / (1 - _GUESSED_LOAD * np.minimum(own.compiled.peak_load, 1.0)) ** 2
            np.add.at(weight, own.rows.z, own.compiled.term_weights(slope))
        self.outside = self._is_x & (self._program.lower == 0)
        self.worth = self._priority = self._price_terms(weight, None).worth
        mean_size = self._size[self._is_x].mean() if self._is_x.any() else 1.0
        self._admit(self.outside, np.maximum(FIRST_PAIRS, FIRST_SHARE * room / mean_size))

    def session(self) -> HighsSession:
        """The LP over the pairs that are now inside. It gains the cuts that the program does."""
        prefixes, program, zero = self._prefixes, self._program, self.outside.copy()
        prefixes.fold(self.outside)
        for flows in self._flows:
            zero[flows.closed_options(self.outside)] = True
        lower = np.where(prefixes.always_one, 1.0, program.lower)
        folded = dataclasses.replace(program, lower=lower, upper=np.where(zero, 0.0, program.upper))
        return HighsSession(folded, same_as=prefixes.same_as, spare_rows=prefixes.spare_rows)

    def price(
        self, duals: Floats, point: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float]:
        """The reduced costs of the pairs and binaries, and what to add to the LP's bound.

        All rows but those that link terms to pairs keep their duals. That leaves a weight on each
        term and a price on each x, and the LP's least for those is replaced by one over all pairs.
        """
        rows = Rows.stack(self._program.batches).take(np.arange(len(duals)))
        others = duals.copy()
        for flows in self._flows:
            others[self._first_row :][flows.linking_rows] = 0.0
        weight = self._program.objective - others @ rows.matrix_of_width(len(point))
        least, self.worth = self._price_terms(weight, duals)
        reduced = (weight - self.worth) * self._priced
        least += reduced[self._priced] @ np.where(reduced > 0, lower, upper)[self._priced]
        # The solver may have been shown a row a little tighter than it is written.
        limit = np.where(others > 0, rows.lower, rows.upper)
        binding = (others != 0) & np.isfinite(limit)
        least += np.minimum(others[binding] * (limit - rows.activity(point))[binding], 0.0).sum()
        return reduced, float(least - (weight * point) @ (self._is_term | self._priced))

    def admit_best(self, reduced: Floats, allowed: Mask) -> bool:
        """Bring in the pairs that would lower the LP most, as many as a node has already."""
        wanted = self.outside & allowed & (reduced < 0)
        self._priority = np.where(wanted, -reduced, self._priority)
        return self._admit(wanted, self._inside_per_cache())

    def double(self) -> bool:
        """For an infeasible LP, which has no prices. Returns whether any pair was left."""
        return self._admit(self.outside, self._inside_per_cache())

    def _price_terms(self, weight: Floats, duals: Floats | None) -> Priced:
        parts = [self._prefixes.price(weight, duals)]
        parts += [options.price(weight, duals) for options in self._options]
        return Priced(sum(p.least for p in parts), np.sum([p.worth for p in parts], axis=0))

    def _inside_per_cache(self) -> Floats:
        cache = np.unique(self._cache, return_inverse=True)[1]
        return np.maximum(np.bincount(cache, self._is_x & ~self.outside)[cache], FIRST_PAIRS)

    def _admit(self, wanted: Mask, most: Floats) -> bool:
        x = np.flatnonzero(wanted)
        x = x[np.lexsort((-self._priority[x] / self._size[x], self._cache[x]))]
        self.outside[x[rank_in_group(self._cache[x]) < most[x]]] = False
        return len(x) > 0
