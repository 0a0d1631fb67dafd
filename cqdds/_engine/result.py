"""The `OptimizeResult` of a run: its best point, and why the run ended."""

import math
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._engine.run import Run

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_REASONS = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: several restarts arrived at the same best value.",
    Status.MAXFEV: "The evaluation budget (maxfev) is spent.",
    Status.MAXITER: "The iteration budget (maxiter) is spent.",
    Status.TARGET: "The target was reached.",
    Status.STALL: "The best point did not improve for `stall` iterations.",
    Status.UNBOUNDED: "The cost fell for as far as it was followed.",
    Status.MAXTIME: "The time limit (maxtime) was reached.",
    Status.RAISED: "An exception ended the run.",
    Status.EXHAUSTED: "The grid is exhausted: every allowed point has been evaluated.",
    Status.CALLBACK: "The callback stopped the run.",
}


class Best(NamedTuple):
    """The best point of a run, with its result."""

    x: Floats
    cost: float
    violation: float
    maxcv: float
    values: Floats | None  # None stands for the driver's `best_values`


def best_of(run: Run) -> Best:
    """Return the driver's incumbent, or a better point that finished out of order."""
    best = Best(*run.driver.incumbent, run.driver.maxcv, None)
    if not math.isnan(run.driver.error):
        return best  # under noise, a single sample cannot displace an estimated mean
    for key, outcome in run.early.items():
        point = run.pending[key][0] if outcome.moved_to is None else outcome.moved_to
        cost, violation, maxcv = run.driver.appraise(point, outcome.cost, outcome.values)
        if (violation, cost) < (best.violation, best.cost):
            best = Best(point.copy(), cost, violation, maxcv, outcome.values)
    return best


@cache
def _result_class() -> type["OptimizeResult"]:
    # Importing scipy.optimize takes longer than most runs, and workers never need it.
    from scipy.optimize import OptimizeResult

    return OptimizeResult  # type: ignore[no-any-return]


def result_of(
    run: Run, with_history: bool = True, best: Best | None = None
) -> "OptimizeResult":
    """Return the result so far. If `best` is given, it replaces the best point."""
    best, status = best or best_of(run), run.status
    nfev, nit = run.driver.progress
    reason, failure = _REASONS[status], _failure(run, best)
    if run.reduction.is_one_point and status == Status.MAXFEV:
        reason = "Every variable is fixed by its bounds or by linear equalities."
    if run.settings._name() == "local" and status == Status.CONVERGED:
        reason, stalled = _ending_of_descent(run)
        failure = failure or stalled
    if best.cost == -math.inf:
        reason = "The objective returned -inf."
    elif status == Status.CONVERGED and (best.violation or best.cost == math.inf):
        reason = "The search gave up."
    has_point = run.driver.has_result or math.isfinite(best.cost)
    result = _result_class()(
        x=best.x if has_point else np.full_like(best.x, np.nan),
        fun=best.cost,
        nfev=nfev + len(run.early),
        nit=nit,
        success=not failure and status != Status.RAISED,
        status=int(status),
        message=reason + failure,
        method=run.settings._name(),
        nfail=run.failures,
        njev=run.njev,
    )
    result["xl"], result["funl"] = _minima(run, best)
    if run.mode.noisy:
        result["fun_error"] = run.driver.error
    if run.constraints is not None:
        result["maxcv"] = best.maxcv
    if with_history and run.driver.history is not None:
        is_unknown_to_driver = best.values is not None
        last = (
            [(result.nfev, best.cost, best.x.tobytes())] if is_unknown_to_driver else []
        )
        result["history"] = history_of(run.driver.history + last, run.space.dim)
        result["searches"] = _searches(run, result.nfev, best.cost)
    return result


def _ending_of_descent(run: Run) -> tuple[str, str]:
    """Return why `method="local"` ended, and why that is a failure, if it is one."""
    if any(reason == "converged" for *_, reason in run.method.searches() or ()):
        return "Converged: the descent reached a local minimum.", ""
    return "The descent stalled.", (
        " No step gains, but this may be no minimum: the function may be flat, rough or "
        "undefined here. The default method copes with that."
    )


def _failure(run: Run, best: Best) -> str:
    """Return a sentence on why the run is not a success, or "" if it is one."""
    target = run.rules.target
    if not math.isfinite(best.cost):
        return " No finite value was found." if best.cost > 0 else " That is not finite."
    if best.violation:
        return (
            f" No feasible point was found: maxcv is {best.maxcv:.3g}. The constraints "
            "may contradict each other or the bounds, or need a better start or more "
            "budget."
        )
    if (index := _runaway(run, best)) is not None:
        return (
            f" The cost seems to have no minimum: x[{index}] ran off to "
            f"{best.x[index]:.3g}. Is a bound or a constraint missing, or a sign wrong?"
        )
    if target is not None and best.cost > target:
        return f" The best value is still above the goal of {target:g}."
    return ""


def _runaway(run: Run, best: Best) -> int | None:
    """Return a variable along which the cost seems unbounded below, or None."""
    if run.space.is_finite or run.status == Status.TARGET:
        return None
    index = None if run.status == Status.CONVERGED else run.method.runaway()
    return run.space.runaway(best.x) if index is None else int(run.reduction.free[index])


def _minima(run: Run, best: Best) -> tuple[Floats, Floats]:
    """Return `xl` and `funl`: the best point, then the other minima that were found."""
    if best.violation or not math.isfinite(best.cost):
        return np.empty((0, run.space.dim)), np.empty(0)
    if (others := run.method.minima(best.x[run.reduction.free])) is None:
        return best.x[None].copy(), np.array([best.cost])
    points = run.reduction.expanded(run.space, others[0])
    return np.concatenate([best.x[None], points]), np.append(best.cost, others[1])


def _searches(run: Run, nfev: int, cost: float) -> np.recarray:
    """Return `result.searches`. A method without separate searches counts as one."""
    lines = run.method.searches()
    if lines is None:
        lines = [(run.settings._name(), nfev, cost, "out of budget")]
    fields = [("name", "U24"), ("nfev", np.int64), ("fun", float), ("reason", "U24")]
    return np.array(lines, fields).view(np.recarray)


def history_of(entries: list[tuple[int, float, bytes]], dim: int) -> np.recarray:
    fields = [("nfev", np.int64), ("fun", float), ("x", float, (dim,))]
    history = np.recarray(len(entries), fields)
    if entries:
        history.nfev, history.fun, points = zip(*entries, strict=True)
        history.x = np.frombuffer(b"".join(points)).reshape(len(entries), -1)
    return history
