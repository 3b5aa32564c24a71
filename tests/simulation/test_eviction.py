import cachetools
import pytest
from hypothesis import given

from kcn_pyomo.simulation.caches import POLICIES
from tests import cases


@pytest.mark.parametrize("policy", POLICIES)
@given(rng=cases.randoms)
def test_every_decision_is_that_of_cachetools(policy, rng):
    sizes = [rng.randint(1, largest) for largest in [rng.choice((1, 5, 40))] * 12]
    capacity = rng.randint(1, 30)
    ours = POLICIES[policy](capacity)
    theirs = getattr(cachetools, f"{policy.upper()}Cache")(capacity, getsizeof=int)
    for item in rng.choices(range(12), [1 / rank for rank in range(1, 13)], k=100):
        if theirs.get(item):
            ours.use(item)
        else:
            ours.admit(item, sizes[item])
            if sizes[item] <= capacity:
                theirs[item] = sizes[item]
        assert set(ours.held) == set(theirs)
