"""The best known cost and bound of each hard instance, which `benchmarks/hard_table.py` finds."""

import csv
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto
from kcn_pyomo.benchmarking.trials import TrialResult
from kcn_pyomo.costs.named import Cost, cost_name
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.evaluation.results import relative_gap
from kcn_pyomo.network.instance import Instance, tables_of

COST = "queue-size"
_IN_CHECKOUT = Path(__file__).parents[2] / "instances" / "hard.csv"
# In a checkout, the package's file is a link to that one. A wheel gets a copy.
TABLE = _IN_CHECKOUT if _IN_CHECKOUT.exists() else Path(__file__).with_name("hard.csv")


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
