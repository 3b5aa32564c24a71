"""Which format a file of demand is in. Its content decides, as logs have any suffix or none."""

import re

from kcn_pyomo.errors import InputError
from kcn_pyomo.io.demand.formats.access_logs import FIELDS, LAYOUTS, W3C, Patterned
from kcn_pyomo.io.demand.formats.binary import PARQUET, OracleGeneral, Parquet
from kcn_pyomo.io.demand.formats.delimited import Delimited
from kcn_pyomo.io.demand.formats.json_lines import JsonLines
from kcn_pyomo.io.demand.formats.records import NoRequestsError, Records
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.rows import is_workbook
from kcn_pyomo.io.text.source import Source, marked_encoding

KNOWN_FORMATS = (
    "tables as text or xlsx, access logs (common, combined, W3C, Squid), JSON lines, lists of ids, "
    "oracleGeneral and Parquet"
)
_LINES_TRIED = 20
_LONGEST_TRIED = 10_000  # characters; Python's patterns can take the square of that


def records_in(source: Source, options: FileOptions) -> Records:
    if is_workbook(source):
        return Delimited(source, options)
    if source.head.startswith(PARQUET) and 0 in source.head:
        return Parquet(source, options)
    if OracleGeneral.fits(source):
        return OracleGeneral(source, options)
    if 0 in source.head.lstrip(b"\0") and not marked_encoding(source.head):
        raise InputError(f"{source} is binary, in a format not known. Known are {KNOWN_FORMATS}.")
    start = source.glance()
    if not start:
        raise NoRequestsError(f"{source} is empty. Check that it was saved or copied whole.")
    if fields := next((line for line in start[:_LINES_TRIED] if line.startswith(FIELDS)), None):
        return W3C(source, options, fields)
    lines = [line[:_LONGEST_TRIED] for line in start if not line.startswith("#")][:_LINES_TRIED]
    if _most(lines, r'^\{\s*"') or re.match(r'[\[{]\s*[{"]', "".join(lines[:2])):
        return JsonLines(source, options)
    for layout in LAYOUTS:
        if _most(lines, layout.sign or layout.pattern):
            return Patterned(source, options, layout)
    return Delimited(source, options)


def _most(lines: list[str], pattern: str) -> bool:
    return 2 * sum(bool(re.search(pattern, line)) for line in lines) >= max(len(lines), 1)
