import math
from itertools import combinations

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pyomo.gdp import Disjunction

import kcn_pyomo as kcn
from tests import cases, oracle
from tests.fuzzing import drawing, hosts


def planned(target):
    model = pyo.ConcreteModel()
    model.slots = pyo.Var(domain=pyo.NonNegativeIntegers)
    instance = cases.line(0.5, 0.3, 0.1)
    model.cache = kcn.CacheNetworkBlock(
        instance=instance, cost="delay", capacity={"u": model.slots}
    )
    model.delay_target = pyo.Constraint(expr=model.cache.cost <= target)
    model.harmless = pyo.Constraint(expr=model.slots <= 5)
    model.budget = pyo.Constraint(expr=4 * model.slots <= 5)
    return model


def test_a_target_that_the_budget_cannot_meet():
    model, least = planned(0.5), 2 * 0.4 / 0.6 / 0.9
    why = kcn.explain(model)
    assert (why.status, why.irreducible) == ("infeasible", True)
    assert why.conflict == [model.delay_target, model.budget]
    assert why.shortfall == pytest.approx({model.delay_target: least - 0.5, model.budget: 3}, 1e-4)
    assert "delay_target cannot be met: the least delay within budget is 1481 ms" in str(why)
    assert "budget cannot be met: the least that it can be within delay_target is 8" in str(why)
    assert (len(why.links), why.caches) == (2, ["u"])
    assert model.slots.value is None


def test_a_feasible_model_and_one_that_is_hopeless_alone():
    assert str(kcn.explain(planned(2))) == "The model has a solution."
    why = kcn.explain(cases.cost_model(cases.line(1.5, 1.2)))
    assert (why.status, why.conflict, len(why.links)) == ("infeasible", [], 2)
    assert "overloaded" in str(why)


def test_a_limit_leaves_a_larger_set_and_says_so():
    assert kcn.explain(planned(0.5), time_limit=0).status == "unknown"
    tries = (kcn.explain(planned(0.5), work_limit=work / 200) for work in range(1, 100))
    why = next(why for why in tries if why.status == "infeasible")
    assert (len(why.conflict), why.irreducible) == (3, False)
    assert "larger than it need be" in str(why)


def test_a_rough_shortfall_says_so():
    why = kcn.explain(hosts.build(drawing.draw(206787)).model, work_limit=0.5)
    assert why.irreducible
    assert not why.precise
    assert "5% less give" in str(why)
    assert kcn.explain(planned(0.5)).precise


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjuncts_constraints_keep_their_names(name):
    model = cases.model_of(cases.line(0.5))
    model.y = pyo.Var(bounds=(0, 10))
    model.floor = pyo.Constraint(expr=model.y >= 5)
    model.either = Disjunction(expr=[[model.y <= 1], [model.y <= 3]])
    rows = [disjunct.constraint[1] for disjunct in model.either.disjuncts]
    pyo.TransformationFactory(name).apply_to(model)
    why = kcn.explain(model)
    assert why.shortfall == pytest.approx({model.floor: 2, rows[0]: 4, rows[1]: 2}, rel=1e-3)


@settings(max_examples=12)
@given(cases.randoms)
def test_conflicts_and_shortfalls_agree_with_enumeration(rng):
    instance = cases.stable_instance(rng, most_placements=8)
    model, states = cases.model_of(instance), list(oracle.placements(instance, full=False))
    ends = (link := rng.choice(instance.links)).source, link.target
    copies = sum(model.cache.stores(n, i) for n in instance.nodes for i in instance.items)
    measures = [
        (model.cache.cost, lambda p: oracle.cost_of(instance, p)),
        (model.cache.link_load(*ends), lambda p: oracle.loads(instance, p)[ends]),
        (copies, lambda p: sum(map(len, p.values()))),
        (-model.cache.link_load(*ends), lambda p: -oracle.loads(instance, p)[ends]),
    ]
    model.rules, over = pyo.ConstraintList(), {}
    for expression, measure in measures:
        limit = measure(rng.choice(states)) + rng.choice((1e-3, 1e-3, -1e-3))
        over[model.rules.add(expression <= limit)] = [measure(p) - limit for p in states]

    def meeting(rows):
        return [at for at in range(len(states)) if all(over[row][at] <= 0 for row in rows)]

    why = kcn.explain(model)
    assert why.status == ("feasible" if meeting(over) else "infeasible")
    if why.status == "infeasible":
        assert not meeting(why.conflict)
        assert all(map(meeting, combinations(why.conflict, len(why.conflict) - 1)))
    for row in why.conflict:
        least = min((over[row][at] for at in meeting(over.keys() - {row})), default=math.inf)
        assert why.shortfall[row] == pytest.approx(least, rel=1e-3)
