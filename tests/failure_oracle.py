"""What single failures do, and the best placement that survives them, with no code of ours."""

import math
from itertools import pairwise
from types import SimpleNamespace

import networkx as nx

from tests import oracle, routing_oracle


def failures(instance, kind):
    pairs = {frozenset((e.source, e.target)) for e in instance.links}
    links = [("link", pair) for pair in sorted(pairs, key=lambda pair: sorted(map(str, pair)))]
    caches = [("cache", node) for node in instance.nodes if instance.capacity[node]]
    return {"links": links, "caches": caches, "both": links + caches}[kind]


def named(result):
    return ("link", frozenset(result["link"])) if "link" in result else ("cache", result["cache"])


def detour(instance, graph, request):
    """To the nearest server. Ties go to the server, and then to the link, that is listed first."""
    away = {
        s: nx.single_source_dijkstra_path_length(graph, s) for s in instance.servers[request.item]
    }
    server = min(away, key=lambda s: away[s].get(request.source, math.inf))
    length, path = away[server], [request.source]
    if request.source not in length:
        return None
    while path[-1] != server:
        inbound = (e for e in instance.links if e.target == path[-1])
        up = (e for e in inbound if graph.has_edge(e.source, e.target))
        path.append(next(e.source for e in up if length[e.source] + e.weight == length[e.target]))
    return path


class Broken:
    """The paths that each request may still take, whatever the caches hold."""

    def __init__(self, instance, *failed):
        self.instance, self.offered, self._peaks = instance, [], {}
        out = [what for kind, what in failed if kind == "link"]
        self.down = [what for kind, what in failed if kind == "cache"]
        graph = nx.empty_graph(instance.nodes, nx.DiGraph)
        graph.add_weighted_edges_from(
            (e.source, e.target, e.weight)
            for e in instance.links
            if {e.source, e.target} not in out
        )

        def intact(path):
            cuts = (at for at, ends in enumerate(pairwise(path)) if set(ends) in out)
            return tuple(path[: next(cuts, len(path)) + 1])

        for request in instance.requests:
            own, servers = intact(request.path), instance.servers[request.item]
            paths = [own if own == tuple(request.path) else detour(instance, graph, request) or own]
            for other in instance.alternatives:
                path = intact(other["path"])
                whole = len(path) == len(other["path"]) and path[-1] in servers
                paths += [path] * (path[0] == request.source and (other["for"] == "all" or whole))
            if instance.routing == "any":
                paths += nx.all_simple_paths(graph, request.source, set(graph) - {request.source})
            self.offered.append(paths)

    def outcome(self, placement):
        """The least highest load of any routing, and the rate that each source loses."""
        instance, answered, ways, cut_off = self.instance, [], [], {}
        for request, paths in zip(instance.requests, self.offered, strict=True):
            holders = {n for n in placement if request.item in placement[n] and n not in self.down}
            holders |= set(instance.servers[request.item])
            ends = ((p, [n in holders for n in p]) for p in paths)
            if found := {tuple(p[: has.index(True) + 1]) for p, has in ends if any(has)}:
                answered.append(request)
                ways.append(tuple(sorted(found, key=repr)))
            elif request.rate:
                cut_off[request.source] = cut_off.get(request.source, 0) + request.rate
        if (key := (*answered, *ways)) not in self._peaks:
            left = SimpleNamespace(links=instance.links, sizes=instance.sizes, requests=answered)
            self._peaks[key] = routing_oracle.Problem(left, ways).least_peak()[0]
        return self._peaks[key], cut_off


def placements(instance):
    """All that fit, of items that are asked for: after a failure, any may help, or do harm."""
    asked = {request.item for request in instance.requests if request.rate}
    every = [{}]
    for node in instance.nodes:
        held = [list(instance.pinned.get(node, []))]
        for item in instance.items:
            if item in asked and item not in held[0] and node not in instance.servers[item]:
                held += [[*own, item] for own in held if oracle.holds(instance, node, [*own, item])]
        every = [{**placement, node: own} for placement in every for own in held]
    return every


def cost(instance, placement, name="queue-size"):
    whole = Broken(instance)
    ways = []
    for request, paths in zip(instance.requests, whole.offered, strict=True):
        servers = instance.servers[request.item]
        ends = (
            (p, [n in servers or request.item in placement.get(n, ()) for n in p]) for p in paths
        )
        ways.append(
            sorted({tuple(p[: has.index(True) + 1]) for p, has in ends if any(has)}, key=repr)
        )
    return routing_oracle.Problem(instance, ways).least_cost(name)


def peaks(instance, kind):
    """Each placement, with its highest load after any one failure."""
    broken = [Broken(instance, failure) for failure in failures(instance, kind)]
    return [
        (placement, max((each.outcome(placement)[0] for each in broken), default=0.0))
        for placement in placements(instance)
    ]
