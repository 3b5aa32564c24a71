import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables
from threadpoolctl import threadpool_info, threadpool_limits

from kcn_pyomo.budget import CLOCK, Budget


def forever():
    while True:
        pass


def test_the_first_ctrl_c_abandons_work_and_the_second_raises():
    budget = Budget()
    with budget.running():
        assert budget.attempt(lambda: (signal.raise_signal(signal.SIGINT), forever())) is None
        assert budget.stop_reason(closed=False) == "interrupted"
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("handler", [signal.default_int_handler, signal.SIG_IGN])
def test_blas_has_one_thread_for_the_run_and_no_longer(handler, request):
    usual = signal.signal(signal.SIGINT, handler)  # a bench's workers ignore Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = threads()
        with Budget().running():
            assert min(threads(), default=1) == 1
        assert threads() == before
    assert signal.getsignal(signal.SIGINT) == handler


def test_the_time_limit_abandons_work_in_any_thread():
    budget = Budget(0.05)
    assert budget.attempt(forever) is None
    assert budget.stop_reason(closed=False) == "time-limit"
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: Budget(0.05).attempt(forever)).result() is None


def test_work_that_ends_in_time_gives_its_result_or_its_error():
    assert Budget(60).attempt(lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        Budget(60).attempt(lambda: 1 / 0)


def test_an_import_is_not_on_the_clock_and_what_follows_is():
    budget = Budget(0.3)
    with CLOCK.stopped():
        time.sleep(0.4)
        assert not budget.spent
    assert not budget.spent
    assert budget.attempt(forever) is None


def test_an_import_is_never_left_half_done(tmp_path, monkeypatch):
    (tmp_path / "slow_module.py").write_text("import time\ntime.sleep(0.2)\nwhole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    imported = []
    Budget(0.02).attempt(lambda: (imported.append(__import__("slow_module")), forever()))
    assert imported[0].whole


def test_work_is_limited_for_a_while_and_for_good():
    budget = Budget(work_limit=3)
    with budget.limited(1):
        budget.spend(1)
        assert budget.spent
    assert budget.stop_reason(closed=False) == "finished"
    with budget.limited(10):
        assert budget.work_left == 2
    # Only the clock abandons work, or the moment would differ from one run to the next.
    assert budget.attempt(lambda: (budget.spend(2), time.sleep(0.05), 7)[-1]) == 7
    assert budget.stop_reason(closed=False) == "work-limit"
    with budget.overrunning(0):
        assert not budget.spent


def test_abandoned_work_leaves_pyomo_usable():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2000))
    total = sum(x * x for x in model.x.values())

    def walk_for_ever():
        while list(identify_variables(total)):
            pass

    for _ in range(3):
        assert Budget(0.01).attempt(walk_for_ever) is None
        assert len(list(identify_variables(total))) == 2000
