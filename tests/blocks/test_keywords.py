"""Every form in which a Pyomo user might hold a keyword is either used or refused."""

import warnings
from collections import defaultdict

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from tests import cases
from tests.fuzzing import hosts

LINE = cases.line(0.5, 0.3)  # costs 8 with no cache, and 6/7 with one at u
BARE = cases.line(0.5, 0.3, capacity=0)


def least(model, extra=0):
    model.goal = pyo.Objective(expr=model.cache.cost + extra)
    return kcn.solve_model(model, gap=1e-7).objective


@pytest.mark.parametrize("form", hosts.FORMS)
@pytest.mark.parametrize("keyword", ["open", "capacity"])
def test_variables_in_every_form(keyword, form):
    model = pyo.ConcreteModel()
    given, y = hosts._variables(model, form, ["v", "u"], domain=pyo.Binary)
    model.cache = kcn.CacheNetworkBlock(instance=LINE, **{keyword: given})
    assert least(model, 100 * (y["u"] + y["v"])) == pytest.approx(8)


@pytest.mark.parametrize("form", hosts.FORMS)
@pytest.mark.parametrize(
    ("keyword", "values", "best"),
    [("capacity", {"v": 0, "u": 1}, 6 / 7), ("demand", {"v": 3, "u": 0.625}, 2)],
)
def test_numbers_in_every_form(keyword, values, best, form):
    model = pyo.ConcreteModel()
    given = hosts._numbers(model, form, values)
    model.cache = kcn.CacheNetworkBlock(instance=BARE, **{keyword: given})
    assert least(model) == pytest.approx(best)


@pytest.mark.parametrize("form", ["defaultdict", "rule", "Series", "sparse", "Expression"])
def test_own_loads_in_every_form(form):
    model = pyo.ConcreteModel()
    loads = {("s", "v"): 0.5, ("u", "v"): 0, ("v", "s"): 0, ("v", "u"): 0.2}
    model.cache = kcn.LinkCostBlock(instance=LINE, loads=hosts._numbers(model, form, loads))
    assert least(model) == pytest.approx(1.25)


def test_service_rates_in_every_form():
    def cost_with(make):
        model = pyo.ConcreteModel()
        model.fast = pyo.Param(initialize=1.6, mutable=True)
        model.speed = pyo.Param(["slow", "fast"], initialize={"slow": 1, "fast": 1.6})
        model.offers = pyo.Set([("v", "u")], initialize={("v", "u"): [1, 1.6]})
        model.cache = kcn.CacheNetworkBlock(instance=BARE, service_rates=make(model))
        return least(model)

    for make in (
        lambda m: {("v", "u"): [1, m.fast]},
        lambda m: {("v", "u"): (m.fast / 2, m.fast * 1)},
        lambda m: {("v", "u"): m.speed},
        lambda m: {("v", "u"): np.array([1, 1.6])},
        lambda m: m.offers,
        lambda m: defaultdict(list, {("v", "u"): [1, 1.6]}),
        lambda m: pd.Series({("v", "u"): [1, 1.6]}),
        lambda m: lambda _, source, target: [1, 1.6] if target == "u" else None,
    ):
        assert cost_with(make) == pytest.approx(5)
    assert cost_with(lambda m: defaultdict(lambda: [1, 1.6])) == pytest.approx(2)


def test_other_shapes_of_a_table():
    model = pyo.ConcreteModel()
    model.slots = pyo.Param([1, 2], ["u", "v"], initialize={(1, "u"): 3}, default=2)
    model.room = pyo.Param(pyo.Any, initialize={"v": 4}, default=7)
    model.site = pyo.Block(["u"], rule=lambda site: site.add_component("y", pyo.Var()))
    model.year = kcn.PlacementBlock([1, 2], instance=BARE, capacity=model.slots)
    assert [year.limits for year in model.year.values()] == [[3, 2, 0], [2, 2, 0]]
    for given, limits in (model.room, [7, 4, 7]), (5, [5, 5, 5]), (pd.Series({"s": 1}), [0, 0, 1]):
        assert cases.model_of(BARE, capacity=given).cache.caches.limits == limits
    model.sliced = kcn.PlacementBlock(instance=BARE, capacity=model.site[:].y)
    assert model.sliced.limits[0] is model.site["u"].y


