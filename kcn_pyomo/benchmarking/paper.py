"""The paper's evaluation, with the certified optimum in each figure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy, as_method
from kcn_pyomo.benchmarking import results
from kcn_pyomo.benchmarking.bench import Bench, families
from kcn_pyomo.benchmarking.results import BenchRow, plot_ratios, suffix, summarise, write_all
from kcn_pyomo.benchmarking.trials import Problem, Trial
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import check_count, import_extra
from kcn_pyomo.generators.built_in import BUILT_IN, WORST_CASES, load_instance
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.report.plots import new_figure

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
    methods: Sequence[str] = (),
    seeds: int = 1,
    steps: int = 1000,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[BenchRow]:
    """Bench all topologies under both demands and the three sweeps, and draw the figures."""
    import_extra("matplotlib", "plot")
    check_count("The number of seeds", seeds, 1)
    trials = []
    for problem, method in product(_problems(), map(as_method, methods or METHODS)):
        if isinstance(method, ContinuousGreedy):
            method = replace(method, steps=steps)
        least = _WORST_CASE_SEEDS if problem.name.startswith(tuple(WORST_CASES)) else 1
        least = _RANDOM_SEEDS if method.name == "random" else least
        runs = 1 if method.name == "greedy" else max(seeds, least)
        trials += [Trial(problem, method, seed, None, method.name) for seed in range(runs)]
    rows = Bench(trials, Path(output), 300, proofs=False).run(workers, scheduler, progress)
    write_all(rows, Path(output), {"topologies": _topologies(rows), "sweeps": _sweeps(rows)})
    return rows


def _problems() -> Iterator[Problem]:
    for name in (name + mark for mark in _DEMANDS.values() for name in BUILT_IN):
        yield Problem(name, load_instance(name), "queue-size")
    for sweep, panels in _SWEEPS.items():
        option = "fast_rate" if sweep == "M" else sweep
        for name, values in panels.items():
            for each in families([name], {option: values}, None, "queue-size"):
                options = {sweep: each.options[option]}  # under the paper's name
                yield replace(each, name=name + suffix(options), options=options)


def _topologies(rows: list[BenchRow]) -> Any:
    summary, figure = summarise(rows), new_figure(10, 8.5)
    *gains, times = figure.subplots(3, 1)
    for axes, (demand, mark) in zip(gains, _DEMANDS.items(), strict=True):
        own = [row for row in summary if row["instance"] in [name + mark for name in BUILT_IN]]
        plot_ratios(axes, [row | {"instance": row["instance"].removesuffix(mark)} for row in own])
        axes.set_title(f"Gain under {demand} demand")
    results.plot_seconds(times, [row for row in summary if row["instance"] in BUILT_IN])
    times.set_title("Time under power-law demand")
    return figure


def _sweeps(rows: list[BenchRow]) -> Any:
    figure, panels = new_figure(10, 8.5), [(s, name) for s in _SWEEPS for name in _SWEEPS[s]]
    for axes, (sweep, name) in zip(figure.subplots(len(_SWEEPS), 2).flat, panels, strict=True):
        own = [row for row in rows if row.instance.startswith(f"{name} {sweep}=")]
        results.plot_sweep(axes, own, sweep, "gain", name)
    return figure
