"""`evaluate`: a user's placement, with the routes that are given or else the best ones."""

import dataclasses
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, contains, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation import failure
from kcn_pyomo.evaluation.evaluator import link_loads, measure
from kcn_pyomo.evaluation.failure import TOLERANCE, Ends, Failure, after_failure, loads_after
from kcn_pyomo.evaluation.results import Evaluation, FailureResult
from kcn_pyomo.evaluation.streams import Streams, given_streams
from kcn_pyomo.formulation.compiling import compile_choices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS


def evaluate(
    instance: Instance,
    placement: Placement,
    cost: Cost = "queue-size",
    *,
    routes: Iterable[Route] | None = None,
    fail: Iterable[Ends] = (),
    down: Iterable[Hashable] = (),
    each_failure: str | None = None,
) -> Evaluation:
    """Price `{node: items}`, which must fit the caches and contain the pinned items.

    Items that the instance lacks earn nothing. `routes` are priced as given, and requests that they
    leave out follow their own paths. Without them, an instance with alternatives is routed in the
    best way, which the result's `routes` then show. `fail` lists pairs of nodes whose link is out
    in both directions: requests go around it, and those that cannot are in `cut_off`. `down` lists
    nodes whose caches hold nothing. `each_failure` is "links", "caches" or "both", to try each
    single failure besides those.
    """
    tables = tables_of(instance)
    keys, given = tables.keys(placement, lenient=True), Failure.of(tables, fail, down)
    singles = None if each_failure is None else failure.single_failures(tables, each_failure)
    if routes is not None and any(given):
        raise InputError("Requests are routed anew around a failure. Give routes or fail and down.")
    if routes is not None:
        result = measure(tables, cost, keys, given_streams(tables, keys, routes))
    else:
        intact: tuple[Tables, Ints, dict[Hashable, float]] = tables, keys, {}
        broken, held, cut_off = after_failure(tables, keys, given) if any(given) else intact
        result = measure(broken, cost, held, routed(broken, cost, held))
        result = dataclasses.replace(result, cut_off=cut_off)
    if singles is None:
        return result
    trial = FailureTrial(tables, keys, Budget())
    outcomes = (trial.after(single, given) for single in singles)
    return dataclasses.replace(result, failures=worst_first(outcomes))


def routed(tables: Tables, cost: Cost, keys: Ints) -> Streams | None:
    """The best routing of a placement, or None if there is no choice."""
    if not tables.has_choice:
        return None
    from kcn_pyomo.algorithms.core.routing import best_routing  # only this needs HiGHS

    costs = link_costs(tables, cost)
    meter = Meter(tables, costs)
    return best_routing(compile_choices(tables, meter), keys, meter.row_costs(costs), Budget())[0]


class Outcome(NamedTuple):
    """With a choice of route, the links' `prices` show that no routing does better."""

    result: FailureResult
    load: Floats
    prices: Floats | None


def worst_first(outcomes: Iterable[Outcome]) -> list[FailureResult]:
    results = (outcome.result for outcome in outcomes)
    return sorted(results, key=lambda r: (-round(r["max_load"], 9), -sum(r["cut_off"].values())))


class FailureTrial:
    """One placement under one failure after another. With a choice of route, each failure gets the
    routing whose busiest link is least loaded."""

    def __init__(self, tables: Tables, keys: Ints, budget: Budget) -> None:
        self._tables, self._keys, self._budget = tables, keys, budget

    @cached_property
    def _load(self) -> Floats:
        """On fixed paths, with nothing failed."""
        return link_loads(self._tables, self._keys)

    @cached_property
    def _like(self) -> Ints:
        """For each item, the first that is at the same nodes."""
        places = [[servers] for servers in self._tables.items.server_set.tolist()]
        for node, item in np.transpose(self._tables.pair(self._keys)).tolist():
            places[item].append(node)
        first: dict[tuple[int, ...], int] = {}
        return np.array([first.setdefault((*at,), i) for i, at in enumerate(places)], np.int64)

    def after(self, single: Failure, given: Failure = Failure()) -> Outcome:  # noqa: B008
        tables, every, prices = self._tables, single.besides(given), None
        self._budget.spend(SETTINGS.failing.of(len(tables.demand)))
        if tables.has_choice:
            from kcn_pyomo.algorithms.core.routing import least_peak_routing

            broken, held, cut_off = after_failure(tables, self._keys, every)
            choices = compile_choices(broken := self._merged(broken, held))
            splits, prices = least_peak_routing(choices, held, self._budget, TOLERANCE / 10)
            load = link_loads(broken, held, splits)
        else:
            load, cut_off = loads_after(tables, self._keys, self._load, every)
        return Outcome(single.result(tables, load, cut_off), load, prices)

    def _merged(self, tables: Tables, keys: Ints) -> Tables:
        """The same loads from fewer requests: items that are at the same nodes count as one."""
        demand, item = tables.demand, self._like[tables.demand.item]
        away = np.flatnonzero(~contains(keys, tables.key(demand.source, item)))
        _, first, kind = np.unique(tables.key(demand.route, item)[away], True, True)
        merged = failure.only(tables, away[first])
        merged.demand.item = item[away[first]]
        volume = sum_by(kind, demand.volume[away], len(first))
        merged.demand.rate = volume / tables.items.size[merged.demand.item]
        return merged
