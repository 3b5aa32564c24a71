"""A number for each (node, item) pair of a placement that scenarios may add items to."""

from collections.abc import Hashable

import numpy as np

from kcn_pyomo.arrays import Ints, numbered
from kcn_pyomo.errors import InputError
from kcn_pyomo.network.tables import Tables


class PairIndex:
    """Pairs of the instance's own items have their keys. Those of further items come after."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.own_count = len(tables.nodes) * len(tables.items)
        self.size, self.cacheable = tables.items.size, tables.items.cacheable  # per item
        self._further: dict[Hashable, int] = {}

    def number(self, node: Hashable, item: Hashable) -> Ints:
        known = isinstance(item, Hashable) and item in self._further
        position = self._further[item] if known else self._tables.items.position(item)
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
        items = [*self._tables.items.labels, *self._further]
        placement: dict[Hashable, list[Hashable]] = {}
        for node, item in sorted(
            zip(*(part.tolist() for part in self.pairs(numbers)), strict=True)
        ):
            placement.setdefault(self._tables.nodes.labels[node], []).append(items[item])
        return placement

    def _numbers(self, node: Ints, item: Ints) -> Ints:
        further = item - len(self._tables.items)
        after = self.own_count + further * len(self._tables.nodes) + node
        return np.where(further < 0, self._tables.key(node, item), after)

    def _adopt(self, other: Tables) -> Ints:
        """The position here of each of the other instance's items, which are added if new."""
        own, labels = self._tables.items, other.items.labels
        if labels == own.labels:
            position = np.arange(len(labels))
        else:
            for label in labels:
                if label not in own:
                    self._further.setdefault(label, len(own) + len(self._further))
            found = (own.position(i) if i in own else self._further[i] for i in labels)
            position = np.fromiter(found, np.int64, len(labels))
        new = position >= len(self.size)
        self.size = np.append(self.size, other.items.size[new])
        self.cacheable = np.append(self.cacheable, other.items.cacheable[new])
        for at in np.flatnonzero(self.size[position] != other.items.size)[:1]:
            raise InputError(
                f"Item {labels[at]!r} has a size of {other.items.size[at]:,} here, and of "
                f"{self.size[position[at]]:,} in the shared placement. Give it one size."
            )
        return position
