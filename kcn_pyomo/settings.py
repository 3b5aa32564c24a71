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


@dataclass(frozen=True, eq=False, repr=False)  # with so many fields, those would slow the start
class Settings:
    # Arrays
    part_size: int = 125_000  # elements to a thread; fewer fit its cache, but spend more in Python
    distance_cells: int = 4_000_000  # in a batch of shortest paths; more take more memory
    parts_per_thread: int = 2  # at least, as starting one takes about as long as a part
    # Seconds in Python, after which loops are loaded from disk, or one is compiled, per function.
    loading: float = 0.1  # less makes more small commands wait for Numba,
    compiling_a_loop: float = 0.3  # and more first runs for the compiler
    interpreting: float = 5e-6  # the seconds that an element is expected to take there

    # Whole knapsacks
    # The most steps for a node, and the share of its score at which its search ends.
    filling: tuple[int, float] = (5000, 3e-4)  # more fill the room better
    bounding_knapsack: tuple[int, float] = (200_000, 1e-6)  # more tighten the bound
    idle_rounds: int = 8  # that a mix keeps an unused column; more slow its steps
    packing_moves: int = 3  # Frank-Wolfe steps in one projection
    steps_per_packing: int = 8  # fewer follow the prices sooner; a new one takes ten steps' time
    projection_tolerance: float = 1e-4  # of a node's room; a finer one takes more Newton steps

    # PDHG. Halving or doubling any of these changes the number of steps needed by little.
    scaled_steps_from: int = 20_000  # terms; scaling by the multipliers pays only in long runs
    least_step_scale: float = 0.07  # of a term's weight; less is quicker for popular items only
    route_pace: float = 0.6  # shares moved for a unit of relative price; at 2, routes oscillate
    price_pace: float = 0.3  # the share of the way to its load that a link's tangent first moves
    steps_to_half_pace: int = 100  # more follow the loads for longer, and oscillate more
    steps_per_rescaling: int = 5  # each takes half a step
    knapsack_pace: float = 0.1  # of the multipliers on knapsacks; x moves that much faster
    steps_per_bound: tuple[int, int] = (10, 50)  # on fractions and on knapsacks; fewer stop sooner
    comfortable_load: float = 0.95  # where overloaded links are first priced; higher is too steep
    # Prices that rose while the iterate was overloaded take long to fall. They start afresh once it
    wound_up: float = 10.0  # is stable and their bound is this many times its cost under 0
    price_steps: int = 300  # for the value of storage: prices settle later than the bound does

    # The working set. It keeps a pair that is worth a share of the price of its room: a lower share
    # takes longer for each step, and a higher one more changes of the set.
    working_set_from: int = 50_000  # terms; below this, a step on all takes a millisecond or two
    first_working_share: float = 0.7
    working_share: tuple[float, float] = (0.8, 0.5)  # on fractions, and on knapsacks
    held_back: float = 0.05  # the share of the gap that pairs outside must cost, to come back
    worth_shrinking: float = 0.7  # the set is made anew if it would have under this share
    worth_pricing: float = 0.1  # the share of the gap that a rounding may leave, to be evaluated

    # The penalty
    penalties: tuple[float, float] = (0.005, 4.0)  # first and last, in prices of a pair's room
    penalty_fixings: int = 8  # times that decided pairs are dropped; each takes a few steps' time
    decided: float = 0.03  # the share by which a whole pair's worth must differ from that price

    # Filling, greedy and local search
    # Each takes a pass. Nodes of one wave may pick the same items, which further ones mend.
    filling_waves: tuple[int, int] = (4, 3)
    least_used: float = 0.2  # of the copies, or slower local search takes over from the waves
    reroutings: int = 4  # while the last room is filled; each takes an LP
    smallest_pool: int = 1024  # of greedy's candidates; more take fewer passes, and longer ones
    pools_per_pass: int = 200  # likewise, on a large instance
    pools_per_shortlist: int = 8  # more sort the candidates less often, and in longer lists
    sample_cells: int = 40_000  # in a batch of samples; larger ones lose half to page faults
    local_search_terms: int = 300_000  # beyond this it keeps to what a penalty left undecided
    sweeps: int = 20  # at most; later ones seldom gain
    sweep_gain: float = 0.05  # a sweep that saves under this share of the aim is the last,
    sweep_gap: float = 0.1  # or of this share of the gap, if that is more
    local_chords: int = 12  # on either side of a link's load; more are truer, and slower
    chord_gap: float = 1e-5  # the error of the nearest; less lets smaller swaps pay
    # After a kick: the most caches that respond, and the effort for the knapsack of each. One
    # responds if an item is so near to the price of its room, and has moved by so much of that.
    responses: tuple[int, tuple[int, float], float, float] = (100, (2000, 1e-4), 0.1, 0.02)
    kick_heat: float = 0.15  # the share of a cache's part of the gap that a first kick may lose
    kick_floor: float = 0.02  # the chance of a pair on which the relaxation agrees, beside 1 if not
    kicked_share: float = 0.75  # of the price of its room, that a pair must be worth to take part
    kicks_per_pair: int = 30  # in one run, at most; more only repeat themselves
    cooling: float = 0.05  # the share of a run at one heat; less takes more tables of chords
    kicking_run: float = 0.1  # work between two looks at the clock
    # With unequal sizes and with equal ones, where a penalty leaves little for kicks to find: the
    # share of a penalty's work that follows it as kicks, and the hope of their own stage.
    kicks_after_penalty: tuple[float, float] = (0.3, 0.0)
    kicks_hope: tuple[float, float] = (0.5, 0.05)
    dive_kicks: float = 12.0  # sweeps' worth; more find what a dive missed, and put off the next
    first_kicks: float = 8.0  # sweeps' worth, in the shortest run

    # Routing a placement
    routed_exactly: int = 20_000  # options; for more, a routing well within the gap will do:
    routing_gap: float = 0.02  # within this share of it
    routing_rounds: int = 200  # at most; it binds only near saturation
    new_columns: tuple[float, float] = (1.5, 0.5)  # per row and round, for a peak and for a cost,
    column_growth: float = 0.1  # and per old one; more make fewer rounds, and longer ones
    tie_power: int = 4  # of the loads, by which paths of no price are told apart; 2 to 6 do alike
    chords: int = 10  # on either side of a link's load; more are truer, and slower
    grace: float = 1.0  # seconds past the time limit, to fill the caches and to route

    # Any route. With latency, each size has its own paths: more sizes are truer, and slower.
    sizes_routed: tuple[int, int] = (8, 64)  # the least and the most that get their own, so as to
    legs: int = 30_000  # make about this many over all sources and nodes
    path_pace: float = 0.3  # as route_pace, among the paths of a leg

    # Dantzig-Wolfe. A pace is the share by which a price rises for an excess of 1: more meets the
    # limits in fewer rounds, and makes each mix harder to settle.
    item_gaps: tuple[float, float] = (1e-5, 1e-3)  # tolerances are for an aim between these
    pair_pace: float = 0.2
    rent_pace: float = 3.0
    limit_pace: float = 30.0
    ramp: tuple[float, float] = (0.2, 0.075)  # of the pace, added each round: by room, and by pair
    least_rent: float = 0.25  # of the mean, added to each, so that a price of 0 can move
    least_pair_price: float = 0.6  # of its room's; more is quicker to price, and starts lower
    mixing_sweeps: int = 60  # more settle the prices of a round, and take longer than to price
    pricing_slack: float = 0.125  # of the gap, that the items' bounds may be off by
    pricing_steps: int = 50_000  # for each knapsack; more tighten the bound, and slow each round
    master_gap: float = 0.2  # of the gap, at which column generation ends
    root_rounds: int = 30  # at most; more tighten every branch, and put them off
    branch_rounds: int = 6  # more give tighter branches, and fewer of them
    whole: float = 1e-3  # a mix this near to 0 or 1 is not worth a branch
    dive_share: float = 0.15  # of the fractions, fixed at once; more is quicker, and dearer
    location_steps: int = 8  # subgradient steps between two fixings
    location_slowing: float = 0.8  # of the pace, after a step that did not lower the bound
    momentum: float = 0.5  # more crosses flat ground sooner, and overshoots
    rounds_before_splits: int = 2  # more fix more sites first, and delay the bound
    location_rounds: int = 40  # at most; more tighten the hardest items only
    most_savings: int = 1_000_000  # problems with more are not split further, to save memory

    # Branch and bound
    branch_steps: int = 100  # of PDHG; more give tighter branches, and fewer of them
    branch_age: int = 200  # steps; links' prices slow down with age, and a branch has far to go
    splits_per_dive: int = 6  # fewer find placements sooner, and raise the bound more slowly
    dive_steps: int = 300  # of the penalty, in a dive; more are slower, and cheaper
    tree_terms: int = 10_000_000  # over the open branches, for about a gigabyte

    # Stability: PDHG on a power of the loads. Each run doubles the power, and the steps.
    peak_power: int = 8  # a higher one is nearer to the peak, and needs more steps
    peak_steps: int = 100  # in the first run
    peak_runs: int = 7  # a power of over 512 gains nothing in floating point

    # Proofs
    proof_margin: float = 0.2  # of the gap: kept for rounding, and for sub-trees that stop short
    rounding_share: float = 0.05  # of what is to spare; more writes fewer digits
    subtree_share: float = 0.75  # likewise; more makes the sub-trees smaller
    far_above: float = 2.0  # a cost so many times a bound is not worth drawing cuts or scaling for
    least_rise: float = 1e-6  # of the best, so that a pair with one idle side still has a score
    least_doubt: float = 0.01  # more splits an item's tree on large savings that look decided
    proof_reserve: float = 0.3  # of a time limit, for writing and checking
    proof_work: float = 30.0  # for the same, at most; more lets trees grow, and makes checks slower
    loose_lp_terms: int = 2000  # with sizes or routes, other bounds beat the LP's beyond this
    subtree_depth: int = 120  # of a knapsack's or an item's tree; more prove more, and take longer
    proof_location_rounds: int = 4  # of subgradient steps before an item's case is split
    proof_cutting_rounds: int = 40  # on the LP of one branch
    steepening: float = 16.0  # the most by which a cut is steeper than its link's others
    strong_branches: int = 24  # new pairs tried before a split; more make the tree smaller

    # Failures
    limit_gain: float = 20.0  # a limit has no cost to warn of it, so its multiplier moves faster
    limit_steps: tuple[int, ...] = (40, 40, 60, 100)  # of PDHG, first of all, for those to settle
    # Past a limit, local search first pays this many of its multiplier, and then so much more.
    limit_penalty: tuple[float, float] = (3.0, 2.0)
    least_limit_price: float = 0.01  # of the highest price, where the multiplier is 0
    limit_sweeps: int = 40  # besides the usual ones, while that penalty grows
    limits_per_round: tuple[int, int] = (30, 5)  # paths, routes; more make fewer, slower rounds
    worth_repairing: float = 0.5  # the share of the gap that a plan past a limit may leave
    plain_solve: Rate = Rate(2.0, 1e-5)  # the most work for the optimum that need not survive
    plain_share: float = 0.25  # and its share of a limit on work or time
    least_peak: Rate = Rate(0.3, 2e-5)  # per request of a limit, for the safest placement

    # The schedule
    growth: float = 0.5  # a run's work over its stage's so far; more decides less, and overshoots
    hope: float = 0.3  # more tries new stages sooner
    least_share: float = 0.003  # what a stage that finds nothing is counted as finding
    memory: float = 0.25  # the weight of a stage's earlier runs, beside its last
    fair_trial: int = 3  # runs, before a stage can be left
    # The share of the gap under which a stage is left: by `relax`, and by a heuristic's bound.
    patience: tuple[float, float] = (0.01, 0.05)
    bound_gap: tuple[float, float] = (0.01, 1e-3)  # its aim: a share of the gap, or if large this
    pdhg_steps: int = 20  # in the shortest run
    settled: float = 4.0  # PDHG slows down once it has under 1 / this of the gap to gain
    settling_steps: int = 60  # before which no other stage is worth a try
    knapsack_hope: float = 10.0  # times what whole knapsacks add to the bound before any step
    knapsack_steps: int = 150  # in the shortest run; fewer leave too few packings to mix
    steps_before_items: tuple[int, int] = (130, 400)  # worth of work that each root is taken for
    sized_items_hope: float = 0.05  # of Dantzig-Wolfe with unequal sizes; more tries it sooner
    penalty_steps: int = 50  # in its first run; fewer are quicker, and dearer
    nearly_closed: float = 5.0  # aims from the bound; from there a short penalty often closes it
    penalty_growth: float = 3.0  # of its steps; a slower penalty finds what a quicker one did not
    first_splits: int = 3  # in the shortest run; more put the tree off
    lp_terms: int = 20_000  # beyond this, PDHG and sorting beat an LP in HiGHS
    worth_rebuilding: float = 0.6  # the MILP is built anew if fixing leaves under this share
    least_milp_run: float = 4.0  # work; a run that is cut short is mostly lost
    milp_growth: float = 2.0  # so each is much longer than the last
    trifle: float = 0.15  # work; greedy runs first if it takes less
    greedy_gap: float = 1e-3  # and else last, if it could still gain this much

    # What operations take. An element is a term, unless another is named.
    compiling: Rate = Rate(2e-3, 1.5e-7)
    evaluating: Rate = Rate(3e-4, 3e-7)  # per request
    failing: Rate = Rate(1.5e-3, 5e-8)  # per request, for one failure
    restricting: Rate = Rate(2e-3, 5e-8)
    bounding: Rate = Rate(2e-4, 4e-8)  # and any other few passes over the terms
    stepping: tuple[Rate, Rate] = Rate(1.3e-4, 1.7e-8), Rate(1.5e-4, 2.2e-8)  # paths, routes
    packing: Rate = Rate(5e-5, 1e-7)  # per pair
    knapsack_step: float = 8e-9
    look: float = 3e-9  # at one stream, in local search
    mixing: Rate = Rate(2e-4, 2e-9)  # per entry of a column, in each sweep
    sweeping: Rate = Rate(2e-3, 4e-7)  # to set a local search up
    tabling: Rate = Rate(3e-4, 6e-7)  # per row, for its chords
    swapping: Rate = Rate(1.5e-4, 5e-8)  # per load that a node's pairs can remove
    routing: Rate = Rate(2e-3, 3e-8)
    routing_round: Rate = Rate(2e-3, 1e-7)
    path_pricing: Rate = Rate(6e-4, 1.5e-7)  # per link of each tree of shortest paths
    pricing: Rate = Rate(2e-3, 1.5e-8)
    locating: Rate = Rate(1e-3, 1e-7)  # per saving
    lp_leaf: Rate = Rate(6e-3, 5e-7)
    checking: Rate = Rate(8e-3, 6e-6)  # a leaf of a proof, written and checked
    subtrees: Rate = Rate(0.0, 6e-5)  # and the trees of its knapsacks or items, per term
    subtree_level: float = 1.5e-5  # for a pair or a saving, in each level of those
    # Estimates, by which a stage is first scheduled
    greedy: Rate = Rate(3e-3, 5e-7)
    milp: Rate = Rate(0.025, 5e-6)
    loose_milp: Rate = Rate(0.025, 4e-7)  # per term squared: with sizes or routes its LP is weak

    # HiGHS. Its work is per row, column and nonzero of the model.
    highs_run: Rate = Rate(2e-4, 2e-7)  # to pass changes on, factorise and read the solution
    simplex_pivot: Rate = Rate(1e-5, 4e-9)
    milp_root_step: Rate = Rate(2e-3, 5e-7)  # between two calls back, before the first branching
    milp_tree_step: Rate = Rate(1e-4, 1e-7)  # likewise, after it
    milp_grace: float = 0.5  # seconds for which a MILP that was told to stop is waited for
    polling: float = 0.02  # seconds between looks at the clock, while a solver runs
    unit_sweeps: int = 60  # a column's unit travels one row further in each
    propagation_rounds: int = 5  # a bound travels one row further in each
    cutting_rounds: int = 60  # for one LP; more only help one that converges slowly

    # Outer approximation
    building: Rate = Rate(5e-3, 8e-6)  # per column, as are the next two
    separating: Rate = Rate(2e-3, 1e-7)
    judging: Rate = Rate(3e-3, 2e-7)
    guessed_peak: float = 0.9  # sets the scale of a MILP while nothing stable is known
    grid_divisors: int = 100  # of a link's least request, tried as the step of a grid of loads,
    grid_parts: int = 1000  # if it has fewer distinct requests; more find more grids, more slowly
    tangent_halvings: int = 40  # of a block's range of loads; more go below a float's digits
    most_tangents: int = 50  # per queue, over the root of the error; more only take memory
    # The MILP of `exact`. More tangents make each solve slower, and fewer take more solves.
    first_tangents: tuple[float, ...] = (0, -0.3, -1, 0.1, 0.4, 1)  # of the way down or up,
    first_tangents_up_to: float = 0.99  # from the expected load to the least or to this
    nearby_tangents: tuple[int, ...] = (-5, -3, -2, -1, 1, 2, 3, 5)  # requests from the best's load
    tangents_apart: tuple[float, float] = (0.01, 0.003)  # of the headroom, at least, for each kind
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
    hasty_rounds: int = 4  # likewise, of cuts
    # A dive's error in its LPs, and the share of the fractions that it fixes at once. More of
    # either is quicker, and gives dearer solutions.
    careful_dive: tuple[float, float] = (1e-3, 0.25)
    hasty_dive: tuple[float, float] = (5e-3, 1.0)
    dive_depth: int = 300
    diving_share: float = 0.4  # of the work; more finds solutions sooner, and bounds later
    dive_fading: float = 0.85  # what each failure in a row leaves of that; more keeps trying
    prior_gain: float = 0.3  # of its price, that a first branch is hoped to gain; more explores
    prior_weight: float = 0.01  # of that hope, beside what branches have gained
    finest_error: float = 3e-6  # of an LP; the MILP does the rest
    packing_tie_break: float = 1e-3  # how far a pair's worth can move it up among the fractions
    placing_gap: float = 3e-3  # for caches filled anew; less takes work from the host's decisions
    placing: Rate = Rate(1.0, 5e-5)  # per column: the most work for that
    completion_gap: float = 1e-2  # to which the rest of a model is solved around a given start
    shortfall_gaps: tuple[float, ...] = (0.05, 1e-4)  # of `explain`, in turn
    repair_gap: float = 1e-4  # of the MILPs that mend continuous greedy's rounding
    repair_floor: float = 0.01  # added to each fraction; more strays further, to pairs that gain
    repair_rounds: int = 5  # more try more placements near it
    dives_per_free_one: int = 4  # the others stay near the incumbent; fewer explore more
    small_purchase: float = 0.25  # fractions under this are tried at 0 all at once, to save time
    product_error: float = 4.0  # times the tangents'; less draws more long rows, for little bound
    marginal_pairs: int = 40  # in the MILP that ends a dive; more are much slower, and gain little
    marginal_work: float = 2.0  # for that MILP, at most

    # PDHG on a user's model
    first_order_model: int = 2000  # terms; in a smaller one, pivots are quick enough
    restart_steps: int = 50  # fewer adapt the step sizes sooner, and spend longer on that
    restarts: int = 2  # in a round, which ends with cuts and a bound
    restarting: Rate = Rate(4e-3, 2e-7)  # per nonzero and column
    first_order_rounds: int = 30  # for one LP; more only help one that converges slowly
    first_order_error: float = 1e-3  # the finest; the simplex method does better sooner
    first_order_dive: float = 5e-3  # the error in a dive; more is quicker, and dearer
    far_share: float = 0.1  # of the way to the cutoff, that a node's LP may be off by,
    far_gap: float = 0.1  # as long as that way is under this share
    astray: float = 0.1  # values and a bound that end this far apart go to the simplex method,
    simplex_gaps: tuple[float, float] = (1e-2, 2e-3)  # as does such a gap, if the aim is under this
    primal_pace: float = 1.2  # over the dual's; more moves the values sooner, and the bound later
    least_span: float = 0.3  # of its unit, added to a value's size, so that a 0 can move
    least_dual: float = 0.3  # likewise for a dual
    least_weight: float = 1e-9  # of all columns', that one with no price is taken to have
    first_dual: float = 0.05  # of the guess at a dual; more overshoots at first
    dual_memory: float = 0.3  # the least that a restart leaves of a dual's size
    benders_cuts: int = 30  # before the master is made anew; more are slower, and seldom bind
    nearly_whole: tuple[float, float] = (0.04, 0.005)  # under and over; more ends dives too soon
    rounding_loss: float = 0.01  # that a dive must leave for the pairs; less finishes more designs
    spare_pairs: float = 0.2  # of a cache's, shown to the simplex method besides; more are slower
    easing: float = 1e-3  # of the limits' duals; much more would change what is bought
    probe_rounds: int = 3  # in strong branching; more judge better, and take longer
    probed_within: float = 0.42  # of a half; a binary further out seldom moves both bounds


SETTINGS = Settings()
