import dataclasses

import pytest

import kcn_pyomo as kcn
from tests.fuzzing.__main__ import fault, shrink
from tests.fuzzing.checking import check
from tests.fuzzing.drawing import draw


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_no_result_is_false(first):
    for seed in range(first, first + 20):
        try:
            check(draw(seed))
        except Exception as error:
            error.add_note(f"To shrink it: python -m tests.fuzzing {seed} {seed + 1}")
            raise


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
