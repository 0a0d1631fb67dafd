"""A fit's answer, as its last descent handed it back, in the form of SciPy's result."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cqdds._api.fitting.evidence import Findings, findings_of
from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._core.schedule import Schedule
from cqdds._engine.result import Best, best_of, result_of
from cqdds._engine.run import Run

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Derivatives(NamedTuple):
    """By each variable. One that is fixed, whole, or set by an equality has zeros."""

    jacobian: Floats  # of the residuals, before any loss
    errors: Floats  # of its columns, relatively
    equalities: Floats  # the gradients of those that are not linear, as rows


class Answer(NamedTuple):
    best: Best
    residuals: Floats
    derivatives: Derivatives | None  # None if the run ended before they were taken
    has_converged: bool


def answer_of(run: Run) -> Answer:
    best, size = best_of(run), run.output_count or 0
    schedule = run.method if isinstance(run.method, Schedule) else None
    if schedule is None or (end := schedule.answer(best.cost, best.violation)) is None:
        values = run.driver.best_values if best.values is None else best.values
        return Answer(best, values[:size].copy(), None, schedule is None)
    point, cost, outcome, rows, errors, has_converged = end
    x, free = run.reduction.expanded(run.space, point[None])[0], run.reduction.free
    equalities = run.constraints.columns(0).equalities if run.constraints else 0
    if run.constraints is None:
        best = Best(x.copy(), cost, 0.0, 0.0, None)
    elif cost != best.cost or (x != best.x).any():
        misses = np.append(abs(outcome[size : size + equalities]), outcome[size:])
        best = Best(x, cost, best.violation, float(misses.max(initial=0.0)), None)
    if len(free) < run.space.dim:
        rows, errors = (_spread(part, free, run.space.dim) for part in (rows, errors))
    derivatives = Derivatives(rows.T[:size], errors, rows.T[size : size + equalities])
    is_whole = not math.isnan(sum(errors.tolist()))
    return Answer(
        best, outcome[:size].copy(), derivatives if is_whole else None, has_converged
    )


def _spread(rows: Floats, places: np.ndarray, count: int) -> Floats:
    spread = np.zeros((count, *rows.shape[1:]))
    spread[places] = rows
    return spread


def fit_result(run: Run, answer: Answer, history: bool) -> "OptimizeResult":
    """What `minimize` would return, with `cost`, the residuals and SciPy's status."""
    result = result_of(run, history, answer.best)
    result.update(cost=result["fun"], fun=answer.residuals)
    # Code written for SciPy takes 1 to 4 for success.
    status = Status(result["status"])
    if status in (Status.CALLBACK, Status.RAISED, Status.RUNNING):
        result["status"] = -2 if status == Status.CALLBACK else -1
        result["success"] &= status != Status.CALLBACK
        return result
    findings = findings_of(run)
    is_settled = answer.has_converged or _is_settled(run, findings)
    if status == Status.CONVERGED and result["success"] and findings:
        result["message"] = findings.message() if is_settled else "No search gains more."
    elif status == Status.CONVERGED and result["method"] == "local":
        result["message"] = "The one descent has ended."
    if result["success"] and not is_settled:
        result["success"] = False
        result["message"] += " The fit has not converged: a step should still gain."
    result["status"] = int(status if 1 <= status <= 4 else 1) * result["success"]
    return result


def _is_settled(run: Run, findings: Findings | None) -> bool:
    """Whether more than a descent speaks for the answer, as one on a kink needs."""
    if run.status not in (Status.CONVERGED, Status.STALL):
        is_repeated = findings is not None and findings.is_repeated
        return is_repeated or run.status in (Status.TARGET, Status.EXHAUSTED)
    if findings is None:
        return run.settings._name() != "local"
    return findings.is_repeated or findings.evidence in ("root", "noise")
