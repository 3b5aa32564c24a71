"""`explain`: an irreducible infeasible set of a model's constraints, by Junker's QuickXplain."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import GDP_Error
from pyomo.gdp.util import get_src_constraint

from kcn_pyomo.budget import Budget
from kcn_pyomo.embedding.branch_and_cut import BranchAndCut
from kcn_pyomo.embedding.incumbent import Incumbent
from kcn_pyomo.embedding.model_solving import check_model
from kcn_pyomo.errors import InputError, some_of
from kcn_pyomo.milp.model import CompiledModel, OurBlock
from kcn_pyomo.network.queues import SATURATED
from kcn_pyomo.settings import SETTINGS


@dataclass
class Explanation:
    """`conflict` cannot hold, and if `irreducible`, the rest of it can without any one member.

    `shortfall` is how far each member alone must give for the whole model to have a solution. It is
    infinite if no amount would do, and missing if a limit came first. Unless `precise`, it may be
    up to 5% too high. The busiest link comes first.
    """

    status: Literal["feasible", "infeasible", "unknown"]
    conflict: list[ConstraintData] = field(default_factory=list)
    shortfall: dict[ConstraintData, float] = field(default_factory=dict)
    irreducible: bool = True
    links: list[tuple[Hashable, Hashable]] = field(default_factory=list)
    caches: list[Hashable] = field(default_factory=list)
    precise: bool = True

    def __str__(self) -> str:
        if self.status != "infeasible":
            unknown = "No solution was found, and no proof that there is none. Allow more time."
            return "The model has a solution." if self.status == "feasible" else unknown
        lines = [self._line(row) for row in self.conflict] or [
            "The model has no solution even without your constraints: a link is overloaded, or the "
            "capacities, the bounds and the fixed values conflict."
        ]
        links, caches = [f"{a} -> {b}" for a, b in self.links], list(map(str, self.caches))
        for title, names in ("Links", links), ("Caches", caches):
            lines += [f"{title} involved: {some_of(names)}"] if names else []
        if not self.irreducible:
            lines.append("The search was cut short, so this set may be larger than it need be.")
        if not self.precise:
            lines.append("The search was cut short, so 5% less give than this may be enough.")
        return "\n".join(lines)

    def _line(self, row: ConstraintData) -> str:
        others = some_of([other.name for other in self.conflict if other is not row])
        within, give = f" within {others}" if others else "", self.shortfall.get(row)
        if give is None or give == math.inf:
            also = "; the model has another conflict besides" if give else ""
            return f"{row.name} cannot be met{within}{also}"
        is_cost = row.body.is_named_expression_type() and row.body.local_name == "cost"
        block = row.body.parent_block() if is_cost else None
        if getattr(getattr(block, "link_costs", block), "cost_function", None) == "delay":
            least = f"the least delay{within} is {(row.ub + give) * 1000:.4g} ms"
        elif row.lb is None or row.ub is None:
            end, limit = ("least", row.ub + give) if row.lb is None else ("most", row.lb - give)
            least = f"the {end} that it can be{within} is {limit:.6g}"
        else:
            least = f"it is off by {give:.6g} at best{within}"
        return f"{row.name} cannot be met: {least}"


def explain(
    model: BlockData, *, time_limit: float | None = 60, work_limit: float | None = None
) -> Explanation:
    """Say which of your constraints leave the model without a solution, and by how much.

    The blocks' own rows, the bounds and the fixed values always hold. The model is not changed.
    """
    check_model(model)
    budget = Budget(time_limit, work_limit=work_limit)
    with budget.running():
        whole = _solved(model, budget, [])
        if whole is None or whole.incumbent is not None or not whole.closed:
            return Explanation("feasible" if whole and whole.cost < math.inf else "unknown")
        why, rows = Explanation("infeasible"), dict[ConstraintData, list[ConstraintData]]()
        for row in whole.model.constraints:
            if (written := _as_written(row)) is not None:
                rows.setdefault(written, []).append(row)

        def conflicts(kept: list[ConstraintData]) -> bool:
            dropped = rows.keys() - set(kept)
            best = _solved(model, budget, [row for written in dropped for row in rows[written]])
            why.irreducible &= best is not None and best.closed
            return best is not None and best.bound == math.inf

        def needed(kept: list[Any], tried: list[Any], *, grown: bool) -> list[ConstraintData]:
            if not tried or (grown and conflicts(kept)):
                return []
            if len(tried) == 1 or budget.spent:
                return tried
            first, second = tried[: len(tried) // 2], tried[len(tried) // 2 :]
            second = needed(kept + first, second, grown=True)
            return needed(kept + second, first, grown=bool(second)) + second

        why.conflict, nearest = needed([], list(rows), grown=True), None
        why.irreducible &= not budget.spent
        for gap in SETTINGS.shortfall_gaps:  # all roughly first, in case the time runs out
            for written in why.conflict:
                with suppress(InputError):  # an equality may give way by rewarding a cost
                    if (best := _solved(model, budget, rows[written], gap)) and best.closed:
                        why.shortfall[written] = best.cost
                        nearest = nearest or (best if best.cost < math.inf else None)
                        continue
                why.precise &= why.shortfall.get(written, math.inf) == math.inf
    _name_the_network(why, whole.model, [row for c in why.conflict for row in rows[c]], nearest)
    return why


def _solved(
    model: BlockData, budget: Budget, dropped: Sequence[ConstraintData], gap: float | None = None
) -> Incumbent | None:
    """The model without these rows. With a `gap`, the most by which one is broken is minimised."""
    question = pyo.ConcreteModel()
    question.give, question.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    question.goal = pyo.Objective(expr=0 if gap is None else question.give)
    for row in () if gap is None else dropped:
        for sign, limit in (1, row.ub), (-1, row.lb):
            if limit is not None:
                question.rows.add(sign * row.body - question.give <= sign * limit)
    compiled = partial(CompiledModel, model, question, dropped)
    best = budget.attempt(lambda: Incumbent(compiled(), gap or 0, budget))
    if best is not None:
        BranchAndCut(best).run()
    return best


def _as_written(row: ConstraintData) -> ConstraintData | None:
    """The user's constraint that a row is or was made from. A block or a disjunction has none."""
    with suppress(GDP_Error, AttributeError, KeyError):
        row = get_src_constraint(row)
    return None if isinstance(row.parent_block(), OurBlock) or "_pyomo_gdp" in row.name else row


