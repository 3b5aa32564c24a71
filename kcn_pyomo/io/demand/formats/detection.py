"""Which format a file of demand is in. Its content decides, as logs have any suffix or none."""

import re

import polars as pl

from kcn_pyomo.io.demand.formats.access_logs import FIELDS, FORMATS, W3C, Patterned, layout_of
from kcn_pyomo.io.demand.formats.binary import PARQUET, OracleGeneral, Parquet
from kcn_pyomo.io.demand.formats.delimited import Delimited
from kcn_pyomo.io.demand.formats.json_lines import JsonLines
from kcn_pyomo.io.demand.formats.records import ERROR_LINE, NoRequestsError, Records, like_requests
from kcn_pyomo.io.text.options import FileOptions
from kcn_pyomo.io.text.rows import is_workbook
from kcn_pyomo.io.text.source import Source, marked_encoding

KNOWN_FORMATS = (
    "tables as text or xlsx, access logs (common, combined, W3C, Squid, HAProxy, Envoy, AWS, and "
    "any other with --log-format), JSON lines, lists of ids, oracleGeneral and Parquet"
)


def records_in(source: Source, options: FileOptions) -> Records:
    if is_workbook(source):
        return Delimited(source, options)
    if source.head.startswith(PARQUET) and 0 in source.head:
        return Parquet(source, options)
    if OracleGeneral.fits(source):
        return OracleGeneral(source, options)
    if 0 in source.head.lstrip(b"\0") and not marked_encoding(source.head):
        raise NoRequestsError(
            f"{source} is binary, in a format not known. Known are {KNOWN_FORMATS}."
        )
    start = source.glance()
    if not start:
        raise NoRequestsError(f"{source} is empty. Check that it was saved or copied whole.")
    if re.match(ERROR_LINE, start[0]) and not len(like_requests(pl.Series(start))):
        raise NoRequestsError(f"{source} is a server's error log. Give its access log.")
    if options.log_format:
        return Patterned(source, options, "as --log-format says", [layout_of(options.log_format)])
    if fields := next((line for line in start[:20] if line.startswith(FIELDS)), None):
        return W3C(source, options, fields)
    lines = pl.Series([line.lstrip("\ufeff") for line in start if line[0] != "#"], dtype=pl.String)
    if re.match(r'[\[{]\s*[{"]', "".join(lines[:2])):
        return JsonLines(source, options)
    lines = requests if len(requests := like_requests(lines)) else lines
    if 2 * lines.str.contains(r'^\{\s*"').sum() >= max(len(lines), 1):
        return JsonLines(source, options)
    fitting = {name: Patterned.fitting(layouts, lines) for name, layouts in FORMATS.items()}
    if 2 * fitting[best := max(fitting, key=fitting.__getitem__)] >= max(len(lines), 1):
        return Patterned(source, options, best, FORMATS[best])
    return Delimited(source, options)
