"""An instance and a cost, with the loads compiled when they are first needed."""

from functools import cached_property

from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import Loads, compile_choices, compile_forest
from kcn_pyomo.formulation.coverage import Coverage
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.network.instance import Instance, tables_of


class Problem:
    def __init__(self, instance: Instance, cost: Cost) -> None:
        self.instance, self.cost_function, self.tables = instance, cost, tables_of(instance)
        self.link_costs = link_costs(self.tables, cost)
        self.meter = self._meter()
        self.costs = self.meter.row_costs(self.link_costs)  # of the compiled loads' rows
        self._coverage: Coverage | None = None

    def _meter(self) -> Meter:
        return Meter(self.tables, self.link_costs)

    @cached_property
    def forest(self) -> Forest:
        """The loads on the requests' own paths, which are what the paper's methods know."""
        return compile_forest(self.tables, self.meter).open_pairs(self.tables)

    @cached_property
    def choices(self) -> Choices | None:
        """The loads with a choice of route, if there is one."""
        if not self.tables.has_choice:
            return None
        return compile_choices(self.tables, self.meter).open_pairs(self.tables)

    @property
    def compiled(self) -> Loads:
        """The loads with every choice that there is. Bounds must come from these."""
        return self.choices or self.forest

    @property
    def coverage(self) -> Coverage:
        return self.coverage_of(self.forest)

    def coverage_of(self, forest: Forest) -> Coverage:
        """The last one is kept, as the next call is mostly for the same forest."""
        if self._coverage is None or self._coverage.forest is not forest:
            self._coverage = Coverage(forest)
        return self._coverage
