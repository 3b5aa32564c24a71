"""A topology's links, with service rates, latencies and prices in the instance's units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import networkx as nx

from kcn_pyomo.errors import InputError, check_choice, check_number, some_of, warn
from kcn_pyomo.io.text.units import bits_per_second
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.queues import parse_queue
from kcn_pyomo.network.records import Link

Ends = tuple[str, str]

_LEAST_WEIGHT = 1e-6  # milliseconds, for a link with no latency, as weights are above 0


@dataclass(frozen=True)
class Defaults:
    """For the links that the topology says nothing of."""

    service_rate: float | None
    bandwidth: str | None
    queue: str

    def __post_init__(self) -> None:
        parse_queue(self.queue, "--queue")
        if self.service_rate is not None:
            check_number("--service-rate", self.service_rate)
            if self.bandwidth is not None:
                raise InputError(
                    "--service-rate and --default-bandwidth set the same thing. Give one."
                )


def links_of(
    topology: Topology,
    defaults: Defaults,
    route_by: str | None,
    mean_size: float | None,
    *,
    in_bytes: bool,
) -> tuple[list[Link], int]:
    """The links, and how many took the default rate. `mean_size` is an object's, in bytes."""
    unit = 1.0 if in_bytes else mean_size  # the bytes in one unit of size
    rates, defaulted = _service_rates(topology, defaults, unit, (in_bytes and mean_size) or 1.0)
    weights = _weights(topology, route_by or "weight")
    if unit is None and any(nx.get_edge_attributes(topology.graph, "price").values()):
        warn(f"The prices of {topology.name} were not used, as there is no --object-size.")
    links: dict[Ends, Link] = {}
    for source, target, edge in topology.graph.edges(data=True):
        link = Link(
            source,
            target,
            rates[source, target],
            defaults.queue,
            weights.get((source, target), 1.0),
            latency=edge.get("latency", 0.0),
            price=edge.get("price", 0.0) * (unit or 0.0),
        )
        if links.get((target, source)) != replace(link, source=target, target=source):
            links[source, target] = link
    return list(links.values()), defaulted


def _service_rates(
    topology: Topology, defaults: Defaults, unit: float | None, units_per_object: float
) -> tuple[dict[Ends, float], int]:
    graph, default = topology.graph, _default_rate(defaults, unit, units_per_object)
    rates = _from_bandwidths(topology, unit, has_default=default is not None)
    in_objects = nx.get_edge_attributes(graph, "service_rate")
    rates |= {ends: rate * units_per_object for ends, rate in in_objects.items()}
    if units_per_object != 1 and (in_objects or defaults.service_rate):
        warn(
            "Service rates count objects per second, so they were multiplied by the mean size "
            f"requested, {units_per_object:,.0f} bytes. A bandwidth needs no such step."
        )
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


def _default_rate(defaults: Defaults, unit: float | None, units_per_object: float) -> float | None:
    if defaults.bandwidth is None:
        return defaults.service_rate and defaults.service_rate * units_per_object
    if unit is None:
        raise InputError(
            "--default-bandwidth needs the size of an object, as in --object-size 2MB."
        )
    return bits_per_second(defaults.bandwidth) / (8 * unit)


def _from_bandwidths(
    topology: Topology, unit: float | None, *, has_default: bool
) -> dict[Ends, float]:
    bandwidths = nx.get_edge_attributes(topology.graph, "bandwidth")
    if unit is not None:
        return {ends: bandwidth / (8 * unit) for ends, bandwidth in bandwidths.items()}
    if bandwidths and not has_default:
        raise InputError(
            f"{topology.name} gives bandwidths. To make service rates of them, give the size "
            "of an object, as in --object-size 2MB; or give every link one --service-rate."
        )
    if bandwidths:
        warn(f"The bandwidths of {topology.name} were not used, as there is no --object-size.")
    return {}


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
