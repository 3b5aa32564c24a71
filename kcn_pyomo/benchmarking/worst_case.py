"""A search for the small instance on which a method has its lowest share of the best gain.

It is hill climbing with restarts. The worst instance is then shrunk, and its numbers are rounded,
for as long as that leaves its ratio about the same.
"""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain, combinations, count, islice, pairwise, product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto, ContinuousGreedy, Method, Random
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.algorithms.submodular.continuous import climb
from kcn_pyomo.arrays import Floats
from kcn_pyomo.benchmarking.results import half_width, is_below
from kcn_pyomo.benchmarking.trials import Plugin, Problem, Trial, as_solver
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import check_cost
from kcn_pyomo.errors import InputError, check_count, warn
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.io.atomic import check_writable
from kcn_pyomo.io.instance_file import write_instance
from kcn_pyomo.knapsacks.fractional import best_fractions
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.records import Item, Link, Node, Request

_LOADS = 1e-3, 0.99  # of a link, with empty caches
_PATIENCE = 150  # tries that gain under `_LEEWAY`, before a fresh start
_LEEWAY = 0.001  # and by this much the ratio may rise for a simpler instance
_OPTIMAL = 1 - 1e-6  # a higher ratio is 1, but for rounding
_SEEDS = 1, 2, 4, 16, 64  # a randomised method gets more runs only while the instance is promising,
_PRECISION = 0.02  # and its ratio is not yet known to this
_FRESH_SEEDS = 30, 1000  # the least and the most at the end
_QUICK_STEPS = 30  # of continuous greedy, while searching
_FINISHING = 0.2, 0.1  # shares of the time limit that are left after searching, and simplifying
_MOST_PLACEMENTS = 500  # beyond this, solving is quicker than trying them all


class _Sketch(NamedTuple):
    """Nodes and items are numbers. An item's servers are where its requests' paths end."""

    capacity: dict[int, int]
    requests: tuple[tuple[int, tuple[int, ...], float], ...]  # item, path, rate
    speed: dict[tuple[int, int], float]  # of a step along a path

    def mended(self, rng: np.random.Generator) -> "_Sketch":
        """Paths stop at their first server, requests that are alike are one, and each link has a
        speed that keeps it stable."""
        servers = {(item, path[-1]) for item, path, _ in self.requests}
        rates, flow = defaultdict[Any, float](float), defaultdict[tuple[int, int], float](float)
        for item, path, rate in self.requests:
            if stop := next(at for at, node in enumerate(path) if (item, node) in servers):
                rates[item, path[: stop + 1]] += rate
                for step in pairwise(path[: stop + 1]):
                    flow[step] += rate
        speed = {step: self.speed.get(step) or flow[step] / rng.random() ** 2 for step in flow}
        speed = {e: min(max(speed[e], flow[e] / _LOADS[1]), flow[e] / _LOADS[0]) for e in flow}
        return _Sketch(self.capacity, tuple((i, way, rates[i, way]) for i, way in rates), speed)

    def instance(self) -> Instance:
        asked = [(f"i{i}", [f"n{v}" for v in path], rate) for i, path, rate in self.requests]
        servers = {item: sorted({p[-1] for i, p, _ in asked if i == item}) for item, *_ in asked}
        return Instance(
            [Node(f"n{v}", self.capacity[v]) for v in sorted(set().union(*self.speed))],
            [Link(f"n{far}", f"n{near}", speed) for (near, far), speed in self.speed.items()],
            [Item(item, servers[item]) for item in sorted(servers)],
            [Request(item, None, rate, path) for item, path, rate in asked],
            name="worst case",
        )

    def grown(self, more: int, items: int, rng: np.random.Generator) -> "_Sketch":
        """With so many random requests. The oldest give way beyond three for each item."""
        requests, nodes = list(self.requests), len(self.capacity)
        for _ in range(more):
            path = tuple(rng.permutation(nodes)[: rng.integers(2, min(nodes, 4) + 1)].tolist())
            requests.append((int(rng.integers(items)), path, math.exp(rng.normal())))
        return self._replace(requests=tuple(requests[-3 * items :]))

    def changed(self, items: int, rng: np.random.Generator) -> "_Sketch":
        """A random neighbour. Numbers move on many scales, as the worst cases lie at near ties."""
        if (kind := rng.integers(10)) == 0 or not self.requests:
            return self.grown(1, items, rng)
        node, at = int(rng.integers(len(self.capacity))), int(rng.integers(len(self.requests)))
        factor = float(rng.lognormal(0, 10 ** rng.uniform(-1.7, 0.6)))
        item, path, rate = self.requests[at]
        if kind == 1:
            return self._replace(capacity=self.capacity | {node: int(rng.integers(items))})
        if kind == 2:
            return self._with(at)
        if kind == 3:
            rest, place = [v for v in path if v != node], rng.integers(len(path))
            path = (*rest[:place], node, *rest[place:]) if node not in path else tuple(rest)
        if kind < 6:
            return self._with(at, (item, path, rate * (factor if kind > 3 else 1)))
        step = list(self.speed)[rng.integers(len(self.speed))]
        return self._replace(speed=self.speed | {step: self.speed[step] * factor})

    def simpler(self) -> Iterator["_Sketch"]:
        for at in range(len(self.requests)):
            yield self._with(at)
        for at, (item, path, rate) in enumerate(self.requests):
            for node in path if len(path) > 2 else ():
                shorter = tuple(v for v in path if v != node)
                yield self._with(at, (item, shorter, rate))
        for node, room in self.capacity.items():
            yield self._replace(capacity=self.capacity | {node: max(room - 1, 0)})
        for digits in range(1, 5):
            for at, (item, path, rate) in enumerate(self.requests):
                yield self._with(at, (item, path, float(f"{rate:.{digits}g}")))
            for step, speed in self.speed.items():
                yield self._replace(speed=self.speed | {step: float(f"{speed:.{digits}g}")})

    def _with(self, at: int, *request: tuple[int, tuple[int, ...], float]) -> "_Sketch":
        return self._replace(requests=(*self.requests[:at], *request, *self.requests[at + 1 :]))


