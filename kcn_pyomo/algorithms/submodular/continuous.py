"""Continuous greedy: equal steps toward the placement that is best for the present gradient."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.submodular.gradients import gradient_of
from kcn_pyomo.algorithms.submodular.rounding import SwapRounding, dependent_rounding, pipage
from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.knapsacks.fractional import best_fractions
from kcn_pyomo.settings import SETTINGS

Step = Callable[[Floats], Floats]
"""The linear step: from weights to the vertex that is best for them."""


def climb(
    search: Search, method: ContinuousGreedy, linear_step: Step | None, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """The mean of the vertices visited, and its rounding. The default step sorts.

    Pinned items have no variable here. That is the paper's step with `m - x0` in place of `m`,
    which would take them to 2.
    """
    forest, budget, steps = search.forest, search.budget, method.steps
    swap = SwapRounding(forest, rng) if method.rounding == "swap" and forest.counts_slots else None
    passes = method.samples if method.gradient == "sampling" else method.order
    y, taken = np.zeros(forest.size), 0
    gradient = budget.attempt(lambda: gradient_of(search, method))
    while gradient and taken < steps and not budget.spent:
        budget.report(f"continuous greedy: step {taken + 1:,} of {steps:,}")
        estimate = partial(gradient, np.clip(y, 0.0, 1.0), rng)
        # A sample may take long, and so may the first series, before its loop is compiled.
        quick = taken and method.gradient != "sampling"
        weights = estimate() if quick else budget.attempt(estimate)
        if weights is None:
            break
        vertex = linear_step(weights) if linear_step else best_fractions(forest, weights)
        y += vertex / steps
        taken += 1
        budget.spend(passes * SETTINGS.bounding.of(forest.term_count))
        if swap is not None:
            swap.merge(vertex > 0.5)
    y = np.clip(y * (steps / max(taken, 1)), 0.0, 1.0)
    if swap is not None:
        return y, swap.held
    rounded = budget.attempt(lambda: pipage(search, y)) if method.rounding == "pipage" else None
    return y, dependent_rounding(forest, y, rng) if rounded is None else rounded
