"""A cut may only remove points that understate a cost."""

import numpy as np
import pytest

import kcn_pyomo as kcn
from benchmarks import design_mixed
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.milp.model import CompiledModel


@pytest.mark.parametrize("routes", [{}, {"paths": 2, "nearby": 2}])
def test_cuts_for_rates_and_delays_hold_at_every_design(routes):
    size = {"items": 6, "requests": 30, "sources": 4, "capacity": 1, "load": 0.6}
    instance = kcn.generate("sndlib/polska", **size, **routes)
    model = CompiledModel(design_mixed.mixed(instance, by_site=True))
    (costs,), (flows,), rng = model.costs, model.flows, np.random.default_rng(0)
    for power in 1, 2, 4, 8:
        point = rng.random(len(model.x)) * ~model.excess
        point[flows.rows.z] **= power
        point[costs.delays.unbounded] = 0.0
        model.separate(point, rounded=False)
    cuts, checked = Rows.stack(costs.rows_drawn), 0
    assert cuts.touches(model.mask([flows.rows.z])).sum() > 10
    for share in np.linspace(0, 1, 30):
        point = 1.0 * (rng.random(len(model.x)) < share) * model.x
        point[flows.rows.z] = rng.random(len(flows.rows.z)) ** 8 + 1e-9
        rates = costs.rows.chosen.reshape(-1, 3)
        point[rates[np.arange(len(rates)), rng.integers(3, size=len(rates))]] = 1.0
        if model.separate(point):
            assert cuts.violation(point).max() < 1e-7
            checked += 1
    assert checked > 15
