"""kcn evaluate and report."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import kcn_pyomo as kcn
from kcn_pyomo.cli import options as shared
from kcn_pyomo.cli.options import check_outputs, keywords, option, output
from kcn_pyomo.cli.terminal import progress_line, show, show_json
from kcn_pyomo.errors import InputError, check_choice, warn

_COSTS = f"{shared.COSTS}. By default the solution's."
_FAIL = "Take the link between two nodes out, in both directions. Can be repeated."


class EvaluateCommand(TyperCommand):
    """Typer can declare an option that repeats or one with two values, and --fail is both."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        next(parameter for parameter in self.params if parameter.name == "fail").nargs = 2


def evaluate(
    context: typer.Context,
    instance: shared.InstanceName,
    solution: shared.SolutionFile,
    cost: Annotated[str | None, option("COST", _COSTS)] = None,
    fail: Annotated[  # Typer gives the parser a pair, or in older versions each of its ends
        list[str] | None, typer.Option(metavar="A B", parser=lambda ends: ends, help=_FAIL)
    ] = None,
    down: Annotated[
        list[str] | None, option("NODE", "Take a node's cache out. Can be repeated.")
    ] = None,
    each_failure: Annotated[
        str | None, option("links|caches|both", "Try each single failure, and list the worst.")
    ] = None,
    routes: Annotated[
        str | None, option("given|best", "By default the solution's, if made for this instance.")
    ] = None,
    as_json: shared.AsJson = False,
    links: shared.LinksFile = None,
    sources: shared.SourcesFile = None,
    encoding: shared.Encoding = None,
) -> None:
    """Price a placement: cost, stability, loads and hit ratios."""
    from kcn_pyomo.cli.given_solution import load_priced
    from kcn_pyomo.cli.summaries import show_evaluation
    from kcn_pyomo.io.result_tables import write_sources

    faults: dict[str, Any] = {"fail": fail or (), "down": down or ()}
    check_choice("--routes", "best" if routes is None else routes, ("given", "best"))
    if (fail or down) and routes == "given":
        raise InputError("Requests are routed anew around a failure. Leave out --routes.")
    check_outputs(links, sources)
    with progress_line("evaluating"):
        network = kcn.load_instance(instance)
        given, after = load_priced(solution, network, encoding, "best" if fail or down else routes)
        cost, placement = cost or given.cost_function, given.placement or {}
        # With no routes to take as given, every request follows its own path.
        taken = (given.routes or []) if routes == "given" else given.routes
        if after is None or after.cost_function != cost or each_failure is not None:
            asked = keywords(context, kcn.evaluate, routes=taken, **faults)
            after = kcn.evaluate(network, placement, cost, **asked)
    if links is not None:
        kcn.write_links(after, links)
    if sources is not None:
        write_sources(after, sources)
    if as_json:
        if taken is None and after.routes is not None:
            warn("The best routing for this placement was found, and is priced here.")
        show_json(_content(kcn.evaluate(network, network.pinned, cost, **faults), after))
    else:
        show_evaluation(network, instance, placement, after, routing_found=taken is None, **faults)


def _content(before: "kcn.Evaluation", after: "kcn.Evaluation") -> dict[str, Any]:
    caches = {node: asdict(c) | {"hit_ratio": c.hit_ratio} for node, c in after.caches.items()}
    content = {"baseline_cost": before.cost, "gain": before.cost - after.cost, **vars(after)}
    content |= {"links": list(after.links.values()), "caches": caches}
    return {key: value for key, value in content.items() if key != "failures" or value is not None}


def report(
    instance: shared.InstanceName,
    solution: shared.SolutionFile,
    file: Annotated[Path, output("The HTML page to write.")],
    current: shared.Current = None,
    refill: shared.Refill = None,
    encoding: shared.Encoding = None,
) -> None:
    """Write an HTML page with figures, maps and the certificate."""
    from kcn_pyomo.cli.given_solution import load_solution, with_current

    with progress_line("drawing"):
        network = with_current(kcn.load_instance(instance), current, refill, encoding)[0]
        kcn.write_report(network, load_solution(solution, network, encoding)[0], file)
    show(f"Wrote {file}.")
