"""From a log to an instance and back to a log: what is planned for, remembered and promised."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import kcn_pyomo as kcn
from tests.io.demand.test_real_logs import common

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

MIDNIGHT = 1_772_668_800


@pytest.fixture
def imported(kcn_command):
    def importing(content, *flags, capacity="10kB"):
        Path("net.csv").write_text("from,to,bandwidth\ncore,pop,8 kbps\n")
        Path("log").write_text(content)
        Path("empty.csv").write_text("node,item\n")
        usual = "--origin", "core", "--source", "pop", "--capacity", capacity, "-o", "i.json"
        run = kcn_command("import", "net.csv", "--demand", "log", *usual, *flags)
        assert run.status == 0, run.err
        return kcn.read_instance("i.json"), run

    return importing


@pytest.fixture
def replayed(kcn_command):
    def replaying(*flags, plan="empty.csv", log="log"):
        return kcn_command("replay", "i.json", plan, "--log", log, "--warm-up", 0, "--json", *flags)

    return replaying


def traffic(instance):
    return sum(request.rate * instance.sizes[request.item] for request in instance.requests)


@pytest.mark.parametrize("flags", [(), ("--forecast",)])
def test_links_carry_the_bytes_of_ranges(imported, replayed, flags):
    ranges = common([(100, "/a", 2000)] * 6, status=206)
    instance, run = imported(ranges + common([(0, "/a", 8000)]), *flags)
    assert (traffic(instance), instance.sizes["/a"]) == (pytest.approx(200), 8000)
    assert "bytes logged" not in run.err
    results = replayed().json
    assert results["placement"]["max_load"] == pytest.approx(0.2)
    # LRU has the object only once four ranges have brought all of it.
    assert results["lru"]["byte_hit_ratio"] == pytest.approx(12 / 20)


def test_an_object_seen_only_in_ranges(imported):
    ranges = common([(0, "/a", 2000), (100, "/a", 1000)], status=206)
    instance, run = imported(ranges)
    assert traffic(instance) == pytest.approx(30)
    assert "only logged in ranges, and may be larger" in run.err
    layout = '$a - - [$time_local] "$request" $status $bytes_sent "$sent_http_content_range"'
    instance, _ = imported(ranges.replace("\n", ' "bytes 0-9/50000"\n'), "--log-format", layout)
    assert (traffic(instance), instance.sizes["/a"]) == (pytest.approx(30), 50_000)


def test_bytes_that_do_not_agree_are_said(imported):
    _, run = imported(common([(0, "/a", 8000)]) + common([(100, "/a", "-")], status=304))
    assert "the traffic planned for is 2 times the bytes logged" in run.err


def test_uncacheable_items_stay_as_load_under_every_policy(imported, replayed):
    hits = [(second, url, 100) for second in (0, 50, 100) for url in ("/a", "/api/x")]
    instance, run = imported(common(hits), "--uncacheable", "/api/*", "--uncacheable", "^/b")
    assert (instance.uncacheable, traffic(instance)) == ({"/api/x"}, pytest.approx(6))
    assert "'^/b' matches no item" in run.err
    assert kcn.solve(instance).placement == {"pop": ["/a"]}
    Path("next").write_text(common(hits).replace("/x", "/new"))
    for log in ("log", "next"):
        assert replayed(log=log).json["lru"]["hit_ratio"] == pytest.approx(2 / 6)


def test_the_busiest_hour_in_import_replay_and_report(imported, replayed, kcn_command):
    seconds = [*range(0, 3600, 60), *range(3600, 7200, 6), *range(7200, 10_801, 60)]
    log = "time,url,bytes\n" + "".join(f"{MIDNIGHT + second},/a,3000\n" for second in seconds)
    assert traffic(imported(log, "--peak", "1h")[0]) == pytest.approx(500)
    instance, run = imported(log, capacity="1kB")
    assert traffic(instance) == pytest.approx(721 * 3000 / 10_800)
    assert "from 2026-03-05 01:00:00 UTC, had 2.5 times its mean rate" in run.out
    periods = replayed("--by", "1h").json["placement"]["periods"]
    assert [p["start"] - MIDNIGHT for p in periods] == [0, 3600, 7200]
    assert [p["requests"] for p in periods] == [60, 600, 61]
    assert (periods[1]["max_load"], periods[1]["delay"]) == pytest.approx((0.5, 3 / (1 - 0.5)))
    summary = kcn_command("replay", "i.json", "empty.csv", "--log", "log", "--by", "60m").out
    assert "busiest starts at 2026-03-05 01:00:00 UTC" in " ".join(summary.split())
    kcn_command("report", "i.json", "empty.csv", "-o", "page.html")
    assert "highest link load is 0.5, which means a mean delay of 6000 ms" in read("page.html")


def read(name):
    return Path(name).read_text("utf-8")


@pytest.mark.parametrize(
    ("content", "peak", "words"),
    [
        (common(), "1h", "over at least that long"),
        ("date,url,size,views\n2026-03-05,a,1,5\n2026-03-06,a,1,9\n", "1h", "that far apart"),
        ("url,size,rate\na,1,5\n", "1h", "needs requests with times"),
        (common(), "soon", "such as 1h"),
    ],
)
def test_a_peak_that_the_log_cannot_tell(imported, content, peak, words):
    with pytest.raises(AssertionError, match=words):
        imported(content, "--peak", peak)


def test_a_replay_reads_as_the_import_did(imported, replayed):
    rows = [f"{t};/a?v={t};{verb};5" for t, verb in enumerate(["GET", "PUT", "GET", "GET"])]
    flags = "--item-column", "what", "--time-column", "when", "--query", "drop", "--methods", "GET"
    imported("\n".join(["when;what;verb;size", *rows]), *flags)
    Path("plan.csv").write_text("node,item\npop,/a\n")
    run = replayed(plan="plan.csv")
    assert (run.json["placement"]["hit_ratio"], run.json["lru"]["requests"]) == (1, 3)
    assert "imported" not in run.err + replayed(*flags).err
    assert kcn.replay(kcn.read_instance("i.json"), {}, "log", warm_up=0)["lru"].requests == 3

    run = replayed("--query", "keep", plan="plan.csv")
    assert "imported with --query drop, and this log is read with --query keep" in run.err
    assert run.json["placement"]["hit_ratio"] == 0
    Path("next").write_text("time,url\n0,/a?x\n9,/a?y\n")
    run = replayed(plan="plan.csv", log="next")
    assert (run.json["placement"]["hit_ratio"], "read afresh" in run.err) == (1, True)


def test_a_replay_names_items_as_the_import_did(imported, replayed):
    main, other = (common([(0, "/a", 9), (100, "/a", 9)], f"{h}.example:443 ") for h in "xy")
    instance, _ = imported(main * 10 + other)
    assert instance.items == ("/a", "y.example/a")
    Path("plan.csv").write_text("node,item\npop,/a\n")
    Path("next").write_text(main + other * 19)
    assert replayed(plan="plan.csv", log="next").json["placement"]["hit_ratio"] == 0.05


def day(life, start, rng):
    """Each of 300 ranks passes to a new object every `life` days. Half of them are large."""
    time, law = start + np.sort(rng.random(12_000)), 1 / np.arange(5, 305)
    rank = rng.choice(300, len(time), p=law / law.sum())
    url = rank + 300 * (time / life + rank * 0.618 % 1).astype(int)
    columns = {"time": MIDNIGHT + 86_400 * time, "url": url, "bytes": 100 + rank % 2 * 200}
    return pl.DataFrame(columns).write_csv()


@pytest.mark.parametrize(("life", "lru_wins"), [(0.5, True), (2, True), (1e6, False)])
def test_the_promise_holds_on_drifting_demand(imported, life, lru_wins):
    rng = np.random.default_rng(1)
    instance, run = imported(day(life, 0, rng), "--forecast", "--duration", 86_400)
    assert ("LRU would have done better" in run.err) == lru_wins
    assert (instance.meta["forecast"]["drift_share"] > 0) == lru_wins
    assert sum(request.rate for request in instance.requests) == pytest.approx(12_000 / 86_400)
    Path("next").write_text(day(life, 1, rng))
    plan = kcn.solve(instance, "greedy", bound=False).placement
    promise, results = kcn.evaluate(instance, plan), kcn.replay(instance, plan, "next")
    kept = results["placement"]
    assert (kept.hit_ratio, kept.byte_hit_ratio) == pytest.approx(
        (promise.hit_ratio, promise.byte_hit_ratio), abs=0.05
    )
    assert (results["lru"].hit_ratio > kept.hit_ratio) == lru_wins
    json.dumps(instance.meta, allow_nan=False)


@pytest.mark.parametrize("flags", [(), ("--routing", "any"), ("--capacity", "0B")])
def test_the_forecast_is_tested_on_a_network_that_is_overloaded(imported, flags):
    log = day(0.5, 0, np.random.default_rng(0))
    instance, run = imported(log, "--forecast", "--duration", 100, *flags)
    assert kcn.evaluate(instance, {}).max_load > 1
    assert ("LRU would have done better" in run.err) == ("0B" not in flags)
