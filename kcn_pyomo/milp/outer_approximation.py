"""Outer approximation: solve a linear relaxation, cut its point off with tangents, and repeat."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from kcn_pyomo.arrays import Floats, Mask
from kcn_pyomo.budget import Budget
from kcn_pyomo.engine.presolve import cover_cuts, implied_bounds, switches, with_least_big_m
from kcn_pyomo.engine.pyomo_solver import PyomoSession
from kcn_pyomo.engine.rows import INFEASIBLE, Outcome, Program, Rows
from kcn_pyomo.engine.scaling import column_units, usable_units
from kcn_pyomo.engine.session import HighsSession
from kcn_pyomo.milp.model import CompiledModel
from kcn_pyomo.settings import SETTINGS

_WORST_UNIT = 1e4  # a column whose value is this many times its unit may have had its price ignored
_COARSEST_SCALE = 100  # a solve that was scaled for an objective this much larger proves nothing


@dataclass
class Scale:
    """Solvers see the objective divided by `magnitude`.

    That follows the `expected` objective, or while there is none, the solver's own. `faintest`
    stands in for the size of an objective that comes out as zero.
    """

    magnitude: float
    faintest: float = 1.0
    expected: float = math.inf

    @staticmethod
    def fixed(magnitude: float) -> "Scale":
        return Scale(magnitude or 1.0, magnitude or 1.0, magnitude)

    @staticmethod
    def of(program: Program) -> "Scale":
        sizes = np.abs(program.objective * program.unit)[program.free & (program.objective != 0)]
        largest = float(sizes.max(initial=0.0)) or 1.0
        return Scale(largest, max(float(sizes.min(initial=largest)), 1e-6 * largest))

    def size(self, objective: float) -> float:
        return abs(objective) if abs(objective) > 1e-7 * self.faintest else self.faintest

    def fits(self, objective: float) -> bool:
        """Whether a solve that came to this was fine enough. The next one will be."""
        size = self.size(self.expected if self.expected < math.inf else objective)
        ratio = size / self.magnitude
        if not 2 / 3 < ratio < _COARSEST_SCALE:
            self.magnitude = size
        return ratio > 1 / _COARSEST_SCALE


class Round(NamedTuple):
    """A solver's answer. `point` is its values at the true costs, and `stable` says if it is."""

    outcome: Outcome
    point: Floats | None = None
    stable: bool = False


