"""The requests of an instance, from records or from arrays: checked, routed and held as arrays."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kcn_pyomo.arrays import Floats, Ints, Mask, numbered, ranges
from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.network.catalogue import Catalogue, Labels
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.records import Request
from kcn_pyomo.network.routing import Router, Routes


@dataclass(frozen=True, eq=False)
class RequestColumns:
    """Items and sources by position. `paths` and `meta` are keyed by a request's position."""

    item: ArrayLike
    source: ArrayLike
    rate: ArrayLike
    paths: Mapping[int, Sequence[Hashable]] = field(default_factory=dict)
    meta: Mapping[int, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, requests: Sequence[Request], nodes: Labels, items: Labels) -> "RequestColumns":
        paths = {index: r.path for index, r in enumerate(requests) if r.path is not None}
        sources = [_start(index, r.source, r.path) for index, r in enumerate(requests)]
        return cls(
            items.positions([request.item for request in requests], "requests[{}].item"),
            nodes.positions(sources, "requests[{}]"),
            [request.rate for request in requests],
            paths,
            {index: r.meta for index, r in enumerate(requests) if r.meta is not None},
        )

    def checked(self, nodes: Labels, items: Labels) -> tuple[Ints, Ints, Floats]:
        """Copies of the three columns, so that the caller's arrays can change afterwards."""
        item = _positions(self.item, "item", items)
        source, rate = _positions(self.source, "source", nodes), _rates(self.rate)
        if not len(item) == len(source) == len(rate):
            raise InputError(
                f"item, source and rate have {len(item):,}, {len(source):,} and {len(rate):,} "
                "entries. Give each one entry for every request."
            )
        keys, last = np.array([*self.paths, *self.meta]), len(item) - 1
        if len(keys) and not (keys.dtype.kind in "iu" and 0 <= keys.min() <= keys.max() <= last):
            raise InputError(f"paths must be keyed by requests' positions, from 0 to {last}.")
        starts = map(nodes.labels.__getitem__, source[list(self.paths)].tolist())
        for (index, path), start in zip(self.paths.items(), starts, strict=True):
            if not len(path) or path[0] != start:
                _start(index, start, path)
        return item, source, rate


def _column(values: ArrayLike, name: str) -> np.ndarray:
    try:
        column = np.asarray(values)
    except ValueError:  # rows of unequal length
        column = np.array(values, dtype=object)
    if column.ndim != 1:
        raise InputError(f"{name} must be a flat array, with one entry for every request.")
    return column


def _positions(values: ArrayLike, name: str, labels: Labels) -> Ints:
    column = _column(values, name)
    if column.dtype.kind not in "iu" and len(column):
        raise InputError(
            f"{name} must hold positions in the list of {labels.kind}s, as integers; "
            f"got an array of {column.dtype}."
        )
    for index in np.flatnonzero((column < 0) | (column >= len(labels)))[:1]:
        raise InputError(
            f"requests[{index}].{name}: unknown {labels.kind} {column[index]}. "
            f"Use a position from 0 to {len(labels) - 1}."
        )
    return column.astype(np.int64)


def _rates(values: ArrayLike) -> Floats:
    rates = _column(values, "rate")
    if rates.dtype.kind not in "fiu":
        for index, rate in enumerate(values if isinstance(values, list) else rates.tolist()):
            check_number(f"requests[{index}].rate", rate, zero=True)
        rates = rates.astype(np.float64)
    for index in np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))[:1].tolist():
        check_number(f"requests[{index}].rate", rates[index].item(), zero=True)
    return rates.astype(np.float64)


def _start(index: int, source: Hashable, path: Sequence[Hashable] | None) -> Hashable:
    if path is None and source is not None:
        return source
    if path is None or len(path) == 0:
        raise InputError(f"requests[{index}] starts nowhere. Give it a source or a path.")
    if source is not None and source != path[0]:
        raise InputError(
            f"requests[{index}] has the source {source!r}, but its path starts at "
            f"{path[0]!r}. Make them agree, or give only one."
        )
    return path[0]


