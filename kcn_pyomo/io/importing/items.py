"""Each item's servers and size, and whether it may be cached."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kcn_pyomo.arrays import Ints, Mask
from kcn_pyomo.errors import InputError, did_you_mean, located, some_of, warn
from kcn_pyomo.io.demand.demand_table import DemandTable
from kcn_pyomo.io.demand.node_tables import read_servers, read_sizes
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.text.units import MOST_SIZE, size_in_bytes
from kcn_pyomo.io.topologies.topology import Topology

Sizes = FilePath | Mapping[str, int | str]
"""A table (item, size), or each item's bytes or size such as "2MB"."""


def servers_of(
    items: Sequence[str],
    topology: Topology,
    table: FilePath | None,
    origin: str | None,
    options: FileOptions,
) -> dict[str, tuple[str, ...]]:
    """The table's items come first, whether or not they are requested."""
    homes = {} if table is None else read_servers(table, topology, options)
    unserved = [item for item in items if item not in homes]
    if origin is not None:
        with located("--origin"):
            node = topology.node(origin)
        _note_unmatched(table, homes, items, unserved)
        return homes | dict.fromkeys(unserved, (node,))
    if unserved:
        raise InputError(
            f"These items have no server: {_listed(unserved)}."
            f"{did_you_mean(unserved[0], homes)} List them in the --servers table (item, server), "
            "or name one node for all with --origin."
        )
    return homes


def sizes_of(
    items: Sequence[str],
    demand: DemandTable,
    table: Sizes | None,
    default: str | float | None,
    options: FileOptions,
) -> Ints:
    """Bytes: from the table, or else from the demand, or else the default."""
    if isinstance(table, Mapping):
        listed = {item: _size(size, f"sizes[{item!r}]") for item, size in table.items()}
    else:
        listed = {} if table is None else read_sizes(table, options)
    unlisted = [item for item in items if item not in listed]
    _note_unmatched("sizes" if isinstance(table, Mapping) else table, listed, items, unlisted)
    if unlisted and demand.size_problem:
        raise InputError(f"{demand.size_problem} --size-column none leaves these sizes unused.")
    if demand.size_note and any(item in demand.sizes for item in unlisted):
        warn(f"{demand.name}: {demand.size_note}")
    known = {**demand.sizes, **listed}
    size = np.array([known.get(item, 0) for item in items], np.int64)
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


def _note_unmatched(
    table: object, listed: Collection[str], items: Sequence[str], unlisted: Sequence[str]
) -> None:
    """Rows that match no request, while some requests match no row, are likely to be mistyped."""
    requested = set(items) if unlisted and listed else listed
    if unmatched := [item for item in listed if item not in requested]:
        which = "no row matches" if len(unmatched) == len(listed) else "some rows do not match"
        warn(
            f"{table}: {which} a requested item: {_listed(unmatched)}."
            f"{did_you_mean(unmatched[0], unlisted)}"
        )


def _listed(names: list[str]) -> str:
    return some_of([repr(name) for name in names], 3)
