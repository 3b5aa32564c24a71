"""`evaluate`: a user's placement, with the routes that are given or else the best ones."""

import dataclasses
from collections.abc import Iterable

from kcn_pyomo.arrays import Ints
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.evaluator import measure
from kcn_pyomo.evaluation.failure import Ends, after_failure
from kcn_pyomo.evaluation.results import Evaluation
from kcn_pyomo.evaluation.streams import Streams, given_streams
from kcn_pyomo.formulation.compiling import compile_choices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables


def evaluate(
    instance: Instance,
    placement: Placement,
    cost: Cost = "queue-size",
    *,
    routes: Iterable[Route] | None = None,
    fail: Iterable[Ends] = (),
) -> Evaluation:
    """Price `{node: items}`, which must fit the caches and contain the pinned items.

    Items that the instance lacks earn nothing. `routes` are priced as given, and requests that they
    leave out follow their own paths. Without them, an instance with alternatives is routed in the
    best way, which the result's `routes` then show. `fail` lists pairs of nodes whose link is out
    in both directions: requests go around it, and those that cannot are in `cut_off`.
    """
    tables, failed = tables_of(instance), list(fail)
    keys = tables.keys(placement, lenient=True)
    if routes is not None and failed:
        raise InputError("Requests are routed anew around a failed link. Give routes or fail.")
    if routes is not None:
        return measure(tables, cost, keys, given_streams(tables, keys, routes))
    tables, cut_off = after_failure(tables, keys, failed) if failed else (tables, {})
    result = measure(tables, cost, keys, routed(tables, cost, keys))
    return dataclasses.replace(result, cut_off=cut_off)


def routed(tables: Tables, cost: Cost, keys: Ints) -> Streams | None:
    """The best routing of a placement, or None if there is no choice."""
    if not len(tables.alternatives):
        return None
    from kcn_pyomo.algorithms.core.routing import best_routing  # only this needs HiGHS

    costs = link_costs(tables, cost)
    meter = Meter(tables, costs)
    return best_routing(compile_choices(tables, meter), keys, meter.row_costs(costs), Budget())[0]
