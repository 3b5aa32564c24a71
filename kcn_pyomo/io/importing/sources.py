"""The nodes that the demand's sources stand for."""

from collections.abc import Sequence
from contextlib import suppress

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, offsets, ranges, sum_by
from kcn_pyomo.errors import InputError, located, warn
from kcn_pyomo.io.demand.demand_table import DemandTable, PairRates
from kcn_pyomo.io.text.table import numbered
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.records import Item


class Sources:
    """Demand with no source is spread evenly over the nodes `spread_over`."""

    def __init__(
        self, topology: Topology, demand: DemandTable, rates: PairRates, spread_over: Sequence[str]
    ) -> None:
        self._topology, self._demand, self._names = topology, demand, rates.source_names
        spread_over = [spread_over] if isinstance(spread_over, str) else spread_over
        if None in self._names and not spread_over:
            raise InputError(
                f"{demand.name} has no column of sources. Name the nodes to spread the requests "
                "over with --source, or the column with --source-column, or give each site's log "
                "as --demand NODE=FILE. A client's address is not a node."
            )
        with located("--source"):
            self.spread = spread = list(dict.fromkeys(map(topology.node, spread_over)))
        if spread and None not in self._names:
            self._check_none_is_a_node()
            self._nodes = [spread] * len(self._names)
        else:
            self._nodes = [spread if name is None else [self._node(name)] for name in self._names]
        parts = list(nx.weakly_connected_components(topology.graph))
        self._part = {node: number for number, part in enumerate(parts) for node in part}
        self._connected = len(parts) == 1

    def by_node(self, rates: PairRates) -> tuple[Ints, Ints, Floats]:
        """Each request's node and item, by position, and its rate."""
        position = {node: at for at, node in enumerate(self._topology.graph)}
        nodes = np.array([position[node] for own in self._nodes for node in own], np.int64)
        count = np.array([len(own) for own in self._nodes], np.int64)
        source, item, rate = rates.source, rates.item, rates.rate
        if len(nodes) > len(count):
            copies = count[source]
            source = ranges(offsets(count)[source], copies)
            item, rate = np.repeat(item, copies), np.repeat(rate / copies, copies)
        source = nodes[source]
        if len(set(nodes.tolist())) == len(nodes):
            return source, item, rate
        pair = item * len(position) + source  # two names for one node
        _, first, same = np.unique(pair, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return source[first[order]], item[first[order]], sum_by(same, rate, len(first))[order]

    def reach(self, servers: Sequence[Sequence[object]]) -> Mask:
        """For each source and each set of servers, whether they are connected."""
        parts = [{self._part[server] for server in own} for own in servers]
        own_parts = [{self._part[node] for node in nodes} for nodes in self._nodes]
        return np.array([[own <= served for served in parts] for own in own_parts], bool)

    def check_reach(self, rates: PairRates, items: Sequence[Item]) -> None:
        if self._connected:
            return
        sets, group = numbered(item.servers for item in items)
        for pair in np.flatnonzero(~self.reach(sets)[rates.source, group[rates.item]])[:1]:
            source, item = rates.source[pair], items[rates.item[pair]]
            served = {self._part[server] for server in item.servers}
            node = next(node for node in self._nodes[source] if self._part[node] not in served)
            raise InputError(
                f"{self._place(self._names[source])}: {node!r} asks for {item.id!r}, but cannot "
                f"reach its server {item.servers[0]!r}: they are in disconnected parts of the "
                "network. Add a link, or a server in that part."
            )

    def _node(self, name: str) -> str:
        with located(self._place(name)):
            return self._topology.node(name)

    def _check_none_is_a_node(self) -> None:
        """A CDN's log names its own points of presence, which need not be in the topology."""
        known = []
        for name in self._names:
            with suppress(InputError):
                known.append(self._topology.node(name or ""))
        if known or not self._demand.of_server:
            raise InputError(
                f"{self._demand.name} names its own sources. Leave out --source, or set them "
                "aside with --source-column none."
            )
        warn(f"{self._demand.name}: none of its sources is a node, so --source took their place.")

    def _place(self, source: str | None) -> str:
        line = self._demand.first_line.get(source)
        return self._demand.name if line is None else f"{self._demand.name}, line {line}"
