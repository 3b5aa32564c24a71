"""Fields that mislead, and decisions that only the whole log can settle."""

import json

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.demand import server_logs
from kcn_pyomo.io.text import source
from tests.io.demand.test_log import access_log

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

HITS = [(0, "/a", 5000), (30, "/b", 9000), (70, "/a", 5000), (100, "/a", 5000)]
RIGHT = {"/a": (3, 5000), "/b": (1, 9000)}
NOON = 1_772_712_000
COMMON = '192.0.2.1 - - [05/Mar/2026:10:0{}:{:02} +0000] "GET {} HTTP/1.1" {} {}\n'


def as_json(record, hits=HITS):
    rows = ({"time": NOON + second} | record(url, size) for second, url, size in hits)
    return "".join(json.dumps(row) + "\n" for row in rows)


def common(hits=HITS, front="", status=200):
    return "".join(front + COMMON.format(*divmod(t, 60), url, status, n) for t, url, n in hits)


def found(demand):
    return {i: (round(r * 100, 6), demand.sizes.get(i)) for (_, i), r in demand.rates.items()}


@pytest.mark.parametrize(
    "record",
    [
        lambda url, n: {"request": {"uri": url, "size": 310}, "response": {"length": n}},
        lambda url, n: {"http": {"request": {"bytes": 310}, "response": {"bytes": n}}, "url": url},
        lambda url, n: {"url": url, "size": 310, "body_bytes_sent": n},
        lambda url, n: {"RequestPath": url, "DownstreamContentSize": n, "RequestCount": n},
        lambda url, n: {"uri": "/index.php", "request_uri": url, "bytes": n},
    ],
)
def test_a_field_is_not_taken_by_a_word_in_its_name(demand, record):
    assert found(demand(as_json(record))) == RIGHT


@pytest.mark.parametrize("field", [{"request": {"size": 310}}, {"content_length": 310}])
def test_the_size_of_a_request_is_never_the_objects(demand, field):
    assert demand(as_json(lambda url, _: {"url": url} | field)).sizes == {}


@pytest.mark.parametrize(
    "content",
    [
        as_json(lambda url, n: {"url": url, "bytes": n, "hits": 40}),
        as_json(lambda url, n: {"url": url, "bytes": n, "status": 200, "count": 40}),
        "time,url,bytes,hits\n" + "".join(f"{NOON + t},{url},{n},40\n" for t, url, n in HITS),
    ],
)
def test_a_count_beside_a_single_request_is_asked_about(demand, content):
    with pytest.raises(kcn.InputError, match=r"cache's hits.*--rate-column none"):
        demand(content)
    assert found(demand(content, columns={"rate": "none"})) == RIGHT


def test_a_status_is_known_by_its_name_or_else_noted(demand):
    def log(key):
        hits = [*HITS[:2], (40, "/gone", 150), *HITS[2:]]
        return as_json(lambda url, n: {"url": url, "bytes": n, key: 404 if n == 150 else 200}, hits)

    assert found(demand(log("response"))) == RIGHT
    with pytest.warns(kcn.InputWarning, match="--status-column 'outcome'"):
        assert "/gone" in found(demand(log("outcome")))


def test_a_size_of_minus_one_is_none(demand):
    hits = [*HITS[:3], (100, "/a", -1)]
    for content in (common(hits), as_json(lambda url, n: {"url": url, "bytes": n}, hits)):
        assert found(logged := demand(content)) == RIGHT
        assert logged.size_problem is None


@pytest.mark.parametrize("early", [{}, {"status": None}])
def test_a_key_that_appears_late(demand, monkeypatch, early):
    monkeypatch.setattr(source, "_FIRST_CHUNK", 5000)
    content = as_json(lambda url, _: {"url": url} | early, [HITS[0]] * 1500)
    content += as_json(lambda url, n: {"url": url, "bytes": n, "status": 200}, HITS[1:])
    content += as_json(lambda *_: {"url": "/gone", "status": 404}, HITS[3:])
    with pytest.warns(kcn.InputWarning, match="1,500 line.* have no status, and were counted"):
        assert found(demand(content)) == {"/a": (1502, 5000), "/b": (1, 9000)}
    assert found(demand(content, statuses="200"))["/a"] == (2, 5000)


@pytest.mark.parametrize("late", ['"status": 404', '"status" : 404', '"agent": "a", "status": 404'])
def test_a_late_key_is_found_among_lines_that_a_template_wrote(demand, monkeypatch, late):
    monkeypatch.setattr(server_logs, "_SEARCHED_BYTES", 2000)
    monkeypatch.setattr(source, "_FIRST_CHUNK", 2000)
    usual = as_json(lambda url, _: {"url": url, "agent": "a"}, HITS[::3] * 200)
    odd = f'{{"time": {NOON}, "url": "/gone", {late}}}\n'
    assert found(demand(usual + odd + usual)) == {"/a": (800, None)}


def test_w3c_fields_that_come_and_go(demand):
    content = "#Fields: time cs-uri-stem sc-bytes\n10:00:00 /a 5000\n"
    content += "#Fields: time sc-status cs-uri-stem\n10:00:30 404 /gone\n10:01:40 200 /a\n"
    assert found(demand(content)) == {"/a": (2, 5000)}


