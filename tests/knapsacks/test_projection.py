"""Projecting on mixes of whole knapsacks."""

import numpy as np
import pytest

from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.knapsacks.projection import Packings

SIZE, ROOM = np.array([6, 6, 4, 5, 5]), np.array([10, 10])
PAIRS = Pairs(np.arange(5), np.array([0, 0, 0, 1, 1]), SIZE, SIZE > 0, ROOM, ROOM, SIZE[:0])


def nearest(packings, target):
    for _ in range(60):
        x = packings(np.array(target), np.ones(len(target)))
    return x


def test_two_items_that_do_not_fit_together_share_one_place():
    # In fractions this point fits: 0.9 * 6 + 0.7 * 6 is under 10.
    x = nearest(Packings(PAIRS), [0.9, 0.7, 0.0, 0.9, 0.7])
    assert x == pytest.approx([0.6, 0.4, 0.0, 0.9, 0.7], abs=1e-6)


def test_a_branch_forgets_what_no_longer_fits_and_leaves_its_parent_alone():
    parent, target = Packings(PAIRS), [0.9, 0.7, 0.5, 0.9, 0.7]
    before = nearest(parent, target)
    first = PAIRS.keys == 0
    child = parent.on(PAIRS.subset(~first, first))
    assert nearest(child, [1.0, 1.0, 0.2, 0.3]) == pytest.approx([0.0, 1.0, 0.2, 0.3], abs=1e-6)
    assert parent(np.array(target), np.ones(5)) == pytest.approx(before, abs=1e-6)


def test_a_refill_limit_holds_back_what_would_be_fetched():
    fetched = np.array([True, True, False, True, True])
    limited = Pairs(PAIRS.keys, PAIRS.node, SIZE, fetched, ROOM, np.array([10, 5]), SIZE[:0])
    x = nearest(Packings(limited), [0.9, 0.7, 0.0, 0.9, 0.7])
    assert x == pytest.approx([0.6, 0.4, 0.0, 0.6, 0.4], abs=1e-3)
