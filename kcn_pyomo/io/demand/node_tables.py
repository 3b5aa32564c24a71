"""The small tables that go with a topology: servers, cache capacities and object sizes."""

from collections.abc import Callable

from kcn_pyomo.errors import InputError, located, some_of
from kcn_pyomo.io.demand.headings import ITEM_NAMES, NODE_NAMES, SIZE_NAMES, Amount, amount_in
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.rows import Row
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.io.text.table import Roles, Table
from kcn_pyomo.io.text.units import MOST_SIZE, decimal_mark, split_unit
from kcn_pyomo.io.topologies.topology import Topology

_SERVER_ROLES = {
    "server": ("server", "servers", "origin", "producer", "host", *NODE_NAMES),
    "item": ITEM_NAMES,
}
_ROOM_NAMES = ("capacity", "slots", "cachesize", "size", "objects", "storage", "disk")
_CAPACITY_ROLES = {
    "node": (*NODE_NAMES, "id", "name", "label"),
    "capacity": [name + unit for unit in ("", "bytes", "mb", "gb", "tb", "mib", "gib", "tib")
                 for name in _ROOM_NAMES],
}  # fmt: skip
_SIZE_ROLES = {"item": ITEM_NAMES, "size": SIZE_NAMES}


def headed_table(source: Source, options: FileOptions, roles: Roles) -> Table:
    """A table that must name all its columns."""
    general = FileOptions(encoding=options.encoding, decimal=options.decimal)
    table = Table(source, general, roles, required=roles)
    if not table.header:
        line, first = table.first_row()
        raise InputError(
            f"{table.at(line)} must be a header with the columns {' and '.join(roles)}, but it "
            f"has {some_of([repr(cell) for cell in first])}. Add or rename the header."
        )
    return table


def read_servers(
    path: FilePath, topology: Topology, options: FileOptions
) -> dict[str, tuple[str, ...]]:
    """An item with several servers has a row for each."""
    table = headed_table(Source(path, options.encoding), options, _SERVER_ROLES)
    servers: dict[str, tuple[str, ...]] = {}
    for row in _rows(table):
        item, node = table.label(row, "item"), _node(table, row, "server", topology)
        if node not in (own := servers.get(item, ())):
            servers[item] = (*own, node)
    return servers


def read_capacities(path: FilePath, topology: Topology, options: FileOptions) -> dict[str, Amount]:
    table = headed_table(Source(path, options.encoding), options, _CAPACITY_ROLES)
    return _amounts(table, "capacity", lambda row: _node(table, row, "node", topology))


def read_sizes(path: FilePath, options: FileOptions) -> dict[str, int]:
    """A size with no unit is in bytes."""
    table = headed_table(Source(path, options.encoding), options, _SIZE_ROLES)
    amounts = _amounts(table, "size", lambda row: table.label(row, "item"))
    return {item: amount.value for item, amount in amounts.items()}


def _rows(table: Table) -> list[Row]:
    if not (rows := list(table.rows())):
        raise InputError(f"{table.source} has a header and no rows. Add some, or leave it out.")
    return rows


def _node(table: Table, row: Row, role: str, topology: Topology) -> str:
    name = table.label(row, role)
    with located(table.at(row[0])):
        return topology.node(name)


def _amounts(table: Table, role: str, owner: Callable[[Row], str]) -> dict[str, Amount]:
    rows, at, amounts = _rows(table), table.column[role], dict[str, Amount]()
    heading = table.header[at]
    decimal = decimal_mark(table, ((line, split_unit(cells[at])[0]) for line, cells in rows))
    for row, name in zip(rows, map(owner, rows), strict=True):
        with located(table.at(row[0])):
            amount = amount_in(row[1][at].strip(), heading, decimal)
            if role == "size" and not 0 < amount.value <= MOST_SIZE:
                raise InputError("a size is from 1 byte to 9 PB. Correct it.")
            if amounts.setdefault(name, amount).value != amount.value:
                raise InputError(f"{name!r} has another {role} above. Keep one.")
    return amounts
