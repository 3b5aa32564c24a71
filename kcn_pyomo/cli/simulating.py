"""kcn simulate and kcn replay: a plan, tried on drawn requests or on logged ones."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli import options
from kcn_pyomo.cli.options import SOLUTIONS, AsJson, InstanceName, Seed, SolutionFile, option
from kcn_pyomo.cli.reading import DEMAND, LOGS, Given, flag, log_paths, with_flags
from kcn_pyomo.cli.terminal import progress_line, say, show, show_json, show_table
from kcn_pyomo.errors import check_choice
from kcn_pyomo.network.records import Placement, Route


def simulate(
    instance: InstanceName,
    solution: Annotated[
        Path | None, options.argument("[SOLUTION]", f"{SOLUTIONS} By default, solve.")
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


_PLAYING = (
    flag("warm_up", "SHARE", "The share of the log that only fills evicting caches.", float, 0.25),
    flag("by", "LENGTH", "Also show periods of this length, as 1h."),
    flag("reserve", "SHARE", "Add caches that keep this share for LRU, beside the plan.", float),
)


@with_flags(playing=_PLAYING, reading=DEMAND)
def replay(
    instance: InstanceName,
    solution: SolutionFile,
    log: Annotated[list[str], option("FILE", LOGS)],
    policy: Annotated[
        list[str] | None, option("lru|lfu|fifo", "Repeatable; by default all three.")
    ] = None,
    source: Annotated[
        list[str] | None, option("NODE", "Where a log that names no sources was kept. Repeatable.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    *,
    playing: Given,
    reading: Given,
) -> None:
    """Play a log through a placement, and through LRU, LFU and FIFO."""
    from kcn_pyomo.simulation.replaying import open_log

    playing |= {"sources": source or (), "seed": seed} | ({"policies": policy} if policy else {})
    with progress_line("reading") as progress:
        network = kcn.load_instance(instance)
        plan, routes = load_plan(network, solution)
        opened = open_log(network, log_paths(log), reading)
        results = kcn.replay(network, plan, opened, routes=routes, progress=progress, **playing)
    for line in opened.summary():
        say(line)
    if as_json:
        show_json({name: _as_json(result) for name, result in results.items()})
    else:
        _show_replays(network, instance, results)


def _as_json(result: "kcn.Replay") -> dict[str, object]:
    loads = [{"source": a, "target": b, "load": load} for (a, b), load in result.loads.items()]
    return {key: value for key, value in vars(result).items() if value != ()} | {"loads": loads}


def _busiest(result: "kcn.Replay") -> Mapping[str, Any]:
    return max(result.periods, key=lambda period: period["max_load"])


def _show_replays(network: "kcn.Instance", name: str, results: Mapping[str, "kcn.Replay"]) -> None:
    from kcn_pyomo.cli.terminal import MOST_ROWS, Screen
    from kcn_pyomo.io.text.units import moment
    from kcn_pyomo.report.wording import Units, extent, figure, milliseconds, percent

    def delay(seconds: float | None) -> str:
        return "unstable" if seconds is None else milliseconds(seconds)

    screen, planned = Screen(f"{network.name or name}: {extent(network)}"), results["placement"]
    screen.say(f"Replayed {planned.requests:,} requests, after a warm-up of {planned.warm_up:,}.")
    shown: dict[str, Callable[[kcn.Replay], str]] = {
        "hit ratio": lambda r: percent(r.hit_ratio),
        "byte hit ratio": lambda r: percent(r.byte_hit_ratio),
        "highest link load": lambda r: figure(r.max_load, 4),
        "mean delay": lambda r: delay(r.delay),
    }
    if not Units.of(network).has_sizes:
        del shown["byte hit ratio"]
    if planned.periods:
        shown["load in the busiest period"] = lambda r: figure(_busiest(r)["max_load"], 4)
        shown["delay in it"] = lambda r: delay(_busiest(r)["delay"])
    rows: list[Sequence[str]] = [(what, *map(f, results.values())) for what, f in shown.items()]
    screen.table([("", *results), *rows], "<" + ">" * len(results))
    screen.say("The delay is the model's, at the loads that the log's mean rate gives.")
    if planned.periods:
        start, requests = moment(_busiest(planned)["start"]), _busiest(planned)["requests"]
        screen.say(
            f"Of {len(planned.periods):,} period(s) after the warm-up, the placement's busiest "
            f"starts at {start}, with {requests:,} requests. --json has them all."
        )
    peak = {ends: max(r.loads[ends] for r in results.values()) for ends in planned.loads}
    links = [
        {"link": f"{a} -> {b}"} | {kind: figure(r.loads[a, b], 4) for kind, r in results.items()}
        for a, b in sorted(filter(peak.get, peak), key=lambda ends: -peak[ends])[:MOST_ROWS]
    ]
    screen.ranking("load of the busiest links", links, {"link": "<"} | dict.fromkeys(results, ">"))
    screen.show()
