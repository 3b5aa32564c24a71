"""The rows of a LinkCostBlock, as matrices over given columns."""

from dataclasses import dataclass

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.blocks.candidate_queues import CandidateQueues
from kcn_pyomo.blocks.tangents import tangent_points
from kcn_pyomo.engine.rows import Rows

HIGHEST_PLAIN_LOAD = 0.9999
# These are in cost units. Solvers misread steeper rows, and cannot see smaller shortfalls.
STEEPEST = 1e11
FAINTEST = 1e-7


def spread_tangents(queues: CandidateQueues, error: float) -> tuple[Ints, Floats, float]:
    """Queues and loads to draw tangents at, and the share of the cost that they can miss."""
    top = np.minimum(queues.max_load, HIGHEST_PLAIN_LOAD)
    return tangent_points(queues.costs, top, error, FAINTEST * queues.unit)


@dataclass(frozen=True, eq=False)
class CostRows:
    """Per queue, the columns of its `excess`, its `load` over its highest, and `chosen` or -1."""

    queues: CandidateQueues
    excess: Ints
    load: Ints
    chosen: Ints
    plain_points: tuple[Ints, Floats]

    def tangents(self, queue: Ints, load: Floats) -> Rows:
        """excess >= (a - C(0)) * chosen + s * load, for the line a + s * load at each load."""
        queues, each = self.queues, np.arange(len(queue))
        lines, unit = queues.costs.tangents(load, queue), queues.unit[queue]
        intercept = (lines.intercept - queues.idle[queue]) / unit
        slope = lines.slope * queues.max_load[queue] / unit
        rows = Rows.of(
            len(each),
            (each, self.excess[queue], 1.0),
            (each, self.load[queue], -slope),
            (each, self.chosen[queue], -intercept),
            lower=intercept * ~queues.optional[queue],
        )
        return rows.take((slope > 0) & (slope <= STEEPEST))

    def plain_tangents(self) -> Rows:
        return self.tangents(*self.plain_points)

    def headroom(self) -> Rows:
        """Keeps a plain solve where its tangents are accurate.

        The last row cuts nothing off. Without it, presolve takes an excess whose price is under its
        tolerance for free, and sets it to its upper bound.
        """
        queues = self.queues
        high = np.flatnonzero(queues.max_load > HIGHEST_PLAIN_LOAD)
        entries = np.arange(len(high)), self.load[high], queues.max_load[high]
        most = queues.costs.value(np.minimum(queues.max_load, HIGHEST_PLAIN_LOAD)) - queues.idle
        total = float((most / queues.unit).sum()) * (1 + 1e-6)
        in_all = Rows.of(min(len(queues), 1), (self.excess * 0, self.excess, 1.0), upper=total)
        return Rows.stack([Rows.of(len(high), entries, upper=HIGHEST_PLAIN_LOAD), in_all])
