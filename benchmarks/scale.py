"""From a file to a certified placement, at a million request classes and on the hard families."""

import tempfile
from dataclasses import replace
from pathlib import Path

import kcn_pyomo as kcn
from benchmarks.families import FAMILIES, family
from benchmarks.measure import header, in_child, peak_gigabytes, row, timed
from kcn_pyomo.algorithms.methods import as_method

GAP = 1e-3


def write(name: str, file: Path) -> int:
    instance = family(name)
    kcn.write_instance(instance, file)
    return len(instance.requests)


def from_file(file: Path, method: str) -> tuple[str, float | None, float | None, float, float]:
    chosen = replace(as_method(method), gap=GAP)

    def run() -> kcn.Solution:
        solution = kcn.solve(kcn.read_instance(file), chosen, time_limit=110)
        if solution.placement is not None:
            kcn.write_solution(solution, file.with_name("solution.json"))
        return solution

    solution, seconds = timed(run)
    return solution.status, solution.cost, solution.gap, seconds, peak_gigabytes()


def main() -> None:
    header("family", "classes", "method", "status", "cost", "gap", "seconds", "GB")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "instance.json"
        for name in FAMILIES:
            classes = in_child(write, name, file)
            for method in (
                ("relax", "auto", "greedy") if name in ("million", "tenth") else ("auto",)
            ):
                status, cost, gap, *use = in_child(from_file, file, method)
                figures = ("-", "-") if gap is None else (f"{cost:.6g}", f"{gap:.3%}")
                row(name, f"{classes:,}", method, status, *figures, *use)


if __name__ == "__main__":
    main()
