"""Sizes, capacities in bytes, latency, price, and choices of route."""

import re
from pathlib import Path

import pytest

import kcn_pyomo as kcn
from tests.cases import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

LINKS = (
    "from,to,bandwidth,delay_ms,price_per_GB\nO,E,8Gbps,200,0.02\nO,X,8Gbps,1,0\nX,E,8Gbps,1,0\n"
)
SIZED = "source,item,rate,size\nE,a,3,1000\nE,b,1,5000\n"
PLAIN = "source,item,rate\nE,a,3\nE,b,1\n"
REQUEST = '192.0.2.1 - - [01/Mar/2025:10:00:0{} +0000] "GET {} HTTP/1.1" {} {}\n'


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def building(demand=SIZED, links=LINKS, table="", **options):
        for name, text in (("net", links), ("demand", demand), ("table", table)):
            Path(name).write_text(text, "utf-8")
        options = {"origin": "O", "capacity": "2TB", **options}
        return kcn.build_instance(kcn.read_topology("net"), kcn.read_demand("demand"), **options)

    return building


def link(instance, source, target):
    return next(e for e in instance.links if (e.source, e.target) == (source, target))


def test_a_capacity_in_bytes_puts_everything_in_bytes(build):
    instance = build()
    assert (instance.unit, instance.sizes) == ("B", {"a": 1000, "b": 5000})
    assert set(instance.capacity.values()) == {2 * 10**12}
    used = link(instance, "O", "E")
    assert (used.service_rate, used.latency, used.price) == pytest.approx((1e9, 0.2, 0.02e-9))
    assert kcn.evaluate(instance, {}, "price").cost == pytest.approx(8000 * 0.02e-9)


def test_a_bare_number_counts_objects_and_says_that_sizes_were_not_used(build):
    with pytest.warns(kcn.InputWarning, match="differ in size.*--capacity 2TB"):
        instance = build(capacity=2, object_size="1MB")
    assert (instance.unit, instance.sizes, instance.capacity["E"]) == (None, {"a": 1, "b": 1}, 2)
    used = link(instance, "O", "E")
    assert (used.service_rate, used.latency, used.price) == pytest.approx((1000, 0.2, 0.02e-3))


def test_sizes_come_from_the_table_then_the_demand_then_the_default(build):
    demand, expected = SIZED + "E,c,1,\n", {"a": 1536, "b": 5000, "c": 7000}
    for sizes in ("table", {"a": "1.5KiB"}):
        table = "object;size (KiB)\na;1,5\n"
        assert build(demand, table=table, sizes=sizes, object_size="7kB").sizes == expected


def test_an_object_seen_only_in_a_304_gets_the_median_size(build):
    rows = [("/a", 200, 10), ("/a", 200, 4), ("/b", 200, 30), ("/c", 304, 200)]
    log = "".join(REQUEST.format(second, *row) for second, row in enumerate(rows))
    with pytest.warns(kcn.InputWarning) as notes:
        assert build(log, sources=["E"]).sizes == {"/a": 10, "/b": 30, "/c": 20}
    assert re.search("several sizes.*median, 20 bytes", " ".join(str(n.message) for n in notes))


@pytest.mark.parametrize(
    "table",
    [
        "node,capacity\nE,4.35 GB\nX,0\n",
        "site,Capacity (GB)\nE,4.35\n",
        "node;cache_size_mb\nE;4350\n",
        "node;capacity\nE;4,35GB\n",
    ],
)
def test_capacity_tables_in_bytes(build, table):
    assert build(capacity="table", table=table).capacity == {"O": 0, "E": 4_350_000_000, "X": 0}


def test_a_service_rate_still_counts_objects(build):
    with pytest.warns(kcn.InputWarning, match="mean size requested, 2,000 bytes"):
        instance = build(links="from,to\nO,E\n", service_rate=8)
    assert kcn.evaluate(instance, {}).max_load == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("route_by", "path", "delay"), [(None, "EO", 0.2), ("latency", "EXO", 0.002)]
)
def test_latency_is_part_of_the_delay_and_may_choose_the_route(build, route_by, path, delay):
    instance = build(route_by=route_by)
    assert instance.requests[0].path == tuple(path)
    assert kcn.evaluate(instance, {}, "delay").cost == pytest.approx(delay, abs=1e-5)


def test_each_direction_keeps_its_own_latency(build):
    instance = build(
        links="from,to,speed,latency\nO,E,1Gbps,3ms\nE,O,1Gbps,0ms\n", route_by="latency"
    )
    assert [e.latency for e in instance.links] == [0.003, 0]


def test_paths_and_nearby_add_alternatives(build):
    assert [list(a["path"]) for a in build(paths=2).alternatives] == [["E", "X", "O"]]
    assert [list(a["path"]) for a in build(nearby=1, route_by="latency").alternatives] == [
        ["E", "X"]
    ]


