"""The map between a coordinate r and the quantity δ that C-QDDS moves, and its inverse.

They are equations 19 and 25 of Sengupta, Basak and Peters, "Chaotic Quantum Double Delta
Swarm Algorithm using Chebyshev Maps" (2019).
"""

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.paper import delta as _delta
from cqdds._core.paper import solve as _solve

__all__ = ["delta", "solve"]


def delta(r: ArrayLike, k: float = 5) -> Floats:
    """Return δ = exp(2kr) - 5 exp(-2kr) + 4kr + 4, the paper's equation 19.

    It rises strictly with r, and is 0 at r = 0.

    Args:
        r: A number or an array of any shape.
        k: The wave number, which is positive. A larger k gives a narrower well.

    Returns:
        δ in the shape of `r`; ±inf where it overflows.

    Example:
        >>> delta([0, 0.1]).round(3)
        array([0.   , 6.879])
    """
    k, positions = checks.positive("k", k), checks.floats("r", r)
    mantissas, exponents = np.empty((2, positions.size))
    with np.errstate(all="ignore"):
        # Past |kr| = 1000 the result is infinite anyway.
        limited = positions.reshape(1, -1).clip(-1000 / k, 1000 / k)
        _delta(limited, k, mantissas, exponents)
        deltas = np.ldexp(mantissas, exponents.clip(-4000, 4000).astype(np.intc))
    deltas = deltas.reshape(positions.shape)
    return np.where(np.isfinite(positions), deltas, positions)[()]


def solve(delta: ArrayLike, k: float = 5) -> Floats:
    """Return the r that gives a δ, the paper's equation 25.

    Args:
        delta: A number or an array of any shape.
        k: As for `delta`.

    Returns:
        r in the same shape, with a relative error of at most four machine epsilons.

    Example:
        >>> solve(delta([-0.5, 0.1])).round(12)
        array([-0.5,  0.1])
    """
    k, values = checks.positive("k", k), checks.floats("delta", delta)
    _solve(values.reshape(-1), k)
    return values[()]
