"""What all plots share, a map of the network, and its busiest links. matplotlib is an extra."""

import io
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from rich.cells import cell_len

from kcn_pyomo.algorithms.drivers.evaluating import evaluate
from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.errors import import_extra
from kcn_pyomo.evaluation.results import Evaluation, FailureResult
from kcn_pyomo.io.atomic import replacing
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.records import Placement, Route
from kcn_pyomo.network.tables import Tables
from kcn_pyomo.report.wording import known_keys

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999999", "#f0e442")
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Failures = Sequence[FailureResult]
_MOST_NODES = 80  # a map of more cannot be read, so it shows a part
_NODES_IN_PART = 56
_NEIGHBOURS = 2  # links shown beside each of the busiest, to tell where its traffic flows
_LEAST_APART = 0.045  # of the map's extent: room for a node's marks and a short label
_LOAD_COLOURS = ("#9ecae1", "#f2c744", "#e8762c", "#b2182b")
_IDLE = "#dde1e6"
_LEAST_LOAD = 1e-12  # where the colours start; a link that carries nothing is below it
_MARK_RADIUS = 7.5  # in points, as are the sizes of labels
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_NODE = {"label": "node", "s": 30, "c": "white", "edgecolors": "#59636e"}
_CACHE = {"label": "cache in use", "s": 42, "c": "#0b3d66", "marker": "s", "edgecolors": "white"}
_SOURCE = {"label": "source", "s": 170, "c": "#d3f0e4", "edgecolors": "#009e73", "zorder": 2.6}
_LABEL: Any = {"textcoords": "offset points", "ha": "center", "va": "center", "color": "#1f2328"}
_LEFT_OUT: Any = {"s": 5, "c": _IDLE, "linewidths": 0, "zorder": 0, "rasterized": True}
_HALO = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.3}
_DANGEROUS: dict[str, Any] = {"label": "must not fail", "c": "#d6008f", "marker": "x", "zorder": 4}
_ORIGIN = {"label": "origin", "s": 135, "c": "none", "marker": "D", "edgecolors": "#8250df"}


def new_figure(width: float, height: float) -> Any:
    """A figure that pyplot does not know of, so it needs no screen and leaks nothing."""
    import_extra("matplotlib", "plot")
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)


