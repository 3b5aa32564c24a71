"""kcn generate, bench, paper and worst-case."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.budget import Budget
from kcn_pyomo.cli import options as shared
from kcn_pyomo.cli.importing import write_and_show
from kcn_pyomo.cli.options import argument, check_outputs, keywords, option, output
from kcn_pyomo.cli.terminal import progress_line, say, show, show_json, show_table
from kcn_pyomo.errors import InputError

Folder = Annotated[Path, output("The folder for results. Run again to resume.", "DIR")]
Seeds = Annotated[int, option("N", "Runs of each method, with seeds from 0.")]
Workers = Annotated[int, option("N", "Local processes to run on.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Run on this Dask scheduler's workers.")]
_METHOD = f"{shared.METHODS}; or your own FILE.py:FUNCTION."
_METHODS = f"{_METHOD} Repeatable; by default greedy, cgt and random."
_GRAPH = (
    "er, er-20q, hc, hc-20q, star, path, dtelekom (a stand-in), abilene or geant; or a topology: "
    + shared.TOPOLOGIES
)
_VARY = (
    "Draw instances on each topology, with these values of an option of kcn generate, or of rate, "
    "a factor on all demand. Repeatable."
)


def generate(
    context: typer.Context,
    name: Annotated[str, argument("NAME", _GRAPH)],
    file: shared.InstanceFile,
    demand: Annotated[str, option("power-law|uniform", "How items are drawn.")] = "power-law",
    seed: shared.Seed = 0,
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
    check_outputs(file)
    given = keywords(context, kcn.generate, capacity=capacity and _value(capacity))
    with progress_line("generating"):
        instance = kcn.generate(name, **given)
    write_and_show(instance, file)


def bench(
    context: typer.Context,
    folder: Folder,
    instances: Annotated[list[str] | None, argument("[INSTANCE]...", shared.INSTANCES)] = None,
    suite: Annotated[
        str | None, option("hard", "Add the hard instances, with their best known costs.")
    ] = None,
    methods: Annotated[list[str] | None, option("M", _METHODS, "--method", "-m")] = None,
    seeds: Seeds = 1,
    vary: Annotated[list[str] | None, option("OPTION=A,B,...", _VARY)] = None,
    instance_seeds: Annotated[
        int | None, option("N", "Instances to draw for each topology and combination of values.")
    ] = None,
    cost: shared.CostName = "queue-size",
    time_limit: Annotated[float | None, option("S", "Seconds for each run.")] = None,
    optimum_time_limit: Annotated[float, option("S", "Seconds to seek each optimum.")] = 60.0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    latex: Annotated[Path | None, option("FILE", "Write the summary as a LaTeX table.")] = None,
    proofs: Annotated[
        bool, typer.Option("--proofs", help="Write a proof of each optimum.")
    ] = False,
) -> None:
    """Measure methods, yours too, against the certified optimum."""
    given = keywords(context, kcn.bench, vary=_varied(vary or []))
    given |= {"methods": methods} if methods else {}
    with progress_line() as progress:
        rows = kcn.bench(instances or (), output=folder, progress=progress, **given)
    _show_bench(rows, folder)
    if latex is not None:
        show(f"Wrote {latex}.")


def paper(
    context: typer.Context,
    folder: Folder,
    methods: Annotated[
        list[str] | None, option("M", "Repeatable; by default the paper's six.", "--method", "-m")
    ] = None,
    seeds: Seeds = 1,
    steps: Annotated[int, option("K", "Steps of continuous greedy.")] = 1000,
    workers: Workers = 1,
    scheduler: Scheduler = None,
) -> None:
    """Rerun the paper's evaluation, with the optimum added."""
    from kcn_pyomo.benchmarking.paper import rerun_paper

    with progress_line() as progress:
        rows = rerun_paper(folder, progress=progress, **keywords(context, rerun_paper))
    _show_bench(rows, folder)


def worst_case(
    method: Annotated[str, argument("METHOD", _METHOD)],
    file: shared.InstanceFile,
    nodes: Annotated[int, option("N", "The most nodes.")] = 5,
    items: Annotated[int, option("N", "The most items.")] = 3,
    cost: shared.CostName = "queue-size",
    time_limit: Annotated[float, option("S", "Seconds, for all of it.")] = 60.0,
    seed: shared.Seed = 0,
    as_json: shared.AsJson = False,
) -> None:
    """Search small instances for a method's lowest ratio, and prove the optimum of the worst."""
    from kcn_pyomo.benchmarking.worst_case import find_worst_case
    from kcn_pyomo.report.wording import extent

    with progress_line() as progress:
        budget = Budget(time_limit, progress)
        instance, found = find_worst_case(method, file, (nodes, items), cost, seed, budget)
    if as_json:
        show_json(found)
    else:
        mean = ", as the mean of {runs} fresh seeds, ± {ratio_ci95:.3f}" * (found["runs"] > 1)
        share = f"{found['ratio']:.4f} of the best gain{mean.format(**found)}"
        show(f"{method} has {share}.", bold=True)
        costs = (found[key] for key in ("cost", "best_cost", "baseline_cost"))
        show("It costs {:.6g}, the optimum {:.6g}, and empty caches {:.6g}.".format(*costs))
        show(f"Wrote {file} ({extent(instance)}), and {found['proof']}.")
    raise typer.Exit(130 if budget.interrupted else 0)


def _value(text: str) -> object:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _varied(given: list[str]) -> dict[str, list[object]]:
    varied: dict[str, list[object]] = {}
    for name, _, values in (each.partition("=") for each in given):
        if not all(texts := [text.strip() for text in values.split(",")]):
            raise InputError(f"--vary {name} lacks a value. Write it as in --vary capacity=1,2,4.")
        varied.setdefault(name.strip().replace("-", "_"), []).extend(map(_value, texts))
    return varied


def _show_bench(rows: Sequence["kcn.BenchRow"], folder: Path) -> None:
    from kcn_pyomo.benchmarking.results import pairs, summarise, table

    for records in filter(None, (summary := summarise(rows), pairs(rows))):
        show_table(*table(records))
        show()
    show("ratio: share of the best gain. excess: cost above the best. Both are means of the runs.")
    if any(row["cost_ci95"] is not None for row in summary):
        over = " over the instances" * any(row["instances"] > 1 for row in summary)
        show(f"After a ± comes half the width of the 95% confidence interval{over}.")
    if any(row["failed"] for row in summary):
        show("A method has no means where any of its runs gave no stable placement.")
    beaten = sorted((row for row in rows if row.beats_known), key=lambda row: -(row.cost or 0))
    for row in {row.instance: row for row in beaten}.values():
        show(
            f"{row.method} beats the best known cost on {row.instance}: {row.cost:.9g} against "
            f"{row.known_cost:.9g}, with seed {row.seed}.",
            bold=True,
        )
    show(f"Wrote {folder / 'results.csv'}.")
    if any(row.proved for row in rows):
        show(f"The proofs are in {folder / 'proofs'}. Check one with kcn verify.")
    for failure in dict.fromkeys((r.method, r.instance, r.error) for r in rows if r.error):
        say("Note: {} failed on {}: {}".format(*failure))
