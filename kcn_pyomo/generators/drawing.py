"""What the recipe and the families share: popularity, sizes, and the traffic that sets speeds."""

from collections.abc import Hashable, Sequence

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import check_number
from kcn_pyomo.evaluation.evaluator import traffic
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Item

MOST_ITEMS = 10_000_000
MOST_REQUESTS = 20_000_000
MEDIAN_SIZE = 1_000_000  # bytes: enough digits that rounding to whole numbers changes little
_WIDEST_SIGMA = 4  # beyond it, the sizes of a large catalogue add up to more than 64 bits hold


def zipf(items: int, exponent: float) -> Floats:
    """Each item's share of the requests, the most popular first."""
    weights = np.arange(1.0, items + 1) ** -exponent
    return weights / weights.sum()


def draw_sizes(rng: np.random.Generator, items: int, sigma: float) -> Ints:
    """Lognormal sizes in bytes, or sizes of 1 if `sigma` is 0."""
    check_number("The sigma of the sizes", sigma, zero=True, below=_WIDEST_SIGMA)
    if not sigma:
        return np.ones(items, dtype=np.int64)
    return np.ceil(MEDIAN_SIZE * rng.lognormal(0, sigma, items)).astype(np.int64)


def catalogue(labels: Sequence[Hashable], server: Ints, size: Ints) -> list[Item]:
    """Items i0, i1, ..., each with one server, which is given by its position in `labels`."""
    alone = [(label,) for label in labels]
    rows = enumerate(zip(server.tolist(), size.tolist(), strict=True))
    return [Item(f"i{number}", alone[node], None, size) for number, (node, size) in rows]


def uncached_volume(instance: Instance) -> Floats:
    """Size per second on the busier direction of each link, if each is listed one way only."""
    tables = tables_of(instance)
    return traffic(tables, tables.pinned).volume.reshape(2, -1).max(axis=0)
