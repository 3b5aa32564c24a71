"""kcn generate."""

from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import TOPOLOGIES, InstanceFile, Seed, argument, option
from kcn_pyomo.cli.terminal import progress_line
from kcn_pyomo.cli.written_instance import write_and_show
from kcn_pyomo.io.atomic import check_writable


def generate(
    name: Annotated[
        str,
        argument(
            "NAME",
            "er, er-20q, hc, hc-20q, star, path, dtelekom (a stand-in), abilene or geant; or a "
            f"topology: {TOPOLOGIES}",
        ),
    ],
    file: InstanceFile,
    demand: Annotated[str, option("power-law|uniform", "How items are drawn.")] = "power-law",
    seed: Seed = 0,
    nodes: Annotated[int | None, option("N", "Nodes of a synthetic graph.")] = None,
    items: Annotated[int | None, option("N", "Items in the catalogue; by default 300.")] = None,
    requests: Annotated[
        int | None, option("N", "Requests, each of rate 1; by default 1000.")
    ] = None,
    sources: Annotated[
        int | None, option("N", "Nodes that requests start at; by default 4.")
    ] = None,
    capacity: Annotated[
        str | None,
        option("N|SIZE", "Objects at each node, by default 3; or a size, as 50MB, to draw sizes."),
    ] = None,
    exponent: Annotated[
        float | None, option("X", "Exponent of the power law; by default 1.2.")
    ] = None,
    load: Annotated[
        float | None, option("X", "Highest load with empty caches; by default 1/1.05.")
    ] = None,
    fast_rate: Annotated[
        float | None, option("M", "Fast links' rate in path and abilene; by default 200.")
    ] = None,
    size_sigma: Annotated[
        float | None,
        option("X", "Draw lognormal(0, X) sizes in MB; by default 1.5 if --capacity is a size."),
    ] = None,
    latency: Annotated[
        bool,
        typer.Option("--latency", help="Give links the file's latency, or that of their length."),
    ] = False,
    paths: Annotated[int, option("K", "Let requests take any of K shortest paths.")] = 1,
    nearby: Annotated[int, option("N", "Let requests go to the N nearest other caches.")] = 0,
    routing: Annotated[str | None, option("any", "Let requests take any path to any copy.")] = None,
) -> None:
    """Make an instance by the paper's recipe. What is left out takes the paper's value."""
    check_writable(file)
    with progress_line("generating"):
        instance = kcn.generate(
            name,
            demand=demand,
            seed=seed,
            nodes=nodes,
            items=items,
            requests=requests,
            sources=sources,
            capacity=_count_or_size(capacity),
            exponent=exponent,
            load=load,
            fast_rate=fast_rate,
            size_sigma=size_sigma,
            latency=latency,
            paths=paths,
            nearby=nearby,
            routing=routing,
        )
    write_and_show(instance, file)


def _count_or_size(text: str | None) -> int | str | None:
    try:
        return None if text is None else int(text)
    except ValueError:
        return text
