"""The loads of requests that may take any route: Choices, whose paths are generated columns.

A request has one option for each node that can have its item. The option's leg, from that node to
the source, may take any path, so at given prices of the rows it costs what the shortest one does.
Every Lagrangian bound takes its prices from `term_weights`, and so holds over all routes.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, largest_in_group, numbered, sum_by
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.streams import Streams, shortened
from kcn_pyomo.formulation.choices import Choices, Prefixes, unit_loads
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.formulation.link_flows import LinkFlows
from kcn_pyomo.network.routing import Routes, ShortestPaths
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS


class Legs:
    """A leg is a node, a source and a size. Those of a source and a size are a tree, root first.

    With latency, the shortest path depends on the size. Of many `sizes` only some get trees: a
    path's price is linear in the size, so the least is concave, and chords bound it from below.
    """

    def __init__(self, tables: Tables, meter: Meter, source: Ints, size: Ints) -> None:
        self.tables, self.meter, count = tables, meter, len(tables.nodes)
        self.sources, self.sizes = np.unique(source), np.unique(np.maximum(size, 1))
        least, most = SETTINGS.sizes_routed
        most = min(max(SETTINGS.legs // max(len(self.sources) * count, 1), least), most)
        if len(self.sizes) > most:
            spaced = np.geomspace(float(self.sizes[0]), float(self.sizes[-1]), most)[1:-1]
            self.sizes = np.unique(self.sizes[[0, -1, *np.searchsorted(self.sizes[:-1], spaced)]])
        self.roots = np.tile(self.sources, len(self.sizes))
        self._paths = ShortestPaths(count, tables.links, tables.out, self.roots)
        self.tree = self.node = self.sources[:0]  # per leg
        self.mix = Mix(self.tree, np.empty(0), Routes.of([], []), np.ones(len(meter)))  # the latest
        self._slope: Floats | None = None

    def number(self, source: Ints, size: Ints, counts: Ints, node: Ints) -> Ints:
        """The legs of options. Each request has `counts`, whose nodes count on from its source."""
        count, sizes = max(len(self.tables.nodes), 1), np.arange(len(self.sizes))[:, None]
        cells, leg = numbered(
            np.repeat(np.searchsorted(self.sources, source) * count, counts) + node
        )
        self.tree = (cells // count + sizes * len(self.sources)).ravel()
        self.node = (np.tile(cells, len(sizes)) + self.roots[self.tree]) % count
        return leg + np.repeat(self.between(size)[0] * len(cells), counts)

    def between(self, size: Ints) -> tuple[Ints, Floats]:
        """The last of `sizes` that is no larger, and the next one's weight per unit of size."""
        size = np.maximum(size, 1)
        low = np.searchsorted(self.sizes, size, side="right") - 1
        below, above = self.sizes[low], self.sizes[np.searchsorted(self.sizes, size)]
        return low, (size - below) / np.maximum(above - below, 1) * (above / size)

    def priced(self, slope: Floats) -> ShortestPaths:
        """Its lengths are the prices of a unit of size a second."""
        if self._slope is None or not np.array_equal(slope, self._slope):
            self._slope, meter = None, self.meter  # a time limit may end this at any line
            rows = slope * (1 / meter.throughput + meter.per_object / self.sizes[:, None])
            rows = rows[:, : len(meter) - meter.limits]
            links = rows.reshape(len(rows), 1 + bool(meter.scale), meter.links).sum(axis=1)
            self._paths.search(np.repeat(links, len(self.sources), axis=0))
            self._slope = slope.copy()
        return self._paths

    def prefixes(self, slope: Floats) -> Prefixes:
        paths, every = self.priced(slope).routes(self.tree, self.node), np.arange(len(self.tree))
        past_root = np.searchsorted(self.tree, self.tree, side="right")
        beyond = np.where(paths.hop_count, every + 1, past_root)
        loads = unit_loads(paths, self.meter)
        return Prefixes(paths, every, paths.hop_count, self.node, beyond, *loads, every[:0])


class Mix(NamedTuple):
    """The `share` of each `leg`'s traffic that takes each of the paths, after a step at `slope`."""

    leg: Ints
    share: Floats
    paths: Routes
    slope: Floats

    def moved(self, legs: Legs, busy: Mask, slope: Floats, pace: float) -> Mix:
        """Gradient projection (Bertsekas and Gallager): shares move to the shortest paths."""
        shortest, paths, leg = legs.priced(slope), self.paths, self.leg
        hop = np.repeat(np.arange(len(leg)), paths.hop_count)
        price = sum_by(hop, shortest.weights[legs.tree[leg][hop], paths.links], len(leg))
        least, listed = shortest.length[legs.tree, legs.node], np.full(len(busy), np.inf)
        np.minimum.at(listed, leg, price)
        new = np.flatnonzero(busy & (least < listed * (1 - 1e-9)))
        paths = paths.followed_by(shortest.routes(legs.tree[new], legs.node[new]))
        leg, price = np.append(leg, new), np.append(price, least[new])
        excess = 1 - least[leg] / np.maximum(price, 1e-300)
        share = np.maximum(np.append(self.share, np.zeros(len(new))) - pace * excess, 0.0)
        share += largest_in_group(leg, -price) * (1 - sum_by(leg, share, len(busy))[leg])
        kept = np.flatnonzero(busy[leg] & (share > 0))
        return Mix(leg[kept], share[kept], paths.prefixes(kept, paths.hop_count[kept]), slope)


