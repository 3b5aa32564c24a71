"""The network with some links out of service, and its requests routed around them."""

import copy
from collections.abc import Hashable, Iterable

import numpy as np

from kcn_pyomo.arrays import Ints, Mask, contains, running_totals, sum_by
from kcn_pyomo.errors import InputError
from kcn_pyomo.network.alternatives import Alternatives
from kcn_pyomo.network.routing import Router, Routes
from kcn_pyomo.network.tables import Tables

Ends = tuple[Hashable, Hashable]


def after_failure(
    tables: Tables, keys: Ints, fail: Iterable[Ends]
) -> tuple[Tables, dict[Hashable, float]]:
    """The tables for what can still be answered, and each source's rate that is cut off.

    A request whose path is broken takes a shortest one to the nearest server. If there is none, it
    can still be answered by a cache before the break, on its own path or on an alternative.
    """
    failed = _failed_links(tables, fail)
    broken = copy.copy(tables)
    demand = broken.demand = tables.demand.copy()
    before, route = tables.demand.routes, tables.demand.route
    intact = _up_to_failure(before, failed)
    stranded = demand.reroute(
        (intact.hop_count < before.hop_count)[route],
        Router(len(tables.nodes), tables.links, failed),
    )
    demand.route[stranded] = len(demand.routes) + route[stranded]
    demand.routes = demand.routes.followed_by(intact)

    others, served_only = tables.alternatives.routes, tables.alternatives.served_only
    hop_count = _up_to_failure(others, failed).hop_count
    kept = np.flatnonzero(np.where(served_only, hop_count == others.hop_count, hop_count > 0))
    broken.alternatives = Alternatives(others.prefixes(kept, hop_count[kept]), served_only[kept])

    lost = stranded[~_reach_a_copy(broken, keys, stranded)]
    cut_off = sum_by(demand.source[lost], demand.rate[lost], len(tables.nodes))
    demand.rate[lost] = 0.0
    return broken, {tables.nodes.labels[at]: float(cut_off[at]) for at in np.flatnonzero(cut_off)}


def _failed_links(tables: Tables, fail: Iterable[Ends]) -> Mask:
    failed = np.zeros(len(tables.links), dtype=bool)
    for ends in fail:
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"fail lists pairs of nodes, as in [('a', 'b')]; got {ends!r}.")
        failed[[tables.links.position(*ends), tables.links.position(*ends[::-1])]] = True
    return failed


def _up_to_failure(routes: Routes, failed: Mask) -> Routes:
    every = np.arange(len(routes))
    route = np.repeat(every, routes.hop_count)
    usable = running_totals(failed[routes.links].astype(np.int64), route) == 0
    return routes.prefixes(every, np.bincount(route[usable], minlength=len(routes)))


def _reach_a_copy(tables: Tables, keys: Ints, stranded: Ints) -> Mask:
    demand, others = tables.demand, tables.alternatives
    found = np.zeros(len(stranded), dtype=bool)
    for route in np.unique(demand.route[stranded]).tolist():
        source, members = demand.routes.source[route], demand.route[stranded] == route
        open_to_all = np.flatnonzero((others.routes.source == source) & ~others.served_only)
        links = [demand.routes.links_of(route), *map(others.routes.links_of, open_to_all.tolist())]
        for node in {source, *tables.links.source[np.concatenate(links)]}:
            found[members] |= contains(keys, tables.key(node, demand.item[stranded[members]]))
    return found
