"""Check a kcn-proof file in exact arithmetic:  python -I -S checker.py PROOF

A proof claims that its placement is feasible and costs at most `cost`, and that no feasible
placement, however routed, costs less than `lower_bound`. The first is computed. For the second, a
tree splits the placements into cases, and each leaf has the multipliers of a Lagrangian bound:

    cost >= sum over links of (the least of queue_cost(y) - price * y, over stable volumes y)
            + sum over requests of paid - sum over the held pairs (node, item) of worth

A pair's worth is the sum, over the item's requests, of how far `paid` exceeds the price of a way to
the node. Wrong multipliers can only give a weak bound: see docs/proofs.md, with the format.
"""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from functools import cache, lru_cache, partial
from heapq import heappop, heappush
from itertools import accumulate, chain, pairwise
from math import ceil, gcd, lcm, prod
from typing import Any, NamedTuple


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


MOST_BYTES, MOST_DEPTH, MOST_DIGITS = 2**28, 500, 100
SATURATED = 1 - Fraction(1, 10**12)  # the model calls a link unstable from this load on
AT_LIMIT = 1 + Fraction(1, 10**9)  # and counts a load this far over `max_load` as at it
ONE = 10**80  # long sums count in units of 1 / ONE, and are rounded against the claim
DOWN, UP = 1, -1
COSTS = ("queue-size", "delay", "link-delay", "load", "wait-probability", "price")
Case = dict[str, "Cache"]  # by node; it stands for all the placements that agree with it
Path = tuple[str, ...]  # from the node that asks, outwards; objects come back on each step's link

# The format, as shapes for `shaped`.
ANY, ZERO, MAP = (object, None), (Fraction, 0), (Table, Table([]))
NODE = {"id": str, "capacity": (int, 0), "refill": (int, None), "position": ANY, "meta": ANY}
LINK = {"source": str, "target": str, "service_rate": object, "queue": (str, "M/M/1"), "meta": ANY}
LINK |= {"weight": (Fraction, 1), "latency": ZERO, "price": ZERO}
ITEM = {"id": str, "servers": [str], "size": (int, 1), "cacheable": (bool, True), "meta": ANY}
INSTANCE = {"format": {"kcn-instance"}, "version": {1, 2, 3}, "name": ANY, "unit": ANY, "meta": ANY}
INSTANCE |= {"nodes": [NODE], "links": [LINK], "items": [ITEM], "pinned": MAP, "current": MAP}
INSTANCE |= {"requests": [{"item": str, "path": [str], "rate": Fraction, "meta": ANY}]}
INSTANCE |= {"alternatives": ([{"path": [str], "for": ({"all", "served"}, "all")}], [])}
INSTANCE |= {"routing": ({"listed", "any"}, None)}
PROOF = {"format": {"kcn-proof"}, "version": {1}, "instance": INSTANCE, "cost_function": str}
PROOF |= {"placement": (Table, None), "cost": (Fraction, None), "lower_bound": object}
PROOF |= {"routes": ([{"request": int, "path": [str], "share": Fraction}], []), "tree": Table}
PROOF |= {"survive": ({"links", "caches", "both"}, None), "max_load": ZERO}
PROOF |= {"limits": ([{"failure": [str], "source": str, "target": str}], [])}
LEAF = {"by": {"node", "item"}, "prices": [Fraction], "volumes": [Fraction], "paid": [object]}
LEAF |= {"rents": [object], "limits": ([Fraction], [])}
RENTS = {"room": ZERO, "refill": ZERO}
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
    decimal = re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?0*[1-3]?\d?\d)?", text)
    require(decimal, f"{text!r} is no number with an exponent under 400")
    return int(text) if text.lstrip("-").isdigit() else Fraction(text)


def shaped(value: Any, shape: Any, name: str) -> Any:
    """A shape is a type, {choices}, [shape of each], {key: shape} or (shape, default).
    No number is negative or a boolean. An unknown key might change the claim, so is refused."""
    kind: Any = shape if isinstance(shape, type) else type(shape)
    if kind is tuple:
        return shape[1] if value is None else shaped(value, shape[0], name)
    require(kind is object or type(value) in WRITTEN_AS.get(kind, (kind,)), f"{name}: wrong type")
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
    servers: tuple[str, ...]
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
        room, refill = self.room - sum(i.size for i in new), self.refill - sum(map(self.fetch, new))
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


class Request(NamedTuple):
    item: Item
    rate: Fraction
    paths: tuple[Path, ...]  # its own, and then the alternatives; none goes past a server
    limit: int | None = None  # if it stands for the request's part in a limit after a failure


