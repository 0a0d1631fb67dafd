"""The robust losses of a fit, as in SciPy.

The cost of residuals r is s² Σ rho(z) / 2, with z = (r / s)² and s = `f_scale`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats

_EPSILON = float(np.finfo(float).eps)


class _Formulas(NamedTuple):
    """rho(z) of z = (residual / f_scale)² and its two derivatives."""

    rho: Callable[[Floats], Any]
    derivatives: Callable[[Floats], Any]


_NAMED = {
    "soft_l1": _Formulas(
        # This is 2 (√(1 + z) - 1), without its cancellation for small z.
        lambda z: 2 * z / (np.sqrt(1 + z) + 1),
        lambda z: ((1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    ),
    "huber": _Formulas(
        lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z),
        lambda z: (np.maximum(z, 1) ** -0.5, np.where(z > 1, -0.5 * z**-1.5, 0)),
    ),
    "cauchy": _Formulas(np.log1p, lambda z: (1 / (1 + z), -((1 + z) ** -2))),
    "arctan": _Formulas(
        np.arctan, lambda z: (1 / (1 + z * z), -2 * z / (1 + z * z) ** 2)
    ),
}


class RobustLoss:
    """One of SciPy's named losses but "linear", or a function of SciPy's form."""

    def __init__(self, loss: Any, scale: float) -> None:
        if not callable(loss):
            checks.choice("loss", loss, ("linear", *_NAMED))
        self.is_named = not callable(loss)
        self._loss, self._scale = loss, checks.positive("f_scale", scale)

    def cost(self, residuals: Floats) -> float:
        z = np.square(residuals / self._scale)
        # A bounded loss would make an overflow of the model look like one outlier.
        if not z.sum() < np.inf:
            return np.inf
        return 0.5 * self._scale**2 * float(self._rho(z).sum())

    def terms(self, residuals: Floats) -> Floats:
        """Twice each residual's share of the cost. It is NaN for one that overflows."""
        z = np.square(residuals / self._scale)
        terms: Floats = self._scale**2 * self._rho(z) + 0 * z
        return terms

    def residuals_for(self, roots: Floats) -> Floats:
        """The residuals whose losses are the squares of `roots`, as old checkpoints held.

        rho is inverted by bisection on the bits of z, which are ordered as z is.
        """
        wanted = np.square(roots / self._scale)
        low, high = (
            np.zeros(len(roots), np.int64),
            np.full(len(roots), 1e300).view(np.int64),
        )
        while (high - low > 1).any():
            middle = low + (high - low) // 2
            is_short = self._rho(middle.view(float)) < wanted
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        residuals: Floats = np.copysign(self._scale * np.sqrt(high.view(float)), roots)
        return residuals

    def weights(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each residual's factor in the gradient, and in the Jacobian.

        The second makes JᵀJ the Gauss-Newton Hessian of the robust cost: Triggs et al.,
        "Bundle adjustment: a modern synthesis" (2000).
        """
        z = np.square(residuals / self._scale)
        slope, curvature = (
            self._call_users_loss(z)[1:]
            if callable(self._loss)
            else _NAMED[self._loss].derivatives(z)
        )
        return slope, np.sqrt(np.maximum(slope + 2 * curvature * z, _EPSILON))

    def _rho(self, z: Floats) -> Floats:
        rho: Floats = (
            self._call_users_loss(z)[0]
            if callable(self._loss)
            else _NAMED[self._loss].rho(z)
        )
        return rho

    def _call_users_loss(self, z: Floats) -> Floats:
        rows = checks.floats("the value of loss", self._loss(z.flatten()))
        if rows.shape != (3, z.size):
            raise ValueError(
                f"loss must return shape (3, {z.size}): rho(z) and its first two "
                f"derivatives; got shape {rows.shape}"
            )
        if (rows[0] < -1e-12).any():
            raise ValueError(f"loss must not be negative, got {np.nanmin(rows[0])}")
        np.maximum(rows[0], 0, out=rows[0])
        return rows.reshape(3, *z.shape)
