"""Which cache holds which item."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression

from kcn_pyomo.arrays import Floats, Ints, Mask, exact_sum_by, numbered, sum_by
from kcn_pyomo.blocks import declaring
from kcn_pyomo.blocks.declaring import KcnBlockData, Quantity, index_names, quantity, read_keyword
from kcn_pyomo.blocks.deferred import DeferredRows
from kcn_pyomo.engine.columns import Columns, values_of
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.errors import InputError, some_of, warn
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.tables import NO_LIMIT, Tables

PlacementBlock: Any  # made by the decorator

INTEGRALITY_TOLERANCE = 1e-5


@declaring.declare_block("PlacementBlock")
class PlacementBlockData(KcnBlockData):
    """Which cache holds which item, within the capacities and with the pinned items.

        sum over items i of size[i] * x[v, i] <= capacity[v]      for every node v
        the same sum over items not in `current` <= refill[v]     where there is a limit
        x[v, i] <= open[v], and the sum <= capacity[v] * open[v]  where `open` is given
        x[v, i] >= 1                                              for every pinned pair
        x[v, i] in {0, 1}, or in [0, 1] if relaxed

    Use `stores(node, item)` in your constraints, and read `placement()` after a solve. A pair gets
    its variable when it is first asked for, so the block stays as small as the model that uses it.
    """

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        capacity: Any = None,
        relaxed: bool = False,
        open: Any = None,
    ) -> None:
        tables = tables_of(instance := self._own(instance, index))
        limits: list[Quantity] = tables.capacity.tolist()
        for label, limit in read_keyword("capacity", capacity, self, instance.nodes).items():
            node = tables.nodes.position(label, "capacity")
            limits[node] = quantity(f"capacity[{label!r}]", limit)
        self.formulate(instance, limits, tables.refill, relaxed=relaxed)
        for label, given in read_keyword("open", open, self, instance.nodes).items():
            node = tables.nodes.position(label, "open")
            given = int(given) if isinstance(given, bool | np.bool_) else given
            switch = quantity(f"open[{label!r}]", given)
            if isinstance(switch, Real) and switch not in (0, 1):
                raise InputError(f"open[{label!r}] must be a binary variable; got {switch!r}.")
            name = self._nodes[node]
            self._switches[node] = self.is_open[name], switch
            self.opening[name] = self.is_open[name] <= switch
        for x in self.variables(instance, tables.pinned):
            x.set_value(1)
            self.dominance[x.index()] = x >= 1

    def formulate(
        self, instance: Instance, limits: list[Quantity], refill: Ints, *, relaxed: bool
    ) -> None:
        """State these limits, each a node's, which our own methods may have narrowed."""
        self.instance, self.limits, self._refill, self._relaxed = instance, limits, refill, relaxed
        self._tables = tables_of(instance)
        self.pairs, self._nodes = PairIndex(self._tables), index_names(instance.nodes)
        self._x: dict[int, VarData] = {}  # by the pair's number
        self._switches: dict[int, tuple[VarData, Quantity]] = {}  # `is_open`, and what it is under
        domain = pyo.UnitInterval if relaxed else pyo.Binary
        self.x = pyo.Var(pyo.Any, domain=domain, dense=False, initialize=0)
        self.is_open = pyo.Var(pyo.Any, bounds=(0, 1), dense=False, initialize=0)
        self.used, self.fetched = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
        self.capacity, self.refill = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        self.dominance, self.opening = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
        self.only_if_open = DeferredRows.of(PlacementRows.only_if_open)
        for node, limit in enumerate(limits):
            if not isinstance(limit, Real):
                _add_to(self.used, self.capacity, self._nodes[node], [], [], limit)

    @property
    def placement_block(self) -> "PlacementBlockData":
        """The block that has the placement's variables. Blocks that share them name it too."""
        return self

    @property
    def numbers(self) -> Ints:
        """In `pairs`, of the pairs that have a variable, in the order of `x.values()`."""
        return np.array(list(self._x), dtype=np.int64)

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
        held = np.sort(self.numbers[values > 0.5])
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
        at = {name: at for at, name in enumerate(self._nodes)}
        stated = [
            *((row, self.used[v], None, self.limits[at[v]]) for v, row in self.capacity.items()),
            *((row, self.fetched[v], None, self._refill[at[v]]) for v, row in self.refill.items()),
            *((row, self.x[pair], 1, None) for pair, row in self.dominance.items()),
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
        node, item = self.pairs.pairs(self.numbers)
        is_open = np.full(len(self.limits), -1)
        x = columns.of(self.x.values())
        is_open[list(self._switches)] = columns.of(self.is_open.values())
        return PlacementRows(x, node, item, self.pairs.size[item], is_open, self.known_limits())

    def built_capacity(self) -> dict[Hashable, int]:
        """Each node's room at the variables' current values, which is none where it is closed."""
        node, item = self.pairs.pairs(self.held())
        used, room = exact_sum_by(node, self.pairs.size[item], len(self.limits)).tolist(), {}
        for at, label in enumerate(self.instance.nodes):
            switch = self._switches[at][1] if at in self._switches else 1
            limit, is_open = (pyo.value(v, exception=False) for v in (self.limits[at], switch))
            if limit is None or is_open is None:
                raise InputError(f"The capacity of {label!r} has no value. Solve the model first.")
            whole = limit if isinstance(limit, int) else int(min(limit, 1e18) + 1e-6)
            room[label] = max(whole if is_open > 0.5 else 0, used[at])
        return room

    def warn_of_other_limits(self, other: Instance) -> None:
        """An instance that shares this placement has no say in its limits."""
        own = self.instance
        limits = dict(zip(own.nodes, self.known_limits(), strict=True))
        differing = [
            repr(node)
            for node, room in other.capacity.items()
            if room not in (own.capacity.get(node, 0), limits.get(node))
            or other.refill.get(node) != own.refill.get(node)
        ]
        if differing:
            warn(
                f"The capacity or refill limit of {some_of(differing)} is not that of the shared "
                f"placement {self.name}, so it is not used. Give both instances the same."
            )

    def _variables(self, numbers: Ints) -> list[VarData]:
        if new := [number for number in numbers.tolist() if number not in self._x]:
            with PauseGC():
                self._make(np.array(new, dtype=np.int64))
        return [self._x[number] for number in numbers.tolist()]

    def _make(self, numbers: Ints) -> None:
        if any(not row.active for row in (*self.capacity.values(), *self.refill.values())[:1]):
            raise InputError(
                f"The capacities of {self.name} have been transformed or deactivated, so a new "
                "pair would not count in them. Ask for stores(node, item) before that."
            )
        node, item = self.pairs.pairs(numbers)
        nodes, items = self._nodes, self.pairs.item_names
        pairs = zip(node.tolist(), item.tolist(), strict=True)
        made = [self.x[nodes[at], items[which]] for at, which in pairs]
        self._x.update(zip(numbers.tolist(), made, strict=True))
        size, fetched = self.pairs.size[item], self._tables.fetched(numbers)
        for at in np.flatnonzero(~self.pairs.cacheable[item]).tolist():
            made[at].setub(0)
        order = np.argsort(node, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(node[order])) + 1):
            at, variables = int(node[own[0]]), [made[j] for j in own.tolist()]
            name = nodes[at]
            _add_to(self.used, self.capacity, name, size[own].tolist(), variables, self.limits[at])
            if self._refill[at] < NO_LIMIT:
                sizes = (size[own] * fetched[own]).tolist()
                _add_to(self.fetched, self.refill, name, sizes, variables, int(self._refill[at]))
            if at in self._switches:
                self.only_if_open.extend(x <= self.is_open[name] for x in variables)


