import copy
import dataclasses
import inspect
import io
import math
import pickle
import random
import re

import networkx as nx
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.repn import generate_standard_repn

import kcn_pyomo as kcn
from tests import cases, oracle
from tests.fuzzing.hosts import State

PATH_OPTIMUM = 0.5 / 199.5


def path_model(**options):
    return cases.cost_model(kcn.load_instance("path"), **options)


def plain_solve(model):
    pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0, "mip_abs_gap": 0})
    return pyo.value(model.goal)


@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("solved_first", [False, True])
def test_a_copy_is_solved_without_touching_the_original(duplicate, solved_first):
    model = path_model(service_rates={("z", "w"): [1, 2]})
    if solved_first:
        kcn.solve_model(model)
    before = {v.name: v.value for v in model.component_data_objects(pyo.Var)}, model.nconstraints()
    twin = duplicate(model)
    twin.rule = pyo.Constraint(expr=twin.cache.stores("w", "2") + twin.cache.stores("z", "1") == 0)
    assert kcn.solve_model(twin).objective == pytest.approx(PATH_OPTIMUM + 1 / 3)
    assert twin.cache.chosen_rates() == {("z", "w"): 2}
    assert before == (
        {v.name: v.value for v in model.component_data_objects(pyo.Var)},
        model.nconstraints(),
    )
    assert kcn.solve_model(model).objective == pytest.approx(PATH_OPTIMUM)


def test_nested_indexed_and_deactivated():
    model = pyo.ConcreteModel()
    model.region = pyo.Block([1, 2])
    for region in model.region.values():
        region.cache = kcn.CacheNetworkBlock(["a", "b"], instance=cases.line(0.5, 0.2))
    model.hopeless = kcn.CacheNetworkBlock(instance=cases.line(2, 2))
    model.goal = pyo.Objective(
        expr=sum(b.cost for r in model.region.values() for b in r.cache.values())
    )
    assert kcn.solve_model(model).status == "infeasible"
    model.hopeless.deactivate()
    assert kcn.solve_model(model).objective == pytest.approx(4 * 0.5)
    assert not model.hopeless.active


def test_a_shared_placement_that_is_deactivated_is_noticed():
    model = path_model()
    model.night = kcn.CacheNetworkBlock(instance=model.cache.instance, placement=model.cache)
    model.cache.deactivate()
    with pytest.raises(kcn.InputError, match=r"relies on cache\.caches"):
        kcn.solve_model(model)


def test_in_an_abstract_model():
    abstract = pyo.AbstractModel()
    abstract.cache = kcn.CacheNetworkBlock(instance=kcn.load_instance("path"))
    abstract.goal = pyo.Objective(rule=lambda m: m.cache.cost)
    assert kcn.solve_model(abstract.create_instance()).objective == pytest.approx(PATH_OPTIMUM)


def test_tuple_and_non_ascii_labels_stay_distinct():
    first, second = (("東京", 1), 2), ("東京", (1, 2))
    instance = kcn.Instance.from_graph(
        nx.path_graph([first, second, "Zürich"]),
        servers={("é",): "Zürich", "é": "Zürich"},
        requests=[(("é",), first, 0.5), ("é", first, 0.2)],
        capacity=1,
        service_rate=1,
    )
    model = cases.cost_model(instance)
    assert plain_solve(model) == pytest.approx(0.25, rel=1e-3)
    assert model.cache.placement() == {first: [("é",)], second: ["é"]}


def test_relaxed_integers_give_a_lower_bound():
    model = cases.cost_model(cases.line(0.4, 0.4), capacity={"u": 1.5})
    relaxed = pyo.TransformationFactory("core.relax_integer_vars").create_using(model)
    assert kcn.solve_model(relaxed, gap=1e-6).objective == pytest.approx(2 * 0.2 / 0.8)
    assert kcn.solve_model(model).objective == pytest.approx(2 * 0.4 / 0.6)
    with pytest.raises(kcn.InputError, match="fractions"):
        relaxed.cache.placement()