def test_a_routing_cost_is_followed_unless_hops_are_asked_for(build):
    links = "from,to,bandwidth,cost\nO,E,1Gbps,100\nO,X,1Gbps,1\nX,E,1Gbps,1\n"
    assert build(links=links).requests[0].path == tuple("EXO")
    assert build(links=links, route_by="hops").requests[0].path == tuple("EO")


def test_a_parallel_link_with_no_bandwidth_takes_the_default(build):
    options = {"links": "from,to,bandwidth\nO,E,8Mbps\nO,E,\n", "capacity": 1, "object_size": "1MB"}
    instance = build(PLAIN, default_bandwidth="800Mbps", **options)
    assert (instance.links[0].service_rate, instance.meta) == (101, {"links_with_default_rate": 1})
    with pytest.warns(kcn.InputWarning, match="count as 0: E - O"):
        assert build(PLAIN, **options).links[0].service_rate == 1


def test_a_speed_in_a_links_label_becomes_its_rate(build):
    nodes = 'node [ id 0 label "O" ] node [ id 1 label "E" ]'
    gml = f'graph [ {nodes} edge [ source 0 target 1 LinkLabel "45 Mbps" ] ]'
    assert build(PLAIN, gml, capacity=1, object_size="1MB").links[0].service_rate == 5.625


def test_a_mistyped_item_among_the_servers_is_noted(build):
    with pytest.warns(kcn.InputWarning, match="no row matches.*'A'. Did you mean 'a'"):
        build(servers="table", table="item,server\nA,X\n")


def test_a_cdns_own_sites_give_way_to_the_sources_named(build):
    log = "#Fields: time x-edge-location cs-uri sc-bytes\n9:00 FRA2 /a 5\n9:01 LAX1 /a 5\n"
    with pytest.warns(kcn.InputWarning, match="--source took their place"):
        assert [(r.source, r.rate) for r in build(log, sources=["E"]).requests] == [("E", 1 / 30)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"demand": PLAIN}, "2 item.*no size.*--sizes.*--object-size"),
        ({"demand": SIZED + "E,c,1,-4\n"}, "line 4.*--size-column none"),
        ({"capacity": "2Tb"}, "bits or bytes"),
        ({"capacity": "1.5"}, "whole number of objects, a size such as 2TB"),
        ({"capacity": "-1GB"}, "0 or more"),
        ({"capacity": 2, "sizes": {"a": 1}}, "counts objects, but --sizes"),
        ({"capacity": "table", "table": "node,capacity\nE,1GB\nX,5\n"}, "'X' counts objects"),
        ({"sizes": "table", "table": "item,size\na,0\n"}, "line 2: a size is from 1 byte"),
        ({"sizes": "table", "table": "item,size\na,1.5\n"}, "line 2.*must be whole"),
        ({"sizes": "table", "table": "item,size\na,1\na,2\n"}, "line 3.*another size"),
        ({"sizes": {"a": -1}}, r"sizes\['a'\].*not a size"),
        ({"links": "from,to,speed\nO,E,1Gbps\n", "route_by": "latency"}, "--latency-column"),
        ({"links": "from,to,speed,latency\nO,E,1Gbps,3\n"}, "--latency-unit"),
        ({"route_by": "latnecy"}, "Did you mean 'latency'"),
        ({"paths": 0}, "--paths"),
        ({"sources": ["X"]}, "names its own sources"),
    ],
)
def test_what_is_wrong_names_its_option(build, options, words):
    with pytest.raises(kcn.InputError, match=words):
        build(**options)


def test_items_by_zipfs_law_from_each_sites_traffic(kcn_command):
    Path("net").write_text(LINKS)
    Path("sites").write_text("site,requests per min\nE,660\nX,1320\nTotal,1980\n")
    command = ["import", "net", "--demand", "sites", "--origin", "O", "-o", "i.json"]
    command += ["--object-size", "1MB", "--capacity", "2MB"]
    assert kcn_command(*command, "--items", 3, "--zipf", 1).status == 0
    rates = {(r.source, r.item): r.rate for r in kcn.read_instance("i.json").requests}
    law = {"1": 6, "2": 3, "3": 2}
    assert rates == pytest.approx(
        {(s, i): n * law[i] for s, n in (("E", 1), ("X", 2)) for i in law}
    )
    assert "give --items and --zipf" in kcn_command(*command).err
    assert "go together" in kcn_command(*command, "--items", 3).err
    assert "Lower --items" in kcn_command(*command, "--items", 2 * 10**7, "--zipf", 1).err


def test_the_sample_with_a_log_for_each_site(kcn_command):
    sample = ROOT / "instances/sample"
    logs = [f"--demand={site}={sample}/monday/{site}.log.gz" for site in ("Lyon", "Milan")]
    options = ["--origin", "Frankfurt", "--capacity", "200MB", "-o", "i.json"]
    run = kcn_command("import", sample / "backbone.csv", *logs, *options)
    assert "combined format" in run.out
    assert "--route-by latency" in run.out
    assert "--forecast" in run.err
    assert {request.source for request in kcn.read_instance("i.json").requests} == {"Lyon", "Milan"}
    assert "192.0.2" not in Path("i.json").read_text("utf-8") + run.out
