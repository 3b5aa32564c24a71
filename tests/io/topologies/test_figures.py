import json

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.topologies.figures import speed_in

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")


def table(heading, value):
    return f"from\tto\t{heading}\na\tb\t{value}\n"


def graph(*links, **others):
    edges = [{"source": "a", "target": "b", **own} for own in links]
    return json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "edges": edges, **others})


@pytest.mark.parametrize(
    ("heading", "value", "figures"),
    [
        ("delay_ms", "200", {"latency": 0.2}),
        ("latency (us)", "200", {"latency": 2e-4}),
        ("One-way delay [µs]", "200", {"latency": 2e-4}),
        ("latencyMs", "0", {"latency": 0}),
        ("LATENCYMS", "1", {"latency": 1e-3}),
        ("Link latency in seconds", "0.5", {"latency": 0.5}),
        ("delay", "10ms", {"latency": 0.01}),
        ("delay_ms", "1 s", {"latency": 1}),
        ("price_per_GB", "0.02", {"price": 2e-11}),
        ("Price ($/TB)", "$5", {"price": 5e-12}),
        ("Price (EUR / GB)", "2", {"price": 2e-9}),
        ("cost per GiB", "1", {"price": 2**-30}),
        ("usd_per_gb", "2", {"price": 2e-9}),
        ("price_per_gb_usd", "2", {"price": 2e-9}),
        ("egress $/GB", "2", {"price": 2e-9}),
        ("$/GB", "2", {"price": 2e-9}),
        ("price", "0.02 USD per GB", {"price": 2e-11}),
        ("cost", "100", {"weight": 100}),
        ("OSPF Cost", "100", {"weight": 100}),
        ("bandwidthMbps", "8", {"bandwidth": 8e6}),
        ("capacity_Mbit/s", "8", {"bandwidth": 8e6}),
        ("Capacity (Gbit/s)", "8", {"bandwidth": 8e9}),
        ("bandwidth（Mbps）", "8", {"bandwidth": 8e6}),
        ("Gbps", "8", {"bandwidth": 8e9}),
        ("speed", "2x10GE", {"bandwidth": 2e10}),
        ("speed", "STM-1", {"bandwidth": 155.52e6}),
        ("cost", "$5", {}),
        ("cost (USD)", "5", {}),
        ("price_per_Mbps", "5", {}),
        ("delays", "5", {}),
        ("egress (GB)", "5", {}),
        ("delay", "low", {}),
        ("rtt_ms", "5", {}),
    ],
)
def test_a_name_and_a_value_tell_the_role_and_the_unit(read, heading, value, figures):
    for topology in (read(table(heading, value)), read(graph({heading: value}))):
        assert topology.graph["b"]["a"] == pytest.approx(figures, rel=1e-12, abs=0)
        topology.require_units("bandwidth", "latency", "price")
        assert (f"Not used, of the links: {heading!r}." in topology.account) == (not figures)


@pytest.mark.parametrize(
    ("heading", "role", "unit", "value"),
    [
        ("latency", "latency", "ms", 0.005),
        ("delay (ticks)", "latency", "us", 5e-6),
        ("price", "price", "GB", 5e-9),
        ("Price Per Gb", "price", "GB", 5e-9),
        ("price ($/GB/month)", "price", "per TB", 5e-12),
        ("capacity (100 Mbps)", "bandwidth", "Gbps", 5e9),
    ],
)
def test_a_unit_is_never_guessed(read, heading, role, unit, value):
    text = table(heading, "5")
    bare = read(text)
    assert not {"latency", "price"} & bare.graph["a"]["b"].keys()
    assert f"--{role}-unit" in bare.account[-1]
    with pytest.raises(kcn.InputError, match=f"--{role}-unit.*--{role}-column none"):
        bare.require_units(role)
    named, unused = read(text, **{f"{role}_unit": unit}), read(text, columns={role: "none"})
    assert named.graph["a"]["b"] == pytest.approx({role: value}, rel=1e-12, abs=0)
    assert unused.graph["a"]["b"] == {}
    named.require_units(role)
    unused.require_units(role)


def test_the_account_says_what_was_used_for_what(read):
    text = "id;from;to;Capacity(kbps);delay_ms;price_per_GB;cost;owner\n"
    text += "1;O;E;8000;200;0,02;100;us\n2;O;X;1000000;1,5;;1;them\n"
    assert read(text).account == [
        "Topology: read as a table of links from 'from' to 'to'.",
        "Bandwidths of 2 of 2 links come from 'Capacity(kbps)', in kbps.",
        "Bandwidths run from 8 to 1,000 Mbps.",
        "Latencies of 2 of 2 links come from 'delay_ms', in ms.",
        "Latencies run from 1.5 to 200 ms.",
        "Prices of 1 of 2 links come from 'price_per_GB', per GB.",
        "Prices run from 0.02 to 0.02 per GB.",
        "Weights of 2 of 2 links come from 'cost'.",
        "Weights run from 1 to 100.",
        "Not used, of the links: 'id', 'owner'.",
    ]


