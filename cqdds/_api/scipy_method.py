"""cqdds as a method of `scipy.optimize.minimize`."""

import inspect
from typing import TYPE_CHECKING, Any

from cqdds._api.minimize import minimize
from cqdds._problem.bounds import as_pairs, as_starts

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def scipy_method(fun: Any, x0: Any, args: Any = (), **options: Any) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(..., method=cqdds.scipy_method)`.

    `options` may hold any keyword of `cqdds.minimize`. Others, such as `jac` and
    `tol`, are ignored, as SciPy asks of a custom method.
    """
    known = inspect.signature(minimize).parameters
    kept = {name: value for name, value in options.items() if name in known}
    if isinstance(kept.get("bounds"), zip):
        kept["bounds"] = list(kept["bounds"])
    # Callers such as basinhopping step outside the bounds, as SciPy's own methods allow.
    start = as_starts(x0)
    low, high = as_pairs(kept.get("bounds"), start).T
    if len(low) == start.shape[1] and (low <= high).all():
        start = start.clip(low, high)
    return minimize(fun, x0=start, args=args, **kept)
