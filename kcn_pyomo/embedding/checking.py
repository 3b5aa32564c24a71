"""The last check behind every result: a point at its true costs, in the model as written."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kcn_pyomo.arrays import Floats, Mask, sum_by
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.program import Outcome, Program
from kcn_pyomo.engine.rows import ROUNDING
from kcn_pyomo.engine.scaling import WIDE_INTEGER
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.subproblem import Subproblem, is_whole, with_integers_put_in

FEASIBILITY_TOLERANCE = 1e-6  # of a constraint's terms, but for integers' and the largest
_LARGEST_TERM_TOLERANCE = 1e-11
_LP_TOLERANCE = 1e-9  # in the columns' units
_STABILITY_MARGIN = 1e-8  # how far under 1 a load that is no sum of whole requests is kept
_MOST_LP_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Verdict:
    """`broken` marks the user's constraints that `point` breaks, and `strained` says that it
    needed the tolerance to pass. The objective is infinite unless it is a solution."""

    point: Floats
    objective: float
    broken: Mask
    strained: bool = False
    hopeless: bool = False  # no stable solution has the same integers


def judge(model: CompiledModel, values: Floats, magnitude: float, budget: Budget) -> Verdict:
    """Round a solver's integers, put the true costs in, and solve for what is left.

    Cuts are drawn wherever the values understate a cost.
    """
    point = np.clip(np.where(model.integer, np.round(values), values), model.lower, model.upper)
    point += 0.0  # no negative zeros
    _open_used_sites(model, point)
    stable, hopeless = model.make_true(point), False
    inputs = _inputs_of_blocks(model, point)
    if (inputs & ~model.integer & ~model.derived & (model.lower < model.upper)).any() or any(
        flows.has_choice for flows in model.flows
    ):
        _, outcome = solve_continuous(model, point, magnitude, budget)
        hopeless = outcome.status == "infeasible"
        if outcome.values is not None:
            point = outcome.values
            _open_used_sites(model, point)
            stable = model.make_true(point)
    verdict = _check(model, point)
    if not stable:
        return Verdict(point, np.inf, verdict.broken, hopeless=hopeless)
    # The user's other variables may follow a cost, as in `total == cost + price`.
    completed = (_check(model, other) for other in _completions(model, point, inputs, magnitude))
    return min((*completed, verdict), key=lambda one: (one.objective == np.inf, one.strained))


def solve_continuous(
    model: CompiledModel, point: Floats, magnitude: float, budget: Budget
) -> tuple[HighsSession, Outcome]:
    """The best point with these integers, by cutting planes, and the LP that it solves."""
    lower, upper = _fixing(model, model.integer & (np.abs(point) < WIDE_INTEGER), point)
    for group in model.groups:
        for flows in group.flows if group.is_on(point) else ():
            upper[flows.closed_options(upper == 0)] = 0.0
        for costs in filter(partial(model.splits_traffic, group), group.costs):
            saturable = costs.rows.load[costs.queues.max_load == 1]
            upper[saturable] = np.minimum(upper[saturable], 1 - _STABILITY_MARGIN)
    problem = Subproblem(model, lower, upper)
    session = _precise(problem.program)
    for rounds_left in range(_MOST_LP_ROUNDS, -1, -1):
        outcome = session.solve_relaxed(budget, magnitude)
        if outcome.values is None:
            return session, outcome
        point = problem.program.rounded(outcome.values)
        model.make_true(point)
        if not (rounds_left and problem.take_cuts()):
            break
        if problem.outdated:
            problem = Subproblem(model, lower, upper)
            session = _precise(problem.program)
    return session, Outcome("optimal", point)


def _open_used_sites(model: CompiledModel, point: Floats) -> None:
    """Set each `is_open` to the least that its node's items allow."""
    for _, rows in (
        pair for group in model.groups if group.is_on(point) for pair in group.placements
    ):
        switch = rows.is_open[rows.node]
        point[rows.is_open[rows.is_open >= 0]] = 0.0
        np.maximum.at(point, switch[switch >= 0], point[rows.x[switch >= 0]])


