"""The terms' half of a primal-dual step: what they make of x, and what x is worth to them.

Each multiplier is kept as a share of a price, so that it stays apt when the links' prices move.
`state` has such figures for each term, in which form they pass to and from a working set.
"""

from abc import ABC, abstractmethod

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, in_parallel, sum_by
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.forest import Forest, Shard
from kcn_pyomo.kernels import kernel
from kcn_pyomo.settings import SETTINGS

_Options = tuple[Ints, Ints, Floats, Floats]
_Claims = tuple[Floats, Ints, Ints, Floats, Floats]


class Multipliers(ABC):
    """`load` is that of the terms as they stand."""

    load: Floats

    @abstractmethod
    def worth(self, slope: Floats) -> Floats:
        """What each variable earns from the multipliers, at these prices of the rows."""

    @abstractmethod
    def rescale(self, slope: Floats) -> Floats:
        """Scale the multipliers' steps anew, and return what they could then pay each variable."""

    @abstractmethod
    def follow(self, x: Floats, pace: float = 1.0) -> None:
        """Move the multipliers, and the terms, after x has moved."""

    @abstractmethod
    def duals(self, slope: Floats) -> Floats:
        """As `lagrangian_bound` takes them."""

    @abstractmethod
    def state_on(self, whole: Loads, image: Ints, slope: Floats) -> Floats:
        """The state for the loads that these are a restriction of, or for these themselves."""


def first_state(compiled: Loads, held: Mask, slope: Floats) -> Floats:
    """A guess: a request that a cache answers pays it half of what that saves."""
    if isinstance(compiled, Forest):
        return compiled.lazily(lambda shard: (shard.misses(held) + 1) / 2)
    price = compiled.term_weights(slope)
    taken = compiled.cheapest_with(held, price)
    shares = np.zeros(compiled.term_count)
    shares[taken] = 1.0
    paid = (price[taken] + compiled.server_price(price)) / 2
    return np.array([shares, _rents(compiled, price, paid)])


def duals_of(compiled: Loads, state: Floats | None, slope: Floats) -> Floats:
    """With no `state`, the highest that pay nothing to any pair."""
    if isinstance(compiled, Forest):
        if state is None:
            return np.zeros(compiled.term_count)
        return compiled.lazily(lambda shard: (shard.transposed @ slope) * state[shard.terms])
    weights = compiled.term_weights(slope)
    rents = 0.0 if state is None else state[1] * _scale(compiled, weights)[compiled.commodity]
    return compiled.least(weights + rents)


def restricted_state(
    whole: Loads, part: Loads, state: Floats, image: Ints, slope: Floats
) -> Floats:
    if isinstance(whole, Choices):
        return state[:, image >= 0]
    paid, weight = np.zeros((2, part.term_count + 1))  # the last is for terms without an image

    def visit(shard: Shard) -> None:
        own, onto = shard.transposed @ slope + 1e-300, image[shard.terms].astype(np.int64)
        np.add.at(weight, onto, own)
        np.add.at(paid, onto, own * state[shard.terms])

    in_parallel(visit, whole.shards)
    return paid[:-1] / weight[:-1]


def multipliers(compiled: Loads, x: Floats, state: Floats) -> Multipliers:
    if isinstance(compiled, Forest):
        return _OfTerms(compiled, x, np.array(state))
    return _OfClaims(compiled, x, state)


class _OfTerms(Multipliers):
    """z_t = max(0, 1 - the sum of x over t's prefix). Its multiplier is a share of t's weight.

    Items are independent once the prices are given, so each shard does all its work in one visit.
    """

    def __init__(self, forest: Forest, x: Floats, share: Floats) -> None:
        self._forest, self._share, self._uncovered = forest, share, 1 - forest.prefix_sums(x)
        self._depth, self._scale = forest.prefix_sums(np.ones(forest.size)), np.ones(len(share))
        self.load = forest.loads(np.maximum(self._uncovered, 0.0))

    def worth(self, slope: Floats) -> Floats:
        return self._earned(slope, self._share)

    def rescale(self, slope: Floats) -> Floats:
        if self._forest.term_count >= SETTINGS.scaled_steps_from:
            # A popular item pays a sliver of its weight. Steps on that scale converge sooner.
            np.add(self._share, SETTINGS.least_step_scale, out=self._scale)
        return self._earned(slope, self._scale)

    def follow(self, x: Floats, pace: float = 1.0) -> None:
        def terms(s: Shard) -> Floats:
            own = self._share, self._scale, self._depth, self._uncovered
            return _step_terms(s.prefix_sums(x), pace, *(each[s.terms] for each in own))

        self.load = self._forest.loads_of(terms)

    def duals(self, slope: Floats) -> Floats:
        return duals_of(self._forest, self._share.copy(), slope)

    def state_on(self, whole: Loads, image: Ints, slope: Floats) -> Floats:
        assert isinstance(whole, Forest)
        share = np.append(self._share, 1.0)
        return whole.lazily(lambda shard: share.take(image[shard.terms]))

    def _earned(self, slope: Floats, share: Floats) -> Floats:
        return self._forest.per_variable(lambda s: (s.transposed @ slope) * share[s.terms])


