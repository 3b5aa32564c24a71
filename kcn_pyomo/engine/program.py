"""A linear Pyomo model as arrays, checked and scaled so that a solver reads it as written."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from kcn_pyomo.errors import InputError
from kcn_pyomo.network.arrays import Floats, Ints, offsets, sum_by

_NEGLIGIBLE = 1e-11  # of a row's largest coefficient
_WIDEST_RANGE = 1e18


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= matrix @ x <= upper`; row i is its constraint multiplied by `scale[i]`."""

    constraints: list[Any]
    matrix: Any
    lower: Floats
    upper: Floats
    scale: Floats


class Program:
    """Minimise `objective @ x + offset`. A maximisation is negated, and has `sense` -1.

    Fixed variables are constants. Those in `also` become columns even if no constraint uses them,
    so that rows added later can.
    """

    def __init__(self, model: Any, *, also: Iterable[Any] = (), objective: Any = None) -> None:
        _refuse_other_components(model)
        self.variables: list[Any] = []
        self._column: dict[int, int] = {}
        for variable in also:
            if not variable.fixed:
                self._register(variable)
        self.sense = -1 if objective is not None and objective.sense == pyo.maximize else 1
        goal = 0 if objective is None else objective.expr
        columns, values, offset = self._linear_terms(goal, objective)
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        terms = [self._linear_terms(constraint.body, constraint) for constraint in constraints]

        self.offset = self.sense * offset
        self.objective = np.zeros(len(self.variables))
        self.objective[columns] = self.sense * np.array(values, dtype=np.float64)
        if not (np.isfinite(self.objective).all() and np.isfinite(offset)):
            raise InputError("The objective has an infinite or NaN coefficient. Check its data.")
        self.lower, self.upper = _limits([variable.bounds for variable in self.variables])
        # A constant in disguise must not count among the coefficients that set the scale.
        constant = self.lower == self.upper
        self.offset += float(self.objective[constant] @ self.lower[constant])
        self.objective[constant] = 0.0
        self.integer = np.array([not v.is_continuous() for v in self.variables], dtype=bool)
        self.batches = [self._rows(constraints, terms)]

    def columns(self, variables: Iterable[Any]) -> Ints:
        """The column of each variable, or -1 where it is fixed or unused."""
        return np.array([self._column.get(id(v), -1) for v in variables], dtype=np.int64)

    def add(self, constraints: list[Any]) -> None:
        """Append constraints over the existing columns."""
        if constraints:
            terms = [self._linear_terms(constraint.body, constraint) for constraint in constraints]
            self.batches.append(self._rows(constraints, terms))

    def current_values(self) -> Floats:
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=np.float64)

    def load(self, values: Floats) -> None:
        """Write a solution into the Pyomo variables."""
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def box_bound(self) -> float:
        """The least objective that the variables' own bounds allow."""
        used = self.objective != 0
        best = np.where(self.objective > 0, self.lower, self.upper)
        return float(self.objective[used] @ best[used]) + self.offset

    def _register(self, variable: Any) -> int:
        column = self._column.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            if not (variable.is_continuous() or variable.is_integer()):
                raise InputError(f"{variable.name} must have a real or an integer domain.")
            self.variables.append(variable)
        return column

    def _linear_terms(self, expression: Any, owner: Any) -> tuple[list[int], list[float], float]:
        form = generate_standard_repn(expression, quadratic=False)
        if not form.is_linear():
            raise InputError(f"{owner.name} is not linear. Rewrite it in linear form.")
        known = self._column
        columns = [known[id(v)] if id(v) in known else self._register(v) for v in form.linear_vars]
        return columns, list(form.linear_coefs), float(form.constant)

    def _rows(self, constraints: list[Any], terms: list[tuple[Any, Any, float]]) -> Rows:
        count = len(constraints)
        row = np.repeat(np.arange(count), [len(columns) for columns, _, _ in terms])
        column = np.array([c for columns, _, _ in terms for c in columns], dtype=np.int64)
        value = np.array([v for _, values, _ in terms for v in values], dtype=np.float64)
        constant = np.array([constant for _, _, constant in terms], dtype=np.float64)
        for bad in [*row[~np.isfinite(value)], *np.flatnonzero(~np.isfinite(constant))][:1]:
            raise InputError(
                f"{constraints[bad].name} has an infinite or NaN coefficient. Check its data."
            )
        lower, upper = _limits([(c.lb, c.ub) for c in constraints])
        lower, upper = lower - constant, upper - constant

        # Solvers drop tiny coefficients unasked. We do it first, and widen the row by all that the
        # term could have contributed, so that no solution is lost and bounds stay valid.
        largest = np.zeros(count)
        np.maximum.at(largest, row, np.abs(value))
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))[column]
        tiny = np.abs(value) <= _NEGLIGIBLE * largest[row] / np.maximum(reach, 1)
        tiny &= np.isfinite(reach)
        ends = value[tiny] * np.stack((self.lower[column[tiny]], self.upper[column[tiny]]))
        lower -= sum_by(row[tiny], ends.max(axis=0), count)
        upper -= sum_by(row[tiny], ends.min(axis=0), count)
        kept = ~tiny & (value != 0)
        row, column, value = row[kept], column[kept], value[kept]

        smallest = largest.copy()
        np.minimum.at(smallest, row, np.abs(value))
        for bad in np.flatnonzero(largest > _WIDEST_RANGE * smallest)[:1]:
            raise InputError(
                f"{constraints[bad].name} mixes coefficients of {smallest[bad]:g} and "
                f"{largest[bad]:g}, which no solver can hold apart. Rescale its variables."
            )
        scale = _row_scale(smallest, largest)
        start = offsets(np.bincount(row, minlength=count))
        matrix = sparse.csr_array((value * scale[row], column, start), (count, len(self.lower)))
        return Rows(constraints, matrix, lower * scale, upper * scale, scale)


def _row_scale(smallest: Floats, largest: Floats) -> Floats:
    """Powers of two, which lose no digits, that bring each row's coefficients near 1."""
    smallest, largest = (np.where(largest > 0, size, 1.0) for size in (smallest, largest))
    scale = np.clip(np.maximum(1, 1e-3 / smallest), 1 / largest, 1e6 / largest)
    scale = np.maximum(scale, 1e-7 / smallest)
    return np.exp2(np.round(np.log2(scale)))


def _limits(pairs: list[tuple[Any, Any]]) -> tuple[Floats, Floats]:
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], dtype=np.float64)
    upper = np.array([np.inf if high is None else high for _, high in pairs], dtype=np.float64)
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("A variable or a constraint has a NaN bound. Check the model's data.")
    return lower, upper


def _refuse_other_components(model: Any) -> None:
    """Ignoring a disjunction or an SOS constraint would solve another model without a word."""
    understood = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix}
    for ctype in model.collect_ctypes(active=True) - understood:
        for component in model.component_data_objects(ctype, active=True):
            if hasattr(component, "deactivate"):
                raise InputError(
                    f"{component.name} is a {ctype.__name__}, and only linear constraints can be "
                    "solved. Apply the Pyomo transformation that turns it into those first."
                )
