"""The directed links of an instance, checked and held as arrays."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.errors import InputError, check_number, some_of, warn
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.queues import Queues, parse_queue
from kcn_pyomo.network.records import Link


class LinkTable:
    """The listed links, followed by the reverse of each whose reverse was not listed."""

    def __init__(self, nodes: Labels, listed: Iterable[Link]) -> None:
        self._nodes = nodes
        self.listed = tuple(listed)
        self.by_ends: dict[tuple[int, int], int] = {}
        models = [self._add(link, f"links[{index}]") for index, link in enumerate(self.listed)]
        records = list(self.listed)
        for (source, target), index in list(self.by_ends.items()):
            if (target, source) not in self.by_ends:
                link = records[index]
                self.by_ends[target, source] = len(records)
                records.append(dataclasses.replace(link, source=link.target, target=link.source))
                models.append(models[index])
        self.records = tuple(records)
        self.source, self.target = np.array(list(self.by_ends), np.int64).reshape(-1, 2).T
        self.weight = np.array([link.weight for link in records], dtype=np.float64)
        self.latency = np.array([link.latency for link in records], dtype=np.float64)
        self.price = np.array([link.price for link in records], dtype=np.float64)
        self.queues = Queues(
            np.array([link.service_rate or np.inf for link in records], dtype=np.float64),
            np.array([channels for channels, _ in models], dtype=np.int64),
            np.array([deterministic for _, deterministic in models], dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.source)

    def _add(self, link: Link, place: str) -> tuple[int, bool]:
        source = self._nodes.position(link.source, f"{place}.source")
        target = self._nodes.position(link.target, f"{place}.target")
        if source == target:
            raise InputError(f"{place} joins {link.source!r} to itself. Remove it.")
        if (source, target) in self.by_ends:
            raise InputError(
                f"{place} repeats the link from {link.source!r} to {link.target!r}. "
                "Merge the two into one, adding their service rates."
            )
        if link.service_rate is not None:
            check_number(f"{place}.service_rate", link.service_rate)
        check_number(f"{place}.latency", link.latency, zero=True)
        check_number(f"{place}.price", link.price, zero=True)
        check_number(f"{place}.weight", link.weight)
        self.by_ends[source, target] = len(self.by_ends)
        return parse_queue(link.queue, f"{place}.queue")

    def position(self, source: Hashable, target: Hashable) -> int:
        """The index of the link between two labelled nodes."""
        place = f"Link ({source!r}, {target!r})"
        ends = self._nodes.position(source, place), self._nodes.position(target, place)
        if ends not in self.by_ends:
            raise InputError(f"There is no link from {source!r} to {target!r}. See instance.links.")
        return self.by_ends[ends]

    def along(self, path: Sequence[Hashable], place: str) -> list[int]:
        """The links over which objects come back along a path, from its start outwards."""
        nodes = [self._nodes.position(label, place) for label in path]
        if len(set(nodes)) < len(nodes):
            twice = next(label for at, label in enumerate(path) if label in path[:at])
            raise InputError(f"{place} visits {twice!r} twice. Remove the loop.")
        try:
            return [self.by_ends[far, near] for near, far in pairwise(nodes)]
        except KeyError as missing:
            far, near = (self._nodes.labels[node] for node in missing.args[0])
            raise InputError(
                f"{place} steps from {near!r} to {far!r}, but no link joins them. "
                "Add the link or change the path."
            ) from None

    def path(self, source: int, links: Ints) -> tuple[Hashable, ...]:
        """The inverse of `along`."""
        return tuple(self._nodes.labels[node] for node in (source, *self.source[links].tolist()))

    def warn_of_restored(self, before: "LinkTable") -> None:
        """Say so if a direction was dropped from the links `before`, and is back as a reverse."""
        ends, count = list(self.by_ends), len(self.listed)
        was_implied = set(list(before.by_ends)[len(before.listed) :])
        both_ways = not was_implied.isdisjoint(ends[:count]) and len(ends) < 2 * count
        restored = [
            self.name(link)
            for link in range(count, len(ends))
            if ends[link] in before.by_ends and (both_ways or ends[link] not in was_implied)
        ]
        if restored:
            warn(
                f"links leaves out {some_of(restored)}, but a link exists in both directions, so "
                "it is back with the settings of its reverse. Drop both directions, or use "
                "evaluate(..., fail=[(a, b)])."
            )

    def name(self, index: int) -> str:
        link = self.records[index]
        return f"{link.source!r} -> {link.target!r}"
