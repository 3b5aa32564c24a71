"""Branch and bound in a thread, because HiGHS can go many seconds without looking for a stop."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget, LingeringThread

_GRACE = 0.5  # seconds


class MipThread(LingeringThread):
    """Keeps the best solution and bound as they come, for when we cannot wait for the end."""

    def __init__(self, highs: Any) -> None:
        super().__init__()
        self._highs, self._cancelled = highs, False
        self.values: Floats | None = None
        self.bound = -np.inf

    def finishes_within(self, budget: Budget, meanwhile: Callable[[], None]) -> bool:
        """If it does not, HiGHS winds down by itself, and that solver must not be used again."""
        self.start()
        try:
            while self.is_alive() and not budget.spent:
                self.join(0.02)
                meanwhile()
        finally:
            self._cancelled = True
        self.join(_GRACE)
        return not self.is_alive()

    def run(self) -> None:
        highs = self._highs
        highs.cbMipInterrupt.subscribe(self._check_in)
        highs.cbMipImprovingSolution.subscribe(self._keep)
        try:
            highs.run()
        finally:
            highs.cbMipInterrupt.clear()
            highs.cbMipImprovingSolution.clear()
            highspy.Highs.resetGlobalScheduler(False)  # it is per thread, and this one is ending

    def _check_in(self, call: Any) -> None:
        if np.isfinite(call.data_out.mip_dual_bound):
            self.bound = call.data_out.mip_dual_bound
        call.interrupt(self._cancelled)

    def _keep(self, call: Any) -> None:
        self.values = np.array(call.data_out.mip_solution)
