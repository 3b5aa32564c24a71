"""The gradient of the multilinear extension: by sampling, and by series in the loads' moments.

The moments need no `load ** L` expanded. Two rules take a load apart. Parts that share no variable
are independent, and a variable that is common to a whole part can be factored out. That serves all
paths that merge toward the link. Only paths of one item that part and meet again are expanded.

`MomentCircuit` carries the series of E[exp(s * load)] up to s^L. The series of independent parts
multiply, and a variable x with mean y gives E[exp(s (1 - x) R)] = y + (1 - y) E[exp(s R)]. All
terms are positive, so no digits are lost at high orders, as they would be with cumulants.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy
from kcn_pyomo.algorithms.core.search import Problem
from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS

Seed = np.random.Generator | int | None
Streams = list[tuple[frozenset[int], float]]
"""A load: the sum of `weight * product of (1 - x_j)` over pairs of variables and weight."""

_MOST_MONOMIALS = 2_000_000


def exponential(load: Floats, order: int) -> Floats:
    """The series of exp(s * load), along a new last axis."""
    power = np.arange(order + 1)
    return load[..., None] ** power / special.factorial(power)


class MomentCircuit:
    """A cell holds the series of a load, which starts as a constant or as expanded monomials.

    Each gate adds `(1 - x) * inner` to a cell, or the inner cell itself if its variable is -1.
    """

    def __init__(self, forest: Forest, order: int) -> None:
        self._order, self._constant = order, array("d")  # per cell
        self._gates = array("q")  # cell, inner, variable; after the gates of its inner cell
        self._monomials: list[tuple[int, frozenset[int], Floats]] = []
        by_link, roots = forest.matrix.tocsr(), []
        variable, parent = forest.variable.tolist(), forest.parent.tolist()

        def prefix(term: int) -> frozenset[int]:
            variables = []
            while term >= 0:
                variables.append(variable[term])
                term = parent[term]
            return frozenset(variables)

        for first, last in pairwise(by_link.indptr.tolist()):
            terms, loads = by_link.indices[first:last].tolist(), by_link.data[first:last].tolist()
            roots.append(self._cell(list(zip(map(prefix, terms), loads, strict=True))))
        self._roots = np.array(roots, dtype=np.int64)
        self._factorials = special.factorial(np.arange(order + 1))
        self._cells = exponential(np.frombuffer(self._constant), order)
        self._monomial_cell = np.array([cell for cell, _, _ in self._monomials], dtype=np.int64)
        self._monomial_series = np.reshape([s for _, _, s in self._monomials], (-1, order + 1))
        cells = [(at, j) for at, (_, members, _) in enumerate(self._monomials) for j in members]
        entries = np.ones(len(cells)), np.array(cells, dtype=np.int64).reshape(-1, 2).T
        self._members = sparse.csr_array(entries, (len(self._monomials), forest.size))

    def gradient(self, y: Floats, polynomial: Floats) -> Floats:
        """The gradient of the mean of `sum of polynomial[k, e] * (load_e - base load) ** k`."""
        cells, adjoint = self._cells.copy(), np.zeros(self._cells.shape)
        stays = np.maximum(1 - y, 1e-30)  # so that a factor can be divided out again
        if self._monomials:
            means = self._monomial_series * np.exp(self._members @ np.log(stays))[:, None]
            np.add.at(cells, self._monomial_cell, means)
        adjoint[self._roots] = polynomial.T * self._factorials
        gates = np.frombuffer(self._gates, dtype=np.int64).reshape(-1, 3)
        slope = _differentiated(gates, np.append(stays, 1.0), cells, adjoint)[:-1]
        if self._monomials:
            slope += (adjoint[self._monomial_cell] * means).sum(axis=1) @ self._members / stays
        return -slope

    def _cell(self, streams: Streams) -> int:
        cell = len(self._constant)
        self._constant.append(sum(load for variables, load in streams if not variables))
        for part in _independent_parts(streams):
            common = frozenset.intersection(*(variables for variables, _ in part))
            rest = [(variables - common, load) for variables, load in part]
            inner = self._cell(rest) if common else self._expanded(part)
            *others, last = common or [-1]
            for variable in others:
                self._gates.extend((outer := self._cell([]), inner, variable))
                inner = outer
            self._gates.extend((cell, inner, last))
        return cell

    def _expanded(self, streams: Streams) -> int:
        """exp(s w z) = 1 + z (exp(s w) - 1) for a binary z, multiplied out over the streams."""
        terms = {frozenset[int](): exponential(np.zeros(()), self._order)}
        for variables, load in streams:
            factor = exponential(np.array(load), self._order)
            factor[0] = 0.0
            for earlier, series in list(terms.items()):
                if series[:-1].any():
                    union, product = earlier | variables, np.convolve(series, factor)[: len(factor)]
                    terms[union] = terms.get(union, 0.0) + product
            if len(self._monomials) + len(terms) > _MOST_MONOMIALS:
                raise InputError(
                    f"So many paths of one item part and meet again that order {self._order} needs "
                    f"over {_MOST_MONOMIALS:,} monomials. Use a lower order, or sampling."
                )
        cell = self._cell([])
        self._monomials += [(cell, union, series) for union, series in terms.items() if union]
        return cell


def _independent_parts(streams: Streams) -> list[Streams]:
    """Group the streams that are connected through shared variables."""
    users = defaultdict(list)
    for index, (variables, _) in enumerate(streams):
        for variable in variables:
            users[variable].append(index)
    parts, seen = [], set[int]()
    for start, (variables, _) in enumerate(streams):
        if variables and start not in seen:
            seen.add(start)
            members = [start]
            for member in members:
                for variable in streams[member][0]:
                    fresh = [other for other in users.pop(variable, ()) if other not in seen]
                    seen.update(fresh)
                    members += fresh
            parts.append([streams[member] for member in members])
    return parts


@kernel()
def _differentiated(gates: Ints, stays: Floats, cells: Floats, adjoint: Floats) -> Floats:
    """Run the gates, pass the roots' adjoints back, and return the slope in `stays`."""
    terms, slope = cells.shape[1], np.zeros(len(stays))
    before = np.ones((len(gates), terms))  # each gate's cell, as it found it
    for at in range(len(gates)):
        cell, inner, chance = gates[at, 0], gates[at, 1], stays[gates[at, 2]]
        for power in range(1, terms):
            before[at, power], added = cells[cell, power], 0.0
            for k in range(power):
                added += before[at, k] * cells[inner, power - k]
            cells[cell, power] += chance * added
    for at in range(len(gates) - 1, -1, -1):
        cell, inner, variable = gates[at, 0], gates[at, 1], gates[at, 2]
        for power in range(1, terms):
            to_inner, to_before = adjoint[cell, power], 0.0
            for k in range(1, terms - power):
                to_inner += adjoint[cell, power + k] * before[at, k]
                to_before += adjoint[cell, power + k] * cells[inner, k]
            slope[variable] += to_inner * cells[inner, power]
            adjoint[inner, power] = to_inner * stays[variable]
            adjoint[cell, power] += to_before * stays[variable]
    return slope


