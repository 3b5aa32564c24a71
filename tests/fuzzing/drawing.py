"""A case is plain data, so that it can be drawn from a seed, shrunk, and printed as a script."""

import math
import random
import shutil
from dataclasses import dataclass, fields, replace
from itertools import islice

import networkx as nx

import kcn_pyomo as kcn
from tests import oracle, routing_oracle
from tests.fuzzing import hosts

PEAKS = (0.01, 0.3, 0.6, 0.6, 0.9, 0.9, 0.99, 0.9999, 1.5)
EDGE_PEAKS = (1 - 1e-5, 1 - 1e-5, 1 - 1e-6, 1 - 1e-6, 1 - 1e-15, 1.0, 1 + 1e-9)
PROGRAMS = {"cbc": "cbc", "glpk": "glpsol"}
MOST_PLACEMENTS = 24


@dataclass(frozen=True)
class Case:
    nodes: tuple  # (label, capacity, refill)
    links: tuple  # (source, target, service rate, queue, latency, price)
    items: tuple  # (label, servers, size)
    requests: tuple  # (item, source, rate, path)
    pinned: tuple = ()  # (node, item)
    current: tuple = ()
    alternatives: tuple = ()  # (path, "all" or "served")
    cost: str = "queue-size"
    method: str | None = None  # of a plain `solve`
    parts: tuple = ()  # (name in hosts.PARTS, seed); with none, there is no model
    keywords: tuple = ()  # (name in hosts.KEYWORDS, form, seed)
    big_m: float = 10.0
    factor: float = 1.0  # on the objective, which is maximised if this is negative
    gdp: str = "gdp.bigm"
    transformation: str | None = None
    solver: str = "highs"
    as_if_large: int = 0
    time_limit: float = 20.0

    def instance(self):
        return kcn.Instance(
            [kcn.Node(label, capacity, refill=refill) for label, capacity, refill in self.nodes],
            [kcn.Link(*link[:4], latency=link[4], price=link[5]) for link in self.links],
            [kcn.Item(label, servers, size=size) for label, servers, size in self.items],
            [kcn.Request(*request) for request in self.requests],
            pinned=_placement(self.pinned),
            current=_placement(self.current),
            alternatives=[{"path": path, "for": use} for path, use in self.alternatives],
        )

    def script(self):
        given = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        arguments = "".join(f"    {name}={getattr(self, name)!r},\n" for name in given)
        return (
            "from tests.fuzzing.checking import check\nfrom tests.fuzzing.drawing import Case\n\n"
            f"check(Case(\n{arguments}))\n"
        )

    def simpler(self):
        """Cases that differ from this one by one step towards the plainest."""
        for f in fields(self):
            value = getattr(self, f.name)
            if value != f.default and f.name not in ("nodes", "links", "items", "requests"):
                yield replace(self, **{f.name: f.default})
            for at, entry in enumerate(value if isinstance(value, tuple) else ()):
                plainer = [
                    (*entry[:k], plain, *entry[k + 1 :]) for k, plain in _PLAIN.get(f.name, ())
                ]
                for others in ([], *([other] for other in plainer if other != entry)):
                    yield replace(self, **{f.name: (*value[:at], *others, *value[at + 1 :])})


_PLAIN = {
    "nodes": [(1, 0), (2, None)],
    "links": [(2, None), (3, "M/M/1"), (4, 0), (5, 0)],
    "items": [(2, 1)],
    "requests": [(3, None)],
    "keywords": [(1, "dict")],
}


def draw(seed):
    rng = random.Random(seed)
    while True:
        case = _network(rng)
        world = hosts.world_of(case.instance())
        placements = list(islice(oracle.placements(world, full=False), MOST_PLACEMENTS + 1))
        if len(placements) <= MOST_PLACEMENTS // (2 if case.alternatives else 1):
            break
    objective = rng.choice(("cost", "cost", "cost", "cost_by_equality", "copies"))
    parts = objective, *rng.sample(hosts.SIDE_PARTS, rng.choice((0, 1, 1, 2, 2, 3)))
    if rng.random() < 0.1:
        parts = objective, "tight_target", "tight_target", "few_copies"
    keywords = [name for name in hosts.KEYWORDS if rng.random() < 0.25]
    solvers = [name for name, program in PROGRAMS.items() if shutil.which(program)]
    solver = rng.choice(list(PROGRAMS) + ["highs"] * 18)
    return replace(
        case,
        links=_scaled_links(rng, case, world, placements),
        cost=rng.choice(oracle.COSTS + oracle.SUMS + ("queue-size", "delay") * 2),
        method=rng.choice(
            ("auto", "auto", "exact", "exact", "relax", "greedy", "cgt") + (None,) * 5
        ),
        parts=tuple((name, rng.randrange(1000)) for name in parts),
        keywords=tuple((name, rng.choice(hosts.FORMS), rng.randrange(1000)) for name in keywords),
        big_m=10.0 ** rng.randint(1, 9),
        factor=rng.choice((1, -1)) * rng.choice((1.0, 1.0, 1e-6, 1e6)),
        gdp=rng.choice(("gdp.bigm", "gdp.hull")),
        transformation=rng.choice([None] * 12 + list(hosts.TRANSFORMATIONS)),
        solver=solver if solver in solvers else "highs",
        as_if_large=(2, 1, 0, 0, 0, 0, 0, 0)[int(8 * rng.random())],
        time_limit=rng.choice([20.0] * 30 + [0.002, 0.01]),
    )


