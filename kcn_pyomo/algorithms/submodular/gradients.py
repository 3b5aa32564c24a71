"""Estimates of the gradient of the expected gain, when each x_j is 1 with chance y_j."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from kcn_pyomo.algorithms.core.problem import Problem
from kcn_pyomo.algorithms.submodular.moments import Factorisation, MomentCircuit, VarianceTree
from kcn_pyomo.arrays import Floats
from kcn_pyomo.settings import SETTINGS

Gradient = Callable[[Floats], Floats]


def series_gradient(problem: Problem, order: int, *, about_zero: bool) -> Gradient:
    """Replace each cost by its series about the mean load (Taylor) or about 0 (power series)."""
    forest, costs = problem.forest, problem.costs
    zero = np.zeros(len(forest.base_load))
    at_zero = costs.taylor(zero, order)
    if order == 1:

        def first_order(y: Floats) -> Floats:
            z = forest.misses(y)
            slope = at_zero[1] if about_zero else costs.tangents(forest.loads(z)).slope
            return forest.savings(y, z, slope)

        return first_order
    pieces = Factorisation(forest, order)
    moments = VarianceTree(pieces) if order == 2 and not pieces.monomials else MomentCircuit(pieces)
    power_series = _shifted(at_zero, forest.base_load)

    def higher_order(y: Floats) -> Floats:
        if about_zero:
            return -moments.gradient(y, power_series)
        centre = forest.loads(forest.misses(y))
        return -moments.gradient(
            y, _shifted(costs.taylor(centre, order), forest.base_load - centre)
        )

    return higher_order


def _shifted(polynomial: Floats, offset: Floats) -> Floats:
    """The coefficients of `h -> polynomial(offset + h)`."""
    shifted = np.zeros_like(polynomial)
    for power, coefficient in enumerate(polynomial):
        lower = np.arange(power + 1)[:, None]
        ways = np.array([[float(math.comb(power, below))] for below in range(power + 1)])
        shifted[: power + 1] += coefficient * ways * offset ** (power - lower)
    return shifted


def sampling_gradient(problem: Problem) -> Callable[[Floats, int, np.random.Generator], Floats]:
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

    def gradient(y: Floats, samples: int, rng: np.random.Generator) -> Floats:
        gains = np.zeros(len(links))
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
