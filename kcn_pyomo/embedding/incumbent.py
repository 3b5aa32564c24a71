"""The best solution of a user's model, and the check that each point must pass to become it."""

import math
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.algorithms.core.search import Bounds
from kcn_pyomo.arrays import Floats, Mask, sum_by
from kcn_pyomo.budget import Budget, Progress
from kcn_pyomo.engine.rows import ROUNDING, Program
from kcn_pyomo.engine.scaling import WIDE_INTEGER
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.errors import SolverError
from kcn_pyomo.evaluation.results import SMALLEST_GAP, relative_gap
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.milp.outer_approximation import OuterApproximation, Round, Scale
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS

FEASIBILITY_TOLERANCE = 1e-6  # of a constraint's terms, but for integers' and the largest
_LARGEST_TERM_TOLERANCE = 1e-11
_LP_TOLERANCE = 1e-9  # in the columns' units
_STABILITY_MARGIN = 1e-8  # how far under 1 a load that is no sum of whole requests is kept
_SOLVER_ERROR = 1e-5  # of the objective: a bound that is further above a solution is false

_PRECISE: dict[str, Any] = {"big_m_limit": None, "primal_feasibility_tolerance": _LP_TOLERANCE}


class Verdict(NamedTuple):
    """`broken` marks the user's constraints that `point` breaks, and `strained` says that it
    needed the tolerance to pass. The objective is infinite unless it is a solution."""

    point: Floats
    objective: float
    broken: Mask
    strained: bool = False
    hopeless: bool = False  # no stable solution has the same integers


class Incumbent(Bounds[Floats | None]):
    """Works on the program's minimisation, whatever the model's sense."""

    def __init__(
        self, model: CompiledModel, gap: float, budget: Budget, progress: Progress | None = None
    ) -> None:
        root = OuterApproximation(model, with_blocks=False)
        super().__init__(None, math.inf, root.program.box_bound(), gap)
        self.model, self.root, self.scale, self.budget = model, root.program, root.scale, budget
        self._strained, self._noise, self._progress = False, 0.0, progress or (lambda _: None)
        budget.spend(SETTINGS.building.of(len(model.lower)))

    @property
    def cutoff(self) -> float:
        return min(super().cutoff, self.cost - self._noise)

    @property
    def closed(self) -> bool:
        return self.bound >= self.cutoff

    def rounded_up(self, bound: float) -> float:
        """Where whole things are bought at whole prices, so is the least that can be spent."""
        prices, offset = self.model.objective, self.model.offset
        if math.isinf(bound) or (prices % 1).any() or prices[~self.model.integer].any():
            return bound
        doubt = _SOLVER_ERROR * (1 + abs(bound) + abs(offset))
        return max(bound, math.ceil(bound - offset - doubt) + offset)

    def offer(self, values: Floats) -> Verdict:
        """Judge a solver's point, and keep it if it is the best solution so far."""
        self.budget.spend(SETTINGS.judging.of(len(values)))
        verdict = self._judge(values)
        if verdict.objective < self.cost:
            self._strained, self.scale.expected = verdict.strained, verdict.objective
            # No relative gap can be reached where the objective's terms are zero, or cancel.
            terms = np.abs(self.model.objective) @ np.abs(verdict.point) + abs(self.model.offset)
            is_zero = abs(verdict.objective) <= FEASIBILITY_TOLERANCE * terms
            if not is_zero:
                self.scale.faintest = min(self.scale.faintest, abs(verdict.objective))
            self._noise = SMALLEST_GAP * self.scale.size(verdict.objective) * is_zero
            self._refuse_if_disproved(self.bound, verdict.objective)
            self.bound = min(self.bound, verdict.objective)
            self.keep(verdict.point, verdict.objective)
        return verdict

    def report(self, stage: str, bound: float = -math.inf, found: float = math.inf) -> None:
        """`bound` is yet to be proved, and `found` is a solution yet to be offered."""
        sense, best = self.model.sense, min(self.cost, found)
        bound = min(max(self.bound, bound), best)
        parts = [f"incumbent {sense * best + 0.0:.6g}" if best < math.inf else "no solution yet"]
        if math.isfinite(bound):
            parts.append(f"bound {sense * bound + 0.0:.6g}")
        if math.isfinite(gap := relative_gap(best, bound)):
            parts.append(f"gap {gap:.2%}")
        self._progress(f"{stage}: {', '.join(parts)}")

    def within(self, program: Program) -> Floats | None:
        """The incumbent, if it is within the bounds of the integers, and those of any branch."""
        if (point := self.incumbent) is None:
            return None
        inside = (program.lower <= point) & (point <= program.upper)
        branched = (program.lower > self.model.lower) | (program.upper < self.model.upper)
        return point if inside[program.integer | branched].all() else None

    def check_bound(self, bound: float, program: Program) -> None:
        """Refuse a bound on the program that the incumbent disproves."""
        if self.within(program) is not None:
            self._refuse_if_disproved(bound, self.cost)

    def with_integers_of(
        self, point: Floats, budget: Budget, among: Mask | bool = True
    ) -> tuple[OuterApproximation, Round]:
        """The LP with these integers fixed, and its last round."""
        model = self.model
        lower, upper = _fixing(model, model.integer & among & (abs(point) < WIDE_INTEGER), point)
        for group in model.groups:
            for flows in group.flows if group.is_on(point) else ():
                x, z = flows.rows.x, flows.rows.z
                upper[flows.closed_options(upper == 0)] = 0.0
                if not flows.has_choice and model.integer[x].all() and all(lower[x] == upper[x]):
                    lower[z] = upper[z] = flows.compiled.true_terms(point[x], point[z])
        for costs in model.costs:
            source = costs.source
            if source is None or source.has_choice or not model.integer[source.rows.x].all():
                saturable = costs.rows.load[costs.queues.max_load >= SATURATED]
                upper[saturable] = np.minimum(upper[saturable], 1 - _STABILITY_MARGIN)
        lp = OuterApproximation(model, lower, upper, Scale.fixed(self.scale.magnitude))
        lp.options = _PRECISE
        *_, last = lp.relaxed(budget, whole=True)
        return lp, last

    def _refuse_if_disproved(self, bound: float, objective: float) -> None:
        if not self._strained and bound > objective + _SOLVER_ERROR * self.scale.size(objective):
            raise SolverError(
                "The solver's bound rules out a solution that is feasible, so no certificate is "
                "given. The model's numbers may span too many orders of magnitude."
            )

    def _judge(self, values: Floats) -> Verdict:
        """Round a solver's integers, put the true costs in, and solve for what is left.

        Cuts are drawn wherever the values understate a cost.
        """
        model = self.model
        point = np.clip(np.where(model.integer, np.round(values), values), model.lower, model.upper)
        point += 0.0  # no negative zeros
        # Exact tangents for each source would fill the LP, and not bring it much nearer.
        stable = model.separate(point, error=SETTINGS.hasty_dive[0] if model.delays else 0.0)
        hopeless, inputs = False, model.inputs(point)
        points = [point] if stable else []
        free = inputs & ~model.integer & ~model.derived & (model.lower < model.upper)
        if free.any() or model.chooses_routes:
            _, last = self.with_integers_of(point, self.budget)
            hopeless = last.outcome.status == "infeasible" and not stable
            points[:0] = [last.point] if last.point is not None and last.stable else []
        verdicts = []
        for stable_point in points:
            _open_used_sites(model, stable_point)
            # The user's other variables may follow a cost, as in `total == cost + price`.
            others = _completions(model, stable_point, inputs, self.scale.magnitude)
            verdicts += [_check(model, other) for other in (*others, stable_point)]
            if not model.delays and any(verdict.objective < np.inf for verdict in verdicts):
                break  # only a source's delay can be worse at the LP's point
        if not verdicts:
            return Verdict(point, np.inf, _check(model, point).broken, hopeless=hopeless)
        return min(verdicts, key=lambda one: (one.objective == np.inf, one.strained, one.objective))