@dataclass(frozen=True, eq=False)
class AnyRoute(Choices):
    """Its prefixes are the legs, each on one of its paths: those of the last `at`."""

    lists_paths = False

    legs: Legs
    chains: Prefixes | None = None  # of limits; they follow the legs, and never change

    @property
    def matrix(self) -> SparseMatrix:
        raise NotImplementedError("An LP on some paths would bound nothing. Use in_full().")

    @cached_property
    def peak_load(self) -> Floats:
        return self._with_limits(self.all_traffic, lambda: self.loads(self.whole_paths))

    @property
    def pricing_work(self) -> float:
        return SETTINGS.path_pricing.of(len(self.legs.roots) * self.meter.links)

    @cached_property
    def flow_count(self) -> int:
        flows = len(self.legs.sources) * len(np.unique(self.size_class)) * self.meter.links
        return sys.maxsize if self.meter.limits else flows  # flows on links have no chains

    def term_weights(self, row_weights: Floats) -> Floats:
        """No path has a lower price."""
        legs, length = self.legs, self.legs.priced(row_weights).length
        chains = [] if self.chains is None else self.chains.per_size @ row_weights
        price = np.append(length[legs.tree, legs.node], chains)
        first, *rest = (price.take(leg) * volume for leg, volume in self._chords)
        return sum(rest, first)

    def at(self, slope: Floats) -> Self:
        twin, legs = copy.copy(self), self.legs.prefixes(slope)  # it shares what is cached
        vars(twin).update(prefixes=legs if self.chains is None else legs.followed_by(self.chains))
        if len(ends := [leg for leg, _ in self._chords]) > 1:
            low, high = (replace(twin, prefix=leg).path_prices(slope) for leg in ends)
            vars(twin).update(prefix=np.where(low <= high, *ends))
        return twin

    def with_chains(self, chains: Choices, tables: Tables) -> Self:
        return replace(super().with_chains(chains, tables), chains=chains.prefixes)

    def carrier(self) -> Callable[[Floats, Floats | None], Floats]:
        legs, mix = self.legs, self.legs.mix

        def carry(z: Floats, slope: Floats | None) -> Floats:
            nonlocal mix
            taken = np.flatnonzero(z > 0)
            taken = taken[self.prefix[taken] < len(legs.tree)]
            parts = (sum_by(k[taken], z[taken] * v[taken], len(legs.tree)) for k, v in self._chords)
            volume = np.sum([*parts], axis=0)
            step = (mix.slope, 0.0) if slope is None else (slope, SETTINGS.path_pace)
            mix = legs.mix = mix.moved(legs, volume > 0, *step)
            traffic = volume / legs.sizes.repeat(len(legs.sources))[legs.tree], volume
            hops = (np.repeat(a[mix.leg] * mix.share, mix.paths.hop_count) for a in traffic)
            load = self.meter.loads(*(sum_by(mix.paths.links, a, self.meter.links) for a in hops))
            return self._with_limits(load, lambda: self.loads(z))

        return carry

    @cached_property
    def claims(self) -> tuple[Ints, Ints, Ints]:
        """Each has one option."""
        cached = self.variable >= 0
        return cached.cumsum() * cached - 1, self.commodity[cached], self.variable[cached]

    def claim_prices(self, price: Floats) -> Floats:
        return np.delete(price, self.sure)

    def in_full(self) -> Formulation:
        legs = self.legs
        source = legs.roots[legs.tree[self.prefix[self.start[:-1]]]]
        return LinkFlows.of(self, legs.tables, source)

    def streams_along(self, ways: Streams) -> Streams:
        """Those of all the requests. Where prices tie, a path may have passed a copy."""
        every, tables = self.shared_out(ways), self.legs.tables
        return shortened(tables, self.held, every.take(every.request < len(tables.demand)))

    def _with_limits(self, load: Floats, with_chains: Callable[[], Floats]) -> Floats:
        real = len(self.meter) - self.meter.limits
        return np.append(load[:real], with_chains()[real:]) if self.meter.limits else load

    @cached_property
    def _chords(self) -> list[tuple[Ints, Floats]]:
        """Each option's volume, shared between the legs of the sizes below and above its own."""
        legs, volume = self.legs, self._amounts[0]
        low, up = legs.between(self.size_class)
        if not up.any():
            return [(self.prefix, volume)]
        real = self.prefix < len(legs.tree)
        low, up = low[self.commodity], up[self.commodity] * real
        count = len(legs.tree) // len(legs.sizes)
        leg = np.where(real, self.prefix % count + low * count, self.prefix)
        return [(leg, volume * (1 - up)), (leg + count * (up > 0), volume * up)]