class _Judge:
    def __init__(self, method: Method | Plugin, cost: str) -> None:
        self._method, self._cost, self._seeds = method, cost, count()
        self.error, self.randomised = "", isinstance(method, Random | ContinuousGreedy)

    def costs(self, instance: Instance) -> Iterator[float]:
        """Each with a fresh seed, or the search would fit the instance to a few. NaN on failure."""
        problem, last = Problem("", instance, self._cost), None
        for seed in self._seeds:
            result = Trial(problem, self._method, seed, None).run(nullcontext)
            self.randomised |= is_below(last, result.cost) or is_below(result.cost, last)
            last, self.error = result.cost, result.error or self.error
            yield math.nan if last is None else last

    def ratio(self, sketch: _Sketch, to_beat: float) -> float:
        """It is measured well only if it is at most `to_beat`. No instance to keep has infinity."""
        if not sketch.requests:
            return math.inf
        search = Search(instance := sketch.instance(), self._cost, 0.0, Budget())
        if placements := _full_placements(search.forest):
            best = min(_cost_of(search, held) for held in placements)
        else:
            best = solve(instance, Auto(gap=1e-3), cost=self._cost, work_limit=1).cost or 0.0
        if (gain := search.baseline - best) <= 1e-6 * search.baseline:
            return math.inf
        if placements and isinstance(self._method, ContinuousGreedy):
            return (search.baseline - _mean_over_roundings(search, self._method)) / gain
        costs, drawn = list[float](), self.costs(instance)
        for runs in _SEEDS:
            costs += islice(drawn, runs - len(costs))
            ratio = (search.baseline - fmean(costs)) / gain
            # Two standard errors are added, or the luckiest instance would be the one that is kept.
            # They count an optimal run too, as a few runs can all be equal by chance.
            luck = 2 * float(np.std([*costs, best])) / math.sqrt(runs) / gain * self.randomised
            if not ratio <= min(to_beat, _OPTIMAL) or (runs > 1 and luck < _PRECISION):
                break
        return math.inf if math.isnan(ratio) else ratio + luck


def _full_placements(forest: Forest) -> list[list[int]]:
    """The variables that each holds; or nothing, if there are too many."""
    own = [range(*ends) for ends in pairwise(forest.node_start.tolist())]
    counts = np.minimum(np.diff(forest.node_start), forest.slots).tolist()
    few = math.prod(map(math.comb, map(len, own), counts)) <= _MOST_PLACEMENTS
    return [[*chain(*each)] for each in product(*map(combinations, own, counts))] if few else []


def _cost_of(search: Search, held: list[int]) -> float:
    forest, x = search.forest, np.zeros(search.forest.size)
    x[held] = 1.0
    return search.costs.total(forest.loads_at(x))


