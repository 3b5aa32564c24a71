"""One self-contained HTML page about a solution. Users' text is escaped by `tag`."""

import base64
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from importlib import resources
from typing import Any

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto
from kcn_pyomo.algorithms.drivers.evaluating import FailureTrial, evaluate, worst_first
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.algorithms.drivers.stages import storage_value
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.evaluation.failure import MAX_LOAD, TOLERANCE, single_failures
from kcn_pyomo.evaluation.results import FailureResult, Solution, gain_ratio, relative_gap
from kcn_pyomo.io.atomic import check_writable, write_text
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.report import wording
from kcn_pyomo.report.plots import Map, draw_loads, new_figure, rendered
from kcn_pyomo.report.wording import Comparison, Row, caches, counted, items_at

_BUSIEST = 12
_SIDE_BY_SIDE = 12  # nodes; maps of more each take the page's width
_LEAST_SAVING = 1e-6  # of the cost; a smaller price is noise
_SAME = 1e-6  # relative
_WIDEST_GAP = 0.01  # that the page calls optimal, whatever gap the solver was allowed
_FEWEST_SECONDS, _MOST_SECONDS = 3.0, 20.0
_ITEMS_IN_VIEW = 60  # characters
_MOST_ITEMS = 300  # in one cell, so that a plan of millions makes a page that opens
_ROWS_IN_VIEW = 15  # in the height that report.css gives a table
_TEXT_COLUMNS = {"answered by", "contents", "fetch", "evict"}


class Html(str):
    """Markup, which is not escaped again."""


def write_report(
    instance: Instance, solution: Solution, path: FilePath, *, cost: Cost | None = None
) -> None:
    """Write the page. `cost` is needed only if the solution was found under a cost of your own."""
    check_writable(path)
    if solution.placement is None:
        raise InputError(
            f"The solution is {solution.status} and has no placement to show. "
            "kcn stability tells how much of the demand the network can take."
        )
    cost = solution.cost_function if cost is None else cost
    after = evaluate(instance, solution.placement, cost, routes=solution.routes)
    comparison = Comparison(instance, solution.placement, after, cost, failed=False)
    failures, asked = _each_failure(comparison), solution.survival or {}
    limit, survive = asked.get("max_load", MAX_LOAD), asked.get("survive")
    dangerous = [result for result in failures if result["max_load"] > limit * (1 + TOLERANCE)]
    if any(survive in ("both", "links" if "link" in f else "caches") for f in dangerous):
        warn("This placement does not survive here as its file says, so its bound is left out.")
        solution = dataclasses.replace(solution, lower_bound=None, survival=None)
    # On solving again: enough to get as far as the first time, within reason.
    seconds = min(max(2 * solution.seconds, _FEWEST_SECONDS), _MOST_SECONDS)
    certificate = tag("p", _checked_certificate(solution, comparison, seconds), kind="certificate")
    assumed = tag("p", tag("strong", "The model assumes "), _assumptions(instance), kind="assumed")
    sections = [
        tag("p", f"{wording.extent(instance)}. Method: {solution.method}.", kind="note"),
        _headlines(comparison),
        tag("div", certificate, assumed, kind="pair"),
        _busiest_period(comparison),
        _maps(comparison, dangerous),
        section("Busiest links", "", _links(comparison)),
        _failures(failures, limit),
        _sources(comparison, routing_found=solution.routes is None),
        _changes(comparison),
        _caches(comparison),
        _more_storage(comparison, seconds),
    ]
    title = f"Cache placement for {instance.name}" if instance.name else "Cache placement"
    write_text(path, page(title, sections))


def _headlines(comparison: Comparison) -> Html:
    cards = (
        tag("div", what.capitalize(), tag("strong", values[-1]), f"before: {values[-2]}")
        for what, values in comparison.figures(digits=4).items()
    )
    return tag("div", *cards, kind="figures")


def _assumptions(instance: Instance) -> str:
    tables = tables_of(instance)
    unequal = len(np.unique(tables.items.size)) > 1
    travel = "requests that travel in no time"
    assumed = [
        "steady Poisson demand at the instance's rates",
        "caches that keep what is placed",
        "links that share their rate among objects" if unequal else "objects of one size",
        "unlimited buffers",
        travel if tables.links.latency.any() else "links with no latency",
        "requests split at random among routes" if tables.has_choice else "fixed routes",
    ]
    words = f"{', '.join(assumed[:-1])} and {assumed[-1]}."
    if tables.links.queues.deterministic.any():
        words += " Its figures for M/D/1 links in tandem are too high."
    return f"{words} To see how the plan holds on another day, replay that day's log."


def _busiest_period(comparison: Comparison) -> Html | None:
    if (busiest := wording.busiest_window(comparison.instance)) is None:
        return None
    (words, factor), placement = busiest, comparison.tables.placement(comparison.keys["after"])
    then = evaluate(comparison.instance.scaled(factor), placement, routes=comparison.after.routes)
    outcome = f"a mean delay of {wording.milliseconds(then.delay)}" if then.stable else "overload"
    words += f" Then the highest link load is {wording.figure(then.max_load, 4)}, which means"
    return section("The busiest period", "", tag("p", f"{words} {outcome}."))


