"""Whole items for a cache, in the room that a relaxed point gives it."""

import math
from collections.abc import Iterator

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.blocks.placement import PlacementBlockData, PlacementRows
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.network.instance import tables_of

WHOLE = 1e-6  # a value this near an integer is one
_TIE_BREAK = 1e-3  # how far a pair's worth can move it up among the fractions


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


def packings(
    model: CompiledModel, point: Floats, worth: Floats, bounds: tuple[Floats, Floats], share: float
) -> Iterator[tuple[Floats, Floats]]:
    """Bounds that settle this share of the caches that hold fractions, the fullest first.

    Each takes its largest fractions, and fills up with what is worth most. The first bounds suit a
    host that limits the storage, and the second, with more room, one that limits the cost.
    """
    lower, upper = bounds
    for generous in False, True:
        settled, held = np.zeros((2, len(point)), dtype=bool)
        for block, rows in model.placements:
            integer, room = model.integer[rows.x], room_used(rows, point, generous=generous)
            split = integer & (np.abs(point[rows.x] - np.round(point[rows.x])) > WHOLE)
            nodes = np.unique(rows.node[split])
            nodes = nodes[np.argsort(-room[nodes], kind="stable")][: math.ceil(share * len(nodes))]
            own = np.isin(rows.node, nodes) & integer
            settled[rows.x] = own if share < 1 else integer
            held[rows.x] = ~own & (point[rows.x] > 0.5)
            if len(at := np.flatnonzero(own & (upper[rows.x] > 0))):
                at = at[np.argsort(rows.node[at], kind="stable")]
                x = rows.x[at]
                held[x] = _best(_pairs(block, rows, at, room), point[x], worth[x], lower[x] > 0)
        yield np.where(settled, held, lower), np.where(settled, held, upper)


def _pairs(block: PlacementBlockData, rows: PlacementRows, at: Ints, room: Ints) -> Pairs:
    tables, keys = tables_of(block.instance), np.array(list(block.x), dtype=np.int64)[at]
    size, refill = rows.size[at], np.minimum(tables.refill, room)
    return Pairs(keys, rows.node[at], size, tables.fetched(keys), room, refill, keys[:0])


def _best(pairs: Pairs, x: Floats, worth: Floats, held: Mask) -> Mask:
    density = np.maximum(worth, 0.0) / pairs.item_size
    score = x * (x > WHOLE) + _TIE_BREAK * density / (density.max() or 1.0)
    return best_per_node(pairs, score * pairs.item_size, held)
