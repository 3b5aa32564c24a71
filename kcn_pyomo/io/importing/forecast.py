"""The requests to expect in the next period, from the counts of this one.

Counts overfit in two ways. Across items, those seen were luckier than those not seen, which the
Good-Turing estimate mends. Across sites, an item's few requests fell where they did largely by
chance, which shrinking towards the sites' shares of all requests mends. And popularity drifts,
which a backtest measures.

In the backtest each source gets one cache, filled from the log's first half and replayed on its
last quarter. The next period lies further off, so the loss is carried on along a + b exp(-lag /
life), fitted to the hits that a plan from each eighth of the log gets in each other eighth.
"""

from itertools import count as numbers
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, rank_in_group, sum_by
from kcn_pyomo.errors import InputError, warn
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, DemandTable, PairRates
from kcn_pyomo.io.importing.joining import Sources
from kcn_pyomo.io.text.table import numbered
from kcn_pyomo.network.records import Item

UNSEEN = "(unseen)"
_MANY_SEEN_ONCE = 0.05  # of the requests; about that many points of hit ratio are over-promised
_FEWEST_TO_JUDGE = 20
_ROOM_MARGIN = 2  # caches that serve unlike sites hold more distinct items than one path has room
_STRENGTHS = np.logspace(-3, 5, 33)
_GROWTHS = (0.0, 0.5, 1.0)
_LEAST_BLENDED = 0.02  # of an item's requests; less is not worth a request class at every site
_ENOUGH_ITEMS = 30  # with one count, to trust their number; fewer follow the log but are noisier
_MOST_SMALL_COUNT = 10
_PARTS, _FEWEST_REQUESTS = 8, 400
_LIVES = np.logspace(-1.3, 1.3, 40)  # in lengths of the log
_TILTS = np.linspace(-0.5, 0.5, 101)  # powers of its size by which an item may fade faster


def note_items_seen_once(demand: DemandTable, rates: PairRates) -> None:
    totals = sum_by(rates.item, _whole(rates.rate * (demand.seconds or 0)), len(rates.item_names))
    requests, once = totals.sum(), np.count_nonzero(totals == 1)
    if requests >= _FEWEST_TO_JUDGE and once >= _MANY_SEEN_ONCE * requests:
        warn(
            f"{demand.name}: {once / requests:.0%} of the requests are for objects seen once, so a "
            "plan from these counts promises more than it will keep. --forecast allows for that."
        )


def _whole(counts: Floats) -> Floats:
    """Ranges that make up a part of an object are one request for it."""
    return np.ceil(counts - 1e-6).clip(0)


def next_period(
    demand: DemandTable, rates: PairRates, items: list[Item], sources: Sources, room: int
) -> tuple[PairRates, list[Item], dict[str, Any]]:
    """The rates expected next, the items with those for unseen traffic, and figures to show.

    Each source keeps its total. `room` is the most that the caches of one source hold.
    """
    if demand.seconds is None:
        raise InputError(
            f"--forecast needs counts of requests, but {demand.name} states rates. Give a log, or "
            "a table of whole counts with its --duration."
        )
    count = _whole(rates.rate * demand.seconds)
    if not count.any():
        raise InputError(f"--forecast needs requests, but {demand.name} counts none.")
    size = np.array([item.size for item in items], float)
    fits = np.array([item.cacheable for item in items]) & (size <= room)
    sets, group = numbered(item.servers for item in items)
    total = sum_by(rates.item, count, len(items))
    # Queues reward a byte of cache by its item's requests, and latency by requests per byte.
    most = MOST_PAIRS // (2 * len(rates.source_names))
    likely = most_requested(total * fits, size, _ROOM_MARGIN * room, most)
    likely |= most_requested(total * fits / size, size, _ROOM_MARGIN * room, most)
    seen = rates.source[count > 0], rates.item[count > 0], count[count > 0]
    reach = sources.reach(sets)
    (source, item, expected), rest, rest_by_item = _steady(*seen, group, reach, likely)

    rate_of_one = sum_by(rates.item, rates.rate, len(items)) / np.maximum(total, 1)
    weight = sum_by(group, rest_by_item, len(sets))
    rest_by_item *= rate_of_one
    rest *= sum_by(group, rest_by_item, len(sets)) / np.where(weight > 0, weight, 1)
    retention, tested = backtest(rates, size, fits, room)
    lost = (rate := expected * rate_of_one[item]) * (1 - retention[item])
    np.add.at(rest, (source, group[item]), lost)
    rest_by_item += sum_by(item, lost, len(items))

    taken, used = set(rates.item_names), np.flatnonzero(rest.any(axis=0))
    names = (name for n in numbers(1) if (name := f"{UNSEEN} {n}".removesuffix(" 1")) not in taken)
    volume, weight = (sum_by(group, rest_by_item * x, len(sets))[used] for x in (size, 1))
    unseen = [
        Item(next(names), sets[own], size=round(mean), cacheable=False)
        for own, mean in zip(used.tolist(), (volume / weight).tolist(), strict=True)
    ]
    asker, nth = np.nonzero(rest[:, used])
    ahead = PairRates(
        rates.source_names,
        [*rates.item_names, *(str(item.id) for item in unseen)],
        np.concatenate([source, asker]),
        np.concatenate([item, len(items) + nth]),
        np.concatenate([rate - lost, rest[asker, used[nth]]]),
    )
    figures = {
        "unseen_share": float(np.count_nonzero(total == 1) / count.sum()),
        "uncacheable_share": float(rest.sum() / ahead.rate.sum()),
        "drift_share": float(lost.sum() / ahead.rate.sum()),
        "backtest": tested,
    }
    return ahead, items + unseen, figures


