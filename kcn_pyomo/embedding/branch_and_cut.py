"""MILP solves with cuts between them, and branching wherever a solver cannot be trusted.

Most models need one node. A big-M row is left out of the MILP, or is slipped through by the
solver's tolerance, until a branch fixes its integer and so turns it into an ordinary row.

In a large model each node first solves its relaxation and dives. Sites are branched on there.
"""

import heapq
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget
from kcn_pyomo.embedding.branching import BIG_M, Branch, broken_big_m, last_resort, no_good
from kcn_pyomo.embedding.diving import dive, round_at_once
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.packing import WHOLE
from kcn_pyomo.embedding.plain_instances import place_anew, solve_lone_block
from kcn_pyomo.embedding.relaxation import Relaxation, Relaxed
from kcn_pyomo.embedding.starts import Start, offer_start
from kcn_pyomo.engine.presolve import big_m_ratios
from kcn_pyomo.engine.program import Outcome, Program
from kcn_pyomo.engine.pyomo_solver import PyomoSession
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.scaling import usable_units
from kcn_pyomo.engine.session import HighsSession, Session
from kcn_pyomo.errors import InputError
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.subproblem import Subproblem

LARGE_MODEL = 2000  # terms; in a smaller one, the MILP is solved before a dive would pay
_WORST_UNIT = 1e4  # how many times off its unit a column's value may be before it gets a new one
_FIRST_TANGENT_ERROR = 0.05  # in a large model; more are drawn where the relaxation goes
_ROUGH = 3e-3  # the relative error of the relaxation that the first dive starts from
_NODES_PER_DIVE = 15  # fewer find solutions sooner, and raise the bound more slowly


@dataclass(order=True)
class _Node:
    bound: float
    minus_depth: int  # among equal bounds, go deeper
    limits: dict[int, tuple[float, float]] = field(compare=False)
    relaxed: Relaxed = field(default=Relaxed(), compare=False)
    ceiling: float = field(default=math.inf, compare=False)  # of what its MILP leaves out


