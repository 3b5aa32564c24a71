"""The loads of requests that have a choice of route.

An option is a node that may answer a request, with the path there. Its term z_o is the share of the
request that takes it:

    sum of z_o over a request's options = 1
    sum of z_o over a request's options at node v <= x[v, its item]       (the request's claim on v)

On one path this is the forest's model, with each option's share the drop in `miss` at its node.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from kcn_pyomo import arrays
from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, numbered, offsets, ranges, sum_by
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.forest import Forest, depth_first
from kcn_pyomo.formulation.interface import Formulation, Linking, pairs_of
from kcn_pyomo.network.links import LinkTable
from kcn_pyomo.network.routing import Routes
from kcn_pyomo.network.tables import Tables


@dataclass(frozen=True, eq=False)
class Prefixes:
    """Prefix p is the first `hop_count[p]` hops of `route[p]`, and ends at `node[p]`.

    They are numbered depth-first, so those that go on from p are `p + 1 : beyond[p]`.
    """

    routes: Routes
    route: Ints
    hop_count: Ints
    node: Ints
    beyond: Ints
    per_object: SparseMatrix  # prefixes x rows: the loads of one object a second
    per_size: SparseMatrix  # and those of one unit of size a second
    along: Ints  # route r's prefixes, shortest first, start at `first(r)`

    def __len__(self) -> int:
        return len(self.node)

    def first(self, route: Ints) -> Ints:
        return self.routes.start[route] + route

    def followed_by(self, other: Prefixes) -> Prefixes:
        return Prefixes(
            self.routes.followed_by(other.routes),
            np.append(self.route, other.route + len(self.routes)),
            np.append(self.hop_count, other.hop_count),
            np.append(self.node, other.node),
            np.append(self.beyond, other.beyond + len(self)),
            sparse.vstack((self.per_object, other.per_object), "csr"),
            sparse.vstack((self.per_size, other.per_size), "csr"),
            np.append(self.along, other.along + len(self)),
        )


def prefixes_of(routes: Routes, links: LinkTable, meter: Meter) -> Prefixes:
    first = routes.start[:-1] + np.arange(len(routes))
    along = np.empty(len(routes.links) + len(routes), dtype=np.int64)
    # First by depth, with the children of a prefix side by side.
    roots, along[first] = numbered(routes.source)
    parents, moving, count = [np.full(len(roots), -1)], np.arange(len(routes)), len(roots)
    while len(moving := moving[routes.hop_count[moving] >= len(parents)]):
        at = first[moving] + len(parents)
        link = routes.links[at - moving - 1]
        steps, step = numbered(along[at - 1] * len(links) + link)
        along[at] = count + step
        parents.append(steps // len(links))
        count += len(steps)
    number, size = depth_first(np.concatenate(parents), np.ones(count, dtype=np.int64))
    along = number[along]

    route, hop_count, beyond = np.empty((3, count), dtype=np.int64)
    beyond[number] = number + size[:-1]
    route[along] = np.repeat(np.arange(len(routes)), routes.hop_count + 1)
    hop_count[along] = np.arange(len(along)) - np.repeat(first, routes.hop_count + 1)
    paths = routes.prefixes(route, hop_count)
    loads = unit_loads(paths, meter)
    return Prefixes(routes, route, hop_count, paths.ends(links), beyond, *loads, along)


def unit_loads(paths: Routes, meter: Meter) -> tuple[SparseMatrix, SparseMatrix]:
    """Paths x rows: the loads of one object a second, and of one unit of size."""
    owner, shape = np.repeat(np.arange(len(paths)), paths.hop_count), (len(paths), len(meter))
    one = np.ones(len(owner))
    entries = (meter.read(paths.links, *each) for each in ((one, 0 * one), (0 * one, one)))
    per_object, per_size = (sparse.csr_array((v, (owner[h], r)), shape) for h, r, v in entries)
    return per_object, per_size


_NEGLIGIBLE_SHARE = 1e-11
SHARE_NOISE = 1e-10  # a smaller share is a solver's rounding, and could use a link not built


@dataclass(frozen=True, eq=False)
class Choices(Formulation):
    """A commodity is a request, or several that have the same options.

    Options are sorted by commodity and then by prefix. One whose node is sure to have the item,
    such as a server, has the variable -1.
    """

    splits_requests = True

    prefixes: Prefixes
    prefix: Ints  # per option
    start: Ints  # the options of commodity c are start[c] : start[c + 1]
    rate: Floats  # per commodity
    volume: Floats  # per commodity: size per second
    size_class: Ints  # per commodity: those that differ here prefer different paths
    requests: Ints  # those that leave their source, by position in the instance
    own_prefix: Ints  # per request: the whole of its own path
    commodity_of: Ints  # per request

    @cached_property
    def commodity(self) -> Ints:
        """Per option."""
        return np.repeat(np.arange(len(self.rate)), np.diff(self.start))

    @cached_property
    def sure(self) -> Ints:
        """The options that need no copy to be placed."""
        return np.flatnonzero(self.variable < 0)

    @cached_property
    def claims(self) -> tuple[Ints, Ints, Ints]:
        """Each option's claim, or -1; and each claim's commodity and variable."""
        cached = np.flatnonzero(self.variable >= 0)
        claim = np.full(self.term_count, -1)
        pairs, claim[cached] = numbered(self.commodity[cached] * self.size + self.variable[cached])
        return claim, *np.divmod(pairs, max(self.size, 1))

    @cached_property
    def beyond(self) -> Ints:
        """The options that go on past option o's node are `o + 1 : beyond[o]`."""
        origin, last = self.commodity * (len(self.prefixes) + 1), self.prefixes.beyond[self.prefix]
        beyond, inner = np.arange(self.term_count) + 1, np.flatnonzero(last > self.prefix + 1)
        beyond[inner] = np.searchsorted(origin + self.prefix, origin[inner] + last[inner])
        return beyond

    @cached_property
    def matrix(self) -> SparseMatrix:
        return self.columns(np.arange(self.term_count))

    @cached_property
    def peak_load(self) -> Floats:
        return np.minimum(self.loads(self.whole_paths), self.all_traffic)

    @property
    def whole_paths(self) -> Floats:
        return (self.beyond == np.arange(self.term_count) + 1).astype(np.float64)

    @property
    def all_traffic(self) -> Floats:
        """Each row's load if every request crossed its link."""
        return self.meter.per_object * self.rate.sum() + self.volume.sum() / self.meter.throughput

    def at(self, slope: Floats) -> Self:
        """With each option on its cheapest path at these prices. A listed one has only one."""
        return self

    def with_chains(self, chains: Choices, tables: Tables) -> Self:
        """With the virtual requests of limits as well, which are numbered after the real ones."""
        keys, variable = numbered(np.append(self.keys, chains.keys))
        own, other = (np.append(part, -1) for part in np.split(variable, [self.size]))
        shifts = dict.fromkeys(("prefix", "own_prefix"), len(self.prefixes))
        shifts |= {"requests": len(tables.demand), "commodity_of": len(self.rate)}
        shifts |= dict.fromkeys(("rate", "volume", "size_class"), 0)
        fields = pairs_of(tables, keys).fields()
        fields |= {k: np.append(getattr(self, k), getattr(chains, k) + shifts[k]) for k in shifts}
        return dataclasses.replace(
            self,
            **fields,
            variable=np.append(own[self.variable], other[chains.variable]),
            start=np.append(self.start, chains.start[1:] + self.term_count),
            prefixes=self.prefixes.followed_by(chains.prefixes),
        )

    def carrier(self) -> Callable[[Floats, Floats | None], Floats]:
        """The loads of one iterate after another, whose paths may follow the prices given."""
        return lambda z, _: self.loads(z)

    def columns(self, options: Ints) -> SparseMatrix:
        """These options' columns of B."""
        prefixes, prefix, commodity = self.prefixes, self.prefix[options], self.commodity[options]
        by_size = sparse.diags_array(self.volume[commodity]) @ prefixes.per_size[prefix]
        by_object = sparse.diags_array(self.rate[commodity]) @ prefixes.per_object[prefix]
        return (by_size + by_object).T.tocsc()

    def group_loads(self, taken: Ints, group: Ints, groups: int) -> SparseMatrix:
        """A column for each group of commodities, when each commodity takes this option."""
        cells, shape = (group, self.prefix[taken]), (groups, len(self.prefixes))
        parts = [sparse.csr_array((a[taken], cells), shape) @ per for a, per in self._per_unit()]
        return sum(parts[1:], parts[0]).T.tocsc()

    def loads(self, z: Floats) -> Floats:
        load = self.base_load
        for amount, per_unit in self._per_unit():
            load = load + sum_by(self.prefix, z * amount, len(self.prefixes)) @ per_unit
        return load

    def term_weights(self, row_weights: Floats) -> Floats:
        return self.path_prices(row_weights)

    def path_prices(self, slope: Floats) -> Floats:
        """Each option's. A path is priced once, however many items take it."""
        first, *rest = (a * (per_unit @ slope)[self.prefix] for a, per_unit in self._per_unit())
        return sum(rest, first)

    def least(self, values: Floats) -> Floats:
        """The least value among each commodity's options."""
        return np.minimum.reduceat(values, self.start[:-1])

    def server_price(self, price: Floats) -> Floats:
        """What each commodity pays if no more copies are placed."""
        return np.minimum.reduceat(price[self.sure], self._first_sure)

    def cheapest(self, price: Floats, among: Ints | None = None) -> Ints:
        """Each commodity's cheapest option. Ties go to its own path, and then to the first."""
        among = np.arange(self.term_count) if among is None else among
        price, first = price[among], np.searchsorted(among, self.start[:-1])
        tied = among[price <= np.minimum.reduceat(price, first)[self.commodity[among]]]
        own = np.empty(len(self.rate), dtype=np.int64)
        own[self.commodity_of] = self.own_prefix
        detour = ~self._leads_to(self.prefix[tied], own[self.commodity[tied]])
        first = np.searchsorted(tied, self.start[:-1])
        return np.minimum.reduceat(tied + detour * self.term_count, first) % max(self.term_count, 1)

    def cheapest_with(self, held: Mask, price: Floats) -> Ints:
        """As `cheapest`, among the options that end at a server or at a copy that is `held`."""
        return self.cheapest(price, np.flatnonzero(np.append(held, True)[self.variable]))

    def claim_prices(self, price: Floats) -> Floats:
        """The price of each claim's cheapest option."""
        claim, _, variable = self.claims
        cheapest = np.full(len(variable) + 1, np.inf)
        np.minimum.at(cheapest, claim, price)
        return cheapest[:-1]

    def lagrangian(self, weights: Floats, duals: Floats) -> tuple[float, Floats]:
        """A dual for each commodity. For any u up to the price of its cheapest server, it pays at
        least u, less what each node that holds its item could save on that."""
        _, commodity, variable = self.claims
        paid = np.clip(duals, 0.0, self.server_price(weights))
        saved = np.maximum(paid[commodity] - self.claim_prices(weights), 0.0)
        return float(paid.sum()), sum_by(variable, saved, self.size)

    def payments(self, tables: Tables, slope: Floats, duals: Floats) -> Floats:
        """What each request pays under these multipliers, which is how a proof states them."""
        paid = np.clip(duals, 0.0, self.server_price(self.term_weights(slope)))
        return self.parts_of(paid, tables, np.arange(len(tables.demand)))

    def parts_of(self, paid: Floats, tables: Tables, requests: Ints) -> Floats:
        """These requests' parts of what their commodities pay."""
        demand, moves = tables.demand, arrays.contains(self.requests, requests)
        part = demand.rate[requests] * tables.items.size[demand.item[requests]] * moves
        commodity = self.commodity_of[np.searchsorted(self.requests, requests[moves])]
        part[moves] *= paid[commodity] / self.volume[commodity]
        return part

    def as_forest(self, slope: Floats) -> Forest:
        """A request's options in order of price are a path in all but name: each miss changes the
        loads from one option's to the next one's. So B has negative entries, and bounds nothing."""
        price, commodity = self.term_weights(slope), self.commodity
        last = self.cheapest(price, self.sure)
        ranked = np.flatnonzero(price < price[last][commodity])
        ranked = ranked[np.lexsort((price[ranked], commodity[ranked]))]
        ranked = ranked[np.sort(np.unique(self.claims[0][ranked], return_index=True)[1])]
        rank = arrays.rank_in_group(commodity[ranked])
        following = np.where(np.roll(rank, -1) > 0, np.roll(ranked, -1), last[commodity[ranked]])
        first = last.copy()
        first[commodity[ranked[rank == 0]]] = ranked[rank == 0]

        by_depth = np.argsort(rank, kind="stable")  # passes are quicker far from a term's parent
        term = np.empty(len(rank), dtype=np.int32)
        term[by_depth] = np.arange(len(rank))
        paths, parent = self.at(slope), np.where(rank > 0, np.roll(term, 1), term)[by_depth]
        change = paths.columns(following[by_depth]) - paths.columns(ranked[by_depth])
        shares = np.zeros(self.term_count)
        shares[first] = 1.0
        return Forest(
            **self.fields(),
            meter=self.meter,
            base_load=paths.loads(shares),
            variable=self.variable[ranked[by_depth]].astype(np.int32),
            parts=[(parent, sparse.csc_array(change))],
        )

    def ways(self, options: Ints, share: Floats) -> Streams:
        """Streams of commodities, and not of requests."""
        prefix, prefixes = self.prefix[options], self.prefixes
        way = prefixes.route[prefix], prefixes.hop_count[prefix], prefixes.routes
        return Streams(self.commodity[options], share, *way)

    def shared_out(self, ways: Streams) -> Streams:
        """Each request takes the ways of its commodity."""
        taken = np.flatnonzero(ways.share > _NEGLIGIBLE_SHARE)
        ways = ways.take(taken[np.argsort(ways.request[taken], kind="stable")])
        share = ways.share / sum_by(ways.request, ways.share, len(self.rate))[ways.request]
        counts = np.bincount(ways.request, minlength=len(self.rate))[self.commodity_of]
        at = ranges(np.searchsorted(ways.request, self.commodity_of), counts)
        request = self.requests.repeat(counts)
        return dataclasses.replace(ways.take(at), request=request, share=share[at])

    def streams_along(self, ways: Streams) -> Streams:
        """The streams of the requests that, on these ways, leave their own path."""
        every, prefixes = self.shared_out(ways), self.prefixes
        member = np.searchsorted(self.requests, every.request)
        prefix = prefixes.along[prefixes.first(every.route) + every.hop_count]
        split = np.bincount(member)[member] > 1
        return every.take(split | ~self._leads_to(prefix, self.own_prefix[member]))

    def streams(self, z: Floats) -> Streams:
        return self.streams_along(self.ways(np.flatnonzero(z), z[z != 0]))

    def terms_along(self, splits: Streams | None) -> Floats:
        prefixes, commodity, prefix = self.prefixes, self.commodity_of, self.own_prefix
        share = np.ones(len(prefix))
        if splits is not None:
            moved = np.searchsorted(self.requests, splits.request)
            share[moved] = 0.0
            taken = prefixes.along[prefixes.first(splits.route) + splits.hop_count]
            commodity, prefix = np.append(commodity, commodity[moved]), np.append(prefix, taken)
            share = np.append(share, splits.share)
        options = self.commodity * len(prefixes) + self.prefix
        option = np.searchsorted(options, commodity * len(prefixes) + prefix, side="right") - 1
        return sum_by(np.maximum(option, 0), share, self.term_count)

    def true_terms(self, x: Floats, z: Floats) -> Floats:
        every = np.arange(self.term_count)
        answers = np.append(x > 0.5, True)[self.variable]
        # A share that goes on past a copy stops there.
        stopped_until = np.maximum.accumulate(np.where(answers, self.beyond, 0))
        first = answers & (np.append(0, stopped_until[:-1]) <= every)
        stop = np.maximum.accumulate(np.where(first, every, 0))
        shares = sum_by(stop, z * ((z > SHARE_NOISE) & (every < stopped_until)), len(every))
        unserved = sum_by(self.commodity, shares, len(self.rate)) == 0
        shares[first & unserved[self.commodity]] = 1.0
        return shares / sum_by(self.commodity, shares, len(self.rate))[self.commodity]

    def crossings(self, tables: Tables, requests: Ints) -> tuple[Ints, Ints, Ints]:
        commodity = self.commodity_of[np.searchsorted(self.requests, requests)]
        counts, prefixes = np.diff(self.start)[commodity], self.prefixes
        option = ranges(self.start[commodity], counts)
        prefix = self.prefix[option]
        paths = prefixes.routes.prefixes(prefixes.route[prefix], prefixes.hop_count[prefix])
        request = np.repeat(np.repeat(requests, counts), paths.hop_count)
        return request, paths.links, np.repeat(option, paths.hop_count)

    def linking(self) -> Linking:
        """One row for each claim, and then one for each commodity: its shares add up to 1."""
        claim, _, variable = self.claims
        count, cached = len(variable), np.flatnonzero(claim >= 0)
        claimed = _ones(claim[cached], cached, count, self.term_count)
        return Linking(
            sparse.vstack((-claimed, self._sums), "csr"),
            _ones(np.arange(count), variable, count + len(self.rate), self.size),
            np.append(np.zeros(count), np.ones(len(self.rate))),
        )

    def capping(self) -> Linking:
        """For each claim, nothing goes on past a copy; and no shares add up to more than 1."""
        claim, _, variable = self.claims
        count, cached = len(variable), np.flatnonzero(claim >= 0)
        sizes = self.beyond[cached] - cached - 1
        rows = np.repeat(claim[cached], sizes)
        past = _ones(rows, ranges(cached + 1, sizes), count, self.term_count)
        passed = np.append(np.diff(past.indptr) > 0, np.ones(len(self.rate), dtype=bool))
        return Linking(
            -sparse.vstack((past, self._sums), "csr")[passed],
            -_ones(np.arange(count), variable, len(passed), self.size)[passed],
            np.full(np.count_nonzero(passed), -1.0),
        )

    def restricted(self, free: Mask, ones: Mask | None = None) -> Self:
        return super().restricted(free, ones).merged()

    def merged(self) -> Self:
        """The same loads, with one commodity for all those that cannot be told apart."""
        if not len(self.rate):
            return self
        counts, every = np.diff(self.start), np.arange(len(self.rate))
        # Equal options give equal sums of random numbers. A chance match is caught below.
        noise = np.random.default_rng(0).integers(2**62, size=len(self.prefixes) + self.size + 1)
        marks = noise[self.prefix] * noise[len(self.prefixes) + 1 + self.variable]
        mark = np.add.reduceat(marks, self.start[:-1]) + self.size_class
        _, first, kind = np.unique(mark, return_index=True, return_inverse=True)
        twin = first[kind]
        alike = (counts[twin] == counts) & (self.size_class[twin] == self.size_class)
        twin = np.where(alike, twin, every)
        match = ranges(self.start[twin], counts)
        same = (self.prefix[match] == self.prefix) & (self.variable[match] == self.variable)
        alike = np.logical_and.reduceat(same, self.start[:-1])
        kept, number = numbered(np.where(alike, twin, every))
        options = ranges(self.start[kept], counts[kept])
        return dataclasses.replace(
            self,
            prefix=self.prefix[options],
            variable=self.variable[options],
            start=offsets(counts[kept]),
            rate=sum_by(number, self.rate, len(kept)),
            volume=sum_by(number, self.volume, len(kept)),
            size_class=self.size_class[kept],
            commodity_of=number[self.commodity_of],
        )

    @cached_property
    def _amounts(self) -> list[Floats]:
        amounts = self.volume, self.rate
        return [each[self.commodity] for each in amounts[: 1 + self.meter.per_object.any()]]

    def _per_unit(self) -> list[tuple[Floats, SparseMatrix]]:
        per_unit = self.prefixes.per_size, self.prefixes.per_object
        return list(zip(self._amounts, per_unit, strict=False))

    @cached_property
    def _first_sure(self) -> Ints:
        return np.searchsorted(self.sure, self.start[:-1])

    @property
    def _sums(self) -> SparseMatrix:
        return _ones(self.commodity, np.arange(self.term_count), len(self.rate), self.term_count)

    def _leads_to(self, prefix: Ints, longer: Ints) -> Mask:
        return (prefix <= longer) & (longer < self.prefixes.beyond[prefix])

    def _without(self, free: Mask, ones: Mask) -> tuple[Self, Ints]:
        sure = np.append(ones, True)[self.variable]
        kept = sure | np.append(free, False)[self.variable]
        if ones.any():  # no request goes on past a node that has its item
            stopped_until = np.maximum.accumulate(np.where(sure, self.beyond, 0))
            kept[1:] &= stopped_until[:-1] <= np.arange(1, self.term_count)
        options, used = np.flatnonzero(kept), np.zeros(self.size + 1, dtype=bool)
        variable = np.where(sure, -1, self.variable)[options]
        used[variable] = True
        choices = dataclasses.replace(
            self,
            **self.subset(used[:-1], ones).fields(),
            prefix=self.prefix[options],
            variable=np.append(np.cumsum(used[:-1]) - 1, -1)[variable],
            start=np.searchsorted(options, self.start),
        )
        return choices, np.where(kept, np.cumsum(kept) - 1, -1)


def _ones(rows: Ints, columns: Ints, height: int, width: int) -> SparseMatrix:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(height, width))
