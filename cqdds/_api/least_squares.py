"""`least_squares`."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._api.fitting import options
from cqdds._api.fitting.answer import Derivatives, answer_of, fit_result
from cqdds._api.fitting.evidence import findings_of
from cqdds._api.fitting.function import FitFunction
from cqdds._api.fitting.model import Model, parameter_names
from cqdds._api.fitting.report import Report
from cqdds._api.fitting.watch import Watch
from cqdds._api.minimize import solve
from cqdds._base import checks
from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._base.status import Status
from cqdds._base.warn import warn
from cqdds._engine.execution import Workers
from cqdds._engine.failures import is_model_failure
from cqdds._engine.run import Run
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.losses import RobustLoss

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

NO_COVARIANCE = "Covariance of the parameters could not be estimated"
_EXACT = 1e-14


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    jac: str | Callable[..., Any] | None = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str | Settings = "adaptive",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    maxfev: int | None = None,
    maxiter: int | None = None,
    maxtime: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    rng: Seed = None,
    seed: Seed = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    batch: int | None = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: PathLike | None = None,
    f0: None = None,
    noisy: Literal[False] = False,
) -> "OptimizeResult":
    """Find the global minimum of half the sum of squares of the residuals `fun(x)`.

    It takes the arguments of `scipy.optimize.least_squares`, in their order, and then
    those of `minimize`. Any that are not listed below work as they do there, except:

    - `ftol`, `xtol`, `gtol`, `x_scale`, `diff_step`, `tr_solver`, `tr_options` and
      `jac_sparsity` tune SciPy's solvers. They are accepted and not used: a descent goes
      on to the limit of rounding, and Jacobians are dense.
    - `f0`, `noisy` and a `ReturnedConstraint` are refused.

    The descents are Levenberg and Marquardt's, as in Nocedal and Wright, "Numerical
    Optimization", 2nd ed., section 10.3.

    Args:
        fun: A function `fun(x, *args, **kwargs)` that returns the residuals. They must
            not be partly NaN at `x0`.
        x0: A point to start from, or one row each for several. Of equally good minima,
            the nearest is returned. Not needed if `bounds` has a limit for each variable.
        jac: A function `jac(x, *args, **kwargs)`, used for the result's `jac` and errors.
            The search takes its own differences, so SciPy's names have no effect.
        bounds: `(lower, upper)`, each one number or one for each variable, or
            `scipy.optimize.Bounds`; never the pairs of `minimize`. None is no limit, and
            equal limits fix a variable.
        method: "adaptive", or "local" for one descent. SciPy's "trf", "dogbox" and "lm"
            mean the default.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or a function that gives
            rho(z), which must not be negative, and its first two derivatives.
        f_scale: The size of residual at which a robust loss sets in.
        max_nfev: SciPy's name for `maxfev`.
        verbose: 1 prints how the fit ended, and 2 also its progress.
        kwargs: Further keyword arguments for `fun` and `jac`.
        callback: Called every 10 n evaluations, for n variables. Its
            `intermediate_result` has `cost` and `fun`, but no Jacobian or errors. Nor has
            an exception's `cqdds_result`.
        maxfev: The most calls of `fun`, by default 10,000 n. Like `maxiter` and
            `maxtime`, it is a ceiling: the fit ends sooner if its residuals show no more
            to find. About 2% is kept for a last Jacobian. A fit that is cut short is no
            success unless that shows that no step would gain.
        target: Go on until the `cost` is this low.
        stall: Go on, whatever the residuals say, until so many iterations of 10 n
            evaluations bring no gain.
        vectorized: `fun` takes shape (n, S) and gives shape (M, S).
        on_error: By default a failure of `fun` away from `x0` counts as the worst cost.
            "raise" lets it through, and "skip" also forgives a time-out or a crash.

    Returns:
        An `OptimizeResult`. It has `nit`, `method`, `maxcv`, `history` and `searches` as
        from `minimize`, and:

        - `x`, `cost`, `fun`: The parameters, their cost, and their residuals before any
          loss.
        - `covariance`, `stderr`, `dof`: The parameters' covariance, the roots of its
          diagonal, and the degrees of freedom.
        - `jac`, `grad`, `optimality`, `active_mask`: As in SciPy. `optimality` is the
          largest slope that no bound holds back. A variable that a linear equality sets
          has a column of 0, and the others' columns are along the equality.
        - `xl`, `funl`: The distinct minima and their costs, with `x` first. Another may
          be slightly lower, if the data can hardly tell the two apart.
        - `nfev`, `njev`, `nfail`: Calls of `fun`, 1 if `jac` was taken, and calls that
          failed.
        - `success`, `message`, `status`: What ended the fit. `status` is 1 to 4 on
          success, 0 on failure, -1 on an exception, and -2 if the callback stopped it.
        - `warnings`: The texts of its warnings.

    Warns:
        OptimizeWarning: If this is probably not the best fit, or a variable is not
            determined. Its error is then infinite.

    Example:
        >>> import numpy as np
        >>> import cqdds
        >>> t, y = np.arange(5), np.array([5.1, 2.9, 1.9, 1.1, 0.7])
        >>> def residuals(p):
        ...     return p[0] * np.exp(-p[1] * t) - y
        >>> fit = cqdds.least_squares(residuals, [1, 1], rng=1)
        >>> fit.x.round(2), fit.stderr.round(2)
        (array([5.05, 0.51]), array([0.09, 0.02]))
    """
    if f0 is not None:
        raise ValueError("a fit cannot take f0: it needs residuals, not just their cost")
    if noisy:
        raise ValueError(
            "a fit cannot take noisy=True, which is for a function that differs between "
            "calls: give its cost to minimize. Noise in the data needs no option"
        )
    starts = options.starts_of(x0, bounds)
    pairs = options.pairs_of(bounds, None if starts is None else starts.shape[1])
    size = len(pairs)
    options.check_hints(
        size, jac, x_scale, diff_step, tr_solver, ftol=ftol, xtol=xtol, gtol=gtol
    )
    verbose = checks.count(
        "verbose", int(verbose) if isinstance(verbose, bool) else verbose, 0, 2
    )
    budget = options.budget_of(maxfev, max_nfev)
    function = FitFunction(fun, args, kwargs)
    model = fun if isinstance(fun, Model) else None
    # A curve's data has been checked already.
    check_start = None if model else partial(function.check_start, starts is not None)
    watch = Watch(check_start, verbose == 2, history)
    evaluation = Workers(
        1 if workers is None else workers, timeout, on_error, is_model_failure
    )
    objective, args = function.for_search()
    # A global search visits parameters at which a model overflows.
    with watch, np.errstate(all="ignore"):
        run = solve(
            objective,
            pairs,
            method="adaptive" if method in options.SCIPY_METHODS else method,
            args=args,
            x0=starts,
            f0=None,
            rules=StopRules(budget, maxiter, maxtime, target, stall),
            rng=seeding.either(rng, seed),
            constraints=constraints,
            integrality=integrality,
            mode=EvaluationMode(batch=batch, asynchronous=asynchronous),
            vectorized=vectorized,
            workers=evaluation,
            callback=watch.in_fit_form(callback),
            progress=progress,
            history=history,
            checkpoint=checkpoint,
            has_residuals=True,
            loss=None if loss == "linear" else RobustLoss(loss, f_scale),
            is_ceiling=stall is None,
            curve=model.curve if model else None,
            follow=watch.follow,
        )
        answer = answer_of(run)
        derivatives = answer.derivatives
        if callable(jac) and answer.best.cost < np.inf and run.status != Status.MAXTIME:
            own = partial(function.derivative, jac, run.output_count)
            derivatives = _with_own(own, answer.best.x, derivatives, run, evaluation)
        report = Report(run, fit_result(run, answer, history))
        report.complete(derivatives, model is not None and model.is_absolute)
    if verbose:
        _print_summary(report.result)
    report.result["warnings"] = _doubts(run, report, model)
    if model is None:
        warn_of(report.result)
    return report.result


def _with_own(
    jac: Callable[[Floats], Floats],
    x: Floats,
    measured: Derivatives | None,
    run: Run,
    workers: Workers,
) -> Derivatives | None:
    """The user's Jacobian, in place of the descent's."""
    if measured is None and run.constraints and run.constraints.columns(0).equalities:
        return None
    with ExitStack() as stack:
        jacobian = workers.caller(jac, "jac", stack)(x.copy())
    equalities = jacobian[:0] if measured is None else measured.equalities
    return Derivatives(jacobian, np.full(len(x), _EXACT), equalities)


def _print_summary(result: "OptimizeResult") -> None:
    print(
        f"{result.message}\n{result.nfev} evaluations, final cost {result.cost:.4e}, "
        f"first-order optimality {result.optimality:.2e}."
    )


def warn_of(result: "OptimizeResult") -> None:
    for text in result["warnings"]:
        from scipy.optimize import OptimizeWarning

        warn(text, OptimizeWarning)


def _doubts(run: Run, report: Report, model: Model | None) -> list[str]:
    def name_of(j: int) -> str:
        names = parameter_names(model.f) if model else []
        return names[j] if j < len(names) else f"{'popt' if model else 'x'}[{j}]"

    texts, findings = [], findings_of(run)
    if findings is not None:
        free = run.reduction.free
        texts.append(findings.doubt(lambda j: name_of(free[j]), "p0" if model else "x0"))
    if report.undetermined:
        texts.append(
            f"{NO_COVARIANCE}; not determined by the data, and so given an infinite "
            f"error: {', '.join(map(name_of, report.undetermined))}. The residuals do "
            "not depend on such a parameter, or others can make up for it"
        )
    elif report.no_errors and model is not None:
        # A root has no errors and needs none, but a curve's covariance was asked for.
        texts.append(f"{NO_COVARIANCE}; {report.no_errors}")
    return [text for text in texts if text]
