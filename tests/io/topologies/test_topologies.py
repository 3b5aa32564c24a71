import gzip
import json

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.topologies.topology_file import topohub_files

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

# Köln = Bonn - Bonn (another), with a loop on Köln and an island.
GML = """Creator "someone [ who likes brackets"
graph [
  node [ id 0 label "Köln" Longitude 6.96 Latitude 50.94 slots 3 ]
  node [ id 1 label "Bonn" ]
  node [ id 2 label "Bonn" ]
  node [ id 3 label "Sylt" ]
  edge [ source 0 target 1 key 0 LinkSpeed "1" LinkSpeedUnits "G" LinkSpeedRaw 1e9 ]
  edge [ source 1 target 0 key 0 LinkSpeedRaw 2000000000.0 ]
  edge [ source 1 target 2 ]
  edge [ source 0 target 0 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label" attr.type="string"/>
<key id="x" for="node" attr.name="Longitude" attr.type="double"/>
<key id="y" for="node" attr.name="Latitude" attr.type="double"/>
<key id="s" for="edge" attr.name="LinkSpeedRaw" attr.type="double"/>
<graph edgedefault="undirected">
<node id="0"><data key="l">Köln</data><data key="x">6.96</data><data key="y">50.94</data></node>
<node id="1"><data key="l">Bonn</data></node><node id="2"><data key="l">Bonn</data></node>
<node id="3"><data key="l">Sylt</data></node>
<edge id="e" source="0" target="1"><data key="s">1e9</data></edge>
<edge id="e" source="0" target="1"><data key="s">2e9</data></edge>
<edge source="1" target="2"/><edge source="0" target="0"/>
</graph></graphml>"""
NODE_LINK = json.dumps(
    {
        "nodes": [{"id": 0, "name": "Köln", "pos": [6.96, 50.94]}, {"id": "1", "name": "Bonn"},
                  {"id": 2, "name": "Bonn"}, {"id": 3, "name": "Sylt"}],
        "links": [{"source": 0, "target": 1, "bandwidth": "1 Gbps"}, {"source": 1, "target": 2},
                  {"source": 0, "target": 1, "bandwidth": "250MB/s"}, {"source": 0, "target": 0}],
    },
    ensure_ascii=False,
)  # fmt: skip


def bandwidths(topology):
    return {(u, v): speed for u, v, speed in topology.graph.edges(data="bandwidth") if u < v}


@pytest.mark.parametrize("text", [GML, GRAPHML, NODE_LINK], ids=["gml", "graphml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_quirks_of_the_topology_zoo(read, text, encoding):
    topology = read(text.replace("\n", "\r\n"), encoding)
    assert list(topology.graph) == ["Köln", "Bonn#1", "Bonn#2", "Sylt"]
    assert bandwidths(topology) == {("Bonn#1", "Köln"): 3e9, ("Bonn#1", "Bonn#2"): None}
    assert topology.graph.nodes["Köln"]["pos"] == (6.96, 50.94)
    assert list(topology.summary().values()) == [4, 2, 2, 1, 0, 1, 1, 1, 2]


def test_nodes_go_by_label_or_by_id(read):
    by_label, by_id = read(GML), read(GML, node_names="id")
    assert (by_label.node("0"), by_label.node("2"), by_id.node("Köln")) == ("Köln", "Bonn#2", "0")
    with pytest.raises(kcn.InputError, match="Bonn#1, Bonn#2"):
        by_label.node("Bonn")
    with pytest.raises(kcn.InputError, match="--node-names"):
        read(GML.replace("Sylt", "0")).node("0")


@pytest.mark.parametrize(
    "text",
    [
        "Nodes: 3\tLinks: 4\nIndex\tSource\tDestination\tCapacity(kbps)\n"
        "0\ta\tb\t1500\n1\tb\ta\t1500\n2\tb\tc\t20\n",
        " FROM ; TO ; Bandwidth [Mbps]\n\na;b;1,5\n;;\nb;c;0,02\n",
        'source,target,bandwidth\na,b,1Mbps\na,b,500 kbit/s\nb,c,"20,000.0 bps"\n',
        "# a comment, with commas\na b 1.5Mbps\nb   c\t20Kbps\n",
        "router\n# name city y x\na NA 1 2\nb NA 1 3\nc\nlink\na b 1.5Mbps 1 5ms\nb c 20kbps\n",
    ],
)
def test_link_lists_with_bandwidths(read, text):
    assert bandwidths(read(text)) == {("a", "b"): 1.5e6, ("b", "c"): 2e4}


def test_an_unnamed_third_column_is_not_a_bandwidth(read):
    text = "Perth,+AU1 Darwin,+AU2 2\nDarwin,+AU2 Sydney,+AU3 3\nSydney,+AU3 Perth,+AU1 1\n"
    with pytest.warns(kcn.InputWarning, match="third column.*--bandwidth-column"):
        assert list(bandwidths(read(text)).values()) == [None] * 3
    named = read(text, bandwidth_unit="Mbps", options=kcn.FileOptions(columns={"bandwidth": 3}))
    assert bandwidths(named)["Darwin,+AU2", "Perth,+AU1"] == 2e6


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("node1 node2\nnode2 node3\n", ["node1", "node2", "node3"]),
        ("007,NA\nNA,1e5\n", ["007", "NA", "1e5"]),
        ("Node 1,Node 2\nNode 2,Node 3\n", ["Node 1", "Node 2", "Node 3"]),
        ("# FromNodeId\tToNodeId\n1\t2\n", ["1", "2"]),
    ],
)
def test_names_in_edge_lists_stay_as_written(read, text, nodes):
    assert list(read(text).graph) == nodes


