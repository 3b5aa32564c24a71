"""`replay`: a log, in its own order, through a placement and through caches that evict."""

import dataclasses
import tempfile
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from kcn_pyomo.algorithms.drivers.evaluating import routed
from kcn_pyomo.arrays import Ints, numbered, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.costs.named import link_costs
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, warn
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.evaluation.streams import Streams, given_streams
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.simulation.caches import OWN_PATHS, POLICIES
from kcn_pyomo.simulation.logged_requests import LoggedRequests, PathChooser, Requests

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import Log
    from kcn_pyomo.io.demand.paths import LogPaths
    from kcn_pyomo.io.text.options import FileOptions

_ENDLESS = 2**63 - 1  # a size that no cache admits, and more hops than any path has


@dataclass(frozen=True)
class Replay:
    """How one kind of caching fared on `requests` requests, after a `warm_up` of so many.

    `loads` is keyed by `(source, target)`. `delay` is the model's mean seconds per request at those
    loads, or None if they are not `stable`.
    """

    hit_ratio: float
    byte_hit_ratio: float
    max_load: float
    delay: float | None
    stable: bool
    requests: int
    warm_up: int
    loads: Mapping[tuple[Hashable, Hashable], float] = field(repr=False)


def replay(
    instance: Instance,
    placement: Placement,
    log: "LogPaths | Log",
    *,
    policies: Sequence[str] = tuple(POLICIES),
    routes: Iterable[Route] | None = None,
    warm_up: float = 0.25,
    sources: Sequence[Hashable] = (),
    seed: int = 0,
    duration: float | None = None,
    time_format: str | None = None,
    options: "FileOptions | None" = None,
    progress: Progress | None = None,
) -> dict[str, Replay]:
    """Play a log through the placement, and through caches of the same sizes under each policy.

    The result has the key "placement", and one for each of "lru", "lfu" and "fifo" in `policies`.
    The first `warm_up` of the requests fill the caches that evict, and no figure counts them.
    `routes` are as in `evaluate`. Requests that name no source are dealt evenly to `sources`. The
    log, `duration`, `time_format` and `options` are as in `read_demand`.
    """
    from kcn_pyomo.io.demand.log import Log

    policies = [policies] if isinstance(policies, str) else policies
    for policy in policies:
        check_choice("policy", policy, POLICIES)
    check_number("The warm-up, a share of the log,", warm_up, zero=True, below=1)
    check_count("The seed", seed)
    tables, report = tables_of(instance), progress or (lambda _: None)
    if not tables.demand.rate.any():
        raise InputError("The instance has no requests. Import one from a log, and replay on that.")
    keys = tables.keys(placement, lenient=True)
    splits = (
        routed(tables, "queue-size", keys)
        if routes is None
        else given_streams(tables, keys, routes)
    )
    if not isinstance(log, Log):
        log = Log(log, duration=duration, time_format=time_format, options=options)
    log_rng, planned_rng, own_rng = np.random.default_rng(seed).spawn(3)
    planned, own = PathChooser(tables, splits, planned_rng), PathChooser(tables, None, own_rng)
    evicting = {policy: _EvictingCaches(tables, policy) for policy in policies}
    with tempfile.TemporaryFile() as scratch:
        named = [sources] if isinstance(sources, str) else sources
        logged = LoggedRequests(instance, log, named, scratch, log_rng, report)
        skipped = int(warm_up * logged.count)
        tallies = {name: _Tally(tables, skipped) for name in ("placement", *evicting)}
        for requests in logged.batches():
            report(f"replaying: {tallies['placement'].seen:,} of {logged.count:,} requests")
            tallies["placement"].add(requests, planned.streams(requests, keys))
            if evicting:
                streams = own.streams(requests, tables.pinned)
                for policy, caches in evicting.items():
                    warming = skipped - tallies[policy].seen
                    tallies[policy].add(requests, caches.serve(requests, streams, warming))
    if evicting and splits is not None:
        warn(OWN_PATHS)
    if cold := max((caches.cold() for caches in evicting.values()), default=0):
        warn(
            f"{cold:,} cache(s) were still filling after the warm-up, so eviction may do better "
            "than is shown. Give a longer log or a larger --warm-up."
        )
    return {name: tally.result(logged.count / logged.seconds) for name, tally in tallies.items()}


_Stop = tuple[Container[int], Callable[[int], object], Callable[[int, int], None], int]
"""A cache on a path: what it holds, its `use` and `admit`, and how many hops away it is."""


class _EvictingCaches:
    """In the room that the pinned items leave, each cache keeps whatever passes through it."""

    def __init__(self, tables: Tables, policy: str) -> None:
        self._tables = tables
        room = (tables.capacity - tables.size_per_node(tables.pinned)).tolist()
        self._caches = {node: POLICIES[policy](size) for node, size in enumerate(room) if size}
        self._stops: dict[int, list[_Stop]] = {}
        self._filling = self._not_full()

    def serve(self, requests: Requests, streams: Streams, warming: int) -> Streams:
        """The streams, cut short where a cache answers. The first `warming` are the warm-up."""
        cacheable = self._tables.items.cacheable[requests.item] | ~requests.known
        ways, way = numbered(streams.route * len(self._tables.nodes) + streams.hop_count)
        stops = [self._stops_on(streams, key) for key in ways.tolist()]
        columns = way, requests.name, np.where(cacheable, requests.size, _ENDLESS)
        hops = _serve(stops, *(column[: max(warming, 0)] for column in columns))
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
        if way not in self._stops:
            route, hop_count = divmod(way, len(self._tables.nodes))
            nodes = self._tables.links.target[streams.routes.links_of(route)[:hop_count]].tolist()
            self._stops[way] = [
                (cache.held, cache.use, cache.admit, hops)
                for hops, cache in enumerate(map(self._caches.get, nodes))
                if cache is not None
            ]
        return self._stops[way]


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
    """What the requests after the first `skipped` came to."""

    def __init__(self, tables: Tables, skipped: int) -> None:
        self._tables, self._skipped, self.seen = tables, skipped, 0
        self._objects, self._volume = np.zeros((2, len(tables.links)))
        self._hits = self._hit_size = self._size = 0.0

    def add(self, requests: Requests, streams: Streams) -> None:
        tables, count = self._tables, len(self._objects)
        counts = (self.seen + streams.request >= self._skipped).astype(np.float64)
        size = requests.size * counts
        hit = ~tables.items.served_at(requests.item, streams.ends(tables))
        self.seen += len(counts)
        self._hits += float(counts[hit].sum())
        self._hit_size += float(size[hit].sum())
        self._size += float(size.sum())
        for moving, link in streams.hops():
            self._objects += sum_by(link, counts[moving], count)
            self._volume += sum_by(link, size[moving], count)

    def result(self, rate: float) -> Replay:
        """With `rate` requests a second."""
        links, count = self._tables.links, self.seen - self._skipped
        load = self._volume / count * rate / links.queues.throughput
        queueing = link_costs(self._tables, "queue-size").per_link(load).sum()
        return Replay(
            hit_ratio=self._hits / count,
            byte_hit_ratio=self._hit_size / self._size,
            max_load=float(load.max(initial=0.0)),
            delay=finite(queueing / rate + links.latency @ self._objects / count),
            stable=bool((load < SATURATED).all()),
            requests=count,
            warm_up=self._skipped,
            loads={
                (e.source, e.target): x for e, x in zip(links.records, load.tolist(), strict=True)
            },
        )
