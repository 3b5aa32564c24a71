"""Instances x methods x seeds, each measured against the certified optimum or a known record."""

import csv
import hashlib
import json
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain, count, product
from pathlib import Path
from typing import Any

import numpy as np

from kcn_pyomo.algorithms.core.methods import Auto, Method
from kcn_pyomo.benchmarking import results
from kcn_pyomo.benchmarking.results import Against, BenchRow, Member, grouped, is_below, suffix
from kcn_pyomo.benchmarking.trials import Problem, Solver, Trial, TrialResult, as_solver, run_all
from kcn_pyomo.budget import Progress
from kcn_pyomo.costs.named import Cost, cost_name
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, warn
from kcn_pyomo.evaluation.results import finite, gain_ratio, relative_gap
from kcn_pyomo.generators.built_in import BUILT_IN, generate, load_instance
from kcn_pyomo.generators.families import HARD, MAX_LOADS
from kcn_pyomo.io.atomic import check_writable, write_text
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.instance import Instance, tables_of
from kcn_pyomo.proofs.writer import check_provable

COST = "queue-size"
_IN_CHECKOUT = Path(__file__).parents[2] / "instances" / "hard.csv"
# In a checkout, the package's file is a link to that one. A wheel gets a copy.
TABLE = _IN_CHECKOUT if _IN_CHECKOUT.exists() else Path(__file__).with_name("hard.csv")


def bench(
    instances: Iterable[Instance | FilePath] = (),
    methods: Iterable[str | Method | Solver] = ("greedy", "cgt", "random"),
    *,
    output: FilePath,
    seeds: int = 1,
    cost: Cost = "queue-size",
    time_limit: float | None = None,
    optimum_time_limit: float = 60.0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    suite: str | None = None,
    latex: FilePath | None = None,
    proofs: bool = False,
    vary: Mapping[str, Iterable[Any]] | None = None,
    instance_seeds: int | None = None,
) -> list[BenchRow]:
    """Run every method on every instance with seeds 0 to `seeds - 1`, and write to `output`.

    A method is a name, a method object, "FILE.py:FUNCTION" or a function. Runs that the folder
    already holds are not repeated, unless they failed or one of their inputs has changed.
    `suite="hard"` adds the hard instances, and `latex` names a file for the summary as a table.
    With `proofs`, each optimum has a proof in the folder `proofs`.

    With `vary`, as `{"capacity": [1, 2]}`, or `instance_seeds`, the instances are topologies for
    `generate`. Each combination of the values is a family, with an instance for each seed.
    """
    check_count("The number of seeds", seeds, 1, 1_000_000)
    if time_limit is not None:
        check_number("The time limit", time_limit, zero=True)
    if proofs:
        check_provable(cost)
    solvers, given = [as_solver(method) for method in _listed(methods)], _listed(instances)
    drawn = bool(vary) or instance_seeds is not None
    loaded = [] if drawn else given
    if suite is not None:
        check_choice("suite", suite, ["hard"])
        loaded = [*loaded, *(name for name in HARD if name not in [*loaded, *MAX_LOADS])]
    if not (solvers and (given or loaded)):
        raise InputError("There is nothing to run. Give a method, and an instance or --suite hard.")
    problems = families(given, vary or {}, instance_seeds, cost) if drawn else []
    for name, each in _named(loaded, _short_name).items():
        instance = each if isinstance(each, Instance) else load_instance(each)
        problems.append(Problem(name, instance, cost))
    methods_by_name = _named(solvers, lambda solver: solver.name).items()
    trials = [
        Trial(problem, solver, seed, time_limit, name)
        for problem, (name, solver), seed in product(problems, methods_by_name, range(seeds))
    ]
    runs = Bench(trials, Path(output), optimum_time_limit, proofs)
    if latex is not None:
        check_writable(latex)
    rows = runs.run(workers, scheduler, progress)
    results.write_all(rows, Path(output), results.plots(rows), latex)
    return rows


def families(
    topologies: Sequence[Any], vary: Mapping[str, Iterable[Any]], seeds: int | None, cost: Cost
) -> list[Problem]:
    """`vary` takes the options of `generate`, and `rate` for a factor on all demand."""
    values = {name.replace("-", "_"): list(dict.fromkeys(_listed(vary[name]))) for name in vary}
    for name in values:
        check_choice("option to vary", name, [*(generate.__kwdefaults__ or ()), "rate"])
        check_count(f"The number of values of {name}", len(values[name]), 1)
    if seeds is not None and "seed" in values:
        raise InputError("Give --instance-seeds or --vary seed, and not both.")
    check_count("The number of instance seeds", seeds := 1 if seeds is None else seeds, 1, 10**6)
    if any(isinstance(topology, Instance) for topology in topologies):
        raise InputError("An Instance cannot be drawn again. Give a topology, as for generate.")
    named, problems = _named(topologies, _short_name).items(), []
    combinations = product(*values.values())
    for (name, topology), combination, seed in product(named, combinations, range(seeds)):
        options = dict(zip(values, combination, strict=True))
        base, _, demand = str(topology).partition(":")
        keywords: dict[str, Any] = {"demand": demand} if demand and base in BUILT_IN else {}
        keywords |= {"seed": (seed := options.pop("seed", seed)), **options}
        factor = keywords.pop("rate", 1)
        instance = generate(base if base in BUILT_IN else topology, **keywords).scaled(factor)
        problems.append(Problem(name + suffix(options), instance, cost, options, seed))
    return problems


