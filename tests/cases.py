"""Small random instances, awkward on purpose, and a few that are drawn by hand."""

import dataclasses
import random
from itertools import islice
from pathlib import Path

import networkx as nx
import pyomo.environ as pyo
from hypothesis import strategies as st

import kcn_pyomo as kcn
from tests import oracle

ROOT = Path(__file__).parent.parent
QUEUES = ("M/M/1", "M/M/1", "M/M/1", "M/D/1", "M/M/2", "M/M/7")
STABLE_LOADS = (0.01, 0.3, 0.6, 0.9, 0.99, 0.9999)
ANY_LOADS = (*STABLE_LOADS, 0.3, 0.6, 0.9, 1.0, 1.0, 1.5, 2.0)

randoms = st.integers(0, 2**32).map(random.Random)


def random_instance(rng, *, loads=ANY_LOADS, scales=(1, 1, 1e-6, 1e7), most_placements=400):
    """With pins, empty caches, several servers, and paths that part and meet again."""
    while True:
        instance = _draw(rng, loads, rng.choice(scales))
        if len(list(islice(oracle.placements(instance), most_placements + 1))) <= most_placements:
            return instance


def stable_instance(rng, **options):
    return random_instance(rng, loads=STABLE_LOADS, **options)


def _draw(rng, loads, scale):
    size = rng.randint(3, 6)
    graph = nx.Graph((node, rng.randrange(node)) for node in range(1, size))
    graph.add_edges_from(rng.sample(range(size), 2) for _ in range(rng.randint(0, 3)))
    names = "abcde"[: rng.randint(2, 5)]
    items = [kcn.Item(name, rng.sample(range(size), rng.choice((1, 1, 2)))) for name in names]
    whole = rng.random() < 0.5
    requests = []
    for _ in range(rng.choice((0, 3, 5, 8, 8, 10, 12, 12, 14, 14))):
        item, source = rng.choice(items), rng.randrange(size)
        rate = scale * (rng.randint(0, 3) if whole else 10 ** rng.uniform(-2, 1))
        path = None
        if rng.random() < 0.4 and source not in item.servers:
            path = rng.choice(list(nx.all_simple_paths(graph, source, item.servers[0])))
            path = path[: 1 + min(path.index(s) for s in item.servers if s in path)]
        requests.append(kcn.Request(item.id, source, rate, path))
    nodes = [kcn.Node(node, rng.choice((0, 1, 1, 1, 2))) for node in range(size)]
    pinned = {n.id: [rng.choice(names)] for n in nodes if n.capacity and rng.random() < 0.15}
    ends = [pair for u, v in graph.edges for pair in ((u, v), (v, u))]
    links = [kcn.Link(*pair, 1.0, rng.choice(QUEUES)) for pair in ends]
    draft = kcn.Instance(nodes, links, items, requests, pinned=pinned)
    # Loads are set under the pins alone or under some placement, so that both meet the edge cases.
    some = rng.choice(list(islice(oracle.placements(draft), 50))) if max(loads) >= 1 else pinned
    flow = oracle.flows(draft, rng.choice((pinned, pinned, some)))
    rates = [(flow[pair] or scale) / rng.choice(loads) for pair in ends]
    return draft.replace(
        links=[
            dataclasses.replace(link, service_rate=rate / oracle.channels(link))
            for link, rate in zip(links, rates, strict=True)
        ]
    )


def model_of(instance, **options):
    """A model with one block, `cache`, and no objective."""
    model = pyo.ConcreteModel()
    model.cache = kcn.CacheNetworkBlock(instance=instance, **options)
    return model


def cost_model(instance, **options):
    model = model_of(instance, **options)
    model.goal = pyo.Objective(expr=model.cache.cost)
    return model


def line(*rates, capacity=1, service_rate=1.0, queue="M/M/1", **options):
    """u --- v --- s, where u asks s for items "0", "1", ... at the given rates."""
    return kcn.Instance(
        [kcn.Node("u", capacity), kcn.Node("v"), kcn.Node("s")],
        [kcn.Link("v", "u", service_rate, queue), kcn.Link("s", "v", service_rate, queue)],
        [kcn.Item(str(item), ["s"]) for item in range(len(rates))],
        [kcn.Request(str(item), "u", rate) for item, rate in enumerate(rates)],
        **options,
    )
