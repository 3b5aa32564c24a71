"""An instance by position instead of by label: what the rest of the library works on."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np

from kcn_pyomo.arrays import Ints, Mask, contains, exact_sum_by
from kcn_pyomo.errors import InputError, check_count
from kcn_pyomo.network.alternatives import Alternatives
from kcn_pyomo.network.catalogue import Catalogue, Labels
from kcn_pyomo.network.demand import Demand, RequestColumns
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.records import Alternative, Item, Link, Node, Placement, Request

NO_LIMIT = 2**62  # a refill limit above any sum of sizes


class Tables:
    """A (node, item) pair is one integer, its key, and a placement is a sorted array of keys."""

    def __init__(
        self,
        nodes: Iterable[Node],
        links: Iterable[Link],
        items: Iterable[Item],
        requests: Iterable[Request] | RequestColumns,
        pinned: Placement,
        alternatives: Iterable[Alternative],
        current: Placement | None,
        any_route: bool,
    ) -> None:
        self.node_records = records = tuple(nodes)
        self.nodes = Labels("node", (node.id for node in records))
        self.items = items if isinstance(items, Catalogue) else Catalogue(self.nodes, items)
        self.item_records = self.items.records
        for index, node in enumerate(records):
            check_count(f"nodes[{index}].capacity", node.capacity)
            if node.refill is not None:
                check_count(f"nodes[{index}].refill", node.refill)
        self.capacity = np.array([node.capacity for node in records], dtype=np.int64)
        limits = [NO_LIMIT if node.refill is None else node.refill for node in records]
        self.refill = np.array(limits, dtype=np.int64)
        self.links = LinkTable(self.nodes, links)
        self._refuse_constant_service()
        if not isinstance(requests, RequestColumns):
            requests = RequestColumns.of(tuple(requests), self.nodes, self.items)
        self.demand = Demand(self.nodes, self.items, self.links, requests)
        self.alternatives = Alternatives.of(alternatives, self.nodes, self.links)
        self.any_route = any_route
        self.out = np.zeros(len(self.links), dtype=bool)  # links that no such route may take
        self.current = self._parsed({} if current is None else current, "current", lenient=True)
        self.pinned = self._fitting(self._parsed(pinned, "pinned"), "pinned")

    @property
    def has_choice(self) -> bool:
        """Whether requests may leave their own paths."""
        return self.any_route or len(self.alternatives) > 0

    def key(self, node: Ints | int, item: Ints | int) -> Ints:
        return np.asarray(node * len(self.items) + item)

    def pair(self, keys: Ints) -> tuple[Ints, Ints]:
        """The nodes and the items of the keys."""
        return np.divmod(keys, max(len(self.items), 1))

    def size_per_node(self, keys: Ints) -> Ints:
        node, item = self.pair(keys)
        return exact_sum_by(node, self.items.size[item], len(self.nodes))

    def fetched(self, keys: Ints) -> Mask:
        """Which of the pairs are not in the current placement."""
        return ~contains(self.current, keys)

    def fits(self, keys: Ints) -> bool:
        """Whether the placement keeps every capacity and refill limit, to the byte."""
        return bool(
            (self.size_per_node(keys) <= self.capacity).all()
            and (self.size_per_node(keys[self.fetched(keys)]) <= self.refill).all()
            and self.items.cacheable[self.pair(keys)[1]].all()
        )

    def labelled_pairs(self, keys: Ints) -> list[tuple[Hashable, Hashable]]:
        pairs = zip(*(own.tolist() for own in self.pair(keys)), strict=True)
        return [(self.nodes.labels[node], self.items.labels[item]) for node, item in pairs]

    def placement(self, keys: Ints) -> dict[Hashable, list[Hashable]]:
        """`{node: items}` in the instance's order, without the nodes that hold nothing."""
        node, item = self.pair(np.sort(keys))
        nodes, first = np.unique(node, return_index=True)
        return {
            self.nodes.labels[at]: [*map(self.items.labels.__getitem__, own.tolist())]
            for at, own in zip(nodes.tolist(), np.split(item, first)[1:], strict=True)
        }

    def keys(self, placement: Placement, *, lenient: bool = False) -> Ints:
        """The keys of a user's placement, which must fit the caches and hold the pinned items.

        With `lenient`, items that the instance lacks are left out with a note.
        """
        keys = self._fitting(self._parsed(placement, "placement", lenient=lenient), "placement")
        for node, item in self.labelled_pairs(self.pinned[~contains(keys, self.pinned)][:1]):
            raise InputError(
                f"placement: item {item!r} is pinned at {node!r} but is missing there. Add it."
            )
        return keys

    def _parsed(self, placement: Placement, place: str, *, lenient: bool = False) -> Ints:
        if not isinstance(placement, Mapping):
            raise InputError(f"{place} must be {{node: items}}; got {type(placement).__name__}.")
        keys, lacking = [np.empty(0, dtype=np.int64)], dict[Hashable, None]()
        for label, given in placement.items():
            node, here = self.nodes.position(label, place), f"{place}[{label!r}]"
            held = _whole_items(given, here)
            if lenient:
                unknown = {i: None for i in held if isinstance(i, Hashable) and i not in self.items}
                lacking |= unknown
                held = [i for i in held if i not in unknown] if unknown else held
            keys.append(self.key(node, np.unique(self.items.positions(held, here))))
        self.items.note_lacking(place, lacking)
        return np.sort(np.concatenate(keys))

    def _fitting(self, keys: Ints, place: str) -> Ints:
        uncacheable = keys[~self.items.cacheable[self.pair(keys)[1]]]
        for node, item in self.labelled_pairs(uncacheable[:1]):
            raise InputError(
                f"{place}[{node!r}] holds {item!r}, which is not cacheable. Remove it."
            )
        amount = "{:,} item(s)" if (self.items.size == 1).all() else "a total size of {:,}"
        for counted, limit, how, what in (
            (keys, self.capacity, "", "capacity"),
            (keys[self.fetched(keys)], self.refill, " that it does not hold now", "refill limit"),
        ):
            used = self.size_per_node(counted)
            for at in np.flatnonzero(used > limit)[:1]:
                raise InputError(
                    f"{place}[{self.nodes.labels[at]!r}] holds {amount.format(used[at])}{how}, "
                    f"over the node's {what} of {limit[at]:,}. Remove items or raise the {what}."
                )
        return keys

    def _refuse_constant_service(self) -> None:
        queues, size = self.links.queues, self.items.size
        constant = np.flatnonzero(queues.deterministic & np.isfinite(queues.service_rate))
        if len(constant) and (size != size[:1]).any():
            raise InputError(
                f"The link {self.links.name(constant[0])} is M/D/1, which serves every object in "
                f"the same time, but sizes run from {size.min():,} to {size.max():,}. Use 'M/M/1': "
                "it shares the link among objects of any size, and its costs are exact."
            )


def _whole_items(held: object, place: str) -> list[Hashable]:
    if isinstance(held, str | bytes) or not isinstance(held, Iterable):
        raise InputError(f"{place} must be a list of items, such as [{held!r}].")
    if not isinstance(held, Mapping):
        return list(held)
    shares = {item: s if isinstance(s, Real | np.bool_) else 1 for item, s in held.items()}
    for item, share in shares.items():
        if share not in (0, 1):
            raise InputError(
                f"{place} holds a share of {share} of item {item!r}, but a placement holds whole "
                "items. List those, or price fractions with Objective.value."
            )
    return [item for item, share in shares.items() if share]
