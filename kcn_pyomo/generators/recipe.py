"""The paper's recipe for demand, capacities and service rates, and the graphs that it is drawn on:
the paper's synthetic ones, topohub's, or a file."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import InputError, check_count, check_number, did_you_mean
from kcn_pyomo.evaluation.evaluator import traffic
from kcn_pyomo.generators.built_in import BUILT_IN
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.io.topologies.topology_file import read_topology, topohub_files
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, nodes_of_graph, tables_of
from kcn_pyomo.network.records import Item, Link

MOST_ITEMS = 10_000_000
MOST_REQUESTS = 20_000_000
MEDIAN_SIZE = 1_000_000  # bytes: enough digits that rounding to whole numbers changes little
_WIDEST_SIGMA = 4  # beyond it, the sizes of a large catalogue add up to more than 64 bits hold
_FAST_RATE = 200  # times the heaviest flow
_SLOW_SHARE = 0.7
_MOST_NODES = 20_000
_EARTH_RADIUS_KM = 6371
_KM_PER_SECOND = 200_000  # light in glass, at two thirds of its speed in a vacuum
_CREDITS = {
    "topozoo": "Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden, Roughan), CC BY 4.0",
    "sndlib": "SNDlib (Orlowski, Wessaely, Pioro, Tomaszewski)",
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Each request has rate 1, one of `sources` random nodes, and a random item.

    Items are drawn uniformly or by a power law, and each has one random server. Links are slow or
    fast; with empty caches the busiest are slow, and have the given `load`.
    """

    demand: Literal["power-law", "uniform"] = "power-law"
    items: int = 300
    requests: int = 1000
    sources: int = 4
    capacity: int = 3
    exponent: float = 1.2
    load: float = 1 / 1.05

    def __post_init__(self) -> None:
        check_count("The number of items", self.items, 1, MOST_ITEMS)
        check_count("The number of requests", self.requests, 0, MOST_REQUESTS)
        check_count("The number of sources", self.sources, 1)
        check_count("The capacity", self.capacity)
        check_number("The exponent", self.exponent, zero=True)
        check_number("The load", self.load)

    def apply(
        self,
        graph: nx.Graph,
        rng: np.random.Generator,
        name: str,
        meta: object,
        *,
        size_sigma: float = 0,
        merged: bool = False,
    ) -> Instance:
        """Draw an instance on the graph, whose edges may have a `latency`.

        With sizes, `capacity` counts objects of the mean size. If `merged`, the requests that
        share a source and an item become one.
        """
        labels = list(graph)
        # Demand between disconnected parts could not be served, so all of it is in the largest.
        largest = largest_part(graph)
        eligible = np.flatnonzero([label in largest for label in labels])
        if self.sources > len(eligible):
            raise InputError(
                f"{self.sources} sources were asked for, but only {len(eligible)} nodes are "
                "connected. Ask for fewer sources."
            )
        server = rng.choice(eligible, self.items)
        sources = rng.choice(eligible, self.sources, replace=False)
        slow = rng.random(graph.number_of_edges()) < _SLOW_SHARE
        source = rng.choice(sources, self.requests)
        popularity = zipf(self.items, self.exponent if self.demand == "power-law" else 0.0)
        item, rate = rng.choice(self.items, self.requests, p=popularity), np.ones(self.requests)
        size = draw_sizes(rng, self.items, size_sigma)
        if merged:
            pairs = item * len(labels) + source
            _, first, count = np.unique(pairs, return_index=True, return_counts=True)
            rate[first], kept = count, np.sort(first)
            item, source, rate = item[kept], source[kept], rate[kept]
        links = [Link(u, v, None, latency=time) for u, v, time in graph.edges.data("latency", 0.0)]
        nodes = nodes_of_graph(graph, self.capacity * math.ceil(size.mean()))
        parts = nodes, links, catalogue(labels, server, size), RequestColumns(item, source, rate)
        unrated = Instance(*parts, name=name, meta=meta, unit="B" if size_sigma else None)
        volume = uncached_volume(unrated)
        heaviest = float(volume.max(initial=0.0)) or 1.0
        slow_rate = float(f"{heaviest / self.load:.15g}")
        fast_rate = max(heaviest * _FAST_RATE, slow_rate)
        rates = np.where(slow | (volume == heaviest), slow_rate, fast_rate).tolist()
        return unrated.replace(
            links=[replace(link, service_rate=r) for link, r in zip(links, rates, strict=True)]
        )


def zipf(items: int, exponent: float) -> Floats:
    """Each item's share of the requests, the most popular first."""
    weights = np.arange(1.0, items + 1) ** -exponent
    return weights / weights.sum()


def draw_sizes(rng: np.random.Generator, items: int, sigma: float) -> Ints:
    """Lognormal sizes in bytes, or sizes of 1 if `sigma` is 0."""
    check_number("The sigma of the sizes", sigma, zero=True, below=_WIDEST_SIGMA)
    if not sigma:
        return np.ones(items, dtype=np.int64)
    return np.ceil(MEDIAN_SIZE * rng.lognormal(0, sigma, items)).astype(np.int64)