@pytest.mark.parametrize("error", [0.05, 1e-3, 1e-5])
@settings(max_examples=8)
@given(cases.randoms)
def test_a_plain_solve_is_within_the_error_that_it_states(error, rng):
    instance = cases.random_instance(rng, loads=(0.2, 0.6, 0.9, 0.99))
    model = cases.cost_model(instance, tangent_error=error)
    best = oracle.optimum(instance)
    assert model.cache.tangent_error <= error
    assert best * (1 - model.cache.tangent_error) - 1e-6 <= plain_solve(model) <= best + 1e-6


def test_the_placement_block_alone():
    model = pyo.ConcreteModel()
    model.caches = kcn.PlacementBlock(instance=cases.line(1, 1, 1, capacity=2, pinned={"u": ["0"]}))
    worth = sum(int(item) * model.caches.stores(node, item) for item in "012" for node in "uvs")
    model.goal = pyo.Objective(expr=worth, sense=pyo.maximize)
    assert plain_solve(model) == 2
    assert model.caches.placement() == {"u": ["0", "2"]}


def test_the_load_block_alone_allows_overload():
    model = pyo.ConcreteModel()
    model.loads = kcn.LoadBlock(instance=cases.line(3, 2))
    model.rule = pyo.Constraint(expr=model.loads.stores("u", "1") == 1)
    model.goal = pyo.Objective(expr=model.loads.link_load("s", "v"), sense=pyo.maximize)
    assert plain_solve(model) == pytest.approx(3) == kcn.solve_model(model).objective


def test_the_cost_block_alone_splits_traffic_between_two_links():
    model = pyo.ConcreteModel()
    model.share = pyo.Var(bounds=(0, 1))
    loads = {("v", "u"): 1.2 * model.share, ("s", "v"): 0.6 * (1 - model.share)}
    model.links = kcn.LinkCostBlock(instance=cases.line(), loads=loads)
    model.goal = pyo.Objective(expr=model.links.cost)
    best = min(1 / (1 - 1.2 * s / 1e4) + 1 / (0.4 + 0.6 * s / 1e4) - 2 for s in range(8000))
    assert kcn.solve_model(model, gap=1e-6).objective == pytest.approx(best, rel=2e-6)
    assert not math.isclose(model.share.value, 0)


@pytest.mark.parametrize(
    ("ask", "name"),
    [
        (lambda cache: cache.stores("x", "1"), "node 'x'"),
        (lambda cache: cache.stores("u", 1), "item 1"),
        (lambda cache: cache.link_load("u", "z"), "from 'u' to 'z'"),
        (lambda cache: cache.link_load("u", "x"), "node 'x'"),
        (lambda cache: cache.uses_rate("z", "w", 3), "rate 3"),
        (lambda cache: path_model(capacity={"x": 1}), "node 'x'"),
        (lambda cache: path_model(service_rates={("u", "z"): [1]}), "from 'u' to 'z'"),
    ],
)
def test_an_unknown_name_is_named(ask, name):
    with pytest.raises(kcn.InputError, match=name):
        ask(path_model().cache)


@pytest.mark.parametrize(
    ("block", "keyword"),
    [
        (kcn.CacheNetworkBlock, "service_rates"),
        (kcn.PlacementBlock, "relaxed"),
        (kcn.LoadBlock, "placement"),
        (kcn.LinkCostBlock, "loads"),
    ],
)
def test_help_shows_every_keyword(block, keyword):
    _, *keywords = inspect.signature(block).parameters
    assert keyword in keywords
    assert all(f"{name}: " in inspect.getdoc(block) for name in keywords)


def test_a_nested_tuple_as_the_index():
    instances = {("peak", (1, 2)): cases.line(0.5), ("peak", (1, 3)): cases.line(0.1)}
    model = pyo.ConcreteModel()
    model.cache = kcn.CacheNetworkBlock(list(instances), instance=instances)
    assert all(model.cache[index].instance is own for index, own in instances.items())


def test_rows_are_written_only_for_whoever_looks():
    model = path_model()
    twin = model.clone()
    kcn.solve_model(model)
    assert model.cache.loads.linking.pending
    assert twin.cache.loads.z.pending
    rows = list(model.component_data_objects(pyo.Constraint))
    assert len(rows) == twin.nconstraints() > 20
    assert min(min(row.lslack(), row.uslack()) for row in rows) > -1e-9
    assert plain_solve(twin) == pytest.approx(PATH_OPTIMUM, rel=1e-3)
    assert kcn.solve_model(twin).objective == pytest.approx(PATH_OPTIMUM)


