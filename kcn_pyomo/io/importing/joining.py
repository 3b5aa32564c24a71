"""What the demand, the small tables and the options name, set against the topology's nodes."""

import fnmatch
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import networkx as nx
import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, offsets, ranges, sum_by
from kcn_pyomo.errors import InputError, did_you_mean, located, some_of, warn
from kcn_pyomo.io.demand.demand_table import DemandTable, PairRates
from kcn_pyomo.io.demand.headings import ITEM_NAMES, NODE_NAMES, SIZE_NAMES
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.io.text.table import headed_table, numbered
from kcn_pyomo.io.text.units import MOST_SIZE, Amount, amount_in, is_size, size_in_bytes, split_unit
from kcn_pyomo.io.topologies.topology import Topology
from kcn_pyomo.network.records import Item

Sizes = FilePath | Mapping[str, int | str]
"""A table (item, size), or each item's bytes or size such as "2MB"."""

_ROOM_NAMES = ("capacity", "slots", "cachesize", "size", "objects", "storage", "disk")
_ROOM_UNITS = ("", "bytes", "mb", "gb", "tb", "mib", "gib", "tib")
_HEADERS = {
    "server": ("server", "servers", "origin", "producer", "host", *NODE_NAMES),
    "node": (*NODE_NAMES, "id", "name", "label"),
    "capacity": tuple(name + unit for unit in _ROOM_UNITS for name in _ROOM_NAMES),
    "item": ITEM_NAMES,
    "size": SIZE_NAMES,
}


class Sources:
    """The nodes that the demand's sources stand for. One with no name is all of `spread_over`."""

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

    def by_node(self, rates: PairRates) -> tuple[Ints, Ints, Floats]:
        """Each request's node and item, by position, and its rate."""
        position = {node: at for at, node in enumerate(self._topology.graph)}
        nodes = np.array([position[node] for own in self._nodes for node in own], np.int64)
        count = np.array([len(own) for own in self._nodes], np.int64)
        copies = count[rates.source]
        source = nodes[ranges(offsets(count)[rates.source], copies)]
        item, rate = np.repeat(rates.item, copies), np.repeat(rates.rate / copies, copies)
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
        if not any(self._part.values()):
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


