"""Which cache holds which item."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block

from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.network.arrays import Floats, Ints
from kcn_pyomo.network.instance import Instance, tables_of

if TYPE_CHECKING:
    PlacementBlock: Any  # made by the decorator

INTEGRALITY_TOLERANCE = 1e-5


@declare_custom_block(name="PlacementBlock", rule="build")
class PlacementBlockData(BlockData):
    """Cache capacities, and dominance over the pinned placement x0.

        sum over items i of x[v, i] <= capacity[v]      for every node v
        x[v, i] >= 1                                    for every pinned pair
        x[v, i] in {0, 1}, or in [0, 1] if relaxed

    A pair gets its variable when it is first asked for, so the block stays as small as the model
    that uses it.
    """

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        capacity: Mapping[Any, Any] | None = None,
        relaxed: bool = False,
    ) -> None:
        """`capacity` maps nodes to numbers or linear expressions that replace the instance's."""
        self.instance = instance_at(instance, index)
        self._tables = tables = tables_of(self.instance)
        self._limits: list[Any] = np.minimum(tables.capacity, len(tables.items)).tolist()
        if not hasattr(capacity or {}, "items"):
            raise InputError(f"capacity must be {{node: number or expression}}; got {capacity!r}.")
        # Positions index everything: Pyomo flattens tuple labels, and distinct ones can merge.
        domain = pyo.UnitInterval if relaxed else pyo.Binary
        self.x = pyo.Var(pyo.Any, domain=domain, dense=False, initialize=0)
        self.used = pyo.Expression(pyo.Any)
        self.capacity = pyo.Constraint(pyo.Any)
        self.dominance = pyo.Constraint(pyo.Any)
        for label, limit in ({} if capacity is None else capacity).items():
            node = tables.nodes.position(label, "capacity")
            if isinstance(limit, Real | str | None):
                check_number(f"capacity[{label!r}]", limit, zero=True)
            self._limits[node] = limit
            if not isinstance(limit, Real):
                self._occupy(node, [])
        for key, x in zip(tables.pinned.tolist(), self._variables(tables.pinned), strict=True):
            x.set_value(1)
            self.dominance[key] = x >= 1

    def stores(self, node: Hashable, item: Hashable) -> Any:
        """The variable that is 1 when the node's cache holds the item."""
        tables = self._tables
        key = tables.key(tables.nodes.position(node), tables.items.position(item))
        return self._variables(key.reshape(1))[0]

    def placement(self) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` at the variables' current values."""
        return self._tables.placement(self._held_keys())

    def _held_keys(self) -> Ints:
        values = values_of(self.x.values())
        if not is_integral(values):
            raise InputError(
                f"{self.name} holds fractions of items, so it is not a placement. "
                "Solve it with binary variables, or read stores(node, item).value."
            )
        return np.sort(np.array(list(self.x), dtype=np.int64)[values > 0.5])

    def _variables(self, keys: Ints) -> list[Any]:
        x, new = self.x, dict[int, list[Any]]()
        for key, node in zip(keys.tolist(), self._tables.pair(keys)[0].tolist(), strict=True):
            if key not in x:
                new.setdefault(node, []).append(x[key])
        for node, variables in new.items():
            self._occupy(node, variables)
        return [x[key] for key in keys.tolist()]

    def _occupy(self, node: int, variables: list[Any]) -> None:
        if node in self.used:
            self.used[node].set_value(sum(variables, self.used[node].expr))
        else:
            self.used[node] = pyo.quicksum(variables)
            self.capacity[node] = self.used[node] <= self._limits[node]


def instance_at(instance: Instance | Mapping[Any, Instance], index: tuple[Any, ...]) -> Instance:
    """An indexed block takes one instance for all its members, or one for each index."""
    if not isinstance(instance, Mapping):
        return instance
    member = index[0] if len(index) == 1 else index
    if member not in instance:
        raise InputError(f"instance has no entry for the block's index {member!r}. Add one.")
    return instance[member]


def values_of(variables: Any) -> Floats:
    return np.array([variable.value or 0.0 for variable in variables], dtype=np.float64)


def is_integral(values: Floats) -> bool:
    return bool((np.abs(values - np.round(values)) <= INTEGRALITY_TOLERANCE).all())
