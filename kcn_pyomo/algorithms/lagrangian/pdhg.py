"""The primal-dual hybrid gradient method (PDHG), preconditioned, on the convex relaxation.

    minimise  sum over links of C(load),   loads = B z,   over fractional x and the z that it allows

A step takes linear time and memory. The links are priced at tangents that follow their loads.
Nothing here needs to converge: `lagrangian_bound` makes a valid bound of any iterate.
"""

import copy

import numpy as np

from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound
from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.costs.link_costs import Lines, LinkCosts
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.multipliers import first_state, multipliers, restricted_state
from kcn_pyomo.knapsacks.fractional import best_per_node, room_prices
from kcn_pyomo.knapsacks.projection import Packings, Projection
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS


class LinkPrices:
    """Each link's tangent at `point`, steepened by the multiplier of its "load <= 1"."""

    def __init__(self, costs: LinkCosts, point: Floats, peak_load: Floats) -> None:
        self.costs, self.point, self._can_overload = costs, point, peak_load >= SATURATED
        self._multiplier = np.zeros(len(point))
        self._gain = np.where(costs.is_limit, SETTINGS.limit_gain, 1.0)
        self.lines = costs.tangents(point)

    def follow(self, load: Floats, pace: float, *, rounding: bool = False) -> None:
        """While `rounding`, any excess over a limit raises its multiplier at the full pace."""
        # Slopes are steep near 1, so a point moves by at most a share of its distance from there.
        room = 1 - self.point
        move = np.clip(load - self.point, -room, room / 2)
        self.point = np.minimum(self.point + pace * move, 1 - 1e-7)
        if self._can_overload.any():
            slope = self.lines.slope
            peers = self._can_overload | self.costs.is_limit.any()  # limits have no slope
            scale = np.maximum(slope, 1e-3 * slope[peers].max() or slope.max() or 1.0)
            excess = self._gain * (load - 1) + rounding * (self.costs.is_limit & (load > 1))
            change = pace / 2 * scale * np.clip(excess, -1, 1)
            self._multiplier = np.clip(self._multiplier + change, 0.0, 1e100) * self._can_overload
        tangents = self.costs.tangents(self.point)
        self.lines = Lines(tangents.intercept - self._multiplier, tangents.slope + self._multiplier)


class PDHG:
    """`x` is a fractional placement over `compiled`."""

    def __init__(
        self, compiled: Loads, links: LinkPrices, x: Floats, state: Floats, steps: int = 0
    ) -> None:
        self.compiled, self.links, self.x, self.steps = compiled, links, x, steps
        self.multipliers = multipliers(compiled, x, state)
        self._project = Projection(compiled)
        self.worth = self._rescale()
        self.charge = np.empty(0)  # in a fork: what each variable's room was worth at the start
        self.packings: Packings | None = None  # with these, x is a mix of whole knapsacks

    @classmethod
    def cold(cls, compiled: Loads, costs: LinkCosts) -> "PDHG":
        """Each cache starts with what would be best if it were the only one."""
        point = np.minimum((compiled.base_load + compiled.peak_load) / 2, 0.5)
        links, nothing = LinkPrices(costs, point, compiled.peak_load), np.zeros(compiled.size)
        state = first_state(compiled, nothing > 0, slope := links.lines.slope)
        held = best_per_node(compiled, multipliers(compiled, nothing, state).worth(slope))
        return cls(compiled, links, held.astype(np.float64), first_state(compiled, held, slope))

    def fork(self, free: Mask | None = None, ones: Mask | None = None) -> "PDHG":
        """A copy whose steps leave this one as it is, over all the pairs or the `free` ones."""
        whole, slope = self.compiled, self.links.lines.slope
        part, kept = whole, np.arange(whole.size)
        state = self.multipliers.state_on(whole, np.arange(whole.term_count), slope)
        if free is not None:
            part, image = whole.restriction(free, ones)
            state = restricted_state(whole, part, state, image, slope)
            kept = np.searchsorted(whole.keys, part.keys)
        fork = PDHG(part, copy.copy(self.links), self.x[kept], state, self.steps)
        charge = room_prices(whole, self.worth)[0].charge(whole) if free is None else self.charge
        fork.worth, fork.charge = self.worth[kept], charge[kept]
        fork.packings = self.packings and self.packings.on(part)
        return fork

    def undecided(self, penalty: float) -> "PDHG":
        """A fork without the pairs that are whole, and that this penalty will keep so."""
        worth = self._penalised(penalty)
        ones = (self.x >= 1) & (worth > (1 + SETTINGS.decided) * self.charge)
        ones = best_per_node(self.compiled, worth * ones)  # the projection may overfill a little
        return self.fork((self.x > 0) | (worth >= (1 - SETTINGS.decided) * self.charge), ones)

    def step(self, penalty: float = 0.0) -> None:
        """`penalty` rewards each variable for being whole, as a share of the price of its room."""
        worth = self._reprice(penalty)
        if self.packings:
            size = self._step_size / SETTINGS.knapsack_pace
            self.x = self.packings(self.x + size * worth, size)
            self.multipliers.follow(self.x, SETTINGS.knapsack_pace)
        else:
            self.x = self._project(self.x + self._step_size * worth, self._step_size)
            self.multipliers.follow(self.x)

    @property
    def step_work(self) -> float:
        compiled = self.compiled
        elements = compiled.term_count + compiled.size + len(compiled.base_load)
        work = SETTINGS.stepping[compiled.splits_requests].of(elements) + compiled.pricing_work
        return work + (self.packings.work if self.packings else 0.0)

    def bound(self) -> LagrangianBound:
        """It bounds the placements of `compiled`, and no others."""
        lines = self.links.lines
        return lagrangian_bound(self.compiled, lines, self.multipliers.duals(lines.slope))

    def value(self) -> float:
        """The cost of the iterate, which nears the best bound that the steps can reach."""
        costs = self.links.costs  # it nears a limit from either side
        return costs.total(self.multipliers.load * ~costs.is_limit)

    def rounded(self) -> Mask:
        """Each node's largest fractions, with ties going to the item that is worth more."""
        size = self.compiled.item_size
        density = self.worth / size
        return best_per_node(
            self.compiled, (self.x + 1e-6 * density / (density.max(initial=0.0) or 1.0)) * size
        )

    def _reprice(self, penalty: float) -> Floats:
        self.steps += 1
        self.links.follow(
            self.multipliers.load,
            SETTINGS.price_pace / (1 + self.steps / SETTINGS.steps_to_half_pace),
            rounding=penalty > 0,
        )
        every = SETTINGS.steps_per_rescaling
        if self.steps < 2 * every or self.steps % every == 0:
            self._rescale()
        self.worth = self.multipliers.worth(self.links.lines.slope)
        return self._penalised(penalty)

    def _penalised(self, penalty: float) -> Floats:
        return self.worth + penalty * self.charge * (self.x - 0.5) if penalty else self.worth

    def _rescale(self) -> Floats:
        most = self.multipliers.rescale(self.links.lines.slope)
        self._step_size = 1 / np.maximum(most, max(1e-30 * most.max(initial=0.0), 1e-200))
        return most
