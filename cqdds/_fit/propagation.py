"""The standard error of any function of a fit's parameters, by the delta method.

The variance of a function with the gradient g is g C gᵀ, where C is the covariance. With
C = AᵀA that is |A g|², which cannot come out too small by cancellation.

The gradient comes from differences on both sides. Their step starts at a small part of a
standard error. It grows if the two sides disagree because the function is inexact, as it
is in single precision or with an ODE solver inside.
"""

from collections.abc import Callable

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit.parameters import Limits
from cqdds._fit.solution import Solution

Function = Callable[[Floats], np.ndarray]

# The first step, as a share of a standard error.
_FIRST_STEP = 0.01
# The most steps that are tried, each ten times as long as the last.
_MOST_STEPS = 5
# The step backwards, relative to that forwards. Equal ones could be rounded alike.
_BACKWARD = 0.7
# A step is long enough if the two sides disagree by less than this share.
_AGREEMENT = 1e-3
# If they disagree by more than this share, the step has measured nothing.
_GROSS = 0.2
# A longer step is taken only if it multiplies the disagreement by less than this.
_IMPROVEMENT = 0.7


def value_and_error(
    function: Function, solution: Solution, limits: Limits, factor: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The function at the solution, and its standard error times `factor`.

    The error of a complex function holds that of each part. It is infinite wherever the
    function depends on a parameter that is not determined.
    """
    values, errors = solution.values, solution.stderr
    centre = function(values)
    with np.errstate(all="ignore"):
        moving = np.flatnonzero(errors)
        slopes = np.zeros((*centre.shape, len(moving)), np.result_type(centre, float))
        for k, j in enumerate(moving.tolist()):
            slopes[..., k] = _slope(function, centre, values, limits, j, errors[j])
        is_known = np.isfinite(errors[moving])
        axes = factor * _axes(solution, moving[is_known])
        result = np.zeros(centre.shape, slopes.dtype)
        result.real = _deviation(slopes.real, is_known, axes)
        if np.iscomplexobj(result):
            result.imag = _deviation(slopes.imag, is_known, axes)
    return centre, result


def _slope(
    function: Function,
    centre: np.ndarray,
    values: Floats,
    limits: Limits,
    j: int,
    error: float,
) -> np.ndarray:
    """The derivative by parameter j, at the step where the two sides agree best."""
    value, low, high = values[j], limits.low[j], limits.high[j]
    # A large error says nothing of the range over which the function is linear.
    step = _FIRST_STEP * min(error, abs(value) + 1e-4 * error if error < np.inf else 1.0)
    step = max(step, 8 * np.spacing(abs(value)))
    best, least = None, np.inf
    for _ in range(_MOST_STEPS if error < np.inf else 1):
        # The first probe goes to the side with more room, and the second opposite it,
        # or half as far if a bound is in the way.
        first = np.clip(
            value + (step if high - value >= value - low else -step), low, high
        )
        second = value - _BACKWARD * (first - value)
        if not low <= second <= high:
            second = (value + first) / 2
        a, b = first - value, second - value
        by_a = (function(_moved(values, j, first)) - centre) / a
        by_b = (function(_moved(values, j, second)) - centre) / b
        sizes = np.nansum(abs(by_a) + abs(by_b))
        disagreement = np.nansum(abs(by_a - by_b)) / sizes if sizes else 1.0
        if best is None or disagreement < _IMPROVEMENT * least:
            # The slope of the parabola through the three points.
            best, least = (a * by_b - b * by_a) / (a - b), disagreement
        elif least < _GROSS:
            break
        if least < _AGREEMENT:
            break
        step *= 10
    return np.asarray(best)


def _moved(values: Floats, j: int, value: float) -> Floats:
    moved = values.copy()
    moved[j] = value
    return moved


def _axes(solution: Solution, chosen: np.ndarray) -> Floats:
    """A, for these parameters. Axes that rounding has lost are made too long."""
    assert solution.errors is not None
    if solution.errors.axes is not None:
        return solution.errors.axes[:, chosen]
    errors = solution.stderr[chosen]
    correlations = solution.covariance[np.ix_(chosen, chosen)] / errors / errors[:, None]
    variances, directions = np.linalg.eigh(correlations)
    variances = np.maximum(variances, 0.0) + len(chosen) * np.finfo(float).eps
    axes: Floats = (directions * np.sqrt(variances)).T * errors
    return axes


def _deviation(slopes: Floats, is_known: np.ndarray, axes: Floats) -> Floats:
    deviations = np.linalg.norm(slopes[..., is_known] @ axes.T, axis=-1)
    return np.where(slopes[..., ~is_known].any(axis=-1), np.inf, deviations)
