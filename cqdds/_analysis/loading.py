"""Combining result files into one set of trials, on one scale for each problem.

Some files hold costs, and others hold errors (cost minus minimum). Where both occur on
one problem, its minimum is added to the errors. If no minimum is known, they are kept
apart.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cqdds._analysis import joining
from cqdds._analysis.analysis import Resolution
from cqdds._analysis.competitions import Task
from cqdds._analysis.joining import Sample
from cqdds._analysis.reading.source import Source
from cqdds._base.files import PathLike
from cqdds._base.warn import warn
from cqdds._base.wording import counted, listed
from cqdds._problem.suites import NAME, OUTSIDE, SOLVED
from cqdds._storage.trial import Trial

# A cost that was rounded for print may lie below the minimum. A number is taken for an
# error only if it is below the minimum by more than max(R * minimum, A).
_RELATIVE_ROUNDING = 0.05  # R
_ABSOLUTE_ROUNDING = 0.005  # A


class Contents(NamedTuple):
    trials: list[Trial]
    # A few sentences on each file or folder.
    sources: list[str]
    # The trials of the centre-bias test.
    probes: list[Trial]
    resolutions: dict[str, Resolution]
    tasks: dict[str, Task]


def errors_or_costs(
    files: list[Path],
    errors: PathLike | Iterable[PathLike],
    costs: PathLike | Iterable[PathLike],
) -> dict[Path, bool]:
    """Map each file under `errors` to True, and each file under `costs` to False."""
    said: dict[Path, bool] = {}
    for are_errors, given in [(True, errors), (False, costs)]:
        for path in [given] if isinstance(given, str | os.PathLike) else given:
            own = [f for f in files if f.resolve().is_relative_to(Path(path).resolve())]
            if not own:
                raise ValueError(f"{path} is not among the text files that are read")
            if any(said.setdefault(file, are_errors) != are_errors for file in own):
                raise ValueError(f"{path} is said to hold both errors and costs")
    return said


def combined(
    paths: Sequence[Path],
    found: list[list[Source]],
    suite: str | None,
    are_errors: dict[Path, bool],
) -> Contents:
    """Join the files' trials, and warn of every doubt about their reading.

    `found` holds the sources of each path, and `are_errors` is from `errors_or_costs`.
    """
    sources = [source for own in found for source in own]
    samples = joining.joined(sources, suite)
    problems = joining.grouped(samples, lambda name: name.function)
    minima = {sample: _minimum(problem) for problem in problems for sample in problem}
    _check_scales([s for s in samples if s.source.path not in are_errors], minima)
    for source in sources:
        source.holds_errors = are_errors.get(source.path, source.holds_errors)
    for problem in problems:
        _to_one_scale(problem, minima[problem[0]])
    joining.check(samples)
    trials, probes = _numbered(samples), []
    methods = {(s.source, s.in_file.method): s.name.method for s in samples}
    for source in sources:
        own = [t for t in source.probes if (source, t.method) in methods]
        probes += [replace(t, method=methods[source, t.method]) for t in own]
    for doubt, files in _doubts(sources).items():
        warn(f"{listed(map(str, files), 2)}: {doubt}", UserWarning)
    problems = joining.grouped(samples, lambda name: name.function)
    return Contents(
        [trial for source in sources for trial in trials[source]],
        [_described(path, own, trials) for path, own in zip(paths, found, strict=True)],
        probes,
        {problem[0].name.function: _resolution(problem) for problem in problems},
        {own[0].name.function: task for own in problems if (task := _task(own))},
    )


def _minimum(problem: list[Sample]) -> float | None:
    name = problem[0].name
    stated = [t._minimum for s in problem for t in s.trials if t._minimum is not None]
    is_stored = any(sample.source.kind == "store" for sample in problem)
    if is_stored or name.suite not in OUTSIDE:
        return next(iter(stated), None)
    return OUTSIDE[name.suite].minima.get(name.number)


def _check_scales(samples: list[Sample], minima: dict[Sample, float | None]) -> None:
    """Check whether files hold errors or costs: a cost cannot be below the minimum."""
    are_above = defaultdict(list)
    for sample in samples:
        source, least = sample.source, minima[sample] or 0
        costs = [t.cost for t in sample.trials if t.error is None]
        if least <= 0 or not costs or source.kind == "store":
            continue
        rounding = max(_RELATIVE_ROUNDING * least, _ABSOLUTE_ROUNDING)
        if source.kind == "cec":
            are_above[sample.name.method].append((min(costs) >= least, source))
        elif (
            not source.holds_errors
            and min(costs) < least - rounding
            and not any(trial.cost < -SOLVED for _, trial in source.trials)
        ):
            source.holds_errors = True
            source.doubts.append(
                f"it has numbers below the minimum of {sample.name.function}, so all are "
                "taken for errors; say what they are with --errors or --costs"
            )
    for files in are_above.values():
        for _, source in files if all(is_above for is_above, _ in files) else ():
            source.doubts.append(
                "it is taken to hold errors, as CEC asks, though no number is below its "
                "function's minimum; say what they are with --errors or --costs"
            )


def _to_one_scale(problem: list[Sample], minimum: float | None) -> None:
    """Convert one problem's errors to costs, unless all its samples are errors."""
    errors = [sample for sample in problem if sample.source.holds_errors]
    for sample in problem:
        sample.minimum = 0.0 if sample.source.holds_errors else minimum
    # A name like cec2017-f5-d10 always implies costs, so that saved results read back.
    is_named = minimum is not None and NAME.fullmatch(problem[0].name.function)
    for sample in errors if is_named or len(errors) < len(problem) else ():
        if minimum is None:
            sample.rename(function=f"{sample.name.function} (error)")
            sample.source.doubts.append(
                "its errors are kept apart from other files' costs, since no minimum is "
                "known. If both are errors, or costs, say so with --errors or --costs"
            )
        else:
            sample.minimum = sample.shift = minimum
            sample.source.facts.append("Each error has its minimum added, to be a cost")


