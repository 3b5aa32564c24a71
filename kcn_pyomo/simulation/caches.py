"""The caches of a simulation or a replay. They know nothing of compiled loads.

Those that evict are a few lines each, and not cachetools' classes, because replay calls them
millions of times. The tests hold them to cachetools' decisions.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Protocol

import numpy as np

from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route

OWN_PATHS = "Under eviction every request keeps to its own path, and takes no alternative."
Path = tuple[Hashable, ...]


class EvictingCache(Protocol):
    """Callers look in `held` themselves, which spares a call on the busiest path."""

    @property
    def held(self) -> Collection[int]: ...

    @property
    def use(self) -> Callable[[int], object]:
        """Note a hit on an item that is held."""

    def admit(self, item: int, size: int) -> None:
        """Take an item that is not held, unless it is larger than the whole cache."""

    @property
    def has_evicted(self) -> bool: ...


class _Fifo:
    def __init__(self, capacity: int) -> None:
        self.held = OrderedDict[int, int]()  # from item to size; the first is the next to leave
        self.use: Callable[[int], object] = self.held.get
        self.has_evicted = False
        self._capacity = self._free = capacity

    def admit(self, item: int, size: int) -> None:
        held, free = self.held, self._free - size
        if free < 0:
            if size > self._capacity:
                return
            self.has_evicted = True
            while free < 0:
                free += held.popitem(False)[1]
        held[item], self._free = size, free


class _Lru(_Fifo):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.use = self.held.move_to_end


class _Lfu:
    """Counts an item's uses while it is held. Of the least used, the least recent leaves."""

    def __init__(self, capacity: int) -> None:
        self.held: dict[int, int] = {}  # from item to uses
        self.has_evicted = False
        self._by_uses = defaultdict[int, OrderedDict[int, int]](OrderedDict)
        self._used_once = self._by_uses[1]
        self._capacity = self._free = capacity

    def use(self, item: int) -> None:
        by_uses, uses = self._by_uses, self.held[item]
        self.held[item], peers = uses + 1, by_uses[uses]
        by_uses[uses + 1][item] = peers.pop(item)
        if not peers and uses > 1:
            del by_uses[uses]

    def admit(self, item: int, size: int) -> None:
        held, once, free = self.held, self._used_once, self._free - size
        if free < 0:
            if size > self._capacity:
                return
            self.has_evicted = True
            while free < 0:
                victim, freed = once.popitem(False) if once else self._pop_least_used()
                del held[victim]
                free += freed
        held[item], once[item], self._free = 1, size, free

    def _pop_least_used(self) -> tuple[int, int]:
        uses = min(filter(self._by_uses.__getitem__, self._by_uses))
        peers = self._by_uses[uses]
        if len(peers) == 1:
            del self._by_uses[uses]
        return peers.popitem(False)


POLICIES: dict[str, Callable[[int], EvictingCache]] = {"lru": _Lru, "lfu": _Lfu, "fifo": _Fifo}


@dataclass(frozen=True, slots=True)
class Journey:
    """Requests for one item on one path. Objects reach `nodes[k]` over `instance.links[links[k]]`.

    The path's last node is not among `nodes`. It is a server, unless a route `ends_at_cache`.
    """

    item: int
    size: int
    cacheable: bool
    ends_at_cache: bool
    nodes: Path
    links: tuple[int, ...]


class Workload:
    """The journeys, and draws from them in proportion to their rates."""

    def __init__(self, instance: Instance, routes: Iterable[Route] = ()) -> None:
        link_number = {(link.target, link.source): at for at, link in enumerate(instance.links)}
        self.item_number = {item: at for at, item in enumerate(instance.items)}
        splits = defaultdict[int, list[tuple[Path, float]]](list)
        for route in routes:
            splits[route["request"]].append((tuple(route["path"]), route["share"]))

        @cache
        def steps(path: Path) -> tuple[Path, tuple[int, ...]]:
            return path[:-1], tuple(link_number[step] for step in pairwise(path))

        self.journeys, rates, records = list[Journey](), [], tables_of(instance).item_records
        for index, request in enumerate(instance.requests):
            item = records[number := self.item_number[request.item]]
            for path, share in splits.get(index, [(tuple(request.path or ()), 1.0)]):
                if request.rate * share > 0:
                    at_cache = path[-1] not in item.servers
                    self.journeys.append(
                        Journey(number, int(item.size), item.cacheable, at_cache, *steps(path))
                    )
                    rates.append(request.rate * share)
        self.rates = np.array(rates)
        self.total_rate = float(self.rates.sum())

    def draws(self, rng: np.random.Generator) -> Iterator[Journey]:
        cumulative = np.cumsum(self.rates)
        while True:
            drawn = np.searchsorted(cumulative, rng.random(4096) * cumulative[-1])
            yield from (self.journeys[at] for at in drawn.tolist())


class Caches:
    """`fixed` items never leave. With a policy, the room that is left keeps whatever passes."""

    def __init__(
        self, instance: Instance, workload: Workload, fixed: Placement, policy: str | None
    ) -> None:
        self._fixed = {
            (n, workload.item_number[item]) for n, held in fixed.items() for item in held
        }
        self._evicting: dict[Hashable, EvictingCache] = {}
        if policy is not None:
            for node, capacity in instance.capacity.items():
                if room := capacity - sum(instance.sizes[item] for item in fixed.get(node, ())):
                    self._evicting[node] = POLICIES[policy](room)

    def misses(self, journey: Journey) -> int:
        """How many nodes lack the item before one has it. A hit counts as a use."""
        for hops, node in enumerate(journey.nodes):
            if (node, journey.item) in self._fixed:
                return hops
            if node in self._evicting and journey.item in self._evicting[node].held:
                self._evicting[node].use(journey.item)
                return hops
        return len(journey.nodes)

    def offer(self, node: Hashable, journey: Journey) -> None:
        evicting = self._evicting.get(node)
        if evicting is not None and journey.cacheable and journey.item not in evicting.held:
            evicting.admit(journey.item, journey.size)
