import dataclasses
import shutil

import pytest

import kcn_pyomo as kcn
from tests.fuzzing.__main__ import fault, shrink
from tests.fuzzing.checking import check
from tests.fuzzing.drawing import Case, draw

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
    check(case)


@pytest.mark.skipif(not shutil.which("cbc"), reason="not installed")
def test_a_model_on_which_cbc_aborts():
    check(
        Case(
            nodes=((1, 0, None), (2, 5000000002, None), (3, 0, None)),
            links=((1, 2, 1750.0, "M/M/1", 0, 0), (3, 1, None, "M/M/1", 0, 0.0)),
            items=(("a", (3,), 3000000000), ("c", (1,), 3000000000), ("d", (1,), 2000000002)),
            requests=(("c", 2, 4.805e-06, None), ("a", 2, 8.75e-07, None), ("d", 2, 3.9e-08, None)),
            parts=(("copies", 324),),
            solver="cbc",
        )
    )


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
