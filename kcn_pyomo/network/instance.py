"""The cache network that users describe, and that every method solves."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy as shallow_copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kcn_pyomo.errors import InputError, check_choice, check_number, warn
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.detours import detours, refuse_too_many_options
from kcn_pyomo.network.records import Alternative, Item, Link, Node, Placement, Request
from kcn_pyomo.network.tables import Tables

ROUTINGS = "listed", "any"


class Instance:
    """A network of caches and queues with its demand: checked, routed, and never changed again.

    Labels may be any hashable. A link whose reverse is not listed exists in both directions.
    `pinned` is the paper's x0, `{node: items}`, which every placement contains. `unit` is "B" if
    sizes are bytes. `alternatives` lists other paths that requests may take, each as
    `{"path": [source, ..., node], "for": "all" or "served"}`. `current` is the placement now
    deployed, from which the nodes' `refill` limits count. With `routing="any"`, and not "listed",
    a response may come from any node that has its item, over any path, and a request may be split.
    """

    def __init__(
        self,
        nodes: Iterable[Node],
        links: Iterable[Link],
        items: Iterable[Item],
        requests: Iterable[Request] | RequestColumns,
        *,
        pinned: Placement | None = None,
        name: str | None = None,
        meta: Any = None,
        unit: str | None = None,
        alternatives: Iterable[Alternative] | None = None,
        current: Placement | None = None,
        routing: str = "listed",
    ) -> None:
        check_choice("routing", routing, ROUTINGS)
        if unit is not None:
            check_choice("unit", unit, ["B"])
        extras = pinned or {}, alternatives or (), current
        self._tables = Tables(nodes, links, items, requests, *extras, routing == "any")
        self.name, self.meta, self.unit = name, meta, unit

    @classmethod
    def from_arrays(
        cls,
        nodes: Iterable[Node],
        links: Iterable[Link],
        items: Iterable[Item],
        *,
        item: ArrayLike,
        source: ArrayLike,
        rate: ArrayLike,
        paths: Mapping[int, Sequence[Hashable]] | None = None,
        **keywords: Any,
    ) -> Instance:
        """Build an instance whose requests are arrays, which is far quicker for millions.

        Request r asks for `items[item[r]]` from `nodes[source[r]]` at `rate[r]`, along `paths[r]`
        if there is one. Other keywords are those of `Instance`.
        """
        return cls(nodes, links, items, RequestColumns(item, source, rate, paths or {}), **keywords)

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        *,
        servers: Mapping[Any, Any],
        requests: Iterable[Request | tuple[Any, Any, float]],
        capacity: int | Mapping[Any, int] | None = None,
        service_rate: float | None = None,
        pinned: Placement | None = None,
        name: str | None = None,
        sizes: Mapping[Any, int] | None = None,
        **keywords: Any,
    ) -> Instance:
        """Build an instance on a networkx graph.

        Nodes may carry `capacity` and `pos`; edges `service_rate`, `queue`, `weight`, `latency`
        and `price`. `capacity` overrides the nodes' own, and `service_rate` serves edges that have
        none. `servers` maps each item to its server or a list of them, and `sizes` to its size. A
        request is a `Request` or `(item, source, rate)`. Other keywords are those of `Instance`.
        """
        size = sizes or {}
        Labels("item", servers).positions(list(size), "sizes")
        items = [
            Item(item, [at] if isinstance(at, str) or at in graph else at, size=size.get(item, 1))
            for item, at in servers.items()
        ]
        network = nodes_of_graph(graph, capacity), links_of_graph(graph, service_rate), items
        demand = (r if isinstance(r, Request) else Request(*r) for r in requests)
        return cls(*network, demand, pinned=pinned, name=name or graph.name or None, **keywords)

    def replace(
        self,
        *,
        capacity: int | Mapping[Any, int] | None = None,
        links: Iterable[Link] | None = None,
        requests: Iterable[Request] | None = None,
        pinned: Placement | None = None,
        name: str | None = None,
        alternatives: Iterable[Alternative] | None = None,
        current: Placement | None = None,
        refill: int | Mapping[Any, int | None] | None = None,
        routing: str | None = None,
    ) -> Instance:
        """A copy with some parts replaced. Nodes that `capacity` or `refill` omits keep theirs."""
        tables = self._tables
        nodes = list(tables.node_records)
        for field, given in ("capacity", capacity), ("refill", refill):
            if given is not None:
                each = given if isinstance(given, Mapping) else dict.fromkeys(self.nodes, given)
                for label, amount in each.items():
                    at = tables.nodes.position(label, field)
                    nodes[at] = dataclasses.replace(nodes[at], **dict[str, Any]({field: amount}))
        copy = Instance(
            nodes,
            tables.links.listed if links is None else links,
            tables.items,
            tables.demand.as_given() if requests is None else requests,
            pinned=self.pinned if pinned is None else pinned,
            name=name or self.name,
            meta=self.meta,
            unit=self.unit,
            alternatives=self.alternatives if alternatives is None else alternatives,
            current=self.current if current is None else current,
            routing=self.routing if routing is None else routing,
        )
        tables_of(copy).links.warn_of_restored(tables.links)
        return copy

    def scaled(self, factor: Any) -> Instance:
        """A copy with every request's rate times the factor, or times that of its source.

        Sources that `{source: factor}` omits keep their rates.
        """
        nodes, factors = self._tables.nodes, np.ones(len(self.nodes))
        if hasattr(factor, "items"):
            defaults = self.nodes if hasattr(factor, "__missing__") else ()
            for source, own in [*factor.items(), *((node, factor[node]) for node in defaults)]:
                check_number(f"The factor on the demand of {source!r}", own, zero=True)
                factors[nodes.position(source, "demand")] = own
        else:
            check_number("The factor on the demand", factor, zero=True)
            factors[:] = factor
        tables = shallow_copy(self._tables)
        demand = tables.demand = tables.demand.copy()
        with np.errstate(over="ignore"):
            demand.rate *= factors[demand.source]
            check_number("The scaled demand", float(demand.volume.sum()), zero=True)
        scaled = shallow_copy(self)
        vars(scaled).pop("requests", None)  # the only cached property that has rates
        vars(scaled).update(_tables=tables)
        return scaled

    def with_alternatives(self, *, paths: int = 1, nearby: int = 0) -> Instance:
        """A copy with more alternatives, by the links' weights.

        Each source gets the next `paths` - 1 shortest paths to each server that it uses, and a
        shortest path to each of its `nearby` nearest other caches.
        """
        more = detours(self._tables, paths, nearby)
        if more and self._tables.any_route:
            warn('With the routing "any" every path is open already, so alternatives add nothing.')
        distinct = {(tuple(a["path"]), a["for"]): a for a in (*self.alternatives, *more)}
        copy = self.replace(alternatives=distinct.values()) if more else self
        refuse_too_many_options(tables_of(copy))
        return copy

    @property
    def nodes(self) -> tuple[Hashable, ...]:
        return self._tables.nodes.labels

    @property
    def items(self) -> tuple[Hashable, ...]:
        return self._tables.items.labels

    @property
    def links(self) -> tuple[Link, ...]:
        """Every directed link, the implied reverse ones included."""
        return self._tables.links.records

    @cached_property
    def capacity(self) -> Mapping[Hashable, int]:
        return {node.id: node.capacity for node in self._tables.node_records}

    @cached_property
    def servers(self) -> Mapping[Hashable, tuple[Hashable, ...]]:
        return {item.id: tuple(item.servers) for item in self._tables.item_records}

    @property
    def pinned(self) -> dict[Hashable, list[Hashable]]:
        return self._tables.placement(self._tables.pinned)

    @cached_property
    def sizes(self) -> Mapping[Hashable, int]:
        return dict(zip(self.items, self._tables.items.size.tolist(), strict=True))

    @cached_property
    def uncacheable(self) -> frozenset[Hashable]:
        return frozenset(item.id for item in self._tables.item_records if not item.cacheable)

    @cached_property
    def refill(self) -> Mapping[Hashable, int]:
        """The limits of the nodes that have one."""
        return {n.id: n.refill for n in self._tables.node_records if n.refill is not None}

    @property
    def current(self) -> dict[Hashable, list[Hashable]]:
        return self._tables.placement(self._tables.current)

    @property
    def alternatives(self) -> tuple[Alternative, ...]:
        return self._tables.alternatives.records(self._tables.links)

    @property
    def routing(self) -> str:
        return ROUTINGS[self._tables.any_route]

    @cached_property
    def requests(self) -> tuple[Request, ...]:
        """The requests, each with its `source` and its whole `path` filled in."""
        demand = self._tables.demand
        paths = [demand.path(route) for route in range(len(demand.routes))]
        rows = zip(demand.item.tolist(), demand.rate.tolist(), demand.route.tolist(), strict=True)
        return tuple(
            Request(self.items[item], paths[route][0], rate, paths[route], demand.meta.get(index))
            for index, (item, rate, route) in enumerate(rows)
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Instance):
            return NotImplemented
        return self is other or self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash((self.name, len(self.nodes), len(self.items), len(self._tables.demand)))

    def _contents(self) -> tuple[object, ...]:
        records = self._tables.node_records, self.links, self._tables.item_records, self.requests
        plans = self.pinned, self.current, self.alternatives, self.routing
        return self.name, self.meta, self.unit, *plans, *records

    def __deepcopy__(self, memo: object) -> Instance:
        return self  # immutable, so clones of a Pyomo model can share it

    def __repr__(self) -> str:
        tables, sized = self._tables, f"{self.unit or 'units'} of cache"
        room = "cache slots" if (tables.items.size == 1).all() else sized
        return (
            f"<Instance{f' {self.name!r}' if self.name else ''}: {len(self.nodes):,} nodes, "
            f"{len(self.links):,} directed links, {len(self.items):,} items, "
            f"{len(tables.demand):,} requests, {sum(self.capacity.values()):,} {room}>"
        )


def tables_of(instance: Instance) -> Tables:
    """The library's own way in to an instance's arrays, which are not public."""
    if not isinstance(instance, Instance):
        raise InputError(
            f"Expected an Instance, got {type(instance).__name__}. "
            "Make one with read_instance(path) or Instance.from_graph(graph, ...)."
        )
    return instance._tables  # noqa: SLF001 (this is the one way in)


def nodes_of_graph(graph: Any, capacity: int | Mapping[Any, int] | None) -> list[Node]:
    if isinstance(capacity, Mapping):
        Labels("node", graph).positions(list(capacity), "capacity")
        sizes = capacity
    else:
        sizes = {} if capacity is None else dict.fromkeys(graph, capacity)
    nodes = []
    for label, attributes in graph.nodes(data=True):
        at = attributes.get("pos")
        position = None if at is None else (float(at[0]), float(at[1]))
        nodes.append(Node(label, sizes.get(label, attributes.get("capacity", 0)), position))
    return nodes


def links_of_graph(graph: Any, service_rate: float | None) -> list[Link]:
    links = []
    for source, target, attributes in graph.edges(data=True):
        rate = attributes.get("service_rate", service_rate)
        if rate is None and "service_rate" not in attributes:
            raise InputError(
                f"The edge ({source!r}, {target!r}) has no service_rate attribute. "
                "Set it, or pass service_rate= as the default."
            )
        own = {k: attributes[k] for k in ("queue", "weight", "latency", "price") if k in attributes}
        links.append(Link(source, target, rate, **own))
    return links
