"""The best routing of a whole placement: a convex flow problem, by column generation.

Each commodity starts on one path. A restricted master LP may move shares to the others that its
link prices show to be cheaper. It sees each link's cost as chords, which are shortest around the
load of its last solution. Its solutions are vertices, so few requests are split.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, contains, largest_in_group, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.link_costs import LinkCosts, chords
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE, RestrictedMaster
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.settings import SETTINGS

_HIGHEST_LOAD = 1 - 1e-8  # where a cost that stays finite up to a load of 1 has to stop
_LEAST_PRICE = 1e-12  # of all that is paid; it keeps loads too large for the LP out of it


def best_routing(
    choices: Choices,
    keys: Ints,
    costs: LinkCosts,
    budget: Budget,
    gap: float = 1e-9,
    slope: Floats | None = None,
) -> tuple[Streams, Floats]:
    """The streams, and the rows' prices that support them. `slope` is a guess at those.

    If no routing is stable, it is the one whose busiest link is least loaded.
    """
    options = _options_under(choices, keys, budget)
    idle = costs.tangents(np.minimum(options.base_load, SETTINGS.comfortable_load)).slope
    best = _all_on_cheapest(options, idle if slope is None else slope)
    if options.term_count > len(options.rate) or not options.lists_paths:
        best, slope = _lower_peak(options, best, budget, gap, SETTINGS.comfortable_load)
        if math.isfinite(costs.total(best.load)):
            best, slope = _lower_cost(options, best, costs, budget, gap)
    elif (load := best.load).max(initial=0.0) < _HIGHEST_LOAD:
        slope = costs.tangents(load).slope
    else:
        slope = (load == load.max()).astype(np.float64)
    return options.streams_along(best.ways), slope


def least_peak_routing(
    choices: Choices, keys: Ints, budget: Budget, gap: float, enough: float = 0.0
) -> tuple[Streams, Floats]:
    """It stops at a peak that is low `enough`."""
    options = _options_under(choices, keys, budget)
    best = _all_on_cheapest(options, np.ones(len(options.base_load)))
    best, slope = _lower_peak(options, best, budget, gap, enough)
    return options.streams_along(best.ways), slope


class _Routing(NamedTuple):
    ways: Streams  # of the commodities
    columns: SparseMatrix  # the loads of each way, at a share of 1

    @classmethod
    def of(cls, options: Choices, taken: Ints) -> "_Routing":
        return cls(options.ways(taken, np.ones(len(taken))), options.columns(taken))

    @property
    def load(self) -> Floats:
        return self.columns @ self.ways.share

    def take(self, which: Ints) -> "_Routing":
        return _Routing(self.ways.take(which), self.columns[:, which])


def _options_under(choices: Choices, keys: Ints, budget: Budget) -> Choices:
    budget.spend(SETTINGS.routing.of(choices.term_count))
    return choices.restricted(np.zeros(choices.size, dtype=bool), contains(keys, choices.keys))


def _all_on_cheapest(options: Choices, slope: Floats) -> _Routing:
    options = options.at(slope)
    return _Routing.of(options, options.cheapest(options.path_prices(slope)))


def _lower_peak(
    options: Choices, best: _Routing, budget: Budget, gap: float, enough: float
) -> tuple[_Routing, Floats]:
    """The master's one column of its own is the peak."""
    slope = (np.arange(len(options.base_load)) < options.meter.links).astype(np.float64)

    def peak_of(routing: _Routing) -> float:
        return float(routing.load[slope > 0].max(initial=0.0))

    if peak_of(best) > enough:  # the least total load has a peak that is not far off
        best = min(best, _all_on_cheapest(options, slope), key=peak_of)
    if (first := peak_of(best)) <= enough:
        return best, slope
    unit = np.where(slope > 0, first, np.inf)
    master = _Master(options, best, unit, sparse.csc_array(slope[:, None]))
    for _ in range(SETTINGS.routing_rounds):
        if not master.solve(np.array([SCALED_OBJECTIVE]), np.array([np.inf]), budget):
            break
        peak, bound = peak_of(master.routing), master.bound * first / SCALED_OBJECTIVE
        if peak <= enough or peak - bound <= gap * peak or not master.add_cheaper():
            break
    return master.routing, master.slope


