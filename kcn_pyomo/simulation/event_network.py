"""One replication of the cache network as a Ciw queueing network.

Requests travel in no time, as in the paper. Ciw's node 1 is a dispatcher with no service time,
where each request looks for its item. On its way back, the object queues at each link that has a
service rate, and then sits out that link's latency at node 2, which has room for all.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import ciw
import numpy as np

from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.queues import parse_queue
from kcn_pyomo.network.records import Link
from kcn_pyomo.simulation.caches import Caches, Journey, Workload

_DISPATCHER, _IN_FLIGHT, _FIRST_QUEUE, _EXIT = 1, 2, 3, -1
Window = tuple[float, float]
_Station = tuple[type, ciw.dists.Distribution, float, int]
"""A node of Ciw's: its class, service time, servers, and how many can share it at full rate."""


def replicate(
    instance: Instance, workload: Workload, caches: Caches, window: Window, rng: np.random.Generator
) -> tuple[float, float, float, float]:
    """The mean queue size, delay, hit ratio and byte hit ratio within the window."""
    router = _Router(instance.links, workload.draws(rng), caches, window[0])
    queues = [link for link in workload.links if instance.links[link].service_rate is not None]
    router.queue_of = {link: at for at, link in enumerate(queues, start=_FIRST_QUEUE)}
    arrivals = _exponential(1 / workload.total_rate, rng)
    sizes = set(instance.sizes.values())
    one_size = sizes.pop() if len(sizes) == 1 else None
    stations: list[_Station] = [
        (ciw.Node, ciw.dists.Deterministic(0.0), math.inf, 1),
        (_InFlight, _Time(attrgetter("latency")), math.inf, 1),
        *(_queue(instance.links[link], one_size, rng) for link in queues),
    ]
    kinds, services, servers, sharing = map(list, zip(*stations, strict=True))
    network = ciw.create_network(
        arrival_distributions=[arrivals, *[None] * (len(stations) - 1)],
        service_distributions=services,
        number_of_servers=servers,
        ps_thresholds=sharing,
        routing=router,
    )
    simulation = _Simulation(network, node_class=kinds, exit_node_class=_ForgetfulExit)
    simulation.simulate_until_max_time(window[1])
    router.advance(window[1])
    count, size = max(router.delivered, 1), max(router.delivered_size, 1)
    queue_size = router.object_seconds / (window[1] - window[0])
    return queue_size, router.total_delay / count, router.hits / count, router.hit_size / size


def _queue(link: Link, one_size: int | None, rng: np.random.Generator) -> _Station:
    """Objects of one size are served in turn, as in the paper. Unequal ones share the link."""
    (channels, constant), rate = parse_queue(link.queue, ""), link.service_rate or math.inf
    alone = _Time(lambda ind: ind.journey.item.size / rate)
    if one_size is None:
        return ciw.PSNode, alone, math.inf, channels
    return ciw.Node, alone if constant else _exponential(one_size / rate, rng), channels, 1


def _exponential(mean: float, rng: np.random.Generator) -> "_Time":
    own = rng.spawn(1)[0]  # Ciw's own distributions draw from the global generator
    return _Time(lambda _: own.exponential(mean))


class _Time(ciw.dists.Distribution):
    def __init__(self, of_customer: Callable[[Any], float]) -> None:
        self._of_customer = of_customer

    def sample(self, t: object = None, ind: object = None) -> float:
        return self._of_customer(ind)


class _InFlight(ciw.Node):
    """Thousands of objects can be in flight, and Ciw would look through them all at each event."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self._due: list[tuple[float, int, ciw.Individual]] = []

    def accept(self, next_individual: Any, completed: bool = False) -> None:
        super().accept(next_individual, completed)
        entry = next_individual.service_end_date, next_individual.id_number, next_individual
        heapq.heappush(self._due, entry)

    def update_next_event_date(self) -> None:
        self.next_event_type = "end_service"
        self.next_event_date = self._due[0][0] if self._due else math.inf

    def decide_between_simultaneous_individuals(self) -> ciw.Individual:
        return heapq.heappop(self._due)[2]


class _Router(ciw.routing.NetworkRouting):
    """Sends each object on its way, and keeps the counts. `ind` is Ciw's word for a customer."""

    def __init__(
        self, links: Sequence[Link], draws: Iterator[Journey], caches: Caches, start: float
    ) -> None:
        super().__init__([])
        self._links, self._draws, self._caches = links, draws, caches
        self._start = self._clock = start
        self.queue_of: dict[int, int] = {}  # from a link to Ciw's node
        self._queueing = self.delivered = self.hits = self.delivered_size = self.hit_size = 0
        self.object_seconds = self.total_delay = 0.0

    def __deepcopy__(self, memo: object) -> "_Router":
        return self  # Ciw copies its parameters, and we must read this one's counts afterwards

    def advance(self, now: float) -> None:
        if now > self._clock:
            self.object_seconds += self._queueing * (now - self._clock)
            self._clock = now

    def next_node(self, ind: Any, node_id: int) -> Any:
        now = self.simulation.current_time
        self.advance(now)
        if node_id == _DISPATCHER:
            ind.journey, ind.asked_at = next(self._draws), now
            ind.hops_left = self._caches.misses(ind.journey)
            ind.hit = ind.journey.ends_at_cache or ind.hops_left < len(ind.journey.nodes)
            next_id = self._next_link(ind, now)
        elif node_id != _IN_FLIGHT and ind.latency:
            next_id = _IN_FLIGHT
        else:
            self._caches.offer(ind.journey.nodes[ind.hops_left], ind.journey.item)
            next_id = self._next_link(ind, now)
        self._queueing += (next_id >= _FIRST_QUEUE) - (node_id >= _FIRST_QUEUE)
        if next_id != _EXIT:
            self.simulation.entered = self.simulation.nodes[next_id]
        return self.simulation.nodes[next_id]

    def _next_link(self, ind: Any, now: float) -> int:
        if ind.hops_left:
            ind.hops_left -= 1
            link = ind.journey.links[ind.hops_left]
            ind.latency = self._links[link].latency
            return self.queue_of.get(link, _IN_FLIGHT)
        if now >= self._start:
            self.delivered, self.hits = self.delivered + 1, self.hits + ind.hit
            self.delivered_size += ind.journey.item.size
            self.hit_size += ind.journey.item.size * ind.hit
            self.total_delay += now - ind.asked_at
        return _EXIT


class _Simulation(ciw.Simulation):
    """An event changes two nodes at most. Ciw would bring every node up to date after each."""

    def event_and_return_nextnode(self, next_active_node: Any) -> Any:
        self.entered = self.nodes[_DISPATCHER]
        next_active_node.have_event()
        for node in (next_active_node, self.entered):
            if node is not self.nodes[0]:
                node.update_next_event_date()
        return min(self.active_nodes, key=attrgetter("next_event_date"))


class _ForgetfulExit(ciw.ExitNode):
    """Ciw keeps every customer's records, and we need none."""

    def accept(self, next_individual: Any, completed: bool = True) -> None:
        self.number_of_individuals += 1
