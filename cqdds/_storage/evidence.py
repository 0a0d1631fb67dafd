"""Whether a function still gives what was saved, judged by calling it again."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base.checks import Floats

Verdict: TypeAlias = Literal["same", "noisy", "changed"]

_ROUNDING = 1e-12
# A saved best is the luckiest of many draws, so it may lie well outside a few fresh ones.
_NOISE_REACH = 30
_MOST_CALLS = 8


def agree(first: ArrayLike, second: ArrayLike, scale: ArrayLike = 0) -> NDArray[np.bool_]:
    """Equal but for rounding, of the values or of terms as large as `scale`.

    NaN counts as infinity: both are the worst cost.
    """
    a, b = _values(first), _values(second)
    with np.errstate(invalid="ignore", over="ignore"):
        gap, size = abs(a - b), np.fmax(np.minimum(abs(a), abs(b)), scale)
        return np.asarray((a == b) | np.isfinite(gap) & (gap <= _ROUNDING * size))


def judge(
    saved: ArrayLike, measure: Callable[[], ArrayLike], scale: ArrayLike = 0
) -> Verdict:
    """Compare a saved cost, or a cost and constraint values, with fresh ones.

    One call shows that nothing changed. Otherwise two fresh values that agree mean a
    change, and two that differ mean noise. More are taken only where two could mislead:
    if they differ by far too little to explain the saved value, or are counts or ratios
    of counts, which noise repeats by chance.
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
            is_far = abs(old - low) > _NOISE_REACH * (high - low)
        is_suspect &= is_steady | is_far
        if not is_suspect.any():
            return "noisy"
        if not all(map(_is_coarse, low[is_suspect & is_steady])):
            break
    return "changed"


def _values(given: ArrayLike) -> Floats:
    return np.asarray(np.fmin(np.ravel(np.asarray(given, float)), np.inf))


def _is_coarse(value: float) -> bool:
    if not math.isfinite(value):
        return False
    return math.isclose(Fraction(value).limit_denominator(10_000), value, rel_tol=1e-13)
