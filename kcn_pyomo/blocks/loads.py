"""The load that a placement puts on each link, linearised."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, Mask, SparseMatrix, numbered, offsets, sum_by
from kcn_pyomo.blocks.declaring import declare_block, delegated, link_names, quantity, read_keyword
from kcn_pyomo.blocks.deferred import DeferredRows, DeferredVar, FollowingBlockData, following
from kcn_pyomo.blocks.placement import PlacementBlock, PlacementBlockData, placement_block_of
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.engine.columns import Columns, values_of
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.errors import InputError
from kcn_pyomo.evaluation.failure import Failure
from kcn_pyomo.formulation.compiling import compile_loads
from kcn_pyomo.formulation.interface import Formulation, Linking
from kcn_pyomo.network.detours import LIST_PATHS
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Route
from kcn_pyomo.network.tables import NO_LIMIT, Tables

LoadBlock: Any  # made by the decorator


@declare_block("LoadBlock")
class LoadBlockData(FollowingBlockData):
    """Link loads that are exact at every whole placement, whatever the objective rewards.

    Loads are linear in terms z: `load[e] = sum over t of B[e, t] * z[t]`. On fixed paths, `z[t]` is
    1 when a request misses at every node of the path prefix t. With p the prefix one node shorter
    (`z[p]` = 1 if it is empty) and x the variable of the last node:

        z[t] >= z[p] - x      z[t] <= z[p]      z[t] <= 1 - x      z[t] >= 0

    With alternatives, `z[t]` is the share of a request that takes one path to one node:

        the shares add up to 1      those that end at a node <= x      those that pass it <= 1 - x

    Use `link_load(source, target)`, `served(source, item, node)` and `stores(node, item)` in your
    constraints, and read `placement()` and `routes()` after a solve. Loads may exceed 1.
    """

    RESTATED = ("z", "scaled_load", "linking", "capping", "load_sum")

    def build(
        self,
        *index: Hashable,
        instance: Instance | Mapping[Any, Instance],
        placement: Any = None,
        demand: Any = None,
        down: Iterable[Hashable] = (),
    ) -> None:
        self.listed = instance = self._own(instance, index)  # before any factor on its demand
        if placement is None:
            placement = self.caches = PlacementBlock(instance=instance)
        caches, tables = placement_block_of(placement), tables_of(instance)
        self.down = Failure.of(tables, down=down)
        factors = read_keyword("demand", demand, self, instance.nodes, per_member=True)
        self.factors = {
            source: quantity(f"demand[{source!r}]", factor, variable=False)
            for source, factor in factors.items()
        }
        self._placement = [caches]  # in a list, or Pyomo would adopt it
        self.start_following(self.factors.values())
        self.pinned = pyo.ConstraintList()
        if any(self.down):  # so that nobody takes this block for its instance alone
            self.listed = copy.copy(instance)
        if caches.instance is not instance:
            caches.warn_of_other_limits(instance)
            for x in caches.variables(instance, tables.pinned):
                self.pinned.add(x >= 1)

    def state(self) -> None:
        factors = {source: pyo.value(factor) for source, factor in self.factors.items()}
        instance = self.listed.scaled(factors) if factors else self.listed
        caches, tables = self.placement_block, tables_of(instance)
        no_limit = np.full(len(tables.nodes), NO_LIMIT)  # the placement block has the real ones
        every = compile_loads(tables, _traffic_meter(tables))
        every = dataclasses.replace(every, room=no_limit, refill=no_limit)
        free = caches.can_hold(instance, every.keys) & self.down.spares(tables, every.keys)
        free &= tables.items.cacheable[tables.pair(every.keys)[1]]
        self.formulate(instance, caches, every.restriction(free)[0])

    def formulate(
        self,
        instance: Instance,
        placement: PlacementBlockData,
        compiled: Formulation,
        full: float = 1.0,
    ) -> None:
        """State these loads, which our own methods may have narrowed.

        Solvers see a link's load in units of its peak, or of `full` if that is less.
        """
        self.compiled = compiled = compiled.in_full()
        self.instance = instance
        self._placement, self._tables = [placement], tables_of(instance)
        self.sources = Sources(self._tables, compiled)
        self._x = placement.variables(instance, compiled.keys)
        self._by_row = compiled.matrix.tocsr()
        self._varying = np.flatnonzero(np.diff(self._by_row.indptr))
        # In units of its own peak, even the faintest load is far above a solver's tolerances.
        self._unit = compiled.peak_load.copy()
        queued = np.flatnonzero(np.isfinite(self._tables.links.queues.throughput))
        self._unit[queued] = np.minimum(self._unit[queued], full)
        first_limit = len(compiled.meter) - compiled.meter.limits  # those rows are at most 1
        self._unit[first_limit:] = np.minimum(self._unit[first_limit:], 1.0)
        none = np.zeros(compiled.size), np.zeros(compiled.term_count)
        self.z = DeferredVar(compiled.true_terms(*none))
        self.scaled_load = pyo.Var(pyo.Any, dense=False)
        idle_caches = compiled.loads(self.z.initial)
        self._load, names = dict[int, VarData](), link_names(self._tables)
        for row in self._varying.tolist():
            second, link = divmod(row, len(self._tables.links))
            name = ("limit", row) if row >= first_limit else (*names[link], *["objects"] * second)
            load, unit = self._load.setdefault(row, self.scaled_load[name]), float(self._unit[row])
            most = unit if row >= first_limit else float(compiled.peak_load[row])
            load.bounds = 0, most / unit * (1 + 1e-12)
            load.set_value(float(idle_caches[row]) / unit, skip_validation=True)
        if not self.statements:
            # A constraint on an idle link must still be a constraint, and not the constant True.
            self.zero = pyo.Var(bounds=(0, 0), initialize=0)
        self.linking, self.capping = map(DeferredRows.of, (LoadRows.linking, LoadRows.capping))
        self.load_sum = DeferredRows.of(LoadRows.sums)

    @property
    def placement_block(self) -> PlacementBlockData:
        return self._placement[0]

    stores = delegated("placement_block", PlacementBlockData.stores)
    placement = delegated("placement_block", PlacementBlockData.placement)

    @following
    def link_load(self, source: Hashable, target: Hashable) -> NumericValue:
        """The load of the link that carries objects from `source` to `target`."""
        link = self._tables.links.position(source, target)
        factor = self.compiled.meter.throughput[link] / self._tables.links.queues.throughput[link]
        return float(factor) * self.load_at(link) if factor else 1.0 * self.zero

    @following
    def served(self, source: Hashable, item: Hashable, node: Hashable) -> NumericValue:
        """The share of the source's requests for the item that the node answers."""
        return self.on_terms(self.sources.served(source, item, node).items())

    def on_terms(self, parts: Iterable[tuple[int, float]]) -> NumericValue:
        """The sum of these multiples of the terms, of which -1 is always 1."""
        terms = (part * (1 if term < 0 else self.z.at(term)) for term, part in parts)
        return pyo.quicksum(terms) + self.zero

    def term_names(self) -> Iterator[tuple[Hashable, ...]]:
        """Each term's number, after its last pair if that has a variable."""
        for term, j in enumerate(self.compiled.variable.tolist()):
            yield (term,) if j < 0 else (*self._x[j].index(), term)

    def routes(self) -> list[Route]:
        """As in a solution: the paths of the requests that leave their own, at current values."""
        if not self.compiled.splits_requests:
            return []
        self.placement_block.held()  # refuses fractions
        z = self.z.initial if self.z.pending else values_of(self.z.values())
        streams = self.compiled.streams(self.compiled.true_terms(values_of(self._x), z))
        return [] if streams is None else streams.records(self._tables)

    def load_at(self, row: int) -> NumericValue:
        """What this row of the compiled loads' meter reads."""
        if row in self._load:
            return float(self._unit[row]) * self._load[row]
        return float(self.compiled.base_load[row]) + self.zero

    @following
    def volume_at(self, link: int) -> NumericValue:
        """The size that the link carries in a second."""
        return float(self.compiled.meter.throughput[link]) * self.load_at(link)

    def load_parts(self, link: int) -> tuple[Ints, Floats]:
        """The terms that cross the link, and the load that each adds."""
        entries = slice(*self._by_row.indptr[link : link + 2])
        return self._by_row.indices[entries], self._by_row.data[entries]

    def x_columns(self, columns: Columns) -> Ints:
        """The columns of the compiled loads' pairs."""
        return columns.of(self._x)

    def rows(self, columns: Columns, z: Ints | None = None) -> "LoadRows":
        """The block's rows. `z` gives columns for its terms, in place of their variables."""
        columns.of([self.zero])  # a transformation may have turned the user's row into its bounds
        return LoadRows(
            self.compiled,
            x=self.x_columns(columns),
            z=columns.of(self.z.values()) if z is None else z,
            varying=self._varying,
            load=columns.of(self.scaled_load.values()),
            unit=self._unit[self._varying],
        )


