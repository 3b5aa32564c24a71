from contextlib import nullcontext

import pytest

from kcn_pyomo.benchmarking import bench, results


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than the rest of a small bench."""
    monkeypatch.setattr(results, "plots", lambda rows: {})


@pytest.fixture
def no_workers(monkeypatch):
    """So does starting a process, for a test that is not about those."""
    monkeypatch.setattr(
        bench, "run_all", lambda trials, *_: ((t, t.run(nullcontext)) for t in trials)
    )
