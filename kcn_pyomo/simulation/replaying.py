"""`replay`: a log, in its own order, through a placement and through caches that evict."""

import dataclasses
import math
import re
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np
import polars as pl

from kcn_pyomo import errors
from kcn_pyomo.algorithms.drivers.evaluating import routed
from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.costs.named import link_costs
from kcn_pyomo.errors import InputError, check_count, check_number, located, some_of, warn
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.evaluation.streams import Streams, given_streams
from kcn_pyomo.io.demand.log import Log, LogPaths, distinct
from kcn_pyomo.io.importing.joining import matching
from kcn_pyomo.io.text.options import FileOptions, flags_of
from kcn_pyomo.io.text.table import composed
from kcn_pyomo.io.text.units import period_in_seconds
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.demand import Demand, RequestColumns
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.simulation.caches import OWN_PATHS, POLICIES

_ENDLESS = 2**63 - 1  # a size that no cache admits, and more hops than any path has
_MOST_PERIODS = 10_000
_SLIVER = 0.1  # of a period: at the log's ends, less than this is neither a period nor missed
_BATCH = 250_000  # requests in memory at once; fewer would spend more on each batch's set-up
_UNKNOWN, _UNNAMED = -1, -2
_RECORD = np.dtype([("source", "i4"), ("name", "i4"), ("range", "f4"), ("time", "f8")])
_NAMING = ("query", "hosts", "main_host", "sources")  # what holds for a log in any format


@dataclass(frozen=True)
class Replay:
    """How one kind of caching fared on `requests` requests, after a `warm_up` of so many.

    `loads` is keyed by `(source, target)`. `delay` is the model's mean seconds per request at those
    loads, or None if they are not `stable`. Each of `periods` has `start`, `requests`, `max_load`
    and `delay`.
    """

    hit_ratio: float
    byte_hit_ratio: float
    max_load: float
    delay: float | None
    stable: bool
    requests: int
    warm_up: int
    loads: Mapping[tuple[Hashable, Hashable], float] = field(repr=False)
    periods: Sequence[Mapping[str, Any]] = field(default=(), repr=False)


def replay(
    instance: Instance,
    placement: Placement,
    log: LogPaths | Log,
    *,
    policies: Sequence[str] = tuple(POLICIES),
    routes: Iterable[Route] | None = None,
    warm_up: float = 0.25,
    sources: Sequence[Hashable] = (),
    seed: int = 0,
    duration: float | None = None,
    time_format: str | None = None,
    options: FileOptions | None = None,
    progress: Progress | None = None,
    by: str | float | None = None,
    reserve: float | None = None,
) -> dict[str, Replay]:
    """Play a log through the placement, and through caches of the same sizes under each policy.

    The result has the key "placement", and one for each of "lru", "lfu" and "fifo" in `policies`.
    The first `warm_up` of the requests fill the caches that evict, and no figure counts them.
    `routes` are as in `evaluate`. Requests that name no source are dealt evenly to `sources`. The
    log, `duration`, `time_format` and `options` are as in `read_demand`, and by default as they
    were on import. `by`, such as "1h", adds each period's figures. `reserve` adds "mixed", in which
    each cache keeps that share of its room for LRU.
    """
    policies = [policies] if isinstance(policies, str) else policies
    for policy in policies:
        errors.check_choice("policy", policy, POLICIES)
    check_number("The warm-up, a share of the log,", warm_up, zero=True, below=1)
    check_count("The seed", seed)
    check_number("--reserve, a share up to 1,", reserve or 0, zero=True, below=1 + 1e-9)
    period = None if by is None else period_in_seconds("--by", by)
    tables, report = tables_of(instance), progress or (lambda _: None)
    if not tables.demand.rate.any():
        raise InputError("The instance has no requests. Import one from a log, and replay on that.")
    keys = tables.keys(placement, lenient=True)
    given = None if routes is None else given_streams(tables, keys, routes)
    splits = given or routed(tables, "queue-size", keys)
    if not isinstance(log, Log):
        flags = flags_of(options, duration=duration, time_format=time_format)
        log = open_log(instance, log, flags)
    log_rng, planned_rng, own_rng, rng = np.random.default_rng(seed).spawn(4)
    room = tables.capacity - tables.size_per_node(tables.pinned)
    planned = PathChooser(tables, splits, keys, planned_rng)
    own = PathChooser(tables, None, tables.pinned, own_rng)
    paths = {"placement": planned} | dict.fromkeys(policies, own)
    evicting = {policy: _EvictingCaches(tables, policy, room) for policy in policies}
    if reserve is not None:
        reserved = np.minimum(np.rint(room * reserve).astype(np.int64), room)
        kept = _most_valuable(tables, PathChooser(tables, splits, keys, rng), room - reserved)
        paths["mixed"] = planned if len(kept) == len(keys) and reserve < 1 else own
        if len(tables.pinned) < len(kept) < len(keys):
            paths["mixed"] = PathChooser(tables, routed(tables, "queue-size", kept), kept, rng)
        evicting["mixed"] = _EvictingCaches(tables, "lru", reserved)
    with tempfile.TemporaryFile() as scratch:
        named = [sources] if isinstance(sources, str) else sources
        logged = LoggedRequests(instance, log, named, scratch, log_rng, report)
        skipped, seen, periods = int(warm_up * logged.count), 0, _Periods(log, period)
        tallies = {name: _Tally(tables, periods.count) for name in paths}
        for requests in logged.batches():
            report(f"replaying: {seen:,} of {logged.count:,} requests")
            warming, seen = max(skipped - seen, 0), seen + len(requests.name)
            during = periods.of(requests.time[warming:])
            asked = requests.source, requests.item, requests.known
            taken = {chooser: chooser.streams(*asked) for chooser in {*paths.values()}}
            for name, chooser in paths.items():
                streams = taken[chooser]
                if name in evicting:
                    streams = evicting[name].serve(requests, streams, warming)
                tallies[name].add(requests, streams, during)
    if policies and splits is not None:
        warn(OWN_PATHS)
    if cold := max((caches.cold() for caches in evicting.values()), default=0):
        warn(
            f"{cold:,} cache(s) were still filling after the warm-up, so eviction may do better "
            "than is shown. Give a longer log or a larger --warm-up."
        )
    seconds = (logged.count - skipped) / logged.count * logged.seconds
    return {name: t.result(seconds, skipped, periods.spans()) for name, t in tallies.items()}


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
        hint = errors.did_you_mean(unknown[0], self._tables.nodes.labels)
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


