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
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, largest_in_group, numbered, ranges, sum_by
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.streams import Streams, along_own_paths, shortened
from kcn_pyomo.formulation.choices import SHARE_NOISE, Choices, Prefixes, unit_loads
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Formulation, Linking
from kcn_pyomo.network.routing import Routes, ShortestPaths
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.settings import SETTINGS

_BAND = 4  # powers of ten in one group's traffic; a fainter request would be lost in tolerances
_HELD = 1e-300  # the least share of a copy that is held, by which the terms tell the placement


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
        cells, leg = numbered((np.searchsorted(self.sources, source) * count).repeat(counts) + node)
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
    def matrix(self) -> sparse.csc_array:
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


@dataclass(frozen=True, eq=False)
class LinkFlows(Formulation):
    """Any route in a form that an LP can hold: flows on links (the node-arc formulation).

    The terms are the options' shares, and then for each group of requests and each link, the share
    f of the group's traffic that crosses it. At every cell (a group and a node) but its source,

        f out - f in >= the share of the group's traffic that the node answers

    A flow may go in circles, or on past a copy. That only adds load, and `true_terms` takes it out.
    So the form is exact for a model that never gains from a higher load, and for no other.
    """

    splits_requests, lists_paths = True, False

    choices: Choices
    tables: Tables
    source: Ints  # per group
    group: Ints  # per commodity

    @classmethod
    def of(cls, choices: Choices, tables: Tables, source: Ints) -> LinkFlows:
        """A group's commodities have one `source`, one size class, and traffic of one band."""
        band = np.log10(choices.volume.max(initial=0.0) / choices.volume).astype(np.int64) // _BAND
        kinds, group = np.unique([source, choices.size_class, band], axis=1, return_inverse=True)
        variable = np.append(choices.variable, np.full(kinds.shape[1] * len(tables.links), -1))
        pairs, loads = choices.fields().values(), (choices.meter, choices.base_load, variable)
        fields: list[Any] = [*pairs, *loads, choices, tables, kinds[0], group.ravel()]
        return cls(*fields)

    @cached_property
    def matrix(self) -> sparse.csc_array:
        group, link = self._flows
        amounts = (self._per_group(a)[group] for a in (self.choices.rate, self.choices.volume))
        flow, row, load = self.meter.read(link, *amounts)
        shape = len(self.meter), self.term_count
        return sparse.csc_array((load, (row, self.choices.term_count + flow)), shape)

    @property
    def peak_load(self) -> Floats:
        return self.choices.peak_load

    def loads(self, z: Floats) -> Floats:
        return self.matrix @ z

    def term_weights(self, row_weights: Floats) -> Floats:
        return row_weights @ self.matrix

    def linking(self) -> Linking:
        """A row for each cell, and then those of the options."""
        (group, link), links, (cell, part) = self._flows, self.tables.links, self._options
        count, (on_terms, on_pairs, lower) = len(self.tables.nodes), self.choices.linking()
        ends = [group * count + end[link] for end in (links.source, links.target)]
        rows, shape = np.concatenate([cell, *ends]), (len(self.source) * count, self.term_count)
        columns = np.append(np.arange(self.term_count), len(cell) + np.arange(len(link)))
        values = np.concatenate((-part, 1.0 - self.tables.out[link], -np.ones(len(link))))
        on = (rows % count != self.source[rows // count]) & (values != 0)
        cells = sparse.csr_array((values[on], (rows[on], columns[on])), shape)
        wide = sparse.hstack((on_terms, sparse.csr_array((len(lower), len(link)))))
        return Linking(
            sparse.vstack((cells, wide), "csr"),
            sparse.vstack((sparse.csr_array((shape[0], self.size)), on_pairs), "csr"),
            np.append(np.zeros(shape[0]), lower),
        )

    def capping(self) -> Linking:
        """No rows could do that."""
        return Linking(self.matrix.tocsr()[:0], sparse.csr_array((0, self.size)), np.empty(0))

    def lagrangian(self, weights: Floats, duals: Floats) -> tuple[float, Floats]:
        cell, part = self._options
        self._paths.search(weights[len(cell) :].reshape(len(self.source), self.meter.links))
        price = weights[: len(cell)] + part * self._paths.length.take(cell)
        return self.choices.lagrangian(price, duals)

    def true_terms(self, x: Floats, z: Floats) -> Floats:
        count, held = self.choices.term_count, np.append(x > 0.5, False)[self.variable]
        shares = np.append(self.choices.true_terms(x, z[:count]), z[count:])
        return np.maximum(self.terms_along(self.streams(shares + _HELD * held)), _HELD * held)

    def terms_along(self, splits: Streams | None) -> Floats:
        choices, demand, count = self.choices, self.tables.demand, len(self.tables.nodes)
        rest = np.setdiff1d(choices.requests, [] if splits is None else splits.request)
        ways = along_own_paths(self.tables, rest[:0], rest)
        ways = ways if splits is None else ways.joined(splits)
        commodity = choices.commodity_of[np.searchsorted(choices.requests, ways.request)]
        volume, group = demand.volume[ways.request] * ways.share, self.group[commodity]
        options = choices.commodity * count + self._options[0] % count
        order = np.argsort(options)
        option = order[np.searchsorted(options[order], commodity * count + ways.ends(self.tables))]
        z = sum_by(option, volume / choices.volume[commodity], self.term_count)
        part = volume / self._per_group(choices.volume)[group]
        for moving, link in ways.hops():
            np.add.at(z, len(options) + group[moving] * self.meter.links + link, part[moving])
        return np.minimum(z, 1.0)

    def streams(self, z: Floats) -> Streams:
        choices, (cell, part) = self.choices, self._options
        taken = np.flatnonzero(z[: len(cell)] > SHARE_NOISE)
        cells, which = numbered(cell[taken])
        paths = self._decomposed(cells, sum_by(which, part[taken] * z[taken], len(cells)), z)
        counts = np.bincount(paths.request, minlength=len(cells))[which]
        ways = paths.take(ranges(np.searchsorted(paths.request, which), counts))
        taken = taken.repeat(counts)
        ways = replace(ways, request=choices.commodity[taken], share=ways.share * z[taken])
        held = np.bincount(self.variable[z > 0] + 1, minlength=self.size + 1)[1:] > 0
        return shortened(self.tables, self.placement_keys(held), choices.shared_out(ways))

    def crossings(self, tables: Tables, requests: Ints) -> tuple[Ints, Ints, Ints]:
        """They add up to the truth only over all of a source's requests."""
        choices, links = self.choices, np.arange(self.meter.links)
        group = self.group[choices.commodity_of[np.searchsorted(choices.requests, requests)]]
        term = choices.term_count + group[:, None] * len(links) + links
        return requests.repeat(len(links)), np.tile(links, len(group)), term.ravel()

    def as_forest(self, slope: Floats) -> Forest:
        return self.choices.as_forest(slope)

    def _without(self, free: Mask, ones: Mask) -> tuple[Self, Ints]:
        raise NotImplementedError("Restrict the choices, and then state them in full.")

    def _decomposed(self, cells: Ints, supply: Floats, z: Floats) -> Streams:
        """Each cell's paths, in order of cells. Every round fills a link of each group's flow.

        A cell that the flow does not reach takes a path on links that others use, if it can.
        """
        count, rest, cell = len(self.tables.nodes), supply.copy(), np.arange(len(cells))
        left = z[self.choices.term_count :].reshape(len(self.source), self.meter.links).copy()
        detour, found = count ** np.where(left.sum(axis=0) > SHARE_NOISE, 1, 2), list[Streams]()
        while not found or len(cell):
            left *= left > SHARE_NOISE
            self._paths.search(np.where(left > 0, 1.0, detour))
            paths = self._paths.routes(*np.divmod(cells[cell], max(count, 1)))
            hop, fits = np.repeat(np.arange(len(cell)), paths.hop_count), np.ones(len(cell))
            flow = cells[cell][hop] // count * len(detour) + paths.links
            np.minimum.at(fits, hop, left.flat[flow] / sum_by(flow, rest[cell][hop], 0)[flow])
            sent = fits * rest[cell]
            left -= sum_by(flow, sent[hop], left.size).reshape(left.shape)
            found.append(Streams(cell, sent + _HELD, np.arange(len(cell)), paths.hop_count, paths))
            rest[cell] -= sent
            cell = cell[(fits > 0) & (rest[cell] > SHARE_NOISE * supply[cell])]
        ways = reduce(Streams.joined, found)
        share = ways.share / sum_by(ways.request, ways.share, len(cells))[ways.request]
        return replace(ways, share=share).take(np.argsort(ways.request, kind="stable"))

    def _per_group(self, amount: Floats) -> Floats:
        return sum_by(self.group, amount, len(self.source))

    @cached_property
    def _flows(self) -> tuple[Ints, Ints]:
        """Each one's group and link."""
        return np.divmod(np.arange(len(self.source) * self.meter.links), max(self.meter.links, 1))

    @cached_property
    def _options(self) -> tuple[Ints, Floats]:
        """Each one's cell, and its commodity's part of the group's traffic."""
        choices, group = self.choices, self.group[self.choices.commodity]
        cell = group * len(self.tables.nodes) + choices.prefixes.node[choices.prefix]
        return cell, choices.volume[choices.commodity] / self._per_group(choices.volume)[group]

    @cached_property
    def _paths(self) -> ShortestPaths:
        tables = self.tables
        return ShortestPaths(len(tables.nodes), tables.links, tables.out, self.source)
