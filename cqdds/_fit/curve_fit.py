"""`curve_fit`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base.checks import Floats
from cqdds._fit import arguments, messages
from cqdds._fit.data import checked_data
from cqdds._fit.likelihood import NORMAL
from cqdds._fit.parameters import Limits, arguments_of, default_start
from cqdds._fit.problems import Problem
from cqdds._fit.residuals import ModelResiduals
from cqdds._fit.solution import Solution
from cqdds._fit.solve import solve
from cqdds._fit.stage import Budget
from cqdds._fit.trace.jit import attempt, solve_on_tape
from cqdds._methods.settings import Settings

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | Settings | None = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata` by a global least-squares search.

    It takes the arguments of `scipy.optimize.curve_fit`. It descends from `p0` as SciPy
    does, and then searches more widely unless the residuals look like noise.

    Args:
        f: The model. It returns an array in the shape of `ydata`, a column, or a number.
        xdata: The first argument of `f`. Lists, tuples and arrays become arrays of
            floats, and anything else is passed as it is.
        ydata: The real values to fit: an array of any shape, a list, a Series or a table
            of one column. Masked points are removed from both `xdata` and `ydata`.
        p0: A starting guess, or a row for each of several. Without it, the signature of
            `f` or the bounds give the number of parameters.
        sigma: The standard deviation of all points or of each, or their covariance
            matrix. A point whose `sigma` is infinite has no weight, and does not count
            towards the degrees of freedom.
        absolute_sigma: If true, `sigma` is the true size of the noise. Otherwise it gives
            only relative weights, and the size is estimated from the residuals.
        check_finite: If false, NaN in `xdata` reaches `f`. `ydata` is always checked.
        bounds: As for `least_squares`.
        method: As for `least_squares`.
        jac: A function `jac(xdata, *parameters)` that returns the Jacobian of `f`, or its
            transpose if `col_deriv` is true. See `least_squares`.
        full_output: Also return `infodict`, `mesg` and `ier`. `infodict` has SciPy's
            `fvec`, `fjac`, `ipvt` and `qtf`, and all that `least_squares` returns.
        nan_policy: "omit" removes the points that hold NaN or NaT. Otherwise they raise
            a `ValueError`.
        **kwargs: `jit`, as in `fit`, and the keywords of `least_squares`, such as `loss`,
            `maxfev`, `rng` or `constraints`. With `vectorized`, `f` gets each parameter
            in the shape (S, 1) and returns (S, M), as most NumPy expressions do
            unchanged. `epsfcn`, `diag` and `factor` are accepted and not used. `args` and
            `kwargs` are refused: bind them to `f` with `functools.partial`.

    Returns:
        `popt`, the best parameters, and `pcov`, their covariance.

    Raises:
        RuntimeError: If the fit fails. Its `cqdds_result` holds the best point so far.

    Warns:
        OptimizeWarning: If this is probably not the best fit, an alias fits as well, or
            a parameter is not determined. Its variance is then infinite.

    Example:
        >>> import numpy as np
        >>> import cqdds
        >>> def decay(t, height, rate):
        ...     return height * np.exp(-rate * t)
        >>> t, y = [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7]
        >>> popt, pcov = cqdds.curve_fit(decay, t, y, rng=1)
        >>> popt.round(2), np.sqrt(np.diag(pcov)).round(2)
        (array([5.05, 0.51]), array([0.09, 0.02]))
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), got {f!r}")
    jit = kwargs.pop("jit", False)  # the signature stays exactly that of SciPy
    arguments.check_names(curve_fit, f, kwargs)
    data = checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    starts, pairs, unguessed = _starts_and_bounds(f, p0, bounds)
    kwargs.update(method=method, jac=jac)
    objective, rules, options, supplied = arguments.parse_for_model(kwargs, len(pairs))
    noise, budget = NORMAL[bool(absolute_sigma)], Budget(rules)

    def solve_with(function: Callable[..., Any]) -> Solution:
        residuals = ModelResiduals(function, data, supplied.jac)
        problem = Problem(residuals, starts, pairs, objective, noise, unguessed)
        return solve(problem._replace(sparsity=supplied.sparsity), budget, options)

    limits = Limits(starts[0], pairs[:, 0], pairs[:, 1])
    solution, _ = attempt(jit, partial(solve_on_tape, f, data, limits, solve_with))

    if options.verbose:
        messages.print_summary(solution, budget.evaluations)
    warnings = []
    if messages.has_warnings(solution):
        names = _parameter_names(f)
        names += [f"popt[{j}]" for j in range(len(names), len(pairs))]
        warnings = messages.warnings_of(solution, names, "p0")
    if solution.success:
        messages.warn_of(warnings)
        if not full_output:
            return solution.values, solution.covariance
    result = messages.scipy_result(solution)
    result.update(warnings=warnings, nfev=budget.evaluations)
    if not solution.success:
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["cqdds_result"] = result
        error.add_note("The best point so far is in this exception's cqdds_result.")
        raise error
    result.update(fvec=result.fun, **_factors(result))
    return result.x, result.covariance, result, result.message, result.status


def _starts_and_bounds(
    f: Callable[..., Any], p0: Any, bounds: Any
) -> tuple[Floats, Floats, list[int]]:
    """The `starts`, `bounds` and `unguessed` of a `Problem`."""
    if p0 is None:
        named, bounded = len(_parameter_names(f)), arguments.size_of(bounds)
        takes_more = any(a.kind == a.VAR_POSITIONAL for a in arguments_of(f))
        size = max(named, bounded or 0) if named and takes_more else named or bounded
        if size is None:
            raise ValueError(
                "the signature of f does not show the number of parameters: give p0"
            )
        p0 = [None] * size
    listed = p0 if isinstance(p0, list) else ()
    if unguessed := [j for j, value in enumerate(listed) if value is None]:
        pairs, p0 = arguments.pairs_of(bounds, len(p0)), list(p0)
        for j in unguessed:
            p0[j] = default_start(*pairs[j].tolist())
    starts = arguments.starts_of(p0, bounds)
    assert starts is not None
    return starts, arguments.pairs_of(bounds, starts.shape[1]), unguessed


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    """The positional arguments that follow xdata, as far as the signature names them."""
    return [a.name for a in arguments_of(f) if a.kind <= a.POSITIONAL_OR_KEYWORD][1:]


def _factors(result: "OptimizeResult") -> dict[str, Any]:
    """The pivoted QR factors of the Jacobian, laid out as MINPACK's are."""
    from scipy.linalg import qr

    q, r, order = qr(result.jac, mode="economic", pivoting=True, check_finite=False)
    fjac = np.zeros(result.jac.shape[::-1])
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": order, "qtf": result.fun @ q}
