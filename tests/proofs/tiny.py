"""Proofs of tiny instances of every kind, against enumeration.

For a long run: python -m tests.proofs.tiny FIRST_SEED LAST_SEED [failures]
"""

import math
import random
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import kcn_pyomo as kcn
from tests import cases, failure_oracle, oracle, routing_oracle
from tests.algorithms import test_any_route, test_surviving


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


def outcome_with_failures(seed, file):
    instance, kind, limit, peaks, cost = test_surviving.drawn(seed * len(test_surviving.ROUTINGS))
    keywords = {"cost": cost, "survive": kind, "max_load": limit, "work_limit": 3, "proof": file}
    solution = kcn.solve(instance, kcn.Auto(gap=1e-6), **keywords)
    found = kcn.verify(file, instance)
    assert (found.valid, found.survive, found.max_load) == (True, kind, limit)
    assert_survives(found, instance, cost, solution.placement, peaks)
    return solution.status


def assert_survives(claim, instance, cost, placement, peaks):
    survivors = [each for each, peak in peaks if peak <= claim.max_load * (1 + 0.999e-9)]
    best = min((oracle.cost_of(instance, each, cost) for each in survivors), default=math.inf)
    assert claim.lower_bound <= best * (1 + 1e-10)
    if claim.cost is not None:
        assert oracle.fits(instance, placement)
        assert oracle.cost_of(instance, placement, cost) <= claim.cost * (1 + 1e-7)
        for failure in failure_oracle.failures(instance, claim.survive):
            peak = failure_oracle.Broken(instance, failure).outcome(placement)[0]
            assert peak <= claim.max_load * (1 + 1.001e-9)


if __name__ == "__main__":
    counts, tried = Counter(), outcome_with_failures if "failures" in sys.argv else outcome
    with TemporaryDirectory() as folder:
        for seed in range(*map(int, sys.argv[1:3])):
            try:
                status = tried(seed, Path(folder, "proof.json"))
            except Exception as error:
                status = repr(error)[:200]
            counts[status] += 1
            if status not in ("optimal", "infeasible"):
                print(seed, status, flush=True)
    print(dict(counts))
