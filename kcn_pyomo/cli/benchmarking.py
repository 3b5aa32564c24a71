"""kcn bench and paper."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import (
    INSTANCES,
    METHODS,
    CostName,
    Scheduler,
    Workers,
    argument,
    option,
    output,
)
from kcn_pyomo.cli.terminal import progress_line, say, show, show_table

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


def _show_bench(rows: Sequence["kcn.BenchRow"], folder: Path) -> None:
    from kcn_pyomo.benchmarking.bench_rows import summarise, table

    summary = summarise(rows)
    show_table(*table(summary))
    show()
    show(
        "ratio: share of the best gain. excess: cost above the best. Both are means over the runs."
    )
    if any(row.cost_ci95 is not None for row in summary):
        show("After a ± comes half the width of the 95% confidence interval.")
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