def _steady(
    source: Ints, item: Ints, count: Floats, group: Ints, reach: Mask, likely: Mask
) -> tuple[tuple[Ints, Ints, Floats], Floats, Floats]:
    """The pairs' counts if nothing drifts, and the rest: by source and group, and by item.

    Each item is in a `group`, and `reach` says which groups each source may ask for. Only `likely`
    items are listed at sources that did not ask for them. The rest is for the other such pairs,
    and for unseen items, which are taken to be like those seen once.
    """

    def table(values: Floats) -> Floats:
        return sum_by(source * groups + group[item], values, reach.size).reshape(reach.shape)

    sources, groups = reach.shape
    total, of_source = sum_by(item, count, len(group)), sum_by(source, count, sources)
    share = of_source[:, None] * reach
    share /= np.maximum(share.sum(axis=0), 1)
    own_share, unseen = share[source, group[item]], table((total[item] == 1).astype(float))

    # Item i's requests come from source s in proportion to count[s, i] + strength[i] * share[s].
    factor, growth = _blend_strength(count, total[item], own_share)
    strength = factor * np.maximum(total, 1) ** growth
    per_count = discounted(total) / (total + strength)
    blended, elsewhere = per_count * strength, 1 - sum_by(item, own_share, len(group))
    filled = likely & (strength * elsewhere > _LEAST_BLENDED * (total + strength))
    chosen, missing = np.flatnonzero(filled), np.ones((sources, np.count_nonzero(filled)), bool)
    missing[source[filled[item]], np.searchsorted(chosen, item[filled[item]])] = False
    more, nth = np.nonzero(missing)
    source, item = np.append(source, more), np.append(item, chosen[nth])
    own_share = share[source, group[item]]
    count = np.pad(count, (0, len(more))) * per_count[item] + blended[item] * own_share

    unlisted_by_item = np.where(filled | (elsewhere < 1e-9), 0, blended)
    unlisted = share * sum_by(group, unlisted_by_item, groups)
    unlisted -= table(unlisted_by_item[item] * own_share)
    unlisted[unlisted < 1e-9] = 0
    known = sum_by(source, count, sources) + unlisted.sum(axis=1)
    scale = (of_source - unseen.sum(axis=1)) / np.where(known > 0, known, 1)
    count *= scale[source]
    pairs = source[count > 0], item[count > 0], count[count > 0]
    return pairs, unseen + unlisted * scale[:, None], (total == 1) + unlisted_by_item * elsewhere


def _blend_strength(count: Floats, total: Floats, share: Floats) -> tuple[float, float]:
    """The sources' overall shares weigh as much as a * total ** b of an item's requests.

    This is the (a, b) that best predicts each request's source from the others.
    """
    telling = np.column_stack([count, total, share])[total > 1]
    rows, times = np.unique(telling, axis=0, return_counts=True)
    own, whole, share = rows.T

    def likelihood(choice: tuple[float, float]) -> float:
        strength = choice[0] * whole ** choice[1]
        return float((times * own) @ np.log((own - 1 + strength * share) / (whole - 1 + strength)))

    return max(((f, g) for f in _STRENGTHS for g in _GROWTHS), key=likelihood)


