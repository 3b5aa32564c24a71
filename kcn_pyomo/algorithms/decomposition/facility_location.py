"""Where to keep each item when room is simply paid for: facility location, for all items at once.

A site is a variable, and a client a commodity, which gains the largest saving among the open sites.
For any `kept >= 0` per client, no choice of sites profits more than

    sum of kept + sum over sites of max(sum over clients of max(saving - kept, 0) - charge, 0)

Subgradient steps lower that bound, and it fixes most sites. What stays open is split in two, and
all the parts of all the items go on together, as one set of arrays.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, largest_in_group, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.settings import SETTINGS


class Located(NamedTuple):
    most: Floats  # per item: no choice of sites profits more
    held: Mask  # per variable: the best choice found
    kept: Floats  # per client, to start from next time


@dataclass(frozen=True, eq=False)
class Parts:
    """Independent problems, each a part of one item's choices."""

    item: Ints  # per part
    profit: Floats  # per part: from the sites that it has opened
    opened_part: Ints
    opened_variable: Ints
    site_part: Ints
    variable: Ints  # per site
    charge: Floats  # per site
    client_part: Ints
    origin: Ints  # per client: its position at the start
    kept: Floats  # per client
    client: Ints  # per saving
    site: Ints  # per saving
    saving: Floats

    def per_site(self, values: Floats) -> Floats:
        return sum_by(self.site, values, len(self.variable))

    def total(self, of_clients: Floats, of_sites: Floats) -> Floats:
        """Per part: its profit so far, and these."""
        count = len(self.item)
        clients = sum_by(self.client_part, of_clients, count)
        return self.profit + clients + sum_by(self.site_part, of_sites, count)

    def savings_with(self, opened: Mask) -> Floats:
        saved, at = np.zeros(len(self.kept)), np.flatnonzero(opened[self.site])
        np.maximum.at(saved, self.client[at], self.saving[at])
        return saved

    def decided(self, opened: Mask, closed: Mask, alive: Mask) -> Parts:
        """The parts that are `alive`, less these sites and those that can no longer pay."""
        saved = self.savings_with(opened)
        saving = np.maximum(self.saving - saved[self.client], 0.0)
        free = ~(opened | closed) & alive[self.site_part] & (self.per_site(saving) > self.charge)
        at, served = np.flatnonzero(free[self.site] & (saving > 0)), np.zeros(len(saved), bool)
        served[self.client[at]] = True
        part = np.cumsum(alive) - 1
        owner = np.append(self.opened_part, self.site_part[opened])
        return Parts(
            self.item[alive],
            self.total(saved, -self.charge * opened)[alive],
            part[owner[alive[owner]]],
            np.append(self.opened_variable, self.variable[opened])[alive[owner]],
            part[self.site_part[free]],
            self.variable[free],
            self.charge[free],
            part[self.client_part[served]],
            self.origin[served],
            np.maximum(self.kept - saved, 0.0)[served],
            (np.cumsum(served) - 1)[self.client[at]],
            (np.cumsum(free) - 1)[self.site[at]],
            saving[at],
        )

    def split(self, score: Floats) -> Parts:
        """Each part twice: with its site of the highest score, and without."""
        pivot = largest_in_group(self.site_part, score)
        parts, neither = len(self.item), np.zeros(len(pivot), dtype=bool)
        shift = {"client": len(self.kept), "site": len(pivot)}
        shift |= dict.fromkeys(("opened_part", "site_part", "client_part"), parts)
        twice = Parts(**{k: np.append(v, v + shift.get(k, 0)) for k, v in vars(self).items()})
        alive = np.append(np.ones(parts, bool), np.bincount(self.site_part, minlength=parts) > 0)
        return twice.decided(np.append(pivot, neither), np.append(neither, pivot), alive)


