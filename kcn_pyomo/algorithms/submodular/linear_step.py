"""Continuous greedy's linear step as an LP over a placement block."""

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.placement import PlacementBlockData
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError, SolverError
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation

NO_PLACEMENT = "No placement meets the model's constraints. Loosen or remove one."


class LinearStep:
    """Maximises weights on the forest's variables under every active constraint of the model.

    The model is compiled once; each call changes only the objective.
    """

    def __init__(self, block: PlacementBlockData, forest: Forest) -> None:
        variables = block.variables(block.instance, forest.keys)
        self.model = model = CompiledModel(block.model(), question=pyo.ConcreteModel())
        if not any(block is solved for solved, _ in model.placements):
            raise InputError(f"{block.name} is deactivated, so it has no capacities. Activate it.")
        self.columns = model.columns.of(variables)
        self.placement_columns = model.columns.of(block.x.values())
        for costs in model.costs:
            costs.draw_spread()
        # Every row as it is: one left out changes how HiGHS breaks ties, and so a seed's placement.
        self._session = HighsSession(OuterApproximation(model).program, big_m_limit=None)

    def on_columns(self, weights: Floats) -> Floats:
        spread = np.zeros(len(self.model.lower))
        spread[self.columns] = weights
        return spread

    def __call__(self, weights: Floats) -> Floats:
        vertex = self._session.maximise(self.on_columns(weights))
        if vertex.status == "failed":
            raise SolverError("HiGHS could not solve the linear step. Use solve_model.")
        if vertex.values is None:
            raise InputError(NO_PLACEMENT)
        return vertex.values[self.columns]