def test_pyomo_flattens_the_ends_of_a_link_in_a_grid():
    ends, model = ((0, 1), (0, 0)), pyo.ConcreteModel()
    requests = [("a", (0, 0), 0.5)]
    grid = kcn.Instance.from_graph(
        nx.grid_2d_graph(1, 2), servers={"a": (0, 1)}, requests=requests, service_rate=1
    )
    model.offers = pyo.Set([ends], initialize=[1, 2])
    model.cache = kcn.CacheNetworkBlock(instance=grid, service_rates=model.offers)
    assert least(model) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("keyword", "make", "message"),
    [
        ("capacity", lambda m: m.unset, "unset has no value for 'u', 'v'"),
        ("open", lambda m: m.anywhere, "anywhere has no value"),
        ("capacity", lambda m: [1, 2, 3], "must be a dict"),
        ("capacity", lambda m: {"u": [1]}, r"capacity\['u'\] must be a finite number"),
        ("capacity", lambda m: {"u": m.y}, r"capacity\['u'\] must be a finite number"),
        ("capacity", lambda m: pd.Series({"u": np.nan}), "finite number"),
        ("capacity", lambda m: pd.Series([1, 2], index=["u", "u"]), "lists 'u' twice"),
        ("open", lambda m: {"u": 2}, "must be a binary"),
        ("demand", lambda m: m.y, "not a variable"),
        ("demand", lambda m: -1, "0 or more"),
        ("demand", lambda m: {"w": 1}, "unknown node 'w'"),
        ("service_rates", lambda m: {("v", "u"): [m.y["u"]]}, "not a variable"),
        ("service_rates", lambda m: {("v", "u"): 2}, "at least one rate"),
        ("service_rates", lambda m: {"u": [2]}, r"keyed by \(source, target\)"),
    ],
)
def test_what_cannot_be_used_is_refused(keyword, make, message):
    model = pyo.ConcreteModel()
    model.unset = pyo.Param(["u", "v"], mutable=True)
    model.y, model.anywhere = pyo.Var(["u"]), pyo.Var(pyo.Any, dense=False)
    with pytest.raises(kcn.InputError, match=message):
        model.cache = kcn.CacheNetworkBlock(instance=LINE, **{keyword: make(model)})


def test_what_is_left_unused_is_named():
    model = pyo.ConcreteModel()
    model.some = pyo.Param(["u", "v"], initialize={"v": 1})
    with pytest.warns(kcn.InputWarning, match="some has no value for 'u'"):
        model.caches = kcn.PlacementBlock(instance=LINE, capacity=model.some)
    for other in BARE, LINE.replace(refill={"u": 0}):
        with pytest.warns(kcn.InputWarning, match="limit of 'u' is not that of the shared"):
            cases.model_of(other, placement=model.caches)
    with pytest.warns(kcn.InputWarning, match="the instance's 0.8 a second"):
        model.links = kcn.LinkCostBlock(instance=LINE, cost="load + delay", loads={("v", "u"): 0.6})
    with warnings.catch_warnings(action="error"):
        for same in LINE.scaled(2), LINE.replace(capacity={"v": 1}):
            cases.model_of(same, placement=model.caches)
        model.other = kcn.LinkCostBlock(instance=LINE, cost="link-delay", loads={("v", "u"): 0.6})


def test_the_block_passes_a_check_of_units():
    pytest.importorskip("pint")
    from pyomo.util.check_units import assert_units_consistent

    model = pyo.ConcreteModel()
    model.disk = pyo.Var(["u", "s"], bounds=(0, 1), units=pyo.units.byte)  # nothing passes s
    model.cache = kcn.CacheNetworkBlock(instance=BARE, capacity=model.disk)
    assert_units_consistent(model)
    assert least(model) == pytest.approx(6 / 7)
