"""The gradient of the multilinear extension: by sampling, and by series in the loads' moments.

The moments need no `load ** L` expanded. Two rules take a load apart (`Factorisation`). Parts that
share no variable are independent, and a variable that is common to a whole part can be factored
out. That serves all paths that merge toward the link. Only paths of one item that part and meet
again are left to be expanded.

`MomentCircuit` carries the series of E[exp(s * load)] up to s^L. The series of independent parts
multiply, and a variable x with mean y gives E[exp(s (1 - x) R)] = y + (1 - y) E[exp(s R)]. All
terms are positive, so no digits are lost at high orders, as they would be with cumulants.

`VarianceTree` has the second order alone, where means and variances add. Its pass is only as deep
as the longest path, and about ten times faster.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from kcn_pyomo.algorithms.core.methods import ContinuousGreedy
from kcn_pyomo.algorithms.core.problem import Problem
from kcn_pyomo.arrays import Floats, offsets, sum_by
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.network.series import multiply
from kcn_pyomo.settings import SETTINGS

Seed = np.random.Generator | int | None
Streams = list[tuple[frozenset[int], float]]
"""A load: the sum of `weight * product of (1 - x_j)` over pairs of variables and weight."""

_MOST_MONOMIALS = 2_000_000
_NOTHING = 0  # the cell that holds a load of zero


def exponential(load: Floats, order: int) -> Floats:
    """The series of exp(s * load)."""
    power = np.arange(order + 1)[:, None]
    return load**power / special.factorial(power)


class Factorisation:
    """Cells hold loads. A gate's cell is `(1 - x) * (left + right)`, or the sum if x is -1."""

    def __init__(self, forest: Forest, order: int) -> None:
        self.order, self.size = order, forest.size
        self.constant, self.height = array("d", [0.0]), array("q", [0])
        self.gates = array("q")  # cell, left, right, variable
        self.monomials: list[tuple[int, frozenset[int], Floats]] = []
        self.roots = [_NOTHING] * len(forest.base_load)
        by_link = forest.matrix.tocsr()
        variable, parent = forest.variable.tolist(), forest.parent.tolist()

        def prefix(term: int) -> frozenset[int]:
            variables = []
            while term >= 0:
                variables.append(variable[term])
                term = parent[term]
            return frozenset(variables)

        for link, (first, last) in enumerate(pairwise(by_link.indptr.tolist())):
            terms, loads = by_link.indices[first:last].tolist(), by_link.data[first:last].tolist()
            self.roots[link] = self._sum(list(zip(map(prefix, terms), loads, strict=True)))

    def _cell(self, constant: float = 0.0, height: int = 0) -> int:
        self.constant.append(constant)
        self.height.append(height)
        return len(self.height) - 1

    def _gate(self, left: int, right: int, variable: int = -1) -> int:
        cell = self._cell(height=max(self.height[left], self.height[right]) + 1)
        self.gates.extend((cell, left, right, variable))
        return cell

    def _sum(self, streams: Streams) -> int:
        cells = [self._connected(part) for part in _independent_parts(streams)]
        if constant := sum(load for variables, load in streams if not variables):
            cells.append(self._cell(constant))
        while len(cells) > 1:  # in pairs, which keeps the circuit shallow
            paired = [self._gate(a, b) for a, b in zip(cells[::2], cells[1::2], strict=False)]
            cells = paired + cells[2 * len(paired) :]
        return cells[0] if cells else _NOTHING

    def _connected(self, streams: Streams) -> int:
        common = frozenset.intersection(*(variables for variables, _ in streams))
        if not common:
            return self._expanded(streams)
        cell = self._sum([(variables - common, load) for variables, load in streams])
        for variable in common:
            cell = self._gate(cell, _NOTHING, variable)
        return cell

    def _expanded(self, streams: Streams) -> int:
        """exp(s w z) = 1 + z (exp(s w) - 1) for a binary z, multiplied out over the streams."""
        terms = {frozenset[int](): exponential(np.zeros(1), self.order)[:, 0]}
        for variables, load in streams:
            factor = exponential(np.array([load]), self.order)[:, 0]
            factor[0] = 0.0
            for earlier, series in list(terms.items()):
                if series[:-1].any():
                    union, product = earlier | variables, np.convolve(series, factor)[: len(factor)]
                    terms[union] = terms.get(union, 0.0) + product
            if len(self.monomials) + len(terms) > _MOST_MONOMIALS:
                raise InputError(
                    f"So many paths of one item part and meet again that order {self.order} needs "
                    f"over {_MOST_MONOMIALS:,} monomials. Use a lower order, or sampling."
                )
        cell = self._cell()
        self.monomials += [(cell, union, series) for union, series in terms.items() if union]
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


