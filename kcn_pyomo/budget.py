"""The work, the clock, Ctrl-C and progress of one long task."""

import ctypes
import logging
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Literal, TypeVar

from threadpoolctl import ThreadpoolController

from kcn_pyomo.errors import check_number

StopReason = Literal["gap", "finished", "time-limit", "work-limit", "interrupted"]
Progress = Callable[[str], None]
Span = AbstractContextManager[None]
Result = TypeVar("Result")

_POLL_SECONDS = 0.01  # how late abandonable work may notice that the budget is spent
_thread_pools = cache(ThreadpoolController)  # to find them takes milliseconds


class _Abandoned(KeyboardInterrupt):
    """Not an Exception, so that no library's `except Exception` swallows it."""


class LingeringThread(threading.Thread):
    """Runs compiled code that may go on for a while after it was told to stop."""


def work_lingers() -> bool:
    """Whether Python would have to wait, at exit, for work whose result nobody wants."""
    return any(isinstance(thread, LingeringThread) for thread in threading.enumerate())


class _Clock:
    """It stops while code is loaded, or a first solve would spend a short limit on that."""

    def __init__(self) -> None:
        self._lock, self._lost = threading.RLock(), 0.0
        self.stopped_at: float | None = None

    def now(self) -> float:
        return (self.stopped_at or time.monotonic()) - self._lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            earlier, since = self.stopped_at, time.monotonic()
            self.stopped_at = earlier or since
            try:
                yield
            finally:
                lost = 0.0 if earlier else time.monotonic() - since
                self._lost, self.stopped_at = self._lost + lost, earlier


CLOCK = _Clock()


def checked_limit(what: str, limit: float | None) -> float:
    if limit is None or limit == math.inf:
        return math.inf
    check_number(what, limit, zero=True)
    return limit


class Budget:
    """Spent at the work limit, at the time limit, or on Ctrl-C.

    Work is counted from the sizes of what is done, so it is the same on every machine; a unit is
    about a second of one core. A search may steer by work. The clock only ever stops it.
    A loop that has a result after every step asks `spent`. Other work goes through `attempt`.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        progress: Progress | None = None,
        work_limit: float | None = None,
    ) -> None:
        self._started = CLOCK.now()
        self._time_limit = checked_limit("The time limit", time_limit)
        self._work_limit, self.work = checked_limit("The work limit", work_limit), 0.0
        self._progress = progress
        self.interrupted = self._ran_out = False

    @property
    def elapsed(self) -> float:
        return CLOCK.now() - self._started

    @property
    def remaining(self) -> float:
        """Seconds, for a solver's own time limit and for nothing else."""
        return 0.0 if self.interrupted else max(0.0, self._time_limit - self.elapsed)

    @property
    def work_left(self) -> float:
        return max(0.0, self._work_limit - self.work)

    @property
    def spent(self) -> bool:
        return self.remaining == 0 or self.work_left == 0

    def spend(self, work: float) -> None:
        self.work += float(work)

    def limited(self, work: float, progress: Progress | None = None) -> Span:
        """For a while, count as spent after this much more work, and report to this `progress`."""
        return self._meanwhile(self._time_limit, min(self._work_limit, self.work + work), progress)

    def reserving(self, seconds: float) -> Span:
        """For a while, stop this much sooner, to leave time for what must follow."""
        return self._meanwhile(self._time_limit - seconds, self._work_limit)

    def overrunning(self, seconds: float) -> Span:
        """For what a result cannot do without: no work limit, and this much more time."""
        return self._meanwhile(self._time_limit + seconds, math.inf)

    @contextmanager
    def _meanwhile(self, seconds: float, work: float, to: Progress | None = None) -> Iterator[None]:
        outer = self._time_limit, self._work_limit, self._progress
        self._time_limit, self._work_limit, self._progress = seconds, work, to or self._progress
        try:
            yield
        finally:
            self._ran_out |= self.remaining == 0
            self._time_limit, self._work_limit, self._progress = outer

    def stop_reason(self, *, closed: bool) -> StopReason:
        """Why the work ended; `closed` says that it reached the gap it aimed for."""
        if self.interrupted:
            return "interrupted"
        if closed:
            return "gap"
        if self.remaining == 0 or self._ran_out:
            return "time-limit"
        return "work-limit" if self.work_left == 0 else "finished"

    def report(self, message: str) -> None:
        if self._progress is not None:
            self._progress(message)

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """The result of `work`, or None if the budget was spent first.

        The clock abandons it between any two bytecodes, so it must leave nothing half done.
        """
        if self.spent:
            return None
        watchdog = _Watchdog(self)
        # Pyomo would report a dropped component as an error, on standard output.
        log, in_time = logging.getLogger("pyomo.core"), lambda _: self.remaining > 0
        log.addFilter(in_time)
        try:
            try:
                watchdog.start()
                watchdog.armed = True
                return work()
            finally:
                watchdog.armed = False
                watchdog.dismiss()
        except _Abandoned:
            watchdog.dismiss()  # the first call may be what was abandoned
            # Pyomo shares one walker of expressions, which refuses all work if it was left halfway.
            if (pyomo := sys.modules.get("pyomo.core.expr.visitor")) is not None:
                pyomo.identify_variables.visitor = pyomo.IdentifyVariableVisitor()
            return None
        finally:
            log.removeFilter(in_time)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let the first Ctrl-C spend the budget. A second one raises, as it normally does.

        BLAS gets one thread meanwhile. More gain nothing, and wait for each other on busy cores.
        """
        if threading.current_thread() is not threading.main_thread():  # both are the process's
            yield
            return

        def interrupt(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        if catches := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        try:
            with _thread_pools().limit(limits=1, user_api="blas"):
                yield
        finally:
            if catches:
                signal.signal(signal.SIGINT, signal.default_int_handler)


class _Watchdog(threading.Thread):
    """Raises `_Abandoned` in the thread that made it, once the time is up.

    A timer signal would serve only the main thread, and only on Unix.
    """

    def __init__(self, budget: Budget) -> None:
        super().__init__(daemon=True)
        self._budget, self._worker = budget, threading.get_ident()
        self._dismissed = threading.Event()
        self.armed = False

    def run(self) -> None:
        while not self._dismissed.wait(_POLL_SECONDS):
            if self._budget.remaining == 0 and not self._worker_is_importing() and self.armed:
                raise_in_thread = ctypes.pythonapi.PyThreadState_SetAsyncExc
                raise_in_thread(ctypes.c_ulong(self._worker), ctypes.py_object(_Abandoned))
                return

    def dismiss(self) -> None:
        """After this, nothing more is raised."""
        self._dismissed.set()
        self.join()

    def _worker_is_importing(self) -> bool:
        """A package that was left half imported would stay broken."""
        if CLOCK.stopped_at:
            return True
        innermost = sys._current_frames()[self._worker]  # noqa: SLF001 (documented, for all that)
        stack = traceback.walk_stack(innermost)
        return any(frame.f_code.co_name == "_find_and_load" for frame, _ in stack)
