"""Backbones with sizes and with a choice of route, beside SCIP and beside HiGHS on the plain MILP.

python -m benchmarks.backbones [sizes] [routes] [--seeds N...]
"""

import argparse
import math
import tempfile
from collections.abc import Hashable
from pathlib import Path

import highspy
from loky import BrokenProcessPool

import kcn_pyomo as kcn
from benchmarks.measure import header, in_child, row, timed
from kcn_pyomo.generators.families import backbone
from solvers.scip import optimise

SHAPES = {"Geant2012": ("topozoo/Geant2012", 100, 3), "germany50": ("sndlib/germany50", 1000, 20)}


def scip(instance: kcn.Instance, gap: float, limit: float) -> str:
    try:
        placement, reached = in_child(optimise, instance, gap, limit)
    except (BrokenProcessPool, ValueError) as error:
        return type(error).__name__
    return f"{kcn.evaluate(instance, placement).cost:.6g}, gap {reached:.3%}"


def plain_milp(instance: kcn.Instance, gap: float, limit: float) -> str:
    """HiGHS on the exported model. Writing and reading it are not timed."""
    highs = highspy.Highs()
    for option in ("output_flag", False), ("time_limit", limit), ("mip_rel_gap", gap):
        highs.setOptionValue(*option)
    with tempfile.TemporaryDirectory() as folder:
        try:
            kcn.export_model(instance, file := Path(folder) / "model.mps")
        except kcn.InputError:
            return "too large to export"
        highs.readModel(str(file))
    highs.run()
    reached = highs.getInfo().mip_gap
    return f"gap {reached:.3%}" if math.isfinite(reached) else "no plan or no bound"


def planned_as_equal(instance: kcn.Instance, least: float) -> tuple[str, str]:
    """Plan as if each item had the mean size. Return the fullest cache's share of its capacity, and
    the true cost over the `least`, once each cache has dropped its least popular items to fit."""
    sizes = instance.sizes
    mean = math.ceil(sum(sizes.values()) / len(sizes))
    items = [kcn.Item(item, servers, size=mean) for item, servers in instance.servers.items()]
    nodes = [kcn.Node(*node) for node in instance.capacity.items()]
    equal = kcn.Instance(nodes, instance.links, items, instance.requests)
    if (placement := kcn.solve(equal, kcn.Auto(gap=1e-3)).placement) is None:
        return "no stable plan", ""
    fullest = 0.0
    fitting: dict[Hashable, list[Hashable]] = {}
    for node, held in placement.items():
        room, fitting[node] = instance.capacity[node], []
        fullest = max(fullest, sum(sizes[item] for item in held) / room)
        for item in held:  # they come in the catalogue's order, which is that of popularity
            if sizes[item] <= room:
                fitting[node].append(item)
                room -= sizes[item]
    return f"{fullest:.0%}", f"{kcn.evaluate(instance, fitting).cost / least - 1:+.0%}"


def with_sizes(seeds: list[int]) -> None:
    header("backbone", "seed", "cost", "gap", "seconds", "SCIP", "as if equal: fullest", "cost")
    for name, shape in SHAPES.items():
        for seed in seeds:
            instance = backbone(*shape, seed=seed, size_sigma=1.5)
            best, seconds = timed(kcn.solve, instance, kcn.Auto(gap=1e-3), time_limit=60)
            peer = scip(instance, 1e-3, 60) if (name, seed) == ("Geant2012", seeds[0]) else ""
            as_equal = planned_as_equal(instance, best.cost or math.inf)
            row(name, seed, f"{best.cost:.6g}", f"{best.gap:.3%}", seconds, peer, *as_equal)


def with_routes(seeds: list[int]) -> None:
    header("backbone", "seed", "cost", "gap", "seconds", "against own paths", "plain MILP")
    for name, shape in SHAPES.items():
        for seed in seeds:
            own = backbone(*shape, seed=seed)
            instance = own.with_alternatives(paths=3, nearby=8)
            best, seconds = timed(kcn.solve, instance, kcn.Auto(gap=5e-4), time_limit=30)
            fixed = kcn.solve(own, kcn.Auto(gap=1e-3)).cost or math.inf
            saved = f"{(best.cost or math.inf) / fixed - 1:+.0%}"
            peer = plain_milp(instance, 5e-4, 30) if seed == seeds[0] else ""
            row(name, seed, f"{best.cost:.6g}", f"{best.gap:.3%}", seconds, saved, peer)


def main() -> None:
    parts = {"sizes": with_sizes, "routes": with_routes}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments.seeds)


if __name__ == "__main__":
    main()
