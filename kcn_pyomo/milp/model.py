"""A Pyomo model with our blocks in it, as arrays: the user's rows, and ours.

Whatever is in it that we cannot follow is refused by name.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.util import get_transformed_constraints

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.blocks.deferred import DeferredRows, DefiningRows
from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.blocks.placement import PlacementBlockData, PlacementRows
from kcn_pyomo.engine.columns import Columns, Known, substituted
from kcn_pyomo.engine.rows import WHOLE, Rows
from kcn_pyomo.errors import InputError
from kcn_pyomo.milp.cuts import Cuts
from kcn_pyomo.milp.flows import Flows, SharedTerms
from kcn_pyomo.network.detours import LIST_PATHS

OurBlock = PlacementBlockData | LoadBlockData | LinkCostBlockData
_FIXED_TOLERANCE = 1e-6  # a value is often fixed where an earlier solve left it
# What each of these transformations leaves on the model that it has changed.
_FOOTPRINTS = {
    "component_scaling_factor_map": "core.scale_model",
    "_core_add_slack_variables": "core.add_slack_variables",
    "_var_aggregator_info": "contrib.aggregate_vars",
}
_HIGHEST_EXCESS = 1e3  # a finite bound above this only upsets the simplex method
_STEEPEST = 1e17  # of any tangent: about that at a load of 1 - 1e-7


class Survey:
    """`blocks` has each of our blocks with the binaries that switch it on: the indicators of the
    transformed disjuncts around it. `constraints` are all but those that define our variables."""

    def __init__(
        self, model: BlockData, question: BlockData | None, dropped: Iterable[ConstraintData]
    ) -> None:
        self.blocks: list[tuple[OurBlock, tuple[VarData, ...]]] = []
        self.constraints: list[ConstraintData] = []
        self.objectives: list[ObjectiveData] = []
        self.variables: list[VarData] = []  # of those, even if their coefficients are 0
        self._seen, self._referred = set[int](), list[tuple[Any, tuple[VarData, ...]]]()
        self._visit(model, ())
        for referred in self._referred:  # each counts once, and in its own place if it has one
            self._take(*referred)
        if question is not None:
            self.objectives.clear()
            self._visit(question, ())
        self._found = {id(block) for block, _ in self.blocks}
        copies = set(map(id, dropped))
        for block, indicators in self.blocks:
            _refuse_if_rewritten(block)
            self._refuse_missing_source(block)
            for rows in _made_rows(block) if indicators else ():
                copies |= {id(copy) for row in rows.values() for copy in _gdp_copies(row)}
        self.constraints = [row for row in self.constraints if id(row) not in copies]
        self.capacity_rows = [is_capacity_row(row) for row in self.constraints]
        for row, is_capacity in zip(self.constraints, self.capacity_rows, strict=True):
            # The sum of a cache's x is long, and is known to be ours.
            untouched = is_capacity and hasattr(row.expr.args[0], "expr")
            self.check_variables(row.expr.args[-1] if untouched else row.expr, row)
        for objective in self.objectives:
            self.check_variables(objective.expr, objective)

    def objective(self) -> ObjectiveData | None:
        if len(self.objectives) > 1:
            names = ", ".join(objective.name for objective in self.objectives)
            raise InputError(
                f"The model has several active objectives: {names}. Deactivate all but one."
            )
        return self.objectives[0] if self.objectives else None

    def check_variables(self, expression: NumericValue, owner: ComponentData) -> None:
        """A variable of a block that is not being solved would be taken at face value."""
        for variable in identify_variables(expression, include_fixed=True):
            block = variable.parent_block()
            if block is None:
                raise InputError(
                    f"{owner.name} uses a variable of a block or model that no longer exists. "
                    "Make that block a part of the model being solved."
                )
            if isinstance(block, OurBlock) and id(block) not in self._found:
                raise _not_being_solved(owner, block)
            if variable.fixed:
                _check_fixed_value(variable)
            elif not isinstance(block, OurBlock):
                self.variables.append(variable)

    def _visit(self, block: BlockData, indicators: tuple[VarData, ...]) -> None:
        if isinstance(block, OurBlock):
            self.blocks.append((block, indicators))
        for component in block.component_objects(descend_into=False):
            if isinstance(component, DefiningRows) or component.ctype is pyo.Suffix:
                continue
            for data in component.values() if hasattr(component, "deactivate") else ():
                if component.is_reference():
                    self._referred.append((data, indicators))
                else:
                    self._take(data, indicators)

    def _take(self, data: Any, indicators: tuple[VarData, ...]) -> None:
        kind = data.ctype
        if id(data) in self._seen or isinstance(data.parent_component(), DefiningRows):
            return
        self._seen.add(id(data))
        if kind is Disjunct and data.transformation_block is not None:
            if _is_live(data.transformation_block):
                self._visit(data, (*indicators, data.binary_indicator_var))
        elif not data.active:
            return
        elif kind is pyo.Block:
            self._visit(data, indicators)
        elif kind in (pyo.Constraint, pyo.Objective):
            if indicators:
                raise InputError(
                    f"{data.name} was added to a disjunct after the GDP transformation, so it "
                    "would be ignored. Transform the model once it is complete."
                )
            (self.constraints if kind is pyo.Constraint else self.objectives).append(data)
        else:  # ignoring it would solve another model without a word
            raise InputError(
                f"{data.name} is a {kind.__name__}, and only linear constraints can be "
                "solved. Apply the Pyomo transformation that turns it into those first."
            )

    def _refuse_missing_source(self, block: OurBlock) -> None:
        is_cost = isinstance(block, LinkCostBlockData)
        source = block.load_block if is_cost else block.placement_block
        if source is not None and id(source) not in self._found:
            raise _not_being_solved(block, source)


def is_capacity_row(row: ConstraintData) -> bool:
    block = row.parent_block()
    return isinstance(block, PlacementBlockData) and any(
        row.parent_component() is rows for rows in (block.capacity, block.refill)
    )


def defining_constraints(block: OurBlock) -> list[ConstraintData]:
    """The block's defining rows that are written in Pyomo alone, and not as matrices."""
    written = (rows for rows in _made_rows(block) if not isinstance(rows, DeferredRows))
    return [row for rows in written for row in rows.values()]


