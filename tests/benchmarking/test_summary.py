import pytest
from matplotlib.figure import Figure

from kcn_pyomo.benchmarking.bench import measured
from kcn_pyomo.benchmarking.results import latex_table, plot_ratios, profiles, summarise, table
from kcn_pyomo.benchmarking.trials import Problem, Trial, TrialResult


def rows(costs, instance="net", known=None):
    """Runs with these costs, by method. Empty caches cost 12, and the optimum 2."""
    problem = Problem(instance, None, "queue-size")
    runs = [
        (Trial(problem, None, seed, None, method), TrialResult("feasible", cost, seconds=cost))
        for method, own in costs.items()
        for seed, cost in enumerate(own)
    ]
    return list(measured(problem, runs, 12, TrialResult("optimal", 2), known))


def test_intervals_are_students():
    several, once = summarise(rows({"several": [3, 4, 5], "once": [3]}))
    half_width = 4.303 / 3**0.5  # from a printed table of t, with 2 degrees of freedom
    assert (several["cost"], several["cost_ci95"]) == pytest.approx((4, half_width), rel=1e-3)
    assert several["ratio_ci95"] == pytest.approx(half_width / 10, rel=1e-3)
    assert several["excess_ci95"] == pytest.approx(half_width / 2, rel=1e-3)
    assert once["cost_ci95"] is None
    lines, _ = table([several, once])
    assert [line[5] for line in lines] == ["ratio", "0.800000 ± 0.248414", "0.900000"]


def test_a_method_that_failed_once_has_no_means():
    (row,) = summarise(rows({"flaky": [2, None, 2]}))
    assert (row["runs"], row["failed"]) == (3, 1)
    assert {row[k] for k in ("cost", "gain", "ratio", "worst_ratio", "excess", "seconds")} == {None}
    assert table([row])[0][1][2:4] == ["2 of 3", "failed"]


def test_the_best_known_cost_has_a_column_if_any_instance_has_one():
    lines, alignment = table(summarise(rows({"m": [3]}) + rows({"m": [3]}, "hard", known=2.5)))
    assert [line[4] for line in lines] == ["best known", "-", "2.5"]
    assert alignment == "<<>>>>>><>"


def test_a_profile_counts_failures_against_the_method():
    both = rows({"steady": [4, 3], "flaky": [None, 2.5]})
    by_cost, by_time = profiles(both, "cost"), profiles(both, "seconds")
    assert [list(column) for column in by_cost["steady"]] == [[1.5, 2], [0.5, 1]]
    assert [list(column) for column in by_cost["flaky"]] == [[1.25], [0.5]]
    assert list(by_time["steady"][0]) == [1.2, 1.6]


def test_names_stay_text_in_latex():
    text = latex_table(summarise(rows({r"\input{x}~^<|>--": [3]}, instance="[a_b] & 5% $#\n")))
    instance, method, *figures = text.splitlines()[4].split(" & ")
    assert instance == r"{[}a\_b] \& 5\% \$\# "
    assert method == (
        r"\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}"
        r"\textless{}\textbar{}\textgreater{}-{}-"
    )
    assert figures[4] == r"50.00\%"


def test_bars_are_named_by_what_tells_their_families_apart():
    axes, names = Figure().subplots(), [f"er nodes=12 items=10 requests=40 load={x}" for x in "12"]
    plot_ratios(axes, summarise(row for name in names for row in rows({"m": [3]}, name)))
    assert [label.get_text() for label in axes.get_xticklabels()] == ["load=1", "load=2"]
