"""Where requests really go: each stream is a share of one request, and the path that it takes."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered, offsets, sum_by
from kcn_pyomo.errors import InputError, check_count, check_number
from kcn_pyomo.kernels import kernel
from kcn_pyomo.network.alternatives import path_in
from kcn_pyomo.network.records import Route
from kcn_pyomo.network.routing import Routes
from kcn_pyomo.network.tables import Tables

_SHARE_TOLERANCE = 1e-6  # shares may have been printed, and read again


@dataclass(frozen=True, eq=False)
class Streams:
    """`share[s]` of `request[s]` takes the first `hop_count[s]` hops of `routes`' `route[s]`."""

    request: Ints
    share: Floats
    route: Ints
    hop_count: Ints
    routes: Routes

    def take(self, which: Ints | Mask) -> "Streams":
        way = self.route[which], self.hop_count[which], self.routes
        return Streams(self.request[which], self.share[which], *way)

    def joined(self, more: "Streams") -> "Streams":
        routes, route = self.routes, more.route
        if more.routes is not routes:
            used, route = numbered(route)
            routes = routes.followed_by(more.routes.prefixes(used, more.routes.hop_count[used]))
            route += len(self.routes)
        request, share = np.append(self.request, more.request), np.append(self.share, more.share)
        way = np.append(self.route, route), np.append(self.hop_count, more.hop_count), routes
        return Streams(request, share, *way)

    def hops(self) -> Iterator[tuple[Ints, Ints]]:
        """One depth after another: the streams that go that far, and the link that each crosses."""
        moving, first, depth = np.flatnonzero(self.hop_count > 0), self.routes.start[self.route], 0
        while len(moving):
            yield moving, self.routes.links[first[moving] + depth]
            depth += 1
            moving = moving[self.hop_count[moving] > depth]

    def ends(self, tables: Tables) -> Ints:
        """The node that answers each stream."""
        end, moves = self.routes.source[self.route], self.hop_count > 0
        last = (self.routes.start[self.route] + self.hop_count - 1)[moves]
        end[moves] = tables.links.source[self.routes.links[last]]
        return end

    def records(self, tables: Tables) -> list[Route]:
        """The streams as a solution lists them."""
        most, source = int(self.hop_count.max(initial=0)) + 1, self.routes.source
        ways, way = numbered(self.route * most + self.hop_count)
        starts = (divmod(each, most) for each in ways.tolist())
        path = [tables.links.path(source[at], self.routes.links_of(at)[:n]) for at, n in starts]
        rows = zip(self.request.tolist(), way.tolist(), self.share.tolist(), strict=True)
        return [{"request": r, "path": [*path[at]], "share": share} for r, at, share in rows]


def along_own_paths(tables: Tables, keys: Ints, requests: Ints) -> Streams:
    """Send the requests towards their servers, one hop at a time, until a cache answers."""
    route, routes = tables.demand.route[requests], tables.demand.routes
    hop_count = routes.start[route + 1] - routes.start[route]
    return _stopped(tables, keys, Streams(requests, np.ones(len(route)), route, hop_count, routes))


def shortened(tables: Tables, keys: Ints, streams: Streams) -> Streams:
    """The streams, each as far as the first node that holds or serves its item."""
    hop_count, item = streams.hop_count.copy(), tables.demand.item[streams.request]
    for depth, (moving, link) in enumerate(streams.hops()):
        served = moving[tables.items.served_at(item[moving], tables.links.target[link])]
        hop_count[served] = np.minimum(hop_count[served], depth)
    return _stopped(tables, keys, dataclasses.replace(streams, hop_count=hop_count))


def _stopped(tables: Tables, keys: Ints, streams: Streams) -> Streams:
    if len(keys):
        hops = streams.hop_count, streams.routes.start[streams.route], streams.routes.links
        (node, item), count = tables.pair(keys), len(tables.nodes)
        start = offsets(np.bincount(item, minlength=len(tables.items)))
        holders = start, np.sort(item * count + node) % count
        _stop(*hops, tables.links.target, tables.demand.item[streams.request], *holders)
    return streams


@kernel()
def _stop(
    hop_count: Ints, first: Ints, links: Ints, target: Ints, item: Ints, start: Ints, holders: Ints
) -> None:
    """Item i is at the nodes `holders[start[i] : start[i + 1]]`, which are searched by halving."""
    for s in range(len(hop_count)):
        for hop in range(hop_count[s] if start[item[s]] < start[item[s] + 1] else 0):
            node, at = target[links[first[s] + hop]], start[item[s]]
            count = start[item[s] + 1] - at
            while count > 1:
                at += (count >> 1) * (holders[at + (count >> 1)] <= node)
                count -= count >> 1
            if holders[at] == node:
                hop_count[s] = hop
                break


