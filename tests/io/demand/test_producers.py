"""The layouts that servers and CDNs write, each with the same requests."""

import json
from datetime import UTC, datetime
from string import Template

import pytest

import kcn_pyomo as kcn

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

START = 1_740_873_595  # five seconds before midnight
REQUESTS = [
    (0, "/a", 200),
    (3, "/a", 200),
    (5, "/c", 404),
    (7, "/b", 200),
    (10, "/a", 200),
]
COMMON = '[$local] "GET $url HTTP/1.1" $status 900'
LINES = {
    "through syslog": f'Mar  1 10:00:00 edge nginx[1]: 192.0.2.1 - - {COMMON} "-" "x"',
    "with more fields": f'2001:db8::1 - a user {COMMON} "-" "x \\"y\\"" rt=0.1',
    "with wider gaps": '192.0.2.1 - - [$iso]  "GET $url"  $status  900',
    "Squid's common": f"192.0.2.1 - - {COMMON} TCP_MISS:HIER_DIRECT",
    "Caddy": {
        "level": "info",
        "ts": "$epoch",
        "logger": "http.log.access",
        "request": {
            "remote_ip": "192.0.2.1",
            "method": "GET",
            "host": "h",
            "uri": "$url",
            "headers": {"User-Agent": ["x"]},
            "tls": {"resumed": False, "server_name": "h"},
        },
        "bytes_read": 0,
        "user_id": "",
        "duration": 0.002,
        "size": 900,
        "status": "$status",
        "resp_headers": {"Content-Length": ["900"], "Server": ["Caddy"], "Date": ["$local"]},
    },
    "Cloudflare": {
        "ClientIP": "192.0.2.1",
        "ClientRequestHost": "h",
        "ClientRequestMethod": "GET",
        "ClientRequestURI": "$url",
        "EdgeEndTimestamp": "${epoch}002000000",
        "EdgeResponseBytes": 900,
        "EdgeResponseStatus": "$status",
        "EdgeStartTimestamp": "${epoch}000000000",
        "RayID": "ray$serial",
    },
    "Traefik": {
        "ClientAddr": "192.0.2.1:5000",
        "ClientHost": "192.0.2.1",
        "DownstreamContentSize": 900,
        "DownstreamStatus": "$status",
        "Duration": 2_000_000,
        "OriginContentSize": 900,
        "OriginStatus": "$status",
        "RequestContentSize": 0,
        "RequestCount": "$serial",
        "RequestHost": "h",
        "RequestMethod": "GET",
        "RequestPath": "$url",
        "StartLocal": "$iso",
        "StartUTC": "$iso",
        "level": "info",
        "time": "$iso",
    },
    "Elastic's schema": {
        "@timestamp": "$iso",
        "http": {"response": {"status_code": "$status", "body": {"bytes": 900}}},
        "url": {"original": "$url"},
        "log": {"file": {"path": "/var/log/access.log"}},
    },
    "nginx as JSON": {
        "time_local": "$local",
        "request": "GET $url HTTP/1.1",
        "status": "$status",
        "body_bytes_sent": "900",
    },
}


def log(layout):
    template = Template(layout if isinstance(layout, str) else json.dumps(layout))
    for serial, (second, url, status) in enumerate(REQUESTS):
        time = datetime.fromtimestamp(epoch := START + second, UTC)
        times = {"local": f"{time:%d/%b/%Y:%H:%M:%S %z}", "iso": time.isoformat(), "epoch": epoch}
        times["utc"] = f"{time:%Y-%m-%d %H:%M:%S}"
        yield template.substitute(times, url=url, status=status, serial=serial)


@pytest.mark.parametrize("name", LINES)
def test_it_is_read_with_no_options(demand, name):
    found = demand("\n".join(log(LINES[name])))
    assert found.rates == pytest.approx({(None, "/a"): 0.3, (None, "/b"): 0.1})
    assert found.sizes == {"/a": 900, "/b": 900}


def test_the_default_fields_of_iis(read):
    fields = (
        "#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query s-port cs-username c-ip "
        "cs(User-Agent) cs(Referer) sc-status sc-substatus sc-win32-status time-taken"
    )
    lines = log("$utc 198.51.100.1 GET $url - 443 - 192.0.2.1 Demo/1.0+(X11) - $status 0 0 15")
    found = read("\r\n".join(["#Version: 1.0", fields, *lines]))
    assert found == pytest.approx({(None, "/a"): 0.3, (None, "/b"): 0.1})


