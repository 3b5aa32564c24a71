"""Plans that survive each single failure, and the time to try each: python -m benchmarks.failures

germany50 has links of one speed here, at which the plain optimum's worst failure gives a load of
1. The limit is 0.9, so it binds. Times are of the processor.
"""

import dataclasses
import sys
import time

import kcn_pyomo as kcn
from benchmarks.measure import header, row
from kcn_pyomo.generators.families import backbone

GERMANY = "sndlib/germany50"
ROUTINGS = {
    "fixed": (lambda instance: instance, 0.005),
    "alternatives": (lambda instance: instance.with_alternatives(paths=3, nearby=8), 0.02),
    "any": (lambda instance: instance.replace(routing="any"), 0.02),
}


def endangered(instance: kcn.Instance) -> kcn.Instance:
    fastest = max(link.service_rate or 0 for link in instance.links)
    links = [dataclasses.replace(link, service_rate=fastest) for link in instance.links]
    plain = kcn.solve(instance := instance.replace(links=links), kcn.Auto(gap=1e-3), work_limit=3)
    failures = kcn.evaluate(instance, plain.placement or {}, each_failure="both").failures or []
    return instance.scaled(1 / failures[0]["max_load"])


def surviving(routings: list[str], seeds: range = range(11, 17)) -> None:
    header("routing", "seed", "status", "gap", "price of safety", "worst load", "seconds")
    for name in routings:
        routed, gap = ROUTINGS[name]
        for seed in seeds:
            instance = endangered(routed(backbone(GERMANY, 200, 5, seed=seed)))
            started = time.process_time()
            found = kcn.solve(instance, kcn.Auto(gap=gap), survive="both", work_limit=50)
            seconds, plain = time.process_time() - started, (found.survival or {})["plain_cost"]
            price = found.cost and f"{found.cost / plain - 1:.2%}"
            worst = found.failures and found.failures[0]["max_load"]
            row(name, seed, found.status, found.gap and f"{found.gap:.2%}", price, worst, seconds)


def trying() -> None:
    instance = backbone(GERMANY, 2000, 40, seed=11)
    placement = kcn.solve(instance, kcn.Auto(gap=0.01)).placement or {}
    started = time.process_time()
    failures = kcn.evaluate(instance, placement, each_failure="both").failures or []
    together = time.process_time() - started
    for failure in failures:
        fail, down = ([failure[key]] if key in failure else [] for key in ("link", "cache"))
        afresh = kcn.evaluate(instance, placement, fail=fail, down=down).max_load
        assert abs(afresh - failure["max_load"]) < 1e-9
    apart = time.process_time() - started - together
    header("classes", "failures", "each_failure, s", "afresh, s", "ratio")
    row(len(instance.requests), len(failures), together, apart, together / apart)


if __name__ == "__main__":
    trying()
    surviving(sys.argv[1:] or list(ROUTINGS))
