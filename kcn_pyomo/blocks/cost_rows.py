from kcn_pyomo.blocks.queues import FAINTEST as FAINTEST
from kcn_pyomo.blocks.queues import HIGHEST_PLAIN_LOAD as HIGHEST_PLAIN_LOAD
from kcn_pyomo.blocks.queues import STEEPEST as STEEPEST
from kcn_pyomo.blocks.queues import CostRows as CostRows
from kcn_pyomo.blocks.queues import spread_tangents as spread_tangents
