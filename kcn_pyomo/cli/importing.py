"""kcn inspect and import."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import kcn_pyomo as kcn
from kcn_pyomo.cli.options import TOPOLOGIES, AsJson, InstanceFile, argument, option
from kcn_pyomo.cli.reading import (
    LOGS,
    DemandFlags,
    TableFlags,
    TopologyFlags,
    log_paths,
    with_flags,
)
from kcn_pyomo.cli.terminal import progress_line, show, show_json, show_table
from kcn_pyomo.cli.written_instance import write_and_show
from kcn_pyomo.errors import some_of, warn
from kcn_pyomo.io.atomic import check_writable

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import Log

TopologyName = Annotated[str, argument("TOPOLOGY", TOPOLOGIES)]


@with_flags
def inspect(
    topology: TopologyName, links: TopologyFlags, table: TableFlags, as_json: AsJson = False
) -> None:
    """Show what is understood of a topology."""
    network = links.read(topology, table)
    if as_json:
        show_json({"name": network.name, **network.summary(), "node_names": list(network.graph)})
        return
    show(network.name, bold=True)
    show_table(((key.replace("_", " "), f"{n:,}") for key, n in network.summary().items()), "<>")
    for line in network.account:
        show(line)
    show(f"Nodes: {some_of(list(network.graph), 100)}")


@with_flags
def import_(
    topology: TopologyName,
    demand: Annotated[list[str], option("FILE", f"A table (source, item, rate), or: {LOGS}")],
    file: InstanceFile,
    servers: Annotated[Path | None, option("TABLE", "A table (item, server).")] = None,
    origin: Annotated[str | None, option("NODE", "The server of all other items.")] = None,
    capacity: Annotated[
        str, option("N|SIZE|TABLE", "Objects per node, a size as 2TB, or a table (node, capacity).")
    ] = "0",
    capacity_attribute: Annotated[str | None, option("NAME", "A node attribute of it.")] = None,
    sizes: Annotated[Path | None, option("TABLE", "A table (item, size).")] = None,
    object_size: Annotated[
        str | None, option("SIZE", "Of objects with no size of their own, as 2MB.")
    ] = None,
    service_rate: Annotated[
        float | None, option("R", "Objects per second on links with no bandwidth.")
    ] = None,
    default_bandwidth: Annotated[str | None, option("SPEED", "The same, given as 1Gbps.")] = None,
    queue: Annotated[str, option("MODEL", "M/M/1, M/M/<k> or M/D/1.")] = "M/M/1",
    source: Annotated[
        list[str] | None, option("NODE", "Spread demand that has no source here. Repeatable.")
    ] = None,
    route_by: Annotated[
        str | None, option("weight|latency|hops", "What paths are shortest by; weights if any.")
    ] = None,
    paths: Annotated[int, option("K", "Let requests take K shortest paths to a server.")] = 1,
    nearby: Annotated[int, option("N", "Let each source ask its N nearest other caches.")] = 0,
    routing: Annotated[str, option("any", "Let requests take any path to any copy.")] = "listed",
    items: Annotated[
        int | None, option("N", "Make up N items; the demand then has only source and rate.")
    ] = None,
    zipf: Annotated[float | None, option("A", "The exponent of their popularity.")] = None,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Estimate the next period's rates from the counts.")
    ] = False,
    uncacheable: Annotated[
        list[str] | None,
        option("PATTERN", "Items that no cache may hold, as '/api/*'. Repeatable."),
    ] = None,
    peak: Annotated[
        str | None, option("LENGTH", "Scale demand to the log's busiest window, as 1h.")
    ] = None,
    *,
    reading: DemandFlags,
    links: TopologyFlags,
) -> None:
    """Make an instance from your own topology and demand."""
    from kcn_pyomo.io.demand.counting import demand_in
    from kcn_pyomo.io.demand.log import Log

    check_writable(file)
    options, log = reading.options(), None
    how: dict[str, Any] = {"duration": reading.duration, "time_format": reading.time_format}
    with progress_line("reading"):
        network = links.read(topology, TableFlags(reading.encoding, reading.decimal))
        if items is None and zipf is None:  # a pipe can be opened only once, and may be replayed
            rates = demand_in(log := Log(log_paths(demand), options=options, **how))
        else:
            rates = kcn.read_demand(
                log_paths(demand), options=options, items=items, zipf=zipf, **how
            )
    for line in [*network.account, *rates.account]:
        show(line)
    show(f"Demand: {rates.total:.6g} requests per second in all.")
    with progress_line("building the instance"):
        instance = kcn.build_instance(
            network,
            rates,
            servers=servers,
            origin=origin,
            sources=source or (),
            capacity=capacity,
            capacity_attribute=capacity_attribute,
            object_size=object_size,
            service_rate=service_rate,
            default_bandwidth=default_bandwidth,
            queue=queue,
            options=options,
            sizes=sizes,
            route_by=cast(Any, route_by),
            paths=paths,
            nearby=nearby,
            routing=routing,
            forecast=forecast,
            uncacheable=uncacheable or (),
            peak=peak,
        )
    if forecast and log:
        _show_forecast(instance, log)
    _show_choices(instance, network, route_by)
    write_and_show(instance, file)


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
    if route_by == "latency":
        show("Routes follow the links' latencies.")
        return
    weighted = counts["links_with_weight"] and route_by != "hops"
    rule = "Routes follow the topology's link weights." if weighted else "Routes count hops."
    slow = any(link.latency for link in instance.links)
    show(rule + " With --route-by latency they follow the latencies." * slow)