def _made_rows(block: OurBlock) -> Iterator[DefiningRows]:
    for rows in block.component_objects(pyo.Constraint, descend_into=False):
        if isinstance(rows, DefiningRows) and not getattr(rows, "pending", False):
            yield rows


def _gdp_copies(row: ConstraintData) -> Iterator[ConstraintData]:
    """We state a disjunct's defining rows ourselves, as tangents must be added to them."""
    try:
        copies = () if row.active else get_transformed_constraints(row)
    except GDP_Error:  # it was deactivated by hand
        return
    for copy in copies:
        if copy.ctype is pyo.Constraint:
            yield copy
            yield from _gdp_copies(copy)


def _is_live(block: BlockData) -> bool:
    """Whether the rows that a disjunct was turned into are part of the model."""
    while block is not None:
        transformed = block.ctype is Disjunct and block.transformation_block is not None
        if not (block.active or transformed):
            return False
        block = block.parent_block()
    return True


def _refuse_if_rewritten(block: OurBlock) -> None:
    """Our matrices and the evaluator know nothing of what a transformation did to the block."""
    marks, outer = dict[str, Any](), block
    while outer is not None:
        marks |= {
            name: getattr(outer, mark) for mark, name in _FOOTPRINTS.items() if hasattr(outer, mark)
        }
        outer = outer.parent_block()
    factors = marks.get("core.scale_model", pyo.ComponentMap())
    changed = False
    if factors:
        own = block.component_data_objects(pyo.Var, descend_into=False)
        changed = any(factors.get(variable, 1) != 1 for variable in own)
    for rows in _made_rows(block):
        for index, written in rows.written.items():
            if not changed and index in rows and rows[index].expr is not written:
                known = {id(v) for v in identify_variables(written) if factors.get(v, 1) == 1}
                changed = any(id(v) not in known for v in identify_variables(rows[index].expr))
    if changed:
        raise InputError(
            f"{' or '.join(marks) or 'A transformation'} has rewritten {block.name}, so its true "
            "costs can no longer be put in. Solve the model as it was before: solve_model does "
            "its own scaling and presolve."
        )