def _mean_over_roundings(search: Search, method: ContinuousGreedy) -> float:
    """The cost if each node takes its items from a random step of one short run, with no noise.

    Swap rounding does just that at a node with one slot, or with room for all its items but one.
    """
    forest, taken = search.forest, [Counter[tuple[int, ...]]() for _ in search.forest.room]

    def step(weights: Floats) -> Floats:
        held = np.flatnonzero(vertex := best_fractions(forest, weights))
        for node, times in enumerate(taken):
            times[tuple(held[forest.node[held] == node].tolist())] += 1
        return vertex

    climb(search, dataclasses.replace(method, steps=_QUICK_STEPS), step, search.rng)
    return sum(
        math.prod(times[own] / _QUICK_STEPS for times, own in zip(taken, each, strict=True))
        * _cost_of(search, [*chain(*each)])
        for each in product(*taken)
    )


def find_worst_case(
    name: str, file: Path, size: tuple[int, int], cost: str, seed: int, budget: Budget
) -> tuple[Instance, dict[str, Any]]:
    """Write the instance, of at most this `size` in nodes and items, and its proof beside it."""
    check_count("The number of nodes", size[0], 2, 100)
    check_count("The number of items", size[1], 2, 100)
    check_count("The seed", seed)
    check_cost(cost)
    proof, method = file.with_name(f"{file.stem}.proof.json"), as_solver(name)
    check_writable(file)
    check_writable(proof)
    judge, rng = _Judge(method, cost), np.random.default_rng(seed)
    limit = min(budget.remaining, 600)
    with budget.running():
        with budget.reserving(_FINISHING[0] * limit):
            ratio, worst = _climbed(judge, size, rng, budget)
        if ratio == math.inf:
            why = judge.error or f"no cache changed the {cost}."
            raise InputError(f"{name} has no ratio on any instance that was tried: {why}")
        with budget.reserving(_FINISHING[1] * limit):
            instance = _simplified(judge, worst, ratio + _LEEWAY, rng, budget).instance()
        optimum = solve(instance, Auto(gap=1e-9), cost=cost, proof=proof, work_limit=5)
        write_instance(instance, file)
        costs = []
        for each in islice(judge.costs(instance), _FRESH_SEEDS[1]):
            costs.append(each)
            if len(costs) >= _FRESH_SEEDS[0] and (budget.spent or not judge.randomised):
                break
    if judge.error:
        warn(f"{name} failed in some runs, which were left out: {judge.error}")
    costs = [each for each in costs if not math.isnan(each)][: None if judge.randomised else 1]
    if not costs:
        raise InputError(f"{name} failed on {file} with every fresh seed: {judge.error}")
    baseline, best = optimum.baseline_cost or 0.0, optimum.cost or 0.0
    ratios = [(baseline - each) / (baseline - best) for each in costs]
    found: dict[str, Any] = {"ratio": fmean(ratios), "cost": fmean(costs), "best_cost": best}
    found |= {"baseline_cost": baseline, "runs": len(costs), "ratio_ci95": half_width(ratios)}
    return instance, {**found, "proof": str(proof)}


def _climbed(
    judge: _Judge, size: tuple[int, int], rng: np.random.Generator, budget: Budget
) -> tuple[float, _Sketch]:
    nodes, items = size
    empty = _Sketch(dict.fromkeys(range(nodes), 1), (), {})
    worst, ratio, stale = (math.inf, empty), math.inf, 0
    for tries in count():
        # A good method is optimal on most instances and all their neighbours: no slope to climb.
        if stale >= _PATIENCE or ratio > _OPTIMAL:
            ratio, mark, sketch = math.inf, math.inf, empty.grown(3 * items, items, rng).mended(rng)
        new = sketch.changed(items, rng).mended(rng)
        while rng.random() < 0.3 or len(new.requests) < 2:
            new = new.changed(items, rng).mended(rng)
        if (found := judge.ratio(new, ratio)) <= ratio:
            ratio, sketch = found, new
        stale, mark = (0, ratio) if ratio <= mark - _LEEWAY else (stale + 1, mark)
        worst = min(worst, (ratio, sketch), key=lambda each: each[0])
        budget.report(f"{tries:,} instances: the lowest ratio is {worst[0]:.4f}")
        if budget.spent if worst[0] < math.inf else tries > _PATIENCE:
            break
    return worst


def _simplified(
    judge: _Judge, sketch: _Sketch, most: float, rng: np.random.Generator, budget: Budget
) -> _Sketch:
    tried = {repr(sketch)}
    while not budget.spent:
        budget.report("simplifying")
        new = next((s for s in sketch.simpler() if repr(s) not in tried), None)
        if new is None:
            break
        tried |= {repr(new), repr(new := new.mended(rng))}
        if judge.ratio(new, most) <= most:
            sketch = new
    return sketch
