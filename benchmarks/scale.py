"""From a file to a certified placement, beside version 0.2.0.

python -m benchmarks.scale [PART...] [--seed N]
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kcn_pyomo as kcn
from benchmarks.backbones import SHAPES
from benchmarks.families import FAMILIES, family
from benchmarks.measure import PAPER_SIZE, SMALL, both_demands, header, in_child, row, timed
from kcn_pyomo.generators.families import HARD, backbone, hierarchy, long_paths, sparse

ROOT, RELEASE = Path(__file__).parents[1], "cb0055e"
RELEASED = list(HARD)[:13]  # the hard suite of that release
Draw = Callable[..., kcn.Instance]


class Figures(NamedTuple):
    costs: list[float]
    gap: float
    each: list[float]  # seconds
    gigabytes: float

    @property
    def seconds(self) -> float:
        return sum(self.each)

    @property
    def cells(self) -> tuple[str, float, float]:
        return f"{self.gap:.3%}", self.seconds, self.gigabytes


def python(code: Path, *arguments: object) -> str:
    """Run with the `kcn_pyomo` that is in this folder, and return what is printed."""
    command, variables = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(code)}
    return subprocess.check_output(command, cwd=code, env=os.environ | variables, text=True)


def solved(
    code: Path, gap: float, limit: float, files: list[Path], method: str = "Auto"
) -> Figures:
    script = ROOT / "benchmarks/solve_files.py"
    return Figures(*json.loads(python(code, script, method, gap, limit, *files)))


def write(draw: Draw, seed: int, file: Path) -> str:
    kcn.write_instance(instance := draw(seed=seed), file)
    return f"{len(instance.requests):,}"


def beside_release(
    cases: dict[str, tuple[Draw, float, float]], release: Path, seed: int, repeats: int = 1
) -> None:
    """The sides take turns, and each shows its fastest run."""
    header("instance", "classes", "aim", *["gap", "seconds", "GB"] * 2, "0.2.0's time over ours")
    file = release / "instance.json"
    for name, (draw, gap, limit) in cases.items():
        classes = in_child(write, draw, seed, file)
        runs = [solved(code, gap, limit, [file]) for code in [ROOT, release] * repeats]
        ours, theirs = (min(runs[side::2], key=lambda run: run.seconds) for side in (0, 1))
        row(name, classes, f"{gap:.2%}", *ours.cells, *theirs.cells, theirs.seconds / ours.seconds)


def small(release: Path, _: int) -> None:
    """The paper's instances, and the command's start.

    A shared machine's speed drifts by more than the sides differ, so each file's best time counts.
    """
    files = []
    for number, instance in enumerate(both_demands(*PAPER_SIZE, *SMALL).values()):
        files.append(release / f"{number}.json")
        kcn.write_instance(instance, files[-1])
    header("best of 3", "seconds", "0.2.0", "ours over that", "costs that differ")
    for method in "Auto", "Exact":
        runs = [solved(code, 1e-4, 60, files, method) for code in [ROOT, release] * 3]
        change = np.abs(np.divide(runs[0].costs, runs[1].costs) - 1)
        differ = f"{np.count_nonzero(change > 1e-12)}, by at most {change.max():.1e}"
        ours, theirs = (np.min([r.each for r in runs[side::2]], axis=0).sum() for side in (0, 1))
        row(f"{method} on {len(files)} instances", ours, theirs, ours / theirs, differ)
    times = [timed(python, c, "-m", "kcn_pyomo", "solve", "path")[1] for c in [ROOT, release] * 3]
    ours, theirs = min(times[::2]), min(times[1::2])
    row("kcn solve path", ours, theirs, ours / theirs, "")


def at_once(cases: dict[str, tuple[Draw, float, float]], release: Path, seed: int) -> None:
    """The sides run at the same time, a core each, so that a drift in speed slows both."""
    header("instance", "aim", *["gap", "seconds"] * 2, "gap over 0.2.0's", "time over 0.2.0's")
    with ThreadPoolExecutor(2) as pool:
        for name, (draw, gap, limit) in cases.items():
            write(draw, seed, file := release / "instance.npz")
            ours, theirs = pool.map(
                partial(solved, gap=gap, limit=limit, files=[file]), (ROOT, release)
            )
            ratios = ours.gap / theirs.gap, ours.seconds / theirs.seconds
            row(name, f"{gap:.2%}", *ours.cells[:2], *theirs.cells[:2], *ratios)


def repeatable(folder: Path, _: int) -> None:
    """Each hard instance at a work limit: alone, beside four busy processes, and on one core."""
    header("instance", "gap", "seconds alone", "busy", "on one core", "same placement and bound")
    for name in HARD:
        command = [sys.executable, "-m", "kcn_pyomo", "solve", name, "--work-limit", "2", "--json"]
        runs = []
        for rivals, prefix in (0, []), (4, []), (0, ["taskset", "--cpu-list", "0"]):
            busy = [
                subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(rivals)
            ]
            try:
                runs.append(json.loads(subprocess.check_output(prefix + command)))
            finally:
                for process in busy:
                    process.kill()
        seconds = [run.pop("seconds") for run in runs]
        row(name, f"{runs[0]['gap']:.3%}", *seconds, runs[0] == runs[1] == runs[2])


def hard(names: list[str], gap: float, limit: float) -> dict[str, tuple[Draw, float, float]]:
    def fixed(name: str, seed: int) -> kcn.Instance:
        return HARD[name]()

    return {name: (partial(fixed, name), gap, limit) for name in names}


def backbones() -> dict[str, tuple[Draw, float, float]]:
    def with_routes(shape: tuple[str, int, int], step: int, seed: int) -> kcn.Instance:
        return backbone(*shape, seed=seed + step).with_alternatives(paths=3, nearby=8)

    def with_sizes(shape: tuple[str, int, int], step: int, seed: int) -> kcn.Instance:
        return backbone(*shape, seed=seed + step, size_sigma=1.5)

    return {
        f"{name} {draw.__name__}, seed + {step}": (partial(draw, shape, step), gap, limit)
        for draw, gap, limit in ((with_sizes, 1e-3, 60), (with_routes, 5e-4, 30))
        for name, shape in SHAPES.items()
        for step in range(3)
    }


def ten_million(folder: Path, seed: int) -> None:
    header("instance", "classes", "gap", "seconds", "GB", "times a tenth's")
    shapes: dict[str, Callable[[int], Draw]] = {
        "hierarchy": lambda k: partial(hierarchy, 100_000 * k, 10, 3, 2000 * k),
        "germany50": lambda k: partial(backbone, "sndlib/germany50", 20_000 * k, 400 * k),
    }
    for name, shape in shapes.items():
        seconds = []
        for tenths in 1, 10:
            classes = in_child(write, shape(tenths), seed, file := folder / "instance.npz")
            seconds.append((figures := solved(ROOT, 1e-3, 240, [file])).seconds)
            row(name, classes, *figures.cells, seconds[-1] / seconds[0])


def hand_rule(_: Path, seed: int) -> None:
    """At 3 s, beside "the most popular at the edge, and the next at the parent"."""
    items, room = 100_000, 5000
    instance = hierarchy(items, 4, 3, room, seed=seed)
    rule = {
        node: instance.items[level * room : (level + 1) * room]
        for node in map(str, instance.nodes[:-1])
        for level in [int(node.partition(".")[0])]
    }
    by_hand, solution = kcn.evaluate(instance, rule).cost, kcn.solve(instance, time_limit=3)
    header("classes", "seconds", "gap", "cost over the hand rule's")
    ratio = f"{(solution.cost or np.inf) / by_hand:.4f}"
    row(f"{len(instance.requests):,}", solution.seconds, f"{solution.gap:.3%}", ratio)


PARTS: dict[str, Callable[[Path, int], None]] = {
    "small": small,
    "million": partial(
        beside_release,
        {
            "sparse": (partial(sparse, requests=1_390_000), 1e-3, 480),
            "dense": (partial(family, "million"), 1e-3, 180),
        },
    ),
    "tight": partial(
        beside_release,
        {
            "long paths": (long_paths, 5e-4, 60),
            "TataNld": (partial(backbone, "topozoo/TataNld", 1000, 20), 1e-4, 30),
        },
    ),
    "tenth": partial(
        beside_release,
        {name: (partial(family, name), 1e-3, 60) for name in list(FAMILIES)[1:]},
        repeats=3,
    ),
    "hard": partial(at_once, hard(RELEASED, 1e-4, 15)),
    "hard-minute": partial(at_once, hard(RELEASED, 1e-3, 60)),
    "hard-seeds": partial(at_once, {name: (HARD[name], 2e-3, 60) for name in RELEASED}),
    "hard-overloaded": partial(at_once, hard(["hard/germany-overloaded"], 1e-2, 20)),
    "backbones": partial(at_once, backbones()),
    "repeatable": repeatable,
    "ten-million": ten_million,
    "hand-rule": hand_rule,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", RELEASE, "kcn_pyomo"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for part in arguments.parts or PARTS:
            PARTS[part](Path(folder), arguments.seed)


if __name__ == "__main__":
    main()
