"""kcn solve, stability, export, verify, evaluate and report."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.methods import Method, as_method
from kcn_pyomo.budget import checked_limit
from kcn_pyomo.cli import options as shared
from kcn_pyomo.cli.options import argument, check_outputs, keywords, option, output
from kcn_pyomo.cli.terminal import progress_line, say, show, show_json
from kcn_pyomo.errors import InputError, check_choice, warn

_COSTS = f"{shared.COSTS}. By default the solution's."
_FAIL = "Take the link between two nodes out, in both directions. Can be repeated."


def solve(
    context: typer.Context,
    instance: shared.InstanceName,
    method: Annotated[str, option("M", f"{shared.METHODS}.", "--method", "-m")] = "auto",
    cost: shared.CostName = "queue-size",
    gap: shared.Gap = 1e-4,
    time_limit: Annotated[
        float | None, option("S", "Seconds; with no work limit, 60 for auto and for a proof.")
    ] = None,
    work_limit: shared.WorkLimit = None,
    seed: shared.Seed = 0,
    steps: Annotated[
        int | None, option("K", "Steps of continuous greedy; by default 1000.")
    ] = None,
    rounding: Annotated[
        str | None, option("swap|pipage", "For continuous greedy; by default swap.")
    ] = None,
    linear_step: Annotated[
        str | None,
        option("highs|sort", "For continuous greedy; by default highs, or sort when large."),
    ] = None,
    bound: Annotated[bool, typer.Option(help="Certify a heuristic's placement too.")] = True,
    stages: Annotated[
        bool, typer.Option("--stages", help="Show what each stage took and found.")
    ] = False,
    proof: Annotated[
        Path | None, option("FILE", "Prove the gap in exact arithmetic, for kcn verify to check.")
    ] = None,
    survive: Annotated[
        str | None, option("links|caches|both", "Keep to --max-load after any one such failure.")
    ] = None,
    max_load: Annotated[float | None, option("L", "For --survive; by default 0.9.")] = None,
    current: shared.Current = None,
    refill: shared.Refill = None,
    as_json: shared.AsJson = False,
    file: Annotated[
        Path | None, output("Write the solution as JSON or .npz, or as .csv its placement.")
    ] = None,
    changes: Annotated[
        Path | None, option("FILE", "Write what each cache fetches and evicts as CSV.")
    ] = None,
    links: shared.LinksFile = None,
    sources: shared.SourcesFile = None,
    encoding: shared.Encoding = None,
) -> None:
    """Find a placement, and certify how good it is."""
    started = time.monotonic()
    from kcn_pyomo.cli import summaries
    from kcn_pyomo.cli.given_solution import with_current
    from kcn_pyomo.io.result_tables import write_changes, write_sources
    from kcn_pyomo.io.solution_file import solution_text
    from kcn_pyomo.network.instance import tables_of

    chosen = _configured(method, gap, steps=steps, rounding=rounding, linear_step=linear_step)
    checked_limit("The time limit", time_limit)
    checked_limit("The work limit", work_limit)
    check_outputs(file, changes, links, sources, proof)
    with progress_line("reading") as progress:
        network, deployed = with_current(kcn.load_instance(instance), current, refill, encoding)
        if current is None and not deployed and (refill or changes):
            warn("No placement is current, so the caches start empty. Name one with --current.")
        # Reading counts, but not Python's start, which outlasts the solving of a small instance.
        overhead = max(time.monotonic() - started - 2, 0)
        left = None if time_limit is None else max(time_limit - overhead, 0)
        asked = keywords(context, kcn.solve, time_limit=left, progress=progress)
        solution = kcn.solve(network, chosen, **asked)
    placement, after = solution.placement, None
    table = file if file is not None and file.suffix.lower() == ".csv" else None
    if file is not None and table is None:
        kcn.write_solution(solution, file)
    if placement is None:
        for path in filter(None, (table, changes, links, sources)):
            warn(f"There is no placement, so {path} is not written.")
    else:
        if table is not None:
            _write_table(placement, solution.routes, table)
        if changes is not None:
            write_changes(network, deployed, placement, changes)
        if links or sources or not as_json:
            routes = solution.routes or ([] if tables_of(network).has_choice else None)
            after = kcn.evaluate(network, placement, cost, routes=routes)
            if links is not None:
                kcn.write_links(after, links)
            if sources is not None:
                write_sources(after, sources)
    if as_json:
        more = {"stages": solution.stages} if stages else {}
        print(solution_text(solution, **more), end="")
    else:
        summaries.show_solved(network, instance, solution, after, deployed)
        if proof is not None:
            show(f"Wrote a proof of this to {proof}. Check it with: kcn verify {proof}")
        if stages:
            summaries.show_stages(solution)
    raise typer.Exit(130 if solution.stop_reason == "interrupted" else int(placement is None))


def _write_table(placement: Mapping[Any, Any], routes: Sequence[object] | None, file: Path) -> None:
    kcn.write_placement(placement, file)
    if routes:
        warn(f"{file} holds the placement, and not its routes. --json gives both.")


def _configured(name: str, gap: float, **options: Any) -> Method:
    method = replace(as_method(name), gap=gap)
    given = {key: value for key, value in options.items() if value is not None}
    if isinstance(method, kcn.ContinuousGreedy):
        return replace(method, **given)
    kcn.ContinuousGreedy(**given)  # a bad value is an error even where it is not used
    for key in given:
        warn(f"--{key.replace('_', '-')} is for continuous greedy, and {method.name} ignores it.")
    return method


def stability(
    context: typer.Context,
    instance: shared.InstanceName,
    gap: shared.Gap = 1e-4,
    time_limit: Annotated[float, option("S", "Seconds.")] = 60.0,
    work_limit: shared.WorkLimit = None,
    as_json: shared.AsJson = False,
    file: Annotated[
        Path | None, output("Write the placement as CSV, or as .npz with routes.")
    ] = None,
) -> None:
    """Find how far all demand can grow before no placement is stable."""
    from kcn_pyomo.cli.summaries import show_stability
    from kcn_pyomo.io.array_file import is_named_npz
    from kcn_pyomo.io.solution_file import bare_solution

    check_outputs(file)
    with progress_line("reading") as progress:
        network = kcn.load_instance(instance)
        result = kcn.stability(network, progress=progress, **keywords(context, kcn.stability))
    if file is not None and is_named_npz(file):
        kcn.write_solution(bare_solution(result.placement, result.routes), file)
    elif file is not None:
        _write_table(result.placement, result.routes, file)
    if as_json:
        show_json(vars(result))
    else:
        show_stability(network, instance, result)
    raise typer.Exit(130 if result.stop_reason == "interrupted" else 0)


def export(
    instance: shared.InstanceName,
    file: Annotated[Path, output("The model, as .mps or .lp.")],
    cost: shared.CostName = "queue-size",
    tangent_error: Annotated[
        float, option("E", "The share of the cost by which the objective may fall short.")
    ] = 1e-3,
) -> None:
    """Write the MILP as MPS or LP, with a map of its columns."""
    from kcn_pyomo.report.wording import at_most

    network = kcn.load_instance(instance)
    written = kcn.export_model(network, file, cost=cost, tangent_error=tangent_error)
    show(f"Wrote {file}, and its map of columns to {written.column_map}.")
    show(f"Its objective is below the true {cost} by at most {at_most(written.tangent_error)}.")
    if written.objective_scale != 1:
        say(f"Note: the objective is tiny, so it is multiplied by {written.objective_scale:g}.")


def verify(
    proof: Annotated[Path, argument("PROOF", "A file that kcn solve --proof wrote.")],
    instance: Annotated[
        str | None, option("FILE", "Check too that it is about this file or built-in instance.")
    ] = None,
    as_json: shared.AsJson = False,
) -> None:
    """Check a proof, in exact arithmetic. Exit with 0 if it holds, 1 if not, 2 if it is none."""
    found = kcn.verify(proof, None if instance is None else kcn.load_instance(instance))
    hopeless = found.lower_bound == math.inf
    keys, among = asdict(found), ""
    if found.survive:
        among = f" that keeps to a load of {found.max_load} after each failure ({found.survive})"
    else:
        del keys["survive"], keys["max_load"]
    if as_json:
        show_json(keys | ({"lower_bound": "inf"} if hopeless else {}))
    elif not found.valid:
        show(f"Not proved: {found.reason}.", bold=True)
    elif hopeless:
        show(f"Proved: no placement{among} is stable.", bold=True)
    else:
        show(f"Proved: no placement{among} costs less than {found.lower_bound!r}.", bold=True)
        if found.cost is not None:
            show(f"Its own is feasible and costs at most {found.cost!r}, a gap of {found.gap:.2g}.")
    raise typer.Exit(0 if found.valid else 1)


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