def literal(label: object, longest: int = 28) -> str:
    """A user's label, short, and with nothing that matplotlib would take as a formula."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def rendered(figure: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    # In SVG, text stays text, so the browser finds a font for scripts that matplotlib lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "kcn"}
    with import_extra("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(
            buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None
        )
    return buffer.getvalue()


def save_png(figure: Any, path: FilePath) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(rendered(figure, "png"))


class Map:
    """One layout for all these states. `shown` lists its nodes, the busiest first.

    The others have a meaningful place only if the instance has coordinates. The aspect is how much
    longer a unit of y is drawn than one of x.
    """

    def __init__(self, tables: Tables, states: Sequence[Evaluation]) -> None:
        links, count = tables.links, len(tables.nodes)
        busiest = _busiest_first(states)
        if count > _MOST_NODES:
            shown = _part_that_matters(tables, busiest)
        else:
            ends = np.stack((links.source, links.target), axis=1)[busiest].ravel().tolist()
            shown = list(dict.fromkeys([*ends, *range(count)]))
        inner = np.flatnonzero(np.isin(links.source, shown) & np.isin(links.target, shown))
        places = (node.position for node in tables.node_records)
        known = {at: np.array(place, float) for at, place in enumerate(places) if place}
        coordinates, aspect = len({tuple(place) for place in known.values()}) > 1, 1.0
        if coordinates:
            at = _completed(known, _graph(tables, range(count), np.arange(len(links))))
            if (np.abs(at) <= [190, 90]).all():  # away from the equator, longitude is the shorter
                aspect = float(1 / np.cos(np.radians(min(abs(at[:, 1].mean()), 65))))
        else:
            at = np.zeros((count, 2))
            at[shown] = _by_hops(_graph(tables, shown, inner))
        if len(shown) > 1:
            least = _LEAST_APART * np.ptp(at * [1, aspect], axis=0).max()
            at[shown] = _moved_apart(at[shown] * [1, aspect], least) / [1, aspect]
        self.shown, self._links = np.array(shown, dtype=np.int64), inner
        self._tables, self._at, self._coordinates, self._aspect = tables, at, coordinates, aspect

    def draw(self, ax: "Axes", keys: Ints, state: Evaluation, dangerous: _Failures) -> None:
        """The placement `keys`, the loads of its `state`, and a cross on what is `dangerous`."""
        self._draw_links(ax, state)
        tables, at, shown, demand = self._tables, self._at, self.shown, self._tables.demand
        caching = np.isin(shown, tables.pair(keys)[0])
        for which, style in (
            (~caching, _NODE),
            (caching, _CACHE),
            (np.isin(shown, demand.source[demand.rate > 0]), _SOURCE),
            (np.isin(shown, tables.items.servers), _ORIGIN),
        ):
            if which.any():
                keywords: dict[str, Any] = {"zorder": 3, "linewidths": 0.9, **style}
                ax.scatter(*at[shown[which]].T, **keywords)
        ends = (tables.nodes.positions(f.get("link") or [f["cache"]], "") for f in dangerous)
        if crosses := [at[nodes].mean(axis=0) for nodes in ends if np.isin(nodes, shown).all()]:
            ax.scatter(*np.array(crosses).T, **_DANGEROUS)
        if len(shown) < len(tables.nodes):
            part = f"The {len(shown)} nodes around the busiest links, of {len(tables.nodes):,}"
            ax.set_title(part, loc="left", fontsize=9, color="#59636e")
            if self._coordinates:
                ax.scatter(*at.T, **_LEFT_OUT)
        ax.set_aspect(self._aspect, adjustable="datalim")
        ax.margins(0.12 if len(shown) < 15 else 0.05)
        ax.set_axis_off()
        if len(shown):
            place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "ncols": 4}
            ax.legend(**place, frameon=False, fontsize=9, handletextpad=0.3, columnspacing=1.2)
            _label_nodes(ax, [tables.nodes.labels[n] for n in shown], at[shown], self._aspect)

    def _draw_links(self, ax: "Axes", state: Evaluation) -> None:
        in_use = [max(e.load, _LEAST_LOAD) if e.arrival_rate else 0 for e in state.links.values()]
        load, table = np.array(in_use, dtype=np.float64), self._tables.links
        links = self._links[np.argsort(load[self._links], kind="stable")]  # the busiest on top
        load, ends = load[links], (table.source[links], table.target[links])
        colours = import_extra("matplotlib.colors", "plot")
        scale = colours.LinearSegmentedColormap.from_list("load", _LOAD_COLOURS)
        lines = import_extra("matplotlib.collections", "plot").LineCollection(
            np.stack([self._at[end] for end in ends], axis=1),
            array=load,
            cmap=scale.with_extremes(under=_IDLE, over="#3d0010"),
            norm=colours.Normalize(_LEAST_LOAD, 1),
            linewidths=np.where(load > 0, 1.3, 0.8) + 4 * np.minimum(load, 1),
            capstyle="round",
        )
        ax.add_collection(lines)
        beyond = "max" if (load > 1).any() else "neither"
        bar = ax.figure.colorbar(lines, ax=ax, shrink=0.55, pad=0.02, extend=beyond)
        bar.set_label("link load")
        bar.set_ticks([_LEAST_LOAD, 0.25, 0.5, 0.75, 1], labels=["0", "0.25", "0.5", "0.75", "1"])
        bar.ax.spines["outline"].set_visible(False)


def _busiest_first(states: Sequence[Evaluation]) -> Ints:
    """Links by their best rank in any state: by load, and among equals by objects carried."""
    figures = ([(-e.arrival_rate, -e.load) for e in state.links.values()] for state in states)
    ranks = [np.argsort(np.lexsort(np.reshape(rows, (-1, 2)).T)) for rows in figures]
    return np.argsort(np.min(ranks, axis=0), kind="stable")


def _part_that_matters(tables: Tables, busiest: Ints) -> list[int]:
    """The ends of the busiest links, and of the busiest that feed each and that it feeds."""
    source, target = tables.links.source[busiest], tables.links.target[busiest]
    shown: dict[int, None] = {}
    for start, end in zip(source.tolist(), target.tolist(), strict=True):
        beside = np.flatnonzero((target == start) ^ (source == end))[:_NEIGHBOURS]
        shown |= dict.fromkeys([start, end, *source[beside].tolist(), *target[beside].tolist()])
        if len(shown) >= _NODES_IN_PART:
            break
    return list(shown) or list(range(_NODES_IN_PART))


def _graph(tables: Tables, nodes: Sequence[int], links: Ints) -> nx.Graph:
    graph = nx.empty_graph(nodes)
    ends = tables.links.source[links].tolist(), tables.links.target[links].tolist()
    graph.add_edges_from(zip(*ends, strict=True))
    return graph


def _by_hops(graph: nx.Graph) -> Floats:
    """Places whose distances follow the hops between nodes, turned to lie along the page."""
    if len(graph) < 2:
        return np.zeros((len(graph), 2))
    hops = dict(nx.shortest_path_length(graph))
    apart = 0.6 * max(max(row.values()) for row in hops.values()) + 2  # for unconnected parts
    distance = {a: {b: hops[a].get(b, apart) for b in graph} for a in graph}
    start = nx.spring_layout(graph, seed=0)
    at = np.array(list(nx.kamada_kawai_layout(graph, distance, start).values()))
    return at @ np.linalg.svd(at, full_matrices=False)[2].T * [1.3, 1]


def _completed(known: dict[int, Floats], graph: nx.Graph) -> Floats:
    """A node without coordinates sits near its neighbours."""
    rng, given = np.random.default_rng(0), np.array(list(known.values()))
    spread = 0.04 * float(np.ptp(given, axis=0).max())
    reached = [node for layer in nx.bfs_layers(graph, list(known)) for node in layer]
    for node in dict.fromkeys([*reached, *graph]):
        if node not in known:
            near = [known[other] for other in graph[node] if other in known] or [given.min(axis=0)]
            angle = rng.uniform(0, 2 * np.pi)
            known[node] = np.mean(near, axis=0) + spread * np.array([np.cos(angle), np.sin(angle)])
    return np.array([known[node] for node in graph])


def _moved_apart(at: Floats, least: float) -> Floats:
    """Nodes that are nearer than `least` push each other away. The rest stay where they are."""
    jitter = np.random.default_rng(0).normal(0, least * 1e-6, at.shape)  # parts those on one spot
    for _ in range(100):
        away = (at + jitter)[:, None] - (at + jitter)[None]
        distance = np.linalg.norm(away, axis=2, keepdims=True) + np.eye(len(at))[..., None] * least
        at = at + 0.4 * (away / distance * np.maximum(least - distance, 0)).sum(axis=1)
    return at


def plot_network(
    instance: Instance,
    placement: Placement | None = None,
    ax: "Axes | None" = None,
    *,
    routes: Iterable[Route] | None = None,
) -> "Axes":
    """Draw links coloured by the load of their busier direction; and caches, sources and origins.

    Without a placement, the caches hold only the pinned items. Of more than 80 nodes, it draws
    those around the busiest links. Returns the axes.
    """
    ax = new_figure(9, 6.5).subplots() if ax is None else ax
    tables, held = tables_of(instance), instance.pinned if placement is None else placement
    state = evaluate(instance, held, routes=routes)
    Map(tables, [state]).draw(ax, known_keys(tables, held), state, ())
    return ax


def plot_link_loads(
    instance: Instance,
    placement: Placement,
    ax: "Axes | None" = None,
    count: int = 12,
    *,
    routes: Iterable[Route] | None = None,
) -> "Axes":
    """Draw the links that are busiest without the placement, and what it leaves on them."""
    ax = new_figure(7, 4.5).subplots() if ax is None else ax
    before = evaluate(instance, instance.pinned)
    links = [(link.source, link.target) for link in before.busiest_links(count)]
    draw_loads(ax, links, before, evaluate(instance, placement, routes=routes))
    return ax


def draw_loads(
    ax: "Axes", links: Sequence[tuple[Hashable, Hashable]], before: Evaluation, after: Evaluation
) -> None:
    rows = range(len(links))
    ax.barh(rows, [before.links[e].load for e in links], 0.75, color="#d0d7de", label="before")
    ax.barh(rows, [after.links[e].load for e in links], 0.45, color=COLOURS[0], label="after")
    ax.set_yticks(rows, [f"{literal(u, 18)} → {literal(v, 18)}" for u, v in links], fontsize=9)
    ax.axvline(1, color=_LOAD_COLOURS[-1], linewidth=1, linestyle=":")
    ax.set(xlabel="link load (unstable from 1)", xlim=(0, None))
    ax.set_ylim(max(len(links), 3) - 0.4, -0.6)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    tidy(ax)


def _label_nodes(ax: "Axes", labels: list[Hashable], at: Floats, aspect: float) -> None:
    """Each label takes the first side of its node that is free. With none it is left out, but for
    the first two, at the ends of the busiest link, which take the least crowded side."""
    size = 10 if len(at) < 15 else 8
    room = 72 * np.array(ax.bbox.size) / ax.figure.dpi  # about: the figure is not laid out yet
    extent = np.array(ax.dataLim.size) * [1, aspect] * (1 + 2 * np.array(ax.margins()))
    points = at * [1, aspect] * (room / np.maximum(extent, 1e-12)).min()
    centres, halves = points, np.full(points.shape, _MARK_RADIUS - 1)  # of the boxes that are taken
    for rank, (label, place, point) in enumerate(zip(labels, at, points, strict=True)):
        text = literal(label, 16)
        half = size * np.array([0.31 * cell_len(text), 0.55])
        offsets = _SIDES * (half + _MARK_RADIUS / np.linalg.norm(_SIDES, axis=1)[:, None] + 1)
        apart = np.abs(centres - point - offsets[:, None])
        covered = np.maximum(halves + half - apart, 0).prod(axis=2).sum(axis=1)
        if rank < 2 or covered.min() == 0:
            offset = offsets[covered.argmin()]
            centres, halves = np.vstack((centres, point + offset)), np.vstack((halves, half))
            ax.annotate(text, tuple(place), tuple(offset), fontsize=size, bbox=_HALO, **_LABEL)