def given_streams(tables: Tables, keys: Ints, routes: Iterable[Route]) -> Streams:
    """A user's routes, which the instance and the placement must allow."""
    requests, shares, path_of = [], [], []
    numbers: dict[tuple[object, ...], int] = {}
    sources, links = [], []
    for index, route in enumerate(routes):
        place = f"routes[{index}]"
        path = path_in(route, place, ("request", "path", "share"))
        check_count(f"{place}.request", route.get("request"), most=len(tables.demand) - 1)
        check_number(f"{place}.share", route.get("share", 1), zero=True)
        if path not in numbers:
            numbers[path] = len(numbers)
            sources.append(tables.nodes.position(path[0] if path else None, f"{place}.path"))
            links.append(tables.links.along(path, f"{place}.path"))
        requests.append(route["request"])
        shares.append(route.get("share", 1))
        path_of.append(numbers[path])
    request, way = np.array(requests, dtype=np.int64), np.array(path_of, dtype=np.int64)
    share, paths = np.array(shares, dtype=np.float64), Routes.of(sources, links)
    total = sum_by(request, share, len(tables.demand))[request]
    for at in np.flatnonzero(np.abs(total - 1) > _SHARE_TOLERANCE)[:1]:
        raise InputError(
            f"routes: the shares of request {request[at]} add up to {total[at]:.9g}. "
            "List every path that it takes, with shares that add up to 1."
        )
    streams = Streams(request, share / total, way, paths.hop_count[way], paths)
    for at in np.flatnonzero(paths.source[way] != tables.demand.source[request])[:1]:
        raise InputError(
            f"routes[{at}].path is not the start of request {request[at]}'s own path, nor any path "
            f"from {tables.nodes.labels[tables.demand.source[request[at]]]!r}. Start it there."
        )
    if not tables.any_route:
        _check_offered(tables, streams)
    check_answered(tables, keys, streams)
    return streams


def check_answered(tables: Tables, keys: Ints, streams: Streams) -> None:
    """Each path must end at the first node that holds or serves the item."""
    item, labels = tables.demand.item[streams.request], tables.nodes.labels
    end = (short := shortened(tables, keys, streams)).ends(tables)
    answered = contains(keys, tables.key(end, item)) | tables.items.served_at(item, end)
    for at in np.flatnonzero(~answered)[:1]:
        raise InputError(
            f"routes[{at}] ends at {labels[end[at]]!r}, which neither holds nor serves item "
            f"{tables.items.labels[item[at]]!r}. End it at a node that does, or drop the routes."
        )
    for at in np.flatnonzero(short.hop_count < streams.hop_count)[:1]:
        raise InputError(
            f"routes[{at}] goes on past {labels[end[at]]!r}, which has item "
            f"{tables.items.labels[item[at]]!r}. End it there."
        )


def _check_offered(tables: Tables, streams: Streams) -> None:
    """Each path must be the start of the request's own, or of an alternative open to it."""
    demand, others = tables.demand, tables.alternatives
    # From the start of a path to the servers for whose items it is open; None stands for all.
    open_for: dict[tuple[int, ...], set[object]] = {}
    for at, end in enumerate(others.routes.ends(tables.links).tolist()):
        way = _way(others.routes, at)
        for length in range(1, len(way) + 1):
            label = tables.nodes.labels[end] if others.served_only[at] else None
            open_for.setdefault(way[:length], set()).add(label)
    rows = zip(streams.request.tolist(), streams.route.tolist(), strict=True)
    for at, (request, route) in enumerate(rows):
        way, item = _way(streams.routes, route), tables.item_records[demand.item[request]]
        own = _way(demand.routes, demand.route[request])[: len(way)]
        if way != own and open_for.get(way, set()).isdisjoint((None, *item.servers)):
            raise InputError(
                f"routes[{at}].path is not the start of request {request}'s own path, from "
                f"{tables.nodes.labels[demand.source[request]]!r}, nor of an alternative that is "
                f"open to item {item.id!r}. Change it, or add it to the instance's alternatives."
            )


def _way(routes: Routes, route: int) -> tuple[int, ...]:
    return int(routes.source[route]), *routes.links_of(route).tolist()
