"""Google's Hash Code 2017, "Streaming videos", solved by `auto` and scored by the contest's rule.

python -m benchmarks.hashcode me_at_the_zoo.in videos_worth_spreading.in

The files are in github.com/google/coding-competitions-archive (Apache-2.0). With none, it draws
one of the shape of `trending_today`.
"""

import argparse
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import kcn_pyomo as kcn
from benchmarks.measure import header, row, timed

GAP = 1e-7  # a score has six digits, and the default gap settles only four
POINTS_PER_SECOND = 1_000_000  # of mean latency saved


@dataclass(frozen=True)
class Contest:
    """Latencies are in milliseconds, by endpoint. A request is (video, endpoint, count)."""

    caches: int
    capacity: int
    sizes: list[int]
    to_centre: list[int]
    to_caches: list[dict[int, int]]
    requests: list[tuple[int, int, int]]


def read(path: Path) -> Contest:
    numbers = map(int, path.read_text().split())

    def take(count: int) -> list[int]:
        return [next(numbers) for _ in range(count)]

    videos, endpoints, lines, caches, capacity = take(5)
    sizes, to_centre, to_caches = take(videos), [], []
    for _ in range(endpoints):
        latency, connected = take(2)
        pairs = take(2 * connected)
        to_centre.append(latency)
        to_caches.append(dict(zip(pairs[::2], pairs[1::2], strict=True)))
    requests = [(next(numbers), next(numbers), next(numbers)) for _ in range(lines)]
    return Contest(caches, capacity, sizes, to_centre, to_caches, requests)


def trending(videos: int = 10_000, caches: int = 100, seed: int = 0) -> Contest:
    """The shape of `trending_today`: the videos fill the caches exactly, and each of as many
    endpoints reaches every cache in 100 ms, against 600. So the best score is 500,000."""
    rng, capacity = np.random.default_rng(seed), 500 * videos // caches
    cuts = (rng.permutation(capacity - 1)[: videos // caches - 1] + 1 for _ in range(caches))
    sizes = np.concatenate([np.diff([0, *np.sort(at), capacity]) for at in cuts])
    asked = rng.integers([videos, caches, 10_000], size=(10 * videos, 3)) + np.array([0, 0, 1])
    near, requests = dict.fromkeys(range(caches), 100), list(map(tuple, asked.tolist()))
    return Contest(
        caches, capacity, rng.permutation(sizes).tolist(), [600] * caches, [near] * caches, requests
    )


def instance_of(contest: Contest) -> kcn.Instance:
    """No link queues. An endpoint's own path is to the data centre, and each cache is another."""
    nodes = [kcn.Node("centre")]
    nodes += [kcn.Node(f"cache {cache}", contest.capacity) for cache in range(contest.caches)]
    links, alternatives = [], []
    for endpoint, latencies in enumerate(contest.to_caches):
        name = f"endpoint {endpoint}"
        nodes.append(kcn.Node(name))
        links.append(kcn.Link("centre", name, None, latency=contest.to_centre[endpoint] / 1000))
        for cache, latency in latencies.items():
            links.append(kcn.Link(f"cache {cache}", name, None, latency=latency / 1000))
            alternatives.append({"path": [name, f"cache {cache}"]})
    items = [kcn.Item(video, ["centre"], size=size) for video, size in enumerate(contest.sizes)]
    requests = [
        kcn.Request(video, f"endpoint {at}", count) for video, at, count in contest.requests
    ]
    return kcn.Instance(nodes, links, items, requests, alternatives=alternatives)


def score(contest: Contest, placement: Mapping[Hashable, Sequence[Hashable]]) -> int:
    """The contest's rule, in integers and with none of the library's code."""
    held = [set(placement.get(f"cache {cache}", ())) for cache in range(contest.caches)]
    for cache, videos in enumerate(held):
        used = sum(size for video, size in enumerate(contest.sizes) if video in videos)
        if used > contest.capacity:
            raise ValueError(f"Cache {cache} holds {used} MB, and has {contest.capacity}.")
    saved = 0
    for video, endpoint, count in contest.requests:
        slowest, caches = contest.to_centre[endpoint], contest.to_caches[endpoint]
        fastest = min([slowest, *(ms for cache, ms in caches.items() if video in held[cache])])
        saved += count * (slowest - fastest)
    return 1000 * saved // sum(count for _, _, count in contest.requests)


def best_possible(solution: kcn.Solution) -> int:
    """The highest score that the solution's lower bound leaves open."""
    most_saved = (solution.baseline_cost or 0) - (solution.lower_bound or 0)
    return math.floor(POINTS_PER_SECOND * most_saved + 1e-6)  # rounding must not lose a point


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="*", metavar="FILE")
    parser.add_argument("--time-limit", type=float, default=115, metavar="S")
    arguments = parser.parse_args()
    header("file", "score", "upper bound", "status", "seconds")
    contests = {path.stem: read(path) for path in arguments.files} or {"trending": trending()}
    for name, contest in contests.items():
        solution, seconds = timed(
            kcn.solve,
            instance_of(contest),
            kcn.Auto(gap=GAP),
            cost="delay",
            time_limit=arguments.time_limit,
        )
        points, bound = score(contest, solution.placement or {}), best_possible(solution)
        assert points <= bound, f"{name} scores {points}, above its bound of {bound}"
        status = "proved optimal" if points == bound else "feasible"
        row(name, f"{points:,}", f"{bound:,}", status, seconds)


if __name__ == "__main__":
    main()