class PairIndex:
    """Pairs of the instance's own items have their keys. Those of further items come after."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self.own_count = tables, len(tables.nodes) * len(tables.items)
        self.size, self.cacheable = tables.items.size, tables.items.cacheable  # per item
        self.items: Labels = tables.items  # and then the further ones
        self.item_names = index_names(self.items.labels)

    def number(self, node: Hashable, item: Hashable) -> Ints:
        position = self.items.position(item)
        return self._numbers(np.array([self._tables.nodes.position(node)]), np.array([position]))

    def numbers(self, other: Tables, keys: Ints) -> Ints:
        """For the keys of this or another instance."""
        if other is self._tables:
            return keys
        node, item = other.pair(keys)
        used, node = numbered(node)
        nodes = [self._tables.nodes.position(other.nodes.labels[at]) for at in used.tolist()]
        return self._numbers(np.array(nodes, dtype=np.int64)[node], self._adopt(other)[item])

    def pairs(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The positions of the nodes and the items."""
        node, item = self._tables.pair(numbers)
        further, at = np.divmod(numbers - self.own_count, max(len(self._tables.nodes), 1))
        own = numbers < self.own_count
        return np.where(own, node, at), np.where(own, item, len(self._tables.items) + further)

    def placement(self, numbers: Ints) -> dict[Hashable, list[Hashable]]:
        placement, nodes = dict[Hashable, list[Hashable]](), self._tables.nodes.labels
        for node, item in sorted(np.column_stack(self.pairs(numbers)).tolist()):
            placement.setdefault(nodes[node], []).append(self.items.labels[item])
        return placement

    def _numbers(self, node: Ints, item: Ints) -> Ints:
        further = item - len(self._tables.items)
        after = self.own_count + further * len(self._tables.nodes) + node
        return np.where(further < 0, self._tables.key(node, item), after)

    def _adopt(self, other: Tables) -> Ints:
        """The position here of each of the other instance's items, which are added if new."""
        labels, position = other.items.labels, np.arange(len(other.items))
        if labels != self.items.labels:
            self.items = Labels("item", dict.fromkeys(self.items.labels + labels))
            self.item_names = index_names(self.items.labels)
            position = self.items.positions(labels, "")
        new = position >= len(self.size)
        self.size = np.append(self.size, other.items.size[new])
        self.cacheable = np.append(self.cacheable, other.items.cacheable[new])
        for at in np.flatnonzero(self.size[position] != other.items.size)[:1]:
            raise InputError(
                f"Item {labels[at]!r} has a size of {other.items.size[at]:,} here, and of "
                f"{self.size[position[at]]:,} in the shared placement. Give it one size."
            )
        return position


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
    sums: Any, rows: Any, node: Hashable, sizes: list[int], xs: list[VarData], limit: Quantity
) -> None:
    """Add to a node's sum, and give it a row if it is new."""
    terms = [x if size == 1 else size * x for size, x in zip(sizes, xs, strict=True)]
    if node in sums:
        sums[node].set_value(sum(terms, sums[node].expr))
    else:
        sums[node] = LinearExpression(terms) if terms else 0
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
