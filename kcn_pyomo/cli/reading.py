"""The flags that say how to read a file, declared once for every command that reads one."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Annotated, Any

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import Encoding, option

LOGS = (
    "A log, a folder or a quoted pattern. Repeatable. For one log per site, write NODE=FILE, or a "
    "pattern such as 'logs/{site}.log*'."
)


def _column(of: str) -> Any:
    return option("COLUMN", f"The header or number of the column of {of}.")


@dataclass(frozen=True)
class Flags:
    """A group of flags. A field that is named `ROLE_column` picks the column for that role."""

    def columns(self) -> dict[str, str]:
        named = {key: name for key, name in vars(self).items() if key.endswith("_column") and name}
        return {key.removesuffix("_column"): name for key, name in named.items()}


@dataclass(frozen=True)
class TableFlags(Flags):
    encoding: Encoding = None
    decimal: Annotated[str | None, option(".|,", "The decimal mark, where it is in doubt.")] = None
    delimiter: Annotated[str | None, option("CHAR", "A character, tab or space.")] = None
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None

    def options(self, columns: dict[str, str] | None = None) -> "kcn.FileOptions":
        known = {field.name for field in fields(kcn.FileOptions)}
        given = {key: value for key, value in vars(self).items() if key in known}
        return kcn.FileOptions(columns=self.columns() if columns is None else columns, **given)


@dataclass(frozen=True)
class DemandFlags(TableFlags):
    duration: Annotated[float | None, option("S", "Seconds that the counts or log cover.")] = None
    time_format: Annotated[
        str | None, option("FORMAT", "s, ms, us, ns, days, or as %d/%m/%Y %H:%M.")
    ] = None
    source_column: Annotated[str | None, _column("sources")] = None
    item_column: Annotated[str | None, _column("items")] = None
    rate_column: Annotated[str | None, _column("rates or counts")] = None
    time_column: Annotated[str | None, _column("times")] = None
    date_column: Annotated[str | None, _column("dates, beside times of day")] = None
    size_column: Annotated[str | None, _column("object sizes")] = None
    method_column: Annotated[str | None, _column("methods")] = None
    status_column: Annotated[str | None, _column("status codes")] = None
    query_column: Annotated[str | None, _column("query strings")] = None
    host_column: Annotated[str | None, _column("hosts")] = None
    log_format: Annotated[
        str | None, option("STRING", "nginx's log_format or Apache's LogFormat, in single quotes.")
    ] = None
    methods: Annotated[
        str | None, option("LIST|all", "The methods that count; in a web log, GET.")
    ] = None
    statuses: Annotated[
        str | None, option("LIST|all", "The status codes that count; in a web log, 200,206,304.")
    ] = None
    query: Annotated[
        str | None, option("keep|drop", "Query strings in items' names; they are kept.")
    ] = None
    hosts: Annotated[
        str | None, option("keep|drop", "Hosts in items' names; kept if there are several.")
    ] = None
    totals: Annotated[
        str | None, option("keep|drop", "Rows named like totals; dropped if they add up.")
    ] = None


@dataclass(frozen=True)
class TopologyFlags(Flags):
    node_names: Annotated[
        str | None, option("label|id", "How nodes are named; by label if any.")
    ] = None
    from_column: Annotated[str | None, _column("links' first ends")] = None
    to_column: Annotated[str | None, _column("links' second ends")] = None
    bandwidth_column: Annotated[str | None, _column("bandwidths")] = None
    weight_column: Annotated[str | None, _column("routing weights")] = None
    latency_column: Annotated[str | None, _column("latencies")] = None
    price_column: Annotated[str | None, _column("prices")] = None
    bandwidth_unit: Annotated[
        str | None, option("UNIT", "The unit of bare bandwidths, as Mbps.")
    ] = None
    latency_unit: Annotated[str | None, option("UNIT", "The unit of bare latencies, as ms.")] = None
    price_unit: Annotated[str | None, option("UNIT", "What bare prices are per, as GB.")] = None
    topology_format: Annotated[
        str | None, option("NAME", "links, matrix, counted or adjacency-list, if in doubt.")
    ] = None

    def read(self, name: str, table: TableFlags) -> "kcn.Topology":
        given: dict[str, Any] = {
            key.removeprefix("topology_"): value
            for key, value in vars(self).items()
            if not key.endswith("_column")
        }
        return kcn.read_topology(name, options=table.options(self.columns()), **given)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a group of `Flags` as one parameter. Typer sees each field as a flag."""
    parameters = inspect.signature(command).parameters
    groups = {
        name: parameter.annotation
        for name, parameter in parameters.items()
        if isinstance(parameter.annotation, type) and issubclass(parameter.annotation, Flags)
    }
    spread = [parameter for name, parameter in parameters.items() if name not in groups]
    for group in groups.values():
        spread += inspect.signature(group).parameters.values()

    @wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    by_name = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in spread]
    vars(run)["__signature__"] = inspect.Signature(by_name)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    return run


def log_paths(given: list[str]) -> list[str] | dict[str, list[str]]:
    """The files of a repeated flag, by site if they are written as NODE=FILE."""
    by_site: dict[str, list[str]] = {}
    plain = []
    for text in given:
        site, _, file = text.partition("=")
        # Folders of partitioned data are named like logs/day=1.
        if not (site and file) or os.path.exists(text) or os.path.isdir(os.path.dirname(site)):
            plain.append(text)
        else:
            by_site.setdefault(site, []).append(os.path.expanduser(file))
    if plain and by_site:
        raise kcn.InputError(
            f"{plain[0]} has no site, but other files do. Write each as NODE=FILE, or none."
        )
    return by_site or plain
