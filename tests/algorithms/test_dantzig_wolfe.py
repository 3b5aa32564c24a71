"""The relaxation in which each item mixes whole placements of itself."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.tree import Tree
from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import DantzigWolfe, Pricing
from kcn_pyomo.algorithms.decomposition.facility_location import Parts, locate
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.budget import Budget
from kcn_pyomo.generators import families
from kcn_pyomo.knapsacks.whole import pack
from tests import cases
from tests.algorithms.test_bounds import CountedBudget
from tests.algorithms.test_real_units import check, drawn, least_with, optimum

ITEMS, SITES, CLIENTS = 3, 8, 14


@settings(max_examples=60)
@given(cases.randoms)
def test_locating_agrees_with_exhaustive_search_and_bounds_it_when_stopped(rng):
    draw = np.random.default_rng(rng.getrandbits(32))
    # Like savings at a few sites each make for odd cycles, and so for a fractional relaxation.
    shape = ITEMS, CLIENTS, SITES
    saving = (draw.random(shape) < 0.35) * (1 + rng.choice((0, 0.2, 3)) * draw.normal(size=shape))
    charge = draw.uniform(0, rng.choice((0, 2, 4)), (ITEMS, SITES))
    ones, zeros = draw.integers(rng.choice((5, 50)), size=(ITEMS, SITES)) == [[[0]], [[1]]]

    def profit(item, held):
        return saving[item][:, held].max(axis=1, initial=0).sum() - charge[item, held].sum()

    choices = np.array(list(itertools.product((False, True), repeat=SITES)))
    best = np.array(
        [max(profit(i, (held | ones[i]) & ~zeros[i]) for held in choices) for i in range(ITEMS)]
    )
    (item, client, site), every, none = np.nonzero(saving), np.arange(ITEMS), np.empty(0, int)
    sites = every.repeat(SITES), np.arange(ITEMS * SITES), charge.ravel()
    clients = every.repeat(CLIENTS), np.arange(ITEMS * CLIENTS), draw.random(ITEMS * CLIENTS)
    savings = item * CLIENTS + client, item * SITES + site, saving[item, client, site]
    parts = Parts(every, np.zeros(ITEMS), none, none, *sites, *clients, *savings)
    given_ = parts, draw.random(ITEMS * SITES) < 0.5, ones.ravel(), zeros.ravel()

    most, held, _ = locate(*given_, np.full(ITEMS, 1e-9), Budget())
    held = held.reshape(ITEMS, SITES)
    assert (held == (held | ones) & ~zeros).all()
    assert most == pytest.approx(best, abs=1e-8)
    assert [profit(i, held[i]) for i in every] == pytest.approx(best, abs=1e-8)
    rough = locate(*given_, draw.uniform(0, 2, ITEMS), CountedBudget(rng.randrange(4)))
    assert (rough.most >= best - 1e-12).all()


def started(rng, **options):
    """A search on a drawn instance that has something to decide, or None."""
    instance, cost = drawn(rng, routes=True, **options)
    search = Search(instance, cost, 0, Budget())
    search.compiles()
    return (instance, cost, search) if search.compiled.size else None


@settings(max_examples=60)
@given(cases.randoms)
def test_any_prices_give_a_valid_bound(rng):
    if not (start := started(rng)):
        return
    (instance, cost, search), draw = start, np.random.default_rng(rng.getrandbits(32))
    choices = search.compiled
    slope = search.costs.tangents(draw.uniform(0, 0.9, len(choices.base_load))).slope
    slope *= draw.choice((0, 1, 1, 1, 5), len(slope))
    pricing = Pricing(search, choices, slope, np.zeros(len(choices.rate)))
    usual, undecided = choices.term_weights(slope).mean(), np.zeros(choices.size, dtype=bool)
    rent, price = (usual * draw.random(n) ** 3 for n in (2 * len(choices.room), choices.size))
    bound, _ = pricing.at(np.concatenate((slope, rent, price)), undecided, undecided, 0.0)
    bound -= rent.sum() + pack(choices, price).most.sum()
    assert bound <= optimum(instance, cost) * (1 + 1e-9)


@pytest.mark.parametrize("by_pair", [False, True])
@settings(max_examples=25)
@given(cases.randoms)
def test_the_root_and_its_branches_bound_the_placements_that_they_keep(by_pair, rng):
    if not (start := started(rng, loads=(0.5, 0.9, 1.3))):
        return
    instance, cost, search = start
    relaxation, choices = Relaxation(search), search.compiled
    relaxation.advance(rng.choice((1, 30)))
    if math.isinf(search.bound):
        return
    node = root = DantzigWolfe(search, relaxation, by_pair=by_pair)
    root.advance(rng.choice((1, 12)))
    decided = {}
    for key in rng.sample(choices.keys.tolist(), min(choices.size, 2)):
        held = not any(decided.values()) and rng.random() < 0.5  # a second one may not fit
        decided[search.tables.labelled_pairs(np.array([key]))[0]] = held
        node = node.branch(key, held=held)
    assert node.bound <= least_with(instance, cost, decided) * (1 + 1e-7)
    with cases.tuned(dive_kicks=0.5):
        root.dive()
        Tree(search, root).grow(0.1)
    check(instance, cost, search.solution("auto", seeks_gap=True))


def test_whole_items_and_whole_knapsacks_together_bound_more_than_either():
    instance = families.backbone("sndlib/nobel-us", 12, 1, seed=2, size_sigma=0.5)
    search = Search(instance.with_alternatives(paths=3, nearby=8), "queue-size", 1e-5, Budget())
    with stages.relaxed(search, finish=False) as relaxation:
        relaxation.advance(200)
        by_item = DantzigWolfe(search, relaxation)
        by_item.advance(20)
        relaxation.use_knapsacks()
        relaxation.advance(400)
    run = relaxation.run
    both = DantzigWolfe(search, relaxation, by_pair=True)
    both.advance(40)
    both.dive()
    assert 1.0005 * max(by_item.bound, run.value()) < both.bound <= search.cost


@pytest.fixture(scope="module")
def abilene():
    instance = families.backbone("topozoo/Abilene", 16, 2, seed=5)
    instance = instance.with_alternatives(paths=3, nearby=8)
    return instance, kcn.solve(instance, kcn.Exact(gap=1e-6))


def test_auto_closes_the_gap_that_the_relaxation_leaves_with_no_milp(abilene, monkeypatch):
    instance, best = abilene
    monkeypatch.setattr("kcn_pyomo.algorithms.drivers.stages.MOST_MILP_TERMS", -1)
    stages = set()
    solution = kcn.solve(instance, kcn.Auto(gap=1e-4), progress=stages.add)
    assert any(stage.startswith("Dantzig-Wolfe") for stage in stages)
    assert solution.status == "optimal"
    assert solution.lower_bound <= best.cost <= solution.cost * (1 + 1e-6)
    assert kcn.solve(instance, kcn.Relax()).lower_bound < 0.999 * best.cost


@pytest.mark.parametrize("checks", [290, 400, 550])
def test_a_stop_at_any_time_leaves_a_placement_and_a_valid_bound(abilene, checks):
    instance, best = abilene
    search = Search(instance, "queue-size", 1e-4, CountedBudget(checks))
    stages.auto(search)
    assert search.bound <= best.cost <= search.cost * (1 + 1e-6) < math.inf


def test_a_dive_that_ends_with_overfull_caches_keeps_the_popular_items(abilene, monkeypatch):
    instance = abilene[0]
    by_name = sorted(instance.servers.items(), reverse=True)  # no longer in order of popularity
    items = [kcn.Item(*each) for each in by_name]
    nodes = [kcn.Node(*each) for each in instance.capacity.items()]
    instance = kcn.Instance(nodes, instance.links, items, instance.requests)
    search = Search(instance.with_alternatives(paths=2), "queue-size", 1e-4, Budget())
    search.compiles()
    root = DantzigWolfe(search, Relaxation(search))
    monkeypatch.setattr(root, "_x", np.ones(search.compiled.size))
    root.dive()
    favourite = max(instance.requests, key=lambda request: request.rate).item
    holders = {
        node for node, held in search.tables.placement(search.keys).items() if favourite in held
    }
    assert holders == set(instance.nodes) - set(instance.servers[favourite])
