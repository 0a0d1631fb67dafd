"""`study`: plan the trials, skip those that are stored, and run the rest."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from cqdds._base import checks
from cqdds._base.checks import Seed
from cqdds._base.files import PathLike
from cqdds._base.warn import warn
from cqdds._methods.rules import StopRules
from cqdds._storage.store import PROBE, open_store
from cqdds._storage.trial import EVALUATIONS_PER_VARIABLE, Origin, Trial
from cqdds._study import call, entries
from cqdds._study.cell import Cell, Plan
from cqdds._study.centre_bias import probes, verdicts
from cqdds._study.results import Results
from cqdds._study.resume import resume
from cqdds._study.scheduler import run_missing
from cqdds._study.trial_buffer import TrialBuffer
from cqdds._workers import backends
from cqdds._workers.attempts import add_note

# The most trials in one study. A larger number is taken for a mistake.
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
    centre_bias: bool = False,
) -> Results:
    """Run every method on every problem, many times, at equal budgets.

    A trial is one run of one method on one problem. Its seed is derived from `rng`, the
    names of the method and problem, and the trial's number. Its result therefore does not
    depend on the workers, or on what else is in the study. A trial that raises an
    exception is reported in a warning and left out of the statistics, and the study
    continues.

    Args:
        problems: A suite's name, such as ``"classic"`` or ``"bbob"``; or `Problem`
            objects, benchmarks, their names and ``(function, bounds)`` pairs, alone, in
            a list, or in a dict by name. A lone pair must be in a list.
        methods: Names such as ``"pso"``, settings objects such as ``PSO(agents=20)``
            and your own functions, alone, in a list, or in a dict by name. Yours is
            called as ``method(objective, bounds, budget, rng)``, with bounds of shape
            (n, 2) and a NumPy ``Generator``. It is scored by the best feasible point
            that it evaluates, and is stopped when the budget is spent. ``objective``
            takes one point, or an array with a point in each row. It clips points to the
            box, rounds their integers and returns the costs, with no penalty. Its
            attributes are the problem's ``constraints`` and ``integrality``, and the
            ``violation`` of the last call's points, which is 0 where they are feasible.
        trials: How many times each method runs on each problem.
        maxfev: The evaluations that each trial may spend. If neither this nor
            `maxiter` is given, it is 1,000 for each variable.
        rng: The integer, ``SeedSequence`` or ``Generator`` that all seeds come from.
        workers: Where trials run: a number of processes (-1 for all cores), an
            executor, a ``multiprocessing.Pool``, a Dask client or a function like
            ``map``.
        store: An SQLite file that keeps each trial as it ends. A later call runs only
            the trials that are missing or failed, so you may add trials, methods and
            problems. One study at a time may use the file.
        maxiter: The iterations that each trial may take, as in the paper. Methods
            differ in the evaluations that an iteration costs, so this is not equal
            work. Your own methods need `maxfev`.
        progress: Show a progress bar.
        centre_bias: Also test whether each method does well only when the minimum is
            near the centre of the box, and put the verdicts in `Results.centre_bias`.
            It costs 48 more trials of 2,000 evaluations for each method. After Kudela,
            "A critical problem in benchmarking and analysis of evolutionary computation
            methods" (2022).

    Returns:
        The trials, with their statistics and report. If an exception ends the study,
        Ctrl-C included, its ``cqdds_result`` attribute holds those that had finished.

    Raises:
        ValueError: If `store` is damaged, was made with another seed or budget, or has
            trials under a name that stands for another problem or method in this call.
        OSError: If another study is using `store`.

    Example:
        >>> import cqdds
        >>> cqdds.study(["F16", "F17"], ["pso", "random"], 3, workers=1, progress=False)
        <Results: 2 problems, 2 methods, 12 trials, 0 failed>
    """
    named_problems = entries.problems_by_name(problems)
    named_methods = entries.methods_by_name(methods)
    if any(name.startswith(PROBE) for name in named_problems):
        raise ValueError(f"a problem's name must not start with {PROBE!r}")
    rules = StopRules(maxfev, maxiter)
    root_seed = _root_seed(rng)
    cells = [
        Cell(
            function,
            method,
            problem,
            settings,
            _with_default_budget(problem, rules),
            root_seed,
        )
        for function, problem in named_problems.items()
        for method, settings in named_methods.items()
    ]
    count = checks.count("trials", trials, most=_MAX_TRIALS // len(cells))
    plan = [(cell, count) for cell in cells]
    bias_plan = []
    if checks.flag("centre_bias", centre_bias):
        bias_plan = [(cell, 1) for cell in probes(named_methods, root_seed)]
    workers = backends.checked(workers)
    all_cells = [cell for cell, _ in plan + bias_plan]
    for cell in all_cells:
        cell.check()
    origin = Origin(root_seed, rules.maxfev, rules.maxiter)
    options = {"trials": count, **asdict(origin), "centre_bias": bool(bias_plan) or None}
    origin = replace(origin, call=call.source(problems, methods, options))
    with ExitStack() as stack:
        buffer = TrialBuffer()
        if store is not None:
            file = stack.enter_context(open_store(Path(store), create=True))
            buffer = TrialBuffer(file, *resume(file, all_cells, rules))
        stack.enter_context(_attaching_results(buffer, plan, origin))
        _run(plan + bias_plan, workers, progress, buffer)
        results = _results(buffer, plan, origin)
        if bias_plan:
            results.centre_bias = verdicts(buffer.trials(bias_plan))
        if unsaved := buffer.close():
            warn(unsaved)
        _warn_of_trials(results, buffer.cautions)
    return results


def run_plan(plan: Plan, workers: Any, progress: bool) -> Results:
    """Run a plan without a store. Raise RuntimeError if any trial fails."""
    _run(plan, workers, progress, buffer := TrialBuffer())
    results = Results(buffer.trials(plan), [cell for cell, _ in plan])
    if results.failures:
        raise RuntimeError(f"a trial failed: {results.failures[0]}")
    return results


def _run(plan: Plan, workers: Any, progress: bool, buffer: TrialBuffer) -> None:
    from tqdm.auto import tqdm

    missing = buffer.missing(plan)
    total = sum(count for _, count in plan)
    already = total - sum(len(numbers) for _, numbers in missing)
    if already < total:  # a complete store is not written, since it may be read-only
        buffer.save()
    with tqdm(total=total, initial=already, unit="trial", disable=not progress) as bar:

        def keep(trials: list[Trial]) -> None:
            buffer.keep(trials)
            bar.update(len(trials))

        run_missing(missing, workers, keep)


def _results(buffer: TrialBuffer, plan: Plan, origin: Origin) -> Results:
    trials = (replace(trial, _origin=origin) for trial in buffer.trials(plan))
    return Results(trials, [cell for cell, _ in plan])


@contextmanager
def _attaching_results(buffer: TrialBuffer, plan: Plan, origin: Origin) -> Iterator[None]:
    """Attach the finished trials to any exception that ends the study."""
    try:
        yield
    except BaseException as error:
        buffer.close()
        if buffer.trials(plan):
            vars(error)["cqdds_result"] = _results(buffer, plan, origin)
            add_note(error, "The finished trials are in this exception's cqdds_result.")
        raise


def _warn_of_trials(results: Results, cautions: Iterable[tuple[str, str]]) -> None:
    for method, caution in cautions:
        warn(f"the method {method!r} {caution}")
    if failures := results.failures:
        first = failures[0]
        warn(
            f"{len(failures)} of {len(results.trials)} trials failed; see .failures. "
            f"The first, of {first.method} on {first.function}: {first.error}"
        )


def _root_seed(rng: Seed) -> int:
    if isinstance(rng, Integral):
        return checks.count("rng", rng, 0, 2**128)
    return int(checks.generator("rng", rng).integers(2**63))


def _with_default_budget(problem: entries.Problem, rules: StopRules) -> StopRules:
    if rules.has_budget:
        return rules
    return StopRules(maxfev=EVALUATIONS_PER_VARIABLE * problem.space.dim)
