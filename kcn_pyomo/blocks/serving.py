"""Which node answers a source's requests for an item, as a linear function of the terms."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from kcn_pyomo.errors import InputError
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.network.tables import Tables

CONSTANT = -1  # the term that is always 1, as for the empty prefix of a forest


class Serving:
    def __init__(self, tables: Tables, compiled: Forest | Choices) -> None:
        self._tables, self._compiled = tables, compiled

    def share(self, source: Hashable, item: Hashable, node: Hashable) -> dict[int, float]:
        """The coefficient of each term. Several requests count in proportion to their rates."""
        tables, demand = self._tables, self._tables.demand
        start, at = tables.nodes.position(source), tables.nodes.position(node)
        wanted = tables.items.position(item)
        requests = self._requests.get((start, wanted), [])
        if not requests:
            raise InputError(f"{source!r} does not ask for item {item!r}. See instance.requests.")
        if tables.items.served_at(np.array([wanted]), np.array([start]))[0]:
            return {CONSTANT: float(at == start)}
        share, total = defaultdict[int, float](float), float(demand.rate[requests].sum())
        for request in requests:
            for term, sign in self._terms(request, at):
                share[term] += sign * float(demand.rate[request]) / total
        return share

    def _terms(self, request: int, node: int) -> list[tuple[int, float]]:
        tables, compiled = self._tables, self._compiled
        if isinstance(compiled, Choices):
            commodity = compiled.commodity_of[np.searchsorted(compiled.requests, request)]
            options = np.arange(*compiled.start[commodity : commodity + 2])
            here = compiled.prefixes.node[compiled.prefix[options]] == node
            return [(option, 1.0) for option in options[here].tolist()]
        links = tables.demand.routes.links_of(tables.demand.route[request])
        reaching = CONSTANT
        for passed in tables.links.target[links].tolist():
            key = int(tables.key(passed, int(tables.demand.item[request])))
            leaving = self._term_after.get((reaching, key), reaching)
            if passed == node:
                return [(reaching, 1.0), (leaving, -1.0)]
            reaching = leaving
        return [(reaching, 1.0)] if tables.links.source[links[-1]] == node else []

    @cached_property
    def _requests(self) -> dict[tuple[int, int], list[int]]:
        demand, requests = self._tables.demand, defaultdict(list)
        for request in np.flatnonzero(demand.rate > 0).tolist():
            requests[int(demand.source[request]), int(demand.item[request])].append(request)
        return requests

    @cached_property
    def _term_after(self) -> dict[tuple[int, int], int]:
        """By a prefix and the next pair. The first of terms that are equal stands for all."""
        forest, after, same = self._compiled, dict[tuple[int, int], int](), {CONSTANT: CONSTANT}
        assert isinstance(forest, Forest)
        pairs = zip(forest.parent.tolist(), forest.keys[forest.variable].tolist(), strict=True)
        for term, (parent, key) in enumerate(pairs):
            same[term] = after.setdefault((same[parent], key), term)
        return after