def test_every_zoo_and_sndlib_network_opens():
    files = {
        n: file for n, file in topohub_files().items() if n.startswith(("topozoo/", "sndlib/"))
    }
    assert len(files) > 200
    for name, file in files.items():
        raw, counts = json.loads(file.read_bytes()), kcn.read_topology(name).summary()
        links = {
            frozenset((e["source"], e["target"]))
            for e in raw["edges"]
            if e["source"] != e["target"]
        }
        assert (counts["nodes"], counts["links"]) == (len(raw["nodes"]), len(links))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("source,target\n", "lists no links"),
        ("source,target\na,b\nc\n", "line 3: the to cell is empty"),
        ("source,target,speed\na,b,3 knots\n", "line 2: unknown unit 'knots'"),
        ("here,there,how fast\na,b,1\nb,c,2\n", "looks like a header.*--from-column"),
        ("router\na\nlink\na b 1Mbps\n", "ends at 'b'"),
        (GML[:-1], "not valid GML"),
        (GRAPHML[:-5], "not valid XML"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), "hyperedges"),
        ('{"nodes": 3}', "not node-link JSON"),
        ('<!DOCTYPE g [<!ENTITY e "x">]><graphml>&e;</graphml>', "entities are not expanded"),
        ("graph [" + "a [" * 500, "nested over 100"),
        ("<a>" * 500 + "</a>" * 500, "nested over 100"),
        ('{"a":' * 50_000 + "1" + "}" * 50_000, "nested over 100"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "text"),
        (gzip.compress(b"a b\n", mtime=0)[:-6], "damaged gzip"),
        ("Москва Казань\n".encode("cp1251"), "line 1.*--encoding"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_topology_gets_a_clear_error(read, content, words):
    with pytest.raises(kcn.InputError, match=words):
        read(content)


def test_a_file_that_unpacks_without_end_is_refused(read):
    with pytest.raises(kcn.InputError, match="the limit"):
        read(gzip.compress(b"\n" * 2**21) * 65)


@pytest.mark.parametrize("group", ["", 'yfiles.foldertype="group"'])
@pytest.mark.parametrize("scope", ["", 'for="all"', 'for="edge"'])
def test_graphml_keeps_nested_graphs_and_the_defaults_of_keys(read, group, scope):
    topology = read(
        f'<graphml><key id="k" {scope} attr.name="bandwidth"><default>1 Gbps</default></key>'
        f'<graph><node id="a"/><node id="region" {group}><graph><node id="b"/><node id="c"/>'
        '<edge source="b" target="c"><data key="k">10 Gbps</data></edge></graph></node>'
        '<edge source="a" target="b"/></graph></graphml>'
    )
    speeds = {u + v: speed for u, v, speed in topology.graph.edges(data="bandwidth") if u < v}
    assert speeds == {"ab": 1e9, "bc": 1e10}
    assert topology.summary()["parallel_links_merged"] == 0


@pytest.mark.parametrize("other", ["NEW YORK", "NewYork", "New  York", "new_york", "New York."])
def test_a_node_spelt_in_two_ways_is_noted(read, other):
    with pytest.warns(kcn.InputWarning, match=f"'New York' and '{other}'"):
        assert len(read(f"from,to\nParis,New York\n{other},Paris\n").graph) == 3


def test_a_lone_surrogate_is_no_name(read):
    for text in ('graph [ node [ id 0 label "&#55296;" ] ]', '{"nodes": [{"id": "\\ud800"}]}'):
        with pytest.raises(kcn.InputError, match="lone surrogate"):
            read(text)
