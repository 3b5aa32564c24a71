"""Arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from kcn_pyomo.errors import InputError


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def output(help: str, metavar: str = "FILE") -> Any:
    return option(metavar, help, "--output", "-o")


def keywords(context: typer.Context, function: Callable[..., Any], **instead: Any) -> Any:
    """The command's options that are this function's keywords, under the same names."""
    taken = function.__kwdefaults__ or {}
    return {name: value for name, value in context.params.items() if name in taken} | instead


def check_outputs(*paths: Path | None) -> None:
    """Fail before the work, and not after it, if a result could not be saved."""
    from kcn_pyomo.io.atomic import check_writable

    seen = set()
    for path in filter(None, paths):
        check_writable(path)
        if path.resolve() in seen and (path.is_file() or not path.exists()):
            raise InputError(f"Two results would be written to {path}. Give each its own file.")
        seen.add(path.resolve())


COSTS = (
    "queue-size, delay, link-delay, load, wait-probability, price, or a sum such as "
    "'delay + 50*price'"
)
METHODS = "auto, exact, relax, greedy, random, cgt, cgt<order>, cg-ps<order> or cg-rs<samples>"
INSTANCES = "An instance file (JSON or .npz), or a built-in name such as path, geant or er:uniform."
SOLUTIONS = "A solution file (JSON or .npz), or a table with the columns node and item."
TOPOLOGIES = (
    "A table of links, an adjacency matrix or list, GraphML, GML, node-link JSON, DOT, SNDlib, "
    "REPETITA, Rocketfuel, BRITE, Inet, ndnSIM, Mini-NDN, or a topohub name such as "
    "topozoo/Geant2012."
)

InstanceFile = Annotated[
    Path, output("The instance file to write: JSON, or arrays if it ends in .npz.")
]
InstanceName = Annotated[str, argument("INSTANCE", INSTANCES)]
SolutionFile = Annotated[Path, argument("SOLUTION", SOLUTIONS)]
CostName = Annotated[str, option("COST", f"{COSTS}.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")]
Seed = Annotated[int, option("N", "Seed for the random draws.")]
Gap = Annotated[float, option("G", "The relative gap that counts as optimal.")]
WorkLimit = Annotated[
    float | None, option("W", "About seconds of one core, with the same result on a busy machine.")
]
Current = Annotated[
    Path | None, option("SOLUTION", "The placement now deployed: a solution file or a table.")
]
Refill = Annotated[
    str | None, option("SIZE", "The most that each cache may fetch: a count, or bytes as 200GB.")
]
LinksFile = Annotated[Path | None, option("FILE", "Write each link's load and delay as CSV.")]
SourcesFile = Annotated[Path | None, option("FILE", "Write which nodes answer each source as CSV.")]
Encoding = Annotated[
    str | None, option("NAME", "The code page of files not in Unicode, as cp1251.")
]
