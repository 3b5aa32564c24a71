"""The cuts that lift a LinkCostBlock's costs and delays to the truth, where a solver has been.

Most are tangents. A link whose faster rates are chosen to a fraction y could send them most of its
traffic, and so buy speed at a discount. In truth they carry y of each request at most. So for any
set S of its requests, of which the tightest is that of those whose terms z add up to less than y,

    traffic at those rates <= sum over S of B[t] * z[t] + y * (the rest of the link's peak)

A source's mean delay is not convex. It waits `v * g(load)` in a queue, where v is what it sends
there. It holds the part `v / load` of the link, and these parts add up to 1. If each source may
have any part p instead, as under a scheduler that favours some, it waits `v * g(v / p)`. That is a
perspective of the convex queue length, so tangents bound it. It is exact where no source is worth
favouring.

Under a tangent of g, the wait is linear in v and in `v * load`, a sum over the link's terms. By
McCormick, for any set S of them,

    v * load >= load - sum over S of B[t] * z[t] - (1 - v) * (the rest of the link's peak)

That is exact where the terms are whole. Where routes split, a branch on the load closes the rest.
"""

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, rank_in_group, sum_by
from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.blocks.loads import SourceDelay
from kcn_pyomo.blocks.queues import FAINTEST, STEEPEST, CostRows, spread_tangents
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import WHOLE, Rows
from kcn_pyomo.evaluation.evaluator import delays_by_source
from kcn_pyomo.milp.flows import Flows, Traffic
from kcn_pyomo.network.instance import tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS

_FAINTEST = 1e-9  # a source's load, or its wait in idle delays, that a solver cannot see
_HIGHEST_TANGENT = 0.999  # a load; steeper rows would be misread
# HiGHS can wrongly discard a branch over a row whose coefficients are further apart than this.
_STEEPEST_SAFE = 1e6
_NEAREST_TO_ONE = 1e-9
_NO_TRAFFIC = 1e-12  # of its largest coefficient: rounding in a load that a solver chose