def _open_used_sites(model: CompiledModel, point: Floats) -> None:
    """Set each `is_open` to the least that its node's items allow."""
    for rows in (rows for on in model.groups if on.is_on(point) for _, rows in on.placements):
        switch = rows.is_open[rows.node]
        point[rows.is_open[rows.is_open >= 0]] = 0.0
        np.maximum.at(point, switch[switch >= 0], point[rows.x[switch >= 0]])


def _completions(
    model: CompiledModel, point: Floats, inputs: Mask, magnitude: float
) -> list[Floats]:
    """The point with its other continuous and very wide integer columns solved for."""
    wide = model.integer & (np.abs(point) >= WIDE_INTEGER) & ~inputs
    decided = inputs | (model.integer & ~wide) | (model.lower == model.upper)
    if decided.all():
        return []
    lower, upper = _fixing(model, decided, point)
    session = _undecided_rows(model, lower, upper)
    values = session.solve_relaxed(Budget(), magnitude).values
    if values is not None and wide.any():
        window = WIDE_INTEGER / 4
        lower[wide] = np.maximum(lower, np.round(values) - window)[wide]
        upper[wide] = np.minimum(upper, np.round(values) + window)[wide]
        session = _undecided_rows(model, lower, upper)
        values = session.solve(Budget(), gap=0.0, magnitude=magnitude).values
    if values is None:
        return []
    values = (program := session.program).rounded(values)
    noise = ~decided & (values != 0) & (np.abs(values) < _LP_TOLERANCE * program.unit)
    return [values, program.rounded(values * ~noise)] if noise.any() else [values]


def _undecided_rows(model: CompiledModel, lower: Floats, upper: Floats) -> HighsSession:
    """The other rows are for `_check` to judge, with its own tolerance."""
    problem = OuterApproximation(model, lower, upper, with_blocks=False)
    program = problem.program
    program.batches = [problem.user_rows.take(problem.user_rows.touches(program.free))]
    return HighsSession(program, **_PRECISE)


def _check(model: CompiledModel, point: Floats) -> Verdict:
    rows, weights, offset = model.with_integers_put_in(point, point)
    row, column, value = rows.entries
    size, continuous = np.abs(value * point[column]), ~model.integer[column]
    # The largest term may be a big-M, in which a continuous variable stands in for a binary.
    largest = rows.largest(size * (continuous & ~model.derived[column]))
    rest = np.maximum(sum_by(row, size * continuous, len(rows)) - largest, 0.0)
    noise = _LARGEST_TERM_TOLERANCE * largest + ROUNDING * sum_by(row, size, len(rows))
    allowed = noise + FEASIBILITY_TOLERANCE * rest
    to_the_byte = model.is_capacity | rows.is_whole(model.integer)
    allowed[to_the_byte] = np.minimum(allowed[to_the_byte], 0.5)
    violation = rows.violation(point)
    broken = violation > allowed
    slack = (FEASIBILITY_TOLERANCE * np.abs(point) + _LARGEST_TERM_TOLERANCE) * model.derived
    in_bounds = ((point >= model.lower - slack) & (point <= model.upper + slack)).all()
    objective = float(weights @ point) + offset if in_bounds and not broken.any() else np.inf
    return Verdict(point, objective, broken, strained=bool((violation > noise).any()))


def _fixing(model: CompiledModel, columns: Mask, point: Floats) -> tuple[Floats, Floats]:
    return np.where(columns, point, model.lower), np.where(columns, point, model.upper)
