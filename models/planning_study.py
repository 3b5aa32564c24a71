"""What is the least that the German research network can spend to deliver its data sets in time?

Institutes fetch data sets of hundreds of gigabytes from two archives, and demand grows every year.
We can open cache sites, buy disks for them, and upgrade links. What is bought stays, and prices
fall, so buying late pays. For each target on the mean delay we find the cheapest plan for three
years, and draw spending against delay in planning_study.png, with the bound beside it.
That needs the extra `plot`. Last, we ask what it costs to survive the failure of any link or site.
"""

from typing import Any

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

import kcn_pyomo as kcn

GB, TB, GBIT = 10**9, 10**12, 10**9 / 8  # sizes are bytes, and service rates bytes a second
YEARS = [2027, 2028, 2029]
GROWTH, PRICE_FALL = 1.3, 0.85  # from one year to the next
SITE_PRICE, DISK_PRICE, UPGRADE_PRICE = 20, 4, 10  # thousands of euros; a disk has 1 TB
SLOW, FAST = 100 * GBIT, 400 * GBIT
ARCHIVES = ["Karlsruhe", "Hamburg"]
INSTITUTES = ["Berlin", "Muenchen", "Koeln", "Leipzig"]
TARGETS = [100, 70, 40]  # seconds

# The network and the first year's demand: 8 data sets, whose popularity follows Zipf's law.
rng = np.random.default_rng(0)
backbone = kcn.generate("sndlib/nobel-germany", items=1, requests=0)
sizes = {f"set-{rank}": int(rng.uniform(200, 500)) * GB for rank in range(1, 9)}
today = kcn.Instance.from_graph(
    nx.Graph((link.source, link.target) for link in backbone.links),
    servers={name: ARCHIVES[rank % 2] for rank, name in enumerate(sizes)},
    sizes=sizes,
    requests=[
        (name, institute, 12 / rank / 3600)  # 12 an hour for the most popular
        for institute in INSTITUTES
        for rank, name in enumerate(rng.permutation(list(sizes)).tolist(), start=1)
    ],
    service_rate=SLOW,
    unit="B",
)
sites = [*INSTITUTES, "Frankfurt", "Hannover"]
links = [(link.source, link.target) for link in kcn.evaluate(today, {}).busiest_links(4)]


def design(**safety: Any) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.growth = pyo.Param(YEARS, initialize=lambda _, year: GROWTH ** (year - YEARS[0]))
    model.target = pyo.Param(mutable=True, initialize=TARGETS[0])
    model.open = pyo.Var(YEARS, sites, domain=pyo.Binary)
    model.disks = pyo.Var(YEARS, sites, domain=pyo.NonNegativeIntegers, bounds=(0, 3))
    model.room = pyo.Expression(YEARS, sites, rule=lambda m, year, site: TB * m.disks[year, site])
    model.year = kcn.CacheNetworkBlock(
        YEARS,
        instance=today,
        demand=model.growth,
        cost="delay",
        capacity=model.room,
        open=model.open,
        service_rates={link: [SLOW, FAST] for link in links},
        **safety,
    )
    model.on_time = pyo.Constraint(YEARS, rule=lambda m, year: m.year[year].cost <= m.target)

    # Each year pays for what it has beyond the year before.
    model.stays, spending = pyo.ConstraintList(), 0
    before = [0] * (2 * len(sites) + len(links))
    for age, year in enumerate(YEARS):
        owned = [
            *((SITE_PRICE, model.open[year, site]) for site in sites),
            *((DISK_PRICE, model.disks[year, site]) for site in sites),
            *((UPGRADE_PRICE, model.year[year].uses_rate(*link, FAST)) for link in links),
        ]
        for (price, now), earlier in zip(owned, before, strict=True):
            model.stays.add(now >= earlier)
            spending += PRICE_FALL**age * price * (now - earlier)
        before = [now for _, now in owned]
    model.spending = pyo.Objective(expr=spending)
    return model


model, curve = design(), []
for target in TARGETS:
    model.target.set_value(target)
    result = kcn.solve_model(model, gap=0.01, time_limit=60)
    curve.append((target, result.objective, result.bound))
    print(f"{target} s: {result.objective:.0f} k€, bound {result.bound:.0f} ({result.status})")

print(f"The plan for {TARGETS[-1]} s:")
for year, block in model.year.items():
    built = block.built_instance()
    outcome = kcn.evaluate(built, block.placement())
    disks = [f"{room / TB:g} TB at {site}" for site, room in built.capacity.items() if room]
    fast = [f"{a} -> {b}" for (a, b), rate in block.chosen_rates().items() if rate == FAST]
    print(
        f"  {year}: {outcome.delay:.1f} s and {outcome.hit_ratio:.0%} hits, with {', '.join(disks)}"
    )
    print(f"        at {FAST / GBIT:g} Gbit/s: {', '.join(fast) or 'no link'}")

safe = kcn.solve_model(design(survive="both", max_load=0.7), gap=0.01, time_limit=60)
print(f"{TARGETS[0]} s, and no load over 0.7 after any one failure: {safe.objective:.0f} k€")

delays, spent, bounds = zip(*curve, strict=True)
axes = (figure := Figure(layout="constrained")).subplots()
axes.plot(delays, spent, "o-", label="The best plan found")
axes.plot(delays, bounds, "x--", label="No plan costs less")
axes.set(xlabel="Target for each year's mean delay (s)", ylabel="Spending over three years (k€)")
axes.legend()
figure.savefig("planning_study.png")
