"""Ordinary models on which a solver alone, or a careless caller, gives a false certificate."""

import logging
import math
import shutil
from concurrent.futures import ThreadPoolExecutor

import highspy
import networkx as nx
import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction

import kcn_pyomo as kcn
from tests import cases
from tests.embedding.hosts import SOLVERS

PATH = kcn.load_instance("path")
PATH_OPTIMUM = 0.5 / 199.5
needs_cbc = pytest.mark.skipif(not shutil.which("cbc"), reason="cbc is not installed")


def transform(name, model, **options):
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model


def optimum(model, **options):
    result = kcn.solve_model(model, gap=1e-6, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(pyo.value(model.goal))
    return result.objective


@pytest.fixture(scope="module")
def geant():
    instance = kcn.load_instance("geant")
    return instance, kcn.solve(instance, kcn.Exact(gap=1e-8)).cost


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("big_m", [1e2, 1e6, 1e11])
def test_a_big_m_does_not_switch_a_limit_off(solver, big_m):
    model = cases.model_of(PATH, capacity={"u": 0})
    model.met = pyo.Var(domain=pyo.Binary)
    limit = 0.4 + big_m * (1 - model.met)
    model.sla = pyo.Constraint(expr=model.cache.link_load("v", "u") <= limit)
    model.goal = pyo.Objective(expr=model.cache.cost + 10 * (1 - model.met))
    assert optimum(model, solver=solver) == pytest.approx(11 + PATH_OPTIMUM)


@pytest.mark.parametrize(("target", "met"), [(0.0045, 0), (0.0047, 1)])
def test_a_delay_target_behind_a_big_m(target, met):
    model = cases.model_of(kcn.read_instance(cases.ROOT / "instances/geant2012.json"), cost="delay")
    model.met = pyo.Var(domain=pyo.Binary)
    model.sla = pyo.Constraint(expr=model.cache.cost <= target + 1e4 * (1 - model.met))
    model.goal = pyo.Objective(expr=1 - model.met)
    assert optimum(model) == 1 - met


@pytest.mark.parametrize(
    ("name", "options"), [("gdp.bigm", {}), ("gdp.bigm", {"bigM": 1000}), ("gdp.hull", {})]
)
@pytest.mark.parametrize(("share", "fine"), [(0.9998, 10), (1.0002, 0)])
def test_a_cost_in_a_disjunction(geant, name, options, share, fine):
    model = cases.model_of(geant[0])
    model.fine = pyo.Var(bounds=(0, 10))
    model.either = Disjunction(expr=[[model.cache.cost <= geant[1] * share], [model.fine >= 10]])
    model.goal = pyo.Objective(expr=1 + model.fine)
    assert optimum(transform(name, model, **options)) == 1 + fine


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("nested", [False, True])
def test_blocks_in_disjuncts(name, nested):
    """The first network is unstable, which matters only if it is chosen."""
    model = pyo.ConcreteModel()
    model.paid, model.outer, model.rent = pyo.Var(bounds=(0, 100)), Disjunct(), Disjunct()
    home = model.outer if nested else model
    home.option = Disjunct(range(3))
    for option, rate in zip(home.option.values(), (1.0, 0.37, 0.3701), strict=True):
        option.cache = kcn.CacheNetworkBlock(instance=cases.line(2, rate), tangent_error=0.3)
        option.pay = pyo.Constraint(expr=model.paid >= option.cache.cost)
    home.which = Disjunction(expr=list(home.option.values()))
    model.rent.pay = pyo.Constraint(expr=model.paid >= (50 if nested else 0))
    model.outer.pay = pyo.Constraint(expr=model.paid >= 0.1)
    model.either = Disjunction(expr=[model.outer, model.rent])
    model.goal = pyo.Objective(expr=model.paid)
    assert optimum(transform(name, model)) == pytest.approx(2 * 0.37 / 0.63)
    assert home.option[1].indicator_var.value
    assert home.option[1].cache.placement() == {"u": ["0"]}
    with pytest.raises(kcn.InputError, match="Ask for stores"):
        home.option[1].cache.stores("v", "0")


def test_the_cost_of_a_block_that_is_not_being_solved_is_refused():
    model, other = cases.cost_model(PATH), pyo.ConcreteModel()
    other.goal = pyo.Objective(expr=model.cache.cost)
    with pytest.raises(kcn.InputError, match=r"goal relies on cache\.link_costs"):
        kcn.solve_model(other)
    other.goal.set_value(model.cache.stores("u", "1"))
    with pytest.raises(kcn.InputError, match=r"goal relies on cache\.caches"):
        kcn.solve_model(other)
    model.cache.deactivate()
    with pytest.raises(kcn.InputError, match=r"goal relies on cache\.link_costs"):
        kcn.solve_model(model)


@pytest.mark.parametrize("rename", [True, False])
def test_scale_model_is_followed_unless_it_rescales_a_block(rename):
    model = cases.cost_model(PATH, capacity={"u": 0})
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.goal] = 10
    scaled = transform("core.scale_model", model.clone(), rename=rename)
    assert kcn.solve_model(scaled).objective == pytest.approx(10 * (1 + PATH_OPTIMUM))
    assert scaled.cache.placement() == {"w": ["2"]}
    model.scaling_factor[model.cache.link_costs.excess] = 0.1
    with pytest.raises(kcn.InputError, match=r"core\.scale_model has rewritten cache\.link_costs"):
        kcn.solve_model(transform("core.scale_model", model, rename=rename))


