"""kcn evaluate."""

import dataclasses
import math
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import (
    COSTS,
    AsJson,
    Encoding,
    InstanceName,
    LinksFile,
    SolutionFile,
    SourcesFile,
    check_outputs,
    option,
)
from kcn_pyomo.cli.terminal import progress_line, show_json
from kcn_pyomo.errors import InputError, check_choice, warn


class EvaluateCommand(TyperCommand):
    """Typer can declare an option that repeats or one with two values, and --fail is both."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        next(parameter for parameter in self.params if parameter.name == "fail").nargs = 2


def evaluate(
    instance: InstanceName,
    solution: SolutionFile,
    cost: Annotated[str | None, option("COST", f"{COSTS}. By default the solution's.")] = None,
    fail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A B",
            parser=lambda ends: ends,
            help="Take the link between two nodes out, in both directions. Can be repeated.",
        ),
    ] = None,
    down: Annotated[
        list[str] | None, option("NODE", "Take a node's cache out. Can be repeated.")
    ] = None,
    each_failure: Annotated[
        str | None, option("links|caches|both", "Try each single failure, and list the worst.")
    ] = None,
    routes: Annotated[
        str | None,
        option("given|best", "By default the solution's routes, if they are for this instance."),
    ] = None,
    as_json: AsJson = False,
    links: LinksFile = None,
    sources: SourcesFile = None,
    encoding: Encoding = None,
) -> None:
    """Price a placement: cost, stability, loads and hit ratios."""
    from kcn_pyomo.cli.given_solution import load_priced
    from kcn_pyomo.io.result_tables import write_sources

    failed = [(ends[0], ends[1]) for ends in fail or ()]
    faults: dict[str, Any] = {"fail": failed, "down": down or ()}
    check_choice("--routes", "best" if routes is None else routes, ("given", "best"))
    if (failed or down) and routes == "given":
        raise InputError("Requests are routed anew around a failure. Leave out --routes.")
    check_outputs(links, sources)
    with progress_line("evaluating"):
        network = kcn.load_instance(instance)
        given, placement, after = load_priced(
            solution, network, encoding, "best" if failed or down else routes
        )
        cost, taken = cost or given.cost_function, given.routes
        if routes == "given" and taken is None:
            taken = []  # every request follows its own path
        if after is None or after.cost_function != cost or each_failure is not None:
            after = kcn.evaluate(
                network, placement, cost, routes=taken, each_failure=each_failure, **faults
            )
    if links is not None:
        kcn.write_links(after, links)
    if sources is not None:
        write_sources(after, sources)
    if as_json:
        if taken is None and after.routes is not None:
            warn("The best routing for this placement was found, and is priced here.")
        show_json(_content(kcn.evaluate(network, network.pinned, cost, **faults), after))
    else:
        from kcn_pyomo.cli.summaries import show_evaluation

        show_evaluation(network, instance, placement, after, routing_found=taken is None, **faults)


def _content(before: "kcn.Evaluation", after: "kcn.Evaluation") -> dict[str, Any]:
    change = {"baseline_cost": before.cost, "gain": before.cost - after.cost}
    parts = {
        "links": [_finite(dataclasses.asdict(link)) for link in after.links.values()],
        "caches": {
            node: {**dataclasses.asdict(cache), "hit_ratio": cache.hit_ratio}
            for node, cache in after.caches.items()
        },
        "sources": {node: _finite(dataclasses.asdict(s)) for node, s in after.sources.items()},
    }
    content = _finite({**change, **vars(after), **parts})
    return {key: value for key, value in content.items() if key != "failures" or value is not None}


def _finite(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()
    }
