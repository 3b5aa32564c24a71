"""Seeded families of instances that are hard for different reasons, and the hard suite of them.

`room` is each cache's capacity, counted in objects of the catalogue's mean size. With a
`size_sigma` above 0, sizes are lognormal(0, size_sigma) megabytes. A seed gives the same demand,
up to one factor, with sizes and without.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import check_choice, check_count
from kcn_pyomo.generators import recipe
from kcn_pyomo.generators.recipe import MOST_ITEMS, MOST_REQUESTS, Recipe, largest_part, named_graph
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, nodes_of_graph
from kcn_pyomo.network.records import Link

_EXPONENT = 0.8
_NOISE = 0.3  # the sigma by which one source's taste for an item differs from the rest's
_SPEEDS = np.array([1.0, 4.0, 16.0])  # mean objects per second
_MOST_LOAD = 0.9


def backbone(
    topology: str, items: int, room: int, *, seed: int = 0, size_sigma: float = 0, origins: int = 3
) -> Instance:
    """Every node of a real network, such as `sndlib/germany50`, asks for every item.

    Each item is served by one of `origins` random nodes.
    """
    rng = np.random.default_rng(seed)
    graph, meta = named_graph(topology, None, seed)
    graph.remove_nodes_from(set(graph) - largest_part(graph))
    check_count("The number of origins", origins, 1, len(graph))
    check_count("The number of items", items, 1, min(MOST_ITEMS, MOST_REQUESTS // len(graph)))
    server = rng.choice(rng.choice(len(graph), origins, replace=False), items)
    name = f"backbone-{topology.rpartition('/')[2].lower()}"
    everyone = np.arange(len(graph))
    return _all_ask_for_all(
        graph, everyone, list(graph), server, room, size_sigma, rng, name=name, meta=meta
    )


def hierarchy(
    items: int, leaves: int, depth: int, room: int, *, seed: int = 0, size_sigma: float = 0
) -> Instance:
    """`depth` levels of caches below one origin, where every leaf asks for every item.

    Node "2.0" is the first of level 2, and the leaves are level 0. Levels narrow evenly towards
    one cache at the top, so one leaf gives a chain.
    """
    check_count("The number of leaves", leaves, 1)
    check_count("The depth", depth, 1)
    check_count("The number of items", items, 1, min(MOST_ITEMS, MOST_REQUESTS // leaves))
    widths = [round(leaves ** (1 - level / max(depth - 1, 1))) for level in range(depth)]
    levels = [[f"{level}.{at}" for at in range(width)] for level, width in enumerate(widths)]
    caches = [node for level in levels for node in level]
    graph = nx.empty_graph([*caches, "origin"])
    for children, parents in zip(levels, [*levels[1:], ["origin"]], strict=True):
        for at, child in enumerate(children):
            graph.add_edge(child, parents[at * len(parents) // len(children)])
    server, rng = np.full(items, len(caches)), np.random.default_rng(seed)
    return _all_ask_for_all(
        graph, np.arange(leaves), caches, server, room, size_sigma, rng, name="hierarchy"
    )


def long_paths(
    items: int = 10_000,
    requests: int = 113_000,
    room: int = 30,
    *,
    seed: int = 0,
    size_sigma: float = 0,
) -> Instance:
    """The paper's recipe on a 25 x 40 grid, where every node is a source."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(25, 40))
    plan = Recipe(items=items, requests=requests, sources=1000, capacity=room, exponent=_EXPONENT)
    rng = np.random.default_rng(seed)
    return plan.apply(graph, rng, "long-paths", None, size_sigma=size_sigma, merged=True)


def sparse(
    items: int = 100_000,
    requests: int = 1_180_000,
    room: int = 300,
    *,
    seed: int = 0,
    size_sigma: float = 0,
) -> Instance:
    """The paper's recipe on a random tree of 1,000 nodes with 500 more links, and 200 sources."""
    graph, rng = recipe.random_sparse(1000, 1499, seed)
    plan = Recipe(items=items, requests=requests, sources=200, capacity=room, exponent=_EXPONENT)
    return plan.apply(graph, rng, "sparse", None, size_sigma=size_sigma, merged=True)


