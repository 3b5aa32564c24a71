"""A limit on the loads after a failure, as one more row of the loads: a metric inequality.

Give the links prices that add up to 1. The highest load is no less than the priced sum of the
loads, which is least when each request takes its cheapest way to a copy. A request's nodes in order
of price are a path in all but name, as each miss adds the step to the next price. So the row is
that of virtual requests on chains of virtual links. On fixed paths one link has the whole price,
and the row is that link's load.

A stranded request adds to a load only if it is answered, which no such row can say. It is left out
unless it reaches a pinned copy, and so the row is never above the truth.
"""

import copy
import dataclasses
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, contains, largest_in_group, offsets, sum_by
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.evaluator import traffic
from kcn_pyomo.evaluation.failure import TOLERANCE, Failure, after_failure, only
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import compile_choices, compile_forest
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.network.alternatives import Alternatives
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.routing import Routes
from kcn_pyomo.network.tables import Tables

Loads = TypeVar("Loads", bound=Formulation)

_UNBOUNDED = 1e-100  # as a throughput: all the traffic together does not bound a limit's row


class Limit(NamedTuple):
    """`constant`, plus for each virtual request its volume times the step of each node it misses.

    A chain is nodes with their prices, and ends at a server.
    """

    failure: Failure
    prices: Floats
    constant: float
    chains: list[tuple[tuple[int, float], ...]]
    chain: Ints  # per virtual request
    item: Ints  # likewise
    rate: Floats  # likewise


def limit_of(tables: Tables, failure: Failure, prices: Floats) -> Limit:
    broken, items = after_failure(tables, tables.pinned, failure)[0], tables.items
    demand, routes = broken.demand, broken.demand.routes
    served = items.served_at(demand.item, routes.ends(tables.links)[demand.route])
    away = ~items.served_at(demand.item, demand.source) & (demand.rate > 0)
    asking = np.flatnonzero((routes.cross(prices > 0)[demand.route] | ~served) & away)
    # Requests with the same servers and the same own path have the same prices.
    kinds = (items.server_set[demand.item] * len(routes) + demand.route)[asking]
    _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
    options = compile_choices(only(broken, asking[first]))
    price = _levelled(options.term_weights(prices) / options.volume[options.commodity])
    node, owner = options.prefixes.node[options.prefix], options.commodity
    ceiling = np.maximum.reduceat(np.where(price < np.inf, price, 0.0), options.start[:-1])
    np.minimum.at(ceiling, owner[options.sure], price[options.sure])
    cheaper = largest_in_group(owner * len(tables.nodes) + node, -price) & (price < ceiling[owner])
    cheaper &= np.isin(node, np.setdiff1d(np.flatnonzero(tables.capacity), failure.caches))
    # Sources share a chain if nodes that tie are in one order. On fixed paths it is the path's.
    order = node[cheaper] * tables.has_choice, price[cheaper], owner[cheaper]
    kept = np.flatnonzero(cheaper)[np.lexsort(order)]
    stops = list(zip(node[kept].tolist(), price[kept].tolist(), strict=True))
    server = items.servers[items.server_start[items.server_set[demand.item[asking[first]]]]]
    spans = pairwise(offsets(np.bincount(owner[kept], minlength=len(first))).tolist())
    numbers: dict[tuple[tuple[int, float], ...], int] = {}
    ends = zip(spans, zip(server.tolist(), ceiling.tolist(), strict=True), strict=True)
    number = [numbers.setdefault((*stops[a:b], end), len(numbers)) for (a, b), end in ends]
    chain = np.array(number, dtype=np.int64)[kind]
    constant = np.array([own[0][1] for own in numbers])[chain] @ demand.volume[asking]
    distinct, same = np.unique(tables.key(chain, demand.item[asking]), return_inverse=True)
    rate = sum_by(same, demand.rate[asking], len(distinct))
    return Limit(failure, prices, float(constant), [*numbers], *tables.pair(distinct), rate)


