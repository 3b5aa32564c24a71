"""What a plan from one day's log promises, and what it gives on the next day's."""

import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

import kcn_pyomo as kcn
from benchmarks.measure import header, row
from kcn_pyomo.arrays import Floats
from kcn_pyomo.simulation.replaying import replay

SITES, ITEMS, SLOTS, DAY = 9, 20_000, 200, 86_400
EXPONENTS, LENGTHS = (0.6, 0.8, 1.1), (10_000, 40_000, 200_000)
SPREADS = (0.0, 1.0)  # of the lognormal noise by which each site's tastes differ
TRAFFIC = 1 / np.sqrt(np.arange(1, SITES + 1))


def write_tree(file: Path, per_second: float) -> None:
    """An origin, three regions and three sites in each. With no caches every load is 0.8."""
    rate = per_second * TRAFFIC / TRAFFIC.sum() / 0.8
    links = [f"origin,region{r},{rate[r::3].sum()}\n" for r in range(3)]
    links += [f"region{s % 3},site{s},{rate[s]}\n" for s in range(SITES)]
    file.write_text("from,to,service rate\n" + "".join(links))


def write_day(file: Path, demand: Floats, lines: int, rng: np.random.Generator) -> None:
    site, item = np.divmod(rng.choice(demand.size, lines, p=demand.ravel()), ITEMS)
    log = pl.DataFrame({"time": np.linspace(0, DAY, lines), "site": site, "item": item})
    log.with_columns(site=pl.format("site{}", "site")).write_csv(file)


def trial(folder: Path, zipf: float, lines: int, spread: float, seed: int) -> list[float]:
    """Promised and replayed hit ratios and the delay, for each plan; then LRU's and LFU's."""
    rng = np.random.default_rng([seed, lines, round(10 * zipf), round(10 * spread)])
    demand = np.arange(1, ITEMS + 1) ** -zipf * rng.lognormal(0, spread, (SITES, ITEMS))
    demand *= (TRAFFIC / TRAFFIC.sum() / demand.sum(axis=1))[:, None]
    tree, today, tomorrow = (folder / name for name in ("tree.csv", "today.csv", "tomorrow.csv"))
    write_tree(tree, lines / DAY)
    for day in (today, tomorrow):
        write_day(day, demand, lines, rng)
    topology, counts, figures = kcn.read_topology(tree), kcn.read_demand(today), []
    for forecast in (False, True):
        instance = kcn.build_instance(
            topology, counts, origin="origin", capacity=SLOTS, forecast=forecast
        )
        plan = kcn.solve(instance, kcn.Relax(gap=1e-3), time_limit=20).placement or {}
        played = replay(instance, plan, tomorrow, policies=("lru", "lfu") if forecast else ())
        figures.append(100 * kcn.evaluate(instance, plan).hit_ratio)
        for result in played.values():
            # By Little's law, the delay times the rate is the number of objects in the queues.
            figures += [100 * result.hit_ratio, (result.delay or np.inf) * lines / DAY]
    return figures


def main(seed: int = 11) -> None:
    warnings.simplefilter("ignore", kcn.InputWarning)
    plans = [f"{p}: {f}" for p in ("counts", "forecast") for f in ("promised %", "hit %", "cost")]
    header("Zipf", "lines", "spread", *plans, "LRU: hit %", "cost", "LFU: hit %", "cost")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for zipf, lines, spread in product(EXPONENTS, LENGTHS, SPREADS):
            rows.append(trial(Path(folder), zipf, lines, spread, seed))
            row(zipf, f"{lines:,}", spread, *rows[-1])
    table = np.array(rows)
    row("mean", "", "", *table.mean(axis=0).tolist())
    for name, first in (("counts", 0), ("forecast", 3)):
        miss = np.abs(table[:, first] - table[:, first + 1]).max()
        print(f"From the {name}, the promise is at most {miss:.1f} points off.")
    cheaper = (table[:, 5] < table[:, 2]).sum()
    print(f"The forecast's plan is cheaper in {cheaper} of {len(rows)} cases.")


if __name__ == "__main__":
    main()
