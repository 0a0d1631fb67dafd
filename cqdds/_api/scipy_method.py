"""cqdds as a method of `scipy.optimize.minimize`, and so inside other libraries."""

import inspect
import math
import sys
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._api.minimize import minimize, solve
from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._engine.execution import Workers
from cqdds._engine.failures import is_out_of_range, raising_module
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._methods import catalogue
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._problem import seeding
from cqdds._problem.bounds import as_pairs, as_starts
from cqdds._problem.derivatives import Jac

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The options that SciPy passes to every method, or that all its own methods accept.
_UNUSED = ("hess", "hessp", "tol", "disp")
# Libraries that call SciPy ("hosts"), and that raise ValueError where a model gives NaN
# or a parameter is out of range.
_HOSTS = ("lmfit", "iminuit", "statsmodels", "sklearn")
# The options that are passed on, with the defaults of `minimize`.
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if name not in ("fun", "x0", "args")
}
# The most evaluations per variable when a host gives only `maxiter`. lmfit's `maxiter`
# allows far more, but lmfit aborts the fit after 2,000 (n + 1) calls.
_MOST_EVALUATIONS = 2000
# A search has found the best cost if it ended within this of it, relative to max(1,
# |best|).
_SAME_COST = 1e-8


def scipy_method(fun: Any, x0: Any, args: Any = (), **options: Any) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(..., method=cqdds.scipy_method)`.

    It runs `minimize`, with the conventions that libraries which call SciPy expect.
    `maxiter` is an upper limit, and the run ends earlier if it converges. A run that has
    converged has status 0. A callback ends the run only by returning `True` itself, or by
    raising `StopIteration`.

    Args:
        fun: The cost, as SciPy passes it on.
        x0: The start. It is clipped to the bounds.
        args: Further arguments for `fun`.
        **options: Any keywords of `minimize`, among them `jac`. If that raises or is
            malformed, finite differences are used, with a warning. `hess`, `hessp`,
            `tol` and `disp` are not used.

    Warns:
        OptimizeWarning: If any other option is given. That option is ignored.

    Example:
        >>> import cqdds
        >>> from scipy.optimize import minimize, rosen
        >>> found = minimize(rosen, [0, 0], method=cqdds.scipy_method, options={"rng": 1})
        >>> found.x.round(3)
        array([1., 1.])
    """
    if unknown := [name for name in options if name not in (*_DEFAULTS, *_UNUSED)]:
        _warn_of_unknown_options(unknown)
    given = _DEFAULTS | options
    jac = given["jac"] if callable(given["jac"]) or given["jac"] is True else None
    # With jac=True, SciPy wraps fun in a cache that threads would mix up.
    if type(fun).__name__ == "MemoizeJac":
        fun, jac = fun.fun, True
    if isinstance(given["bounds"], zip):
        given["bounds"] = list(given["bounds"])
    start = as_starts(x0)
    low, high = _limits(given["bounds"], start)
    # Callers such as basinhopping step outside the bounds, as SciPy's own methods allow.
    start = start.clip(low, high)
    is_open = bool(np.isinf([low, high]).any())
    is_ceiling = _has_ceiling(given)
    if is_ceiling:
        given["maxfev"] = _MOST_EVALUATIONS * start.shape[1]
        if given["maxiter"] == math.inf:
            given["maxiter"] = None
    rules = StopRules(**_pick(given, "maxfev maxiter maxtime target stall"))
    workers = Workers(
        **_pick(given, "workers timeout on_error"),
        is_failed_evaluation=_is_rejected_point if is_open else None,
    )
    # In open bounds the search tries distant points, whose overflow warnings would tell
    # the user nothing.
    with np.errstate(all="ignore" if is_open else None):
        run = solve(
            fun,
            args=args,
            jac=Jac(
                jac, is_lenient=True, is_quiet=_is_hosts(fun if jac is True else jac)
            ),
            x0=start,
            rules=rules,
            rng=seeding.either(given["rng"], given["seed"]),
            mode=EvaluationMode(**_pick(given, "noisy batch asynchronous")),
            workers=workers,
            is_ceiling=is_ceiling,
            has_strict_callback=True,
            **_pick(given, "bounds method f0 constraints integrality vectorized"),
            **_pick(given, "categorical callback progress history checkpoint"),
        )
    result = result_of(run)
    _apply_scipy_conventions(result, run, is_ceiling)
    return result


def _warn_of_unknown_options(names: list[str]) -> None:
    """Warn in SciPy's words, at the line that called SciPy or `scipy_method` itself."""
    from scipy.optimize import OptimizeWarning

    caller = sys._getframe(2).f_globals.get("__name__", "")
    message = f"Unknown solver options: {', '.join(names)}"
    if caller.startswith("scipy."):
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    else:
        warnings.warn(f"{message} (in scipy_method)", OptimizeWarning, stacklevel=3)


def _pick(options: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: options[name] for name in names.split()}


def _limits(bounds: Any, start: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds, or infinite ones if they are invalid.

    The run itself then reports what is wrong with them.
    """
    with suppress(ValueError):
        low, high = as_pairs(bounds, start).T
        if len(low) == start.shape[1] and (low <= high).all():
            return low, high
    return np.array(-math.inf), np.array(math.inf)


def _is_hosts(function: Any) -> bool:
    """Whether a function is a host's own, which the user cannot correct."""
    return str(getattr(function, "__module__", "")).partition(".")[0] in _HOSTS


def _is_rejected_point(error: BaseException) -> bool:
    """Whether the host, or a library that it calls, rejected a number as out of range."""
    is_from_host = raising_module(error).partition(".")[0] in _HOSTS
    return is_out_of_range(error) or (is_from_host and isinstance(error, ValueError))


def _has_ceiling(options: dict[str, Any]) -> bool:
    """Whether `maxiter` is the only budget, of a method that can tell when it is done."""
    return (
        options["maxiter"] is not None
        and options["maxfev"] is options["maxtime"] is options["target"] is None
        and catalogue.resolve(options["method"])._is_adaptive
        and not options["noisy"]
    )


def _apply_scipy_conventions(
    result: "OptimizeResult", run: Run, is_ceiling: bool
) -> None:
    """Adjust `status` and `success`, which hosts read as convergence to a minimum."""
    if not result.success:
        return
    if run.status == Status.EXHAUSTED or run.reduction.is_one_point:
        result["status"] = int(Status.CONVERGED)
    elif is_ceiling and run.status in (Status.MAXITER, Status.MAXFEV):
        if _has_converged(run, result.fun):
            result["status"] = int(Status.CONVERGED)
            result["message"] = (
                "Converged on a local minimum. The ceiling (maxiter) ended the search "
                "for a lower one."
            )
        else:
            result["success"] = False
            result["message"] = (
                "The ceiling (maxiter) was reached before any search converged on the "
                "best point. Give maxfev for a longer run."
            )


def _has_converged(run: Run, best: float) -> bool:
    """Whether any search converged at the best cost."""
    return any(
        reason == "converged" and abs(cost - best) <= _SAME_COST * max(1.0, abs(best))
        for _, _, cost, reason in run.method.searches() or ()
    )
