"""A bench's results: each run beside the optimum, their means, and those as a table to read."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from operator import attrgetter, sub
from statistics import fmean, stdev
from typing import Any, Literal, get_args

from scipy.special import stdtrit

from kcn_pyomo.benchmarking.trials import TrialResult
from kcn_pyomo.evaluation.results import finite, gain_ratio
from kcn_pyomo.report.wording import figure

Against = Literal["optimum", "bound", "none"]

_SAME_COST = 1e-7  # relative: two routings of one placement may differ by the LP's tolerance
_WORDS = ("instance", "method", "against")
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
        known = self.known_cost
        return self.cost is not None and known is not None and is_below(self.cost, known)


@dataclass(frozen=True)
class SummaryRow:
    """Means over the seeds, and half the widths of their 95% confidence intervals. In a family,
    those are over its `instances`, each with the mean of its own runs.

    A run with no stable placement has `failed`. If any has, there are no means: those of the rest
    would flatter the method.
    """

    instance: str
    method: str
    runs: int
    failed: int
    cost: float | None
    gain: float | None
    ratio: float | None
    worst_ratio: float | None
    excess: float | None
    against: Against
    seconds: float | None
    cost_ci95: float | None
    ratio_ci95: float | None
    excess_ci95: float | None
    seconds_ci95: float | None
    known_cost: float | None
    proved: bool
    instances: int
    options: Mapping[str, Any]


@dataclass(frozen=True)
class PairRow:
    """Two methods on the same instances of a family: the mean by which the first's ratio is higher,
    and the instances on which it costs less, the same, and more."""

    instance: str
    method: str
    other: str
    ratio_difference: float | None
    ratio_difference_ci95: float | None
    wins: int
    ties: int
    losses: int
    options: Mapping[str, Any]


def suffix(options: Mapping[str, Any]) -> str:
    """What a family's name has after that of its topology."""
    return "".join(f" {name}={str(value).removesuffix('.0')}" for name, value in options.items())


def is_below(cost: float, other: float) -> bool:
    return cost < other - _SAME_COST * abs(other)


def rows_of_instance(
    name: str,
    baseline: float,
    reference: TrialResult,
    runs: Sequence[tuple[str, int, TrialResult]],
    known_cost: float | None,
    **family: Any,
) -> list[BenchRow]:
    against: Against = "none"
    best = math.nan
    if reference.status == "optimal":
        # It is optimal within its gap, so a run may yet have done a shade better.
        costs = [reference.cost, *(result.cost for _, _, result in runs)]
        against, best = "optimum", min(cost for cost in costs if cost is not None)
    elif reference.lower_bound is not None:
        against, best = "bound", reference.lower_bound
    rows = []
    for method, seed, result in runs:
        cost = math.nan if result.cost is None else result.cost
        excess = 0.0 if cost == best else (cost - best) / best if best else None
        row = BenchRow(
            instance=name,
            method=method,
            seed=seed,
            status=result.status,
            cost=result.cost,
            gain=finite(baseline - cost),
            ratio=gain_ratio(cost, baseline, best),
            excess=finite(excess),
            against=against,
            baseline_cost=finite(baseline),
            best_cost=finite(best),
            seconds=result.seconds,
            error=result.error,
            known_cost=known_cost,
            proved=bool(reference.proof),
            **family,
        )
        rows.append(row)
    return rows


def summarise(rows: Iterable[BenchRow]) -> list[SummaryRow]:
    return [_summary(runs) for runs in _grouped(rows, "instance", "method").values()]


def pairs(rows: Iterable[BenchRow]) -> list[PairRow]:
    """For each family of several instances, every two methods."""
    compared = []
    for family in _grouped(rows, "instance").values():
        drawn = [summarise(runs) for runs in _grouped(family, "instance_seed").values()]
        means = [{row.method: row for row in summary} for summary in drawn]
        for one, other in combinations(means[0] if len(means) > 1 else (), 2):
            both = [(each[one], each[other]) for each in means if {one, other} <= each.keys()]
            ratios = _of_all(row.ratio for pair in both for row in pair)
            ahead = list(map(sub, ratios[::2], ratios[1::2]))
            wins, losses = sum(_beats(a, b) for a, b in both), sum(_beats(b, a) for a, b in both)
            figures = _mean(ahead), half_width(ahead), wins, len(both) - wins - losses, losses
            compared.append(PairRow(family[0].instance, one, other, *figures, family[0].options))
    return compared


