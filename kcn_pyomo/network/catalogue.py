"""Users' labels for nodes and items, numbered; and the items, checked and held as arrays."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from kcn_pyomo.arrays import Ints, Mask, contains, offsets
from kcn_pyomo.errors import InputError, check_count, did_you_mean, some_of, warn
from kcn_pyomo.network.records import Item


class Labels:
    """Distinct labels of one kind, in order, and the position of each."""

    def __init__(self, kind: str, labels: Iterable[Hashable]) -> None:
        self.kind = kind
        self.labels = tuple(labels)
        self.at = dict(zip(self.labels, count()))
        if len(self.at) < len(self.labels):
            first: dict[Hashable, int] = {}
            at = next(i for i, label in enumerate(self.labels) if first.setdefault(label, i) != i)
            raise InputError(
                f"{kind}s[{at}]: the id {self.labels[at]!r} is used twice. "
                f"Give each {kind} its own."
            )

    def __contains__(self, label: object) -> bool:
        return isinstance(label, Hashable) and label in self.at

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, label: Hashable, place: str = "") -> int:
        """Where the label stands. `place` says where it was met, should it be unknown."""
        try:
            return self.at[label]
        except (KeyError, TypeError):
            hint = did_you_mean(label, self.labels) or f" Use an id listed under {self.kind}s."
            start = f"{place}: unknown" if place else "Unknown"
            raise InputError(f"{start} {self.kind} {label!r}.{hint}") from None

    def positions(self, labels: Sequence[Hashable], place: str) -> Ints:
        """`position` for many labels; `{}` in `place` stands for the index of the label."""
        try:
            found = list(map(self.at.__getitem__, labels))
        except (KeyError, TypeError):
            found = [self.position(x, place.replace("{}", str(at))) for at, x in enumerate(labels)]
        return np.array(found, dtype=np.int64)


_MOST_TOTAL_SIZE = 4 * 10**18  # so that any sum of sizes fits in 64 bits


class Catalogue(Labels):
    """Items with the same servers share a server set: `servers[server_start[s] : ...[s + 1]]`."""

    def __init__(self, nodes: Labels, items: Iterable[Item]) -> None:
        self.records = records = tuple(map(_with_server_tuple, items))
        super().__init__("item", (item.id for item in records))
        self.size = _sizes(records)
        self.cacheable = _cacheable(records)
        numbers: dict[Hashable, int] = {}
        sets: list[list[int]] = []
        server_set = []
        for index, item in enumerate(records):
            try:
                server_set.append(numbers[item.servers])
            except (KeyError, TypeError):
                sets.append(_servers(nodes, item, index))
                server_set.append(numbers.setdefault(item.servers, len(numbers)))
        self.server_set = np.array(server_set, dtype=np.int64)
        self.server_start = offsets(np.array([len(own) for own in sets], dtype=np.int64))
        self.servers = np.array([server for own in sets for server in own], dtype=np.int64)
        self._node_count = len(nodes)
        owner = np.repeat(np.arange(len(sets)), np.diff(self.server_start))
        self._serving = np.unique(owner * len(nodes) + self.servers)

    def __iter__(self) -> Iterator[Item]:
        return iter(self.records)

    def note_lacking(self, place: object, items: Collection[Hashable]) -> None:
        if items:
            hint = did_you_mean(next(iter(items)), self.labels) if len(items) == 1 else ""
            warn(
                f"{place}: {len(items):,} item(s) are not in the instance, so they earn nothing "
                f"and take no room: {some_of(list(map(repr, items)))}.{hint}"
            )

    def served_at(self, item: Ints, node: Ints) -> Mask:
        return contains(self._serving, self.server_set[item] * self._node_count + node)


def _with_server_tuple(item: Item) -> Item:
    servers: object = item.servers
    if isinstance(servers, tuple):
        return item
    if isinstance(servers, str) or not isinstance(servers, Iterable):
        raise InputError(f"Item {item.id!r}: servers must be a list of nodes; got {servers!r}.")
    return Item(item.id, tuple(servers), item.meta, item.size, item.cacheable)


def _servers(nodes: Labels, item: Item, index: int) -> list[int]:
    if not item.servers:
        raise InputError(f"items[{index}]: item {item.id!r} has no server. List at least one.")
    return [nodes.position(server, f"items[{index}].servers") for server in item.servers]


def _sizes(items: tuple[Item, ...]) -> Ints:
    sizes = [item.size for item in items]
    if set(map(type, sizes)) - {int, np.int64} or min(sizes, default=1) < 1:
        for index, size in enumerate(sizes):
            check_count(f"items[{index}].size", size, least=1)
    if (total := sum(map(int, sizes))) > _MOST_TOTAL_SIZE:
        raise InputError(
            f"The items' sizes add up to {total:,}, and the limit is {_MOST_TOTAL_SIZE:,}. "
            "Give sizes and capacities in a larger unit."
        )
    return np.array(sizes, dtype=np.int64)


def _cacheable(items: tuple[Item, ...]) -> Mask:
    flags = [item.cacheable for item in items]
    if set(map(type, flags)) - {bool, np.bool_}:
        index = next(at for at, flag in enumerate(flags) if not isinstance(flag, bool | np.bool_))
        raise InputError(f"items[{index}].cacheable must be true or false; got {flags[index]!r}.")
    return np.array(flags, dtype=bool)
