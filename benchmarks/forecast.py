"""What a plan from one day's log promises, and what it gives on the next day's.

`steady` draws both days from one demand, and `drifting` from a shot-noise model.
"""

import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

import kcn_pyomo as kcn
from benchmarks.measure import header, row
from kcn_pyomo.arrays import Floats

SITES, ITEMS, SLOTS, DAY = 9, 20_000, 200, 86_400
EXPONENTS, LENGTHS = (0.6, 0.8, 1.1), (10_000, 40_000, 200_000)
SPREADS = (0.0, 1.0)  # of the lognormal noise by which each site's tastes differ
KINDS, LIVES = ("fading", "mixed", "large", "local"), (0.1, 0.3, 1.0, 3.0, 10.0)
LINES, SHOTS, ROOM = 80_000, 4000, "300MB"  # a day's requests, the objects alive, each cache
RESERVES = (0.0, 0.25, 0.5, 0.75, 1.0)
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
        played = kcn.replay(instance, plan, tomorrow, policies=("lru", "lfu") if forecast else ())
        figures.append(100 * kcn.evaluate(instance, plan).hit_ratio)
        for result in played.values():
            # By Little's law, the delay times the rate is the number of objects in the queues.
            figures += [100 * result.hit_ratio, (result.delay or np.inf) * lines / DAY]
    return figures


def steady(folder: Path, seed: int) -> None:
    plans = [f"{p}: {f}" for p in ("counts", "forecast") for f in ("promised %", "hit %", "cost")]
    header("Zipf", "lines", "spread", *plans, "LRU: hit %", "cost", "LFU: hit %", "cost")
    rows = []
    for zipf, lines, spread in product(EXPONENTS, LENGTHS, SPREADS):
        rows.append(trial(folder, zipf, lines, spread, seed))
        row(zipf, f"{lines:,}", spread, *rows[-1])
    table = np.array(rows)
    row("mean", "", "", *table.mean(axis=0).tolist())
    for name, first in (("counts", 0), ("forecast", 3)):
        miss = np.abs(table[:, first] - table[:, first + 1]).max()
        print(f"From the {name}, the promise is at most {miss:.1f} points off.")
    cheaper = (table[:, 5] < table[:, 2]).sum()
    print(f"The forecast's plan is cheaper in {cheaper} of {len(rows)} cases.")


def shot_noise(kind: str, life: float, rng: np.random.Generator) -> pl.DataFrame:
    """Two days. Objects appear at random, each with a Pareto volume that fades over `life` days.

    In a "mixed" log half of the requests are for lasting objects. In a "large" one those are also
    a quarter of the size, and in a "local" one each object is asked for at one site alone.
    """
    days, lasting = 2 + 6 * life, 0.5 * (kind in ("mixed", "large"))
    shots = round(SHOTS * days / life)
    volume = np.minimum(rng.pareto(1.25, shots) + 1, 500)
    item = np.repeat(np.arange(shots), rng.poisson(volume / volume.sum() * LINES * days))
    time = rng.uniform(2 - days, 2, shots)[item] + rng.exponential(life, len(item))
    within = np.flatnonzero((time > 0) & (time < 2))
    item, time = item.take(within), time.take(within)
    law = np.arange(1, ITEMS + 1) ** -0.8
    old = shots + rng.choice(ITEMS, len(item), p=law / law.sum())
    item = np.where(rng.random(len(item)) < lasting, old, item)
    size = 1e6 * rng.lognormal(0, 1, shots + ITEMS)
    size[shots:] /= 4 if kind == "large" else 1
    site = rng.choice(SITES, max(len(item), len(size)), p=TRAFFIC / TRAFFIC.sum())
    site = site[item] if kind == "local" else site[: len(item)]
    log = pl.DataFrame({"time": time * DAY, "site": site, "item": item, "size": size[item] // 1})
    return log.with_columns(pl.col("size").cast(int), site=pl.format("site{}", "site")).sort("time")


def drift_trial(folder: Path, kind: str, life: float, seed: int) -> list[float]:
    """The columns of `drifting`. The delays are multiples of LRU's."""
    log = shot_noise(kind, life, np.random.default_rng([seed, KINDS.index(kind), int(10 * life)]))
    tree, today, tomorrow = (folder / name for name in ("tree.csv", "today.csv", "tomorrow.csv"))
    log.filter(pl.col("time") < DAY).write_csv(today)
    log.filter(pl.col("time") >= DAY).write_csv(tomorrow)
    write_tree(tree, 1.2 * len(log) / 2 / DAY)
    topology, demand = kcn.read_topology(tree), kcn.read_demand(today)
    instance = kcn.build_instance(topology, demand, origin="origin", capacity=ROOM, forecast=True)
    stable = instance.scaled(min(1, 0.99 / kcn.evaluate(instance, {}).max_load))  # for greedy
    plan = kcn.solve(stable, "greedy", bound=False).placement or {}
    promise, mixed = kcn.evaluate(instance, plan), []
    results = kcn.replay(instance, plan, tomorrow, policies=["lru"])
    for share in RESERVES:
        mixed.append(kcn.replay(instance, plan, tomorrow, policies=(), reserve=share)["mixed"])
    sides = promise, results["placement"], results["lru"]
    delays = np.array([result.delay or np.inf for result in (*sides[1:], *mixed)])
    best = int(delays[2:].argmin())
    ratios = [100 * getattr(side, key) for key in ("hit_ratio", "byte_hit_ratio") for side in sides]
    return [*ratios, delays[0] / delays[1], delays[2 + best] / delays[1], RESERVES[best]]


def drifting(folder: Path, seed: int) -> None:
    sides = [f"{f} %: {s}" for f in ("hits", "bytes") for s in ("promised", "replayed", "LRU")]
    header("kind", "life, days", *sides, "delay over LRU's", "the best reserve's", "its share")
    rows = []
    for kind, life in product(KINDS, LIVES):
        rows.append(drift_trial(folder, kind, life, seed))
        row(kind, life, *rows[-1])
    table = np.array(rows)
    for name, first in (("hits", 0), ("bytes", 3)):
        miss = np.abs(table[:, first] - table[:, first + 1])
        print(f"Points off, in {name}: median {np.median(miss):.1f}, most {miss.max():.1f}.")
    against = table[:, 7] / np.minimum(table[:, 6], 1)
    print(f"The best reserve has {against.min():.3f} to {against.max():.3f} of the better delay.")


def main(parts: list[str], seed: int = 11) -> None:
    warnings.simplefilter("ignore", kcn.InputWarning)
    with tempfile.TemporaryDirectory() as folder:
        for part in (steady, drifting):
            if part.__name__ in parts or not parts:
                part(Path(folder), seed)


if __name__ == "__main__":
    main(sys.argv[1:])
