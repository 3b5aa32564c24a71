"""Redraws every picture in the docs: `python docs/img/redraw.py`, from the project's root.

The paper's two figures come from `kcn paper`, which resumes from what `results/paper` holds. Pass
`--no-paper` to leave them as they are.
"""

import argparse
import shutil
from pathlib import Path

import kcn_pyomo as kcn
from kcn_pyomo.benchmarking.paper import rerun_paper
from kcn_pyomo.report.plots import new_figure, save_png

HERE = Path(__file__).parent


def draw_backbone() -> None:
    instance = kcn.read_instance("instances/geant2012.json")
    best = kcn.solve(instance, "exact")
    figure = new_figure(17, 7.6)
    states = (
        ("Empty caches", None, best.baseline_cost),
        ("Optimal placement", best.placement, best.cost),
    )
    for ax, (title, placement, cost) in zip(figure.subplots(1, 2), states, strict=True):
        kcn.plot_network(instance, placement, ax).set_title(f"{title}: {cost:.1f} objects queued")
    save_png(figure, HERE / "geant2012.png")


def draw_paper(folder: Path = Path("results/paper")) -> None:
    rerun_paper(folder, workers=2)
    for name in ("topologies.png", "sweeps.png"):
        shutil.copyfile(folder / name, HERE / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-paper", action="store_true")
    arguments = parser.parse_args()
    draw_backbone()
    if not arguments.no_paper:
        draw_paper()
