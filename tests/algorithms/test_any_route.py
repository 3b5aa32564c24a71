"""Any route, against the oracle that is given every simple path.

Run as a module for more instances: python -m tests.algorithms.test_any_route 0 1000
"""

import math
import random
import sys
from itertools import islice

import networkx as nx
import pytest

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle


def with_every_path(instance):
    graph = nx.Graph((e.source, e.target) for e in instance.links)
    sources = sorted({request.source for request in instance.requests})
    paths = (p for s in sources for p in nx.all_simple_paths(graph, s, set(graph) - {s}))
    return instance.replace(routing="listed", alternatives=[{"path": path} for path in paths])


def drawn(seed, most_placements=8):
    """An instance with any route, the same with every path listed, and a cost."""
    rng = random.Random(seed)
    while True:
        plain = cases.real_instance(rng, sizes=rng.random() < 0.5)
        if 0 < len(plain.requests) <= 5 and len(plain.links) >= 2 * len(plain.nodes):
            listed = with_every_path(plain)
            if len(list(islice(oracle.placements(listed), most_placements + 1))) <= most_placements:
                return plain.replace(routing="any"), listed, cases.any_cost(rng)


def agrees(solution, listed, cost, best, gap=1e-4):
    if best == math.inf:
        assert solution.status == "infeasible"
        return
    assert solution.status == "optimal"
    assert oracle.fits(listed, solution.placement)
    assert routing_oracle.allows(listed, solution.placement, solution.routes)
    true = oracle.cost_of(listed, solution.placement, cost, solution.routes)
    assert solution.cost == pytest.approx(true, rel=1e-7)
    assert solution.lower_bound <= best * (1 + 1e-9)
    assert solution.cost <= best * (1 + 1.01 * gap)


@pytest.mark.parametrize("seed", range(25))
def test_the_optimum_is_that_over_every_simple_path(seed):
    instance, listed, cost = drawn(seed)
    solution = kcn.solve(instance, cost=cost, work_limit=20)
    agrees(solution, listed, cost, routing_oracle.optimum(listed, cost))


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        test_the_optimum_is_that_over_every_simple_path(number)
