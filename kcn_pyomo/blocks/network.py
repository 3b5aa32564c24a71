"""The whole cache network as one block, and the limits on its loads after each single failure."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.blocks.declaring import KcnBlockData, declare_block, delegated, read_keyword
from kcn_pyomo.blocks.link_costs import LinkCostBlock, LinkCostBlockData, per_link
from kcn_pyomo.blocks.loads import LoadBlock, LoadBlockData
from kcn_pyomo.blocks.placement import PlacementBlock
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.evaluation.failure import Failure, checked_max_load, only, rerouted, single_failures
from kcn_pyomo.formulation.compiling import compile_choices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.tables import Tables

CacheNetworkBlock: Any  # made by the decorator

_UNBUILT = 1e-9  # of the faintest request's traffic: the rate of a link that can carry nothing


@declare_block("CacheNetworkBlock")
class CacheNetworkBlockData(KcnBlockData):
    """A placement, the loads that it causes, and their `cost`. The objective is left to you.

    Use `cost`, `link_cost(source, target)`, `link_load(source, target)`, `stores(node, item)`,
    `served(source, item, node)`, `source_delay(source)` and `uses_rate(source, target, rate)` in
    your model. Solve it with `solve_model`, and then read `placement()`, `routes()`,
    `chosen_rates()` and `built_instance()`.
    """

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        cost: Cost = "queue-size",
        capacity: Any = None,
        placement: Any = None,
        service_rates: Any = None,
        tangent_error: float = 1e-3,
        open: Any = None,
        demand: Any = None,
        down: Iterable[Hashable] = (),
        survive: str | None = None,
        max_load: float | None = None,
    ) -> None:
        max_load = checked_max_load(survive, max_load)
        instance = self._own(instance, index)
        nodes = tables_of(instance).nodes.labels
        if placement is None:
            placement = self.caches = PlacementBlock(
                instance=instance,
                capacity=read_keyword("capacity", capacity, self, nodes),
                open=read_keyword("open", open, self, nodes),
            )
        elif capacity is not None or open is not None:
            raise InputError(
                "A shared placement has its own capacities. Give capacity= and open= to it."
            )
        factors = read_keyword("demand", demand, self, nodes, per_member=True)
        self.loads = LoadBlock(instance=instance, placement=placement, demand=factors, down=down)
        self.link_costs = LinkCostBlock(
            instance=instance,
            loads=self.loads,
            cost=cost,
            service_rates=per_link("service_rates", service_rates, self, instance),
            tangent_error=tangent_error,
        )
        self.cost = pyo.Expression(expr=self.link_costs.cost)
        if survive is not None:
            self.failure = _surviving(self.loads, self.link_costs, survive, max_load)

    instance = property(attrgetter("loads.instance"), doc="The instance, with its demand scaled.")
    tangent_error = property(attrgetter("link_costs.tangent_error"))
    placement_block = property(attrgetter("loads.placement_block"))
    stores = delegated("loads", LoadBlockData.stores)
    served = delegated("loads", LoadBlockData.served)
    placement = delegated("loads", LoadBlockData.placement)
    routes = delegated("loads", LoadBlockData.routes)
    link_load = delegated("link_costs", LinkCostBlockData.link_load)
    link_cost = delegated("link_costs", LinkCostBlockData.link_cost)
    source_delay = delegated("link_costs", LinkCostBlockData.source_delay)
    uses_rate = delegated("link_costs", LinkCostBlockData.uses_rate)
    chosen_rates = delegated("link_costs", LinkCostBlockData.chosen_rates)

    def built_instance(self) -> Instance:
        """The instance of the loaded solution: with its capacities, its rates and its demand."""
        instance, rates = self.instance, self.chosen_rates()
        if unbuilt := [f"{a!r} -> {b!r}" for (a, b), rate in rates.items() if rate == 0]:
            warn(
                f"Paths need their links, so those that are not built ({some_of(unbuilt)}) "
                "are kept, at a rate that can carry nothing. Evaluate with routes=block.routes()."
            )
        volume = tables_of(instance).demand.volume
        nothing = _UNBUILT * float(volume[volume > 0].min(initial=1.0))
        links = {(link.source, link.target): link for link in instance.links}
        for ends, rate in rates.items():
            links[ends] = dataclasses.replace(links[ends], service_rate=rate or nothing)
        room = self.placement_block.built_capacity()
        capacity = {node: room.get(node, 0) for node in instance.nodes}
        return instance.replace(capacity=capacity, links=links.values() if rates else None)


def _surviving(
    loads: LoadBlockData, costs: LinkCostBlockData, kind: str, max_load: float
) -> pyo.Block:
    """For each failure a block with its own `loads` of the same placement, and their `limit`."""
    caches, tables = loads.placement_block, copy(tables_of(loads.listed))
    room = dict(zip(caches.instance.nodes, caches.known_limits().tolist(), strict=True))
    tables.capacity = np.array([room.get(node, 0) > 0 for node in tables.nodes.labels], np.int64)
    failures, factors = single_failures(tables, kind), loads.factors

    def state(block: Any, number: int) -> None:
        failure = failures[number].besides(loads.down)
        broken, stranded = rerouted(tables, failure)
        volume = _stranded_volume(block, loads, only(broken, stranded), failure)
        broken.demand.rate[stranded] = 0.0
        vars(instance := copy(loads.listed)).update(_tables=broken)
        down = [tables.nodes.labels[node] for node in failure.caches]
        block.loads = LoadBlock(instance=instance, placement=caches, demand=factors, down=down)
        block.limit = pyo.ConstraintList()
        for link, (throughput, unit) in costs.throughputs().items():
            carried = block.loads.volume_at(link) + volume[link]
            block.limit.add(carried / unit <= max_load * throughput / unit)

    return pyo.Block(range(len(failures)), rule=state)


def _stranded_volume(
    block: Any, loads: LoadBlockData, tables: Tables, failure: Failure
) -> dict[int, Any]:
    """By link, of requests that reach no server: each is answered if a copy is in its reach."""
    caches, options = loads.placement_block, compile_choices(tables)
    volume: dict[int, Any] = defaultdict(int)
    keys = options.keys[options.variable]
    taken = np.flatnonzero(caches.can_hold(loads.listed, keys) & failure.spares(tables, keys))
    ways = options.ways(taken, np.ones(len(taken)))
    if not ways.hop_count.any():
        return volume
    if tables.any_route:
        raise InputError(
            f"Without {tables.links.name(failure.links[0])}, some requests reach caches but no "
            "server. A block cannot state their loads over any route. List alternatives instead."
        )
    block.share, block.answered = pyo.Var(range(len(taken)), bounds=(0, 1)), pyo.ConstraintList()
    x = caches.variables(loads.listed, distinct := np.unique(keys[taken]))
    for way, pair in enumerate(np.searchsorted(distinct, keys[taken]).tolist()):
        own = range(*np.searchsorted(ways.request, ways.request[way] + np.arange(2)).tolist())
        block.answered.add(block.share[way] <= x[pair])
        block.answered.add(pyo.quicksum(block.share[other] for other in own) >= x[pair])
    sources = [tables.nodes.labels[node] for node in ways.routes.source[ways.route]]
    for moving, links in ways.hops():
        for way, link in zip(moving.tolist(), links.tolist(), strict=True):
            part = float(options.volume[ways.request[way]]) * loads.factors.get(sources[way], 1)
            volume[link] += part * block.share[way]
    return volume
