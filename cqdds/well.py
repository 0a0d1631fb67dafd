"""Equations 19 and 25 of the paper, on scalars or arrays."""

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.paper.well import delta as _delta
from cqdds._core.paper.well import solve as _solve

__all__ = ["delta", "solve"]


def delta(r: ArrayLike, k: float = 5) -> Floats:
    """Return δ = exp(2kr) - 5 exp(-2kr) + 4kr + 4; ±inf where that overflows."""
    k, positions = checks.positive("k", k), checks.floats("r", r)
    mantissas, exponents = np.empty((2, positions.size))
    with np.errstate(all="ignore"):
        # Past |kr| = 1000 the result is infinite anyway.
        limited = positions.reshape(1, -1).clip(-1000 / k, 1000 / k)
        _delta(limited, k, mantissas, exponents)
        deltas = np.ldexp(mantissas, exponents.clip(-4000, 4000).astype(np.intc))
    return np.where(np.isfinite(positions), deltas.reshape(positions.shape), positions)[
        ()
    ]


def solve(delta: ArrayLike, k: float = 5) -> Floats:
    """Return the r at which equation 19 gives `delta`, within 4 ε."""
    k, values = checks.positive("k", k), checks.floats("delta", delta)
    _solve(values.reshape(-1), k)
    return values[()]