def _lower_cost(
    options: Choices, best: _Routing, costs: LinkCosts, budget: Budget, gap: float
) -> tuple[_Routing, Floats]:
    """The master's own columns are each row's present load, and the chords up and down from it."""
    load, idle = best.load, float(costs.idle().sum())
    # Near saturation, the LP's tolerance must be small beside what is left of a link.
    unit = np.minimum(options.load_unit, 1e5 * np.maximum(1 - load, 1 - _HIGHEST_LOAD))
    least, slope, each = costs.total(load), costs.tangents(load).slope, sparse.eye_array(len(load))
    if slope @ (load - _all_on_cheapest(options, slope).load) <= gap * least / 2:
        return best, slope  # the Frank-Wolfe gap is closed, as with any linear cost
    signs = np.repeat([1.0, -1.0, 1.0], [1, SETTINGS.chords, SETTINGS.chords])
    master = _Master(options, best, unit, sparse.kron(signs[None], each, "csc"))
    for _ in range(SETTINGS.routing_rounds):
        if least <= idle:
            break
        room = np.minimum(np.maximum(_HIGHEST_LOAD - load, 0.0), options.peak_load)
        width, price = chords(costs, load, room, gap, SETTINGS.chords)
        scale = SCALED_OBJECTIVE / max(least - idle, 1e-3 * float(slope @ load))
        cost = (signs[:, None] * np.vstack((0 * load, price)) * unit * scale).ravel()
        upper = (np.vstack((load, width)) / unit).ravel()
        if not master.solve(cost, upper, budget, fixed=len(load)):
            break
        # The price of a link that is not used may come out as anything up to its first slope.
        slope = np.maximum(master.slope / scale, costs.tangents(0 * load).slope)
        moved = master.routing.load
        if improved := (total := costs.total(moved)) < least:
            best, least, load = master.routing, total, moved
        if -master.bound / scale <= gap * least / 2 or not (master.add_cheaper() or improved):
            break
    return best, slope


class _Master:
    """Each row's load, in its `unit`, is at most what the columns `own` give it. The other columns
    are moves: shares that leave a commodity's first way for another.

    A solve sets `routing`, the rows' prices `slope`, and the objective's `bound` over all options.
    """

    def __init__(self, options: Choices, start: _Routing, unit: Floats, own: SparseMatrix) -> None:
        self._options, self._unit, self._lp = options, unit, RestrictedMaster(len(options.rate))
        self.routing, self.slope, self.bound = start, 1 / unit, -math.inf
        commodity, share = start.ways.request, start.ways.share
        first = largest_in_group(commodity, share)
        self._listed = start.take(np.flatnonzero(first)[np.argsort(commodity[first])])
        self._first = self._listed.columns
        self._lp.add_columns(*np.zeros((3, own.shape[1])))
        self._lp.add_rows(self._first.sum(axis=1) / unit, np.full(len(unit), np.inf), own)
        self._cheaper = start.take(np.flatnonzero((share > 0) & ~first))
        self.add_cheaper()

    def solve(self, cost: Floats, upper: Floats, budget: Budget, fixed: int = 0) -> bool:
        """With these costs and limits of its own columns, of which the first are `fixed` there."""
        options, (ways, columns), count = self._options, self._listed, len(self._options.rate)
        moves = len(ways.request) - count
        budget.spend(SETTINGS.routing_round.of(options.term_count) + 3 * options.pricing_work)
        lower = np.append(upper[:fixed], np.zeros(len(upper) - fixed + moves))
        self._lp.set_objective(np.append(cost, np.zeros(moves)))
        self._lp.set_bounds(lower, np.append(upper, np.ones(moves)))
        if (values := (outcome := self._lp.solve(budget)).values) is None:
            return False
        moved = np.clip(values[len(cost) :], 0.0, 1.0)
        gone = sum_by(ways.request[count:], moved, count)
        share = np.append(np.maximum(1 - gone, 0.0), moved) / np.maximum(gone, 1.0)[ways.request]
        self.routing = _Routing(dataclasses.replace(ways, share=share), columns)
        slope = np.maximum(self._lp.duals()[: len(self._unit)], 0.0) / self._unit
        least = _LEAST_PRICE * max(float(slope @ self.routing.load), SCALED_OBJECTIVE)
        too_large = options.peak_load / self._unit > 1 / np.sqrt(_LEAST_PRICE)
        self.slope = np.maximum(slope, least / self._unit * too_large)
        # Most rows of a peak have no price. Among ways that tie, those on idle links save rounds.
        busy = (self.routing.load / self._unit) ** SETTINGS.tie_power
        slope = self.slope + least * busy / (busy.sum() or 1.0) / self._unit
        options, now = options.at(slope), np.full(count, np.inf)
        cheapest = options.cheapest(price := options.path_prices(slope))
        np.minimum.at(now, ways.request, slope @ columns)
        gain = np.maximum(now - price[cheapest], 0.0)
        better = np.flatnonzero(gain > 1e-11 * now)
        most = round(SETTINGS.new_columns[fixed > 0] * len(slope) + SETTINGS.column_growth * moves)
        better = better[np.argsort(-gain[better], kind="stable")[:most]]
        self._cheaper = _Routing.of(options, cheapest[better])
        self.bound = outcome.bound - float(gain.sum())
        return True

    def add_cheaper(self) -> bool:
        """Let those that gain most move to their cheapest way. Return whether any is new."""
        (ways, columns), listed = self._cheaper, self._listed
        relief = self._first[:, ways.request] - columns
        self._lp.add_moves(sparse.diags_array(1 / self._unit) @ relief, ways.request)
        columns = sparse.hstack((listed.columns, columns), "csc")
        self._listed = _Routing(listed.ways.joined(ways), columns)
        return len(ways.request) > 0
