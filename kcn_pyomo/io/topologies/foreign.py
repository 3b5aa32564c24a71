"""Files that are no topology that we read: what each is likely to be, and what to do."""

import re

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.text.source import marked_encoding
from kcn_pyomo.io.topologies.listing import FIRST_LINE

FORMATS_READ = (
    "The formats read are GraphML, GML, node-link JSON, DOT, SNDlib, REPETITA, Rocketfuel, BRITE, "
    "Inet, ndnSIM, Mini-NDN, tables and lists of links, and adjacency matrices and lists."
)
_BINARY = {
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d": "a MATLAB file",
    rb"PAR1[\x00-\x1f]": "a Parquet file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, and not a text file",
}
_XML_ROOTS = {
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
_TEXT = {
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


def refuse_binary(head: bytes) -> None:
    for sign, name in _BINARY.items():
        if re.match(sign, head):
            raise _refusal(name)
    if b"\0" in head and not marked_encoding(head):
        raise _refusal("binary data, and not a text file")


def refuse_text(text: str) -> None:
    for sign, name in _TEXT.items():
        if re.match(f"{FIRST_LINE}(?:{sign})", text, re.MULTILINE):
            raise _refusal(name)


def xml_refusal(root: str) -> InputError:
    return _refusal(_XML_ROOTS.get(root.lower(), f"XML of some other kind (<{root}>)"))


def _refusal(name: str) -> InputError:
    return InputError(
        f"this looks like {name}, which is not read. Export the network as GraphML or as a table "
        f"of links. {FORMATS_READ}"
    )