@kernel()
def _step_terms(
    covered: Floats, pace: float, share: Floats, scale: Floats, depth: Floats, before: Floats
) -> Floats:
    """Raise the shares of the terms that are not covered, and return z."""
    for t in range(len(share)):
        now = 1 - covered[t]
        # Looking ahead by as much again is what makes the steps converge.
        move = (2 * now - before[t]) * pace * scale[t] / depth[t]
        share[t], before[t], covered[t] = min(max(share[t] + move, 0.0), 1.0), now, max(now, 0.0)
    return covered


class _OfClaims(Multipliers):
    """The options' shares are variables too. A claim's multiplier is the rent that the commodity
    pays the node, as a share of the price of its cheapest server."""

    def __init__(self, choices: Choices, x: Floats, state: Floats) -> None:
        self._choices, self._slope = choices, np.empty(0)
        self._claim, self._claimant, self._variable = choices.claims
        self._shares, self._carry = state[0].copy(), choices.carrier()
        # The last of each is that of the servers, which take no rent.
        self._rent, self._excess = np.zeros((2, len(self._variable) + 1))
        self._rent[self._claim], self._rent[-1] = state[1], 0.0
        self._step = 1 / (np.bincount(self._claim + 1, minlength=len(self._rent))[1:] + 1.0)
        self._claim_start = np.searchsorted(self._claimant, np.arange(len(choices.rate) + 1))
        self._price, self._scale = np.zeros(choices.term_count), np.ones(len(choices.rate))
        self._move(x, 0.0, 0.0)
        self.load = self._carry(self._shares, None)

    def worth(self, slope: Floats) -> Floats:
        self._reprice(slope)
        earned = self._rent[:-1] * self._scale[self._claimant]
        return sum_by(self._variable, earned, self._choices.size)

    def rescale(self, slope: Floats) -> Floats:
        self._reprice(slope)
        return sum_by(self._variable, self._scale[self._claimant], self._choices.size)

    def follow(self, x: Floats, pace: float = 1.0) -> None:
        self._move(x, SETTINGS.route_pace, pace)
        self.load = self._carry(self._shares, self._slope)

    def duals(self, slope: Floats) -> Floats:
        return duals_of(self._choices, np.array([self._shares, self._rent[self._claim]]), slope)

    def state_on(self, whole: Loads, image: Ints, slope: Floats) -> Floats:
        assert isinstance(whole, Choices)
        rents = _rents(whole, whole.term_weights(slope), self.duals(slope))
        own = self._rent[self._claim][image]
        return np.array([np.append(self._shares, 0.0)[image], np.where(image >= 0, own, rents)])

    def _reprice(self, slope: Floats) -> None:
        if slope is not self._slope:
            self._slope, self._price = slope, self._choices.term_weights(slope)
            self._scale = _scale(self._choices, self._price)

    def _move(self, x: Floats, route_pace: float, rent_pace: float) -> None:
        options = self._choices.start, self._claim, self._price, self._scale
        claims = self._rent, self._claim_start, self._variable, self._step, self._excess
        _step_claims(self._shares, options, claims, x, route_pace, rent_pace)


def _scale(choices: Choices, price: Floats) -> Floats:
    return np.maximum(choices.server_price(price), max(1e-30 * price.max(initial=0.0), 1e-200))


def _rents(choices: Choices, price: Floats, paid: Floats) -> Floats:
    """The rents that leave no option cheaper than `paid`. A claim's options get the highest."""
    claim, commodity = choices.claims[0], choices.commodity
    rent = np.zeros(len(choices.claims[1]) + 1)
    np.maximum.at(rent, claim, (paid[commodity] - price) / _scale(choices, price)[commodity])
    rent[-1] = 0.0
    return rent[claim]


@kernel()
def _step_claims(
    shares: Floats, options: _Options, claims: _Claims, x: Floats, route_pace: float, pace: float
) -> None:
    """Move each commodity's shares to its cheaper options, and raise the rents it overdraws."""
    (start, claim, price, scale), (rent, claim_start, variable, step, excess) = options, claims
    drawn = np.zeros(len(rent))
    for c in range(len(scale)):
        top = -np.inf
        for o in range(start[c], start[c + 1]):
            shares[o] -= route_pace * (price[o] / scale[c] + rent[claim[o]])
            top = max(top, shares[o])
        # The nearest shares that add up to 1 are those above a level (Michelot's algorithm).
        level, before = -1.0, start[c + 1] - start[c] + 1
        while True:
            total, count = 0.0, 0
            for o in range(start[c], start[c + 1]):
                if shares[o] - top > level:
                    total, count = total + (shares[o] - top), count + 1
            if not 0 < count < before:
                break
            level, before = (total - 1) / count, count
        for o in range(start[c], start[c + 1]):
            shares[o] = max(shares[o] - top - level, 0.0)
            drawn[claim[o]] += shares[o]
        for k in range(claim_start[c], claim_start[c + 1]):
            over = drawn[k] - x[variable[k]]
            rent[k] = max(rent[k] + pace * step[k] * (2 * over - excess[k]), 0.0)
            excess[k] = over
