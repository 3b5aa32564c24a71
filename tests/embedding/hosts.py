"""The solvers that host models are tried with, and a way to treat a small model as large."""

import shutil
from contextlib import contextmanager

import pytest

from kcn_pyomo.embedding import branch_and_cut, working_set

SOLVERS = ["highs"] + [
    pytest.param(name, marks=pytest.mark.skipif(not shutil.which(program), reason="not installed"))
    for name, program in (("cbc", "cbc"), ("glpk", "glpsol"))
]


@contextmanager
def speed_ups(forced=True):
    """Treat every model as large, and start from a working set that is far too small."""
    with pytest.MonkeyPatch.context() as patch:
        if forced:
            patch.setattr(branch_and_cut, "LARGE_MODEL", 0)
            patch.setattr(working_set, "FIRST_PAIRS", 1)
            patch.setattr(working_set, "FIRST_SHARE", 0)
        yield
