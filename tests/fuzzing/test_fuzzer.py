import dataclasses
import shutil

import pytest

import kcn_pyomo as kcn
from tests import cases
from tests.fuzzing.__main__ import fault, shrink
from tests.fuzzing.checking import check
from tests.fuzzing.drawing import PROGRAMS, Case, draw

FOUND = {
    "fbbt fixed a term just under 1": Case(
        nodes=((0, 1, None), (1, 1, None), (2, 0, None)),
        links=((0, 1, 0.005, "M/M/7", 0, 0), (2, 0, None, "M/M/1", 0, 0)),
        items=(("a", (2,), 1), ("b", (1,), 1)),
        requests=(
            ("a", 0, 3.889, None),
            ("a", 0, 0.047, None),
            ("a", 1, 0.031, None),
            ("a", 1, 0.02, None),
            ("a", 1, 0.565, None),
            ("b", 2, 0.018, None),
        ),
        cost="wait-probability",
        parts=(("big_m_target", 838),),
        big_m=100.0,
        transformation="fbbt",
    ),
    "fbbt put a floor under a cost": Case(
        nodes=((0, 2, None), (1, 1, None)),
        links=((0, 1, 2142859.2857164284, "M/M/7", 0, 1.8),),
        items=(("a", (1,), 1), ("b", (0,), 1)),
        requests=(
            ("a", 0, 10000000.0, None),
            ("a", 0, 10000000.0, None),
            ("b", 1, 30000000.0, None),
        ),
        cost="delay + 0.5*price",
        parts=(("cost_by_equality", 407), ("hard_target", 855)),
        keywords=(("service_rates", "dict", 240),),
        transformation="fbbt",
    ),
    "a limit on a delay became a bound": Case(
        nodes=((0, 0, None), (2, 0, None)),
        links=((0, 2, 0.04002000200020001, "M/M/1", 0, 0),),
        items=(("a", (0,), 5002),),
        requests=(
            ("a", 2, 1e-06, None),
            ("a", 2, 2e-06, None),
            ("a", 2, 1e-06, None),
            ("a", 2, 2e-06, None),
            ("a", 2, 2e-06, None),
        ),
        parts=(("hard_target", 621),),
        keywords=(("capacity", "dense", 190),),
        transformation="bounds",
    ),
    "a false bound near saturation": Case(
        nodes=((1, 6000, None), (2, 0, None), (3, 0, None)),
        links=((2, 1, 9859.948599485995, "M/M/2", 0, 0), (3, 1, None, "M/M/1", 0.0, 0.0)),
        items=(("a", (2,), 2002), ("c", (2,), 6000)),
        requests=(
            ("c", 3, 0.325, None),
            ("a", 1, 0.057, None),
            ("a", 1, 9.793, None),
            ("c", 1, 6.876, None),
        ),
        cost="2*load + link-delay + price",
        method="auto",
    ),
    "a constant row became the bounds of an unused variable": Case(
        nodes=((0, 0, None), (2, 0, None)),
        links=((2, 0, None, "M/M/1", 0, 0),),
        items=(("b", (0,), 1),),
        requests=(("b", 0, 2.025, None),),
        parts=(("hard_target", 795),),
        transformation="bounds",
    ),
    "split traffic near saturation in solve": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 0, None), (3, 1, None)),
        links=(
            (0, 1, 990009.900099001, "M/M/1", 0.0, 0.0),
            (2, 1, None, "M/M/1", 0, 0.0),
            (3, 1, None, "M/M/1", 0, 0.0),
            (3, 2, 3960039.600396004, "M/M/1", 0.0, 0.0),
        ),
        items=(("a", (0,), 1),),
        requests=(("a", 2, 4950000.0, None),),
        alternatives=(((2, 3, 1), "all"),),
        method="auto",
    ),
    "split traffic near saturation in a model": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 0, None)),
        links=(
            (1, 2, 0.0020000020000020004, "M/M/1", 0, 0),
            (0, 2, 0.004000004000004001, "M/M/2", 0, 0),
        ),
        items=(("c", (1, 0), 1),),
        requests=(("c", 2, 0.01, None),),
        alternatives=(((2, 0), "served"),),
        parts=(("cost", 959),),
    ),
    "an alternative at a rate of almost zero": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 0, None), (3, 0, None)),
        links=(
            (0, 1, None, "M/M/1", 0, 0),
            (2, 1, None, "M/M/1", 1.5, 0),
            (3, 1, 1.0102020202020202e-96, "M/M/1", 0, 0),
            (3, 2, None, "M/M/1", 0, 0),
        ),
        items=(("a", (2,), 1),),
        requests=(("a", 0, 1, None),),
        alternatives=(((0, 1, 3, 2), "all"),),
        cost="delay",
        method="auto",
    ),
    "a load of about 1 was taken for a rewarded cost": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 0, None), (3, 0, None)),
        links=(
            (0, 1, None, "M/M/1", 0, 0),
            (3, 0, None, "M/M/1", 0, 0),
            (2, 0, None, "M/M/1", 0, 0),
            (3, 2, 4.092000000000004, "M/M/1", 0, 0),
        ),
        items=(("c", (0,), 1),),
        requests=(("c", 2, 0.634, None), ("c", 2, 4.092, (2, 3, 0))),
        alternatives=(((2, 0, 1), "all"),),
        cost="wait-probability",
        parts=(("fixed_charge", 984),),
    ),
    "fbbt rounded a cost away beside a huge constant": Case(
        nodes=((0, 0, None), (1, 2, None)),
        links=(
            (1, 0, 4.2660000000000005e-14, "M/M/1", 0.0, 0.0),
            (0, 1, 14.219999999999999, "M/M/1", 0.0, 0.0),
        ),
        items=(("a", (0,), 1),),
        requests=(("a", 1, 1.314, None),),
        cost="2*load + link-delay + price",
        parts=(("cost_by_equality", 128),),
        keywords=(("capacity", "dict", 230),),
        transformation="fbbt",
    ),
    "a capacity of 1 was given a unit of 1e11": Case(
        nodes=((0, 0, None), (1, 1, None), (2, 0, None), (3, 0, None)),
        links=(
            (0, 1, None, "M/M/1", 0, 0),
            (2, 1, None, "M/M/1", 0, 0),
            (0, 3, None, "M/M/1", 0, 0),
            (3, 0, 1818571428571.4287, "M/M/1", 0, 0),
        ),
        items=(("b", (3,), 1), ("c", (2,), 1000000000000)),
        requests=(("b", 2, 6.831, None),),
        parts=(("cost", 76),),
        keywords=(("capacity", "dict", 688), ("service_rates", "dict", 147)),
    ),
    "a rounding error at a price of 1e13 objectives": Case(
        nodes=((0, 2, None), (1, 0, None), (2, 0, None)),
        links=(
            (1, 0, None, "M/M/1", 1.6e-07, 1.0),
            (0, 1, 20000020.00002, "M/M/1", 6.999999999999999e-08, 1.9),
            (0, 2, 5000005.000005, "M/M/1", 6e-08, 0.9),
            (2, 0, 5000005.000005, "M/D/1", 0, 1.0),
        ),
        items=(("a", (0,), 1), ("b", (1,), 1), ("c", (0,), 1)),
        requests=(("c", 2, 0.0, None), ("b", 0, 10000000.0, None)),
        current=((0, "a"), (1, "c"), (2, "b")),
        alternatives=(((0, 2), "all"), ((0, 1), "served"), ((2, 0), "served")),
        cost="2*load + link-delay + price",
        method="cgt",
        parts=(("cost", 949), ("tight_target", 938), ("tight_target", 691), ("few_copies", 549)),
        keywords=(("capacity", "dense", 220),),
        big_m=10000.0,
        factor=-1.0,
        as_if_large=True,
    ),
    "an objective far under the largest price": Case(
        nodes=((0, 0, None), (1, 1, None)),
        links=((0, 1, 17134199.134199135, "M/M/1", 0, 0.2),),
        items=(("a", (0,), 1),),
        requests=(("a", 1, 92270000.0, None),),
        cost="2*load + link-delay + price",
        parts=(("quiet_hour", 85),),
        keywords=(("open", "dict", 814),),
    ),
    "glpk misread a faint price": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 1, None)),
        links=((0, 1, 100.0, "M/M/1", 0, 0), (2, 1, None, "M/M/1", 0, 0)),
        items=(("a", (0,), 1),),
        requests=(("a", 1, 4.1499999999999994e-07, None),),
        alternatives=(((1, 2), "all"),),
        cost="link-delay",
        parts=(("cost_by_equality", 142),),
        keywords=(("open", "dict", 144),),
        solver="glpk",
    ),
    "glpk misread a faint request": Case(
        nodes=((0, 0, None), (1, 1, None), (2, 0, None)),
        links=((0, 1, None, "M/M/1", 0, 0), (2, 1, 4.235333333333333e-06, "M/M/1", 0, 0)),
        items=(("a", (2,), 1), ("b", (1,), 1000000000000)),
        requests=(("b", 0, 4.7e-08, None), ("a", 0, 1.172e-06, None)),
        alternatives=(((2, 1, 0), "served"),),
        parts=(("cost", 136),),
        solver="glpk",
    ),
    "glpk gave up": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 5999999999, None), (3, 0, None)),
        links=(
            (1, 0, 5518055180.551805, "M/M/1", 1.3, 0),
            (2, 1, 11036110361.10361, "M/M/1", 0, 0),
            (3, 1, None, "M/M/1", 0, 0),
            (0, 2, 5518055180.551805, "M/M/2", 0, 0),
            (2, 0, 11036110361.10361, "M/M/1", 0, 0),
        ),
        items=(
            ("a", (3,), 3000000000),
            ("b", (2,), 6000000000),
            ("c", (3,), 2000000002),
            ("d", (3,), 1000000001),
        ),
        requests=(("b", 0, 2.759, (0, 1, 2)),),
        pinned=((2, "d"),),
        current=((0, "d"), (1, "d"), (2, "b"), (2, "d"), (3, "d")),
        alternatives=(
            ((0, 1), "all"),
            ((0, 2, 1, 3), "all"),
            ((0, 2, 1), "all"),
            ((0, 2), "all"),
            ((0, 1, 2), "served"),
        ),
        cost="delay + 0.5*price",
        parts=(("cost", 44),),
        keywords=(("demand", "Series", 930),),
        factor=-1000000.0,
        transformation="solve",
        solver="glpk",
    ),
    "a widened bound was used near saturation": Case(
        nodes=((0, 0, None), (1, 1, None), (2, 0, None)),
        links=((1, 0, None, "M/M/1", 0, 0), (2, 0, 1.000100010001, "M/M/1", 0, 0)),
        items=(("a", (2,), 1), ("b", (2,), 1)),
        requests=(("b", 1, 2, None), ("a", 0, 1, None)),
        alternatives=(((1, 0), "served"),),
        parts=(("cost", 654),),
        factor=1e-06,
        transformation="bounds",
    ),
    "an idle link of 1e100 seconds in an equality": Case(
        nodes=((0, 0, None), (1, 0, None), (3, 0, None)),
        links=(
            (0, 1, 3.0303030303030303, "M/M/1", 0.0, 0),
            (3, 1, 3.333333333333333e-100, "M/M/1", 0.0, 0),
        ),
        items=(("a", (0,), 1),),
        requests=(("a", 1, 1, None), ("a", 1, 2, None)),
        cost="2*load + link-delay + price",
        parts=(("cost_by_equality", 32),),
        keywords=(("capacity", "dict", 955),),
    ),
    "a limit that is missed by 1e96": Case(
        nodes=((0, 0, None), (1, 0, None)),
        links=((0, 1, 1.000100010001e-100, "M/M/1", 0, 0),),
        items=(("a", (1, 0), 1),),
        requests=(),
        cost="2*load + link-delay + price",
        parts=(("big_m_target", 811),),
        as_if_large=True,
    ),
    "a delay over a link that can carry nothing": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 0, None)),
        links=(
            (2, 1, 1.1111111111111111e-100, "M/M/1", 0, 0),
            (2, 0, 0.09523809523809523, "M/M/1", 0, 0),
        ),
        items=(("c", (1,), 1),),
        requests=(("c", 0, 2, None),),
        alternatives=(((0, 2, 1), "all"),),
        parts=(("big_m_target", 295),),
    ),
    "overloaded beside a load of 1e13": Case(
        nodes=((0, 1, None), (1, 0, None), (2, 0, None), (3, 0, None)),
        links=(
            (1, 0, 1.705e-13, "M/M/1", 0.0, 0),
            (1, 3, 1.6113333333333333, "M/M/1", 0.0, 0.0),
            (2, 0, None, "M/M/1", 0.0, 0),
        ),
        items=(("b", (1, 2), 1), ("c", (1,), 1)),
        requests=(("c", 0, 1.705, None), ("b", 3, 2.417, None)),
        alternatives=(((3, 1, 0, 2), "all"),),
        cost="link-delay",
        method="exact",
    ),
    "cbc aborted": Case(
        nodes=((1, 0, None), (2, 5000000002, None), (3, 0, None)),
        links=((1, 2, 1750.0, "M/M/1", 0, 0), (3, 1, None, "M/M/1", 0, 0.0)),
        items=(("a", (3,), 3000000000), ("c", (1,), 3000000000), ("d", (1,), 2000000002)),
        requests=(("c", 2, 4.805e-06, None), ("a", 2, 8.75e-07, None), ("d", 2, 3.9e-08, None)),
        parts=(("copies", 324),),
        solver="cbc",
    ),
    "a rounding error in a share overloaded a slow link": Case(
        nodes=((0, 1, None), (1, 1, None), (2, 0, None)),
        links=(
            (1, 0, 1.111111111111111e-09, "M/M/1", 0.0, 0),
            (0, 2, None, "M/M/1", 0, 0.0),
            (2, 0, 1111111.111111111, "M/M/1", 0.0, 0),
        ),
        items=(("a", (2,), 1),),
        requests=(("a", 1, 240000.0, None), ("a", 0, 760000.0, None)),
        alternatives=(((0, 1), "all"),),
        parts=(("cost", 184), ("fixed_pair", 355)),
        keywords=(("service_rates", "dict", 225),),
    ),
    "a limit on a delay beyond the steepest tangent": draw(30607),
    "a stall near saturation was taken for a rewarded cost": draw(31162),
    "highs misread a term of 1e-10 of its row": draw(116562),
    "fbbt put a floor of 5e-10 under an idle load": draw(113135),
    "what rounding left of a big-M was taken for a variable's size": draw(200618),
    "a rough shortfall was given as the least": draw(206787),
    "fbbt took 1e-6 off the term of a faint request": draw(309650),
    "highs refused a Benders cut": draw(311300),
    "a load that was fixed at 0 hid a faint request": Case(
        nodes=((0, 0, None), (1, 2000000000000, None), (2, 0, None)),
        links=((0, 1, 3.55e-08, "M/M/1", 0, 0), (2, 1, None, "M/M/1", 0, 0)),
        items=(("a", (0,), 1), ("b", (0,), 1000000000000)),
        requests=(("b", 1, 0.278, None), ("a", 2, 0.133, None)),
        parts=(("copies", 157),),
        transformation="bounds",
    ),
    "fbbt put a floor of 1e-16 under a variable of the hull": Case(
        nodes=((0, 0, None), (1, 0, None), (2, 4, None)),
        links=(
            (0, 1, None, "M/M/1", 0, 0),
            (1, 2, 300003000.03000027, "M/M/1", 0, 0.36363636363636365),
        ),
        items=(("b", (0,), 6), ("c", (1,), 1)),
        requests=(
            ("b", 2, 30000000.0, None),
            ("b", 2, 20000000.0, None),
            ("c", 2, 20000000.0, None),
        ),
        cost="price",
        parts=(("target_or_fine", 477),),
        gdp="gdp.hull",
        transformation="fbbt",
    ),
}


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_no_result_is_false(first):
    for seed in range(first, first + 20):
        try:
            check(draw(seed))
        except Exception as error:
            error.add_note(f"To shrink it: python -m tests.fuzzing {seed} {seed + 1}")
            raise


