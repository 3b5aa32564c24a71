"""Design models by solve_model, beside a plain SolverFactory("highs") solve of the same model.

    python -m benchmarks.design [germany50 | pioro40 | large | sizes | routes] [MODEL ...]

The two run side by side, as two processes. Times include building the model, and not loading
Pyomo or Numba. A plain solve is ended once it has taken half as long again as its time limit.
"""

import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, NamedTuple

import loky
import pyomo.environ as pyo

import kcn_pyomo as kcn
from benchmarks import design_models as designs
from benchmarks.measure import header, peak_gigabytes, row, timed

Design = Callable[[kcn.Instance], Any]

EVERY = (
    designs.block_alone,
    designs.scenarios,
    designs.three_years,
    designs.own_flows,
    designs.upgrades,
    designs.fixed_charge,
    designs.cost_target,
)
SHARED = designs.storage_budget, designs.scenarios


class Suite(NamedTuple):
    models: tuple[Design, ...]
    recipe: dict[str, Any]  # what differs from `RECIPE`
    gap: float = 1e-4
    seconds: float = 60


RECIPE = {
    "topology": "sndlib/germany50",
    "sources": 50,
    "requests": 10_000,
    "items": 1000,
    "capacity": 10,
    "exponent": 0.8,
}
SUITES = {
    "germany50": Suite(EVERY, {}),
    "pioro40": Suite(EVERY, {"topology": "sndlib/pioro40", "sources": 40, "seed": 1}),
    "large": Suite(SHARED, {"requests": 100_000, "items": 10_000, "capacity": 100}, 5e-3, 120),
    "sizes": Suite(SHARED, {"size_sigma": 1.5}, seconds=30),
    "routes": Suite(SHARED[:1], {"paths": 3, "nearby": 4}),
}


def instance_of(suite: Suite) -> kcn.Instance:
    recipe: dict[str, Any] = RECIPE | suite.recipe
    return kcn.generate(**recipe)


def ours(suite: Suite, design: Design) -> list[object]:
    kcn.solve_model(designs.block_alone(instance_of(SUITES["germany50"])))  # to load the code
    build, first_plan = designs.builder(design, instance_of(suite)), [math.inf]
    started = time.perf_counter()

    def watch(line: str) -> None:
        if "incumbent" in line:
            first_plan.append(time.perf_counter() - started)

    result = kcn.solve_model(build(), gap=suite.gap, time_limit=suite.seconds, progress=watch)
    total = time.perf_counter() - started
    if result.objective is None or result.gap is None:
        return ["none", "", "", total, peak_gigabytes()]
    figures = f"{result.objective:.5g}", f"{result.gap:.3%}"
    return [*figures, min(*first_plan, total), total, peak_gigabytes()]


def plain(suite: Suite, design: Design) -> list[object]:
    """Its objective is at the blocks' tangents, and so up to 0.1% under the true one."""
    build, started = designs.builder(design, instance_of(suite)), time.perf_counter()
    options = {"mip_rel_gap": suite.gap, "time_limit": suite.seconds}
    found = pyo.SolverFactory("highs").solve(build(), load_solutions=False, options=options).problem
    total, best, bound = time.perf_counter() - started, found.upper_bound, found.lower_bound
    if best is None or not math.isfinite(best):
        return ["none", "", total]
    return [f"{best:.5g}", "no bound" if bound is None else f"{1 - bound / best:.3%}", total]


def main(name: str = "germany50", *only: str) -> None:
    suite = SUITES[name]
    models = [design for design in suite.models if design.__name__ in only or not only]
    if designs.block_alone in models:
        kcn.solve(instance_of(suite))  # for its imports, which the table leaves out too
        print(f"kcn.solve takes {timed(kcn.solve, instance_of(suite))[1]:.3g} s")
    header("model", "objective", "gap", "first plan (s)", "s", "GB", "plain", "gap", "s")
    for design in models:
        pool, patience = loky.ProcessPoolExecutor(2), 1.5 * suite.seconds
        own, peer = (pool.submit(solver, suite, design) for solver in (ours, plain))
        peer_cells = peer.result() if wait([peer], patience).done else ["ended", "", patience]
        row(design.__name__, *own.result(), *peer_cells)
        pool.shutdown(kill_workers=not peer.done())


if __name__ == "__main__":
    main(*sys.argv[1:])
