"""One placement for day and night on the Polish backbone, when tastes differ between the two.

The blocks share a placement, and the worse of their two delays is minimised.
"""

import pyomo.environ as pyo

import kcn_pyomo as kcn

day = kcn.generate("sndlib/polska", items=20, requests=200, capacity=2, load=0.7)
# At night the least popular items are the most popular, and there is half the traffic.
opposite = dict(zip(day.items, reversed(day.items), strict=True))
night = day.replace(
    requests=[kcn.Request(opposite[r.item], r.source, r.rate / 2) for r in day.requests]
)
hours = {"day": day, "night": night}

model = pyo.ConcreteModel()
model.caches = kcn.PlacementBlock(instance=day)
model.hour = kcn.CacheNetworkBlock(
    list(hours), instance=hours, cost="delay", placement=model.caches
)
model.worst = pyo.Var()
model.no_worse = pyo.ConstraintList()
for block in model.hour.values():
    model.no_worse.add(block.cost <= model.worst)
model.goal = pyo.Objective(expr=model.worst)
result = kcn.solve_model(model)

plans = {f"for {name} alone": kcn.solve(hour).placement or {} for name, hour in hours.items()}
plans[f"for both ({result.status})"] = model.caches.placement()
for plan, placement in plans.items():
    delays = (
        f"{name} {kcn.evaluate(i, placement).delay * 1000:.1f} ms" for name, i in hours.items()
    )
    print(f"Planned {plan}: {', '.join(delays)}")
for node, items in model.caches.placement().items():
    print(f"  {node:10} {', '.join(map(str, items))}")
