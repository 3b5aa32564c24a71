import math
import subprocess
import sys

import pytest

import kcn_pyomo as kcn
from kcn_pyomo import kernels
from kcn_pyomo.generators.families import backbone
from tests import cases


@pytest.mark.parametrize("paths", [1, 2])
def test_a_solve_gives_the_same_bits_compiled_or_not(paths):
    instance = backbone("topozoo/Abilene", 8, 1, size_sigma=1).with_alternatives(paths=paths)
    results = []
    for seconds in math.inf, 0:
        with (
            pytest.MonkeyPatch.context() as patch,
            cases.tuned(loading=seconds, compiling_a_loop=0),
        ):
            patch.setattr(kernels, "_COMPILED", {})
            solution = kcn.solve(instance, kcn.Relax(gap=1e-9), work_limit=0.15)
            assert bool(kernels._COMPILED) == (seconds == 0)
        results.append((solution.placement, solution.cost, solution.lower_bound))
    assert results[0] == results[1]


def test_a_damaged_store_of_compiled_code_is_made_anew(tmp_path):
    code = (
        "from kcn_pyomo.kernels import kernel\n"
        "@kernel()\ndef count(values):\n    return len(values)\n"
        "print(count(__import__('numpy').zeros(10**6)))"
    )
    (script := tmp_path / "loop.py").write_text(code)
    for _ in range(2):
        assert subprocess.check_output([sys.executable, script]).split() == [b"1000000"]
        (index,) = tmp_path.glob("__pycache__/*.nbi")
        index.write_bytes(index.read_bytes()[:-20])
