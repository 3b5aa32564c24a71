"""`build_instance`: a topology, demand, servers and capacities, joined."""

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, some_of, warn
from kcn_pyomo.io.demand.demand_table import DemandTable, PairRates
from kcn_pyomo.io.importing.forecast import next_period, note_items_seen_once
from kcn_pyomo.io.importing.joining import Join, Sizes, Sources, matching
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.text.units import HOUR, bits_per_second, exact_size, period_in_seconds
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.instance import ROUTINGS, Instance
from kcn_pyomo.network.queues import parse_queue
from kcn_pyomo.network.records import Item, Link, Node

Ends = tuple[str, str]

_LEAST_WEIGHT = 1e-6  # milliseconds, for a link with no latency, as weights are above 0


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
    routing: str = "listed",
    forecast: bool = False,
    uncacheable: Sequence[str] = (),
    peak: str | float | None = None,
) -> Instance:
    """Make an instance of what `read_topology` and `read_demand` return.

    `servers` is a table (item, server), and `origin` serves the items that it leaves out. Demand
    with no source is spread evenly over `sources`. `capacity` is a number of objects, a size such
    as "2TB" or a table (node, capacity), for the nodes that lack `capacity_attribute`.

    With capacities in bytes, an item's size comes from `sizes` (a table or a mapping), or else from
    the demand, or else is `object_size`. With capacities in objects, `object_size` turns bandwidths
    into service rates. Links with no bandwidth take `service_rate` (objects per second) or
    `default_bandwidth`, and `meta["links_with_default_rate"]` says how many did.

    `paths` and `nearby` add alternatives, as `Instance.with_alternatives` does, and `routing` is as
    in `Instance`. `forecast` estimates the next period's rates from the demand's counts, in place
    of copying them. No cache may hold the items that match a shell pattern in `uncacheable`.
    `peak`, such as "1h", scales the rates to the log's busiest window of that length.
    """
    check_count("--paths", paths, least=1)
    check_count("--nearby", nearby)
    check_choice("routing", routing, ROUTINGS)
    rates = PairRates.of(demand.rates)
    join = Join(topology, rates.item_names, options or FileOptions())
    mean_size = None if object_size is None else float(exact_size(object_size))
    room, in_bytes = join.capacities(capacity, capacity_attribute, sized=sizes is not None)
    topology.require_units("latency", "price", *["bandwidth"] * (in_bytes or bool(mean_size)))
    askers = Sources(topology, demand, rates, sources)
    homes = join.servers(servers, origin)
    size = np.ones(len(rates.item_names), np.int64)
    if in_bytes:
        size = join.sizes(sizes, demand, object_size)
    elif len(set(demand.sizes.values())) > 1 or demand.size_problem:
        warn(
            f"{demand.name}: objects differ in size, but the sizes were not used, as capacities "
            "count objects. To use them, give the capacity in bytes, as in --capacity 2TB."
        )
    rates = _in_whole_objects(demand, rates, size if in_bytes else None, mean_size)
    if in_bytes:
        mean_size = float(np.average(size[rates.item], weights=rates.rate + np.spacing(0)))
    unit = 1.0 if in_bytes else mean_size  # the bytes in one unit of size
    per_object = (in_bytes and mean_size) or 1.0  # the units in one object
    speeds, defaulted = _service_rates(topology, service_rate, default_bandwidth, unit, per_object)
    links = _links(topology, speeds, queue, route_by or "weight", unit)
    patterns = [uncacheable] if isinstance(uncacheable, str) else list(uncacheable)
    allowed = ~matching(patterns, rates.item_names, note=True)
    described = zip(rates.item_names, size.tolist(), allowed.tolist(), strict=True)
    items = [Item(name, homes[name], None, own, cacheable) for name, own, cacheable in described]
    askers.check_reach(rates, items)
    meta: dict[str, Any] = {"links_with_default_rate": defaulted}
    busiest, reading = _busiest(demand, rates, peak), rates.trace.reading if rates.trace else None
    reading = None if reading is None else {**reading, "sources": askers.spread}
    more = {"uncacheable": patterns, "busiest": busiest, "reading": reading}
    meta |= {key: value for key, value in more.items() if value}
    if forecast:
        origins = {server for own in {*homes.values()} for server in own}
        hops = [max(nx.shortest_path_length(topology.graph, s).values()) for s in origins]
        usable = len(room) if routing == "any" else max([1, *hops]) * paths + nearby
        most = sum(sorted(room.values(), reverse=True)[:usable])  # about, in one source's caches
        rates, items, meta["forecast"] = next_period(demand, rates, items, askers, most)
    else:
        note_items_seen_once(demand, rates)
    source, item, rate = askers.by_node(rates)
    if servers is not None and not in_bytes:
        # In the order of the servers' table, with the items that nobody asks for.
        listed: dict[object, Item] = {name: Item(name, own) for name, own in homes.items()}
        listed |= {record.id: record for record in items}
        position = {name: at for at, name in enumerate(listed)}
        items, item = [*listed.values()], np.array([position[i.id] for i in items], int)[item]
    nodes = [Node(node, room.get(node, 0), at) for node, at in topology.graph.nodes(data="pos")]
    instance = Instance.from_arrays(
        nodes,
        links,
        items,
        item=item,
        source=source,
        rate=rate * (busiest["factor"] if busiest and peak else 1),
        name=topology.name,
        meta=meta,
        routing=routing,
        unit="B" if in_bytes else None,
    )
    others = paths > 1 or nearby
    return instance.with_alternatives(paths=paths, nearby=nearby) if others else instance


