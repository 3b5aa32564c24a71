import pickle
import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import islice, pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import kcn_pyomo as kcn
from tests import cases


@given(cases.randoms)
def test_requests_take_a_shortest_path_to_the_nearest_server(rng):
    graph = nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=rng)
    nx.set_edge_attributes(graph, {e: rng.randint(1, 3) for e in graph.edges}, "weight")
    servers = {item: rng.sample(list(graph), rng.randint(1, 3)) for item in "abc"}
    requests = [(item, node, 1.0) for item in servers for node in graph]
    instance = kcn.Instance.from_graph(graph, servers=servers, requests=requests, service_rate=99)
    for request in instance.requests:
        distance = nx.multi_source_dijkstra_path_length(graph, servers[request.item])
        assert (
            sum(graph.edges[e]["weight"] for e in pairwise(request.path))
            == distance[request.source]
        )
        assert request.path[-1] in servers[request.item]


def test_ties_go_to_the_link_listed_first():
    def route(*ends):
        links = [kcn.Link(*pair, 9) for pair in (*ends, "sa", "sb")]
        parts = map(kcn.Node, "uabs"), links, [kcn.Item(1, ["s"])], [kcn.Request(1, "u")]
        return kcn.Instance(*parts).requests[0].path

    assert route("au", "bu") == ("u", "a", "s")
    assert route("bu", "au") == ("u", "b", "s")


def test_any_hashable_is_a_label():
    item = ("film", 1)
    instance = kcn.Instance.from_graph(
        nx.grid_2d_graph(2, 2),
        servers={item: (1, 1)},
        requests=[(item, (0, 0), 0.5)],
        capacity={(0, 0): 1},
        service_rate=1,
    )
    assert kcn.solve(instance).placement == {(0, 0): [item]}


@pytest.mark.filterwarnings("ignore:links leaves out")
def test_a_listed_reverse_link_keeps_its_own_settings():
    links = [kcn.Link("v", "u", 1), kcn.Link("u", "v", 5, "M/D/1"), kcn.Link("s", "v", 2, "M/M/3")]
    settings = {
        (e.source, e.target): (e.service_rate, e.queue)
        for e in cases.line().replace(links=links).links
    }
    assert settings["u", "v"] == (5, "M/D/1")
    assert settings["v", "s"] == (2, "M/M/3")


def test_an_instance_pickles_and_has_a_short_repr():
    instance = kcn.load_instance("path")
    assert pickle.loads(pickle.dumps(instance)) == instance != instance.replace(capacity=2)
    assert repr(instance) == (
        "<Instance 'path': 4 nodes, 6 directed links, 2 items, 2 requests, 2 cache slots>"
    )


def parts(size=1, queue="M/M/1"):
    items = [kcn.Item("a", ["s"]), kcn.Item("b", ["s"], size=size)]
    return [kcn.Node("u", 1), kcn.Node("s")], [kcn.Link("s", "u", 9, queue)], items


@pytest.mark.parametrize("size", [0, -1, 1.5, True, "2", 10**19])
def test_a_size_is_a_positive_whole_number(size):
    with pytest.raises(kcn.InputError, match=r"items\[1\].size must be|larger unit"):
        kcn.Instance(*parts(size), [])


def test_constant_service_needs_equal_sizes():
    with pytest.raises(kcn.InputError, match=r"M/D/1.*sizes run from 1 to 2.*M/M/1"):
        kcn.Instance(*parts(2, "M/D/1"), [])


