import pytest
from hypothesis import given, settings

import kcn_pyomo as kcn
from tests import cases, oracle


@settings(max_examples=120)
@given(cases.randoms)
def test_agrees_with_exhaustive_search(rng):
    instance = cases.random_instance(rng)
    least = min(max(oracle.loads(instance, p).values()) for p in oracle.placements(instance))
    result = kcn.stability(instance, gap=1e-6)
    assert result.status == "optimal"
    assert oracle.fits(instance, result.placement)
    assert max(oracle.loads(instance, result.placement).values()) == pytest.approx(least, rel=2e-6)
    if least == 0:
        assert (result.factor, result.upper_bound, result.bottleneck) == (None, None, None)
    else:
        assert result.factor == pytest.approx(1 / least, rel=2e-6)
        assert result.upper_bound >= 1 / least * (1 - 1e-10)


def test_no_item_is_cached_where_no_request_reaches_it():
    instance = kcn.load_instance("geant")
    placement = kcn.stability(instance).placement
    loads = oracle.loads(instance, placement)
    for node, items in placement.items():
        for item in items:
            assert oracle.loads(instance, {**placement, node: set(items) - {item}}) != loads


def test_the_factor_is_where_solve_turns_infeasible():
    instance = kcn.load_instance("geant")
    factor = kcn.stability(instance).factor
    for share, status in ((0.999, "optimal"), (1.001, "infeasible")):
        requests = [
            kcn.Request(r.item, r.source, r.rate * factor * share) for r in instance.requests
        ]
        assert kcn.solve(instance.replace(requests=requests)).status == status