class SourceDelays:
    """An entry is a source in a queue, and has three columns: what it `sent` over its most, its
    `part` over its highest load, and its `wait` over the time that its most takes on an idle link.
    """

    def __init__(
        self, delays: list[SourceDelay], rows: CostRows, flows: Flows, columns: Columns
    ) -> None:
        self._rows, self._flows, self._queues = rows, flows, (queues := rows.queues)
        self._tables = tables = tables_of(flows.block.instance)
        self._nodes, self.delay, self._unit, sizes, latencies = zip(*delays, strict=True)
        self.delay, unit = np.array(self.delay), np.array(self._unit)
        size, links = sparse.vstack(sizes, format="csr"), len(tables.links)
        used = np.flatnonzero((most := size.sum(axis=1)) > 0)
        usable = queues.max_load > 0
        stream, self.queue = np.nonzero((used[:, None] % links == queues.link) & usable)
        self.source, count = used[stream] // links, len(stream)
        self.sent, self._part, self._wait = (columns.reserve(count) for _ in range(3))
        self.unbounded = np.append(self._part, self._wait)
        shares = sparse.diags_array(1 / most[used]) @ size[used]
        self.traffic = Traffic(
            shares,
            flows.rows.z,
            flows.compiled.commodity,
            stream,
            self.queue,
            self.sent,
            np.ones(count),
        )
        self._latency = np.array(latencies) / unit[:, None]
        self._idle, most = queues.time(np.zeros(count), self.queue), most[used[stream]]
        self._seconds = most * self._idle / unit[self.source]
        asked = sum_by(tables.demand.source, tables.demand.rate, len(tables.nodes))
        volume = most * asked[list(self._nodes)][self.source]
        load = volume / queues.costs.queues.throughput[self.queue]
        self._load = load * (load > _FAINTEST) * (load < 1 / _FAINTEST)
        self._drawn: set[tuple[int, float]] = set()

    def rows(self, lower: Floats, upper: Floats) -> Rows:
        """All but the tangents. The narrower a load's bounds, the nearer these are to the truth."""
        queues, rows, queue, load = self._queues, self._rows, self.queue, self._load
        each, (source, term) = np.arange(len(queues)), np.nonzero(self._latency[:, :-1])
        sources, column = np.arange(len(self.delay)), rows.load
        delay = Rows.of(
            len(sources),
            (sources, self.delay, 1.0),
            (source, self._flows.rows.z[term], -self._latency[source, term]),
            *((self.source, own, -self._seconds) for own in (self.sent, self._wait)),
            lower=self._latency[:, -1],
        )
        rest = (each, column, queues.max_load), (queue, self.sent, -load)
        low, high = (queues.max_load * limit[column] for limit in (lower, upper))
        parts = (queue, self._part, load * high[queue]), (each, rows.chosen, -high)
        at, every = np.flatnonzero(low[queue] > 0), np.arange(len(queue))
        row, sent = np.arange(len(at)), self.sent[at]
        least = np.minimum(self._slowing(np.minimum(low, SATURATED)[queue])[at], 1 / _FAINTEST)
        return Rows.stack([
            delay,
            self.traffic.split(),
            Rows.of(len(each), *rest, lower=0.0),
            Rows.of(len(each), *rest, *parts, upper=high * ~queues.optional),
            Rows.of(len(at), (row, self._wait[at], 1.0), (row, sent, -least), lower=0.0),
            Rows.of(len(queue), (every, self._part, high[queue]), (every, self.sent, -1), lower=0),
        ])  # fmt: skip

    def tangents(self, point: Floats, load: Floats, error: float) -> Rows:
        """Those that the point breaks by over this share of a delay. `load` is each queue's."""
        sent, part, load = point[self.sent], point[self._part], load[self.queue]
        own = np.minimum(sent / np.maximum(part, _FAINTEST), (1 + load) / 2)
        entry = np.tile(np.arange(len(sent)), 2)
        at = np.clip(np.append(load, own), 0.0, _HIGHEST_TANGENT)
        line = self._queues.times.tangents(at, self.queue[entry])
        slope, row = line.slope * at / self._idle[entry], np.arange(len(at))
        cuts = Rows.of(
            len(at),
            (row, self._wait[entry], 1.0),
            (row, self.sent[entry], 1 - line.intercept / self._idle[entry] - 2 * slope),
            (row, self._part[entry], slope * at),
            lower=0.0,
        )
        return self._new(cuts, point, error, entry, at)

    def products(self, link_loads: Traffic, point: Floats, true: Floats, error: float) -> Rows:
        """Likewise the cuts that take `v * load` term by term, for the delays that are short."""
        queues, rows, error = self._queues, self._rows, error * SETTINGS.product_error
        short = true[self._wait] - point[self._wait] > self._allowed(point, error)
        short &= self._short(point, true)[self.source] & (point[self.sent] > WHOLE)
        entry = np.flatnonzero(short)
        queue, sent, each = self.queue[entry], point[self.sent[entry]], np.arange(len(entry))
        unsent, top = np.append(point, 1.0)[rows.chosen[queue]] - sent, queues.max_load[queue]
        (row, z, load), rest = link_loads.within(queues.link[queue], point, unsent)
        load, rest = load * queues.load_factor[queue][row], rest * queues.load_factor[queue]
        met = point[rows.load[queue]] * top - sum_by(row, load * point[z], len(entry))
        at = np.clip((met - unsent * rest) / sent, 0.0, _HIGHEST_TANGENT)
        line = queues.times.tangents(at, queue)
        slope = line.slope / self._idle[entry]
        cuts = Rows.of(
            len(entry),
            (each, self._wait[entry], 1.0),
            (each, self.sent[entry], 1 - line.intercept / self._idle[entry] - slope * rest),
            (each, rows.load[queue], -slope * top),
            (each, rows.chosen[queue], slope * rest),
            (row, z, slope[row] * load),
            lower=-slope * rest * ~queues.optional[queue],
        )
        safe = slope * (rest + sum_by(row, load, len(entry))) < 1 / (1 - _HIGHEST_TANGENT) ** 2
        return self._new(cuts.take(safe), point, error, entry[safe], -1 - at[safe])

    def _allowed(self, point: Floats, error: float) -> Floats:
        """Each entry's part of this share of its source's delay."""
        crossed = sum_by(self.source, np.sign(point[self.sent]), len(self.delay))
        share = point[self.delay] / np.maximum(crossed, 1)
        return error * share[self.source] / self._seconds + 100 * _FAINTEST

    def _new(self, cuts: Rows, point: Floats, error: float, entry: Ints, name: Floats) -> Rows:
        broken = np.flatnonzero(cuts.violation(point) > self._allowed(point, error)[entry])
        names = zip(entry[broken].tolist(), name[broken].tolist(), strict=True)
        new = {key: row for key, row in zip(names, broken, strict=True) if key not in self._drawn}
        self._drawn.update(new)
        return cuts.take(np.array(list(new.values()), dtype=np.int64))

    def evaluate(self, point: Floats, load: Floats, chosen: Floats, *, whole: bool) -> None:
        """Put the true delays in the point. A `whole` placement's come from the one evaluator."""
        queues, terms = self._queues, np.append(point[self._flows.rows.z], 1.0)
        if (chosen % 1 == 0).all():
            sent = (self.traffic.matrix @ terms)[self.traffic.stream]
            point[self.sent] = sent * chosen[self.queue]
        sent, own = point[self.sent], load[self.queue]
        point[self._part] = sent / np.where(own > 0, own, np.inf)
        point[self._wait] = sent * self._slowing(own)
        queued = sum_by(self.source, self._seconds * (sent + point[self._wait]), len(self.delay))
        point[self.delay] = self._latency @ terms + queued
        if whole:
            keys, splits, listed = self._flows.evaluated
            seconds = self._tables.links.queues.delay(listed * (listed < SATURATED))
            seconds[queues.link[chosen > 0]] = queues.time(load)[chosen > 0]
            delays = delays_by_source(self._tables, keys, splits, seconds)
            point[self.delay] = delays[list(self._nodes)] / self._unit

    def too_steep(self, point: Floats, load: Floats) -> list[tuple[int, int, float]]:
        """The queue, column and true value of each wait that is understated beyond the tangents."""
        sent = (self.traffic.matrix @ np.append(point[self.traffic.z], 1.0))[self.traffic.stream]
        true = sent * self._slowing(own := load[self.queue]) * (1 - _FAINTEST)
        short = (own > _HIGHEST_TANGENT) & (true > point[self._wait] * (1 + WHOLE) + WHOLE)
        return [(self.queue[at], self._wait[at], true[at]) for at in np.flatnonzero(short)]

    def missed(self, values: Floats, true: Floats) -> Floats:
        """By queue, the waits that a solver's values leave out of delays that they understate."""
        missed = self._seconds * np.maximum(true[self._wait] - values[self._wait], 0.0)
        missed *= self._short(values, true)[self.source]
        return sum_by(self.queue, missed, len(self._queues))

    def linearised(self, values: Floats, true: Floats, margin: float) -> Rows:
        """For heuristics, as they are not valid: the understated delays to first order about the
        true point, and this share more."""
        rows, queue, top = self._rows, self.queue, self._queues.max_load[self.queue]
        chosen = np.append(true, 1.0)[rows.chosen][queue]
        seconds, chosen = self._seconds * (chosen > WHOLE), np.maximum(chosen, WHOLE)
        load = np.minimum(true[rows.load[queue]] * top / chosen, _HIGHEST_TANGENT)
        slope = self._queues.times.tangents(load, queue).slope / self._idle
        slope *= seconds * true[self.sent] / chosen
        fixed = sum_by(self.source, slope * load * (rows.chosen[queue] < 0), len(self.delay))
        return Rows.of(
            len(self.delay),
            (self.source, self._wait, seconds),
            (self.source, self.sent, -seconds * self._slowing(load)),
            (self.source, rows.load[queue], -slope * top),
            (self.source, rows.chosen[queue], slope * load),
            lower=margin * values[self.delay] - fixed,
        ).take(self._short(values, true))

    def _short(self, values: Floats, true: Floats) -> Mask:
        return true[self.delay] > values[self.delay] * (1 + _FAINTEST)

    def _slowing(self, load: Floats) -> Floats:
        """g, for each entry: the wait at this load, over the time on an idle link."""
        return np.maximum(self._queues.time(load, self.queue) / self._idle - 1, 0.0)


