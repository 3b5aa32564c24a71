"""The strong form of a choice of service rate, as cuts.

A link whose faster rates are chosen to a fraction y could send them most of its traffic, and so buy
speed at a discount. In truth they carry y of each request at most. So for any set S of its terms,

    traffic at those rates <= sum over S of B[t] * z[t] + y * (the rest of the link's peak)

and the tightest S is that of the terms with z < y.
"""

import numpy as np

from kcn_pyomo.arrays import Floats
from kcn_pyomo.blocks.cost_rows import CostRows
from kcn_pyomo.engine.rows import Rows
from kcn_pyomo.milp.flows import Flows

_UNDECIDED = 1e-6  # a y nearer to 0 or 1 breaks no such row
_LEAST_EXCESS = 1e-3  # of a link's traffic; a lower one gives more rows, and a bound no better


def rate_cuts(rows: CostRows, flows: Flows, point: Floats, error: float) -> Rows:
    """Those that the point breaks by over this share of a link's traffic, which `flows` give."""
    queues, cuts, row = rows.queues, [], np.zeros(1, dtype=np.int64)
    traffic = queues.max_load / queues.load_factor  # at a scaled load of 1
    for link, rates in queues.offers.items():
        fastest_first = np.array(queues.of_link(link))[np.argsort(rates)[::-1]]
        terms, parts = flows.block.load_parts(link)
        z, base = flows.rows.z[terms], float(flows.compiled.base_load[link])
        for count in range(1, len(rates)):
            fast = fastest_first[:count]
            y = float(point[rows.chosen[fast]].sum())
            if not _UNDECIDED < y < 1 - _UNDECIDED:
                continue
            low = point[z] < y
            cut = Rows.of(
                1,
                (row, rows.load[fast], traffic[fast]),
                (row, z[low], -parts[low]),
                (row, rows.chosen[fast], -(base + float(parts[~low].sum())) * (1 + 1e-12)),
                upper=0.0,
            )
            if cut.violation(point)[0] > max(error, _LEAST_EXCESS) * (base + parts @ point[z]):
                cuts.append(cut)
    return Rows.stack(cuts)
