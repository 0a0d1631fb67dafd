"""Detecting whether a user's problem or method has changed since its trials were stored.

Comparing source code is not enough, because a function also depends on globals,
attributes and files. Behaviour is compared instead:

- A problem is evaluated again at the best and the worst of its stored points.
- Its constraints are evaluated again at one fixed point.
- A method is played back against a stored trace, which needs no evaluations.
"""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._problem.constraints import ReturnedConstraint
from cqdds._problem.space import Space
from cqdds._problem.suites import SuiteFunction
from cqdds._storage.evidence import Verdict, agree, judge
from cqdds._storage.trial import Trace, Trial
from cqdds._study import own_method
from cqdds._study.cell import Cell
from cqdds._study.entries import Problem
from cqdds._study.evaluation import LOOSEST_TOLERANCE, PointEvaluator

# How many evaluations of a user's problem are spent on checking a method with no trace.
_FIRST_EVALUATIONS = 2


class NoEvidenceError(Exception):
    """The function could not be checked, for the reason given."""


def constraint_limits(problem: Problem) -> list[list[list[float]]]:
    """Return the lower and upper limits of each constraint, as a store keeps them."""
    pairs = [
        (0, 0 if str(item["type"]).lower() == "eq" else math.inf)
        if isinstance(item, Mapping)
        else (item.lb, item.ub)
        for item in problem.constraints
    ]
    return [[_numbers(side) for side in pair] for pair in pairs]


def constraint_values(problem: Problem) -> list[float] | None:
    """Return the constraints' values at one fixed point, or None if they raise.

    A stored best point would not do, since it stays feasible when a constraint is
    loosened. Stores keep these values, so they are the user's own and not the engine's
    scaled ones.
    """
    x = problem.arbitrary_point()
    try:
        return [
            value
            for item in problem.constraints
            for value in _numbers(_values(problem, item, x.copy()))
        ]
    except Exception:
        return None


def _values(problem: Problem, item: Any, x: Floats) -> Any:
    """Return one constraint's values at x, whichever form it was given in."""
    if isinstance(item, Mapping):
        return item["fun"](x, *item.get("args", ()))
    if isinstance(item, ReturnedConstraint):
        # The objective must not be called where a `keep_feasible` constraint may fail.
        guards = (getattr(other, "keep_feasible", False) for other in problem.constraints)
        return () if any(map(np.any, guards)) else problem.fun(x)[1]
    return item.A @ x if hasattr(item, "A") else getattr(item, "fun", np.asarray)(x)


def _numbers(values: Any) -> list[float]:
    return list(np.asarray(values, float).ravel().tolist())


