"""Stages, and the schedule that shares a search's work among them by what each has lately found."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.tree import Branch, Tree
from kcn_pyomo.settings import SETTINGS


class Stage(ABC):
    """A named step of a search, which does about the work that it is given, and can be run again.

    A run is given `least_work()`, or `growth` times the stage's work so far if that is more. So the
    runs of a stage that goes on paying get longer, and the schedule seldom has to decide.
    """

    name: str
    growth = SETTINGS.growth
    hope = SETTINGS.hope  # the share of the gap that its first run is expected to close
    counts_placements = True  # as found; not if they are a by-product that others do better
    # What it has bounded, for a proof to take the multipliers of.
    root: Branch | None = None
    tree: Tree | None = None

    def __init__(self, search: Search, *after: Stage) -> None:
        """It waits until the stages that it comes `after` are tried, if they can be."""
        self.search, self._after = search, after
        self.start_afresh()

    def start_afresh(self) -> None:
        self.runs, self.work, self._found = 0, 0.0, 0.0

    @abstractmethod
    def least_work(self) -> float:
        """That of a useful run, or infinity while there is nothing to try."""

    @abstractmethod
    def run(self, work: float) -> None: ...

    @property
    def tried(self) -> bool:
        return self.runs > 0

    def next_work(self) -> float:
        if any(not other.tried and other.next_work() < math.inf for other in self._after):
            return math.inf
        return max(self.least_work(), self.growth * self.work)

    def share(self) -> float:
        """What it has lately closed of the gap, as a share of what is left."""
        return self.of_gap(self._found) if self.runs else self.hope

    def of_gap(self, amount: float) -> float:
        return min(amount / gap, 1.0) if (gap := open_gap(self.search)) > 0 else 0.0

    def take_turn(self, work: float) -> None:
        search = self.search
        cost, bound, started = search.cost, search.bound, search.budget.work
        with search.stage(self.name):
            self.run(min(work, search.budget.work_left))
        found, gap = search.bound - bound, open_gap(search)
        if self.counts_placements and search.cost < cost:
            found += cost - search.cost
        self._found = min(found + SETTINGS.memory * min(self._found, gap), gap)
        self.runs, self.work = self.runs + 1, self.work + search.budget.work - started


def schedule(search: Search, stages: Sequence[Stage], *, patience: float = 0.0) -> None:
    """Run stages until the search is over, or none has anything left to try.

    Work is shared in proportion to `Stage.share`: the next to run is the one that would then have
    had the least for its share. With `patience`, a stage that has had a few runs is left once its
    share is under that.
    """
    while not search.over:
        turns = [
            ((stage.work + work) / (stage.share() + SETTINGS.least_share), place, work)
            for place, stage in enumerate(stages)
            if (work := stage.next_work()) < math.inf
            if stage.runs < SETTINGS.fair_trial or stage.share() >= patience
        ]
        if not turns:
            return
        _, place, work = min(turns)
        stages[place].take_turn(work)


def open_gap(search: Search) -> float:
    """In units of cost. While nothing stable is known, progress is measured against the bound."""
    return search.cost - search.bound if search.cost < math.inf else search.bound