@pytest.mark.parametrize("name", ["core.add_slack_variables", "contrib.aggregate_vars"])
def test_a_transformation_that_rewrites_a_block_is_named(name):
    model = cases.cost_model(PATH)
    model.same = pyo.Constraint(expr=model.cache.stores("u", "1") == model.cache.stores("w", "2"))
    with pytest.raises(kcn.InputError, match=f"{name} has rewritten"):
        kcn.solve_model(transform(name, model))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9, 1e15])
def test_a_small_price_on_a_large_variable(unit):
    model = cases.model_of(PATH)
    model.y, model.z = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.total = pyo.Constraint(expr=model.y + model.z <= 1e13 / unit)
    model.mix = pyo.Constraint(expr=model.y - model.z <= 5e12 / unit)
    model.goal = pyo.Objective(expr=model.cache.cost + 10 - 1e-13 * unit * (model.y + model.z / 2))
    assert optimum(model) == pytest.approx(9.125 + PATH_OPTIMUM)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_storage_that_is_bought_by_the_byte(domain):
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(domain=domain), pyo.Var(domain=domain)
    model.slots = pyo.Var(["u", "w"], domain=pyo.NonNegativeIntegers, bounds=(0, 2))
    model.cache = kcn.CacheNetworkBlock(instance=PATH, capacity=model.slots)
    model.need = pyo.Constraint(expr=model.a + model.b >= 1e11 * (sum(model.slots.values()) + 50))
    model.mix = pyo.Constraint(expr=model.b <= 3 * model.a)
    model.goal = pyo.Objective(expr=1e4 * (model.cache.cost + 1) + 2e-11 * (2 * model.a + model.b))
    assert optimum(model) == pytest.approx(10130)


@pytest.mark.parametrize("solver", SOLVERS)
def test_integers_with_fractional_bounds(solver):
    model = cases.model_of(PATH)
    model.y = pyo.Var(domain=pyo.Integers, bounds=(0.5, 3.5))
    model.goal = pyo.Objective(expr=model.cache.cost - model.y)
    assert optimum(model, solver=solver) == pytest.approx(PATH_OPTIMUM - 3)
    model.y.setub(0.5)
    assert kcn.solve_model(model, solver=solver).status == "infeasible"
    model.y.fix(2)
    with pytest.raises(kcn.InputError, match="y is fixed at 2, outside its bounds"):
        kcn.solve_model(model, solver=solver)


def test_rounding_in_a_constraint_of_fixed_variables_is_no_proof_of_infeasibility():
    model = cases.cost_model(PATH)
    model.part = pyo.Var(range(3), initialize={0: 0.1, 1: 0.2, 2: -0.3})
    model.part.fix()
    model.balance = pyo.Constraint(expr=sum(model.part.values()) == 0)
    assert optimum(model) == pytest.approx(PATH_OPTIMUM)


