import dataclasses
import math
import time
from itertools import product

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings

import kcn_pyomo as kcn
from benchmarks import design_mixed, design_models
from kcn_pyomo.formulation.forest import Forest
from tests import cases, oracle
from tests.embedding.hosts import speed_ups
from tests.fuzzing.hosts import stable_states, world_of

few = settings(max_examples=22)


def check(model, objective, best, sense=pyo.minimize, solver="highs", rng=None):
    model.goal = pyo.Objective(expr=objective, sense=sense)
    with speed_ups(rng and (2, 1, 0, 0)[int(4 * rng.random())]):
        result = kcn.solve_model(model, gap=1e-6, solver=solver)
    if math.isinf(best):
        assert (result.status, result.objective) == ("infeasible", None)
        return
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=2e-6, abs=1e-12)
    assert pyo.value(model.goal) == pytest.approx(result.objective)
    assert (best - result.bound) * sense >= -1e-9 * abs(best)


def small(rng):
    return cases.random_instance(rng, most_placements=30)


@pytest.mark.parametrize("solver", ["highs", "cbc", "glpk"])
@few
@given(cases.randoms)
def test_the_cost_alone(solver, rng):
    if not pyo.SolverFactory(solver).available(False):
        pytest.skip(f"{solver} is not installed")
    instance, cost = cases.random_instance(rng), rng.choice(oracle.COSTS[:4])
    model = cases.model_of(instance, cost=cost)
    check(model, model.cache.cost, oracle.optimum(instance, cost), solver=solver, rng=rng)


@few
@given(cases.randoms)
def test_capacities_as_variables(rng):
    instance, price = small(rng).replace(pinned={}), 10 ** rng.uniform(-2, 1)
    nodes = rng.sample(instance.nodes, 2)
    model = pyo.ConcreteModel()
    model.slots = pyo.Var(nodes, domain=pyo.NonNegativeIntegers, bounds=(0, 2))
    model.cache = kcn.CacheNetworkBlock(instance=instance, capacity=model.slots)
    best = min(
        oracle.optimum(instance.replace(capacity=dict(zip(nodes, sizes, strict=True))))
        + price * sum(sizes)
        for sizes in product(range(3), repeat=2)
    )
    check(model, model.cache.cost + price * sum(model.slots.values()), best, rng=rng)


@few
@given(cases.randoms)
def test_choices_of_service_rate(rng):
    instance, cost = small(rng), rng.choice(oracle.COSTS[:4])
    offers = {
        (e.source, e.target): {e.service_rate * f: f * rng.uniform(0.1, 2) for f in (0.5, 1, 4)}
        for e in rng.sample(instance.links, 2)
    }

    def with_rates(rates):
        return instance.replace(
            links=[
                dataclasses.replace(e, service_rate=rates.get((e.source, e.target), e.service_rate))
                for e in instance.links
            ]
        )

    designs = [dict(zip(offers, rates, strict=True)) for rates in product(*offers.values())]
    best = min(
        oracle.optimum(with_rates(design), cost)
        + sum(offers[e][rate] for e, rate in design.items())
        for design in designs
    )
    model = cases.model_of(instance, cost=cost, service_rates=offers)
    spent = sum(
        p * model.cache.uses_rate(*e, rate) for e in offers for rate, p in offers[e].items()
    )
    check(model, model.cache.cost + spent, best, rng=rng)
    if best < math.inf:
        loads = oracle.loads(with_rates(model.cache.chosen_rates()), model.cache.placement())
        assert {e: pyo.value(model.cache.link_load(*e)) for e in loads} == pytest.approx(loads)


@few
@given(cases.randoms)
def test_loads_are_exact_when_the_objective_rewards_them(rng):
    instance = cases.random_instance(rng, most_placements=8)
    weights = {(e.source, e.target): rng.uniform(-1, 1) for e in instance.links}
    node, item = rng.choice(instance.nodes), rng.choice(instance.items)
    values = [
        sum(weights[e] * load for e, load in oracle.loads(instance, p).items())
        for p in oracle.placements(instance, full=False)
        if oracle.cost_of(instance, p) < math.inf and item not in p[node]
    ]
    model = cases.model_of(instance)
    model.rule = pyo.Constraint(expr=model.cache.stores(node, item) == 0)
    reward = sum(weight * model.cache.link_load(*e) for e, weight in weights.items())
    check(model, 10 + reward, 10 + max(values, default=-math.inf), pyo.maximize, rng=rng)


