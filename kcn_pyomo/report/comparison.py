"""A placement beside what came before it, as rows of text for the terminal and the report."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from kcn_pyomo.algorithms.drivers.evaluating import routed
from kcn_pyomo.arrays import Ints, contains
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.evaluation.evaluator import measure
from kcn_pyomo.evaluation.results import Evaluation, LinkResult, SourceResult
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.report import wording
from kcn_pyomo.report.wording import Units, figure, milliseconds, percent

Row = dict[str, str]
"""From a column's heading to the text in it."""


class Comparison:
    """Placements and their evaluations by name: perhaps "empty", then "before" and "after"."""

    def __init__(
        self, instance: Instance, placement: Placement, after: Evaluation, cost: Cost, failed: bool
    ) -> None:
        """Before is the pinned items or the current placement; or, if links `failed`, all up."""
        self.instance, self.tables, self.units = instance, tables_of(instance), Units.of(instance)
        tables, keys = self.tables, known_keys(self.tables, placement)
        if failed:
            earlier = {"before": keys}
        elif len(tables.current):
            earlier = {"empty": tables.pinned, "before": np.union1d(tables.pinned, tables.current)}
        else:
            earlier = {"before": tables.pinned}
        # Not `evaluate`, which refuses a current placement that a smaller cache no longer fits.
        states = {n: measure(tables, cost, k, routed(tables, cost, k)) for n, k in earlier.items()}
        self.keys, self.states = earlier | {"after": keys}, states | {"after": after}
        self.before, self.after, self.cost = states["before"], after, cost

    def figures(self, digits: int = 6) -> dict[str, list[str]]:
        """For each figure of the whole network, its value in each state."""
        name = self.after.cost_function
        shown: dict[str, Callable[[Evaluation], str]] = {
            f"cost ({name})": lambda e: wording.cost(e.cost, name, digits),
            "mean delay": lambda e: milliseconds(e.delay),
            "hit ratio": lambda e: percent(e.hit_ratio),
            "byte hit ratio": lambda e: percent(e.byte_hit_ratio),
            "highest link load": lambda e: figure(e.max_load, 4),
        }
        if name == "delay":
            del shown["mean delay"]
        if not self.units.has_sizes:
            del shown["byte hit ratio"]
        return {what: list(map(show, self.states.values())) for what, show in shown.items()}

    def busiest_links(self, count: int) -> list[tuple[Hashable, Hashable]]:
        """The worst link before, the worst after, the second worst of each, and so on."""
        ranks = zip_longest(self.before.busiest_links(count), self.after.busiest_links(count))
        return list(dict.fromkeys((e.source, e.target) for e in chain(*ranks) if e))[:count]

    def links(self, count: int) -> Iterator[Row]:
        table, units = self.tables.links, self.units
        for ends in self.busiest_links(count):
            link, speed = self.after.links[ends], table.queues.throughput[table.position(*ends)]
            yield {
                "link": link_name(link),
                "load before": figure(self.before.links[ends].load, 4),
                "load after": figure(link.load, 4),
                "traffic": units.traffic(link.load * speed),
                "speed": units.traffic(speed),
                "delay": milliseconds(link.delay),
            }

    def sources(self, answerers: int) -> Iterator[Row]:
        """The slowest first, each with so many of the nodes that answer it."""
        for node, source in sorted(self.after.sources.items(), key=lambda entry: -entry[1].delay):
            earlier = self.before.sources.get(node)
            yield {
                "source": str(node),
                "requests": f"{figure(source.request_rate, 4)}/s",
                "delay before": milliseconds(earlier.delay if earlier else None),
                "delay after": milliseconds(source.delay),
                "hit ratio": percent(source.hit_ratio),
                "answered by": _answerers(source, answerers),
            }

    def changes(self) -> tuple[Ints, Ints]:
        """The keys to fetch, and those to evict, on the way from the current placement."""
        current, keys = self.tables.current, self.keys["after"]
        return keys[~contains(current, keys)], current[~contains(keys, current)]

    def routing_in_words(self) -> str | None:
        """What the same placement would cost on the requests' own paths, if they may take any."""
        tables, after = self.tables, self.after
        if not (tables.any_route and after.stable):
            return None
        own = measure(tables, self.cost, self.keys["after"])
        if not own.stable:
            load = figure(own.max_load, 4)
            return f"It takes free routing: on the requests' own paths a link's load is {load}."
        return (
            f"Free routing saves {percent(1 - after.cost / own.cost if own.cost else 0.0)}: on the "
            f"requests' own paths this placement costs {wording.cost(own.cost, own.cost_function)}."
        )

    def changes_in_words(self, lacking: int = 0) -> str | None:
        """None if nothing is known to be deployed. So many current items are `lacking` here."""
        tables, units = self.tables, self.units
        if not (len(tables.current) or self.instance.refill or lacking):
            return None
        changes = self.changes()
        changed = len(np.unique(tables.pair(np.concatenate(changes))[0]))
        gone = f"{wording.counted(lacking, 'item')} that the instance lacks"
        if not changed:
            but = f", but for evicting {gone}" if lacking else ""
            return f"Nothing changes from the current placement{but}."
        fetched, evicted = (
            units.items(len(keys), sum(tables.size_per_node(keys).tolist())) for keys in changes
        )
        evicted += f" and {gone}" if lacking else ""
        return f"Changes at {wording.counted(changed, 'cache')}: fetch {fetched}, evict {evicted}."


def caches(
    instance: Instance, keys: Ints, evaluation: Evaluation
) -> Iterator[tuple[Row, Sequence[Hashable]]]:
    """Each cache and its items. The one that answers most requests comes first."""
    tables, units = tables_of(instance), Units.of(instance)
    used = dict(zip(instance.nodes, tables.size_per_node(keys).tolist(), strict=True))
    for node, cache in sorted(
        evaluation.caches.items(), key=lambda entry: (-entry[1].hit_rate, -used[entry[0]])
    ):
        row = {
            "cache": str(node),
            "holds": units.share_of(used[node], instance.capacity[node]),
            "hits": f"{figure(cache.hit_rate, 4)}/s",
            "hit ratio": percent(cache.hit_ratio) if cache.request_rate else "-",
        }
        yield row, items_at(tables, keys, node)


def items_at(tables: Tables, keys: Ints, node: Hashable) -> list[Hashable]:
    first = int(tables.key(tables.nodes.position(node), 0))
    start, end = keys.searchsorted([first, first + len(tables.items)])
    return [tables.items.labels[item] for item in (keys[start:end] - first).tolist()]


def known_keys(tables: Tables, placement: Placement) -> Ints:
    """Without a second note on items that the instance lacks: `evaluate` has given one."""
    return tables.keys({n: [i for i in held if i in tables.items] for n, held in placement.items()})


def link_name(link: LinkResult) -> str:
    return f"{link.source} -> {link.target}"


def _answerers(source: SourceResult, most: int) -> str:
    ranked = sorted(source.answered_by.items(), key=lambda entry: -entry[1])
    shares = [f"{node}: {rate / source.request_rate:.0%}" for node, rate in ranked[:most]]
    return ", ".join(shares + ["..."] * (len(ranked) > most))
