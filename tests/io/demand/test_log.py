"""Several files, long files, and the stream that a replay reads."""

import gzip
from datetime import datetime, timedelta

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kcn_pyomo as kcn
from kcn_pyomo.io.demand import demand_file
from kcn_pyomo.io.demand.log import Log
from kcn_pyomo.io.demand.tables import Delimited
from kcn_pyomo.io.text import source
from tests.io.text.test_packing import zipped

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")


def access_log(seconds, path="/a"):
    start = datetime(2025, 3, 1)
    times = (f"{start + timedelta(seconds=int(s)):%d/%b/%Y:%H:%M:%S} +0000" for s in seconds)
    return "".join(f'192.0.2.1 - - [{time}] "GET {path} HTTP/1.1" 200 9\n' for time in times)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "_FIRST_CHUNK", 300)
    monkeypatch.setattr(source, "_CHUNK", 500)
    monkeypatch.setattr(demand_file, "_HELD_ROWS", 50)


@pytest.fixture
def rotated(tmp_path):
    (folder := tmp_path / "logs").mkdir()
    (folder / "access.log").write_text(access_log([8, 10], "/c"))
    (folder / "access.log.1").write_text(access_log([5, 4], "/b"))
    (folder / "access.log.2.gz").write_bytes(gzip.compress(access_log([0, 1]).encode()))
    (folder / "access.log.3").touch()
    return folder


def test_rotated_logs_as_a_list_a_folder_a_pattern_or_an_archive(rotated):
    files = sorted(rotated.iterdir())
    (archive := rotated.with_name("all.zip")).write_bytes(zipped(*(f.read_bytes() for f in files)))
    for paths in (files, files + files[:1], rotated, str(rotated / "access.log*"), archive):
        with pytest.warns(kcn.InputWarning, match="no requests in"):
            assert kcn.read_demand(paths).rates == {(None, f"/{item}"): 0.2 for item in "abc"}


def test_one_log_for_each_site(rotated):
    demand = kcn.read_demand({"east": rotated / "access.log", "west": [rotated / "access.log.?*"]})
    assert demand.rates == {("east", "/c"): 0.2, ("west", "/b"): 0.2, ("west", "/a"): 0.2}


def test_a_site_whose_log_is_much_shorter_is_noted(tmp_path):
    for site, seconds in (("east", 401), ("west", 101)):
        (tmp_path / site).write_text(access_log(range(seconds)))
    with pytest.warns(kcn.InputWarning, match="west cover only 25%"):
        kcn.read_demand(tmp_path / "{site}")


def test_a_pattern_can_say_where_the_site_is_in_a_path(tmp_path):
    for name in ("east.log", "east.log.1", "west-2.log"):
        (tmp_path / name).write_text(access_log([0, 2]))
    rates = kcn.read_demand(tmp_path / "{site}.log*").rates
    assert rates == {("east", "/a"): 2, ("west-2", "/a"): 1}


def test_a_replay_takes_rotated_files_oldest_first_and_each_in_its_own_order(rotated):
    log = Log(rotated)
    requests = pl.concat(log.frames(merged=True))
    assert list(requests["seconds"] - requests["seconds"][0]) == [0, 1, 5, 4, 8, 10]
    assert "".join(requests["item"]) == "/a/a/b/b/c/c"
    assert set(requests["size"]) == {9}
    assert log.divisor[0] == 10


def test_a_replay_interleaves_the_sites_by_time(tmp_path, small_blocks):
    for site, first in (("east", 0), ("west", 1)):
        (tmp_path / site).write_text(access_log(range(first, 100, 2)))
    log = Log({site: tmp_path / site for site in ("west", "east")})
    for _ in range(2):
        sites = list(pl.concat(log.frames(merged=True))["source"])
        assert sites == ["east", "west"] * 50


def test_a_later_file_tells_day_from_month(tmp_path):
    for name, day in (("a", "12"), ("b", "13")):
        (tmp_path / name).write_text(f"time,item\n{day}/03/2025 10:00,a\n")
    assert kcn.read_demand(tmp_path).rates == {(None, "a"): 2 / 86_400}