@pytest.mark.parametrize(
    "rule",
    [
        lambda model, year, node: model.slots[year] if node == "u" else None,
        lambda block, node: block.model().slots[block.index()] if node == "u" else 0,
    ],
)
def test_capacities_from_a_rule(rule):
    model = pyo.ConcreteModel()
    model.slots = pyo.Param([1, 2], initialize={1: 1, 2: 2})
    instance = cases.line(0.5, 0.2, capacity=0)
    model.year = kcn.CacheNetworkBlock([1, 2], instance=instance, capacity=rule)
    model.both = kcn.PlacementBlock(instance=instance, capacity=lambda _, node: len(node))
    model.goal = pyo.Objective(expr=sum(block.cost for block in model.year.values()))
    assert kcn.solve_model(model).objective == pytest.approx(2 * 0.2 / 0.8)
    assert model.both.limits == [1, 1, 1]
    with pytest.raises(kcn.InputError, match="or a rule that takes the model"):
        cases.model_of(instance, capacity=lambda: 1)


@pytest.mark.parametrize("solve", [plain_solve, lambda model: kcn.solve_model(model).objective])
@pytest.mark.parametrize(("price", "best"), [(0.1, 0.1), (5, 2 * 0.7 / 0.3)])
def test_a_cache_must_be_open(solve, price, best):
    model = pyo.ConcreteModel()
    model.open = pyo.Var(["u"], domain=pyo.Binary)
    model.cache = kcn.CacheNetworkBlock(instance=cases.line(0.5, 0.2, capacity=50), open=model.open)
    model.goal = pyo.Objective(expr=model.cache.cost + price * model.open["u"])
    assert solve(model) == pytest.approx(best, rel=1e-3)
    # In the weak form, a twenty-fifth of a site would hold both items.
    model.open.domain = pyo.UnitInterval
    assert solve(model) == pytest.approx(best, rel=1e-3)


def test_scenarios_with_other_catalogues_share_a_placement():
    day = cases.line(0.5, 0.2, capacity=2)
    nodes = [kcn.Node("s"), kcn.Node("v"), kcn.Node("u", 2)]

    def night(size):
        items = [kcn.Item("film", ["s"]), kcn.Item("0", ["s"], size=size)]
        return kcn.Instance(nodes, day.links, items, [kcn.Request("film", "u", 0.4)])

    model = cases.model_of(day)
    model.night = kcn.CacheNetworkBlock(instance=night(1), placement=model.cache)
    model.goal = pyo.Objective(expr=model.cache.cost + model.night.cost)
    assert kcn.solve_model(model).objective == pytest.approx(2 * 0.2 / 0.8)
    assert model.night.placement() == {"u": ["0", "film"]}
    assert model.cache.stores("u", "film").value == 1
    with pytest.raises(kcn.InputError, match="'0' has a size of 2 here, and of 1"):
        model.larger = kcn.CacheNetworkBlock(instance=night(2), placement=model.cache)


def test_a_plain_solve_does_not_take_a_faint_cost_for_free():
    slow = kcn.generate("sndlib/polska", items=8, requests=30, capacity=1, load=0.5)
    instance = slow.replace(
        links=[dataclasses.replace(e, service_rate=100 * e.service_rate) for e in slow.links],
        requests=[dataclasses.replace(r, rate=100 * r.rate) for r in slow.requests],
    )
    model = cases.cost_model(instance, cost="delay")
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.goal) == pytest.approx(kcn.solve(instance, cost="delay").cost, rel=1e-3)


