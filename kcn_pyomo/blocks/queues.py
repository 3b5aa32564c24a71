"""The queues that a model's links can be, and the outer approximation of their costs.

A queue is a link at one of its service rates. Its convex cost is bounded from below by tangents.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.blocks.loads import LoadBlockData, carries_nothing
from kcn_pyomo.costs.link_costs import bracket, stable_ceiling
from kcn_pyomo.costs.named import Cost, FormulaCosts, link_costs
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.network.queues import SATURATED, Queues, poisson_pmf
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

HIGHEST_PLAIN_LOAD = 0.9999
_CLEARANCE = 1e-6  # ten times a solver's tolerance
# These are in cost units. Solvers misread steeper rows, and cannot see smaller shortfalls.
STEEPEST = 1e11
FAINTEST = 1e-7
HIGHEST_BOUND = 1e19  # solvers read 1e20 as infinity


class CandidateQueues:
    """Arrays with one entry per queue. A link whose cost is a constant has none.

    `loads` is a LoadBlock, or the links whose loads are the user's own expressions. `offers`
    has the rates of each link that has a choice.
    """

    def __init__(
        self,
        tables: Tables,
        cost: Cost,
        loads: LoadBlockData | Ints,
        offers: Mapping[int, list[float]],
    ) -> None:
        listed, self.offers = tables.links.queues, offers
        if isinstance(loads, LoadBlockData):
            compiled, links = loads.compiled, slice(len(listed))
            base, peak = compiled.base_load[links], compiled.peak_load[links]
            throughput = compiled.meter.throughput[links]
        else:
            (base, peak), throughput = np.zeros((2, len(listed))), listed.throughput
            peak[loads] = np.inf
        queued = np.isfinite(listed.throughput)
        least = base * np.divide(throughput, listed.throughput, out=base * 0, where=queued)
        modelled = queued & ((peak > base) | (least >= SATURATED))
        modelled[list(self.offers)] = True
        queues = [
            (link, rate)
            for link in np.flatnonzero(modelled).tolist()
            for rate in self.offers.get(link, [listed.service_rate[link]])
        ]
        self.link = np.array([link for link, _ in queues], dtype=np.int64)
        rate = np.array([rate for _, rate in queues], dtype=np.float64)
        self.optional, self.built = np.isin(self.link, list(self.offers)), rate > 0
        rate[~self.built] = 1.0  # any curve will do for a link that can carry nothing
        self.costs = link_costs(tables, cost, self.link, rate)
        self.idle = self.costs.idle()
        self.times = FormulaCosts(self.costs.queues, {Queues.delay: 1.0})  # of one unit of size
        others = np.flatnonzero(~modelled)
        self.constant = np.zeros(len(listed))  # per link
        self.constant[others] = link_costs(tables, cost, others).per_link(least[others])

        # What the loads' meter reads, times this, is the queue's load.
        factor = throughput[self.link] / self.costs.queues.throughput
        self.load_factor = np.where(np.isfinite(factor) & self.built, factor, 1.0)
        self.min_load = base[self.link] * self.load_factor * self.built
        self.max_load = np.minimum(peak[self.link] * self.load_factor, 1.0) * self.built
        if isinstance(loads, LoadBlockData):
            self.max_load[carries_nothing(tables, self.costs.queues.throughput)] = 0.0
        if isinstance(loads, LoadBlockData) and not loads.compiled.splits_requests:
            for queue in np.flatnonzero(self.max_load >= SATURATED):
                parts = loads.load_parts(self.link[queue])[1] * self.load_factor[queue]
                self.max_load[queue] = stable_ceiling(self.min_load[queue], parts)

        # Each queue's cost is counted in its own unit, so that solvers' absolute tolerances mean
        # the same on every link and in every unit of time.
        busy = [
            (self.costs.value(np.minimum(self.max_load, load)) - self.idle) * weight
            for load, weight in ((0.9, 1e-2), (0.99, 1e-4), (0.9999, 1e-6))
        ]
        unit = np.max(busy, axis=0)
        # In a unit under the rounding error of the whole cost, fbbt would cut off any excess.
        floor = max(1e-8 * unit.max(initial=0.0), 1e-12 * (self.constant.sum() + self.idle.sum()))
        self.unit = np.maximum(unit, floor or 1.0)

    def __len__(self) -> int:
        return len(self.link)

    def time(self, load: Floats, queue: Ints | None = None) -> Floats:
        return self.times.value(load, queue)

    def time_in_pyomo(self, queue: int, scaled_load: Any) -> Any:
        """`time` as an expression. It stays finite at a load of 1, as a big-M needs."""
        kind, load = self.costs.queues, float(self.max_load[queue]) * scaled_load
        k, spare, waiting = int(kind.channels[queue]), 1 + 1e-15 - load, load
        if k > 1:  # Erlang C, without powers, whose roots would let fbbt blow up its rounding
            *fewer, busy = poisson_pmf(np.arange(k + 1), np.array(float(k))).tolist()
            busy = math.prod([load] * k, start=busy)
            waiting = busy / (busy + spare * reduce(lambda rest, p: rest * load + p, fewer[::-1]))
        wait = waiting / spare * (0.5 if kind.deterministic[queue] else 1.0)
        return (k + wait) / float(kind.throughput[queue])

    def of_link(self, link: int) -> range:
        return range(*np.searchsorted(self.link, [link, link + 1]).tolist())

    def highest_excess(self) -> Floats:
        """The most that each stable queue can cost beyond `idle`, in its unit."""
        return (self.costs.value(np.minimum(self.max_load, SATURATED)) - self.idle) / self.unit

    def keep_under(self, limit: float) -> None:
        """Rule out loads at which one link alone would take the total cost over the limit."""
        if not np.isfinite(limit):
            return
        least = self.costs.value(self.min_load)
        allowed = limit * (1 + 1e-6) - (self.constant.sum() + least.sum()) + least
        _, too_high = bracket(lambda load: self.costs.value(load) <= allowed, self.max_load)
        # Presolve moves a load that is within its tolerance of a bound onto it, at any price.
        too_high = too_high + _CLEARANCE * self.max_load
        lowered = too_high < np.minimum(self.max_load, SATURATED)
        self.max_load = np.where(lowered, too_high, self.max_load)
        self.unit = np.clip(self.unit, limit * 1e-9, limit * 1e-3)


def spread_tangents(queues: CandidateQueues, tolerance: float) -> tuple[Ints, Floats, float]:
    """Queues and loads to draw tangents at, and the share of the cost that they can miss.

    Between two tangents the relative error peaks where they cross, so we measure it there, and
    draw another one at that load until it is small enough. Errors that no solver sees do not count:
    a cost that is flat at zero has no finite set of tangents with a relative error under 1.
    """
    costs, negligible = queues.costs, FAINTEST * queues.unit
    link, drawn_count = np.arange(len(queues)), np.zeros(len(queues))
    low, high = np.zeros(len(queues)), np.minimum(queues.max_load, HIGHEST_PLAIN_LOAD)
    links, points, worst = [link, link], [low, high], 0.0
    for halvings_left in range(SETTINGS.tangent_halvings, -1, -1):
        left, right = costs.tangents(low, link), costs.tangents(high, link)
        turn, drop = right.slope - left.slope, left.intercept - right.intercept
        crossing = np.divide(drop, turn, out=high.copy(), where=turn > 0).clip(low, high)
        value = costs.value(crossing, link)
        drawn = np.maximum(*(line.intercept + line.slope * crossing for line in (left, right)))
        missed = value - np.maximum(drawn, queues.idle[link])
        error = np.divide(missed, value, out=np.zeros(len(link)), where=missed > negligible[link])
        # A user's cost has chords for tangents, and at tiny loads another one may be no nearer.
        own = costs.tangents(crossing, link)
        helps = value - own.intercept - own.slope * crossing < missed / 2
        split = (error > tolerance) & helps & (halvings_left > 0)
        drawn_count += np.bincount(link[split], minlength=len(queues))
        split &= drawn_count[link] <= SETTINGS.most_tangents / tolerance**0.5
        worst = max(worst, float(error[~split].max(initial=0.0)))
        if not split.any():
            break
        link, middle = link[split], crossing[split]
        links.append(link)
        points.append(middle)
        link = np.tile(link, 2)
        low, high = np.concatenate((low[split], middle)), np.concatenate((middle, high[split]))
    return np.concatenate(links), np.concatenate(points), worst


@dataclass(frozen=True, eq=False)
class CostRows:
    """Per queue, the columns of its `excess`, its `load` over its highest, and `chosen` or -1."""

    queues: CandidateQueues
    excess: Ints
    load: Ints
    chosen: Ints
    plain_points: tuple[Ints, Floats]

    def tangents(self, queue: Ints, load: Floats, steepest: float = STEEPEST) -> Rows:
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
        return rows.take((slope > 0) & (slope <= steepest))

    def plain_tangents(self) -> Rows:
        return self.tangents(*self.plain_points)

    @property
    def too_high(self) -> Ints:
        return np.flatnonzero(self.queues.max_load > HIGHEST_PLAIN_LOAD)

    def headroom(self, plus: int = -1, minus: int = -1) -> Rows:
        """Keeps a plain solve where its tangents are accurate, and so cuts off some solutions.

        Bound tightening must not draw on that. It cannot, if given two columns that cancel out.
        The last row cuts nothing off. Without it, presolve takes an excess whose price is under its
        tolerance for free, and sets it to its upper bound.
        """
        queues, high = self.queues, self.too_high
        each = np.arange(len(high))
        spare = (each, each * 0 + plus, 1.0), (each, each * 0 + minus, -1.0)
        loads = (each, self.load[high], queues.max_load[high])
        limits = Rows.of(len(high), loads, *spare, upper=HIGHEST_PLAIN_LOAD)
        cancel = Rows.of(len(high), *spare, lower=0.0).take(each < (plus >= 0))
        total = min(float(queues.highest_excess().sum()) * (1 + 1e-6) + 0.01, HIGHEST_BOUND)
        in_all = Rows.of(min(len(queues), 1), (self.excess * 0, self.excess, 1.0), upper=total)
        return Rows.stack([limits, cancel, in_all])
