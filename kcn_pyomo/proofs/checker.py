"""Check a kcn-proof file in exact arithmetic:  python -I -S checker.py PROOF

A proof claims that its placement is feasible and costs at most `cost`, and that no feasible
placement, however routed, costs less than `lower_bound`. The first is computed. For the second, a
tree splits the placements into cases, and each leaf has the multipliers of a Lagrangian bound:

    cost >= sum over links of (the least of queue_cost(y) - price * y, over stable volumes y)
            + sum over requests of paid - sum over the held pairs (node, item) of worth

A pair's worth is the sum, over the item's requests, of how far `paid` exceeds the price of the
cheapest way to the node. This holds for any prices, and any `paid` up to the price of a server, so
wrong multipliers can only give a weak bound. docs/proofs.md has the argument and the format.
"""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Container, Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from math import ceil, gcd, lcm, prod
from typing import Any, NamedTuple

MOST_BYTES, MOST_DEPTH, MOST_DIGITS, MOST_EXPONENT, MOST_SERVERS = 2**28, 500, 100, 400, 10**5
SATURATED = 1 - Fraction(1, 10**12)  # the model calls a link unstable from this load on
ONE = 10**80  # long sums count in units of 1 / ONE, and are rounded against the claim
FINEST_GRID = 10**30  # steps from no volume to the most that a link can carry
DOWN, UP = 1, -1
COSTS = ("queue-size", "delay", "link-delay", "load", "wait-probability", "price")


class NotAProof(Exception):
    """The file breaks the format or its limits."""


class NotProved(Exception):
    """The file is well formed, but its claim does not follow."""


def require(condition: object, complaint: str, verdict: type[Exception] = NotAProof) -> None:
    if not condition:
        raise verdict(complaint)


