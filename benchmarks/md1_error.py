"""How far the link-by-link M/D/1 formula is from a simulation of the same network."""

from dataclasses import replace

import networkx as nx

import kcn_pyomo as kcn
from benchmarks.measure import header, row


def tandem(links: int, load: float) -> kcn.Instance:
    line = nx.path_graph(links + 1)
    return kcn.Instance.from_graph(
        line, servers={0: links}, requests=[(0, 0, load)], service_rate=1
    )


def main() -> None:
    backbone = kcn.read_instance("instances/geant2012.json")
    cases = {
        f"{n} in tandem, load {x}": tandem(n, x)
        for n, x in ((1, 0.8), (2, 0.3), (2, 0.8), (5, 0.3), (5, 0.8))
    }
    header("network", "predicted", "simulated", "95% interval", "error")
    for name, given in {**cases, "geant2012.json, optimised": backbone}.items():
        instance = given.replace(links=[replace(link, queue="M/D/1") for link in given.links])
        size = kcn.simulate(instance, kcn.solve(instance).placement, requests=20_000).queue_size
        error = (size.predicted or 0) / (size.mean or 1) - 1
        row(name, size.predicted, size.mean, f"{size.low:.3g} to {size.high:.3g}", f"{error:+.0%}")


if __name__ == "__main__":
    main()
