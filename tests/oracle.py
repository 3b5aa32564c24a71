"""Costs from textbook formulas and optima by exhaustive search, with none of the library's code."""

import math
from fractions import Fraction
from itertools import combinations, pairwise, product

COSTS = ("queue-size", "delay", "link-delay", "load", "wait-probability")


def channels(link):
    return 1 if link.queue == "M/D/1" else int(link.queue.split("/")[2])


def flows(instance, placement):
    flow = {(link.source, link.target): 0.0 for link in instance.links}
    for request in instance.requests:
        for near, far in pairwise(request.path):
            if request.item in placement.get(near, ()):
                break
            flow[far, near] += request.rate
    return flow


def loads(instance, placement):
    flow = flows(instance, placement)
    return {
        (e.source, e.target): flow[e.source, e.target] / (e.service_rate * channels(e))
        for e in instance.links
    }


def erlang_c(k, load):
    """In exact fractions where k is large enough for floats to overflow."""
    load = Fraction(load) if k > 20 else load
    waiting = (k * load) ** k / math.factorial(k) / (1 - load)
    return float(waiting / (sum((k * load) ** n / math.factorial(n) for n in range(k)) + waiting))


def link_cost(link, load, cost, total_rate):
    if load >= 1 - 1e-12:
        return math.inf
    if callable(cost):
        return cost(load)
    k = channels(link)
    if link.queue == "M/D/1":  # Pollaczek-Khinchine
        wait = load / (2 * link.service_rate * (1 - load))
    else:
        wait = erlang_c(k, load) / (k * link.service_rate * (1 - load))
    time = wait + 1 / link.service_rate
    size = load * k * link.service_rate * time
    return {
        "queue-size": size,
        "delay": size / total_rate if total_rate else 0.0,
        "link-delay": time,
        "load": load,
        "wait-probability": erlang_c(k, load),
    }[cost]


def cost_of(instance, placement, cost="queue-size"):
    load, total = loads(instance, placement), sum(r.rate for r in instance.requests)
    return sum(link_cost(e, load[e.source, e.target], cost, total) for e in instance.links)


def placements(instance, *, full=True):
    """Every placement of useful items; with `full`, only those that leave no useful slot empty."""
    choices = []
    for node in instance.nodes:
        pinned = list(instance.pinned.get(node, []))
        passing = {r.item for r in instance.requests if node in r.path[:-1]}
        useful = [item for item in instance.items if item in passing and item not in pinned]
        room = min(instance.capacity[node] - len(pinned), len(useful))
        sizes = [room] if full else range(room + 1)
        choices.append([pinned + list(extra) for n in sizes for extra in combinations(useful, n)])
    for held in product(*choices):
        yield dict(zip(instance.nodes, held, strict=True))


def optimum(instance, cost="queue-size"):
    return min(cost_of(instance, placement, cost) for placement in placements(instance))


def fits(instance, placement):
    within = all(len(held) <= instance.capacity[node] for node, held in placement.items())
    pins = all(set(held) <= set(placement.get(n, ())) for n, held in instance.pinned.items())
    return within and pins
