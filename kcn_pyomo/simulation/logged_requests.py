"""A log in an instance's terms. It is read once, into a temporary file of 8 bytes a request."""

import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, sum_by
from kcn_pyomo.budget import Progress
from kcn_pyomo.errors import InputError, did_you_mean, some_of, warn
from kcn_pyomo.network.catalogue import Labels
from kcn_pyomo.network.instance import Instance, tables_of

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import Log

_BATCH = 250_000  # requests in memory at once; fewer would spend more on each batch's set-up
_UNKNOWN, _UNNAMED = -1, -2


class Requests(NamedTuple):
    """`name` tells the logged objects apart. One that is not `known` has another's `item`."""

    source: Ints
    name: Ints
    item: Ints
    known: Mask
    size: Ints


class LoggedRequests:
    """`count` requests from the instance's nodes, in `seconds`."""

    def __init__(
        self,
        instance: Instance,
        log: "Log",
        sources: Sequence[Hashable],
        scratch: IO[bytes],
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._tables, self._scratch, self._rng = tables_of(instance), scratch, rng
        per_source, per_name, logged_size = _copy(log, scratch, progress)
        self.seconds = log.seconds()
        self._node = _positions(log.sources, self._tables.nodes)
        self._spread = self._spread_over(log, sources)
        self.count = int(per_source[self._node != _UNKNOWN].sum())
        self._say_of_sources(log, per_source)
        self._item = _positions(log.items, self._tables.items)
        self._known = self._item != _UNKNOWN
        self._item[~self._known] = self._stand_ins(int((~self._known).sum()))
        in_bytes = instance.unit == "B"
        guess = np.where(in_bytes & (logged_size > 0), logged_size, self._tables.demand.mean_size)
        known_size = self._tables.items.size[self._item]
        self._size = np.where(self._known, known_size, np.rint(guess).astype(np.int64))
        self._say_of_items(log, per_name, in_bytes)

    def batches(self) -> Iterator[Requests]:
        self._scratch.seek(0)
        while block := self._scratch.read(8 * _BATCH):
            source, name = np.frombuffer(block, np.int32).reshape(-1, 2).T
            node = self._node[source]
            node, name = node[node != _UNKNOWN], name[node != _UNKNOWN]
            if (unnamed := node == _UNNAMED).any():
                node[unnamed] = self._rng.choice(len(self._spread), unnamed.sum(), p=self._spread)
            yield Requests(node, name, self._item[name], self._known[name], self._size[name])

    def _spread_over(self, log: "Log", sources: Sequence[Hashable]) -> Floats:
        """Each node's share of the requests that name no source."""
        nodes, demand = self._tables.nodes, self._tables.demand
        if sources and None not in log.sources:
            raise InputError(f"{log.name} names its own sources. Leave out --source.")
        weight = sum_by(demand.source, demand.rate, len(nodes))
        if sources:
            weight[:] = 0
            weight[nodes.positions(list(sources), "--source")] = 1
        elif None in log.sources and np.count_nonzero(weight) > 1:
            warn(
                f"{log.name} names no sources, so its requests are dealt at random to the "
                "instance's, in proportion to their rates. --source or NODE=FILE changes that."
            )
        return weight / weight.sum()

    def _stand_ins(self, count: int) -> Ints:
        """Items whose servers answer for objects that the instance lacks."""
        items, demand = self._tables.items, self._tables.demand
        weight = sum_by(demand.item, demand.rate, len(items)) * ~items.cacheable
        return self._rng.choice(
            len(items), count, p=weight / weight.sum() if weight.any() else None
        )

    def _say_of_sources(self, log: "Log", per_source: Floats) -> None:
        unknown = [log.sources[at] for at in np.flatnonzero(self._node == _UNKNOWN)]
        if not unknown:
            return
        names = some_of(list(map(repr, unknown)), 3)
        hint = did_you_mean(unknown[0], self._tables.nodes.labels)
        if not self.count:
            raise InputError(
                f"No source in {log.name} is a node of the instance: {names}.{hint} Pick the "
                "column of nodes with --source-column, or give each log as NODE=FILE."
            )
        warn(
            f"{1 - self.count / per_source.sum():.1%} of the requests are left out, as the "
            f"instance has no node {names}.{hint}"
        )

    def _say_of_items(self, log: "Log", per_name: Floats, in_bytes: bool) -> None:
        unknown = np.flatnonzero(~self._known)
        if not len(unknown):
            return
        sizes = ", with the largest size logged or else the mean size" if in_bytes else ""
        names = "" if self._known.any() else " Check that --query and --hosts are as on import."
        warn(
            f"{per_name[unknown].sum() / per_name.sum():.1%} of the requests are for "
            f"{len(unknown):,} object(s) that the instance lacks, such as {log.items[unknown[0]]!r}"
            f". They come from its servers{sizes}, and only eviction can cache them.{names}"
        )


def _copy(log: "Log", scratch: IO[bytes], progress: Progress) -> tuple[Floats, Floats, Ints]:
    """Return the requests of each source and for each name, and each name's largest size."""
    per_source, per_name, size = np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
    for batch in log.batches():
        if not log.counts or (batch.count != 1).any():
            raise InputError(
                f"{log.name} gives counts or rates, and so no order of requests to replay. Give a "
                "log with a line for each request, or import this table and use kcn evaluate."
            )
        scratch.write(np.stack((batch.source, batch.item), axis=1).astype(np.int32).tobytes())
        per_source = np.pad(per_source, (0, len(log.sources) - len(per_source)))
        more = 0, len(log.items) - len(size)
        per_name, size = np.pad(per_name, more), np.pad(size, more)
        np.add.at(per_source, batch.source, 1.0)
        np.add.at(per_name, batch.item, 1.0)
        np.maximum.at(size, batch.item, batch.size)
        progress(f"reading the log: {log.rows:,} requests")
    if not log.rows:
        raise InputError(f"No request in {log.name} counts. See --methods and --statuses.")
    return per_source, per_name, size


def _positions(names: Sequence[str | None], labels: Labels) -> Ints:
    """A log holds text, where an instance's labels may be numbers."""

    def text(label: Hashable) -> str:
        return unicodedata.normalize("NFC", str(label))

    position = {text(label): at for at, label in enumerate(labels.labels)}
    found = [_UNNAMED if name is None else position.get(text(name), _UNKNOWN) for name in names]
    return np.array(found, dtype=np.int64)