def _levelled(price: Floats) -> Floats:
    """Prices that differ by rounding alone all get the least of them."""
    distinct = np.unique(price)
    levels = distinct[distinct > np.append(-1.0, distinct[:-1] * (1 + 1e-11))]
    return levels[np.searchsorted(levels, price, side="right") - 1]


class LimitMeter(Meter):
    """A meter with a row for each limit, which is saturated just over `max_load`.

    `virtual` are the tables with the virtual links, and with the virtual requests alone.
    """

    def __init__(
        self, meter: Meter, tables: Tables, limits: Sequence[Limit], max_load: float
    ) -> None:
        most = max_load * (1 + TOLERANCE) / SATURATED
        vars(self).update(vars(meter))
        self.limits, self._plain = len(limits), meter
        self._constant = np.array([limit.constant for limit in limits]) / most
        chains = [(row, chain) for row, limit in enumerate(limits) for chain in limit.chains]
        hops = [(row, *near, *far) for row, chain in chains for near, far in pairwise(chain)]
        row, near, before, far, after = np.reshape(hops, (-1, 5)).T
        self._row, self._step = row.astype(np.int64), (after - before) / most
        self.per_object = np.append(meter.per_object, np.zeros(len(limits)))
        self.throughput = np.append(meter.throughput, np.full(len(limits), _UNBOUNDED))

        self._real, self._whole = tables, copy.copy(tables)
        links = self._whole.links = copy.copy(tables.links)
        links.source = np.append(links.source, far.astype(np.int64))
        links.target = np.append(links.target, near.astype(np.int64))
        links.queues = links.queues.take(np.zeros(len(links), np.int64))  # no load is read off them
        source, hop_count = np.reshape([(c[0][0], len(c) - 1) for _, c in chains], (-1, 2)).T
        more = Routes(source.astype(np.int64), offsets(hop_count), self.links + np.arange(len(row)))
        demand = self._whole.demand = tables.demand.copy()
        first, demand.routes = len(demand.routes), demand.routes.followed_by(more)
        for limit in limits:
            demand.route = np.append(demand.route, first + limit.chain)
            demand.item = np.append(demand.item, limit.item)
            demand.rate, first = np.append(demand.rate, limit.rate), first + len(limit.chains)
        demand.source = demand.routes.source[demand.route]
        self.virtual = only(self._whole, np.arange(len(tables.demand), len(demand)))
        self.virtual.any_route = False
        self.virtual.alternatives = Alternatives.of((), tables.nodes, links)

    def read(self, link: Ints, rate: Floats, volume: Floats) -> tuple[Ints, Ints, Floats]:
        real, hop = np.flatnonzero(link < self.links), np.flatnonzero(link >= self.links)
        which, row, load = self._plain.read(link[real], rate[real], volume[real])
        hop = hop[volume[hop] * self._step[link[hop] - self.links] > 0]
        rows, step = self._row[link[hop] - self.links], self._step[link[hop] - self.links]
        return (
            np.append(real[which], hop),
            np.append(row, len(self._plain) + rows),
            np.append(load, volume[hop] * step),
        )

    def loads(self, flow: Floats, volume: Floats) -> Floats:
        """Those of the real links' rows."""
        return self._plain.loads(flow, volume)

    def limit_loads(self, keys: Ints) -> Floats:
        volume = traffic(self.virtual, keys).volume[self.links :]
        return self._constant + sum_by(self._row, volume * self._step, self.limits)

    def forest(self, barred: Ints, *, limits_alone: bool = False) -> Forest:
        tables = self.virtual if limits_alone else self._whole
        return self._opened(compile_forest(tables, self), barred)

    def choices(self, barred: Ints) -> Choices:
        real, chains = (compile_choices(tables, self) for tables in (self._real, self.virtual))
        return self._opened(real.with_chains(chains, self._real), barred)

    def _opened(self, loads: Loads, barred: Ints) -> Loads:
        constant = np.append(np.zeros(len(self._plain)), self._constant)
        loads = dataclasses.replace(loads, base_load=constant).open_pairs(self._real)
        return loads.restricted(~contains(barred, loads.keys)) if len(barred) else loads
