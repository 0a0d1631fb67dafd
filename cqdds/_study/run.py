"""`study`: plan the trials, skip those that are stored, and run the rest."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

from cqdds._base import checks
from cqdds._base.checks import Seed
from cqdds._base.files import PathLike
from cqdds._engine import mappers
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._storage.fingerprint import fingerprint
from cqdds._storage.store import Store, open_store
from cqdds._storage.trial import Trial
from cqdds._study import entries
from cqdds._study.cell import Cell
from cqdds._study.results import Results
from cqdds._study.scheduler import run_missing

EVALUATIONS_PER_VARIABLE = 1000
_MAX_TRIALS = 10_000_000


def study(
    problems: Any,
    methods: Any,
    trials: int = 30,
    maxfev: int | None = None,
    rng: Seed = 0,
    workers: Any = -1,
    store: PathLike | None = None,
    *,
    maxiter: int | None = None,
    progress: bool = True,
) -> Results:
    """Run every method on every problem, `trials` times each.

    Args:
        problems: A suite's name; or benchmarks, their names and `(function, bounds)`
            pairs, in a list or in a dict by name.
        methods: Names, settings objects and your own functions, in a list or a dict.
            Yours is called as `method(objective, bounds, budget, rng)`. It is scored
            by the best point that it evaluates, and stopped when the budget is spent.
        trials: How many runs of each.
        maxfev: The evaluations of each trial; 1,000 for each variable unless given.
        rng: The seed that all the trials' seeds come from.
        workers: A number of processes (-1 for all cores), an executor, a map-like
            callable or a Dask client.
        store: An SQLite file that keeps finished trials, so that they never run twice.
        maxiter: Give equal iterations instead, as the paper does. That is not equal work.
        progress: Show a progress bar.
    """
    named_problems = entries.problems_by_name(problems)
    named_methods = entries.methods_by_name(methods)
    rules = StopRules(maxfev, maxiter)
    root_seed = _root_seed(rng)
    cells = [
        Cell(function, method, problem, settings, _for(problem, rules), root_seed)
        for function, problem in named_problems.items()
        for method, settings in named_methods.items()
    ]
    most = _MAX_TRIALS // len(cells)
    counts = [checks.count("trials", trials, most=most)] * len(cells)
    workers = mappers.checked(workers)
    for cell in cells:
        cell.check()
    with ExitStack() as stack:
        file = None
        if store is not None:
            file = stack.enter_context(open_store(Path(store), create=True))
            _claim_names(file, cells, rules)
        results = run_cells(cells, counts, workers, progress, file)
    if failures := results.failures:
        first = failures[0]
        warnings.warn(
            f"{len(failures)} of {len(results.trials)} trials failed; see .failures. "
            f"The first, of {first.method} on {first.function}: {first.error}",
            RuntimeWarning,
            stacklevel=2,
        )
    return results


def run_cells(
    cells: Sequence[Cell],
    counts: Sequence[int],
    workers: Any,
    progress: bool,
    file: Store | None = None,
) -> Results:
    from tqdm.auto import tqdm

    # A failed trial has no result, so it is tried again.
    stored = [trial for trial in file.trials() if not trial.error] if file else []
    done = {(trial.function, trial.method, trial.trial): trial for trial in stored}
    missing = [
        (cell, [n for n in range(count) if (cell.function, cell.method, n) not in done])
        for cell, count in zip(cells, counts, strict=True)
    ]
    already = sum(counts) - sum(len(numbers) for _, numbers in missing)
    with tqdm(
        total=sum(counts), initial=already, unit="trial", disable=not progress
    ) as bar:

        def keep(trials: list[Trial]) -> None:
            if file:
                file.add(trials)
            done.update({(t.function, t.method, t.trial): t for t in trials})
            bar.update(len(trials))

        run_missing(missing, workers, keep)
    ordered = [
        done[cell.function, cell.method, number]
        for cell, count in zip(cells, counts, strict=True)
        for number in range(count)
    ]
    return Results(ordered, cells)


def _root_seed(rng: Seed) -> int:
    if isinstance(rng, Integral):
        return checks.count("rng", rng, 0, 2**128)
    return int(checks.generator("rng", rng).integers(2**63))


def _for(problem: entries.Problem, rules: StopRules) -> StopRules:
    if rules.has_budget:
        return rules
    return StopRules(maxfev=EVALUATIONS_PER_VARIABLE * problem.space.dim)


def _claim_names(file: Store, cells: Sequence[Cell], rules: StopRules) -> None:
    """Record what each name stands for, or refuse if it stood for something else."""
    shared = {"rng": cells[0].root_seed, "maxfev": rules.maxfev, "maxiter": rules.maxiter}
    ours = {("study", "settings"): (shared, "")}
    for name, problem in {cell.function: cell.problem for cell in cells}.items():
        digest = "" if problem.is_benchmark else fingerprint(problem.fun)
        ours["problem", name] = problem.definition(), digest
    for name, method in {cell.method: cell.settings for cell in cells}.items():
        digest = "" if isinstance(method, Settings) else fingerprint(method)
        ours["method", name] = entries.method_definition(method), digest

    for (kind, name), (definition, digest) in file.definitions().items():
        our_definition, our_digest = ours.get((kind, name), (definition, digest))
        changed = [
            key for key in definition if definition[key] != our_definition.get(key)
        ]
        if not changed and digest != our_digest:
            changed = _changed_results(file, cells, kind, name)
        if changed:
            raise ValueError(
                f"{file.path} holds other settings under the same name: the {kind} "
                f"{name!r} differs in {', '.join(changed)}. Use another name or file"
            )
    file.define(ours)


def _changed_results(
    file: Store, cells: Sequence[Cell], kind: str, name: str
) -> list[str]:
    """A user's function looks different: see if a stored trial still comes out alike."""
    by_names = {(cell.function, cell.method): cell for cell in cells}
    stored = [
        trial
        for trial in file.trials()
        if not trial.error
        and name == (trial.method if kind == "method" else trial.function)
    ]
    for trial in stored:
        if cell := by_names.get((trial.function, trial.method)):
            is_same = math.isclose(cell.run(trial.trial).cost, trial.cost, rel_tol=1e-9)
            return [] if is_same else ["its results"]
    return ["its code or data"] if stored else []
