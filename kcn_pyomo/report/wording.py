"""Figures with their units, certificates, and a placement beside what came before it, in words for
the terminal and the report alike."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest

import numpy as np

from kcn_pyomo.algorithms.drivers.evaluating import routed
from kcn_pyomo.arrays import Ints, contains
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.evaluation import results
from kcn_pyomo.evaluation.evaluator import measure
from kcn_pyomo.evaluation.results import Evaluation, FailureResult, LinkResult, Solution
from kcn_pyomo.io.text.units import length, moment
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.records import Placement
from kcn_pyomo.network.tables import Tables

NO_BOUND = "No bound is given, so a better placement may exist."
_PREFIXES = ("", "k", "M", "G", "T", "P", "E")
_COST_UNITS = {
    "queue-size": (1.0, " objects"),
    "delay": (1e3, " ms"),
    "link-delay": (1e3, " ms"),
    "price": (1.0, " per s"),
}
Row = dict[str, str]
"""From a column's heading to the text in it."""


def figure(value: float | None, digits: int = 6) -> str:
    """So many significant digits, but every digit of a large number in place of an exponent."""
    if value is None:
        return "-"
    if value == math.inf:
        return "unstable"
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if "e+" in text and abs(value) < 1e15 else text


def milliseconds(seconds: float | None, digits: int = 4) -> str:
    if seconds is None or seconds == math.inf:
        return figure(seconds)
    return f"{figure(seconds * 1e3, digits)} ms"


