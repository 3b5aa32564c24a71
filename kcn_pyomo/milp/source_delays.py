"""A convex relaxation of each source's mean delay, which is not convex itself.

A source waits `v * g(load)` in a queue, where v is what it sends there. It holds the part
`v / load` of the link, and these parts add up to 1. If each source may have any part p instead, as
under a scheduler that favours some, it waits `v * g(v / p)`. That is a perspective of the convex
queue length, so tangents bound it. It is exact where no source is worth favouring.

Under a tangent of g, the wait is linear in v and in `v * load`, a sum over the link's terms. By
McCormick, for any set S of them,

    v * load >= load - sum over S of B[t] * z[t] - (1 - v) * (the rest of the link's peak)

That is exact where the terms are whole. Where routes split, a branch on the load closes the rest.
"""

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.blocks.queues import CostRows
from kcn_pyomo.blocks.sources import SourceDelay
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import WHOLE, Rows
from kcn_pyomo.evaluation.evaluator import delays_by_source
from kcn_pyomo.milp.flows import Flows, Traffic
from kcn_pyomo.network.instance import tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS

_FAINTEST = 1e-9  # a source's load, or its wait in idle delays, that a solver cannot see
_HIGHEST_TANGENT = 0.999  # a load; steeper rows would be misread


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
            shares, flows.rows.z, flows.request, stream, self.queue, self.sent, np.ones(count)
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
