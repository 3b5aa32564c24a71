"""SCIP on the nonlinear model of M/M/1 queue sizes. A template for other solvers.

pip install pyscipopt
kcn bench geant --method solvers/scip.py:solve -o results/scip
"""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

from pyscipopt import Model, quickprod, quicksum

import kcn_pyomo as kcn


def solve(instance: kcn.Instance) -> dict[Hashable, list[Hashable]]:
    return optimise(instance)[0]


def optimise(
    instance: kcn.Instance, gap: float = 1e-4, time_limit: float = 120.0
) -> tuple[dict[Hashable, list[Hashable]], float]:
    """The best placement that SCIP finds, and the gap that it reaches."""
    if any(link.queue != "M/M/1" for link in instance.links):
        raise ValueError("This model is for M/M/1 links only.")
    model: Any = Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": time_limit})
    # The variables say what a cache lacks, so that a miss is one product and not 2^n terms.
    lacks: dict[tuple[Hashable, Hashable], Any] = {}
    arrivals = defaultdict(list)
    for request in instance.requests:
        missed = []
        for near, far in pairwise(request.path or ()):
            if (near, request.item) not in lacks:
                lacks[near, request.item] = model.addVar(vtype="B")
            missed.append(lacks[near, request.item])
            arrivals[far, near].append(request.rate * quickprod(missed))

    placement, stored = instance.pinned, defaultdict(list)
    for (node, item), variable in lacks.items():
        if item in placement.get(node, ()):
            model.chgVarUb(variable, 0)
        else:
            stored[node].append(1 - variable)
    for node, items in stored.items():
        model.addCons(quicksum(items) <= instance.capacity[node] - len(placement.get(node, ())))

    sizes = []
    for link in instance.links:
        if flows := arrivals.get((link.source, link.target)):
            load, size = model.addVar(lb=0, ub=1 - 1e-6), model.addVar(lb=0)
            model.addCons(load == quicksum(flows) / link.service_rate)
            model.addCons(size >= (1 - load) ** -1 - 1)
            sizes.append(size)
    model.setObjective(quicksum(sizes))
    model.optimize()
    if model.getNSols() == 0:
        raise ValueError(f"SCIP found no stable placement ({model.getStatus()}).")
    for (node, item), variable in lacks.items():
        if model.getVal(variable) < 0.5 and item not in placement.setdefault(node, []):
            placement[node].append(item)
    return placement, model.getGap()
