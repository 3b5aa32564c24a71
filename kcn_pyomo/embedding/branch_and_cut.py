"""Branch and cut on a user's model, with a MILP at each leaf.

A small model mostly needs one node. A big-M row is left out of the MILP, or is slipped through by
the solver's tolerance, until a branch fixes its integer and so turns it into an ordinary row.

In a large model each node first solves its LP relaxation, and may dive from there. The host's
integers are few and matter, so they are branched on. The pairs are many, and nearly whole.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.embedding.diving import dive, place_anew, round_at_once, solve_lone_block
from kcn_pyomo.embedding.incumbent import Incumbent, Verdict
from kcn_pyomo.embedding.relaxation import Box, FirstOrder, Relaxation, Relaxed
from kcn_pyomo.engine.presolve import big_m_ratios
from kcn_pyomo.engine.rows import WHOLE, WHOLE_NOISE, Program, Rows
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import InputError
from kcn_pyomo.milp.outer_approximation import OuterApproximation
from kcn_pyomo.settings import SETTINGS

Branch = tuple[int, float]
"""A column and a value. The children are below it, above it and, if it is a whole one, at it."""


@dataclass(order=True)
class _Node:
    is_leaf: bool  # its LP has been solved, and its MILP waits until no other LP does
    bound: float
    minus_depth: int  # among equal bounds, go deeper
    limits: dict[int, tuple[float, float]] = field(compare=False)
    relaxed: Relaxed = field(default=Relaxed(), compare=False)  # at first, its parent's


class BranchAndCut:
    """Offers solutions to the incumbent, and proves bounds on it."""

    def __init__(self, incumbent: Incumbent, solver: Any = "highs") -> None:
        self._incumbent, self._model, self._budget = incumbent, incumbent.model, incumbent.budget
        self._solver, self._root = solver, incumbent.root
        self._open = [_Node(False, incumbent.bound, 0, {})]
        self._least_closed = math.inf  # of the bounds of the nodes that are done with
        self._overstated = False
        self._relaxation: Relaxation | None = None
        self._error = max(incumbent.target_gap * SETTINGS.relaxation_error, SETTINGS.finest_error)
        self._diving_work, self._dives, self._failed_dives = 0.0, 0, 0
        # Pseudo-costs: for each column, down and up, the bounds gained and the distances moved.
        self._gained, self._moved = np.zeros((2, 2, len(self._root)))
        if (self._model.objective[self._model.excess] < 0).any():
            raise self._rewards_cost("The objective")
        terms = sum(flows.compiled.term_count for flows in self._model.flows)
        mixed = self._model.is_mixed(rough=incumbent.target_gap >= SETTINGS.simplex_gaps[1])
        self._large = terms >= SETTINGS.large_model
        self._first_order = mixed and terms >= SETTINGS.first_order_model
        self._large |= bool(self._model.delays)  # only a dive makes up for what their rows miss
        for costs in self._model.costs:
            costs.draw_spread(SETTINGS.first_tangent_error if self._large else None)

    def run(self) -> None:
        incumbent = self._incumbent
        self._dives += incumbent.incumbent is not None  # the first stays near what the user gave
        if self._large and self._solver == "highs":
            self._raise_bound(self._open[0], solve_lone_block(incumbent))
        while self._open and not (incumbent.closed or self._budget.spent):
            node = heapq.heappop(self._open)
            branch, relaxing = None, self._large and not node.is_leaf
            if not self._done(node):
                branch = self._relax(node) if relaxing else self._solve(node)
            if branch is not None:
                self._split(node, *branch)
            elif relaxing and not self._done(node):
                heapq.heappush(self._open, replace(node, is_leaf=True))
            else:
                self._least_closed = min(self._least_closed, node.bound)
            self._raise_bound(None)
        if self._overstated and not (incumbent.closed or self._budget.spent):
            raise self._rewards_cost()

    def _done(self, node: _Node) -> bool:
        return node.bound >= self._incumbent.cutoff or self._budget.spent

    def _whole_bound(self, node_bound: float) -> float:
        others = (node.bound for node in self._open)
        return min(node_bound, self._least_closed, self._incumbent.cost, *others)

    def _raise_bound(self, node: _Node | None, bound: float = -math.inf) -> None:
        """That of the node under way, if there is one, and so the whole model's."""
        if node is not None:
            node.bound = max(node.bound, self._incumbent.rounded_up(bound))
        self._incumbent.prove(self._whole_bound(node.bound if node else math.inf))

    def _box(self, node: _Node) -> Box:
        lower, upper = self._root.lower.copy(), self._root.upper.copy()
        for column, limits in node.limits.items():
            lower[column], upper[column] = limits
        return lower, upper

    def _split(self, node: _Node, column: int, value: float) -> None:
        lowest, highest = (limits[column] for limits in self._box(node))
        below, above = math.ceil(value) - 1, math.floor(value) + 1
        children = [(lowest, below), (below + 1, above - 1), (above, highest)]
        if not self._root.integer[column]:
            children = [(lowest, value), (value, highest)]
        relaxed = node.relaxed._replace(true=None)
        if len(self._open) * len(self._root) > SETTINGS.tree_terms:
            relaxed = relaxed._replace(iterate=None)
        for low, high in children:
            if low <= high:
                limits, depth = node.limits | {column: (low, high)}, node.minus_depth - 1
                heapq.heappush(self._open, _Node(False, node.bound, depth, limits, relaxed))

    def _relax(self, node: _Node) -> Branch | None:
        """Bound the node by its LP, dive from there, and choose one of the host's integers."""
        incumbent, budget = self._incumbent, self._budget
        box, parent = self._box(node), node.relaxed
        kind = FirstOrder if self._first_order and self._root.objective.any() else Relaxation
        lp = self._relaxation = self._relaxation or budget.attempt(partial(kind, incumbent))
        if lp is None:
            return None
        lp.iterate, cost = parent.iterate or lp.iterate, incumbent.cost
        if incumbent.incumbent is None and not node.limits and parent.bound == -math.inf:
            lp.watcher = lambda bound: incumbent.report("relaxation", self._whole_bound(bound))
            round_at_once(lp, box)
            incumbent.report("rounding")
            if self._model.chooses_routes:  # a dive's LPs take long
                place_anew(lp, box)
        split = self._bound(node, lp)
        self._learn(parent, box, node.relaxed.bound)
        point, rough = node.relaxed.point, incumbent.target_gap >= SETTINGS.careful_dive[0]
        if point is not None and rough and not (node.limits or len(split)):
            round_at_once(lp, box, point)
        if point is not None and not self._done(node):
            share = SETTINGS.diving_share * SETTINGS.dive_fading**self._failed_dives
            if self._diving_work <= share * budget.work or not len(split):
                self._diving_work -= budget.work
                dive(lp, self._neighbourhood(box, point) if len(split) else box)
                self._diving_work += budget.work
                self._failed_dives = (self._failed_dives + 1) * (incumbent.cost == cost)
            incumbent.report("diving")
            if not (node.limits or self._done(node)):
                place_anew(lp, box)
        if isinstance(lp, FirstOrder) and incumbent.cost < cost and not self._done(node):
            split = self._bound(node, lp)  # it is now worth more steps
        if self._done(node):
            return None
        if isinstance(lp, FirstOrder):
            near, fine = SETTINGS.simplex_gaps
            if not len(split) or (incumbent.gap < near and incumbent.target_gap < fine):
                point = lp.iterate[0] + (0 if incumbent.incumbent is None else incumbent.incumbent)
                self._relaxation = lp.core((lp.program.lower, lp.program.upper), point)
                return self._relax(node)
            split = self._probe(node, lp, split)
        return self._best_branch(node, split)

    def _bound(self, node: _Node, lp: Relaxation) -> Ints:
        """Solve the node's LP, and return the host's integers that are not whole."""
        lp.watcher = lambda bound: self._incumbent.report("relaxation", self._whole_bound(bound))
        node.relaxed = relaxed = lp.solve(self._box(node), self._error)
        self._raise_bound(node, relaxed.bound)
        split = relaxed.point is not None and self._root.fractional(relaxed.point)
        return np.flatnonzero(split & self._model.design)

    def _neighbourhood(self, box: Box, point: Floats) -> Box:
        """Most dives keep what the incumbent has bought and the point leans to (RINS)."""
        best, self._dives = self._incumbent.incumbent, self._dives + 1
        if best is None or self._dives % SETTINGS.dives_per_free_one == 1:
            return box
        bought = self._model.design & self._root.binary & ~self._model.slowest & (best > 0)
        return np.where(bought & (point > 0.5), 1.0, box[0]), box[1]

    def _probe(self, node: _Node, lp: FirstOrder, split: Ints) -> Ints:
        """Strong branching on the binaries that have no pseudo-costs yet. Returns the candidates:
        binaries before disks, and whether a link is upgraded at all before how far."""
        start, binary = node.relaxed, self._root.binary
        assert start.point is not None
        first = self._model.slowest_of[split]
        split = np.unique(np.where(np.isin(first, split), first, split))
        split = split[binary[split]] if binary[split].any() else split
        new = split[binary[split] & (self._moved[:, split].min(axis=0) == 0)]
        lp.watcher = lambda _: self._incumbent.report("branching")
        for column in new[abs(start.point[new] - 0.5) < SETTINGS.probed_within].tolist():
            for value in 0.0, 1.0:
                box, lp.iterate = self._box(node), start.iterate
                box[0][column] = box[1][column] = value
                child = lp.solve(box, self._error, rounds=SETTINGS.probe_rounds)
                self._learn(start, box, child.bound)
        return split

    def _learn(self, parent: Relaxed, box: Box, bound: float) -> None:
        if parent.point is not None and bound > -math.inf:
            moved = np.array([parent.point - box[1], box[0] - parent.point])
            moved = np.where(moved > WHOLE, moved, 0.0)
            gain = min(bound, self._incumbent.cost, parent.bound + abs(parent.bound)) - parent.bound
            self._gained += max(gain, 0.0) * (moved > 0)
            self._moved += moved

    def _best_branch(self, node: _Node, split: Ints) -> Branch | None:
        """By the product of the pseudo-costs."""
        point, gained, moved = node.relaxed.point, self._gained, self._moved
        if point is None or not len(split):
            return None
        # Until an integer has been branched on, it is judged by its price, or else by the gap.
        gap = min(self._incumbent.cutoff - node.bound, abs(node.bound))
        price, weight = np.abs(self._root.objective[split]), SETTINGS.prior_weight
        prior = SETTINGS.prior_gain * (price if price.any() else gap)
        rate = (gained[:, split] + weight * prior) / (moved[:, split] + weight)
        gain = rate * [point[split] % 1, -point[split] % 1]
        best = np.maximum(gain, weight * gap).prod(axis=0).argmax()
        return int(split[best]), float(point[split[best]])

    def _solve(self, node: _Node) -> Branch | None:
        """Raise the node's bound by its MILP until it is high enough, or only branching can."""
        incumbent, model, (lower, upper) = self._incumbent, self._model, self._box(node)
        ceiling, relaxed = math.inf, node.relaxed  # the least objective of what is left out
        if relaxed.reduced is not None and incumbent.incumbent is not None:
            ceiling, unused = incumbent.cost, self._root.binary & (incumbent.incumbent + lower == 0)
            upper[unused & (relaxed.bound + relaxed.reduced > ceiling)] = 0.0
        for costs in model.costs if self._large else ():
            if costs.queues.offers:  # the LP's loads say little of the MILP's
                costs.draw_spread()
        build = partial(OuterApproximation, model, lower, upper, incumbent.scale)
        if (milp := self._budget.attempt(build)) is None:
            return None
        program, milp.solver = milp.program, self._solver
        milp.watcher = lambda bound: incumbent.report("branch and cut", self._whole_bound(bound))
        incumbent.report("branch and cut")
        start = partial(incumbent.within, program)
        for outcome, true, _ in milp.integral(self._budget, incumbent.target_gap / 2, start):
            if outcome.status == "unbounded":
                return self._branch_if_unbounded(program)
            verdict = None if outcome.values is None else incumbent.offer(outcome.values)
            if incumbent.incumbent is None or milp.scale.fits(incumbent.cost):
                incumbent.check_bound(outcome.bound, program)
                self._raise_bound(node, min(outcome.bound, ceiling))
            incumbent.report("branch and cut")
            if self._done(node) or outcome.values is None or verdict is None or true is None:
                break
            point = program.rounded(outcome.values)
            milp.cut_if_overfull(point, verdict.broken)
            if branch := _broken_big_m(program, point, SETTINGS.big_m_to_branch):
                return branch
            if not milp.changed() and (branch := _worst_load(milp, point, true)):
                return branch
            if not milp.stalled:
                continue
            named = isinstance(milp.solver, str)  # an object may be keeping a gap of its own
            if milp.solver != "highs" and (named or verdict.objective == math.inf):
                milp.solver = "highs"  # GLPK, for one, passes over rows that it breaks by 1e-4
                milp.restart()
            elif verdict.hopeless and (cut := self._no_good(program, point)) is not None:
                program.add(cut)
            elif branch := _last_resort(milp, point, verdict):
                return branch
            elif _exceeds(point, true, model.excess) and not _exceeds(true, point, model.excess):
                met, broken = (np.maximum(milp.user_rows.violation(at), 0) for at in (point, true))
                self._overstated |= any(model.helped_by_more(model.excess) & (broken > 10 * met))
        return None

    def _no_good(self, program: Program, point: Floats) -> Rows | None:
        """A row that rules out these values of the blocks' binaries if they alone are hopeless, or
        else of all the integers if those are binaries."""
        columns = program.integer & self._model.inputs(point)
        _, alone = self._incumbent.with_integers_of(point, self._budget, columns)
        if alone.outcome.status != "infeasible":
            columns = program.integer
        at = np.flatnonzero(columns & program.free)
        entries = np.zeros(1, dtype=np.int64), at, 1 - 2 * point[at]
        return Rows.of(1, entries, lower=1 - point[at].sum()) if program.binary[at].all() else None

    def _branch_if_unbounded(self, program: Program) -> Branch:
        """A row that was left out may be what bounds the model."""
        ratios = big_m_ratios(program.rows, program)
        if ratios.max(initial=0.0) > SETTINGS.big_m_to_branch:
            column = int(program.rows.entries[1][ratios.argmax()])
            return column, float(np.clip(0.0, program.lower[column], program.upper[column]))
        program.upper = np.where(self._model.excess, np.minimum(program.upper, 1e9), program.upper)
        relaxed = HighsSession(program).solve_relaxed(self._budget, self._incumbent.scale.magnitude)
        if relaxed.status == "optimal":
            raise self._rewards_cost()
        raise InputError("The model is unbounded. Give its variables bounds.")

    def _rewards_cost(self, what: str = "The model") -> InputError:
        suspects = np.flatnonzero(self._model.helped_by_more(self._model.excess))
        if len(suspects) == 1 and what == "The model":
            what = f"Through {self._model.constraints[suspects[0]].name}, the model"
        return InputError(
            f"{what} rewards a higher cost. Tangents bound a cost from below only, so the answer "
            "would be false. Minimise a cost or bound it from above, or use link_load, which is "
            "exact."
        )


