"""`replay`: a log, in its own order, through a placement and through caches that evict."""

import dataclasses
import math
import tempfile
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kcn_pyomo.algorithms.drivers.evaluating import routed
from kcn_pyomo.arrays import Floats, Ints, contains, numbered, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.costs.named import link_costs
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, warn
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.evaluation.streams import Streams, given_streams
from kcn_pyomo.io.demand.log import Log, LogPaths
from kcn_pyomo.io.text.options import FileOptions, flags_of
from kcn_pyomo.io.text.units import period_in_seconds
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.simulation.caches import OWN_PATHS, POLICIES
from kcn_pyomo.simulation.logged_requests import LoggedRequests, PathChooser, Requests, open_log

_ENDLESS = 2**63 - 1  # a size that no cache admits, and more hops than any path has
_MOST_PERIODS = 10_000
_SLIVER = 0.1  # of a period: at the log's ends, less than this is neither a period nor missed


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
        check_choice("policy", policy, POLICIES)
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
