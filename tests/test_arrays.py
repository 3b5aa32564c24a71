import numpy as np
import pytest

from kcn_pyomo.arrays import contains


@pytest.mark.parametrize("span", [50, 10_000, 2**60])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_contains_agrees_with_a_set_however_far_apart_the_keys_are(span, count):
    rng = np.random.default_rng(span + count)
    held = np.unique(rng.integers(span, size=count))
    asked = np.concatenate((rng.integers(span, size=300), held, held + 1))
    assert contains(held, asked).tolist() == [key in set(held.tolist()) for key in asked.tolist()]


def test_a_few_lookups_among_many_keys():
    held = np.arange(1000) * 10**9
    assert contains(held, np.array([10**9, 7, 10**13])).tolist() == [True, False, False]