def gradient_of(problem: Problem, method: ContinuousGreedy) -> Callable[[Floats, Seed], Floats]:
    if method.gradient == "sampling":
        return sampling_gradient(problem, method.samples)
    series = series_gradient(problem, method.order, about_zero=method.gradient == "power-series")
    return lambda y, _: series(y)


def series_gradient(problem: Problem, order: int, about_zero: bool) -> Callable[[Floats], Floats]:
    """Replace each cost by its series about the mean load (Taylor) or about 0 (power series)."""
    forest, costs = problem.forest, problem.costs
    at_zero = costs.taylor(np.zeros(len(forest.base_load)), order)
    if order == 1:

        def first_order(y: Floats) -> Floats:
            slope = at_zero[1] if about_zero else costs.tangents(forest.loads_at(y)).slope
            return forest.savings(y, slope)

        return first_order
    moments, power_series = MomentCircuit(forest, order), _shifted(at_zero, forest.base_load)

    def higher_order(y: Floats) -> Floats:
        if about_zero:
            return -moments.gradient(y, power_series)
        centre = forest.loads_at(y)
        about_base = _shifted(costs.taylor(centre, order), forest.base_load - centre)
        return -moments.gradient(y, about_base)

    return higher_order


def _shifted(polynomial: Floats, offset: Floats) -> Floats:
    """The coefficients of `h -> polynomial(offset + h)`."""
    shifted = np.zeros_like(polynomial)
    for power, coefficient in enumerate(polynomial):
        lower = np.arange(power + 1)[:, None]
        ways = np.array([[float(math.comb(power, below))] for below in range(power + 1)])
        shifted[: power + 1] += coefficient * ways * offset ** (power - lower)
    return shifted


def sampling_gradient(problem: Problem, samples: int) -> Callable[[Floats, Seed], Floats]:
    """Average each variable's exact marginal gain over placements drawn from y."""
    forest, costs, coverage = problem.forest, problem.costs, problem.coverage
    reach = coverage.reach(np.arange(forest.size))
    streams, links = len(coverage.load), reach.group_link
    ones = np.ones(len(reach.stream), dtype=np.float32)
    stopped_by = sparse.csr_array((ones, (reach.stream, reach.owner)), (streams, forest.size))
    on_link = sparse.csr_array(
        (coverage.load, (coverage.link, np.arange(streams))), (len(forest.base_load), streams)
    )
    in_group = sparse.csr_array((reach.load, (reach.group, reach.stream)), (len(links), streams))
    batch = max(1, SETTINGS.sample_cells // max(len(links), 1))

    def cost(load: Floats, link: np.ndarray) -> Floats:
        flat = np.maximum(load, 0.0).ravel()
        return costs.value(flat, np.repeat(link, load.shape[1])).reshape(load.shape)

    def gradient(y: Floats, seed: Seed) -> Floats:
        gains, rng = np.zeros(len(links)), np.random.default_rng(seed)
        for done in range(0, samples, batch):
            held = rng.random((forest.size, min(batch, samples - done))) < y[:, None]
            holders = stopped_by @ held.astype(np.float32)
            missing = (holders == 0).astype(np.float64)
            load = forest.base_load[:, None] + on_link @ missing
            # A held item decides the streams that it alone stops; another, those that none stops.
            holds = held[reach.group_owner]
            shift = holds * (in_group @ (holders == 1).astype(np.float64)) - in_group @ missing
            now = cost(load, np.arange(len(load)))[links]
            gains += np.abs(cost(load[links] + shift, links) - now).sum(axis=1)
        return reach.per_variable(gains) / samples

    return gradient
