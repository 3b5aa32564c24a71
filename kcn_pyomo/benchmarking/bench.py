"""Instances x methods x seeds, each measured against the certified optimum."""

import dataclasses
import hashlib
import json
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

from kcn_pyomo.algorithms.core.methods import Auto, Method
from kcn_pyomo.benchmarking import bench_files
from kcn_pyomo.benchmarking.bench_rows import (
    BenchRow,
    is_below,
    rows_of_instance,
    suffix,
    summarise,
)
from kcn_pyomo.benchmarking.bench_rows import latex as latex_table
from kcn_pyomo.benchmarking.hard_suite import best_known
from kcn_pyomo.benchmarking.trials import Problem, Solver, Trial, TrialResult, as_solver
from kcn_pyomo.benchmarking.workers import run_locally, run_on_cluster
from kcn_pyomo.budget import Progress
from kcn_pyomo.costs.named import Cost
from kcn_pyomo.errors import InputError, check_choice, check_count, check_number, warn
from kcn_pyomo.generators.built_in import generate, load_instance
from kcn_pyomo.generators.hard import HARD
from kcn_pyomo.generators.names import BUILT_IN
from kcn_pyomo.io.atomic import check_writable, write_text
from kcn_pyomo.io.text.source import FilePath
from kcn_pyomo.network.instance import Instance
from kcn_pyomo.proofs.writer import check_provable

Entry = tuple[str, Trial]
"""A trial under the name that its method has in the results."""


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
        loaded = [*loaded, *(name for name in HARD if name not in loaded)]
    if not (solvers and (given or loaded)):
        raise InputError("There is nothing to run. Give a method, and an instance or --suite hard.")
    problems = families(given, vary or {}, instance_seeds, cost) if drawn else []
    problems += [
        Problem(name, each if isinstance(each, Instance) else load_instance(each), cost)
        for name, each in zip(_distinct(list(map(_short_name, loaded))), loaded, strict=True)
    ]
    entries = [
        (name, Trial(problem, solver, seed, time_limit))
        for problem in problems
        for name, solver in zip(_distinct([s.name for s in solvers]), solvers, strict=True)
        for seed in range(seeds)
    ]
    runs = Bench(entries, folder := Path(output), optimum_time_limit, proofs)
    if latex is not None:
        check_writable(latex)
    rows = runs.run(workers, scheduler, progress)
    files = bench_files.tables(rows, folder) | bench_files.plots(rows, folder)
    files |= {Path(latex): partial(write_text, text=latex_table(summarise(rows)))} if latex else {}
    bench_files.write_all(files)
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
    names, problems = _distinct(list(map(_short_name, topologies))), []
    named, combinations = zip(names, topologies, strict=True), product(*values.values())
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

    def __init__(self, entries: list[Entry], output: Path, time_limit: float, proofs: bool) -> None:
        check_number("The time limit for the optimum", time_limit, zero=True)
        self._folder = output
        self._entries: dict[Problem, list[Entry]] = {}
        for entry in entries:
            self._entries.setdefault(entry[1].problem, []).append(entry)
        self._references = {p: Trial(p, Auto(), 0, time_limit, proofs) for p in self._entries}
        self._baselines = {p: p.price(p.instance.pinned) for p in self._entries}
        self._results: dict[str, TrialResult] = {}
        self._known = {
            problem: known
            for problem in self._entries
            if problem.instance.name in HARD
            and (known := best_known(problem.instance, problem.cost))
        }
        self._from_table = {} if proofs else self._known
        names = {p.identity: p.name + f" seed={p.seed}" * bool(p.seed) for p in self._entries}
        stems = _distinct([re.sub(r"[^\w.=-]+", "-", n)[-200:].lower() for n in names.values()])
        files = (self._folder / "proofs" / f"{stem}.json" for stem in stems)
        self._proofs = dict(zip(names, files, strict=True))
        try:
            for part in ["trials"] + ["proofs"] * proofs:
                (self._folder / part).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {self._folder}: {error.strerror}. Choose another."
            ) from None

    def run(self, workers: int, scheduler: str | None, progress: Progress | None) -> list[BenchRow]:
        """The tables are saved on the way, where they can be. The last save is the caller's."""
        check_count("The number of workers", workers, 1, 1024)
        trials: dict[str, Trial] = {}
        for problem, entries in self._entries.items():
            reference = [] if problem in self._from_table else [self._references[problem]]
            trials |= {t.identity: t for t in (*reference, *(trial for _, trial in entries))}
        pending = [trial for trial in trials.values() if not self._recall(trial)]
        running = run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, workers)
        next_save = 0.0
        try:
            with closing(running):
                for trial, result in running:
                    self._record(trial, result)
                    if progress is not None:
                        done = f"{len(self._results):,} of {len(trials):,} runs"
                        progress(f"{done}: {trial.method.name} on {trial.problem.name}")
                    if (started := time.monotonic()) >= next_save:
                        self._save()
                        next_save = started + 20 * (time.monotonic() - started)
        except BaseException:
            if self._results:
                self._save()
            raise
        for problem in self._entries:
            self._check_reference(problem)
        for note in dict.fromkeys(self._notes()):
            warn(note)
        return self._rows()

    def _reference(self, problem: Problem) -> TrialResult:
        found = self._results.get(self._references[problem].identity, TrialResult("unknown"))
        return self._from_table.get(problem, found)

    def _check_reference(self, problem: Problem) -> None:
        reference = self._reference(problem)
        if reference.error:
            warn(f"{problem.name} has no ratios, as its optimum was not found: {reference.error}")
        for method, trial in self._entries[problem]:
            cost, bound = self._results[trial.identity].cost, reference.lower_bound
            if cost is not None and bound is not None and is_below(cost, bound):
                warn(
                    f"{method} costs {cost:.9g} on {problem.name}, below the lower bound of "
                    f"{bound:.9g}. That bound is wrong, and so are the ratios: please report it."
                )

    def _notes(self) -> Iterator[str]:
        for method, trial in chain.from_iterable(self._entries.values()):
            yield from (f"{method}: {note}" for note in self._results[trial.identity].notes)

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
            result = dataclasses.replace(result, proof=_digest(file))
        self._results[trial.identity] = result
        if not result.error:
            write_text(self._file(trial), json.dumps(dataclasses.asdict(result)))

    def _rows(self) -> list[BenchRow]:
        results, rows = self._results, []
        for problem, entries in self._entries.items():
            reference = self._reference(problem)
            known_cost = self._known[problem].cost if problem in self._known else None
            runs = [
                (name, t.seed, results[t.identity]) for name, t in entries if t.identity in results
            ]
            family = {"options": problem.options, "instance_seed": problem.seed}
            baseline = self._baselines[problem]
            rows += rows_of_instance(problem.name, baseline, reference, runs, known_cost, **family)
        return rows

    def _save(self) -> None:
        bench_files.write_if_possible(bench_files.tables(self._rows(), self._folder))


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


def _distinct(names: list[str]) -> list[str]:
    uses, distinct = Counter[str](), []
    for name in names:
        uses[name] += 1
        distinct.append(name if uses[name] == 1 else f"{name} ({uses[name]})")
    return distinct