class Demand:
    """Request r asks for `item[r]` at `rate[r]` along route `route[r]` of `routes`."""

    def __init__(
        self, nodes: Labels, items: Catalogue, links: LinkTable, requests: RequestColumns
    ) -> None:
        self._nodes, self._items, self._links = nodes, items, links
        self.item, self.source, self.rate = requests.checked(nodes, items)
        self.meta = dict(requests.meta)
        self.has_own_path = np.zeros(len(self), dtype=bool)
        self.has_own_path[list(requests.paths)] = True
        self.route = np.empty(len(self), dtype=np.int64)
        self.routes = self._given_routes(requests.paths)
        self._check_given_routes()
        for index in self.reroute(~self.has_own_path, Router(len(nodes), links))[:1]:
            raise InputError(
                f"requests[{index}]: no server of item {items.labels[self.item[index]]!r} "
                f"can be reached from {nodes.labels[self.source[index]]!r}: they are in "
                "disconnected parts of the network. Add a link, or a server in that part."
            )

    def __len__(self) -> int:
        return len(self.item)

    @property
    def first_hop(self) -> Ints:
        """Where each request's links start in `routes.links`."""
        return self.routes.start[self.route]

    @property
    def hop_count(self) -> Ints:
        return self.routes.hop_count[self.route]

    @property
    def volume(self) -> Floats:
        """The size that each request asks for in a second."""
        return self.rate * self._items.size[self.item]

    @property
    def mean_size(self) -> float:
        """The mean size of what is requested."""
        total = float(self.rate.sum())
        return float(self.volume.sum()) / total if total else 1.0

    def path(self, route: int) -> tuple[Hashable, ...]:
        """The labelled nodes of a route, from the source to the server."""
        return self.routes.path(route, self._links)

    def as_given(self) -> RequestColumns:
        """The requests, with a path only where the user gave one."""
        own = np.flatnonzero(self.has_own_path).tolist()
        routes = self.route[own].tolist()
        path = {route: self.path(route) for route in set(routes)}
        paths = {index: path[route] for index, route in zip(own, routes, strict=True)}
        return RequestColumns(self.item, self.source, self.rate, paths, self.meta)

    def copy(self) -> "Demand":
        """One whose routes and rates may be changed."""
        other = copy.copy(self)
        other.route, other.rate = self.route.copy(), self.rate.copy()
        return other

    def reroute(self, which: Mask, router: Router) -> Ints:
        """Send these requests to their nearest server. Return those that can reach none."""
        items, node_count, requests = self._items, len(self._nodes), np.flatnonzero(which)
        kinds, kind = numbered(items.server_set[self.item[which]] * node_count + self.source[which])
        server_set, source = np.divmod(kinds, max(node_count, 1))
        counts = np.diff(items.server_start)[server_set]
        server = router.nearest(source, items.server_start[server_set], counts, items.servers)
        component = router.components()
        connected = component[source] == component[server]
        pairs, pair = numbered(np.where(connected, server, source) * node_count + source)
        servers, sources = np.divmod(pairs, max(node_count, 1))
        found = router.routes(sources, servers)
        for index in requests[(found.ends(self._links) != servers)[pair][kind]][:1]:
            raise InputError(
                f"requests[{index}]: routing failed, as link weights span more than 15 orders of "
                "magnitude. Narrow them, or give the request a path to a server."
            )
        reached = connected[kind]
        self.route[requests[reached]] = len(self.routes) + pair[kind[reached]]
        self.routes = self.routes.followed_by(found)
        return requests[~reached]

    def _given_routes(self, paths: Mapping[int, Sequence[Hashable]]) -> Routes:
        numbers: dict[tuple[Hashable, ...], int] = {}
        links, sources = [], []
        for index, given in paths.items():
            if (path := tuple(given)) not in numbers:
                numbers[path] = len(numbers)
                links.append(self._links.along(path, f"requests[{index}].path"))
                sources.append(self.source[index])
            self.route[index] = numbers[path]
        return Routes.of(sources, links)

    def _check_given_routes(self) -> None:
        """The paper's well-routedness: a path ends at the first server that it meets."""
        items, labels, own = self._items, self._nodes.labels, np.flatnonzero(self.has_own_path)
        item, route = self.item[own], self.route[own]
        end = self.routes.ends(self._links)[route]
        for at in np.flatnonzero(~items.served_at(item, end))[:1]:
            record = items.records[item[at]]
            raise InputError(
                f"requests[{own[at]}].path ends at {labels[end[at]]!r}, which is not a server of "
                f"item {record.id!r}. End the path at one, such as {record.servers[0]!r}."
            )
        hop_count = self.routes.hop_count[route]
        request = np.repeat(own, hop_count)
        passed = self._links.target[self.routes.links[ranges(self.routes.start[route], hop_count)]]
        for hop in np.flatnonzero(items.served_at(self.item[request], passed))[:1]:
            raise InputError(
                f"requests[{request[hop]}].path goes on past {labels[passed[hop]]!r}, a server of "
                f"item {items.labels[self.item[request[hop]]]!r}. End the path there."
            )
