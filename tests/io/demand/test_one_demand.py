"""One set of requests gives one demand, in every format and however it is cut into files."""

import gzip
import io
import json
import struct
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise
from string import Template

import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kcn_pyomo as kcn
from kcn_pyomo.io.demand.server_logs import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

START = 1_740_873_500  # the log passes midnight
GET = '"$method $url HTTP/1.1"'
FRONT = "$host:443 192.0.2.1 - - [$local]"
ENVOY = '12 9 "192.0.2.1" "a b" "id" "$host" "10.0.2.1:80"'
LINES = {
    "access log in common or combined format": f'{FRONT} {GET} $status $size "-" "a \\"b\\""',
    "combined log with one more field": f"192.0.2.1 - - [$local] $host {GET} $status $size",
    "combined log with a field before the status": f"{FRONT} {GET} 0.003 $status $size",
    "combined log with a field before the size": f'{FRONT} {GET} $status HIT $size "-" "a"',
    "combined log with no size": f'{FRONT} {GET} $status "-" "a"',
    "combined log with no status": f'{FRONT} {GET} $size "-" "a"',
    "Envoy log": f"[$iso] {GET} $status - 0 $size {ENVOY}",
    "Istio": f'[$iso] {GET} $status - via_upstream - "-" 0 $size {ENVOY} outbound|80||a',
    "Squid log": "$epoch.000  9 192.0.2.1 TCP_MISS/$status $size $method http://$host$url - A/- b",
    "HAProxy log": "Mar  1 10:00:00 lb haproxy[14]: 192.0.2.1:331 [$stamp.000] web static/one "
    '1/0/3/6/9 $status $size - - ---- 1/1/1/1/0 0/0 {a b} "$method https://$host$url HTTP/2.0"',
    "AWS load balancer log": "h2 $iso app/lb/1 192.0.2.1:2817 10.0.0.1:80 0.000 0.001 0.000 "
    '$status 200 34 $size "$method https://$host:443$url HTTP/2.0" "a" - -',
    "AWS S3 log": f"79a $host [$local] 192.0.2.1 - 3E REST.GET.OBJECT k {GET} $status - $size "
    '$size 70 10 "-" "a" -',
    "W3C": "$day $clock $host $method $path $query $status $size",
    "Caddy": '{"ts": $epoch, "request": {"method": "$method", "host": "$host", "uri": "$url", '
    '"size": 310}, "size": $size, "status": $status}',
    "nginx as JSON": '{"time_local": "$local", "host": "$host", "request_method": "$method", '
    '"uri": "$path", "args": "$query", "content_length": 7, "status": "$status", '
    '"body_bytes_sent": "$size"}',
    "log_format": "$size|$status|$iso|https://$host$url $method 10.0.0.1:80, 10.0.0.2:80",
    "LogFormat": '$day $clock $host "a b" $method $url\t$size $status',
    **dict.fromkeys(("CSV", "Parquet", "xlsx"), "$iso,$host,$method,$path,$query,$status,$size"),
}
TABLE = "time,host,method,path,uri_query,status,bytes"
HEADERS = {
    "W3C": "#Fields: date time cs-host cs-method cs-uri-stem cs-uri-query sc-status sc-bytes",
    **dict.fromkeys(("CSV", "Parquet", "xlsx"), TABLE),
}
OPTIONS = {
    "log_format": {
        "log_format": "log_format main '$bytes_sent|$status|$time_iso8601|$scheme://$host'\n"
        "  '$uri$is_args$args $request_method $upstream_addr';"
    },
    "LogFormat": {"log_format": r"%{%F %T}t %v \"%{User-Agent}i\" %m %U%q\t%O %>s"},
    **dict.fromkeys(("CSV", "Parquet", "xlsx"), {"methods": "GET", "statuses": "200"}),  # noqa: RUF024
}
requests = st.lists(
    st.tuples(
        st.integers(0, 200),
        st.sampled_from(["a.example.org", "b.example.org"]),
        st.sampled_from(["/1", "/1?v=2", "/d/2.mp4"]),
        st.sampled_from([("GET", 200)] * 4 + [("GET", 404), ("POST", 200)]),
    ),
    max_size=10,
)


def size_of(host, url):
    return 1000 * len(url) + ord(host[0])