def _beats(one: SummaryRow, other: SummaryRow) -> bool:
    return one.cost is not None and (other.cost is None or is_below(one.cost, other.cost))


def _grouped(rows: Iterable[BenchRow], *keys: str) -> dict[Any, list[BenchRow]]:
    groups = defaultdict(list)
    for row in rows:
        groups[attrgetter(*keys)(row)].append(row)
    return groups


def _summary(runs: Sequence[BenchRow]) -> SummaryRow:
    instances, means = _grouped(runs, "instance_seed").values(), dict[str, Any]()
    samples = instances if len(instances) > 1 else [[run] for run in runs]
    for key in "cost", "gain", "ratio", "excess", "seconds":
        each = _of_all(_mean(_of_all(map(attrgetter(key), sample))) for sample in samples)
        means |= {key: _mean(each)} | ({} if key == "gain" else {f"{key}_ci95": half_width(each)})
    return SummaryRow(
        instance=runs[0].instance,
        method=runs[0].method,
        runs=len(runs),
        failed=sum(run.cost is None for run in runs),
        worst_ratio=min(_of_all(run.ratio for run in runs), default=None),
        against=max((run.against for run in runs), key=get_args(Against).index),
        known_cost=runs[0].known_cost,
        proved=all(run.proved for run in runs),
        instances=len(instances),
        options=runs[0].options,
        **means,
    )


def _of_all(figures: Iterable[float | None]) -> list[float]:
    """The runs' figures, or none at all if a run lacks one."""
    each = list(figures)
    known = [figure for figure in each if figure is not None]
    return known if len(known) == len(each) else []


def _mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values else None


def half_width(values: Sequence[float]) -> float | None:
    """By Student's t."""
    if (count := len(values)) < 2:
        return None
    return float(stdtrit(count - 1, 0.975)) * stdev(values) / math.sqrt(count)


def table(summary: Sequence[SummaryRow]) -> tuple[list[list[str]], str]:
    """The header and the rows, and < or > for each column's alignment."""
    rows = [_cells(row) for row in summary]
    header = max(([*row] for row in rows), key=len)
    lines = [header, *([row.get(column, "-") for column in header] for row in rows)]
    return lines, "".join("<" if column in _WORDS else ">" for column in header)


def pairs_table(compared: Sequence[PairRow]) -> tuple[list[list[object]], str]:
    lines: Any = [["instance", "method", "other", "ratio ahead", "wins", "ties", "losses"]]
    for row in compared:
        ahead = _with_interval(row.ratio_difference, row.ratio_difference_ci95, ".6f")
        lines.append([row.instance, row.method, row.other, ahead, row.wins, row.ties, row.losses])
    return lines, "<<<>>>>"


def latex(summary: Sequence[SummaryRow]) -> str:
    """A `tabular` that needs no package."""
    cells, alignment = table(summary)
    header, *rows = (" & ".join(map(_escaped, line)) + r" \\" for line in cells)
    columns = alignment.replace("<", "l").replace(">", "r")
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cells(row: SummaryRow) -> dict[str, str]:
    return {
        "instance": row.instance,
        "method": row.method,
        "runs": f"{row.runs - row.failed} of {row.runs}" if row.failed else str(row.runs),
        "cost": "failed" if row.failed else figure(row.cost),
        **({} if row.known_cost is None else {"best known": figure(row.known_cost)}),
        "gain": figure(row.gain),
        "ratio": _with_interval(row.ratio, row.ratio_ci95, ".6f"),
        **({"worst": _with_interval(row.worst_ratio, None, ".6f")} if row.instances > 1 else {}),
        "excess": _with_interval(row.excess, row.excess_ci95, ".2%"),
        "against": f"{row.against}, proved" if row.proved else row.against,
        "seconds": figure(row.seconds, 2),
    }


def _with_interval(mean: float | None, interval: float | None, form: str) -> str:
    if mean is None:
        return "-"
    return f"{mean:{form}}" if interval is None else f"{mean:{form}} ± {interval:{form}}"


def _escaped(text: str) -> str:
    marked = "".join(_LATEX.get(c, c) if c.isprintable() else " " for c in text)
    return re.sub("-(?=-)", "-{}", marked)  # two hyphens would become a dash
