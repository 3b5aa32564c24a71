"""Pyomo components that are written, or written again, only when somebody looks at them.

A block has a few rows for every hop of every request, and Pyomo takes longer to write them than
HiGHS to solve them. `solve_model` reads the same rows as matrices, so it never looks. A plain
solve, a transformation or `pprint` does, and finds ordinary variables and constraints.

Likewise a block's bounds and tangents depend on its demand and its rates. If those are mutable, it
states them anew when it is next looked at.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, ClassVar, TypeVar, cast

import pyomo.environ as pyo
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.var import IndexedVar, VarData

from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.declaring import KcnBlockData, Quantity
from kcn_pyomo.engine.columns import Columns, relations
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.errors import InputError

Accessor = TypeVar("Accessor", bound=Callable[..., Any])


class _Deferred:
    """Pyomo keeps a component's entries in `_data`, so every way of looking passes through it."""

    pending = False
    _entries: dict[Hashable, Any]
    _fill: Callable[..., None]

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


class DeferredVar(_Deferred, IndexedVar):
    """A LoadBlock's terms, in [0, 1]. `initial` has their values until they are made."""

    def __init__(self, initial: Floats) -> None:
        super().__init__(pyo.Any, bounds=(0, 1), dense=False)
        self.initial, self._made = initial, list[VarData]()

    def at(self, term: int) -> VarData:
        self._data  # noqa: B018 (this is looking)
        return self._made[term]

    def _fill(self) -> None:
        self._made = [self[name] for name in self.parent_block().term_names()]
        for variable, value in zip(self._made, self.initial.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


class DefiningRows(IndexedConstraint):
    """Constraints that define a block's variables, and so hold by construction at true values.

    `written` keeps each expression, to tell whether a transformation has replaced it.
    """

    def __init__(self) -> None:
        super().__init__(pyo.Any)
        self.written: dict[Hashable, Any] = {}

    def define(self, index: Hashable, relation: Any) -> None:
        self[index] = relation
        self.written[index] = self[index].expr


class DeferredRows(_Deferred, DefiningRows):
    """The relations that `state(block)` gives. It is no closure, so that it can be pickled."""

    def __init__(self, state: Callable[[Any], Iterable[Any]]) -> None:
        super().__init__()
        self._state = state

    @staticmethod
    def of(method: Callable[[Any], Rows]) -> "DeferredRows":
        """From a method of the block's `rows(columns)`."""
        return DeferredRows(functools.partial(_matrix_rows, method))

    def extend(self, relations: Iterable[Any]) -> None:
        """Add rows that `state` would now give too, unless it is still to be called."""
        if not self.pending:
            for relation in relations:
                self.define(len(self.written), relation)

    def _fill(self) -> None:
        self.written = {}
        self.extend(self._state(self.parent_block()))


def _matrix_rows(method: Callable[[Any], Rows], block: Any) -> Iterator[Any]:
    return relations(method(block.rows(columns := Columns())), columns.variables)


def _listing(name: str) -> property:
    """An attribute that Pyomo reads whenever it lists a block's components."""
    return property(
        lambda block: block.follow() or vars(block)[name],
        lambda block, value: vars(block).update({name: value}),
    )


class FollowingBlockData(KcnBlockData):
    """A block that follows its mutable `parameters`, by making its `RESTATED` components anew."""

    RESTATED: ClassVar[tuple[str, ...]]
    _ctypes, _decl_order = _listing("_ctypes"), _listing("_decl_order")
    parameters: tuple[Quantity, ...] = ()
    statements = 0  # how often the block was stated

    def state(self) -> None:
        """Make the components, at the parameters' current values."""
        raise NotImplementedError

    def start_following(self, inputs: Iterable[Quantity]) -> None:
        self.state()
        mutable = {id(each): each for each in inputs if not pyo.is_constant(each)}
        self._asked: dict[tuple[Any, ...], Any] = {}
        if mutable:
            self.asked = pyo.Expression(pyo.Any)
        self.parameters = tuple(mutable.values())
        self._stated_at: list[float] | None = self.inputs()

    def inputs(self) -> list[float]:
        return [pyo.value(parameter) for parameter in self.parameters]

    def follow(self) -> None:
        if not self.parameters or (inputs := self.inputs()) == self._stated_at:
            return
        own = [vars(self)[name] for name in self.RESTATED if name in vars(self)]
        rows = (each for each in own if isinstance(each, DefiningRows) and each.written)
        if "zero" not in vars(self) or not all(r.active for each in rows for r in each.values()):
            raise InputError(
                f"The demand or a rate of {self.name} has changed since a transformation copied "
                "its rows. Change it in the model as it was, and transform that again."
            )
        parameters, self.parameters, self._stated_at = self.parameters, (), None
        try:
            for component in own:
                self.del_component(component)
            self.statements += 1
            self.state()
            for (name, arguments, keywords), expression in self._asked.items():
                expression.set_value(getattr(self, name)(*arguments, **dict(keywords)))
            self._stated_at = inputs
        finally:
            self.parameters = parameters


def following(accessor: Accessor) -> Accessor:
    """Where the block may be stated anew, hand out a named expression, which is then renewed."""

    @functools.wraps(accessor)
    def named(block: FollowingBlockData, *arguments: Hashable, **keywords: Hashable) -> Any:
        expression = accessor(block, *arguments, **keywords)
        if not block.parameters:
            return expression
        asked, key = vars(block)["_asked"], (accessor.__name__, arguments, tuple(keywords.items()))
        if key not in asked:
            name = f"{accessor.__name__}({', '.join(map(repr, (*arguments, *keywords.items())))})"
            block.asked[name] = expression
            asked[key] = block.asked[name]
        return asked[key]

    return cast(Accessor, named)
