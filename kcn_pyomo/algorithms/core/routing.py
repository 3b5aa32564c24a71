"""The best routing of a whole placement: a convex flow problem, by column generation.

Each commodity starts on one option. An LP may move shares to the others that its link prices show
to be cheaper, and prices the links by tangents, drawn where its solutions put the loads. Its
solutions are vertices, so few requests are split.
"""

import math

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, contains, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.link_costs import LinkCosts
from kcn_pyomo.engine.highs import SCALED_OBJECTIVE, RestrictedMaster
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices

_MOST_ROUNDS = 200
_AVERAGING_ROUNDS = 10  # a few cheap guesses at the prices save the LP most of its columns
_COMFORTABLE = 0.95  # from a higher load, tangents would start too steep for the LP
_HIGHEST_LOAD = 1 - 1e-8  # where a cost that stays finite up to a load of 1 has to stop
_STEEPEST = 1e13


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
    options = _options_under(choices, keys)
    slope = _guessed_prices(options, costs) if slope is None else slope
    shares = _all_on_cheapest(options, slope)
    if options.term_count > len(options.rate):
        shares, peak_slope = _lower_peak(options, shares, budget, gap, _COMFORTABLE)
        if math.isinf(costs.total(options.loads(shares))):
            return options.streams(shares), peak_slope
        shares, slope = _lower_cost(options, shares, costs, budget, gap, slope)
    return options.streams(shares), slope


def least_peak_routing(choices: Choices, keys: Ints, budget: Budget, gap: float) -> Streams:
    options = _options_under(choices, keys)
    shares = _all_on_cheapest(options, np.ones(len(options.base_load)))
    return options.streams(_lower_peak(options, shares, budget, gap, 0.0)[0])


def _options_under(choices: Choices, keys: Ints) -> Choices:
    return choices.restricted(np.zeros(choices.size, dtype=bool), contains(keys, choices.keys))


def _all_on_cheapest(options: Choices, slope: Floats) -> Floats:
    shares = np.zeros(options.term_count)
    shares[options.cheapest(options.term_weights(slope))] = 1.0
    return shares


def _guessed_prices(options: Choices, costs: LinkCosts) -> Floats:
    load = options.base_load
    for done in range(_AVERAGING_ROUNDS):
        slope = costs.tangents(np.minimum(load, _COMFORTABLE)).slope
        load = load + (options.loads(_all_on_cheapest(options, slope)) - load) / (done + 1)
    return costs.tangents(np.minimum(load, _COMFORTABLE)).slope


def _lower_peak(
    options: Choices, shares: Floats, budget: Budget, gap: float, enough: float
) -> tuple[Floats, Floats]:
    links, slope = options.meter.links, np.ones(len(options.base_load))
    first = peak = float(options.loads(shares)[:links].max(initial=0.0))
    if peak <= enough:
        return shares, slope
    master = _Master(options, shares, np.full(len(slope), first), np.inf, [SCALED_OBJECTIVE])
    master.add_lines(
        np.zeros(links, np.int64), np.arange(links), np.zeros(links), np.ones(links) / first
    )
    for _ in range(_MOST_ROUNDS):
        if (found := master.solve(budget)) is None:
            break
        shares, slope, bound = found
        peak = float(options.loads(shares)[:links].max())
        closed = peak - bound * first / SCALED_OBJECTIVE <= gap * peak
        if peak <= enough or closed or not master.add_cheaper(slope):
            break
    return shares, slope