@pytest.mark.parametrize("port", ["", ":443"])
def test_the_same_path_at_two_hosts_is_two_items(read, port):
    content = "\n".join(log(f"host$serial{port} 192.0.2.1 - - {COMMON}"))
    assert [item for _, item in read(content)] == ["host0/a", "host1/a", "host3/b", "host4/a"]
    assert read(content, hosts="drop") == pytest.approx({(None, "/a"): 0.3, (None, "/b"): 0.1})


# Two hosts have the same path, one request has a query, and two do not count.
MIXED = [
    (0, "GET", "a.example.org", "", 200, 5000),
    (3, "GET", "a.example.org", "v=2", 200, 7000),
    (4, "POST", "a.example.org", "", 200, 12),
    (5, "GET", "a.example.org", "", 404, 150),
    (7, "GET", "b.example.org", "", 200, 900),
    (10, "GET", "a.example.org", "", 200, 5000),
]
REQUEST = '"$method $url HTTP/1.1" $status'
USUAL = {"time": "$iso", "method": "$method", "status": "$status", "bytes_sent": "$size"}
WITH_HOSTS = {
    "Akamai": {
        **{"reqTimeSec": "$epoch.1", "reqHost": "$host", "reqMethod": "$method", "reqPath": "a"},
        **{"queryStr": "$query", "statusCode": "$status", "objSize": "$size"},
    },
    "Istio as JSON": USUAL | {"authority": "$host", "path": "$url", "upstream_host": "10.0.0.1:80"},
    "OpenTelemetry": USUAL | {"server.address": "$host", "url.path": "/a", "url.query": "$query"},
    "nginx's server_name": USUAL | {"server_name": "$host", "request_uri": "$url"},
    "CloudFront's own host": USUAL | {"cs(Host)": "$host", "cs(Referer)": "-", "cs-uri": "$url"},
    "pino": {
        "time": "${epoch}000",
        "req": {"method": "$method", "url": "$url", "headers": {"host": "$host"}},
        "res": {"statusCode": "$status", "headers": {"content-length": "$size"}},
    },
    "a container's prefix": f"$iso stdout F $host:443 192.0.2.1 - - [$local] {REQUEST} $size",
    "an older Istio": f'[$iso] {REQUEST} - "-" "-" 0 $size 26 26 "-" "a" "id" "$host" "b:80" -',
}


def mixed(layout):
    template, lines = Template(layout if isinstance(layout, str) else json.dumps(layout)), []
    for second, method, host, query, status, size in MIXED:
        time = datetime.fromtimestamp(epoch := START + second, UTC)
        fields = {"local": f"{time:%d/%b/%Y:%H:%M:%S %z}", "iso": time.isoformat(), "epoch": epoch}
        fields |= {"url": f"/a?{query}".rstrip("?"), "query": query, "status": status}
        lines.append(template.substitute(fields, method=method, host=host, size=size))
    return "\n".join(lines)


def assert_kept_apart(found):
    sizes = {"a.example.org/a": 5000, "a.example.org/a?v=2": 7000, "b.example.org/a": 900}
    assert found.sizes == sizes
    assert [found.rates[None, item] for item in sizes] == pytest.approx([0.2, 0.1, 0.1])


@pytest.mark.filterwarnings("error::kcn_pyomo.InputWarning")
@pytest.mark.parametrize("name", WITH_HOSTS)
def test_hosts_and_queries_keep_objects_apart(demand, name):
    assert_kept_apart(demand(mixed(WITH_HOSTS[name])))


def test_a_path_with_no_slash_keeps_its_name_at_the_main_host(read):
    content = mixed(WITH_HOSTS["Akamai"]).replace("b.example", "a.example")
    assert [item for _, item in read(content)] == ["a", "a?v=2"]


def test_a_field_that_no_name_tells_is_noted_by_its_values(demand):
    names = {"method": "m", "host": "h", "query": "q", "status": "s"}
    layout = {key: f"${role}" for role, key in names.items()}
    content = mixed(layout | {"time": "$iso", "path": "/a", "bytes": "$size"})
    with pytest.warns(kcn.InputWarning) as notes:
        demand(content)
    advice = {str(note.message).rpartition("give ")[2] for note in notes}
    assert advice == {f"--{role}-column {key!r}." for role, key in names.items()}
    assert_kept_apart(demand(content, columns=names))


def test_a_header_with_no_quotes_may_have_spaces(demand):
    content = mixed("$iso\t$host\t$method\t$url\t$status\t$size\tDemo/1.0 (X11)")
    fields = "time_iso8601 host request_method request_uri status bytes_sent http_user_agent"
    assert_kept_apart(demand(content, log_format="\\t".join(f"${f}" for f in fields.split())))