@pytest.mark.parametrize("rate", [0, 1e-30, 1e-9, 1e-3, 0.5])
def test_a_cost_that_is_flat_at_zero_gets_few_tangents(rate):
    options = {"cost": kcn.LoadCost(lambda load: load**2), "service_rates": {("v", "u"): [0, 1]}}
    model = cases.cost_model(cases.line(rate, capacity=0), **options)
    assert len(model.cache.link_costs.tangents) < 1000
    assert kcn.solve_model(model).objective == pytest.approx(2 * rate**2, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "tighten", [fbbt, pyo.TransformationFactory("contrib.constraints_to_var_bounds").apply_to]
)
def test_tightened_bounds_keep_the_loads_that_a_plain_solve_leaves_out(tighten):
    model = cases.cost_model(cases.line(0.99999, 0.999995))
    tighten(model)
    assert kcn.solve_model(model).objective == pytest.approx(2 * 99_999)
    plain = pyo.SolverFactory("highs").solve(model, load_solutions=False)
    assert plain.solver.termination_condition == "infeasible"


@pytest.mark.parametrize("routes", [False, True])
def test_the_row_of_a_delay_is_met_exactly_at_the_true_delay(routes):
    for seed in range(8):
        rng = random.Random(seed)
        instance = cases.real_instance(rng, routes=routes, loads=(0.3, 0.9), most_placements=12)
        model, sources = cases.cost_model(instance), {r.source for r in instance.requests if r.rate}
        kcn.solve_model(model, gap=0.1)
        cache = model.cache
        state = State(instance, "delay", cache.placement(), {}, cache.routes())
        for row, source in enumerate(sources):
            unit, variable = split_product(cache.source_delay(source))
            variable.set_value(state.delay(source) / unit)
            assert cache.link_costs.source_delays_met[row].slack() == pytest.approx(0, abs=1e-9)


def split_product(expression):
    form = generate_standard_repn(expression)
    return form.linear_coefs[0], form.linear_vars[0]


@pytest.mark.parametrize("rate", [1e-3, 1e-20, 1e-200])
def test_a_link_at_a_rate_of_almost_zero(rate):
    model = cases.cost_model(cases.line(0.5, service_rate=rate))
    model.rule = pyo.Constraint(expr=model.cache.link_load("v", "u") <= 0.5)
    assert kcn.solve_model(model).objective == 0
    full = cases.line(0.5, capacity=0, service_rate=rate)
    assert kcn.solve_model(cases.cost_model(full)).status == "infeasible"
    offers = {ends: [rate, 1] for ends in (("v", "u"), ("s", "v"))}
    assert kcn.solve_model(cases.cost_model(full, service_rates=offers)).objective == pytest.approx(
        2
    )
    model.bare = kcn.LoadBlock(instance=full)
    assert pyo.value(model.bare.link_load("v", "u")) == pytest.approx(0.5 / rate)


def test_pprint_names_nodes_and_items():
    model, text = path_model(service_rates={("z", "w"): [1, 2]}), io.StringIO()
    model.pprint(text)
    assert model.find_component(model.cache.stores("u", "1").name) is model.cache.caches.x["u", "1"]
    for name in ("caches.x[u,'1']", "caches.used[w]", "chosen[z,w,2]", "excess[v,u]", "z[u,'1',"):
        assert name in text.getvalue()
    assert not re.search(r"\[\d+\]", text.getvalue())


def test_labels_that_differ_only_in_signs_have_distinct_symbols(tmp_path):
    items = ["a-b", "a_b", "東", "京", 1, "1", (1,)]
    instance = kcn.Instance.from_graph(
        nx.path_graph(["u v", "u.v", "s"]),
        servers=dict.fromkeys(items, "s"),
        requests=[(item, "u v", 0.1) for item in items],
        capacity=1,
        service_rate=1,
    )
    model = cases.cost_model(instance)
    model.write(str(tmp_path / "model.lp"), io_options={"symbolic_solver_labels": True})
    assert len(model.cache.caches.x) == 14


def test_a_plain_solve_of_a_limit_on_delay_is_right_or_refused():
    model = cases.model_of(cases.line(0.5, 0.2))
    model.goal = pyo.Objective(expr=model.cache.source_delay("u"))
    with pytest.raises(Exception, match="degree"):
        pyo.SolverFactory("highs").solve(model)
    pyo.SolverFactory("scip_direct").solve(model)
    assert pyo.value(model.goal) == pytest.approx(0.5 / 0.7, rel=1e-5)
    with pytest.raises(kcn.InputError, match="'v' asks for nothing"):
        model.cache.source_delay("v")
