"""The cache network that users describe, and that every method solves."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from kcn_pyomo.errors import InputError
from kcn_pyomo.network.graphs import links_of_graph, nodes_of_graph
from kcn_pyomo.network.records import Item, Link, Node, Placement, Request
from kcn_pyomo.network.tables import Tables


class Instance:
    """A network of caches and queues with its demand: checked, routed, and never changed again.

    Labels may be any hashable. A link whose reverse is not listed exists in both directions.
    `pinned` is the paper's x0, `{node: items}`, which every placement contains.
    """

    def __init__(
        self,
        nodes: Iterable[Node],
        links: Iterable[Link],
        items: Iterable[Item],
        requests: Iterable[Request],
        *,
        pinned: Placement | None = None,
        name: str | None = None,
        meta: Any = None,
    ) -> None:
        catalogue = tuple(_with_server_tuple(item) for item in items)
        self._tables = Tables(tuple(nodes), links, catalogue, tuple(requests), pinned or {})
        self.name = name
        self.meta = meta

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
    ) -> Instance:
        """Build an instance on a networkx graph.

        Nodes may carry `capacity` and `pos`; edges `service_rate`, `queue` and `weight`.
        `capacity` overrides the nodes' own, and `service_rate` serves edges that have none.
        `servers` maps each item to its server or a list of them. A request is a `Request` or
        `(item, source, rate)`.
        """
        items = [
            Item(item, [where] if isinstance(where, str) or where in graph else where)
            for item, where in servers.items()
        ]
        return cls(
            nodes_of_graph(graph, capacity),
            links_of_graph(graph, service_rate),
            items,
            (r if isinstance(r, Request) else Request(*r) for r in requests),
            pinned=pinned,
            name=name or graph.name or None,
        )

    def replace(
        self,
        *,
        capacity: int | Mapping[Any, int] | None = None,
        links: Iterable[Link] | None = None,
        requests: Iterable[Request] | None = None,
        pinned: Placement | None = None,
        name: str | None = None,
    ) -> Instance:
        """A copy with some parts replaced. Nodes that `capacity` leaves out keep theirs."""
        tables = self._tables
        nodes = list(tables.node_records)
        if capacity is not None:
            sizes = (
                capacity if isinstance(capacity, Mapping) else dict.fromkeys(self.nodes, capacity)
            )
            for label, size in sizes.items():
                position = tables.nodes.position(label, "capacity")
                nodes[position] = dataclasses.replace(nodes[position], capacity=size)
        return Instance(
            nodes,
            tables.links.listed if links is None else links,
            tables.item_records,
            requests_as_given(tables) if requests is None else requests,
            pinned=self.pinned if pinned is None else pinned,
            name=name or self.name,
            meta=self.meta,
        )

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
    def requests(self) -> tuple[Request, ...]:
        """The requests, each with its `source` and its whole `path` filled in."""
        demand = self._tables.demand
        paths = [demand.path(route) for route in range(len(demand.routes.source))]
        columns = zip(
            demand.item.tolist(), demand.rate.tolist(), demand.route.tolist(), strict=True
        )
        return tuple(
            Request(self.items[item], paths[route][0], rate, paths[route], demand.meta.get(index))
            for index, (item, rate, route) in enumerate(columns)
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Instance):
            return NotImplemented
        return self is other or self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash((self.name, len(self.nodes), len(self.items), len(self._tables.demand)))

    def _contents(self) -> tuple[object, ...]:
        records = self._tables.node_records, self.links, self._tables.item_records, self.requests
        return self.name, self.meta, self.pinned, *records

    def __deepcopy__(self, memo: object) -> Instance:
        return self  # immutable, so clones of a Pyomo model can share it

    def __repr__(self) -> str:
        tables = self._tables
        return (
            f"<Instance{f' {self.name!r}' if self.name else ''}: {len(self.nodes):,} nodes, "
            f"{len(self.links):,} directed links, {len(self.items):,} items, "
            f"{len(tables.demand):,} requests, {sum(self.capacity.values()):,} cache slots>"
        )


def tables_of(instance: Instance) -> Tables:
    """The library's own way in to an instance's arrays, which are not public."""
    if not isinstance(instance, Instance):
        raise InputError(
            f"Expected an Instance, got {type(instance).__name__}. "
            "Make one with read_instance(path) or Instance.from_graph(graph, ...)."
        )
    return instance._tables


def requests_as_given(tables: Tables) -> Iterator[Request]:
    """The requests with a path only where the user gave one."""
    demand, nodes, items = tables.demand, tables.nodes.labels, tables.items.labels
    columns = demand.item, demand.source, demand.rate, demand.route, demand.has_own_path
    rows = zip(*(column.tolist() for column in columns), strict=True)
    for index, (item, source, rate, route, has_own_path) in enumerate(rows):
        start, path = (None, demand.path(route)) if has_own_path else (nodes[source], None)
        yield Request(items[item], start, rate, path, demand.meta.get(index))


def _with_server_tuple(item: Item) -> Item:
    servers: object = item.servers
    if isinstance(servers, str) or not isinstance(servers, Iterable):
        raise InputError(f"Item {item.id!r}: servers must be a list of nodes; got {servers!r}.")
    return item if isinstance(servers, tuple) else Item(item.id, tuple(servers), item.meta)
