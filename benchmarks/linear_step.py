"""1,000 steps of continuous greedy, beside re-solving through Pyomo's persistent HiGHS."""

from statistics import median

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs

import kcn_pyomo as kcn
from benchmarks.measure import PAPER_SIZE, header, row, timed
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.tangent_model import placement_model
from kcn_pyomo.algorithms.submodular.continuous import climb
from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget


def through_pyomo(instance: kcn.Instance) -> float:
    """The same gradient and rounding. Pyomo looks for no change but in the objective's weights."""
    search = Search(instance, "queue-size", 1e-4, Budget())
    forest = search.forest
    model = placement_model(search, forest, relaxed=True)
    x = model.caches.variables(instance, forest.keys)
    model.weight = pyo.Param(range(len(x)), mutable=True, initialize=1.0)
    model.goal = pyo.Objective(
        expr=sum(model.weight[j] * x[j] for j in model.weight), sense=pyo.maximize
    )
    solver = Highs()
    solver.config.raise_exception_on_nonoptimal_result = solver.config.load_solutions = False
    for check in solver.config.auto_updates:
        solver.config.auto_updates[check] = check == "update_parameters"

    def step(weights: Floats) -> Floats:
        model.weight.store_values(dict(enumerate((weights / weights.max()).tolist())), check=False)
        solver.solve(model).solution_loader.load_vars()
        return np.array([variable.value for variable in x])

    held = climb(search, kcn.ContinuousGreedy(), step, np.random.default_rng(0))[1]
    search.offer(forest.placement_keys(held))
    return search.cost


def main() -> None:
    kcn.solve(kcn.load_instance("path"), "cgt")
    header("instance", "highs (s)", "sort (s)", "Pyomo persistent (s)", "Pyomo / highs", "costs")
    speedups = []
    for name in PAPER_SIZE:
        instance = kcn.load_instance(name)
        solution, ours = timed(kcn.solve, instance, "cgt", bound=False)
        _, by_sort = timed(
            kcn.solve, instance, kcn.ContinuousGreedy(linear_step="sort"), bound=False
        )
        cost, theirs = timed(through_pyomo, instance)
        speedups.append(theirs / ours)
        row(name, ours, by_sort, theirs, speedups[-1], f"{solution.cost:.4g}, {cost:.4g}")
    print(f"\nMedian speed-up: {median(speedups):.3g}")


if __name__ == "__main__":
    main()
