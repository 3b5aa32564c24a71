"""Where should 24 cache slots go on the GEANT backbone?

Each node's capacity is a variable, so one solve shares out the budget and fills the caches.
"""

import pyomo.environ as pyo

import kcn_pyomo as kcn

BUDGET = 24

instance = kcn.generate("sndlib/geant", items=30, requests=300, sources=6)

model = pyo.ConcreteModel()
model.slots = pyo.Var(instance.nodes, domain=pyo.NonNegativeIntegers, bounds=(0, BUDGET))
model.cache = kcn.CacheNetworkBlock(instance=instance, cost="delay", capacity=model.slots)
model.budget = pyo.Constraint(expr=sum(model.slots.values()) <= BUDGET)
model.goal = pyo.Objective(expr=model.cache.cost)
result = kcn.solve_model(model)

print(f"The best share of {BUDGET} slots ({result.status}):")
for node, items in model.cache.placement().items():
    print(f"  {node:8} {len(items):2} slots: {', '.join(items)}")

each = -(-BUDGET // len(instance.nodes))
even = kcn.solve(instance.replace(capacity=each), cost="delay")
print(f"Mean delay: {pyo.value(model.goal) * 1000:.1f} ms.")
print(f"With {each} slots at every node, more in all: {(even.cost or 0) * 1000:.1f} ms.")