class Join:
    """The servers and sizes of the `items` that are requested, and the nodes' capacities."""

    def __init__(self, topology: Topology, items: Sequence[str], options: FileOptions) -> None:
        self._topology, self._items, self._options = topology, items, options

    def servers(self, table: FilePath | None, origin: str | None) -> dict[str, tuple[str, ...]]:
        """The table's items come first, whether or not they are requested."""
        homes: dict[str, tuple[str, ...]] = {}
        for _, node, item in () if table is None else self._rows(table, "server", "item"):
            homes[item] = tuple(dict.fromkeys([*homes.get(item, ()), node]))
        if origin is not None:
            with located("--origin"):
                node = self._topology.node(origin)
            return homes | dict.fromkeys(self._unlisted(table, homes), (node,))
        if unserved := [item for item in self._items if item not in homes]:
            hint = did_you_mean(unserved[0], homes)
            raise InputError(
                f"These items have no server: {_listed(unserved)}.{hint} List them in the "
                "--servers table (item, server), or name one node for all with --origin."
            )
        return homes

    def sizes(self, table: Sizes | None, demand: DemandTable, default: str | float | None) -> Ints:
        """Bytes: from the table, or else from the demand, or else the default."""
        if isinstance(table, Mapping):
            listed = {item: _size(size, f"sizes[{item!r}]") for item, size in table.items()}
        else:
            amounts = {} if table is None else self._amounts(table, "item", "size")
            listed = {item: amount.value for item, amount in amounts.items()}
        unlisted = self._unlisted("sizes" if isinstance(table, Mapping) else table, listed)
        if unlisted and demand.size_problem:
            raise InputError(f"{demand.size_problem} --size-column none leaves these sizes unused.")
        if demand.size_note and any(item in demand.sizes for item in unlisted):
            warn(f"{demand.name}: {demand.size_note}")
        known = {**demand.sizes, **listed}
        size = np.array([known.get(item, 0) for item in self._items], np.int64)
        if not (unsized := [item for item in unlisted if item not in known]):
            return size
        lack = f"{len(unsized):,} item(s) have no size: {_listed(unsized)}."
        if default is not None:
            if size.any():
                warn(f"{lack} They were given the --object-size.")
            return np.where(size > 0, size, _size(default, "--object-size"))
        # A server's log gives no size for an object that it only answered with 304.
        if not (demand.sizes and demand.of_server):
            raise InputError(
                f"{lack} Capacities in bytes need them. Give a table with --sizes, the demand's "
                "column with --size-column, or one size for all that lack one with --object-size."
            )
        median = int(np.median(size[size > 0]))
        warn(f"{lack} They were given the median, {median:,} bytes; --object-size changes that.")
        return np.where(size > 0, size, median)

    def capacities(
        self, capacity: int | FilePath, attribute: str | None, *, sized: bool
    ) -> tuple[dict[str, int], bool]:
        """And whether they are bytes, as they must be if the user has `sized` the items."""
        graph, text = self._topology.graph, str(capacity)
        if not isinstance(capacity, str | os.PathLike):
            given = dict.fromkeys(graph, Amount(capacity, in_bytes=False))
        elif isinstance(capacity, str) and (text.isdecimal() or is_size(text)):
            with located("--capacity"):
                given = dict.fromkeys(graph, amount_in(text))
        elif os.path.exists(capacity):
            given = self._amounts(capacity, "node", "capacity")
        else:
            raise InputError(
                "--capacity must be a whole number of objects, a size such as 2TB, or a table; "
                f"got {text!r}."
            )
        if attribute and not nx.get_node_attributes(graph, attribute):
            known = sorted({key for attributes in graph.nodes.values() for key in attributes})
            raise InputError(
                f"No node of {self._topology.name} has the attribute {attribute!r}. "
                f"Give --capacity-attribute one of: {', '.join(known) or '(it has none)'}."
            )
        for node, value in nx.get_node_attributes(graph, attribute).items() if attribute else ():
            with located(f"The {attribute} of node {node!r}"):
                given[node] = amount_in(str(value), attribute or "")
        of_bytes = [f"that of {node!r} is in bytes" for node, own in given.items() if own.in_bytes]
        of_bytes += ["--sizes gives bytes"] * sized
        others = [node for node, own in given.items() if own.value and not own.in_bytes]
        if of_bytes and others:
            raise InputError(
                f"The capacity of {others[0]!r} counts objects, but {of_bytes[0]}. "
                "Give every capacity a unit, as in 2TB."
            )
        if not any(amount.value for amount in given.values()):
            warn("No node has a cache. Give them room with --capacity or --capacity-attribute.")
        return {node: amount.value for node, amount in given.items()}, bool(of_bytes)

    def _rows(self, path: FilePath, owner: str, role: str) -> Iterator[tuple[str, str, Any]]:
        """Each row's place, its owner (an item or a node), and its item or its `Amount`."""
        source = Source(path, self._options.encoding)
        table = headed_table(source, self._options, {key: _HEADERS[key] for key in (owner, role)})
        if not (rows := list(table.rows())):
            raise InputError(f"{source} has a header and no rows. Add some, or leave it out.")
        at = table.column[role]
        figures = ((line, split_unit(cells[at])[0]) for line, cells in rows if role != "item")
        decimal = table.decimal_mark(figures)
        for row in rows:
            name, item = table.label(row, owner), role == "item" and table.label(row, role)
            with located(place := table.at(row[0])):
                name = name if owner == "item" else self._topology.node(name)
                value = item or amount_in(row[1][at].strip(), table.header[at], decimal)
            yield place, name, value

    def _amounts(self, path: FilePath, owner: str, role: str) -> dict[str, Amount]:
        amounts: dict[str, Amount] = {}
        for place, name, amount in self._rows(path, owner, role):
            if role == "size" and not 0 < amount.value <= MOST_SIZE:
                raise InputError(f"{place}: a size is from 1 byte to 9 PB. Correct it.")
            if amounts.setdefault(name, amount).value != amount.value:
                raise InputError(f"{place}: {name!r} has another {role} above. Keep one.")
        return amounts

    def _unlisted(self, table: object, listed: Collection[str]) -> list[str]:
        """The requested items that have no row. Rows that match no request may then be mistyped."""
        unlisted = [item for item in self._items if item not in listed]
        requested = set(self._items) if unlisted and listed else listed
        if unmatched := [item for item in listed if item not in requested]:
            which = "no row matches" if len(unmatched) == len(listed) else "some rows do not match"
            hint = did_you_mean(unmatched[0], unlisted)
            warn(f"{table}: {which} a requested item: {_listed(unmatched)}.{hint}")
        return unlisted


def matching(patterns: Sequence[str], names: Sequence[str], *, note: bool = False) -> Mask:
    """By shell patterns. One that starts with a slash fits the path at any host."""
    found = np.zeros(len(names), bool)
    for pattern in patterns:
        host = r"(?:(?:\w+://)?[^/]*)?" if pattern.startswith("/") else ""
        fits = re.compile(host + fnmatch.translate(pattern)).match
        found |= (own := np.fromiter(map(bool, map(fits, names)), bool, len(names)))
        if note and not own.any():
            warn(f"--uncacheable {pattern!r} matches no item. It takes a pattern such as '/api/*'.")
    return found


def _size(given: str | float, place: str) -> int:
    with located(place):
        if (size := size_in_bytes(given)) > MOST_SIZE:
            raise InputError(f"{given!r} is over 9 PB, which is the limit. Check its unit.")
    return size


def _listed(names: list[str]) -> str:
    return some_of([repr(name) for name in names], 3)
