"""`Objective`: what a placement algorithm asks of an instance, on arrays."""

from collections.abc import Hashable
from functools import cache, cached_property, partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy
from kcn_pyomo.algorithms.core.search import Problem
from kcn_pyomo.algorithms.submodular.continuous import dependent_rounding, pipage
from kcn_pyomo.algorithms.submodular.gradients import Seed, gradient_of
from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.formulation.coverage import Holding, Reach
from kcn_pyomo.knapsacks.fractional import best_fractions
from kcn_pyomo.knapsacks.projection import Projection
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement

_ROUNDING = 1e-6  # how far an entry of x may stray from where it belongs


class Objective:
    """An instance and a cost, compiled once, for writing placement algorithms.

    A placement is a vector x with an entry from 0 to 1 for each of `pairs`. Pinned items are always
    held and have no entry, and nor have pairs that no request passes or that cannot fit. Requests
    keep to their own paths.
    """

    def __init__(self, instance: Instance, cost: Cost = "queue-size") -> None:
        self._problem = problem = Problem(instance, cost)
        self._forest, self._gradient_of = problem.forest, cache(partial(gradient_of, problem))
        if problem.tables.has_choice:
            warn(
                "Objective leaves the instance's alternative paths unused. evaluate gives a "
                "placement its best routing, which may cost less than Objective.value."
            )

    @cached_property
    def pairs(self) -> list[tuple[Hashable, Hashable]]:
        """The (node, item) of each entry of x."""
        return self._problem.tables.labelled_pairs(self._forest.keys)

    @property
    def sizes(self) -> Ints:
        """The size of each entry's item."""
        return self._forest.item_size.copy()

    def value(self, x: ArrayLike) -> float:
        """The cost, whether or not x fits. At a fractional x, the cost of the expected loads."""
        return self._problem.costs.total(self._forest.loads_at(self._fractions(x)))

    def gradient(
        self,
        x: ArrayLike,
        estimator: Literal["taylor", "power-series", "sampling"] = "taylor",
        *,
        order: int = 1,
        samples: int = 500,
        rng: Seed = None,
    ) -> Floats:
        """The rise in expected gain per entry, when each pair is held with the chance in x.

        The options are those of `ContinuousGreedy`. The default is the slope of `-value`.
        """
        method = ContinuousGreedy(gradient=estimator, order=order, samples=samples)
        x = self._fractions(x)
        self._require_stable(np.floor(x) if estimator == "sampling" else x)  # the worst draw
        return self._gradient_of(method)(x, rng)

    def gains(self, x: ArrayLike, entries: ArrayLike | None = None) -> Floats:
        """At a whole x, the exact saving from adding each pair, or each of these `entries`.

        It is 0 for a pair that is held. Whether a pair fits is for `fits` to say.
        """
        held, coverage = self._whole(x), self._problem.coverage
        self._require_stable(held)
        reach = self._every_reach if entries is None else coverage.reach(self._positions(entries))
        holding = Holding(self._forest, coverage, held)
        return holding.gains(reach, np.minimum(holding.shifts(reach), 0.0), self._problem.costs)

    def fits(self, x: ArrayLike) -> Mask:
        """At a whole x, the pairs of which any one could be added."""
        held = self._whole(x)
        return self._forest.fit_in(*self._forest.left(held)) & ~held

    def best(self, weights: ArrayLike) -> Floats:
        """The linear step: the x that fits and has the most `weights @ x`.

        It is whole if sizes are equal. If not, each limit of a node may split one item.
        """
        return best_fractions(self._forest, self._entries("weights", weights))

    def project(self, point: ArrayLike) -> Floats:
        """The nearest fractional x that fits."""
        point = self._entries("point", point)
        return Projection(self._forest, tolerance=1e-10)(point, np.ones(len(point)))

    def round(self, x: ArrayLike, rng: Seed = None) -> Floats:
        """A whole x that fits, by pipage rounding.

        With `rng` the moves are random, and if sizes are equal each pair keeps its chance. Without,
        each goes the way that gains more.
        """
        x = self._fractions(x)
        if rng is not None:
            return dependent_rounding(self._forest, x, np.random.default_rng(rng)).astype(float)
        self._require_stable(x)
        return pipage(self._problem, x).astype(float)

    def placement(self, x: ArrayLike) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` for a whole x, with the pinned items."""
        return self._problem.tables.placement(self._forest.placement_keys(self._whole(x)))

    def vector(self, placement: Placement) -> Floats:
        """The x of a placement."""
        keys = self._problem.tables.keys(placement, lenient=True)
        return contains(keys, self._forest.keys).astype(float)

    @cached_property
    def _every_reach(self) -> Reach:
        return self._problem.coverage.reach(np.arange(self._forest.size))

    @cached_property
    def _always_stable(self) -> bool:
        return bool((self._forest.peak_load < SATURATED).all())

    def _require_stable(self, x: Floats | Mask) -> None:
        if not self._always_stable and self.value(x) == np.inf:
            raise InputError(
                "A link is overloaded at this x, so its cost is infinite and has no slope. Start "
                "from a stable placement, such as objective.vector(solve(instance).placement)."
            )

    def _entries(self, name: str, given: ArrayLike) -> Floats:
        wanted = f"{name} must have a finite number for each of the {self._forest.size:,} pairs"
        try:
            array = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}. vector() makes that of a placement.") from None
        if array.shape != (self._forest.size,):
            raise InputError(f"{wanted}; got the shape {array.shape}.")
        if not np.isfinite(array).all():
            raise InputError(f"{wanted}; got {array[~np.isfinite(array)][0]}.")
        return array

    def _fractions(self, x: ArrayLike) -> Floats:
        x = self._entries("x", x)
        low, high = x.min(initial=0.0), x.max(initial=1.0)
        if low < -_ROUNDING or high > 1 + _ROUNDING:
            raise InputError(
                f"x must lie from 0 to 1; got {low if low < -_ROUNDING else high:g}. "
                "project() gives the nearest x that does."
            )
        return x if (low, high) == (0, 1) else np.clip(x, 0.0, 1.0)

    def _whole(self, x: ArrayLike) -> Mask:
        x = self._fractions(x)
        for share in x[np.abs(x - 0.5) < 0.5 - _ROUNDING][:1]:
            raise InputError(f"x must be whole here; got {share:g}. round() gives one that is.")
        return x > 0.5

    def _positions(self, entries: ArrayLike) -> Ints:
        try:
            return np.arange(self._forest.size)[np.atleast_1d(entries)]
        except IndexError as error:
            if not np.size(entries):
                return np.empty(0, dtype=np.int64)
            raise InputError(f"entries must be positions in x: {error}.") from None