def _lower_cost(
    options: Choices, best: Floats, costs: LinkCosts, budget: Budget, gap: float, slope: Floats
) -> tuple[Floats, Floats]:
    load, idle = options.loads(best), costs.idle()
    least, every = costs.total(load), np.arange(len(load))
    if least <= idle.sum():
        return best, slope
    scale = SCALED_OBJECTIVE / (least - idle.sum())
    unit = options.load_unit
    master = _Master(options, best, unit, max(_HIGHEST_LOAD, load.max()), [1.0] * len(load))
    steepest = np.zeros(len(load))

    def draw(rows: Ints, at: Floats) -> None:
        lines = costs.tangents(at, rows)
        steepest[rows] = np.maximum(steepest[rows], at)
        # A share of a tangent lies under the cost too, and HiGHS refuses one that is too steep.
        share = scale / np.maximum(lines.slope * unit[rows] * scale / _STEEPEST, 1.0)
        master.add_lines(rows, rows, (lines.intercept - idle[rows]) * share, lines.slope * share)

    used = np.flatnonzero(options.peak_load > 0)
    for toward, share in (0, 0), (0, 0.05), (0, 0.3), (unit, 0.05), (unit, 0.3):
        draw(used, (load + share * (toward - load))[used])
    for _ in range(_MOST_ROUNDS):
        if (found := master.solve(budget)) is None:
            break
        shares, scaled_slope, bound = found
        load, slope = np.maximum(options.loads(shares), 0.0), scaled_slope / scale
        if (cost := costs.total(load)) < least:
            best, least = shares, cost
        if least - idle.sum() - bound / scale <= gap * least:
            break
        # Slopes blow up near 1, so tangents approach it in steps.
        at = np.minimum(load, 1 - (1 - steepest) / 8)
        short = costs.per_link(load) - idle - master.epigraph / scale > gap * least / len(every)
        draw(every[short], at[short])
        if not (master.add_cheaper(scaled_slope) or short.any()):
            break
    return best, slope


class _Master:
    """Columns: each row's load in its `unit`, the epigraph variables that make up the objective,
    and then moves: shares that leave a commodity's first option for another."""

    def __init__(
        self, options: Choices, shares: Floats, unit: Floats, ceiling: float, objective: list[float]
    ) -> None:
        self._options, self._unit, self._lp = options, unit, RestrictedMaster(len(options.rate))
        self._first = options.cheapest(-shares)
        self._moves = np.empty(0, dtype=np.int64)
        self._listed = np.zeros(options.term_count, dtype=bool)
        self._listed[self._first] = True
        self.epigraph = np.zeros(len(objective))
        cost = np.append(np.zeros(len(unit)), objective)
        upper = np.append(ceiling / unit, np.full(len(objective), np.inf))
        self._lp.add_columns(cost, np.zeros(len(cost)), upper)
        start = options.loads(self._listed.astype(np.float64)) / unit
        self._lp.add_rows(start, start, sparse.eye_array(len(unit), len(cost)))
        self._add_moves(np.flatnonzero((shares > 0) & ~self._listed))

    def add_lines(self, epigraph: Ints, rows: Ints, intercept: Floats, slope: Floats) -> None:
        """`epigraph >= intercept + slope * load of the row`."""
        line = np.tile(np.arange(len(rows)), 2)
        values = np.append(np.ones(len(rows)), -slope * self._unit[rows])
        columns = np.append(len(self._unit) + epigraph, rows)
        matrix = sparse.csr_array((values, (line, columns)), (len(rows), self._lp.shape[1]))
        self._lp.add_rows(intercept, np.full(len(rows), np.inf), matrix)

    def add_cheaper(self, slope: Floats) -> bool:
        """Let each commodity move to its cheapest option. Return whether any is new."""
        options = self._options
        price = options.term_weights(slope)
        cheapest = options.cheapest(price)
        now = options.least(np.where(self._listed, price, np.inf))
        moves = cheapest[price[cheapest] < now * (1 - 1e-11)]
        self._add_moves(moves)
        return len(moves) > 0

    def solve(self, budget: Budget) -> tuple[Floats, Floats, float] | None:
        """The shares, the rows' prices, and what the objective could be with every option."""
        if (values := (outcome := self._lp.solve(budget)).values) is None:
            return None
        duals, objective = self._lp.duals(), outcome.bound
        options, rows = self._options, len(self._unit)
        self.epigraph, moved = np.split(values[rows:], [len(self.epigraph)])
        shares = np.zeros(options.term_count)
        shares[self._moves] = np.clip(moved, 0.0, 1.0)
        gone = sum_by(options.commodity, shares, len(self._first))
        shares[self._first] = np.maximum(1 - gone, 0.0)
        shares /= np.maximum(gone, 1.0)[options.commodity]
        slope = np.maximum(duals[:rows] / self._unit, 0.0)
        price = options.term_weights(slope)
        saving = options.least(np.where(self._listed, price, np.inf)) - options.least(price)
        return shares, slope, objective - float(saving.sum())

    def _add_moves(self, moves: Ints) -> None:
        options, commodity = self._options, self._options.commodity[moves]
        relief = options.columns(self._first[commodity]) - options.columns(moves)
        self._lp.add_moves(sparse.diags_array(1 / self._unit) @ relief, commodity)
        self._moves = np.append(self._moves, moves)
        self._listed[moves] = True
