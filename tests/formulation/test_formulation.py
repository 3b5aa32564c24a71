import numpy as np
import pytest
from hypothesis import given
from scipy import optimize, sparse

from kcn_pyomo.costs.meter import Meter
from kcn_pyomo.costs.named import link_costs
from kcn_pyomo.formulation.compiling import compile_choices, compile_forest
from kcn_pyomo.network.instance import tables_of
from tests import cases, oracle, routing_oracle


def some(rng, count, chance):
    return np.array([rng.random() < chance for _ in range(count)], dtype=bool)


@pytest.mark.parametrize("part_size", [3, 10**6])
@given(cases.randoms)
def test_compiled_loads_are_the_true_ones_whatever_is_fixed(part_size, rng):
    instance, cost = cases.real_instance(rng), cases.any_cost(rng)
    tables = tables_of(instance)
    meter = Meter(tables, costs := link_costs(tables, cost))
    with cases.tuned(part_size=part_size):
        forest = compile_forest(tables, meter).open_pairs(tables)
        part = forest.restricted(some(rng, forest.size, 0.7), some(rng, forest.size, 0.1))
    for compiled in (forest, part):
        held = some(rng, compiled.size, 0.4)
        placement = tables.placement(compiled.placement_keys(held))
        load = compiled.loads(compiled.misses(held))
        assert load[: meter.links] == pytest.approx(
            list(oracle.loads(instance, placement).values())
        )
        if abs(load - 1).min() > 1e-6:
            expected = oracle.cost_of(instance, placement, cost)
            assert meter.row_costs(costs).total(load) == pytest.approx(expected)


@given(cases.randoms)
def test_the_options_are_the_paths_that_the_instance_allows(rng):
    instance = cases.real_instance(rng, routes=True)
    tables, placement = tables_of(instance), rng.choice(list(oracle.placements(instance)))
    choices = compile_choices(tables)
    held = np.isin(choices.keys, tables.keys(placement))
    options = choices.restricted(np.zeros(choices.size, dtype=bool), held)
    prefixes = options.prefixes
    for request, commodity in zip(options.requests, options.commodity_of, strict=True):
        source, own = tables.demand.source[request], options.prefix[options.commodity == commodity]
        links = [prefixes.routes.links_of(prefixes.route[p])[: prefixes.hop_count[p]] for p in own]
        expected = routing_oracle.paths_open_to(instance, placement, instance.requests[request])
        assert sorted(tables.links.path(source, hops) for hops in links) == sorted(expected)


@pytest.mark.parametrize("compile_loads", [compile_forest, compile_choices])
@given(cases.randoms)
def test_at_a_whole_placement_the_rows_allow_just_what_really_happens(compile_loads, rng):
    instance = cases.real_instance(rng, routes=compile_loads is compile_choices)
    tables, placement = tables_of(instance), rng.choice(list(oracle.placements(instance)))
    compiled, truth = compile_loads(tables), routing_oracle.problem(instance, placement)
    if compiled.term_count:
        weights = np.array([rng.uniform(-1, 1) for _ in instance.links])
        x = np.isin(compiled.keys, tables.keys(placement))
        rows = compiled.linking(), compiled.capping()
        upper = np.concatenate([r.on_pairs @ x - r.lower for r in rows])
        matrix = -sparse.vstack([r.on_terms for r in rows])
        best = optimize.linprog(compiled.term_weights(weights), matrix, upper, bounds=(0, 1)).fun
        expected = np.where(truth.sums, weights @ truth.load, np.inf).min(axis=1).sum()
        assert best == pytest.approx(expected, abs=1e-6 * (1 + abs(compiled.matrix).sum()))