@dataclasses.dataclass(frozen=True, eq=False)
class LoadRows:
    """The columns of the pairs, of the terms, and of the loads of `varying` rows over `unit`."""

    compiled: Formulation
    x: Ints
    z: Ints
    varying: Ints
    load: Ints
    unit: Floats

    def linking(self) -> Rows:
        return self._on_columns(self.compiled.linking())

    def capping(self) -> Rows:
        """These matter only where a higher load can pay."""
        return self._on_columns(self.compiled.capping())

    def sums(self) -> Rows:
        """load = base + B z"""
        parts = self.compiled.matrix.tocsr()[self.varying].tocoo()
        base = self.compiled.base_load[self.varying] / self.unit
        return Rows.of(
            len(base),
            (np.arange(len(base)), self.load, 1.0),
            (parts.row, self.z[parts.col], -parts.data / self.unit[parts.row]),
            lower=base,
            upper=base,
        )

    def reading(self, rows: Ints) -> tuple[Rows, Floats]:
        """These loads, as multiples of their columns and as constants."""
        _, row, at = np.intersect1d(rows, self.varying, return_indices=True)
        constant = self.compiled.base_load[rows] * ~np.isin(rows, self.varying)
        return Rows.of(len(rows), (row, self.load[at], self.unit[at])), constant

    def _on_columns(self, linking: Linking) -> Rows:
        on_z, on_x = linking.on_terms.tocoo(), linking.on_pairs.tocoo()
        entries = (on_z.row, self.z[on_z.col], on_z.data), (on_x.row, self.x[on_x.col], on_x.data)
        return Rows.of(len(linking.lower), *entries, lower=linking.lower)


