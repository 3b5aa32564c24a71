"""Price every placement and keep the best. A template for methods that call the evaluator.

kcn bench path abilene --method solvers/exhaustive.py:solve -o results/exhaustive
"""

import math
from collections.abc import Hashable, Iterator
from itertools import islice, product

import kcn_pyomo as kcn

MOST_PLACEMENTS = 100_000


def solve(instance: kcn.Instance, cost: str = "queue-size") -> dict[Hashable, list[Hashable]]:
    choices, allowed = [], MOST_PLACEMENTS
    for node in instance.nodes:
        choices.append(list(islice(fillings(instance, node), allowed + 1)))
        allowed //= len(choices[-1])
        if not allowed:
            raise ValueError(
                f"There are over {MOST_PLACEMENTS:,} placements. Use the method exact."
            )
    placements = (dict(zip(instance.nodes, held, strict=True)) for held in product(*choices))
    # The evaluator finds each placement's best routes.
    return min(placements, key=lambda placement: kcn.evaluate(instance, placement, cost).cost)


def fillings(instance: kcn.Instance, node: Hashable) -> Iterator[list[Hashable]]:
    """Caching more never costs more, so it is enough to try full caches of items that pass by."""
    pinned, current = instance.pinned.get(node, []), set(instance.current.get(node, ()))
    detouring = {way["path"][0] for way in instance.alternatives if node in way["path"]}
    if instance.routing == "any":
        detouring = set(instance.nodes)
    passing = {r.item for r in instance.requests if node in (r.path or ()) or r.source in detouring}
    passing -= {*pinned, *instance.uncacheable}

    def fit(items: list[Hashable]) -> bool:
        size = sum(instance.sizes[item] for item in items)
        fetched = sum(instance.sizes[item] for item in items if item not in current)
        return size <= instance.capacity[node] and fetched <= instance.refill.get(node, math.inf)

    useful = [i for i in instance.items if i in passing and node not in instance.servers[i]]
    undecided = [(pinned, [item for item in useful if fit([*pinned, item])])]
    while undecided:
        held, rest = undecided.pop()
        if fit(held + rest):
            yield held + rest
        else:
            more = [*held, rest[0]]
            undecided += [(held, rest[1:]), (more, [i for i in rest[1:] if fit([*more, i])])]