def _inputs_of_blocks(model: CompiledModel, point: Floats) -> Mask:
    """The columns of the blocks that are on, and those that their loads depend on."""
    parts = []
    for group in model.groups:
        if group.is_on(point):
            parts += [
                np.append(rows.x, rows.is_open[rows.is_open >= 0])
                for _, rows in group.placements
                if (rows.is_open >= 0).any()
            ]
            parts += [np.append(flows.derived, flows.rows.x) for flows in group.flows]
            parts += [np.append(c.derived, c.link_loads.entries[1]) for c in group.costs]
    return model.mask(parts)


def _completions(
    model: CompiledModel, point: Floats, inputs: Mask, magnitude: float
) -> list[Floats]:
    """The point with its other continuous and very wide integer columns solved for."""
    wide = model.integer & (np.abs(point) >= WIDE_INTEGER) & ~inputs
    decided = inputs | (model.integer & ~wide) | (model.lower == model.upper)
    if decided.all():
        return []
    lower, upper = _fixing(model, decided, point)
    program = _undecided_rows(Subproblem(model, lower, upper, with_blocks=False))
    values = _precise(program).solve_relaxed(Budget(), magnitude).values
    if values is not None and wide.any():
        window = WIDE_INTEGER / 4
        lower[wide] = np.maximum(lower, np.round(values) - window)[wide]
        upper[wide] = np.minimum(upper, np.round(values) + window)[wide]
        program = _undecided_rows(Subproblem(model, lower, upper, with_blocks=False))
        values = _precise(program).solve(Budget(), gap=0.0, magnitude=magnitude).values
    if values is None:
        return []
    values = program.rounded(values)
    noise = ~decided & (values != 0) & (np.abs(values) < _LP_TOLERANCE * program.unit)
    return [values, program.rounded(values * ~noise)] if noise.any() else [values]


def _undecided_rows(problem: Subproblem) -> Program:
    """The other rows are for `_check` to judge, with its own tolerance."""
    program = problem.program
    program.batches = [problem.user_rows.take(problem.user_rows.touches(program.free))]
    return program


def _check(model: CompiledModel, point: Floats) -> Verdict:
    rows, weights, offset = with_integers_put_in(model, point, point)
    row, column, value = rows.entries
    size, continuous = np.abs(value * point[column]), ~model.integer[column]
    # The largest term may be a big-M, in which a continuous variable stands in for a binary.
    largest = rows.largest(size * (continuous & ~model.derived[column]))
    rest = np.maximum(sum_by(row, size * continuous, len(rows)) - largest, 0.0)
    noise = _LARGEST_TERM_TOLERANCE * largest + ROUNDING * sum_by(row, size, len(rows))
    allowed = noise + FEASIBILITY_TOLERANCE * rest
    to_the_byte = model.is_capacity | is_whole(rows, model.integer)
    allowed[to_the_byte] = np.minimum(allowed[to_the_byte], 0.5)
    violation = rows.violation(point)
    broken = violation > allowed
    slack = FEASIBILITY_TOLERANCE * np.abs(point) * model.derived
    in_bounds = ((point >= model.lower - slack) & (point <= model.upper + slack)).all()
    objective = float(weights @ point) + offset if in_bounds and not broken.any() else np.inf
    return Verdict(point, objective, broken, strained=bool((violation > noise).any()))


def _fixing(model: CompiledModel, columns: Mask, point: Floats) -> tuple[Floats, Floats]:
    return np.where(columns, point, model.lower), np.where(columns, point, model.upper)


def _precise(program: Program) -> HighsSession:
    return HighsSession(program, big_m_limit=None, primal_feasibility_tolerance=_LP_TOLERANCE)
