"""PDHG's duals are inexact, and its bound must hold whatever they are."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest

import kcn_pyomo as kcn
from benchmarks import design_mixed
from kcn_pyomo.budget import Budget
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.relaxation import FirstOrder
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.milp.model import CompiledModel
from tests.fuzzing.checking import check
from tests.fuzzing.drawing import draw


@pytest.mark.parametrize("kind", ["target", "sites", "priced pairs"])
def test_the_bound_is_near_the_lps_and_never_over_it(kind):
    instance = kcn.generate("sndlib/polska", items=12, requests=60, sources=4, load=0.8, seed=1)
    model = design_mixed.mixed(instance, by_site=kind == "sites")
    if kind == "priced pairs":
        held = model.year[0].caches.x.values()
        model.spent.expr += pyo.quicksum((k % 3 - 1) * 0.3 * x for k, x in enumerate(held))
    best = Incumbent(CompiledModel(model), 1e-4, Budget())
    lp, box = FirstOrder(best), (best.root.lower, best.root.upper)
    bound, rng = lp.solve(box, 1e-3, cutoff=np.inf).bound, np.random.default_rng(0)
    x, y, sizes = lp.iterate
    for noise in 0.001, 0.1, 3:
        lp.iterate = x, y * rng.lognormal(0, noise, len(y)), sizes
        bound = max(bound, lp.solve(box, 1e-3, rounds=1).bound)
    exact = HighsSession(lp.program).solve_relaxed(Budget(), bound).bound
    assert exact * 0.99 <= bound <= exact * (1 + 1e-7)


def test_a_model_that_is_only_just_feasible_is_not_cut_off():
    check(dataclasses.replace(draw(3087), as_if_large=2, method=None))
