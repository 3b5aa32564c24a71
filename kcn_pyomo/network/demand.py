"""The requests of an instance: checked, routed and held as arrays."""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np

from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.network.arrays import Floats, Ints, contains, offsets, ranges
from kcn_pyomo.network.labels import Labels
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.records import Item, Request
from kcn_pyomo.network.routing import Router, Routes


class Demand:
    """Request r asks for `item[r]` at `rate[r]` along route `route[r]` of `routes`."""

    def __init__(
        self,
        nodes: Labels,
        items: Labels,
        links: LinkTable,
        catalogue: Sequence[Item],
        requests: Sequence[Request],
    ) -> None:
        self._nodes, self._items, self._links = nodes, items, links
        self._server_start, self._servers = _number_servers(nodes, catalogue)
        self.item = items.positions([request.item for request in requests], "requests[{}].item")
        self.rate = _rates(requests)
        self.has_own_path = np.array([request.path is not None for request in requests], bool)
        self.meta = {i: r.meta for i, r in enumerate(requests) if r.meta is not None}
        self.source = nodes.positions(_sources(requests), "requests[{}]")
        self.route = np.empty(len(requests), dtype=np.int64)
        given = self._take_given_routes(requests)
        self.routes = given.followed_by(self._find_routes(first_number=len(given.source)))
        self.first_hop = self.routes.start[self.route]
        self.hop_count = self.routes.start[self.route + 1] - self.first_hop
        self._check_servers()

    def __len__(self) -> int:
        return len(self.item)

    def path(self, route: int) -> tuple[Hashable, ...]:
        """The labelled nodes of a route, from the source to the server."""
        links = self.routes.links[self.routes.start[route] : self.routes.start[route + 1]]
        nodes = [self.routes.source[route], *self._links.source[links].tolist()]
        return tuple(self._nodes.labels[node] for node in nodes)

    def _take_given_routes(self, requests: Sequence[Request]) -> Routes:
        numbers: dict[tuple[Hashable, ...], int] = {}
        sizes: list[int] = []
        links: list[int] = []
        sources: list[int] = []
        for index in np.flatnonzero(self.has_own_path).tolist():
            path = tuple(requests[index].path or ())
            if path not in numbers:
                numbers[path] = len(sizes)
                links += self._links_along(path, f"requests[{index}].path")
                sizes.append(len(path) - 1)
                sources.append(self.source[index])
            self.route[index] = numbers[path]
        start = offsets(np.array(sizes, np.int64))
        return Routes(np.array(sources, np.int64), start, np.array(links, np.int64))

    def _links_along(self, path: tuple[Hashable, ...], place: str) -> list[int]:
        nodes = [self._nodes.position(label, place) for label in path]
        if len(set(nodes)) < len(nodes):
            twice = next(label for at, label in enumerate(path) if label in path[:at])
            raise InputError(f"{place} visits {twice!r} twice. Remove the loop.")
        try:
            return [self._links.by_ends[far, near] for near, far in pairwise(nodes)]
        except KeyError as missing:
            far, near = (self._nodes.labels[node] for node in missing.args[0])
            raise InputError(
                f"{place} steps from {near!r} to {far!r}, but no link joins them. "
                "Add the link or change the path."
            ) from None

    def _find_routes(self, first_number: int) -> Routes:
        unrouted = np.flatnonzero(~self.has_own_path)
        router = Router(len(self._nodes), self._links)
        source, item = self.source[unrouted], self.item[unrouted]
        counts = np.diff(self._server_start)[item]
        server = router.nearest(source, self._server_start[item], counts, self._servers)
        component = router.components()
        for index in unrouted[component[source] != component[server]][:1]:
            raise InputError(
                f"requests[{index}]: no server of item {self._items.labels[self.item[index]]!r} "
                f"can be reached from {self._nodes.labels[self.source[index]]!r}: they are in "
                "disconnected parts of the network. Add a link, or a server in that part."
            )
        pairs, pair = np.unique(server * len(self._nodes) + source, return_inverse=True)
        self.route[unrouted] = first_number + pair
        return router.routes(pairs % len(self._nodes), pairs // len(self._nodes))

    def _check_servers(self) -> None:
        """The paper's well-routedness: a path ends at the first server that it meets."""
        node_count, labels = len(self._nodes), self._nodes.labels
        served_item = np.repeat(np.arange(len(self._items)), np.diff(self._server_start))
        serving = np.sort(served_item * node_count + self._servers)
        end = self.source.copy()
        moves = self.hop_count > 0
        end[moves] = self._links.source[
            self.routes.links[(self.first_hop + self.hop_count - 1)[moves]]
        ]
        for index in np.flatnonzero(~contains(serving, self.item * node_count + end))[:1]:
            item = self.item[index]
            fix = "End the path at one"
            if not self.has_own_path[index]:
                fix = "Routing failed, as link weights span more than 15 orders of magnitude. "
                fix += "Narrow them, or give a path to a server"
            raise InputError(
                f"requests[{index}].path ends at {labels[end[index]]!r}, which is not a server of "
                f"item {self._items.labels[item]!r}. {fix}, such as "
                f"{labels[self._servers[self._server_start[item]]]!r}."
            )
        own = np.flatnonzero(self.has_own_path)
        request = np.repeat(own, self.hop_count[own])
        hops = ranges(self.first_hop[own], self.hop_count[own])
        passed = self._links.target[self.routes.links[hops]]
        for hop in np.flatnonzero(contains(serving, self.item[request] * node_count + passed))[:1]:
            raise InputError(
                f"requests[{request[hop]}].path goes on past {labels[passed[hop]]!r}, a server of "
                f"item {self._items.labels[self.item[request[hop]]]!r}. End the path there."
            )


def _number_servers(nodes: Labels, catalogue: Sequence[Item]) -> tuple[Ints, Ints]:
    servers: list[int] = []
    for index, item in enumerate(catalogue):
        if not item.servers:
            raise InputError(f"items[{index}]: item {item.id!r} has no server. List at least one.")
        servers += [nodes.position(server, f"items[{index}].servers") for server in item.servers]
    counts = np.array([len(item.servers) for item in catalogue], dtype=np.int64)
    return offsets(counts), np.array(servers, dtype=np.int64)


def _rates(requests: Sequence[Request]) -> Floats:
    rates = np.array([request.rate for request in requests])
    if rates.dtype.kind not in "fiu" or not (np.isfinite(rates) & (rates >= 0)).all():
        for index, request in enumerate(requests):
            check_number(f"requests[{index}].rate", request.rate, zero=True)
    return rates.astype(np.float64)


def _sources(requests: Sequence[Request]) -> list[Hashable]:
    sources = [request.source for request in requests]
    for index, request in enumerate(requests):
        if request.path is None and request.source is not None:
            continue
        if request.path is None or len(request.path) == 0:
            raise InputError(f"requests[{index}] starts nowhere. Give it a source or a path.")
        if request.source is not None and request.source != request.path[0]:
            raise InputError(
                f"requests[{index}] has the source {request.source!r}, but its path starts at "
                f"{request.path[0]!r}. Make them agree, or give only one."
            )
        sources[index] = request.path[0]
    return sources
