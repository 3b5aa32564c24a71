"""A network's nodes and links as a user's file gave them, before any demand."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal

import networkx as nx

from kcn_pyomo.errors import InputError, check_choice, did_you_mean, some_of, warn
from kcn_pyomo.io.text.source import utf8
from kcn_pyomo.io.text.table import composed, note_near_names
from kcn_pyomo.io.topologies.figures import BANDWIDTH, PRICE, WEIGHT, Figures, Role, read_figures
from kcn_pyomo.io.topologies.listing import UNUSED, ListedNode, Listing

NodeNames = Literal["label", "id"]


class Topology:
    """Nodes and undirected links, with parallel links merged and self-loops dropped.

    `graph` is a networkx DiGraph with both directions of each link. Nodes keep their attributes
    and have `pos` where it is known. Edges have `bandwidth` (bit/s), `service_rate`, `latency`
    (seconds), `price` (money per byte) and `weight` where the file gives them. Where only some of
    a bundle of parallel links have a bandwidth, `links_without_bandwidth` counts the others.

    `account` says in plain lines what was understood of the file, and what was not used.
    """

    def __init__(
        self,
        name: str,
        listing: Listing,
        node_names: NodeNames | None,
        columns: Mapping[str, str | int],
        units: Mapping[str, str],
    ) -> None:
        check_choice("way to name nodes", node_names or "label", ("label", "id"))
        self.name, self._node_names = name, node_names
        self.graph = nx.DiGraph(name=name)
        self._by_id: dict[str, str] = {}
        self._by_label: dict[str, list[str]] = defaultdict(list)
        self._add_nodes(listing.nodes)
        note_near_names(name, "nodes", self.graph)
        self._figures, unused = read_figures(listing, columns, units)
        if any(weight <= 0 for weight in self._figures[WEIGHT].values.values()):
            warn(f"{name}: some link weights are not above 0, so routes count hops instead.")
            unused += self._figures[WEIGHT].origins
            self._figures[WEIGHT] = Figures()
        self._self_loops = sum(link.source == link.target for link in listing.links)
        self._parallel = self._labelled = 0
        self._add_links(listing)
        self.account = [f"Topology: read as {listing.format}.", *listing.notes]
        self.account += [line for role in self._figures for line in self._account_of(role)]
        for key in [key for key in unused if key in listing.unnamed][:1]:
            which = key.removeprefix("column ")
            what = {"3": "the third column", "entries": "the matrix"}.get(which, key)
            warn(
                f"{name}: nothing says what the values in {what} are, so they were not used. Say "
                f"so with --bandwidth-column {which}, --latency-column {which} or --weight-column "
                f"{which}."
            )
        if unused:
            self.account.append(f"Not used, of the links: {some_of(list(map(repr, unused)), 20)}.")

    def node(self, name: str) -> str:
        """The node that a label or an id stands for."""
        name = name if name in self.graph else composed(name)
        labelled, by_id = self._by_label.get(name, []), self._by_id.get(name)
        if self._node_names is None and by_id is not None and labelled and labelled != [by_id]:
            raise InputError(
                f"{name!r} is one node's id and another's label. "
                "Say which is meant with --node-names id or --node-names label."
            )
        if name in self.graph:
            return name
        if len(labelled) > 1:
            raise InputError(
                f"Several nodes are labelled {name!r}. Use one of {some_of(labelled)}."
            )
        if labelled or by_id is not None:
            return labelled[0] if labelled else self._by_id[name]
        hint = did_you_mean(name, [*self.graph, *self._by_label])
        raise InputError(
            f"{self.name} has no node {name!r}.{hint or ' kcn inspect lists its nodes.'}"
        )

    def require_units(self, *roles: str) -> None:
        """Refuse to go on if the file gives the bandwidth, latency or price as bare numbers."""
        for role, figures in self._figures.items():
            if role.name in roles and figures.bare:
                raise InputError(
                    f"{self.name} gives {role.plural} with no unit that is known, in "
                    f"{figures.bare!r}. Name it, as in --{role.name}-unit {role.example}, or "
                    f"leave them out with --{role.name}-column {UNUSED}."
                )

    def summary(self) -> dict[str, int]:
        """The counts that `kcn inspect` shows."""
        return {
            "nodes": len(self.graph),
            "links": self.graph.number_of_edges() // 2,
            "components": nx.number_weakly_connected_components(self.graph),
            "links_with_bandwidth": len(self._on_edges(BANDWIDTH)) // 2 - self._labelled,
            **({"links_with_speed_in_label": self._labelled} if self._labelled else {}),
            "links_with_weight": len(self._on_edges(WEIGHT)) // 2,
            "nodes_with_position": len(nx.get_node_attributes(self.graph, "pos")),
            "parallel_links_merged": self._parallel,
            "self_loops_dropped": self._self_loops,
            "nodes_sharing_a_label": sum(len(n) for n in self._by_label.values() if len(n) > 1),
        }

    def __repr__(self) -> str:
        links = self.graph.number_of_edges() // 2
        return f"<Topology {self.name!r}: {len(self.graph):,} nodes, {links:,} links>"

    def _add_nodes(self, nodes: Sequence[ListedNode]) -> None:
        wanted = [n.id if self._node_names == "id" else n.label or n.id for n in nodes]
        uses = Counter(wanted)
        for node, name in zip(nodes, wanted, strict=True):
            if node.id in self._by_id:
                raise InputError(f"the node id {node.id!r} is used twice. Give each node its own.")
            while uses[name] > 1 or name in self.graph:
                name = f"{name}#{node.id}"
            self._by_id[node.id] = utf8(name).decode()
            if node.label:
                self._by_label[node.label].append(name)
            own = {key: value for key, value in node.attributes.items() if key != "pos"}
            position = {"pos": node.position} if node.position else {}
            self.graph.add_nodes_from([(name, own | position)])

    def _add_links(self, listing: Listing) -> None:
        bundles: dict[tuple[str, str], list[int]] = defaultdict(list)
        for at, link in enumerate(listing.links):
            ends = self._end(link.source), self._end(link.target)
            if ends[0] != ends[1]:
                turned = not listing.directed and ends[::-1] in bundles
                bundles[(ends[1], ends[0]) if turned else ends].append(at)
        given = {role.name: figures for role, figures in self._figures.items() if figures.values}
        merged = {ends: _merged(links, given) if given else {} for ends, links in bundles.items()}
        speeds = self._figures[BANDWIDTH]
        for (source, target), own in merged.items():
            reverse, back = merged.get((target, source), {}), bundles.get((target, source), [])
            self.graph.add_edge(source, target, **_filled(own, reverse))
            self.graph.add_edge(target, source, **_filled(reverse, own))
            if not (back and target < source):
                self._parallel += len(bundles[source, target]) - 1
                rated = {at for at in bundles[source, target] + back if at in speeds.values}
                self._labelled += bool(rated and rated <= speeds.from_labels)

    def _end(self, node_id: str) -> str:
        if node_id not in self._by_id:
            raise InputError(
                f"a link ends at {node_id!r}, which is not a node."
                f"{did_you_mean(node_id, self._by_id)} List the node or remove the link."
            )
        return self._by_id[node_id]

    def _on_edges(self, role: Role) -> list[float]:
        return list(nx.get_edge_attributes(self.graph, role.name.replace("-", "_")).values())

    def _account_of(self, role: Role) -> list[str]:
        figures, values = self._figures[role], self._on_edges(role)
        plural = role.plural.capitalize()
        origins = " and ".join(figures.origins.values())
        if figures.bare:
            advice = f"{plural} have no unit: name it with --{role.name}-unit."
            return [f"{plural} come from {origins}.", advice]
        if not values:
            return []
        scale = (role.scale and role.scale(role.example)) or 1
        unit = "per " * (role is PRICE) + role.example
        span = f"{min(values) / scale:,.10g} to {max(values) / scale:,.10g} {unit}".strip()
        links = f"{len(values) // 2:,} of {self.graph.number_of_edges() // 2:,} links"
        return [f"{plural} of {links} come from {origins}.", f"{plural} run from {span}."]


def _merged(links: Sequence[int], figures: Mapping[str, Figures]) -> dict[str, float]:
    """One link in place of parallel ones, which share its traffic in proportion to their speeds."""
    given = defaultdict[str, dict[int, float]](dict)
    for role, each in figures.items():
        given[role] = {at: each.values[at] for at in links if at in each.values}
    speeds, rates = given["bandwidth"], given["service-rate"]
    rated = len(speeds.keys() | rates.keys())
    totals = {
        "bandwidth": sum(speeds.values()),
        "service_rate": sum(rates.values()),
        "weight": min(given["weight"].values(), default=0),
        "links_without_bandwidth": rated and len(links) - rated,
    }
    merged = {key: value for key, value in totals.items() if value}
    for role in ("latency", "price"):
        if (own := given[role]) and not figures[role].bare:
            shares = {at: speeds[at] if own.keys() <= speeds.keys() else 1 for at in own}
            total = sum(shares.values())
            mean = sum(own[at] * (shares[at] / total) for at in own)
            merged[role] = float(f"{mean:.15g}")  # so that 200 us is written as 0.0002
    return merged


def _filled(own: Mapping[str, float], reverse: Mapping[str, float]) -> dict[str, float]:
    """One direction of a link, which takes from the other what it does not say."""
    filled = {**reverse, **own}
    if own.keys() & {"bandwidth", "service_rate"} and "links_without_bandwidth" not in own:
        filled.pop("links_without_bandwidth", None)
    return filled
