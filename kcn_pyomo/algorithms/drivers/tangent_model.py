"""The blocks as a MILP in HiGHS: for the least cost, by outer approximation, or the least peak."""

import math

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.bound import (
    LagrangianBound,
    lagrangian_bound,
    lines_with_slope,
)
from kcn_pyomo.arrays import Floats, Ints, Mask, contains, sum_by
from kcn_pyomo.blocks.candidate_queues import CandidateQueues
from kcn_pyomo.blocks.cost_rows import FAINTEST
from kcn_pyomo.blocks.link_costs import LinkCostBlock
from kcn_pyomo.blocks.loads import LoadBlock
from kcn_pyomo.blocks.placement import PlacementBlock
from kcn_pyomo.engine.program import Outcome
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.milp.flows import prefix_duals
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.subproblem import Subproblem
from kcn_pyomo.network.tables import NO_LIMIT

_MOST_LP_ROUNDS = 30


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
        model, meter = load_model(search, compiled), compiled.meter
        self._queues = CandidateQueues(search.tables, search.cost_function, model.loads, {})
        self._queues.keep_under(search.cost)
        self._row_prices = meter.scale * (np.arange(len(meter)) >= meter.links)
        parts = search.instance, model.loads, self._queues, self._row_prices
        model.links = LinkCostBlock(rule=lambda block: block.formulate(*parts))
        model.goal = pyo.Objective(expr=model.links.cost)
        self._model = CompiledModel(model)
        (self._flows,), (self._planes,) = self._model.flows, self._model.costs
        self.expected_load = expected_load
        self._draw_first_tangents()
        self._placements_cut: list[Rows] = []
        self._start_session()
        self._magnitude = search.cost
        if search.cost == math.inf:
            self._magnitude = search.costs.total(np.minimum(expected_load, 0.9))

    def solve_relaxation(self) -> LagrangianBound | None:
        """Cut until the LP converges, round its solution, and bound the cost from its duals."""
        search = self._search
        for rounds_left in range(_MOST_LP_ROUNDS, -1, -1):
            search.report("linear relaxation")
            outcome = self._session.solve_relaxed(search.budget, self._magnitude)
            if outcome.status == "infeasible":
                search.prove(math.inf)
            if outcome.values is None:
                return None
            point = outcome.values
            duals = self._session.duals()[len(self._model.constraints) :]
            self._model.make_true(point, rounded=False)
            relaxed_cost = self._problem.program.value(point)
            # More rounds are of use only while they could move the bound by a share of the gap.
            slack = max(
                search.target_gap * relaxed_cost, min(search.cost, 2 * relaxed_cost) - relaxed_cost
            )
            close = relaxed_cost - outcome.bound <= slack / 10 < math.inf
            if not (self._take_cuts() and rounds_left) or close:
                break
        bound = self._bound_from(duals)
        search.prove(min(bound.value, self._limit))
        self.expected_load = self._compiled.loads(point[self._flows.rows.z])
        self._offer(best_per_node(self._compiled, point[self._flows.rows.x]))
        return bound

    def solve_integral(self) -> bool:
        """Cut until the gap closes. Return whether a new model could still do better."""
        search = self._search
        gap = search.target_gap / 2
        if search.cost < math.inf:
            self._draw_around_best()
        while not search.over:
            search.report("branch and bound")
            start = self._warm_start()
            outcome = self._session.solve(
                search.budget, gap=gap, magnitude=self._magnitude, start=start
            )
            progressed = self._take(outcome)
            if search.cost < self._limit / 4:  # the model's scale no longer fits the optimum
                return True
            if not progressed:
                if gap == 0:
                    return search.cost < self._limit
                gap = 0.0
        return False

    def _start_session(self) -> None:
        self._problem = Subproblem(self._model)
        self._problem.program.batches += self._placements_cut
        self._session = HighsSession(self._problem.program)

    def _take_cuts(self) -> bool:
        if outdated := self._problem.outdated:
            self._start_session()
        return self._problem.take_cuts() or outdated

    def _take(self, outcome: Outcome) -> bool:
        """Return whether the solver's point was cut off."""
        search, cut = self._search, False
        if outcome.values is not None:
            point, x = self._problem.program.rounded(outcome.values), self._flows.rows.x
            stable = self._model.make_true(point)
            overfull = self._problem.cut_if_overfull(point)
            self._offer(best_per_node(self._compiled, point[x]) if overfull else point[x] > 0.5)
            cut = self._take_cuts() or overfull
            if not (cut or stable or search.budget.spent) and self._flows.has_choice:
                # The solver cannot tell a load of 1 from one just under. The placement has now
                # been priced with its best routing, so a better one holds something else too.
                others = np.zeros(1, dtype=np.int64), x[point[x] < 0.5], 1.0
                self._placements_cut.append(Rows.of(1, others, lower=1.0))
                self._problem.program.add(self._placements_cut[-1])
                cut = True
        # A model scaled for a far higher cost is too coarse to be believed at this one.
        if search.cost >= self._limit / 4:
            search.prove(min(outcome.bound, search.cost) if self._placements_cut else outcome.bound)
        return cut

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
            self._model.make_true(point)
            costly = np.flatnonzero(point[self._planes.rows.excess] > FAINTEST)
            self._planes.draw(costly, self._planes.loads(point)[0][costly], steep=True)
        self._take_cuts()
        return point

    def _draw_first_tangents(self) -> None:
        queues = self._queues
        low, high = queues.min_load, np.minimum(queues.max_load, 0.99)
        top = np.minimum(queues.max_load, 1 - 1e-6)
        centre = np.clip(self.expected_load[queues.link], low, top)
        share = np.array([0.0, 0.3, 1.0, 0.1, 0.4, 1.0])[:, None]
        load = centre + share * (np.repeat([low, high], 3, axis=0) - centre)
        # A tangent this close to the central one would add a row and nothing else.
        apart = (share == 0) | (np.abs(load - centre) > 0.01 * (1 - centre))
        self._planes.draw(np.nonzero(apart)[1], load[apart])

    def _draw_around_best(self) -> None:
        """Placements near the incumbent change a link's load by a few requests, so draw tangents
        there. Pricing them well often saves a second MILP."""
        queues, compiled, load = self._queues, self._compiled, self.expected_load
        if isinstance(compiled, Forest):
            load = compiled.loads(compiled.misses(self._search.best_in(compiled)))
        least = [self._flows.block.load_parts(link)[1].min(initial=1.0) for link in queues.link]
        step = np.maximum(least, 0.003 * (1 - load[queues.link]))
        low, high = queues.min_load - 1e-12, np.minimum(queues.max_load, 0.9999)
        points = load[queues.link] + step * np.array([-5, -3, -2, -1, 1, 2, 3, 5])[:, None]
        possible = (points >= low) & (points <= high)
        self._planes.draw(np.nonzero(possible)[1], np.maximum(points[possible], 0.0))

    def _bound_from(self, duals: Floats) -> LagrangianBound:
        """`duals` are those of the rows of the block `loads`."""
        compiled, flows, rows = self._compiled, self._flows, self._flows.rows
        slope = self._row_prices.astype(np.float64)
        slope[rows.varying] = np.maximum(duals[flows.sum_rows] / rows.unit, 0.0)
        top, linking = compiled.peak_load.copy(), duals[flows.linking_rows]
        top[self._queues.link] = self._queues.max_load
        lines = lines_with_slope(self._search.costs, slope, compiled.base_load, top)
        if isinstance(compiled, Choices):  # its last rows make each commodity's shares add up
            return lagrangian_bound(compiled, lines, linking[len(linking) - len(compiled.rate) :])
        width = len(self._model.lower)
        own = prefix_duals(
            self._model.groups[0].terms.levels, sum_by(flows.own_terms, linking, width)
        )
        # Terms that share a column share its dual, in proportion to their weights.
        weight = compiled.term_weights(slope)
        share = weight / np.maximum(sum_by(rows.z, weight, width)[rows.z], 1e-300)
        return lagrangian_bound(compiled, lines, own[rows.z] * share)


def least_peak(
    search: Search, compiled: Forest | Choices, floor: float, scale: float
) -> tuple[Ints | None, float]:
    """The best placement found, and a bound on the peak, which lies from `floor` to `scale`."""
    model = load_model(search, compiled, scale)
    model.peak = pyo.Var(bounds=(floor / scale * (1 - 1e-9), 1 + 1e-6))
    model.highest = pyo.ConstraintList()
    for link in np.flatnonzero(compiled.peak_load[: compiled.meter.links] > floor).tolist():
        model.highest.add(model.loads.load_at(link) / scale <= model.peak)
    model.goal = pyo.Objective(expr=model.peak)
    problem = Subproblem(CompiledModel(model))
    session, bound = HighsSession(problem.program), floor
    while True:
        outcome = session.solve(search.budget, gap=search.target_gap / 2, magnitude=1.0)
        bound = max(bound, outcome.bound * scale)
        if outcome.values is None:
            return None, bound
        point = problem.program.rounded(outcome.values)
        if not problem.cut_if_overfull(point):
            return compiled.placement_keys(point[problem.model.flows[0].rows.x] > 0.5), bound
