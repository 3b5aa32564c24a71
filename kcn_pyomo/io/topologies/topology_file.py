"""`read_topology`: from a file in any of the formats, or a topohub name, to a Topology."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import resources
from pathlib import Path

from kcn_pyomo.errors import InputError, check_choice, did_you_mean
from kcn_pyomo.io.json_text import parse_json
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.source import FilePath, Source, marked_encoding
from kcn_pyomo.io.text.table import composed, is_workbook
from kcn_pyomo.io.topologies import graph_formats as graphs
from kcn_pyomo.io.topologies import lists
from kcn_pyomo.io.topologies import research_formats as research
from kcn_pyomo.io.topologies.figures import BANDWIDTH, LATENCY, PRICE
from kcn_pyomo.io.topologies.listing import FIRST_LINE, Listing
from kcn_pyomo.io.topologies.topology import NodeNames, Topology

_MOST_BYTES = 1 << 28
# The first sign that is found decides. DOT can hold a line that starts as GML does.
_BY_SIGN: dict[str, Callable[[str], Listing]] = {
    graphs.DOT_SIGN: graphs.read_dot,
    r"^[ \t]*graph\s*\[": graphs.read_gml,
    r"^[ \t]*(?:\?SNDlib|NODES[ \t]*\([ \t]*$)": research.read_sndlib,
    FIRST_LINE + r"router[ \t]*$": research.read_ndnsim,
    r"^[ \t]*\[(?:nodes|links)\]": research.read_mini_ndn,
    r"^[ \t]*NODES(?:[ \t]+\d+)?\s+label\s": research.read_repetita,
    r"^[ \t]*(?:Topology|Nodes):[ \t]*\([ \t]*\d": research.read_brite,
    r"^[ \t]*\d+[ \t]+@\S*[ \t][^\n(]{0,20}\(\d+\)": research.read_rocketfuel,
    lists.ATTRIBUTED_SIGN: lists.read_attributed,
    lists.MARKED_LIST_SIGN: lists.read_marked_list,
}
# Rows with no header have no sign. These tell their own shape, and what fits none may be links.
_BY_SHAPE = {
    "matrix": (lists.is_matrix, lists.read_matrix),
    "counted": (lists.is_counted, lists.read_counted),
    "adjacency-list": (lists.is_list, lists.read_list),
}
_FORMATS_READ = (
    "The formats read are GraphML, GML, node-link JSON, DOT, SNDlib, REPETITA, Rocketfuel, BRITE, "
    "Inet, ndnSIM, Mini-NDN, tables and lists of links, and adjacency matrices and lists."
)
# What other files are likely to be: by their first bytes, their root, or their first line.
_OTHER_BINARY = {
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d": "a MATLAB file",
    rb"PAR1[\x00-\x1f]": "a Parquet file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, and not a text file",
}
_OTHER_XML = {
    "gexf": "GEXF",
    "gxl": "GXL",
    "graph": "XGMML",
    "topology": "FNSS's XML",
    "rspec": "a GENI RSpec",
    "mxfile": "a draw.io diagram",
    "svg": "an SVG picture",
    "kml": "KML",
    "html": "a web page",
}
_OTHER_TEXT = {
    r"(?i:\*(?:vertices|network)\b)": "Pajek's format",
    r"%%MatrixMarket": "Matrix Market",
    r"(?:c(?:[ \t].*)?\n\s*)*+p[ \t]+\w+[ \t]+\d+[ \t]+\d+": "DIMACS",
    r"(?i:dl[\s,]+n[ \t]*=)": "UCINET's DL",
    r"(?:\d+[ \t]+[^\d\s].*\n)++#[ \t]*\n\d+[ \t]+\d": "the Trivial Graph Format",
    r"nodedef>": "GDF",
    r"LEDA\.GRAPH": "LEDA's format",
    r"(?:graph|flowchart)[ \t]+(?:TD|TB|LR|RL|BT)\b": "a Mermaid diagram",
    r"(?:from [\w.]+ )?import \w+(?:[.,] ?\w+)*(?: as \w+)?$": "a Python script",
    r"(?:\w+ [\w.*]+;\s*)*+network \w+\s*\{": "OMNeT++'s NED",
    r"set \w+ \[new ": "an ns-2 script",
    r"(?:---\n|\w+: .*\n|\n)*+\w+:\n(?:[ \t]*- |[ \t]+\w+:)": "YAML",
    r"\[\s*[\[{]": "a JSON list",
    r"\S+ \S+ \S+ \[\d\d/\w{3}/\d{4}:": "a web server's log",
}


def read_topology(
    source: FilePath,
    *,
    node_names: NodeNames | None = None,
    bandwidth_unit: str | None = None,
    options: FileOptions | None = None,
    latency_unit: str | None = None,
    price_unit: str | None = None,
    format: str | None = None,
) -> Topology:
    """Read a topology file in any of the usual formats, or a name such as `sndlib/geant`.

    Nodes are named by label where they have one, unless `node_names` is "id". `bandwidth_unit`
    ("Mbps"), `latency_unit` ("ms") and `price_unit` ("GB") are for what the file gives as bare
    numbers. The roles in `options.columns` are "from", "to", "bandwidth", "latency", "price" and
    "weight"; "none" leaves one unused. The content tells the format. Where rows of plain names or
    numbers leave it in doubt, `format` is "links", "matrix", "counted" or "adjacency-list".
    """
    options = options or FileOptions()
    check_choice("topology format", format or "links", ("links", *_BY_SHAPE))
    units: dict[str, str] = {}
    for role, unit in {BANDWIDTH: bandwidth_unit, LATENCY: latency_unit, PRICE: price_unit}.items():
        if unit is not None and not (role.scale and role.scale(unit)):
            raise InputError(f"Unknown {role.name} unit {unit!r}. Use one such as {role.example}.")
        units |= {role.name: unit} if unit else {}
    name = str(source)
    if not Path(source).exists() and name not in topohub_files():
        raise InputError(
            f"There is no file or topohub network {name!r}.{did_you_mean(name, topohub_files())} "
            "Give a topology file, or a name such as topozoo/Geant2012 or sndlib/germany50."
        )
    file = Source(source, options.encoding, _MOST_BYTES) if Path(source).exists() else None
    try:
        # topohub.get reads in the locale's encoding, which garbles names on Windows.
        hub = None if file else json.loads(topohub_files()[name].read_bytes())
        listing = _listing_in(file, options, format) if file else graphs.read_node_link(hub)
        if not listing.nodes:
            raise InputError("it lists no nodes. Check that it was saved or copied whole.")
        title = file.unpacked_path.stem if file else name
        return Topology(title, listing, node_names, options.columns, units)
    except InputError as error:
        place = str(file or name)  # with which the errors of `Source` and `Table` start already
        if re.match(rf"{re.escape(place)}(?:[,:]| (?:is|has|holds|unpacks) )", str(error)):
            raise
        raise InputError(f"{place}{',' if str(error)[:5] == 'line ' else ':'} {error}") from None


@cache
def topohub_files() -> dict[str, Path]:
    folder = Path(str(resources.files("topohub"))) / "data"
    files = sorted(folder.rglob("*.json"))
    return {file.relative_to(folder).with_suffix("").as_posix(): file for file in files}


def _listing_in(source: Source, options: FileOptions, shape: str | None) -> Listing:
    """The content decides the format, as real files have any suffix or none."""
    if is_workbook(source):
        return _listing_of_rows(source, options, shape)
    if source.head.startswith(b"Topology: (") and b"\0" in source.head:
        # BRITE's C++ version leaves a NUL after its settings.
        return research.read_brite(b"".join(source.chunks()).decode("latin-1"))
    if other := next((n for sign, n in _OTHER_BINARY.items() if re.match(sign, source.head)), ""):
        raise _refusal(other)
    if b"\0" in source.head and not marked_encoding(source.head):
        raise _refusal("binary data, and not a text file")
    text = composed(source.text())
    if shape is not None:
        return _listing_of_rows(source, options, shape)
    if re.match(r"\s*\{", text) or source.suffix == ".json":
        return graphs.read_node_link(parse_json(source, text))
    if re.match(r"\s*<", text):
        return _listing_of_xml(text)
    for sign, other in _OTHER_TEXT.items():
        if re.match(f"{FIRST_LINE}(?:{sign})", text, re.MULTILINE):
            raise _refusal(other)
    readers = (read for sign, read in _BY_SIGN.items() if re.search(sign, text, re.MULTILINE))
    by_suffix = {".graphml": _listing_of_xml, ".gml": graphs.read_gml, ".gv": graphs.read_dot}
    read = next(readers, by_suffix.get(source.suffix.replace(".dot", ".gv")))
    return read(text) if read else _listing_of_rows(source, options, None)


def _listing_of_xml(text: str) -> Listing:
    root = graphs.parse_xml(text)
    if root.find(".//{*}networkStructure") is not None:
        return research.read_sndlib_xml(root)
    if (name := root.tag.rpartition("}")[2]) != "graphml":
        raise _refusal(_OTHER_XML.get(name.lower(), f"XML of some other kind (<{name}>)"))
    return graphs.read_graphml(root)


def _listing_of_rows(source: Source, options: FileOptions, shape: str | None) -> Listing:
    table = lists.open_table(source, options)
    rows = list(table.rows()) if table.header else lists.bare_rows(table)
    if not any(len(cells) > 1 for _, cells in rows):
        raise InputError(
            f"it lists no links. Give one on each line, as two node names. {_FORMATS_READ}"
        )
    if shape is None and (table.header or "from" in options.columns):
        shape = "links"
    shape = shape or {".adjlist": "adjacency-list"}.get(source.suffix)
    shape = shape or next((name for name, (fits, _) in _BY_SHAPE.items() if fits(rows)), None)
    if shape is None and (reason := lists.misfit(table, rows)):
        raise InputError(
            f"its format is not known. It is not a list of links, as {reason}. Correct that, or "
            f"name the format with --topology-format {'|'.join(['links', *_BY_SHAPE])}. "
            + _FORMATS_READ
        )
    listing = _BY_SHAPE[shape][1](rows) if shape in _BY_SHAPE else lists.read_links(table, rows)
    if source.unpacked_path.name.endswith("latencies.intra"):  # Rocketfuel's
        listing.columns, listing.units = {"latency": "column 3"}, {"column 3": "ms"}
    return replace(listing, table=table)


def _refusal(name: str) -> InputError:
    return InputError(
        f"this looks like {name}, which is not read. Export the network as GraphML or as a table "
        f"of links. {_FORMATS_READ}"
    )
