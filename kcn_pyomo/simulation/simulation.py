"""`simulate`: a discrete-event check of the predictions, and eviction policies to compare with."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import special

from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, import_extra, warn
from kcn_pyomo.evaluation.results import finite
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.simulation.caches import OWN_PATHS, POLICIES, Caches, Journey, Workload

# Requests served before a run for each object that fits, to take eviction to its steady state.
_FILLS_PER_SLOT = 20
# Requests simulated before the first can arrive. Each takes about 2 kB, and 0.1 ms a hop.
_MOST_IN_FLIGHT = 200_000


@dataclass(frozen=True)
class Estimate:
    """A simulated mean, its confidence interval, and the formulas' value where there is one."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None
    predicted: float | None = None


@dataclass(frozen=True)
class Simulation:
    """Objects in all queues, seconds per request, and the share of requests that caches answer.

    A network that is not `stable` has no steady state, so it has no queue size or delay.
    """

    policy: str | None
    stable: bool
    max_load: float
    queue_size: Estimate
    delay: Estimate
    hit_ratio: Estimate
    confidence: float
    byte_hit_ratio: Estimate = Estimate()


def simulate(
    instance: Instance,
    placement: Placement | None = None,
    *,
    policy: str | None = None,
    requests: int = 10_000,
    replications: int = 10,
    confidence: float = 0.95,
    seed: int = 0,
    progress: Progress | None = None,
    routes: Iterable[Route] | None = None,
) -> Simulation:
    """Simulate a fixed `placement`, or caches that evict by `policy`: "lru", "lfu" or "fifo".

    Each replication measures about `requests` requests, after a warm-up of a quarter as many.
    A placement's requests follow `routes` as in `evaluate`, and a policy's their own paths.
    """
    if (placement is None) == (policy is None):
        raise InputError("Give a placement or a policy to simulate, and not both.")
    check_choice("policy", policy or "lru", POLICIES)
    check_count("The number of requests", requests, 100)
    check_count("The number of replications", replications, 2, 100_000)
    check_count("The seed", seed)
    check_number("The confidence", confidence, below=1)
    import_extra("ciw", "sim")
    from kcn_pyomo.simulation.event_network import replicate

    tables, fixed = tables_of(instance), instance.pinned
    predicted: tuple[float | None, ...] = (None,) * 4
    if placement is not None:
        fixed = tables.placement(tables.keys(placement, lenient=True))
        formulas = evaluate(instance, fixed, routes=routes)
        routes, hit_ratios = formulas.routes, (formulas.hit_ratio, formulas.byte_hit_ratio)
        predicted = finite(formulas.queue_size), finite(formulas.delay), *hit_ratios
    elif routes is not None:
        raise InputError("Routes belong to a placement. Leave them out to simulate a policy.")
    elif tables.has_choice:
        warn(OWN_PATHS)
    throughput, workload = tables.links.queues.throughput, Workload(instance, fixed, routes or ())
    if workload.total_rate == 0:
        raise InputError("The instance has no requests, so there is nothing to simulate. Add some.")
    most, size, latency = _reach(instance, workload)
    warm_up = requests / 4 / workload.total_rate
    window = latency + warm_up, latency + requests * 1.25 / workload.total_rate
    runs, loads = [], []
    for number, rng in enumerate(np.random.default_rng(seed).spawn(replications), start=1):
        if progress is not None:
            progress(f"simulating {policy or 'the placement'}: run {number} of {replications}")
        caches, volume = Caches(instance, policy), most
        hits = [Estimate(predicted=ratio) for ratio in predicted[2:]]
        if policy is not None:
            slots = np.ceil(tables.capacity / tables.items.size.mean()).clip(max=len(tables.items))
            fills = max(requests, _FILLS_PER_SLOT * int(slots.sum()))
            _serve(workload.draws(rng), caches, fills, len(volume))
            carried, *ratios = _serve(workload.draws(rng), caches, requests, len(volume))
            volume = np.minimum(carried * workload.total_rate, volume)
            hits = [Estimate(mean=ratio) for ratio in ratios]
        loads.append(volume / throughput)
        if (max_load := float(np.mean(loads, axis=0).max(initial=0.0))) >= SATURATED:
            none = Estimate()
            return Simulation(policy, False, max_load, none, none, hits[0], confidence, hits[1])
        runs.append(replicate(instance, workload, caches, window, rng))
    _check_warm_up(np.mean(loads, axis=0), size / throughput, warm_up, requests)
    columns = zip(np.array(runs).T, predicted, strict=True)
    queue_size, delay, hit_ratio, in_bytes = (_estimate(x, p, confidence) for x, p in columns)
    return Simulation(policy, True, max_load, queue_size, delay, hit_ratio, confidence, in_bytes)


def _reach(instance: Instance, workload: Workload) -> tuple[Floats, Floats, float]:
    """What fixed caches leave on the links. Caches that evict besides can only leave less.

    That is the size that each link carries in a second, the size of the object to which an average
    byte there belongs, and the longest latency that any object meets.
    """
    volume, squares, latency = [0.0] * len(instance.links), [0.0] * len(instance.links), 0.0
    for journey, rate in zip(workload.journeys, workload.rates, strict=True):
        latency = max(latency, sum(instance.links[link].latency for link in journey.links))
        for link in journey.links:
            volume[link] += rate * journey.item.size
            squares[link] += rate * journey.item.size * journey.item.size
    if (early := latency * workload.total_rate) > _MOST_IN_FLIGHT:
        raise InputError(
            f"{early:,.0f} requests come during the longest latency, {latency:.3g} s, and "
            f"a simulation takes at most {_MOST_IN_FLIGHT:,}. Divide all request rates and "
            "service rates by one factor, which keeps the loads, or use kcn evaluate."
        )
    return np.array(volume), np.divide(squares, [each or 1 for each in volume]), latency


def _serve(
    draws: Iterator[Journey], caches: Caches, count: int, link_count: int
) -> tuple[Floats, float, float]:
    """Serve requests in no time. Return each link's size per request, and the two hit ratios."""
    carried, hits, hit_size, total_size = [0.0] * link_count, 0, 0, 0
    for journey in islice(draws, count):
        misses, size = caches.misses(journey), journey.item.size
        total_size += size
        if journey.ends_at_cache or misses < len(journey.nodes):
            hits, hit_size = hits + 1, hit_size + size
        for node, link in zip(journey.nodes[:misses], journey.links, strict=False):
            caches.offer(node, journey.item)
            carried[link] += size
    return np.array(carried) / count, hits / count, hit_size / total_size


def _check_warm_up(load: Floats, service_time: Floats, warm_up: float, requests: int) -> None:
    # The relaxation time of an M/M/1 queue, on the links that carry enough to matter.
    settling = service_time / (1 - np.sqrt(load)) ** 2
    slowest = float(settling[load > load.max(initial=0.0) / 100].max(initial=0.0))
    if slowest > warm_up:
        warn(
            "The slowest queue needs longer than the warm-up to settle, so the simulated figures "
            f"may be too low. Use --requests {math.ceil(2 * requests * slowest / warm_up)} or more."
        )


def _estimate(values: Floats, predicted: float | None, confidence: float) -> Estimate:
    quantile = special.stdtrit(len(values) - 1, (1 + confidence) / 2)
    mean = float(values.mean())
    margin = float(quantile * values.std(ddof=1) / math.sqrt(len(values)))
    return Estimate(mean, max(mean - margin, 0.0), mean + margin, predicted)
