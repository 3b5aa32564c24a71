"""`solve`: from an instance and a method to a certified solution."""

import copy

import numpy as np

from kcn_pyomo.algorithms.core.methods import (
    Auto,
    ContinuousGreedy,
    Exact,
    Greedy,
    Method,
    Relax,
    as_method,
)
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers import certify
from kcn_pyomo.algorithms.submodular.continuous import Step, climb
from kcn_pyomo.algorithms.submodular.greedy import greedy
from kcn_pyomo.budget import Budget, Progress
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import check_count
from kcn_pyomo.evaluation.results import Solution
from kcn_pyomo.formulation.interface import pairs_of
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.tables import NO_LIMIT

_AUTO_SECONDS = 60.0


def solve(
    instance: Instance,
    method: str | Method = "auto",
    *,
    cost: Cost = "queue-size",
    time_limit: float | None = None,
    seed: int = 0,
    bound: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """Find a placement, and a bound on how much better any other could be.

    At the time limit (in seconds) or on Ctrl-C, the best placement so far is returned with a valid
    bound. `bound=False` skips the extra work that certifies greedy, random and continuous greedy.
    `progress` is called with a line of text, often.
    """
    method = as_method(method)
    check_count("The seed", seed)
    if time_limit is None and isinstance(method, Auto):
        time_limit = _AUTO_SECONDS
    budget = Budget(time_limit, progress)
    with budget.catching_interrupt():
        search = Search(instance, cost, method.gap, budget)
        run(method, search, np.random.default_rng(seed))
        search.keep_current_items()
        certifies = seeks_gap(method)
        if bound and not certifies:
            add_bound(search)
        return search.solution(method.name, seeks_gap=certifies, with_bound=bound or certifies)


def add_bound(search: Search) -> None:
    """Certify a heuristic's placement, without replacing it by the better ones met on the way."""
    if search.over or not search.compiles():
        return
    if search.compiled.term_count > certify.MOST_LP_TERMS:
        target_gap = max(search.target_gap, 1e-3)  # far finer than a heuristic's own gap
    else:
        target_gap = search.target_gap / 100
    certifier = copy.copy(search)
    certifier.target_gap = max(target_gap, 1e-9)
    certify.bound(certifier)
    search.prove(certifier.bound)


_CERTIFIED = {Auto: certify.auto, Exact: certify.exact, Relax: certify.relax}


def seeks_gap(method: Method) -> bool:
    """Whether the method works until its gap is reached, and so brings its own bound."""
    return isinstance(method, tuple(_CERTIFIED))


def run(method: Method, search: Search, rng: np.random.Generator) -> None:
    for kind, close_gap in _CERTIFIED.items():
        if isinstance(method, kind):
            return close_gap(search)
    search.require_stable_start(method.name)
    if len(search.tables.alternatives):
        search.compiles()  # so that what is offered gets the best routing
    if not isinstance(method, Greedy | ContinuousGreedy):
        _fill_at_random(search, rng)
    elif search.budget.attempt(lambda: search.forest) is None:
        return
    elif isinstance(method, Greedy):
        search.offer(search.forest.placement_keys(greedy(search)))
    else:
        _continuous_greedy(method, search, rng)


def _fill_at_random(search: Search, rng: np.random.Generator) -> None:
    tables = search.tables
    keys, in_slots = [tables.pinned], ((tables.items.size == 1) & tables.items.cacheable).all()
    for node in np.flatnonzero(tables.capacity).tolist():
        # Where some may not fit, all must be drawn, in case the last is the only one that does.
        most = tables.capacity[node] if in_slots and tables.refill[node] == NO_LIMIT else np.inf
        drawn = rng.choice(len(tables.items), int(min(most, len(tables.items))), replace=False)
        keys.append(tables.key(node, drawn[tables.items.cacheable[drawn]]))
    distinct, turn = np.unique(np.concatenate(keys), return_index=True)
    pairs = pairs_of(tables, distinct)
    pinned = turn < len(tables.pinned)
    search.offer(distinct[best_per_node(pairs, pairs.item_size / (1.0 + turn), pinned)])


def _continuous_greedy(method: ContinuousGreedy, search: Search, rng: np.random.Generator) -> None:
    forest, step = search.forest, None
    usual = "highs" if forest.term_count <= certify.MOST_LP_TERMS else "sort"
    if (method.linear_step or usual) == "highs":
        certify.refuse_if_too_large(forest, "the HiGHS linear step", "Use the linear step sort.")
        step = search.budget.attempt(lambda: _step_in_highs(search))
    search.offer(forest.placement_keys(climb(search, method, step, rng)[1]))


def _step_in_highs(search: Search) -> Step:
    with search.budget.importing():
        from kcn_pyomo.algorithms.drivers.tangent_model import placement_model
        from kcn_pyomo.algorithms.submodular.linear_step import LinearStep

    return LinearStep(placement_model(search, search.forest, relaxed=True).caches, search.forest)
