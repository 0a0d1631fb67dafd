"""Means and deviations that neither overflow nor underflow."""

import math

import numpy as np

from cqdds._base.checks import Floats


def mean_and_std(costs: Floats) -> tuple[float, float]:
    """The deviation divides by n - 1. It is NaN for one cost, or any infinite one."""
    low, high = float(costs.min()), float(costs.max())
    if math.isinf(low) or math.isinf(high):
        return low + high, math.nan
    if low == high:
        return low, 0.0 if len(costs) > 1 else math.nan
    exponent = math.frexp(max(-low, high))[1]
    with np.errstate(under="ignore", over="ignore"):
        scaled = np.ldexp(costs, -exponent)
        mean, std = np.ldexp([scaled.mean(), scaled.std(ddof=1)], exponent)
    return float(mean), float(std)


def median(costs: Floats) -> float:
    ordered = np.sort(costs)
    low, high = float(ordered[(len(costs) - 1) // 2]), float(ordered[len(costs) // 2])
    return low if low == high else low / 2 + high / 2