def backtest(
    rates: PairRates, size: Floats, fits: Mask, room: int
) -> tuple[Floats, dict[str, list[float]] | None]:
    """The share of its requests that each item keeps, and the test's hit and byte hit ratios."""
    trace, everything = rates.trace, np.ones(len(size))
    if trace is None or len(trace.sample) < _FEWEST_REQUESTS or len(trace.times) < _PARTS:
        return everything, None
    pairs, sample = np.unique(trace.sample, return_inverse=True)
    item, room = rates.item[pairs], room * len(np.unique(rates.source[pairs]))
    # Each source's requests are cut on their own, as its busy hours may not be the others'.
    source = np.sort(rates.source[pairs][sample])
    sample = sample[np.argsort(rates.source[pairs][sample], kind="stable")]
    part = rank_in_group(source) * _PARTS // np.bincount(source)[source]
    parts = np.array([np.bincount(sample[part == n], minlength=len(pairs)) for n in range(_PARTS)])
    weights = np.stack([np.ones(len(pairs)), size[item]])

    def plan(counts: Floats) -> Mask:
        return most_requested(counts * fits[item], size[item], room, len(pairs))

    first, last = parts[: _PARTS // 2].sum(axis=0), parts[-_PARTS // 4 :].sum(axis=0)
    if not parts.any(axis=1).all():  # every source has only a few requests
        return everything, None
    held = plan(first)
    promised = weights @ (discounted(first) * held) / (weights @ first)
    replayed = weights @ (last * held) / (weights @ last)
    tested = {"promised": promised.tolist(), "replayed": replayed.tolist()}
    variance = 2 * (weights * (held - replayed[:, None])) ** 2 @ last / (weights @ last) ** 2
    if (promised - replayed <= 2 * np.sqrt(variance) + 1e-9).all():  # as chance would have it
        return everything, tested
    hits = np.array([parts @ plan(part) for part in parts], float)
    kept = np.minimum(replayed / promised * _further_on(hits), 1)
    # One factor and one power of the size give the plan both its hits and its bytes.
    shares = weights * parts.sum(axis=0) * plan(parts.sum(axis=0))
    shares /= shares.sum(axis=1, keepdims=True)
    means = np.array([shares @ size[item] ** -tilt for tilt in _TILTS])
    best = np.argmin(abs(means[:, 1] / means[:, 0] * kept[0] - kept[1]) + 1e-9 * abs(_TILTS))
    retention = np.minimum(kept[0] / means[best, 0] * size ** -_TILTS[best], 1)
    return np.where(fits, retention, 1), tested


def _further_on(hits: Floats) -> float:
    """What a plan keeps in the next period after a replay's warm-up, over what it kept here."""
    from scipy.optimize import nnls  # slow to import

    lag = abs(np.subtract.outer(*[np.arange(_PARTS) / _PARTS] * 2))
    shapes = (np.column_stack([lag[lag > 0] ** 0, np.exp(-lag[lag > 0] / x)]) for x in _LIVES)
    fits = zip((nnls(shape, hits[lag > 0]) for shape in shapes), _LIVES, strict=True)
    ((lasting, fading), _), life = min(fits, key=lambda fit: fit[0][1])

    def mean(planned: tuple[float, float], replayed: tuple[float, float]) -> float:
        lags = np.subtract.outer(np.linspace(*planned, 33), np.linspace(*replayed, 33))
        return lasting + fading * np.exp(-abs(lags) / life).mean() + 1e-12

    half, whole = (0, 0.5), (0, 1)
    return mean(whole, (1.25, 2)) / mean(whole, whole) / (mean(half, (0.75, 1)) / mean(half, half))


def most_requested(merit: Floats, size: Floats, room: int, most: int) -> Mask:
    """At `most` so many of those with any merit, the best first, until they fill the room."""
    order = np.argsort(-merit, kind="stable")[: min(most, np.count_nonzero(merit))]
    chosen = np.zeros(len(merit), bool)
    chosen[order[np.cumsum(size[order]) - size[order] < room]] = True
    return chosen


def discounted(total: Floats) -> Floats:
    """The requests to expect for items that had these, by the Good-Turing estimate.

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
