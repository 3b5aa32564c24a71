"""Host models, awkward on purpose, each with its optimum by exhaustive search.

A host is a block, its keywords and a few parts. Each of those adds variables and rows, and returns
its share of the objective with a function that gives that share's least value in a `State`.
"""

import math
import pickle
import random
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from types import SimpleNamespace

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.gdp import Disjunct, Disjunction

import kcn_pyomo as kcn
from tests import cases, oracle, routing_oracle

FORMS = ("dict", "defaultdict", "rule", "Series", "dense", "sparse", "Reference", "Expression")
_READ = "nodes items links requests capacity servers pinned sizes refill current alternatives"


def world_of(instance):
    """What the oracles read of an instance, as plain data that can be changed."""
    return SimpleNamespace(**{name: getattr(instance, name) for name in _READ.split()})


def changed(world, **parts):
    return SimpleNamespace(**vars(world) | parts)


def at_rates(world, rates):
    """A link at the rate 0 is gone. A request that is never made needs no link."""
    links = [
        replace(e, service_rate=rates.get((e.source, e.target), e.service_rate))
        for e in world.links
    ]
    requests = [r if r.rate else replace(r, path=r.path[:1]) for r in world.requests]
    return changed(world, links=[e for e in links if e.service_rate != 0], requests=requests)


@dataclass
class State:
    """All that a block decides. `slack` is the share by which it may miss a limit."""

    world: object
    cost_name: str
    placement: dict
    rates: dict
    routes: list | None = None
    slack: float = 0.0

    @cached_property
    def cost(self):
        try:
            return oracle.cost_of(self.world, self.placement, self.cost_name, self.routes)
        except KeyError:  # traffic on a link that is not built
            return math.inf

    @cached_property
    def loads(self):
        return oracle.loads(self.world, self.placement, self.routes)

    def meets(self, measure, limit):
        return measure(self) <= limit * (1 + self.slack)

    def served(self, source, item, node):
        streams = oracle.streams(self.world, self.placement, self.routes)
        own = [(r.rate * s, path) for r, s, path in streams if (r.source, r.item) == (source, item)]
        return sum(rate for rate, path in own if path[-1] == node) / sum(rate for rate, _ in own)

    def delay(self, source):
        links = {(e.source, e.target): e for e in self.world.links}
        spent = asked = 0.0
        for request, share, path in oracle.streams(self.world, self.placement, self.routes):
            if request.source == source:
                asked += share * request.rate
                for ends in pairwise(path[::-1]):
                    seconds = self.world.sizes[request.item] * _time(links[ends], self.loads[ends])
                    spent += share * request.rate * (seconds + links[ends].latency)
        return spent / asked


def _time(link, load):
    """Of one unit of size in the queue."""
    k = oracle.channels(link)
    wait = oracle.erlang_c(k, load) / (1 - load) / (2 if link.queue == "M/D/1" else 1)
    return (k + wait) / oracle.throughput(link)


def stable_states(world, cost, offers=None, *, full=False):
    """Every one on fixed paths. With alternatives, each has the best routing that SciPy finds, so
    the least over them is never below the optimum."""
    offers, placements = offers or {}, list(oracle.placements(world, full=full))
    for chosen in product(*offers.values()):
        rates, routings = dict(zip(offers, chosen, strict=True)), {}
        built = at_rates(world, rates)
        for placement in placements:
            routes = _routes(built, placement, cost, routings) if world.alternatives else None
            if (state := State(built, cost, placement, rates, routes)).cost < math.inf:
                yield state


def _routes(world, placement, cost, known):
    built = {(e.target, e.source) for e in world.links}
    open_paths = tuple(
        tuple(
            path
            for path in routing_oracle.paths_open_to(world, placement, request)
            if built.issuperset(pairwise(path))
        )
        if request.rate
        else (request.path,)
        for request in world.requests
    )
    if open_paths not in known and all(open_paths) and world.links:
        ways = [(at, path) for at, paths in enumerate(open_paths) for path in paths]
        shares = routing_oracle.Problem(world, open_paths).best_shares(cost)
        known[open_paths] = [
            {"request": at, "path": path, "share": share}
            for (at, path), share in zip(ways, shares.tolist(), strict=True)
        ]
    return known.get(open_paths)


