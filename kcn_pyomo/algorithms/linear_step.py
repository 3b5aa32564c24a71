"""Continuous greedy's linear step as an LP over a placement block."""

from typing import Any

import numpy as np

from kcn_pyomo.blocks.placement import PlacementBlockData, values_of
from kcn_pyomo.engine.highs import HighsSession
from kcn_pyomo.engine.program import Program
from kcn_pyomo.errors import InputError
from kcn_pyomo.network.arrays import Floats
from kcn_pyomo.network.forest import Forest

NO_PLACEMENT = "No placement meets the model's constraints. Loosen or remove one of them."


class LinearStep:
    """Maximises weights on the forest's variables under every active constraint of the model.

    The model is compiled once; each call changes only the objective.
    """

    def __init__(self, block: PlacementBlockData, forest: Forest) -> None:
        variables: list[Any] = block._variables(forest.keys)
        self.program = Program(block.model(), also=block.x.values())
        self._session = HighsSession(self.program)
        columns = self.program.columns(variables)
        self._free = np.flatnonzero(columns >= 0)
        self._columns = columns[self._free]
        self._fixed_values = values_of(variables)

    def on_columns(self, weights: Floats) -> Floats:
        spread = np.zeros(len(self.program.lower))
        spread[self._columns] = weights[self._free]
        return spread

    def __call__(self, weights: Floats) -> Floats:
        values = self._session.maximise(self.on_columns(weights))
        if values is None:
            raise InputError(NO_PLACEMENT)
        vertex = self._fixed_values.copy()
        vertex[self._free] = values[self._columns]
        return vertex