class Cuts:
    """`rows_drawn` holds every row drawn so far. Each is valid at all true costs.

    `excess_unit` is the unit in which a solver should see each excess. It grows with the tangents,
    and hides small costs. So those over `steepest` are `refused` until nothing else helps.
    """

    def __init__(
        self, block: LinkCostBlockData, columns: Columns, flows: Flows | None, *, together: bool
    ) -> None:
        """`flows` give the loads, and hold whenever the block does if the two are `together`."""
        self.source = flows if together else None
        self.block, self.queues, self.rows = block, block.queues, block.rows(columns)
        queues = self.queues
        links, self._link_row = np.unique(queues.link, return_inverse=True)
        self.expressions = [block.listed_load(link) for link in links.tolist()]
        if flows:  # a load that a transformation has fixed is still the evaluator's to set
            self.link_loads, self._constant = flows.rows.reading(links)
        else:
            self.link_loads, self._constant = columns.linear(self.expressions, [block] * len(links))
        self.total = columns.linear([block.cost.expr], [block])  # its row and its constant
        self.understated = self.rows.excess
        self.derived = np.append(self.rows.excess, self.rows.load)
        order = np.lexsort((queues.costs.queues.throughput * queues.built, queues.link))
        self._speed = rank_in_group(queues.link[order])[np.argsort(order)]  # among a link's queues
        self.slowest = self.rows.chosen[self._speed == 0][self._link_row][queues.optional]
        self.delays, self._traffic = None, list[Traffic]()
        if flows and (asked := block.source_delays(columns)):
            self.delays = delays = SourceDelays(asked, self.rows, flows, columns)
            self.understated = np.append(self.understated, delays.delay)
            self._traffic = [delays.traffic]
            self.derived = np.r_[self.derived, delays.delay, delays.sent, delays.unbounded]
        if self.source and (queues.offers or self.delays):
            compiled, each = self.source.compiled, np.arange(len(queues))
            loads = sparse.hstack((compiled.matrix, compiled.base_load[:, None]), format="csr")
            carried = queues.link, each, self.rows.load, queues.max_load / queues.load_factor
            self._traffic.append(Traffic(loads, self.source.rows.z, compiled.commodity, *carried))
        self.rows_drawn: list[Rows] = []
        self.excess_unit = np.ones(len(self.queues))
        self.steepest, self.refused = STEEPEST, False
        self._drawn: set[tuple[int, float]] = set()
        self._placements_cut: set[tuple[int, int, bytes]] = set()
        self._steepest_at = np.zeros(len(self.queues))

    def draw(self, queue: Ints, load: Floats, *, steep: bool = False) -> Ints:
        """Add the tangents at these loads that are new, and return their queues.

        Only if `steep` are those included that need a coarser unit for the excess.
        """
        slope = self.queues.costs.tangents(load, queue).slope
        scaled = slope * self.queues.max_load[queue] / self.queues.unit[queue]
        steepest = self.steepest if steep else _STEEPEST_SAFE * self.excess_unit[queue]
        new = (scaled > 0) & (scaled <= steepest)
        self.refused |= steep and bool((scaled > steepest).any())
        unit = np.exp2(np.ceil(np.log2(scaled[new] / _STEEPEST_SAFE)))
        np.maximum.at(self.excess_unit, queue[new], unit)
        np.maximum.at(self._steepest_at, queue[new], load[new])
        for at in np.flatnonzero(new).tolist():
            tangent = int(queue[at]), float(slope[at])
            new[at] = tangent not in self._drawn
            self._drawn.add(tangent)
        if new.any():
            self.rows_drawn.append(self.rows.tangents(queue[new], load[new], np.inf))
        return queue[new]

    def draw_spread(self, error: float | None = None) -> None:
        """Tangents over all loads that miss by at most this share; by default, the block's own."""
        points = self.rows.plain_points if error is None else spread_tangents(self.queues, error)
        self.draw(*points[:2])

    def slivers(self) -> tuple[Ints, Floats]:
        """The terms of which only a sliver fits in a link, and how much. Without a unit of that
        size, a solver's rounding error in one would be a real load."""
        if self.source is None:
            return self.rows.load[:0], np.empty(0)
        queues, parts = self.queues, self.source.compiled.matrix.tocoo()
        room = np.zeros(parts.shape[0])
        np.maximum.at(room, queues.link, queues.max_load / queues.load_factor * (1 + 1e-9))
        sliver = (room[parts.row] > 0) & (room[parts.row] < WHOLE * parts.data)
        return self.source.rows.z[parts.col[sliver]], room[parts.row[sliver]] / parts.data[sliver]

    def involved(self, columns: Mask) -> Mask:
        """The queues whose load, cost, rate or sources' delay is among these columns."""
        own = np.append(columns, False)[[self.rows.load, self.rows.excess, self.rows.chosen]]
        involved = own.any(axis=0) | self.link_loads.touches(columns)[self._link_row]
        if self.delays:
            involved[self.delays.queue[columns[self.delays.delay][self.delays.source]]] = True
        return involved

    def loads(self, point: Floats) -> tuple[Floats, Floats]:
        """Each queue's load, and how far it is chosen."""
        queues, share = self.queues, np.append(point, 1.0)[self.rows.chosen]
        if (share % 1 == 0).all():
            listed = (self.link_loads.activity(point) + self._constant)[self._link_row]
            return np.maximum(listed, 0.0) * queues.load_factor * share, share
        load = queues.max_load * np.clip(point[self.rows.load] / np.maximum(share, 1e-9), 0, 1)
        return load, share

    def separate(self, point: Floats, *, whole: bool, error: float, cut_delays: bool) -> bool:
        """Put the true costs in the point, cut it off if it understated them, and say if it is
        stable. `whole` says that its placement and rates are.

        Shortfalls that add up to less than the share `error` of the cost are let be.
        """
        queues, rows, source = self.queues, self.rows, self.source
        for traffic in self._traffic if queues.offers and not whole else ():
            self._cut_mixed_rates(traffic, point, error)
        (load, share), source = self.loads(point), source if whole else None
        largest = np.minimum(self.link_loads.largest(np.abs(self.link_loads.matrix.data)), 1.0)
        idle = 1e-300 + (0.0 if source else _NO_TRAFFIC * largest[self._link_row])
        stable = load < np.where(queues.built, SATURATED, idle)
        near = np.where(stable, load, 1 - _NEAREST_TO_ONE) * queues.built
        excess = np.maximum(queues.costs.value(near) - queues.idle, 0.0) * share / queues.unit
        allowed = error * (excess * stable) @ queues.unit / max(len(queues), 1) / queues.unit
        short = ~stable | (excess - point[rows.excess] > FAINTEST + 1e-10 * excess + allowed)
        # Slopes blow up near 1. Unless the load is that of a real placement, approach it in steps.
        headroom = np.maximum((1 - self._steepest_at) / SETTINGS.tangent_approach, _NEAREST_TO_ONE)
        decided = source is not None and not source.has_choice
        if decided:
            short[self.draw(np.flatnonzero(short & stable), load[short & stable], steep=True)] = 0
        for queue in np.flatnonzero(short).tolist() if source else ():
            assert source is not None
            crossing = source.crossing(queues.link[queue], point)
            if queues.min_load[queue] >= SATURATED or not len(crossing):
                crossing = crossing[:0]
            elif not queues.built[queue]:  # it carries no request at all, however faint
                crossing = crossing[[point[crossing].argmax()]]
            elif not decided:
                continue
            self._cut_placement(queue, crossing, excess[queue] if stable[queue] else np.inf)
        if self.delays and source and decided:
            for queue, wait, least in self.delays.too_steep(point, load * stable):
                self._cut_placement(queue, source.crossing(queues.link[queue], point), least, wait)
        self.draw(np.flatnonzero(short), np.minimum(near, 1 - headroom)[short], steep=not decided)
        if self.delays:
            given = point.copy()
            self.delays.evaluate(point, near, share, whole=whole)
            cuts = [self.delays.tangents(given, near, error)] if cut_delays else []
            if cut_delays and self.source:
                cuts.append(self.delays.products(self._traffic[-1], given, point, error))
            self.rows_drawn += filter(len, cuts)
        point[rows.excess] = excess
        point[rows.load] = share * load / np.where(queues.max_load > 0, queues.max_load, np.inf)
        one_rate_each = np.abs(np.bincount(self._link_row, share) - 1) < 1e-6
        return bool(stable.all() and one_rate_each.all())

    def _cut_mixed_rates(self, traffic: Traffic, point: Floats, error: float) -> None:
        chosen, count, speed = self.rows.chosen, traffic.matrix.shape[0], self._speed[traffic.queue]
        terms, picked = np.append(point[traffic.z], 1.0), np.append(point, 1.0)[chosen]
        allowed = max(error, SETTINGS.rate_cut_error) * (traffic.matrix @ terms) + FAINTEST
        for slowest in range(1, int(speed.max(initial=0)) + 1):
            fast = speed >= slowest
            own, queue, column = traffic.stream[fast], traffic.queue[fast], traffic.column[fast]
            y = sum_by(own, picked[queue], count)
            carried = sum_by(own, traffic.factor[fast] * point[column], count)
            if not len(mixed := np.flatnonzero((y < 1 - WHOLE) & (carried > allowed))):
                continue
            (row, z, part), rest = traffic.within(mixed, point, y[mixed])
            cuts = Rows.of(
                count,
                (own, column, traffic.factor[fast]),
                (mixed[row], z, -part),
                (own, chosen[queue], -sum_by(mixed, rest, count)[own]),
                upper=0.0,
            )
            if len(broken := mixed[(cuts.violation(point) > allowed)[mixed]]):
                self.rows_drawn.append(cuts.take(broken))

    def _cut_placement(self, queue: int, crossing: Ints, excess: float, wait: int = -1) -> None:
        """Where tangents cannot help: a link that keeps all these requests costs at least this.

        It holds because costs never fall with the load, and it needs no precision in the load.
        Given the column of a source's `wait` there, it bounds that instead.
        """
        if (identity := (queue, wait, crossing.tobytes())) in self._placements_cut:
            return
        self._placements_cut.add(identity)
        all_one = np.append(crossing, self.rows.chosen[queue])
        all_one, row = all_one[all_one >= 0], np.zeros(1, dtype=np.int64)
        relief = -1 / min(excess, STEEPEST) if excess < np.inf else 0.0
        bounded = np.array([self.rows.excess[queue] if wait < 0 else wait])
        entries = (row, all_one, 1.0), (row, bounded, relief)
        self.rows_drawn.append(Rows.of(1, *entries, upper=len(all_one) - 1.0))
