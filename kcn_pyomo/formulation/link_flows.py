"""Any route in a form that an LP can hold: flows on links (the node-arc formulation).

The terms are the options' shares, and then for each group of requests and each link, the share f of
the group's traffic that crosses it. At every node but the group's source,

    f out - f in >= the share of the group's traffic that the node answers

A flow may go in circles, or on past a copy. That only adds load, and `true_terms` takes it out. So
the form is exact for a model that never gains from a higher load, and for no other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, numbered, ranges, sum_by
from kcn_pyomo.evaluation.streams import Streams, along_own_paths, shortened
from kcn_pyomo.formulation.choices import SHARE_NOISE, Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Formulation, Linking
from kcn_pyomo.network.routing import ShortestPaths
from kcn_pyomo.network.tables import Tables

_BAND = 4  # powers of ten in one group's traffic; a fainter request would be lost in tolerances
_HELD = 1e-300  # the least share of a copy that is held, by which the terms tell the placement


@dataclass(frozen=True, eq=False)
class LinkFlows(Formulation):
    """A cell is a group and a node."""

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

    @property
    def term_count(self) -> int:
        return len(self.variable)

    @cached_property
    def matrix(self) -> SparseMatrix:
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
