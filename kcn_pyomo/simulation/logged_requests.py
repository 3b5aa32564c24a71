"""A log in an instance's terms: each request's node, item, size and path."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
import polars as pl

from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import InputError, did_you_mean, located, some_of, warn
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.io.demand.log import Log, LogPaths, distinct
from kcn_pyomo.io.importing.joining import matching
from kcn_pyomo.io.text.table import composed
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.demand import Demand, RequestColumns
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.tables import Tables

_BATCH = 250_000  # requests in memory at once; fewer would spend more on each batch's set-up
_UNKNOWN, _UNNAMED = -1, -2
_RECORD = np.dtype([("source", "i4"), ("name", "i4"), ("range", "f4"), ("time", "f8")])
_NAMING = ("query", "hosts", "main_host", "sources")  # what holds for a log in any format


class Requests(NamedTuple):
    """`name` tells the logged objects apart. One that is not `known` has another's `item`.

    A request moves a `share` of its object, and a cache that evicts may keep those `admitted`.
    """

    source: Ints
    name: Ints
    item: Ints
    known: Mask
    size: Ints
    share: Floats
    admitted: Mask
    time: Floats


def _remembered(instance: Instance, key: str) -> Any:
    """What the import noted. Any other `meta` is the user's own."""
    meta = instance.meta
    return meta.get(key) if isinstance(meta, dict) and "links_with_default_rate" in meta else None


def open_log(instance: Instance, paths: LogPaths, given: dict[str, Any]) -> Log:
    """Read as the instance's own log was, but for the flags that are given."""

    def opened(flags: dict[str, Any]) -> Log:
        log = Log(paths, **flags)
        log.duration = given.get("duration") if log.has_times else log.duration
        return log

    earlier = _remembered(instance, "reading") or {}
    for key, value in given.items():
        if earlier and key != "duration" and str(earlier.get(key)) != str(value):
            flag = "--" + key.replace("_", "-")
            then = f"with {flag} {earlier[key]}" if key in earlier else f"without {flag}"
            warn(f"The instance was imported {then}, and this log is read with {flag} {value}.")
    try:
        return opened(earlier | given)
    except InputError as error:
        if earlier.keys() <= {*_NAMING, *given}:
            raise
        with suppress(InputError):
            log = opened({key: earlier[key] for key in _NAMING if key in earlier} | given)
            warn(f"{log.name} is not laid out as the imported log was, and is read afresh.")
            return log
        raise InputError(f"{error} It was read as the imported log was.") from None