def _name_the_network(
    why: Explanation, model: CompiledModel, rows: list[ConstraintData], nearest: Incumbent | None
) -> None:
    """The links and caches that the rows name, or else those that can overload and relieve."""
    among = np.isin(list(map(id, model.constraints)), list(map(id, rows)))
    named, loads = model.mask([model.user_rows.take(among).entries[1]]), dict[Any, float]()
    for at, costs in enumerate(model.costs):
        queues, involved, load = costs.queues, costs.involved(named), costs.queues.max_load
        if costs.source:  # on fixed paths, `max_load` stops at the highest load that is stable
            load = costs.source.compiled.peak_load[queues.link] * queues.load_factor
        involved = involved if involved.any() else load >= SATURATED
        if nearest is not None and nearest.incumbent is not None:
            load = nearest.model.costs[at].loads(nearest.incumbent)[0]
        for queue in np.flatnonzero(involved):
            link = costs.block.instance.links[queues.link[queue]]
            ends = link.source, link.target
            loads[ends] = max(loads.get(ends, 0), load[queue])
    why.links = sorted(loads, key=loads.__getitem__, reverse=True)
    sized = model.user_rows.take(model.is_capacity & model.user_rows.touches(named & ~model.x))
    named |= model.mask([sized.entries[1]])
    for block, own in model.placements:
        nodes = own.node[named[own.x] if named[own.x].any() or not loads else slice(None)]
        why.caches += [block.instance.nodes[node] for node in np.unique(nodes)]
    why.caches = list(dict.fromkeys(why.caches))
