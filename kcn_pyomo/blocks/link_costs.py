"""What the loads cost, bounded from below by tangents."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.blocks import declaring
from kcn_pyomo.blocks.declaring import Quantity, index_names, link_names, quantity, read_keyword
from kcn_pyomo.blocks.deferred import DeferredRows, DefiningRows, FollowingBlockData, following
from kcn_pyomo.blocks.loads import LoadBlockData, SourceDelay
from kcn_pyomo.blocks.queues import HIGHEST_BOUND, CandidateQueues, CostRows, spread_tangents
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.engine.columns import Columns, relations, values_of
from kcn_pyomo.errors import InputError, check_number, warn
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables

LinkCostBlock: Any  # made by the decorator
Loads = LoadBlockData | dict[int, Any]  # a block, or by link the user's own expressions


@declaring.declare_block("LinkCostBlock")
class LinkCostBlockData(FollowingBlockData):
    """Stable links, and the convex cost C of each as the highest of its tangents.

    A queue q is a link at one service rate, and `chosen[q]` is 1 if the link has no choice. For
    each tangent a + s * load of the queue's cost:

        unit[q] * excess[q] >= (a - C(0)) * chosen[q] + s * load[q]
        load[q] <= (the highest stable load) * chosen[q]
        cost = sum over q of C(0) * chosen[q] + unit[q] * excess[q], plus latency and price

    A link with a choice picks one queue, and its traffic is split among them. The bound on
    `load[q]` is the queue's own stability limit, so there is no big-M.

    Use `cost`, `link_cost`, `link_load`, `source_delay` and `uses_rate` in your model, and read
    `chosen_rates()` after a solve. `tangent_error` is the share that was reached.
    """

    RESTATED = (
        *("scaled_load", "excess", "delay", "spare", "one_rate", "stability", "traffic_split"),
        *("tangents", "headroom", "source_delays_met"),
    )

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        loads: Any,
        cost: Cost = "queue-size",
        service_rates: Any = None,
        tangent_error: float = 1e-3,
    ) -> None:
        check_number("tangent_error", tangent_error, below=1)
        if tangent_error < 1e-7:
            raise InputError("tangent_error must be 1e-7 or more. solve_model goes beyond that.")
        self.instance = instance = self._own(instance, index)
        self.cost_function, self._tolerance = cost, tangent_error
        offers = per_link("service_rates", service_rates, self, instance).items()
        position = tables_of(instance).links.position
        self._offers = {position(*ends): _rates(ends, rates) for ends, rates in offers}
        ours = isinstance(loads, LoadBlockData) and instance in (loads.listed, loads.instance)
        # In a list, or Pyomo would adopt it.
        self._loads: list[Loads] = [loads if ours else _own_loads(loads, self, instance, cost)]
        rates = [rate for offered in self._offers.values() for rate in offered]
        self.start_following([*rates, *getattr(self.load_block, "parameters", ())])

    def inputs(self) -> list[float]:
        if (loads := self.load_block) is None:
            return super().inputs()
        loads.follow()
        return [*super().inputs(), loads.statements]

    def state(self) -> None:
        loads, cost = self._loads[0], self.cost_function
        instance = self.instance if isinstance(loads, dict) else loads.instance
        tables = tables_of(instance)
        source = np.array(list(loads), dtype=np.int64) if isinstance(loads, dict) else loads
        offers = {link: list(map(pyo.value, rates)) for link, rates in self._offers.items()}
        for link, rates in offers.items():
            check_number(f"A service rate of {tables.links.name(link)}", min(rates), zero=True)
        queues = CandidateQueues(tables, cost, source, offers)
        self.formulate(instance, loads, queues, _row_prices(tables, cost, loads))
        queue, load, self.tangent_error = spread_tangents(queues, self._tolerance)
        self._plain_points = queue, load

    def formulate(
        self, instance: Instance, loads: Loads, queues: CandidateQueues, row_prices: Floats
    ) -> None:
        """State the costs of these queues, which our own methods may have narrowed.

        `row_prices` are the linear costs of what each row of the loads' meter reads.
        """
        self.instance, self.queues, self._row_prices = instance, queues, row_prices
        self._tables, self._loads = tables_of(instance), [loads]
        self._plain_points = np.empty(0, dtype=np.int64), np.empty(0)
        self._delays: dict[int, tuple[VarData, SourceDelay]] = {}
        self._links = link_names(self._tables)
        if not self.statements:  # the user's own rows may have these
            self.zero, self.cost = pyo.Var(bounds=(0, 0), initialize=0), pyo.Expression(expr=0)
            self.chosen = pyo.Var(pyo.Any, domain=pyo.Binary, dense=False, initialize=0)
        self.scaled_load = pyo.Var(pyo.Any, bounds=(0, 1), dense=False, initialize=0)
        self.excess = pyo.Var(pyo.Any, domain=pyo.NonNegativeReals, dense=False, initialize=0)
        self.delay = pyo.Var(pyo.Any, domain=pyo.NonNegativeReals, dense=False, initialize=0)
        self.spare = pyo.Var(pyo.Any, bounds=(0, 1), dense=False, initialize=0)
        self._queue = list(map(self._queue_name, range(len(queues))))
        self._load = [self.scaled_load[name] for name in self._queue]
        self._excess = [self.excess[name] for name in self._queue]
        for excess, highest in zip(self._excess, queues.highest_excess().tolist(), strict=True):
            excess.setub(_roomy_bound(highest))
        self.one_rate, self.stability = DefiningRows(), DefiningRows()
        self.traffic_split = DefiningRows()
        for link in np.unique(queues.link).tolist():
            self._split_traffic(link)
        self.tangents = DeferredRows.of(CostRows.plain_tangents)
        self.headroom = DeferredRows(LinkCostBlockData._headroom)
        self.source_delays_met = DeferredRows(LinkCostBlockData._delays_met)
        total = pyo.quicksum(map(self._queue_cost, range(len(queues))))
        total += self._linear_cost(np.arange(len(row_prices)))
        self.cost.set_value(total + float(queues.constant.sum()) + self.zero)

    @property
    def load_block(self) -> LoadBlockData | None:
        """Where the loads come from, unless they are the user's own expressions."""
        return None if isinstance(self._loads[0], dict) else self._loads[0]

    @following
    def link_load(self, source: Hashable, target: Hashable) -> NumericValue:
        """The load of the link from `source` to `target`, at the service rate it chooses."""
        link = self._tables.links.position(source, target)
        own, max_load = self.queues.of_link(link), self.queues.max_load
        if link not in self.queues.offers and max_load[own].all():
            loads = self.load_block
            return self.listed_load(link) if loads is None else loads.link_load(source, target)
        return pyo.quicksum(float(max_load[q]) * self._load[q] for q in own) + self.zero

    @following
    def link_cost(self, source: Hashable, target: Hashable) -> NumericValue:
        """The part of `cost` that is due to the link from `source` to `target`."""
        link = self._tables.links.position(source, target)
        parts = map(self._queue_cost, self.queues.of_link(link))
        linear = self._linear_cost(np.arange(link, len(self._row_prices), len(self._tables.links)))
        return pyo.quicksum(parts) + linear + float(self.queues.constant[link]) + self.zero

    @following
    def source_delay(self, source: Hashable) -> NumericValue:
        """The mean delay of the source's requests, in seconds. Limit it, or minimise it."""
        if (loads := self.load_block) is None:
            raise InputError("Your own loads do not say whose requests they are. Use a LoadBlock.")
        at, queues = self._tables.nodes.position(source), self.queues
        if at not in self._delays:
            size, latency = loads.sources.delay(at, queues.link)
            carried = size.sum(axis=1)[queues.link] * (queues.max_load > 0)
            idle, full = (
                float(latency.sum() + carried @ queues.time(np.minimum(queues.max_load, load)))
                for load in (0.0, SATURATED)
            )
            variable, unit = self.delay[index_names(self.instance.nodes)[at]], idle or 1.0
            variable.setub(_roomy_bound(full / unit))
            self._delays[at] = variable, SourceDelay(at, -1, unit, size, latency)
            self.source_delays_met.extend(map(self._delay_met, [at]))
        variable, delay = self._delays[at]
        return delay.unit * variable + self.zero  # so that no limit on it is made a mere bound

    def uses_rate(self, source: Hashable, target: Hashable, rate: Quantity) -> VarData:
        """The variable that is 1 when the link runs at this one of its `service_rates`."""
        link = self._tables.links.position(source, target)
        given = self._offers.get(link, [])
        offered = list(map(pyo.value, given))
        same = [k for k, own in enumerate(given) if own is rate]
        number = pyo.value(rate) if isinstance(rate, NumericValue) else rate
        if not same and number not in offered:
            raise InputError(
                f"The link {source!r} -> {target!r} is not offered the rate {number!r}. "
                f"Its service_rates are {offered}."
            )
        return self._chosen(self.queues.of_link(link)[same[0] if same else offered.index(number)])

    def throughputs(self) -> dict[int, tuple[Any, float]]:
        """By link that queues: the size per second at its chosen rate, and the most that is."""
        queues = self._tables.links.queues
        sizes = {e: (top, top) for e, top in enumerate(queues.throughput.tolist()) if top < np.inf}
        for link, rates in self._offers.items():
            chosen = map(self._chosen, self.queues.of_link(link))
            channels = int(queues.channels[link])
            rate = pyo.quicksum(rate * uses for rate, uses in zip(rates, chosen, strict=True))
            sizes[link] = channels * rate, channels * max(map(pyo.value, rates)) or 1.0
        return sizes

    def chosen_rates(self) -> dict[tuple[Hashable, Hashable], float]:
        """The service rate of each link that has a choice, at the variables' current values."""
        records = self._tables.links.records
        return {
            (records[link].source, records[link].target): rates[
                int(values_of(map(self._chosen, self.queues.of_link(link))).argmax())
            ]
            for link, rates in self.queues.offers.items()
        }

    def listed_load(self, row: int) -> NumericValue:
        """What this row of the loads' meter reads: for a link, its load at the listed rate."""
        loads = self._loads[0]
        return loads.get(row, 0) + self.zero if isinstance(loads, dict) else loads.load_at(row)

    def rows(self, columns: Columns) -> CostRows:
        """The rows that are too many to write in Pyomo unless they are needed."""
        optional, chosen = np.flatnonzero(self.queues.optional), np.full(len(self.queues), -1)
        chosen[optional] = columns.of(map(self._chosen, optional.tolist()))
        excess, load = columns.of(self._excess), columns.of(self._load)
        return CostRows(self.queues, excess, load, chosen, self._plain_points)

    def source_delays(self, columns: Columns) -> list[SourceDelay]:
        """Those that were asked for. They have no linear rows."""
        return [
            delay._replace(column=int(columns.of([variable])[0]))
            for variable, delay in self._delays.values()
        ]

    def _delays_met(self) -> Iterator[Any]:
        return map(self._delay_met, self._delays)

    def _headroom(self) -> Iterator[Any]:
        rows = self.rows(columns := Columns())
        spare = [self.spare["plus"], self.spare["minus"]] if len(rows.too_high) else []
        return relations(rows.headroom(*columns.of(spare)), columns.variables)

    def _delay_met(self, source: int) -> Any:
        """The true delay, so that a plain solve is either right or refused as nonlinear."""
        (variable, delay), queues, loads = self._delays[source], self.queues, self._loads[0]
        assert isinstance(loads, LoadBlockData)

        def on_terms(terms: Ints, parts: Floats) -> NumericValue:
            terms = np.where(terms < len(delay.latency) - 1, terms, -1)
            return loads.on_terms(zip(terms.tolist(), (parts / delay.unit).tolist(), strict=True))

        total = on_terms(np.flatnonzero(delay.latency), delay.latency[delay.latency != 0])
        crossed = np.diff(delay.size.indptr)[queues.link] > 0
        for queue in np.flatnonzero(crossed & (queues.max_load > 0)).tolist():
            own = slice(*delay.size.indptr[queues.link[queue] : queues.link[queue] + 2])
            size = on_terms(delay.size.indices[own], delay.size.data[own])
            total += size * self._chosen(queue) * queues.time_in_pyomo(queue, self._load[queue])
        return variable >= total

    def _queue_name(self, queue: int) -> tuple[Hashable, ...]:
        link = int(self.queues.link[queue])
        if not self.queues.optional[queue]:
            return self._links[link]
        rate = self._offers[link][queue - self.queues.of_link(link).start]
        return *self._links[link], str(rate) if isinstance(rate, NumericValue) else rate

    def _chosen(self, queue: int) -> Any:
        return self.chosen[self._queue[queue]] if self.queues.optional[queue] else 1

    def _split_traffic(self, link: int) -> None:
        queues = self.queues
        own, name = queues.of_link(link), self._links[link]
        carried = pyo.quicksum(
            float(queues.max_load[q] / queues.load_factor[q]) * self._load[q] for q in own
        )
        if link in queues.offers:
            self.one_rate.define(name, pyo.quicksum(map(self._chosen, own)) == 1)
            for queue in own:
                self.stability.define(self._queue[queue], self._load[queue] <= self._chosen(queue))
        surplus = carried - self.listed_load(link)
        # The user's own load may be negative, and then costs what an idle link does.
        at_least = self.load_block is None and link not in queues.offers
        self.traffic_split.define(name, surplus >= 0 if at_least else surplus == 0)

    def _queue_cost(self, queue: int) -> NumericValue:
        idle, unit = float(self.queues.idle[queue]), float(self.queues.unit[queue])
        cost = idle * self._chosen(queue) + unit * self._excess[queue]
        return cost if self.queues.built[queue] else 0

    def _linear_cost(self, rows: Ints) -> NumericValue:
        priced = rows[self._row_prices[rows] > 0].tolist()
        return pyo.quicksum(float(self._row_prices[r]) * self.listed_load(r) for r in priced)


