"""`solve`: from an instance and a method to a certified solution."""

import copy
import dataclasses
from functools import partial

import numpy as np

from kcn_pyomo.algorithms.core import methods
from kcn_pyomo.algorithms.core.methods import Auto, ContinuousGreedy, Exact, Method, as_method
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.drivers import stages
from kcn_pyomo.algorithms.submodular.continuous import Step, climb
from kcn_pyomo.algorithms.submodular.greedy import greedy
from kcn_pyomo.arrays import Ints, Mask
from kcn_pyomo.budget import CLOCK, Budget, Progress
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, check_count, warn
from kcn_pyomo.evaluation.failure import checked_max_load
from kcn_pyomo.evaluation.results import SMALLEST_GAP, Solution
from kcn_pyomo.formulation.interface import pairs_of
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.knapsacks.fractional import best_per_node
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.tables import NO_LIMIT
from kcn_pyomo.settings import SETTINGS

AUTO_SECONDS = 60.0
_CERTIFIED = {Auto: stages.auto, Exact: stages.exact, methods.Relax: stages.relax}


def solve(
    instance: Instance,
    method: str | Method = "auto",
    *,
    cost: Cost = "queue-size",
    time_limit: float | None = None,
    work_limit: float | None = None,
    seed: int = 0,
    bound: bool = True,
    progress: Progress | None = None,
    proof: FilePath | None = None,
    survive: str | None = None,
    max_load: float | None = None,
) -> Solution:
    """Find a placement, and a bound on how much better any other could be.

    At the time limit (in seconds), at the work limit or on Ctrl-C, the best placement so far is
    returned with a valid bound. A unit of work is about a second of one core, and a work limit
    gives the same result on a busy machine. `bound=False` skips the extra work that certifies
    greedy, random and continuous greedy. `progress` is called with a line of text, often.
    The result's `stages` say what each run of a stage took and found.

    `proof` names a file for a proof in exact arithmetic, which `verify` checks. The gap and the
    bound are then those that are proved, and the time limit is 60 s unless one is given.

    `survive` is "links", "caches" or "both": after each single failure of that kind, every load
    must be at or under `max_load`, by default 0.9. The cost is still that with nothing failed.
    """
    method = as_method(method)
    check_count("The seed", seed)
    if time_limit is work_limit is None and (isinstance(method, Auto) or proof is not None):
        time_limit = AUTO_SECONDS
    budget = Budget(time_limit, progress, work_limit)
    certifies = isinstance(method, tuple(_CERTIFIED))
    max_load, facts = checked_max_load(survive, max_load), {}
    if survive is not None and not certifies:
        raise InputError(f"{method.name} cannot plan for failures. Use auto, exact or relax.")
    with budget.running():
        search = Search(instance, cost, method.gap, budget)
        find = partial(run, method, rng=np.random.default_rng(seed))
        survival = None
        if survive is not None:
            from kcn_pyomo.algorithms.drivers.surviving import Survival

            survival = Survival(search, survive, find)
        if proof is not None:
            from kcn_pyomo.algorithms.drivers import proving  # only this needs HiGHS at once

            if survival:
                facts = proving.prove_survival(survival, max_load, proof)
            else:
                proving.prove(search, proof, None if certifies else partial(find, search))
        elif survival:
            facts = survival.solve(max_load)
        else:
            find(search)
            search.keep_current_items()
            if bound and not certifies:
                add_bound(search)
        with_bound = bound or certifies or proof is not None
        solution = search.solution(method.name, seeks_gap=certifies, with_bound=with_bound)
    ran_out = solution.stop_reason == "finished" and isinstance(method, Auto | Exact)
    if ran_out and solution.status == "feasible" and (peak := search.incumbent.load.max()) > 0.9999:
        warn(f"The gap stays open, as a load is within {1 - peak:.0e} of 1: too near to resolve.")
    return dataclasses.replace(solution, stages=search.log, **facts)


def add_bound(search: Search) -> None:
    """Certify a heuristic's placement, without replacing it by the better ones met on the way."""
    if search.over or not search.compiles():
        return
    certifier, (share, when_large) = copy.copy(search), SETTINGS.bound_gap
    certifier.log, certifier.target_gap = [], max(share * search.target_gap, SMALLEST_GAP)
    if search.compiled.term_count > SETTINGS.lp_terms:
        certifier.target_gap = max(search.target_gap, when_large)
    with search.stage("bound"):
        stages.relax(certifier, only_bound=True)
        search.prove(certifier.bound)


def run(method: Method, search: Search, rng: np.random.Generator) -> None:
    search.rng = rng
    for kind, close_gap in _CERTIFIED.items():
        if isinstance(method, kind):
            return close_gap(search)
    if not isinstance(method, methods.Greedy | ContinuousGreedy | methods.Random):
        raise InputError(
            f"solve cannot run {type(method).__name__}. Use Auto, Exact, Relax, Greedy, "
            "ContinuousGreedy or Random; a method of your own is a plug-in of the bench."
        )
    search.require_stable_start(method.name)
    if search.tables.any_route:
        warn(
            f"{method.name} has no choice of route: it places items for the requests' own paths, "
            "and the placement then gets its best routing. auto chooses both together."
        )
    if search.tables.has_choice:
        search.compiles()  # so that what is offered gets the best routing
    with search.stage(method.name):
        if isinstance(method, methods.Random):
            search.offer(_fill_at_random(search, rng))
        elif (forest := search.budget.attempt(lambda: search.forest)) is not None:
            held = greedy(search) if isinstance(method, methods.Greedy) else _climb(method, search)
            search.offer(forest.placement_keys(held))


def _fill_at_random(search: Search, rng: np.random.Generator) -> Ints:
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
    return distinct[best_per_node(pairs, pairs.item_size / (1.0 + turn), pinned)]


def _climb(method: ContinuousGreedy, search: Search) -> Mask:
    forest, step = search.forest, None
    usual = "highs" if forest.term_count <= SETTINGS.lp_terms else "sort"
    if (method.linear_step or usual) == "highs":
        stages.refuse_if_too_large(forest, "the HiGHS linear step", "Use the linear step sort.")
        step = search.budget.attempt(lambda: _step_in_highs(search))
    return climb(search, method, step, search.rng)[1]


def _step_in_highs(search: Search) -> Step:
    with CLOCK.stopped():
        from kcn_pyomo.algorithms.drivers.tangent_model import placement_model
        from kcn_pyomo.algorithms.submodular.linear_step import LinearStep

    return LinearStep(placement_model(search, search.forest, relaxed=True).caches, search.forest)