def _in_whole_objects(
    demand: DemandTable, rates: PairRates, size: Ints | None, one_size: float | None
) -> PairRates:
    """A range counts as its share of the object, so that the links carry what was sent."""
    if (trace := rates.trace) is None or demand.seconds is None:
        return rates
    if trace.ranges.any():
        logged = np.array([demand.sizes.get(name, 1) for name in rates.item_names])
        wholes = trace.range_bytes / (logged if size is None else size)[rates.item]
        count = (rates.rate * demand.seconds).round() - trace.ranges + wholes
        rates = replace(rates, rate=count / demand.seconds)
    each = (one_size or 0) if size is None else size[rates.item]
    carried = np.sum(rates.rate * each) * demand.seconds
    if carried and trace.bytes and abs((ratio := carried / trace.bytes) - 1) > 0.01:
        warn(
            f"{demand.name}: the traffic planned for is {ratio:.3g} times the bytes logged, as all "
            "but requests for ranges move a whole object. --statuses 200,206 leaves out those "
            "answered with 304, and --sizes gives sizes of your own."
        )
    return rates


def _busiest(demand: DemandTable, rates: PairRates, peak: str | float | None) -> dict[str, Any]:
    """The window with the most requests: of the length `peak`, or else an hour or five minutes."""
    times, counts = (rates.trace.times, rates.trace.counts) if rates.trace else np.zeros((2, 0))
    seconds = demand.seconds or 0
    usual = HOUR if seconds >= 2 * HOUR else 300
    window = usual if peak is None else period_in_seconds("--peak", peak)
    if len(times) < 2 or not counts.any() or not np.diff(times).min() - 1e-3 <= window <= seconds:
        if peak is None:
            return {}
        raise InputError(
            f"--peak {peak} needs requests with times that are at most that far apart, over at "
            f"least that long, and {demand.name} has none. Give another length, or a log."
        )
    before = np.append(0, counts.cumsum())
    within = before[times.searchsorted(times + window - 5e-4)] - before[:-1]
    step = np.diff(times).min()  # counts by the hour cover whole hours, whatever the window
    covered = window if (np.diff(times) % step).any() else step * np.ceil(window / step - 1e-9)
    factor, start = within.max() / covered * seconds / before[-1], float(times[within.argmax()])
    return {"start": start, "seconds": window, "factor": float(factor), "scaled": peak is not None}


