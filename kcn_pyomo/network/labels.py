"""Users' labels for nodes and items, numbered."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from kcn_pyomo.errors import InputError, did_you_mean
from kcn_pyomo.network.arrays import Ints


class Labels:
    """Distinct labels of one kind, in order, and the position of each."""

    def __init__(self, kind: str, labels: Iterable[Hashable]) -> None:
        self.kind = kind
        self.labels = tuple(labels)
        self._positions: dict[Hashable, int] = {}
        for position, label in enumerate(self.labels):
            if self._positions.setdefault(label, position) != position:
                raise InputError(
                    f"{kind}s[{position}]: the id {label!r} is used twice. "
                    f"Give each {kind} its own."
                )

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, label: Hashable, place: str = "") -> int:
        """Where the label stands. `place` says where it was met, should it be unknown."""
        try:
            return self._positions[label]
        except (KeyError, TypeError):
            hint = did_you_mean(label, self.labels) or f" Use an id listed under {self.kind}s."
            start = f"{place}: unknown" if place else "Unknown"
            raise InputError(f"{start} {self.kind} {label!r}.{hint}") from None

    def positions(self, labels: Sequence[Hashable], place: str) -> Ints:
        """`position` for many labels; `{}` in `place` stands for the index of the label."""
        try:
            found = [self._positions[label] for label in labels]
        except (KeyError, TypeError):
            found = [
                self.position(label, place.replace("{}", str(index)))
                for index, label in enumerate(labels)
            ]
        return np.array(found, dtype=np.int64)
