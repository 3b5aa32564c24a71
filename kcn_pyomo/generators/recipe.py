"""The paper's recipe for demand, capacities and service rates, on any graph; and the draws that the
families share with it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number
from kcn_pyomo.evaluation.evaluator import traffic
from kcn_pyomo.network.demand import RequestColumns
from kcn_pyomo.network.instance import Instance, nodes_of_graph, tables_of
from kcn_pyomo.network.records import Item, Link

if TYPE_CHECKING:
    import networkx as nx

MOST_ITEMS = 10_000_000
MOST_REQUESTS = 20_000_000
MEDIAN_SIZE = 1_000_000  # bytes: enough digits that rounding to whole numbers changes little
_WIDEST_SIGMA = 4  # beyond it, the sizes of a large catalogue add up to more than 64 bits hold
_FAST_RATE = 200  # times the heaviest flow
_SLOW_SHARE = 0.7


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
        check_choice("demand", self.demand, ("power-law", "uniform"))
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
        from kcn_pyomo.generators.graphs import largest_part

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
