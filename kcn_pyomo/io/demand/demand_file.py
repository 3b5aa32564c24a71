"""`read_demand`: demand from a table of rates, or from a log of single requests."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kcn_pyomo.errors import InputError, check_count, check_number
from kcn_pyomo.io.demand.demand_table import MOST_PAIRS, PairRates
from kcn_pyomo.io.demand.demand_table import DemandTable as DemandTable
from kcn_pyomo.io.text.options import NO_COLUMN, FileOptions

if TYPE_CHECKING:
    from kcn_pyomo.io.demand.log import LogPaths


def read_demand(
    path: "LogPaths",
    *,
    duration: float | None = None,
    time_format: str | None = None,
    options: FileOptions | None = None,
    items: int | None = None,
    zipf: float | None = None,
) -> DemandTable:
    """Read a table (source, item, rate) or a log of requests, in any of the usual formats.

    `path` is a file, a folder or a pattern, a list of them, or `{node: file}` for one log per site.
    Repeated rows add up. `duration` is the seconds that counts were taken over; for a log it is by
    default the span of its times. `time_format` is s, ms, us, ns, days or a `strptime` pattern.
    The roles in `options.columns` are "source", "item", "rate", "time", "date", "size", "method",
    "status", "query" and "host". The result's `account` says what was understood.

    With `items` and `zipf` the file needs only each source's rate, which is spread over that many
    items by Zipf's law with that exponent.
    """
    from kcn_pyomo.io.demand.counting import demand_in  # these two import polars, which is slow
    from kcn_pyomo.io.demand.log import Log

    options = options or FileOptions()
    if items is not None or zipf is not None:
        if items is None or zipf is None:
            raise InputError("--items and --zipf go together, as in --items 100000 --zipf 0.8.")
        check_count("--items", items, least=1, most=MOST_PAIRS)
        check_number("--zipf", zipf, zero=True)
        options = replace(options, columns={**options.columns, "item": NO_COLUMN})
    demand = demand_in(Log(path, duration=duration, time_format=time_format, options=options))
    return demand if items is None or zipf is None else _spread_by_zipf(demand, items, zipf)


def _spread_by_zipf(traffic: DemandTable, items: int, zipf: float) -> DemandTable:
    """Every source asks for the item named k in proportion to k ** -zipf."""
    sites = PairRates.of(traffic.rates)
    if len(sites) * items > MOST_PAIRS:
        raise InputError(
            f"{len(sites):,} sources and {items:,} items make {len(sites) * items:,} request "
            f"classes, and the limit is {MOST_PAIRS:,}. Lower --items."
        )
    share = np.arange(1.0, items + 1) ** -zipf
    share /= share.sum()
    source, item = np.repeat(sites.source, items), np.tile(np.arange(items), len(sites))
    names, rate = list(map(str, range(1, items + 1))), np.outer(sites.rate, share).ravel()
    rates = PairRates(sites.source_names, names, source, item, rate)
    law = f"{items:,} item(s), named by rank; the first has {share[0]:.2%} of the requests."
    account = [*traffic.account[:-1], law]
    return DemandTable(rates, traffic.name, traffic.first_line, account=account)
