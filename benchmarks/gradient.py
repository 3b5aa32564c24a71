"""The order-2 gradient, beside evaluating the expanded polynomial twice for each variable."""

from collections import defaultdict
from functools import partial
from itertools import combinations_with_replacement, pairwise
from statistics import median
from timeit import repeat

import numpy as np

import kcn_pyomo as kcn
from benchmarks.measure import PAPER_SIZE, both_demands, header, row, timed
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.submodular.gradients import series_gradient
from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget


class ExpandedPolynomial:
    """The sum over links of load + load^2, as arrays of monomials in 1 - x."""

    def __init__(self, search: Search) -> None:
        number = {
            pair: j for j, pair in enumerate(search.tables.labelled_pairs(search.forest.keys))
        }
        rate = {(e.source, e.target): e.service_rate or np.inf for e in search.instance.links}
        loads = defaultdict(list)
        for request in search.instance.requests:
            prefix = frozenset[int]()
            for near, far in pairwise(request.path or ()):
                prefix |= {number[near, request.item]}
                loads[far, near].append((prefix, request.rate / rate[far, near]))
        monomials: dict[frozenset[int], float] = defaultdict(float)
        for terms in loads.values():
            for variables, weight in terms:
                monomials[variables] += weight
            for first, second in combinations_with_replacement(terms, 2):
                monomials[first[0] | second[0]] += (
                    first[1] * second[1] * (1 if first is second else 2)
                )
        self._weights = np.array(list(monomials.values()))
        self._members = np.array([j for variables in monomials for j in variables])
        self._starts = np.cumsum([0, *map(len, monomials)])[:-1]

    def mean(self, y: Floats) -> float:
        products = np.multiply.reduceat((1 - y)[self._members], self._starts)
        return float((self._weights * products).sum())

    def gradient(self, y: Floats) -> Floats:
        at = np.arange(len(y))
        return np.array(
            [self.mean(np.where(at == j, 0, y)) - self.mean(np.where(at == j, 1, y)) for j in at]
        )


def ours(instance: kcn.Instance) -> tuple[Search, Floats, Floats, float]:
    search = Search(instance, "queue-size", 1e-4, Budget())
    y = np.random.default_rng(0).uniform(0, 0.3, search.forest.size)
    gradient = partial(series_gradient(search, 2, about_zero=True), y)
    return search, y, gradient(), min(repeat(gradient, number=1, repeat=20))


def main() -> None:
    speedups = []
    header("instance", "variables", "ours (ms)", "expanded (s)", "expanded / ours")
    for name, instance in both_demands(*PAPER_SIZE).items():
        search, y, gradient, seconds = ours(instance)
        expected, theirs = timed(ExpandedPolynomial(search).gradient, y)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-10)
        speedups.append(theirs / seconds)
        row(name, len(y), seconds * 1e3, theirs, round(speedups[-1]))
    print(f"\nMedian speed-up: {median(speedups):.0f}")
    header("requests", "ours (ms)", "microseconds per request")
    for requests in (1000, 4000, 16_000, 64_000):
        instance = kcn.generate("er", demand="uniform", requests=requests, items=requests * 3 // 10)
        seconds = ours(instance)[3]
        row(f"{requests:,}", seconds * 1e3, seconds / requests * 1e6)


if __name__ == "__main__":
    main()
