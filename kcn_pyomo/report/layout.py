"""Which nodes a map shows, and where."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.evaluation.results import Evaluation
from kcn_pyomo.network.tables import Tables

_MOST_NODES = 80  # a map of more cannot be read, so it shows a part
_NODES_IN_PART = 56
_NEIGHBOURS = 2  # links shown beside each of the busiest, to tell where its traffic flows
_LEAST_APART = 0.045  # of the map's extent: room for a node's marks and a short label


@dataclass(frozen=True)
class Layout:
    """`shown` lists nodes, the busiest first, and `links` those between them.

    `at` has every node's place. Only those shown have a meaningful one, unless the instance has
    `coordinates`. `aspect` is how much longer a unit of y is drawn than one of x.
    """

    shown: Ints
    links: Ints
    at: Floats
    coordinates: bool
    aspect: float


def layout(tables: Tables, states: Sequence[Evaluation]) -> Layout:
    """One layout for maps of all these states."""
    links, count = tables.links, len(tables.nodes)
    busiest = _busiest_first(states)
    if count > _MOST_NODES:
        shown = _part_that_matters(tables, busiest)
    else:
        ends = np.stack((links.source, links.target), axis=1)[busiest].ravel().tolist()
        shown = list(dict.fromkeys([*ends, *range(count)]))
    inner = np.flatnonzero(np.isin(links.source, shown) & np.isin(links.target, shown))
    known = {
        at: np.array(n.position, float) for at, n in enumerate(tables.node_records) if n.position
    }
    coordinates, aspect = len({tuple(place) for place in known.values()}) > 1, 1.0
    if coordinates:
        at = _completed(known, _graph(tables, range(count), np.arange(len(links))))
        if (np.abs(at) <= [190, 90]).all():  # away from the equator, longitude is the shorter
            aspect = float(1 / np.cos(np.radians(min(abs(at[:, 1].mean()), 65))))
    else:
        at = np.zeros((count, 2))
        at[shown] = _by_hops(_graph(tables, shown, inner))
    if len(shown) > 1:
        least = _LEAST_APART * np.ptp(at * [1, aspect], axis=0).max()
        at[shown] = _moved_apart(at[shown] * [1, aspect], least) / [1, aspect]
    return Layout(np.array(shown, dtype=np.int64), inner, at, coordinates, aspect)


def _busiest_first(states: Sequence[Evaluation]) -> Ints:
    """Links by their best rank in any state: by load, and among equals by objects carried."""
    figures = ([(-e.arrival_rate, -e.load) for e in state.links.values()] for state in states)
    ranks = [np.argsort(np.lexsort(np.reshape(rows, (-1, 2)).T)) for rows in figures]
    return np.argsort(np.min(ranks, axis=0), kind="stable")


def _part_that_matters(tables: Tables, busiest: Ints) -> list[int]:
    """The ends of the busiest links, and of the busiest that feed each and that it feeds."""
    source, target = tables.links.source[busiest], tables.links.target[busiest]
    shown: dict[int, None] = {}
    for start, end in zip(source.tolist(), target.tolist(), strict=True):
        beside = np.flatnonzero((target == start) ^ (source == end))[:_NEIGHBOURS]
        shown |= dict.fromkeys([start, end, *source[beside].tolist(), *target[beside].tolist()])
        if len(shown) >= _NODES_IN_PART:
            break
    return list(shown) or list(range(_NODES_IN_PART))


def _graph(tables: Tables, nodes: Sequence[int], links: Ints) -> nx.Graph:
    graph = nx.empty_graph(nodes)
    ends = tables.links.source[links].tolist(), tables.links.target[links].tolist()
    graph.add_edges_from(zip(*ends, strict=True))
    return graph


def _by_hops(graph: nx.Graph) -> Floats:
    """Places whose distances follow the hops between nodes, turned to lie along the page."""
    if len(graph) < 2:
        return np.zeros((len(graph), 2))
    hops = dict(nx.shortest_path_length(graph))
    apart = 0.6 * max(max(row.values()) for row in hops.values()) + 2  # for unconnected parts
    distance = {a: {b: hops[a].get(b, apart) for b in graph} for a in graph}
    start = nx.spring_layout(graph, seed=0)
    at = np.array(list(nx.kamada_kawai_layout(graph, distance, start).values()))
    return at @ np.linalg.svd(at, full_matrices=False)[2].T * [1.3, 1]


def _completed(known: dict[int, Floats], graph: nx.Graph) -> Floats:
    """A node without coordinates sits near its neighbours."""
    rng, given = np.random.default_rng(0), np.array(list(known.values()))
    spread = 0.04 * float(np.ptp(given, axis=0).max())
    reached = [node for layer in nx.bfs_layers(graph, list(known)) for node in layer]
    for node in dict.fromkeys([*reached, *graph]):
        if node not in known:
            near = [known[other] for other in graph[node] if other in known] or [given.min(axis=0)]
            angle = rng.uniform(0, 2 * np.pi)
            known[node] = np.mean(near, axis=0) + spread * np.array([np.cos(angle), np.sin(angle)])
    return np.array([known[node] for node in graph])


def _moved_apart(at: Floats, least: float) -> Floats:
    """Nodes that are nearer than `least` push each other away. The rest stay where they are."""
    jitter = np.random.default_rng(0).normal(0, least * 1e-6, at.shape)  # parts those on one spot
    for _ in range(100):
        away = (at + jitter)[:, None] - (at + jitter)[None]
        distance = np.linalg.norm(away, axis=2, keepdims=True) + np.eye(len(at))[..., None] * least
        at = at + 0.4 * (away / distance * np.maximum(least - distance, 0)).sum(axis=1)
    return at
