"""What the requests of one source meet on their way, as linear functions of the terms."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kcn_pyomo.arrays import Floats, Ints, SparseMatrix, numbered, offsets, sum_by
from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.interface import Formulation
from kcn_pyomo.network.detours import LIST_PATHS
from kcn_pyomo.network.tables import Tables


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
    """Several requests count in proportion to their rates. The term -1 is always 1."""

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
        seconds = (
            links.queues.delay(self._formulation.base_load[: len(links)] * constant) * constant
        )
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
