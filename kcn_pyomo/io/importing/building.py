"""`build_instance`: a topology, demand, servers and capacities, joined."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, check_count, located, warn
from kcn_pyomo.io.demand.demand_table import DemandTable, PairRates
from kcn_pyomo.io.demand.node_tables import Amount, amount_in, read_capacities
from kcn_pyomo.io.importing.forecast import note_items_seen_once, tomorrow
from kcn_pyomo.io.importing.items import Sizes, servers_of, sizes_of
from kcn_pyomo.io.importing.links import Defaults, links_of
from kcn_pyomo.io.importing.sources import Sources
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.text.units import is_size, size_in_bits
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.records import Item, Node


def build_instance(
    topology: Topology,
    demand: DemandTable,
    *,
    servers: FilePath | None = None,
    origin: str | None = None,
    sources: Sequence[str] = (),
    capacity: int | FilePath = 0,
    capacity_attribute: str | None = None,
    object_size: str | float | None = None,
    service_rate: float | None = None,
    default_bandwidth: str | None = None,
    queue: str = "M/M/1",
    options: FileOptions | None = None,
    sizes: Sizes | None = None,
    route_by: Literal["weight", "latency", "hops"] | None = None,
    paths: int = 1,
    nearby: int = 0,
    forecast: bool = False,
) -> Instance:
    """Make an instance of what `read_topology` and `read_demand` return.

    `servers` is a table (item, server), and `origin` serves the items that it leaves out. Demand
    with no source is spread evenly over `sources`. `capacity` is a number of objects, a size such
    as "2TB" or a table (node, capacity), for the nodes that lack `capacity_attribute`.

    With capacities in bytes, an item's size comes from `sizes` (a table or a mapping), or else from
    the demand, or else is `object_size`. With capacities in objects, `object_size` turns bandwidths
    into service rates. Links with no bandwidth take `service_rate` (objects per second) or
    `default_bandwidth`, and `meta["links_with_default_rate"]` says how many did.

    `paths` and `nearby` add alternatives, as `Instance.with_alternatives` does. `forecast`
    estimates the next period's rates from the demand's counts, in place of copying them.
    """
    check_count("--paths", paths, least=1)
    check_count("--nearby", nearby)
    options, rates = options or FileOptions(), PairRates.of(demand.rates)
    defaults = Defaults(service_rate, default_bandwidth, queue)
    mean_size = None if object_size is None else size_in_bits(object_size) / 8
    room, in_bytes = _capacities_of(topology, capacity, capacity_attribute, options, sizes)
    topology.require_units("latency", "price", *["bandwidth"] * (in_bytes or bool(mean_size)))
    askers = Sources(topology, demand, rates, sources)
    homes = servers_of(rates.item_names, topology, servers, origin, options)
    if in_bytes:
        size = sizes_of(rates.item_names, demand, sizes, object_size, options)
        mean_size = float(np.average(size[rates.item], weights=rates.rate + np.spacing(0)))
    else:
        size = np.ones(len(rates.item_names), np.int64)
        _note_unused_sizes(demand)
    links, defaulted = links_of(topology, defaults, route_by, mean_size, in_bytes=in_bytes)
    items = [
        Item(name, homes[name], None, own)
        for name, own in zip(rates.item_names, size.tolist(), strict=True)
    ]
    askers.check_reach(rates, items)
    meta: dict[str, Any] = {"links_with_default_rate": defaulted}
    if forecast:
        most = _room_on_a_path(
            topology, room, {s for own in {*homes.values()} for s in own}, paths, nearby
        )
        rates, items, meta["forecast"] = tomorrow(demand, rates, items, askers, most)
    else:
        note_items_seen_once(demand, rates)
    source, item, rate = askers.by_node(rates)
    if servers is not None and not in_bytes:
        items, item = _as_listed(items, item, homes)
    nodes = [Node(node, room.get(node, 0), at) for node, at in topology.graph.nodes(data="pos")]
    instance = Instance.from_arrays(
        nodes,
        links,
        items,
        item=item,
        source=source,
        rate=rate,
        name=topology.name,
        meta=meta,
        unit="B" if in_bytes else None,
    )
    return (
        instance.with_alternatives(paths=paths, nearby=nearby) if paths > 1 or nearby else instance
    )


def _note_unused_sizes(demand: DemandTable) -> None:
    if len(set(demand.sizes.values())) > 1 or demand.size_problem:
        warn(
            f"{demand.name}: objects differ in size, but the sizes were not used, as capacities "
            "count objects. To use them, give the capacity in bytes, as in --capacity 2TB."
        )


def _as_listed(
    items: list[Item], item: Ints, homes: Mapping[str, tuple[str, ...]]
) -> tuple[list[Item], Ints]:
    """The items in the order of the servers table, with those that nobody asks for."""
    listed: dict[object, Item] = {name: Item(name, servers) for name, servers in homes.items()}
    listed |= {record.id: record for record in items}
    position = {name: at for at, name in enumerate(listed)}
    return list(listed.values()), np.array([position[record.id] for record in items], int)[item]


def _capacities_of(
    topology: Topology,
    capacity: int | FilePath,
    attribute: str | None,
    options: FileOptions,
    sizes: object,
) -> tuple[dict[str, int], bool]:
    """The capacities, and whether they are bytes. `sizes` is the user's table of those, if any."""
    given = _given_capacities(topology, capacity, options) | _from_attribute(topology, attribute)
    in_bytes = next((node for node, amount in given.items() if amount.in_bytes), None)
    in_objects = next((n for n, own in given.items() if own.value and not own.in_bytes), None)
    if in_objects is not None and (in_bytes is not None or sizes is not None):
        other = "--sizes gives bytes" if in_bytes is None else f"that of {in_bytes!r} is in bytes"
        raise InputError(
            f"The capacity of {in_objects!r} counts objects, but {other}. "
            "Give every capacity a unit, as in 2TB."
        )
    if not any(amount.value for amount in given.values()):
        warn("No node has a cache. Give them room with --capacity or --capacity-attribute.")
    room = {node: amount.value for node, amount in given.items()}
    return room, in_bytes is not None or sizes is not None


