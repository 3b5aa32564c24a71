"""The paper's evaluation, with the certified optimum in each figure."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy, Method, as_method
from kcn_pyomo.benchmarking import bench_files
from kcn_pyomo.benchmarking.bench import Bench
from kcn_pyomo.benchmarking.bench_files import plot_ratios, plot_seconds
from kcn_pyomo.benchmarking.bench_rows import BenchRow, SummaryRow, summarise
from kcn_pyomo.benchmarking.trials import Problem, Trial
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import check_count, import_extra
from kcn_pyomo.generators.built_in import generate, load_instance
from kcn_pyomo.generators.names import BUILT_IN
from kcn_pyomo.generators.worst_cases import WORST_CASES
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.report.figures import COLOURS, new_figure, tidy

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
    for name, instance in _instances().items():
        problem = Problem(name, instance, "queue-size")
        least = _WORST_CASE_SEEDS if name.startswith(tuple(WORST_CASES)) else 1
        for solver in solvers:
            count = {"random": max(seeds, _RANDOM_SEEDS), "greedy": 1}.get(
                solver.name, max(seeds, least)
            )
            entries += [(solver.name, Trial(problem, solver, seed, None)) for seed in range(count)]
    rows = Bench(entries, output, optimum_time_limit=300).run(workers, scheduler, progress)
    folder, figures = Path(output), {"topologies": _topologies(rows), "sweeps": _sweeps(rows)}
    bench_files.write_all(bench_files.tables(rows, folder) | bench_files.pictures(figures, folder))
    return rows


def _with_steps(method: Method, steps: int) -> Method:
    return (
        dataclasses.replace(method, steps=steps) if isinstance(method, ContinuousGreedy) else method
    )


def _instances() -> dict[str, Instance]:
    instances = {n + mark: load_instance(n + mark) for mark in _DEMANDS.values() for n in BUILT_IN}
    for sweep, panels in _SWEEPS.items():
        for name, values in panels.items():
            instances |= {
                _point(name, sweep, value): _varied(name, sweep, value) for value in values
            }
    return instances


def _point(name: str, sweep: str, value: float) -> str:
    return f"{name} {sweep}={value:g}"


def _varied(name: str, sweep: str, value: float) -> Instance:
    if sweep == "M":
        return generate(name, fast_rate=value)
    usual = generate(name)
    if sweep == "capacity":
        return usual.replace(capacity=int(value))
    return usual.replace(
        requests=[dataclasses.replace(r, rate=r.rate * value) for r in usual.requests]
    )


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
    summary, best = summarise(rows), {row.instance: row for row in rows}
    figure = new_figure(10, 8.5)
    grid = figure.subplots(len(_SWEEPS), 2)
    for line, (sweep, panels) in zip(grid, _SWEEPS.items(), strict=True):
        for axes, (name, values) in zip(line, panels.items(), strict=True):
            _plot_sweep(axes, {_point(name, sweep, v): v for v in values}, summary, best)
            axes.set(title=name, xlabel=sweep, ylabel="gain")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _plot_sweep(
    axes: Any, points: Mapping[str, float], summary: list[SummaryRow], best: Mapping[str, BenchRow]
) -> None:
    gains = {(row.instance, row.method): row.gain for row in summary}
    methods = dict.fromkeys(row.method for row in summary)
    for method, colour, marker in zip(methods, COLOURS, "osv^Dx+*", strict=False):
        line = [gains[point, method] for point in points]
        axes.plot(line, color=colour, marker=marker, markerfacecolor="none", label=method)
    optimum = [(best[p].baseline_cost or 0) - (best[p].best_cost or 0) for p in points]
    axes.plot(optimum, color="black", linestyle="--", linewidth=1, label="optimum")
    axes.set_xticks(range(len(points)), [f"{value:g}" for value in points.values()])
    tidy(axes)