def content(name, rows):
    lines = [HEADERS[name]] if name in HEADERS else []
    for second, host, url, (method, status) in rows:
        time, (path, _, query) = datetime.fromtimestamp(START + second, UTC), url.partition("?")
        fields = {"local": f"{time:%d/%b/%Y:%H:%M:%S %z}", "stamp": f"{time:%d/%b/%Y:%H:%M:%S}"}
        fields |= {"iso": time.isoformat(), "day": f"{time:%Y-%m-%d}", "clock": f"{time:%H:%M:%S}"}
        fields |= {"epoch": START + second, "size": size_of(host, url), "query": query or "-"}
        more = {"host": host, "url": url, "path": path, "method": method, "status": status}
        lines.append(Template(LINES[name]).substitute(fields | more))
    text, stream = "\n".join([*lines, ""]).encode(), io.BytesIO()
    if name == "Parquet":
        pl.read_csv(text, try_parse_dates=True).write_parquet(stream)
    elif name == "xlsx":
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line.split(","))
        book.save(stream)
    return stream.getvalue() or text


def written(folder, data, rows, names, content=content):
    """Cut at drawn places, each part in a drawn format, and packed, doubled or neither."""
    cuts = sorted(data.draw(st.sets(st.integers(1, len(rows) - 1), max_size=2)))
    for at, (start, end) in enumerate(pairwise([0, *cuts, len(rows)])):
        part = content(data.draw(st.sampled_from(names)), rows[start:end])
        for suffix in data.draw(st.sampled_from([[""], [".gz"], ["", ".gz"]])):
            packed = gzip.compress(part) if suffix else part
            (folder / f"log.{at}.{names[0].replace('/', '')}{suffix}").write_bytes(packed)
    return folder


def with_ends(rows):
    ends = (0, "a.example.org", "/1", ("GET", 200)), (200, "b.example.org", "/1", ("GET", 200))
    return [ends[0], *sorted(rows), ends[1]]


def check(demand, rows, sized=True):
    counted = [(host, url) for _, host, url, kind in rows if kind == ("GET", 200)]
    found = {name.split("//")[-1].replace(":443", ""): name for _, name in demand.rates}
    assert len(found) == len(demand.rates)
    assert {bare: demand.rates[None, name] * 200 for bare, name in found.items()} == pytest.approx(
        Counter(map("".join, counted))
    )
    sizes = {found[host + url]: size_of(host, url) for host, url in counted}
    assert demand.sizes == (sizes if sized else {})


def test_every_format_of_lines_is_tried():
    assert FORMATS.keys() <= LINES.keys()


@pytest.mark.parametrize("name", LINES)
@settings(max_examples=3)
@given(rows=requests, data=st.data())
def test_each_format(tmp_path_factory, name, rows, data):
    rows = with_ends(row for row in rows if row[3][1] == 200 or "no status" not in name)
    options = kcn.FileOptions(**OPTIONS.get(name, {}), hosts="keep" if name in HEADERS else None)
    folder = written(tmp_path_factory.mktemp("logs"), data, rows, [name])
    check(kcn.read_demand(folder, options=options), rows, sized="no size" not in name)


@settings(max_examples=10)
@given(rows=requests, data=st.data())
def test_files_in_several_formats(tmp_path_factory, rows, data):
    names = [name for name in LINES if name not in OPTIONS and " no " not in name]
    folder = written(tmp_path_factory.mktemp("logs"), data, rows := with_ends(rows), names)
    check(kcn.read_demand(folder), rows)


@pytest.mark.parametrize("name", ["oracleGeneral", "tr", "ids", "jsonl"])
@settings(max_examples=3)
@given(rows=st.lists(st.tuples(st.integers(0, 200), st.integers(1, 3)), max_size=8), data=st.data())
def test_each_format_of_bare_ids(tmp_path_factory, name, rows, data):
    def record(time, item):
        if name == "oracleGeneral":
            return struct.pack("<IQIq", time, item, 10 * item, -1)
        fields = {"time": time, "id": item, "size": 10 * item}
        forms = {"tr": f"{time} {item} {10 * item}", "ids": item, "jsonl": json.dumps(fields)}
        return f"{forms[name]}\n".encode()

    rows, folder = [(0, 1), *sorted(rows), (200, 2)], tmp_path_factory.mktemp("logs")
    written(folder, data, rows, [name], lambda _, part: b"".join(record(*row) for row in part))
    demand = kcn.read_demand(folder, duration=200 if name == "ids" else None)
    counts = Counter((None, str(item)) for _, item in rows)
    assert {pair: rate * 200 for pair, rate in demand.rates.items()} == pytest.approx(counts)
    assert demand.sizes == ({} if name == "ids" else {item: 10 * int(item) for _, item in counts})
