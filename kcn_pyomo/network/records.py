"""What an instance is described with. The fields are the keys of the instance file."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Placement = Mapping[Any, Any]
"""`{node: items}`: the items in each node's cache."""


@dataclass(frozen=True, slots=True)
class Node:
    """A place that can cache `capacity` items. `position` is (x, y) or (longitude, latitude)."""

    id: Hashable
    capacity: int = 0
    position: tuple[float, float] | None = None
    meta: Any = None


@dataclass(frozen=True, slots=True)
class Link:
    """A queue that carries objects from `source` to `target`.

    `service_rate` is in objects per second and per server of the queue. `queue` is "M/M/1",
    "M/M/<k>" or "M/D/1". `weight` is the link's length when requests are routed.
    """

    source: Hashable
    target: Hashable
    service_rate: float
    queue: str = "M/M/1"
    weight: float = 1.0
    meta: Any = None


@dataclass(frozen=True, slots=True)
class Item:
    """An object of the catalogue, which its `servers` keep outside their caches."""

    id: Hashable
    servers: Sequence[Hashable]
    meta: Any = None


@dataclass(frozen=True, slots=True)
class Request:
    """A Poisson stream of `rate` requests per second for an item.

    Give the `path` from the asking node to a server, or only the `source` to take a shortest
    path to the nearest server.
    """

    item: Hashable
    source: Hashable | None = None
    rate: float = 1.0
    path: Sequence[Hashable] | None = None
    meta: Any = None
