"""`DemandTable`: the rate of each source's requests for each item."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.io.text.table import numbered

Pair = tuple[str | None, str]

MOST_PAIRS = 20_000_000


class Trace(NamedTuple):
    """What counts of requests tell besides their rates. Only a log has the last three."""

    ranges: Floats  # by pair, as the next is
    range_bytes: Floats
    times: Floats  # rising, and empty if there are none
    counts: Floats  # at each of those
    sample: Ints = np.zeros(0, np.int64)  # the pairs of a random share of the requests, by time
    bytes: float = 0.0
    reading: Mapping[str, Any] | None = None  # for a later log to be read alike


@dataclass(frozen=True, eq=False, repr=False)
class PairRates(Mapping[Pair, float]):
    """A mapping that is held as arrays. `source` and `item` are positions in the two lists."""

    source_names: Sequence[str | None]
    item_names: Sequence[str]
    source: Ints
    item: Ints
    rate: Floats
    trace: Trace | None = None

    @classmethod
    def of(cls, rates: Mapping[Pair, float]) -> "PairRates":
        if isinstance(rates, PairRates):
            return rates
        (sources, source) = numbered(s for s, _ in rates)
        (items, item) = numbered(i for _, i in rates)
        return cls(sources, items, source, item, np.array([*rates.values()], float))

    @cached_property
    def _as_dict(self) -> dict[Pair, float]:
        sources = map(self.source_names.__getitem__, self.source.tolist())
        items = map(self.item_names.__getitem__, self.item.tolist())
        return dict(zip(zip(sources, items, strict=True), self.rate.tolist(), strict=True))

    def __getitem__(self, pair: Pair) -> float:
        return self._as_dict[pair]

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._as_dict)

    def __len__(self) -> int:
        return len(self.rate)

    def __repr__(self) -> str:
        return repr(self._as_dict)


@dataclass(frozen=True, repr=False)
class DemandTable:
    """Requests per second for each `(source, item)`. The source is None if the file has none."""

    rates: Mapping[Pair, float]
    name: str = "the demand"
    first_line: Mapping[str | None, int] = field(default_factory=dict)
    """Where each source first comes, for errors."""
    sizes: Mapping[str, int] = field(default_factory=dict, compare=False)
    """Bytes, for the items that have a size: the largest that was logged."""
    size_note: str | None = field(default=None, compare=False)
    """What someone who uses the sizes should know about them."""
    size_problem: str | None = field(default=None, compare=False)
    """Why the file's sizes cannot be used."""
    seconds: float | None = field(default=None, compare=False)
    """If the rates come from counts of requests, the time that those were counted over."""
    of_server: bool = field(default=False, compare=False)
    """Whether it is from a server's own log."""
    account: Sequence[str] = field(default=(), compare=False)
    """What was understood of the file and what was left out, as lines for people."""

    @property
    def total(self) -> float:
        """Requests per second in all."""
        return float(PairRates.of(self.rates).rate.sum())

    def __repr__(self) -> str:
        return f"<DemandTable: {len(self.rates):,} pairs, {self.total:.6g} requests per second>"
