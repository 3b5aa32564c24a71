"""`exact` and `auto` beside SCIP on the nonlinear model, each to a gap of 1e-4."""

from statistics import median

from loky import BrokenProcessPool

import kcn_pyomo as kcn
from benchmarks.measure import PAPER_SIZE, SMALL, both_demands, header, in_child, row, timed
from solvers.scip import optimise

SCIP_TIME_LIMIT = 60.0


def run_scip(instance: kcn.Instance) -> tuple[float, float, float]:
    (placement, gap), seconds = timed(optimise, instance, time_limit=SCIP_TIME_LIMIT)
    return kcn.evaluate(instance, placement).cost, gap, seconds


def main() -> None:
    kcn.solve(kcn.load_instance("geant"))  # imports are not timed, for SCIP either
    speedups: dict[str, dict[str, float]] = {"exact": {}, "auto": {}}
    header("instance", "cost", "exact (s)", "auto (s)", "SCIP (s)", "SCIP's gap", "SCIP / exact")
    for name, instance in both_demands(*PAPER_SIZE, *SMALL).items():
        ours = {method: timed(kcn.solve, instance, method) for method in speedups}
        try:
            cost, gap, seconds = in_child(run_scip, instance)
        except BrokenProcessPool:
            row(name, "SCIP crashed, and the instance is left out of the medians")
            continue
        for method, (solution, own) in ours.items():
            assert solution.status == "optimal", f"{method} did not certify {name}"
            assert (solution.lower_bound or 0) <= cost, f"SCIP beat the bound on {name}"
            speedups[method][name] = seconds / own
        times = [own for _, own in ours.values()]
        row(name, f"{solution.cost:.6g}", *times, seconds, f"{gap:.1g}", speedups["exact"][name])
    header("method", "median speed-up at the paper's size", "on all of the paper's instances")
    for method, ratios in speedups.items():
        large = [ratio for name, ratio in ratios.items() if name.split(":")[0] in PAPER_SIZE]
        row(method, median(large), median(ratios.values()))


if __name__ == "__main__":
    main()
