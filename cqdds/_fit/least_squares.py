"""`least_squares`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base.checks import Seed
from cqdds._base.files import PathLike
from cqdds._fit import arguments, messages
from cqdds._fit.problems import Problem
from cqdds._fit.residuals import FunctionResiduals
from cqdds._fit.solve import solve
from cqdds._fit.stage import Budget
from cqdds._methods.settings import Settings

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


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

    - `gtol`, `x_scale`, `diff_step`, `tr_solver` and `tr_options` tune SciPy's solvers.
      They are accepted and not used.
    - `f0`, `noisy` and a `ReturnedConstraint` are refused.

    The descents are Levenberg and Marquardt's, as in Nocedal and Wright, "Numerical
    Optimization", 2nd ed., section 10.3.

    Args:
        fun: A function `fun(x, *args, **kwargs)` that returns the residuals. They must
            not be partly NaN at `x0`.
        x0: A point to start from, or one row each for several. Of equally good minima,
            the nearest is returned. Not needed if `bounds` has a limit for each variable.
        jac: A function `jac(x, *args, **kwargs)` that returns the Jacobian, for the
            descents and the errors. It is checked against finite differences, which
            replace it, with a warning, if the two disagree. With one of SciPy's names,
            such as "2-point", the descents choose their own differences.
        bounds: `(lower, upper)`, each one number or one for each variable, or
            `scipy.optimize.Bounds`; never the pairs of `minimize`. None is no limit, and
            equal limits fix a variable.
        method: "adaptive", or "local" for one descent. SciPy's "trf", "dogbox" and "lm"
            mean the default.
        ftol: End a descent once a step lowers the cost by less than this share. Without
            it, or at SciPy's default or below, a descent runs until it converges.
        xtol: Likewise for a step that changes `x` by less than this share.
        jac_sparsity: An array whose zeros say which residuals a variable does not affect.
            Variables with none in common are then differenced in one call. It is not used
            under `constraints`, and the linear algebra stays dense.
        args: Further arguments for `fun` and `jac`, as a tuple or a list. An array is one
            argument, unless `fun` needs more. It is then unpacked, as in SciPy.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or a function that gives
            rho(z), which must not be negative, and its first two derivatives.
        f_scale: The size of residual at which a robust loss sets in.
        max_nfev: A limit that leaves out the calls for differences, as SciPy's does. For
            n variables it allows (n + 1) times as many calls, or (2 n + 1) times with
            "3-point".
        verbose: 1 prints how the fit ended, and 2 also its progress.
        kwargs: Further keyword arguments for `fun` and `jac`.
        callback: Called every 10 n evaluations, for n variables. Its
            `intermediate_result` has `cost` and `fun`, but no Jacobian or errors. Nor has
            an exception's `cqdds_result`. It stops the fit by raising `StopIteration` or
            by returning True itself.
        maxfev: The most calls of `fun`, by default 10,000 n. Like `maxiter` and
            `maxtime`, it is a ceiling: the fit ends sooner if its residuals show no more
            to find. About 2% is kept for a last Jacobian. A fit that is cut short
            succeeds only if that Jacobian shows it to be at a minimum.
        target: Go on until the `cost` is this low.
        stall: Go on, whatever the residuals say, until this many iterations of 10 n
            evaluations bring no gain.
        vectorized: `fun` takes shape (n, S) and gives shape (M, S).
        on_error: By default a failure of `fun` away from `x0` counts as the worst cost.
            "raise" lets it through, and "skip" also passes over a time-out or a crash.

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
        - `nfev`, `njev`, `nfail`: The calls of `fun`, including those for differences;
          the calls of `jac`, or without one 1 for the final Jacobian; and the calls that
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
    keywords = dict(locals())  # the arguments, as the other faces get them in a dict
    starts = arguments.starts_of(x0, bounds)
    pairs = arguments.pairs_of(bounds, None if starts is None else starts.shape[1])
    objective, rules, options, supplied = arguments.parse(keywords, len(pairs))
    residuals = FunctionResiduals(fun, supplied.jac, args, kwargs)
    budget = Budget(rules)
    problem = Problem(residuals, starts, pairs, objective, sparsity=supplied.sparsity)
    solution = solve(problem, budget, options)

    result = messages.scipy_result(solution)
    result["warnings"] = []
    if options.verbose:
        messages.print_summary(solution, budget.evaluations)
    if messages.has_warnings(solution):
        names = [f"x[{j}]" for j in range(len(pairs))]
        result["warnings"] = messages.warnings_of(
            solution, names, "x0", needs_errors=False
        )
        messages.warn_of(result["warnings"])
    return result
