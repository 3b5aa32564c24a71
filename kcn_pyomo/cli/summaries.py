"""What the commands print when they are not asked for JSON. Each summary fits one screen."""

from collections.abc import Hashable, Sequence
from itertools import islice

import kcn_pyomo as kcn
from kcn_pyomo.arrays import Ints
from kcn_pyomo.cli.terminal import MOST_ROWS, Screen, show, show_table
from kcn_pyomo.errors import some_of
from kcn_pyomo.evaluation.failure import Ends
from kcn_pyomo.evaluation.results import Evaluation, FailureResult, Solution
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement
from kcn_pyomo.report import wording
from kcn_pyomo.report.wording import Comparison, caches, counted, figure, known_keys

_STOPS = {
    "time-limit": ", stopped at the time limit",
    "work-limit": ", stopped at the work limit",
    "interrupted": ", interrupted",
}


def show_instance(instance: Instance, fallback_name: object) -> None:
    show(_heading(instance, fallback_name), bold=True)


def show_solved(
    instance: Instance, name: object, solution: Solution, after: Evaluation | None, now: Placement
) -> None:
    """`after` is the evaluation of the solution's placement and routes, if it has a placement.

    `now` is all that the caches hold, with the items that the instance lacks.
    """
    screen = Screen(_heading(instance, name))
    screen.say(_outcome(solution.method, solution))
    certificate = wording.certificate(solution, instance)
    if solution.placement is None or after is None:
        screen.say(certificate)
        _add_failures(screen, solution.failures or ())
    else:
        cost = solution.cost_function
        comparison = Comparison(instance, solution.placement, after, cost, failed=False)
        lacking = sum(i not in comparison.tables.items for held in now.values() for i in set(held))
        notes = [certificate, wording.price_of_safety(solution), comparison.routing_in_words()]
        _add_comparison(screen, comparison, [*notes, comparison.changes_in_words(lacking)])
    screen.show()


def show_stages(solution: Solution) -> None:
    rows = [("stage", "work", "seconds", "cost", "lower bound")]
    for name, work, seconds, cost, bound in (run.values() for run in solution.stages):
        rows.append((name, f"{work:.3f}", f"{seconds:.3f}", figure(cost, 8), figure(bound, 8)))
    show()
    show_table(rows, "<>>>>")


def show_evaluation(
    instance: Instance,
    name: object,
    placement: Placement,
    after: Evaluation,
    *,
    fail: Sequence[Ends] = (),
    down: Sequence[Hashable] = (),
    routing_found: bool = False,
) -> None:
    """`routing_found` says that no routes were given, so the best were taken if any differ."""
    screen = Screen(_heading(instance, name))
    out = some_of([*(f"{a} - {b}" for a, b in fail), *(f"the cache at {node}" for node in down)])
    if after.failures is not None:
        state = f"{out} out" if out else "nothing failed"
        screen.say(f"With {state}, the highest link load is {figure(after.max_load, 4)}.")
        screen.say(wording.failures(after.failures))
        _add_failures(screen, after.failures)
        return screen.show()
    comparison = Comparison(instance, placement, after, after.cost_function, failed=bool(out))
    if out:
        screen.say(f"This placement before and after the failure of {out}.")
    if routing_found and after.routes is not None:
        screen.say("The best routing for this placement was found, and is priced here.")
    notes = [_cut_off(instance, after) if out else comparison.changes_in_words()]
    if not after.stable:
        notes.append("Unstable: a link's load is 1 or more, so its queue grows without limit.")
    _add_comparison(screen, comparison, notes)
    screen.show()


def show_stability(instance: Instance, name: object, result: "kcn.Stability") -> None:
    screen = Screen(_heading(instance, name))
    screen.say(_outcome("stability", result))
    if result.bottleneck is None:
        screen.say("No request need cross a link that queues, so demand can grow without limit.")
    else:
        rows = [
            ("this placement is stable below", f"{figure(result.factor)} x demand"),
            ("no placement is stable from", f"{figure(result.upper_bound)} x demand"),
            ("first link to saturate", "{} -> {}".format(*result.bottleneck)),
        ]
        screen.table(rows, "<<")
    keys = known_keys(tables_of(instance), result.placement)
    _add_caches(screen, instance, keys, kcn.evaluate(instance, result.placement))
    screen.show()


def _heading(instance: Instance, fallback_name: object) -> str:
    return f"{instance.name or fallback_name}: {wording.extent(instance)}"


def _outcome(method: str, result: "Solution | kcn.Stability") -> str:
    stop = _STOPS.get(result.stop_reason, "")
    return f"{method}: {result.status} in {result.seconds:.2f} s{stop}"


def _cut_off(instance: Instance, after: Evaluation) -> str:
    if not after.cut_off:
        return "No demand is cut off."
    lost, total = sum(after.cut_off.values()), float(tables_of(instance).demand.rate.sum())
    sources = sorted(after.cut_off, key=lambda source: -after.cut_off[source])
    return (
        f"Cut off: {figure(lost, 4)} requests/s, {wording.percent(lost / total)} of all, from "
        f"{some_of(list(map(str, sources)), 3)}. The figures after the failure leave them out."
    )


def _add_comparison(screen: Screen, comparison: Comparison, notes: Sequence[str | None]) -> None:
    instance, after = comparison.instance, comparison.after
    figures = [(what, *values) for what, values in comparison.figures().items()]
    screen.table([("", *comparison.states), *figures], "<" + ">" * len(comparison.states))
    for note in filter(None, notes):
        screen.say(note)
    columns = {"link": "<", "load before": ">", "load after": ">", "traffic": ">", "speed": ">"}
    screen.ranking("busiest links", list(comparison.links(MOST_ROWS)), columns)
    columns = {"source": "<", "delay before": ">", "delay after": ">", "hit ratio": ">"}
    if after.routes is not None:
        del columns["delay before"]  # 80 columns have no room for both
        columns["answered by"] = "<"
    sources = list(islice(comparison.sources(answerers=3), MOST_ROWS))
    screen.ranking("slowest sources", sources, columns, len(after.sources))
    _add_caches(screen, instance, comparison.keys["after"], after)


def _add_failures(screen: Screen, failures: Sequence[FailureResult]) -> None:
    columns = {"failure": "<", "highest load": ">", "on link": "<", "cut off": ">"}
    rows = wording.failure_rows(failures[:MOST_ROWS])
    screen.ranking("worst failures", rows, columns, len(failures))


def _add_caches(screen: Screen, instance: Instance, keys: Ints, evaluation: Evaluation) -> None:
    busiest = islice(caches(instance, keys, evaluation), MOST_ROWS)
    rows = [{**row, "items": _listed(items)} for row, items in busiest if items]
    if not rows:
        screen.say("No cache holds anything.")
    columns = {"cache": "<", "holds": ">", "hit ratio": ">", "items": "<"}
    in_use = int((tables_of(instance).size_per_node(keys) > 0).sum())
    screen.ranking("busiest caches", rows, columns, in_use)


def _listed(items: Sequence[Hashable]) -> str:
    """The items by name if that is short. The solution file has them all."""
    names = ", ".join(map(str, items[:16]))
    return names if len(items) <= 16 and len(names) <= 30 else counted(len(items), "item")
