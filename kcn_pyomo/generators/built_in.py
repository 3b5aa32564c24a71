"""The paper's nine instances, and its recipe on any other topology."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, did_you_mean
from kcn_pyomo.io.instance_file import read_instance
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.io.text.units import is_size, size_in_bytes
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.network.records import Item, Link, Node, Request

if TYPE_CHECKING:
    from kcn_pyomo.io.topologies.topology import Topology

BUILT_IN = ("er", "er-20q", "hc", "hc-20q", "star", "path", "dtelekom", "abilene", "geant")
_USUAL_SIGMA = 1.5
_RECIPES: dict[str, dict[str, Any]] = {
    "er-20q": {"sources": 20},
    "hc-20q": {"sources": 20},
    "geant": {"items": 10, "requests": 100, "capacity": 2},
}


def generate(
    topology: FilePath | Topology,
    *,
    demand: str = "power-law",
    seed: int = 0,
    nodes: int | None = None,
    items: int | None = None,
    requests: int | None = None,
    sources: int | None = None,
    capacity: int | str | None = None,
    exponent: float | None = None,
    load: float | None = None,
    fast_rate: float | None = None,
    size_sigma: float | None = None,
    latency: bool = False,
    paths: int = 1,
    nearby: int = 0,
    routing: str | None = None,
) -> Instance:
    """Make an instance by the paper's recipe, on a built-in name, a topohub name or a file.

    What is left out takes the paper's value. `load` is that of the busiest link with empty caches,
    and `nodes` resizes a synthetic graph. `path` and `abilene` take only `fast_rate`, their M, and
    `paths` and `nearby`, which add alternatives as `Instance.with_alternatives` does, and
    `routing`, as in `Instance`.

    `size_sigma` draws lognormal sizes with a median of 1 MB, and `capacity` then counts objects of
    the mean size. A capacity such as "50MB" draws them too, by default with a sigma of 1.5. With
    `latency`, a link has the topology's own, or else that of fibre between its ends' coordinates.
    """
    check_count("The seed", seed)
    check_choice("demand", demand, ("power-law", "uniform"))
    sizes = {"items": items, "requests": requests, "sources": sources, "capacity": capacity}
    given: dict[str, Any] = {"demand": demand, **sizes, "exponent": exponent, "load": load}
    given = {option: value for option, value in given.items() if value is not None}
    name = topology if isinstance(topology, str) else ""
    extras: dict[str, Any] = {"size_sigma": size_sigma, "latency": latency}
    if isinstance(capacity, str) and is_size(capacity):
        extras["capacity"] = size_in_bytes(given.pop("capacity"), zero=True)
        extras["size_sigma"] = _USUAL_SIGMA if size_sigma is None else size_sigma
        if extras["size_sigma"] == 0:
            raise InputError("With --size-sigma 0, items have no sizes. Give --capacity a count.")
    extras = {option: value for option, value in extras.items() if value or option == "capacity"}
    if fast_rate is not None and name not in WORST_CASES:
        raise InputError("--fast-rate is the M of path and abilene. Leave it out, or use --load.")
    options = {*given, *extras, *["nodes"] * (nodes is not None)} - {"demand"}
    if name in WORST_CASES:
        _refuse(options, f"{name} is a fixed example from the paper")
        check_number("The fast rate", fast_rate := 200.0 if fast_rate is None else fast_rate)
        instance = WORST_CASES[name](fast_rate)
    elif _names_hard_instance(name):
        from kcn_pyomo.generators.families import hard_instance

        drawn = {"seed": seed != 0, "demand": demand != "power-law"}
        _refuse(options | {option for option in drawn if drawn[option]}, f"{name} is a fixed draw")
        instance = hard_instance(name)
    else:
        from kcn_pyomo.generators.recipe import Recipe, largest_part, named_graph  # loads networkx

        recipe = Recipe(**_RECIPES.get(name, {}) | given)
        graph, meta = named_graph(topology, nodes, seed, with_latency="latency" in extras)
        if sources is None:  # a small network may not have as many nodes as the paper has sources
            connected = len(largest_part(graph))
            recipe = dataclasses.replace(recipe, sources=min(recipe.sources, connected))
        meta |= {"recipe": dataclasses.asdict(recipe) | extras, "seed": seed}
        rng, sigma = np.random.default_rng(seed), extras.get("size_sigma", 0)
        instance = recipe.apply(graph, rng, name or graph.name, meta, size_sigma=sigma)
        if "capacity" in extras:
            instance = instance.replace(capacity=extras["capacity"])
    if routing is not None:
        instance = instance.replace(routing=routing)
    if (paths, nearby) == (1, 0):
        return instance
    return instance.with_alternatives(paths=paths, nearby=nearby)


def _refuse(options: set[str], reason: str) -> None:
    if options:
        raise InputError(f"{reason}. Leave out --{min(options).replace('_', '-')}.")


def _names_hard_instance(name: str) -> bool:
    return name.startswith("hard/") and not Path(name).exists() and not Path(name).suffix


def load_instance(name: FilePath) -> Instance:
    """An instance file, or a built-in name such as `geant`, or `geant:uniform` for that demand.

    The hard suite's names, such as `hard/geant-sizes`, are built in too.
    """
    if isinstance(name, str) and _names_hard_instance(name):
        return generate(name)
    base, _, demand = str(name).partition(":")
    if base in BUILT_IN and not Path(name).is_file():
        instance = generate(base, demand=demand or "power-law")
        instance.name = str(name)
        return instance
    if not Path(name).exists():
        raise InputError(
            f"There is no file or built-in instance {str(name)!r}.{did_you_mean(name, BUILT_IN)} "
            f"Give an instance file, or one of: {', '.join(BUILT_IN)}."
        )
    return read_instance(name)


def path(fast_rate: float) -> Instance:
    """As the paper's appendix gives it. u asks for item 1 from v and for item 2 from z.

    v --1-- u --M-- w --1-- z
    """
    return Instance(
        [Node("u", 1, (1, 0)), Node("v", 0, (0, 0)), Node("w", 1, (2, 0)), Node("z", 0, (3, 0))],
        [Link("v", "u", 1.0), Link("w", "u", fast_rate), Link("z", "w", 1.0)],
        [Item("1", ("v",)), Item("2", ("z",))],
        [Request("1", "u", 0.5), Request("2", "u", 0.5)],
        name="path",
    )


# The Abilene backbone, under the caption's letters.
_PLACES = {
    "a": (-94.63, 39.11),  # Kansas City
    "b": (-95.36, 29.76),  # Houston
    "c": (-118.24, 34.05),  # Los Angeles
    "d": (-122.03, 37.37),  # Sunnyvale
    "e": (-122.33, 47.61),  # Seattle
    "f": (-87.65, 41.85),  # Chicago
    "g": (-86.16, 39.77),  # Indianapolis
    "h": (-84.39, 33.75),  # Atlanta
    "i": (-104.98, 39.74),  # Denver
    "j": (-74.01, 40.71),  # New York
    "k": (-77.04, 38.90),  # Washington
}
_LINKS = ("ab", "ag", "ai", "bc", "bh", "cd", "de", "di", "ei", "fg", "fj", "gh", "hk", "jk")
_FAST_LINKS = ("ga", "hg", "ab")  # in the direction that objects travel
_SLOW_RATE = 2.05
_CAPACITIES = {"a": 2, "g": 1, "h": 1}
_PATHS = {"1": "baie", "2": "iabc", "3": "bagfj", "4": "iaghkj"}


def abilene(fast_rate: float) -> Instance:
    """A reconstruction: the paper's caption gives the sizes, but its figure is missing.

    Each item crosses two slow links that a cache can spare. Items 3 and 4 also cross fast ones,
    which lures greedy into keeping them at a, though g and h could hold them and no others.
    """
    directed = [ends for link in _LINKS for ends in (link, link[::-1])]
    return Instance(
        [Node(node, _CAPACITIES.get(node, 0), place) for node, place in _PLACES.items()],
        [Link(e[0], e[1], fast_rate if e in _FAST_LINKS else _SLOW_RATE) for e in directed],
        [Item(item, (nodes[-1],)) for item, nodes in _PATHS.items()],
        [Request(item, rate=1.0, path=tuple(nodes)) for item, nodes in _PATHS.items()],
        name="abilene",
    )


WORST_CASES = {"path": path, "abilene": abilene}  # on which greedy gains half of the optimum
