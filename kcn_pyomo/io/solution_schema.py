"""The former home of these names."""

from kcn_pyomo.io.solution_file import Caches as Caches
from kcn_pyomo.io.solution_file import bare_solution as bare_solution