@few
@given(cases.randoms)
def test_the_fewest_copies_that_meet_a_limit_on_the_cost(rng):
    instance = cases.random_instance(rng, most_placements=8)
    options = [
        (oracle.cost_of(instance, p), sum(map(len, p.values())))
        for p in oracle.placements(instance, full=False)
    ]
    limit = min(rng.choice(options)[0], 1e6) * rng.choice(
        [0.9993, 1.0007]
    )  # inside the tangents' error
    model = cases.model_of(instance, tangent_error=0.05)
    model.target = pyo.Constraint(expr=model.cache.cost <= limit)
    copies = sum(model.cache.stores(n, i) for n in instance.nodes for i in instance.items)
    check(
        model, copies, min((n for cost, n in options if cost <= limit), default=math.inf), rng=rng
    )


@pytest.mark.parametrize(("price", "whole"), [(1, True), (1.001, False)])
def test_whole_prices_have_a_whole_bound(price, whole):
    instance = kcn.generate("sndlib/polska", items=40, requests=200, sources=8, capacity=2)
    model = design_models.cost_target(instance)()
    model.goal.expr = price * model.goal.expr + 0.25
    with speed_ups():
        rough = kcn.solve_model(model, gap=0.5)
    assert (rough.bound % 1 == 0.25) == whole
    assert rough.bound <= kcn.solve_model(model).objective


@few
@given(cases.randoms)
def test_scenarios_share_one_placement(rng):
    day = small(rng)
    night = day.replace(
        requests=[dataclasses.replace(r, rate=r.rate * rng.uniform(0, 1.2)) for r in day.requests]
    )
    model = cases.model_of(day)
    model.night = kcn.CacheNetworkBlock(instance=night, placement=model.cache)
    model.worst = pyo.Var()
    model.limits = pyo.ConstraintList()
    for block in (model.cache, model.night):
        model.limits.add(model.worst >= block.cost)
    best = min(max(oracle.cost_of(i, p) for i in (day, night)) for p in oracle.placements(day))
    check(model, model.worst, best, rng=rng)


def test_scenarios_share_capacities_and_not_the_placement():
    model = pyo.ConcreteModel()
    model.slots = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 2))
    hours = {"day": cases.line(0.5, 0.1), "night": cases.line(0.1, 0.5)}
    model.cache = kcn.CacheNetworkBlock(list(hours), instance=hours, capacity={"u": model.slots})
    check(model, sum(block.cost for block in model.cache.values()) + model.slots, 1 + 4 / 9)
    assert [block.placement() for block in model.cache.values()] == [{"u": ["0"]}, {"u": ["1"]}]


def test_solving_again_after_a_change():
    model = pyo.ConcreteModel()
    model.slots = pyo.Param(mutable=True, initialize=0)
    model.cache = kcn.CacheNetworkBlock(
        instance=cases.line(0.7, 0.5, 0.2), capacity={"v": 3, "u": model.slots}
    )
    model.goal = pyo.Objective(expr=model.cache.cost)
    objectives = []
    for model.slots in (0, 1, 3, 2):
        objectives.append(kcn.solve_model(model).objective)
    assert objectives == pytest.approx([None, 0.7 / 0.3, 0, 0.25])
    model.cache.stores("u", "0").fix(0)
    assert kcn.solve_model(model).objective == pytest.approx(0.7 / 0.3)


def test_a_variable_tied_to_the_cost_takes_its_true_value():
    model = cases.model_of(cases.line(0.5, 0.37), tangent_error=0.3)
    model.total = pyo.Var()
    model.tie = pyo.Constraint(expr=model.total == 3 * model.cache.cost)
    check(model, 100 - model.total, 100 - 6 * 0.37 / 0.63, pyo.maximize)


@pytest.mark.parametrize("how", ["objective", "constraint", "tie", "bounded tie"])
def test_a_model_that_rewards_a_higher_cost_is_refused(how):
    model = cases.model_of(cases.line(0.5, 0.3))
    model.total = pyo.Var(bounds=(0, 50 if how == "bounded tie" else None))
    if how == "constraint":
        model.floor = pyo.Constraint(expr=model.cache.cost >= 3)
    elif how == "objective":
        model.goal = pyo.Objective(expr=model.cache.cost, sense=pyo.maximize)
    else:
        model.tie = pyo.Constraint(expr=model.total == model.cache.cost)
        model.goal = pyo.Objective(expr=model.total, sense=pyo.maximize)
    with pytest.raises(kcn.InputError, match="rewards a higher cost"):
        kcn.solve_model(model)


