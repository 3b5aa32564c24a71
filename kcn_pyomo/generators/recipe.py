"""The paper's recipe for demand, capacities and service rates, on any graph."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from kcn_pyomo.errors import InputError, check_choice, check_count, check_number
from kcn_pyomo.generators.drawing import (
    MOST_ITEMS,
    MOST_REQUESTS,
    catalogue,
    draw_sizes,
    uncached_volume,
    zipf,
)
from kcn_pyomo.network.instance import Instance, nodes_of_graph
from kcn_pyomo.network.records import Link

if TYPE_CHECKING:
    import networkx as nx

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
            _, first, count = np.unique(
                item * len(labels) + source, return_index=True, return_counts=True
            )
            rate[first], kept = count, np.sort(first)
            item, source, rate = item[kept], source[kept], rate[kept]
        links = [Link(u, v, None, latency=time) for u, v, time in graph.edges.data("latency", 0.0)]
        unrated = Instance.from_arrays(
            nodes_of_graph(graph, self.capacity * math.ceil(size.mean())),
            links,
            catalogue(labels, server, size),
            item=item,
            source=source,
            rate=rate,
            name=name,
            meta=meta,
            unit="B" if size_sigma else None,
        )
        volume = uncached_volume(unrated)
        heaviest = float(volume.max(initial=0.0)) or 1.0
        slow_rate = float(f"{heaviest / self.load:.15g}")
        fast_rate = max(heaviest * _FAST_RATE, slow_rate)
        rates = np.where(slow | (volume == heaviest), slow_rate, fast_rate).tolist()
        return unrated.replace(
            links=[replace(link, service_rate=r) for link, r in zip(links, rates, strict=True)]
        )
