"""cqdds as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from cqdds._api.minimize import minimize
from cqdds._problem.bounds import as_pairs, as_starts

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# What SciPy passes to any method, and what all of its own accept.
_UNUSED = ("jac", "hess", "hessp", "tol", "disp")


def scipy_method(fun: Any, x0: Any, args: Any = (), **options: Any) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(..., method=cqdds.scipy_method)`.

    `options` may hold any keyword of `cqdds.minimize`. Derivatives, `tol` and `disp`
    are not used.

    Warns:
        OptimizeWarning: Of any other option, which is then ignored.

    Example:
        >>> import cqdds
        >>> from scipy.optimize import minimize, rosen
        >>> found = minimize(rosen, [0, 0], method=cqdds.scipy_method, options={"rng": 1})
        >>> found.x.round(3)
        array([1., 1.])
    """
    known = inspect.signature(minimize).parameters
    kept = {name: value for name, value in options.items() if name in known}
    if unknown := [name for name in options if name not in (*known, *_UNUSED)]:
        from scipy.optimize import OptimizeWarning

        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    # With jac=True, SciPy wraps fun in a cache that threads would mix up.
    if type(fun).__name__ == "MemoizeJac":
        fun = partial(_without_gradient, fun.fun)
    if isinstance(kept.get("bounds"), zip):
        kept["bounds"] = list(kept["bounds"])
    # Callers such as basinhopping step outside the bounds, as SciPy's own methods allow.
    start = as_starts(x0)
    low, high = as_pairs(kept.get("bounds"), start).T
    if len(low) == start.shape[1] and (low <= high).all():
        start = start.clip(low, high)
    return minimize(fun, x0=start, args=args, **kept)


def _without_gradient(fun: Any, *args: Any) -> Any:
    return fun(*args)[0]
