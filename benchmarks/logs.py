"""Reading a log, beside awk counting the same pairs; and the memory at four times the lines."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import header, in_child, row

LINES, SITES, ZIPF = 3_000_000, 10, 0.9
# awk is quickest with few items.
CASES = (("CSV", 500), ("CSV", 20_000), ("combined", 20_000), ("JSON", 20_000))
REPEATS = 3
_PIECE = 500_000
_READ = "import sys, kcn_pyomo; print(len(kcn_pyomo.read_demand(sys.argv[1]).rates))"
_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Demo/1.0"


@dataclass(frozen=True)
class Format:
    header: str
    line: pl.Expr
    awk: tuple[str, ...]
    flags: tuple[str, ...] = ()


FORMATS = {
    "CSV": Format(
        "timestamp,site,url,bytes\n",
        pl.format("{},site{},/video/{}.mp4,{}", "time", "site", "item", "size"),
        ("-F,", "NR > 1 { n[$2 FS $3]++ } END { print length(n) }"),
    ),
    "combined": Format(
        "",
        pl.format(
            f'192.0.2.{{}} - - [{{}} +0000] "GET /video/{{}}.mp4 HTTP/1.1" 200 {{}} "-" "{_AGENT}"',
            "site",
            pl.from_epoch("time").dt.strftime("%d/%b/%Y:%H:%M:%S"),
            "item",
            "size",
        ),
        ("{ n[$7]++ } END { print length(n) }",),
        ("--source", "site0"),
    ),
    "JSON": Format(
        "",
        pl.struct(
            url=pl.format("/video/{}.mp4", "item"),
            time="time",
            method=pl.lit("GET"),
            status=200,
            bytes="size",
            agent=pl.lit(_AGENT),
        ).struct.json_encode(),
        ('-F"', "{ n[$4]++ } END { print length(n) }"),
        ("--source", "site0"),
    ),
}


def requests(lines: int, items: int, seed: int) -> Iterator[pl.DataFrame]:
    rng = np.random.default_rng(seed)
    popularity = np.arange(1, items + 1) ** -ZIPF
    sizes = (1e5 * rng.lognormal(0, 1, items)).astype(int) + 1
    for first in range(0, lines, _PIECE):
        item = rng.choice(items, _PIECE, p=popularity / popularity.sum())
        seconds = 1_740_787_200 + np.arange(first, first + _PIECE) // 40
        site = rng.integers(SITES, size=_PIECE)
        yield pl.DataFrame({"time": seconds, "site": site, "item": item, "size": sizes[item]})


def write(file: Path, name: str, lines: int, items: int, seed: int) -> None:
    with file.open("wb") as out:
        out.write(FORMATS[name].header.encode())
        for frame in requests(lines, items, seed):
            text = frame.select(FORMATS[name].line)
            out.write(text.write_csv(include_header=False, quote_style="never").encode())


def measured(*command: object) -> tuple[float, float, float, str]:
    """The seconds, those of CPU, the peak memory in MB and the output of a command."""
    started = time.perf_counter()
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE) as process:
        output = process.stdout.read().decode() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    cpu = usage.ru_utime + usage.ru_stime
    return time.perf_counter() - started, cpu, usage.ru_maxrss * 1024 / 1e6, output


def speed(folder: Path, seed: int) -> None:
    """The best of a few runs, each in a new process, so that start-up counts."""
    header("log", "pairs", "awk, s", "read_demand over awk", "in CPU", "kcn import", "in CPU")
    log, links, out = (folder / name for name in ("log", "links.csv", "instance.json"))
    links.write_text("from,to,speed\n" + "".join(f"hub,site{n},1Gbps\n" for n in range(SITES)))
    command = [sys.executable, "-m", "kcn_pyomo", "import", links, "--demand", log, "-o", out]
    command += ["--origin", "hub", "--capacity", "100MB"]
    for name, items in CASES:
        in_child(write, log, name, LINES, items, seed)
        kind, runs = FORMATS[name], range(REPEATS)
        awk, awk_cpu, _, pairs = min(measured("awk", *kind.awk, log) for _ in runs)
        ours, cpu, _, own = min(measured(sys.executable, "-c", _READ, log) for _ in runs)
        if own != pairs:
            raise RuntimeError(f"awk counts {pairs} pairs, and read_demand {own}")
        whole, whole_cpu, *_ = min(measured(*command, *kind.flags) for _ in runs)
        ratios = ours / awk, cpu / awk_cpu, whole / awk, whole_cpu / awk_cpu
        row(name, f"{int(pairs):,}", awk, *ratios)


def memory(folder: Path, seed: int) -> None:
    """It writes a log of 2 GB."""
    header("log", "lines", "pairs", "read_demand, MB")
    for (name, items), lines in product(CASES[1:], (LINES, 4 * LINES)):
        in_child(write, folder / "log", name, lines, items, seed)
        *_, peak, pairs = measured(sys.executable, "-c", _READ, folder / "log")
        row(name, f"{lines:,}", f"{int(pairs):,}", peak)


def main(parts: list[str], seed: int = 7) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for part in (speed, memory):
            if part.__name__ in parts or not parts:
                part(Path(folder), seed)


if __name__ == "__main__":
    main(sys.argv[1:])
