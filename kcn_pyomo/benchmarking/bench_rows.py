"""A bench's results: each run beside the optimum, their means, and those as a table to read."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from operator import attrgetter
from statistics import fmean, stdev
from typing import Any, Literal, TypeVar, get_args

from scipy.special import stdtrit

from kcn_pyomo.report.wording import figure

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


def latex(summary: Iterable[Record]) -> str:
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
        "cost": "failed" if failed else figure(row["cost"]),
        **({} if row["known_cost"] is None else {"best known": figure(row["known_cost"])}),
        "gain": figure(row["gain"]),
        "ratio": _with_interval(row, "ratio"),
        **({"worst": _with_interval(row, "worst_ratio")} if row["instances"] > 1 else {}),
        "excess": _with_interval(row, "excess", ".2%"),
        "against": row["against"] + ", proved" * row["proved"],
        "seconds": figure(row["seconds"], 2),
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
