"""The one evaluator. Every cost that a user sees is computed here.

It follows each request along its route, and does not use the compiled loads that the methods
search on, so a fault in those cannot reach a reported cost. `splits` are the streams of the
requests that do not simply follow their own path.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, in_parallel, numbered, parts_of, sum_by
from kcn_pyomo.costs.link_costs import LinkCosts
from kcn_pyomo.costs.named import Cost, cost_name, link_costs
from kcn_pyomo.evaluation.results import CacheResult, Evaluation, LinkResult, SourceResult
from kcn_pyomo.evaluation.streams import Streams, along_own_paths, check_answered
from kcn_pyomo.kernels import kernel
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables

Result = TypeVar("Result")


class Traffic(NamedTuple):
    """On each link: objects per second, their size per second, and the load."""

    flow: Floats
    volume: Floats
    load: Floats

    def link_costs(self, costs: LinkCosts) -> Floats:
        linear = costs.per_object * self.flow + costs.per_size * self.volume
        return costs.per_link(self.load) + linear

    def cost(self, costs: LinkCosts) -> float:
        return float(self.link_costs(costs).sum())


def traffic(tables: Tables, keys: Ints, splits: Streams | None = None) -> Traffic:
    """What a placement, given as sorted keys, leaves on the links."""
    count = len(tables.links)

    def carried(streams: Streams) -> Floats:
        rate, size = _rates_and_sizes(tables, streams)
        first, links = streams.routes.start[streams.route], streams.routes.links
        return _carried(streams.hop_count, first, links, rate, rate * size, count)

    flow, volume = np.sum(_over_streams(carried, tables, keys, splits), axis=0)
    return Traffic(flow, volume, volume / tables.links.queues.throughput)


@kernel()
def _carried(
    hop_count: Ints, first: Ints, links: Ints, rate: Floats, volume: Floats, count: int
) -> Floats:
    total = np.zeros((2, count))
    for s in range(len(hop_count)):
        for hop in range(first[s], first[s] + hop_count[s]):
            total[0, links[hop]] += rate[s]
            total[1, links[hop]] += volume[s]
    return total


def link_loads(tables: Tables, keys: Ints, splits: Streams | None = None) -> Floats:
    return traffic(tables, keys, splits).load


def answering(tables: Tables, keys: Ints, splits: Streams | None = None) -> Ints:
    """The pairs of a placement that answer some request."""

    def used(streams: Streams) -> Ints:
        ends = tables.key(streams.ends(tables), tables.demand.item[streams.request])
        return ends[~tables.items.served_at(*tables.pair(ends)[::-1])]

    return numbered(np.concatenate(_over_streams(used, tables, keys, splits)))[0]


def delays_by_source(tables: Tables, keys: Ints, splits: Streams | None, seconds: Floats) -> Floats:
    """Each node's mean delay, where a unit of size spends these `seconds` in each link's queue."""
    answers, count = _answers(tables, keys, splits, seconds), len(tables.nodes)
    rate = sum_by(answers.source, answers.rate, count)
    return sum_by(answers.source, answers.under_way, count) / np.where(rate > 0, rate, 1.0)


def measure(tables: Tables, cost: Cost, keys: Ints, splits: Streams | None = None) -> Evaluation:
    """All that there is to say of a placement and its routes."""
    costs, carried, links = link_costs(tables, cost), traffic(tables, keys, splits), tables.links
    flow, _, load = carried
    size, delay = (link_costs(tables, name).per_link(load) for name in ("queue-size", "link-delay"))
    columns = np.stack((flow, load, size, delay, carried.link_costs(costs)), axis=1).tolist()
    stable = load < SATURATED
    seconds = np.where(stable, links.queues.delay(np.where(stable, load, 0.0)), np.inf)
    answers = _answers(tables, keys, splits, seconds)
    hits = sum_by(answers.node, answers.hits, len(tables.nodes))
    # What a cache does not answer comes back to it over a link.
    asked = hits + sum_by(links.target, flow, len(hits))
    total_rate = float(tables.demand.rate.sum()) or 1.0
    return Evaluation(
        cost_function=cost_name(cost),
        cost=carried.cost(costs),
        stable=bool(stable.all()),
        max_load=float(load.max(initial=0.0)),
        queue_size=float(size.sum()),
        delay=float(size.sum() + links.latency @ flow) / total_rate,
        hit_ratio=float(hits.sum()) / total_rate,
        links={
            (link.source, link.target): LinkResult(link.source, link.target, *figures)
            for link, figures in zip(links.records, columns, strict=True)
        },
        caches={
            tables.nodes.labels[node]: CacheResult(float(asked[node]), float(hits[node]))
            for node in np.flatnonzero(tables.capacity)
        },
        byte_hit_ratio=float(answers.hit_volume.sum()) / (total_rate * tables.demand.mean_size),
        sources=_sources(tables, answers),
        routes=None if splits is None else splits.records(tables),
    )


def _over_streams(
    work: Callable[[Streams], Result], tables: Tables, keys: Ints, splits: Streams | None
) -> list[Result]:
    """`work` on all the streams, a part at a time."""
    follows_own, results = tables.demand.rate > 0, []
    if splits is not None:
        check_answered(tables, keys, splits)
        follows_own[splits.request] = False
        results.append(work(splits))

    def on_own_paths(span: slice) -> Result:
        requests = span.start + np.flatnonzero(follows_own[span])
        return work(along_own_paths(tables, keys, requests))

    return results + in_parallel(on_own_paths, parts_of(np.arange(len(follows_own))))


def _rates_and_sizes(tables: Tables, streams: Streams) -> tuple[Floats, Ints]:
    demand, request = tables.demand, streams.request
    return demand.rate[request] * streams.share, tables.items.size[demand.item[request]]


class _Answers(NamedTuple):
    """Per pair of a source and a node that answers it, rates per second, and objects under way."""

    source: Ints
    node: Ints
    rate: Floats
    hits: Floats
    hit_volume: Floats
    under_way: Floats


def _answers(tables: Tables, keys: Ints, splits: Streams | None, per_size: Floats) -> _Answers:
    """A link shares its rate, so an object's time in the queue is in proportion to its size."""
    links, node_count = tables.links, len(tables.nodes)

    def summed(pair: Ints, figures: Floats) -> tuple[Ints, Floats]:
        pairs, number = numbered(pair)
        return pairs, np.array([sum_by(number, row, len(pairs)) for row in figures])

    def of_part(streams: Streams) -> tuple[Ints, Floats]:
        rate, size = _rates_and_sizes(tables, streams)
        seconds, end = np.zeros(len(rate)), streams.ends(tables)
        for moving, link in streams.hops():
            seconds[moving] += links.latency[link] + per_size[link] * size[moving]
        hits = rate * ~tables.items.served_at(tables.demand.item[streams.request], end)
        figures = np.array([rate, hits, hits * size, rate * np.where(rate > 0, seconds, 0.0)])
        return summed(tables.demand.source[streams.request] * node_count + end, figures)

    pairs, figures = zip(*_over_streams(of_part, tables, keys, splits), strict=True)
    pair, totals = summed(np.concatenate(pairs), np.concatenate(figures, axis=1))
    return _Answers(*np.divmod(pair, max(node_count, 1)), *totals)


def _sources(tables: Tables, answers: _Answers) -> dict[Hashable, SourceResult]:
    labels = tables.nodes.labels
    by_node: dict[int, dict[Hashable, float]] = {}
    for source, node, share in zip(*(column.tolist() for column in answers[:3]), strict=True):
        if share > 0:
            by_node.setdefault(source, {})[labels[node]] = share
    rate, hits, under_way = (
        sum_by(answers.source, column, len(labels)).tolist()
        for column in (answers.rate, answers.hits, answers.under_way)
    )
    return {
        labels[at]: SourceResult(rate[at], under_way[at] / rate[at], hits[at] / rate[at], nodes)
        for at, nodes in by_node.items()
    }
