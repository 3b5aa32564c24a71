"""Price every placement and keep the best. A template for methods that call the evaluator.

kcn bench path abilene --method solvers/exhaustive.py:solve -o results/exhaustive
"""

import math
from collections.abc import Hashable
from itertools import combinations, product

import kcn_pyomo as kcn

MOST_PLACEMENTS = 100_000


def solve(instance: kcn.Instance, cost: str = "queue-size") -> dict[Hashable, list[Hashable]]:
    pinned = {node: instance.pinned.get(node, []) for node in instance.nodes}
    # Caching more never costs more, so it is enough to try full caches of items that pass by.
    choices = []
    for node, held in pinned.items():
        passing = {r.item for r in instance.requests if node in (r.path or ())[:-1]} - set(held)
        useful = [item for item in instance.items if item in passing]
        choices.append((useful, min(instance.capacity[node] - len(held), len(useful))))
    if math.prod(math.comb(len(useful), room) for useful, room in choices) > MOST_PLACEMENTS:
        raise ValueError(f"There are over {MOST_PLACEMENTS:,} placements. Use the method exact.")
    placements = (
        {node: [*held, *extra] for (node, held), extra in zip(pinned.items(), extras, strict=True)}
        for extras in product(*(combinations(useful, room) for useful, room in choices))
    )
    return min(placements, key=lambda placement: kcn.evaluate(instance, placement, cost).cost)
