"""Solutions from the relaxation: fix some of its fractions, solve again, and repeat."""

import math

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.packing import WHOLE, packings
from kcn_pyomo.embedding.relaxation import Relaxation
from kcn_pyomo.embedding.side_budget import SideBudget

_BATCH = 0.25  # of the fractions, fixed at once; more is quicker and gives dearer solutions
_MOST_STEPS = 300
# For a first plan: the error of its LPs, the gap of its MILP, and the seconds which that may take.
_HASTY_ERROR, _HASTY_GAP, _HASTE = 0.02, 0.1, 3.0
_ERROR = 1e-3  # of the LPs on the way; they only guide the rounding


def round_at_once(
    relaxation: Relaxation, incumbent: Incumbent, lower: Floats, upper: Floats
) -> None:
    """A first plan: round the pairs of a rough LP, and let a short MILP settle the rest."""
    model, rough = incumbent.model, relaxation.solve(lower, upper, _HASTY_ERROR, whole=False).point
    if rough is None:  # the first working set may be too small to meet the host's constraints
        rough = relaxation.solve(lower, upper, _HASTY_ERROR).point
    if rough is None:
        return
    for bounds in packings(model, rough, relaxation.pairs.worth, (lower, upper), 1.0):
        for error in _HASTY_ERROR, 0.0:  # a limit on a cost needs exact tangents
            point = relaxation.solve(*bounds, error, whole=False).point
            if point is not None and _fractional(relaxation, point).any():
                session, budget = relaxation.pairs.session(), SideBudget(incumbent.budget, _HASTE)
                session.set_bounds(*bounds)
                point = session.solve(budget, gap=_HASTY_GAP, magnitude=incumbent.magnitude).values
            if point is None:
                break
            if incumbent.offer(point).objective < math.inf or relaxation.problem.outdated:
                return
            relaxation.problem.take_cuts()


def dive(relaxation: Relaxation, incumbent: Incumbent, lower: Floats, upper: Floats) -> None:
    """The host's binaries go first, then the pairs, and then the integers that count them."""
    model, program = incumbent.model, relaxation.problem.program
    kinds = program.binary & ~model.x, model.x, program.integer
    error, tries = _ERROR, [(lower, upper)]
    for _ in range(_MOST_STEPS):
        for lower, upper in tries:
            point = relaxation.solve(lower, upper, error, whole=False).point
            if point is not None:
                break
        if point is None or program.value(point) >= incumbent.objective:
            return
        fractional = _fractional(relaxation, point)
        kind = next((kind for kind in kinds if (kind & fractional).any()), None)
        if kind is None:
            verdict = incumbent.offer(point)
            if verdict.objective < math.inf or relaxation.problem.outdated:
                return
            if not relaxation.problem.take_cuts() | relaxation.problem.cut_if_overfull(
                verdict.point, verdict.broken
            ):
                return
            error, tries = 0.0, [(lower, upper)]  # a limit on a cost needs exact tangents
        else:
            columns = np.flatnonzero(kind & fractional)
            columns = columns[np.argsort(-(point[columns] % 1), kind="stable")]
            if kind is kinds[1]:  # the host has decided, and should not think again
                lower, upper = (np.where(kinds[0], np.round(point), b) for b in (lower, upper))
            tries = _roundings(columns, point, lower, upper)
            # An item of any size that is rounded up only pushes a part of another out.
            if kind is kinds[1] and not model.counts_slots:
                tries[:0] = packings(model, point, relaxation.pairs.worth, (lower, upper), _BATCH)


def _fractional(relaxation: Relaxation, point: Floats) -> Mask:
    """A very wide integer does not count, as the check rounds it."""
    program = relaxation.problem.program
    return program.integer & (program.unit == 1) & (np.abs(point - np.round(point)) > WHOLE)


def _roundings(
    columns: Ints, point: Floats, lower: Floats, upper: Floats
) -> list[tuple[Floats, Floats]]:
    """Bounds to try in turn: a batch of the largest fractions up, the largest up, and it down."""
    large = int((point[columns] % 1 > 0.5).sum())
    tries = []
    for count in sorted({max(1, min(large, int(_BATCH * len(columns)))), 1}, reverse=True):
        raised = lower.copy()
        raised[columns[:count]] = np.ceil(point[columns[:count]])
        tries.append((raised, upper))
    lowered = upper.copy()
    lowered[columns[0]] = np.floor(point[columns[0]])
    return [*tries, (lower, lowered)]
