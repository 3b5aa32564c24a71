"""Solutions from the relaxation: fix some of its fractions, solve again, and repeat."""

import math
from collections.abc import Iterator

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.blocks.placement import PlacementBlockData, PlacementRows
from kcn_pyomo.embedding.relaxation import Relaxation
from kcn_pyomo.engine.rows import WHOLE, fractional
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import tables_of
from kcn_pyomo.settings import SETTINGS

Box = tuple[Floats, Floats]
"""Each column's lower and upper bound."""


def round_at_once(lp: Relaxation, box: Box) -> None:
    """A first plan: round the pairs of a rough LP, and let a short MILP settle the rest."""
    incumbent, hasty = lp.incumbent, SETTINGS.hasty_error
    # The first working set may be too small to meet the host's constraints.
    if (rough := lp.solve(*box, hasty, priced=False).point) is None:
        rough = lp.solve(*box, hasty).point
    for packed in () if rough is None else _packings(lp, rough, box, 1.0):
        for error in hasty, 0.0:  # a limit on a cost needs exact tangents
            point = lp.solve(*packed, error, priced=False).point
            if point is not None and lp.program.fractional(point).any():
                session, size, gap = lp.connect(lp.program), lp.scale.magnitude, SETTINGS.hasty_gap
                session.set_bounds(*packed)
                with incumbent.budget.limited(SETTINGS.hasty_work):
                    point = session.solve(incumbent.budget, gap=gap, magnitude=size).values
            if point is None:
                break
            if incumbent.offer(point).objective < math.inf:
                return


def dive(lp: Relaxation, box: Box) -> None:
    """The host's binaries go first, then the pairs, and then the integers that count them."""
    model, program, incumbent = lp.model, lp.program, lp.incumbent
    kinds = program.binary & ~model.x, model.x, program.integer
    error, tries = SETTINGS.dive_error, [box]
    for _ in range(SETTINGS.dive_depth):
        for box in tries:
            if (point := lp.solve(*box, error, priced=False).point) is not None:
                break
        if point is None or program.value(point) >= incumbent.cost:
            return
        split = program.fractional(point)
        kind = next((kind for kind in kinds if (kind & split).any()), None)
        if kind is None:
            verdict = incumbent.offer(point)
            if verdict.objective < math.inf:
                return
            if not (lp.cut_if_overfull(verdict.point, verdict.broken) or lp.changed()):
                return
            error, tries = 0.0, [box]  # a limit on a cost needs exact tangents
        else:
            if kind is model.x:  # the host has decided, and should not think again
                box = fixed_in(box, kinds[0], np.round(point))
            tries = _roundings(np.flatnonzero(kind & split), point, *box)
            # An item of any size that is rounded up only pushes a part of another out.
            if kind is model.x and not model.counts_slots:
                tries[:0] = _packings(lp, point, box, SETTINGS.dive_batch)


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


def _roundings(columns: Ints, point: Floats, lower: Floats, upper: Floats) -> list[Box]:
    """Bounds to try in turn: a batch of the largest fractions up, the largest up, and it down."""
    columns = columns[np.argsort(-(point[columns] % 1), kind="stable")]
    batch = min(int((point[columns] % 1 > 0.5).sum()), int(SETTINGS.dive_batch * len(columns)))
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
    for generous in False, True:
        settled, held = np.zeros((2, len(point)), dtype=bool)
        for block, rows in model.placements:
            integer, room = model.integer[rows.x], room_used(rows, point, generous=generous)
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
