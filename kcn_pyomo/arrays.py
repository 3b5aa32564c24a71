"""Array types, the few index operations that numpy lacks, and array work on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from kcn_pyomo.settings import SETTINGS

if TYPE_CHECKING:
    from scipy import sparse

SparseMatrix: TypeAlias = "sparse.csr_array | sparse.csc_array"
Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]


def offsets(sizes: Ints) -> Ints:
    """Where each of consecutive segments starts, followed by where the last one ends."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """The ranges `start, ..., start + size - 1`, joined."""
    ends = sizes.cumsum()
    return (starts - ends + sizes).repeat(sizes) + np.arange(ends[-1] if len(ends) else 0)


def sum_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups."""
    # bincount returns integers when it is given nothing to add.
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def rank_in_group(sorted_groups: Ints) -> Ints:
    """For each element, how many of its group come before it."""
    return np.arange(len(sorted_groups)) - np.searchsorted(sorted_groups, sorted_groups)


def largest_in_group(groups: Ints, values: Floats) -> Mask:
    """The first element of each group that has its largest value."""
    largest, chosen = np.full(groups.max(initial=0) + 1, -np.inf), np.zeros(len(values), dtype=bool)
    np.maximum.at(largest, groups, values)
    tied = np.flatnonzero(values == largest[groups])
    chosen[tied[np.unique(groups[tied], return_index=True)[1]]] = True
    return chosen


def contains(sorted_keys: Ints, keys: Ints) -> Mask:
    """Which of the keys are among the sorted ones."""
    span = int(sorted_keys[-1]) + 1 if len(sorted_keys) else 0
    if span > _table_size(len(keys)):
        return sorted_keys.take(sorted_keys.searchsorted(keys), mode="clip") == keys
    table = np.zeros(span + 1, dtype=bool)
    table[sorted_keys] = True
    return table.take(keys, mode="clip")


def numbered(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and the position of each key among them."""
    span = int(keys.max(initial=-1)) + 1
    if span > _table_size(len(keys)):
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(span, dtype=bool)
    seen[keys] = True
    distinct, position = np.flatnonzero(seen), np.empty(span, dtype=np.int32)
    position[distinct] = np.arange(len(distinct))
    return distinct, position[keys].astype(np.int64)


def running_totals(values: Ints, sorted_groups: Ints) -> Ints:
    """For each element, its value plus those before it in its group."""
    total = np.cumsum(values)  # if it wraps around, the differences are still exact
    first = np.flatnonzero(np.diff(sorted_groups, prepend=-1))
    return total - np.repeat((total - values)[first], np.diff(first, append=len(values)))


def exact_sum_by(groups: Ints, values: Ints, count: int) -> Ints:
    """`sum_by` in integers, as a float cannot tell a petabyte from one byte more."""
    total = np.zeros(count, dtype=np.int64)
    np.add.at(total, groups, values)
    return total


def _table_size(key_count: int) -> int:
    """The longest table, indexed by key, that is cheaper than sorting or searching the keys."""
    return min(16 * key_count, 200_000_000)


Part = TypeVar("Part")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Results in the order of the parts. These depend on the data alone, and so do the results."""
    threads = min(len(parts) // SETTINGS.parts_per_thread, _cores())
    if threads <= 1:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(threads) as pool:  # a pool that outlived the call would break forks
        return list(pool.map(work, parts))


def parts_of(first: Ints) -> list[slice]:
    """Consecutive segments, whose elements start here, in parts; one part at least."""
    cuts = np.flatnonzero(np.diff(first // SETTINGS.part_size)) + 1
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(first)])]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
