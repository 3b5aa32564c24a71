"""Solutions of a user's model. A dive fixes some of the LP's fractions, solves again, and repeats.

With the host's decisions fixed, a block is an instance, and our own methods can fill its caches.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.blocks.placement import PlacementBlockData, PlacementRows
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.relaxation import Box, FirstOrder, Relaxation
from kcn_pyomo.engine.rows import WHOLE, WHOLE_NOISE, fractional
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.milp.cuts import Cuts
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.settings import SETTINGS


def round_at_once(lp: Relaxation, box: Box, point: Floats | None = None) -> None:
    """A quick plan: round the pairs of this point or of a rough LP, and dive for the rest."""
    if point is None:
        point = lp.guess(box, SETTINGS.hasty_error, math.inf, SETTINGS.hasty_rounds).point
    if point is None:  # the first working set may be too small to meet the host's constraints
        point = lp.solve(box, SETTINGS.hasty_error).point
    cost = lp.incumbent.cost
    for packed in () if point is None else _packings(lp, point, box, 1.0):
        if lp.incumbent.cost == cost:
            dive(lp, packed, hasty=True)


def dive(lp: Relaxation, box: Box, *, hasty: bool = False) -> None:
    """The host's binaries go first, then its disks, the pairs, and the integers that count them.

    PDHG settles the binaries only, and leaves the rest to the simplex method.
    """
    lp = lp.core(box, box[0]) if (box[0] == box[1])[lp.model.x].all() else lp.copy()
    model, incumbent, lp.cuts_delays = lp.model, lp.incumbent, False
    kinds = lp.program.binary & ~model.x, model.design, model.x, lp.program.integer
    error, batch = SETTINGS.hasty_dive if hasty else SETTINGS.careful_dive
    margin = min(error, incumbent.target_gap * SETTINGS.relaxation_error)
    # Under a budget each purchase pushes a part of another out, until all buying is stopped.
    budgeted = not lp.program.objective[model.design].any()
    tries, enough, offered = [box], math.inf, np.full(len(lp.program), np.nan)
    held = nothing = np.zeros(len(offered), dtype=bool)  # not bought, unless nothing else will do
    for _ in range(SETTINGS.dive_depth):
        step = _best_of(lp, [fixed_in(own, held, own[0]) for own in tries], error, enough)
        if step is None and held.any():
            held, step = nothing, _best_of(lp, tries, error, enough)
        if step is None:
            return
        (taken, point, true), program, rough = step, lp.program, isinstance(lp, FirstOrder)
        box, value = tries[taken], program.value(point)
        split, whole, enough = program.fractional(point), np.floor(point + WHOLE), math.inf
        kind = next((kind for kind in kinds if (kind & split).any()), None)
        for delays in model.delays:
            spare = SETTINGS.first_order_dive if rough else margin
            program.add(delays.linearised(point, true, spare))
        if kind is not kinds[0] and (rough or budgeted or kind is model.x):
            held = kinds[0] & ~model.slowest  # the host should not think again
            box = np.where(held, whole, box[0]), box[1]
        if isinstance(lp, FirstOrder) and kind is not kinds[0]:
            tries = [fixed_in(box, model.mask([lp.switch[model.x & (lp.switch >= 0)]]), whole)]
            lp = lp.core(tries[0], point, SETTINGS.easing)
        elif kind is model.x and model.delays and not hasty:
            box = fixed_in((program.lower, program.upper), held, whole)
            with incumbent.budget.limited(SETTINGS.marginal_work):
                _settle_margin(lp, box, point, margin, lp.by_margin(point), SETTINGS.marginal_pairs)
            return
        elif kind is None:
            if np.allclose(point, offered, rtol=WHOLE_NOISE, atol=0):
                return
            verdict, tries, offered = incumbent.offer(point), [box], point
            lp.cut_if_overfull(verdict.point, verdict.broken)
            # At the true costs it may be far dearer, or break a limit.
            if verdict.objective - value <= error * lp.scale.size(value) or not lp.changed():
                return
        else:
            buying = kind & ~model.slowest  # a link's slowest rate is what is left without buying
            if hasty and kind is kinds[0]:
                box = np.where(buying, whole, box[0]), box[1]
            tries = _roundings(split & (buying if any(split & buying) else kind), point, box, batch)
            largest = point[split & buying].max(initial=0)
            if (hasty or budgeted) and (kind is kinds[0] or (kind is model.design and budgeted)):
                tries[-1] = fixed_in(box, buying, whole)
                enough = math.inf if hasty else _hoped(lp, point) + error * abs(value)
            elif kind is kinds[0] and largest < 0.5:
                enough = _hoped(lp, point)
                if 0 < largest < SETTINGS.small_purchase:
                    tries[-1] = fixed_in(box, split & buying, whole)
            # An item of any size that is rounded up only pushes a part of another out.
            if kind is model.x and not model.counts_slots:
                tries[:0] = _packings(lp, point, box, batch)


def _best_of(
    lp: Relaxation, tries: list[Box], error: float, enough: float
) -> tuple[int, Floats, Floats] | None:
    """The first that is cheap enough, or else the cheapest, with its point as found and as true."""
    best, least, start, end = None, math.inf, lp.iterate, lp.iterate
    for number, box in enumerate(tries):
        lp.iterate, cutoff = start, min(least, lp.incumbent.cost)
        point, _, _, true, iterate = lp.guess(box, error, cutoff, rounds=1)
        if point is None or true is None or lp.program.value(point) >= cutoff:
            continue
        if (hoped := _hoped(lp, point)) < least:
            best, least, end = (number, point, true), hoped, iterate
        if hoped <= enough:
            break
    lp.iterate = end
    return best


def _hoped(lp: Relaxation, point: Floats) -> float:
    """The cost if a fraction of a purchase cost its root. Else dives flee into many small ones."""
    bought = lp.program.binary & ~lp.model.x
    part, price = point[bought].clip(0, 1), lp.program.objective[bought].clip(0)
    return lp.program.value(point) + float(price @ (np.sqrt(part) - part))


def _settle_margin(
    lp: Relaxation, box: Box, point: Floats, margin: float, pairs: Ints, free: int
) -> None:
    """A MILP with the first of these whole pairs `free`. Each limit that binds keeps a pair
    fractional, so where there are many, rounding one only moves the fraction to another."""
    incumbent = lp.incumbent
    lp.set_bounds(*fixed_in(box, lp.model.mask([pairs[free:]]), point.round()))
    for outcome, true, _ in lp.integral(incumbent.budget, SETTINGS.completion_gap):
        if outcome.status == "infeasible" and free < len(pairs):
            _settle_margin(lp, box, point, margin, pairs, 2 * free)
        if outcome.values is None or true is None or outcome.bound >= incumbent.cost:
            return
        if incumbent.offer(outcome.values).objective < math.inf:
            return
        for delays in lp.model.delays:
            lp.program.add(delays.linearised(outcome.values, true, margin))


def fixed_in(box: Box, columns: Mask, values: Floats) -> Box:
    return np.where(columns, values, box[0]), np.where(columns, values, box[1])


def room_used(rows: PlacementRows, point: Floats, *, generous: bool = False) -> Ints:
    """The whole units of size that the point fills at each node, within the limits.

    If `generous`, it is rounded up, and a site that is only partly open counts as fully so.
    """
    x, count = point[rows.x] * (point[rows.x] > WHOLE), len(rows.limit)
    used = sum_by(rows.node, rows.size * x, count)
    if generous:
        largest = np.full(count, WHOLE)
        np.maximum.at(largest, rows.node, x)
        used = np.ceil(used / largest * (1 - WHOLE))
    return np.minimum(used * (1 + 1e-12) + WHOLE, rows.limit).astype(np.int64)


def _roundings(split: Mask, point: Floats, box: Box, share: float) -> list[Box]:
    """Bounds to try in turn: a batch of the largest fractions up, the largest up, and it down."""
    (lower, upper), columns = box, np.flatnonzero(split)
    columns = columns[np.argsort(-(point[columns] % 1), kind="stable")]
    batch = min(int((point[columns] % 1 > 0.5).sum()), int(share * len(columns)))
    tries = []
    for count in sorted({max(batch, 1), 1}, reverse=True):
        raised = lower.copy()
        raised[columns[:count]] = np.ceil(point[columns[:count]])
        tries.append((raised, upper))
    lowered = upper.copy()
    lowered[columns[0]] = np.floor(point[columns[0]])
    return [*tries, (lower, lowered)]


def _packings(lp: Relaxation, point: Floats, box: Box, share: float) -> Iterator[Box]:
    """Bounds that settle this share of the caches that hold fractions, the fullest first.

    Each takes its largest fractions, and fills up with what is worth most. The first bounds suit a
    host that limits the storage, and the second, with more room, one that limits the cost.
    """
    (lower, upper), model, worth = box, lp.model, lp.worth
    # The point of a rough LP may hold more than can be bought.
    bought = lp.user_rows.take(model.is_capacity & lp.user_rows.touches(~model.x))
    (row, column, value), most = bought.entries, np.full(len(point), np.inf)
    least = value * np.where(model.x[column] | (value > 0), 0.0, upper[column])
    np.minimum.at(most, column, (bought.upper - sum_by(row, least, len(bought)))[row])
    for generous in False, True:
        settled, held = np.zeros((2, len(point)), dtype=bool)
        for block, rows in model.placements:
            integer, room = model.integer[rows.x], room_used(rows, point, generous=generous)
            np.minimum.at(room, rows.node, most[rows.x].clip(0, room[rows.node]).astype(np.int64))
            nodes = np.unique(rows.node[integer & fractional(point[rows.x])])
            nodes = nodes[np.argsort(-room[nodes], kind="stable")][: math.ceil(share * len(nodes))]
            own = np.isin(rows.node, nodes) & integer
            settled[rows.x] = own if share < 1 else integer
            held[rows.x] = ~own & (point[rows.x] > 0.5)
            if len(at := np.flatnonzero(own & (upper[rows.x] > 0))):
                at = at[np.argsort(rows.node[at], kind="stable")]
                x, size = rows.x[at], rows.size[at]
                density = np.maximum(worth[x], 0.0) / size
                score = point[x] * (point[x] > WHOLE)
                score += SETTINGS.packing_tie_break * density / (density.max() or 1.0)
                held[x] = best_per_node(_pairs(block, rows, at, room), score * size, lower[x] > 0)
        yield fixed_in(box, settled, held * 1.0)


def _pairs(block: PlacementBlockData, rows: PlacementRows, at: Ints, room: Ints) -> Pairs:
    tables, keys = tables_of(block.instance), block.numbers[at]
    size, refill = rows.size[at], np.minimum(tables.refill, room)
    return Pairs(keys, rows.node[at], size, tables.fetched(keys), room, refill, keys[:0])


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
        stages.auto(search)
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
                stages.relax(search)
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
