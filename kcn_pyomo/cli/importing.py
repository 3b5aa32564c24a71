"""kcn inspect and import, whose summary of an instance kcn generate shows too."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import TOPOLOGIES, AsJson, InstanceFile, argument, check_outputs, option
from kcn_pyomo.cli.reading import DEMAND, LOGS, TABLE, TOPOLOGY, Given, flag, log_paths, with_flags
from kcn_pyomo.cli.terminal import progress_line, show, show_json, show_table
from kcn_pyomo.errors import some_of, warn
from kcn_pyomo.io.text.options import options_of

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import Log

TopologyName = Annotated[str, argument("TOPOLOGY", TOPOLOGIES)]
_BUILDING = (
    flag("servers", "TABLE", "A table (item, server).", Path),
    flag("origin", "NODE", "The server of all other items."),
    flag("capacity", "N|SIZE|TABLE", "Each node's objects, a size as 2TB, or a table.", str, "0"),
    flag("capacity_attribute", "NAME", "A node attribute of it."),
    flag("sizes", "TABLE", "A table (item, size).", Path),
    flag("object_size", "SIZE", "Of objects with no size of their own, as 2MB."),
    flag("service_rate", "R", "Objects per second on links with no bandwidth.", float),
    flag("default_bandwidth", "SPEED", "The same, given as 1Gbps."),
    flag("queue", "MODEL", "M/M/1, M/M/<k> or M/D/1.", str, "M/M/1"),
    flag("route_by", "weight|latency|hops", "What paths are shortest by; weights if any."),
    flag("paths", "K", "Let requests take K shortest paths to a server.", int, 1),
    flag("nearby", "N", "Let each source ask its N nearest other caches.", int, 0),
    flag("routing", "any", "Let requests take any path to any copy.", str, "listed"),
    flag("uncacheable", "PATTERN", "Items never to cache, as '/api/*'. Repeatable.", list[str]),
    flag("peak", "LENGTH", "Scale demand to the log's busiest window, as 1h."),
)
_ZIPF = (
    flag("items", "N", "Make up N items; the demand then has only source and rate.", int),
    flag("zipf", "A", "The exponent of their popularity.", float),
)


@with_flags(links=(*TOPOLOGY, *TABLE))
def inspect(topology: TopologyName, as_json: AsJson = False, *, links: Given) -> None:
    """Show what is understood of a topology."""
    network = _read_topology(topology, links)
    if as_json:
        show_json({"name": network.name, **network.summary(), "node_names": list(network.graph)})
        return
    show(network.name, bold=True)
    show_table(((key.replace("_", " "), f"{n:,}") for key, n in network.summary().items()), "<>")
    for line in network.account:
        show(line)
    show(f"Nodes: {some_of(list(network.graph), 100)}")


@with_flags(building=_BUILDING, reading=(*_ZIPF, *DEMAND), links=TOPOLOGY)
def import_(
    topology: TopologyName,
    demand: Annotated[list[str], option("FILE", f"A table (source, item, rate), or: {LOGS}")],
    file: InstanceFile,
    source: Annotated[
        list[str] | None, option("NODE", "Spread demand that has no source here. Repeatable.")
    ] = None,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Estimate the next period's rates from the counts.")
    ] = False,
    *,
    building: Given,
    reading: Given,
    links: Given,
) -> None:
    """Make an instance from your own topology and demand."""
    from kcn_pyomo.io.demand.demand_file import log_and_demand

    check_outputs(file)
    text = {key: reading.get(key) for key in ("encoding", "decimal")}  # these hold for every file
    with progress_line("reading"):
        network = _read_topology(topology, links | text)
        log, rates = log_and_demand(log_paths(demand), **reading)
    for line in [*network.account, *rates.account]:
        show(line)
    show(f"Demand: {rates.total:.6g} requests per second in all.")
    with progress_line("building the instance"):
        building |= {"sources": source or (), "options": log.options, "forecast": forecast}
        instance = kcn.build_instance(network, rates, **building)
    if forecast:
        _show_forecast(instance, log)
    _show_choices(instance, network, building.get("route_by"))
    write_and_show(instance, file)


def _read_topology(name: str, flags: Given) -> "kcn.Topology":
    own = {key: value for key, value in flags.items() if key.endswith(("_unit", "_names"))}
    shape = flags.get("topology_format")
    return kcn.read_topology(name, options=options_of(flags), format=shape, **own)


def _show_forecast(instance: "kcn.Instance", log: "Log") -> None:
    forecast = instance.meta["forecast"]
    show(
        f"Forecast: {forecast['unseen_share']:.1%} of the requests will be for objects not yet "
        f"seen. With those too rare to cache, {forecast['uncacheable_share']:.1%} must miss."
    )
    if not (test := forecast["backtest"]):
        show("It assumes steady demand: testing that takes a log of 400 requests with times.")
        return
    shares = "{:.1%} of the requests and {:.1%} of the bytes" if instance.unit else "{:.1%}"
    drift = forecast["drift_share"]
    show(
        f"A plan from the log's first half promised hits on {shares.format(*test['promised'])}, "
        f"and got {shares.format(*test['replayed'])} in its last quarter. "
        + (f"For that drift, {drift:.1%} of the requests were taken as unseen." if drift else "")
    )
    with progress_line("replaying the log") as progress, warnings.catch_warnings(action="ignore"):
        has_choice = instance.alternatives or instance.routing == "any"
        plain = instance.replace(alternatives=(), routing="listed") if has_choice else instance
        light = plain.scaled(0.5 / max(kcn.evaluate(plain, {}).max_load, 0.5))  # as greedy needs
        plan = kcn.solve(light, "greedy", bound=False).placement or {}
        promise = kcn.evaluate(plain, plan)
        lru = kcn.replay(plain, {}, log, policies=["lru"], warm_up=0.5, progress=progress)["lru"]
    ours, theirs = ((each.hit_ratio, each.byte_hit_ratio) for each in (promise, lru))
    if theirs[0] > ours[0] or theirs[1] > ours[1]:
        warn(
            f"LRU would have done better: it had hits on {shares.format(*theirs)} in the log's "
            f"second half, and a greedy plan can expect {shares.format(*ours)}. Plan more often, "
            "or try kcn replay --reserve."
        )


def _show_choices(instance: "kcn.Instance", network: "kcn.Topology", route_by: str | None) -> None:
    from kcn_pyomo.report.wording import busiest_window

    counts = network.summary()
    if busiest := busiest_window(instance):
        show(busiest[0])
    if "uncacheable" in instance.meta:
        barred = [item for item in instance.uncacheable if not str(item).startswith("(unseen)")]
        show(f"{len(barred):,} item(s) match --uncacheable, and stay as load.")
    defaulted = instance.meta["links_with_default_rate"]
    show(f"{defaulted:,} of {counts['links']:,} links took the default rate.")
    weighted = counts["links_with_weight"] and route_by != "hops"
    rule = "Routes follow the topology's link weights." if weighted else "Routes count hops."
    if any(link.latency for link in instance.links):
        rule += " With --route-by latency they follow the latencies."
    show("Routes follow the links' latencies." if route_by == "latency" else rule)


def write_and_show(instance: "kcn.Instance", file: Path) -> None:
    from kcn_pyomo.cli.summaries import show_instance
    from kcn_pyomo.evaluation.evaluator import measure
    from kcn_pyomo.network.instance import tables_of
    from kcn_pyomo.report.wording import Units, counted, figure, link_name, milliseconds

    kcn.write_instance(instance, file)
    show_instance(instance, file)
    tables, units = tables_of(instance), Units.of(instance)
    rate, volume = float(tables.demand.rate.sum()), float(tables.demand.volume.sum())
    traffic = f", or {units.traffic(volume)}" if units.has_sizes else ""
    show(f"Demand is {figure(rate, 4)} requests/s{traffic}.")
    room = [capacity for capacity in instance.capacity.values() if capacity]
    show(
        f"Storage is {units.size(sum(room))} in {counted(len(room), 'cache')}, for a catalogue of "
        f"{units.size(int(tables.items.size[tables.items.cacheable].sum()))}."
    )
    # On the requests' own paths: the best routing of a large instance would take a while.
    empty, start = measure(tables, "delay", tables.pinned), "With empty caches"
    if tables.has_choice:
        paths = "all paths" if tables.any_route else counted(len(tables.alternatives), "other path")
        show(f"Requests have a choice among {paths}.")
        start += " and no such choice"
    where = "".join(f", on {link_name(link)}" for link in empty.busiest_links(1))
    verdict = f"and the mean delay is {milliseconds(empty.delay)}"
    show(
        f"{start} the highest link load is {empty.max_load:.4g}{where}, "
        f"{verdict if empty.stable else 'which is overloaded'}."
    )
    show(f"Wrote {file}.")
