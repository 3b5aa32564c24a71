import pickle
from itertools import pairwise

import networkx as nx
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