class OuterApproximation:
    """A compiled model within given bounds. Tangents lie under the costs, so `program` relaxes it.

    The program's first rows are the user's, in their order. `user_rows` are those as they were
    written, with the integers put in that the bounds fix. `switch` has for each column a binary
    that holds it at 0, or -1.

    `relaxed` and `integral` yield after each solve, and go on for as long as something changes:
    a cut, by them or by the caller, the bounds, the scale, or a `restart`.
    """

    def __init__(
        self,
        model: CompiledModel,
        lower: Floats | None = None,
        upper: Floats | None = None,
        scale: Scale | None = None,
        *,
        with_blocks: bool = True,
    ) -> None:
        lower = model.lower if lower is None else lower
        upper = model.upper if upper is None else upper
        self.model, self._with_blocks = model, with_blocks
        self.options: dict[str, Any] = {}  # for a `HighsSession`
        self.cuts_delays = True  # a dive takes the sources' delays to first order instead
        self.solver: Any = "highs"  # of the MILP
        self.watcher: Callable[[float], None] = lambda _: None  # is told its bound as it rises
        self.user_rows, objective, offset = model.with_integers_put_in(lower, upper)
        units = model.units()
        self.program = program = Program(objective, offset, lower, upper, model.integer, units, [])
        self._implied = implied_bounds(self.user_rows, lower, upper, model.integer)
        self._infeasible = bool((self._implied[0] > self._implied[1]).any())
        if self._infeasible:
            self._implied = lower, upper
        program.lower, program.upper = np.where(model.integer, self._implied, (lower, upper))
        self._tightened = with_least_big_m(self.user_rows, *self._implied, program.binary)
        program.batches.append(self._tightened)
        self._cuts_sent = {id(cuts): 0 for cuts in model.costs}
        self._highs: HighsSession | None = None
        self._other: PyomoSession | None = None
        self._bounds: tuple[Floats, Floats] | None = None
        self._outdated, self._changes, self._gap, self._solved_with = False, 0, 0.0, (0, 0.0, 0)
        self._choose_units()
        self.scale = scale or Scale.of(program)
        if with_blocks:
            self._add_blocks(lower, upper)

    @property
    def stalled(self) -> bool:
        """Whether another solve would only repeat the last."""
        return not self.changed() and self._gap == 0

    def relaxed(
        self,
        budget: Budget,
        error: float = 0.0,
        cutoff: float | None = None,
        *,
        whole: bool = False,
    ) -> Iterator[Round]:
        """LPs, until the costs are true to within the share `error`.

        A heuristic gives a `cutoff`, above which it has no use for a point, and gets no proofs.
        `whole` says that the bounds fix the integers, but for some that may simply be rounded.
        """
        for _ in range(SETTINGS.cutting_rounds):
            if budget.spent:  # to pass a large program on would take seconds
                yield Round(Outcome("stopped"))
                return
            outcome = self._connected().solve_relaxed(budget, self.scale.magnitude, cutoff)
            yield self._separated(outcome, budget, error, whole=whole)
            if not self.changed():
                return

    def integral(
        self, budget: Budget, gap: float, start: Callable[[], Floats | None] = lambda: None
    ) -> Iterator[Round]:
        """MILPs to this gap, and to none once that gives no more cuts."""
        self._gap = gap
        while not budget.spent:
            first = start()
            session: HighsSession | PyomoSession = self._connected()
            if self.solver != "highs":
                session = self._other = self._other or PyomoSession(self.program, self.solver)
            session.watcher, outcome = self.watcher, INFEASIBLE
            if not self._infeasible:
                size = self.scale.magnitude
                outcome = session.solve(budget, gap=self._gap, magnitude=size, start=first)
            if outcome.values is not None and self._correct_units(outcome.values):
                outcome = replace(outcome, bound=-math.inf)
            found = self._separated(outcome, budget, 0.0, whole=True)
            if self.stalled and self.model.steepen():
                found = self._separated(outcome, budget, 0.0, whole=True)
            yield found
            if outcome.status != "optimal" or self.stalled:
                return
            if not self.changed():
                self._gap = 0.0

    def copy(self) -> Self:
        """One that starts from this basis, and whose rows are its own from now on."""
        twin = copy(self)
        twin.program = replace(self.program, batches=[self.program.rows])
        vars(twin).update(_cuts_sent=dict(self._cuts_sent))
        twin.restart()
        return twin

    def changed(self) -> bool:
        """Whether the next solve would be of another program than the last."""
        self._take_cuts()
        return self._state() != self._solved_with

    def restart(self) -> None:
        """Solve in a new session from the next round on. An LP keeps its basis."""
        self._outdated, self._changes = True, self._changes + 1

    def connect(self, program: Program) -> HighsSession:
        return HighsSession(program, **self.options)

    def duals(self) -> Floats:
        """Those of the last LP, for the rows that the program had then."""
        assert self._highs is not None
        return self._highs.duals()

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Bounds within the program's own, for HiGHS's solves from now on."""
        self._bounds, self._changes = (lower, upper), self._changes + 1

    def cut_if_overfull(self, point: Floats, broken: Mask | None = None) -> bool:
        """Cut off a rounded point whose binaries break one of these user's rows, or any."""
        broken = self.user_rows.violation(point) > 0 if broken is None else broken
        self.program.add(covers := cover_cuts(self.user_rows.take(broken), self.program, point))
        return len(covers) > 0

    def _connected(self) -> HighsSession:
        self._take_cuts()
        if self._highs is None or self._outdated:
            earlier, self._highs, self._other = self._highs, self.connect(self.program), None
            if earlier is not None:
                self._highs.start_from(earlier, basic=self.model.derived)
        if self._bounds is not None:
            self._highs.set_bounds(*self._bounds)
        self._outdated, self._solved_with = False, self._state()
        return self._highs

    def _state(self) -> tuple[int, float, int]:
        return self.program.row_count, self.scale.magnitude, self._changes

    def _separated(self, outcome: Outcome, budget: Budget, error: float, *, whole: bool) -> Round:
        budget.spend(SETTINGS.separating.of(len(self.program)))
        if (values := outcome.values) is None:
            return Round(outcome)
        if not self.scale.fits(self.program.value(values)):
            outcome = replace(outcome, bound=-math.inf)
        point = self.program.rounded(values) if whole else values.copy()
        return Round(
            outcome,
            point,
            self.model.separate(point, rounded=whole, error=error, cut_delays=self.cuts_delays),
        )

    def _add_blocks(self, lower: Floats, upper: Floats) -> None:
        model, program, capping = self.model, self.program, self.model.rewards_load()
        for group in model.groups:
            delays = (costs.delays.rows(lower, upper) for costs in group.costs if costs.delays)
            rows = Rows.stack([model.own_rows(group, capping=capping), group.open_rows(), *delays])
            program.add(rows.only_if(group.indicators, lower, upper))
        # `slots <= M * open` lets a site be 1/M open. With `x <= open` it must be fully.
        self.switch = switch = switches(self.user_rows, program, ~model.x)
        x = np.flatnonzero(model.x & (switch >= 0) & (program.upper <= 1))
        each = np.arange(len(x))
        program.add(Rows.of(len(x), (each, x, 1.0), (each, switch[x], -1.0), upper=0.0))
        self.stated_rows = program.row_count  # the rest are cuts
        self._take_cuts()

    def _take_cuts(self) -> None:
        model, program = self.model, self.program
        for group in model.groups if self._with_blocks else ():
            for cuts in group.costs:
                if new := cuts.rows_drawn[self._cuts_sent[id(cuts)] :]:
                    self._cuts_sent[id(cuts)] += len(new)
                    rows = Rows.stack(new).only_if(group.indicators, program.lower, program.upper)
                    program.add(rows)
        if (model.units() > program.unit)[model.excess].any():  # a steep tangent has been drawn
            self._choose_units()
            self.restart()

    def _choose_units(self) -> None:
        model, program = self.model, self.program
        given = [costs.link_loads for costs in model.costs if costs.block.load_block is None]
        loads = [Rows(rows.matrix, rows.lower, np.ones(len(rows))) for rows in given]
        program.unit, unknown = model.units(), ~(model.derived | model.x)
        evidence = Rows.stack([self._tightened, *loads])
        program.unit = column_units(program, evidence, unknown, *self._implied)

    def _correct_units(self, values: Floats) -> bool:
        """Give a new unit to each column whose value shows that its estimate was far too small."""
        program, before = self.program, self.program.unit
        wrong = ~self.model.derived & program.free & (program.objective != 0)
        wrong &= np.abs(values) > _WORST_UNIT * before
        program.unit = usable_units(np.where(wrong, abs(values), before), program)
        if changed := bool((before != program.unit).any()):
            self.restart()
        return changed
