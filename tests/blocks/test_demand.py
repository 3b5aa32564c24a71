"""Demand and rates that change after the block is built, and the instance that was built."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import kcn_pyomo as kcn
from tests import cases, oracle

LINE = cases.line(0.5, 0.2)


def growing(**options):
    model = pyo.ConcreteModel()
    model.growth = pyo.Param(initialize=1, mutable=True)
    model.cache = kcn.CacheNetworkBlock(instance=LINE, demand=model.growth, **options)
    model.goal = pyo.Objective(expr=model.cache.cost)
    return model


@pytest.mark.parametrize("solver", [None, "highs", "appsi_highs"])
def test_every_solve_follows_the_demand(solver):
    model, plain = growing(cost="delay"), solver and pyo.SolverFactory(solver)
    load, part = model.cache.link_load("v", "u"), model.cache.link_cost("s", "v")
    model.missed = pyo.Constraint(expr=model.cache.served("u", "1", "s") == 1)
    for growth in (1, 4.5, 0.1):
        model.growth.set_value(growth)
        plain.solve(model) if plain else kcn.solve_model(model)
        best = oracle.optimum(cases.line(0.5 * growth, 0.2 * growth), "delay")
        assert pyo.value(model.goal) == pytest.approx(best, rel=1e-3 if plain else 1e-9)
        assert pyo.value(part) == pytest.approx(best / 2, rel=1e-3)
        assert pyo.value(load) == pytest.approx(0.2 * growth)
    model.growth.set_value(5)
    assert kcn.solve_model(model).status == "infeasible"


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_follows_its_own_demand(duplicate):
    model = growing()
    twin = duplicate(model)
    twin.growth.set_value(2.5)
    assert kcn.solve_model(twin).objective == pytest.approx(2)
    assert kcn.solve_model(model).objective == pytest.approx(0.5)


def test_a_bad_value_is_refused_and_can_be_mended():
    model = growing()
    model.growth.set_value(-1)
    with pytest.raises(kcn.InputError, match="0 or more"):
        kcn.solve_model(model)
    for growth, best in (1, 0.5), (0, 0), (2.5, 2):
        model.growth.set_value(growth)
        assert kcn.solve_model(model).objective == pytest.approx(best)


def test_a_rate_is_followed_and_keeps_its_price():
    model = pyo.ConcreteModel()
    model.fast = pyo.Param(initialize=1.1, mutable=True)
    model.cache = kcn.CacheNetworkBlock(instance=LINE, service_rates={("v", "u"): [1, model.fast]})
    upgrade = model.cache.uses_rate("v", "u", model.fast)
    model.goal = pyo.Objective(expr=model.cache.cost + 0.1 * upgrade)
    assert kcn.solve_model(model).objective == pytest.approx(0.5)
    model.fast.set_value(4.2)
    assert kcn.solve_model(model).objective == pytest.approx(0.25 + 0.05 + 0.1)
    assert model.cache.chosen_rates() == {("v", "u"): 4.2}


def test_a_change_after_a_transformation_is_refused():
    model = pyo.ConcreteModel()
    model.growth, model.own = pyo.Param(initialize=1, mutable=True), Disjunct()
    model.own.cache, model.rent = (
        kcn.CacheNetworkBlock(instance=LINE, demand=model.growth),
        Disjunct(),
    )
    model.either = Disjunction(expr=[model.own, model.rent])
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    model.growth.set_value(2)
    with pytest.raises(kcn.InputError, match="changed since a transformation"):
        kcn.solve_model(model)


def test_each_member_of_an_indexed_block_has_its_own_growth():
    def totals(instance, make):
        model = pyo.ConcreteModel()
        model.growth = pyo.Param([0, 1], initialize={0: 1, 1: 2})
        model.year = kcn.CacheNetworkBlock([0, 1], instance=instance, demand=make(model))
        return [sum(r.rate for r in year.instance.requests) for year in model.year.values()]

    for make in (
        lambda m: m.growth,
        lambda m: lambda model, year: model.growth[year],
        lambda m: lambda model, year, source: model.growth[year],
        lambda m: {(1, "u"): 2},
    ):
        assert totals(LINE, make) == pytest.approx([0.7, 1.4])
    numbered = kcn.Instance([kcn.Node(0), kcn.Node(1)], [], [], [])
    with pytest.raises(kcn.InputError, match="both nodes and the block's indices"):
        totals(numbered, lambda m: m.growth)


def test_the_built_instance_has_what_was_chosen():
    model = pyo.ConcreteModel()
    model.slots = pyo.Var(["u"], domain=pyo.NonNegativeIntegers, bounds=(0, 1))
    model.open = pyo.Var(["v"], domain=pyo.Binary)
    model.cache = cache = kcn.CacheNetworkBlock(
        instance=LINE.replace(capacity={"u": 0, "v": 5}),
        capacity=model.slots,
        open=model.open,
        service_rates={("v", "u"): [1, 3]},
        demand=2,
    )
    with pytest.raises(kcn.InputError, match="Solve the model first"):
        cache.built_instance()
    model.goal = pyo.Objective(expr=cache.cost + 10 * model.open["v"])
    result, built = kcn.solve_model(model), cache.built_instance()
    assert built.capacity == {"u": 1, "v": 0, "s": 0}
    assert [link.service_rate for link in built.links] == [3, 1, 1, 1]
    assert oracle.cost_of(built, cache.placement()) == pytest.approx(result.objective)


def test_a_link_that_is_not_built_can_carry_nothing():
    model = cases.cost_model(cases.diamond(0.5), service_rates={("a", "u"): [0]})
    kcn.solve_model(model)
    with pytest.warns(kcn.InputWarning, match="'a' -> 'u'"):
        built = model.cache.built_instance()
    assert kcn.evaluate(built, {}, routes=model.cache.routes()).cost == pytest.approx(2)
    assert kcn.evaluate(built, {}).cost == pytest.approx(2)
    assert not kcn.evaluate(built, {}, routes=[]).stable


def test_what_follows_the_demand_is_printed_by_name():
    model = pyo.ConcreteModel()
    model.growth = pyo.Param(initialize=1.0, mutable=True)
    model.cache = kcn.CacheNetworkBlock(instance=cases.line(0.5), demand=model.growth)
    assert "source_delay('u')" in model.cache.source_delay("u").name