def _service_rates(
    topology: Topology,
    service_rate: float | None,
    bandwidth: str | None,
    unit: float | None,
    per_object: float,
) -> tuple[dict[Ends, float], int]:
    """Each link's, and how many took the default, which is a service rate or a bandwidth."""
    graph, given = topology.graph, partial(nx.get_edge_attributes, topology.graph)
    if service_rate is not None:
        check_number("--service-rate", service_rate)
    default = (service_rate or 0) * per_object
    if bandwidth is not None:
        if service_rate:
            raise InputError("--service-rate and --default-bandwidth set the same thing. Give one.")
        if unit is None:
            raise InputError("--default-bandwidth needs an object's size, as in --object-size 2MB.")
        default = bits_per_second(bandwidth) / (8 * unit)
    if per_object != 1 and (service_rate or given("service_rate")):
        warn(
            "Service rates count objects per second, so they were multiplied by the mean size "
            f"requested, {per_object:,.0f} bytes. A bandwidth needs no such step."
        )
    if given("bandwidth") and unit is None:
        if not default:
            raise InputError(
                f"{topology.name} gives bandwidths. To make service rates of them, give the size "
                "of an object, as in --object-size 2MB; or give every link one --service-rate."
            )
        warn(f"The bandwidths of {topology.name} were not used, as there is no --object-size.")
    rates = {ends: speed / (8 * unit) for ends, speed in given("bandwidth").items() if unit}
    rates |= {ends: rate * per_object for ends, rate in given("service_rate").items()}
    if (lacking := _lacking(graph, rates)) and not default:
        raise InputError(
            f"{len(lacking):,} link(s) of {topology.name} have no bandwidth: "
            f"{some_of(lacking, 3)}. Give them a default with --service-rate (objects per "
            "second), or with --default-bandwidth 1Gbps and --object-size 2MB."
        )
    partly = {ends: n for ends, n in given("links_without_bandwidth").items() if ends in rates}
    if (bundles := sorted({" - ".join(sorted(ends)) for ends in partly})) and not default:
        warn(
            f"Some parallel links have no bandwidth, and count as 0: {some_of(bundles, 3)}. "
            "--default-bandwidth gives them one."
        )
    speeds = {e: rates.get(e, default) + partly.get(e, 0) * default for e in graph.edges}
    return speeds, len(lacking) + len(bundles) if default else 0


def _links(
    topology: Topology, speeds: dict[Ends, float], queue: str, route_by: str, unit: float | None
) -> list[Link]:
    """A link that is the same in both directions is listed once."""
    parse_queue(queue, "--queue")
    check_choice("way to route", route_by, ("weight", "latency", "hops"))
    weights = {} if route_by == "hops" else nx.get_edge_attributes(topology.graph, route_by)
    if route_by == "latency":
        if lacking := _lacking(topology.graph, weights):
            raise InputError(
                f"--route-by latency needs every link's, but {len(lacking):,} link(s) of "
                f"{topology.name} have none: {some_of(lacking, 3)}. Add them, or name their "
                "column with --latency-column."
            )
        weights = {ends: max(latency * 1e3, _LEAST_WEIGHT) for ends, latency in weights.items()}
    if unit is None and any(nx.get_edge_attributes(topology.graph, "price").values()):
        warn(f"The prices of {topology.name} were not used, as there is no --object-size.")
    links: dict[Ends, Link] = {}
    for (u, v), edge in topology.graph.edges.items():
        weight, latency = weights.get((u, v), 1.0), edge.get("latency", 0.0)
        price = edge.get("price", 0.0) * (unit or 0.0)
        link = Link(u, v, speeds[u, v], queue, weight, latency=latency, price=price)
        if links.get((v, u)) != replace(link, source=v, target=u):
            links[u, v] = link
    return list(links.values())


def _lacking(graph: nx.DiGraph, figures: Container[object]) -> list[str]:
    return [f"{u} - {v}" for u, v in graph.edges if (u, v) not in figures and u < v]
