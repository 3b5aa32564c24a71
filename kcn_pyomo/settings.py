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
    highs_run: Rate = Rate(2e-4, 2e-7)  # to pass changes on, factorise and read the solution
    simplex_pivot: Rate = Rate(1e-5, 2e-9)
    milp_root_step: Rate = Rate(2e-3, 5e-7)  # between two calls back, before the first branching
    milp_tree_step: Rate = Rate(1e-4, 1e-7)  # likewise, after it
    propagation_rounds: int = 5  # a bound travels one row further in each
    cutting_rounds: int = 60  # for one LP; more only help one that converges slowly

    # Outer approximation
    building: Rate = Rate(5e-3, 8e-6)  # per column, as are the next two
    separating: Rate = Rate(2e-3, 1e-7)
    judging: Rate = Rate(3e-3, 2e-7)
    guessed_peak: float = 0.9  # sets the scale of a MILP while nothing stable is known
    tangent_approach: float = 8  # times nearer to a load of 1 than the last; more is ill-scaled
    rate_cut_error: float = 1e-3  # of a link's traffic; less gives more rows, and no better bound
    relaxation_error: float = 0.1  # of the gap, at which an LP has tangents enough
    big_m_to_branch: float = 1e3  # a broken row with a higher ratio is branched on, and not cut

    # Users' models
    large_model: int = 2000  # terms; in a smaller one, the MILP is solved before a dive would pay
    first_tangent_error: float = 0.05  # less makes the first LP larger, and saves few rounds
    first_pairs: int = 30  # per node; more make the first LP slower, and fewer take more rounds
    first_share: float = 2.5  # of a node's capacity, where that is known and is more
    guessed_load: float = 0.5  # of each link's peak, for the prices that choose the first pairs
    hasty_error: float = 0.02  # of the LPs for the first plan: more gives a dearer one, sooner
    hasty_gap: float = 0.1  # likewise, of its MILP
    hasty_work: float = 3.0  # after which that MILP is given up
    rough_error: float = 3e-3  # of the LP that the first dive starts from
    dive_error: float = 1e-3  # of the LPs on the way, which only guide the rounding
    dive_batch: float = 0.25  # of the fractions, fixed at once; more is quicker, and dearer
    dive_depth: int = 300
    nodes_per_dive: int = 15  # fewer find solutions sooner, and raise the bound more slowly
    packing_tie_break: float = 1e-3  # how far a pair's worth can move it up among the fractions
    placing_gap: float = 3e-3  # for caches filled anew; less takes work from the host's decisions
    placing: Rate = Rate(1.0, 5e-5)  # per column: the most work for that
    completion_gap: float = 1e-2  # to which the rest of a model is solved around a given start
    repair_gap: float = 1e-4  # of the MILPs that mend continuous greedy's rounding
    repair_rounds: int = 5  # more try more placements near it


SETTINGS = Settings()
