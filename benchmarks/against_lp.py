"""At 100,000 request classes: `relax` beside PDLP and HiGHS on the LP, greedy and cgt."""

import highspy
import numpy as np
from scipy import sparse

import kcn_pyomo as kcn
from benchmarks import pdlp
from benchmarks.families import family
from benchmarks.measure import header, in_child, row, timed
from kcn_pyomo.algorithms.core.search import Search
from kcn_pyomo.arrays import Floats
from kcn_pyomo.budget import Budget

LP_TIME_LIMIT = 60.0


def lp_relaxation(search: Search, near_load: Floats, solver: str) -> tuple[float | None, float]:
    """One LP, built as arrays, with its tangents already drawn around the right loads."""
    forest = search.forest
    terms, links = forest.term_count, len(near_load)
    every, child = np.arange(terms), np.flatnonzero(forest.parent >= 0)
    own = sparse.csr_array((np.ones(terms), (every, forest.variable)), (terms, forest.size))
    parent = sparse.csr_array((np.ones(len(child)), (child, forest.parent[child])), (terms, terms))
    shape = len(forest.slots), forest.size
    at_node = sparse.csr_array((np.ones(forest.size), (forest.node, np.arange(forest.size))), shape)
    lines = [search.costs.tangents(np.minimum(near_load * f, 0.999)) for f in (0.7, 0.9, 1, 1.1)]
    one = sparse.eye_array(links)
    # Columns: x, misses, loads, costs. Every row is bounded from below.
    blocks = [
        [own, sparse.eye_array(terms) - parent, None, None],
        [-at_node, None, None, None],
        [None, -forest.matrix, one, None],
        *([None, None, -sparse.diags_array(line.slope), one] for line in lines),
    ]
    lower = np.concatenate(
        (forest.parent < 0, -forest.slots, forest.base_load, *(line.intercept for line in lines))
    )
    matrix = sparse.block_array(blocks, format="csr")
    costs = np.concatenate((np.zeros(matrix.shape[1] - links), np.ones(links)))
    highest = np.where(costs > 0, np.inf, 1.0)
    if solver == "PDLP":
        return in_child(pdlp.minimum, costs, highest, matrix, lower, LP_TIME_LIMIT)
    highs = highspy.Highs()
    for option, value in (
        ("output_flag", False),
        ("solver", solver),
        ("time_limit", LP_TIME_LIMIT),
    ):
        highs.setOptionValue(option, value)
    highs.setOptionValue("run_crossover", "off")
    highs.addVars(len(costs), np.zeros(len(costs)), highest)
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
    upper = np.full(len(lower), np.inf)
    highs.addRows(
        len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    _, seconds = timed(highs.run)
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if solved else None, seconds


def main() -> None:
    instance = family("tenth", seed=11)
    kcn.solve(kcn.load_instance("path"))
    relaxed, ours = timed(kcn.solve, instance, kcn.Relax(gap=1e-3))
    header("method", "result", "seconds", "times relax")
    row("relax", f"cost {relaxed.cost:.6g}, bound {relaxed.lower_bound:.6g}", ours, 1)
    for method in ("greedy", "cgt"):
        solution, seconds = timed(kcn.solve, instance, method, bound=False)
        row(method, f"cost {solution.cost:.6g}", seconds, seconds / ours)
    loads = [link.load for link in kcn.evaluate(instance, relaxed.placement or {}).links.values()]
    search = Search(instance, "queue-size", 1e-3, Budget())
    for solver in ("PDLP", "simplex", "ipm"):
        value, seconds = lp_relaxation(search, np.array(loads), solver)
        result = "not solved" if value is None else f"value {value:.6g}"
        row(f"LP, {solver}", result, seconds, seconds / ours)


if __name__ == "__main__":
    main()