def build(case):
    """The model, and in `least(state)` its least objective there, as if it were minimised."""
    instance, model = case.instance(), pyo.ConcreteModel()
    setting = SimpleNamespace(
        instance=instance,  # what the block is given
        world=world_of(instance),  # and what that comes to with its keywords
        case=case,
        big_m=case.big_m,
        given={},
        offers={},
        changes=[],  # of mutable parameters, once the model is written
        exact=[],  # expressions that must be true in a solution, and how to compute them
        targets=["cost", "cost", "load", "served", "delay", "delay"],
        rules={},  # by name, the rows that limit something of a state alone
        fixings=[],
        has_delay=False,
    )
    model.keyword, model.part = (
        pyo.Block(range(len(case.keywords))),
        pyo.Block(range(len(case.parts))),
    )
    pending = [
        KEYWORDS[name](block, setting, form, random.Random(seed))
        for (name, form, seed), block in zip(case.keywords, model.keyword.values(), strict=True)
    ]
    model.cache = setting.cache = kcn.CacheNetworkBlock(
        instance=setting.instance, cost=case.cost, tangent_error=0.1, **setting.given
    )
    setting.stable = list(stable_states(setting.world, case.cost, setting.offers))
    setting.price = (setting.stable[len(setting.stable) // 2].cost if setting.stable else 0) or 1.0
    shares = [finish() for finish in pending]
    for (name, seed), block in zip(case.parts, model.part.values(), strict=True):
        setting.rng = random.Random(seed)
        shares.append(PARTS[name](block, setting))
    total = case.factor * sum(term for term, _ in shares)
    model.goal = pyo.Objective(expr=total, sense=1 if case.factor > 0 else -1)
    model.exact = pyo.Expression(
        range(len(setting.exact)), initialize=dict(enumerate(e for e, _ in setting.exact))
    )
    for parameter, value in setting.changes:
        parameter.set_value(value)
    if any(hasattr(part, "either") for part in model.part.values()):
        pyo.TransformationFactory(case.gdp).apply_to(model)
    setting.model = TRANSFORMATIONS[case.transformation](model) if case.transformation else model
    setting.shares = [least for _, least in shares]
    setting.least = lambda at: abs(case.factor) * sum(least(at) for _, least in shares)
    return setting


def _tightened(model):
    try:
        fbbt(twin := model.clone())
    except InfeasibleConstraintException:  # by tolerances that are Pyomo's, and absolute
        return model
    return twin


def _with_bounds_for_rows(model):
    return pyo.TransformationFactory("contrib.constraints_to_var_bounds").create_using(model)


def _looked_at(model):
    model.nconstraints()
    return model


def _solved_before(model):
    kcn.solve_model(model, gap=0.1, time_limit=20)
    return model


TRANSFORMATIONS = {
    "clone": lambda model: model.clone(),
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "look": _looked_at,
    "solve": _solved_before,
    "fbbt": _tightened,
    "bounds": _with_bounds_for_rows,
}


def _rule(values, model, *key):
    return values.get(key if len(key) > 1 else key[0])


def _in_form(block, form, values):
    """`values` as a user might hold them."""
    *_, last = values
    if form == "defaultdict":
        return defaultdict(
            partial(values.get, last), {k: v for k, v in values.items() if k != last}
        )
    if form == "rule":
        return partial(_rule, values)
    if form == "Series":
        return pd.Series(list(values.values()), index=list(values), dtype=object)
    if form == "Expression":
        block.named = pyo.Expression(list(values), initialize=values)
        return block.named
    return values


def _numbers(block, form, values):
    *_, last = values
    if form in ("dense", "sparse", "Reference"):
        listed = {k: v for k, v in values.items() if form != "sparse" or k != last}
        block.data = pyo.Param(
            list(values),
            initialize=listed,
            default=values[last],
            mutable=form != "sparse" or len(values) % 2 > 0,
        )
        return pyo.Reference(block.data[:]) if form == "Reference" else block.data
    return _in_form(block, form, values)


def _variables(block, form, keys, **options):
    """What to pass, and the variables, which if sparse are yet to be made."""
    if form == "Reference":
        block.at = pyo.Block(keys)
        for site in block.at.values():
            site.v = pyo.Var(**options)
        return (pyo.Reference(block.at[:].v),) * 2
    block.v = pyo.Var(keys, dense=form != "sparse", **options)
    return block.v if form in ("dense", "sparse") else _in_form(block, form, dict(block.v)), block.v


def _nothing():
    return 0, lambda _: 0


def _capacity(block, setting, form, rng):
    """The instance has no room but for its pins. The keyword gives it back, or sells it."""
    room, sizes, instance = setting.world.capacity, setting.world.sizes, setting.instance

    def used(placement, node):
        return sum(sizes[item] for item in placement.get(node, ()))

    setting.instance = instance.replace(capacity={n: used(instance.pinned, n) for n in room})
    if rng.random() < 0.4:
        setting.given["capacity"] = _numbers(block, form, dict(room))
        return _nothing
    domain = rng.choice((pyo.NonNegativeIntegers, pyo.NonNegativeReals))
    setting.given["capacity"], bought = _variables(block, form, list(room), domain=domain)

    def finish():
        price = setting.price * rng.uniform(0.01, 0.5) / max(sizes.values())
        for node, most in room.items():
            bought[node].setub(most)
        spent = price * sum(bought[node] for node in room)
        return spent, lambda at: price * sum(used(at.placement, node) for node in room)

    return finish


def _open(block, setting, form, rng):
    nodes = list(setting.world.nodes)
    setting.given["open"], is_open = _variables(block, form, nodes, domain=pyo.Binary)

    def finish():
        fee = setting.price * rng.uniform(0.01, 1)
        spent = fee * sum(is_open[node] for node in nodes)
        return spent, lambda at: fee * sum(map(bool, at.placement.values()))

    return finish


def _service_rates(block, setting, form, rng):
    """One link may be made faster at a price, or sometimes not be built."""
    link = rng.choice(setting.world.links)
    ends, rate = (link.source, link.target), link.service_rate or 1.0
    setting.offers[ends] = rates = [rng.choice((0, rate, rate)), rate * rng.choice((1.5, 4))]
    listed = list(rates)
    if form == "dense":  # a rate that changes once the block is built
        listed[1] = block.fast = pyo.Param(initialize=rates[1] * 3, mutable=True)
        setting.changes.append((block.fast, rates[1]))
    if form == "sparse":
        block.rates = setting.given["service_rates"] = pyo.Set([ends], initialize={ends: rates})
    else:
        form = form if form in ("rule", "Series") else "dict"
        setting.given["service_rates"] = _in_form(block, form, {ends: listed})

    def finish():
        fee = setting.price * rng.uniform(0.01, 1)
        spent = fee * setting.cache.uses_rate(*ends, listed[1])
        return spent, lambda at: fee * (at.rates[ends] == rates[1])

    return finish


def _demand(block, setting, form, rng):
    """Powers of 2, so that the loads are exactly those that were drawn."""
    world, kind = setting.world, rng.choice(("one", "mutable", "by source", "by source"))
    factors = {node: 2.0 ** rng.randint(-2, 2) for node in world.nodes}
    if kind == "by source":
        setting.given["demand"] = _numbers(block, form, factors)
    else:
        factors = dict.fromkeys(factors, factors[world.nodes[0]])
        block.growth = pyo.Param(initialize=rng.choice((1e-3, 0.7, 50)), mutable=True)
        setting.given["demand"] = block.growth if kind == "mutable" else factors[world.nodes[0]]
    requests = [replace(r, rate=r.rate / factors[r.source]) for r in world.requests]
    setting.instance = setting.instance.replace(requests=requests)
    if kind == "mutable":
        setting.changes.append((block.growth, factors[world.nodes[0]]))
    return _nothing


KEYWORDS = {each.__name__[1:]: each for each in (_capacity, _open, _service_rates, _demand)}


def _quantity(block, name, setting, most=None, domain=pyo.Reals):
    """A variable from 0 to `most`, counted in a random unit. Returns it in natural units."""
    unit = 10 ** setting.rng.uniform(-9, 12 if domain is pyo.Reals else -8)
    block.add_component(name, variable := pyo.Var(domain=domain, bounds=(0, most and most / unit)))
    return unit * variable


def _switch(block, setting):
    """A binary that is sometimes fixed, and the values that it can take."""
    block.y = pyo.Var(domain=pyo.Binary)
    if setting.rng.random() < 0.15:
        block.y.fix(setting.rng.randint(0, 1))
    return block.y, [block.y.value] if block.y.fixed else [0, 1]


def _target(setting):
    """Something to limit, how to compute it, and a limit that some state only just meets or only
    just misses."""
    rng, cache = setting.rng, setting.cache
    link, kind = rng.choice(setting.world.links), rng.choice(setting.targets)
    ends = link.source, link.target
    asked = [request for request in setting.world.requests if request.rate > 0]
    request = rng.choice(asked) if asked else None
    if kind == "delay" and asked:
        source, setting.has_delay = request.source, True
        expression, measure = cache.source_delay(source), lambda at: at.delay(source)
        setting.exact.append((expression, measure))
    elif kind == "served" and asked:
        question = request.source, request.item, rng.choice(request.path)
        expression, measure = 2 - cache.served(*question), lambda at: 2 - at.served(*question)
        setting.exact.append((expression, measure))
    elif kind == "load":
        expression, measure = cache.link_load(*ends), lambda at: at.loads.get(ends, 0.0)
    else:
        expression, measure = cache.cost, lambda at: at.cost
    reached = measure(rng.choice(setting.stable)) if setting.stable else 1.0
    return expression, measure, reached * rng.choice((0.9, 0.9998, 0.9998, 1.0002))


def _cost(block, setting):
    return setting.cache.cost, lambda at: at.cost


def _cost_by_equality(block, setting):
    total = _quantity(block, "total", setting)
    block.tie = pyo.Constraint(expr=total == 3 * setting.cache.cost + setting.price)
    return total, lambda at: 3 * at.cost + setting.price


def _copies(block, setting):
    world, price = setting.world, setting.price * setting.rng.uniform(0.01, 0.5)
    copies = sum(setting.cache.stores(v, i) for v in world.nodes for i in world.items)
    return price * copies, lambda at: price * sum(map(len, at.placement.values()))


def _big_m_target(block, setting):
    (expression, measure, limit), (y, values) = _target(setting), _switch(block, setting)
    big_m, fine = setting.big_m, setting.price * setting.rng.uniform(0.1, 10)
    block.promise = pyo.Constraint(expr=expression <= limit + big_m * (1 - y))

    def least(at):
        met = (v for v in values if at.meets(measure, limit + big_m * (1 - v)))
        return min((fine * (1 - v) for v in met), default=math.inf)

    return fine * (1 - y), least


def _hard_target(block, setting):
    return _rule_of(block, setting, *_target(setting))


def _tight_target(block, setting):
    """One that can only just be met alone, and so is likely to conflict with another."""
    expression, measure, _ = _target(setting)
    least = min(map(measure, setting.stable), default=1.0)
    return _rule_of(block, setting, expression, measure, least * 1.0002)


def _few_copies(block, setting):
    world, cache = setting.world, setting.cache
    copies = sum(cache.stores(node, item) for node in world.nodes for item in world.items)
    most = setting.rng.choice((0, 1, 1, 2)) + sum(map(len, world.pinned.values()))
    return _rule_of(block, setting, copies, lambda at: sum(map(len, at.placement.values())), most)


def _rule_of(block, setting, expression, measure, limit):
    def least(at):
        return 0 if at.meets(measure, limit) else math.inf

    block.promise = pyo.Constraint(expr=expression <= limit)
    setting.rules[block.promise.name] = SimpleNamespace(measure=measure, limit=limit, least=least)
    return 0, least


def _target_or_fine(block, setting):
    expression, measure, limit = _target(setting)
    paid, fine = _quantity(block, "paid", setting, most=20), setting.rng.uniform(0.1, 10)
    block.either = Disjunction(expr=[[expression <= limit], [paid >= fine]])
    return setting.price * paid, lambda at: 0 if at.meets(measure, limit) else setting.price * fine


def _own_network_or_rent(block, setting):
    other = cases.line(*(setting.rng.choice((0.2, 0.5, 0.99995, 1)) for _ in range(2)))
    own = oracle.optimum(other)
    rent = (own if 0 < own < math.inf else 1.0) * setting.rng.choice((0.5, 0.9998, 1.0002, 2))
    paid = _quantity(block, "paid", setting, most=10 * rent)
    block.own, block.rent = Disjunct(), Disjunct()
    block.own.cache = kcn.CacheNetworkBlock(instance=other, tangent_error=0.1)
    block.own.pay = pyo.Constraint(expr=paid >= block.own.cache.cost)
    block.rent.pay = pyo.Constraint(expr=paid >= rent)
    block.either = Disjunction(expr=[block.own, block.rent])
    return paid * setting.price / rent, lambda _: min(own, rent) * setting.price / rent


def _shelves(block, setting):
    """An integer with fractional bounds that counts the copies at one node."""
    rng, world = setting.rng, setting.world
    node, low = rng.choice(world.nodes), rng.choice((-0.5, 0.2, 0.5))
    high, price = low + rng.choice((0.2, 1, 1, 3)), setting.price * rng.uniform(-0.2, 0.5)
    block.count = pyo.Var(domain=pyo.Integers, bounds=(low, high))
    held = sum(setting.cache.stores(node, item) for item in world.items)
    block.room = pyo.Constraint(expr=held <= block.count)

    def least(at):
        counts = [n for n in range(len(at.placement.get(node, ())), 5) if low <= n <= high]
        return min((price * n for n in counts), default=math.inf)

    return price * block.count, least


def _fixed_charge(block, setting):
    """A link's traffic is bought on the spot, or more cheaply after a fee."""
    rng, (y, values) = setting.rng, _switch(block, setting)
    link, fee = rng.choice(setting.world.links), rng.uniform(0.1, 3)
    ends = link.source, link.target
    contract, spot = _quantity(block, "contract", setting), _quantity(block, "spot", setting)
    block.need = pyo.Constraint(expr=contract + spot >= 1 + setting.cache.link_load(*ends))
    block.signed = pyo.Constraint(expr=contract <= setting.big_m * y)

    def least(at):
        need = 1 + at.loads.get(ends, 0.0)
        return setting.price * min(fee + need if v else 2 * need for v in values)

    return setting.price * (fee * y + contract + 2 * spot), least


def _site(block, setting):
    """The usual fixed charge: a node's copies need slots, and its slots need it to be open."""
    rng, world, (y, values) = setting.rng, setting.world, _switch(block, setting)
    node, fee = rng.choice(world.nodes), setting.price * rng.uniform(0, 0.5)
    block.slots = pyo.Var(domain=pyo.NonNegativeIntegers)
    held = sum(setting.cache.stores(node, item) for item in world.items)
    block.room = pyo.Constraint(expr=held <= block.slots)
    block.site = pyo.Constraint(expr=block.slots <= setting.big_m * y)

    def least(at):
        return min((fee * v for v in values if v or not at.placement.get(node)), default=math.inf)

    return fee * y, least


def _resale(block, setting):
    """A small LP of its own. An integer in it is so fine that being whole costs next to nothing."""
    domain = setting.rng.choice((pyo.Reals, pyo.Reals, pyo.Integers))
    a, b = _quantity(block, "a", setting, domain=domain), _quantity(block, "b", setting)
    block.total, block.mix = pyo.Constraint(expr=a + b <= 10), pyo.Constraint(expr=a - b <= 5)
    return setting.price * (1 - (a + b / 2) / 10), lambda _: setting.price * 0.125


def _fixed_pair(block, setting):
    rng = setting.rng
    pairs = [(v, i) for at in setting.stable for v, held in at.placement.items() for i in held]
    if not pairs:
        return 0, lambda _: 0
    (node, item), value = rng.choice(pairs), rng.randint(0, 1)
    setting.cache.stores(node, item).fix(value)
    setting.fixings.append(lambda at: (item in at.placement.get(node, ())) == value)
    return 0, lambda at: 0 if (item in at.placement.get(node, ())) == value else math.inf


def _quiet_hour(block, setting):
    """Half the demand on the same placement, where that leaves nothing else to choose."""
    world = setting.world
    if world.alternatives or setting.offers:
        return _nothing()
    half = changed(world, requests=[replace(r, rate=r.rate / 2) for r in world.requests])
    options = {"cost": setting.case.cost, "placement": setting.cache, "tangent_error": 0.1}
    block.cache = kcn.CacheNetworkBlock(instance=setting.case.instance(), demand=0.5, **options)
    return block.cache.cost, lambda at: oracle.cost_of(half, at.placement, setting.case.cost)


PARTS = {
    part.__name__[1:]: part
    for part in (
        *(_cost, _cost_by_equality, _copies, _big_m_target, _hard_target, _target_or_fine),
        *(_own_network_or_rent, _shelves, _fixed_charge, _site, _resale, _fixed_pair),
        *(_quiet_hour, _few_copies, _tight_target),
    )
}
SIDE_PARTS = [*list(PARTS)[3:], "big_m_target", "hard_target", "hard_target", "few_copies"]
