"""The queues that the links of a model can be: each link at each of its service rates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Ints
from kcn_pyomo.blocks.loads import LoadBlockData
from kcn_pyomo.costs.link_costs import bracket, stable_ceiling
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.errors import InputError, check_number
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.network.tables import Tables

ServiceRates = Mapping[tuple[Any, Any], Iterable[float]]


class CandidateQueues:
    """Arrays with one entry per queue. A link whose cost is a constant has none.

    `loads` is a LoadBlock, or the links whose loads are the user's own expressions.
    """

    def __init__(
        self, tables: Tables, cost: Cost, loads: LoadBlockData | Ints, service_rates: ServiceRates
    ) -> None:
        listed = tables.links.queues
        self.offers = {
            tables.links.position(*_ends(ends)): _rates(ends, rates)
            for ends, rates in service_rates.items()
        }
        if isinstance(loads, LoadBlockData):
            compiled, links = loads.compiled, slice(len(listed))
            base, peak = compiled.base_load[links], compiled.peak_load[links]
            throughput = compiled.meter.throughput[links]
        else:
            (base, peak), throughput = np.zeros((2, len(listed))), listed.throughput
            peak[loads] = np.inf
        queued = np.isfinite(listed.throughput)
        modelled = queued & ((peak > base) | (base >= SATURATED))
        modelled[list(self.offers)] = True
        queues = [
            (link, rate)
            for link in np.flatnonzero(modelled).tolist()
            for rate in self.offers.get(link, [listed.service_rate[link]])
        ]
        self.link = np.array([link for link, _ in queues], dtype=np.int64)
        rate = np.array([rate for _, rate in queues], dtype=np.float64)
        self.optional, self.built = np.isin(self.link, list(self.offers)), rate > 0
        rate[~self.built] = 1.0  # any curve will do for a link that can carry nothing
        self.costs = link_costs(tables, cost, self.link, rate)
        self.idle = self.costs.idle()
        others = np.flatnonzero(~modelled)
        self.constant = np.zeros(len(listed))  # per link
        self.constant[others] = link_costs(tables, cost, others).per_link((base * queued)[others])

        # What the loads' meter reads, times this, is the queue's load.
        factor = throughput[self.link] / self.costs.queues.throughput
        self.load_factor = np.where(np.isfinite(factor) & self.built, factor, 1.0)
        self.min_load = base[self.link] * self.load_factor * self.built
        self.max_load = np.minimum(peak[self.link] * self.load_factor, 1.0) * self.built
        if isinstance(loads, LoadBlockData) and not loads.compiled.splits_requests:
            for queue in np.flatnonzero(self.max_load >= SATURATED):
                parts = loads.load_parts(self.link[queue])[1] * self.load_factor[queue]
                self.max_load[queue] = stable_ceiling(self.min_load[queue], parts)

        # Each queue's cost is counted in its own unit, so that solvers' absolute tolerances mean
        # the same on every link and in every unit of time.
        busy = [
            (self.costs.value(np.minimum(self.max_load, load)) - self.idle) * weight
            for load, weight in ((0.9, 1e-2), (0.99, 1e-4), (0.9999, 1e-6))
        ]
        unit = np.max(busy, axis=0)
        self.unit = np.maximum(unit, 1e-8 * unit.max(initial=0.0) or 1.0)

    def __len__(self) -> int:
        return len(self.link)

    def of_link(self, link: int) -> range:
        return range(*np.searchsorted(self.link, [link, link + 1]).tolist())

    def keep_under(self, limit: float) -> None:
        """Rule out loads at which one link alone would take the total cost over the limit."""
        if not np.isfinite(limit):
            return
        least = self.costs.value(self.min_load)
        allowed = limit * (1 + 1e-6) - (self.constant.sum() + least.sum()) + least
        _, too_high = bracket(lambda load: self.costs.value(load) <= allowed, self.max_load)
        lowered = too_high < np.minimum(self.max_load, SATURATED)
        self.max_load = np.where(lowered, too_high, self.max_load)
        self.unit = np.clip(self.unit, limit * 1e-9, limit * 1e-3)


def _ends(ends: object) -> tuple[Any, Any]:
    if not isinstance(ends, tuple) or len(ends) != 2:
        raise InputError(f"service_rates is keyed by (source, target); got {ends!r}.")
    return ends


def _rates(ends: object, rates: Iterable[float]) -> list[float]:
    distinct = list(dict.fromkeys(rates)) if isinstance(rates, Iterable) else []
    if not distinct:
        raise InputError(f"service_rates[{ends!r}] must list at least one rate to choose from.")
    for rate in distinct:
        check_number(f"A rate in service_rates[{ends!r}]", rate, zero=True)
    return distinct
