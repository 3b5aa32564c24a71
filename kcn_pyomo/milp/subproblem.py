"""A compiled model within given bounds, as a program that grows with its cuts."""

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.engine.presolve import cover_cuts, implied_bounds, switches, with_least_big_m
from kcn_pyomo.engine.program import Program
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.engine.scaling import column_units
from kcn_pyomo.milp.model import CompiledModel


class Subproblem:
    """`program` is a relaxation, as tangents lie under the costs, so its bounds are valid.

    Its first rows are the user's, in their order. `user_rows` are those as they were written, with
    the integers put in that the bounds fix.
    """

    def __init__(
        self,
        model: CompiledModel,
        lower: Floats | None = None,
        upper: Floats | None = None,
        *,
        with_blocks: bool = True,
    ) -> None:
        self.model = model
        lower = model.lower if lower is None else lower
        upper = model.upper if upper is None else upper
        self.user_rows, objective, offset = with_integers_put_in(model, lower, upper)
        units = model.units()
        self.program = program = Program(objective, offset, lower, upper, model.integer, units, [])
        self.implied = implied_bounds(self.user_rows, lower, upper, model.integer)
        self.infeasible = bool((self.implied[0] > self.implied[1]).any())
        if self.infeasible:
            self.implied = lower, upper
        program.lower, program.upper = np.where(model.integer, self.implied, (lower, upper))
        program.batches.append(with_least_big_m(self.user_rows, *self.implied, program.binary))
        self._cuts_sent = {id(costs): 0 for costs in model.costs}
        if with_blocks:
            capping = model.rewards_load()
            for group in model.groups:
                rows = model.own_rows(group, capping=capping)
                rows = Rows.stack([rows, group.open_rows()])
                program.add(rows.only_if(group.indicators, lower, upper))
            switch = switches(self.user_rows, program, ~model.x)
            program.add(self._strong_form(switch))
            sites = switch[model.x | model.derived]
            self.sites = np.unique(sites[sites >= 0])  # the binaries that open caches
        given = [costs.link_loads for costs in model.costs if costs.block.load_block is None]
        loads = [Rows(rows.matrix, rows.lower, np.ones(len(rows))) for rows in given]
        evidence = Rows.stack([program.batches[0], *loads])
        program.unit = column_units(program, evidence, ~(model.derived | model.x), *self.implied)
        if with_blocks:
            self.take_cuts()

    def _strong_form(self, switch: Ints) -> Rows:
        """`slots <= M * open` lets a site be 1/M open. With `x <= open` it must be fully."""
        x = np.flatnonzero(self.model.x & (switch >= 0) & (self.program.upper <= 1))
        each = np.arange(len(x))
        return Rows.of(len(x), (each, x, 1.0), (each, switch[x], -1.0), upper=0.0)

    @property
    def outdated(self) -> bool:
        """Whether a steep tangent has been drawn that calls for other units, and so a new one."""
        return bool((self.model.units() > self.program.unit)[self.model.excess].any())

    def cut_if_overfull(self, point: Floats, broken: Mask | None = None) -> bool:
        """Cut off a rounded point whose binaries break one of these user's rows, or any."""
        broken = self.user_rows.violation(point) > 0 if broken is None else broken
        covers = cover_cuts(self.user_rows.take(broken), self.program, point)
        self.program.add(covers)
        return len(covers) > 0

    def take_cuts(self) -> bool:
        """Add the cuts that were drawn since the last call, and say whether there were any."""
        program, before = self.program, len(self.program.batches)
        for group in self.model.groups:
            for costs in group.costs:
                new = Rows.stack(costs.cuts[self._cuts_sent[id(costs)] :])
                self._cuts_sent[id(costs)] = len(costs.cuts)
                program.add(new.only_if(group.indicators, program.lower, program.upper))
        return len(program.batches) > before


def with_integers_put_in(
    model: CompiledModel, lower: Floats, upper: Floats
) -> tuple[Rows, Floats, float]:
    """As a matrix row, `cost <= 0.004 + 1e12 * (1 - y)` has lost most digits of the 0.004.

    So Pyomo is asked again for each such row, with the integers fixed.
    """
    rows = model.user_rows
    fixed = model.integer & (lower == upper) & (model.lower < model.upper)
    limit = np.where(np.isfinite(rows.upper), rows.upper, rows.lower)
    again = rows.touches(fixed) & (limit != 0) & ~is_whole(rows, model.integer)
    in_objective = fixed & (model.objective != 0) & (model.offset != 0)
    if not (again.any() or in_objective.any()):
        return rows, model.objective, model.offset
    used = model.mask([rows.take(again).entries[1]]) | in_objective
    with model.columns.fixing(fixed & used, lower):
        exact = model.columns.rows([model.constraints[row] for row in np.flatnonzero(again)])
        objective, offset = model.objective, model.offset
        if in_objective.any():
            objective, offset = model.compile_objective()
    order = np.argsort(np.append(np.flatnonzero(~again), np.flatnonzero(again)))
    return Rows.stack([rows.take(~again), exact]).take(order), objective, offset


def is_whole(rows: Rows, integer: Mask) -> Mask:
    """Which rows have only whole coefficients of integers, and so are computed without error."""
    row, column, value = rows.entries
    inexact = np.bincount(row[~integer[column] | (value % 1 != 0)], minlength=len(rows)) > 0
    limits = np.nan_to_num((rows.lower, rows.upper), posinf=0.0, neginf=0.0)
    return ~inexact & (limits % 1 == 0).all(axis=0)
