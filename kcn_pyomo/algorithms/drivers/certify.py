"""The methods that close a gap. Each goes one stage further than the last:

1. primal-dual steps on the relaxation, rounded and improved by local search;
2. the relaxation as an LP in HiGHS, over the variables that stage 1 could not fix;
3. the MILP, over those that stage 2 could not fix.

With sizes or a choice of route, `auto` also branches on relaxations of our own before stage 2.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.algorithms.core.tree import branch
from kcn_pyomo.algorithms.heuristics.filling import fill_incumbent, first_placement
from kcn_pyomo.algorithms.heuristics.local_search import improve
from kcn_pyomo.algorithms.lagrangian.relaxation import Relaxation
from kcn_pyomo.algorithms.submodular.greedy import greedy
from kcn_pyomo.arrays import Floats
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.knapsacks.fractional import best_per_node

if TYPE_CHECKING:
    from kcn_pyomo.algorithms.drivers.tangent_model import TangentModel

# Sizes are in terms. Each costs a few Pyomo objects and HiGHS rows.
MOST_MILP_TERMS = 200_000
MOST_LP_TERMS = 20_000  # beyond this, primal-dual steps reach any useful gap sooner
WORKING_SET_FROM = 50_000  # below this, a step on all the terms takes a millisecond or two
PUSH_FROM = 1_000  # below this, a MILP finds whole items of any size sooner
_BRANCH_FROM = 5_000  # below this, HiGHS branches faster
_MOST_GREEDY_TERMS = _MOST_BRANCHED_TERMS = 300_000
_MOST_TERMS_BY_ITEM, _MOST_ROWS_BY_ITEM = 3_000_000, 1500
_STEPS_BEFORE_ITEMS, _STEPS_WORTH_OF_ITEMS = 100, 200
_STEPS_BEFORE_LP, _WHOLE_STEPS = 60, 200
_NEARLY_CLOSED = 5  # times the gap that is aimed for; from there, a short push is often enough
_LUMPY = 0.03  # the share of the gap that whole knapsacks must close at once, to come next
_MOST_STEPS = 3000
_PUSHES = (100, 300, 1000, 3000)  # the steps of each in turn
_BUILD_SECONDS_PER_ROW = 1e-4


def relax(search: Search) -> None:
    with relaxed(search) as relaxation:
        if relaxation and (rest := _first_order(search, relaxation, _MOST_STEPS, _PUSHES[:3])):
            _linear_program(search, rest, relaxation)


def bound(search: Search) -> None:
    """`relax`, for as long as it is quick, when only the bound is wanted."""
    with relaxed(search, finish=False) as relaxation:
        if relaxation and (rest := _first_order(search, relaxation, 200, ())):
            _linear_program(search, rest, relaxation)


def exact(search: Search) -> None:
    if search.compiles():
        refuse_if_too_large(
            search.compiled, "exact", "Use auto, which certifies a gap at any size."
        )
    with relaxed(search) as relaxation:
        if relaxation and (rest := _first_order(search, relaxation, _MOST_STEPS // 3, _PUSHES[:3])):
            branch_and_bound(search, rest, relaxation.run.links.point)


def auto(search: Search) -> None:
    with relaxed(search) as relaxation:
        if relaxation is None:
            return
        # Greedy is a floor on quality, so it runs even if the gap is closed, before time runs out.
        if search.compiled.term_count <= _MOST_GREEDY_TERMS and search.stable_on_own_paths:
            search.offer(search.forest.placement_keys(greedy(search)))
        compiled = search.compiled
        lumpy = not (compiled.equal_sizes and isinstance(compiled, Forest))
        branches = (
            not _by_item(search, relaxation)
            and lumpy
            and compiled.term_count <= _MOST_BRANCHED_TERMS
        )
        rest = _first_order(search, relaxation, _MOST_STEPS, _PUSHES)
        if branches and rest is not None and rest.term_count > _BRANCH_FROM:
            branch(search, relaxation)
        if rest is not None and rest.term_count <= MOST_LP_TERMS:
            branch_and_bound(search, rest, relaxation.run.links.point)


def refuse_if_too_large(compiled: Formulation, what: str, alternative: str) -> None:
    if compiled.term_count > MOST_MILP_TERMS:
        raise InputError(
            f"This instance is too large for {what}: its loads have {compiled.term_count:,} terms, "
            f"and the limit is {MOST_MILP_TERMS:,}. {alternative}"
        )


def branch_and_bound(search: Search, compiled: Loads, expected_load: Floats) -> None:
    """Stages 2 and 3, starting again whenever much has been fixed or the cost has fallen far."""
    _prove_the_obvious(search)
    while not search.over and (model := _built(search, compiled, expected_load)):
        bound = model.solve_relaxation()
        if search.over:
            return
        if bound is not None:
            expected_load, narrower = model.expected_load, bound.narrowed(search.cost)
            if narrower.term_count < 0.6 * compiled.term_count:
                compiled = narrower
                continue
        if not model.solve_integral():
            return


@contextmanager
def relaxed(search: Search, *, finish: bool = True) -> Iterator[Relaxation | None]:
    """Start with a full placement and a bound, and end with no room wasted."""
    if not search.compiles():
        yield None
        return
    _prove_the_obvious(search)
    compiled, started, relaxation = search.compiled, time.monotonic(), None
    if search.bound < math.inf and (compiled.size or not search.closed):
        if compiled.term_count < WORKING_SET_FROM:
            relaxation = Relaxation(search)
            # Where most of the cost is constant, empty caches may be within the gap. Fill them.
            if search.bound < math.inf:
                relaxation.round(polish=False)
        else:
            search.report("first placement")
            search.offer(compiled.placement_keys(start := first_placement(search)))
            relaxation = search.budget.attempt(lambda: Relaxation(search, start))
        if finish:
            _start_from_current(search)
    # The last bound and the last placement take about as long as the first.
    with search.budget.reserving(time.monotonic() - started):
        yield relaxation
    if finish and search.cost < math.inf:
        if len(search.tables.current):
            improve(search, search.best_in(compiled))  # swaps back what is as good
        fill_incumbent(search)


def _start_from_current(search: Search) -> None:
    if len(search.tables.current):
        compiled = search.compiled
        improve(search, best_per_node(compiled, (~compiled.fetched).astype(np.float64)))


def _first_order(
    search: Search, relaxation: Relaxation, most_steps: int, pushes: tuple[int, ...]
) -> Loads | None:
    """Stage 1. Returns the loads that it could not fix, or None if the search is over."""
    compiled, rest = search.compiled, None
    small = compiled.term_count < WORKING_SET_FROM
    while not search.over and relaxation.run.steps < most_steps:
        steps = max(20, relaxation.run.steps // 2)
        relaxation.advance(steps)
        if not search.closed:
            relaxation.round(polish=small)
        within_reach = search.bound * (1 + _NEARLY_CLOSED * search.target_gap)
        if not (small or search.over) and min(search.cost, relaxation.run.value()) < within_reach:
            relaxation.round(relaxation.pushed(_PUSHES[0] // 2), polish=False)
        if relaxation.run.steps < _STEPS_BEFORE_LP or search.over:
            continue
        bound = relaxation.bound
        settled = relaxation.run.value() - bound < (search.cost - bound) / (50 if small else 4)
        hurried = search.budget.remaining < (steps + _PUSHES[0]) * relaxation.step_seconds * 3
        if (rest := _for_a_model(search, relaxation)) or settled or hurried:
            break
    if rest is None or not (compiled.equal_sizes or rest.term_count < PUSH_FROM):
        rest = _push(search, relaxation, pushes)
    return None if search.over else rest or relaxation.best.narrowed(search.cost)


def _by_item(search: Search, relaxation: Relaxation) -> bool:
    """With a choice of route, much of the gap lies within single items. Return whether that was
    tried: not if HiGHS would be quicker, or the time is too short."""
    choices = search.compiled
    if not (
        isinstance(choices, Choices)
        and choices.equal_sizes
        and PUSH_FROM <= choices.term_count <= _MOST_TERMS_BY_ITEM
        and len(choices.base_load) + len(choices.room) <= _MOST_ROWS_BY_ITEM
    ):
        return False
    rest = _first_order(search, relaxation, _STEPS_BEFORE_ITEMS, ())
    in_time = search.budget.remaining > _STEPS_WORTH_OF_ITEMS * relaxation.step_seconds
    if rest is None or not in_time or math.isinf(relaxation.run.value()):
        return False
    # Only this needs HiGHS.
    from kcn_pyomo.algorithms.decomposition.dantzig_wolfe import FINEST_GAP, DantzigWolfe

    root = DantzigWolfe(search, choices, relaxation.run)
    root.settle()
    if not search.closed:
        root.dive()
    if rest.term_count > (_BRANCH_FROM if search.target_gap >= FINEST_GAP else MOST_LP_TERMS):
        branch(search, root)
    return True


def _push(search: Search, relaxation: Relaxation, pushes: tuple[int, ...]) -> Loads | None:
    """Ever slower pushes to whole values, with more steps for the bound between them."""
    sized = not search.compiled.equal_sizes
    for turn, (steps, whole_items) in enumerate(_turns(search, relaxation, pushes)):
        if not search.over and turn:
            more = max(steps // 3, _WHOLE_STEPS * whole_items)
            relaxation.advance(more, whole_items=whole_items)
        if not search.over:
            run = relaxation.pushed(steps)
            relaxation.round(run, polish=False)
        if not search.over:
            relaxation.round(run, polish=True)
        if search.over:
            return None
        tried_enough = not sized or (whole_items and steps > pushes[0])
        if tried_enough and (rest := _for_a_model(search, relaxation)):
            return rest
    return None


def _turns(
    search: Search, relaxation: Relaxation, pushes: tuple[int, ...]
) -> Iterator[tuple[int, bool]]:
    """Fractions push well among many small items, and whole knapsacks among a few large ones."""
    sized = not search.compiled.equal_sizes
    for steps in pushes:
        yield steps, False
        lumpy_from = relaxation.bound + _LUMPY * (search.cost - relaxation.bound)
        if sized and relaxation.best.with_whole_items().value > lumpy_from:
            break
    last = 2 if search.compiled.term_count <= _MOST_BRANCHED_TERMS else 3  # branching gains more
    yield from ((steps, True) for steps in pushes[:last] if sized)


def _for_a_model(search: Search, relaxation: Relaxation) -> Loads | None:
    """What the bound cannot fix, if HiGHS is now the better use of the time that is left."""
    if relaxation.run.compiled.term_count > 20 * MOST_LP_TERMS:
        return None  # finding out would take long, and the answer is all but sure
    rest = relaxation.best.narrowed(search.cost)
    rows = rest.term_count + 10 * int(np.count_nonzero(rest.peak_load > rest.base_load))
    in_time = search.budget.remaining > _BUILD_SECONDS_PER_ROW * rows
    return rest if rest.term_count <= MOST_LP_TERMS and in_time else None


def _linear_program(search: Search, rest: Loads, relaxation: Relaxation) -> None:
    if rest.term_count <= MOST_LP_TERMS and (
        model := _built(search, rest, relaxation.run.links.point)
    ):
        model.solve_relaxation()


def _built(search: Search, compiled: Loads, expected_load: Floats) -> "TangentModel | None":
    with search.budget.importing():
        from kcn_pyomo.algorithms.drivers.tangent_model import TangentModel

    search.report("building the model")
    return search.budget.attempt(lambda: TangentModel(search, compiled, expected_load))


def _prove_the_obvious(search: Search) -> None:
    """No placement does better than every cache holding everything."""
    compiled = search.compiled
    decided = isinstance(compiled, Forest) and compiled.size == 0
    search.prove(search.cost if decided else search.costs.total(compiled.base_load) * (1 - 1e-13))