def in_problem(
    problem: Problem, trials: Sequence[Trial], saved_values: list[float] | None
) -> str | None:
    """Return a phrase that names what has changed in the problem, or None."""
    are_deterministic = True
    if saved_values is not None:
        undefined = [math.nan] * len(saved_values)
        verdict = judge(saved_values, lambda: constraint_values(problem) or undefined)
        if verdict == "changed":
            return "its constraints"
        are_deterministic = verdict == "same"
    if problem.is_benchmark and not problem.constraints:
        return None
    finite = sorted((t for t in trials if math.isfinite(t.cost)), key=lambda t: t.cost)
    if not finite and problem.constraints:
        return None
    # The worst point is checked too, since many different functions share one minimum.
    best, worst = (finite or trials)[0], (finite or trials)[-1]
    scale = abs(finite[len(finite) // 2].cost) if finite else 0
    for trial in [best] if best.cost == worst.cost else [best, worst]:
        verdict = _revisit(problem, trial, are_deterministic, scale)
        if verdict != "same":
            return "its results" if verdict == "changed" else None
    return None


def _revisit(
    problem: Problem, trial: Trial, must_be_feasible: bool, scale: float
) -> Verdict:
    """Evaluate a trial's best point again, and compare the cost with the stored one."""
    errors: list[Exception | SystemExit | None] = []

    def measure() -> float:
        try:
            _, cost, violation = PointEvaluator(problem)(np.array(trial.x))
        except (Exception, SystemExit) as error:
            errors.append(error)
            return math.nan
        errors.append(None)
        # A point on a constraint's edge may round to either side of it.
        return math.inf if must_be_feasible and violation > LOOSEST_TOLERANCE else cost

    verdict = judge(trial.cost, measure, scale)
    if None not in errors:  # it may work only on the workers' machines
        raise NoEvidenceError(f"in this process it raised {errors[0]!r}")
    return verdict


def in_method(
    cells: Mapping[str, Cell], trials: Sequence[Trial], trace: Trace | None
) -> str | None:
    """Return a phrase that names what has changed in the method, or None.

    `cells` holds the method's cells, by the name of the problem.
    """
    method: Any = next(iter(cells.values())).settings
    if trace is not None and (trace.function in cells or not trace.is_constrained):
        rules = cells[trace.function].problem.constraints if trace.is_constrained else ()
        verdict = _play_back(method, trace, rules)
    else:
        verdict = _run_again(method, cells, trials)
    if verdict == "noisy":
        raise NoEvidenceError("it does not repeat under one seed")
    return "its results" if verdict == "changed" else None


def _play_back(method: Callable[..., Any], trace: Trace, constraints: Any) -> Verdict:
    """Give the method the traced costs in order, and compare the points it asks for."""
    problem = Problem(None, Space(trace.bounds, trace.integrality), constraints)

    def choices() -> Floats:
        outcomes = iter(trace.steps[:, 1:].tolist())

        def evaluate(x: Floats) -> tuple[Floats, float, float]:
            if counted.nfev > len(trace.steps):  # an extra step proves a change
                counted._stop()
            cost, violation = next(outcomes, (math.inf, 0))
            return problem.nearest_to(x), cost, violation

        counted = own_method.Counted(evaluate, problem, trace.budget, is_traced=True)
        try:
            own_method.search(method, counted, problem.bounds, trace.seed)
        except (Exception, SystemExit) as error:
            if is_same(counted._traced_steps()[:, 0], trace.steps[: counted.nfev, 0]):
                raise NoEvidenceError(f"in this process it raised {error!r}") from None
        return counted._traced_steps()[:, 0]

    def is_same(first: Floats, second: Floats) -> bool:
        return len(first) == len(second) and bool(agree(first, second).all())

    if is_same(first := choices(), trace.steps[:, 0]):
        return "same"
    return "changed" if is_same(first, choices()) else "noisy"


def _run_again(
    method: Callable[..., Any], cells: Mapping[str, Cell], trials: Sequence[Trial]
) -> Verdict:
    """Repeat a stored trial: all of it on a benchmark, and otherwise only its start."""
    shared = [(cells[t.function], t) for t in trials if t.function in cells]
    if not shared:
        raise NoEvidenceError("none of its stored problems is in this study")
    cell, trial = max(shared, key=lambda pair: _is_cheap(pair[0].problem))
    is_whole = _is_cheap(cell.problem) or (trial.nfev or 0) <= _FIRST_EVALUATIONS
    limit = math.inf if is_whole else _FIRST_EVALUATIONS
    cell = replace(cell, settings=partial(_as_in_version_1, method, limit))
    saved = (
        trial.cost
        if is_whole or trial._curve is None
        else trial._curve[_FIRST_EVALUATIONS - 1]
    )
    verdict = judge(saved, lambda: cell.run(trial.trial).cost)
    if verdict != "changed" and not is_whole:
        raise NoEvidenceError("that would cost a whole trial, as no trace of it was kept")
    return verdict


def _as_in_version_1(
    method: Callable[..., Any], limit: float, objective: own_method.Counted, *rest: Any
) -> None:
    """Run the method for at most `limit` evaluations, with unseeded global generators.

    The trials in stores of format version 1 were run like that, so a method that uses
    those generators must be judged as not repeatable, and not as changed.
    """
    np.random.seed()
    random.seed()
    objective.budget = int(min(objective.budget, limit))
    method(objective, *rest)


def _is_cheap(problem: Problem) -> bool:
    return problem.is_benchmark or isinstance(problem.fun, SuiteFunction)
