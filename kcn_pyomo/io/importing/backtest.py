"""How much of a plan's promise outlives the drift of popularity, by a test on the log itself.

Each source gets one cache, filled from the log's first half and replayed on its last quarter. The
next period lies further off, so the loss is carried on along a + b exp(-lag / life), fitted to the
hits that a plan from each eighth of the log gets in each other eighth.
"""

import numpy as np

from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.io.demand.demand_table import PairRates

_ENOUGH_ITEMS = 30  # with one count, to trust their number; fewer follow the log but are noisier
_MOST_SMALL_COUNT = 10
_PARTS, _FEWEST_REQUESTS = 8, 400
_LIVES = np.logspace(-1.3, 1.3, 40)  # in lengths of the log
_TILTS = np.linspace(-0.5, 0.5, 101)  # powers of its size by which an item may fade faster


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
    rank = np.arange(len(source)) - source.searchsorted(source)
    part = rank * _PARTS // np.bincount(source)[source]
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
