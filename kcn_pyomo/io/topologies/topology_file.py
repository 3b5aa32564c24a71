"""`read_topology`: from a file in any of the formats, or a topohub name, to a Topology."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib import resources
from pathlib import Path

from kcn_pyomo.errors import InputError, check_choice, did_you_mean
from kcn_pyomo.io.json_text import parse_json
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.rows import is_workbook
from kcn_pyomo.io.text.source import FilePath, Source
from kcn_pyomo.io.text.table import composed
from kcn_pyomo.io.topologies import dot, foreign, link_table, plain_lists
from kcn_pyomo.io.topologies import graph_formats as graphs
from kcn_pyomo.io.topologies import research_formats as research
from kcn_pyomo.io.topologies.figures import BANDWIDTH, LATENCY, PRICE
from kcn_pyomo.io.topologies.listing import Listing
from kcn_pyomo.io.topologies.topology import NodeNames, Topology

_MOST_BYTES = 1 << 28
# The first sign that is found decides. DOT can hold a line that starts as GML does.
_BY_SIGN: dict[str, Callable[[str], Listing]] = {
    research.SNDLIB_XML_SIGN: research.read_sndlib_xml,
    graphs.GRAPHML_SIGN: graphs.read_graphml,
    dot.SIGN: dot.read,
    graphs.GML_SIGN: graphs.read_gml,
    research.SNDLIB_SIGN: research.read_sndlib,
    research.NDNSIM_SIGN: research.read_ndnsim,
    research.MINI_NDN_SIGN: research.read_mini_ndn,
    research.REPETITA_SIGN: research.read_repetita,
    research.BRITE_SIGN: research.read_brite,
    research.ROCKETFUEL_SIGN: research.read_rocketfuel,
    plain_lists.ATTRIBUTED_SIGN: plain_lists.read_attributed,
    plain_lists.MARKED_LIST_SIGN: plain_lists.read_marked_list,
}
_BY_SUFFIX = {".graphml": graphs.read_graphml, ".gml": graphs.read_gml}
_BY_SUFFIX |= dict.fromkeys((".gv", ".dot"), dot.read)
# Rows with no header have no sign. These tell their own shape, and what fits none may be links.
_BY_SHAPE = {
    "matrix": (plain_lists.is_matrix, plain_lists.read_matrix),
    "counted": (plain_lists.is_counted, plain_lists.read_counted),
    "adjacency-list": (plain_lists.is_list, plain_lists.read_list),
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
    with _naming(str(file or name)):
        if file:
            name, listing = file.unpacked_path.stem, _listing_in(file, options, format)
        else:
            # topohub.get reads in the locale's encoding, which garbles names on Windows.
            listing = graphs.read_node_link(json.loads(topohub_files()[name].read_bytes()))
        if not listing.nodes:
            raise InputError("it lists no nodes. Check that it was saved or copied whole.")
        return Topology(name, listing, node_names, options.columns, units)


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
        with source.binary() as stream:  # BRITE's C++ version leaves a NUL after its settings
            return research.read_brite(stream.read().decode("latin-1"))
    foreign.refuse_binary(source.head)
    text = composed(source.text())
    if shape is None:
        if re.match(graphs.NODE_LINK_SIGN, text) or source.suffix == ".json":
            return graphs.read_node_link(parse_json(source, text))
        foreign.refuse_text(text)
        readers = (read for sign, read in _BY_SIGN.items() if re.search(sign, text, re.MULTILINE))
        if read := next(readers, _BY_SUFFIX.get(source.suffix)):
            return read(text)
    return _listing_of_rows(source, options, shape)


def _listing_of_rows(source: Source, options: FileOptions, shape: str | None) -> Listing:
    table = link_table.open_table(source, options)
    rows = list(table.rows()) if table.header else link_table.bare_rows(table)
    if not any(len(cells) > 1 for _, cells in rows):
        raise InputError(
            f"it lists no links. Give one on each line, as two node names. {foreign.FORMATS_READ}"
        )
    if shape is None and (table.header or "from" in options.columns):
        shape = "links"
    if shape is None and source.suffix == ".adjlist":
        shape = "adjacency-list"
    shape = shape or next((name for name, (fits, _) in _BY_SHAPE.items() if fits(rows)), None)
    if shape is None and (reason := link_table.misfit(table, rows)):
        raise InputError(
            f"its format is not known. It is not a list of links, as {reason}. Correct that, or "
            f"name the format with --topology-format {'|'.join(['links', *_BY_SHAPE])}. "
            + foreign.FORMATS_READ
        )
    listing = _BY_SHAPE[shape][1](rows) if shape in _BY_SHAPE else link_table.read(table, rows)
    if source.unpacked_path.name.endswith("latencies.intra"):  # Rocketfuel's
        listing = replace(listing, columns={"latency": "column 3"}, units={"column 3": "ms"})
    return replace(listing, table=table)


@contextmanager
def _naming(file: str) -> Iterator[None]:
    """Start each error with the file's name, as those of `Source` and `Table` do already."""
    try:
        yield
    except InputError as error:
        if re.match(rf"{re.escape(file)}(?:[,:]| (?:is|has|holds|unpacks) )", str(error)):
            raise
        raise InputError(f"{file}{',' if str(error)[:5] == 'line ' else ':'} {error}") from None
