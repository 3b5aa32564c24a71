"""kcn simulate."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import SOLUTIONS, AsJson, InstanceName, Seed, argument, option
from kcn_pyomo.cli.terminal import progress_line, say, show, show_json, show_table
from kcn_pyomo.errors import check_choice
from kcn_pyomo.network.records import Placement, Route


def simulate(
    instance: InstanceName,
    solution: Annotated[
        Path | None, argument("[SOLUTION]", f"{SOLUTIONS} By default, solve.")
    ] = None,
    policy: Annotated[
        str | None, option("lru|lfu|fifo", "Set caches that evict beside the placement.")
    ] = None,
    requests: Annotated[int, option("N", "Requests measured in each replication.")] = 10_000,
    replications: Annotated[int, option("N", "Independent runs.")] = 10,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Check a placement by simulation, or compare it with LRU."""
    check_choice("policy", policy or "lru", ("lru", "lfu", "fifo"))
    with progress_line("reading") as progress:
        network = kcn.load_instance(instance)
        if solution is not None:
            placement, routes = load_plan(network, solution)
        else:
            solved = kcn.solve(network, progress=progress)
            if solved.stop_reason == "interrupted":
                raise typer.Exit(130)
            placement, routes = solved.placement or network.pinned, solved.routes
        run = partial(kcn.simulate, requests=requests, replications=replications, seed=seed)
        runs = [run(network, policy=policy, progress=progress)] if policy else []
        runs.append(run(network, placement, routes=routes, progress=progress))
    if as_json:
        beside = {"optimised": dataclasses.asdict(runs[1])} if policy else {}
        show_json({**dataclasses.asdict(runs[0]), **beside})
    else:
        _show_simulations(network, instance, runs)
    raise typer.Exit(0 if runs[0].stable else 1)


def load_plan(network: "kcn.Instance", file: Path) -> tuple[Placement, list[Route] | None]:
    """A solution's placement, and its routes or else the best ones under its cost."""
    from kcn_pyomo.cli.given_solution import load_solution

    given, placement = load_solution(file, network)
    if given.routes is None and (network.alternatives or network.routing == "any"):
        say("Note: the solution has no routes, so the best routing was found and is used.")
        return placement, kcn.evaluate(network, placement, given.cost_function).routes
    return placement, given.routes


def _show_simulations(network: "kcn.Instance", name: str, runs: Sequence["kcn.Simulation"]) -> None:
    from kcn_pyomo.cli.summaries import show_instance
    from kcn_pyomo.report.wording import Units, figure, milliseconds, percent

    figures: dict[str, tuple[str, Callable[[float], str]]] = {
        "objects in queues": ("queue_size", partial(figure, digits=4)),
        "mean delay": ("delay", milliseconds),
        "hit ratio": ("hit_ratio", percent),
    }
    if Units.of(network).has_sizes:
        figures["byte hit ratio"] = "byte_hit_ratio", percent
    show_instance(network, name)
    for run in runs:
        show()
        title = run.policy or "placement"
        if not run.stable:
            show(f"{title}: unstable, as a link's load is {run.max_load:.4g}.")
            continue
        table = [(title, "simulated", f"{run.confidence:.0%} interval", "predicted")]
        for what, (field, shown) in figures.items():
            estimate = dataclasses.astuple(getattr(run, field))
            mean, low, high, predicted = ("-" if x is None else shown(x) for x in estimate)
            table.append((what, mean, f"{low} to {high}", predicted))
        show_table(table, "<>>>")
    if len(runs) == 2 and runs[0].delay.mean and runs[1].delay.mean:
        show()
        ratio = runs[0].delay.mean / runs[1].delay.mean
        show(f"The delay under {runs[0].policy} is {ratio:.3g} times the placement's.")