def _check_fixed_value(variable: VarData) -> None:
    value, (lower, upper) = variable.value, variable.bounds
    if value is None:
        raise InputError(f"{variable.name} is fixed but has no value. Give it one.")
    slack = _FIXED_TOLERANCE * max(abs(bound or 0) for bound in (value, lower, upper))
    outside = (lower is not None and value < lower - slack) or (
        upper is not None and value > upper + slack
    )
    if outside or (variable.is_integer() and abs(value - round(value)) > _FIXED_TOLERANCE):
        raise InputError(
            f"{variable.name} is fixed at {value:g}, outside its bounds or its domain. "
            "Change the value, or the bounds."
        )


def _not_being_solved(owner: ComponentData, block: OurBlock) -> InputError:
    return InputError(
        f"{owner.name} relies on {block.name}, which is deactivated or outside the model being "
        "solved. Activate it, or deactivate both."
    )


@dataclass(eq=False)
class Group:
    """The blocks that hold while these binaries are all 1. Outside disjuncts there are none."""

    indicators: Ints
    terms: SharedTerms
    placements: list[tuple[PlacementBlockData, PlacementRows]] = field(default_factory=list)
    flows: list[Flows] = field(default_factory=list)
    costs: list[Cuts] = field(default_factory=list)
    written: list[ConstraintData] = field(default_factory=list)  # defining constraints in Pyomo

    def is_on(self, point: Floats) -> bool:
        return bool((point[self.indicators] > 0.5).all())

    def open_rows(self) -> Rows:
        return Rows.stack([rows.only_if_open() for _, rows in self.placements])


