"""Checking that a store's trials belong to the study that is being resumed.

Trials are stored trials_of the names of their problem and method. Before they are reused,
each name must still stand for the same thing: first by its stored settings, and then, for
a user's code, by its behaviour (see `changes`).
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cqdds._base.warn import warn
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem.suites import SuiteFunction
from cqdds._storage import store, store_rows
from cqdds._storage.store import OWN, STUDY, Definition, Definitions, Store
from cqdds._storage.trial import Trial
from cqdds._study import changes
from cqdds._study.cell import Cell
from cqdds._study.entries import Problem, StudyMethod


def resume(
    file: Store, cells: Sequence[Cell], rules: StopRules
) -> tuple[list[Trial], Definitions]:
    """Return the stored results, and the definitions that the store lacks.

    Raises ValueError if a name stood for something else when its trials were run.
    """
    stored, trials = file.contents()
    # A failed trial has no result, so it is tried again.
    trials = [trial for trial in trials if trial.error is None]
    trials_of: dict[tuple[str, str], list[Trial]] = defaultdict(list, {STUDY: trials})
    for trial in trials:
        trials_of["problem", trial.function].append(trial)
        trials_of["method", trial.method].append(trial)
    problems = {cell.function: cell.problem for cell in cells}
    methods = {cell.method: cell.settings for cell in cells}
    shared = {"rng": cells[0].root_seed, "maxfev": rules.maxfev, "maxiter": rules.maxiter}
    ours = {STUDY: Definition(shared, {})}
    ours |= {("problem", name): _of_problem(each) for name, each in problems.items()}
    ours |= {
        ("method", name): Definition(_of_method(m), {}) for name, m in methods.items()
    }

    in_use = [key for key in ours if key in stored and trials_of[key]]
    for kind, name in in_use:
        old, new = stored[kind, name].settings, ours[kind, name].settings
        old = _with_current_fields(old, methods[name]) if kind == "method" else old
        if differences := store.differences(old, new):
            raise _refusal(file, kind, name, differences)

    traces = file.traces()
    for kind, name in in_use:
        change, results = None, trials_of[kind, name]
        try:
            if kind == "problem":
                values = stored[kind, name].notes.get("constraints")
                change = changes.in_problem(problems[name], results, values)
                if values is not None:
                    ours[kind, name].notes["constraints"] = values
            elif kind == "method" and not isinstance(methods[name], Settings):
                own = {cell.function: cell for cell in cells if cell.method == name}
                change = changes.in_method(own, results, traces.get(name))
        except changes.NoEvidenceError as reason:
            warn(
                f"cannot check that the {kind} {name!r} is as it was when {file.path} "
                f"was written: {reason}. Its stored trials are used; if it has changed, "
                "use another name or file"
            )
        if change:
            raise _refusal(file, kind, name, change)

    for name, problem in problems.items():
        notes = ours["problem", name].notes
        if problem.constraints and "constraints" not in notes:
            notes["constraints"] = changes.constraint_values(problem)
    _warn_of_revisions(file, cells, trials)
    minima = {name: ours["problem", name].notes.get("minimum") for name in problems}
    kept = [
        t if t._minimum == minima[t.function] else replace(t, _minimum=minima[t.function])
        for t in trials
        if t.function in problems
    ]
    # Definitions are compared as text, so that a NaN in them equals itself.
    return kept, {k: d for k, d in ours.items() if repr(d) != repr(stored.get(k))}


def _of_problem(problem: Problem) -> Definition:
    what: Any = OWN
    if problem.is_benchmark or isinstance(problem.fun, SuiteFunction):
        what = list(problem.fun._arguments)
    settings = {"function": what, "bounds": store_rows.bounds_digest(problem.bounds)}
    if problem.integrality is not None:
        settings["integrality"] = problem.integrality
    if problem.space.is_categorical.any():
        settings["categorical"] = problem.space.is_categorical.tolist()
    if problem.constraints:
        settings["constraints"] = changes.constraint_limits(problem)
    minimum = problem.minimum
    return Definition(settings, {} if minimum is None else {"minimum": minimum})


def _of_method(method: StudyMethod) -> dict[str, Any]:
    if not isinstance(method, Settings):
        return {"method": OWN}
    fields = {"method": method._name(), **method._stored_fields()}
    return dict(json.loads(json.dumps(fields)))


def _with_current_fields(stored: dict[str, Any], method: StudyMethod) -> dict[str, Any]:
    """Return stored settings in today's form, with defaults for newer fields."""
    if isinstance(method, Settings) and stored.get("method") == method._name():
        fields = {key: value for key, value in stored.items() if key != "method"}
        with suppress(TypeError, ValueError):
            return _of_method(type(method)(**fields))
    return stored


def _warn_of_revisions(file: Store, cells: Sequence[Cell], trials: list[Trial]) -> None:
    current = {cell.method: cell.revision for cell in cells}
    for method, counts in store.revisions(trials).items():
        if current.get(method) is not None and set(counts) != {current[method]}:
            warn(
                f"{file.path} holds {store.tally(counts)} for {method!r}, which is now "
                f"at revision {current[method]}. They are kept, and any new trials are "
                "mixed with them; to run them all afresh, use another name or file"
            )


def _refusal(file: Store, kind: str, name: str, what: str) -> ValueError:
    if kind == "study":
        return ValueError(
            f"{file.path} holds a study that differs in {what}. Use the settings that "
            "it was made with, or another file"
        )
    return ValueError(
        f"{file.path} holds other trials under the same name: the {kind} {name!r} "
        f"differs in {what}. Use another name or file, or delete this one to start afresh"
    )
