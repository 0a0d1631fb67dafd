"""cqdds as a method of `scipy.optimize.minimize`."""

import inspect
from typing import TYPE_CHECKING, Any

from cqdds._api.minimize import minimize

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def scipy_method(fun: Any, x0: Any, args: Any = (), **options: Any) -> "OptimizeResult":
    """Pass as `scipy.optimize.minimize(..., method=cqdds.scipy_method)`.

    `options` may hold any keyword of `cqdds.minimize`. Others, such as `jac` and
    `tol`, are ignored, as SciPy asks of a custom method.
    """
    known = inspect.signature(minimize).parameters
    kept = {name: value for name, value in options.items() if name in known}
    return minimize(fun, x0=x0, args=args, **kept)
