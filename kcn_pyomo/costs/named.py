"""The built-in costs and their sums, and the step from any choice of cost to its curves."""

import re
from collections.abc import Callable

import numpy as np

from kcn_pyomo.arrays import Floats, Ints
from kcn_pyomo.costs.link_costs import LinkCosts
from kcn_pyomo.costs.user_costs import UserCost
from kcn_pyomo.errors import InputError, check_choice, check_number
from kcn_pyomo.network.queues import Load, Queues
from kcn_pyomo.network.tables import Tables

Cost = str | UserCost
Formula = Callable[[Queues, Load], Load]


def _load(_: Queues, load: Load) -> Load:
    return load


_NAMES = ("queue-size", "delay", "link-delay", "load", "wait-probability", "price")
_WEIGHT = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TERM = re.compile(rf"\s*(?:({_WEIGHT})\s*\*\s*)?([A-Za-z][\w-]*)\s*(?:\*\s*({_WEIGHT})\s*)?")


class FormulaCosts(LinkCosts):
    """A sum of formulas, each times its factor, and a `constant` per link."""

    def __init__(self, queues: Queues, factors: dict[Formula, float]) -> None:
        super().__init__(queues)
        self._factors = {formula: w for formula, w in factors.items() if w} or {_load: 0.0}
        self.constant = np.zeros(len(queues))

    def value(self, load: Load, links: Ints | None = None) -> Load:
        if self.queues.all_mm1 and self._factors.keys() == {Queues.size}:
            # The usual case, and the inner loop of greedy: no need to look up the links.
            return load / (1.0 - load) * self._factors[Queues.size]
        queues = self.queues if links is None else self.queues.take(links)
        total = self.constant if links is None else self.constant[links]
        for formula, factor in self._factors.items():
            total = formula(queues, load) * factor + total
        return total


def check_cost(cost: Cost) -> None:
    if callable(cost):
        raise InputError(
            "Say what the cost function takes: LoadCost(function) or QueueLengthCost(function)."
        )
    if not isinstance(cost, UserCost):
        _weights(cost)


def _weights(cost: object) -> dict[str, float]:
    """The weight of each name in a sum such as "delay + 50*price"."""
    if not isinstance(cost, str):
        check_choice("cost", cost, _NAMES)
    text, weights, at = str(cost), dict[str, float](), 0
    while (term := _TERM.match(text, at)) and text[term.end() : term.end() + 1] in ("", "+"):
        check_choice("cost", term[2], _NAMES)
        weights[term[2]] = weights.get(term[2], 0.0) + float(term[1] or 1) * float(term[3] or 1)
        check_number(f"The weight of {term[2]} in the cost", weights[term[2]], zero=True)
        if term.end() == len(text):
            return weights
        at = term.end() + 1
    raise InputError(
        f"Cannot read the cost {text!r} from character {at + 1} on. Write a name, or a sum of them "
        f"with weights of 0 or more, as 'delay + 50*price'. The names are {', '.join(_NAMES)}."
    )


def cost_name(cost: Cost) -> str:
    return cost if isinstance(cost, str) else cost.name


def link_costs(
    tables: Tables, cost: Cost, links: Ints | None = None, service_rate: Floats | None = None
) -> LinkCosts:
    """The curves of all links, or of the given `links` at the given service rates."""
    check_cost(cost)
    queues = tables.links.queues if links is None else tables.links.queues.take(links)
    links = np.arange(len(queues)) if links is None else links
    if service_rate is not None:
        queues = Queues(service_rate, queues.channels, queues.deterministic)
    if isinstance(cost, UserCost):
        return cost.curves(tables.links, links, queues)
    weight = dict.fromkeys(_NAMES, 0.0) | _weights(cost)
    # By Little's law, the mean delay is the objects under way over the total request rate.
    per_request = weight["delay"] / (float(tables.demand.rate.sum()) or 1.0)
    factors: dict[Formula, float] = {
        Queues.size: weight["queue-size"] + per_request,
        Queues.delay: weight["link-delay"] and weight["link-delay"] * tables.demand.mean_size,
        Queues.wait_probability: weight["wait-probability"],
        _load: weight["load"],
    }
    costs, latency = FormulaCosts(queues, factors), tables.links.latency[links]
    costs.constant, costs.per_object = weight["link-delay"] * latency, per_request * latency
    costs.per_size = weight["price"] * tables.links.price[links]
    return costs
