"""What the evaluator says of a placement, and what a method returns: its certificate too."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from kcn_pyomo.budget import StopReason
from kcn_pyomo.network.records import Route

FailureResult = Mapping[str, Any]
"""`{"link": [a, b] or "cache": node, "max_load", "cut_off": {source: rate}, "bottleneck"}`"""


@dataclass(frozen=True, slots=True)
class LinkResult:
    """One directed link: objects per second, load, mean objects, mean seconds, and its cost.

    `delay` is that of an object of the mean size requested, with the link's latency.
    """

    source: Hashable
    target: Hashable
    arrival_rate: float
    load: float
    queue_size: float
    delay: float
    cost: float


@dataclass(frozen=True, slots=True)
class CacheResult:
    """One cache: requests per second that reach it, and those that it answers."""

    request_rate: float
    hit_rate: float

    @property
    def hit_ratio(self) -> float:
        return self.hit_rate / self.request_rate if self.request_rate else 0.0


@dataclass(frozen=True, slots=True)
class SourceResult:
    """One source: its requests per second, their mean seconds, and the share that caches answer.

    `answered_by` has the requests per second that each node answers, from a cache or as a server.
    """

    request_rate: float
    delay: float
    hit_ratio: float
    answered_by: Mapping[Hashable, float]


@dataclass(frozen=True, repr=False)
class Evaluation:
    """How a placement performs. If it is not `stable`, `cost` and `delay` are infinite.

    `delay` is the mean over all requests, in seconds, and `hit_ratio` the share of all requests
    that a cache answers. `links` is keyed by `(source, target)`; `caches` and `sources` by node.
    `routes` are those that were priced, if the requests had a choice. `cut_off` has each source's
    requests per second that failed links leave unanswered; no other figure counts them.
    `failures` has what each single failure would do, worst first, if that was asked for.
    """

    cost_function: str
    cost: float
    stable: bool
    max_load: float
    queue_size: float
    delay: float
    hit_ratio: float
    links: Mapping[tuple[Hashable, Hashable], LinkResult]
    caches: Mapping[Hashable, CacheResult]
    byte_hit_ratio: float = 0.0
    sources: Mapping[Hashable, SourceResult] = field(default_factory=dict)
    routes: list[Route] | None = None
    cut_off: Mapping[Hashable, float] = field(default_factory=dict)
    failures: list[FailureResult] | None = None

    def busiest_links(self, count: int = 5) -> list[LinkResult]:
        """The most loaded of the links that carry traffic."""
        busy = (link for link in self.links.values() if link.load > 0)
        return sorted(busy, key=lambda link: -link.load)[:count]

    def __repr__(self) -> str:
        state = f"{self.cost_function} {self.cost:.6g}" if self.stable else "unstable"
        return f"<Evaluation: {state}, max load {self.max_load:.3g}, {self.hit_ratio:.1%} hits>"


Status = Literal["optimal", "feasible", "infeasible", "unknown"]

SMALLEST_GAP = 1e-9


@dataclass(frozen=True, repr=False)
class Solution:
    """The attributes are the keys of the solution file. What is infinite or not known is None.

    No placement costs less than `lower_bound`. `gap` is `(cost - lower_bound) / cost`, and `ratio`
    is the share of the best possible gain over `baseline_cost` that is certified. `routes` lists
    the paths of the requests that do not simply follow their own, if there are alternatives.

    With `survive`, `failures` is as in an evaluation, and `survival` has `survive`, `max_load` and
    `plain_cost`, the cost without that limit. If no placement was found to survive, it also has the
    safest `placement` with its `least_max_load`, which is then that of `failures`, and the
    highest limit that is `ruled_out`.
    """

    method: str
    cost_function: str
    status: Status
    stop_reason: StopReason
    cost: float | None
    baseline_cost: float | None
    gain: float | None
    lower_bound: float | None
    gap: float | None
    ratio: float | None
    placement: dict[Hashable, list[Hashable]] | None
    seconds: float
    routes: list[Route] | None = None
    failures: list[FailureResult] | None = None
    survival: Mapping[str, Any] | None = None
    stages: Sequence[Mapping[str, Any]] = field(default=(), compare=False)  # in no file

    def __repr__(self) -> str:
        figures = [f"{self.method} {self.status}"]
        if self.cost is not None:
            figures.append(f"{self.cost_function} {self.cost:.6g}")
        if self.gap is not None:
            figures.append(f"gap {self.gap:.2g}")
        if self.placement is not None:
            figures.append(f"{sum(map(len, self.placement.values())):,} items cached")
        return f"<Solution: {', '.join(figures)}>"


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def relative_gap(cost: float, bound: float) -> float:
    """Infinite while either is unknown."""
    if not (math.isfinite(cost) and math.isfinite(bound)):
        return math.inf
    return 0.0 if bound >= cost else (cost - bound) / abs(cost) if cost else math.inf


def gain_ratio(cost: float, baseline: float, best: float) -> float | None:
    """The gain as a share of the gain that the cost `best` would have."""
    if not (math.isfinite(cost) and math.isfinite(baseline) and math.isfinite(best)):
        return None
    return (baseline - cost) / (baseline - best) if best < baseline else 1.0
