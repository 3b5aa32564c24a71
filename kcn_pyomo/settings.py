"""Every tuned number of the solver, each with what it trades.

None of them can make a result wrong: they change how soon a gap closes. Tolerances on which the
validity of a bound rests are not tuned, and stand beside the code that needs them.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Rate(NamedTuple):
    """The work of one operation, fitted to one core's seconds: for the call, and per element."""

    call: float
    element: float

    def of(self, elements: float) -> float:
        return self.call + self.element * elements


@dataclass(frozen=True)
class Settings:
    # Arrays
    part_size: int = 250_000  # elements to a thread; fewer fit its cache, but spend more in Python
    sort_by_node_from: int = 100  # pairs per node; from here a loop over nodes beats one sort

    # Whole knapsacks
    knapsack_rounds: int = 30  # more tighten the bound of a cache with many large items
    filling_rounds: int = 10  # the same, where only the filling is wanted
    careful_rounds: int = 6  # until the large items are tried, others only multiply the subsets
    subsets: int = 2000  # that go on to the next round; more tighten the bound, and take longer
    subsets_per_node: int = 4  # likewise, besides
    knapsack_gap: float = 1e-5  # of a node's score, at which its search ends
    packings: int = 24  # that a node remembers; more project better, and take longer
    packing_moves: int = 3  # Frank-Wolfe steps in one projection
    steps_per_packing: int = 8  # fewer follow the prices sooner; a new one takes ten steps' time
    projection_tolerance: float = 1e-4  # of a node's room; a finer one takes more Newton steps

    # PDHG. Halving or doubling any of these changes the number of steps needed by little.
    scaled_steps_from: int = 20_000  # terms; scaling by the multipliers pays only in long runs
    least_step_scale: float = 0.07  # of a term's weight; less is quicker for popular items only
    route_pace: float = 0.6  # shares moved for a unit of relative price; at 2, routes oscillate

    # HiGHS. Its work is per row, column and nonzero of the model.
    highs_run = Rate(2e-4, 2e-7)  # to pass changes on, factorise and read the solution
    simplex_pivot = Rate(1e-5, 2e-9)
    milp_root_step = Rate(2e-3, 5e-7)  # between two calls back, before the first branching
    milp_tree_step = Rate(1e-4, 1e-7)  # likewise, after it
    propagation_rounds: int = 5  # a bound travels one row further in each
    cutting_rounds: int = 60  # for one LP; more only help one that converges slowly


SETTINGS = Settings()
