"""What more storage would save, from the relaxation's price of room at each node."""

from collections.abc import Hashable

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.certify import relaxed
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.settings import SETTINGS


def storage_value(
    instance: Instance, cost: Cost = "queue-size", *, time_limit: float | None = None
) -> dict[Hashable, float]:
    """For each cache, an estimate of the cost that one more unit of capacity would save.

    It is empty if no placement is stable, or if the time was too short to begin.
    """
    search = Search(instance, cost, 0.0, Budget(time_limit))
    with relaxed(search, finish=False) as relaxation:
        if relaxation is None or search.bound == np.inf:
            return {}
        for _ in range(3):
            relaxation.advance(SETTINGS.price_steps // 3)
    price, tables = relaxation.best.prices[0].room.tolist(), search.tables
    return {tables.nodes.labels[node]: price[node] for node in np.flatnonzero(tables.capacity)}
