"""The user's own placements to start from, completed to a solution of the model."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.placement import PlacementBlockData, placement_block_of
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.milp.subproblem import Subproblem
from kcn_pyomo.network.records import Placement

_COMPLETION_GAP = 1e-2
_COMPLETION_ROUNDS = 5

Start = list[tuple[PlacementBlockData, set[int]]]
"""Placement blocks, each with the ids of the variables that are 1."""


def read_start(start: Mapping[Any, Placement] | None) -> Start:
    if not isinstance(start or {}, Mapping):
        raise InputError(f"start must be {{block: placement}}; got {type(start).__name__}.")
    read = []
    for block, placement in (start or {}).items():
        caches = placement_block_of(block)
        if not (isinstance(placement, Mapping) and all(map(_is_list, placement.values()))):
            raise InputError(f"start[{block.name}] must be {{node: list of items}}.")
        pairs = [(node, item) for node, items in placement.items() for item in items]
        read.append((caches, {id(caches.stores(*pair)) for pair in pairs}))
    return read


def offer_start(start: Start, incumbent: Incumbent) -> None:
    """Fix these placements, and solve for the rest of the model."""
    model = incumbent.model
    lower, upper = model.lower.copy(), model.upper.copy()
    for block, held in start:
        rows = next((rows for own, rows in model.placements if own is block), None)
        if rows is None:
            raise InputError(f"start names {block.name}, which is not in the model being solved.")
        values = np.array([id(x) in held for x in block.x.values()], dtype=np.float64)
        lower[rows.x], upper[rows.x] = (
            np.maximum(lower[rows.x], values),
            np.minimum(upper[rows.x], values),
        )
    if not _complete(incumbent, lower, upper) and not incumbent.budget.spent:
        warn("No solution of the model was found with the placements of start, so it is not used.")


def _is_list(items: object) -> bool:
    return isinstance(items, Iterable) and not isinstance(items, str)


def _complete(incumbent: Incumbent, lower: Floats, upper: Floats) -> bool:
    if (lower > upper).any():
        return False
    for _ in range(_COMPLETION_ROUNDS):
        session = HighsSession(Subproblem(incumbent.model, lower, upper).program, big_m_limit=None)
        found = session.solve(incumbent.budget, gap=_COMPLETION_GAP, magnitude=incumbent.magnitude)
        if found.values is None:
            return False
        if incumbent.offer(found.values).objective < math.inf:
            return True
    return False