class LoggedRequests:
    """`count` requests from the instance's nodes, in `seconds`. The log is read once, to a file."""

    def __init__(
        self,
        instance: Instance,
        log: Log,
        sources: Sequence[Hashable],
        scratch: IO[bytes],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._tables, self._scratch, self._rng = tables_of(instance), scratch, rng
        per_source, per_name, logged = self._copy(log, progress)
        self.seconds = log.divisor[0]
        self._node = _positions(self._sources, self._tables.nodes)
        earlier = (_remembered(instance, "reading") or {}).get("sources")
        if earlier and sources and {*sources} != {*earlier}:
            warn(f"The instance was imported with --source {some_of(earlier)}, unlike this log.")
        if earlier and (self._node == _UNKNOWN).all():  # as the import found of a CDN's own sites
            self._node[:] = _UNNAMED
        if sources and _UNNAMED not in self._node:
            raise InputError(f"{log.name} names its own sources. Leave out --source.")
        self._spread = self._spread_over(log, sources or earlier or ())
        self.count = int(per_source[self._node != _UNKNOWN].sum())
        if _UNKNOWN in self._node:
            self._say_of_sources(log, per_source)
        self._item = _positions(self._names, self._tables.items)
        self._known = self._item != _UNKNOWN
        self._item[~self._known] = self._stand_ins(int((~self._known).sum()))
        in_bytes = instance.unit == "B"
        guess = np.where(in_bytes & (logged > 0), logged, self._tables.demand.mean_size)
        known_size = self._tables.items.size[self._item]
        self._size = np.where(self._known, known_size, np.rint(guess).astype(np.int64))
        self._bytes = self._size if in_bytes else np.maximum(logged, 1)
        barred = matching(_remembered(instance, "uncacheable") or (), self._names)
        self._cacheable = np.where(self._known, self._tables.items.cacheable[self._item], ~barred)
        if not self._known.all():
            self._say_of_items(per_name, in_bytes)

    def _copy(self, log: Log, progress: Progress) -> tuple[Floats, Floats, Ints]:
        """Number the sources and the names. Return their requests, and each name's largest size."""

        def numbers(labels: pl.Series, known: dict[Any, int]) -> Ints:
            names, positions = distinct(labels)
            return np.array([known.setdefault(name, len(known)) for name in names])[positions]

        sources, urls = dict[str | None, int](), dict[str, int]()
        per_source, per_url, size = np.zeros((3, 0))
        for frame in log.frames(merged=True):
            if not log.counts or (frame["count"] != 1).any():
                raise InputError(
                    f"{log.name} gives counts or rates, and so no order of requests to replay. "
                    "Give a log with a line for each request, or import this and use kcn evaluate."
                )
            source, url = numbers(frame["source"], sources), numbers(frame["item"], urls)
            columns = source, url, frame["range"].to_numpy(), frame["seconds"].to_numpy()
            self._scratch.write(np.rec.fromarrays(list(columns), dtype=_RECORD).tobytes())
            per_source = np.pad(per_source, (0, len(sources) - len(per_source)))
            per_url, size = (np.pad(x, (0, len(urls) - len(x))) for x in (per_url, size))
            np.add.at(per_source, source, 1.0)
            np.add.at(per_url, url, 1.0)
            np.maximum.at(size, url, frame["size"].to_numpy().astype(float))
            progress(f"reading the log: {log.rows:,} requests")
        if not log.rows:
            raise InputError(f"No request in {log.name} counts. See --methods and --statuses.")
        self._names, self._name = distinct(log.named(pl.Series(list(urls)), pl.Series(per_url)))
        self._sources, largest = list(sources), np.zeros(len(self._names), np.int64)
        np.maximum.at(largest, self._name, size.astype(np.int64))
        return per_source, sum_by(self._name, per_url, len(largest)), largest

    def batches(self) -> Iterator[Requests]:
        self._scratch.seek(0)
        moved = np.zeros(len(self._names))
        while block := self._scratch.read(_RECORD.itemsize * _BATCH):
            rows = np.frombuffer(block, _RECORD)
            rows = rows[self._node[rows["source"]] != _UNKNOWN]
            node, name = self._node[rows["source"]], self._name[rows["name"]]
            if (unnamed := node == _UNNAMED).any():
                node[unnamed] = self._rng.choice(len(self._spread), unnamed.sum(), p=self._spread)
            share = np.where(rows["range"] > 0, rows["range"] / self._bytes[name], 1.0)
            admitted = self._cacheable[name]
            if rows["range"].any():  # a cache has the object once its ranges add up to all of it
                sums = pl.DataFrame({"x": share, "of": name}).select(pl.cum_sum("x").over("of"))
                after = moved[name] + sums.to_series().to_numpy() + 1e-4
                admitted &= np.floor(after) > np.floor(after - share)
                moved += sum_by(name, share, len(moved))
            of_name = self._item[name], self._known[name], self._size[name]
            if len(rows):
                yield Requests(node, name, *of_name, share, admitted, rows["time"])

    def _spread_over(self, log: Log, sources: Sequence[Hashable]) -> Floats:
        """Each node's share of the requests that name no source."""
        nodes, demand = self._tables.nodes, self._tables.demand
        weight = sum_by(demand.source, demand.rate, len(nodes))
        if sources:
            weight[:] = 0
            weight[nodes.positions(list(sources), "--source")] = 1
        elif _UNNAMED in self._node and np.count_nonzero(weight) > 1:
            warn(
                f"{log.name} names no sources, so its requests are dealt at random to the "
                "instance's, in proportion to their rates. --source or NODE=FILE changes that."
            )
        return weight / weight.sum()

    def _stand_ins(self, count: int) -> Ints:
        """Items whose servers answer for objects that the instance lacks."""
        items, demand = self._tables.items, self._tables.demand
        weight = sum_by(demand.item, demand.rate, len(items)) * ~items.cacheable
        share = weight / weight.sum() if weight.any() else None
        return self._rng.choice(len(items), count, p=share)

    def _say_of_sources(self, log: Log, per_source: Floats) -> None:
        unknown = [self._sources[at] for at in np.flatnonzero(self._node == _UNKNOWN)]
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

    def _say_of_items(self, per_name: Floats, in_bytes: bool) -> None:
        unknown = np.flatnonzero(~self._known)
        sizes = ", with the largest size logged or else the mean size" if in_bytes else ""
        names = "" if self._known.any() else " Check that --query and --hosts are as on import."
        warn(
            f"{per_name[unknown].sum() / per_name.sum():.1%} of the requests are for "
            f"{len(unknown):,} object(s) that the instance lacks, such as "
            f"{self._names[unknown[0]]!r}. They come from its servers{sizes}, "
            f"and only eviction can cache them.{names}"
        )


def _positions(names: Sequence[str | None], labels: Labels) -> Ints:
    """A log holds text, where an instance's labels may be numbers. A URL's scheme may differ."""

    def bare(label: str) -> str:
        return re.sub(r"^\w+://([^/]*?)(?::80|:443)?/", r"\1/", label) if "://" in label else label

    position = {composed(str(label)): at for at, label in enumerate(labels.labels)}
    position = {bare(label): at for label, at in position.items()} | position
    texts = (name and composed(name) for name in names)
    found = (position.get(t, position.get(bare(t), _UNKNOWN)) if t else _UNNAMED for t in texts)
    return np.fromiter(found, np.int64)


class PathChooser:
    """A request goes as the instance's requests from its source for its item go.

    If those take several paths, it draws one in proportion to their rates. If there are none, it
    takes a shortest path to the nearest server. `splits` replace some requests' own paths.
    """

    def __init__(
        self, tables: Tables, splits: Streams | None, held: Ints, rng: np.random.Generator
    ) -> None:
        self.held = held
        self._tables, self._rng, demand = tables, rng, tables.demand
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

    def streams(self, source: Ints, item: Ints, known: Mask) -> Streams:
        """One for each request, which ends where the keys `held` or a server have its item."""
        tables, held, count = self._tables, self.held, len(source)
        keys, route = tables.key(source, item), np.empty(count, np.int64)
        # The routes of an item that stands in for another may end at a copy of the wrong one.
        listed = contains(self._keys, keys) & (known | ~tables.items.cacheable[item])
        pair = self._keys.searchsorted(keys[listed])
        drawn = self._ends.searchsorted(pair + self._rng.random(len(pair)))
        route[listed] = self._route[drawn.clip(self._first[pair], self._first[pair + 1] - 1)]
        unlisted = RequestColumns(item[~listed], source[~listed], np.ones(count)[~listed])
        with located("Among the log's requests that the instance lacks"):
            nearest = Demand(tables.nodes, tables.items, tables.links, unlisted)
        route[~listed] = len(self.routes) + nearest.route
        routes = self.routes.followed_by(nearest.routes)
        hop_count = routes.hop_count[route]
        streams = Streams(np.arange(count), np.ones(count), route, hop_count, routes)
        for depth, (moving, link) in enumerate(streams.hops() if len(held) else ()):
            there = contains(held, tables.key(tables.links.target[link], item[moving]))
            hop_count[moving[there & known[moving]]] = depth
        return streams