def as_far_as(path: Path, answers: Callable[[str], bool]) -> Path:
    return next((path[: at + 1] for at, node in enumerate(path) if answers(node)), path)


class Link:
    """It costs `queue_cost(volume) + per_size * volume + per_object * objects a second`.
    Volume is size a second. A stable one is 0, step, ... or last * step, plus up to `off_grid`."""

    def __init__(self, link: Any, weight: Any, most: Fraction, step: Fraction) -> None:
        """No volume exceeds `most`, and each is a multiple of `step`, unless that is 0."""
        queue = link["queue"].strip().upper()
        require(re.fullmatch(r"M/D/1|M/M/([1-9][0-9]{0,4}|100000)", queue), "an unknown queue")
        self.servers, self.deterministic = int(queue[4:]), queue == "M/D/1"
        speed = shaped(link["service_rate"], (Fraction, None), "service_rate")
        require(speed != 0 and link["weight"], "a link's rate or weight is 0")
        self.pace = Fraction(1, self.servers) / speed if speed else Fraction(0)  # load per volume
        self.weight, self.constant = weight, weight["link-delay"] * link["latency"]
        self.per_size = weight["price"] * link["price"]
        self.per_object = weight["delay"] / weight["requests"] * link["latency"]
        unstable = SATURATED / self.pace if speed else most + 1
        finest = min(most, unstable) / 10**30  # any finer grid is replaced by this one
        self.step, self.off_grid = max(step, finest) or Fraction(1), finest * (step < finest)
        self.last = min(most // self.step, ceil(unstable / self.step) - 1)
        self.least_net_cost = lru_cache(64)(self._least_net_cost)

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

    def _least_net_cost(self, price: Fraction, volume: Fraction) -> int:
        """At most `queue_cost(y) - price * y` at any stable y; close if that is least at `volume`.
        From a point of the grid, a convex function falls no faster than over its first step."""

        def net(point: int, rounding: int) -> Fraction:
            return self.queue_cost(point * self.step, rounding) - price * point * self.step

        point = min(round(volume / self.step), self.last)
        here, sides = net(point, UP), ((point - 1, point), (point + 1, self.last - point))
        fall = max([0] + [(here - net(first, DOWN)) * steps for first, steps in sides if steps])
        return units(net(point, DOWN) - fall - price * self.off_grid)


class Network:
    """An instance, checked. Its `edges` and `links` are by the step of a path that they serve."""

    def __init__(self, instance: dict[str, Any], cost_function: str, free: bool = False) -> None:
        self.nodes = Table([(node["id"], node) for node in instance["nodes"]])
        rows = ((i["id"], (*i["servers"],), i["size"], i["cacheable"]) for i in instance["items"])
        self.items = Table([(row[0], Item(*row)) for row in rows])
        served = all(i.servers and {*i.servers} <= self.nodes.keys() for i in self.items.values())
        require(served and all(sizes := [i.size for i in self.items.values()]), "a faulty item")
        self.edges = Table([((e["target"], e["source"]), e) for e in instance["links"]])
        self.edges |= {(b, a): e for (a, b), e in self.edges.items() if (b, a) not in self.edges}
        self.any_route, self.beyond = instance["routing"] == "any", defaultdict(list)
        for near, far in self.edges:
            require(self.nodes[near] is not self.nodes[far], "a link joins a node to itself")
            self.beyond[near].append(far)
        others = [(self.path(a["path"]), a["for"] == "all") for a in instance["alternatives"]]

        @cache
        def paths(own: Path, servers: tuple[str, ...]) -> tuple[Path, ...]:
            require({*self.path(own)} & {*servers} == {own[-1]}, "a path misses its first server")
            more = (p for p, for_all in others if p[0] == own[0] and (for_all or p[-1] in servers))
            return own, *(as_far_as(path, servers.__contains__) for path in more)

        asked = ((self.items[r["item"]], r["rate"], (*r["path"],)) for r in instance["requests"])
        self.requests = [Request(item, rate, paths(own, item.servers)) for item, rate, own in asked]
        self.may_split = self.any_route or any(len(request.paths) > 1 for request in self.requests)
        self.links = dict(self.links_under(cost_function, free))
        constant = any(link.deterministic and link.pace for link in self.links.values())
        require(len(set(sizes)) <= 1 or not constant, "M/D/1 needs items of one size")
        pinned, current = self.placement(instance["pinned"]), self.placement(instance["current"])
        unit, total = gcd(*(i.size for i in self.items.values() if i.cacheable)) or 1, sum(sizes)
        self.caches: Case = {}
        for at, node in self.nodes.items():
            limits = node["capacity"], node["capacity" if node["refill"] is None else "refill"]
            room, refill = (min(n, total) // unit * unit for n in limits)  # the rest is of no use
            self.caches[at] = Cache(room, refill, current[at]).holding(pinned[at])

    def path(self, nodes: Collection[str]) -> Path:
        path = tuple(self.nodes[node]["id"] for node in nodes)
        require(len(set(path)) == len(path) > 0, "a path is empty, or has a loop")
        require(all(step in self.edges for step in pairwise(path)), "a path leaves the links")
        return path

    def placement(self, given: Table) -> dict[str, frozenset[Item]]:
        require(given.keys() <= self.nodes.keys(), "a placement names an unknown node")
        ids = {node: shaped(given.get(node, []), [str], "a placement") for node in self.nodes}
        return {v: frozenset(Table([(self.items[item], v) for item in ids[v]])) for v in ids}

    def links_under(self, cost_function: str, free: bool) -> Iterator[tuple[Path, Link]]:
        """The cost is a sum such as "delay + 5e+1 * price". If `free`, its weights are 0."""
        weight, requests = dict.fromkeys(COSTS, Fraction(0)), self.requests
        for term in re.split(r"(?<![0-9.][eE])\+", cost_function):
            factors = [factor.strip() for factor in term.split("*")]
            names = [factor for factor in factors if factor in COSTS]
            require(len(names) == 1 and len(factors) <= 3, f"unknown cost {term!r:.80}")
            numbers = [exact(factor) for factor in factors if factor not in COSTS]
            weight[names[0]] += prod(shaped(numbers, [Fraction], "a weight")) * (not free)
        weight["requests"] = rate = Fraction(sum(request.rate for request in requests) or 1)
        weight["mean size"] = (sum(r.rate * r.item.size for r in requests) or 1) / rate
        tick = Fraction(1, lcm(*{request.rate.denominator for request in requests}))
        ticks = defaultdict(list)  # for each link, the volumes that may cross it
        for item, rate, paths, _ in requests:
            volume, listed = rate // tick * item.size, {s for p in paths for s in pairwise(p)}
            for step in self.edges if self.any_route else listed:
                ticks[step].append(volume)
        for step, edge in self.edges.items():
            common = 0 if self.may_split else gcd(*ticks[step])
            yield step, Link(edge, weight, sum(ticks[step]) * tick, common * tick)

    def distances(self, length: dict[Any, Any], root: str) -> dict[str, Any]:
        """Dijkstra's algorithm, over the steps that have a length."""
        found, queue = {}, [(0, root)]
        while queue:
            distance, near = heappop(queue)
            if near not in found:
                found[near] = distance
                for far in (far for far in self.beyond[near] if (near, far) in length):
                    heappush(queue, (distance + length[near, far], far))
        return found

    def rerouted(self, failure: set[str]) -> Iterator[Request]:
        """A failure is a cache's node, or a link's two. A broken path gives way to a shortest one
        to the nearest server, with ties to what is listed first, or else ends at the break."""
        weight = {step[::-1]: e["weight"] for step, e in self.edges.items() if {*step} != failure}
        away = cache(partial(self.distances, weight))
        for item, rate, (path, *_), _ in self.requests:
            if not all(step in weight for step in pairwise(path)):
                reached = [away(server) for server in item.servers if path[0] in away(server)]
                left = min(reached, key=lambda each: each[path[0]], default={})
                path = path[:1] if left else tuple(node for node in path if node in away(path[0]))
                while left.get(near := path[-1]):
                    intact = (far for far in self.beyond[near] if (far, near) in weight)
                    path += (next(v for v in intact if left[v] + weight[v, near] == left[near]),)
            yield Request(item, rate, (path,))

    def traffic(self, requests: Any, held: Any, routes: Any) -> tuple[Any, Any]:
        """Each link's objects and volume a second. What no node on its path answers adds none."""
        objects, volume = (dict.fromkeys(self.links, Fraction(0)) for _ in range(2))
        for at, (item, rate, paths, _) in enumerate(requests):
            has = partial(lambda item, node: node in item.servers or item in held[node], item)
            for way, _ in routes.get(at, ()):
                free = [way] if self.any_route and way[0] == paths[0][0] else []
                ways = (as_far_as(path, has) for path in (*free, *paths))
                require(way in ways and has(way[-1]), "a route is not open", NotProved)
            for way, share in routes.get(at, [(own := as_far_as(paths[0], has), has(own[-1]))]):
                for step in pairwise(way):
                    objects[step] += rate * share
                    volume[step] += rate * share * item.size
        return objects, volume


class Claim(Network):
    """Its placements must keep every load within `max_load` after each of the `failures`."""

    def __init__(self, proof: dict[str, Any], free: bool) -> None:
        super().__init__(proof["instance"], proof["cost_function"], free)
        kind, self.max_load = proof["survive"], proof["max_load"] * AT_LIMIT
        require(not (kind and self.may_split), "failures are covered on fixed paths only")
        self.failures = [{*s} for s in self.edges if s[0] < s[1] and kind in ("links", "both")]
        caches = self.nodes.items() if kind in ("caches", "both") else ()
        self.failures += [{at} for at, node in caches if node["capacity"]]
        self.paces, self.payers = [], list(self.requests)
        for at, limit in enumerate(proof["limits"]):
            failure, step = set(limit["failure"]), (limit["target"], limit["source"])
            require(failure in self.failures, "a limit's failure need not be survived", NotProved)
            self.paces.append(self.links[self.path(step)].pace)
            for item, rate, (path,), _ in self.rerouted(failure):
                if step in pairwise(path) and path[-1] in item.servers:
                    before = (node for node in path[: path.index(step[1])] if {node} != failure)
                    self.payers.append(Request(item, rate, ((*before, path[-1]),), at))

    def cost(self, placement: Table, listed: list[Any]) -> Fraction:
        """The upper bound: the cost of a feasible placement on its routes, rounded up."""
        held, routes = self.placement(placement), defaultdict(list)
        for node, pinned in self.caches.items():
            require(pinned.holding(held[node]).held == held[node], "a pin is missing", NotProved)
        for route in listed:
            require(route["request"] < len(self.requests), "a route is for an unknown request")
            routes[route["request"]].append((self.path(route["path"]), route["share"]))
        totals = {sum(share for _, share in own) for own in routes.values()}
        require(totals <= {1}, "a request's shares do not add up to 1", NotProved)
        for failure in self.failures:
            working = {node: () if {node} == failure else held[node] for node in held}
            volume = self.traffic(self.rerouted(failure), working, {})[1]
            loads = (volume[step] * link.pace for step, link in self.links.items())
            require(all(x <= self.max_load for x in loads), "a failure overloads a link", NotProved)
        total, (objects, volume) = 0, self.traffic(self.requests, held, routes)
        for step, link in self.links.items():
            require(volume[step] * link.pace < SATURATED, "a link is unstable", NotProved)
            linear = link.per_object * objects[step] + link.per_size * volume[step]
            total += units(link.queue_cost(volume[step], UP) + linear, UP)
        return Fraction(total, ONE)


def leaves(tree: Any, case: Case, items: Table) -> Iterator[tuple[Any, Case]]:
    """Each leaf with its case. Every split has both sides, so together they cover the `case`."""
    if type(tree) is not Table or "held" not in tree:
        yield tree, case
        return
    split = shaped(tree, {"node": str, "item": str, "held": object, "barred": object}, "a split")
    node, item = split["node"], items[split["item"]]
    require(node in case and case[node].is_open_to(item), "a split's pair is not open", NotProved)
    barred = case[node]._replace(barred=case[node].barred | {item})
    yield from leaves(split["held"], case | {node: case[node].holding([item])}, items)
    yield from leaves(split["barred"], case | {node: barred}, items)


class Leaf:
    """The lower bound: no feasible placement of the case costs less than `bound`."""

    def __init__(self, claim: Claim, leaf: Any, case: Case) -> None:
        self.claim, self.case, self.cheapest = claim, case, lru_cache(2**12)(self.prices)
        leaf, links = shaped(leaf, LEAF, "a leaf"), claim.links
        price, volume = (dict(one_each(links, leaf[key])) for key in ("prices", "volumes"))
        self.per_size = {step: units(price[step] + link.per_size) for step, link in links.items()}
        self.per_object = {step: units(link.per_object) for step, link in links.items()}
        self.per_limit = [units(m * pace) for pace, m in one_each(claim.paces, leaf["limits"])]
        total = sum(link.least_net_cost(price[step], volume[step]) for step, link in links.items())
        total -= units(sum(leaf["limits"]) * claim.max_load, UP)
        rest = self.by_node if leaf["by"] == "node" else self.by_item
        self.bound = Fraction(total + rest(leaf["paid"], leaf["rents"]), ONE)

    def prices(self, paths: tuple[Path, ...], size: int, limit: int | None) -> dict[str, int]:
        """The least price of one object from each node that can answer."""
        if limit is not None:
            return dict.fromkeys(paths[0], 0) | {paths[0][-1]: self.per_limit[limit] * size}
        steps = self.per_size if self.claim.any_route else (s for p in paths for s in pairwise(p))
        price: Any = {s: self.per_size[s] * size + self.per_object[s] for s in steps}
        if self.claim.any_route:
            return self.claim.distances(price, paths[0][0])
        sums = (zip(p, accumulate([0, *map(price.get, pairwise(p))]), strict=True) for p in paths)
        return dict(sorted(chain(*sums), key=lambda stop: -stop[1]))  # the last of each node stays

    def payments(self, requests: list[Request], offers: Any) -> tuple[int, Any]:
        """The sum of `paid`, each cut to the price of a server, and `worth[node][item]`."""
        total, worth = 0, defaultdict[str, dict[Item, int]](dict)
        for (item, rate, paths, limit), u in one_each(requests, shaped(offers, [Fraction], "paid")):
            (count, seconds), one = rate.as_integer_ratio(), self.cheapest(paths, item.size, limit)
            price = {node: one[node] * count // seconds for node in one}
            total += (paid := min(units(u), *(price[v] for v in price if v in item.servers)))
            for node in (node for node in price if paid > price[node]):
                worth[node][item] = worth[node].get(item, 0) + paid - price[node]
        return total, worth

    def by_node(self, paid: list[Any], rents: list[Any]) -> int:
        """With `paid` given, nodes are independent. Each has a tree, with rents at its leaves."""
        bound, worth = self.payments(self.claim.payers, paid)
        for node, tree in one_each(self.case, rents):
            cases = leaves(tree, self.case, self.claim.items)
            bound -= max(case[node].most(worth[node], rent) for rent, case in cases)
        return bound

    def by_item(self, paid: list[Any], rents: list[Any]) -> int:
        """With rents given, items are independent. Each has a tree, with `paid` at its leaves."""
        rent, asking = dict(one_each(self.case, rents)), defaultdict(list)
        unused = {node: own.most({}, rent[node]) for node, own in self.case.items()}
        for request in self.claim.payers:
            asking[request.item].append(request)

        def least(item: Item, offers: Any, case: Case) -> int:
            total, worth = self.payments(asking[item], offers)
            nodes = [node for node in case if node in worth or item in case[node].held]
            return total - sum(case[n].most(worth[n], rent[n]) - unused[n] for n in nodes)

        bound = -sum(unused.values())
        for item, tree in one_each(self.claim.items.values(), paid):
            alone = Table([(item.id, item)])  # a split on another would charge its rent twice
            bound += min(least(item, *leaf) for leaf in leaves(tree, self.case, alone))
        return bound


def bounds(proof: dict[str, Any]) -> tuple[Fraction | None, Fraction]:
    """The cost of the placement, and the least bound of any leaf. For a claim that no placement is
    feasible, everything is free, and so one that was would cost 0."""
    claim = Claim(proof, free=proof["lower_bound"] == "inf")
    upper = None if proof["placement"] is None else claim.cost(proof["placement"], proof["routes"])
    cases = leaves(proof["tree"], claim.caches, claim.items)
    return upper, max(min(Leaf(claim, *leaf).bound for leaf in cases), Fraction(0))


def check(data: bytes) -> dict[str, Any]:
    """Return the proof if its claims hold. Raise NotAProof or NotProved if not."""
    proof: dict[str, Any] = shaped(parse(data), PROOF, "the file")
    cost, hopeless = proof["cost"], proof["lower_bound"] == "inf"
    least = 0 if hopeless else shaped(proof["lower_bound"], Fraction, "lower_bound")
    require((proof["placement"] is None) == (cost is None), "a placement and its cost go together")
    upper, lower = bounds(proof)
    require(upper is None or upper <= cost, "the placement costs more than is claimed", NotProved)
    require(lower > 0 or not hopeless, "a case may have a feasible placement", NotProved)
    require(lower >= least, "a case may cost less than the lower bound", NotProved)
    return proof


def main(path: str = "") -> int:
    try:
        with open(path, "rb") as file:
            check(data := file.read(MOST_BYTES + 1))
    except (NotProved, NotAProof, OSError) as refusal:
        print("Not proved:" if type(refusal) is NotProved else "Not a proof:", ascii(str(refusal)))
        return 1 if type(refusal) is NotProved else 2
    text, keys = json.loads(data, parse_float=str), ("lower_bound", "cost", "survive", "max_load")
    print("Proved:", ", ".join(f"{key} {text[key]}" for key in keys if text.get(key) is not None))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
