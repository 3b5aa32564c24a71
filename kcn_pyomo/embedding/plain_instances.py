"""Our own methods on a user's model: with the host's decisions fixed, a block is an instance."""

import dataclasses
import math

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers import certify
from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.placement import PlacementBlockData
from kcn_pyomo.embedding.diving import dive, fixed_in, room_used
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.relaxation import Box, Relaxation
from kcn_pyomo.errors import InputError
from kcn_pyomo.milp.cuts import Cuts
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.settings import SETTINGS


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

    search = Search(instance, costs.block.cost_function, incumbent.target_gap, incumbent.budget)
    with incumbent.budget.limited(math.inf, report):
        certify.auto(search)
    if math.isfinite(search.cost):
        point[rows.x] = np.isin(caches.numbers, search.keys)
        # There may be no time left to find the routes again.
        point[model.flows[0].rows.z] = model.flows[0].compiled.terms_along(search.splits)
        incumbent.offer(point)
    return factor * min(search.bound, search.cost) + constant


def place_anew(lp: Relaxation, box: Box) -> None:
    """Keep the incumbent's capacities and rates, and fill the caches by the method `relax`.

    It knows nothing of the host's other constraints, so what it finds is only offered.
    """
    model, incumbent, point = lp.model, lp.incumbent, lp.incumbent.incumbent
    if point is None or (model.counts_slots and not model.chooses_routes):
        return  # a dive does as well
    point, placed = point.copy(), np.zeros(len(point), dtype=bool)
    for caches, rows in model.groups[0].placements:
        if (costs := _only_costs(model, caches)) is None:
            continue
        used = room_used(rows, point)
        room = np.where(np.isfinite(rows.limit) & (used > 0), rows.limit, used)
        if (instance := _instance(costs, room, point)) is not None:
            gap, budget = max(incumbent.target_gap, SETTINGS.placing_gap), incumbent.budget
            search = Search(instance, costs.block.cost_function, gap, budget)
            work = SETTINGS.placing.of(len(point))
            with budget.limited(work, lambda _: incumbent.report("placing")):
                certify.relax(search)
            point[rows.x], placed[rows.x] = np.isin(caches.numbers, search.keys), True
    if placed.any():
        dive(lp, fixed_in(box, placed, np.clip(point, *box)), hasty=model.chooses_routes)


def _only_costs(model: CompiledModel, caches: PlacementBlockData) -> Cuts | None:
    """Those of the placement's own instance, if no other demand shares it."""
    users = [(costs, costs.source.block) for costs in model.costs if costs.source]
    users = [(costs, loads) for costs, loads in users if loads.placement_block is caches]
    return users[0][0] if len(users) == 1 and users[0][1].listed is caches.instance else None


def _instance(costs: Cuts, room: Floats, point: Floats) -> Instance | None:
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