def catalogue(labels: Sequence[Hashable], server: Ints, size: Ints) -> list[Item]:
    """Items i0, i1, ..., each with one server, which is given by its position in `labels`."""
    alone = [(label,) for label in labels]
    rows = enumerate(zip(server.tolist(), size.tolist(), strict=True))
    return [Item(f"i{number}", alone[node], None, size) for number, (node, size) in rows]


def uncached_volume(instance: Instance) -> Floats:
    """Size per second on the busier direction of each link, if each is listed one way only."""
    tables = tables_of(instance)
    return traffic(tables, tables.pinned).volume.reshape(2, -1).max(axis=0)


def _erdos_renyi(nodes: int, seed: int) -> nx.Graph:
    """The paper's p = 0.1 at 100 nodes; at other sizes, the same mean degree."""
    return nx.fast_gnp_random_graph(nodes, min(1.0, 9.9 / (nodes - 1)), seed=seed)


def _hypercube(nodes: int, seed: int) -> nx.Graph:
    if nodes & (nodes - 1):
        raise InputError(f"A hypercube's nodes number a power of two, such as 128; got {nodes}.")
    return nx.convert_node_labels_to_integers(nx.hypercube_graph(nodes.bit_length() - 1))


def random_sparse(nodes: int, links: int, seed: int) -> tuple[nx.Graph, np.random.Generator]:
    """A random tree with more links, and the generator that drew those."""
    graph, rng = nx.random_labeled_tree(nodes, seed=seed), np.random.default_rng(seed)
    while graph.number_of_edges() < min(links, nodes * (nodes - 1) // 2):
        graph.add_edge(*rng.choice(nodes, 2, replace=False).tolist())
    return graph, rng


_SYNTHETIC: dict[str, tuple[Callable[[int, int], nx.Graph], int]] = {
    "er": (_erdos_renyi, 100),
    "er-20q": (_erdos_renyi, 100),
    "hc": (_hypercube, 128),
    "hc-20q": (_hypercube, 128),
    "star": (lambda nodes, _: nx.star_graph(nodes - 1), 100),
    # A stand-in with as many links per node as the paper's, whatever the seed.
    "dtelekom": (lambda nodes, _: random_sparse(nodes, nodes * 273 // 68, 0)[0], 68),
}


def named_graph(
    topology: FilePath | Topology, nodes: int | None, seed: int, *, with_latency: bool = False
) -> tuple[nx.Graph, dict[str, Any]]:
    """The undirected graph, and what an instance's `meta` should say of it.

    Every edge has a `latency` if `with_latency`, and otherwise none has.
    """
    if isinstance(topology, str) and topology in _SYNTHETIC:
        if with_latency:
            raise InputError(
                f"{topology} is a synthetic graph with no coordinates. Leave out --latency, or use "
                "a real network such as geant or sndlib/germany50."
            )
        build, usual = _SYNTHETIC[topology]
        check_count("The number of nodes", usual if nodes is None else nodes, 2, _MOST_NODES)
        graph = nx.relabel_nodes(build(nodes or usual, seed), "n{}".format)
        stand_in = topology == "dtelekom"
        return graph, {"topology": "a random stand-in of the same size" if stand_in else topology}
    if nodes is not None:
        raise InputError(f"Only {', '.join(_SYNTHETIC)} can be resized. Leave out --nodes.")
    if not isinstance(topology, Topology):
        name = "sndlib/geant" if topology == "geant" else topology
        if name not in topohub_files() and not Path(name).exists():
            raise InputError(
                f"There is no built-in instance, topohub network or file {str(name)!r}."
                f"{did_you_mean(name, [*BUILT_IN, *topohub_files()])} The built-in ones are "
                f"{', '.join(BUILT_IN)}; topohub's have names such as topozoo/Geant2012."
            )
        topology = read_topology(name)
    meta = {"topology": topology.name}
    if topology.name in topohub_files():
        source = _CREDITS.get(topology.name.partition("/")[0], "topohub")
        meta["credit"] = f"{source}, through topohub (Piotr Jurkiewicz, MIT licence)"
    graph = topology.graph.to_undirected()
    if with_latency:
        topology.require_units("latency")
    for source, target, attributes in graph.edges(data=True):
        if not with_latency:
            attributes.pop("latency", None)
        elif "latency" not in attributes:
            attributes["latency"] = _kilometres(graph, source, target) / _KM_PER_SECOND
    return graph, meta


def largest_part(graph: nx.Graph) -> set[Hashable]:
    return max(nx.connected_components(graph), key=len)


def _kilometres(graph: nx.Graph, source: Hashable, target: Hashable) -> float:
    """Along the great circle, by the haversine formula."""
    (x, y), (far_x, far_y) = _radians(graph, source), _radians(graph, target)
    across = math.cos(y) * math.cos(far_y) * math.sin((far_x - x) / 2) ** 2
    haversine = min(1.0, math.sin((far_y - y) / 2) ** 2 + across)
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(haversine))


def _radians(graph: nx.Graph, node: Hashable) -> tuple[float, float]:
    at = graph.nodes[node].get("pos")
    if at is None or abs(at[0]) > 360 or abs(at[1]) > 90:
        problem = "has no coordinates" if at is None else f"is at {at}, which is no place on Earth"
        raise InputError(
            f"{graph.name}: node {node!r} {problem}. Give it a longitude and a latitude, give its "
            "links a latency, or leave out --latency."
        )
    return math.radians(at[0]), math.radians(at[1])
