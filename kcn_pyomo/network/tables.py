"""An instance by position instead of by label: what the rest of the library works on."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from kcn_pyomo.errors import InputError, check_count
from kcn_pyomo.network.arrays import Ints, contains
from kcn_pyomo.network.demand import Demand
from kcn_pyomo.network.labels import Labels
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.records import Item, Link, Node, Placement, Request


class Tables:
    """A (node, item) pair is one integer, its key, and a placement is a sorted array of keys."""

    def __init__(
        self,
        nodes: Sequence[Node],
        links: Iterable[Link],
        items: Sequence[Item],
        requests: Sequence[Request],
        pinned: Placement,
    ) -> None:
        self.node_records, self.item_records = nodes, items
        self.nodes = Labels("node", (node.id for node in nodes))
        self.items = Labels("item", (item.id for item in items))
        for index, node in enumerate(nodes):
            check_count(f"nodes[{index}].capacity", node.capacity)
        self.capacity = np.array([node.capacity for node in nodes], dtype=np.int64)
        self.links = LinkTable(self.nodes, links)
        self.demand = Demand(self.nodes, self.items, self.links, items, requests)
        self.pinned = self._keys_within_capacity(pinned, "pinned")

    def key(self, node: Ints | int, item: Ints | int) -> Ints:
        return np.asarray(node * len(self.items) + item)

    def pair(self, keys: Ints) -> tuple[Ints, Ints]:
        """The nodes and the items of the keys."""
        return np.divmod(keys, max(len(self.items), 1))

    def count_per_node(self, keys: Ints) -> Ints:
        return np.bincount(self.pair(keys)[0], minlength=len(self.nodes))

    def labelled_pairs(self, keys: Ints) -> list[tuple[Hashable, Hashable]]:
        nodes, items = self.pair(keys)
        return [
            (self.nodes.labels[node], self.items.labels[item])
            for node, item in zip(nodes.tolist(), items.tolist(), strict=True)
        ]

    def placement(self, keys: Ints) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` in the instance's order, without the nodes that hold nothing."""
        placement: dict[Hashable, list[Hashable]] = {}
        for node, item in self.labelled_pairs(np.sort(keys)):
            placement.setdefault(node, []).append(item)
        return placement

    def keys(self, placement: Placement) -> Ints:
        """The keys of a user's placement, which must fit the caches and hold the pinned items."""
        keys = self._keys_within_capacity(placement, "placement")
        for node, item in self.labelled_pairs(self.pinned[~contains(keys, self.pinned)][:1]):
            raise InputError(
                f"placement: item {item!r} is pinned at {node!r} but is missing there. Add it."
            )
        return keys

    def _keys_within_capacity(self, placement: Placement, place: str) -> Ints:
        if not isinstance(placement, Mapping):
            raise InputError(f"{place} must be {{node: items}}; got {type(placement).__name__}.")
        keys = [np.empty(0, dtype=np.int64)]
        for label, held in placement.items():
            node = self.nodes.position(label, place)
            here = f"{place}[{label!r}]"
            if isinstance(held, str | bytes) or not isinstance(held, Iterable):
                raise InputError(f"{here} must be a list of items, such as [{held!r}].")
            items = np.unique(self.items.positions(list(held), here))
            if len(items) > self.capacity[node]:
                raise InputError(
                    f"{here} holds {len(items)} item(s), over the node's capacity of "
                    f"{self.capacity[node]}. Remove items or raise the capacity."
                )
            keys.append(self.key(node, items))
        return np.sort(np.concatenate(keys))
