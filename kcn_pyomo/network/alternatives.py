"""The other paths that requests may take, stored once for each source."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from kcn_pyomo.arrays import Ints, Mask, ranges
from kcn_pyomo.errors import InputError, check_choice, did_you_mean, located
from kcn_pyomo.network.catalogue import Catalogue, Labels
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.records import Alternative
from kcn_pyomo.network.routing import Routes


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Open to every request at a route's source, or if `served_only`, to those that its last node
    serves."""

    routes: Routes
    served_only: Mask

    @classmethod
    def of(cls, given: Iterable[Alternative], nodes: Labels, links: LinkTable) -> "Alternatives":
        sources, hops, served_only = [], [], []
        for index, alternative in enumerate(given):
            place = f"alternatives[{index}]"
            path = path_in(alternative, place, ("path", "for"))
            if len(path) < 2:
                raise InputError(f"{place}.path leads nowhere. List its source and more nodes.")
            hops.append(links.along(path, f"{place}.path"))
            sources.append(nodes.position(path[0]))
            with located(place):
                check_choice('"for"', alternative.get("for", "all"), ("all", "served"))
            served_only.append(alternative.get("for") == "served")
        return cls(Routes.of(sources, hops), np.array(served_only, dtype=bool))

    def __len__(self) -> int:
        return len(self.routes)

    def open_to(
        self, source: Ints, server_set: Ints, items: Catalogue, links: LinkTable
    ) -> tuple[Ints, Ints, Ints, Ints]:
        """The alternatives open to kinds of request, in runs, as there may be too many to list.

        Returns `(order, kind, first, count)`: `order[first : first + count]` are open to `kind`.
        """
        stride = int(links.source.max(initial=items.servers.max(initial=0))) + 2
        key = self.routes.source * stride + (self.routes.ends(links) + 1) * self.served_only
        order, every = np.argsort(key, kind="stable"), np.arange(len(source))
        counts = np.diff(items.server_start)[server_set]
        servers = items.servers[ranges(items.server_start[server_set], counts)]
        kind = np.concatenate((every, np.repeat(every, counts)))
        wanted = source[kind] * stride + np.concatenate((np.zeros_like(every), servers + 1))
        first = np.searchsorted(key[order], wanted)
        return order, kind, first, np.searchsorted(key[order], wanted, side="right") - first

    def records(self, links: LinkTable) -> tuple[Alternative, ...]:
        return tuple(
            {"path": list(self.routes.path(at, links)), "for": "served" if served_only else "all"}
            for at, served_only in enumerate(self.served_only.tolist())
        )


def path_in(record: object, place: str, keys: tuple[str, ...]) -> tuple[object, ...]:
    """The path of an alternative or a route, which must have no other keys than these."""
    if not isinstance(record, Mapping) or "path" not in record:
        raise InputError(f"{place} must be a dict with the keys {', '.join(keys)}; got {record!r}.")
    for key in record:
        if key not in keys:
            raise InputError(
                f"{place} has the unknown key {key!r}.{did_you_mean(key, keys)} "
                f"The keys are {', '.join(keys)}."
            )
    path = record["path"]
    if isinstance(path, str | bytes) or not isinstance(path, Iterable):
        raise InputError(f"{place}.path must be a list of nodes; got {path!r}.")
    return tuple(path)
