"""The path that each request of a log takes."""

import numpy as np

from kcn_pyomo.arrays import Ints, contains, numbered
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.simulation.logged_requests import Requests


class PathChooser:
    """A request goes as the instance's requests from its source for its item go.

    If those take several paths, it draws one in proportion to their rates. If there are none, it
    takes a shortest path to the nearest server. `splits` replace some requests' own paths.
    """

    def __init__(self, tables: Tables, splits: Streams | None, rng: np.random.Generator) -> None:
        self._tables, self._rng, demand = tables, rng, tables.demand
        self._router = Router(len(tables.nodes), tables.links)
        self._shortest: dict[int, int] = {}  # from a set of servers and a source to the route
        self.routes, request, route = demand.routes, np.arange(len(demand)), demand.route
        rate = np.maximum(demand.rate, demand.rate.max() * 1e-12)  # a rate of 0 still has a path
        if splits is not None:
            own = np.setdiff1d(request, splits.request)
            taken = splits.routes.prefixes(splits.route, splits.hop_count)
            request = np.concatenate((own, splits.request))
            route = np.concatenate((route[own], len(self.routes) + np.arange(len(taken))))
            rate = np.concatenate((rate[own], rate[splits.request] * splits.share))
            self.routes = self.routes.followed_by(taken)
        keys = tables.key(demand.source[request], demand.item[request])
        order = np.argsort(keys, kind="stable")
        self._keys, pair = numbered(keys[order])
        self._route = route[order]
        # The paths of pair p divide the span from p to p + 1 among them.
        self._ends = np.cumsum(rate[order] / np.bincount(pair, rate[order])[pair])
        self._first = np.searchsorted(pair, np.arange(len(self._keys) + 1))

    def streams(self, requests: Requests, held: Ints) -> Streams:
        """One for each request, which ends where the keys `held` or a server have its item."""
        tables, count = self._tables, len(requests.source)
        keys, route = tables.key(requests.source, requests.item), np.empty(count, np.int64)
        # The routes of an item that stands in for another may end at a copy of the wrong one.
        listed = contains(self._keys, keys) & (
            requests.known | ~tables.items.cacheable[requests.item]
        )
        pair = self._keys.searchsorted(keys[listed])
        drawn = self._ends.searchsorted(pair + self._rng.random(len(pair)))
        route[listed] = self._route[drawn.clip(self._first[pair], self._first[pair + 1] - 1)]
        route[~listed] = self._shortest_routes(requests.source[~listed], requests.item[~listed])
        hop_count = self.routes.hop_count[route]
        streams = Streams(np.arange(count), np.ones(count), route, hop_count, self.routes)
        for depth, (moving, link) in enumerate(streams.hops() if len(held) else ()):
            there = contains(held, tables.key(tables.links.target[link], requests.item[moving]))
            hop_count[moving[there & requests.known[moving]]] = depth
        return streams

    def _shortest_routes(self, sources: Ints, items: Ints) -> Ints:
        catalogue, nodes = self._tables.items, self._tables.nodes
        kinds, kind = numbered(catalogue.server_set[items] * len(nodes) + sources)
        if new := [k for k in kinds.tolist() if k not in self._shortest]:
            server_set, source = np.divmod(new, len(nodes))
            start, counts = catalogue.server_start, np.diff(catalogue.server_start)
            server = self._router.nearest(
                source, start[server_set], counts[server_set], catalogue.servers
            )
            part = self._router.components()
            for at in np.flatnonzero(part[source] != part[server])[:1]:
                raise InputError(
                    f"The log has {nodes.labels[source[at]]!r} ask for an object that is served at "
                    f"{nodes.labels[server[at]]!r}, but no path joins them. Replay each part of "
                    "the network on its own."
                )
            self._shortest |= {k: len(self.routes) + at for at, k in enumerate(new)}
            self.routes = self.routes.followed_by(self._router.routes(source, server))
        return np.array([self._shortest[k] for k in kinds.tolist()], dtype=np.int64)[kind]
