"""Choices of route as a forest, for methods that move whole items.

At fixed link prices a request takes its cheapest option that is open. So its options in order of
price are a path in all but name: it misses at one node after another, and each miss changes the
loads from those of one option to those of the next.
"""

import dataclasses

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Mask, rank_in_group
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.forest import Forest, shards_of


def as_forest(compiled: Loads, slope: Floats) -> Forest:
    """A forest over the same variables. Its B has negative entries, and it bounds nothing."""
    if isinstance(compiled, Forest):
        return compiled
    price, commodity = compiled.term_weights(slope), compiled.commodity
    last = compiled.cheapest(np.where(compiled.variable < 0, price, np.inf))
    ranked = np.flatnonzero(price < price[last][commodity])
    ranked = ranked[np.lexsort((price[ranked], commodity[ranked]))]
    ranked = ranked[np.sort(np.unique(compiled.claims[0][ranked], return_index=True)[1])]
    rank = rank_in_group(commodity[ranked])
    following = np.where(np.roll(rank, -1) > 0, np.roll(ranked, -1), last[commodity[ranked]])
    first = last.copy()
    first[commodity[ranked[rank == 0]]] = ranked[rank == 0]

    by_depth = np.argsort(rank, kind="stable")
    term = np.empty(len(rank), dtype=np.int64)
    term[by_depth] = np.arange(len(rank))
    change = compiled.columns(following[by_depth]) - compiled.columns(ranked[by_depth])
    shares = np.zeros(compiled.term_count)
    shares[first] = 1.0
    return Forest(
        **compiled.fields(),
        meter=compiled.meter,
        base_load=compiled.loads(shares),
        variable=compiled.variable[ranked[by_depth]],
        parent=np.where(rank > 0, np.roll(term, 1), -1)[by_depth],
        shards=shards_of([(np.bincount(rank), sparse.csc_array(change))]),
    )


def anchored(forest: Forest, held: Mask, load: Floats) -> Forest:
    """The forest shifted to give these loads at `held`, as a split routing would."""
    shift = load - forest.loads(forest.misses(held))
    return dataclasses.replace(forest, base_load=forest.base_load + shift)
