"""Branch and bound on our own relaxations, for loads that are too many for HiGHS to branch on.

What the relaxation leaves open is mostly a few heavy pairs: half a copy of a large, popular item
halves its load, which no placement can. Each branch has its own bound, and the least bounds all.
"""

import heapq
from itertools import count
from typing import Protocol, Self

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.arrays import Floats, Ints

_MOST_TERMS = 10_000_000  # over the open branches
_SPLITS_PER_DIVE = 6
_PATIENCE, _LEAST_PROGRESS = 40, 0.01  # so many splits must close this share of the gap


class Branch(Protocol):
    @property
    def bound(self) -> float:
        """None of its placements costs less."""

    @property
    def footprint(self) -> int:
        """The memory that it takes, in terms of the loads."""

    def doubts(self) -> tuple[Ints, Floats]:
        """The keys of pairs, and how much hangs on deciding each."""

    def branch(self, key: int, *, held: bool) -> Self:
        """A copy with this pair decided, and its own bound. It proves nothing to the search."""

    def dive(self) -> None:
        """Offer the search a placement."""


def branch(search: Search, root: Branch) -> None:
    """Split the branch of the lowest bound, for as long as that pays."""
    order = count()
    branches, gaps = [(root.bound, next(order), root)], [search.gap]
    while not search.over and len(branches) * branches[0][2].footprint < _MOST_TERMS:
        parent = heapq.heappop(branches)[2]
        keys, doubt = parent.doubts()
        if doubt.max(initial=0.0) <= 0:
            return parent.dive()
        for held in True, False:
            child = parent.branch(int(keys[doubt.argmax()]), held=held)
            heapq.heappush(branches, (child.bound, next(order), child))
        bound, _, lowest = branches[0]
        search.prove(bound)
        if len(gaps) % _SPLITS_PER_DIVE == 0 and not search.over:
            lowest.dive()
        gaps.append(search.gap)
        if len(gaps) > _PATIENCE and not gaps[-1] < (1 - _LEAST_PROGRESS) * gaps[-_PATIENCE]:
            return