def _exceeds(one: Floats, other: Floats, columns: Mask) -> bool:
    return bool((one > other * 1.0001 + 1e-4)[columns].any())


def _broken_big_m(program: Program, point: Floats, least_ratio: float) -> Branch | None:
    """The integer with the largest big-M among the rows that the rounded point breaks."""
    rows = program.rows.take(program.rows.violation(point) > 0)
    _, column, value = rows.entries
    ratios = big_m_ratios(rows, program)
    rest = rows.largest(np.abs(value) / np.where(ratios > 0, ratios, np.inf))
    ratios *= (rows.violation(point) > 1e-6 * rest)[rows.entries[0]]
    if ratios.max(initial=0.0) <= least_ratio:
        return None
    return int(column[ratios.argmax()]), float(point[column[ratios.argmax()]])


def _worst_load(milp: OuterApproximation, point: Floats, true: Floats) -> Branch | None:
    """The load of the queue in which the point most understates the delay of a source."""
    missed, program = np.zeros(len(point)), milp.program
    for costs in milp.model.costs:
        if costs.delays:
            missed[costs.rows.load] = costs.delays.missed(point, true)
    true = np.clip(true, program.lower, program.upper)
    missed *= true > program.lower + WHOLE
    # At its upper bound a load is understated only if its tangent was too steep to be drawn.
    value = np.where(true < program.upper - WHOLE, true, (program.lower + true) / 2)
    column = int(missed.argmax())
    return (column, float(value[column])) if missed[column] > WHOLE_NOISE else None


def _last_resort(milp: OuterApproximation, point: Floats, verdict: Verdict) -> Branch | None:
    """When cuts achieve nothing: an integer that switches a block, or has a part in the failure."""
    program, model = milp.program, milp.model
    if branch := _broken_big_m(program, point, 0.0):
        return branch
    weight = np.zeros(len(program))
    rows = milp.user_rows
    _, column, value = rows.take(verdict.broken | (rows.violation(point) > 0)).entries
    np.maximum.at(weight, column, np.abs(value))
    # A price far above the objective leaves the solver too few digits for the rest.
    weight += np.abs(program.objective) > SETTINGS.big_m_to_branch * abs(program.value(point))
    weight += model.mask(group.indicators for group in model.groups)
    weight += verdict.hopeless & ~program.binary
    weight *= program.integer & program.free & (program.unit == 1)
    return (int(weight.argmax()), float(point[weight.argmax()])) if weight.any() else None
