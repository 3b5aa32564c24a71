"""From the solver's multipliers to a proof that the checker accepts.

Nothing here has to be right: the claims are those that the checker derives, rounded outwards.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kcn_pyomo.arrays import Floats, Ints, Mask, contains, largest_in_group, numbered, sum_by
from kcn_pyomo.costs.link_costs import Lines, bracket
from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import Cost, link_costs
from kcn_pyomo.errors import InputError, SolverError
from kcn_pyomo.evaluation.streams import Streams
from kcn_pyomo.formulation.choices import Choices
from kcn_pyomo.formulation.compiling import Loads
from kcn_pyomo.formulation.forest import Forest
from kcn_pyomo.formulation.interface import Pairs
from kcn_pyomo.io.atomic import replacing
from kcn_pyomo.io.documents import collector_paused
from kcn_pyomo.io.instance_file import Network, network_of
from kcn_pyomo.io.json_text import encoded
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.knapsacks.fractional import Prices, room_prices
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.proofs import checker
from kcn_pyomo.settings import SETTINGS

Case = tuple[tuple[int, bool], ...]
"""The way to a leaf: the key of each pair that was decided, and whether it is held."""

_WHOLE_SHARE = 10**15  # a double keeps 15 digits, so such parts can add up to exactly 1


class Draft:
    """The parts of one proof, as JSON values."""

    def __init__(self, instance: Instance, cost: str, meter: Meter, **survive: Any) -> None:
        """`survive` has a proof's keys for failures, whose limits are the meter's last rows."""
        self._instance, self._tables, self._cost = instance, tables_of(instance), cost
        self._meter, self._costs = meter, meter.row_costs(link_costs(self._tables, cost))
        self._survive, self._first_limit = survive, len(meter) - meter.limits
        self._limit = survive.get("max_load", 1) * float(checker.AT_LIMIT / checker.SATURATED)
        self._nodes, self._items = list(map(str, instance.nodes)), list(map(str, instance.items))
        self.tolerance = 0.0  # what rounding the multipliers may cost the bound
        self.hopeless = False  # whether every leaf is to show that nothing is feasible
        self.width = math.inf  # the most elements in one level of a leaf's sub-trees

    @cached_property
    def _claim(self) -> checker.Claim:
        head = {"instance": as_checked(self._instance), "cost_function": self._cost}
        plain: dict[str, Any] = {"survive": None, "max_load": 0, "limits": []}
        with _as_our_errors():
            return checker.Claim(head | plain | self._survive, free=False)

    @cached_property
    def _limited(self) -> tuple[Ints, Floats, Ints, Ints]:
        """The checker's requests for the limits: each one's row and its load there; and for each
        node on one's way, which that is, and the pair's key."""
        payers = self._claim.payers[len(self._tables.demand) :]
        node, item = ({name: at for at, name in enumerate(n)} for n in (self._nodes, self._items))
        limit = np.array([request.limit for request in payers], dtype=np.int64)
        volume = np.array([float(request.rate) * request.item.size for request in payers])
        ways = ((item[request.item.id], request.paths[0][:-1]) for request in payers)
        stops = [(at, node[v], asked) for at, (asked, way) in enumerate(ways) for v in way]
        owner, *pair = np.array(stops, dtype=np.int64).reshape(-1, 3).T
        load = volume * np.array(self._claim.paces, dtype=np.float64)[limit] / self._limit
        return self._first_limit + limit, load, owner, self._tables.key(*pair)

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """For each row of the loads, the checker's step between stable loads, and the highest."""
        step, top = np.zeros(len(self._meter)), np.full(len(self._meter), 0.5)  # meters stay under
        top[self._first_limit :] = SATURATED
        for row, link in enumerate(self._claim.links.values()):
            top[row] = float(link.last * link.step * link.pace)
            step[row] = top[row] / link.last if 0 < link.last < 10**8 else 0.0  # finer is no grid
        return step, top

    def touching(self, slope: Floats) -> Floats:
        """The stable loads at which the costs, less `slope` times the load, are least."""
        (step, top), costs = self.grid, self._costs
        low, high = bracket(lambda load: costs.tangents(load).slope <= slope, top)
        load = np.where(high < top * (1 - 1e-15), low, top)
        below = np.where(step > 0, load // np.where(step > 0, step, 1) * step, load)
        above = np.minimum(below + step, top)
        falls = costs.value(above) - costs.value(below) < slope * (above - below)
        return np.where(falls, above, below)

    def lines(self, slope: Floats) -> Lines:
        """The highest lines of these slopes that lie under the costs on the grid."""
        load = self.touching(slope)
        return Lines(self._costs.value(load) - slope * load, slope)

    def to_split(self, excess: Floats, case: Ints, depth: int) -> Mask:
        """The cases whose bounds are most in `excess`, while their elements are within `width`."""
        order, sizes = np.argsort(-excess, kind="stable"), np.bincount(case, minlength=len(excess))
        chosen = (excess > 0) & (sizes > 0) & (depth < SETTINGS.subtree_depth)
        chosen[order] &= 2 * np.cumsum(sizes[order]) <= self.width
        return chosen

    def tree(self, leaves: Mapping[Case, Any]) -> Any:
        keys = {case[:depth]: key for case in leaves for depth, (key, _) in enumerate(case)}

        def below(case: Case) -> Any:
            if case in leaves:
                return leaves[case]
            node, item = divmod(keys[case], len(self._items))
            sides = {s: below((*case, (keys[case], s == "held"))) for s in ("held", "barred")}
            return dict(node=self._nodes[node], item=self._items[item], **sides)

        return below(())

    def by_node(self, loads: Loads, multipliers: Sequence[Floats], case: Case, spare: float) -> Any:
        """A leaf whose bound is at most `spare` under the Lagrangian bound of the `multipliers`:
        the rows' slopes, the duals, the pairs' worth, and the most of it that each node can hold.
        """
        slope, duals, worth, most = multipliers
        paid = loads.payments(self._tables, slope, duals)
        if self._survive:
            paid = np.append(paid, self._paid_to_limits(loads.as_forest(slope), slope, duals))
        ones, zeros = decided(loads, case)
        most = most - loads.per_node(worth * ones) + spare / (np.count_nonzero(loads.room) or 1)
        rents = self._knapsacks(loads, worth * ~(ones | zeros), ones, most)
        return self._leaf("node", slope, self._rounded(paid), rents)

    def by_item(self, slope: Floats, rents: Prices, trees: list[dict[Case, Any]]) -> Any:
        return self._leaf("item", slope, list(map(self.tree, trees)), list(map(_rents, *rents)))

    def shared(self, choices: Choices, paid: Floats, requests: Ints) -> list[float]:
        return self._rounded(choices.parts_of(paid, self._tables, requests))

    def write(self, path: FilePath, keys: Ints | None, splits: Streams | None, tree: Any) -> float:
        """Check the proof and write it. Return its lower bound: with no tree, the idle cost."""
        nothing: Any = [0] * len(self._claim.payers), [{}] * len(self._nodes)
        tree = tree or self._leaf("node", np.zeros(len(self._meter)), *nothing)
        held = None if keys is None else self._tables.placement(keys)
        proof: dict[str, Any] = {"format": "kcn-proof", "version": 1, "cost_function": self._cost}
        proof |= {"cost": None, "lower_bound": "inf" if self.hopeless else 0, **self._survive}
        proof["placement"] = held and {str(node): list(map(str, held[node])) for node in held}
        proof["routes"] = [] if held is None or splits is None else self._routes(splits)
        proof |= {"instance": document_of(self._instance), "tree": tree}
        with _as_our_errors():
            upper, lower = checker.bounds(_read(proof, checker.PROOF))
        if upper is not None:
            proof["cost"], lower = _outwards(upper, math.inf), min(lower, upper)
        if not (self.hopeless and lower):
            proof["lower_bound"] = _outwards(lower, 0.0)
        lines = (b'"%s": %s' % (key.encode(), encoded(part)) for key, part in proof.items())
        with replacing(path) as scratch:
            scratch.write_bytes(b"{%s}\n" % b",\n".join(lines))
        return float(proof["lower_bound"])

    def _leaf(self, by: str, slope: Floats, paid: list[Any], rents: list[Any]) -> Any:
        throughput = self._tables.links.queues.throughput
        load, limits = self.touching(slope)[: len(throughput)], slope[self._first_limit :]
        prices, volumes = slope[: len(load)] / throughput, load * np.where(load, throughput, 0.0)
        leaf = {"by": by, "prices": prices, "volumes": volumes, "paid": paid, "rents": rents}
        return leaf | ({"limits": limits / self._limit} if self._survive else {})

    def _rounded(self, paid: Floats) -> list[float]:
        """To no more digits than the tolerance needs."""
        if self.tolerance > 0 and len(paid):
            digits = math.ceil(-math.log10(self.tolerance / len(self._tables.demand)))
            paid = paid.round(digits) if abs(digits) < 20 else paid
        return paid.tolist()

    def _paid_to_limits(self, forest: Forest, slope: Floats, duals: Floats) -> Floats:
        row, load, owner, keys = self._limited
        load = load * (np.bincount(owner[contains(forest.held, keys)], minlength=len(row)) == 0)
        prefix = sum_by(owner, forest.marks(keys), len(row))
        return slope[row] * load * forest.paid_share(slope, duals)(prefix)

    def _knapsacks(self, pairs: Pairs, worth: Floats, ones: Mask, most: Floats) -> list[Any]:
        """For each node, a tree whose fractional knapsacks are worth no more than `most`.

        It splits on a large item near the margin. Each open case is one node of `level`.
        """
        trees: list[dict[Case, Any]] = [{} for _ in most]
        cases: list[tuple[int, Case]] = [(node, ()) for node in range(len(most))]
        items, (room, refill) = self._tables.items, pairs.left(ones)
        unit = max(int(np.gcd.reduce(items.size[items.cacheable])), 1)
        variable, case = np.flatnonzero(worth > 0), pairs.node[worth > 0]
        while cases:
            size, fetched = pairs.item_size[variable], pairs.fetched[variable]
            fits = size <= np.where(fetched, refill[case], room[case])
            variable, case, size, fetched = variable[fits], case[fits], size[fits], fetched[fits]
            # A last case has one worthless item, so that room is rounded as the checker does it.
            columns: list[Any] = [variable, case, size, fetched, room, refill, variable[:0]]
            level = Pairs(*map(np.append, columns, (0, len(room), unit, False, 0, 0, 0)))
            rents = room_prices(level, score := np.append(worth[variable], 0))[0]
            excess, charge = rents.most(level, score)[:-1] - most, rents.charge(level)[:-1]
            margin = np.abs(score[:-1] - charge) + np.abs(excess[case]) + 1e-16 * score[:-1]
            doubt = charge / margin * self.to_split(excess, case, len(cases[0][1]))[case]
            pivot = largest_in_group(case, doubt) & (doubt > 0)
            parent = case[pivot]
            for at in np.setdiff1d(np.arange(len(cases)), parent).tolist():
                trees[cases[at][0]][cases[at][1]] = _rents(rents.room[at], rents.refill[at])
            cases = both_sides(cases, parent, pairs.keys[variable[pivot]])
            left = room[parent] - size[pivot], refill[parent] - (size * fetched)[pivot]
            room = np.append(left[0], room[parent])
            refill = np.append(np.minimum(*left), refill[parent])
            most = np.append(most[parent] - worth[variable[pivot]], most[parent])
            rest = contains(parent, case) & ~pivot
            child = np.searchsorted(parent, case[rest])
            variable, case = np.tile(variable[rest], 2), np.append(child, child + len(parent))
        return list(map(self.tree, trees))

    def _routes(self, splits: Streams) -> list[dict[str, Any]]:
        request, parts = splits.request, np.round(splits.share * _WHOLE_SHARE)
        short = _WHOLE_SHARE - sum_by(request, parts, len(self._tables.demand))
        shares = (parts + short[request] * largest_in_group(request, parts)) / _WHOLE_SHARE
        return [
            {**route, "path": list(map(str, route["path"])), "share": share}
            for route, share in zip(splits.records(self._tables), shares.tolist(), strict=True)
        ]


def check_provable(cost: Cost) -> str:
    if not isinstance(cost, str):
        raise InputError(
            "A proof cannot cover your own cost: the checker runs no Python of yours, and cannot "
            "know that it is convex. Use a named cost or a sum of them, or ask for no proof."
        )
    return cost


def both_sides(cases: list[tuple[int, Case]], which: Ints, keys: Ints) -> list[tuple[int, Case]]:
    """These cases, each with its tree's owner: all with a pair held, and then all without."""
    splits = [(*cases[at], key) for at, key in zip(which.tolist(), keys.tolist(), strict=True)]
    return [(owner, (*case, (key, held))) for held in (True, False) for owner, case, key in splits]


def decided(pairs: Pairs, case: Case) -> tuple[Mask, Mask]:
    """The variables that the case holds, and those that it bars or has no room for."""
    ones = np.isin(pairs.keys, [key for key, held in case if held])
    zeros = np.isin(pairs.keys, [key for key, held in case if not held])
    return ones, zeros | ~(ones | pairs.fit_in(*pairs.left(ones)))


def document_of(instance: Instance) -> dict[str, Any]:
    """The instance's file, with every path written out."""
    demand, items = tables_of(instance).demand, list(map(str, instance.items))
    routes, route = numbered(demand.route)
    paths = [tuple(map(str, demand.path(each))) for each in routes.tolist()]
    rows = zip(demand.item.tolist(), route.tolist(), demand.rate.tolist(), strict=True)
    requests = [{"item": items[item], "path": paths[at], "rate": rate} for item, at, rate in rows]
    for at, meta in demand.meta.items():
        requests[at]["meta"] = meta
    return network_of(instance, Network).given() | {"requests": requests}


def as_checked(instance: Instance) -> Any:
    with _as_our_errors():
        return _read(document_of(instance), checker.INSTANCE)


def _read(document: Any, shape: Any) -> Any:
    return checker.shaped(checker.parse(encoded(document)), shape, "the proof")


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        with collector_paused():
            yield
    except checker.NotAProof as flaw:
        raise InputError(
            f"The checker would refuse this proof, as {flaw}. Ask for a wider gap, or for no proof."
        ) from None
    except checker.NotProved as flaw:
        raise SolverError(f"No proof is written: in exact arithmetic, {flaw}.") from None


def _rents(room: float, refill: float) -> dict[str, float]:
    return {key: float(rent) for key, rent in (("room", room), ("refill", refill)) if rent > 0}


def _outwards(exact: Fraction, towards: float) -> float:
    """The nearest double whose shortest decimal is on that side."""
    claim = float(min(exact, Fraction(10**308)))
    while (Fraction(repr(claim)) - exact) * (1 if towards else -1) < 0:
        claim = math.nextafter(claim, towards)
    return claim