def test_columns_can_be_named_and_units_can_stand_apart(read):
    named = read(
        table("rtt_ms\tfee", "5\t2"), columns={"latency": 3, "price": "Fee"}, price_unit="B"
    )
    assert named.graph["a"]["b"] == {"latency": 0.005, "price": 2}
    assert read("a b 1Gbps 5ms\n").graph["a"]["b"] == {"bandwidth": 1e9, "latency": 0.005}
    assert read(table("delay\tdelay_unit", "5\tms")).graph["a"]["b"] == {"latency": 0.005}
    fnss = read(graph({"delay": 5}, graph={"delay_unit": "ms"}))
    assert fnss.graph["a"]["b"] == {"latency": 0.005}
    odd = read("x,y,bw_mbps\na,b,1\n", columns={"from": 1, "to": 2})
    assert list(odd.graph.edges(data="bandwidth")) == [("a", "b", 1e6), ("b", "a", 1e6)]


def test_ndnsim_has_delays_and_takes_a_unit_for_bare_bandwidths(read):
    topology = read(
        "router\na NA 0 0\nb NA 0 1\nlink\na b 1000000 10 5ms 20", bandwidth_unit="kbps"
    )
    assert topology.graph["a"]["b"] == {"bandwidth": 1e9, "weight": 10, "latency": 0.005}


def test_an_instance_file_counts_bytes_only_if_it_says_so(read):
    link = {"service_rate": 5, "latency": 0.1, "price": 2}
    objects, sized = (read(graph(link, format="kcn-instance", unit=unit)) for unit in (None, "B"))
    assert objects.graph["a"]["b"] == {"service_rate": 5, "latency": 0.1}
    assert sized.graph["a"]["b"] == {"bandwidth": 40, "latency": 0.1, "price": 2}


def test_parallel_links_share_their_traffic_by_speed(read):
    links = [{"bw": "1Gbps", "delay": "8ms"}, {"bw": "3Gbps", "delay": "4ms"}, {}]
    assert read(graph(*links)).graph["b"]["a"] == pytest.approx(
        {"bandwidth": 4e9, "latency": 0.005, "links_without_bandwidth": 1}
    )


def test_each_direction_keeps_its_own_figures(read):
    both = read("from,to,bw,delay,price\na,b,1bps,0ms,1/B\na,b,,,\nb,a,2bps,1s,\n").graph
    assert both["a"]["b"] == {
        "bandwidth": 1,
        "latency": 0,
        "price": 1,
        "links_without_bandwidth": 1,
    }
    assert both["b"]["a"] == {"bandwidth": 2, "latency": 1, "price": 1}


@pytest.mark.parametrize(
    ("label", "mbps"),
    [
        ("45 Mbps DS-3", 45),
        ("OC-192", 9953.28),
        ("OC48c", 2488.32),
        ("OC-192 (10 Gbps)", 10_000),
        ("STM-16x2", 4976.64),
        ("2 x STM-1", 311.04),
        ("Peering, 2.5Gb/s", 2500),
        ("10G Ethernet", 10_000),
        ("10 Gigabit Ethernet", 10_000),
        ("4*10GbE", 40_000),
        ("Fast Ethernet", 100),
        ("T1", 1.544),
        ("< 155 Mbps", None),
        ("34-155 Mbps", None),
        ("OC-3/OC-12", None),
        ("1 Gbps + 1 Gbps", None),
        ("2,5 Gbps", None),
        ("1 000 Mbps", None),
        ("300 m of fibre", None),
        ("Dark Green", None),
    ],
)
def test_speeds_in_labels(label, mbps):
    assert speed_in(label) == (mbps and pytest.approx(mbps * 1e6))


def test_a_label_gives_the_speed_of_a_link_that_has_no_other(read):
    labelled = graph({"LinkLabel": "45 Mbps DS-3"})
    usual, named = read(labelled), read(labelled, columns={"bandwidth": "LinkLabel"})
    assert usual.graph["a"]["b"] == named.graph["a"]["b"] == {"bandwidth": 45e6}
    assert usual.summary()["links_with_speed_in_label"] == named.summary()["links_with_bandwidth"]
    assert read(graph({"LinkLabel": "OC-3", "LinkSpeedRaw": 7})).graph["a"]["b"]["bandwidth"] == 7
    assert read(graph({"label": "E1"})).graph["a"]["b"] == {}


@pytest.mark.parametrize("link", [{"LinkLabel": "< 155 Mbps"}, {"bw": "fast"}, {"delay": "-1ms"}])
def test_an_attribute_that_is_not_understood_is_reported(read, link):
    with pytest.warns(kcn.InputWarning, match=f"gives no .* 1 link.*{next(iter(link.values()))}"):
        assert read(graph(link)).graph["a"]["b"] == {}


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (table("delay", "3 days"), {}, "line 2: unknown unit 'days'.*--latency-column none"),
        (table("delay_ms", "-3"), {}, "line 2: the latency '-3' must be"),
        (table("delay_ms\tdelay_us", "1\t2"), {}, "columns 3 and 4.*--latency-column 3"),
        (table("bw\tbw", "1\t2"), {}, "columns 3 and 4.*--bandwidth-column 3"),
        (graph({"lag": 1}), {"columns": {"latency": "delay"}}, "--latency-column one of: lag"),
        ("a b\n", {"latency_unit": "km"}, "Unknown latency unit"),
        ("a b\n", {"format": "matrices"}, "Did you mean 'matrix'"),
    ],
)
def test_a_bad_figure_or_option_names_the_fix(read, text, options, words):
    with pytest.raises(kcn.InputError, match=words):
        read(text, **options)
