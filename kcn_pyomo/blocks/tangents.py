"""Where to draw tangents so that they miss the cost by no more than a chosen share."""

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.costs.link_costs import LinkCosts

_MOST_HALVINGS = 40


def tangent_points(
    costs: LinkCosts, top: Floats, tolerance: float, negligible: Floats
) -> tuple[Ints, Floats, float]:
    """Links and loads to draw tangents at, and their worst relative error on [0, top].

    Between two tangents the relative error peaks where they cross, so we measure it there, and
    draw another one at that load until it is small enough. Errors up to `negligible` do not count:
    a cost that is flat at zero has no finite set of tangents with a relative error under 1.
    """
    link = np.arange(len(top))
    low, high = np.zeros(len(top)), top
    links, points, worst = [link, link], [low, high], 0.0
    for halvings_left in range(_MOST_HALVINGS, -1, -1):
        left, right = costs.tangents(low, link), costs.tangents(high, link)
        turn = right.slope - left.slope
        crossing = np.divide(
            left.intercept - right.intercept, turn, out=high.copy(), where=turn > 0
        )
        crossing = np.clip(crossing, low, high)
        value = costs.value(crossing, link)
        drawn = np.maximum(*(line.intercept + line.slope * crossing for line in (left, right)))
        missed = value - drawn
        error = np.divide(missed, value, out=np.zeros(len(link)), where=missed > negligible[link])
        split = (error > tolerance) & (halvings_left > 0)
        worst = max(worst, float(error[~split].max(initial=0.0)))
        if not split.any():
            break
        link, middle = link[split], crossing[split]
        links.append(link)
        points.append(middle)
        link = np.tile(link, 2)
        low, high = np.concatenate((low[split], middle)), np.concatenate((middle, high[split]))
    return np.concatenate(links), np.concatenate(points), worst