def test_a_log_and_a_table_do_not_mix(tmp_path):
    (tmp_path / "a").write_text(access_log([0, 1]))
    (tmp_path / "b").write_text("item,rate\na,1\n")
    with pytest.raises(kcn.InputError, match="not state demand in the same way"):
        kcn.read_demand(tmp_path)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("noon,u,a,1", ".*'noon' is not a time"),
        ("1700000500,u,,1", ": the item cell is empty"),
        ("1700000500,u,a,1,b", " has 5 cells"),
        ("1700000500,u,a,-1", ".*'-1' must be a number"),
        ('1700000500,u,"a,1', ": a quote is left open"),
        ("1700090000,u,a,1", ".*hours from the rest"),
    ],
)
def test_an_error_deep_in_a_file_names_its_line(read, small_blocks, row, words):
    rows = [f"{1_700_000_000 + second},u,a,1" for second in range(300)]
    rows[100:102] = ["", "# restarted"]
    rows[248] = row
    with pytest.raises(kcn.InputError, match=f"line 250{words}"):
        read("\r\n".join(["time,site,item,count", *rows]))


@pytest.mark.parametrize("whole", [access_log([0]), '{"time":0,"url":"/a"}\n'])
def test_a_few_damaged_lines_of_a_server_are_noted_and_many_are_an_error(demand, whole):
    cut = whole[:-12] + "\n"
    with pytest.warns(kcn.InputWarning, match="left out 1 damaged line.*line 21"):
        assert demand(whole * 20 + cut + whole, duration=1).rates == {(None, "/a"): 21}
    with pytest.raises(kcn.InputError, match=r"line 21, 22.*9 of 29 lines"):
        demand(whole * 20 + cut * 9)


def test_a_stray_byte_in_a_servers_log_does_no_harm(read):
    content = access_log([0, 4], "/кино").encode().replace(b" 9\n", b' 9 "-" "\x81\xff\xfe"\n', 1)
    assert read(content) == {(None, "/кино"): 0.5}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_parquet_with_typed_and_nested_columns(tmp_path, demand, pack):
    times = [datetime(2025, 3, 1) + timedelta(milliseconds=5 * row) for row in range(2001)]
    table = pl.DataFrame({"time": times, "object": [{"id": 7, "size": 1000}] * 2001, "site": "u"})
    table = table.with_columns(pl.col("time").dt.replace_time_zone("Asia/Tokyo"), tags=[1, 2])
    table.write_parquet(tmp_path / "p")
    found = demand(pack(content := (tmp_path / "p").read_bytes()))
    assert (found.rates, found.sizes) == ({("u", "7"): 200.1}, {"7": 1000})
    with pytest.raises(kcn.InputError, match="damaged Parquet"):
        demand(content[:-30])


cells = st.sampled_from(["a", " b ", '"c,d"', '"e""f"', '"g\nh"', ' "i"', 'j"k', '"l"m', "#n", "é"])
odd_rows = st.sampled_from(["", "# note", "site,item,rate", ",,", "u,a,1,", "x^,a,1"])


@settings(max_examples=12)
@example(rows=['j"k,"g\nh",1'])
@given(st.lists(st.tuples(cells, cells).map("{0[0]},{0[1]},1".format) | odd_rows, max_size=3))
def test_polars_reads_a_table_as_pythons_csv_does(read, small_blocks, monkeypatch, rows):
    content = (
        "site,item,rate\n" + "u,a,1\n" * 48 + "".join(f"{row}\n" + "v,b,2\n" * 80 for row in rows)
    )
    quick = list(read(content).items())
    with monkeypatch.context() as slowly:
        slowly.setattr(Delimited, "_regular", lambda *_: None)
        slowly.setattr(source, "_FIRST_CHUNK", 10**6)
        assert list(read(content).items()) == quick