@pytest.mark.parametrize(
    ("messages", "requests"),
    [
        (
            '{"ts": 1772711000, "msg": "using config", "file": "/etc/Caddyfile", "from": "x"}\n'
            + '{"ts": 1772711001, "msg": "server running"}\n' * 5,
            as_json(lambda url, n: {"request": {"uri": url}, "size": n}).replace("time", "ts"),
        ),
        (
            "/docker-entrypoint.sh: Configuration complete; ready for start up\n" * 25
            + '2026/03/05 09:00:00 [error] 7#7: *1 timed out, request: "GET / HTTP/1.1"\n' * 5,
            common(),
        ),
    ],
)
def test_a_servers_messages_are_no_part_of_the_span(demand, messages, requests):
    assert found(demand(messages + requests)) == RIGHT


@pytest.mark.parametrize(
    "other",
    [
        '2026/03/05 10:00:01 [error] 7#7: *1 timed out, client: ::1, request: "GET / HTTP/1.1"\n',
        "[Thu Mar 05 10:00:01.000001 2026] [core:error] [pid 1] AH00126: bad file name\n",
        "Mar 5 10:00:01 edge cron: started\n",
    ],
)
def test_other_logs_in_the_folder_are_passed_over(tmp_path, other):
    (tmp_path / "error.log").write_text(other * 5)
    with pytest.raises(kcn.InputError, match=r"error\.log"):
        kcn.read_demand(tmp_path)
    (tmp_path / "access.log").write_text(common())
    with pytest.warns(kcn.InputWarning, match=r"no requests in .*error\.log"):
        assert found(kcn.read_demand(tmp_path)) == RIGHT


def test_a_virtual_host_that_is_logged_only_later(read):
    content = common(HITS[:1]) * 300 + common(HITS[3:], "news.example:443 ") * 100
    content += common(HITS[3:], "shop.example:443 ") * 100
    assert [item for _, item in read(content)] == ["/a", "news.example/a", "shop.example/a"]


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize(
    ("gap", "seconds", "words"),
    [(7 * 86_400, 7200, "were left out"), (7200, 14_400, "count as time without demand")],
)
def test_a_gap_is_the_same_within_a_file_and_between_two(tmp_path, files, gap, seconds, words):
    for part, start in enumerate((0, 3600 + gap)):
        with (tmp_path / str(part % files)).open("a") as file:
            file.write(access_log(range(start, start + 3601, 60)))
    with pytest.warns(kcn.InputWarning, match=f"with a gap of .* The gaps {words}; --duration"):
        assert kcn.read_demand(tmp_path).seconds == seconds


@pytest.mark.filterwarnings("error::kcn_pyomo.InputWarning")
def test_a_quiet_night_is_no_gap(demand):
    night = range(3600, 86_401, 4600)
    assert demand(access_log([*range(0, 3600, 5), *night])).seconds == night[-1]


def test_a_log_format_names_its_fields(demand):
    layout = '$remote_addr - $remote_user [$time_local] "$request" $status $bytes_sent $pop'
    content = common().replace("\n", " east\n")
    rates = demand(content, log_format=layout, columns={"source": "pop"}).rates
    assert rates == {("east", "/a"): 0.03, ("east", "/b"): 0.01}
    assert found(demand(common(), log_format='LogFormat "%h %l %u %t \\"%r\\" %>s %b" c')) == RIGHT
    for wrong, words in ((layout, "4 of 4 lines do not fit"), ('- [] "" ', "single quotes")):
        with pytest.raises(kcn.InputError, match=words):
            demand(common(), log_format=wrong)


def test_a_size_is_rounded_alike_wherever_it_is_written(demand):
    for header, cell in (("size", "1.6MiB"), ("size (MiB)", "1.6")):
        assert demand(f"item,rate,{header}\na,1,{cell}\n").sizes == {"a": 1_677_721}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"url": "/a\\ud800", "time": 1}\n{"url": "/a\\ud801", "time": 3}\n', "lone surrogate"),
        ("item,rate\na,1e308\na,1e308\n", "over 1e\\+100 requests a second"),
    ],
)
def test_what_no_instance_can_hold(demand, content, words):
    with pytest.raises(kcn.InputError, match=words):
        demand(content)


def test_two_numbers_that_could_each_be_the_size_are_noted(demand):
    with pytest.warns(kcn.InputWarning, match="the first was taken as the size"):
        assert found(demand(common().replace("\n", ' 310 "-" "-"\n'))) == RIGHT


def test_items_of_a_table_that_are_spelt_in_two_ways_are_noted(demand):
    with pytest.warns(kcn.InputWarning, match="different items: 'News' and 'news'"):
        demand("item,rate\nNews,1\nnews,2\n")


def test_a_url_may_have_spaces(demand):
    hits = [(second, f"/my {url[1]} file ", size) for second, url, size in HITS]
    assert found(demand(common(hits))) == {f"/my {url[1]} file": RIGHT[url] for url in RIGHT}


def test_a_content_range_in_json_gives_the_objects_size(demand):
    fields = {"status": 206, "bytes": 100, "sent_http_content_range": "bytes 0-99/9000"}
    assert demand(as_json(lambda *_: {"url": "/a"} | fields)).sizes == {"/a": 9000}


def test_a_copy_under_another_name_is_noted(tmp_path):
    for name in ("access.log.1", "access.log.2"):
        (tmp_path / name).write_text(common())
    with pytest.warns(kcn.InputWarning, match=r"log\.2 starts as .*log\.1 does, and both count"):
        kcn.read_demand(tmp_path)
