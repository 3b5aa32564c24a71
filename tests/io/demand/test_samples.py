"""Small files in each format and layout, with the demand that they state."""

from pathlib import Path

import pytest

import kcn_pyomo as kcn

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

SAMPLES = Path(__file__).with_name("samples")
A_AND_B = {"/a": 3, "/b": 1}
TWO_SITES = {"east /a": 2, "west /a": 1, "east /b": 1}
W3C = {"east /a": 3, "west /b": 1}
HOURS = {"east /a": 72_000, "east /b": 72}
OPS = {"k1": 900, "k2": 3}
PACKED = {"east i0": 11, "east i1": 10, "east i2": 10}
PER_PERIOD = {"east a": 7200, "west a": 3600}
WIDE = {"east a": 6, "west a": 2, "east b": 3, "west b": 1}
BY_NUMBER = {"columns": {"time": 2, "source": 3, "item": 4}}

# The file, how it is read, the requests for each "source item", and the seconds that they took.
CASES = [
    ("combined.log", {}, A_AND_B, 10),
    ("combined.log", {"columns": {"time": 4, "item": 7}}, A_AND_B, 10),
    ("common.log", {"columns": {"time": 4, "item": 6}, "time_format": "%d/%b/%Y:%X"}, A_AND_B, 10),
    ("varnishncsa.log", {"delimiter": "space"}, A_AND_B, 10),
    (
        "varnishncsa.log",
        {"hosts": "keep"},
        {"http://example.org/a": 3, "http://example.org/b": 1},
        10,
    ),
    ("busy.log", {}, {"/a": 2, "/a?v=2": 1, "/b": 1}, 10),
    ("busy.log", {"query": "drop"}, A_AND_B, 10),
    ("busy.log", {"methods": "get,HEAD", "statuses": "2xx"}, {"/a": 3, "/a?v=2": 1}, 10),
    ("busy.log", {"methods": "POST", "statuses": "all"}, {"/login": 1}, 10),
    ("squid.log", {}, {"http://example.org/a": 2, "http://example.net/a": 1}, 10),
    ("squid.log", {"hosts": "drop"}, {"/a": 3}, 10),
    ("cdn.log", {}, W3C, 172_810),
    ("cdn.log", {"columns": {"time": "time", "source": "x-edge-location"}}, W3C, 172_810),
    ("cdn.log", BY_NUMBER, W3C, 172_810),
    ("iis.log", BY_NUMBER, W3C, 172_810),
    ("restarted.log", {}, {"/a": 2, "/a?v=2": 1}, 10),
    ("log.jsonl", {}, {"east /a": 3, "east /b": 1}, 10),
    ("log.jsonl", {"columns": {"item": "uri", "source": "none"}}, A_AND_B, 10),
    ("nested.jsonl", {}, {"/a": 1, "/b": 1}, 10),
    ("nested.jsonl", {"columns": {"item": "request.host"}}, {"example.org": 2}, 10),
    ("ids.txt", {}, {"17": 3, "42": 1}, 4),
    ("ids.txt", {"columns": {"item": 1}, "duration": 10}, {"17": 3, "42": 1}, 10),
    *((f"log.{end}", {}, PACKED, 30) for end in ("csv.zst", "csv.xz", "csv.bz2", "zip")),
    ("t.oracleGeneral", {}, {"1": 11, "2": 10, "3": 10}, 30),
    ("hours.csv", {}, HOURS, 7200),
    ("hours.csv", {"columns": {"time": "time"}}, HOURS, 7200),
    ("hours.csv", {"columns": {"time": "time", "rate": "requests"}}, HOURS, 7200),
    ("hours.csv", {"columns": {"rate": "none"}}, {"east /a": 2, "east /b": 2}, 3600),
    ("ops.csv", {}, OPS, 10),
    ("ops.csv", {"columns": {"time": "timestamp", "rate": "op_count"}}, OPS, 10),
    ("week.csv", {}, TWO_SITES, 608_400),
    ("midnight.csv", {}, TWO_SITES, 120),
    *((f"{name}.csv", {}, PER_PERIOD, 3600) for name in ("control", "hourly", "snake", "suffix")),
    ("fivemin.csv", {}, PER_PERIOD, 300),
    ("month.csv", {}, PER_PERIOD, 30 * 86_400),
    ("pivot.csv", {}, {"east a": 6, "east b": 3, "west a": 2}, 1),
    ("top.csv", {}, {"a": 6, "b": 3}, 1),
    ("top.csv", {"totals": "keep"}, {"a": 6, "b": 3, "Grand Total": 9}, 1),
    ("ms.csv", {}, {"A": 3, "B": 1}, 2),
    ("hash.csv", {}, {"A": 3, "B": 1}, 2),
    ("hash.csv", {"columns": {"time": 1, "item": 3}}, {"A": 3, "B": 1}, 2),
    ("wide.csv", {}, WIDE, 1),
    ("wide2.csv", {}, WIDE, 1),
    ("rowid.csv", {}, {"east v7": 2, "west v7": 1, "east v9": 1}, 10),
    ("elapsed.csv", {}, TWO_SITES, 4000),
    ("mixed.csv", {"duration": 10}, TWO_SITES, 10),
]


@pytest.mark.parametrize(("name", "options", "counts", "seconds"), CASES)
def test_the_demand_in_each_sample(read, name, options, counts, seconds):
    rates = read((SAMPLES / name).read_bytes(), **options)  # with no suffix to go by
    found = {" ".join(filter(None, pair)): rate * seconds for pair, rate in rates.items()}
    assert found == pytest.approx(counts)


@pytest.mark.parametrize(("name", "line"), [("mixed.csv", 4), ("zero.csv", 3)])
def test_one_wild_time_is_an_error_that_names_its_line(name, line):
    with pytest.raises(kcn.InputError, match=f"{name}, line {line}: .*years from the rest"):
        kcn.read_demand(SAMPLES / name)


def test_the_account_says_what_was_used_and_left_out():
    account = "\n".join(kcn.read_demand(SAMPLES / "busy.log").account)
    for words in (
        "common or combined format; 4 rows used",
        "--methods GET --statuses 200,206,304",
        "Left out 5 request(s): 2 with no URL, 1 with method HEAD, 1 with method POST, 1 with st",
        "1 query string(s) were kept",
        "from 01/Mar/2025:10:00:00 +0000 to 01/Mar/2025:10:00:10 +0000",
        "divided by 10 s",
        "'/a' (50.0%)",
    ):
        assert words in account
    account = "\n".join(kcn.read_demand(SAMPLES / "elapsed.csv").account)
    assert "time = 'timestamp'" in account
    assert "Not used: 'time'" in account


@pytest.mark.parametrize("name", ["busy.log", "squid.log", "restarted.log", "nested.jsonl"])
def test_no_clients_address_is_kept(name):
    demand = kcn.read_demand(SAMPLES / name, options=kcn.FileOptions(hosts="keep"))
    assert {source for source, _ in demand.rates} == {None}
    assert "192.0.2" not in repr([demand.rates, demand.account])


def test_an_item_has_the_largest_size_logged_and_a_304_has_none():
    demand = kcn.read_demand(SAMPLES / "busy.log")
    assert demand.sizes == {"/a": 5000, "/a?v=2": 70}
    assert demand.size_note is None  # the smaller of /a's is a range
    assert kcn.read_demand(SAMPLES / "squid.log").sizes == {"http://example.org/a": 5120}
