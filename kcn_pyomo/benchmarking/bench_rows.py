"""A bench's results: each run beside the optimum, their means, and those as a table to read."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Literal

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

    @property
    def beats_known(self) -> bool:
        """Whether the run costs less than `known_cost`, by more than rounding could explain."""
        known = self.known_cost
        return self.cost is not None and known is not None and is_below(self.cost, known)


@dataclass(frozen=True)
class SummaryRow:
    """Means over the seeds, and half the widths of their 95% confidence intervals.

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


def is_below(cost: float, other: float) -> bool:
    return cost < other - _SAME_COST * abs(other)


def rows_of_instance(
    name: str,
    baseline: float,
    reference: TrialResult,
    runs: Sequence[tuple[str, int, TrialResult]],
    known_cost: float | None,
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
        )
        rows.append(row)
    return rows


def summarise(rows: Iterable[BenchRow]) -> list[SummaryRow]:
    groups: dict[tuple[str, str], list[BenchRow]] = defaultdict(list)
    for row in rows:
        groups[row.instance, row.method].append(row)
    return [_summary(runs) for runs in groups.values()]


def _summary(runs: Sequence[BenchRow]) -> SummaryRow:
    costs, ratios = _of_all(run.cost for run in runs), _of_all(run.ratio for run in runs)
    gains, excesses = _of_all(run.gain for run in runs), _of_all(run.excess for run in runs)
    seconds = _of_all(run.seconds for run in runs)
    return SummaryRow(
        instance=runs[0].instance,
        method=runs[0].method,
        runs=len(runs),
        failed=sum(run.cost is None for run in runs),
        cost=_mean(costs),
        gain=_mean(gains),
        ratio=_mean(ratios),
        worst_ratio=min(ratios, default=None),
        excess=_mean(excesses),
        against=runs[0].against,
        seconds=_mean(seconds),
        cost_ci95=_half_width(costs),
        ratio_ci95=_half_width(ratios),
        excess_ci95=_half_width(excesses),
        seconds_ci95=_half_width(seconds),
        known_cost=runs[0].known_cost,
        proved=runs[0].proved,
    )


def _of_all(figures: Iterable[float | None]) -> list[float]:
    """The runs' figures, or none at all if a run lacks one."""
    each = list(figures)
    known = [figure for figure in each if figure is not None]
    return known if len(known) == len(each) else []


def _mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values else None


def _half_width(values: Sequence[float]) -> float | None:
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
        "excess": _with_interval(row.excess, row.excess_ci95, ".2%"),
        "against": f"{row.against}, proved" if row.proved else row.against,
        "seconds": figure(row.seconds, 2),
    }


def _with_interval(mean: float | None, half_width: float | None, form: str) -> str:
    if mean is None:
        return "-"
    return f"{mean:{form}}" if half_width is None else f"{mean:{form}} ± {half_width:{form}}"


def _escaped(text: str) -> str:
    marked = "".join(_LATEX.get(c, c) if c.isprintable() else " " for c in text)
    return re.sub("-(?=-)", "-{}", marked)  # two hyphens would become a dash
