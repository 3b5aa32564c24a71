"""What the benchmarks share: clocks, child processes and tables."""

import resource
import time
from collections.abc import Callable
from typing import Any, TypeVar

import loky

import kcn_pyomo as kcn

Result = TypeVar("Result")

PAPER_SIZE = ("er", "er-20q", "hc", "hc-20q", "star", "dtelekom")
SMALL = ("path", "abilene", "geant")


def both_demands(*names: str) -> dict[str, kcn.Instance]:
    return {n + d: kcn.load_instance(n + d) for d in ("", ":uniform") for n in names}


def timed(work: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    started = time.perf_counter()
    result = work(*arguments, **options)
    return result, time.perf_counter() - started


def in_child(work: Callable[..., Result], *arguments: Any) -> Result:
    """A fresh process, so that a crash is contained and peak memory is the work's own."""
    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(shown) + " |", flush=True)
