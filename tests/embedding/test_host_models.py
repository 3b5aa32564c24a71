import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from benchmarks import design, design_models
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.budget import Budget
from tests import cases
from tests.embedding import hosts


@pytest.mark.parametrize("name", [design.__name__ for design in design.EVERY])
def test_a_working_set_gives_the_optimum_of_the_whole_model(name):
    instance = kcn.generate("sndlib/polska", items=12, requests=60, capacity=1, load=0.4)
    build, lines = design_models.builder(getattr(design_models, name), instance), []
    whole = kcn.solve_model(build())
    with hosts.speed_ups():
        result = kcn.solve_model(build(), progress=lines.append)
    assert result.status == whole.status == "optimal"
    assert result.objective == pytest.approx(whole.objective, rel=2e-4)
    assert result.bound <= whole.objective * (1 + 1e-8)
    assert any("gap" in line for line in lines)


def test_the_search_begins_from_a_start():
    model, lines = pyo.ConcreteModel(), []
    model.slots = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 1))
    model.cache = kcn.CacheNetworkBlock(instance=cases.line(0.5, 0.2), capacity={"u": model.slots})
    model.goal = pyo.Objective(expr=model.cache.cost + model.slots)
    result = kcn.solve_model(model, start={model.cache: {"u": ["1"]}}, progress=lines.append)
    assert "incumbent 3," in lines[0]
    assert result.objective == pytest.approx(1.5)
    with pytest.warns(kcn.InputWarning, match="start, so it is not used"):
        kcn.solve_model(model, start={model.cache: {"u": ["0", "1"]}})
    with pytest.raises(kcn.InputError, match="item '7'"):
        kcn.solve_model(model, start={model.cache: {"u": ["7"]}})
    for items in ("1", 1, None):
        with pytest.raises(kcn.InputError, match="list of items"):
            kcn.solve_model(model, start={model.cache: {"u": items}})


@pytest.mark.parametrize("change", ["raised", "deleted", "deactivated"])
@hosts.speed_ups()
def test_a_lone_block_whose_capacity_row_was_changed_is_not_left_to_auto(change):
    model = cases.cost_model(cases.line(0.5, 0.2))
    rows, used = model.cache.caches.capacity, model.cache.caches.used
    if change == "raised":
        rows["u"].set_value(used["u"] <= 2)
    elif change == "deleted":
        del rows["u"]
    else:
        rows["u"].deactivate()
    assert kcn.solve_model(model).objective == pytest.approx(0)


@hosts.speed_ups()
def test_a_lone_block_keeps_its_routes_when_the_time_is_up(monkeypatch):
    instance = kcn.generate("sndlib/polska", items=4, requests=16, capacity=1, paths=2, nearby=2)
    auto = stages.auto

    def until_the_end(search):
        auto(search)
        monkeypatch.setattr(Budget, "remaining", 0.0)

    best = kcn.solve(instance)
    monkeypatch.setattr(stages, "auto", until_the_end)
    assert best.routes
    assert kcn.solve_model(cases.cost_model(instance)).objective == pytest.approx(best.cost)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scenarios", {"size_sigma": 1.5}),
        ("storage_budget", {"size_sigma": 1.5}),
        ("storage_budget", {"paths": 2, "nearby": 2}),
        ("cost_target", {}),
        ("upgrades", {}),
    ],
)
@hosts.speed_ups()
def test_rounding_gives_a_plan_before_any_search(name, options):
    instance = kcn.generate(
        "sndlib/polska", items=30, requests=150, capacity=3, load=0.5, **options
    )
    lines, build = [], design_models.builder(getattr(design_models, name), instance)
    assert kcn.solve_model(build(), gap=0.3, progress=lines.append).status == "optimal"
    assert any(line.startswith("rounding: incumbent") for line in lines)


def test_open_is_stronger_than_a_capacity_that_it_switches():
    instance = kcn.generate("sndlib/polska", items=8, requests=30, capacity=4, load=0.8)

    def least_when_relaxed(**rules):
        model = pyo.ConcreteModel()
        model.open = pyo.Var(instance.nodes, bounds=(0, 1))
        model.cache = kcn.CacheNetworkBlock(instance=instance, **rules)
        model.goal = pyo.Objective(expr=model.cache.cost + sum(model.open.values()))
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
        return kcn.solve_model(model).objective

    weak = least_when_relaxed(capacity=lambda model, node: 4 * model.open[node])
    assert least_when_relaxed(open=lambda model, node: model.open[node]) > weak * 1.01
