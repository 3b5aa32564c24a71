"""The least spending on sites, disks and faster links that meets a delay target.

    python -m benchmarks.design_mixed (target | sites | years | bytes | routes | curve) REQUESTS
        [BACKBONE ...] [--plain]

Prices and targets are drawn at random, with a seed for each backbone. A run stops at the suite's
gap, or after 60 s of its own CPU's time. `--plain` gives HiGHS as long on the clock as ours took.
"""

import math
import sys
import time
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import kcn_pyomo as kcn
from benchmarks.measure import header, row, timed

TUNED_ON = "nobel-eu", "geant", "france", "norway"
HELD_OUT = "sun", "ta1"
SECONDS, MOST_DISKS, GROWTH, DISCOUNT = 60, 20, 1.25, 0.85
SUITES: dict[str, tuple[float, dict[str, Any], dict[str, Any]]] = {  # gap, instance, model
    "target": (0.02, {}, {}),
    "sites": (0.05, {}, {"by_site": True}),
    "years": (0.05, {}, {"years": 3}),
    "bytes": (0.02, {"size_sigma": 1.0}, {}),
    "routes": (0.02, {"paths": 2, "nearby": 2}, {}),
}


def instance_on(backbone: str, requests: int, **options: Any) -> kcn.Instance:
    """Every node asks, and there is an item for ten requests."""
    make = partial(kcn.generate, f"sndlib/{backbone}", seed=zlib.crc32(backbone.encode()))
    recipe: dict[str, Any] = {
        "requests": requests,
        "items": requests // 10,
        "exponent": 0.8,
        "load": 0.8,
    }
    return make(sources=len(make().nodes), capacity=int(bool(options)), **recipe, **options)


def mixed(instance: kcn.Instance, seed: int = 0, years: int = 1, *, by_site: bool = False) -> Any:
    """A disk holds a hundredth of the catalogue. Demand grows each year, and purchases last."""
    rng, nodes, links = np.random.default_rng(seed), instance.nodes, instance.links
    disk, now = math.ceil(sum(instance.sizes.values()) / 100), kcn.evaluate(instance, {})
    prices = rng.uniform(6, 14, len(nodes)), rng.uniform(0.7, 1.4, len(nodes))
    offers = {
        (e.source, e.target): {
            (e.service_rate or 0) * f: p for f, p in ((1, 0), (2, u), (4, 2.2 * u))
        }
        for e, u in zip(links, rng.uniform(3, 8, len(links)).tolist(), strict=True)
    }
    model, every, target = pyo.ConcreteModel(), range(years), rng.uniform(0.2, 0.35) * now.delay
    model.open = pyo.Var(every, nodes, domain=pyo.Binary)
    model.disks = pyo.Var(every, nodes, domain=pyo.NonNegativeIntegers)
    model.year = kcn.CacheNetworkBlock(
        every,
        instance={year: instance.scaled(GROWTH**year) for year in every},
        cost="delay",
        capacity=lambda m, year, node: disk * m.disks[year, node],
        service_rates=offers,
    )
    model.rules, model.targets, owned = pyo.ConstraintList(), pyo.ConstraintList(), [0]
    for year, block in model.year.items():
        for site, met in now.sources.items() if by_site else ():
            model.targets.add(block.source_delay(site) <= rng.uniform(0.3, 0.5) * met.delay)
        if not by_site:
            model.targets.add(block.cost <= target)
        for node in nodes:
            model.rules.add(model.disks[year, node] <= MOST_DISKS * model.open[year, node])
            for bought in (model.open, model.disks) if year else ():
                model.rules.add(bought[year, node] >= bought[year - 1, node])
        for ends, rates in offers.items() if year else ():
            new = [
                block.uses_rate(*ends, r) - model.year[year - 1].uses_rate(*ends, r) for r in rates
            ]
            model.rules.add(new[0] <= 0)
            model.rules.add(new[-1] >= 0)
        sites = zip(nodes, *prices, strict=True)
        owned.append(
            sum(a * model.open[year, node] + b * model.disks[year, node] for node, a, b in sites)
            + sum(p * block.uses_rate(*e, r) for e in offers for r, p in offers[e].items())
        )
    model.spent = pyo.Objective(expr=sum(DISCOUNT**y * (owned[y + 1] - owned[y]) for y in every))
    return model


class _OutOfTimeError(Exception):
    """Ends a solve by the CPU's time, which other work on the machine does not use up."""


def ours(build: Callable[[], Any], gap: float) -> list[Any]:
    lines, started = list[Any](), time.process_time()

    def watch(line: str) -> None:
        if (seconds := time.process_time() - started) > SECONDS:
            raise _OutOfTimeError
        if "incumbent" in line:
            lines.append((seconds, *(part.split()[-1] for part in line.split(","))))

    try:
        result = kcn.solve_model(build(), gap=gap, progress=watch)
        figures = [f"{result.objective:.6g}", f"{result.bound:.6g}", f"{result.gap:.2%}"]
    except _OutOfTimeError:
        figures = list(lines[-1][1:]) if lines else ["none", "", ""]
    return [*figures, lines[0][0] if lines else "", min(time.process_time() - started, SECONDS)]


def plain(model: Any, seconds: float) -> str:
    """Building and passing the model are not counted against it."""
    options = {"time_limit": seconds, "threads": 1}
    found = pyo.SolverFactory("highs").solve(model, load_solutions=False, options=options).problem
    return f"{found.upper_bound:.6g}" if math.isfinite(found.upper_bound or math.inf) else "none"


def curve(instance: kcn.Instance, seed: int) -> list[Any]:
    """The least delay at ten budgets: each from the last one's solution, and each from nothing."""

    def build() -> Any:
        model = mixed(instance, seed)
        model.targets.deactivate()
        model.spent.deactivate()
        model.budget = pyo.Param(mutable=True, initialize=0)
        model.within = pyo.Constraint(expr=model.spent.expr <= model.budget)
        model.delay = pyo.Objective(expr=model.year[0].cost)
        return model

    warm, seconds = build(), np.zeros(2)
    for budget in range(60, 160, 10):
        for which, model in enumerate((warm, build())):
            model.budget, started = budget, time.process_time()
            assert kcn.solve_model(model, gap=0.02).status == "optimal"
            seconds[which] += time.process_time() - started
    return [*seconds, seconds[0] / seconds[1]]


def main(suite: str, requests: str, *rest: str) -> None:
    columns = "spent", "bound", "gap", "first plan (s)", "s", "plain HiGHS"
    header("backbone", *(("warm (s)", "cold (s)", "ratio") if suite == "curve" else columns))
    for backbone in [name for name in rest if name != "--plain"] or TUNED_ON + HELD_OUT:
        seed = zlib.crc32(backbone.encode())
        if suite == "curve":
            row(backbone, *curve(instance_on(backbone, int(requests)), seed))
            continue
        gap, recipe, options = SUITES[suite]
        build = partial(mixed, instance_on(backbone, int(requests), **recipe), seed, **options)
        figures, seconds = timed(ours, build, gap)
        row(backbone, *figures, plain(build(), seconds) if "--plain" in rest else "")


if __name__ == "__main__":
    main(*sys.argv[1:])
