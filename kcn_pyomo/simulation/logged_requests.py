"""A log in an instance's terms: each request's node, item, size and path."""

import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import InputError, did_you_mean, some_of, warn
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import Log

_BATCH = 250_000  # requests in memory at once; fewer would spend more on each batch's set-up
_UNKNOWN, _UNNAMED = -1, -2


class Requests(NamedTuple):
    """`name` tells the logged objects apart. One that is not `known` has another's `item`."""

    source: Ints
    name: Ints
    item: Ints
    known: Mask
    size: Ints


class LoggedRequests:
    """`count` requests from the instance's nodes, in `seconds`."""

    def __init__(
        self,
        instance: Instance,
        log: "Log",
        sources: Sequence[Hashable],
        scratch: IO[bytes],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._tables, self._scratch, self._rng = tables_of(instance), scratch, rng
        per_source, per_name, logged_size = _copy(log, scratch, progress)
        self.seconds = log.seconds()
        self._node = _positions(log.sources, self._tables.nodes)
        self._spread = self._spread_over(log, sources)
        self.count = int(per_source[self._node != _UNKNOWN].sum())
        self._say_of_sources(log, per_source)
        self._item = _positions(log.items, self._tables.items)
        self._known = self._item != _UNKNOWN
        self._item[~self._known] = self._stand_ins(int((~self._known).sum()))
        in_bytes = instance.unit == "B"
        guess = np.where(in_bytes & (logged_size > 0), logged_size, self._tables.demand.mean_size)
        known_size = self._tables.items.size[self._item]
        self._size = np.where(self._known, known_size, np.rint(guess).astype(np.int64))
        self._say_of_items(log, per_name, in_bytes)

    def batches(self) -> Iterator[Requests]:
        self._scratch.seek(0)
        while block := self._scratch.read(8 * _BATCH):
            source, name = np.frombuffer(block, np.int32).reshape(-1, 2).T
            node = self._node[source]
            node, name = node[node != _UNKNOWN], name[node != _UNKNOWN]
            if (unnamed := node == _UNNAMED).any():
                node[unnamed] = self._rng.choice(len(self._spread), unnamed.sum(), p=self._spread)
            yield Requests(node, name, self._item[name], self._known[name], self._size[name])

    def _spread_over(self, log: "Log", sources: Sequence[Hashable]) -> Floats:
        """Each node's share of the requests that name no source."""
        nodes, demand = self._tables.nodes, self._tables.demand
        if sources and None not in log.sources:
            raise InputError(f"{log.name} names its own sources. Leave out --source.")
        weight = sum_by(demand.source, demand.rate, len(nodes))
        if sources:
            weight[:] = 0
            weight[nodes.positions(list(sources), "--source")] = 1
        elif None in log.sources and np.count_nonzero(weight) > 1:
            warn(
                f"{log.name} names no sources, so its requests are dealt at random to the "
                "instance's, in proportion to their rates. --source or NODE=FILE changes that."
            )
        return weight / weight.sum()

    def _stand_ins(self, count: int) -> Ints:
        """Items whose servers answer for objects that the instance lacks."""
        items, demand = self._tables.items, self._tables.demand
        weight = sum_by(demand.item, demand.rate, len(items)) * ~items.cacheable
        return self._rng.choice(
            len(items), count, p=weight / weight.sum() if weight.any() else None
        )

    def _say_of_sources(self, log: "Log", per_source: Floats) -> None:
        unknown = [log.sources[at] for at in np.flatnonzero(self._node == _UNKNOWN)]
        if not unknown:
            return
        names = some_of(list(map(repr, unknown)), 3)
        hint = did_you_mean(unknown[0], self._tables.nodes.labels)
        if not self.count:
            raise InputError(
                f"No source in {log.name} is a node of the instance: {names}.{hint} Pick the "
                "column of nodes with --source-column, or give each log as NODE=FILE."
            )
        warn(
            f"{1 - self.count / per_source.sum():.1%} of the requests are left out, as the "
            f"instance has no node {names}.{hint}"
        )

    def _say_of_items(self, log: "Log", per_name: Floats, in_bytes: bool) -> None:
        unknown = np.flatnonzero(~self._known)
        if not len(unknown):
            return
        sizes = ", with the largest size logged or else the mean size" if in_bytes else ""
        names = "" if self._known.any() else " Check that --query and --hosts are as on import."
        warn(
            f"{per_name[unknown].sum() / per_name.sum():.1%} of the requests are for "
            f"{len(unknown):,} object(s) that the instance lacks, such as {log.items[unknown[0]]!r}"
            f". They come from its servers{sizes}, and only eviction can cache them.{names}"
        )


def _copy(log: "Log", scratch: IO[bytes], progress: Progress) -> tuple[Floats, Floats, Ints]:
    """Return the requests of each source and for each name, and each name's largest size."""
    per_source, per_name, size = np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
    for batch in log.batches():
        if not log.counts or (batch.count != 1).any():
            raise InputError(
                f"{log.name} gives counts or rates, and so no order of requests to replay. Give a "
                "log with a line for each request, or import this table and use kcn evaluate."
            )
        scratch.write(np.stack((batch.source, batch.item), axis=1).astype(np.int32).tobytes())
        per_source = np.pad(per_source, (0, len(log.sources) - len(per_source)))
        more = 0, len(log.items) - len(size)
        per_name, size = np.pad(per_name, more), np.pad(size, more)
        np.add.at(per_source, batch.source, 1.0)
        np.add.at(per_name, batch.item, 1.0)
        np.maximum.at(size, batch.item, batch.size)
        progress(f"reading the log: {log.rows:,} requests")
    if not log.rows:
        raise InputError(f"No request in {log.name} counts. See --methods and --statuses.")
    return per_source, per_name, size


def _positions(names: Sequence[str | None], labels: Labels) -> Ints:
    """A log holds text, where an instance's labels may be numbers."""

    def text(label: Hashable) -> str:
        return unicodedata.normalize("NFC", str(label))

    position = {text(label): at for at, label in enumerate(labels.labels)}
    found = [_UNNAMED if name is None else position.get(text(name), _UNKNOWN) for name in names]
    return np.array(found, dtype=np.int64)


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
