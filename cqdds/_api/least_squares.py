"""`least_squares`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._api.minimize import solve
from cqdds._base.checks import Seed
from cqdds._base.files import PathLike
from cqdds._engine.result import best_of, result_of
from cqdds._engine.workers import Workers
from cqdds._methods.rules import Manner, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    *,
    bounds: Any = (-np.inf, np.inf),
    method: str | Settings = "adaptive",
    args: Any = (),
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
    workers: Any = 1,
    batch: int | None = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: PathLike | None = None,
) -> "OptimizeResult":
    """Find the global minimum of half the sum of squares of `fun(x, *args)`.

    Example:
        >>> import cqdds
        >>> cqdds.least_squares(lambda x: [x[0] - 2, x[1] + 1], [1, 1], rng=1).x.round(3)
        array([ 2., -1.])
    """
    low, high = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    like = 0.0 if x0 is None else np.atleast_2d(x0)[0]
    with np.errstate(all="ignore"):
        run = solve(
            fun,
            np.column_stack(np.broadcast_arrays(low, high, like)[:2]),
            method=method,
            args=args,
            x0=x0,
            f0=None,
            rules=StopRules(maxfev, maxiter, maxtime, target, stall),
            rng=seeding.either(rng, seed),
            constraints=constraints,
            integrality=integrality,
            manner=Manner(False, batch, asynchronous),
            vectorized=vectorized,
            workers=Workers(workers, timeout, on_error),
            callback=callback,
            progress=progress,
            history=history,
            checkpoint=checkpoint,
            has_residuals=True,
        )
    result, values = result_of(run), best_of(run).values
    values = run.driver.best_values if values is None else values
    result.update(cost=result.fun, fun=np.array(values[: run.own_size]))
    return result