class SourceDelay(NamedTuple):
    """With t the terms followed by a 1, a source's mean delay is

        latency @ t + sum over links e of (size @ t)[e] * (the seconds per unit of size on e)

    `unit` times its `column` stands for it. The seconds of links whose load is a constant are in
    `latency`, and their rows of `size` are empty.
    """

    source: int
    column: int
    unit: float
    size: SparseMatrix
    latency: Floats


class Sources:
    """What one source's requests meet on their way, by term. The term -1 is always 1.

    Several requests count in proportion to their rates.
    """

    def __init__(self, tables: Tables, formulation: Formulation) -> None:
        self._tables, self._formulation = tables, formulation

    def served(self, source: Hashable, item: Hashable, node: Hashable) -> dict[int, float]:
        """By term, the share that the node answers: what reaches it, less what passes it."""
        tables, links = self._tables, self._tables.links
        if tables.any_route:
            raise InputError(f"served() cannot be stated over any route. {LIST_PATHS}")
        start, at = tables.nodes.position(source), tables.nodes.position(node)
        requests = self._requests(start)
        requests = requests[tables.demand.item[requests] == tables.items.position(item)]
        if not len(requests):
            raise InputError(f"{source!r} does not ask for item {item!r}. See instance.requests.")
        _, link, term, share = self._crossings(requests)
        sign = (links.source[link] == at) * 1.0 - (links.target[link] == at)
        terms, same = numbered(np.append(term, -1) + 1)
        parts = sum_by(same, np.append(sign * share, at == start), len(terms))
        return {int(t) - 1: float(part) for t, part in zip(terms, parts, strict=True) if part}

    def delay(self, source: int, queued: Ints) -> tuple[SparseMatrix, Floats]:
        """A SourceDelay's `size` and `latency`, where only the `queued` links' seconds can vary."""
        tables, links, width = self._tables, self._tables.links, self._formulation.term_count + 1
        if not len(requests := self._requests(source)):
            raise InputError(
                f"{tables.nodes.labels[source]!r} asks for nothing, so it has no delay. "
                "See instance.requests."
            )
        request, link, term, share = self._crossings(requests)
        size, term = share * tables.items.size[tables.demand.item[request]], term % width
        constant = np.isfinite(links.queues.throughput)
        constant[queued] = False
        load = self._formulation.base_load[: len(links)] * constant
        seconds = links.queues.delay(load) * constant
        latency = sum_by(term, share * links.latency[link] + size * seconds[link], width)
        on = np.isin(link, queued)
        return sparse.csr_array((size[on], (link[on], term[on])), (len(links), width)), latency

    def _crossings(self, requests: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        """The formulation's entries, each with its request's share of all these requests."""
        demand = self._tables.demand
        leaving = requests[demand.routes.hop_count[demand.route[requests]] > 0]
        request, link, term = self._formulation.crossings(self._tables, leaving)
        return request, link, term, demand.rate[request] / demand.rate[requests].sum()

    def _requests(self, source: int) -> Ints:
        requests, start = self._by_source
        return requests[start[source] : start[source + 1]]

    @cached_property
    def _by_source(self) -> tuple[Ints, Ints]:
        demand = self._tables.demand
        asked = np.flatnonzero(demand.rate > 0)
        counts = np.bincount(demand.source[asked], minlength=len(self._tables.nodes))
        return asked[np.argsort(demand.source[asked], kind="stable")], offsets(counts)


def carries_nothing(tables: Tables, throughput: Floats) -> Mask:
    """The queues that no request fits in, nor any share of one that a float can tell from 0."""
    volume = tables.demand.volume[tables.demand.rate > 0]
    least_share = 1e-16 if tables.has_choice else 0.5
    return throughput < least_share * (volume.min() if len(volume) else 0.0)


def _traffic_meter(tables: Tables) -> Meter:
    """Reads what any cost may ask for: each link's load, or its size per second if it never queues;
    and in a second row, the objects per second on each link that has a latency."""
    meter, latency = Meter(tables), tables.links.latency
    meter.throughput = np.where(np.isfinite(meter.throughput), meter.throughput, 1.0)
    # Such a link's load could be 1e100, and all that counts is whether it is 0.
    unusable = carries_nothing(tables, tables.links.queues.throughput)
    meter.throughput[unusable] = tables.demand.volume.sum()
    if latency.any():
        meter.scale = 1.0
        meter.per_object = np.append(meter.per_object, latency > 0)
        meter.throughput = np.append(meter.throughput, np.full(len(latency), np.inf))
    return meter
