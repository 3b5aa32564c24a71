import signal

import pytest

from kcn_pyomo.budget import Budget


def test_the_first_ctrl_c_drops_disposable_work_and_the_second_raises():
    budget, finished = Budget(), []

    def work():
        signal.raise_signal(signal.SIGINT)
        finished.append(True)

    with budget.catching_interrupt():
        budget.unless_interrupted(work)
        assert (finished, budget.stop_reason(closed=False)) == ([], "interrupted")
        with pytest.raises(KeyboardInterrupt):
            work()
