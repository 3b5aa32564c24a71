"""Plans that survive each single failure, and the time to try each.

python -m benchmarks.failures [trying | fixed:SEED | alternatives:SEED | any:SEED]...

germany50 has one origin here, and links of one speed. The limit is halfway from the least that a
search finds to the plain optimum's worst load: it binds, and can be met.
Times are of the processor.
"""

import dataclasses
import sys
import time
from functools import partial

import kcn_pyomo as kcn
from benchmarks.measure import header, row
from kcn_pyomo.generators.families import backbone

GERMANY = "sndlib/germany50"
ROUTINGS = {
    "fixed": (lambda instance: instance, 0.005),
    "alternatives": (lambda instance: instance.with_alternatives(paths=3, nearby=8), 0.02),
    "any": (lambda instance: instance.replace(routing="any"), 0.02),
}


def surviving(names: list[str]) -> None:
    header("instance", "ruled out", "least", "plain worst", "gap", "price of safety", "seconds")
    for name in names:
        routed, gap = ROUTINGS[name.partition(":")[0]]
        instance = backbone(GERMANY, 200, 3, seed=int(name.partition(":")[2]), origins=1)
        links = [dataclasses.replace(link, service_rate=16.0) for link in instance.links]
        instance = routed(instance.replace(links=links))
        solve = partial(kcn.solve, instance, kcn.Auto(gap=gap), survive="both")
        worst = (solve(max_load=1e9, work_limit=60).failures or [])[0]["max_load"]
        safest = (
            solve(max_load=1e-3, work_limit=25 if name.startswith("any") else 10).survival or {}
        )
        least, started = safest["least_max_load"], time.process_time()
        found = solve(max_load=(least + worst) / 2, work_limit=60)
        seconds, plain = time.process_time() - started, (found.survival or {})["plain_cost"]
        figures = (f"{found.gap:.2%}", f"{found.cost / plain - 1:.2%}") if found.cost else ("", "")
        row(name, safest["ruled_out"], least, worst, *figures, seconds)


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
    asked = sys.argv[1:] or ["trying", *(f"{r}:{seed}" for r in ROUTINGS for seed in range(21, 25))]
    if "trying" in asked:
        trying()
    surviving([name for name in asked if name != "trying"])
