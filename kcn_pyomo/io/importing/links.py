"""A topology's links, with service rates, latencies and prices in the instance's units."""

from collections.abc import Mapping
from dataclasses import replace

import networkx as nx

from kcn_pyomo.errors import InputError, check_choice, check_number, some_of, warn
from kcn_pyomo.io.text.units import bits_per_second
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.queues import parse_queue
from kcn_pyomo.network.records import Link

Ends = tuple[str, str]

_LEAST_WEIGHT = 1e-6  # milliseconds, for a link with no latency, as weights are above 0


def links_of(
    topology: Topology,
    defaults: tuple[float | None, str | None, str],
    route_by: str | None,
    mean_size: float | None,
    *,
    in_bytes: bool,
) -> tuple[list[Link], int]:
    """The links, and how many took the default rate. `mean_size` is an object's, in bytes.

    `defaults` are a service rate, a bandwidth and a queue.
    """
    service_rate, bandwidth, queue = defaults
    parse_queue(queue, "--queue")
    unit = 1.0 if in_bytes else mean_size  # the bytes in one unit of size
    per_object = (in_bytes and mean_size) or 1.0
    if service_rate is not None:
        check_number("--service-rate", service_rate)
    if bandwidth is not None and service_rate:
        raise InputError("--service-rate and --default-bandwidth set the same thing. Give one.")
    if bandwidth is not None and unit is None:
        raise InputError("--default-bandwidth needs an object's size, as in --object-size 2MB.")
    default = service_rate and service_rate * per_object
    if bandwidth is not None and unit:
        default = bits_per_second(bandwidth) / (8 * unit)
    if per_object != 1 and (service_rate or nx.get_edge_attributes(topology.graph, "service_rate")):
        warn(
            "Service rates count objects per second, so they were multiplied by the mean size "
            f"requested, {per_object:,.0f} bytes. A bandwidth needs no such step."
        )
    rates, defaulted = _service_rates(topology, default, unit, per_object)
    weights = _weights(topology, route_by or "weight")
    if unit is None and any(nx.get_edge_attributes(topology.graph, "price").values()):
        warn(f"The prices of {topology.name} were not used, as there is no --object-size.")
    links: dict[Ends, Link] = {}
    for source, target, edge in topology.graph.edges(data=True):
        weight, price = weights.get((source, target), 1.0), edge.get("price", 0.0) * (unit or 0.0)
        link = Link(source, target, rates[source, target], queue, weight)
        link = replace(link, latency=edge.get("latency", 0.0), price=price)
        if links.get((target, source)) != replace(link, source=target, target=source):
            links[source, target] = link
    return list(links.values()), defaulted


def _service_rates(
    topology: Topology, default: float | None, unit: float | None, per_object: float
) -> tuple[dict[Ends, float], int]:
    graph, bandwidths = topology.graph, nx.get_edge_attributes(topology.graph, "bandwidth")
    if bandwidths and unit is None and default is None:
        raise InputError(
            f"{topology.name} gives bandwidths. To make service rates of them, give the size "
            "of an object, as in --object-size 2MB; or give every link one --service-rate."
        )
    if bandwidths and unit is None:
        warn(f"The bandwidths of {topology.name} were not used, as there is no --object-size.")
    rates = {ends: bandwidth / (8 * unit) for ends, bandwidth in bandwidths.items() if unit}
    rates |= {e: x * per_object for e, x in nx.get_edge_attributes(graph, "service_rate").items()}
    lacking = [f"{u} - {v}" for u, v in graph.edges if (u, v) not in rates and u < v]
    partly = nx.get_edge_attributes(graph, "links_without_bandwidth")
    partly = {ends: count for ends, count in partly.items() if ends in rates}
    bundles = sorted({" - ".join(sorted(ends)) for ends in partly})
    if default is None:
        if lacking:
            raise InputError(
                f"{len(lacking):,} link(s) of {topology.name} have no bandwidth: "
                f"{some_of(lacking, 3)}. Give them a default with --service-rate (objects per "
                "second), or with --default-bandwidth 1Gbps and --object-size 2MB."
            )
        if bundles:
            warn(
                f"Some parallel links have no bandwidth, and count as 0: {some_of(bundles, 3)}. "
                "--default-bandwidth gives them one."
            )
        return rates, 0
    for ends in graph.edges:
        rates[ends] = rates[ends] + partly.get(ends, 0) * default if ends in rates else default
    return rates, len(lacking) + len(bundles)


def _weights(topology: Topology, route_by: str) -> Mapping[Ends, float]:
    check_choice("way to route", route_by, ("weight", "latency", "hops"))
    given = {} if route_by == "hops" else nx.get_edge_attributes(topology.graph, route_by)
    if route_by != "latency":
        return given
    if lacking := [f"{u} - {v}" for u, v in topology.graph.edges if (u, v) not in given and u < v]:
        raise InputError(
            f"--route-by latency needs every link's, but {len(lacking):,} link(s) of "
            f"{topology.name} have none: {some_of(lacking, 3)}. Add them, or name their "
            "column with --latency-column."
        )
    return {ends: max(latency * 1e3, _LEAST_WEIGHT) for ends, latency in given.items()}
