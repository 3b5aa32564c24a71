"""The requests to expect in the next period, from the counts of this one.

Counts overfit in two ways. Across items, those seen were luckier than those not seen, which the
Good-Turing estimate mends. Across sites, an item's few requests fell where they did largely by
chance, which shrinking towards the sites' shares of all requests mends.
"""

from dataclasses import dataclass
from itertools import count as numbers

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, DemandTable, PairRates
from kcn_pyomo.io.importing.sources import Sources, server_sets
from kcn_pyomo.network.records import Item

UNSEEN = "(unseen)"
_MANY_SEEN_ONCE = 0.05  # of the requests; about that many points of hit ratio are over-promised
_FEWEST_TO_JUDGE = 20
_ROOM_MARGIN = 2  # caches that serve unlike sites hold more distinct items than one path has room
_ENOUGH_ITEMS = 30  # with one count, to trust their number; fewer follow the log but are noisier
_MOST_SMALL_COUNT = 10
_STRENGTHS = np.logspace(-3, 5, 33)
_GROWTHS = (0.0, 0.5, 1.0)
_LEAST_BLENDED = 0.02  # of an item's requests; less is not worth a request class at every site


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


@dataclass(frozen=True)
class Counts:
    """Requests for each pair of a source and an item, which are positions."""

    source: Ints
    item: Ints
    count: Floats


@dataclass(frozen=True)
class Forecast:
    """`pairs` and `rest` add up to each source's requests in the log."""

    pairs: Counts
    rest: Floats
    """For each source and group, the requests for unseen items and for unlisted pairs."""
    rest_by_item: Floats
    """How much of the rest is for each item, or for unseen ones like it."""


def forecast(seen: Counts, group: Ints, reach: Mask, likely: Mask) -> Forecast:
    """Each item is in a `group`, and `reach` says which groups each source may ask for.

    Only `likely` items are listed at sources that did not ask for them.
    """
    sources, groups = reach.shape
    total = sum_by(seen.item, seen.count, len(group))
    of_source = sum_by(seen.source, seen.count, sources)
    share = of_source[:, None] * reach
    share /= np.maximum(share.sum(axis=0), 1)
    own_share = share[seen.source, group[seen.item]]

    # Item i's requests come from source s in proportion to count[s, i] + strength[i] * share[s].
    strength = blend_strength(seen, total, own_share)
    per_count = discounted(total) / (total + strength)
    blended = per_count * strength
    elsewhere = 1 - sum_by(seen.item, own_share, len(group))
    filled = likely & (strength * elsewhere > _LEAST_BLENDED * (total + strength)) & (total > 0)
    more_source, more_item = _pairs_not_seen(seen, filled, sources)
    source, item = np.append(seen.source, more_source), np.append(seen.item, more_item)
    from_blend = blended[item] * share[source, group[item]]
    count = from_blend + np.append(seen.count * per_count[seen.item], np.zeros(len(more_item)))

    def table(source: Ints, item: Ints, values: Floats) -> Floats:
        cells = source * groups + group[item]
        return sum_by(cells, values, sources * groups).reshape(sources, groups)

    unlisted_by_item = np.where(filled | (elsewhere < 1e-9), 0, blended)
    unlisted = share * sum_by(group, unlisted_by_item, groups)
    unlisted -= table(source, item, unlisted_by_item[item] * share[source, group[item]])
    unlisted[unlisted < 1e-9] = 0
    unseen = table(seen.source, seen.item, (total[seen.item] == 1).astype(float))
    known = sum_by(source, count, sources) + unlisted.sum(axis=1)
    scale = (of_source - unseen.sum(axis=1)) / np.where(known > 0, known, 1)
    count *= scale[source]
    return Forecast(
        Counts(source[count > 0], item[count > 0], count[count > 0]),
        unseen + unlisted * scale[:, None],
        (total == 1) + unlisted_by_item * elsewhere,
    )


def discounted(total: Floats) -> Floats:
    """The requests to expect for items that had these, by Good and Turing's estimate.

    The items seen r times will together get what those seen r + 1 times had. Where too few items
    share a count to tell, all give up the same amount, as they would under Zipf's law.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    counts, which, items = np.unique(total[total > 0], return_inverse=True, return_counts=True)
    small = 0
    while small < min(_MOST_SMALL_COUNT, len(counts) - 1) and (
        counts[small + 1] == small + 2 and items[small + 1] >= _ENOUGH_ITEMS
    ):
        small += 1
    had = counts * items
    passed_down = had[small] if counts[small] == small + 1 else 0
    expected = counts - passed_down / items[small:].sum()
    expected[:small] = had[1 : small + 1] / items[:small]
    result = np.zeros(len(total))
    result[total > 0] = isotonic_regression(expected, weights=items).x[which]
    return result


def blend_strength(seen: Counts, total: Floats, share: Floats) -> Floats:
    """For each item, how many requests' worth of weight the sources' overall shares get.

    It is the power of the item's count that best predicts each request's source from the others.
    """
    telling = total[seen.item] > 1
    rows, times = np.unique(
        np.column_stack([seen.count, total[seen.item], share])[telling], axis=0, return_counts=True
    )
    own, whole, share = rows.T

    def likelihood(choice: tuple[float, float]) -> float:
        strength = choice[0] * whole ** choice[1]
        return float((times * own) @ np.log((own - 1 + strength * share) / (whole - 1 + strength)))

    factor, growth = max(((f, g) for f in _STRENGTHS for g in _GROWTHS), key=likelihood)
    return factor * np.maximum(total, 1) ** growth


def _pairs_not_seen(seen: Counts, items: Mask, sources: int) -> tuple[Ints, Ints]:
    chosen, among = np.flatnonzero(items), items[seen.item]
    missing = np.ones((sources, len(chosen)), bool)
    missing[seen.source[among], np.searchsorted(chosen, seen.item[among])] = False
    source, nth = np.nonzero(missing)
    return source, chosen[nth]
