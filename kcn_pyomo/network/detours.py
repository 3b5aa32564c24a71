"""Alternatives from the graph: the next shortest paths, and the paths to nearby caches."""

import numpy as np
from scipy.sparse import csgraph

from kcn_pyomo.arrays import Ints, numbered, offsets
from kcn_pyomo.errors import InputError, check_count
from kcn_pyomo.network.records import Alternative
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables

MOST_OPTIONS = 100_000_000  # hops, over all requests and their paths; each takes about 60 bytes
LIST_PATHS = 'Give the block instance.replace(routing="listed").with_alternatives(paths=, nearby=).'


def detours(tables: Tables, paths: int, nearby: int) -> list[Alternative]:
    check_count("The number of paths", paths, least=1, most=10_000)
    check_count("The number of nearby caches", nearby)
    demand, labels = tables.demand, tables.nodes.labels
    router = Router(len(labels), tables.links)
    asking = np.unique(demand.source[demand.hop_count > 0])
    to_caches = router.routes(*_nearest_caches(tables, router, asking, nearby))
    # Finding many paths takes long, so refuse first what is sure to be too much if they exist.
    requests = np.bincount(demand.source, minlength=len(labels))
    has_cycle = len(tables.links) // 2 > len(labels) - len(np.unique(router.components()))
    detour_hops = (paths - 1) * int(demand.hop_count.sum()) * has_cycle
    _refuse_over_limit(int(requests[to_caches.source] @ to_caches.hop_count) + detour_hops)
    found: list[Alternative] = [
        {"path": [labels[node] for node in path], "for": "served"}
        for path in (_next_shortest(tables, router, paths) if paths > 1 else ())
    ]
    near = (to_caches.path(at, tables.links) for at in range(len(to_caches)))
    return found + [{"path": list(path), "for": "all"} for path in near]


def refuse_too_many_options(tables: Tables) -> None:
    """Count the hops of the alternatives that are open to each request, without listing them."""
    alternatives, demand, items = tables.alternatives, tables.demand, tables.items
    if not len(alternatives):
        return
    kinds, kind_of = numbered(items.server_set[demand.item] * len(tables.nodes) + demand.source)
    server_set, source = np.divmod(kinds, len(tables.nodes))
    order, kind, first, count = alternatives.open_to(source, server_set, items, tables.links)
    hops = offsets(alternatives.routes.hop_count[order])
    _refuse_over_limit(int(np.bincount(kind_of)[kind] @ (hops[first + count] - hops[first])))


def refuse_too_many_pairs(requests: int, caches: int) -> None:
    if requests * caches > MOST_OPTIONS // 4:  # each takes as much as a few hops
        raise InputError(
            f"Over any route, each of {requests:,} requests may go to each of {caches:,} caches, "
            f"and at most {MOST_OPTIONS // 4:,} such pairs fit in memory. Use --paths and --nearby "
            "in place of --routing any, or fewer items or sources."
        )


def _refuse_over_limit(hops: int) -> None:
    if hops > MOST_OPTIONS:
        raise InputError(
            f"The alternatives come to {hops:,} hops over all requests, and at most "
            f"{MOST_OPTIONS:,} fit in memory. Lower --paths or --nearby (list fewer "
            "alternatives), or use fewer items or sources."
        )


def _nearest_caches(tables: Tables, router: Router, asking: Ints, count: int) -> tuple[Ints, Ints]:
    """Pairs of a source and a cache. Ties go to the cache that is listed first."""
    sources, caches = [asking[:0]], [asking[:0]]
    outwards = router.graph.T.tocsr()  # objects come from the cache, so those links count
    for source in asking.tolist() if count else ():
        distance = csgraph.dijkstra(outwards, indices=source)
        distance[source] = np.inf
        others = np.flatnonzero((tables.capacity > 0) & np.isfinite(distance))
        caches.append(others[np.argsort(distance[others], kind="stable")[:count]])
        sources.append(np.full(len(caches[-1]), source))
    return np.concatenate(sources), np.concatenate(caches)


def _next_shortest(tables: Tables, router: Router, count: int) -> list[list[int]]:
    routes, links, node_count = tables.demand.routes, tables.links, len(tables.nodes)
    used = np.unique(tables.demand.route)
    used = used[routes.hop_count[used] > 0]
    pairs = np.unique(routes.source[used] * node_count + routes.ends(links)[used])
    sources, servers = np.divmod(pairs, node_count)
    shortest, found = router.routes(sources, servers), []
    for at, (source, server) in enumerate(zip(sources.tolist(), servers.tolist(), strict=True)):
        own = [source, *links.source[shortest.links_of(at)].tolist()]
        others = []
        for before in csgraph.yen(router.graph, server, source, count, return_predecessors=True)[1]:
            path = [source]
            while path[-1] != server:
                path.append(int(before[path[-1]]))
            others.append(path)
        found += [path for path in others if path != own][: count - 1]
    return found