def _maps(comparison: Comparison, dangerous: list[FailureResult]) -> Html:
    tables = comparison.tables
    plan = Map(tables, [comparison.before, comparison.after])
    start = "only the pinned items" if len(tables.pinned) else "empty caches"
    captions = {
        "before": f"Before: {'the current placement' if len(tables.current) else start}",
        "after": "After: this placement",
    }
    small, maps = len(plan.shown) <= _SIDE_BY_SIDE, []
    for name, caption in captions.items():
        keys, state = comparison.keys[name], comparison.states[name]
        marks = dangerous if name == "after" else []
        draw = partial(plan.draw, keys=keys, state=state, dangerous=marks)
        maps.append(picture(caption, (5.8, 4.2) if small else (11, 7.6), draw))
    return section("The network", "", tag("div", *maps, kind="pair" if small else ""))


def _links(comparison: Comparison) -> Html:
    if not (links := comparison.busiest_links(_BUSIEST)):
        return tag("p", "No link that queues carries any traffic.")
    draw = partial(draw_loads, links=links, before=comparison.before, after=comparison.after)
    bars = picture("The worst before and the worst after", (4.6, 1.3 + 0.3 * len(links)), draw)
    return tag("div", bars, table(list(comparison.links(_BUSIEST))), kind="pair uneven")


def _each_failure(comparison: Comparison) -> list[FailureResult]:
    """Nothing, if that would take long."""
    tables, budget, outcomes = comparison.tables, Budget(), []
    trial = FailureTrial(tables, comparison.keys["after"], budget)
    singles = single_failures(tables, "both")
    for failure in singles:
        outcomes.append(trial.after(failure))
        if budget.work / len(outcomes) * len(singles) > _MOST_SECONDS:
            return []
    return worst_first(outcomes)


def _failures(failures: list[FailureResult], limit: float) -> Html:
    crosses = f" The map has a cross on each that takes a load over {limit:g}."
    note = wording.failures(failures) + crosses if failures else ""
    rows = wording.failure_rows(failures[:_BUSIEST])
    return section("Single failures", note, table(rows, "Run kcn evaluate --each-failure both."))


def _sources(comparison: Comparison, *, routing_found: bool) -> Html:
    note = "The slowest come first. A node answers from its cache, or as an origin."
    if routing_found and comparison.after.routes is not None:
        note += " The solution has no routes, so the best routing was found."
    rows = table(list(comparison.sources(answerers=6)), "There are no requests.")
    return section("Sources", f"{note} {comparison.routing_in_words() or ''}", rows)


def _changes(comparison: Comparison) -> Html | None:
    if (words := comparison.changes_in_words()) is None:
        return None
    instance, changes = comparison.instance, comparison.changes()
    tables, units, rows = comparison.tables, comparison.units, list[Row]()
    sizes = [tables.size_per_node(keys).tolist() for keys in changes]
    for at in sorted(np.flatnonzero(np.any(sizes, axis=0)), key=lambda at: -sizes[0][at]):
        node = instance.nodes[at]
        limit = units.size(instance.refill[node]) if node in instance.refill else "none"
        row = {"cache": str(node), "fill": units.size(sizes[0][at]), "refill limit": limit}
        for action, keys, size in zip(("fetch", "evict"), changes, sizes, strict=True):
            items = items_at(tables, keys, node)
            row[action] = listing(items, units.items(len(items), size[at]))
        rows.append(row)
    lacking = " Items that the instance lacks are left out here, and listed by kcn solve --changes."
    return section("Changes from the current placement", words + lacking, table(rows))


def _caches(comparison: Comparison) -> Html:
    rows = [
        {**row, "contents": listing(items, counted(len(items), "item"))}
        for row, items in caches(comparison.instance, comparison.keys["after"], comparison.after)
    ]
    note = "The hit ratio is the share of the requests reaching a cache that it answers."
    return section("Caches", note, table(rows, "No node has a cache."))


def _more_storage(comparison: Comparison, seconds: float) -> Html | None:
    instance, after = comparison.instance, comparison.after
    price = storage_value(instance, comparison.cost, time_limit=seconds) if after.stable else {}
    if not price:
        return None
    # A price holds only near the present size, so the step is at most a tenth of a usual cache.
    usual = float(np.median([instance.capacity[node] for node in price]))
    step, units = 10 ** max(int(np.log10(usual)) - 1, 0), comparison.units
    rows = [
        {
            "cache": str(node),
            "capacity": units.size(instance.capacity[node]),
            "estimated saving": wording.cost(saving, after.cost_function, 2),
            "share of the cost": f"{wording.figure(100 * saving / after.cost, 2)}%",
        }
        for node in sorted(price, key=lambda node: -price[node])
        if (saving := min(price[node] * step, after.cost)) > _LEAST_SAVING * after.cost
    ]
    note = (
        f"What adding {units.size(step)} to one cache would save, by the price of room in the "
        "relaxation. It is an estimate, and not certified. Further steps tend to save less."
    )
    if instance.refill:
        note += " The refill limits stay as they are."
    savings = table(rows, "No cache would save anything to speak of.")
    return section("More storage (an estimate)", note, savings)