class Bench:
    """Each finished trial is a file named after its inputs, which is all that resuming needs."""

    def __init__(self, trials: list[Trial], folder: Path, time_limit: float, proofs: bool) -> None:
        """The `time_limit` is that of the search for each optimum."""
        check_number("The time limit for the optimum", time_limit, zero=True)
        self._folder, self._trials = folder, grouped(trials, "problem")
        self._results: dict[str, TrialResult] = {}  # by the trial's identity
        hard = [p for p in self._trials if p.instance.name in HARD.keys() - MAX_LOADS.keys()]
        self._known = {p: known for p in hard if (known := best_known(p.instance, p.cost))}
        sought = [problem for problem in self._trials if proofs or problem not in self._known]
        self._optima = {p: Trial(p, Auto(), 0, time_limit, "auto", proofs) for p in sought}
        self._baselines = {p: p.price(p.instance.pinned) for p in self._trials}
        distinct = {problem.identity: problem for problem in self._trials}.values()
        stems = _named(distinct, _file_stem).items()
        self._proofs = {p.identity: folder / "proofs" / f"{stem}.json" for stem, p in stems}
        try:
            for part in ["trials"] + ["proofs"] * proofs:
                (folder / part).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {folder}: {error.strerror}. Choose another."
            ) from None

    def run(self, workers: int, scheduler: str | None, progress: Progress | None) -> list[BenchRow]:
        """The tables are saved on the way, where they can be. The last save is the caller's."""
        check_count("The number of workers", workers, 1, 1024)
        in_turn = ((self._optima.get(problem), *own) for problem, own in self._trials.items())
        trials = {trial.identity: trial for trial in chain(*in_turn) if trial}
        pending = [trial for trial in trials.values() if not self._recall(trial)]
        running, next_save = run_all(pending, workers, scheduler), 0.0
        try:
            with closing(running):
                for trial, result in running:
                    self._record(trial, result)
                    if progress is not None:
                        done = f"{len(self._results):,} of {len(trials):,} runs"
                        progress(f"{done}: {trial.name} on {trial.problem.name}")
                    if (started := time.monotonic()) >= next_save:
                        self._save()
                        next_save = started + 20 * (time.monotonic() - started)
        except BaseException:
            self._save()
            raise
        for note in dict.fromkeys(self._notes()):
            warn(note)
        return list(self._rows())

    def _reference(self, problem: Problem) -> TrialResult:
        if problem not in self._optima:
            return self._known[problem]
        return self._results.get(self._optima[problem].identity, TrialResult("unknown"))

    def _finished(self, problem: Problem) -> list[tuple[Trial, TrialResult]]:
        done = self._results
        return [(t, done[t.identity]) for t in self._trials[problem] if t.identity in done]

    def _notes(self) -> Iterator[str]:
        for problem in self._trials:
            name, reference = problem.name, self._reference(problem)
            if reference.error:
                yield f"{name} has no ratios, as its optimum was not found: {reference.error}"
            for trial, result in self._finished(problem):
                yield from (f"{trial.name}: {note}" for note in result.notes)
                if is_below(cost := result.cost, bound := reference.lower_bound):
                    yield (
                        f"{trial.name} costs {cost:.9g} on {name}, below the lower bound of "
                        f"{bound:.9g}. That bound and the ratios are wrong: please report it."
                    )

    def _file(self, trial: Trial) -> Path:
        return self._folder / "trials" / f"{trial.identity}.json"

    def _recall(self, trial: Trial) -> bool:
        try:
            result = TrialResult(**json.loads(self._file(trial).read_bytes()))
            if trial.proves and _digest(self._proofs[trial.problem.identity]) != result.proof:
                return False
        except (OSError, ValueError, TypeError):
            return False
        self._results[trial.identity] = result
        return True

    def _record(self, trial: Trial, result: TrialResult) -> None:
        if result.proof:
            write_text(file := self._proofs[trial.problem.identity], result.proof)
            result = replace(result, proof=_digest(file))
        self._results[trial.identity] = result
        if not result.error:
            write_text(self._file(trial), json.dumps(vars(result)))

    def _rows(self) -> Iterator[BenchRow]:
        for problem in self._trials:
            known = self._known[problem].cost if problem in self._known else None
            beside = self._baselines[problem], self._reference(problem), known
            yield from measured(problem, self._finished(problem), *beside)

    def _save(self) -> None:
        """On Windows, a file that is open in a spreadsheet cannot be replaced."""
        for path, write in results.tables(list(self._rows()), self._folder).items():
            with suppress(InputError):
                write(path)