def per_link(keyword: str, given: Any, block: BlockData, instance: Instance) -> dict[Any, Any]:
    ends = [(link.source, link.target) for link in instance.links]
    read = read_keyword(keyword, given, block, ends, links=True)
    for key in (key for key in read if not isinstance(key, tuple) or len(key) != 2):
        raise InputError(f"{keyword} is keyed by (source, target); got {key!r}.")
    return read


def _rates(ends: object, rates: Any) -> list[Quantity]:
    several = isinstance(rates, Iterable) and not isinstance(rates, NumericValue)
    listed = list(rates) if several else []
    if not listed:
        raise InputError(f"service_rates[{ends!r}] must list at least one rate to choose from.")
    if isinstance(rates, IndexedComponent) and rates.ctype is not pyo.Set:
        listed = [rates[index] for index in listed]
    read = (quantity(f"A rate in service_rates[{ends!r}]", rate, variable=False) for rate in listed)
    numbers = (pyo.value(rate) if pyo.is_constant(rate) else rate for rate in read)
    return list({rate if isinstance(rate, Real) else str(rate): rate for rate in numbers}.values())


def _own_loads(loads: object, block: BlockData, instance: Instance, cost: Cost) -> Loads:
    if loads is None or isinstance(loads, BlockData | pyo.Block):
        raise InputError("loads must be a LoadBlock of the same instance, or {link: load}.")
    tables, read = tables_of(instance), {}
    for ends, load in per_link("loads", loads, block, instance).items():
        link = tables.links.position(*ends)
        negative = isinstance(load, Real) and -np.inf < float(load) < 0
        load = load if negative else quantity(f"loads[{ends!r}]", load)
        if isinstance(load, Real) and load == 0:
            continue
        read[link] = load
        if np.isinf(tables.links.queues.throughput[link]):
            raise InputError(
                f"The link {tables.links.name(link)} never queues, so it has no load. "
                "Give it a service rate, or leave it out of loads."
            )
    if link_costs(tables, cost).per_object[list(read)].any() and np.ptp(tables.items.size):
        warn("A load does not say how many objects make it up, so latency assumes the mean size.")
    if isinstance(cost, str) and re.search(r"(?<!link-)delay", cost):
        warn(
            "Loads do not say how many requests make them up, so the delay is a mean over the "
            f"instance's {tables.demand.rate.sum() or 1:g} a second. If your loads are for another "
            "demand, give the block instance.scaled(factor), or use CacheNetworkBlock's demand=."
        )
    return read


def _row_prices(tables: Tables, cost: Cost, loads: Loads) -> Floats:
    costs, count = link_costs(tables, cost), len(tables.links)
    if isinstance(loads, LoadBlockData):
        meter = loads.compiled.meter
        return np.append(costs.per_size * meter.throughput[:count], costs.per_object)[: len(meter)]
    given, throughput = list(loads), tables.links.queues.throughput
    prices = np.zeros(count)
    per_size = costs.per_size + costs.per_object / tables.demand.mean_size
    prices[given] = per_size[given] * throughput[given]
    return prices


def _roomy_bound(highest: float) -> float | None:
    """Disjunctions need a bound on every variable. One near the highest value would leave solvers
    no room for error where tangents are steep."""
    return 2 * highest + 1 if 2 * highest + 1 < HIGHEST_BOUND else None
