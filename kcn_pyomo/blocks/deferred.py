"""Pyomo components whose entries are made only when somebody looks at them.

A block has a few rows for every hop of every request, and Pyomo takes longer to write them than
HiGHS to solve them. `solve_model` reads the same rows as matrices, so it never looks. A plain
solve, a transformation or `pprint` does, and finds ordinary variables and constraints.
"""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr import LinearExpression

from kcn_pyomo.arrays import Floats
from kcn_pyomo.engine.columns import Columns


class _Deferred:
    """Pyomo keeps a component's entries in `_data`, so every way of looking passes through it."""

    pending = False
    _entries: dict[Hashable, Any]

    def construct(self, data: Any = None) -> None:
        first_time = not self.is_constructed()  # type: ignore[attr-defined]
        super().construct(data)  # type: ignore[misc]
        self.pending |= first_time

    @property
    def _data(self) -> dict[Hashable, Any]:
        if self.pending:
            self.pending = False
            try:
                self._fill()
            except BaseException:  # after Ctrl-C, half of the rows must not pass for all of them
                self._entries, self.pending = {}, True
                raise
        return self._entries

    @_data.setter
    def _data(self, entries: dict[Hashable, Any]) -> None:
        self._entries = entries

    def _create_objects_for_deepcopy(self, *arguments: Any) -> Any:
        """Cloning is not looking."""
        pending, self.pending = self.pending, False
        try:
            return super()._create_objects_for_deepcopy(*arguments)  # type: ignore[misc]
        finally:
            self.pending = pending

    def _fill(self) -> None:
        raise NotImplementedError


class DeferredVar(_Deferred, IndexedVar):
    """Variables in [0, 1], numbered from 0. `initial` has their values until they are made."""

    def __init__(self, initial: Floats) -> None:
        super().__init__(pyo.RangeSet(0, len(initial) - 1), bounds=(0, 1), dense=False)
        self.initial = initial

    def _fill(self) -> None:
        for index, value in enumerate(self.initial.tolist()):
            self[index].set_value(value, skip_validation=True)


class DefiningRows(IndexedConstraint):
    """Constraints that define a block's variables, and so hold by construction at true values.

    `written` keeps each expression, to tell whether a transformation has replaced it.
    """

    def __init__(self) -> None:
        super().__init__(pyo.Any)
        self.written: dict[int, Any] = {}

    def define(self, index: int, relation: Any) -> None:
        self[index] = relation
        self.written[index] = self[index].expr


class DeferredRows(_Deferred, DefiningRows):
    """The rows that the method `kind` of the block's `rows(columns)` returns."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def extend(self, relations: Iterable[Any]) -> None:
        """Add rows that the method would now return too, unless it is still to be called."""
        if not self.pending:
            for relation in relations:
                self.define(len(self.written), relation)

    def _fill(self) -> None:
        columns = Columns()
        rows = getattr(self.parent_block().rows(columns), self._kind)()
        starts, values = rows.matrix.indptr.tolist(), rows.matrix.data.tolist()
        variables = [columns.variables[column] for column in rows.matrix.indices.tolist()]
        limits = (
            [None if math.isinf(limit) else limit for limit in side.tolist()]
            for side in (rows.lower, rows.upper)
        )
        for row, (lower, upper) in enumerate(zip(*limits, strict=True)):
            own = slice(starts[row], starts[row + 1])
            body = LinearExpression(linear_coefs=values[own], linear_vars=variables[own])
            self.define(row, body == lower if lower == upper else (lower, body, upper))
