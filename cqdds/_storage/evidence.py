"""Deciding whether a function has changed, by calling it again at a saved point."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base.checks import Floats

Verdict: TypeAlias = Literal["same", "noisy", "changed"]

# Values agree if their relative difference is at most this.
_ROUNDING = 1e-12
# Noise explains a saved value that lies within this many ranges of the fresh values. The
# factor is large because a saved best cost is the minimum of many samples.
_NOISE_RANGES = 30
# The most calls that are made for one verdict.
_MOST_CALLS = 8
# A value looks like a ratio of counts if it equals a fraction with at most this
# denominator...
_LARGEST_DENOMINATOR = 10_000
# ...to this relative tolerance.
_RATIO_TOLERANCE = 1e-13


def agree(first: ArrayLike, second: ArrayLike, scale: ArrayLike = 0) -> NDArray[np.bool_]:
    """Return which values are equal up to rounding.

    Rounding is relative to the values, or to `scale` if that is larger. NaN counts as
    infinity, since both are the worst cost.
    """
    a, b = _values(first), _values(second)
    with np.errstate(invalid="ignore", over="ignore"):
        gap, size = abs(a - b), np.fmax(np.minimum(abs(a), abs(b)), scale)
        return np.asarray((a == b) | np.isfinite(gap) & (gap <= _ROUNDING * size))


def judge(
    saved: ArrayLike, measure: Callable[[], ArrayLike], scale: ArrayLike = 0
) -> Verdict:
    """Compare a saved cost, or a cost and constraint values, with fresh ones.

    If the first call of `measure` agrees with the saved values, the verdict is "same".
    Otherwise it is called again. The verdict is "noisy" if the fresh values vary enough
    to explain the saved ones, and "changed" if they repeat. More calls are made only
    where two could mislead: if they vary too little, or if they are counts or ratios of
    counts, which a noisy function can repeat by chance.
    """
    old = _values(saved)
    fresh: list[Floats] = []
    while len(fresh) < _MOST_CALLS:
        fresh.append(_values(measure()))
        if fresh[-1].shape != old.shape:
            return "changed"
        if len(fresh) == 1:
            is_suspect = ~agree(old, fresh[0], scale)
            if not is_suspect.any():
                return "same"
            continue
        low, high = np.min(fresh, axis=0), np.max(fresh, axis=0)
        is_steady = agree(low, high)
        with np.errstate(invalid="ignore", over="ignore"):
            is_far = abs(old - low) > _NOISE_RANGES * (high - low)
        is_suspect &= is_steady | is_far
        if not is_suspect.any():
            return "noisy"
        if not all(map(_is_ratio_of_counts, low[is_suspect & is_steady])):
            break
    return "changed"


def _values(given: ArrayLike) -> Floats:
    """Return a flat array, with +inf in place of NaN."""
    return np.asarray(np.fmin(np.ravel(np.asarray(given, float)), np.inf))


def _is_ratio_of_counts(value: float) -> bool:
    if not math.isfinite(value):
        return False
    nearest = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    return math.isclose(nearest, value, rel_tol=_RATIO_TOLERANCE)
