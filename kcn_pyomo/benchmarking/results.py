"""A bench's results: each run beside the optimum, their means, and those as tables and plots."""

import importlib.util
import math
import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, cycle
from operator import attrgetter
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, Literal, TypeVar, get_args

import numpy as np
from scipy.special import stdtrit

from kcn_pyomo.arrays import Floats
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.atomic import write_text
from kcn_pyomo.io.result_tables import write_csv
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.report import wording
from kcn_pyomo.report.plots import COLOURS, literal, new_figure, save_png, tidy

Against = Literal["optimum", "bound", "none"]
Record = dict[str, Any]
"""A row of a CSV file, by the names of its columns. A family's options are among them."""
Member = TypeVar("Member")

_SAME_COST = 1e-7  # relative: two routings of one placement may differ by the LP's tolerance
_WORDS = ("instance", "method", "other", "against")
_LATEX = {
    **{mark: rf"\{mark}" for mark in "&%$#_{}"},
    # After a row's end, LaTeX would take [ or * as an option.
    **{mark: f"{{{mark}}}" for mark in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
_LEAST_EXCESS = 1e-4  # the default gap: smaller differences in cost are drawn as ties


@dataclass(frozen=True)
class BenchRow:
    """One run. `ratio` is its share of the best gain, and `excess` its cost over the best, less 1.

    Both are measured `against` the optimum or, where that was not reached, a lower bound. Then the
    true ratio is no lower, and the true excess no higher. `known_cost` is the best known
    cost of an instance of the hard suite. That optimum or bound is `proved` if it has a proof.
    In a family, `instance` is the family's name, and `options` are what it was drawn with.
    """

    instance: str
    method: str
    seed: int
    status: str
    cost: float | None
    gain: float | None
    ratio: float | None
    excess: float | None
    against: Against
    baseline_cost: float | None
    best_cost: float | None
    seconds: float | None
    error: str
    known_cost: float | None = None
    proved: bool = False
    instance_seed: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @property
    def beats_known(self) -> bool:
        """Whether the run costs less than `known_cost`, by more than rounding could explain."""
        return is_below(self.cost, self.known_cost)


def suffix(options: Mapping[str, Any]) -> str:
    """What a family's name has after that of its topology."""
    return "".join(f" {name}={str(value).removesuffix('.0')}" for name, value in options.items())


def is_below(cost: float | None, other: float | None) -> bool:
    return cost is not None and other is not None and cost < other - _SAME_COST * abs(other)


def grouped(members: Iterable[Member], *attributes: str) -> dict[Any, list[Member]]:
    groups = defaultdict(list)
    for member in members:
        groups[attrgetter(*attributes)(member)].append(member)
    return groups


def summarise(rows: Iterable[BenchRow]) -> list[Record]:
    return list(map(_summary, grouped(rows, "instance", "method").values()))


def _summary(runs: Sequence[BenchRow]) -> Record:
    """Means and intervals over the seeds; or in a family over the instances, each with its mean.

    If any run has no stable placement there are no means, as those of the rest would flatter it.
    """
    instances = grouped(runs, "instance_seed").values()
    samples = instances if len(instances) > 1 else [[run] for run in runs]

    def each(key: str) -> list[Any]:
        return [_mean([getattr(run, key) for run in sample]) for sample in samples]

    return {
        "instance": runs[0].instance,
        "method": runs[0].method,
        "runs": len(runs),
        "failed": sum(run.cost is None for run in runs),
        **{key: _mean(each(key)) for key in ("cost", "gain", "ratio")},
        "worst_ratio": None if None in each("ratio") else min(each("ratio")),
        "excess": _mean(each("excess")),
        "against": max((run.against for run in runs), key=get_args(Against).index),
        "seconds": _mean(each("seconds")),
        **{f"{key}_ci95": half_width(each(key)) for key in ("cost", "ratio", "excess", "seconds")},
        "known_cost": runs[0].known_cost,
        "proved": all(run.proved for run in runs),
        "instances": len(instances),
        **runs[0].options,
    }


def pairs(rows: Iterable[BenchRow]) -> list[Record]:
    """Every two methods on the same instances of a family: the mean by which the first's ratio is
    higher, and the instances on which it costs less, the same, and more."""
    compared = []
    for name, family in grouped(rows, "instance").items():
        by_seed = grouped(family, "instance_seed").values()
        drawn = [{mean["method"]: mean for mean in summarise(runs)} for runs in by_seed]
        for one, other in combinations(drawn[0] if len(drawn) > 1 else (), 2):
            both = [(means[one], means[other]) for means in drawn if {one, other} <= means.keys()]
            ratios = ((a["ratio"], b["ratio"]) for a, b in both)
            ahead = [None if None in (a, b) else a - b for a, b in ratios]
            wins, losses = sum(_beats(a, b) for a, b in both), sum(_beats(b, a) for a, b in both)
            row = {"instance": name, "method": one, "other": other}
            row |= {"ratio_difference": _mean(ahead), "ratio_difference_ci95": half_width(ahead)}
            row |= {"wins": wins, "ties": len(both) - wins - losses, "losses": losses}
            compared.append({**row, **family[0].options})
    return compared


def _beats(one: Record, other: Record) -> bool:
    return not one["failed"] and (other["failed"] > 0 or is_below(one["cost"], other["cost"]))


def _mean(values: Sequence[Any]) -> float | None:
    return None if None in values else fmean(values)


def half_width(values: Sequence[Any]) -> float | None:
    """That of the mean's 95% confidence interval, by Student's t."""
    if (count := len(values)) < 2 or None in values:
        return None
    return float(stdtrit(count - 1, 0.975)) * stdev(values) / math.sqrt(count)


def table(records: Iterable[Record]) -> tuple[list[list[str]], str]:
    """Summaries or pairs: the header and the rows, and < or > for each column's alignment."""
    rows = [_pair_cells(row) if "other" in row else _cells(row) for row in records]
    header = list(dict.fromkeys(column for row in sorted(rows, key=len)[::-1] for column in row))
    lines = [header, *([row.get(column, "-") for column in header] for row in rows)]
    return lines, "".join("<" if column in _WORDS else ">" for column in header)


def latex_table(summary: Iterable[Record]) -> str:
    """A `tabular` that needs no package."""
    cells, alignment = table(summary)
    header, *rows = (" & ".join(map(_escaped, line)) + r" \\" for line in cells)
    columns = alignment.replace("<", "l").replace(">", "r")
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cells(row: Record) -> dict[str, str]:
    runs, failed = row["runs"], row["failed"]
    return {
        "instance": row["instance"],
        "method": row["method"],
        "runs": f"{runs - failed} of {runs}" if failed else str(runs),
        "cost": "failed" if failed else wording.figure(row["cost"]),
        **({} if row["known_cost"] is None else {"best known": wording.figure(row["known_cost"])}),
        "gain": wording.figure(row["gain"]),
        "ratio": _with_interval(row, "ratio"),
        **({"worst": _with_interval(row, "worst_ratio")} if row["instances"] > 1 else {}),
        "excess": _with_interval(row, "excess", ".2%"),
        "against": row["against"] + ", proved" * row["proved"],
        "seconds": wording.figure(row["seconds"], 2),
    }


def _pair_cells(row: Record) -> dict[str, str]:
    names = {key: row[key] for key in ("instance", "method", "other")}
    counts = {key: str(row[key]) for key in ("wins", "ties", "losses")}
    return names | {"ratio ahead": _with_interval(row, "ratio_difference")} | counts


def _with_interval(row: Record, key: str, form: str = ".6f") -> str:
    figures = row[key], row.get(f"{key}_ci95")
    return " ± ".join(format(each, form) for each in figures if each is not None) or "-"


def _escaped(text: str) -> str:
    marked = "".join(_LATEX.get(c, c) if c.isprintable() else " " for c in text)
    return re.sub("-(?=-)", "-{}", marked)  # two hyphens would become a dash


def tables(rows: Sequence[BenchRow], folder: Path) -> dict[Path, Callable[[Path], None]]:
    """Each file, and what writes it."""
    runs = [{k: v for k, v in vars(r).items() if k != "options"} | {**r.options} for r in rows]
    parts = {"results": runs, "summary": summarise(rows), "pairs": pairs(rows)}
    return {folder / f"{name}.csv": partial(write_table, own) for name, own in parts.items() if own}


def write_table(records: Sequence[Record], path: Path) -> None:
    header = list(dict.fromkeys(column for record in records for column in record))
    write_csv(path, header, ([record.get(column) for column in header] for record in records))


def write_all(
    rows: Sequence[BenchRow], folder: Path, figures: dict[str, Any], latex: FilePath | None = None
) -> None:
    """Write what can be written, and the rest under other names, before any error is raised."""
    writers, problems = tables(rows, folder), []
    for name, figure in figures.items():
        lines, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(lines, labels, loc="outside right upper", frameon=False)
        writers[folder / f"{name}.png"] = partial(save_png, figure)
    if latex:
        writers[Path(latex)] = partial(write_text, text=latex_table(summarise(rows)))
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


def plots(rows: Sequence[BenchRow]) -> dict[str, Any]:
    """Figures, by the names of their files."""
    if not importlib.util.find_spec("matplotlib"):
        warn('No plots were drawn. For them, run in the kcn_pyomo checkout: pip install ".[plot]"')
        return {}
    summary, figures = summarise(rows), {}
    for name, draw in (("ratio", plot_ratios), ("seconds", plot_seconds)):
        figures[name] = new_figure(min(6 + 0.14 * len(summary), 40), 4.2)
        draw(figures[name].subplots(), summary)
    figures["profile"] = new_figure(10, 3.8)
    costs, times = figures["profile"].subplots(1, 2, sharey=True)
    _plot_profiles(costs, profiles(rows, "cost"), less=1, start=_LEAST_EXCESS)
    _plot_profiles(times, profiles(rows, "seconds"), less=0, start=1)
    costs.set(xlabel="cost / least cost found - 1, at most", ylabel="share of the runs")
    times.set(xlabel="time / least time, at most")
    drawn = [replace(r, instance=r.instance.removesuffix(suffix(r.options))) for r in rows]
    panels = grouped((row for row in drawn if row.options), "instance")
    for option in rows[0].options:
        if len({row.options.get(option) for row in rows} - {None}) > 1:
            figure = figures[f"ratio-{option}"] = new_figure(2 + 4 * min(len(panels), 10), 3.8)
            for at, (topology, own) in enumerate(panels.items(), 1):
                plot_sweep(figure.add_subplot(1, len(panels), at), own, option, "ratio", topology)
    return figures


def plot_sweep(axes: Any, rows: Sequence[BenchRow], option: str, figure: str, title: str) -> None:
    """The "ratio" or the "gain" against an option. Other options are averaged, seed by seed."""
    summary = summarise(replace(row, instance=str(row.options[option])) for row in rows)
    values = list(dict.fromkeys(row["instance"] for row in summary))
    for (label, own, colour), marker in zip(_series(summary), cycle("osv^Dx+*")):
        means, error = _with_errors(own, figure)
        axes.plot(means, color=colour, marker=marker, markerfacecolor="none", label=label)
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
    factors: dict[str, list[float]] = {row.method: [] for row in rows}
    finished = (row for row in rows if row.cost is not None)
    for own in grouped(finished, "instance", "instance_seed").values():
        spent = [getattr(row, figure) for row in own]
        known = own[0].best_cost if own[0].against == "optimum" else own[0].known_cost
        least = min(*spent, known if figure == "cost" and known is not None else math.inf)
        for row, each in zip(own, spent, strict=True):
            if each == least or least > 0:
                factors[row.method].append(1.0 if each == least else each / least)
    runs = Counter(row.method for row in rows)
    return {m: (np.sort(own), np.arange(1, len(own) + 1) / runs[m]) for m, own in factors.items()}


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


def plot_ratios(axes: Any, summary: Sequence[Record]) -> None:
    _bars(axes, summary, "ratio")
    axes.axhline(1, color="black", linewidth=1, linestyle="--", label="optimum")
    axes.set(ylim=(0, 1.05), ylabel="share of the optimal gain")
    if any(row["against"] == "bound" for row in summary):
        axes.set_xlabel("* against a lower bound, as the optimum was not reached")


def plot_seconds(axes: Any, summary: Sequence[Record]) -> None:
    _bars(axes, summary, "seconds")
    axes.set(ylabel="seconds", yscale="log" if any(row["seconds"] for row in summary) else "linear")


def _bars(axes: Any, summary: Sequence[Record], figure: str) -> None:
    marks = {row["instance"]: "*" * (row["against"] == "bound") for row in summary}
    place, series = {instance: at for at, instance in enumerate(marks)}, _series(summary)
    width = 0.8 / len(series)
    for at, (label, rows, colour) in enumerate(series):
        x = np.array([place[row["instance"]] - 0.4 + (at + 0.5) * width for row in rows])
        means, errors = _with_errors(rows, figure)
        whiskers = {"yerr": errors, "error_kw": {"linewidth": 0.8}} if (errors > 0).any() else {}
        hatch = {"hatch": "//" * (at // len(COLOURS)), "edgecolor": "white", "linewidth": 0}
        axes.bar(x, means, width, color=colour, label=label, **hatch, **whiskers)
        for middle in x[[row["failed"] > 0 for row in rows]]:
            upright = {"rotation": 90, "ha": "center", "transform": axes.get_xaxis_transform()}
            axes.text(middle, 0.02, "failed", color=colour, **upright)
    axes.set_xlim(-0.5, len(place) - 0.5)
    alike = set.intersection(*(set(name.split(" ")) for name in marks))  # as are fixed options
    telling = (" ".join(w for w in name.split(" ") if w not in alike) or name for name in marks)
    names = [literal(name) + mark for name, mark in zip(telling, marks.values(), strict=True)]
    slanted = len(names) > 9 or sum(map(len, names)) > 50
    axes.set_xticks(range(len(names)), names, **{"rotation": 30, "ha": "right"} if slanted else {})
    axes.grid(axis="y", color="#e5e5e5")
    tidy(axes)


def _series(summary: Sequence[Record]) -> list[tuple[str, list[Record], str]]:
    """Each method's label, its rows and its colour."""
    methods = zip(dict.fromkeys(row["method"] for row in summary), cycle(COLOURS))
    return [(_label(m), [r for r in summary if r["method"] == m], colour) for m, colour in methods]


def _with_errors(rows: Sequence[Record], figure: str) -> Floats:
    """The means, and half the widths of their intervals. None becomes NaN, which is not drawn."""
    return np.array([[row.get(key) for row in rows] for key in (figure, f"{figure}_ci95")], float)


def _label(method: str) -> str:
    return f" {literal(method)}"  # a legend would leave out one that starts with an underscore
