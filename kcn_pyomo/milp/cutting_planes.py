"""The cuts that lift a LinkCostBlock's `cost` to the true cost, where a solver has been."""

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.blocks.cost_rows import FAINTEST, STEEPEST, spread_tangents
from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.milp.flows import Flows
from kcn_pyomo.network.queues import SATURATED

# HiGHS can wrongly discard a branch over a row whose coefficients are further apart than this.
_STEEPEST_SAFE = 1e6
_NEAREST_TO_ONE = 1e-9
_NO_TRAFFIC = 1e-12  # rounding in a load that is no sum of whole requests
_APPROACH = 8  # each tangent near a load of 1 is at most this many times nearer than the last


class CuttingPlanes:
    """`cuts` holds every row drawn so far. Each is valid at all true costs.

    `excess_unit` is the unit in which a solver should see each excess. It grows with the tangents.
    """

    def __init__(self, block: LinkCostBlockData, columns: Columns) -> None:
        self.block, self.queues, self.rows = block, block.queues, block.rows(columns)
        links, self._link_row = np.unique(self.queues.link, return_inverse=True)
        self.expressions = [block.listed_load(link) for link in links.tolist()]
        self.link_loads, self._constant = columns.linear(self.expressions, [block] * len(links))
        self.total = columns.linear([block.cost.expr], [block])  # its row and its constant
        self.derived = np.append(self.rows.excess, self.rows.load)
        self.cuts: list[Rows] = []
        self.excess_unit = np.ones(len(self.queues))
        self._drawn: set[tuple[int, float]] = set()
        self._placements_cut: set[tuple[int, bytes]] = set()
        self._steepest_at = np.zeros(len(self.queues))

    def draw(self, queue: Ints, load: Floats, *, steep: bool = False) -> Ints:
        """Add the tangents at these loads that are new, and return their queues.

        Only if `steep` are those included that need a coarser unit for the excess.
        """
        slope = self.queues.costs.tangents(load, queue).slope
        scaled = slope * self.queues.max_load[queue] / self.queues.unit[queue]
        steepest = STEEPEST if steep else _STEEPEST_SAFE * self.excess_unit[queue]
        new = (scaled > 0) & (scaled <= steepest)
        unit = np.exp2(np.ceil(np.log2(scaled[new] / _STEEPEST_SAFE)))
        np.maximum.at(self.excess_unit, queue[new], unit)
        np.maximum.at(self._steepest_at, queue[new], load[new])
        for at in np.flatnonzero(new).tolist():
            tangent = int(queue[at]), float(slope[at])
            new[at] = tangent not in self._drawn
            self._drawn.add(tangent)
        if new.any():
            self.cuts.append(self.rows.tangents(queue[new], load[new]))
        return queue[new]

    def draw_spread(self, error: float | None = None) -> None:
        """Tangents over all loads that miss by at most this share; by default, the block's own."""
        points = self.rows.plain_points if error is None else spread_tangents(self.queues, error)
        self.draw(*points[:2])

    def loads(self, point: Floats) -> tuple[Floats, Floats]:
        """Each queue's load, and how far it is chosen."""
        queues, share = self.queues, np.append(point, 1.0)[self.rows.chosen]
        if (share % 1 == 0).all():
            listed = (self.link_loads.activity(point) + self._constant)[self._link_row]
            return np.maximum(listed, 0.0) * queues.load_factor * share, share
        load = queues.max_load * np.clip(point[self.rows.load] / np.maximum(share, 1e-9), 0, 1)
        return load, share

    def make_true(self, point: Floats, whole: Flows | None, error: float) -> bool:
        """Put the true costs in the point, cut it off if it understated them, and say if it is
        stable. `whole` is the source of the loads, if they are those of a whole placement.

        Shortfalls that add up to less than the share `error` of the cost are let be.
        """
        queues, rows = self.queues, self.rows
        load, share = self.loads(point)
        stable = load < np.where(queues.built, SATURATED, 1e-300 if whole else _NO_TRAFFIC)
        near = np.where(stable, load, 1 - _NEAREST_TO_ONE) * queues.built
        excess = np.maximum(queues.costs.value(near) - queues.idle, 0.0) * share / queues.unit
        allowed = error * (excess * stable) @ queues.unit / max(len(queues), 1) / queues.unit
        short = ~stable | (excess - point[rows.excess] > FAINTEST + 1e-10 * excess + allowed)
        # Slopes blow up near 1. Unless the load is that of a real placement, approach it in steps.
        cautious = np.minimum(near, 1 - np.maximum((1 - self._steepest_at) / _APPROACH, 1e-9))
        if whole is not None:
            short[self.draw(np.flatnonzero(short & stable), load[short & stable], steep=True)] = (
                False
            )
            for queue in np.flatnonzero(short).tolist():
                crossing = whole.crossing(queues.link[queue], point)
                self._cut_placement(queue, crossing, excess[queue] if stable[queue] else np.inf)
        self.draw(np.flatnonzero(short), cautious[short], steep=whole is None)
        point[rows.excess] = excess
        point[rows.load] = share * load / np.where(queues.max_load > 0, queues.max_load, np.inf)
        one_rate_each = np.abs(np.bincount(self._link_row, share) - 1) < 1e-6
        return bool(stable.all() and one_rate_each.all())

    def _cut_placement(self, queue: int, crossing: Ints, excess: float) -> None:
        """Where tangents cannot help: a link that keeps all these requests costs at least this.

        It holds because costs never fall with the load, and it needs no precision in the load.
        """
        if (identity := (queue, crossing.tobytes())) in self._placements_cut:
            return
        self._placements_cut.add(identity)
        all_one = np.append(crossing, self.rows.chosen[queue])
        all_one, row = all_one[all_one >= 0], np.zeros(1, dtype=np.int64)
        relief = -1 / min(excess, STEEPEST) if excess < np.inf else 0.0
        entries = (row, all_one, 1.0), (row, self.rows.excess[[queue]], relief)
        self.cuts.append(Rows.of(1, *entries, upper=len(all_one) - 1.0))
