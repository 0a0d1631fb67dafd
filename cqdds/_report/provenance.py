"""The end of a report: the seed, budget, versions and command that repeat it."""

import platform
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module

from cqdds._analysis.trial_set import TrialSet
from cqdds._base.wording import listed
from cqdds._report.page import Page
from cqdds._storage import store
from cqdds._storage.trial import EVALUATIONS_PER_VARIABLE, Trial

_command: ContextVar[str | None] = ContextVar("command", default=None)


@contextmanager
def invoked_as(arguments: Sequence[str]) -> Iterator[None]:
    """Reports written in this block show these arguments as their command line."""
    token = _command.set(shlex.join(["cqdds", *arguments]))
    try:
        yield
    finally:
        _command.reset(token)


def add_ending(
    page: Page,
    facts: Iterable[tuple[str, str]],
    trials: Sequence[Trial],
    call: str | None = None,
    level: int = 3,
) -> None:
    """List the facts and versions, then the command line, or else the Python `call`."""
    page.heading("To repeat this", level)
    page.facts([*facts, ("Version", _versions(trials))])
    if command := _command.get() or call:
        page.code(command)


def add_study_ending(page: Page, results: TrialSet, reference: str) -> None:
    counts = sorted({len(trials) for trials in results._grid.cells.values()})
    span = " to ".join(dict.fromkeys(f"{n:,}" for n in (counts[0], counts[-1])))
    spent: dict[str, int] = defaultdict(int)
    for trial in results.trials:
        spent[trial.method] = max(spent[trial.method], trial.nfev or 0)
    facts = [
        ("Seed", _by_method(results.trials, _seed)),
        ("Budget", _by_method(results.trials, lambda t: _budget(t, spent[t.method]))),
        ("Trials", f"{span} of each method on each problem"),
    ]
    calls = {trial._origin and trial._origin.call for trial in results.trials}
    call = calls.pop() if len(calls) == 1 else None
    report = f"results.report({str(page.folder)!r}, {reference!r})"
    if call:
        report = f"results = {call}\n{report}"
    elif results.sources:
        report = f"results = cqdds.Results.load(...)  # the files named above\n{report}"
    add_ending(page, facts, results.trials, report)


def _by_method(trials: Iterable[Trial], describe: Callable[[Trial], str]) -> str:
    """One description if all share it, and otherwise each with its methods."""
    methods: dict[str, list[str]] = defaultdict(list)
    for trial in trials:
        methods[describe(trial)].append(trial.method)
    if len(methods) == 1:
        return next(iter(methods))
    return "; ".join(f"{text} for {listed(names)}" for text, names in methods.items())


def _seed(trial: Trial) -> str:
    return "not known" if trial._origin is None else str(trial._origin.rng)


def _budget(trial: Trial, most_spent: int) -> str:
    if (origin := trial._origin) is None:
        return f"up to {most_spent:,} evaluations" if most_spent else "not known"
    limits = {"evaluations": origin.maxfev, "iterations": origin.maxiter}
    given = [f"{limit:,} {unit}" for unit, limit in limits.items() if limit]
    return " or ".join(given) or f"{EVALUATIONS_PER_VARIABLE:,} evaluations a variable"


def _versions(trials: Sequence[Trial]) -> str:
    packages = {"cqdds": "cqdds", "NumPy": "numpy", "SciPy": "scipy"}
    versions = [f"{name} {import_module(m).__version__}" for name, m in packages.items()]
    text = f"{', '.join(versions)}, Python {platform.python_version()}"
    # Stored trials may come from an older version, so give each method's revision too.
    methods: dict[int, list[str]] = defaultdict(list)
    for method, counts in store.revisions(trials).items():
        for revision in counts:
            methods[revision].append(method)
    revisions = [f"revision {n} of {listed(names)}" for n, names in methods.items()]
    return "; ".join([text, *revisions])
