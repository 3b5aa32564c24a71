"""Our own methods on a user's model: with the host's decisions fixed, a block is an instance."""

import dataclasses
import math

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers import certify
from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.load_rows import terms_along
from kcn_pyomo.blocks.placement import PlacementBlockData
from kcn_pyomo.embedding.diving import dive
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.packing import room_used
from kcn_pyomo.embedding.relaxation import Relaxation
from kcn_pyomo.embedding.side_budget import SideBudget
from kcn_pyomo.errors import InputError
from kcn_pyomo.milp.cutting_planes import CuttingPlanes
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.network.instance import Instance

_PLACING_GAP = 3e-3  # a smaller one takes time from the search over the host's decisions
_PLACING_SHARE = 0.2  # of the time that is left


def solve_lone_block(incumbent: Incumbent) -> float:
    """If the model only minimises one block's cost, let `auto` do that. Returns a bound."""
    model = incumbent.model
    if (found := _cost_alone(model)) is None:
        return -math.inf
    (factor, constant), ((caches, rows),), (costs,) = found, model.placements, model.costs
    point = np.zeros(len(model.lower))
    if (instance := _instance(costs, rows.limit, point)) is None:
        return -math.inf

    def report(line: str) -> None:
        figures = (factor * figure + constant for figure in (search.bound, search.cost))
        incumbent.report(line.partition(":")[0], *figures)

    budget = SideBudget(incumbent.budget, math.inf, report)
    search = Search(instance, costs.block.cost_function, incumbent.gap, budget)
    certify.auto(search)
    if math.isfinite(search.cost):
        point[rows.x] = np.isin(list(caches.x), search.keys)
        # There may be no time left to find the routes again.
        point[model.flows[0].rows.z] = terms_along(model.flows[0].compiled, search.splits)
        incumbent.offer(point)
    return factor * min(search.bound, search.cost) + constant


def place_anew(relaxation: Relaxation, incumbent: Incumbent, lower: Floats, upper: Floats) -> None:
    """Keep the incumbent's capacities and rates, and fill the caches by the method `relax`.

    It knows nothing of the host's other constraints, so what it finds is only offered.
    """
    model, point = incumbent.model, incumbent.point
    if point is None or (model.counts_slots and not any(f.has_choice for f in model.flows)):
        return  # a dive does as well
    point, placed = point.copy(), np.zeros(len(point), dtype=bool)
    for caches, rows in model.groups[0].placements:
        if (costs := _only_costs(model, caches)) is None:
            continue
        used = room_used(rows, point)
        room = np.where(np.isfinite(rows.limit) & (used > 0), rows.limit, used)
        if (instance := _instance(costs, room, point)) is not None:
            gap = max(incumbent.gap, _PLACING_GAP)
            seconds = _PLACING_SHARE * incumbent.budget.remaining
            budget = SideBudget(incumbent.budget, seconds, lambda _: incumbent.report("placing"))
            search = Search(instance, costs.block.cost_function, gap, budget)
            certify.relax(search)
            point[rows.x], placed[rows.x] = np.isin(list(caches.x), search.keys), True
    if placed.any():
        lower, upper = (np.where(placed, np.clip(point, lower, upper), b) for b in (lower, upper))
        dive(relaxation, incumbent, lower, upper)


def _only_costs(model: CompiledModel, caches: PlacementBlockData) -> CuttingPlanes | None:
    """Those of the placement's own instance, if no other demand shares it."""
    users = [
        costs
        for costs in model.costs
        if costs.block.load_block is not None and costs.block.load_block.placement_block is caches
    ]
    return users[0] if len(users) == 1 and users[0].block.instance is caches.instance else None


def _instance(costs: CuttingPlanes, room: Floats, point: Floats) -> Instance | None:
    """The block's instance with these capacities and the point's rates, if there is such a one."""
    instance, queues = costs.block.instance, costs.queues
    capacity = dict(zip(instance.nodes, map(math.floor, room.tolist()), strict=True))
    if capacity == instance.capacity and not queues.offers:
        return instance
    links = list(instance.links)
    try:
        for link, rates in queues.offers.items():
            rate = rates[int(point[costs.rows.chosen[queues.of_link(link)]].argmax())]
            links[link] = dataclasses.replace(links[link], service_rate=rate)
        return instance.replace(capacity=capacity, links=links if queues.offers else None)
    except InputError:  # a link is not built, or the pinned items do not fit
        return None


def _cost_alone(model: CompiledModel) -> tuple[float, float] | None:
    """The factor and the constant that make the objective of the cost, if nothing else counts."""
    if not len(model.groups) == len(model.placements) == len(model.flows) == len(model.costs) == 1:
        return None
    ((caches, rows),), (costs,) = model.placements, model.costs
    if (
        not np.isfinite(rows.limit).all()
        or (stated := caches.limits_as_stated()) is None
        or set(map(id, model.constraints)) != set(map(id, stated))
        or _only_costs(model, caches) is None
        or costs.queues.offers
        or not (model.integer & (model.lower == 0) & (model.upper <= 1))[rows.x].all()
    ):
        return None
    row, constant = costs.total
    weights = row.matrix_of_width(len(model.lower)).toarray()[0] * (model.lower < model.upper)
    factor = float(model.objective @ weights / (weights @ weights or 1.0))
    apart = (model.objective - factor * weights)[model.upper != 0]
    if factor <= 0 or np.abs(apart).max() > 1e-13 * factor * weights.max():
        return None
    return factor, model.offset - factor * float(constant[0])
