"""Loads that come from the user's own expressions, in place of a LoadBlock."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from kcn_pyomo.network.arrays import Floats
from kcn_pyomo.network.links import LinkTable


class GivenLoads:
    """Answers what a LinkCostBlock asks of a LoadBlock. Links that are left out are idle."""

    def __init__(self, links: LinkTable, loads: Mapping[tuple[Any, Any], Any], zero: Any) -> None:
        self._loads = {links.position(*ends): load + zero for ends, load in loads.items()}
        self._zero = zero
        self._base = np.zeros(len(links))
        self._varying = np.isin(np.arange(len(links)), list(self._loads))
        self._peak = np.where(self._varying, np.inf, 0.0)

    def _expression(self, link: int) -> Any:
        return self._loads.get(link, self._zero)

    def _ceiling(self, link: int, factor: float) -> float:
        return 1.0

    def _settle(self) -> tuple[Floats, bool]:
        load = np.zeros(len(self._base))
        load[list(self._loads)] = [pyo.value(expression) for expression in self._loads.values()]
        return np.maximum(load, 0.0), False
