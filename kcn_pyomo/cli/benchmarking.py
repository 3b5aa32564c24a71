"""kcn bench, paper and worst-case."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import (
    INSTANCES,
    METHODS,
    AsJson,
    CostName,
    InstanceFile,
    Scheduler,
    Seed,
    Workers,
    argument,
    option,
    output,
)
from kcn_pyomo.cli.terminal import progress_line, say, show, show_json, show_table
from kcn_pyomo.errors import InputError

Folder = Annotated[Path, output("The folder for results. Run again to resume.", "DIR")]
Seeds = Annotated[int, option("N", "Runs of each method, with seeds from 0.")]


def bench(
    folder: Folder,
    instances: Annotated[list[str] | None, argument("[INSTANCE]...", INSTANCES)] = None,
    suite: Annotated[
        str | None, option("hard", "Add the hard instances, with their best known costs.")
    ] = None,
    methods: Annotated[
        list[str] | None,
        option(
            "M",
            f"{METHODS}; or your own FILE.py:FUNCTION. Repeatable; by default greedy, cgt and "
            "random.",
            "--method",
            "-m",
        ),
    ] = None,
    seeds: Seeds = 1,
    vary: Annotated[
        list[str] | None,
        option(
            "OPTION=A,B,...",
            "Draw instances on each topology, with these values of an option of kcn generate, "
            "or of rate, a factor on all demand. Repeatable.",
        ),
    ] = None,
    instance_seeds: Annotated[
        int | None, option("N", "Instances to draw for each topology and combination of values.")
    ] = None,
    cost: CostName = "queue-size",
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
    with progress_line() as progress:
        rows = kcn.bench(
            instances or (),
            *([methods] if methods else []),
            output=folder,
            seeds=seeds,
            cost=cost,
            time_limit=time_limit,
            optimum_time_limit=optimum_time_limit,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            suite=suite,
            latex=latex,
            proofs=proofs,
            vary=_varied(vary or []),
            instance_seeds=instance_seeds,
        )
    _show_bench(rows, folder)
    if latex is not None:
        show(f"Wrote {latex}.")


def paper(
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
    from kcn_pyomo.benchmarking import paper as evaluation

    with progress_line() as progress:
        rows = evaluation.rerun_paper(
            folder,
            methods=methods or evaluation.METHODS,
            seeds=seeds,
            steps=steps,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    _show_bench(rows, folder)


def worst_case(
    method: Annotated[str, argument("METHOD", f"{METHODS}; or your own FILE.py:FUNCTION.")],
    file: InstanceFile,
    nodes: Annotated[int, option("N", "The most nodes.")] = 5,
    items: Annotated[int, option("N", "The most items.")] = 3,
    cost: CostName = "queue-size",
    time_limit: Annotated[float, option("S", "Seconds, for all of it.")] = 60.0,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Search small instances for a method's lowest ratio, and prove the optimum of the worst."""
    from kcn_pyomo.benchmarking.worst_case import find_worst_case
    from kcn_pyomo.budget import Budget

    with progress_line() as progress:
        budget = Budget(time_limit, progress)
        instance, found = find_worst_case(method, file, (nodes, items), cost, seed, budget)
    if as_json:
        show_json(found._asdict())
    else:
        mean = f", as the mean of {found.runs} fresh seeds, ± {found.ratio_ci95 or 0:.3f}"
        show(
            f"{method} has {found.ratio:.4f} of the best gain{mean * (found.runs > 1)}.", bold=True
        )
        show(
            f"It costs {found.cost:.6g}, the optimum {found.best_cost:.6g}, "
            f"and empty caches {found.baseline_cost:.6g}."
        )
        size = len(instance.nodes), len(instance.items), len(instance.requests)
        show(
            "Wrote {}, of {} nodes, {} items and {} requests, and {}.".format(
                file, *size, found.proof
            )
        )
    raise typer.Exit(130 if budget.interrupted else 0)


def _varied(given: list[str]) -> dict[str, list[object]]:
    def value(text: str) -> object:
        for kind in int, float:
            with suppress(ValueError):
                return kind(text)
        return {"true": True, "false": False}.get(text.lower(), text)

    varied: dict[str, list[object]] = {}
    for name, _, values in (each.partition("=") for each in given):
        if not all(texts := [text.strip() for text in values.split(",")]):
            raise InputError(f"--vary {name} lacks a value. Write it as in --vary capacity=1,2,4.")
        varied.setdefault(name.strip().replace("-", "_"), []).extend(map(value, texts))
    return varied


def _show_bench(rows: Sequence["kcn.BenchRow"], folder: Path) -> None:
    from kcn_pyomo.benchmarking.bench_rows import pairs, pairs_table, summarise, table

    summary = summarise(rows)
    show_table(*table(summary))
    show()
    if compared := pairs(rows):
        show_table(*pairs_table(compared))
        show()
    show(
        "ratio: share of the best gain. excess: cost above the best. Both are means over the runs."
    )
    if any(row.cost_ci95 is not None for row in summary):
        over = " over the instances" * any(row.instances > 1 for row in summary)
        show(f"After a ± comes half the width of the 95% confidence interval{over}.")
    if any(row.failed for row in summary):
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
