"""Best-first branch and bound on (node, item) pairs, over any relaxation of our own.

What a relaxation leaves open is mostly a few heavy pairs: half a copy of a large, popular item
halves its load, which no placement can. Each branch has its own bound, and the least bounds all.
"""

import heapq
import math
from itertools import count
from typing import Protocol, Self

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.settings import SETTINGS

Case = tuple[tuple[int, bool], ...]
"""The way to a branch: the key of each pair that was decided, and whether it is held."""


class Branch(Protocol):
    @property
    def bound(self) -> float:
        """None of its placements costs less."""

    @property
    def footprint(self) -> int:
        """The memory that it takes, in terms of the loads."""

    def candidates(self) -> tuple[Ints, Floats]:
        """The keys of the pairs to branch on, and a score for each. A leaf has none."""

    def branch(self, key: int, *, held: bool) -> Self:
        """A copy with this pair decided, and its own bound. It proves nothing to the search."""

    def dive(self) -> None:
        """Offer the search a placement."""


class Tree:
    def __init__(self, search: Search, root: Branch) -> None:
        self._search, self._order, self._splits = search, count(), 0
        self.leaves: dict[Case, Branch] = {(): root}  # together they cover every placement
        self._open: list[tuple[float, int, Case]] = [(root.bound, next(self._order), ())]
        self._least_left = math.inf  # the least bound of the branches that were not kept

    @property
    def bound(self) -> float:
        return min(self._least_left, self._open[0][0] if self._open else math.inf)

    @property
    def exhausted(self) -> bool:
        """Whether no split could raise the bound, or lead to a better placement."""
        return not self._open

    @property
    def can_grow(self) -> bool:
        held = len(self.leaves) * self._lowest.footprint if self._open else math.inf
        return held < SETTINGS.tree_terms and len(self.leaves) < self._search.most_leaves

    @property
    def _lowest(self) -> Branch:
        return self.leaves[self._open[0][2]]

    def grow(self, work: float) -> None:
        """Split the branch of the lowest bound, again and again."""
        search, until = self._search, self._search.budget.work + work
        while self.can_grow and not search.over and search.budget.work < until:
            parent, (bound, _, case) = self._lowest, heapq.heappop(self._open)
            keys, score = parent.candidates()
            if len(keys) and bound < search.cutoff:
                key = int(keys[score.argmax()])
                for held in True, False:
                    side = *case, (key, held)
                    self.leaves[side] = child = parent.branch(key, held=held)
                    heapq.heappush(self._open, (max(child.bound, bound), next(self._order), side))
                del self.leaves[case]
                self._splits += 1
                if self._splits % SETTINGS.splits_per_dive == 0 and not search.over:
                    self._lowest.dive()
            else:
                if bound < search.cutoff:
                    parent.dive()
                self._least_left = min(self._least_left, max(bound, parent.bound))
            search.prove(self.bound)
