"""The files that a bench leaves for people: tables, bar charts and performance profiles."""

import dataclasses
import importlib.util
import math
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.benchmarking.bench_rows import BenchRow, PairRow, SummaryRow, pairs, summarise
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.result_tables import write_csv
from kcn_pyomo.report.figures import COLOURS, literal, new_figure, save_png, tidy

Writers = dict[Path, Callable[[Path], None]]
_LEAST_EXCESS = 1e-4  # the default gap: smaller differences in cost are drawn as ties


def tables(rows: Sequence[BenchRow], folder: Path) -> Writers:
    parts: Any = {"results": (BenchRow, rows), "summary": (SummaryRow, summarise(rows))}
    parts |= {"pairs": (PairRow, compared)} if (compared := pairs(rows)) else {}
    return {folder / f"{name}.csv": partial(write_records, *parts[name]) for name in parts}


def plots(rows: Sequence[BenchRow], folder: Path) -> Writers:
    if not importlib.util.find_spec("matplotlib"):
        warn('No plots were drawn. For them, run in the kcn_pyomo checkout: pip install ".[plot]"')
        return {}
    return pictures(bench_plots(rows), folder)


def pictures(figures: Mapping[str, Any], folder: Path) -> Writers:
    return {folder / f"{name}.png": partial(save_png, figure) for name, figure in figures.items()}


def write_records(kind: type, records: Sequence[object], path: Path) -> None:
    """Each of the records' `options` is a column."""
    cells = [vars(record) | vars(record).get("options", {}) for record in records]
    header = [field.name for field in dataclasses.fields(kind) if field.name != "options"]
    header += dict.fromkeys(name for r in records for name in getattr(r, "options", ()))
    write_csv(path, header, ([row.get(column) for column in header] for row in cells))


def write_if_possible(writers: Writers) -> None:
    """For interim results. On Windows, a file that is open in a spreadsheet cannot be replaced."""
    for path, write in writers.items():
        with suppress(InputError):
            write(path)


def write_all(writers: Writers) -> None:
    """Write what can be written, and the rest under other names, before any error is raised."""
    problems = []
    for path, write in writers.items():
        try:
            write(path)
        except InputError as error:
            problems.append(str(error))
            spare = path.with_stem(f"{path.stem}-{uuid.uuid4().hex[:6]}")
            with suppress(InputError):
                write(spare)
                problems.append(f"Its new content is in {spare}.")
    if problems:
        raise InputError(
            f"{' '.join(problems)} All runs have finished. Close any program that has the file "
            "open, and run the bench again, which resumes."
        )


def bench_plots(rows: Sequence[BenchRow]) -> dict[str, Any]:
    """Figures, by the names of their files."""
    summary, figures = summarise(rows), {}
    for name, draw in (("ratio", plot_ratios), ("seconds", plot_seconds)):
        figures[name] = new_figure(min(5 + 0.14 * len(summary), 40), 3.8)
        draw(figures[name].subplots(), summary)
    figures["profile"] = new_figure(10, 3.8)
    costs, times = figures["profile"].subplots(1, 2, sharey=True)
    _plot_profiles(costs, profiles(rows, "cost"), less=1, start=_LEAST_EXCESS)
    _plot_profiles(times, profiles(rows, "seconds"), less=0, start=1)
    costs.set(xlabel="cost / least cost found - 1, at most", ylabel="share of the runs")
    times.set(xlabel="time / least time, at most")
    for option in dict.fromkeys(name for row in rows for name in row.options):
        panels = defaultdict(list)
        for row in rows:
            if option in row.options:
                panels[row.instance.rsplit(" ", len(row.options))[0]].append(row)
        if len({row.options[option] for own in panels.values() for row in own}) > 1:
            figure = figures[f"ratio-{option}"] = new_figure(2 + 4 * min(len(panels), 10), 3.8)
            for at, (topology, own) in enumerate(panels.items(), 1):
                plot_sweep(figure.add_subplot(1, len(panels), at), own, option, "ratio", topology)
    for figure in figures.values():
        lines, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return figures


def plot_sweep(axes: Any, rows: Sequence[BenchRow], option: str, figure: str, title: str) -> None:
    """The "ratio" or the "gain" against an option. Other options are averaged, seed by seed."""
    summary = summarise(dataclasses.replace(row, instance=str(row.options[option])) for row in rows)
    values = list(dict.fromkeys(row.instance for row in summary))
    styles = zip(dict.fromkeys(row.method for row in summary), cycle(COLOURS), cycle("osv^Dx+*"))
    for method, colour, marker in styles:
        own = [row for row in summary if row.method == method]
        means = np.array([getattr(row, figure) for row in own], dtype=float)  # None is not drawn
        error = np.array([getattr(row, f"{figure}_ci95", None) for row in own], dtype=float)
        axes.plot(means, color=colour, marker=marker, markerfacecolor="none", label=_label(method))
        axes.fill_between(range(len(own)), means - error, means + error, color=colour, alpha=0.15)
    gain = {str(r.options[option]): (r.baseline_cost or 0) - (r.best_cost or 0) for r in rows}
    best = [gain[value] if figure == "gain" else 1 for value in values]
    axes.plot(best, color="black", linestyle="--", linewidth=1, label="optimum")
    axes.set_xticks(range(len(values)), list(map(literal, values)))
    axes.set(title=literal(title), xlabel=option, ylabel=figure)
    tidy(axes)


