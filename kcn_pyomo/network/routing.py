"""Shortest paths to the nearest server, for many requests at once."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kcn_pyomo.arrays import Floats, Ints, Mask, offsets, ranges
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Routes:
    """Route r starts at node `source[r]`. Its objects come back over `links[start[r]:start[r+1]]`,
    listed from the source outwards, so the nodes that may cache are those links' targets."""

    source: Ints
    start: Ints
    links: Ints

    @classmethod
    def of(cls, sources: Sequence[int], links: Sequence[Sequence[int]]) -> "Routes":
        start = offsets(np.array([len(route) for route in links], dtype=np.int64))
        joined = np.fromiter(chain.from_iterable(links), dtype=np.int64)
        return cls(np.array(sources, dtype=np.int64), start, joined)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def hop_count(self) -> Ints:
        return np.diff(self.start)

    def links_of(self, route: int) -> Ints:
        return self.links[self.start[route] : self.start[route + 1]]

    def path(self, route: int, links: LinkTable) -> tuple[Hashable, ...]:
        return links.path(self.source[route], self.links_of(route))

    def cross(self, links: Mask) -> Mask:
        """Which routes have any of these links."""
        return np.diff(offsets(links[self.links].astype(np.int64))[self.start]) > 0

    def prefixes(self, routes: Ints, hop_count: Ints) -> "Routes":
        """The first hops of some of the routes."""
        hops = ranges(self.start[routes], hop_count)
        return Routes(self.source[routes], offsets(hop_count), self.links[hops])

    def ends(self, links: LinkTable) -> Ints:
        """The last node of each route."""
        end, moves = self.source.copy(), self.hop_count > 0
        end[moves] = links.source[self.links[self.start[1:][moves] - 1]]
        return end

    def followed_by(self, other: "Routes") -> "Routes":
        return Routes(
            np.concatenate((self.source, other.source)),
            np.concatenate((self.start, other.start[1:] + self.start[-1])),
            np.concatenate((self.links, other.links)),
        )


class Router:
    """Ties go to the server, and then to the link, that is listed first.

    The rule does not depend on the order in which Dijkstra's algorithm visits nodes, so routes are
    the same on every run, and those of one item merge and never part.
    """

    def __init__(self, node_count: int, links: LinkTable, failed: Mask | None = None) -> None:
        self._node_count, self._links = node_count, links
        self._weight = links.weight if failed is None else np.where(failed, np.inf, links.weight)
        up = np.isfinite(self._weight)
        ends = links.source[up].astype(np.int32), links.target[up].astype(np.int32)
        self.graph = sparse.csr_array((links.weight[up], ends), shape=(node_count, node_count))

    def components(self) -> Ints:
        """A number per node, equal for nodes that can reach each other."""
        return csgraph.connected_components(self.graph)[1]

    def nearest(self, sources: Ints, first: Ints, counts: Ints, servers: Ints) -> Ints:
        """For each source, the nearest of `servers[first : first + count]`."""
        nearest = servers[first]
        several = np.flatnonzero(counts > 1)
        candidates = servers[ranges(first[several], counts[several])]
        asker = np.repeat(several, counts[several])
        length = np.empty(len(candidates))
        for members, rows, distance in self._distances(candidates):
            length[members] = distance[rows, sources[asker[members]]]
        order = np.lexsort((length, asker))
        nearest[several] = candidates[order[offsets(counts[several])[:-1]]]
        return nearest

    def routes(self, sources: Ints, servers: Ints) -> Routes:
        """A shortest path for each connected pair of source and server."""
        route_of_hop, link_of_hop = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for members, rows, distance in self._distances(servers):
            inbound = self._inbound_links(distance)
            at = sources[members]
            while len(members):
                link = inbound[rows, at]
                moving = link < len(self._links)
                members, rows, link = members[moving], rows[moving], link[moving]
                route_of_hop.append(members)
                link_of_hop.append(link)
                at = self._links.source[link]
        route = np.concatenate(route_of_hop)
        start = offsets(np.bincount(route, minlength=len(sources)))
        return Routes(sources, start, np.concatenate(link_of_hop)[np.argsort(route, kind="stable")])

    def _distances(self, servers: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Batches of: indices into `servers`, the row of each, and rows of distances to nodes."""
        distinct, row = np.unique(servers, return_inverse=True)
        batch = max(1, SETTINGS.distance_cells // max(self._node_count, len(self._links), 1))
        for first in range(0, len(distinct), batch):
            members = np.flatnonzero((row >= first) & (row < first + batch))
            distance = csgraph.dijkstra(self.graph, indices=distinct[first : first + batch])
            yield members, row[members] - first, distance

    def _inbound_links(self, distance: Floats) -> Ints:
        """Per row and node, the last link of the shortest path; one past the end if none."""
        links = self._links
        before, after = distance[:, links.source], distance[:, links.target]
        row, link = np.nonzero((before + self._weight == after) & (before < after))
        inbound = np.full(distance.shape, len(links))
        np.minimum.at(inbound, (row, links.target[link]), link)
        return inbound


class ShortestPaths:
    """A tree of paths to each of the `sources`, under weights of its own, on links not `out`.

    Each tree has its own copy of the network, and one run of Dijkstra's algorithm grows them all.
    """

    def __init__(self, node_count: int, links: LinkTable, out: Mask, sources: Ints) -> None:
        ends, up = links.target * node_count + links.source, np.flatnonzero(~out)
        self._count, self._sources, self._links = node_count, sources, up[np.argsort(ends[up])]
        self._ends, first = ends[self._links], np.arange(len(sources))[:, None] * node_count
        near, far = ((first + end[self._links]).ravel() for end in (links.target, links.source))
        self._roots, size = first.ravel() + sources, len(sources) * node_count
        edges = far.astype(np.int32), np.searchsorted(near, np.arange(size + 1)).astype(np.int32)
        self._graph = sparse.csr_array((np.ones(len(far)), *edges), (size, size))

    def search(self, weights: Floats) -> None:
        """`weights` are trees x links. No path is shorter than `length`, trees x nodes."""
        # Among links of no weight, this finds the fewest hops.
        tie = 1e-13 * weights.min(initial=1.0, where=weights > 0)
        self.weights, self._graph.data = weights, (weights[:, self._links] + tie).ravel()
        length, self._nearer, _ = csgraph.dijkstra(
            self._graph, indices=self._roots, min_only=True, return_predecessors=True
        )
        self.length = np.maximum(length - self._count * tie, 0.0).reshape(len(weights), self._count)

    def routes(self, tree: Ints, node: Ints) -> Routes:
        route, at, count = np.arange(len(tree)), tree * self._count + node, self._count
        hops = [np.empty((2, 0), dtype=np.int64)]
        while len(route := route[moves := self._nearer[at] >= 0]):
            far, at = at[moves], self._nearer[at[moves]].astype(np.int64)
            hops.append(np.array([route, at % count * count + far % count]))
        route, ends = np.concatenate(hops[::-1], axis=1)
        links = self._links[np.searchsorted(self._ends, ends[np.argsort(route, kind="stable")])]
        return Routes(self._sources[tree], offsets(np.bincount(route, minlength=len(tree))), links)
