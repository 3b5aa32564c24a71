"""The limits on a block's loads after each single failure."""

from collections import defaultdict
from copy import copy
from typing import Any

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.blocks.loads import LoadBlock, LoadBlockData
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.failure import Failure, only, rerouted, single_failures
from kcn_pyomo.formulation.compiling import compile_choices
from kcn_pyomo.network.instance import tables_of
from kcn_pyomo.network.tables import Tables


def surviving(
    loads: LoadBlockData,
    costs: LinkCostBlockData,
    kind: str,
    max_load: float,
) -> pyo.Block:
    """For each failure a block with its own `loads` of the same placement, and their `limit`."""
    caches, tables = loads.placement_block, copy(tables_of(loads.listed))
    room = dict(zip(caches.instance.nodes, caches.known_limits().tolist(), strict=True))
    tables.capacity = np.array([room.get(node, 0) > 0 for node in tables.nodes.labels], np.int64)
    failures = single_failures(tables, kind)

    def state(block: Any, number: int) -> None:
        failure = failures[number].besides(loads.down)
        broken, stranded = rerouted(tables, failure)
        volume = _stranded_volume(block, loads, only(broken, stranded), failure)
        broken.demand.rate[stranded] = 0.0
        vars(instance := copy(loads.listed)).update(_tables=broken)
        down = [tables.nodes.labels[node] for node in failure.caches]
        block.loads = LoadBlock(
            instance=instance, placement=caches, demand=loads.factors, down=down
        )
        block.limit = pyo.ConstraintList()
        for link, (throughput, unit) in costs.throughputs().items():
            carried = block.loads.volume_at(link) + volume[link]
            block.limit.add(carried / unit <= max_load * throughput / unit)

    return pyo.Block(range(len(failures)), rule=state)


def _stranded_volume(
    block: Any, loads: LoadBlockData, tables: Tables, failure: Failure
) -> dict[int, Any]:
    """By link, of requests that reach no server: each is answered if a copy is in its reach."""
    caches, options = loads.placement_block, compile_choices(tables)
    volume: dict[int, Any] = defaultdict(int)
    keys = options.keys[options.variable]
    taken = np.flatnonzero(caches.can_hold(loads.listed, keys) & failure.spares(tables, keys))
    ways = options.ways(taken, np.ones(len(taken)))
    if not ways.hop_count.any():
        return volume
    if tables.any_route:
        raise InputError(
            f"Without {tables.links.name(failure.links[0])}, some requests reach caches but no "
            "server. A block cannot state their loads over any route. List alternatives instead."
        )
    block.share, block.answered = pyo.Var(range(len(taken)), bounds=(0, 1)), pyo.ConstraintList()
    x = caches.variables(loads.listed, distinct := np.unique(keys[taken]))
    for way, pair in enumerate(np.searchsorted(distinct, keys[taken]).tolist()):
        own = range(*np.searchsorted(ways.request, ways.request[way] + np.arange(2)).tolist())
        block.answered.add(block.share[way] <= x[pair])
        block.answered.add(pyo.quicksum(block.share[other] for other in own) >= x[pair])
    sources = [tables.nodes.labels[node] for node in ways.routes.source[ways.route]]
    for moving, links in ways.hops():
        for way, link in zip(moving.tolist(), links.tolist(), strict=True):
            part = float(options.volume[ways.request[way]]) * loads.factors.get(sources[way], 1)
            volume[link] += part * block.share[way]
    return volume