def test_no_time_leaves_the_variables_alone():
    model = cases.cost_model(cases.line(0.5, 0.3))
    result = kcn.solve_model(model, time_limit=0)
    assert (result.status, result.stop_reason, result.objective) == ("unknown", "time-limit", None)
    assert model.cache.placement() == {}


def test_models_that_cannot_be_solved_say_why():
    model = cases.model_of(cases.line(0.5))
    model.y = pyo.Var()
    model.goal = pyo.Objective(expr=model.cache.cost + model.y)
    with pytest.raises(kcn.InputError, match="unbounded"):
        kcn.solve_model(model)
    with pytest.raises(kcn.InputError, match="cannot run the solver 'nonesuch'"):
        kcn.solve_model(model, solver="nonesuch")
    model.square = pyo.Constraint(expr=model.y**2 <= 1)
    with pytest.raises(kcn.InputError, match="square is not linear"):
        kcn.solve_model(model)
    model.other = pyo.Objective(expr=model.y)
    with pytest.raises(kcn.InputError, match="several active objectives"):
        kcn.solve_model(model)


def test_the_result_is_priced_by_the_evaluator_and_not_by_the_matrices(monkeypatch):
    instance = cases.line(0.5, 0.3)
    model, loads = cases.cost_model(instance), Forest.loads
    monkeypatch.setattr(Forest, "loads", lambda forest, z: loads(forest, z) / 2)
    assert kcn.solve_model(model).objective == pytest.approx(oracle.optimum(instance))


def test_a_work_limit_gives_the_same_result_on_a_slow_machine():
    instance = kcn.generate("sndlib/polska", items=40, requests=300, capacity=2, exponent=0.8)
    build = design_models.builder(design_models.cost_target, instance)

    def solved(progress):
        with speed_ups():
            model = build()
            model.goal.expr *= 1.001  # at whole prices it would be solved too soon
            result = kcn.solve_model(model, work_limit=0.3, progress=progress)
        return result.stop_reason, result.objective, result.bound, model.cache.placement()

    quick, slow = solved(None), solved(lambda _: time.sleep(0.02))
    assert quick == slow
    assert quick[0] == "work-limit"
    assert quick[1] > quick[2]


@settings(max_examples=12)
@given(cases.randoms)
def test_the_least_delay_of_one_source_within_a_limit_on_another(rng):
    instance = cases.random_instance(rng, loads=(0.3, 0.9, 0.99, 1.4), most_placements=8)
    asking = [request.source for request in instance.requests if request.rate > 0]
    states = list(stable_states(world_of(instance), "queue-size"))
    assume(asking and states)
    first, second = rng.choice(asking), rng.choice(asking)
    limit = rng.choice(states).delay(second) * rng.choice((0.9998, 1.0002))
    best = min((s.delay(first) for s in states if s.delay(second) <= limit), default=math.inf)
    model = cases.model_of(instance)
    model.promise = pyo.Constraint(expr=model.cache.source_delay(second) <= limit)
    check(model, model.cache.source_delay(first), best)


def test_a_second_solve_starts_from_the_first():
    model, lines = cases.cost_model(cases.line(0.5, 0.3)), []
    first = kcn.solve_model(model)
    kcn.solve_model(model, progress=lines.append)
    assert f"incumbent {first.objective:.6g}" in lines[0]


@pytest.mark.parametrize("options", [{}, {"years": 2}, {"by_site": True}])
def test_a_mixed_design_meets_its_targets_at_the_evaluators_delays(options):
    instance = kcn.generate("sndlib/polska", items=20, requests=80, sources=4, capacity=0, load=0.7)
    model = design_mixed.mixed(instance, **options)
    with speed_ups(2):
        assert kcn.solve_model(model, gap=0.5 if "by_site" in options else 0.05).status == "optimal"
    for block in model.year.values():
        met = kcn.evaluate(block.built_instance(), block.placement())
        assert pyo.value(block.cost) == pytest.approx(met.delay)
        for site in met.sources if "by_site" in options else ():
            assert pyo.value(block.source_delay(site)) == pytest.approx(met.sources[site].delay)
    assert all(row.uslack() >= -1e-6 * row.ub for row in model.targets.values())
