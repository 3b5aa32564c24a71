"""A search for the small instance on which a method has its lowest share of the best gain.

It is hill climbing with restarts. The worst instance is then shrunk, and its numbers are rounded,
for as long as that leaves its ratio about the same.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import combinations, count, pairwise, product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto, ContinuousGreedy, Method, Random
from kcn_pyomo.algorithms.core.problem import Problem as Compiled
from kcn_pyomo.algorithms.drivers.solving import solve
from kcn_pyomo.benchmarking.bench_rows import half_width, is_below
from kcn_pyomo.benchmarking.trials import Plugin, Problem, Trial, as_solver
from kcn_pyomo.budget import Budget
from kcn_pyomo.costs.named import check_cost
from kcn_pyomo.errors import InputError, check_count, warn
from kcn_pyomo.io.atomic import check_writable
from kcn_pyomo.io.instance_file import write_instance
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.records import Item, Link, Node, Request

_LOADS = 1e-3, 0.99  # of a link, with empty caches
_PATIENCE = 150  # tries that gain under `_LEEWAY`, before a fresh start
_LEEWAY = 0.001  # and by this much the ratio may rise for a simpler instance
_SEEDS = 1, 4, 16, 64  # a randomised method gets more runs only while the instance is promising
_FRESH_SEEDS = 30, 1000  # the least and the most at the end
_QUICK_STEPS = 30  # of continuous greedy, while searching
_FINISHING = 0.2, 0.1  # shares of the time limit that are left after searching, and simplifying
_MOST_PLACEMENTS = 2000  # beyond this, solving is quicker than trying them all


class WorstCase(NamedTuple):
    ratio: float
    cost: float
    best_cost: float
    baseline_cost: float
    runs: int
    ratio_ci95: float | None
    proof: str


class _Sketch(NamedTuple):
    """Nodes and items are numbers. An item's servers are where its requests' paths end."""

    capacity: dict[int, int]
    requests: tuple[tuple[int, tuple[int, ...], float], ...]  # item, path, rate
    speed: dict[tuple[int, int], float]  # of a step along a path

    def mended(self, rng: np.random.Generator) -> "_Sketch":
        """Paths stop at their first server, and each link has a speed that keeps it stable."""
        servers, requests = {(item, path[-1]) for item, path, _ in self.requests}, []
        flow: dict[tuple[int, int], float] = defaultdict(float)
        for item, path, rate in self.requests:
            if stop := next(at for at, node in enumerate(path) if (item, node) in servers):
                requests.append((item, path[: stop + 1], rate))
                for step in pairwise(path[: stop + 1]):
                    flow[step] += rate
        speed = {step: self.speed.get(step) or flow[step] / rng.random() ** 2 for step in flow}
        speed = {e: min(max(speed[e], flow[e] / _LOADS[1]), flow[e] / _LOADS[0]) for e in flow}
        return _Sketch(self.capacity, tuple(requests), speed)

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

    def changed(self, items: int, rng: np.random.Generator) -> "_Sketch":
        """A random neighbour. Numbers move on many scales, as the worst cases lie at near ties."""
        kind, nodes = rng.integers(10 if self.requests else 1), len(self.capacity)
        node, spread = int(rng.integers(nodes)), 10 ** rng.uniform(-1.7, 0.6)
        factor = float(rng.lognormal(0, spread))
        if kind == 0:
            path = tuple(rng.permutation(nodes)[: rng.integers(2, min(nodes, 4) + 1)].tolist())
            new = int(rng.integers(items)), path, math.exp(rng.normal())
            return self._replace(requests=(*self.requests[1 - 3 * items :], new))
        at = int(rng.integers(len(self.requests)))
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
    def __init__(self, method: Method | Plugin, cost: str, first_seed: int = 0) -> None:
        self._method, self._cost = method, cost
        self.error, self._seeds = "", count(first_seed)
        self.randomised = isinstance(method, Random | ContinuousGreedy)  # or when runs differ

    def cost(self, instance: Instance) -> float:
        """With a fresh seed, or the search would fit the instance to a few. NaN on a failure."""
        trial = Trial(Problem("", instance, self._cost), self._method, next(self._seeds), None)
        result = trial.run(nullcontext)
        self.error = result.error or self.error
        return math.nan if result.cost is None else result.cost

    def ratio(self, sketch: _Sketch, to_beat: float) -> float:
        """It is measured well only if it is at most `to_beat`. No instance to keep has infinity."""
        if not sketch.requests:
            return math.inf
        baseline, best = _baseline_and_optimum(instance := sketch.instance(), self._cost)
        if baseline - best <= 1e-6 * baseline:
            return math.inf
        costs: list[float] = []
        for runs in _SEEDS:
            costs += [self.cost(instance) for _ in range(len(costs), runs)]
            self.randomised |= is_below(min(costs), max(costs))
            ratio = (baseline - fmean(costs)) / (baseline - best)
            promising = ratio < to_beat or (self.randomised and runs == 1)
            if not promising or (runs > 1 and not self.randomised):
                break
        # Two standard errors are added, or the luckiest instance would be the one that is kept.
        luck = 2 * float(np.std(costs)) / math.sqrt(runs) / (baseline - best)
        return math.inf if math.isnan(ratio) else ratio + luck


def _baseline_and_optimum(instance: Instance, cost: str) -> tuple[float, float]:
    problem = Compiled(instance, cost)
    forest, links = problem.forest, np.arange(len(problem.meter))
    own = [range(*ends) for ends in pairwise(forest.node_start.tolist())]
    counts = np.minimum(np.diff(forest.node_start), forest.slots).tolist()
    if math.prod(map(math.comb, map(len, own), counts)) > _MOST_PLACEMENTS:
        solution = solve(instance, Auto(gap=1e-3), cost=cost, work_limit=1)
        return solution.baseline_cost or 0.0, solution.cost or 0.0
    full = [sum(each, ()) for each in product(*map(combinations, own, counts))]
    missed = np.ones((len(full) + 1, forest.size))
    missed[np.arange(1, len(missed))[:, None], np.array(full, dtype=np.int64)] = 0.0
    z = np.ones((len(missed), forest.term_count + 1))
    for term, (parent, variable) in enumerate(zip(forest.parent, forest.variable, strict=True)):
        z[:, term] = z[:, parent] * missed[:, variable]
    load = forest.base_load + z[:, :-1] @ forest.matrix.T
    costs = problem.costs.value(load.ravel(), np.tile(links, len(load))).reshape(load.shape).sum(1)
    return float(costs[0]), float(costs.min())


def find_worst_case(
    name: str, file: Path, size: tuple[int, int], cost: str, seed: int, budget: Budget
) -> tuple[Instance, WorstCase]:
    """Write the instance, of at most this `size` in nodes and items, and its proof beside it."""
    check_count("The number of nodes", size[0], 2, 100)
    check_count("The number of items", size[1], 2, 100)
    check_count("The seed", seed)
    check_cost(cost)
    proof, method = file.with_name(f"{file.stem}.proof.json"), as_solver(name)
    check_writable(file)
    check_writable(proof)
    quick, rng, limit = method, np.random.default_rng(seed), min(budget.remaining, 600)
    if isinstance(method, ContinuousGreedy):
        quick = dataclasses.replace(method, steps=_QUICK_STEPS, linear_step="sort")
    judge = _Judge(quick, cost)
    with budget.catching_interrupt():
        with budget.reserving(_FINISHING[0] * limit):
            ratio, worst = _climbed(judge, size, rng, budget)
        if ratio == math.inf:
            why = judge.error or f"no cache changed the {cost}."
            raise InputError(f"{name} has no ratio on any instance that was tried: {why}")
        with budget.reserving(_FINISHING[1] * limit):
            instance = _simplified(judge, worst, ratio + _LEEWAY, rng, budget).instance()
        optimum = solve(instance, Auto(gap=1e-9), cost=cost, proof=proof, work_limit=5)
        write_instance(instance, file)
        final, costs = _Judge(method, cost, 10**9), list[float]()
        for _ in range(_FRESH_SEEDS[1]):
            costs.append(final.cost(instance))
            varies = judge.randomised or is_below(min(costs), max(costs))
            if len(costs) >= _FRESH_SEEDS[0] and (budget.spent or not varies):
                break
    if judge.error or final.error:
        warn(f"{name} failed in some runs, which were left out: {final.error or judge.error}")
    costs = [each for each in costs if not math.isnan(each)][: None if varies else 1]
    if not costs:
        raise InputError(f"{name} failed on {file} with every fresh seed: {final.error}")
    baseline, best = optimum.baseline_cost or 0.0, optimum.cost or 0.0
    ratios = [(baseline - each) / (baseline - best) for each in costs]
    figures = fmean(ratios), fmean(costs), best, baseline, len(costs), half_width(ratios)
    return instance, WorstCase(*figures, str(proof))


def _climbed(
    judge: _Judge, size: tuple[int, int], rng: np.random.Generator, budget: Budget
) -> tuple[float, _Sketch]:
    nodes, items = size
    empty = _Sketch(dict.fromkeys(range(nodes), 1), (), {})
    worst, stale = (math.inf, empty), _PATIENCE
    for tries in count():
        if stale >= _PATIENCE:
            ratio, mark, sketch = math.inf, math.inf, empty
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
