"""How long proofs take to find and to check: python -m benchmarks.proofs SUITE [GAP] [NAME]...

The suites are `paper`, `random` (the paper's with rates drawn at random), `hard` and `large`.
"""

import dataclasses
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import kcn_pyomo as kcn
from kcn_pyomo.generators.built_in import BUILT_IN
from kcn_pyomo.generators.families import backbone, long_paths

PAPER = [name + demand for name in BUILT_IN for demand in ("", ":uniform")]
SUITES = {
    "paper": (PAPER, 1e-7),
    "random": (PAPER, 1e-4),
    "hard": (["hard/geant-sizes", "hard/geant-routes"], 1e-3),
    "large": (["germany50", "grid"], 1e-3),
}
LARGE = {
    "germany50": lambda: backbone("sndlib/germany50", 2000, 20, seed=1),
    "grid": lambda: long_paths(seed=1),
}


def with_random_rates(instance: kcn.Instance, seed: int) -> kcn.Instance:
    """Rates vary tenfold, and the busiest link keeps its load."""
    factors = 10 ** np.random.default_rng(seed).random(len(instance.requests))
    pairs = zip(instance.requests, factors.tolist(), strict=True)
    drawn = instance.replace(requests=[dataclasses.replace(r, rate=r.rate * f) for r, f in pairs])
    return drawn.scaled(kcn.evaluate(instance, {}).max_load / kcn.evaluate(drawn, {}).max_load)


def main(suite: str, gap: str = "", *names: str) -> None:
    print("instance           classes       gap  leaves      MB  CPU s: solve  prove  check")
    for seed, name in enumerate(names or SUITES[suite][0]):
        instance = LARGE[name]() if name in LARGE else kcn.load_instance(name)
        instance = with_random_rates(instance, seed) if suite == "random" else instance
        method, clock = kcn.Auto(gap=float(gap or SUITES[suite][1])), [time.process_time()]
        with TemporaryDirectory() as folder:
            file = Path(folder, "proof.json")
            for proof in None, file:
                kcn.solve(instance, method, work_limit=40, proof=proof)
                clock.append(time.process_time())
            found, text = kcn.verify(file), file.read_bytes()
        solve, prove, check = np.diff([*clock, time.process_time()])
        leaves = text.count(b'"prices"')
        print(
            f"{name:17} {len(instance.requests):8,} {found.gap:9.1e} {leaves:7} "
            f"{len(text) / 1e6:7.1f} {solve:13.1f} {prove:6.1f} {check:6.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
