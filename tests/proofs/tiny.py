"""Proofs of tiny instances of every kind, against enumeration.

For a long run: python -m tests.proofs.tiny FIRST_SEED LAST_SEED
"""

import math
import random
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle
from tests.algorithms import test_any_route


def drawn(seed):
    """An instance and a cost."""
    rng, kind = random.Random(seed), seed % 5
    if seed % 7 == 6:
        instance, _, cost = test_any_route.drawn(seed)
        return instance, cost
    if kind < 2:
        return cases.random_instance(rng), rng.choice(oracle.COSTS)
    sizes, routes = kind != 3, kind > 2
    few = {"most_placements": 20} if routes else {}
    return cases.real_instance(rng, sizes=sizes, routes=routes, **few), cases.any_cost(rng)


@cache
def optimum(instance, cost):
    return (routing_oracle if instance.alternatives else oracle).optimum(instance, cost)


def assert_true(claim, instance, cost, placement, routes):
    """By the oracle, whose doubles err a little, and by more near a load of 1."""
    instance = test_any_route.with_every_path(instance) if instance.routing == "any" else instance
    assert claim.lower_bound <= optimum(instance, cost) * (1 + 1e-10)
    if claim.cost is not None:
        assert oracle.fits(instance, placement)
        assert routing_oracle.allows(instance, placement, routes)
        assert oracle.cost_of(instance, placement, cost, routes) <= claim.cost * (1 + 1e-7)


def outcome(seed, file):
    """Half of the seeds do without the LP, as large instances must."""
    (instance, cost), as_if_large = drawn(seed), seed % 10 >= 5
    gap = 1e-3 if as_if_large else 1e-6
    with cases.tuned(**dict.fromkeys(["lp_terms", "loose_lp_terms"] * as_if_large, -1)):
        solution = kcn.solve(instance, kcn.Auto(gap=gap), cost=cost, work_limit=1.5, proof=file)
    found = kcn.verify(file, instance)
    assert found.valid
    assert_true(found, instance, cost, solution.placement, solution.routes)
    if found.lower_bound == math.inf:
        assert solution.status == "infeasible"
    elif solution.status == "optimal":
        assert found.gap <= gap * 1.001
    elif solution.status == "unknown" and abs(kcn.stability(instance).factor - 1) < 1e-9:
        return "at a load of 1"  # split requests that fill links exactly: doubles cannot tell
    return solution.status


if __name__ == "__main__":
    counts = Counter()
    with TemporaryDirectory() as folder:
        for seed in range(*map(int, sys.argv[1:])):
            try:
                status = outcome(seed, Path(folder, "proof.json"))
            except Exception as error:
                status = repr(error)[:200]
            counts[status] += 1
            if status not in ("optimal", "infeasible"):
                print(seed, status, flush=True)
    print(dict(counts))
