"""The clock, Ctrl-C and progress of one piece of long work."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeVar

from kcn_pyomo.errors import check_number

StopReason = Literal["gap", "finished", "time-limit", "interrupted"]
Progress = Callable[[str], None]
Result = TypeVar("Result")


class _Abandoned(KeyboardInterrupt):
    pass


class Budget:
    """Long loops ask `spent` between steps, and then return what they have."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        if time_limit is not None and time_limit != math.inf:
            check_number("The time limit", time_limit, zero=True)
        self._started = time.monotonic()
        self._limit = math.inf if time_limit is None else time_limit
        self._progress = progress
        self.interrupted = self._disposable = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self._limit - self.elapsed)

    @property
    def spent(self) -> bool:
        return self.remaining == 0

    def give_up(self) -> None:
        """What is left is too little for the next step."""
        self._limit = 0.0

    def stop_reason(self, *, closed: bool) -> StopReason:
        """Why the work ended; `closed` says that it reached the gap it aimed for."""
        if self.interrupted:
            return "interrupted"
        if closed:
            return "gap"
        return "time-limit" if self.spent else "finished"

    def report(self, message: str) -> None:
        if self._progress is not None:
            self._progress(message)

    def unless_interrupted(self, work: Callable[[], Result]) -> Result | None:
        """For long work that never asks `spent`, and that leaves nothing half done if dropped."""
        try:
            self._disposable = True
            return None if self.interrupted else work()
        except _Abandoned:
            return None
        finally:
            self._disposable = False

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let the first Ctrl-C spend the budget. A second one raises, as it normally does."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def interrupt(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if self._disposable:
                raise _Abandoned

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
