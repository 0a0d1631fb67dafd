"""A fitted curve's confidence band, by the delta method.

The variance of the curve at a point is g C gᵀ, where g is its gradient in the parameters,
taken by central differences, and C is their covariance.
"""

from collections.abc import Callable

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit.parameters import Limits

# Derivatives are taken over this share of a standard error.
_STEP = 0.01


def band(
    curve: Callable[[Floats], np.ndarray],
    limits: Limits,
    covariance: Floats,
    quantile: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The curve at the parameters `limits.start`, ± `quantile` standard errors."""
    centre = curve(limits.start)
    errors = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        slopes = np.zeros((*centre.shape, len(errors)), np.result_type(centre, float))
        for j in np.flatnonzero(errors).tolist():
            slopes[..., j] = _slope(curve, limits, j, errors[j])
        width = np.zeros(centre.shape, slopes.dtype)
        width.real = quantile * _deviation(slopes.real, covariance)
        if np.iscomplexobj(width):
            width.imag = quantile * _deviation(slopes.imag, covariance)
    return centre - width, centre + width


def _slope(
    curve: Callable[[Floats], np.ndarray], limits: Limits, j: int, error: float
) -> np.ndarray:
    value = limits.start[j]
    # A large error says nothing of the range over which the model is linear.
    step = _STEP * min(error, abs(value) + 1e-4 * error if error < np.inf else 1.0)
    step = max(step, 8 * np.spacing(abs(value)))
    ends = np.array([limits.start, limits.start])
    ends[:, j] = np.clip([value - step, value + step], limits.low[j], limits.high[j])
    return np.asarray((curve(ends[1]) - curve(ends[0])) / (ends[1, j] - ends[0, j]))


def _deviation(slopes: Floats, covariance: Floats) -> Floats:
    """Infinite wherever the curve depends on a parameter that is not determined."""
    is_unknown = np.isinf(covariance.diagonal())
    known = np.where(np.isinf(covariance), 0.0, covariance)
    variances = np.maximum(((slopes @ known) * slopes).sum(axis=-1), 0.0)
    return np.where(slopes[..., is_unknown].any(axis=-1), np.inf, np.sqrt(variances))
