import numpy as np
import pytest
from hypothesis import given

from kcn_pyomo.network.forest import decision_forest
from kcn_pyomo.network.instance import tables_of
from tests import cases, oracle


@given(cases.randoms)
def test_compiled_loads_are_the_true_ones_whatever_is_fixed(rng):
    instance = cases.random_instance(rng)
    tables = tables_of(instance)
    forest = decision_forest(tables)
    free = np.array([rng.random() < 0.7 for _ in range(forest.size)], dtype=bool)
    for part in (forest, forest.restricted(free)):
        held = np.array([rng.random() < 0.4 for _ in range(part.size)], dtype=bool)
        expected = oracle.loads(instance, tables.placement(part.placement_keys(held)))
        assert part.loads(part.misses(held)) == pytest.approx(list(expected.values()))