def measured(
    problem: Problem,
    runs: Sequence[tuple[Trial, TrialResult]],
    baseline: float,
    reference: TrialResult,
    known_cost: float | None,
) -> Iterator[BenchRow]:
    """Each run beside the `reference`, which is the search for the optimum."""
    against: Against = "none"
    best = math.nan
    if reference.status == "optimal":
        # It is optimal within its gap, so a run may yet have done a shade better.
        costs = [reference.cost, *(result.cost for _, result in runs)]
        against, best = "optimum", min(cost for cost in costs if cost is not None)
    elif reference.lower_bound is not None:
        against, best = "bound", reference.lower_bound
    for trial, result in runs:
        cost = math.nan if result.cost is None else result.cost
        yield BenchRow(
            instance=problem.name,
            method=trial.name,
            seed=trial.seed,
            status=result.status,
            cost=result.cost,
            gain=finite(baseline - cost),
            ratio=gain_ratio(cost, baseline, best),
            excess=finite(0.0 if cost == best else (cost - best) / best if best else None),
            against=against,
            baseline_cost=finite(baseline),
            best_cost=finite(best),
            seconds=result.seconds,
            error=result.error,
            known_cost=known_cost,
            proved=bool(reference.proof),
            instance_seed=problem.seed,
            options=problem.options,
        )


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _short_name(path: Instance | FilePath) -> str:
    if isinstance(path, Instance):
        return path.name or "instance"
    if path in HARD:
        return str(path)
    return Path(path).name.removesuffix(".gz").removesuffix(".json").removesuffix(".npz")


def _file_stem(problem: Problem) -> str:
    name = problem.name + f" seed={problem.seed}" * bool(problem.seed)
    return re.sub(r"[^\w.=-]+", "-", name)[-200:].lower()


def _named(things: Iterable[Member], name_of: Callable[[Member], str]) -> dict[str, Member]:
    """A name that is taken gets a number."""
    named: dict[str, Member] = {}
    for thing in things:
        numbered = (name_of(thing) + f" ({n})" * (n > 1) for n in count(1))
        named[next(name for name in numbered if name not in named)] = thing
    return named


@dataclass(frozen=True)
class Record:
    """A row of the table. `lower_bound` may rest on a solver, and `proved_bound` had a proof."""

    instance: str
    cost: float
    lower_bound: float
    checksum: str
    proved_bound: float = 0.0


def checksum(instance: Instance) -> str:
    """Of all that the cost depends on, to seven digits, as processors differ in the last ones."""
    tables = tables_of(instance)
    links, items, demand, others = tables.links, tables.items, tables.demand, tables.alternatives
    wholes = (
        *(tables.capacity, tables.refill, tables.pinned, tables.current),
        *(items.size, items.cacheable, items.server_set, items.server_start, items.servers),
        *(links.source, links.target, links.queues.channels, links.queues.deterministic),
        *(demand.item, demand.source, demand.route, demand.routes.start, demand.routes.links),
        *(others.routes.start, others.routes.links, others.served_only),
    )
    digest = hashlib.sha256(b"any" * tables.any_route)
    for column in wholes:
        digest.update(column.astype("<i8").tobytes() + b"|")
    for reals in links.queues.service_rate, links.latency, links.price, demand.rate:
        digest.update(reals.astype("<f4").tobytes() + b"|")
    return digest.hexdigest()[:16]


def read_table() -> dict[str, Record]:
    """The hard suite's best known costs and bounds, which `benchmarks/hard_table.py` finds."""
    try:
        with TABLE.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        texts = "instance", "checksum"
        values: Any = ({k: v if k in texts else float(v) for k, v in row.items()} for row in rows)
        return {row["instance"]: Record(**row) for row in values}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {TABLE} ({error!r}). Restore it, or reinstall.") from None


def best_known(instance: Instance, cost: Cost) -> TrialResult | None:
    """What the table says of an instance that bears a hard one's name, if it applies."""
    name, record = instance.name, read_table().get(str(instance.name))
    if cost != COST:
        warn(f"The hard suite's table is for {COST}, so optima for {cost_name(cost)} are sought.")
    elif record is None or record.checksum != checksum(instance):
        warn(
            f"{name} does not match the checksum in the hard suite's table, so its optimum is "
            "sought anew, and results do not compare with published ones. Unless you changed it, "
            f"a generator or a library has changed (this is numpy {np.__version__})."
        )
    else:
        closed = relative_gap(record.cost, record.lower_bound) <= Auto().gap
        return TrialResult("optimal" if closed else "feasible", record.cost, record.lower_bound)
    return None