def _network(rng):
    """With every service rate at 1. Caches hold some items exactly, or miss them by one byte."""
    nodes, names = range(rng.randint(2, 5)), "abcd"[: rng.randint(1, 4)]
    graph = nx.Graph((node, rng.randrange(node)) for node in nodes[1:])
    graph.add_edges_from(rng.sample(nodes, 2) for _ in range(rng.randint(0, 3)))
    sized, refilled, routed = (rng.random() < share for share in (0.35, 0.2, 0.3))
    unit = rng.choice((1, 1000, 10**9))
    sizes = rng.choice(([unit * k + k % 3 for k in range(1, 9)],) * 5 + ([1, 10**6, 10**12],))
    size = {item: rng.choice(sizes) if sized else 1 for item in names}
    servers = {item: tuple(rng.sample(nodes, rng.choice((1, 1, 1, 2)))) for item in names}

    def room():
        some = rng.sample(names, min(rng.choice((0, 1, 1, 1, 2)), len(names)))
        return max(sum(map(size.get, some)) - (sized and rng.random() < 0.3), 0)

    scale, whole, requests = rng.choice((1, 1, 1, 1e-6, 1e7)), rng.random() < 0.5, []
    for _ in range(rng.choice((1, 2, 3, 4) if routed else (0, 2, 3, 4, 5, 6, 8, 8))):
        item, path = rng.choice(names), None
        source = rng.choice([n for n in nodes if n not in servers[item]] * 4 + [0])
        if rng.random() < 0.3 and source not in servers[item]:
            path = rng.choice(list(nx.all_simple_paths(graph, source, servers[item][0])))
            path = tuple(path[: 1 + min(path.index(s) for s in servers[item] if s in path)])
        rate = rng.choice((0, 1, 1, 2, 2, 3)) if whole else round(10 ** rng.uniform(-2, 1), 3)
        requests.append((item, source, scale * rate, path))
    alternatives = []
    for source in sorted({request[1] for request in requests}) if routed else ():
        ways = list(nx.all_simple_paths(graph, source, [n for n in nodes if n != source]))
        for path in rng.sample(ways, min(len(ways), rng.choice((1, 3, 5)))):
            alternatives.append((tuple(path), rng.choice(("all", "all", "served"))))
    capacity = {node: room() for node in nodes}
    pins = [(n, rng.choice(names)) for n in nodes if rng.random() < 0.1]
    pinned = [(node, item) for node, item in pins if size[item] <= capacity[node]]
    current = {(node, rng.choice(names)) for node in nodes} | set(pinned) if refilled else ()
    queues = ("M/M/1", "M/M/1", "M/M/1", "M/M/2", "M/M/7", "M/M/1" if sized else "M/D/1")
    linear, mean = rng.random() < 0.5, sum(size.values()) / len(size)

    def extra(per):
        return rng.choice((0, rng.randint(1, 20) / 10 / per)) * linear

    return Case(
        tuple((n, capacity[n], rng.choice((None, 0, room())) if refilled else None) for n in nodes),
        tuple(
            (*ends, 1.0, rng.choice(queues), extra(scale), extra(mean))
            for u, v in graph.edges
            for ends in ((u, v), (v, u))
        ),
        tuple((item, servers[item], size[item]) for item in names),
        tuple(requests),
        tuple(pinned),
        tuple(sorted(current)),
        tuple(alternatives),
    )


def _scaled_links(rng, case, world, placements):
    """Either each link has a chosen load at some placement, or the least peak load is chosen."""
    loads = oracle.loads(world, rng.choice((placements[0], rng.choice(placements))))
    usual, peaks = max(loads.values()) or 1.0, rng.choice((PEAKS, PEAKS, PEAKS + EDGE_PEAKS))
    rates = [(load or usual) / rng.choice(peaks) for load in loads.values()]
    if rng.random() < 0.08:
        rates[rng.randrange(len(rates))] *= rng.choice((1e-9, 1e-15, 1e-100))
    elif rng.random() < 0.4:
        rates = [usual * rng.choice((0.5, 1, 1, 2)) for _ in rates]
        links = [replace(e, service_rate=rate) for e, rate in zip(world.links, rates, strict=True)]
        least = _least_peak(hosts.changed(world, links=links)) or 1.0
        factor = least / rng.choice(EDGE_PEAKS + PEAKS[3:])
        rates = [rate * factor for rate in rates]
    return tuple(
        (*link[:2], None if rng.random() < 0.04 and link[3] != "M/D/1" else rate, *link[3:])
        for link, rate in zip(case.links, map(float, rates), strict=True)
    )


def _least_peak(world):
    if world.alternatives:
        return routing_oracle.least_peak(world)
    peaks = (max(oracle.loads(world, each).values()) for each in oracle.placements(world))
    return min(peaks, default=math.inf)


def _placement(pairs):
    return {node: [item for at, item in pairs if at == node] for node, _ in pairs}
