"""A forecast as the items and rates of an instance."""

from itertools import count as numbers

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, DemandTable, PairRates
from kcn_pyomo.io.demand.forecast import Counts, forecast
from kcn_pyomo.io.importing.sources import Sources, server_sets
from kcn_pyomo.network.records import Item

UNSEEN = "(unseen)"
_MANY_SEEN_ONCE = 0.05  # of the requests; about that many points of hit ratio are over-promised
_FEWEST_TO_JUDGE = 20
_ROOM_MARGIN = 2  # caches that serve unlike sites hold more distinct items than one path has room


def note_items_seen_once(demand: DemandTable, rates: PairRates) -> None:
    if demand.seconds is None:
        return
    totals = sum_by(rates.item, rates.rate * demand.seconds, len(rates.item_names)).round()
    requests, once = totals.sum(), np.count_nonzero(totals == 1)
    if requests >= _FEWEST_TO_JUDGE and once >= _MANY_SEEN_ONCE * requests:
        warn(
            f"{demand.name}: {once / requests:.0%} of the requests are for objects seen once, so a "
            "plan from these counts promises more than it will keep. --forecast allows for that."
        )


def tomorrow(
    demand: DemandTable, rates: PairRates, items: list[Item], sources: Sources, room: int
) -> tuple[PairRates, list[Item], dict[str, float]]:
    """The rates expected next, the items with those for unseen traffic, and figures to show.

    `room` is the most that the caches of one source hold.
    """
    if demand.seconds is None:
        raise InputError(
            f"--forecast needs counts of requests, but {demand.name} states rates. Give a log, or "
            "a table of whole counts with its --duration."
        )
    count = (rates.rate * demand.seconds).round()
    if not count.any():
        raise InputError(f"--forecast needs requests, but {demand.name} counts none.")
    size = np.array([item.size for item in items], float)
    sets, group = server_sets(items)
    counts = Counts(rates.source[count > 0], rates.item[count > 0], count[count > 0])
    totals = sum_by(rates.item, count, len(items))
    likely = _might_be_cached(totals, size, room, MOST_PAIRS // (2 * len(rates.source_names)))
    expected = forecast(counts, group, sources.reach(sets), likely)

    used = np.flatnonzero(expected.rest.any(axis=0))
    weight = sum_by(group, expected.rest_by_item, len(sets))
    mean_size = sum_by(group, expected.rest_by_item * size, len(sets))[used] / weight[used]
    taken = set(rates.item_names)
    names = (name for n in numbers(1) if (name := f"{UNSEEN} {n}".removesuffix(" 1")) not in taken)
    unseen = [
        Item(next(names), sets[own], size=round(mean), cacheable=False)
        for own, mean in zip(used.tolist(), mean_size.tolist(), strict=True)
    ]
    source, nth = np.nonzero(expected.rest[:, used])
    ahead = PairRates(
        rates.source_names,
        [*rates.item_names, *(str(item.id) for item in unseen)],
        np.concatenate([expected.pairs.source, source]),
        np.concatenate([expected.pairs.item, len(items) + nth]),
        np.concatenate([expected.pairs.count, expected.rest[source, used[nth]]]) / demand.seconds,
    )
    figures = {
        "unseen_share": float(np.count_nonzero(totals == 1) / count.sum()),
        "uncacheable_share": float(expected.rest.sum() / count.sum()),
    }
    return ahead, items + unseen, figures


def _might_be_cached(totals: Floats, size: Floats, room: int, most: int) -> Mask:
    """Queues reward a byte of cache by its item's requests, and latency by requests per byte."""
    likely = np.zeros(len(totals), bool)
    for merit in (totals, totals / size):
        order: Ints = np.argsort(-merit, kind="stable")
        order = order[size[order] <= room]
        likely[order[np.cumsum(size[order]) - size[order] < _ROOM_MARGIN * room][:most]] = True
    return likely