@needs_cbc
@pytest.mark.filterwarnings("ignore:The gap cannot be closed")
def test_cbc_saying_infeasible_is_no_proof():
    model = cases.model_of(PATH)
    model.y = pyo.Var(domain=pyo.NonNegativeReals)
    model.goal = pyo.Objective(expr=model.cache.cost - model.y)
    with pytest.raises(kcn.InputError, match="unbounded"):
        kcn.solve_model(model, solver="cbc")
    model = cases.cost_model(kcn.load_instance("er"))
    hasty = pyo.SolverFactory("cbc", options={"sec": 0.02})
    assert kcn.solve_model(model, solver=hasty).status != "infeasible"


@pytest.mark.parametrize("make", [Highs, AppsiHighs, lambda: pyo.SolverFactory("highs")])
def test_solver_objects_of_every_family(make):
    model = cases.cost_model(PATH)
    assert optimum(model, solver=make(), time_limit=60) == pytest.approx(PATH_OPTIMUM)
    model.rule = pyo.Constraint(expr=model.cache.cost <= PATH_OPTIMUM / 2)
    assert kcn.solve_model(model, solver=make()).status == "infeasible"


@needs_cbc
def test_threads_with_another_solver():
    handlers = list(logging.getLogger("pyomo").handlers)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda _: optimum(cases.cost_model(PATH), solver="cbc"), range(6)))
    assert found == pytest.approx([PATH_OPTIMUM] * 6)
    assert logging.getLogger("pyomo").handlers == handlers


@pytest.mark.parametrize("method", ["exact", "cgt"])
def test_the_users_own_highs_run_may_set_its_threads(geant, method):
    for threads in (3, 2):
        kcn.solve(geant[0], method)
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.minimize(own.addVariable(1, 2))
        assert own.getModelStatus() == highspy.HighsModelStatus.kOptimal


def test_continuous_greedy_keeps_a_limit_on_the_true_cost(geant):
    model, method = cases.model_of(geant[0]), kcn.ContinuousGreedy(steps=5)
    model.target = pyo.Param(mutable=True, initialize=geant[1] * 1.001)
    model.limit = pyo.Constraint(expr=model.cache.cost <= model.target)
    assert kcn.continuous_greedy(model.cache, method).cost <= geant[1] * 1.001
    model.target = geant[1] * 0.9999
    with pytest.raises(kcn.InputError, match="No placement meets"):
        kcn.continuous_greedy(model.cache, method)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_marginal_costs_with_the_integers_fixed(sense):
    model = pyo.ConcreteModel()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.flow = pyo.Var(bounds=(0, None))  # in millionths of a link's rate
    model.loads = kcn.LoadBlock(instance=cases.line(0.5, 0.2))
    loads = {("v", "u"): model.loads.link_load("v", "u") + 1e-6 * model.flow}
    model.links = kcn.LinkCostBlock(instance=model.loads.instance, loads=loads)
    model.demand = pyo.Constraint(expr=model.flow >= 3e5)
    model.slack = pyo.Constraint(expr=model.flow <= 6e5)
    model.whole = pyo.Constraint(expr=model.loads.stores("u", "1") <= 0)
    model.goal = pyo.Objective(expr=sense * model.links.cost, sense=sense)
    assert optimum(model) == pytest.approx(sense * 1.0)
    assert model.dual[model.demand] == pytest.approx(sense * 1e-6 / (1 - 0.5) ** 2, rel=1e-4)
    assert model.dual[model.slack] == model.dual[model.whole] == 0
    model.demand.set_value(model.flow >= 7e5)
    assert kcn.solve_model(model).status == "infeasible"
    assert not model.dual


def test_a_reference_counts_once():
    model = cases.model_of(cases.line(0.5, 0.3))
    model.dual, model.site = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Block([1])
    site = model.site[1]
    site.bought = pyo.Var(bounds=(0, None))
    site.supply = pyo.Constraint(expr=site.bought >= 5)
    site.goal = pyo.Objective(expr=model.cache.cost + 2 * site.bought)
    model.supplies, model.goals = (pyo.Reference(c) for c in (site.supply, site.goal))
    model.blocks = pyo.Reference(model.cache)
    assert kcn.solve_model(model).objective == pytest.approx(10 + 2 * 0.3 / 0.7)
    assert model.dual[site.supply] == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("form", ["bounds", "range", "two rows", "bound and row"])
