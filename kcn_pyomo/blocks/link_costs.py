"""What the loads cost, bounded from below by tangents."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.blocks.candidate_queues import CandidateQueues, ServiceRates
from kcn_pyomo.blocks.cost_rows import CostRows, spread_tangents
from kcn_pyomo.blocks.declaring import KcnBlockData, declare_block, instance_at
from kcn_pyomo.blocks.deferred import DeferredRows, DefiningRows
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.blocks.placement import values_of
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.errors import InputError, check_number, warn
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables

if TYPE_CHECKING:
    LinkCostBlock: Any  # made by the decorator

_HIGHEST_BOUND = 1e19  # solvers read 1e20 as infinity


@declare_block("LinkCostBlock")
class LinkCostBlockData(KcnBlockData):
    """Stable links, and the convex cost C of each as the highest of its tangents.

    A queue q is a link at one service rate, and `chosen[q]` is 1 if the link has no choice. For
    each tangent a + s * load of the queue's cost:

        unit[q] * excess[q] >= (a - C(0)) * chosen[q] + s * load[q]
        load[q] <= (the highest stable load) * chosen[q]
        cost = sum over q of C(0) * chosen[q] + unit[q] * excess[q], plus latency and price

    A link with a choice picks one queue, and its traffic is split among them. The bound on
    `load[q]` is the queue's own stability limit, so there is no big-M.

    Keywords:
        instance: the network, or for an indexed block `{index: instance}`.
        loads: a LoadBlock, or `{(source, target): load at the listed service rate}`.
        cost: the name of a cost or a sum of them, a LoadCost or a QueueLengthCost.
        service_rates: `{(source, target): rates}`; each such link chooses one of its rates, and
            at 0 it is not built.
        tangent_error: the share of the true cost by which `cost` may fall short in a plain solve.

    Use `cost`, `link_cost`, `link_load` and `uses_rate` in your model, and read `chosen_rates()`
    after a solve. `tangent_error` is the share that was reached.
    """

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        loads: LoadBlockData | Mapping[tuple[Any, Any], NumericValue | float],
        cost: Cost = "queue-size",
        service_rates: ServiceRates | None = None,
        tangent_error: float = 1e-3,
    ) -> None:
        check_number("tangent_error", tangent_error, below=1)
        if tangent_error < 1e-7:
            raise InputError("tangent_error must be 1e-7 or more. solve_model goes beyond that.")
        instance = instance_at(instance, index)
        tables = tables_of(instance)
        given = _read_loads(loads, instance)
        source = np.array(list(given), dtype=np.int64) if isinstance(given, dict) else given
        queues = CandidateQueues(tables, cost, source, service_rates or {})
        self.formulate(instance, given, queues, _row_prices(tables, cost, given))
        queue, load, self.tangent_error = spread_tangents(queues, tangent_error)
        self._plain_points, self.cost_function = (queue, load), cost

    def formulate(
        self,
        instance: Instance,
        loads: LoadBlockData | dict[int, NumericValue],
        queues: CandidateQueues,
        row_prices: Floats,
    ) -> None:
        """State the costs of these queues, which our own methods may have narrowed.

        `row_prices` are the linear costs of what each row of the loads' meter reads.
        """
        self.instance, self.queues, self._row_prices = instance, queues, row_prices
        self._tables = tables_of(instance)
        self._loads = [loads]  # in a list, or Pyomo would adopt it
        self._plain_points = np.empty(0, dtype=np.int64), np.empty(0)
        self.zero = pyo.Var(bounds=(0, 0), initialize=0)
        self.chosen = pyo.Var(pyo.Any, domain=pyo.Binary, dense=False, initialize=0)
        self.scaled_load = pyo.Var(pyo.Any, bounds=(0, 1), dense=False, initialize=0)
        self.excess = pyo.Var(pyo.Any, domain=pyo.NonNegativeReals, dense=False, initialize=0)
        # Disjunctions need a bound on every variable. One near the highest cost would leave
        # solvers no room for error where tangents are steep.
        highest = queues.costs.value(np.minimum(queues.max_load, SATURATED)) - queues.idle
        for queue, most in enumerate((2 * highest / queues.unit + 1).tolist()):
            self.excess[queue].setub(most if most < _HIGHEST_BOUND else None)
        self.one_rate, self.stability = DefiningRows(), DefiningRows()
        self.traffic_split = DefiningRows()
        for link in np.unique(queues.link).tolist():
            self._split_traffic(link)
        self.tangents, self.headroom = DeferredRows("plain_tangents"), DeferredRows("headroom")
        total = pyo.quicksum(map(self._queue_cost, range(len(queues))))
        total += self._linear_cost(np.arange(len(row_prices)))
        self.cost = pyo.Expression(expr=total + float(queues.constant.sum()) + self.zero)

    @property
    def load_block(self) -> LoadBlockData | None:
        """Where the loads come from, unless they are the user's own expressions."""
        return None if isinstance(self._loads[0], dict) else self._loads[0]

    def link_load(self, source: Hashable, target: Hashable) -> NumericValue:
        """The load of the link from `source` to `target`, at the service rate it chooses."""
        link = self._tables.links.position(source, target)
        if link not in self.queues.offers:
            loads = self.load_block
            return self.listed_load(link) if loads is None else loads.link_load(source, target)
        own, max_load = self.queues.of_link(link), self.queues.max_load
        return pyo.quicksum(float(max_load[q]) * self.scaled_load[q] for q in own) + self.zero

    def link_cost(self, source: Hashable, target: Hashable) -> NumericValue:
        """The part of `cost` that is due to the link from `source` to `target`."""
        link = self._tables.links.position(source, target)
        parts = map(self._queue_cost, self.queues.of_link(link))
        linear = self._linear_cost(np.arange(link, len(self._row_prices), len(self._tables.links)))
        return pyo.quicksum(parts) + linear + float(self.queues.constant[link]) + self.zero

    def uses_rate(self, source: Hashable, target: Hashable, rate: float) -> VarData:
        """The variable that is 1 when the link runs at this one of its `service_rates`."""
        link = self._tables.links.position(source, target)
        offered = self.queues.offers.get(link, [])
        if rate not in offered:
            raise InputError(
                f"The link {source!r} -> {target!r} is not offered the rate {rate!r}. "
                f"Its service_rates are {offered}."
            )
        return self.chosen[self.queues.of_link(link)[offered.index(rate)]]

    def chosen_rates(self) -> dict[tuple[Hashable, Hashable], float]:
        """The service rate of each link that has a choice, at the variables' current values."""
        records = self._tables.links.records
        return {
            (records[link].source, records[link].target): rates[
                int(values_of(self.chosen[queue] for queue in self.queues.of_link(link)).argmax())
            ]
            for link, rates in self.queues.offers.items()
        }

    def listed_load(self, row: int) -> NumericValue:
        """What this row of the loads' meter reads: for a link, its load at the listed rate."""
        loads = self._loads[0]
        return loads.get(row, 0) + self.zero if isinstance(loads, dict) else loads.load_at(row)

    def rows(self, columns: Columns) -> CostRows:
        """The rows that are too many to write in Pyomo unless they are needed."""
        each, optional = range(len(self.queues)), np.flatnonzero(self.queues.optional)
        chosen = np.full(len(each), -1)
        chosen[optional] = columns.of(self.chosen[queue] for queue in optional.tolist())
        excess, load = (columns.of(var[q] for q in each) for var in (self.excess, self.scaled_load))
        return CostRows(self.queues, excess, load, chosen, self._plain_points)

    def _split_traffic(self, link: int) -> None:
        queues = self.queues
        own = queues.of_link(link)
        carried = pyo.quicksum(
            float(queues.max_load[q] / queues.load_factor[q]) * self.scaled_load[q] for q in own
        )
        if link in queues.offers:
            self.one_rate.define(link, pyo.quicksum(self.chosen[queue] for queue in own) == 1)
            for queue in own:
                self.stability.define(queue, self.scaled_load[queue] <= self.chosen[queue])
        surplus = carried - self.listed_load(link)
        # The user's own load may be negative, and then costs what an idle link does.
        at_least = self.load_block is None and link not in queues.offers
        self.traffic_split.define(link, surplus >= 0 if at_least else surplus == 0)

    def _queue_cost(self, queue: int) -> NumericValue:
        chosen = self.chosen[queue] if self.queues.optional[queue] else 1
        idle, unit = float(self.queues.idle[queue]), float(self.queues.unit[queue])
        return idle * chosen + unit * self.excess[queue] if self.queues.built[queue] else 0

    def _linear_cost(self, rows: Ints) -> NumericValue:
        priced = rows[self._row_prices[rows] > 0].tolist()
        return pyo.quicksum(float(self._row_prices[r]) * self.listed_load(r) for r in priced)


