import csv
import dataclasses
from pathlib import Path

import pytest

import kcn_pyomo as kcn
from benchmarks import hard_table
from kcn_pyomo.benchmarking import bench
from kcn_pyomo.benchmarking.bench import Record, checksum, read_table
from kcn_pyomo.benchmarking.results import write_table
from kcn_pyomo.generators.families import HARD, MAX_LOADS

pytestmark = pytest.mark.usefixtures("no_workers")


@pytest.fixture
def small_suite(monkeypatch, tmp_path):
    """The suite is the paper's path alone. Call the fixture to give it a record."""
    for name in list(HARD):
        monkeypatch.delitem(HARD, name)
    monkeypatch.setitem(HARD, "hard/path", lambda: kcn.generate("path"))
    monkeypatch.setattr(bench, "TABLE", tmp_path / "table.csv")

    def record(cost, bound):
        row = Record("hard/path", cost, bound, checksum(kcn.generate("path")))
        write_table([vars(row)], bench.TABLE)

    return record


def test_every_hard_instance_is_the_one_that_the_table_describes():
    records = read_table()
    assert {name: checksum(kcn.load_instance(name)) for name in HARD} == {
        name: record.checksum for name, record in records.items()
    }
    assert all(0 < record.lower_bound <= record.cost for record in records.values())


def test_the_bench_uses_the_table_and_says_who_beats_it(small_suite, kcn_command, tmp_path):
    small_suite(cost=0.5, bound=0.001)
    flags = "--suite hard -m greedy -m auto -o out --latex out/table.tex"
    run = kcn_command("bench", *flags.split())
    assert run.status == 0
    assert "auto beats the best known cost on hard/path: 0.00250626566 against 0.5" in run.out
    assert "greedy beats" not in run.out
    assert "hard/path & greedy" in (tmp_path / "out/table.tex").read_text()
    assert len(list((tmp_path / "out/trials").iterdir())) == 2  # no optimum was sought
    files = {"summary.csv", "ratio.png", "seconds.png", "profile.png"}
    assert files <= {file.name for file in (tmp_path / "out").iterdir()}
    with (tmp_path / "out/results.csv").open(newline="") as file:
        rows = {(r["against"], r["best_cost"], r["known_cost"]) for r in csv.DictReader(file)}
    assert rows == {("bound", "0.001", "0.5")}


def test_a_table_that_does_not_apply_is_not_used(small_suite, no_plots, tmp_path):
    small_suite(cost=0.5, bound=0.4)
    instance = kcn.load_instance("hard/path")
    slower = [dataclasses.replace(link, queue="M/D/1") for link in instance.links]
    for given, cost, words in [
        (instance.replace(links=slower), "queue-size", "checksum"),
        (instance.replace(pinned={"u": ["2"]}), "queue-size", "checksum"),
        (instance, "load", "table is for queue-size"),
    ]:
        with pytest.warns(kcn.InputWarning, match=words):
            (row,) = kcn.bench([given], ["greedy"], cost=cost, output=tmp_path)
        assert (row.against, row.known_cost) == ("optimum", None)
    with pytest.warns(kcn.InputWarning, match="below the lower bound"):
        kcn.bench([instance], [lambda instance: {"u": ["1"], "w": ["2"]}], output=tmp_path)


def test_remaking_improves_a_record_and_refuses_a_contradiction(small_suite):
    small_suite(cost=0.5, bound=0.001)
    hard_table.main([])
    record = read_table()["hard/path"]
    assert (record.cost, record.lower_bound) == pytest.approx((1 / 399, 1 / 399), rel=1e-4)
    hard_table.main(["--time-limit", "0"])
    assert read_table()["hard/path"] == record
    small_suite(cost=0.5, bound=0.4)
    with pytest.raises(kcn.SolverError, match="below the bound"):
        hard_table.main([])


def test_one_command_proves_the_bounds_again(small_suite, tmp_path):
    small_suite(cost=0.5, bound=0.001)
    hard_table.main(["--proofs", str(tmp_path / "proofs")])
    record = read_table()["hard/path"]
    assert record.proved_bound == kcn.verify(tmp_path / "proofs/path.json").lower_bound > 0.0025
    hard_table.main([])
    assert read_table()["hard/path"].proved_bound == record.proved_bound


def test_the_packaged_table_is_the_same(monkeypatch):
    in_checkout = read_table()
    monkeypatch.setattr(bench, "TABLE", Path(bench.__file__).with_name("hard.csv"))
    assert read_table() == in_checkout


def test_a_record_under_failures_is_left_out(small_suite, monkeypatch, no_plots, tmp_path):
    small_suite(cost=0.5, bound=0.4)
    monkeypatch.setitem(MAX_LOADS, "hard/path", 0.6)
    with pytest.raises(kcn.InputError, match="nothing to run"):
        kcn.bench(suite="hard", output=tmp_path)
    (row,) = kcn.bench(["hard/path"], ["greedy"], output=tmp_path)
    assert (row.against, row.known_cost) == ("optimum", None)


def test_a_hard_instance_takes_no_options():
    with pytest.raises(kcn.InputError, match="Did you mean 'hard/tata'"):
        kcn.load_instance("hard/tatta")
    with pytest.raises(kcn.InputError, match="Leave out --seed"):
        kcn.generate("hard/tata", seed=1)
