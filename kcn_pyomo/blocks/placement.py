"""Which cache holds which item."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression
from pyomo.core.expr.numvalue import NumericValue

from kcn_pyomo.arrays import Floats, Ints, Mask, exact_sum_by, sum_by
from kcn_pyomo.blocks.declaring import KcnBlockData, PerNode, declare_block, instance_at, per_node
from kcn_pyomo.blocks.deferred import DeferredRows
from kcn_pyomo.blocks.pair_index import PairIndex
from kcn_pyomo.engine.columns import Columns
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.tables import NO_LIMIT

if TYPE_CHECKING:
    PlacementBlock: Any  # made by the decorator

INTEGRALITY_TOLERANCE = 1e-5


@declare_block("PlacementBlock")
class PlacementBlockData(KcnBlockData):
    """Which cache holds which item, within the capacities and with the pinned items.

        sum over items i of size[i] * x[v, i] <= capacity[v]      for every node v
        the same sum over items not in `current` <= refill[v]     where there is a limit
        x[v, i] <= open[v], and the sum <= capacity[v] * open[v]  where `open` is given
        x[v, i] >= 1                                              for every pinned pair
        x[v, i] in {0, 1}, or in [0, 1] if relaxed

    Keywords:
        instance: the network, or for an indexed block `{index: instance}`.
        capacity: `{node: number or linear expression}`, or a rule `(model, *index, node)`, to
            replace the instance's capacities.
        relaxed: whether a cache may hold a fraction of an item.
        open: `{node: binary}`, or such a rule; the node has no cache unless it is 1.

    Use `stores(node, item)` in your constraints, and read `placement()` after a solve. A pair gets
    its variable when it is first asked for, so the block stays as small as the model that uses it.
    """

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        capacity: PerNode | None = None,
        relaxed: bool = False,
        open: PerNode | None = None,
    ) -> None:
        instance = instance_at(instance, index)
        tables = tables_of(instance)
        limits: list[NumericValue | float] = tables.capacity.tolist()
        for label, limit in per_node("capacity", capacity, self, index, instance).items():
            if isinstance(limit, Real | str | None):
                check_number(f"capacity[{label!r}]", limit, zero=True)
            limits[tables.nodes.position(label, "capacity")] = limit
        self.formulate(instance, limits, tables.refill, relaxed=relaxed)
        for label, switch in per_node("open", open, self, index, instance).items():
            if isinstance(switch, Real | str | None) and switch not in (0, 1):
                raise InputError(f"open[{label!r}] must be a binary variable; got {switch!r}.")
            node = tables.nodes.position(label, "open")
            self.opening[node] = self.is_open[node] <= switch
        pinned = self.variables(instance, tables.pinned)
        for key, x in zip(tables.pinned.tolist(), pinned, strict=True):
            x.set_value(1)
            self.dominance[key] = x >= 1

    def formulate(
        self, instance: Instance, limits: list[NumericValue | float], refill: Ints, *, relaxed: bool
    ) -> None:
        """State these limits, each a node's, which our own methods may have narrowed."""
        self.instance, self.limits, self._refill, self._relaxed = instance, limits, refill, relaxed
        self._tables = tables_of(instance)
        self.pairs = PairIndex(self._tables)
        # Positions index everything: Pyomo flattens tuple labels, and distinct ones can merge.
        domain = pyo.UnitInterval if relaxed else pyo.Binary
        self.x = pyo.Var(pyo.Any, domain=domain, dense=False, initialize=0)
        self.is_open = pyo.Var(pyo.Any, bounds=(0, 1), dense=False, initialize=0)
        self.used, self.fetched = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
        self.capacity, self.refill = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        self.dominance, self.opening = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        self.only_if_open = DeferredRows("only_if_open")
        for node, limit in enumerate(limits):
            if not isinstance(limit, Real):
                _add_to(self.used, self.capacity, node, [], [], limit)

    @property
    def placement_block(self) -> "PlacementBlockData":
        """The block that has the placement's variables. Blocks that share them name it too."""
        return self

    @property
    def numbers(self) -> Ints:
        """In `pairs`, of the pairs that have a variable, in the order of `x.values()`."""
        return np.array(list(self.x), dtype=np.int64)

    def stores(self, node: Hashable, item: Hashable) -> VarData:
        """The variable that is 1 when the node's cache holds the item."""
        return self._variables(self.pairs.number(node, item))[0]

    def placement(self) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` at the variables' current values."""
        return self.pairs.placement(self.held())

    def held(self) -> Ints:
        """The placement as sorted numbers of `pairs`, checked to be whole and to fit."""
        values = values_of(self.x.values())
        if (np.abs(values - np.round(values)) > INTEGRALITY_TOLERANCE).any():
            raise InputError(
                f"{self.name} holds fractions of items, so it is not a placement. "
                "Solve it with binary variables, or read stores(node, item).value."
            )
        held = np.sort(np.array(list(self.x), dtype=np.int64)[values > 0.5])
        node, item = self.pairs.pairs(held)
        size, count = self.pairs.size[item], len(self.limits)
        used = exact_sum_by(node, size, count).tolist()
        fetched = exact_sum_by(node, size * self._tables.fetched(held), count).tolist()
        for at in np.unique(node[size > 1]).tolist():
            limit = self.limits[at] if isinstance(self.limits[at], Real) else used[at]
            if (over := max(used[at] - limit, fetched[at] - int(self._refill[at]))) > 0:
                raise InputError(
                    f"The cache at {self._tables.nodes.labels[at]!r} is {over:,} over its limit, "
                    "as a solver's tolerance allows. Solve with solve_model, which does not."
                )
        return held

    def known_limits(self) -> Floats:
        """Each node's capacity, or infinity where that is an expression."""
        return np.array([n if isinstance(n, Real) else np.inf for n in self.limits], dtype=float)

    def limits_as_stated(self) -> list[ConstraintData] | None:
        """The rows for the capacities, refill limits and pins, unless the user has changed one."""
        stated = [
            *((row, self.used[at], None, self.limits[at]) for at, row in self.capacity.items()),
            *((row, self.fetched[at], None, self._refill[at]) for at, row in self.refill.items()),
            *((row, self.x[key], 1, None) for key, row in self.dominance.items()),
        ]
        same = (
            row.body is body and (row.lb, row.ub) == (lower, upper)
            for row, body, lower, upper in stated
        )
        whole = len(stated) == len(self.used) + len(self.fetched) + len(self._tables.pinned)
        return [row for row, *_ in stated] if whole and all(same) else None

    def can_hold(self, instance: Instance, keys: Ints) -> Mask:
        """Which of these keys of this or another instance no known limit rules out."""
        node, item = self.pairs.pairs(self.pairs.numbers(tables_of(instance), keys))
        room = self.known_limits()
        fits = room[node] > 0 if self._relaxed else room[node] >= self.pairs.size[item]
        return fits & self.pairs.cacheable[item]

    def variables(self, instance: Instance, keys: Ints) -> list[VarData]:
        """The variables of many distinct pairs, given as keys of this or another instance."""
        return self._variables(self.pairs.numbers(tables_of(instance), keys))

    def rows(self, columns: Columns) -> "PlacementRows":
        node, item = self.pairs.pairs(np.array(list(self.x), dtype=np.int64))
        is_open = np.full(len(self.limits), -1)
        x = columns.of(self.x.values())
        is_open[list(self.is_open)] = columns.of(self.is_open.values())
        return PlacementRows(x, node, item, self.pairs.size[item], is_open, self.known_limits())

    def _variables(self, numbers: Ints) -> list[VarData]:
        known = dict(self.x.items()) if len(numbers) > 1 else self.x
        new = np.array([n for n in numbers.tolist() if n not in known], dtype=np.int64)
        if len(new):
            with PauseGC():
                made = self._make(new)
            known = self.x if known is self.x else known | made
        return [known[number] for number in numbers.tolist()]

    def _make(self, numbers: Ints) -> dict[int, VarData]:
        if any(not row.active for row in (*self.capacity.values(), *self.refill.values())[:1]):
            raise InputError(
                f"The capacities of {self.name} have been transformed or deactivated, so a new "
                "pair would not count in them. Ask for stores(node, item) before that."
            )
        made = [self.x[number] for number in numbers.tolist()]
        node, item = self.pairs.pairs(numbers)
        size, fetched = self.pairs.size[item], self._tables.fetched(numbers)
        for at in np.flatnonzero(~self.pairs.cacheable[item]).tolist():
            made[at].setub(0)
        order = np.argsort(node, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(node[order])) + 1):
            at, variables = int(node[own[0]]), [made[j] for j in own.tolist()]
            _add_to(self.used, self.capacity, at, size[own].tolist(), variables, self.limits[at])
            if self._refill[at] < NO_LIMIT:
                sizes = (size[own] * fetched[own]).tolist()
                _add_to(self.fetched, self.refill, at, sizes, variables, int(self._refill[at]))
            if at in self.is_open:
                self.only_if_open.extend(x <= self.is_open[at] for x in variables)
        return dict(zip(numbers.tolist(), made, strict=True))


class HasPlacement(Protocol):
    """A PlacementBlock, a LoadBlock or a CacheNetworkBlock."""

    @property
    def placement_block(self) -> PlacementBlockData: ...


class PlacementRows(NamedTuple):
    """Each x's column, node, item and size; each node's `is_open` column or -1, and known limit."""

    x: Ints
    node: Ints
    item: Ints
    size: Ints
    is_open: Ints
    limit: Floats

    def only_if_open(self) -> Rows:
        """A site that is half open holds half of each item at most, and half of its capacity."""
        switched = self.is_open[self.node] >= 0
        x, node, size = self.x[switched], self.node[switched], self.size[switched]
        each, every = np.arange(len(x)), np.arange(len(self.limit))
        items = Rows.of(len(x), (each, x, 1.0), (each, self.is_open[node], -1.0), upper=0.0)
        binds = self.limit < sum_by(node, size.astype(np.float64), len(every))
        # As a share of the limit, so that a solver's tolerance does not have to count bytes.
        share = size / np.maximum(self.limit[node], 1.0) * (1 - 1e-9)
        room = Rows.of(len(every), (node, x, share), (every, self.is_open, -1.0), upper=0.0)
        return Rows.stack([items, room.take(binds)])


def _add_to(
    sums: pyo.Expression,
    rows: pyo.Constraint,
    node: int,
    sizes: list[int],
    xs: list[VarData],
    limit: NumericValue | float,
) -> None:
    """Add to a node's sum, and give it a row if it is new."""
    terms = [x if size == 1 else size * x for size, x in zip(sizes, xs, strict=True)]
    if node in sums:
        sums[node].set_value(sum(terms, sums[node].expr))
    else:
        sums[node] = LinearExpression(terms)
        rows[node] = sums[node] <= limit


def placement_block_of(block: HasPlacement) -> PlacementBlockData:
    """The placement block that any of our blocks has or shares."""
    found = getattr(block, "placement_block", None)
    if not isinstance(found, PlacementBlockData):
        raise InputError(
            "Expected a PlacementBlock, LoadBlock or CacheNetworkBlock that is already part of a "
            f"model; got {type(block).__name__}."
        )
    return found


def values_of(variables: Iterable[VarData]) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=np.float64)
