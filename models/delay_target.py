"""What is the cheapest set of caches that meets a delay target on the German research network?

A site costs something to open, and then each slot has a price. The cost of the cache network is a
constraint here, and `solve_model` refines it until it truly holds.
"""

import pyomo.environ as pyo

import kcn_pyomo as kcn

SITE_PRICE, SLOT_PRICE, MOST_SLOTS = 10, 1, 8

instance = kcn.generate("sndlib/nobel-germany", items=25, requests=200, capacity=0)

model = pyo.ConcreteModel()
model.open = pyo.Var(instance.nodes, domain=pyo.Binary)
model.slots = pyo.Var(instance.nodes, domain=pyo.NonNegativeIntegers)
model.site = pyo.ConstraintList()
for node in instance.nodes:
    model.site.add(model.slots[node] <= MOST_SLOTS * model.open[node])
model.cache = kcn.CacheNetworkBlock(instance=instance, cost="delay", capacity=model.slots)
model.target = pyo.Param(mutable=True, initialize=1.0)  # seconds
model.promise = pyo.Constraint(expr=model.cache.cost <= model.target)
model.price = pyo.Objective(
    expr=SITE_PRICE * sum(model.open.values()) + SLOT_PRICE * sum(model.slots.values())
)

print(f"With no caches the mean delay is {kcn.evaluate(instance, {}).delay * 1000:.0f} ms.")
for milliseconds in (40, 20, 10):
    model.target.set_value(milliseconds / 1000)
    result = kcn.solve_model(model)
    sites = ", ".join(f"{len(items)} at {node}" for node, items in model.cache.placement().items())
    delay = pyo.value(model.cache.cost) * 1000
    print(
        f"{milliseconds} ms costs {result.objective:g} ({result.status}): {sites}; {delay:.1f} ms"
    )
