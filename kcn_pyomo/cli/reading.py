"""The flags that say how to read a file, declared once for every command that reads one."""

import os
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import Encoding, option

Command = Callable[..., None]
Given = dict[str, Any]
"""The flags of one group that are set."""

LOGS = (
    "A log, a folder or a quoted pattern. Repeatable. For one log per site, write NODE=FILE, or a "
    "pattern such as 'logs/{site}.log*'."
)


def flag(name: str, metavar: str, help: str, kind: Any = str, default: object = None) -> Parameter:
    annotation = Annotated[kind | None, option(metavar, help)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _column(role: str, of: str) -> Parameter:
    return flag(f"{role}_column", "COLUMN", f"The header or number of the column of {of}.")


TABLE = (
    Parameter("encoding", Parameter.KEYWORD_ONLY, default=None, annotation=Encoding),
    flag("decimal", ".|,", "The decimal mark, where it is in doubt."),
    flag("delimiter", "CHAR", "A character, tab or space."),
    flag("sheet", "NAME", "The sheet of a workbook."),
)
DEMAND = (
    *TABLE,
    flag("duration", "S", "Seconds that the counts or log cover.", float),
    flag("time_format", "FORMAT", "s, ms, us, ns, days, or as %d/%m/%Y %H:%M."),
    _column("source", "sources"),
    _column("item", "items"),
    _column("rate", "rates or counts"),
    _column("time", "times"),
    _column("date", "dates, beside times of day"),
    _column("size", "object sizes"),
    _column("method", "methods"),
    _column("status", "status codes"),
    _column("query", "query strings"),
    _column("host", "hosts"),
    flag("log_format", "STRING", "nginx's log_format or Apache's LogFormat, in single quotes."),
    flag("methods", "LIST|all", "The methods that count; in a web log, GET."),
    flag("statuses", "LIST|all", "The status codes that count; in a web log, 200,206,304."),
    flag("query", "keep|drop", "Query strings in items' names; they are kept."),
    flag("hosts", "keep|drop", "Hosts in items' names; kept if there are several."),
    flag("totals", "keep|drop", "Rows named like totals; dropped if they add up."),
)
TOPOLOGY = (
    flag("node_names", "label|id", "How nodes are named; by label if any."),
    _column("from", "links' first ends"),
    _column("to", "links' second ends"),
    _column("bandwidth", "bandwidths"),
    _column("weight", "routing weights"),
    _column("latency", "latencies"),
    _column("price", "prices"),
    flag("bandwidth_unit", "UNIT", "The unit of bare bandwidths, as Mbps."),
    flag("latency_unit", "UNIT", "The unit of bare latencies, as ms."),
    flag("price_unit", "UNIT", "What bare prices are per, as GB."),
    flag("topology_format", "NAME", "links, matrix, counted or adjacency-list, if in doubt."),
)


def with_flags(**groups: tuple[Parameter, ...]) -> Callable[[Command], Command]:
    """Typer sees each flag of these groups, and the command gets each group as one `Given`."""

    def declared(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                values = {each.name: given.pop(each.name) for each in group}
                given[name] = {key: value for key, value in values.items() if value is not None}
            command(**given)

        own = [each for name, each in signature(command).parameters.items() if name not in groups]
        flags = [*own, *(each for group in groups.values() for each in group)]
        vars(run)["__signature__"] = Signature(flags)
        run.__annotations__ = {each.name: each.annotation for each in flags}
        return run

    return declared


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
