"""The blocks as a MILP in HiGHS: for the least cost, by outer approximation, or the least peak."""

import math

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import LagrangianBound, lagrangian_bound, routing_bound
from kcn_pyomo.arrays import Floats, Ints, Mask, contains
from kcn_pyomo.blocks.link_costs import LinkCostBlock
from kcn_pyomo.blocks.loads import LoadBlock
from kcn_pyomo.blocks.placement import PlacementBlock
from kcn_pyomo.blocks.queues import FAINTEST, HIGHEST_PLAIN_LOAD, CandidateQueues
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.evaluation.results import SMALLEST_GAP
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.milp.flows import multipliers
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation, Scale
from kcn_pyomo.network.tables import NO_LIMIT
from kcn_pyomo.settings import SETTINGS


def placement_model(search: Search, pairs: Pairs, *, relaxed: bool = False) -> pyo.ConcreteModel:
    """A model whose block `caches` has the room that is left for these pairs, and no pins."""
    step = max(int(np.gcd.reduce(pairs.item_size)), 1)  # what no sum of sizes can fill is no room
    room = (pairs.room // step * step).tolist()
    refill = np.where(pairs.refill < pairs.room, pairs.refill // step * step, NO_LIMIT)
    model = pyo.ConcreteModel()
    model.caches = PlacementBlock(
        rule=lambda block: block.formulate(search.instance, room, refill, relaxed=relaxed)
    )
    return model


def load_model(search: Search, compiled: Forest | Choices, full: float = 1.0) -> pyo.ConcreteModel:
    """`placement_model`, with the loads in the block `loads`. None over `full` is of interest."""
    model = placement_model(search, compiled)
    model.loads = LoadBlock(
        rule=lambda block: block.formulate(search.instance, model.caches, compiled, full)
    )
    return model


class TangentModel:
    """The placements of `compiled` that cost no more than the search's best.

    It must contain every such placement. Then a bound on it bounds them all.
    """

    def __init__(self, search: Search, compiled: Forest | Choices, expected_load: Floats) -> None:
        self._search, self._compiled, self._limit = search, compiled, search.cost
        model = load_model(search, compiled)
        self._queues = CandidateQueues(search.tables, search.cost_function, model.loads, {})
        self._queues.keep_under(search.cost)
        parts = search.instance, model.loads, self._queues, compiled.meter.prices
        model.links = LinkCostBlock(rule=lambda block: block.formulate(*parts))
        model.goal = pyo.Objective(expr=model.links.cost)
        self._model = CompiledModel(model)
        (self._flows,), (self._cuts,) = self._model.flows, self._model.costs
        self.expected_load = expected_load
        self._draw_first_tangents()
        size = search.cost
        if search.cost == math.inf:
            size = search.costs.total(np.minimum(expected_load, SETTINGS.guessed_peak))
        self._milp = OuterApproximation(self._model, scale=Scale.fixed(size))
        self._skipped = math.inf  # a bound on the placements that were cut off as a whole
        search.budget.spend(SETTINGS.building.of(len(self._model.lower)))

    def solve_relaxation(self) -> LagrangianBound | None:
        """Cut until the LP converges, round its solution, and bound the cost from its duals."""
        search, point = self._search, None
        for outcome, point, _ in self._milp.relaxed(search.budget):
            search.report("linear relaxation")
            if outcome.status == "infeasible":
                search.prove(math.inf)
            if point is None:
                break
            duals = self._milp.duals()[len(self._model.constraints) :]
            cost = self._milp.program.value(point)
            # More rounds are of use only while they could move the bound by a share of the gap.
            slack = max(search.target_gap * cost, min(search.cost, 2 * cost) - cost)
            if cost - outcome.bound <= slack * SETTINGS.relaxation_error < math.inf:
                break
        if point is None:
            return None
        bound = self._bound_from(duals)
        search.prove(min(bound.value, self._limit))
        self.expected_load = self._flows.compiled.loads(point[self._flows.rows.z])
        self._offer(best_per_node(self._compiled, point[self._flows.rows.x]))
        return bound

    def solve_integral(self) -> bool:
        """Cut until the gap closes. Return whether a new model could still do better."""
        search, gap = self._search, self._search.target_gap / 2
        if search.cost < math.inf:
            self._draw_around_best()
        search.report("branch and bound")
        for outcome, point, stable in self._milp.integral(search.budget, gap, self._warm_start):
            if point is not None:
                self._take(point, stable=stable)
            if search.cost < self._limit / 4:  # the model's scale is too coarse to be believed
                return True
            search.prove(min(outcome.bound, self._skipped))
            search.report("branch and bound")
            if search.over:
                return False
        return search.cost < self._limit

    def _take(self, point: Floats, *, stable: bool) -> None:
        milp, x = self._milp, self._flows.rows.x
        overfull = milp.cut_if_overfull(point)
        self._offer(best_per_node(self._compiled, point[x]) if overfull else point[x] > 0.5)
        if self._flows.has_choice and not (stable or milp.changed() or self._search.budget.spent):
            # The solver cannot tell a load of 1 from one just under. So the placement gets a bound
            # of its own, which holds for any other that holds nothing more.
            others = np.zeros(1, dtype=np.int64), x[point[x] < 0.5], 1.0
            milp.program.add(Rows.of(1, others, lower=1.0))
            self._skipped = min(self._skipped, self._bound_alone(point[x] > 0.5))

    def _bound_alone(self, held: Mask) -> float:
        """Not its cost, as a routing stops a little short of a load of 1."""
        search, rest = self._search, self._compiled.restricted(np.zeros_like(held), held)
        plan = search.offer(rest.held, gap=SMALLEST_GAP)
        if plan is None or plan.slope is None:
            return -math.inf
        return routing_bound(rest, search.costs, plan.load, plan.slope).value

    def _offer(self, chosen: Mask) -> None:
        search, keys = self._search, self._compiled.placement_keys(chosen)
        search.offer(keys)
        if not search.closed:
            improve(search, contains(keys, search.compiled.keys))

    def _warm_start(self) -> Floats | None:
        """The best placement as a full solution, with tangents that price it exactly.

        Where requests have a choice, HiGHS finds their shares itself.
        """
        if self._search.cost == math.inf:
            return None
        point = np.zeros(len(self._model.lower))
        point[self._flows.rows.x] = self._search.best_in(self._compiled)
        if not self._flows.has_choice:
            point[self._model.excess] = 1e300  # or it would be cut off for understating its cost
            self._model.separate(point)
            costly = np.flatnonzero(point[self._cuts.rows.excess] > FAINTEST)
            self._cuts.draw(costly, self._cuts.loads(point)[0][costly], steep=True)
        return point

    def _draw_first_tangents(self) -> None:
        queues = self._queues
        low, high = queues.min_load, np.minimum(queues.max_load, SETTINGS.first_tangents_up_to)
        top = np.minimum(queues.max_load, 1 - 1e-6)
        centre = np.clip(self.expected_load[queues.link], low, top)
        share = np.array(SETTINGS.first_tangents)[:, None]
        load = centre + abs(share) * (np.where(share > 0, high, low) - centre)
        # A tangent this close to the central one would add a row and nothing else.
        apart = (share == 0) | (np.abs(load - centre) > SETTINGS.tangents_apart[0] * (1 - centre))
        self._cuts.draw(np.nonzero(apart)[1], load[apart])

    def _draw_around_best(self) -> None:
        """Placements near the incumbent change a link's load by a few requests, so draw tangents
        there. Pricing them well often saves a second MILP."""
        queues, compiled, load = self._queues, self._compiled, self.expected_load
        if not compiled.splits_requests:
            load = compiled.loads(compiled.as_forest(load).misses(self._search.best_in(compiled)))
        least = [self._flows.block.load_parts(link)[1].min(initial=1.0) for link in queues.link]
        step = np.maximum(least, SETTINGS.tangents_apart[1] * (1 - load[queues.link]))
        low, high = queues.min_load - 1e-12, np.minimum(queues.max_load, HIGHEST_PLAIN_LOAD)
        points = load[queues.link] + step * np.array(SETTINGS.nearby_tangents)[:, None]
        possible = (points >= low) & (points <= high)
        self._cuts.draw(np.nonzero(possible)[1], np.maximum(points[possible], 0.0))

    def _bound_from(self, duals: Floats) -> LagrangianBound:
        """`duals` are those of the rows of the block `loads`."""
        compiled, flows, rows = self._compiled, self._flows, self._flows.rows
        slope = compiled.meter.prices.astype(np.float64)
        slope[rows.varying] = np.maximum(duals[flows.sum_rows] / rows.unit, 0.0)
        top = compiled.peak_load.copy()
        top[self._queues.link] = self._queues.max_load
        lines = self._search.costs.lines_with_slope(slope, compiled.base_load, top)
        folding = self._model.groups[0].terms.folded(np.zeros(len(self._model.lower), dtype=bool))
        (own,) = multipliers([flows], [compiled.term_weights(slope)], duals, folding)
        return lagrangian_bound(compiled, lines, own)


def least_peak(
    search: Search, compiled: Forest | Choices, floor: float, scale: float
) -> tuple[Ints | None, float]:
    """The best placement found, and a bound on the peak, which lies from `floor` to `scale`."""

    def build() -> OuterApproximation:
        model = load_model(search, compiled, scale)
        model.peak = pyo.Var(bounds=(floor / scale * (1 - 1e-9), 1 + 1e-6))
        model.highest = pyo.ConstraintList()
        for link in np.flatnonzero(compiled.peak_load > floor).tolist():
            model.highest.add(model.loads.load_at(link) / scale <= model.peak)
        model.goal = pyo.Objective(expr=model.peak)
        return OuterApproximation(CompiledModel(model), scale=Scale.fixed(1.0))

    bound, keys = floor, None
    if (milp := search.budget.attempt(build)) is None:
        return keys, bound
    search.budget.spend(SETTINGS.building.of(len(milp.program)))
    for outcome, point, _ in milp.integral(search.budget, search.target_gap / 2):
        bound = max(bound, outcome.bound * scale)
        if point is not None and not milp.cut_if_overfull(point):
            keys = compiled.placement_keys(point[milp.model.flows[0].rows.x] > 0.5)
            break
    return keys, bound
