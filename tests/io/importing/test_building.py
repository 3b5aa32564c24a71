import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kcn_pyomo as kcn
from kcn_pyomo.io.text.units import bits_per_second, exact_size
from tests.io.topologies.test_topologies import GML

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "servers.csv").write_text("Item;Server\na;Bonn#1\na;2\n")
    (tmp_path / "slots.csv").write_text("node,capacity\nBonn#1,2\n")

    def building(demand="source,item,rate\nKöln,a,1\n0,a,2\n", topology=GML, **options):
        (tmp_path / "net").write_text(topology, "utf-8")
        (tmp_path / "demand.csv").write_text(demand, "utf-8")
        options = {"origin": "Bonn#2", "object_size": "2MB", "service_rate": 5, **options}
        return kcn.build_instance(
            kcn.read_topology("net"), kcn.read_demand("demand.csv"), **options
        )

    return building


def test_bandwidths_defaults_servers_and_capacities(build):
    instance = build(servers="servers.csv", capacity="slots.csv", capacity_attribute="slots")
    assert {link.service_rate for link in instance.links} == {3e9 / 16e6, 5}
    assert instance.meta == {"links_with_default_rate": 1}
    assert instance.servers == {"a": ("Bonn#1", "Bonn#2")}
    assert list(instance.capacity.values()) == [3, 2, 0, 0]
    assert [(r.rate, r.path) for r in instance.requests] == [(3, ("Köln", "Bonn#1"))]


def test_each_direction_keeps_its_own_bandwidth(build):
    instance = build(
        "source,item,rate\nu,a,1\n", "from,to,speed\nu,v,16Mbps\nv,u,32Mbps\n", origin="v"
    )
    assert [(e.source, e.service_rate) for e in instance.links] == [("u", 1), ("v", 2)]


def test_a_log_with_no_source_is_spread(build):
    instance = build("time,item\n0,a\n1,a\n", sources=["Köln", "Bonn#1"])
    assert [(r.source, r.rate) for r in instance.requests] == [("Köln", 1), ("Bonn#1", 1)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"service_rate": None}, r"1 link\(s\).*--service-rate"),
        ({"service_rate": None, "object_size": None}, "--object-size"),
        ({"origin": None}, "no server: 'a'.*--origin"),
        ({"origin": "Sylt"}, "demand.csv, line 2.*disconnected"),
        ({"demand": "source,item,rate\nKöln,a,1\nKoln,a,1\n"}, "line 3.*Did you mean 'Köln'"),
        ({"demand": "time,item\n0,a\n1,a\n"}, "--source"),
        ({"topology": "from,to,bandwidth\nu,v,10\n"}, "--bandwidth-unit"),
        ({"capacity_attribute": "room"}, "one of:.*slots"),
        ({"object_size": "2Mb"}, "bits or bytes"),
    ],
)
def test_what_is_missing_names_its_option(build, options, words):
    with pytest.raises(kcn.InputError, match=words):
        build(**options)


def test_units():
    speeds = [
        bits_per_second(text) for text in ("10Gbps", "10 GBPS", "1.25GB/s", "10G", "1e4 Mbit/s")
    ]
    assert speeds == [1e10] * 5
    assert [exact_size(size) for size in ("2MB", "2mb", "16Mbit", 2e6)] == [2e6] * 4
    assert exact_size("1KiB") == 1024


labels = st.text("=+-@' ,;\"#aé1\t", min_size=1, max_size=5).filter(str.strip)


@given(labels, st.lists(labels, min_size=1, max_size=4, unique=True))
def test_labels_stay_text_in_a_spreadsheet_and_come_back(tmp_path, node, items):
    instance = kcn.Instance([kcn.Node(node, 9)], [], [kcn.Item(i, [node]) for i in items], [])
    kcn.write_placement({node: items}, tmp_path / "p.csv")
    with (tmp_path / "p.csv").open(encoding="utf-8", newline="") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.strip()[0] in "=+-@"]
    assert kcn.read_placement(tmp_path / "p.csv", instance) == {node: items}


def test_a_placement_fits_an_instance_whose_names_have_their_accents_apart(tmp_path):
    node, item = "Ko\u0308ln", "cafe\u0301"
    instance = kcn.Instance([kcn.Node(node, 1)], [], [kcn.Item(item, [node])], [])
    (tmp_path / "p.csv").write_text("node,item\nKöln,café\n", "utf-8")
    assert kcn.read_placement(tmp_path / "p.csv", instance) == {node: [item]}