def _checked_certificate(solution: Solution, comparison: Comparison, seconds: float) -> str:
    """Proved anew, as a solution does not say what it was solved on.

    Its bound may be from other demand, smaller caches or tighter refill limits, even where its
    costs come out the same.
    """
    instance, (baseline, *_, after) = comparison.instance, comparison.states.values()
    if not after.stable:
        return "This placement overloads a link, so the queues grow without limit."
    if (stated := solution.lower_bound) is None:
        return wording.NO_BOUND
    claimed = [math.inf if c is None else c for c in (solution.cost, solution.baseline_cost)]
    if solution.routes is None and after.routes is not None:  # its own paths were nearly the best
        claimed[0] = min(max(after.cost, stated), claimed[0])
    if not np.allclose(claimed, (after.cost, baseline.cost), rtol=_SAME, atol=0):
        warn("The solution's costs are not this instance's, so its bound is left out. Solve again.")
        return wording.NO_BOUND
    accepted = (solution.gap or 0.0) if solution.status == "optimal" else 0.0
    wanted = min(max(accepted, Auto().gap), _WIDEST_GAP)
    asked = solution.survival or {}
    safety: dict[str, Any] = {key: asked.get(key) for key in ("survive", "max_load")}
    rival = solve(instance, Auto(gap=wanted), cost=comparison.cost, time_limit=seconds, **safety)
    if rival.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if rival.cost is not None and rival.cost < stated * (1 - _SAME):
        warn(
            "A placement here costs less than the solution's bound, so the bound is left out. If "
            "it was solved with --current and --refill, give the same ones here."
        )
        return wording.NO_BOUND
    bound = min(rival.lower_bound or 0.0, after.cost)
    gap, ratio = relative_gap(after.cost, bound), gain_ratio(after.cost, baseline.cost, bound)
    proved = dataclasses.replace(solution, lower_bound=bound, gap=gap, ratio=ratio)
    if gap > wanted * (1 + _SAME) or solution.status != "optimal":
        proved = dataclasses.replace(proved, status="feasible")
    words = wording.certificate(proved, instance)
    if relative_gap(stated, bound) > wanted:
        figure = wording.cost(wording.rounded_down(stated), after.cost_function)
        words += f" The solution file states a bound of {figure}, which was not confirmed here,"
        words += " and holds only for what it was solved on."
    return words


def tag(name: str, *content: str, kind: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{inner}</{name}>")


def page(title: str, sections: Iterable[Html | None]) -> str:
    body = "\n".join(filter(None, sections))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
{tag("title", title)}
<style>{resources.files(__package__).joinpath("report.css").read_text("utf-8")}</style>
</head><body>
{tag("h1", title)}
{body}
</body></html>
"""


def section(title: str, note: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), tag("p", note, kind="note") if note else "", *content)


def picture(caption: str, size: tuple[float, float], draw: Callable[[Any], None]) -> Html:
    canvas = new_figure(*size)
    draw(canvas.subplots())
    data = base64.b64encode(rendered(canvas, "svg")).decode()
    image = Html(f'<img alt="{escape(caption)}" src="data:image/svg+xml;base64,{data}">')
    return tag("figure", tag("figcaption", caption), image)


def table(rows: Sequence[Mapping[str, str]], if_none: str = "") -> Html:
    """The first column names the row, and most others are figures."""
    if not rows:
        return tag("p", if_none)
    kinds = ["number" if at and c not in _TEXT_COLUMNS else "" for at, c in enumerate(rows[0])]

    def line(cell: str, texts: Iterable[str]) -> Html:
        return tag("tr", *(tag(cell, text, kind=k) for text, k in zip(texts, kinds, strict=True)))

    header = line("th", (column[0].upper() + column[1:] for column in rows[0]))
    body = (line("td", row.values()) for row in rows)
    box = tag("div", tag("table", header, *body), kind="scroll")
    if len(rows) <= _ROWS_IN_VIEW:
        return box
    return tag("div", box, tag("p", f"{len(rows):,} rows: scroll for the rest.", kind="note more"))


def listing(items: Sequence[Hashable], summary: str) -> str:
    """The items if they are few. Else the summary, which opens to show them."""
    names = ", ".join(map(str, items[:_MOST_ITEMS]))
    if len(names) <= _ITEMS_IN_VIEW:
        return names
    rest = f" and {len(items) - _MOST_ITEMS:,} more" if len(items) > _MOST_ITEMS else ""
    return tag("details", tag("summary", summary), names + rest)
