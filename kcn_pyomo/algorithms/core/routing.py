"""The best routing of a whole placement: a convex flow problem, by column generation.

Each commodity starts on one option. A restricted master LP may move shares to the others that its
link prices show to be cheaper. It sees each link's cost as chords, which are shortest around the
load of its last solution. Its solutions are vertices, so few requests are split.
"""

import math

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, contains, sum_by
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
    slope = _guessed_prices(options, costs) if slope is None else slope
    shares = _all_on_cheapest(options, slope)
    if options.term_count > len(options.rate):
        shares, peak_slope = _lower_peak(options, shares, budget, gap, SETTINGS.comfortable_load)
        if math.isinf(costs.total(options.loads(shares))):
            return options.streams(shares), peak_slope
        shares, slope = _lower_cost(options, shares, costs, budget, gap)
    elif (load := options.loads(shares)).max(initial=0.0) < _HIGHEST_LOAD:
        slope = costs.tangents(load).slope
    else:
        slope = (load == load.max()).astype(np.float64)
    return options.streams(shares), slope


def least_peak_routing(
    choices: Choices, keys: Ints, budget: Budget, gap: float
) -> tuple[Streams, Floats]:
    options = _options_under(choices, keys, budget)
    shares = _all_on_cheapest(options, np.ones(len(options.base_load)))
    shares, slope = _lower_peak(options, shares, budget, gap, 0.0)
    return options.streams(shares), slope


def _options_under(choices: Choices, keys: Ints, budget: Budget) -> Choices:
    budget.spend(SETTINGS.routing.of(choices.term_count))
    return choices.restricted(np.zeros(choices.size, dtype=bool), contains(keys, choices.keys))


def _all_on_cheapest(options: Choices, slope: Floats) -> Floats:
    shares = np.zeros(options.term_count)
    shares[options.cheapest(options.term_weights(slope))] = 1.0
    return shares


def _guessed_prices(options: Choices, costs: LinkCosts) -> Floats:
    """The method of successive averages."""
    load = options.base_load
    for done in range(SETTINGS.averaging_rounds):
        slope = costs.tangents(np.minimum(load, SETTINGS.comfortable_load)).slope
        load = load + (options.loads(_all_on_cheapest(options, slope)) - load) / (done + 1)
    return costs.tangents(np.minimum(load, SETTINGS.comfortable_load)).slope


def _lower_peak(
    options: Choices, shares: Floats, budget: Budget, gap: float, enough: float
) -> tuple[Floats, Floats]:
    """The master's one column of its own is the peak."""
    slope = (np.arange(len(options.base_load)) < options.meter.links).astype(np.float64)

    def peak_of(shares: Floats) -> float:
        return float(options.loads(shares)[slope > 0].max(initial=0.0))

    if peak_of(shares) > enough:  # the least total load has a peak that is not far off
        shares = min(shares, _all_on_cheapest(options, slope), key=peak_of)
    if (first := peak_of(shares)) <= enough:
        return shares, slope
    unit = np.where(slope > 0, first, np.inf)
    master = _Master(options, shares, unit, sparse.csc_array(slope[:, None]))
    for _ in range(SETTINGS.routing_rounds):
        if not master.solve(np.array([SCALED_OBJECTIVE]), np.array([np.inf]), budget):
            break
        peak, bound = peak_of(master.shares), master.bound * first / SCALED_OBJECTIVE
        if peak <= enough or peak - bound <= gap * peak or not master.add_cheaper():
            break
    return master.shares, master.slope


def _lower_cost(
    options: Choices, best: Floats, costs: LinkCosts, budget: Budget, gap: float
) -> tuple[Floats, Floats]:
    """The master's own columns are each row's present load, and the chords up and down from it."""
    load, idle = options.loads(best), float(costs.idle().sum())
    # Near saturation, the LP's tolerance must be small beside what is left of a link.
    unit = np.minimum(options.load_unit, 1e5 * np.maximum(1 - load, 1 - _HIGHEST_LOAD))
    least, slope, each = costs.total(load), costs.tangents(load).slope, sparse.eye_array(len(load))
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
        moved = np.maximum(options.loads(master.shares), 0.0)
        if improved := (total := costs.total(moved)) < least:
            best, least, load = master.shares, total, moved
        if -master.bound / scale <= gap * least / 2 or not (master.add_cheaper() or improved):
            break
    return best, slope


class _Master:
    """Each row's load, in its `unit`, is at most what the columns `own` give it. The other columns
    are moves: shares that leave a commodity's first option for another.

    A solve sets `shares`, the rows' prices `slope`, and the objective's `bound` over all options.
    """

    def __init__(self, options: Choices, shares: Floats, unit: Floats, own: SparseMatrix) -> None:
        self._options, self._unit, self._lp = options, unit, RestrictedMaster(len(options.rate))
        self.shares, self.slope, self.bound = shares, 1 / unit, -math.inf
        self._first = options.cheapest(-shares)
        self._moves = self._cheaper = np.empty(0, dtype=np.int64)
        self._listed = np.zeros(options.term_count, dtype=bool)
        self._listed[self._first] = True
        start = options.loads(self._listed.astype(np.float64)) / unit
        self._lp.add_columns(*np.zeros((3, own.shape[1])))
        self._lp.add_rows(start, np.full(len(unit), np.inf), own)
        self._add_moves(np.flatnonzero((shares > 0) & ~self._listed))

    def solve(self, cost: Floats, upper: Floats, budget: Budget, fixed: int = 0) -> bool:
        """With these costs and limits of its own columns, of which the first are `fixed` there."""
        options, moves = self._options, len(self._moves)
        budget.spend(SETTINGS.routing_round.of(options.term_count))
        lower = np.append(upper[:fixed], np.zeros(len(upper) - fixed + moves))
        self._lp.set_objective(np.append(cost, np.zeros(moves)))
        self._lp.set_bounds(lower, np.append(upper, np.ones(moves)))
        if (values := (outcome := self._lp.solve(budget)).values) is None:
            return False
        shares = np.zeros(options.term_count)
        shares[self._moves] = np.clip(values[len(cost) :], 0.0, 1.0)
        gone = sum_by(options.commodity, shares, len(self._first))
        shares[self._first] = np.maximum(1 - gone, 0.0)
        self.shares = shares / np.maximum(gone, 1.0)[options.commodity]
        slope = np.maximum(self._lp.duals()[: len(self._unit)], 0.0) / self._unit
        least = _LEAST_PRICE * max(float(slope @ options.loads(self.shares)), SCALED_OBJECTIVE)
        too_large = options.peak_load / self._unit > 1 / np.sqrt(_LEAST_PRICE)
        self.slope = np.maximum(slope, least / self._unit * too_large)
        price = options.term_weights(self.slope)
        cheapest, now = (
            options.cheapest(price),
            options.least(np.where(self._listed, price, np.inf)),
        )
        self._cheaper = cheapest[price[cheapest] < now * (1 - 1e-11)]
        self.bound = outcome.bound - float((now - price[cheapest]).sum())
        return True

    def add_cheaper(self) -> bool:
        """Let each commodity move to its cheapest option. Return whether any is new."""
        self._add_moves(self._cheaper)
        return len(self._cheaper) > 0

    def _add_moves(self, moves: Ints) -> None:
        options, commodity = self._options, self._options.commodity[moves]
        relief = options.columns(self._first[commodity]) - options.columns(moves)
        self._lp.add_moves(sparse.diags_array(1 / self._unit) @ relief, commodity)
        self._moves = np.append(self._moves, moves)
        self._listed[moves] = True