@pytest.mark.parametrize(("high", "status"), [(0.3, "optimal"), (0.2999, "infeasible")])
def test_limits_that_cross_by_a_rounding_error(form, unit, high, status):
    model, low, high = cases.model_of(cases.line(0.5)), 0.1 * unit + 0.2 * unit, high * unit
    low = max(low, math.nextafter(high, math.inf))
    bounds = {"bounds": (low, high), "bound and row": (low, None)}.get(form)
    model.y, model.rules = pyo.Var(bounds=bounds), pyo.ConstraintList()
    model.low = pyo.Param(mutable=True, initialize=low)
    rows = {"range": [(model.low, model.y, high)], "two rows": [model.y >= low, model.y <= high]}
    for row in rows.get(form, [model.y <= high] if form == "bound and row" else []):
        model.rules.add(row)
    model.goal = pyo.Objective(expr=model.cache.cost + model.y / unit)
    result = kcn.solve_model(model)
    assert result.status == status
    assert result.objective == (pytest.approx(0.3) if status == "optimal" else None)


def test_a_variable_whose_coefficients_are_zero_gets_a_value():
    model = cases.model_of(cases.line(0.5))
    model.price, model.y = pyo.Param(mutable=True, initialize=0), pyo.Var(bounds=(2, 3))
    model.rule = pyo.Constraint(expr=model.price * model.y + 0.1 <= 0.3)
    model.goal = pyo.Objective(expr=model.cache.cost + model.price * model.y)
    assert kcn.solve_model(model).objective == pyo.value(model.goal) == 0
    assert 2 <= model.y.value <= 3


@pytest.mark.parametrize("rate", [1e-13, 1e-20])
@pytest.mark.parametrize("paths", [1, 2])
def test_no_traffic_is_too_faint_to_need_its_link(rate, paths):
    instance = kcn.Instance.from_graph(
        nx.cycle_graph(["home", "left", "origin", "right"]),
        servers={"a": "origin", "b": "origin"},
        requests=[("a", "home", 0.5), ("b", "home", rate)],
        capacity={"home": 1},
        service_rate=1,
    ).with_alternatives(paths=paths)
    offers = {(side, "home"): [0, 1] for side in ("left", "right")}
    model = cases.model_of(instance, service_rates=offers)
    built = sum(model.cache.uses_rate(*ends, 1) for ends in offers)
    model.goal = pyo.Objective(expr=model.cache.cost + built)
    result = kcn.solve_model(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_the_search_never_fixes_a_variable_of_the_users(monkeypatch):
    """A time limit may end it between any two statements."""
    model = cases.model_of(cases.line(0.5, 0.3))
    model.y = pyo.Var(domain=pyo.Binary)
    model.promise = pyo.Constraint(expr=model.cache.cost <= 0.004 + 1e12 * (1 - model.y))
    model.goal = pyo.Objective(expr=model.cache.cost + 10 * (1 - model.y))
    monkeypatch.delattr(VarData, "fix")
    assert kcn.solve_model(model).objective == pytest.approx(10 + 2 * 0.3 / 0.7)


def test_continuous_greedy_uses_the_alternatives():
    instance = kcn.Instance.from_graph(
        nx.cycle_graph(["home", "left", "origin", "right"]),
        servers=dict.fromkeys(range(3), "origin"),
        requests=[(item, "home", 0.3) for item in range(3)],
        capacity={"home": 1},
        service_rate=1,
    ).with_alternatives(paths=2)
    model = pyo.ConcreteModel()
    model.caches = kcn.PlacementBlock(instance=instance, relaxed=True)
    assert kcn.continuous_greedy(model.caches).cost == pytest.approx(4 * 0.3 / 0.7)


def test_a_small_objective_beside_a_large_price_is_not_taken_for_zero():
    model = cases.model_of(cases.line(0.5, 0.3))
    model.y = pyo.Var(bounds=(0, 1))
    model.goal = pyo.Objective(expr=1e-9 * model.cache.cost + 1e9 * model.y)
    result = kcn.solve_model(model)
    assert result.bound <= 1e-9 * 2 * 0.3 / 0.7
    assert result.status == "feasible" or result.bound >= result.objective * (1 - 1e-4)