class CompiledModel:
    """The model minimises `objective @ x + offset`. One that maximises has a `sense` of -1.

    `user_rows` has a row for each of `constraints`. Our own rows make `cost` a lower bound, so a
    point is a solution only once `separate` has put the true costs in it.
    """

    def __init__(
        self,
        model: BlockData,
        question: BlockData | None = None,
        dropped: Iterable[ConstraintData] = (),
    ) -> None:
        """A `question` has constraints to add, and an objective to replace the model's."""
        self._model = model, question  # Pyomo's components hold only weak references to them
        survey = Survey(model, question, dropped)
        self.columns = columns = Columns()
        self.goal = survey.objective()
        self.sense = -1 if self.goal is not None and self.goal.sense == pyo.maximize else 1
        self.constraints = survey.constraints
        self.is_capacity = np.array(survey.capacity_rows, dtype=bool)
        self.groups = self._grouped(survey)
        self.placements = [placement for group in self.groups for placement in group.placements]
        self.costs = [costs for group in self.groups for costs in group.costs]
        for costs in self.costs:
            for expression in costs.expressions:
                survey.check_variables(expression, costs.block)
        self._written = [columns.rows(group.written) for group in self.groups]
        self.user_rows = columns.rows(self.constraints)
        columns.of(survey.variables)
        self.objective, self.offset = self._compiled_objective()
        self.lower, self.upper, self.integer = columns.domains()
        self.excess = self.mask(costs.understated for costs in self.costs)
        self.upper[self.excess & (self.upper > _HIGHEST_EXCESS)] = np.inf
        self.delays = [costs.delays for costs in self.costs if costs.delays]
        self.upper[self.mask(delays.unbounded for delays in self.delays)] = np.inf
        self.derived = self.mask([f.derived for f in self.flows] + [c.derived for c in self.costs])
        # Bound tightening rounds inwards, and a floor under a cost would pass for a reward.
        slack = np.where(self.lower > 1 - 1e-9, 1e-13, 1e-9)  # more would show near saturation
        self.lower[self.derived] = np.maximum(self.lower - slack, 0.0)[self.derived]
        self.lower[self.excess] = 0.0
        narrowed = self.derived & (self.upper > 0) & (self.upper < 1)
        self.upper[narrowed] = np.minimum(self.upper[narrowed] + 1e-9, 1.0)
        terms = self.mask(flows.rows.z for flows in self.flows)  # far more so for a faint one
        self.lower[terms & (self.lower < 1e-5)] = 0.0
        self.upper[terms & (self.upper > 1 - 1e-5)] = 1.0
        for costs in self.groups[0].costs:
            np.minimum.at(self.upper, *costs.slivers())
        self.derived |= self.mask(rows.is_open[rows.is_open >= 0] for _, rows in self.placements)
        self.slowest_of = np.full(len(self.lower), -1)  # for a rate's binary, its link's slowest
        for costs in self.costs:
            self.slowest_of[costs.rows.chosen[costs.queues.optional]] = costs.slowest
        self.slowest = self.slowest_of == np.arange(len(self.lower))
        self.x = self.mask(rows.x for _, rows in self.placements)
        self.chooses_routes = any(flows.has_choice for flows in self.flows)
        self.counts_slots = all(len(np.unique(rows.size)) <= 1 for _, rows in self.placements)
        if not all(flows.compiled.lists_paths for flows in self.flows) and self.rewards_load():
            raise InputError(
                "The model can gain from a higher load, by its objective, a lower limit or an "
                "equality. Over any route that cannot be stated exactly, as traffic could go in "
                f"circles. Limit loads from above only, or list the paths. {LIST_PATHS}"
            )

    def with_integers_put_in(self, lower: Floats, upper: Floats) -> tuple[Rows, Floats, float]:
        """The user's rows, objective and offset, with numbers for the integers that these fix.

        As a matrix row, `cost <= 0.004 + 1e12 * (1 - y)` has lost most digits of the 0.004. So
        Pyomo is asked again for each such row.
        """
        rows, objective = self.user_rows, (self.objective, self.offset)
        fixed = self.integer & (lower == upper) & (self.lower < self.upper)
        limit = np.where(np.isfinite(rows.upper), rows.upper, rows.lower)
        again = rows.touches(fixed) & (limit != 0) & ~rows.is_whole(self.integer)
        if (priced := fixed & (self.objective != 0) & (self.offset != 0)).any():
            objective = self._compiled_objective(self.columns.known(priced, lower))
        if again.any():
            known = self.columns.known(fixed & self.mask([rows.take(again).entries[1]]), lower)
            exact = self.columns.rows([self.constraints[at] for at in np.flatnonzero(again)], known)
            order = np.argsort(np.append(np.flatnonzero(~again), np.flatnonzero(again)))
            rows = Rows.stack([rows.take(~again), exact]).take(order)
        return rows, *objective

    def mask(self, parts: Iterable[Ints]) -> Mask:
        mask = np.zeros(len(self.columns), dtype=bool)
        for columns in parts:
            mask[columns] = True
        return mask

    @cached_property
    def design(self) -> Mask:
        """The host's binaries, and its integers that buy room for several items at once."""
        rows = self.user_rows.take(self.is_capacity)
        row, column, value = rows.entries
        least = 1 / rows.largest(self.x[column] / np.abs(value)).clip(1e-300)
        disks = self.mask([column[np.abs(value) > least[row]]])
        return self.integer & ~self.x & (disks | (self.upper - self.lower == 1))

    def is_mixed(self, *, rough: bool) -> bool:
        """Whether the LP ties pairs to routes, to sources' delays, or to both rates and the host's
        binaries, which slows pivots. For a `rough` answer, either of the last two counts."""
        rates = self.slowest_of >= 0
        kinds = int(rates.any()) + int((self.design & (self.upper == 1) & ~rates).any())
        tied = kinds + rough >= 2 or self.chooses_routes or self.delays
        return bool(tied and self.flows) and len(self.groups) == 1 and not self.rewards_load()

    def inputs(self, point: Floats) -> Mask:
        """The columns of the blocks that are on, and those that their loads depend on."""
        parts = []
        for group in (group for group in self.groups if group.is_on(point)):
            opened = (rows for _, rows in group.placements if (rows.is_open >= 0).any())
            parts += [np.append(rows.x, rows.is_open[rows.is_open >= 0]) for rows in opened]
            parts += [np.append(flows.derived, flows.rows.x) for flows in group.flows]
            for costs in group.costs:
                chosen = costs.rows.chosen[costs.queues.optional]
                parts += [costs.derived, costs.link_loads.entries[1], chosen]
        return self.mask([*parts, *(group.indicators for group in self.groups)])

    def own_rows(self, group: Group, *, capping: bool) -> Rows:
        """A group's rows but for the tangents and `open_rows`. The first are those of its flows."""
        rows = [*(flows.own_rows for flows in group.flows), self._written[self.groups.index(group)]]
        return Rows.stack(rows + [flows.rows.capping() for flows in group.flows if capping])

    def units(self) -> Floats:
        """The units of our own columns, and 1 for the user's."""
        unit = np.where(self.derived & (self.upper > 0) & (self.upper < WHOLE), self.upper, 1.0)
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

    def separate(
        self, point: Floats, *, rounded: bool = True, error: float = 0.0, cut_delays: bool = True
    ) -> bool:
        """Put the true loads and costs in the point, and draw cuts where it understated them.

        `rounded` says that its integers are whole. Returns whether every link is stable.
        """
        whole = (self.integer | (self.lower == self.upper)) & (point % 1 == 0) & rounded
        groups, stable = [group for group in self.groups if group.is_on(point)], True
        for flows in (flows for group in groups for flows in group.flows):
            flows.evaluate(point, whole=bool(whole[flows.rows.x].all()))
        for costs in (costs for group in groups for costs in group.costs):
            decided = whole[costs.rows.chosen[costs.queues.optional]].all()
            decided &= costs.source is not None and whole[costs.source.rows.x].all()
            stable &= costs.separate(point, whole=bool(decided), error=error, cut_delays=cut_delays)
        return stable

    def steepen(self) -> bool:
        """Allow steeper tangents where one was refused, and say whether there was such a place."""
        wanting = [costs for costs in self.costs if costs.refused and costs.steepest < _STEEPEST]
        for costs in wanting:
            costs.steepest, costs.refused = costs.steepest * _HIGHEST_EXCESS, False
        return bool(wanting)

    def values(self) -> Floats:
        point = self.columns.values()
        for flows in (flows for flows in self.flows if flows.block.z.pending):
            point[flows.rows.z] = flows.block.z.initial
        return np.nan_to_num(point)

    def load(self, point: Floats) -> None:
        """Write a solution into the model's variables, and those that Pyomo has not made yet."""
        self.columns.load(point)
        for flows in self.flows:
            flows.block.z.initial = point[flows.rows.z]

    def _compiled_objective(self, known: Known | None = None) -> tuple[Floats, float]:
        expression = 0 if self.goal is None else substituted(self.goal.expr, known)
        row, constant = self.columns.linear([expression], [self.goal])
        weights = row.matrix_of_width(len(self.columns)).toarray()[0]
        return self.sense * weights, self.sense * float(constant[0])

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
        self.flows = [flows for group in groups.values() for flows in group.flows]
        # The user's own loads may name the terms of any block, which now all have their columns.
        for block, indicators in survey.blocks:
            if isinstance(block, LinkCostBlockData):
                key = tuple(columns.of(indicators).tolist())
                flows = next((f for f in self.flows if f.block is block.load_block), None)
                together = flows in groups[key].flows
                groups[key].costs.append(Cuts(block, columns, flows, together=together))
        return list(groups.values())