def profiles(rows: Sequence[BenchRow], figure: str) -> dict[str, tuple[Floats, Floats]]:
    """Dolan and Moré's: by method, rising factors and the share of its runs within each of them.

    A factor is a run's "cost" or "seconds" over the least on its instance. A run that failed is
    within no factor.
    """
    finished = [row for row in rows if row.cost is not None]
    least: dict[object, float] = defaultdict(lambda: math.inf)
    for row in finished:
        known = row.best_cost if row.against == "optimum" else row.known_cost
        own = [getattr(row, figure), *([known] if figure == "cost" and known is not None else [])]
        least[row.instance, row.instance_seed] = min(least[row.instance, row.instance_seed], *own)
    runs = Counter(row.method for row in rows)
    factors: dict[str, list[float]] = {method: [] for method in runs}
    for row in finished:
        spent, best = getattr(row, figure), least[row.instance, row.instance_seed]
        if spent == best or best > 0:
            factors[row.method].append(1.0 if spent == best else spent / best)
    return {
        method: (np.sort(own), np.arange(1, len(own) + 1) / runs[method])
        for method, own in factors.items()
    }


def _plot_profiles(
    axes: Any, curves: dict[str, tuple[Floats, Floats]], less: float, start: float
) -> None:
    """On a logarithmic axis of the factor `less` so much, from `start` on."""
    end = 2 * max(5 * start, *(factors.max(initial=0) - less for factors, _ in curves.values()))
    styles = zip(curves.items(), cycle(COLOURS), cycle(("-", "--", ":")))
    for (method, (factors, shares)), colour, style in styles:
        x, y = [start, *np.maximum(factors - less, start), end], [0, *shares, shares.max(initial=0)]
        axes.step(x, y, style, where="post", color=colour, label=_label(method))
    axes.set(xscale="log", xlim=(start, end), ylim=(-0.02, 1.02))
    axes.grid(color="#e5e5e5")
    tidy(axes)


def plot_ratios(axes: Any, summary: Sequence[SummaryRow]) -> None:
    _bars(axes, summary, "ratio")
    axes.axhline(1, color="black", linewidth=1, linestyle="--", label="optimum")
    bounded = any(row.against == "bound" for row in summary)
    axes.set(ylim=(0, 1.05), ylabel="share of the optimal gain")
    if bounded:
        axes.set_xlabel("* against a lower bound, as the optimum was not reached")


def plot_seconds(axes: Any, summary: Sequence[SummaryRow]) -> None:
    _bars(axes, summary, "seconds")
    axes.set(ylabel="seconds", yscale="log" if any(row.seconds for row in summary) else "linear")


def _bars(axes: Any, summary: Sequence[SummaryRow], figure: str) -> None:
    marks = {row.instance: "*" * (row.against == "bound") for row in summary}
    place = {instance: at for at, instance in enumerate(marks)}
    methods = list(dict.fromkeys(row.method for row in summary))
    width = 0.8 / len(methods)
    for (at, method), colour in zip(enumerate(methods), cycle(COLOURS)):
        rows = [row for row in summary if row.method == method]
        x = np.array([place[row.instance] - 0.4 + (at + 0.5) * width for row in rows])
        means, errors = (
            np.array([getattr(row, key) for row in rows], dtype=float)  # None is not drawn
            for key in (figure, f"{figure}_ci95")
        )
        whiskers = {"yerr": errors, "error_kw": {"linewidth": 0.8}} if (errors > 0).any() else {}
        hatch = {"hatch": "//" * (at // len(COLOURS)), "edgecolor": "white", "linewidth": 0}
        axes.bar(x, means, width, color=colour, label=_label(method), **hatch, **whiskers)
        for middle in x[[row.failed > 0 for row in rows]]:
            upright = {"rotation": 90, "ha": "center", "transform": axes.get_xaxis_transform()}
            axes.text(middle, 0.02, "failed", color=colour, **upright)
    axes.set_xlim(-0.5, len(place) - 0.5)
    slant = {"rotation": 30, "ha": "right"} if len(place) > 9 else {}
    axes.set_xticks(
        range(len(place)), [literal(name) + mark for name, mark in marks.items()], **slant
    )
    axes.grid(axis="y", color="#e5e5e5")
    tidy(axes)


def _label(method: str) -> str:
    return f" {literal(method)}"  # a legend would leave out one that starts with an underscore
