"""The whole cache network as one block."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from kcn_pyomo.blocks.declaring import (
    KcnBlockData,
    Quantity,
    declare_block,
    instance_at,
    read_keyword,
)
from kcn_pyomo.blocks.link_costs import LinkCostBlock, per_link
from kcn_pyomo.blocks.loads import LoadBlock
from kcn_pyomo.blocks.placement import HasPlacement, PlacementBlock, PlacementBlockData
from kcn_pyomo.blocks.surviving import surviving
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.evaluation.failure import checked_max_load
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Route

if TYPE_CHECKING:
    CacheNetworkBlock: Any  # made by the decorator

_UNBUILT = 1e-9  # of the faintest request's traffic: the rate of a link that can carry nothing


@declare_block("CacheNetworkBlock")
class CacheNetworkBlockData(KcnBlockData):
    """A placement, the loads that it causes, and their `cost`. The objective is left to you.

    Keywords:
        instance: the network, or for an indexed block `{index: instance}`.
        cost: the name of a cost or a sum of them, a LoadCost or a QueueLengthCost.
        capacity: `{node: number or linear expression}`, or a rule `(model, *index, node)`, to
            replace the instance's capacities.
        open: `{node: binary}`, or such a rule; the node has no cache unless it is 1.
        placement: another block, to share its placement and capacities.
        service_rates: `{(source, target): rates}`; each such link chooses one of its rates, and
            at 0 it is not built. A rate may be a mutable Param.
        demand: a factor on every request's rate, or `{source: factor}`; it may be a mutable Param.
        tangent_error: the share of the true cost by which `cost` may fall short in a plain solve.
        down: nodes whose caches answer nothing here, whatever the placement holds.
        survive: "links", "caches" or "both"; after each single failure of that kind, every load
            is at or under `max_load`, by default 0.9.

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
        placement: HasPlacement | None = None,
        service_rates: Any = None,
        tangent_error: float = 1e-3,
        open: Any = None,
        demand: Any = None,
        down: Iterable[Hashable] = (),
        survive: str | None = None,
        max_load: float | None = None,
    ) -> None:
        max_load = checked_max_load(survive, max_load)
        instance = instance_at(instance, index)
        nodes = tables_of(instance).nodes.labels
        if placement is None:
            placement = self.caches = PlacementBlock(
                instance=instance,
                capacity=read_keyword("capacity", capacity, self, index, nodes),
                open=read_keyword("open", open, self, index, nodes),
            )
        elif capacity is not None or open is not None:
            raise InputError(
                "A shared placement has its own capacities. Give capacity= and open= to it."
            )
        factors = read_keyword("demand", demand, self, index, nodes, per_member=True)
        self.loads = LoadBlock(instance=instance, placement=placement, demand=factors, down=down)
        self.link_costs = LinkCostBlock(
            instance=instance,
            loads=self.loads,
            cost=cost,
            service_rates=per_link("service_rates", service_rates, self, index, instance),
            tangent_error=tangent_error,
        )
        self.cost = pyo.Expression(expr=self.link_costs.cost)
        if survive is not None:
            self.failure = surviving(self.loads, self.link_costs, survive, max_load)

    @property
    def instance(self) -> Instance:
        """The instance, with its demand scaled."""
        return self.loads.instance

    @property
    def tangent_error(self) -> float:
        return self.link_costs.tangent_error

    @property
    def placement_block(self) -> PlacementBlockData:
        return self.loads.placement_block

    def stores(self, node: Hashable, item: Hashable) -> VarData:
        """The variable that is 1 when the node's cache holds the item."""
        return self.loads.stores(node, item)

    def link_load(self, source: Hashable, target: Hashable) -> NumericValue:
        """The load of the link that carries objects from `source` to `target`."""
        return self.link_costs.link_load(source, target)

    def link_cost(self, source: Hashable, target: Hashable) -> NumericValue:
        """The part of `cost` that is due to the link from `source` to `target`."""
        return self.link_costs.link_cost(source, target)

    def source_delay(self, source: Hashable) -> NumericValue:
        """The mean delay of the source's requests, in seconds. Limit it, or minimise it."""
        return self.link_costs.source_delay(source)

    def uses_rate(self, source: Hashable, target: Hashable, rate: Quantity) -> VarData:
        """The variable that is 1 when the link runs at this one of its `service_rates`."""
        return self.link_costs.uses_rate(source, target, rate)

    def placement(self) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` in the loaded solution."""
        return self.loads.placement()

    def served(self, source: Hashable, item: Hashable, node: Hashable) -> NumericValue:
        """The share of the source's requests for the item that the node answers."""
        return self.loads.served(source, item, node)

    def routes(self) -> list[Route]:
        """As in a solution: the paths of the requests that leave their own."""
        return self.loads.routes()

    def chosen_rates(self) -> dict[tuple[Hashable, Hashable], float]:
        """`{(source, target): rate}` in the loaded solution, for the links that have a choice."""
        return self.link_costs.chosen_rates()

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
        links = [
            dataclasses.replace(link, service_rate=rates[ends] or nothing)
            if ends in rates
            else link
            for link in instance.links
            for ends in [(link.source, link.target)]
        ]
        room = self.placement_block.built_capacity()
        capacity = {node: room.get(node, 0) for node in instance.nodes}
        return instance.replace(capacity=capacity, links=links if rates else None)