@pytest.mark.parametrize("case", FOUND.values(), ids=FOUND)
def test_what_it_once_found(case):
    if case.solver in PROGRAMS and not shutil.which(PROGRAMS[case.solver]):
        pytest.skip("not installed")
    check(case)


def test_a_gap_that_stays_open_is_explained():
    case = Case(
        nodes=((0, 1, None), (1, 0, None)),
        links=((1, 0, 1 + 1e-10, "M/M/1", 0, 0),),
        items=(("a", (1,), 1), ("b", (1,), 1)),
        requests=(("a", 0, 20, None), ("b", 0, 0.5, None), ("b", 0, 0.5, None)),
        alternatives=(((0, 1), "all"),),
    )
    with pytest.warns(kcn.InputWarning, match="the load of 1 -> 0 is within 1e-10 of 1"):
        assert kcn.solve_model(cases.cost_model(case.instance())).status == "feasible"


def test_a_false_bound_is_found_and_shrunk_to_a_script(monkeypatch):
    solve = kcn.solve

    def too_sure(*arguments, **options):
        found = solve(*arguments, **options)
        return dataclasses.replace(found, lower_bound=(found.cost or 0) * 1.0001)

    monkeypatch.setattr(kcn, "solve", too_sure)
    drawn = (dataclasses.replace(draw(seed), parts=(), method="auto") for seed in range(20))
    case = next(case for case in drawn if len(case.requests) > 2 and fault(case)[0])
    small = shrink(case, lambda other: fault(other)[0] == "solve: false bound")
    assert len(small.requests) <= 2 < len(case.requests)
    with pytest.raises(AssertionError, match="false bound"):
        exec(small.script(), {})
