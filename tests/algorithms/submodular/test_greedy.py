import dataclasses

import pytest
from hypothesis import given

import kcn_pyomo as kcn
from tests import cases, oracle


def naive_greedy(instance, cost):
    placement = {node: list(instance.pinned.get(node, [])) for node in instance.nodes}
    while options := [
        {**placement, node: [*held, item]}
        for node, held in placement.items()
        for item in instance.items
        if len(held) < instance.capacity[node] and item not in held
    ]:
        placement = min(options, key=lambda option: oracle.cost_of(instance, option, cost))
    return oracle.cost_of(instance, placement, cost)


def without_ties(instance, rng):
    def faster(link):
        return dataclasses.replace(link, service_rate=link.service_rate * rng.uniform(1, 1.1))

    requests = [
        dataclasses.replace(r, rate=r.rate * rng.uniform(0.9, 1)) for r in instance.requests
    ]
    return instance.replace(requests=requests, links=[faster(link) for link in instance.links])


@given(cases.randoms)
def test_batches_give_the_result_of_picking_one_by_one(rng):
    instance = without_ties(cases.stable_instance(rng, most_placements=2000), rng)
    cost = rng.choice(["queue-size", "delay", "load"])
    with cases.tuned(smallest_pool=rng.choice([1, 2, 1024])):
        solution = kcn.solve(instance, "greedy", cost=cost, bound=False)
    assert solution.cost == pytest.approx(naive_greedy(instance, cost), rel=1e-9, abs=0)


def true_ratio(name, method, cost="queue-size"):
    instance = kcn.load_instance(name)
    best = kcn.solve(instance, "exact", cost=cost).gain
    return kcn.solve(instance, method, cost=cost).gain / best


@pytest.mark.parametrize("cost", ["queue-size", "delay"])
def test_greedy_gains_half_on_the_path(cost):
    assert true_ratio("path", "greedy", cost) == pytest.approx(0.501253, abs=1e-6)
    assert kcn.solve(kcn.load_instance("path"), "greedy", cost=cost).ratio == pytest.approx(
        0.501253, abs=1e-6
    )


def test_an_idle_link_is_not_free_under_link_delay():
    """The paper's lemma takes it to be, and so gets the ratio for queue-size."""
    assert true_ratio("path", "greedy", "link-delay") == pytest.approx(
        (2 + 1 / 199.5 - 1 / 200 - 1) / 2
    )


def test_greedy_gains_half_on_abilene():
    assert 0.5 < true_ratio("abilene", "greedy") < 0.51
    assert true_ratio("abilene", "cgt") == pytest.approx(1)


def test_random_fills_every_cache_and_follows_its_seed():
    instance = kcn.load_instance("geant").replace(pinned={"de1.de": ["i9"]})
    first, again, other = (
        kcn.solve(instance, "random", seed=s, bound=False).placement for s in (1, 1, 2)
    )
    assert first == again != other
    assert oracle.fits(instance, first)
    assert [len(first[node]) for node in instance.nodes] == [2] * 22


@pytest.mark.parametrize("method", ["greedy", "random", "cgt"])
def test_an_unstable_start_names_the_links_and_the_way_out(method):
    with pytest.raises(kcn.InputError, match=r"'v' -> 'u' \(load 1.5\).*exact"):
        kcn.solve(cases.line(1, 0.5), method)