def _given_capacities(
    topology: Topology, capacity: int | FilePath, options: FileOptions
) -> dict[str, Amount]:
    if not isinstance(capacity, str | os.PathLike):
        return dict.fromkeys(topology.graph, Amount(capacity, in_bytes=False))
    if isinstance(capacity, str) and (capacity.isdecimal() or is_size(capacity)):
        with located("--capacity"):
            return dict.fromkeys(topology.graph, amount_in(capacity))
    if not os.path.exists(capacity):
        raise InputError(
            "--capacity must be a whole number of objects, a size such as 2TB, or a table; "
            f"got {os.fspath(capacity)!r}."
        )
    return read_capacities(capacity, topology, options)


def _from_attribute(topology: Topology, attribute: str | None) -> dict[str, Amount]:
    graph, amounts = topology.graph, {}
    given = nx.get_node_attributes(graph, attribute) if attribute else {}
    if attribute and not given:
        known = sorted({key for _, attributes in graph.nodes(data=True) for key in attributes})
        raise InputError(
            f"No node of {topology.name} has the attribute {attribute!r}. "
            f"Give --capacity-attribute one of: {', '.join(known) or '(it has none)'}."
        )
    for node, value in given.items():
        with located(f"The {attribute} of node {node!r}"):
            amounts[node] = amount_in(str(value), attribute or "")
    return amounts


def _room_on_a_path(
    topology: Topology, room: Mapping[str, int], servers: Collection[str], paths: int, nearby: int
) -> int:
    """About the most that the caches which one source can use hold between them."""
    hops = max(
        (max(nx.shortest_path_length(topology.graph, server).values()) for server in servers),
        default=0,
    )
    return sum(sorted(room.values(), reverse=True)[: max(hops, 1) * paths + nearby])
