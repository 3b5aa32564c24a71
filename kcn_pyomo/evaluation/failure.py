"""The network with links or caches out of service, and its requests routed around them."""

import copy
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, contains, numbered, ranges, running_totals, sum_by
from kcn_pyomo.errors import InputError, check_choice, check_number
from kcn_pyomo.evaluation.evaluator import link_loads
from kcn_pyomo.evaluation.results import FailureResult
from kcn_pyomo.evaluation.streams import Streams, shortened
from kcn_pyomo.network.alternatives import Alternatives
from kcn_pyomo.network.routing import Router, Routes
from kcn_pyomo.network.tables import Tables

Ends = tuple[Hashable, Hashable]

MAX_LOAD = 0.9  # unless another is given
TOLERANCE = 1e-9  # nine rates of 0.1 add up to just over 0.9; this share over a limit is at it


class Failure(NamedTuple):
    """By position: the links that are out, in both directions, and the caches that are down."""

    links: tuple[int, ...] = ()
    caches: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, tables: Tables, fail: Iterable[Ends] = (), down: Iterable[Hashable] = ()
    ) -> "Failure":
        links = []
        for ends in fail:
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"fail lists pairs of nodes, as in [('a', 'b')]; got {ends!r}.")
            links += [tables.links.position(*ends), tables.links.position(*ends[::-1])]
        if isinstance(down, str) or not isinstance(down, Iterable):
            raise InputError(f"down lists nodes, as in [{down!r}]; got {down!r}.")
        return cls(tuple(links), tuple(tables.nodes.position(node, "down") for node in down))

    def besides(self, other: "Failure") -> "Failure":
        return Failure(self.links + other.links, self.caches + other.caches)

    def spares(self, tables: Tables, keys: Ints) -> Mask:
        """Which of these pairs are in caches that still work."""
        return ~np.isin(tables.pair(keys)[0], self.caches)

    def strands_near(self, tables: Tables, keys: Ints) -> Mask:
        """Which of these pairs share a component with a stranded request for their item."""
        return np.isin(*_in_components(*rerouted(tables, self), keys)[::-1])

    def result(self, tables: Tables, load: Floats, cut_off: dict[Hashable, float]) -> FailureResult:
        """It is named after its first link, or else its first cache."""

        def ends(link: int) -> list[Hashable]:
            return [tables.links.records[link].source, tables.links.records[link].target]

        peak = float(load.max(initial=0.0))
        bottleneck = ends(int(load.argmax())) if peak else None
        figures = {"max_load": peak, "cut_off": cut_off, "bottleneck": bottleneck}
        if self.links:
            return {"link": ends(self.links[0]), **figures}
        return {"cache": tables.nodes.labels[self.caches[0]], **figures}


def single_failures(tables: Tables, kind: str) -> list[Failure]:
    """Each link's, each cache's, or both."""
    check_choice("kind of failure", kind, ("links", "caches", "both"))
    number = tables.links.by_ends
    links = [Failure((at, number[b, a])) for (a, b), at in number.items() if at < number[b, a]]
    caches = [Failure((), (node,)) for node in np.flatnonzero(tables.capacity).tolist()]
    return links * (kind != "caches") + caches * (kind != "links")


def checked_max_load(survive: str | None, max_load: float | None) -> float:
    if max_load is None:
        return MAX_LOAD
    if survive is None:
        raise InputError(
            "The max load is the limit after a failure. Say which failures to survive."
        )
    check_number("The max load", max_load)
    return float(max_load)


def rerouted(tables: Tables, failure: Failure) -> tuple[Tables, Ints]:
    """The tables without the failed links, and the stranded requests, which reach no server.

    A request whose path is broken takes a shortest one to the nearest server. A stranded one keeps
    its path as far as the break.
    """
    broken = copy.copy(tables)
    demand = broken.demand = tables.demand.copy()
    before, route = tables.demand.routes, tables.demand.route
    if not failure.links:
        return broken, route[:0]
    out = broken.out = np.isin(np.arange(len(tables.links)), failure.links)
    intact = _up_to_failure(before, out)
    router = Router(len(tables.nodes), tables.links, out)
    stranded = demand.reroute(before.cross(out)[route], router)
    demand.route[stranded] = len(demand.routes) + route[stranded]
    demand.routes = demand.routes.followed_by(intact)

    others, served_only = tables.alternatives.routes, tables.alternatives.served_only
    hop_count = _up_to_failure(others, out).hop_count
    kept = np.flatnonzero(np.where(served_only, hop_count == others.hop_count, hop_count > 0))
    broken.alternatives = Alternatives(others.prefixes(kept, hop_count[kept]), served_only[kept])
    return broken, stranded


