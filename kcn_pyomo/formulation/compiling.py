"""From an instance to its compiled loads, over every pair that some request passes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo import arrays
from kcn_pyomo.arrays import Ints, Mask, SparseMatrix, in_parallel, numbered, offsets, ranges
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.formulation.any_route import AnyRoute, Legs
from kcn_pyomo.formulation.choices import Choices, Prefixes, prefixes_of
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import pairs_of
from kcn_pyomo.kernels import kernel
from kcn_pyomo.network.detours import refuse_too_many_options, refuse_too_many_pairs
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables

Loads = Forest | Choices


def compile_loads(tables: Tables, meter: Meter | None = None) -> Loads:
    """The terms are the same, and in the same order, whatever the meter."""
    if not tables.has_choice:
        return compile_forest(tables, meter)
    return compile_choices(tables, meter, np.ones(len(tables.nodes), bool))  # any may get a cache


def compile_forest(tables: Tables, meter: Meter | None = None) -> Forest:
    """The loads when every request keeps to its own path."""
    rows = Meter(tables) if meter is None else meter
    shards, count = in_parallel(partial(_shard, tables, rows), _by_item(tables)), len(tables.nodes)
    # Pairs are numbered by node, then by shard, and then by item.
    counts = np.array([shard.counts for shard in shards])
    first = offsets(counts.T.ravel())[:-1].reshape(count, len(shards))
    keys, parts = np.empty(counts.sum(), np.int64), [(each.parent, each.matrix) for each in shards]
    variable, end = np.empty(sum(len(parent) for parent, _ in parts), np.int32), 0
    for at in range(len(shards)):
        node, item, rank = shards.pop(0)[:3]  # and so is freed
        own, end = slice(end, end + len(node)), end + len(node)
        variable[own] = rank = rank + first[:, at].take(node)
        keys[rank] = tables.key(node.astype(np.int64), item)
    fields, empty = pairs_of(tables, keys).fields(), np.zeros(len(rows))
    return Forest(**fields, meter=rows, base_load=empty, variable=variable, parts=parts)


def _by_item(tables: Tables) -> list[Ints]:
    """The requests that travel, in order of item and source, and in parts of whole items."""
    demand = tables.demand
    requests = np.flatnonzero(hop_count := demand.hop_count * (demand.rate > 0))
    order = np.argsort((demand.item * len(tables.nodes) + demand.source)[requests], stable=True)
    hops_before = offsets(arrays.exact_sum_by(demand.item, hop_count, len(tables.items)))
    requests = requests[order]
    return [requests[part] for part in arrays.parts_of(hops_before[demand.item[requests]])]


class _Terms(NamedTuple):
    node: Ints
    item: Ints
    rank: Ints  # of its item, among those that pass its node
    parent: Ints
    counts: Ints  # per node: of those items
    matrix: SparseMatrix


def _shard(tables: Tables, meter: Meter, requests: Ints) -> _Terms:
    demand, routes = tables.demand, tables.demand.routes
    first, end = (routes.start[demand.route[requests] + side] for side in (0, 1))
    links = routes.links[ranges(first, hop_count := end - first)]
    node, item = tables.links.target[links], demand.item[requests].repeat(hop_count)
    rank, counts = _ranks(node, item, len(tables.nodes))
    term, hop, parent = _prefixes(tables.key(node, item), offsets(hop_count))
    rate = demand.rate[requests].repeat(hop_count)
    which, row, load = meter.read(links, rate, rate * tables.items.size[item])
    matrix = sparse.csc_array((load, (row.astype(np.int32), term[which])), (len(meter), len(hop)))
    node, item = node[hop].astype(np.int32), item[hop].astype(np.int32)
    return _Terms(node, item, rank[hop], parent, counts, matrix)


@kernel()
def _ranks(node: Ints, item: Ints, node_count: int) -> tuple[Ints, Ints]:
    """For each hop, how many earlier items pass its node; and for each node, how many in all."""
    rank, counts = np.empty(len(node), np.int32), np.zeros(node_count, np.int64)
    last = np.full(node_count, -1)
    for hop in range(len(node)):
        counts[node[hop]] += last[node[hop]] != item[hop]
        rank[hop], last[node[hop]] = counts[node[hop]] - 1, item[hop]
    return rank, counts


@kernel()
def _prefixes(key: Ints, start: Ints) -> tuple[Ints, Ints, Ints]:
    """Request r passes `key[start[r] : start[r + 1]]`. Returns each hop's term, and each term's
    first hop and parent. Terms go by depth, as a pass is quicker far from the parent."""
    term, parent = np.empty(len(key), np.int32), np.empty(len(key), np.int32)
    first, child, sibling = np.full(len(key), -1), np.full(len(key), -1), np.full(len(key), -1)
    moving, count, depth = np.arange(len(start) - 1), 0, 0
    while len(moving):
        onward = 0
        for r in moving:
            hop = start[r] + depth
            t = child[term[hop - 1]] if depth else count - 1
            while t >= 0 and key[first[t]] != key[hop]:
                t = sibling[t]
            if t < 0:
                t, count = count, count + 1
                first[t], parent[t] = hop, term[hop - 1] if depth else t
                if depth:
                    sibling[t], child[parent[t]] = child[parent[t]], t
            term[hop], moving[onward] = t, r
            onward += 1 if hop + 1 < start[r + 1] else 0
        moving, depth = moving[:onward], depth + 1
    return term, first[:count], parent[:count].copy()


def compile_choices(
    tables: Tables, meter: Meter | None = None, caches: Mask | None = None
) -> Choices:
    """The loads when requests have a choice of route. Each request is a commodity.

    Any route leads to all the nodes, so only `caches` count: by default, all that have room.
    """
    demand, items, rows = tables.demand, tables.items, Meter(tables) if meter is None else meter
    requests = np.flatnonzero((demand.rate > 0) & ~items.served_at(demand.item, demand.source))
    item, route, rate = demand.item[requests], demand.route[requests], demand.rate[requests]
    size_class, source = items.size[item] * bool(rows.per_object.any()), demand.source[requests]
    # Requests with the same servers and the same own path have the same options.
    _, example, kind = np.unique(
        items.server_set[item] * len(demand.routes) + route, return_index=True, return_inverse=True
    )
    formulation: Callable[..., Choices] = Choices
    if tables.any_route:
        if caches is None:
            caches = tables.capacity + tables.size_per_node(tables.current) > 0
        refuse_too_many_pairs(len(requests), int(caches.sum()))
        legs = Legs(tables, rows, source, size_class)
        start, options = _nodes_of_kinds(tables, caches, item[example], source[example])
    else:
        refuse_too_many_options(tables)
        paths = demand.routes.followed_by(tables.alternatives.routes)
        prefixes = prefixes_of(paths, tables.links, rows)
        own_prefix = prefixes.along[prefixes.first(route) + paths.hop_count[route]]
        start, options = _options_of_kinds(tables, prefixes, item[example], route[example])
    counts = np.diff(start)[kind]
    prefix = options[ranges(start[kind], counts)]
    if tables.any_route:
        prefix = legs.number(source, size_class, counts, prefix)
        prefixes, own_prefix = legs.prefixes(np.ones(len(rows))), prefix[offsets(counts)[:-1]]
        formulation = partial(AnyRoute, legs=legs)
    wanted, node = np.repeat(item, counts), prefixes.node[prefix]
    cached, variable = np.flatnonzero(~items.served_at(wanted, node)), np.full(len(prefix), -1)
    keys, variable[cached] = numbered(tables.key(node[cached], wanted[cached]))
    return formulation(
        **pairs_of(tables, keys).fields(),
        meter=rows,
        base_load=np.zeros(len(rows)),
        prefixes=prefixes,
        prefix=prefix,
        variable=variable,
        start=offsets(counts),
        rate=rate,
        volume=rate * items.size[item],
        size_class=size_class,
        requests=requests,
        own_prefix=own_prefix,
        commodity_of=np.arange(len(requests)),
    )


def _nodes_of_kinds(tables: Tables, caches: Mask, item: Ints, source: Ints) -> tuple[Ints, Ints]:
    """Where each kind's nodes start, and those: the caches and servers that its source can reach,
    counted on from the source."""
    items, count, every = tables.items, len(caches), np.arange(len(item))
    servers = np.diff(items.server_start)[own := items.server_set[item]]
    kind = np.append(every.repeat(caches.sum()), every.repeat(servers))
    serving = items.servers[ranges(items.server_start[own], servers)]
    node = np.append(np.tile(np.flatnonzero(caches), len(item)), serving)
    part, start = Router(count, tables.links, tables.out).components(), source[kind]
    cells = numbered((kind * count + (node - start) % count)[part[node] == part[start]])[0]
    return np.searchsorted(cells, np.arange(len(item) + 1) * count), cells % count


def _options_of_kinds(
    tables: Tables, prefixes: Prefixes, item: Ints, route: Ints
) -> tuple[Ints, Ints]:
    """Where each kind's prefixes start, and those prefixes: all that stop at the first server."""
    items, paths = tables.items, prefixes.routes
    order, run_kind, first, count = tables.alternatives.open_to(
        paths.source[route], items.server_set[item], items, tables.links
    )
    kind = np.concatenate((np.arange(len(route)), np.repeat(run_kind, count)))
    path = np.concatenate((route, len(tables.demand.routes) + order[ranges(first, count)]))
    lengths = paths.hop_count[path] + 1
    prefix = prefixes.along[ranges(prefixes.first(path), lengths)]
    owner = np.repeat(np.arange(len(path)), lengths)
    serves = items.served_at(item[kind[owner]], prefixes.node[prefix]).astype(np.int64)
    reached = arrays.running_totals(serves, owner) == serves
    options = np.unique((kind[owner] * len(prefixes) + prefix)[reached])
    option_kind, option_prefix = np.divmod(options, max(len(prefixes), 1))
    return np.searchsorted(option_kind, np.arange(len(route) + 1)), option_prefix
