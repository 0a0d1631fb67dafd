"""Means and deviations without overflow or cancellation, and ties up to rounding."""

import math

import numpy as np

from cqdds._base.checks import Floats

# The relative rounding error of a cost with many terms: a few hundred ulps.
ROUNDING = 1e-13
# Costs are shifted before averaging if their relative range is below this.
_NARROW_RANGE = 1e-4


def mean_and_std(costs: Floats) -> tuple[float, float]:
    """Return the mean and the sample standard deviation, which divides by n - 1.

    The deviation is NaN if there is only one cost, or if any is infinite.
    """
    low, high = float(costs.min()), float(costs.max())
    if math.isinf(low) or math.isinf(high):
        return low + high, math.nan
    if low == high:
        return low, 0.0 if len(costs) > 1 else math.nan
    exponent = math.frexp(max(-low, high))[1]
    with np.errstate(under="ignore", over="ignore"):
        scaled = np.ldexp(costs, -exponent)
        spread = centred(scaled).std(ddof=1)
        mean, std = np.ldexp([scaled.mean(), spread], exponent)
    return float(mean), float(std)


def centred(costs: Floats) -> Floats:
    """Subtract the minimum from costs that are close together.

    The subtraction is exact, and keeps rounding from hiding differences between means.
    """
    low, high = float(costs.min()), float(costs.max())
    return costs - low if high - low < _NARROW_RANGE * abs(low) else costs


def median(costs: Floats) -> float:
    """Return the median, without overflow in the mean of the two middle costs."""
    ordered = np.sort(costs)
    low, high = float(ordered[(len(costs) - 1) // 2]), float(ordered[len(costs) // 2])
    return low if low == high else low / 2 + high / 2


def merge_ties(costs: Floats, unit: float = 0) -> Floats:
    """Costs that differ only by rounding become the lowest of them.

    Rounding is relative to a cost's size, or to `unit` if that is larger.
    """
    values, inverse = np.unique(costs, return_inverse=True)
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.minimum(abs(values[1:]), abs(values[:-1])), unit)
        is_apart = np.append(True, ~(np.diff(values) <= ROUNDING * sizes))
    is_apart[1:] |= np.isinf(values[1:])
    return np.asarray(values[is_apart][is_apart.cumsum() - 1][inverse])


def merge_ties_between(a: Floats, b: Floats, unit: float = 0) -> tuple[Floats, Floats]:
    """Merge only the ties that span both samples, since only they affect a rank test."""
    even_a, even_b = np.split(merge_ties(np.append(a, b), unit), [len(a)])
    return (
        np.where(np.isin(even_a, even_b), even_a, a),
        np.where(np.isin(even_b, even_a), even_b, b),
    )
