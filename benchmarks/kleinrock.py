"""Kleinrock's routing problem: no caches, any route. The files are CommaLab's (University of Pisa).

python -m benchmarks.kleinrock grid1 planar30 80:3000 germany50:8

A file has the numbers of nodes, arcs and demands; then `from to cost capacity` for each arc; and
then `origin destination quantity` for each demand. `NODES:DEMANDS` draws a planar one.
`germany50:SEED` has caches and 50,000 classes, and is solved to 0.1% beside listed paths.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import kcn_pyomo as kcn
from kcn_pyomo.generators.families import backbone


def instance_of(count: int, arcs: np.ndarray, demands: np.ndarray) -> kcn.Instance:
    nodes = range(1, count + 1)
    return kcn.Instance(
        [kcn.Node(node) for node in nodes],
        [kcn.Link(int(a), int(b), capacity) for a, b, _, capacity in arcs.tolist()],
        [kcn.Item(node, [node]) for node in nodes],
        [kcn.Request(int(a), int(b), quantity) for a, b, quantity in demands.tolist()],
        routing="any",
    )


def read(path: Path) -> kcn.Instance:
    numbers = np.array(path.read_text().split(), dtype=float)
    arcs, demands = np.split(numbers[3:], [4 * int(numbers[1])])
    return instance_of(int(numbers[0]), arcs.reshape(-1, 4), demands.reshape(-1, 3))


def drawn(count: int, demand_count: int) -> kcn.Instance:
    """Capacities are a little over the loads of shortest paths under random weights."""
    rng = np.random.default_rng(count + demand_count)
    corners = Delaunay(rng.random((count, 2))).simplices + 1
    ends = np.unique(
        [[t[a], t[b]] for t in corners for a in range(3) for b in range(3) if a != b], axis=0
    )
    pairs = np.array([rng.choice(count, 2, replace=False) + 1 for _ in range(demand_count)])
    demands = np.column_stack((pairs, rng.integers(1, 100, demand_count)))
    draft = instance_of(count, np.column_stack((ends, np.ones((len(ends), 2)))), demands)
    weighted = [kcn.Link(e.source, e.target, 1.0, weight=rng.uniform(1, 9)) for e in draft.links]
    links = kcn.evaluate(draft.replace(links=weighted), {}, routes=[]).links.values()
    flow = np.array([link.arrival_rate for link in links])
    capacity = flow * rng.uniform(0.9, 1.4, len(flow)) + 0.2 * flow.mean()
    return instance_of(count, np.column_stack((ends, flow, capacity)), demands)


def show(name: str, instance: kcn.Instance, gap: float = 1e-4) -> None:
    started = time.process_time()
    solution = kcn.solve(instance, kcn.Auto(gap=gap), work_limit=60)
    print(f"{name}: {solution!r}, {time.process_time() - started:.1f} s of CPU", flush=True)


def main(names: list[str]) -> None:
    show("warm-up", kcn.generate("hard/geant-routes"), 0.01)
    show("hard/geant-routes", kcn.generate("hard/geant-routes", routing="any"), 5e-4)
    for name in names:
        if name.startswith("germany50:"):
            instance = backbone("sndlib/germany50", 1000, 20, seed=int(name.partition(":")[2]))
            show(f"{name} listed", instance.with_alternatives(paths=3, nearby=8), 1e-3)
            show(f"{name} any", instance.replace(routing="any"), 1e-3)
        else:
            show(name, drawn(*map(int, name.split(":"))) if ":" in name else read(Path(name)))


if __name__ == "__main__":
    main(sys.argv[1:])
