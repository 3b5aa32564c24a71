"""A model with our blocks in it, as arrays: the user's rows, and ours."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.blocks.placement import PlacementBlockData, PlacementRows
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.milp.cutting_planes import CuttingPlanes
from kcn_pyomo.milp.flows import Flows, SharedTerms
from kcn_pyomo.milp.rate_cuts import rate_cuts
from kcn_pyomo.milp.survey import Survey, defining_constraints

_HIGHEST_EXCESS = 1e3  # a finite bound above this only upsets the simplex method


@dataclass(eq=False)
class Group:
    """The blocks that hold while these binaries are all 1. Outside disjuncts there are none."""

    indicators: Ints
    terms: SharedTerms
    placements: list[tuple[PlacementBlockData, PlacementRows]] = field(default_factory=list)
    flows: list[Flows] = field(default_factory=list)
    costs: list[CuttingPlanes] = field(default_factory=list)
    written: list[ConstraintData] = field(default_factory=list)  # defining constraints in Pyomo

    def is_on(self, point: Floats) -> bool:
        return bool((point[self.indicators] > 0.5).all())

    def open_rows(self) -> Rows:
        return Rows.stack([rows.only_if_open() for _, rows in self.placements])

    def source_of(self, costs: CuttingPlanes) -> Flows | None:
        return next((flows for flows in self.flows if flows.block is costs.block.load_block), None)


class CompiledModel:
    """The model minimises `objective @ x + offset`. One that maximises has a `sense` of -1.

    `user_rows` has a row for each of `constraints`. Our own rows make `cost` a lower bound, so a
    point is a solution only once `make_true` has put the true costs in it.
    """

    def __init__(self, model: BlockData, *, with_objective: bool = True) -> None:
        self._model = model  # Pyomo's components hold only weak references to it
        survey = Survey(model)
        self.columns = columns = Columns()
        self.goal = survey.objective() if with_objective else None
        self.sense = -1 if self.goal is not None and self.goal.sense == pyo.maximize else 1
        self.constraints = survey.constraints
        self.is_capacity = np.array(survey.capacity_rows, dtype=bool)
        self.groups = self._grouped(survey)
        self.placements = [placement for group in self.groups for placement in group.placements]
        self.flows = [flows for group in self.groups for flows in group.flows]
        self.costs = [costs for group in self.groups for costs in group.costs]
        for costs in self.costs:
            for expression in costs.expressions:
                survey.check_variables(expression, costs.block)
        self._written = [columns.rows(group.written) for group in self.groups]
        self.user_rows = columns.rows(self.constraints)
        self.objective, self.offset = self.compile_objective()
        self.lower, self.upper, self.integer = columns.domains()
        self.excess = self.mask(costs.rows.excess for costs in self.costs)
        self.upper[self.excess & (self.upper > _HIGHEST_EXCESS)] = np.inf
        self.derived = self.mask([f.derived for f in self.flows] + [c.derived for c in self.costs])
        self.derived |= self.mask(rows.is_open[rows.is_open >= 0] for _, rows in self.placements)
        self.x = self.mask(rows.x for _, rows in self.placements)

    @property
    def chooses_rates(self) -> bool:
        return any(costs.queues.offers for costs in self.costs)

    @property
    def counts_slots(self) -> bool:
        """Whether each placement's items are all of one size."""
        return all(np.ptp(rows.size) == 0 for _, rows in self.placements if len(rows.x))

    def compile_objective(self) -> tuple[Floats, float]:
        expression = 0 if self.goal is None else self.goal.expr
        row, constant = self.columns.linear([expression], [self.goal])
        weights = row.matrix_of_width(len(self.columns)).toarray()[0]
        return self.sense * weights, self.sense * float(constant[0])

    def mask(self, parts: Iterable[Ints]) -> Mask:
        mask = np.zeros(len(self.columns), dtype=bool)
        for columns in parts:
            mask[columns] = True
        return mask

    def own_rows(self, group: Group, *, capping: bool) -> Rows:
        """A group's rows but for the tangents and `open_rows`. The first are those of its flows."""
        rows = [*(flows.own_rows for flows in group.flows), self._written[self.groups.index(group)]]
        return Rows.stack(rows + [flows.rows.capping() for flows in group.flows if capping])

    def units(self) -> Floats:
        """The units of our own columns, and 1 for the user's."""
        unit = np.ones(len(self.lower))
        for costs in self.costs:
            unit[costs.rows.excess] = costs.excess_unit
        return unit

    def plain_rows(self) -> Rows:
        """All that a plain solve sees, with the blocks' fixed tangents."""
        rows = [self.user_rows]
        for group in self.groups:
            own = [self.own_rows(group, capping=True), group.open_rows()]
            for costs in group.costs:
                own += [costs.rows.plain_tangents(), costs.rows.headroom()]
            rows.append(Rows.stack(own).only_if(group.indicators, self.lower, self.upper))
        return Rows.stack(rows)

    def helped_by_more(self, columns: Mask) -> Mask:
        """Which of the user's rows are easier to meet when one of these columns rises."""
        rows = self.user_rows
        row, column, value = rows.entries
        binding = np.where(value > 0, rows.lower[row], rows.upper[row])
        return np.bincount(row[columns[column] & np.isfinite(binding)], minlength=len(rows)) > 0

    def rewards_load(self) -> bool:
        """Whether a higher load can ever pay. If not, the terms need no capping rows."""
        loads = self.mask([*(f.derived for f in self.flows), *(c.rows.load for c in self.costs)])
        shares = self.mask(flows.rows.z for flows in self.flows if flows.has_choice)
        if self.objective[shares].any() or self.user_rows.touches(shares).any():
            return True
        for costs in self.costs:
            _, column, value = costs.link_loads.entries
            if (loads[column] & (value < 0) | shares[column]).any():
                return True
        return bool((self.objective[loads] < 0).any() or self.helped_by_more(loads).any())

    def splits_traffic(self, group: Group, costs: CuttingPlanes) -> bool:
        """Whether these loads can be anything, and not only sums of whole requests."""
        source = group.source_of(costs)
        return source is None or source.has_choice or not self.integer[source.rows.x].all()

    def make_true(self, point: Floats, *, rounded: bool = True, error: float = 0.0) -> bool:
        """Put the true loads and costs in the point, and draw cuts where it understated them.

        `rounded` says that its integers are whole. Returns whether every link is stable.
        """
        whole = (self.integer | (self.lower == self.upper)) & (point % 1 == 0) & rounded
        groups, stable = [group for group in self.groups if group.is_on(point)], True
        for flows in (flows for group in groups for flows in group.flows):
            flows.make_true(point, whole=bool(whole[flows.rows.x].all()))
        for group in groups:
            for costs in group.costs:
                source, chosen = group.source_of(costs), costs.rows.chosen[costs.queues.optional]
                if source and (
                    source.has_choice or not whole[np.append(source.rows.x, chosen)].all()
                ):
                    source = None
                stable &= costs.make_true(point, source, error)
        return stable

    def cut_mixed_rates(self, point: Floats, error: float) -> None:
        """Draw cuts where a relaxed point gains by running a link at several rates."""
        for group in self.groups:
            for costs in group.costs:
                if costs.queues.offers and (source := group.source_of(costs)):
                    costs.cuts.append(rate_cuts(costs.rows, source, point, error))

    def load(self, point: Floats) -> None:
        """Write a solution into the model's variables."""
        self.columns.load(point)
        for flows in self.flows:
            flows.load(point)

    def _grouped(self, survey: Survey) -> list[Group]:
        columns = self.columns
        groups: dict[tuple[int, ...], Group] = {(): Group(columns.of(()), SharedTerms(columns))}
        for block, indicators in survey.blocks:
            binaries = columns.of(indicators)
            key = tuple(binaries.tolist())
            group = groups.setdefault(key, Group(binaries, SharedTerms(columns)))
            group.written += defining_constraints(block)
            if isinstance(block, LoadBlockData):
                first_row = sum(len(flows.own_rows) for flows in group.flows)
                group.flows.append(Flows(block, columns, group.terms, first_row))
            elif not isinstance(block, LinkCostBlockData):
                group.placements.append((block, block.rows(columns)))
        # The user's own loads may name the terms of any block, which now all have their columns.
        for block, indicators in survey.blocks:
            if isinstance(block, LinkCostBlockData):
                key = tuple(columns.of(indicators).tolist())
                groups[key].costs.append(CuttingPlanes(block, columns))
        return list(groups.values())