class Table(dict[Any, Any]):
    """A dict that refuses a repeated key, and an unknown one."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        super().__init__(pairs)
        require(len(self) == len(pairs), "a key, an id or a link is given twice")

    def __missing__(self, key: Any) -> Any:
        raise NotAProof(f"there is no {key!r:.80}")


# The format, as shapes for `shaped`.
ANY = (object, None)
NODE = {"id": str, "capacity": (int, 0), "refill": (int, None), "position": ANY, "meta": ANY}
LINK = {"source": str, "target": str, "service_rate": object, "queue": (str, "M/M/1"), "meta": ANY}
LINK |= {"weight": (Fraction, 1), "latency": (Fraction, 0), "price": (Fraction, 0)}
ITEM = {"id": str, "servers": [str], "size": (int, 1), "cacheable": (bool, True), "meta": ANY}
REQUEST = {"item": str, "path": [str], "rate": Fraction, "meta": ANY}
ALTERNATIVE = {"path": [str], "for": ({"all", "served"}, "all")}
INSTANCE = {"format": {"kcn-instance"}, "version": {1, 2}, "name": ANY, "unit": ANY, "meta": ANY}
INSTANCE |= {"nodes": [NODE], "links": [LINK], "items": [ITEM], "requests": [REQUEST]}
INSTANCE |= {"alternatives": ([ALTERNATIVE], []), "pinned": (Table, {}), "current": (Table, {})}
ROUTE = {"request": int, "path": [str], "share": Fraction}
PROOF = {"format": {"kcn-proof"}, "version": {1}, "instance": INSTANCE, "cost_function": str}
PROOF |= {"placement": (Table, None), "routes": ([ROUTE], []), "cost": (Fraction, None)}
PROOF |= {"lower_bound": object, "tree": Table}
SPLIT = {"node": str, "item": str, "held": object, "barred": object}
RENTS = {"room": (Fraction, 0), "refill": (Fraction, 0)}
LEAF = {"by": {"node", "item"}, "prices": [Fraction], "volumes": [Fraction]}
LEAF |= {"paid": [object], "rents": [object]}
WRITTEN_AS = {str: (str, int), set: (str, int), Fraction: (int, Fraction), dict: (Table,)}


def parse(data: bytes) -> Any:
    require(len(data) <= MOST_BYTES, f"it has over {MOST_BYTES:,} bytes")
    numbers: dict[str, Any] = dict.fromkeys(("parse_int", "parse_float", "parse_constant"), exact)
    try:
        level = [document := json.loads(data.decode(), object_pairs_hook=Table, **numbers)]
    except (ValueError, RecursionError) as error:
        raise NotAProof(f"it cannot be read as JSON: {error}") from None
    for _ in range(MOST_DEPTH):
        nests = (v.values() if type(v) is Table else v for v in level if type(v) in (Table, list))
        level = [value for nest in nests for value in nest]
    require(not level, f"it nests over {MOST_DEPTH} deep")
    return document


@lru_cache(maxsize=2**16)
def exact(text: str) -> int | Fraction:
    require(len(text) <= MOST_DIGITS, f"a number has over {MOST_DIGITS} characters")
    require(re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text), f"{text!r} is no number")
    exponent = int(text.lower().partition("e")[2] or 0)
    require(abs(exponent) <= MOST_EXPONENT, f"the exponent of {text} is beyond {MOST_EXPONENT}")
    return int(text) if text.lstrip("-").isdigit() else Fraction(text)


def shaped(value: Any, shape: Any, name: str) -> Any:
    """A shape is a type, {choices}, [shape of each], {key: shape} or (shape, default).

    No number is negative. An unknown key is refused, as it might change what the others mean.
    """
    kind: Any = shape if isinstance(shape, type) else type(shape)
    if kind is tuple:
        return shape[1] if value is None else shaped(value, shape[0], name)
    types = WRITTEN_AS.get(kind, (kind,))  # exactly these, so that True is no int
    require(kind is object or type(value) in types, f"{name} has the wrong type")
    if kind is list:
        return [shaped(entry, shape[0], name) for entry in value]
    if kind is dict:
        require(value.keys() <= shape.keys(), f"{name} has an unknown key")
        entries = {k: value.get(k) if type(shape[k]) is tuple else value[k] for k in shape}
        return {key: shaped(entry, shape[key], key) for key, entry in entries.items()}
    require(kind is not set or value in shape, f"{name} has an unknown value")
    require(kind not in (int, Fraction) or value.numerator >= 0, f"{name} is negative")
    return str(value) if kind is str else value


def one_each(owners: Collection[Any], values: list[Any]) -> Iterator[tuple[Any, Any]]:
    require(len(owners) == len(values), "a leaf has a list of the wrong length")
    return zip(owners, values, strict=False)


def units(amount: Fraction, rounding: int = DOWN) -> int:
    return rounding * (rounding * amount.numerator * ONE // amount.denominator)


class Item(NamedTuple):
    id: str
    servers: frozenset[str]
    size: int
    cacheable: bool


class Cache(NamedTuple):
    """What is decided at one node, with the room and the refill that this leaves."""

    room: int
    refill: int
    current: frozenset[Item]
    held: frozenset[Item] = frozenset()
    barred: frozenset[Item] = frozenset()

    def fetch(self, item: Item) -> int:
        return 0 if item in self.current else item.size

    def is_open_to(self, item: Item) -> bool:
        fits = item.size <= self.room and self.fetch(item) <= self.refill
        return fits and item.cacheable and item not in self.held and item not in self.barred

    def holding(self, items: Collection[Item]) -> "Cache":
        new = frozenset(items) - self.held
        room = self.room - sum(item.size for item in new)
        refill = self.refill - sum(map(self.fetch, new))
        require(room >= 0, "a cache holds more than its capacity", NotProved)
        require(refill >= 0, "a cache fetches more than its refill limit", NotProved)
        require(all(item.cacheable for item in new), "a held item is not cacheable", NotProved)
        return self._replace(room=room, refill=min(refill, room), held=self.held | new)

    def most(self, worth: dict[Item, int], rents: Any) -> int:
        """Nothing that the cache may hold is worth more. `rents` are its limits' multipliers."""
        for_room, for_refill = map(units, shaped(rents, RENTS, "rents").values())
        total = for_room * self.room + for_refill * self.refill
        for item, value in worth.items():
            if item in self.held:
                total += value
            elif (profit := value - for_room * item.size) > 0 and self.is_open_to(item):
                total += max(profit - for_refill * self.fetch(item), 0)
        return total


