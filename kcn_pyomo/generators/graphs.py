"""The graph that a name stands for: one of the paper's synthetic ones, topohub's, or a file."""

import math
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from kcn_pyomo.errors import InputError, check_count, did_you_mean
from kcn_pyomo.generators.names import BUILT_IN
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.io.topologies.topology_file import read_topology, topohub_files

_MOST_NODES = 20_000
_EARTH_RADIUS_KM = 6371
_KM_PER_SECOND = 200_000  # light in glass, at two thirds of its speed in a vacuum
_CREDITS = {
    "topozoo": "Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden, Roughan), CC BY 4.0",
    "sndlib": "SNDlib (Orlowski, Wessaely, Pioro, Tomaszewski)",
}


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
