"""The one Pyomo formulation: the placement, the loads it causes and what those loads cost.

Start with `network.py`, which joins the other three blocks. Their many rows are stated once, as
matrices. `deferred.py` shows those to Pyomo when it asks, and `milp/` hands them to our own engine.
"""

import importlib

# Whoever has a block can ask Pyomo for the solver "kcn". No block uses anything of that module.
importlib.import_module("kcn_pyomo.embedding.pyomo_plugin")
