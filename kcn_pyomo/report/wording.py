"""Figures with their units, and certificates in words, for the terminal and the report alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from kcn_pyomo.evaluation.results import FailureResult, Solution
from kcn_pyomo.io.text.units import length, moment
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED

NO_BOUND = "No bound is given, so a better placement may exist."
_PREFIXES = ("", "k", "M", "G", "T", "P", "E")
_COST_UNITS = {
    "queue-size": (1.0, " objects"),
    "delay": (1e3, " ms"),
    "link-delay": (1e3, " ms"),
    "price": (1.0, " per s"),
}


def figure(value: float | None, digits: int = 6) -> str:
    """So many significant digits, but every digit of a large number in place of an exponent."""
    if value is None:
        return "-"
    if value == math.inf:
        return "unstable"
    text = f"{value:.{digits}g}"
    return f"{value:,.0f}" if "e+" in text and abs(value) < 1e15 else text


def milliseconds(seconds: float | None, digits: int = 4) -> str:
    if seconds is None or seconds == math.inf:
        return figure(seconds)
    return f"{figure(seconds * 1e3, digits)} ms"


def percent(share: float) -> str:
    return f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _with_prefix(amount: float, unit: str) -> str:
    amount = float(f"{amount:.3g}")  # rounded first, as 999,999 is 1 M and not 1e+03 k
    power = min(int(math.log10(max(amount, 1)) // 3), len(_PREFIXES) - 1)
    return f"{amount / 1000**power:.3g} {_PREFIXES[power]}{unit}"


@dataclass(frozen=True)
class Units:
    """What an instance measures its sizes in: bytes, a unit that it does not name, or items."""

    in_bytes: bool
    has_sizes: bool

    @classmethod
    def of(cls, instance: Instance) -> "Units":
        in_bytes = instance.unit == "B"
        return cls(in_bytes, in_bytes or bool((tables_of(instance).items.size != 1).any()))

    def size(self, amount: int) -> str:
        if self.in_bytes:
            return _with_prefix(amount, "B")
        return counted(amount, "unit" if self.has_sizes else "item")

    def share_of(self, used: int, capacity: int) -> str:
        return f"{self.size(used) if self.in_bytes else f'{used:,}'} of {self.size(capacity)}"

    def items(self, count: int, size: int) -> str:
        return counted(count, "item") + (f" ({self.size(size)})" if self.has_sizes else "")

    def traffic(self, size_per_second: float) -> str:
        if self.in_bytes:
            return _with_prefix(8 * size_per_second, "bit/s")
        return f"{figure(size_per_second, 3)} {'units' if self.has_sizes else 'objects'}/s"


def extent(instance: Instance) -> str:
    requests = len(tables_of(instance).demand)
    counts = len(instance.nodes), len(instance.links), len(instance.items), requests
    return ", ".join(map(counted, counts, ("node", "directed link", "item", "request")))


def busiest_window(instance: Instance) -> tuple[str, float] | None:
    """What the import found of it, and its demand as a multiple of the instance's."""
    match instance.meta:
        case {"busiest": {"start": start, "seconds": seconds, "factor": factor, "scaled": scaled}}:
            window = f"The log's busiest {length(seconds)}, from {moment(start)},"
            done = "Demand is scaled" if scaled else "--peak scales demand"
            words = f"{window} had {factor:.3g} times its mean rate of requests. {done} to that."
            return words, 1.0 if scaled else factor
    return None


def cost(value: float, name: str, digits: int = 6) -> str:
    """A cost with its unit. Loads, probabilities, sums of costs and users' own have none."""
    scale, unit = _COST_UNITS.get(name, (1.0, ""))
    amount = figure(value * scale, digits)
    if amount == "1" and name == "queue-size":
        return "1 object"
    return amount + (unit if math.isfinite(value) else "")


def at_least(share: float) -> str:
    """A percentage that rounding has not made larger, so that "at least" stays true."""
    return f"{math.floor(share * 1e5) / 1e3:g}%"


def at_most(share: float) -> str:
    """A percentage of two digits that rounding has not made smaller."""
    if share <= 0:
        return "0%"
    unit = 10.0 ** max(math.floor(math.log10(share * 100)) - 1, -7)
    return f"{math.ceil(share * 100 / unit) * unit:.7f}".rstrip("0").rstrip(".") + "%"


def rounded_down(bound: float) -> float:
    """To the six digits that are shown."""
    unit = 10.0 ** (math.floor(math.log10(abs(bound))) - 5) if bound else 1.0
    return math.floor(bound / unit) * unit


def failure_rows(results: Sequence[FailureResult]) -> list[dict[str, str]]:
    return [
        {
            "failure": "link {} - {}".format(*r["link"]) if "link" in r else f"cache {r['cache']}",
            "highest load": figure(r["max_load"], 4),
            "on link": "{} -> {}".format(*r["bottleneck"]) if r["bottleneck"] else "-",
            "cut off": f"{figure(sum(r['cut_off'].values()), 4)}/s" if r["cut_off"] else "-",
        }
        for r in results
    ]


def failures(results: Sequence[FailureResult]) -> str:
    overloading = sum(result["max_load"] >= SATURATED for result in results)
    cutting = sum(bool(result["cut_off"]) for result in results)
    return (
        f"Of {counted(len(results), 'single failure')}, {overloading or 'none'} would overload a "
        f"link, and {cutting or 'none'} would cut requests off."
    )


def price_of_safety(solution: Solution) -> str | None:
    if not (solution.survival and solution.failures and solution.cost):
        return None
    plain, worst = solution.survival["plain_cost"], failure_rows(solution.failures)[0]
    price = f"{solution.cost / plain - 1:.2%}" if plain else "all"
    return (
        f"Safety adds {price} to the cost of the best plan found without it. "
        f"{failures(solution.failures)} The worst is that of {worst['failure']}, at a load of "
        f"{worst['highest load']}."
    )


def certificate(solution: Solution, instance: Instance) -> str:
    rivals = "placement and routing" if tables_of(instance).has_choice else "placement"
    rivals += " within the refill limits" if instance.refill else ""
    if (survival := solution.survival) is not None:
        kind = {"links": "link", "caches": "cache"}.get(survival["survive"], "link or cache")
        limit = f"every load at or under {survival['max_load']:.10g} after any one {kind} fails"
        if solution.failures and solution.placement is None:
            claim, proved = f"no {rivals} keeps {limit}.", solution.status == "infeasible"
            verdict = f"Proved: {claim}" if proved else f"So far {claim} Allow more time."
            worst = failure_rows(solution.failures)[0]
            least = -rounded_down(-survival["least_max_load"] / (1 + 1e-10))
            return (
                f"{verdict} Even in the safest found, the failure of {worst['failure']} loads "
                f"{worst['on link']} to {worst['highest load']}. It meets --max-load {least:.6g}, "
                "and --json has it."
            )
        rivals += f" that keeps {limit}" * (solution.placement is not None)
    if solution.status == "infeasible":
        return f"Proved: no {rivals} keeps every link's load below 1."
    if solution.placement is None:
        return "No stable placement was found, and none was ruled out. Allow more time."
    if solution.lower_bound is None or solution.gap is None:
        return NO_BOUND
    words = (
        f"{'Optimal: no' if solution.status == 'optimal' else 'No'} {rivals} costs less than "
        f"{cost(rounded_down(solution.lower_bound), solution.cost_function)}, so none can save "
        f"more than {at_most(solution.gap)} of this cost."
    )
    if solution.ratio is not None:
        words += f" This one has at least {at_least(solution.ratio)} of the best possible gain."
    return words
