"""What must hold of every result. Each comparison is sound even where the oracle's routing is not
the best: bounds are held against real solutions, and solutions are priced anew."""

import dataclasses
import math
import warnings

import pyomo.environ as pyo

import kcn_pyomo as kcn
from tests import oracle, routing_oracle
from tests.embedding.hosts import speed_ups
from tests.fuzzing import hosts

GAP = 1e-6
DELAY_WORK = 0.5  # a source's delay is not convex, and some such gaps close only slowly


class Wrong(AssertionError):
    """The first argument is the kind of fault, which shrinking keeps."""


def require(holds, kind, *figures):
    if not holds:
        raise Wrong(kind, *figures)


def check(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", kcn.InputWarning)
        if case.method:
            check_solve(case)
        try:
            with speed_ups(case.as_if_large):
                if case.parts:
                    check_model(case)
        except kcn.InputError as error:
            # As when an idle link's delay is 1e100, and a row ties it to the other links' costs.
            require("no solver can hold apart" not in str(error), "model: refused", str(error))
            raise


def check_solve(case):
    instance = case.instance()
    world = hosts.world_of(instance)
    states = list(hosts.stable_states(world, case.cost, full=True))
    best = min((state.cost for state in states), default=math.inf)
    if case.method in ("greedy", "cgt") and oracle.cost_of(world, world.pinned) == math.inf:
        return  # these need a stable start, and say so
    found = kcn.solve(instance, case.method, cost=case.cost, time_limit=case.time_limit)
    noise = 1e-9 * best if states else 0
    require(found.status != "infeasible" or not states, "solve: false infeasible", best)
    require((found.lower_bound or 0) <= best + noise, "solve: false bound", found.lower_bound, best)
    if found.cost is not None:
        cost = _state(world, case, found.placement, {}, found.routes, "solve").cost
        require(math.isclose(found.cost, cost, rel_tol=1e-7), "solve: false cost", found.cost, cost)
    if found.status == "optimal":
        require(found.cost <= best * (1 + 2e-4), "solve: false optimum", found.cost, best)
    if case.method in ("auto", "exact") and case.time_limit > 1:
        require(found.status in ("optimal", "infeasible"), "solve: left open", found, best)


def check_model(case):
    host = hosts.build(case)
    model, sense = host.model, math.copysign(1, case.factor)
    best = min(map(host.least, host.stable), default=math.inf)
    written, values = _as_written(model), [v.value for v in _own(model, pyo.Var)]
    work = DELAY_WORK * max(case.as_if_large, 1) ** 2  # PDHG's rounds weigh on a tiny model
    limits = {"time_limit": case.time_limit, "work_limit": work if host.has_delay else None}
    result = kcn.solve_model(model, gap=GAP, solver=case.solver, **limits)
    require(_as_written(model) == written, "model: changed")
    noise = 1e-8 * abs(case.factor) * host.price + (1e-7 * abs(best) if best < math.inf else 0)
    require(result.status != "infeasible" or best == math.inf, "model: false infeasible", best)
    if result.bound is not None:
        require(sense * result.bound <= best + noise, "model: false bound", result, best)
    if result.objective is None:
        require([v.value for v in _own(model, pyo.Var)] == values, "model: values changed")
    else:
        _check_solution(case, host, result, noise + 1e-7 * abs(result.objective))
    if result.status == "optimal":
        most = best + 2 * GAP * abs(best) + noise
        require(sense * result.objective <= most, "model: false optimum", result, best)
    if case.time_limit > 1:
        require(result.status in ("optimal", "infeasible"), "model: left open", result, best)
    if (
        result.status == "infeasible"
        and case.time_limit > 1
        and case.transformation not in ("fbbt", "bounds")
    ):
        _check_explanation(case, host, kcn.explain(model, **limits))
        require(_as_written(model) == written, "explain: changed")


def _check_explanation(case, host, why):
    """As far as the conflict is among rows that enumeration can judge one by one."""
    require(why.status != "feasible", "explain: false feasible")
    require(why.status == "infeasible" and why.irreducible, "explain: left open")
    names = [row.name for row in why.conflict]
    empty_range = any(name == "shelves" for name, _ in case.parts)  # which no row is to blame for
    if not host.rules.keys() >= set(names) or (empty_range and not names):
        return
    states = [at for at in host.stable if all(holds(at) for holds in host.fixings)]

    def can_hold(kept, slack=0.0):
        loose = (dataclasses.replace(at, slack=slack) for at in states)
        return any(all(host.rules[name].least(at) == 0 for name in kept) for at in loose)

    require(not can_hold(names), "explain: false conflict", names)
    for row in why.conflict:
        rule, give = host.rules[row.name], why.shortfall.get(row)
        others = [least for least in host.shares if least is not rule.least]
        allowed = [at for at in states if all(least(at) < math.inf for least in others)]
        best = min((rule.measure(at) - rule.limit for at in allowed), default=math.inf)
        noise = 1e-3 * best + 2e-6 * rule.limit if allowed else 0
        require(give is not None, "explain: left open", row.name)
        least = give if why.precise else 0.95 * give
        require(least <= best + noise, "explain: false shortfall", row.name, give, best)
        if not host.world.alternatives:  # then the states are all that there are
            require(give >= best - noise, "explain: false shortfall", row.name, give, best)
            require(can_hold(set(names) - {row.name}, 2e-6), "explain: reducible", names)


def _check_solution(case, host, result, noise):
    model, cache = host.model, host.model.cache
    state = _state(
        host.world, case, cache.placement(), cache.chosen_rates(), cache.routes(), "model"
    )
    loaded, least = pyo.value(model.goal), host.least(state)
    require(abs(loaded - result.objective) <= noise, "model: not loaded", result, loaded)
    reached = math.copysign(1, case.factor) * result.objective
    require(reached >= least - 20 * noise, "model: false objective", result, least)
    if all(state.rates.values()):
        built = cache.built_instance()
        again = kcn.evaluate(built, state.placement, case.cost, routes=state.routes).cost
        require(math.isclose(again, state.cost, rel_tol=1e-7), "model: built otherwise", again)
    exact = zip(model.exact.values(), (measure for _, measure in host.exact), strict=True)
    for expression, measure in (cache.cost, lambda at: at.cost), *exact:
        came, right = pyo.value(expression), measure(state)
        require(math.isclose(came, right, rel_tol=1e-6), "model: false cost", came, right)


def _state(world, case, placement, rates, routes, who):
    require(oracle.fits(world, placement), f"{who}: does not fit", placement)
    require(routing_oracle.allows(world, placement, routes), f"{who}: false routes", routes)
    state = hosts.State(hosts.at_rates(world, rates), case.cost, placement, rates, routes, 2e-6)
    require(state.cost < math.inf, f"{who}: unstable", placement, rates, routes)
    return state


def _own(model, kind):
    """The user's components and the placement's. Listing the others would have them written."""
    for block in (*model.keyword.values(), *model.part.values()):
        yield from block.component_data_objects(kind, descend_into=False)
    if kind is pyo.Var:
        yield from model.cache.caches.x.values()


def _as_written(model):
    return (
        [(id(v), v.fixed and [v.value], v.bounds, v.domain) for v in _own(model, pyo.Var)],
        [(id(row), row.active, id(row.expr)) for row in _own(model, pyo.Constraint)],
        (model.goal.active, model.goal.sense, id(model.goal.expr), list(model.component_map())),
    )