class BranchAndCut:
    """After `run`, the incumbent is the best solution found, and nothing beats `bound`."""

    def __init__(self, model: CompiledModel, solver: Any, gap: float, budget: Budget) -> None:
        self.model, self._solver, self._budget = model, solver, budget
        self._root = Subproblem(model, with_blocks=False).program
        self.incumbent = Incumbent(model, self._root, gap, budget)
        self._open = [_Node(self._root.box_bound(), 0, {})]
        self._least_closed = math.inf  # of the bounds of the nodes that are done with
        self._overstated = False
        self._relaxation: Relaxation | None = None
        self._nodes_relaxed = 0
        self.incumbent.bound_with = self._bound_with

    @property
    def bound(self) -> float:
        return min(self._least_closed, self.incumbent.objective, *(n.bound for n in self._open[:1]))

    @property
    def closed(self) -> bool:
        return self.bound >= self.incumbent.cutoff

    def run(self, start: Start | None = None) -> None:
        model, incumbent = self.model, self.incumbent
        if (model.objective[model.excess] < 0).any():
            raise _rewards_cost("The objective")
        large = sum(flows.compiled.term_count for flows in model.flows) >= LARGE_MODEL
        for costs in model.costs:
            costs.draw_spread(_FIRST_TANGENT_ERROR if large else None)
        if start:
            offer_start(start, incumbent)
        if large and self._solver == "highs":
            self._open[0].bound = max(self._open[0].bound, solve_lone_block(incumbent))
        while self._open and self._open[0].bound < incumbent.cutoff:
            node = self._open[0]
            branch = self._relax(node) if large else None
            if node.bound >= incumbent.cutoff or branch or self._budget.spent:
                outdated = False
            elif problem := self._budget.attempt(partial(self._subproblem, node)):
                branch, outdated = self._solve(node, problem), problem.outdated
            if self._budget.spent or outdated:
                heapq.heapify(self._open)
                if self._budget.spent:
                    return
                continue
            heapq.heappop(self._open)
            if branch is None:
                self._least_closed = min(self._least_closed, node.bound)
            else:
                self._split(node, *branch)
        if self._overstated and not self.closed:
            raise self._what_rewards_cost()

    def _bound_with(self, node_bound: float) -> float:
        first, others = self._open[0], (node.bound for node in self._open[1:3])
        return min(max(first.bound, node_bound), self._least_closed, *others)

    def _limits(self, node: _Node) -> tuple[Floats, Floats]:
        lower, upper = self._root.lower.copy(), self._root.upper.copy()
        for column, limits in node.limits.items():
            lower[column], upper[column] = limits
        return lower, upper

    def _relax(self, node: _Node) -> Branch | None:
        """Bound the node by its LP and dive from there. Return a site that is partly open."""
        incumbent, (lower, upper) = self.incumbent, self._limits(node)
        if self._relaxation is None or self._relaxation.problem.outdated:
            self._relaxation = self._budget.attempt(
                lambda: Relaxation(Subproblem(self.model), incumbent)
            )
        if (relaxation := self._relaxation) is None:
            return None
        sites, fine = relaxation.problem.sites, max(incumbent.gap / 10, _ROUGH / 1000)
        errors = [max(fine, _ROUGH / 10) if len(sites) else fine]
        if incumbent.point is None and not node.limits:
            errors.insert(0, _ROUGH)
            round_at_once(relaxation, incumbent, lower, upper)
            incumbent.report("rounding")
            if any(flows.has_choice for flows in self.model.flows):  # their LPs take long
                place_anew(relaxation, incumbent, lower, upper)
        for error in errors:
            node.relaxed = relaxed = relaxation.solve(lower, upper, error)
            node.bound = max(node.bound, relaxed.bound)
            if relaxed.point is None or node.bound >= incumbent.cutoff:
                return None
            doubt = np.minimum(relaxed.point[sites], 1 - relaxed.point[sites])
            decided = doubt.max(initial=0.0) <= WHOLE
            if decided or self._nodes_relaxed % _NODES_PER_DIVE == 0:
                dive(relaxation, incumbent, lower, upper)
            incumbent.report("diving", node.bound)
            if node.bound >= incumbent.cutoff:
                return None
        if not node.limits:
            place_anew(relaxation, incumbent, lower, upper)
        self._nodes_relaxed += 1
        if decided:
            return None
        node.relaxed = Relaxed()
        return int(sites[doubt.argmax()]), 0.0

    def _subproblem(self, node: _Node) -> Subproblem:
        """Without the pairs whose reduced costs show that no better solution holds them."""
        (lower, upper), relaxed, incumbent = self._limits(node), node.relaxed, self.incumbent
        if relaxed.reduced is not None and incumbent.point is not None:
            useless = relaxed.bound + relaxed.reduced > incumbent.objective
            upper[useless & self._root.binary & (lower == 0) & (incumbent.point == 0)] = 0.0
            node.ceiling = incumbent.objective
        if self._relaxation is not None and self.model.chooses_rates:
            for costs in self.model.costs:  # the LP's loads say little of the MILP's
                costs.draw_spread()
        return Subproblem(self.model, lower, upper)

    def _split(self, node: _Node, column: int, value: float) -> None:
        lowest, highest = (limits[column] for limits in self._limits(node))
        for low, high in ((lowest, value - 1), (value, value), (value + 1, highest)):
            if low <= high:
                limits = node.limits | {column: (low, high)}
                heapq.heappush(self._open, _Node(node.bound, node.minus_depth - 1, limits))

    def _solve(self, node: _Node, problem: Subproblem) -> Branch | None:
        """Raise the node's bound until it is high enough, or only branching can."""
        incumbent, program = self.incumbent, problem.program
        if problem.infeasible:
            node.bound = node.ceiling
            return None
        solver, gap = self._solver, incumbent.gap / 2
        session = _session(program, solver)
        while node.bound < incumbent.cutoff and not self._budget.spent:
            incumbent.report("branch and cut", node.bound)
            session.watcher = partial(incumbent.report, "branch and cut")
            problem.take_cuts()
            start, magnitude = incumbent.within(program), incumbent.magnitude
            outcome = session.solve(self._budget, gap=gap, magnitude=magnitude, start=start)
            if outcome.status == "unbounded":
                return self._branch_if_unbounded(program)
            if outcome.values is None:
                self._raise_bound(node, program, outcome)
                return None
            verdict = incumbent.offer(outcome.values)
            if problem.outdated:
                return None
            if _correct_units(problem, outcome.values):
                session = _session(program, solver)
                continue
            changed = self._raise_bound(node, program, outcome) | problem.take_cuts()
            if node.bound >= incumbent.cutoff or outcome.status != "optimal":
                return None
            point = program.rounded(outcome.values)
            changed |= problem.cut_if_overfull(point, verdict.broken)
            if branch := broken_big_m(program, point, BIG_M):
                return branch
            if changed:
                continue
            if gap > 0:
                gap = 0.0
                continue
            if solver != "highs" and verdict.objective == math.inf:
                # GLPK, for one, passes over rows that its point breaks by 1e-4.
                session = _session(program, solver := "highs")
                continue
            if verdict.hopeless and (cut := no_good(program, point)) is not None:
                program.add(cut)
                continue
            branch = last_resort(problem, point, verdict)
            excess = self.model.excess
            if branch is None and (point[excess] > verdict.point[excess] * 1.0001 + 1e-4).any():
                self._overstated = True
            return branch
        return None

    def _raise_bound(self, node: _Node, program: Program, outcome: Outcome) -> bool:
        """Return whether the objective should be scaled anew for the next solve."""
        incumbent = self.incumbent
        size = incumbent.magnitude
        if outcome.values is not None:
            found = incumbent.point is not None
            size = incumbent.size(incumbent.objective if found else program.value(outcome.values))
        # A solve that was scaled for a far larger objective is too coarse to be believed.
        if size > incumbent.magnitude / 100:
            incumbent.check_bound(outcome.bound, program)
            node.bound = max(node.bound, min(outcome.bound, node.ceiling))
        return incumbent.rescale(size)

    def _branch_if_unbounded(self, program: Program) -> Branch:
        """A row that was left out may be what bounds the model."""
        rows = Rows.stack(program.batches)
        ratios = big_m_ratios(rows, program)
        if ratios.max(initial=0.0) > BIG_M:
            column = int(rows.entries[1][ratios.argmax()])
            return column, float(np.clip(0.0, program.lower[column], program.upper[column]))
        program.upper = np.where(self.model.excess, np.minimum(program.upper, 1e9), program.upper)
        relaxed = HighsSession(program).solve_relaxed(self._budget, self.incumbent.magnitude)
        if relaxed.status == "optimal":
            raise self._what_rewards_cost()
        raise InputError("The model is unbounded. Give its variables bounds.")

    def _what_rewards_cost(self) -> InputError:
        model = self.model
        suspects = np.flatnonzero(model.helped_by_more(model.excess))
        if len(suspects) == 1:
            return _rewards_cost(f"Through {model.constraints[suspects[0]].name}, the model")
        return _rewards_cost("The model")


def _session(program: Program, solver: Any) -> Session:
    return HighsSession(program) if solver == "highs" else PyomoSession(program, solver)


def _correct_units(problem: Subproblem, values: Floats) -> bool:
    """Give a new unit to each column whose value shows that its estimate was far too small."""
    program, model = problem.program, problem.model
    wrong = ~model.derived & program.free & (program.objective != 0)
    wrong &= np.abs(values) > _WORST_UNIT * program.unit
    unit, program.unit = (
        program.unit,
        usable_units(np.where(wrong, abs(values), program.unit), program),
    )
    return bool((unit != program.unit).any())


def _rewards_cost(what: str) -> InputError:
    return InputError(
        f"{what} rewards a higher cost. Tangents bound a cost from below only, so the answer "
        "would be false. Minimise a cost or bound it from above, or use link_load, which is exact."
    )