def after_failure(
    tables: Tables, keys: Ints, failure: Failure
) -> tuple[Tables, Ints, dict[Hashable, float]]:
    """The tables for what can still be answered, what is still held, and each source's rate that
    is cut off. A stranded request is answered if it can reach a copy."""
    (broken, stranded), keys = rerouted(tables, failure), keys[failure.spares(tables, keys)]
    demand = broken.demand
    lost = stranded[~_reach_a_copy(broken, keys, stranded)] if len(stranded) else stranded
    cut_off = sum_by(demand.source[lost], demand.rate[lost], len(tables.nodes))
    demand.rate[lost] = 0.0
    labels = tables.nodes.labels
    return broken, keys, {labels[at]: float(cut_off[at]) for at in np.flatnonzero(cut_off)}


def loads_after(
    tables: Tables, keys: Ints, load: Floats, failure: Failure
) -> tuple[Floats, dict[Hashable, float]]:
    """On fixed paths: the loads that were `load`, and what is cut off. Only the requests that
    cross a failed link, or ask for what a failed cache held, are followed again."""
    demand, lost = tables.demand, tables.pair(keys[~failure.spares(tables, keys)])[1]
    touched = demand.routes.cross(np.isin(np.arange(len(load)), failure.links))[demand.route]
    if failure.caches:
        touched |= contains(np.unique(lost), demand.item)
    part = only(tables, np.flatnonzero(touched))
    after, held, cut_off = after_failure(part, keys, failure)
    others = load - link_loads(part, keys)
    return others * (others > 1e-12 * load) + link_loads(after, held), cut_off


def only(tables: Tables, requests: Ints) -> Tables:
    """The tables with these requests alone."""
    part, whole = copy.copy(tables), tables.demand
    demand = part.demand = copy.copy(whole)
    demand.item, demand.source = whole.item[requests], whole.source[requests]
    demand.rate, (used, demand.route) = whole.rate[requests], numbered(whole.route[requests])
    demand.routes = whole.routes.prefixes(used, whole.routes.hop_count[used])
    return part


def _up_to_failure(routes: Routes, failed: Mask) -> Routes:
    every = np.arange(len(routes))
    route = np.repeat(every, routes.hop_count)
    usable = running_totals(failed[routes.links].astype(np.int64), route) == 0
    return routes.prefixes(every, np.bincount(route[usable], minlength=len(routes)))


def _in_components(tables: Tables, requests: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """Keys for these requests and pairs, in which all the nodes of a component count as one."""
    part, demand = Router(len(tables.nodes), tables.links, tables.out).components(), tables.demand
    (node, item), source = tables.pair(keys), demand.source[requests]
    return tables.key(part[source], demand.item[requests]), tables.key(part[node], item)


def _reach_a_copy(tables: Tables, keys: Ints, stranded: Ints) -> Mask:
    if tables.any_route:
        return np.isin(*_in_components(tables, stranded, keys))
    demand, others = tables.demand, tables.alternatives
    item, routes = demand.item[stranded], demand.routes.followed_by(others.routes)
    kinds = demand.source[stranded], tables.items.server_set[item]
    order, kind, first, count = others.open_to(*kinds, tables.items, tables.links)
    asker = np.append(np.arange(len(stranded)), kind.repeat(count))
    route = np.append(demand.route[stranded], len(demand.routes) + order[ranges(first, count)])
    ways = Streams(stranded[asker], np.ones(len(route)), route, routes.hop_count[route], routes)
    copy = contains(keys, tables.key(shortened(tables, keys, ways).ends(tables), item[asker]))
    return np.bincount(asker[copy], minlength=len(stranded)) > 0
