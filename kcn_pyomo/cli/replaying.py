"""kcn replay."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import AsJson, InstanceName, Seed, SolutionFile, option
from kcn_pyomo.cli.reading import DEMAND, LOGS, Given, flag, log_paths, with_flags
from kcn_pyomo.cli.simulating import load_plan
from kcn_pyomo.cli.terminal import progress_line, say, show_json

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
