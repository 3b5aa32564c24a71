"""From Pyomo's variables and linear expressions to columns and rows, and back."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, NegationExpression, SumExpression
from pyomo.core.expr import value as value_of
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn import generate_standard_repn

from kcn_pyomo.arrays import Floats, Ints, Mask
from kcn_pyomo.engine.rows import ROUNDING, WHOLE_NOISE, Rows, whole_bounds
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.results import finite

Known = dict[int, float]


class Columns:
    """Numbers the variables as they are met. In an expression, a fixed one is a constant."""

    def __init__(self) -> None:
        self.variables: list[VarData] = []
        self._columns: list[int] = []  # of `variables`
        self._by_id: dict[int, int] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def of(self, variables: Iterable[VarData]) -> Ints:
        return np.array([self._number(variable) for variable in variables], dtype=np.int64)

    def reserve(self, count: int) -> Ints:
        """New columns in [0, 1] that need no Pyomo variable."""
        self._count += count
        return np.arange(self._count - count, self._count)

    def bind(self, variables: Iterable[VarData], columns: Ints) -> None:
        """Let these variables stand for reserved columns. Several may share one."""
        for variable, column in zip(variables, columns.tolist(), strict=True):
            self._by_id[id(variable)] = column
            self.variables.append(variable)
            self._columns.append(column)

    def linear(
        self, expressions: Sequence[NumericValue], owners: Sequence[ComponentData]
    ) -> tuple[Rows, Floats]:
        """The coefficients and the constants. An error names the expression's owner."""
        sizes, values, constants, columns = [], [], [], list[int]()
        for expression, owner in zip(expressions, owners, strict=True):
            form = generate_standard_repn(expression, quadratic=False)
            if not form.is_linear():
                raise InputError(f"{owner.name} is not linear. Rewrite it in linear form.")
            sizes.append(len(form.linear_vars))
            columns += map(self._number, form.linear_vars)
            values += form.linear_coefs
            constants.append(form.constant)
        row = np.repeat(np.arange(len(sizes)), sizes)
        value, constant = np.array(values, dtype=np.float64), np.array(constants, dtype=np.float64)
        for bad in [*row[~np.isfinite(value)], *np.flatnonzero(~np.isfinite(constant))][:1]:
            raise InputError(
                f"{owners[bad].name} has an infinite or NaN coefficient. Check its data."
            )
        return Rows.of(len(sizes), (row, np.array(columns, dtype=np.int64), value)), constant

    def rows(self, constraints: Sequence[ConstraintData], known: Known | None = None) -> Rows:
        bodies = [substituted(constraint.body, known) for constraint in constraints]
        rows, constant = self.linear(bodies, constraints)
        lower, upper = _limits([(constraint.lb, constraint.ub) for constraint in constraints])
        slack = np.zeros(len(rows))
        for row in np.flatnonzero((rows.lengths == 0) & (constant % 1 != 0)):
            slack[row] = WHOLE_NOISE * _largest_term(bodies[row])  # as in 0.1 + 0.2 <= 0.3
        lower, upper = _uncrossed(lower, upper)
        return Rows(rows.matrix, lower - constant - slack, upper - constant + slack)

    def known(self, columns: Mask, values: Floats) -> Known:
        """These values of these columns, by the ids of their variables."""
        chosen = np.flatnonzero(columns[self._columns]).tolist()
        return {id(self.variables[at]): float(values[self._columns[at]]) for at in chosen}

    def domains(self) -> tuple[Floats, Floats, Mask]:
        """Each column's bounds, and whether it is an integer. An integer's bounds are whole."""
        low, high = _limits([_bounds(variable) for variable in self.variables])
        lower, upper = np.zeros(self._count), np.ones(self._count)
        lower[self._columns], upper[self._columns] = -np.inf, np.inf
        np.maximum.at(lower, self._columns, low)
        np.minimum.at(upper, self._columns, high)
        rounding = 1e-13 * np.minimum(upper, 1.0) * np.isfinite(upper)
        lower[(lower > 0) & (lower < rounding)] = 0.0  # what tightening has made of a 0
        integer = np.zeros(self._count, dtype=bool)
        integer[self._columns] = [_is_integer(variable) for variable in self.variables]
        return (*whole_bounds(*_uncrossed(lower, upper), integer), integer)

    def values(self) -> Floats:
        values = np.zeros(self._count)
        values[self._columns] = values_of(self.variables)
        return values

    def load(self, values: Floats) -> None:
        """Write a solution into the variables that are not fixed."""
        for variable, value in zip(self.variables, values[self._columns].tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def _number(self, variable: VarData) -> int:
        column = self._by_id.get(id(variable))
        if column is None:
            column = self._by_id[id(variable)] = self._count
            self._count += 1
            self.variables.append(variable)
            self._columns.append(column)
        return column


def values_of(variables: Iterable[VarData]) -> Floats:
    """Their current values, with 0 for those that have none."""
    return np.array([variable.value or 0.0 for variable in variables], dtype=np.float64)


def relations(rows: Rows, variables: Sequence[VarData]) -> Iterator[Any]:
    """The rows in Pyomo, on the variable of each column."""
    starts, values = rows.matrix.indptr.tolist(), rows.matrix.data.tolist()
    terms = [variables[column] for column in rows.matrix.indices.tolist()]
    for row, (lower, upper) in enumerate(np.column_stack((rows.lower, rows.upper)).tolist()):
        own = slice(starts[row], starts[row + 1])
        body = LinearExpression(linear_coefs=values[own], linear_vars=terms[own])
        yield body == lower if lower == upper else (finite(lower), body, finite(upper))


def substituted(expression: NumericValue, known: Known | None) -> NumericValue:
    """A copy with numbers for these variables. To fix them would change the user's model."""
    return replace_expressions(expression, known) if known else expression


def _uncrossed(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Limits that cross by a rounding error, as 0.1 + 0.2 and 0.3 do, are meant to be equal."""
    noise = ROUNDING * ((lower == 0) | (upper == 0))  # and as 0.1 + 0.2 - 0.3 and 0 do
    crossed = (lower > upper) & np.isclose(lower, upper, WHOLE_NOISE, noise)
    return np.where(crossed, upper, lower), upper


def _largest_term(expression: NumericValue) -> float:
    named = hasattr(expression, "expr")
    if named or isinstance(expression, SumExpression | NegationExpression):
        return max(map(_largest_term, expression.args), default=0.0)
    return 0.0 if list(identify_variables(expression, False)) else abs(value_of(expression))


def _bounds(variable: VarData) -> tuple[float | None, float | None]:
    if not variable.fixed:
        return variable.bounds
    value = variable.value
    if value is None:
        raise InputError(f"{variable.name} is fixed but has no value. Give it one.")
    return (round(value),) * 2 if variable.is_integer() else (value, value)


def _is_integer(variable: VarData) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise InputError(f"{variable.name} must have a real or an integer domain.")
    return True


def _limits(pairs: list[tuple[float | None, float | None]]) -> tuple[Floats, Floats]:
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], dtype=np.float64)
    upper = np.array([np.inf if high is None else high for _, high in pairs], dtype=np.float64)
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("A variable or a constraint has a NaN bound. Check the model's data.")
    return lower, upper