def percent(share: float) -> str:
    return f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _with_prefix(amount: float, unit: str) -> str:
    amount = float(f"{amount:.3g}")  # rounded first, as 999,999 is 1 M and not 1e+03 k
    power = min(int(math.log10(max(amount, 1)) // 3), len(_PREFIXES) - 1)
    return f"{amount / 1000**power:.3g} {_PREFIXES[power]}{unit}"


@dataclass(frozen=True)
class Units:
    """What an instance measures its sizes in: bytes, a unit that it does not name, or items."""

    in_bytes: bool
    has_sizes: bool

    @classmethod
    def of(cls, instance: Instance) -> "Units":
        in_bytes = instance.unit == "B"
        return cls(in_bytes, in_bytes or bool((tables_of(instance).items.size != 1).any()))

    def size(self, amount: int) -> str:
        if self.in_bytes:
            return _with_prefix(amount, "B")
        return counted(amount, "unit" if self.has_sizes else "item")

    def share_of(self, used: int, capacity: int) -> str:
        return f"{self.size(used) if self.in_bytes else f'{used:,}'} of {self.size(capacity)}"

    def items(self, count: int, size: int) -> str:
        return counted(count, "item") + (f" ({self.size(size)})" if self.has_sizes else "")

    def traffic(self, size_per_second: float) -> str:
        if self.in_bytes:
            return _with_prefix(8 * size_per_second, "bit/s")
        return f"{figure(size_per_second, 3)} {'units' if self.has_sizes else 'objects'}/s"


def extent(instance: Instance) -> str:
    requests = len(tables_of(instance).demand)
    counts = len(instance.nodes), len(instance.links), len(instance.items), requests
    return ", ".join(map(counted, counts, ("node", "directed link", "item", "request")))


def busiest_window(instance: Instance) -> tuple[str, float] | None:
    """What the import found of it, and its demand as a multiple of the instance's."""
    match instance.meta:
        case {"busiest": {"start": start, "seconds": seconds, "factor": factor, "scaled": scaled}}:
            window = f"The log's busiest {length(seconds)}, from {moment(start)},"
            done = "Demand is scaled" if scaled else "--peak scales demand"
            words = f"{window} had {factor:.3g} times its mean rate of requests. {done} to that."
            return words, 1.0 if scaled else factor
    return None


def cost(value: float, name: str, digits: int = 6) -> str:
    """A cost with its unit. Loads, probabilities, sums of costs and users' own have none."""
    scale, unit = _COST_UNITS.get(name, (1.0, ""))
    amount = figure(value * scale, digits)
    if amount == "1" and name == "queue-size":
        return "1 object"
    return amount + (unit if math.isfinite(value) else "")


def at_least(share: float) -> str:
    """A percentage that rounding has not made larger, so that "at least" stays true."""
    return f"{math.floor(share * 1e5) / 1e3:g}%"


def at_most(share: float) -> str:
    """A percentage of two digits that rounding has not made smaller."""
    if share <= 0:
        return "0%"
    unit = 10.0 ** max(math.floor(math.log10(share * 100)) - 1, -7)
    return f"{math.ceil(share * 100 / unit) * unit:.7f}".rstrip("0").rstrip(".") + "%"


def rounded_down(bound: float) -> float:
    """To the six digits that are shown."""
    unit = 10.0 ** (math.floor(math.log10(abs(bound))) - 5) if bound else 1.0
    return math.floor(bound / unit) * unit


def failure_rows(outcomes: Sequence[FailureResult]) -> list[dict[str, str]]:
    return [
        {
            "failure": "link {} - {}".format(*r["link"]) if "link" in r else f"cache {r['cache']}",
            "highest load": figure(r["max_load"], 4),
            "on link": "{} -> {}".format(*r["bottleneck"]) if r["bottleneck"] else "-",
            "cut off": f"{figure(sum(r['cut_off'].values()), 4)}/s" if r["cut_off"] else "-",
        }
        for r in outcomes
    ]


def failures(outcomes: Sequence[FailureResult]) -> str:
    overloading = sum(result["max_load"] >= SATURATED for result in outcomes)
    cutting = sum(bool(result["cut_off"]) for result in outcomes)
    return (
        f"Of {counted(len(outcomes), 'single failure')}, {overloading or 'none'} would overload a "
        f"link, and {cutting or 'none'} would cut requests off."
    )


def price_of_safety(solution: Solution) -> str | None:
    if not (solution.survival and solution.failures and solution.cost):
        return None
    plain, worst = solution.survival["plain_cost"], failure_rows(solution.failures)[0]
    price = f"{solution.cost / plain - 1:.2%}" if plain else "all"
    return (
        f"Safety adds {price} to the cost of the best plan found without it. "
        f"{failures(solution.failures)} The worst is that of {worst['failure']}, at a load of "
        f"{worst['highest load']}."
    )


def certificate(solution: Solution, instance: Instance) -> str:
    rivals = "placement and routing" if tables_of(instance).has_choice else "placement"
    rivals += " within the refill limits" if instance.refill else ""
    if (survival := solution.survival) is not None:
        kind = {"links": "link", "caches": "cache"}.get(survival["survive"], "link or cache")
        limit = f"every load at or under {survival['max_load']:.10g} after any one {kind} fails"
        if solution.failures and solution.placement is None:
            claim, proved = f"no {rivals} keeps {limit}.", solution.status == "infeasible"
            verdict = f"Proved: {claim}" if proved else f"So far {claim} Allow more time."
            worst = failure_rows(solution.failures)[0]
            least = -rounded_down(-survival["least_max_load"] / (1 + 1e-10))
            return (
                f"{verdict} Even in the safest found, the failure of {worst['failure']} loads "
                f"{worst['on link']} to {worst['highest load']}. It meets --max-load {least:.6g}, "
                "and --json has it."
            )
        rivals += f" that keeps {limit}" * (solution.placement is not None)
    if solution.status == "infeasible":
        return f"Proved: no {rivals} keeps every link's load below 1."
    if solution.placement is None:
        return "No stable placement was found, and none was ruled out. Allow more time."
    if solution.lower_bound is None or solution.gap is None:
        return NO_BOUND
    words = (
        f"{'Optimal: no' if solution.status == 'optimal' else 'No'} {rivals} costs less than "
        f"{cost(rounded_down(solution.lower_bound), solution.cost_function)}, so none can save "
        f"more than {at_most(solution.gap)} of this cost."
    )
    if solution.ratio is not None:
        words += f" This one has at least {at_least(solution.ratio)} of the best possible gain."
    return words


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
            f"cost ({name})": lambda e: cost(e.cost, name, digits),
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
            f"requests' own paths this placement costs {cost(own.cost, own.cost_function)}."
        )

    def changes_in_words(self, lacking: int = 0) -> str | None:
        """None if nothing is known to be deployed. So many current items are `lacking` here."""
        tables, units = self.tables, self.units
        if not (len(tables.current) or self.instance.refill or lacking):
            return None
        changes = self.changes()
        changed = len(np.unique(tables.pair(np.concatenate(changes))[0]))
        gone = f"{counted(lacking, 'item')} that the instance lacks"
        if not changed:
            but = f", but for evicting {gone}" if lacking else ""
            return f"Nothing changes from the current placement{but}."
        fetched, evicted = (
            units.items(len(keys), sum(tables.size_per_node(keys).tolist())) for keys in changes
        )
        evicted += f" and {gone}" if lacking else ""
        return f"Changes at {counted(changed, 'cache')}: fetch {fetched}, evict {evicted}."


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


def _answerers(source: results.SourceResult, most: int) -> str:
    ranked = sorted(source.answered_by.items(), key=lambda entry: -entry[1])
    shares = [f"{node}: {rate / source.request_rate:.0%}" for node, rate in ranked[:most]]
    return ", ".join(shares + ["..."] * (len(ranked) > most))