def _most_valuable(tables: Tables, chooser: PathChooser, room: Ints) -> Ints:
    """The pinned keys, and the others that fit in the room, by the hops that they save a second."""
    demand, keys = tables.demand, chooser.held
    streams = chooser.streams(demand.source, demand.item, np.ones(len(demand), bool))
    saved = np.maximum(demand.routes.hop_count[demand.route] - streams.hop_count, 1)
    answering = tables.key(streams.ends(tables), demand.item)
    hit = contains(keys, answering)
    value = sum_by(keys.searchsorted(answering[hit]), (demand.rate * saved)[hit], len(keys))
    ranked, left, kept = keys[np.argsort(-value, kind="stable")], room.tolist(), []
    node, item = tables.pair(ranked := ranked[~contains(tables.pinned, ranked)])
    for key, at, size in zip(ranked, node.tolist(), tables.items.size[item].tolist(), strict=True):
        if size <= left[at]:
            left[at] -= size
            kept.append(key)
    return np.union1d(tables.pinned, np.array(kept, dtype=np.int64))


class _Periods:
    """They start at multiples of their `length`, and cover the requests after the warm-up."""

    def __init__(self, log: Log, length: float | None) -> None:
        self._length, self._begin, self.count = length or 0.0, math.nan, 1
        if length is not None:
            if log.span is None:
                raise InputError(f"--by needs times, and {log.name} has none that can be read.")
            self._end = log.span.last.seconds
            self.count = math.ceil((self._end - log.span.first.seconds) / length) + 1
            if self.count > _MOST_PERIODS:
                raise InputError(f"--by makes over {_MOST_PERIODS:,} periods. Give a longer one.")

    def of(self, times: Floats) -> Ints:
        if not (self._length and len(times)):
            return np.zeros(len(times), np.int64)
        if math.isnan(self._begin):
            self._begin = float(times[0])
            first = math.floor(self._begin / self._length + _SLIVER)
            last = max(math.floor(self._end / self._length - _SLIVER), first)
            self._starts = np.arange(first, last + 1) * self._length
        return self._starts[1:].searchsorted(times, "right")

    def spans(self) -> list[tuple[float, float]]:
        """Each one's start, and the seconds of it that the log covers."""
        if not self._length:
            return []
        covered = np.diff([self._begin, *self._starts[1:], self._end])
        whole = (abs(covered / self._length - 1) < _SLIVER) | (covered <= 0)
        covered[whole] = self._length
        return list(zip(self._starts.tolist(), covered.tolist(), strict=True))


_Stop = tuple[Mapping[Any, int], Callable[[int], object], Callable[[int, int], None], int]
"""A cache on a path: what it holds, its `use` and `admit`, and how many hops away it is."""