def locate(
    parts: Parts, held: Mask, ones: Mask, zeros: Mask, tolerance: Floats, budget: Budget
) -> Located:
    """`parts` are the whole items, with a site for each variable, and `held` is a guess.

    An item is left when its bound is within its `tolerance` of its best choice.
    """
    best, kept = Best(parts, (held | ones) & ~zeros), parts.kept.copy()
    most = np.full(len(parts.item), -np.inf)
    parts = parts.decided(ones, zeros, np.ones(len(most), dtype=bool))
    for done in range(SETTINGS.location_rounds + 1):
        before = parts.kept
        parts, bound, surplus, share = lowered(parts, best)
        budget.spend(SETTINGS.locating.of(len(parts.saving)))
        if not done:
            kept[parts.origin] += parts.kept - before
        slack = bound - best.profit[parts.item]
        last = done == SETTINGS.location_rounds or budget.spent
        alive = (slack > tolerance[parts.item]) & (not last)
        np.maximum.at(most, parts.item[~alive], bound[~alive])
        if not alive.any():
            break
        # Going against a site's surplus lowers the bound by as much, here to no more than we have.
        sure, score = np.abs(surplus) >= slack[parts.site_part], np.zeros(len(held))
        np.maximum.at(score, parts.variable, share * (1 - share))
        parts = parts.decided(sure & (surplus > 0), sure & (surplus <= 0), alive)
        if done >= SETTINGS.rounds_before_splits and len(parts.saving) < SETTINGS.most_savings:
            parts = parts.split((score[parts.variable] + 0.01) * parts.per_site(parts.saving))
    return Located(np.maximum(most, best.profit), best.held, kept)


class Best:
    """Each item's most profitable choice so far."""

    def __init__(self, items: Parts, held: Mask) -> None:
        self.held, self._item = held, items.site_part
        self.profit = items.total(items.savings_with(held), -items.charge * held)

    def consider(self, parts: Parts, opened: Mask) -> None:
        profit = parts.total(parts.savings_with(opened), -parts.charge * opened)
        better = profit > self.profit[parts.item]
        if better.any():
            better &= largest_in_group(parts.item, profit)
            changed = np.zeros(len(self.profit), dtype=bool)
            changed[parts.item[better]], self.profit[parts.item[better]] = True, profit[better]
            self.held[changed[self._item]] = False
            self.held[parts.opened_variable[better[parts.opened_part]]] = True
            self.held[parts.variable[opened & better[parts.site_part]]] = True


def lowered(parts: Parts, best: Best) -> tuple[Parts, Floats, Floats, Floats]:
    """The parts at their best step, with its bounds and the sites' surpluses; and the share of the
    steps in which each site was open."""
    count, clients = len(parts.item), len(parts.kept)
    kept, best_kept, lowest = parts.kept, parts.kept, np.full(count, np.inf)
    best_surplus, share = np.zeros((2, len(parts.variable)))
    scale = parts.savings_with(np.ones(len(share), dtype=bool))
    pace, direction = np.ones(count), np.zeros(clients)
    for _ in range(SETTINGS.location_steps):
        excess = parts.saving - kept[parts.client]
        at = np.flatnonzero(excess > 0)
        surplus = sum_by(parts.site[at], excess[at], len(share)) - parts.charge
        opened = surplus > 0
        bound = parts.total(kept, surplus * opened)
        lower = bound < lowest
        lowest = np.minimum(lowest, bound)
        pace = np.where(lower, pace, SETTINGS.location_slowing * pace)
        best_kept = np.where(lower[parts.client_part], kept, best_kept)
        best_surplus = np.where(lower[parts.site_part], surplus, best_surplus)
        share += opened / SETTINGS.location_steps
        pull = np.bincount(parts.client[at[opened[parts.site[at]]]], minlength=clients) - 1
        direction = np.where(kept > 0, pull, np.maximum(pull, 0.0)) + SETTINGS.momentum * direction
        norm = sum_by(parts.client_part, direction**2 * scale, count)
        length = pace * np.maximum(bound - best.profit[parts.item], 0.0) / np.where(norm, norm, 1)
        kept = np.clip(kept + length[parts.client_part] * direction * scale, 0.0, scale)
    best.consider(parts, best_surplus > 0)
    best.consider(parts, share > 0.5)
    return replace(parts, kept=best_kept), lowest, best_surplus, share
