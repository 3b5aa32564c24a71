"""From an instance to its compiled loads, over every pair that some request passes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from kcn_pyomo import arrays
from kcn_pyomo.arrays import (
    Ints,
    Mask,
    SparseMatrix,
    exact_sum_by,
    numbered,
    offsets,
    ranges,
    running_totals,
)
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.formulation.any_route import AnyRoute, Legs
from kcn_pyomo.formulation.choices import Choices, Prefixes, prefixes_of
from kcn_pyomo.formulation.forest import Forest, shards_of
from kcn_pyomo.formulation.interface import pairs_of
from kcn_pyomo.network.detours import refuse_too_many_options, refuse_too_many_pairs
from kcn_pyomo.network.routing import Router
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

Loads = Forest | Choices


def compile_loads(tables: Tables, meter: Meter | None = None) -> Loads:
    """The terms are the same, and in the same order, whatever the meter."""
    every = np.ones(len(tables.nodes), dtype=bool)  # a model may put a cache anywhere
    return (
        compile_choices(tables, meter, every)
        if tables.has_choice
        else compile_forest(tables, meter)
    )


def compile_forest(tables: Tables, meter: Meter | None = None) -> Forest:
    """The loads when every request keeps to its own path."""
    demand, rows = tables.demand, Meter(tables) if meter is None else meter
    hop_count = demand.hop_count * (demand.rate > 0)
    hops_before = offsets(exact_sum_by(demand.item, hop_count, len(tables.items)))
    travelling = np.flatnonzero(hop_count)
    shard = numbered(hops_before[:-1] // SETTINGS.part_size)[1][demand.item[travelling]]
    order = np.argsort(shard.astype(np.min_scalar_type(shard.max(initial=0))), kind="stable")
    members = np.split(travelling[order], offsets(np.bincount(shard))[1:-1])
    parts = arrays.in_parallel(lambda requests: _shard(tables, rows, requests), members)
    shards = shards_of([(sizes, matrix) for _, _, sizes, matrix in parts])
    for (_, parent, _, _), own in zip(parts, shards, strict=True):
        parent[parent >= 0] += own.terms.start
    keys, variable = numbered(np.concatenate([part[0] for part in parts]))
    return Forest(
        **pairs_of(tables, keys).fields(),
        meter=rows,
        base_load=np.zeros(len(rows)),
        variable=variable,
        parent=np.concatenate([part[1] for part in parts]),
        shards=shards,
    )


def _shard(tables: Tables, meter: Meter, requests: Ints) -> tuple[Ints, Ints, Ints, SparseMatrix]:
    """Each term's key and parent, the number of terms at each depth, and their columns."""
    demand, routes, node_count = tables.demand, tables.demand.routes, len(tables.nodes)
    item, rate, route = demand.item[requests], demand.rate[requests], demand.route[requests]
    hop, last = routes.start[route], routes.start[route + 1] - 1
    prefix = item  # roots differ by item as deeper terms do by parent
    keys, parents, entries, count = [item[:0]], [item[:0]], [(item[:0], item[:0], rate[:0])], 0
    while len(hop):
        link = routes.links[hop]
        distinct, term = numbered(prefix * node_count + tables.links.target[link])
        own_item = np.empty(len(distinct), dtype=np.int64)
        own_item[term] = item
        parent, node = np.divmod(distinct, node_count)
        keys.append(tables.key(node, own_item))
        parents.append(parent if count else np.full(len(distinct), -1))
        which, row, load = meter.read(link, rate, rate * tables.items.size[item])
        entries.append((row, count + term[which], load))
        onward = np.flatnonzero(hop < last)
        item, rate, hop, last = item[onward], rate[onward], hop[onward] + 1, last[onward]
        prefix, count = count + term[onward], count + len(distinct)
    row, column, load = map(np.concatenate, zip(*entries, strict=True))
    places = row.astype(np.int32), column.astype(np.int32)
    matrix = sparse.csc_array((load, places), shape=(len(meter), count))
    sizes = np.array([len(level) for level in keys[1:]], dtype=np.int64)
    return np.concatenate(keys), np.concatenate(parents), sizes, matrix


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
    reached = running_totals(serves, owner) == serves
    options = np.unique((kind[owner] * len(prefixes) + prefix)[reached])
    option_kind, option_prefix = np.divmod(options, max(len(prefixes), 1))
    return np.searchsorted(option_kind, np.arange(len(route) + 1)), option_prefix
