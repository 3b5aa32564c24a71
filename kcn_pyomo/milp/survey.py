"""What is in a user's model: our blocks, their constraints, and anything that we cannot follow."""

from collections.abc import Iterable, Iterator
from typing import Any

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

from kcn_pyomo.blocks.deferred import DeferredRows, DefiningRows
from kcn_pyomo.blocks.link_costs import LinkCostBlockData
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.blocks.placement import PlacementBlockData
from kcn_pyomo.errors import InputError

OurBlock = PlacementBlockData | LoadBlockData | LinkCostBlockData
_FIXED_TOLERANCE = 1e-6  # a value is often fixed where an earlier solve left it
# What each of these transformations leaves on the model that it has changed.
_FOOTPRINTS = {
    "component_scaling_factor_map": "core.scale_model",
    "_core_add_slack_variables": "core.add_slack_variables",
    "_var_aggregator_info": "contrib.aggregate_vars",
}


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
