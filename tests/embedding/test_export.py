import csv
import dataclasses
import re
import signal

import highspy
import pytest

import kcn_pyomo as kcn
from tests import cases

SIZED = kcn.generate("sndlib/polska", items=8, requests=30, capacity=2, size_sigma=1, latency=True)
CURRENT = kcn.solve(SIZED, "random", bound=False).placement
PINNED = {node: items[:1] for node, items in list(CURRENT.items())[:2]}


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize(
    ("instance", "cost"),
    [
        (kcn.load_instance("geant"), "queue-size"),
        (kcn.load_instance("abilene"), "link-delay"),
        (cases.line(5e6, 3e6, service_rate=1e7), "delay"),
        (SIZED.replace(current=CURRENT, refill=1_500_000, pinned=PINNED), "delay"),
        (
            SIZED.replace(links=[dataclasses.replace(e, price=1e-9) for e in SIZED.links]),
            "delay + 50*price",
        ),
        (kcn.generate("sndlib/polska", items=4, requests=12, capacity=1, paths=2), "queue-size"),
    ],
    ids=["geant", "abilene", "fast links", "refill", "price", "routes"],
)
def test_highs_alone_finds_the_optimum_in_the_file(tmp_path, suffix, instance, cost):
    written = kcn.export_model(instance, tmp_path / f"model.{suffix}", cost=cost)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.readModel(str(tmp_path / f"model.{suffix}"))
    highs.run()
    best = kcn.solve(instance, kcn.Exact(gap=1e-7), cost=cost).cost
    lowest = best * (1 - written.tangent_error - 1e-6)
    assert lowest <= highs.getObjectiveValue() / written.objective_scale <= best * (1 + 1e-6)

    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    placement = {}
    with written.column_map.open(newline="") as file:
        for row in csv.DictReader(file):
            if values[row["column"]] > 0.5:
                placement.setdefault(row["node"], []).append(row["item"])
    assert kcn.evaluate(instance, placement, cost).cost == pytest.approx(
        best, rel=written.tangent_error
    )


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_columns_and_rows_are_named_after_nodes_and_items(tmp_path, suffix):
    items = ["/a b", "/a-b", "東京", "x" * 300]
    instance = kcn.Instance(
        [kcn.Node("Köln", 1), kcn.Node("s")],
        [kcn.Link("s", "Köln", 1)],
        [kcn.Item(item, ["s"]) for item in items],
        [kcn.Request(item, "Köln", 0.1) for item in items],
    )
    kcn.export_model(instance, path := tmp_path / f"model.{suffix}")
    names = set(re.findall(r"\w+", path.read_text("ascii")))
    assert {"x0_Koln_a_b", "x1_Koln_a_b", "x2_Koln", "r0_capacity_Koln"} <= names
    assert any(name.endswith("excess_s_Koln") for name in names)
    assert max(map(len, names)) == 80


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_a_full_disk_leaves_the_old_files(tmp_path, suffix):
    resource, instance = pytest.importorskip("resource"), kcn.load_instance("geant")
    (path := tmp_path / f"model.{suffix}").write_text("old")
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(kcn.InputError, match="full disk"):
            kcn.export_model(instance, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]