def test_arrays_give_the_instance_that_records_do_and_are_copied():
    rate = np.array([0.5, 2])
    instance = kcn.Instance.from_arrays(*parts(), item=[1, 0], source=[0, 0], rate=rate, unit="B")
    rate[0] = 7
    requests = [kcn.Request("b", "u", 0.5), kcn.Request("a", "u", 2)]
    assert (
        instance == kcn.Instance(*parts(), requests, unit="B") != kcn.Instance(*parts(), requests)
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"item": [0, 2]}, r"requests\[1\].item: unknown item 2"),
        ({"source": [-1, 0]}, r"requests\[0\].source: unknown node -1"),
        ({"item": [0.0, 1.0]}, "as integers"),
        ({"rate": [1, np.nan]}, r"requests\[1\].rate must be a finite number"),
        ({"rate": [1, "2"]}, r"requests\[1\].rate"),
        ({"rate": [1]}, "2, 2 and 1 entries"),
        ({"rate": 1}, "flat array"),
        ({"paths": {0: ["s"]}}, "its path starts at 's'"),
    ],
)
def test_arrays_are_checked(change, words):
    with pytest.raises(kcn.InputError, match=words):
        kcn.Instance.from_arrays(
            *parts(), **{"item": [0, 1], "source": [0, 0], "rate": [1, 1], **change}
        )


def test_dropping_one_direction_of_a_link_is_not_undone_in_silence():
    instance = cases.line(0.5)
    for dropped in instance.links:
        with pytest.warns(kcn.InputWarning, match=f"'{dropped.source}' -> '{dropped.target}'"):
            instance.replace(links=[link for link in instance.links if link != dropped])
    with warnings.catch_warnings(action="error"):
        instance.replace(links=instance.links[:2]).replace(links=instance.links)


@given(cases.randoms)
def test_alternatives_are_the_next_shortest_paths_and_those_to_the_nearest_caches(rng):
    graph = nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=rng)
    nx.set_edge_attributes(graph, {e: rng.uniform(1, 3) for e in graph.edges}, "weight")
    instance = kcn.Instance.from_graph(
        graph,
        servers={"a": 8},
        requests=[("a", 0, 1)],
        capacity={0: 1, 2: 1, 4: 1, 6: 1},
        service_rate=9,
    )
    paths = list(islice(nx.shortest_simple_paths(graph, 0, 8, "weight"), 1, 3))
    distance, way = nx.single_source_dijkstra(graph, 0)
    assert instance.with_alternatives(paths=3, nearby=2).alternatives == (
        *({"path": path, "for": "served"} for path in paths),
        *({"path": way[node], "for": "all"} for node in sorted((2, 4, 6), key=distance.get)[:2]),
    )


def test_alternatives_that_would_not_fit_in_memory_are_refused_with_their_count():
    count, graph = 30_000, nx.path_graph(101)
    instance = kcn.Instance.from_graph(
        graph, servers={0: 1}, requests=[(0, 0, 1)] * count, capacity=1, service_rate=1
    )
    words = f"{count * 5050:,} hops.*--nearby"
    with pytest.raises(kcn.InputError, match=words):
        instance.with_alternatives(nearby=100)
    with pytest.raises(kcn.InputError, match=words):
        kcn.evaluate(instance.replace(alternatives=[{"path": range(n)} for n in range(2, 102)]), {})


def test_scaled_demand_is_that_of_requests_written_at_those_rates():
    instance = kcn.generate("sndlib/polska", items=4, requests=12, capacity=1, paths=2)
    before, source = instance.requests, instance.requests[0].source
    for factor, own, others in (
        (1.25, 1.25, 1.25),
        ({source: 0}, 0, 1),
        (defaultdict(lambda: 0.5, {source: 2}), 2, 0.5),
    ):
        rates = (r.rate * (own if r.source == source else others) for r in before)
        requests = [replace(r, rate=rate) for r, rate in zip(before, rates, strict=True)]
        written = instance.replace(requests=requests)
        assert instance.scaled(factor) == written
        assert kcn.evaluate(instance.scaled(factor), {}).cost == kcn.evaluate(written, {}).cost
    assert instance.replace().requests == before


@pytest.mark.parametrize("factor", [-1, "2", None, {"u": float("nan")}, {"nowhere": 1}, 1e308])
def test_a_factor_that_cannot_scale_the_demand(factor):
    with pytest.raises(kcn.InputError, match="demand"):
        cases.line(5).scaled(factor)
