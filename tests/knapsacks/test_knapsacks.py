from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize

from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.fractional import best_fractions, best_per_node, room_prices
from kcn_pyomo.knapsacks.whole import pack
from kcn_pyomo.settings import SETTINGS
from tests import cases


def knapsacks(rng):
    """Three nodes, with ties, items that fit exactly, and scores of either sign."""
    node = np.sort([rng.randrange(3) for _ in range(rng.randint(1, 14))])
    top = rng.choice((1, 4, 100, 10**12))
    size = np.array([rng.randint(1, top) for _ in node])
    fetched = np.array([rng.random() < 0.6 for _ in node])
    room = np.array([sum(s for s in size[node == v] if rng.random() < 0.5) for v in range(3)])
    refill = np.minimum(room, [rng.choice((rng.randint(0, 2 * top), 10**15)) for _ in room])
    score = np.array([rng.choice((1, rng.uniform(-0.5, 2))) for _ in node]) * size / top
    return Pairs(np.arange(len(node)), node, size, fetched, room, refill, node[:0]), score


def fits(pairs, held):
    size, at = pairs.item_size * held, [pairs.node == v for v in range(3)]
    return all(
        size[own].sum() <= room and size[own & pairs.fetched].sum() <= refill
        for own, room, refill in zip(at, pairs.room, pairs.refill, strict=True)
    )


def best_whole(pairs, score):
    total = 0
    for own in (pairs.node == v for v in range(3)):
        subsets = np.zeros((2 ** own.sum(), pairs.size), dtype=bool)
        subsets[:, own] = list(product((False, True), repeat=own.sum()))
        total += max(score @ held for held in subsets if fits(pairs, held))
    return total


@given(cases.randoms)
def test_the_best_fractions_and_their_prices_solve_the_lp(rng):
    pairs, score = knapsacks(rng)
    rows = (pairs.node == np.arange(3)[:, None]) * pairs.item_size / pairs.item_size.max()
    limits = np.concatenate(pairs.usable) / pairs.item_size.max()
    best = -optimize.linprog(-score, [*rows, *rows * pairs.fetched], limits, bounds=(0, 1)).fun
    assert score @ best_fractions(pairs, score) == pytest.approx(best, abs=1e-6)
    for prices in room_prices(pairs, score):
        assert prices.most(pairs, score).sum() == pytest.approx(best, abs=1e-6)


@settings(max_examples=200)
@given(cases.randoms)
def test_whole_items_fit_leave_no_useful_room_and_are_bounded(rng):
    pairs, score = knapsacks(rng)
    best, packing = best_whole(pairs, score), pack(pairs, score, (10_000, 0.0))
    assert (most := packing.most.sum()) >= best - 1e-12
    for held in best_per_node(pairs, score), packing.held:
        assert fits(pairs, held)
        more = np.eye(pairs.size, dtype=bool)[~held & (score > 0)]
        assert not any(fits(pairs, held | one) for one in more)
    if np.bincount(pairs.node).max() <= 10:
        assert (most, score @ held) == pytest.approx((best, best), abs=1e-9)


def tied_knapsacks(rng):
    """Sixty items to a node, of nearly one score per size, as a settled relaxation leaves them."""
    draw = np.random.default_rng(rng.getrandbits(32))
    node, room = np.repeat(np.arange(3), 60), draw.integers(50, 2000, 3)
    size = np.ceil(draw.lognormal(4, 1.5, len(node))).astype(np.int64)
    score = size * draw.lognormal(0, rng.choice((0, 0.01, 0.3)), len(node))
    best = np.zeros((3, 2001))  # the textbook table, by room
    for at, weight, gain in zip(node, size, score, strict=True):
        if weight <= 2000:
            best[at, weight:] = np.maximum(best[at, weight:], best[at, :-weight] + gain)
    pairs = Pairs(np.arange(len(node)), node, size, size > 0, room, room, node[:0])
    return (
        pairs.subset(size <= room[node], size < 0),
        score[size <= room[node]],
        best[range(3), room],
    )


@settings(max_examples=40)
@given(cases.randoms)
def test_knapsacks_of_many_tied_items_are_solved(rng):
    pairs, score, best = tied_knapsacks(rng)
    most, x, _ = pack(pairs, score, SETTINGS.bounding_knapsack)
    assert (best <= most).all()
    assert most == pytest.approx(best, rel=1e-4)
    assert pairs.per_node(x * score) == pytest.approx(best, rel=1e-3)
    assert (pairs.per_node(x * pairs.item_size) <= pairs.room + 1e-9).all()


@settings(max_examples=60)
@given(cases.randoms)
def test_a_knapsack_bound_holds_however_little_is_tried(rng):
    pairs, score, best = tied_knapsacks(rng)
    effort = rng.choice((0, 1, 30, 300, 3000)), rng.choice((0.0, 1e-3, 0.1))
    assert (best <= pack(pairs, score, effort).most).all()
    pairs, score = knapsacks(rng)  # these may have refill limits
    most, held, _ = pack(pairs, score, effort)
    assert fits(pairs, held)
    assert most.sum() >= best_whole(pairs, score) - 1e-12
