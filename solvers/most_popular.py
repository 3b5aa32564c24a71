"""Each cache keeps the items most asked for through it. The shortest template.

kcn bench geant --method solvers/most_popular.py:solve -o results/popular
"""

from collections import Counter, defaultdict
from collections.abc import Hashable

import kcn_pyomo as kcn


def solve(instance: kcn.Instance) -> dict[Hashable, list[Hashable]]:
    passing: dict[Hashable, Counter[Hashable]] = defaultdict(Counter)
    for request in instance.requests:
        for node in (request.path or ())[:-1]:  # the last node is the item's server
            passing[node][request.item] += request.rate  # type: ignore[assignment]
    placement = instance.pinned  # a fresh copy, which every placement must contain
    for node, rates in passing.items():
        held = placement.setdefault(node, [])
        others = [item for item, _ in rates.most_common() if item not in held]
        held += others[: instance.capacity[node] - len(held)]
    return placement