Case = dict[str, Cache]  # by node; it stands for all the placements that agree with it
Path = tuple[str, ...]  # from the node that asks, outwards
Ends = tuple[str, str]  # of a link: where objects come from, and where they go


def crossed(path: Path) -> Iterator[Ends]:
    return ((far, near) for near, far in pairwise(path))


def as_far_as(path: Path, holders: Container[str]) -> Path:
    return next((path[: at + 1] for at, node in enumerate(path) if node in holders), path)


class Request(NamedTuple):
    item: Item
    rate: Fraction
    paths: tuple[Path, ...]  # its own, and then the alternatives; none goes past a server


class Network:
    def __init__(self, instance: dict[str, Any]) -> None:
        self.nodes = Table([(node["id"], node) for node in instance["nodes"]])
        self.items = Table([(item["id"], self.item(item)) for item in instance["items"]])
        self.links = Table([((e["source"], e["target"]), e) for e in instance["links"]])
        for (source, target), link in list(self.links.items()):
            require(self.nodes[source] is not self.nodes[target], "a link joins a node to itself")
            require(link["weight"] and link["service_rate"] != 0, "a link's weight or rate is 0")
            self.links.setdefault((target, source), link)
        constant = any("D" in e["queue"].upper() and e["service_rate"] for e in instance["links"])
        sizes = {item.size for item in self.items.values()}
        require(len(sizes) <= 1 or not constant, "M/D/1 needs items of one size")
        others = defaultdict(list)
        for other in instance["alternatives"]:
            path = self.path(other["path"])
            others[path[0]].append((path, other["for"] == "all"))

        @lru_cache(maxsize=2**16)
        def paths(own: Path, servers: frozenset[str]) -> tuple[Path, ...]:
            require(servers & {*self.path(own)} == {own[-1]}, "a path must end at its first server")
            more = (path for path, for_all in others[own[0]] if for_all or path[-1] in servers)
            return own, *(as_far_as(path, servers) for path in more)

        asked = ((self.items[r["item"]], r["rate"], (*r["path"],)) for r in instance["requests"])
        self.requests = [Request(item, rate, paths(own, item.servers)) for item, rate, own in asked]
        pinned, current = self.placement(instance["pinned"]), self.placement(instance["current"])
        unit = gcd(*(item.size for item in self.items.values() if item.cacheable)) or 1
        total = sum(item.size for item in self.items.values())
        self.caches: Case = {}
        for at, node in self.nodes.items():
            limits = node["capacity"], node["capacity" if node["refill"] is None else "refill"]
            room, refill = (min(n, total) // unit * unit for n in limits)  # the rest is of no use
            self.caches[at] = Cache(room, refill, current[at]).holding(pinned[at])

    def item(self, item: dict[str, Any]) -> Item:
        servers = frozenset(self.nodes[server]["id"] for server in item["servers"])
        require(item["size"] and servers, "an item needs a size above 0, and a server")
        return Item(item["id"], servers, item["size"], item["cacheable"])

    def path(self, nodes: Collection[str]) -> Path:
        path = tuple(self.nodes[node]["id"] for node in nodes)
        require(len(set(path)) == len(path) > 0, "a path is empty, or has a loop")
        require(all(ends in self.links for ends in crossed(path)), "a path leaves the links")
        return path

    def placement(self, given: Table) -> dict[str, frozenset[Item]]:
        require(given.keys() <= self.nodes.keys(), "a placement names an unknown node")
        ids = {node: shaped(given.get(node, []), [str], "a placement") for node in self.nodes}
        return {v: frozenset(Table([(self.items[item], v) for item in ids[v]])) for v in ids}


class Link:
    """It costs `queue_cost(volume) + per_size * volume + per_object * objects a second`.

    Volume is size per second. A stable one is 0, step, ... or last * step, plus up to `off_grid`.
    """

    def __init__(self, link: Any, weight: Any, most: Fraction, step: Fraction) -> None:
        """No volume exceeds `most`, and each is a multiple of `step`, unless that is 0."""
        queue = link["queue"].strip().upper()
        require(re.fullmatch(r"M/D/1|M/M/[0-9]{1,6}", queue), f"unknown queue {queue!r:.80}")
        self.servers, self.deterministic = int(queue[4:]), queue == "M/D/1"
        speed = shaped(link["service_rate"], (Fraction, None), "service_rate")
        require(0 < self.servers <= MOST_SERVERS, f"a queue needs 1 to {MOST_SERVERS:,} servers")
        self.pace = Fraction(1, self.servers) / speed if speed else Fraction(0)  # load per volume
        self.weight, self.constant = weight, weight["link-delay"] * link["latency"]
        self.per_size = weight["price"] * link["price"]
        self.per_object = weight["delay"] / weight["requests"] * link["latency"]
        unstable = SATURATED / self.pace if speed else most + 1
        finest = min(most, unstable) / FINEST_GRID
        self.step, self.off_grid = max(step, finest) or Fraction(1), finest * (step < finest)
        self.last = min(most // self.step, ceil(unstable / self.step) - 1)

    def queue_cost(self, volume: Fraction, rounding: int) -> Fraction:
        """It is convex in the volume, and never falls. Only M/M/k with k > 1 is rounded."""
        load, weight = volume * self.pace, self.weight
        # Erlang's B for one server less, and then C. Each rises with `blocked`, so stays a bound.
        (offered, scale), blocked = (self.servers * load).as_integer_ratio(), ONE
        for n in range(1, self.servers):
            lost = offered * blocked
            blocked = rounding * (rounding * lost * ONE // (n * scale * ONE + lost))
        waits = load * blocked / (ONE + load * (blocked - ONE))
        stay = self.servers + waits / (1 - load) / (2 if self.deterministic else 1)
        size = weight["queue-size"] + weight["delay"] / weight["requests"]  # by Little's law
        time = weight["link-delay"] * weight["mean size"] * self.pace
        rest = weight["load"] * load + weight["wait-probability"] * waits + self.constant
        return (size * load + time) * stay + rest


def links_of(network: Network, cost_function: str) -> dict[Ends, Link]:
    """The cost function is a sum such as "delay + 5e+1 * price"."""
    weight, requests = dict.fromkeys(COSTS, Fraction(0)), network.requests
    for term in re.split(r"(?<![0-9.][eE])\+", cost_function):
        factors = [factor.strip() for factor in term.split("*")]
        names = [factor for factor in factors if factor in COSTS]
        require(len(names) == 1 and len(factors) <= 3, f"unknown cost {term!r:.80}")
        numbers = shaped([exact(f) for f in factors if f not in COSTS], [Fraction], "a weight")
        weight[names[0]] += prod(numbers)
    weight["requests"] = rate = Fraction(sum(request.rate for request in requests) or 1)
    weight["mean size"] = (sum(r.rate * r.item.size for r in requests) or 1) / rate
    tick = Fraction(1, lcm(*{request.rate.denominator for request in requests}))
    ticks: dict[Ends, list[int]] = {ends: [] for ends in network.links}  # all that may cross
    for request in requests:
        volume = request.rate // tick * request.item.size
        for ends in {ends for path in request.paths for ends in crossed(path)}:
            ticks[ends].append(volume)
    whole = all(len(request.paths) == 1 for request in requests)  # or one may be split
    sums = {ends: (sum(own) * tick, whole * gcd(*own) * tick) for ends, own in ticks.items()}
    return {ends: Link(link, weight, *sums[ends]) for ends, link in network.links.items()}


def cost_of(network: Network, links: dict[Ends, Link], placement: Table, routes: Any) -> Fraction:
    """The upper bound: the cost of a feasible placement on its routes, rounded up."""
    held, listed = network.placement(placement), defaultdict(list)
    for node, cache in network.caches.items():
        require(cache.holding(held[node]).held == held[node], "a pin is missing", NotProved)
    for route in routes:
        require(route["request"] < len(network.requests), "a route is for an unknown request")
        listed[route["request"]].append((tuple(route["path"]), route["share"]))
    objects, volume = (dict.fromkeys(links, Fraction(0)) for _ in range(2))
    for at, (item, rate, paths) in enumerate(network.requests):
        holders = item.servers | {node for path in paths for node in path if item in held[node]}
        ways = [as_far_as(path, holders) for path in paths]
        streams = listed.get(at, [(ways[0], 1)])
        require(sum(share for _, share in streams) == 1, "shares do not add up to 1", NotProved)
        for way, share in streams:
            require(way in ways, "a route is not open to its request", NotProved)
            require(way[-1] in holders, "a route ends where its item is not", NotProved)
            for ends in crossed(way):
                objects[ends] += rate * share
                volume[ends] += rate * share * item.size
    total = 0
    for ends, link in links.items():
        require(volume[ends] * link.pace < SATURATED, "a link is unstable", NotProved)
        linear = link.per_object * objects[ends] + link.per_size * volume[ends]
        total += units(link.queue_cost(volume[ends], UP) + linear, UP)
    return Fraction(total, ONE)


def leaves(tree: Any, case: Case, items: Table) -> Iterator[tuple[Any, Case]]:
    """Each leaf with its case. Every split has both sides, so together they cover the `case`."""
    if type(tree) is not Table or "held" not in tree:
        yield tree, case
        return
    split = shaped(tree, SPLIT, "a split")
    node, item = split["node"], items[split["item"]]
    require(node in case, "the tree splits on an unknown node")
    require(case[node].is_open_to(item), "the tree splits on a pair that is not open", NotProved)
    barred = case[node]._replace(barred=case[node].barred | {item})
    yield from leaves(split["held"], case | {node: case[node].holding([item])}, items)
    yield from leaves(split["barred"], case | {node: barred}, items)


@lru_cache(maxsize=2**14)
def least_net_cost(link: Link, price: Fraction, volume: Fraction) -> int:
    """At most `queue_cost(y) - price * y` at every stable y, and close if it is least at `volume`.

    From a point of the grid, a convex function falls no faster than over its first step.
    """

    def net(point: int, rounding: int) -> Fraction:
        return link.queue_cost(point * link.step, rounding) - price * point * link.step

    point = min(round(volume / link.step), link.last)
    here, sides = net(point, UP), ((point - 1, point), (point + 1, link.last - point))
    fall = max([0] + [(here - net(first, DOWN)) * steps for first, steps in sides if steps])
    return units(net(point, DOWN) - fall - price * link.off_grid)


class Leaf:
    """The lower bound: no stable placement of the case costs less than `bound`."""

    def __init__(self, network: Network, links: dict[Ends, Link], leaf: Any, case: Case) -> None:
        self.network, self.case, self.cheapest = network, case, lru_cache(2**12)(self.prices_along)
        leaf = shaped(leaf, LEAF, "a leaf")
        price, volume = (dict(one_each(links, leaf[key])) for key in ("prices", "volumes"))
        self.per_size = {e: units(price[e] + link.per_size) for e, link in links.items()}
        self.per_object = {e: units(link.per_object) for e, link in links.items()}
        queues = sum(least_net_cost(link, price[e], volume[e]) for e, link in links.items())
        requests = self.by_node if leaf["by"] == "node" else self.by_item
        self.bound = Fraction(queues + requests(leaf["paid"], leaf["rents"]), ONE)

    def prices_along(self, paths: tuple[Path, ...], size: int) -> dict[str, int]:
        """The least price of one object from each node that the paths reach."""
        least = {paths[0][0]: 0}
        for path in paths:
            price = 0
            for ends in crossed(path):
                price += self.per_size[ends] * size + self.per_object[ends]
                least[ends[0]] = min(price, least.get(ends[0], price))
        return least

    def payments(self, requests: list[Request], offers: Any) -> tuple[int, Any]:
        """The sum of `paid`, each cut to the price of a server, and `worth[node][item]`."""
        total, worth = 0, defaultdict[str, dict[Item, int]](dict)
        for (item, rate, paths), offer in one_each(requests, shaped(offers, [Fraction], "paid")):
            (count, seconds), one = rate.as_integer_ratio(), self.cheapest(paths, item.size)
            price = {node: one[node] * count // seconds for node in one}
            paid = min(units(offer), *(price[node] for node in price if node in item.servers))
            total += paid
            for node in price:
                if paid > price[node]:
                    worth[node][item] = worth[node].get(item, 0) + paid - price[node]
        return total, worth

    def by_node(self, paid: list[Any], rents: list[Any]) -> int:
        """With `paid` given, nodes are independent. Each has a tree, with rents at its leaves."""
        bound, worth = self.payments(self.network.requests, paid)
        for node, tree in one_each(self.case, rents):
            cases = leaves(tree, self.case, self.network.items)
            bound -= max(case[node].most(worth[node], rent) for rent, case in cases)
        return bound

    def by_item(self, paid: list[Any], rents: list[Any]) -> int:
        """With rents given, items are independent. Each has a tree, with `paid` at its leaves."""
        rent = dict(one_each(self.case, rents))
        unused = {node: cache.most({}, rent[node]) for node, cache in self.case.items()}
        asking = defaultdict(list)
        for request in self.network.requests:
            asking[request.item].append(request)

        def least(item: Item, offers: Any, case: Case) -> int:
            total, worth = self.payments(asking[item], offers)
            nodes = [node for node in case if node in worth or item in case[node].held]
            return total - sum(case[n].most(worth[n], rent[n]) - unused[n] for n in nodes)

        bound = -sum(unused.values())
        for item, tree in one_each(self.network.items.values(), paid):
            alone = Table([(item.id, item)])  # a split on another would charge its rent twice
            bound += min(least(item, *leaf) for leaf in leaves(tree, self.case, alone))
        return bound


def bounds(proof: dict[str, Any]) -> tuple[Fraction | None, Fraction]:
    """The cost of the placement, and the least bound of any leaf."""
    network, upper = Network(proof["instance"]), None
    links = links_of(network, proof["cost_function"])
    if proof["placement"] is not None:
        upper = cost_of(network, links, proof["placement"], proof["routes"])
    if proof["lower_bound"] == "inf":  # were all free, a stable placement would cost 0
        links = links_of(network, "0 * load")
    cases = leaves(proof["tree"], network.caches, network.items)
    lower = min(Leaf(network, links, *leaf).bound for leaf in cases)
    return upper, max(lower, Fraction(0))


def check(data: bytes) -> dict[str, Any]:
    """Return the proof if its claims hold. Raise NotAProof or NotProved if not."""
    proof: dict[str, Any] = shaped(parse(data), PROOF, "the file")
    cost, hopeless = proof["cost"], proof["lower_bound"] == "inf"
    claim = 0 if hopeless else shaped(proof["lower_bound"], Fraction, "lower_bound")
    require((proof["placement"] is None) == (cost is None), "a placement and its cost go together")
    upper, lower = bounds(proof)
    require(upper is None or upper <= cost, "the placement costs more than is claimed", NotProved)
    require(lower > 0 or not hopeless, "a case may have a stable placement", NotProved)
    require(lower >= claim, "a case may cost less than the lower bound", NotProved)
    return proof


def main(arguments: list[str]) -> int:
    try:
        require(len(arguments) == 1, "give one file, as in: python checker.py PROOF")
        with open(arguments[0], "rb") as file:
            check(data := file.read(MOST_BYTES + 1))
    except (NotProved, NotAProof, OSError) as refusal:
        print("Not proved:" if type(refusal) is NotProved else "Not a proof:", ascii(str(refusal)))
        return 1 if type(refusal) is NotProved else 2
    claim = json.loads(data, parse_float=str, parse_int=str)  # as they are written
    print(f"Proved: {claim['lower_bound']} <= optimum <= {claim.get('cost') or 'inf'}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
