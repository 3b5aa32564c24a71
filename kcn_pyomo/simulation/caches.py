"""The caches of a simulation or a replay. They know nothing of compiled loads.

Those that evict are a few lines each, and not cachetools' classes, because replay calls them
millions of times. The tests hold them to cachetools' decisions.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Item, Placement, Route

OWN_PATHS = "Under eviction every request keeps to its own path, and takes no alternative."
Path = tuple[Hashable, ...]


class _Fifo:
    """Callers look in `held` themselves, which spares a call on the busiest path.

    They `use` an item that is there, and `admit` one that is not. One too large is turned away.
    """

    def __init__(self, capacity: int) -> None:
        self.held = OrderedDict[Hashable, int]()  # from item to size, in order of leaving
        self.use: Callable[[Hashable], object] = self.held.get
        self.has_evicted = False
        self._capacity = self._free = capacity

    def admit(self, item: Hashable, size: int) -> None:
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
        self.held: dict[Hashable, int] = {}  # from item to uses
        self.has_evicted = False
        self._by_uses = defaultdict[int, OrderedDict[Hashable, int]](OrderedDict)
        self._used_once = self._by_uses[1]
        self._capacity = self._free = capacity

    def use(self, item: Hashable) -> None:
        by_uses, uses = self._by_uses, self.held[item]
        self.held[item], peers = uses + 1, by_uses[uses]
        by_uses[uses + 1][item] = peers.pop(item)
        if not peers and uses > 1:
            del by_uses[uses]

    def admit(self, item: Hashable, size: int) -> None:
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

    def _pop_least_used(self) -> tuple[Hashable, int]:
        uses = min(filter(self._by_uses.__getitem__, self._by_uses))
        peers = self._by_uses[uses]
        if len(peers) == 1:
            del self._by_uses[uses]
        return peers.popitem(False)


POLICIES: dict[str, type[_Fifo | _Lfu]] = {"lru": _Lru, "lfu": _Lfu, "fifo": _Fifo}


class Journey(NamedTuple):
    """Requests for one item on one path. Objects reach `nodes[k]` over `instance.links[links[k]]`.

    The path's last node is not among `nodes`. It is a server, unless it `ends_at_cache`.
    """

    item: Item
    ends_at_cache: bool
    nodes: list[Hashable]
    links: list[int]


class Workload:
    """The journeys, each as far as the first of the `fixed` copies, and draws from them."""

    def __init__(self, instance: Instance, fixed: Placement, routes: Iterable[Route]) -> None:
        link_number = {(link.target, link.source): at for at, link in enumerate(instance.links)}
        items = {item.id: item for item in tables_of(instance).item_records}
        held = {(node, item) for node, own in fixed.items() for item in own}
        splits = defaultdict[int, list[tuple[Path, float]]](list)
        for route in routes:
            splits[route["request"]].append((tuple(route["path"]), route["share"]))
        self.journeys, self.rates = list[Journey](), list[float]()
        for index, request in enumerate(instance.requests):
            for path, share in splits.get(index, [(tuple(request.path or ()), 1.0)]):
                if request.rate * share > 0:
                    item = items[request.item]
                    end = [(node, item.id) in held for node in path[:-1]] + [True]
                    *nodes, last = path = path[: end.index(True) + 1]
                    links = [link_number[step] for step in pairwise(path)]
                    self.journeys.append(Journey(item, last not in item.servers, nodes, links))
                    self.rates.append(request.rate * share)
        self.total_rate = float(np.sum(self.rates))
        self.links = sorted({link for journey in self.journeys for link in journey.links})

    def draws(self, rng: np.random.Generator) -> Iterator[Journey]:
        cumulative = np.cumsum(self.rates)
        while True:
            drawn = np.searchsorted(cumulative, rng.random(4096) * cumulative[-1])
            yield from (self.journeys[at] for at in drawn.tolist())


class Caches:
    """With a policy, each keeps whatever passes, in the room that its pinned items leave."""

    def __init__(self, instance: Instance, policy: str | None) -> None:
        tables = tables_of(instance)
        free = (tables.capacity - tables.size_per_node(tables.pinned)).tolist()
        rooms = zip(instance.nodes, free, strict=True)
        self._evicting = {node: POLICIES[policy](room) for node, room in rooms if policy and room}

    def misses(self, journey: Journey) -> int:
        """How many nodes lack the item before one has it. A hit counts as a use."""
        for hops, cache in enumerate(map(self._evicting.get, journey.nodes)):
            if cache and journey.item.id in cache.held:
                cache.use(journey.item.id)
                return hops
        return len(journey.nodes)

    def offer(self, node: Hashable, item: Item) -> None:
        if (cache := self._evicting.get(node)) and item.cacheable and item.id not in cache.held:
            cache.admit(item.id, item.size)
