"""The best few variables of each node: the linear step in closed form."""

import numpy as np

from kcn_pyomo.network.arrays import Floats, Mask
from kcn_pyomo.network.forest import Forest

_LOOP_PAYS_FROM = 100  # variables per node


def best_per_node(forest: Forest, score: Floats) -> Mask:
    """At each node, as many variables as it has slots: those with the highest positive scores."""
    chosen = np.zeros(forest.size, dtype=bool)
    start = forest.node_start
    if forest.size < _LOOP_PAYS_FROM * len(forest.slots):
        order = np.lexsort((-score, forest.node))
        chosen[order] = np.arange(forest.size) - start[forest.node] < forest.slots[forest.node]
        return chosen & (score > 0)
    for first, last, slots in zip(start[:-1], start[1:], forest.slots, strict=True):
        if slots >= last - first:
            chosen[first:last] = True
        elif slots > 0:
            chosen[first + np.argpartition(score[first:last], -slots)[-slots:]] = True
    return chosen & (score > 0)


def swap_thresholds(forest: Forest, score: Floats, chosen: Mask) -> tuple[Floats, Floats]:
    """Per variable, its node's lowest chosen score (0 if a slot is free) and highest other one."""
    node_count = len(forest.slots)
    full = np.bincount(forest.node[chosen], minlength=node_count) >= forest.slots
    weakest_in, strongest_out = np.where(full, np.inf, 0.0), np.zeros(node_count)
    np.minimum.at(weakest_in, forest.node[chosen], score[chosen])
    np.maximum.at(strongest_out, forest.node[~chosen], score[~chosen])
    return weakest_in[forest.node], strongest_out[forest.node]
