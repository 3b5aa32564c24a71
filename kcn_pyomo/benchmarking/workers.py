"""Where trials run: in local processes, or on a Dask cluster."""

import math
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import contextmanager
from functools import cache
from multiprocessing.connection import Connection

import loky

from kcn_pyomo.benchmarking.trials import Trial, TrialResult
from kcn_pyomo.errors import InputError, import_extra, warn

Finished = Generator[tuple[Trial, TrialResult], None, None]

_GRACE = 5.0  # seconds past the time limit, for a plug-in to be imported and to wind up
_POLL_SECONDS = 0.5
_IDLE_SECONDS = 1.0  # a Dask worker's child waits so long for another trial, and delays its exit
_ONE_AT_A_TIME = threading.Lock()
_to_parent: Connection  # in a slot's process


def run_locally(trials: Sequence[Trial], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a crash takes down one trial and no others."""
    waiting = deque(trials)
    slots = [_Slot() for _ in range(min(workers, len(trials)))]
    try:
        while waiting or any(slot.trial for slot in slots):
            for slot in slots:
                if slot.trial is None and waiting:
                    slot.start(waiting.popleft())
            wait([slot.future for slot in slots if slot.trial], _POLL_SECONDS, FIRST_COMPLETED)
            for slot in slots:
                if (trial := slot.trial) and (result := slot.collect()):
                    yield trial, result
    finally:
        for slot in slots:
            slot.close()


class _Slot:
    """A process for one trial at a time. Our own methods stop themselves; it stops a plug-in."""

    def __init__(self, idle_seconds: float | None = None) -> None:
        self.trial: Trial | None = None
        self._pool: loky.ProcessPoolExecutor | None = None
        self._idle = idle_seconds
        self._from_child, self._to_parent = multiprocessing.Pipe(duplex=False)
        self._deadline = self._allowed = math.inf

    def start(self, trial: Trial) -> None:
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, timeout=self._idle, initializer=_serve, initargs=(os.getpid(), self._to_parent)
        )
        self._read_clock()  # what the last trial left unread
        self._deadline = math.inf
        self._allowed = math.inf if trial.time_limit is None else trial.time_limit + _GRACE
        self.trial, self.future = trial, self._pool.submit(trial.run, _on_the_clock)

    def collect(self) -> TrialResult | None:
        if self.future.done():
            self.trial = None
            if (error := self.future.exception()) is None:
                return self.future.result()
            self.close()
            return _crash(error)
        self._read_clock()
        if time.monotonic() < self._deadline:
            return None
        self.trial = None
        self.close()
        return TrialResult("error", error="It was stopped at the time limit.")

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=self.trial is not None or not self.future.done())
            self._pool = None

    def _read_clock(self) -> None:
        while self._from_child.poll():
            plugin_runs = self._from_child.recv()
            self._deadline = time.monotonic() + self._allowed if plugin_runs else math.inf


@contextmanager
def _on_the_clock() -> Iterator[None]:
    _to_parent.send(True)
    try:
        yield
    finally:
        _to_parent.send(False)


def _serve(parent: int, to_parent: Connection) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    global _to_parent
    _to_parent = to_parent

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_on_cluster(trials: Sequence[Trial], scheduler: str) -> Finished:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        if not client.nthreads():
            warn(f"Waiting for workers. Start some with: dask worker {scheduler}")
        futures = {client.submit(_run_alone, trial, pure=False): trial for trial in trials}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = _crash(error)
            yield futures[future], result


def _run_alone(trial: Trial) -> TrialResult:
    """In a child of the Dask worker, so that a crash fails no trial that waits in another thread.

    The threads take turns, as they would spoil each other's times.
    """
    with _ONE_AT_A_TIME:
        slot = _workers_slot()
        slot.start(trial)
        while (result := slot.collect()) is None:
            wait([slot.future], _POLL_SECONDS)
        return result


@cache
def _workers_slot() -> _Slot:
    # Python lets no daemon have children, lest they outlive it. Ours see to that themselves.
    multiprocessing.current_process().daemon = False
    return _Slot(_IDLE_SECONDS)


def _crash(error: BaseException) -> TrialResult:
    detail = " ".join(str(error).split())[:300]
    return TrialResult("error", error=f"Its process failed. {type(error).__name__}: {detail}")