def _numbered(samples: list[Sample]) -> dict[Source, list[Trial]]:
    """Name and number each file's trials in its own order. Stored trials keep numbers."""
    trials: dict[Source, list[Trial]] = defaultdict(list)
    counts: Counter[tuple[str, str]] = Counter()
    by_name = {(sample.source, sample.in_file): sample for sample in samples}
    for source in dict.fromkeys(sample.source for sample in samples):
        for name, trial in source.trials:
            sample = by_name[source, name]
            function, method = cell = sample.name[:2]
            trials[source].append(
                replace(
                    trial,
                    function=function,
                    method=method,
                    trial=trial.trial if source.kind == "store" else counts[cell],
                    cost=trial.cost + sample.shift,
                    _curve=None if trial._curve is None else trial._curve + sample.shift,
                    _minimum=sample.minimum,
                )
            )
            counts[cell] += 1
    return trials


def _resolution(problem: list[Sample]) -> Resolution:
    has_rule = any(
        s.name.suite in OUTSIDE or (s.source.kind != "table" and s.source.holds_errors)
        for s in problem
    )
    printed = [s for s in problem if s.source.holds_errors and s.source.rounding]
    formats = {sample.name.method: sample.source.rounding for sample in printed}
    return Resolution(SOLVED if has_rule else 0, formats=tuple(formats.items()))


def _task(problem: list[Sample]) -> Task | None:
    """Return which function of a suite a problem is, if some file shows that."""
    names = [s.name for s in problem if s.name.number and s.name.dim.isdecimal()]
    if not names:
        return None
    year = min((s.source.year for s in problem if s.source.year), default=0)
    return Task(names[0].suite, names[0].number, int(names[0].dim), year)


def _doubts(sources: list[Source]) -> dict[str, list[Path]]:
    files = defaultdict(list)
    for source in sources:
        for doubt in dict.fromkeys(source.doubts):
            files[doubt].append(source.path)
    return files


def _described(
    path: Path, sources: list[Source], found: dict[Source, list[Trial]]
) -> str:
    """Return the entry of `Results.sources` for one file or folder."""
    trials = [trial for source in sources for trial in found[source]]
    functions = dict.fromkeys(trial.function for trial in trials)
    methods = dict.fromkeys(trial.method for trial in trials)
    sizes = Counter((trial.function, trial.method) for trial in trials).values()
    least = "" if min(sizes) == max(sizes) else f"{min(sizes)} to "
    failed = sum(trial.error is not None for trial in trials)
    summary = (
        f"Read {path.name or path} as {counted(len(functions), 'problem')} "
        f"({listed(functions, 4)}) and {counted(len(methods), 'method')} "
        f"({listed(methods)}), with {least}{counted(max(sizes), 'trial')} of each"
    )
    summary += f"; {failed:,} failed" if failed else ""
    facts = dict.fromkeys(fact for source in sources for fact in source.facts)
    doubts = [f"In doubt: {doubt}" for doubt in _doubts(sources)]
    return ". ".join([summary, *facts, *doubts]) + "."
