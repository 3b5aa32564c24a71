"""The best known cost and bound of each hard instance, in `instances/hard.csv`.

To remake the table in a checkout: python -m kcn_pyomo.benchmarking.hard_suite [--proofs DIR]
"""

import argparse
import csv
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.benchmarking.bench_files import write_table
from kcn_pyomo.benchmarking.bench_rows import is_below
from kcn_pyomo.benchmarking.trials import TrialResult
from kcn_pyomo.costs.named import Cost, cost_name
from kcn_pyomo.errors import InputError, SolverError, warn
from kcn_pyomo.evaluation.results import relative_gap
from kcn_pyomo.generators.hard import HARD, hard_instance
from kcn_pyomo.network.instance import Instance, tables_of

COST = "queue-size"
_PROVING = Auto(gap=1e-3)  # a finer gap takes far larger trees for the knapsacks
_IN_CHECKOUT = Path(__file__).parents[2] / "instances" / "hard.csv"
# In a checkout, the package's file is a link to that one. A wheel gets a copy.
_INSTALLED = Path(__file__).with_name("hard.csv")
TABLE = _IN_CHECKOUT if _IN_CHECKOUT.exists() else _INSTALLED


@dataclass(frozen=True)
class Record:
    """A row of the table. `lower_bound` may rest on a solver, and `proved_bound` had a proof."""

    instance: str
    cost: float
    lower_bound: float
    checksum: str
    proved_bound: float = 0.0


def checksum(instance: Instance) -> str:
    """Of all that the cost depends on, to seven digits, as processors differ in the last ones."""
    tables = tables_of(instance)
    links, items, demand, others = tables.links, tables.items, tables.demand, tables.alternatives
    wholes = (
        *(tables.capacity, tables.refill, tables.pinned, tables.current),
        *(items.size, items.cacheable, items.server_set, items.server_start, items.servers),
        *(links.source, links.target, links.queues.channels, links.queues.deterministic),
        *(demand.item, demand.source, demand.route, demand.routes.start, demand.routes.links),
        *(others.routes.start, others.routes.links, others.served_only),
    )
    digest = hashlib.sha256(b"any" * tables.any_route)
    for column in wholes:
        digest.update(column.astype("<i8").tobytes() + b"|")
    for reals in links.queues.service_rate, links.latency, links.price, demand.rate:
        digest.update(reals.astype("<f4").tobytes() + b"|")
    return digest.hexdigest()[:16]


def read_table() -> dict[str, Record]:
    try:
        with TABLE.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        texts = "instance", "checksum"
        values: Any = ({k: v if k in texts else float(v) for k, v in row.items()} for row in rows)
        return {row["instance"]: Record(**row) for row in values}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {TABLE} ({error!r}). Restore it, or reinstall.") from None


def best_known(instance: Instance, cost: Cost) -> TrialResult | None:
    """What the table says of an instance that bears a hard one's name, if it applies."""
    name, record = instance.name, read_table().get(str(instance.name))
    if cost != COST:
        warn(f"The hard suite's table is for {COST}, so optima for {cost_name(cost)} are sought.")
    elif record is None or record.checksum != checksum(instance):
        warn(
            f"{name} does not match the checksum in the hard suite's table, so its optimum is "
            "sought anew, and results do not compare with published ones. Unless you changed it, "
            f"a generator or a library has changed (this is numpy {np.__version__})."
        )
    else:
        closed = relative_gap(record.cost, record.lower_bound) <= Auto().gap
        return TrialResult("optimal" if closed else "feasible", record.cost, record.lower_bound)
    return None


def remade(name: str, old: Record | None, time_limit: float, proofs: Path | None) -> Record:
    """Solve it again. What the table knew of the same instance is kept where it is better.

    A proof is sought for so much work, and not time, so that any machine finds it again.
    """
    instance, proved = hard_instance(name), 0.0
    if proofs is None:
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
    if TABLE == _INSTALLED:
        parser.error("an installed package's table stays as released. Run this in a checkout.")
    for name in sorted(set(given.names) - set(HARD)):
        parser.error(f"{name} is not one of: {', '.join(HARD)}.")
    if given.proofs:
        given.proofs.mkdir(parents=True, exist_ok=True)
    for name in given.names or HARD:
        record = records[name] = remade(name, records.get(name), given.time_limit, given.proofs)
        write_table([vars(records[known]) for known in HARD if known in records], TABLE)
        gap, proved = 1 - record.lower_bound / record.cost, 1 - record.proved_bound / record.cost
        print(f"{name}: cost {record.cost:.6g}, gap {gap:.3%}, proved {proved:.3%}", flush=True)


if __name__ == "__main__":
    main()
