"""Latency and price as loads, so that the methods need to know of nothing else.

Both are linear in the traffic, and neither is a function of a link's load. So each link gets a
second load, its meter, whose cost is linear and which never comes near 1. Compiled loads then have
a row for each link, followed by a row for each link's meter. Last come the rows of any limits,
which cost nothing, and must stay under 1 as a link's load must.
"""

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.costs.link_costs import Lines, LinkCosts
from kcn_pyomo.network.tables import Tables

_FAINT = 1e-100  # a slope that costs nothing, and still puts a limit's options in order


class Meter:
    """Row k measures link `k % links`: `per_object[k]` x objects + volume / `throughput[k]`.

    A meter's row costs `scale` times its load. Without linear `costs` there are no such rows.
    """

    limits = 0

    def __init__(self, tables: Tables, costs: LinkCosts | None = None) -> None:
        self.links, self.scale = len(tables.links), 0.0
        self.per_object, self.throughput = np.zeros(self.links), tables.links.queues.throughput
        if costs is None or not (costs.per_object.any() or costs.per_size.any()):
            return
        demand = tables.demand
        most = costs.per_object * demand.rate.sum() + costs.per_size * demand.volume.sum()
        self.scale = 2 * float(most.max()) or 1.0
        self.per_object = np.append(self.per_object, costs.per_object / self.scale)
        with np.errstate(divide="ignore"):
            self.throughput = np.append(self.throughput, self.scale / costs.per_size)

    def __len__(self) -> int:
        return len(self.throughput)

    @property
    def prices(self) -> Floats:
        """What each row costs in proportion to its load."""
        row = np.arange(len(self))
        return np.where((row >= self.links) & (row < len(self) - self.limits), self.scale, 0.0)

    def read(self, link: Ints, rate: Floats, volume: Floats) -> tuple[Ints, Ints, Floats]:
        """The loads of some traffic on some links, as entries: (which traffic, row, load)."""
        copies = 2 if self.scale else 1
        which = np.tile(np.arange(len(link)), copies)
        row = np.concatenate([link + self.links * copy for copy in range(copies)])
        load = np.tile(volume, copies) / self.throughput[row]
        if self.scale:
            load += self.per_object[row] * rate[which]
        on = slice(None) if load.all() else load > 0
        return which[on], row[on], load[on]

    def loads(self, flow: Floats, volume: Floats) -> Floats:
        """Every row's load, from each link's objects and size per second."""
        flow, volume = np.resize(flow, len(self)), np.resize(volume, len(self))
        return self.per_object * flow + volume / self.throughput

    def row_costs(self, costs: LinkCosts) -> LinkCosts:
        return _RowCosts(costs, self) if len(self) > self.links else costs


class _RowCosts(LinkCosts):
    def __init__(self, costs: LinkCosts, meter: Meter) -> None:
        self._costs, self._price, self._links = costs, meter.prices, meter.links
        self._every = np.arange(len(meter))
        super().__init__(costs.queues.take(self._every % self._links))
        self.is_limit = self._every >= len(meter) - meter.limits

    def value(self, load: Floats, links: Ints | None = None) -> Floats:
        rows, queue = self._rows(links)
        value = load * self._price[rows]
        value[queue] = self._costs.value(load[queue], rows[queue])
        return value

    def taylor(self, load: Floats, order: int, links: Ints | None = None) -> Floats:
        rows, queue = self._rows(links)
        series = np.zeros((order + 1, len(load)))
        series[0], series[1] = load * self._price[rows], self._price[rows]
        series[:, queue] = self._costs.taylor(load[queue], order, rows[queue])
        return series

    def tangents(self, load: Floats, links: Ints | None = None) -> Lines:
        rows, queue = self._rows(links)
        intercept = -_FAINT * self.is_limit[rows]
        slope = self._price[rows] - intercept
        intercept[queue], slope[queue] = self._costs.tangents(load[queue], rows[queue])
        return Lines(intercept, slope)

    def _rows(self, links: Ints | None) -> tuple[Ints, Ints]:
        rows = self._every if links is None else links
        return rows, np.flatnonzero(rows < self._links)