def _read_loads(loads: object, instance: Instance) -> LoadBlockData | dict[int, NumericValue]:
    if isinstance(loads, Mapping):
        return {tables_of(instance).links.position(*ends): load for ends, load in loads.items()}
    if not isinstance(loads, LoadBlockData) or loads.instance != instance:
        raise InputError("loads must be a LoadBlock of the same instance, or {link: load}.")
    return loads


def _row_prices(
    tables: Tables, cost: Cost, loads: LoadBlockData | dict[int, NumericValue]
) -> Floats:
    costs, count = link_costs(tables, cost), len(tables.links)
    if isinstance(loads, LoadBlockData):
        meter = loads.compiled.meter
        return np.append(costs.per_size * meter.throughput[:count], costs.per_object)[: len(meter)]
    given, throughput = list(loads), tables.links.queues.throughput
    for link in given:
        if np.isinf(throughput[link]):
            raise InputError(
                f"The link {tables.links.name(link)} never queues, so it has no load. "
                "Give it a service rate, or leave it out of loads."
            )
    if costs.per_object[given].any() and len(np.unique(tables.items.size)) > 1:
        warn("A load does not say how many objects make it up, so latency assumes the mean size.")
    prices = np.zeros(count)
    per_size = costs.per_size + costs.per_object / tables.demand.mean_size
    prices[given] = per_size[given] * throughput[given]
    return prices
