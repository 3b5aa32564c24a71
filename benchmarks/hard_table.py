"""Remake instances/hard.csv: python -m benchmarks.hard_table [NAME]... [--proofs DIR]"""

import argparse
import math
from pathlib import Path

from kcn_pyomo import Auto, SolverError, solve
from kcn_pyomo.benchmarking import bench
from kcn_pyomo.benchmarking.bench import COST, Record, checksum, read_table
from kcn_pyomo.benchmarking.results import is_below, write_table
from kcn_pyomo.generators.families import HARD, MAX_LOADS, hard_instance

_PROVING = Auto(gap=1e-3)  # a finer gap takes far larger trees for the knapsacks


def remade(name: str, old: Record | None, time_limit: float, proofs: Path | None) -> Record:
    """Solve it again. What the table knew of the same instance is kept where it is better.

    A proof is sought for so much work, and not time, so that any machine finds it again.
    """
    instance, proved = hard_instance(name), 0.0
    if name in MAX_LOADS:
        limit = MAX_LOADS[name]
        solution = solve(instance, cost=COST, time_limit=time_limit, survive="both", max_load=limit)
    elif proofs is None:
        solution = solve(instance, cost=COST, time_limit=time_limit)
    else:
        file = proofs / f"{name.removeprefix('hard/')}.json"
        solution = solve(instance, _PROVING, cost=COST, work_limit=time_limit, proof=file)
        proved = solution.lower_bound or 0.0
    cost, bound, digest = solution.cost or math.inf, solution.lower_bound or 0.0, checksum(instance)
    if old is not None and old.checksum == digest:
        cost, bound = min(cost, old.cost), max(bound, old.lower_bound)
        proved = proved if proofs else old.proved_bound
    if is_below(cost, bound):
        raise SolverError(f"{name}: the cost {cost} is below the bound {bound}. One is wrong.")
    return Record(name, cost, bound, digest, proved)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Remake the hard suite's table.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    parser.add_argument("--time-limit", type=float, default=15, metavar="S", help="for each")
    parser.add_argument("--proofs", type=Path, metavar="DIR", help="prove the bounds, into here")
    given, records = parser.parse_args(arguments), read_table()
    for name in sorted(set(given.names) - set(HARD)):
        parser.error(f"{name} is not one of: {', '.join(HARD)}.")
    if given.proofs:
        given.proofs.mkdir(parents=True, exist_ok=True)
    for name in given.names or HARD:
        record = records[name] = remade(name, records.get(name), given.time_limit, given.proofs)
        write_table([vars(records[known]) for known in HARD if known in records], bench.TABLE)
        gap, proved = 1 - record.lower_bound / record.cost, 1 - record.proved_bound / record.cost
        print(f"{name}: cost {record.cost:.6g}, gap {gap:.3%}, proved {proved:.3%}", flush=True)


if __name__ == "__main__":
    main()
