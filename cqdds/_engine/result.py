"""How a run ended, in SciPy's form."""

import math
from typing import TYPE_CHECKING

import numpy as np

from cqdds._engine.run import Run
from cqdds._engine.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_REASONS = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: several restarts arrived at the same best value.",
    Status.MAXFEV: "The evaluation budget (maxfev) is spent.",
    Status.MAXITER: "The iteration budget (maxiter) is spent.",
    Status.TARGET: "The target was reached.",
    Status.STALL: "The best point did not improve for `stall` iterations.",
    Status.UNBOUNDED: "The objective returned -inf.",
    Status.MAXTIME: "The time limit (maxtime) was reached.",
    Status.RAISED: "An exception ended the run.",
    Status.CALLBACK: "The callback stopped the run.",
}


def result_of(run: Run, with_history: bool = True) -> "OptimizeResult":
    # Importing scipy.optimize takes longer than most runs, and workers never need it.
    from scipy.optimize import OptimizeResult

    x, cost, is_feasible = run.driver.incumbent
    nfev, nit = run.driver.progress
    status, target = run.status, run.rules.target
    reason = _REASONS[status]
    if run.space.is_one_point and status == Status.MAXFEV:
        reason = "Every variable is fixed by its bounds."
    if not math.isfinite(cost):
        failure = " No finite value was found." if cost > 0 else " That is not finite."
    elif not is_feasible:
        failure = f" No feasible point was found: maxcv is {run.driver.maxcv:.3g}."
    elif target is not None and cost > target:
        failure = f" The best value is still above the goal of {target:g}."
    else:
        failure = ""
    result = OptimizeResult()
    result.update(
        x=x if nfev else np.full_like(x, np.nan),
        fun=cost,
        nfev=nfev,
        nit=nit,
        success=not failure and status != Status.RAISED,
        status=int(status),
        message=reason + failure,
        method=run.settings._name(),
    )
    if run.constraints is not None:
        result["maxcv"] = run.driver.maxcv
    if with_history and run.driver.history is not None:
        result["history"] = history_of(run)
    return result


def history_of(run: Run) -> np.recarray:
    entries = run.driver.history or []
    fields = [("nfev", np.int64), ("fun", float), ("x", float, (run.space.dim,))]
    history = np.recarray(len(entries), fields)
    if entries:
        history.nfev, history.fun, points = zip(*entries, strict=True)
        history.x = np.frombuffer(b"".join(points)).reshape(len(entries), -1)
    return history
