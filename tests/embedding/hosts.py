"""The solvers that host models are tried with, and a way to treat a small model as large."""

import shutil

import pytest

from tests import cases

SOLVERS = ["highs"] + [
    pytest.param(name, marks=pytest.mark.skipif(not shutil.which(program), reason="not installed"))
    for name, program in (("cbc", "cbc"), ("glpk", "glpsol"))
]


def speed_ups(forced=True):
    """Treat every model as large, and start from a working set that is far too small.
    If `forced` is 2, PDHG solves the LPs of a model that mixes decisions."""
    tuned = {"large_model": 0, "first_pairs": 1, "first_share": 0} if forced else {}
    return cases.tuned(**tuned, **{"first_order_model": 0} if forced == 2 else {})