class _EvictingCaches:
    """In the room that it has for that, each cache keeps whatever passes through it."""

    def __init__(self, tables: Tables, policy: str, room: Ints) -> None:
        self._tables = tables
        self._caches = {node: POLICIES[policy](n) for node, n in enumerate(room.tolist()) if n}
        self._filling = self._not_full()

    def serve(self, requests: Requests, streams: Streams, warming: int) -> Streams:
        """The streams, cut short where a cache answers. The first `warming` are the warm-up."""
        ways, way = numbered(streams.route * len(self._tables.nodes) + streams.hop_count)
        stops = [self._stops_on(streams, key) for key in ways.tolist()]
        columns = way, requests.name, np.where(requests.admitted, requests.size, _ENDLESS)
        hops = _serve(stops, *(column[:warming] for column in columns))
        if warming > 0:
            self._filling = self._not_full()
        hops += _serve(stops, *(column[len(hops) :] for column in columns))
        hop_count = np.minimum(np.array(hops, dtype=np.int64), streams.hop_count)
        return dataclasses.replace(streams, hop_count=hop_count)

    def cold(self) -> int:
        """How many caches were not full at the end of the warm-up, and took more after it."""
        return len(self._filling.items() - self._not_full().items())

    def _not_full(self) -> dict[int, int]:
        return {node: len(c.held) for node, c in self._caches.items() if not c.has_evicted}

    def _stops_on(self, streams: Streams, way: int) -> list[_Stop]:
        route, hop_count = divmod(way, len(self._tables.nodes))
        nodes = self._tables.links.target[streams.routes.links_of(route)[:hop_count]].tolist()
        caches = enumerate(map(self._caches.get, nodes))
        return [(cache.held, cache.use, cache.admit, hops) for hops, cache in caches if cache]


def _serve(stops: list[list[_Stop]], ways: Ints, names: Ints, sizes: Ints) -> list[int]:
    """The hops to the cache that answers each request. Nearly all of a replay's time is here."""
    answers = []
    for way, name, size in zip(ways.tolist(), names.tolist(), sizes.tolist(), strict=True):
        for held, use, admit, hops in stops[way]:
            if name in held:
                use(name)
                answers.append(hops)
                break
            admit(name, size)
        else:
            answers.append(_ENDLESS)
    return answers


class _Tally:
    """What the requests after the warm-up came to, in each period."""

    def __init__(self, tables: Tables, periods: int) -> None:
        self._tables, self._volume = tables, np.zeros((periods, len(tables.links)))
        self._lines, self._requests, self._latency = np.zeros((3, periods))
        self._hits = self._hit_size = self._size = 0.0

    def add(self, requests: Requests, streams: Streams, period: Ints) -> None:
        """The requests at the end are counted, which have a `period`."""
        tables, warming, count = self._tables, len(requests.share) - len(period), len(self._lines)
        self._lines += np.bincount(period, minlength=count)
        share, period = np.pad(requests.share[warming:], (warming, 0)), np.pad(period, (warming, 0))
        size = requests.size * share
        hit = ~tables.items.served_at(requests.item, streams.ends(tables))
        self._requests += sum_by(period, share, count)
        self._hits += float(share[hit].sum())
        self._hit_size += float(size[hit].sum())
        self._size += float(size.sum())
        for moving, link in streams.hops():
            during = period[moving]
            self._latency += sum_by(during, share[moving] * tables.links.latency[link], count)
            np.add.at(self._volume.reshape(-1), during * len(tables.links) + link, size[moving])

    def result(self, seconds: float, skipped: int, spans: list[tuple[float, float]]) -> Replay:
        """The whole took so many `seconds`, and each period has a start and a length."""
        links, queues = self._tables.links, link_costs(self._tables, "queue-size")

        def figures(rows: slice, seconds: float) -> tuple[Floats, dict[str, Any]]:
            load = self._volume[rows].sum(axis=0) / seconds / links.queues.throughput
            waiting = queues.per_link(load).sum() * seconds + self._latency[rows].sum()  # by Little
            return load, {
                "requests": int(self._lines[rows].sum()),
                "max_load": float(load.max(initial=0.0)),
                "delay": finite(waiting / self._requests[rows].sum()),
            }

        load, whole = figures(slice(None), seconds)
        ends = ((link.source, link.target) for link in links.records)
        return Replay(
            hit_ratio=self._hits / float(self._requests.sum()),
            byte_hit_ratio=self._hit_size / self._size,
            stable=bool((load < SATURATED).all()),
            warm_up=skipped,
            loads=dict(zip(ends, load.tolist(), strict=True)),
            periods=tuple(
                {"start": start, **figures(slice(at, at + 1), length)[1]}
                for at, (start, length) in enumerate(spans)
                if self._lines[at]
            ),
            **whole,
        )
