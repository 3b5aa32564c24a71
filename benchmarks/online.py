"""The online method of solvers/online.py beside the certified optimum, as the rounds go by."""

from itertools import islice
from statistics import fmean

import kcn_pyomo as kcn
from benchmarks.measure import header, row
from kcn_pyomo.evaluation.results import gain_ratio
from solvers.online import rounds

INSTANCES = ("er", "er:uniform", "hc-20q", "dtelekom", "geant", "path", "abilene")
ROUNDS = (1, 3, 10, 30, 100, 300, 1000)
SEEDS = range(10, 13)


def costs_by_round(instance: kcn.Instance, seed: int) -> list[float]:
    placements = enumerate(islice(rounds(instance, seed), ROUNDS[-1]), start=1)
    return [kcn.evaluate(instance, held).cost for done, held in placements if done in ROUNDS]


def main() -> None:
    header("instance", *(f"round {done:,}" for done in ROUNDS), "greedy", "last cost / optimum")
    for name in INSTANCES:
        instance = kcn.load_instance(name)
        best, greedy = kcn.solve(instance), kcn.solve(instance, "greedy", bound=False)
        assert best.status == "optimal", f"auto did not certify {name}"
        assert best.cost is not None
        assert best.baseline_cost is not None
        assert greedy.cost is not None
        runs = [costs_by_round(instance, seed) for seed in SEEDS]
        costs = [fmean(of_round) for of_round in zip(*runs, strict=True)]
        ratios = (gain_ratio(cost, best.baseline_cost, best.cost) for cost in [*costs, greedy.cost])
        row(name, *(f"{ratio:.3f}" for ratio in ratios), f"{costs[-1] / best.cost:.3f}")


if __name__ == "__main__":
    main()