def _all_ask_for_all(
    graph: nx.Graph,
    sources: Ints,
    caches: Sequence[Hashable],
    server: Ints,
    room: int,
    size_sigma: float,
    rng: np.random.Generator,
    **keywords: Any,
) -> Instance:
    """Sources have lognormal weights. Each link gets the least speed that keeps its load in bounds.

    Demand is scaled so that, with empty caches, the busiest link just keeps it at the top speed.
    """
    check_count("The room", room)
    count = len(server)
    weight = rng.lognormal(0, 1, (len(sources), 1))
    taste = rng.lognormal(0, _NOISE, (len(sources), count))
    rate = (weight * recipe.zipf(count, _EXPONENT) * taste).ravel()
    size = recipe.draw_sizes(rng, count, size_sigma)
    mean_size = math.ceil(size.mean())
    nodes = nodes_of_graph(graph, dict.fromkeys(caches, room * mean_size))
    columns = RequestColumns(np.tile(np.arange(count), len(sources)), sources.repeat(count), rate)
    links = [Link(u, v, None) for u, v in graph.edges]
    items = recipe.catalogue(list(graph), server, size)
    volume = recipe.uncached_volume(Instance(nodes, links, items, columns))
    heaviest = volume.max()
    speeds = mean_size * _SPEEDS[np.searchsorted(_SPEEDS, _SPEEDS[-1] * (volume / heaviest))]
    links = [Link(u, v, speed) for (u, v), speed in zip(graph.edges, speeds.tolist(), strict=True)]
    rate *= _MOST_LOAD * speeds.max() / heaviest
    return Instance(nodes, links, items, columns, unit="B" if size_sigma else None, **keywords)


def _with_routes(instance: Instance) -> Instance:
    return instance.with_alternatives(paths=3, nearby=8)


def _with_refill(instance: Instance) -> Instance:
    """Each cache now holds the most popular items that fit, and may fetch half of its capacity."""
    current: dict[Hashable, list[Hashable]] = {}
    for node, room in instance.capacity.items():
        for item, size in instance.sizes.items():
            if size <= room:
                current.setdefault(node, []).append(item)
                room -= size
    refill = {node: room // 2 for node, room in instance.capacity.items()}
    return instance.replace(current=current, refill=refill)


def _of_one_speed(instance: Instance) -> Instance:
    """A detour over a link that was sized for no traffic would be hopeless."""
    return instance.replace(links=[replace(link, service_rate=16.0) for link in instance.links])


# The hard suite. `instances/hard.csv` is about these very draws: add one, and never change one.
_GEANT, _GERMANY, _TATA = "topozoo/Geant2012", "sndlib/germany50", "topozoo/TataNld"
_sized = partial(backbone, size_sigma=1.5)
HARD: dict[str, Any] = {  # each draws its instance, and the first 13 take another seed
    "hard/geant-sizes": lambda seed=101: _sized(_GEANT, 100, 3, seed=seed),
    "hard/geant-routes": lambda seed=102: _with_routes(backbone(_GEANT, 100, 3, seed=seed)),
    "hard/geant-both": lambda seed=103: _with_routes(_sized(_GEANT, 100, 3, seed=seed)),
    "hard/germany-sizes": lambda seed=104: _sized(_GERMANY, 1000, 20, seed=seed),
    "hard/germany-routes": lambda seed=105: _with_routes(backbone(_GERMANY, 500, 10, seed=seed)),
    "hard/germany-both": lambda seed=106: _with_routes(_sized(_GERMANY, 300, 5, seed=seed)),
    "hard/germany-refill": lambda seed=113: _with_refill(_sized(_GERMANY, 500, 10, seed=seed)),
    "hard/tata": lambda seed=107: backbone(_TATA, 300, 3, seed=seed),
    "hard/tata-sizes": lambda seed=108: _sized(_TATA, 300, 5, seed=seed),
    "hard/tree-sizes": lambda seed=109: hierarchy(2000, 27, 4, 10, seed=seed, size_sigma=1.5),
    "hard/grid": lambda seed=110: long_paths(1000, 20_000, 3, seed=seed),
    "hard/grid-sizes": lambda seed=111: long_paths(1000, 20_000, 3, seed=seed, size_sigma=1.5),
    "hard/sparse-sizes": lambda seed=112: sparse(2000, 30_000, 5, seed=seed, size_sigma=1.5),
    "hard/germany-any": lambda: _sized(_GERMANY, 300, 5, seed=114).replace(routing="any"),
    "hard/germany-overloaded": lambda: _with_routes(_sized(_GERMANY, 300, 5, seed=7)).scaled(1.927),
    "hard/germany-failures": lambda: _with_routes(
        _of_one_speed(backbone(_GERMANY, 200, 3, seed=21, origins=1))
    ),
}
# The records of these survive any one failure at this load, which no method of a bench plans for.
MAX_LOADS = {"hard/germany-failures": 0.62}


def hard_instance(name: str) -> Instance:
    check_choice("instance of the hard suite", name, HARD)
    instance = HARD[name]()
    instance.name = name
    return instance