class MomentCircuit:
    """Each cell holds a series: a constant load's, an expanded load's, or `y + (1 - y) * a * b`."""

    def __init__(self, built: Factorisation) -> None:
        self._size, self._order = built.size, built.order
        self._roots = np.array(built.roots, dtype=np.int64)
        gates = np.frombuffer(built.gates, dtype=np.int64).reshape(-1, 4)
        height = np.frombuffer(built.height, dtype=np.int64)[gates[:, 0]]
        gates = gates[np.argsort(height, kind="stable")].T.copy()
        self._layers = [gates[:, a:b] for a, b in pairwise(offsets(np.bincount(height)[1:]))]
        self._cells = exponential(np.frombuffer(built.constant), built.order)
        self._monomial_cell = np.array([cell for cell, _, _ in built.monomials], dtype=np.int64)
        series = [series for _, _, series in built.monomials]
        self._monomial_series = np.reshape(series, (-1, built.order + 1)).T
        members = [variables for _, variables, _ in built.monomials]
        columns = np.array([j for variables in members for j in variables], dtype=np.int64)
        start = offsets(np.array([len(variables) for variables in members], dtype=np.int64))
        shape = (len(members), built.size)
        self._members = sparse.csr_array((np.ones(len(columns)), columns, start), shape)

    def gradient(self, y: Floats, polynomial: Floats) -> Floats:
        """The gradient of the mean of `sum of polynomial[k, e] * (load_e - base load) ** k`."""
        cells = self._cells.copy()
        stays = np.maximum(1 - y, 1e-30)  # so that a factor can be divided out again
        products = np.exp(self._members @ np.log(stays))
        if len(products):
            np.add.at(cells.T, self._monomial_cell, (self._monomial_series * products).T)
        chance = np.append(y, 0.0)  # gates that only multiply have the variable -1
        joined = []
        for cell, left, right, variable in self._layers:
            joined.append(multiply(cells[:, left], cells[:, right]))
            cells[1:, cell] = joined[-1][1:] * (1 - chance[variable])

        # Backwards. With the powers reversed, the adjoint of a product is again a product.
        adjoint, gradient = np.zeros_like(cells), np.zeros(self._size + 1)
        factorials = special.factorial(np.arange(self._order + 1))[:, None]
        adjoint[:, self._roots] = (polynomial * factorials)[::-1]
        for cell, left, right, variable in reversed(self._layers):
            above, both = adjoint[:, cell], joined.pop()
            np.subtract.at(gradient, variable, (above[::-1][1:] * both[1:]).sum(axis=0))
            above *= 1 - chance[variable]
            adjoint[:, left] = multiply(above, cells[:, right])
            adjoint[:, right] = multiply(above, cells[:, left])
        weight = (adjoint[::-1, self._monomial_cell] * self._monomial_series).sum(axis=0)
        return gradient[:-1] - (self._members.T @ (weight * products)) / stays


class VarianceTree:
    """The links come first, and then, by depth, a part `(1 - x) * R` per factored variable."""

    def __init__(self, built: Factorisation) -> None:
        self._size, self._links = built.size, len(built.roots)
        owner = [0] * len(built.constant)  # the link or part that each cell adds to
        for link, cell in enumerate(built.roots):
            owner[cell] = link
        parents, variables, depths = [0] * self._links, [0] * self._links, [0] * self._links
        gates = np.frombuffer(built.gates, dtype=np.int64).reshape(-1, 4)
        for cell, left, right, variable in gates[::-1].tolist():
            owner[left] = owner[right] = above = owner[cell]
            if variable >= 0:
                owner[left] = owner[right] = len(parents)
                parents.append(above)
                variables.append(variable)
                depths.append(depths[above] + 1)
        order = np.argsort(depths, kind="stable")
        place = np.argsort(order)
        self._parent = place[np.array(parents, dtype=np.int64)[order]]
        self._variable = np.array(variables, dtype=np.int64)[order][self._links :]
        self._constant = sum_by(place[owner[1:]], np.frombuffer(built.constant)[1:], len(order))
        starts = offsets(np.bincount(depths)).tolist()[1:]
        self._layers = [(slice(a, b), self._parent[a:b]) for a, b in pairwise(starts)]

    def gradient(self, y: Floats, polynomial: Floats) -> Floats:
        """As `MomentCircuit.gradient`."""
        links, parts = slice(self._links), slice(self._links, None)
        stays = np.ones(len(self._parent))
        stays[parts] -= y[self._variable]
        spread = stays * (1 - stays)
        mean, variance = self._constant.copy(), np.zeros(len(stays))
        for layer, parent in reversed(self._layers):
            own = mean[layer]
            np.add.at(variance, parent, stays[layer] * variance[layer] + spread[layer] * own * own)
            np.add.at(mean, parent, stays[layer] * own)

        # Backwards: how the polynomial's mean changes with each part's mean and variance.
        by_mean, by_variance = np.empty(len(stays)), np.empty(len(stays))
        by_mean[links] = polynomial[1] + 2 * polynomial[2] * mean[links]
        by_variance[links] = polynomial[2]
        coupling = 2 * spread * mean
        for layer, parent in self._layers:
            above = by_variance[parent]
            by_mean[layer] = stays[layer] * by_mean[parent] + coupling[layer] * above
            by_variance[layer] = stays[layer] * above
        own, parent = mean[parts], self._parent[parts]
        curvature = variance[parts] + (1 - 2 * stays[parts]) * own * own
        return -sum_by(
            self._variable, by_mean[parent] * own + by_variance[parent] * curvature, self._size
        )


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
    pieces = Factorisation(forest, order)
    moments = VarianceTree(pieces) if order == 2 and not pieces.monomials else MomentCircuit(pieces)
    power_series = _shifted(at_zero, forest.base_load)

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
