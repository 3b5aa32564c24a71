"""Small random instances, awkward on purpose, and a few that are drawn by hand."""

import dataclasses
import random
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from unittest import mock

import networkx as nx
import pyomo.environ as pyo
from hypothesis import strategies as st

import kcn_pyomo as kcn
from kcn_pyomo.settings import SETTINGS
from tests import oracle

ROOT = Path(__file__).parent.parent
QUEUES = ("M/M/1", "M/M/1", "M/M/1", "M/D/1", "M/M/2", "M/M/7")
STABLE_LOADS = (0.01, 0.3, 0.6, 0.9, 0.99, 0.9999)
ANY_LOADS = (*STABLE_LOADS, 0.3, 0.6, 0.9, 1.0, 1.0, 1.5, 2.0)

randoms = st.integers(0, 2**32).map(random.Random)


@contextmanager
def tuned(**settings):
    """Other settings for a while, so that a tiny instance takes the ways of a large one."""
    assert settings.keys() <= vars(SETTINGS).keys()
    with mock.patch.dict(vars(SETTINGS), settings):
        yield


def random_instance(rng, *, loads=ANY_LOADS, scales=(1, 1, 1e-6, 1e7), most_placements=400):
    """With pins, empty caches, several servers, and paths that part and meet again."""
    while True:
        instance = _draw(rng, loads, rng.choice(scales))
        if len(list(islice(oracle.placements(instance), most_placements + 1))) <= most_placements:
            return instance


def stable_instance(rng, **options):
    return random_instance(rng, loads=STABLE_LOADS, **options)


def real_instance(
    rng, *, sizes=True, refill=None, routes=False, loads=ANY_LOADS, most_placements=150
):
    """With latency, price and links that never queue; and as asked, sizes, refill limits, routes.

    Sizes run from 1 to 1e12, and caches hold some set of items exactly or miss it by one byte.
    Some networks with routes are stable only when a request is split.
    """
    refill = rng.random() < 0.3 if refill is None else refill
    while True:
        instance = _made_real(rng, _draw(rng, (0.5,), 1), sizes, refill, routes, loads)
        count = len(list(islice(oracle.placements(instance), most_placements + 1)))
        if count <= most_placements and not (routes and len(instance.requests) > 8):
            return instance


def _made_real(rng, plain, sizes, refill, routes, loads):
    unit, spread = (rng.choice((1, 1000, 10**9)), rng.choice((3, 10, 1000))) if sizes else (1, 1)
    size = {item: rng.randint(unit, unit * spread) for item in plain.items}
    if sizes and rng.random() < 0.15:
        size = {item: rng.choice((1, 10**6, 10**12 - 1, 10**12)) for item in plain.items}

    def room(least=0):
        some = rng.sample(plain.items, rng.choice((0, 1, 1, 1, 2, 2)))
        return max(least, sum(size[item] for item in some) - (sizes and rng.random() < 0.3))

    nodes, current = [], {}
    for node in plain.nodes:
        pinned = plain.pinned.get(node, [])
        capacity, limit = room(sum(size[item] for item in pinned)), None
        if refill:
            current[node] = rng.sample(plain.items, rng.randint(0, 2)) + pinned
            limit = rng.choice((None, 0, room(), room()))
        nodes.append(kcn.Node(node, capacity, refill=limit))
    items = [kcn.Item(item, plain.servers[item], size=size[item]) for item in plain.items]
    links = [kcn.Link(e.source, e.target, 1.0, e.queue.replace("D", "M")) for e in plain.links]
    graph, alternatives = nx.Graph((e.source, e.target) for e in links), []
    for source in sorted({r.source for r in plain.requests}) if routes else ():
        ways = list(nx.all_simple_paths(graph, source, [n for n in graph if n != source]))
        for path in rng.sample(ways, min(len(ways), rng.choice((1, 3, 6)))):
            alternatives.append({"path": path, "for": rng.choice(("all", "all", "served"))})
    extras = {"pinned": plain.pinned, "current": current, "alternatives": alternatives}
    draft = kcn.Instance(nodes, links, items, plain.requests, **extras)
    some = rng.choice(list(islice(oracle.placements(draft), 50)))
    flow = oracle.flows(draft, some if max(loads) >= 1 else plain.pinned, by_size=True)
    mean = sum(size.values()) / len(size)
    return draft.replace(
        links=[
            dataclasses.replace(
                e,
                service_rate=None
                if rng.random() < 0.15
                else (flow[e.source, e.target] or 4 * mean)
                / rng.choice(loads)
                / oracle.channels(e),
                latency=rng.choice((0, rng.uniform(0, 2))),
                price=rng.choice((0, rng.uniform(0, 2) / mean)),
            )
            for e in links
        ]
    )


def any_cost(rng):
    return rng.choice(oracle.COSTS + oracle.SUMS + ("delay",))


def diamond(rate=1.5, capacity=0, **options):
    """u asks s for "x" by way of a or of b. Every link has the service rate 1."""
    return kcn.Instance(
        [kcn.Node("u"), kcn.Node("a"), kcn.Node("b", capacity), kcn.Node("s")],
        [kcn.Link(*ends, 1.0) for ends in ("au", "bu", "sa", "sb")],
        [kcn.Item("x", ["s"])],
        [kcn.Request("x", "u", rate)],
        **{"alternatives": [{"path": ["u", "b", "s"]}], **options},
    )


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
