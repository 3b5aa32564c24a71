"""The best routing by SciPy's general optimisers, over listed paths, with no code of ours."""

import math
from itertools import pairwise

import numpy as np
from scipy import optimize

from tests import oracle


def paths_open_to(instance, placement, request):
    """Each path that the request may take, as far as the node that answers it."""
    servers = instance.servers[request.item]
    offered = [request.path] + [
        a["path"]
        for a in instance.alternatives
        if a["path"][0] == request.source and (a["for"] == "all" or a["path"][-1] in servers)
    ]
    found = set()
    for path in offered:
        has = [n in servers or request.item in placement.get(n, ()) for n in path]
        if any(has):
            found.add(tuple(path[: has.index(True) + 1]))
    return tuple(sorted(found, key=repr))


def allows(instance, placement, routes):
    total = {}
    for route in routes or ():
        total[route["request"]] = total.get(route["request"], 0) + route["share"]
        open_paths = paths_open_to(instance, placement, instance.requests[route["request"]])
        if tuple(route["path"]) not in open_paths or route["share"] < 0:
            return False
    return all(abs(share - 1) < 1e-9 for share in total.values())


class Problem:
    """The shares of the paths that one placement leaves open."""

    def __init__(self, instance, open_paths):
        self.instance = instance
        ways = [(at, path) for at, paths in enumerate(open_paths) for path in paths]
        row = {(e.source, e.target): at for at, e in enumerate(instance.links)}
        self.flow, self.volume = np.zeros((2, len(row), len(ways)))
        self.sums = np.zeros((len(open_paths), len(ways)))
        for column, (at, path) in enumerate(ways):
            request, self.sums[at, column] = instance.requests[at], 1
            for near, far in pairwise(path):
                self.flow[row[far, near], column] = request.rate
            self.volume[:, column] = self.flow[:, column] * instance.sizes[request.item]
        self.load = self.volume / np.array([[oracle.throughput(e)] for e in instance.links])

    def least_peak(self):
        """The lowest load of the busiest link, and the shares that give it."""
        if self.sums.shape[0] == self.sums.shape[1]:
            return self.load.sum(axis=1).max(), np.ones(len(self.sums))
        # An LP sees only loads near its scale. The peak is within a small factor of this one, and
        # a path that would load a link far more can take only a sliver: that is its unit.
        heaviest = self.load.max(axis=0)
        scale = np.where(self.sums > 0, heaviest, np.inf).min(axis=1).max()
        unit = np.divide(scale, heaviest, out=np.ones(len(heaviest)), where=heaviest > scale)
        found = optimize.linprog(
            np.append(np.zeros(self.sums.shape[1]), 1),
            np.hstack((self.load * unit / (scale or 1), -np.ones((len(self.load), 1)))),
            np.zeros(len(self.load)),
            np.hstack((self.sums * unit, np.zeros((len(self.sums), 1)))),
            np.ones(len(self.sums)),
        )
        shares = found.x[:-1] * unit
        return (self.load @ shares).max(), shares

    def link_costs(self, flow, volume, cost):
        rows = zip(self.instance.links, flow, volume, strict=True)
        return np.array([oracle.link_cost(self.instance, *row, cost) for row in rows])

    def cost(self, shares, cost):
        return self.link_costs(self.flow @ shares, self.volume @ shares, cost).sum()

    def least_cost(self, cost):
        """The cost of a real routing, so never below the optimum, and in practice close to it."""
        return self.cost(self.best_shares(cost), cost)

    def best_shares(self, cost):
        peak, start = self.least_peak()
        first = self.cost(start, cost)
        if first in (0, math.inf) or len(start) == len(self.sums):
            return start
        top = max(peak, 1 - 1e-7)

        def scaled(shares):  # past the highest load, it goes on as a steep line
            shares = np.maximum(shares, 0)
            over = np.maximum(self.load @ shares / top, 1)
            parts = self.link_costs(self.flow @ shares / over, self.volume @ shares / over, cost)
            return parts @ (1 + 1e3 * (over - 1)) / first

        best = point = start
        for _ in range(2):
            point = optimize.minimize(
                scaled,
                point,
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints=[
                    optimize.LinearConstraint(self.sums, 1, 1),
                    optimize.LinearConstraint(self.load, ub=top),
                ],
                options={"ftol": 1e-11},
            ).x.clip(0)
            point /= (self.sums @ point) @ self.sums
            best = min(best, point, key=lambda shares: self.cost(shares, cost))
        return best


def problem(instance, placement):
    return Problem(instance, [paths_open_to(instance, placement, r) for r in instance.requests])


def problems(instance, *, full=True):
    """One for each placement, but for those that leave the same paths open."""
    distinct = {
        tuple(paths_open_to(instance, placement, request) for request in instance.requests)
        for placement in oracle.placements(instance, full=full)
    }
    return [Problem(instance, open_paths) for open_paths in distinct]


def optimum(instance, cost="queue-size"):
    return min(each.least_cost(cost) for each in problems(instance))


def least_peak(instance):
    return min(each.least_peak()[0] for each in problems(instance))
