"""The paper's evaluation, with the certified optimum in each figure."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy, Method, as_method
from kcn_pyomo.benchmarking import bench_files
from kcn_pyomo.benchmarking.bench import Bench, families
from kcn_pyomo.benchmarking.bench_files import plot_ratios, plot_seconds, plot_sweep
from kcn_pyomo.benchmarking.bench_rows import BenchRow, suffix, summarise
from kcn_pyomo.benchmarking.trials import Problem, Trial
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import check_count, import_extra
from kcn_pyomo.generators.built_in import load_instance
from kcn_pyomo.generators.names import BUILT_IN
from kcn_pyomo.generators.worst_cases import WORST_CASES
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.report.figures import new_figure

METHODS = ("greedy", "cg-rs500", "cg-ps1", "cg-ps2", "cgt", "random")
_RANDOM_SEEDS = 100
_WORST_CASE_SEEDS = 20  # with so few items, one rounding says little
_DEMANDS = {"power-law": "", "uniform": ":uniform"}
_SWEEPS: dict[str, dict[str, Sequence[float]]] = {
    "M": {"abilene": (2.05, 10, 20, 200), "path": (1, 10, 20, 200)},
    "rate": dict.fromkeys(("dtelekom", "er"), (0.65, 0.72, 0.81, 0.9, 1.0)),
    "capacity": dict.fromkeys(("dtelekom", "er"), (1, 3, 10, 30)),
}


def rerun_paper(
    output: FilePath,
    *,
    methods: Sequence[str] = METHODS,
    seeds: int = 1,
    steps: int = 1000,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[BenchRow]:
    """Bench all topologies under both demands and the three sweeps, and draw the figures."""
    import_extra("matplotlib", "plot")
    check_count("The number of seeds", seeds, 1)
    solvers = [_with_steps(as_method(name), steps) for name in methods]
    entries = []
    for problem in _problems():
        least = _WORST_CASE_SEEDS if problem.name.startswith(tuple(WORST_CASES)) else 1
        for solver in solvers:
            count = {"random": max(seeds, _RANDOM_SEEDS), "greedy": 1}.get(
                solver.name, max(seeds, least)
            )
            entries += [(solver.name, Trial(problem, solver, seed, None)) for seed in range(count)]
    rows = Bench(entries, Path(output), 300, proofs=False).run(workers, scheduler, progress)
    folder, figures = Path(output), {"topologies": _topologies(rows), "sweeps": _sweeps(rows)}
    bench_files.write_all(bench_files.tables(rows, folder) | bench_files.pictures(figures, folder))
    return rows


def _with_steps(method: Method, steps: int) -> Method:
    return (
        dataclasses.replace(method, steps=steps) if isinstance(method, ContinuousGreedy) else method
    )


def _problems() -> Iterator[Problem]:
    for name in (name + mark for mark in _DEMANDS.values() for name in BUILT_IN):
        yield Problem(name, load_instance(name), "queue-size")
    for sweep, panels in _SWEEPS.items():
        option = "fast_rate" if sweep == "M" else sweep
        for name, values in panels.items():
            for each in families([name], {option: values}, None, "queue-size"):
                options = {sweep: each.options[option]}  # under the paper's name
                yield dataclasses.replace(each, name=name + suffix(options), options=options)


def _topologies(rows: list[BenchRow]) -> Any:
    summary = summarise(rows)
    figure = new_figure(10, 8.5)
    panels = figure.subplots(3, 1)
    for axes, (demand, mark) in zip(panels, _DEMANDS.items(), strict=False):
        own = [row for row in summary if row.instance in [name + mark for name in BUILT_IN]]
        plot_ratios(
            axes, [dataclasses.replace(r, instance=r.instance.removesuffix(mark)) for r in own]
        )
        axes.set_title(f"Gain under {demand} demand")
    plot_seconds(panels[2], [row for row in summary if row.instance in BUILT_IN])
    panels[2].set_title("Time under power-law demand")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _sweeps(rows: list[BenchRow]) -> Any:
    figure = new_figure(10, 8.5)
    grid = figure.subplots(len(_SWEEPS), 2)
    for line, (sweep, panels) in zip(grid, _SWEEPS.items(), strict=True):
        for axes, name in zip(line, panels, strict=True):
            own = [row for row in rows if row.instance.startswith(f"{name} {sweep}=")]
            plot_sweep(axes, own, sweep, "gain", name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure
