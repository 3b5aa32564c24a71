"""The nearest fractional placement, by Newton's method on each node's price for room."""

from functools import partial

import numpy as np

from kcn_pyomo.network import threads
from kcn_pyomo.network.arrays import Floats
from kcn_pyomo.network.compiled import Pairs


class Projection:
    """Keeps the prices from one call to the next, which then takes a step or two.

    `tolerance` is a share of each node's room.
    """

    def __init__(self, pairs: Pairs, tolerance: float = 1e-4) -> None:
        self._pairs, self._onto = pairs, partial(_onto, tolerance)
        caches = np.flatnonzero(np.diff(pairs.node_start))
        part = pairs.node_start[caches] // threads.PART_SIZE
        self._parts = np.split(caches, np.flatnonzero(np.diff(part)) + 1) if len(caches) else []
        self._size = pairs.item_size.astype(np.float64)
        self._room_price, self._refill_price = np.zeros((2, len(pairs.room)))

    def __call__(self, target: Floats, step_size: Floats) -> Floats:
        """Distances are weighted by 1 / `step_size`."""
        pairs, x = self._pairs, np.empty(len(target))
        room, refill = pairs.usable

        def project(nodes: np.ndarray) -> None:
            own = slice(pairs.node_start[nodes[0]], pairs.node_start[nodes[-1] + 1])
            first, size = pairs.node_start[nodes] - own.start, self._size[own]
            most: Floats | float = 1.0
            # The refill limit lies inside the capacity, so what it allows is a cap for that.
            if pairs.limits_refill:
                row = size * pairs.fetched[own], refill[nodes], self._refill_price[nodes]
                most, self._refill_price[nodes] = self._onto(
                    target[own], step_size[own], most, first, *row
                )
            row = size, room[nodes], self._room_price[nodes]
            x[own], self._room_price[nodes] = self._onto(
                target[own], step_size[own], most, first, *row
            )

        threads.in_parallel(project, self._parts)
        return x

    def refill_price(self, target: Floats, step_size: Floats) -> Floats:
        """What each node charges for fetching in this projection, beyond its price for room."""
        self(target, step_size)
        return np.maximum(self._refill_price - self._room_price, 0.0)


def _onto(
    tolerance: float,
    target: Floats,
    step_size: Floats,
    most: Floats | float,
    first: np.ndarray,
    size: Floats,
    limit: Floats,
    price: Floats,
) -> tuple[Floats, Floats]:
    counts, pull = np.concatenate((first[1:], [len(target)])) - first, step_size * size
    low = np.zeros(len(first))
    high = np.maximum.reduceat(np.divide(target, pull, np.zeros(len(pull)), where=pull > 0), first)
    price, slack = np.maximum(np.minimum(price, high), 0.0), tolerance * limit
    for _ in range(40):
        x = np.minimum(np.maximum(target - pull * price.repeat(counts), 0.0), most)
        surplus = np.add.reduceat(x * size, first) - limit
        wrong = (surplus > slack) | ((surplus < -slack) & (price > 0))
        if not wrong.any():
            break
        low, high = np.where(surplus > 0, price, low), np.where(surplus < 0, price, high)
        speed = np.add.reduceat(pull * size * ((x > 0) & (x < most)), first)
        newton = np.maximum(price + surplus / np.maximum(speed, 1e-200), 0.0)
        inside = ((newton > low) | (low == 0) & (surplus < 0)) & (newton < high)
        price = np.where(wrong, np.where(inside, newton, (low + high) / 2), price)
    return x, price
