"""Detecting bounds given as (lower, upper) where (low, high) pairs are expected.

The fitting functions take two "sides", a sequence of lower limits and one of upper
limits, while `minimize` takes a pair for each variable. With two variables the forms have
the same shape, so the mistake can only be guessed at, and gets a warning. With any other
number it is an error, to which `ADVICE` is added.
"""

from typing import Any

import numpy as np

from cqdds._base.checks import Floats

ADVICE = (
    "bounds looks like the fits' (lower, upper), but here it is a (low, high) pair for "
    "each variable; for lower and upper limits, give scipy.optimize.Bounds(lower, upper)"
)


def could_be_sides(bounds: Any, starts: Floats | None = None) -> bool:
    """Whether the bounds, read as (lower, upper), are valid and contain the starts."""
    if isinstance(bounds, np.ndarray):
        # A (2, 2) array is always taken as pairs, since the fits pass that internally.
        has_two_sides = bounds.shape[:1] == (2,) and bounds.shape != (2, 2)
    else:
        has_two_sides = isinstance(bounds, list | tuple) and len(bounds) == 2
    if not has_two_sides:
        return False
    try:
        lower, upper = _side(bounds[0], -np.inf), _side(bounds[1], np.inf)
        holds_starts = starts is None or ((lower <= starts) & (starts <= upper)).all()
        return bool((lower < upper).all() and holds_starts)
    except (TypeError, ValueError, OverflowError):
        return False


def could_be_plain_sides(pairs: Any) -> bool:
    """A much faster `could_be_sides`, for pairs of Python numbers and no starts."""
    if len(pairs) != 2 or isinstance(pairs, np.ndarray):
        return False
    return bool(pairs[0][0] < pairs[1][0] and pairs[0][1] < pairs[1][1])


def are_likely_sides(bounds: Any, starts: Floats | None, fixed: int) -> bool:
    """Whether bounds that are valid in both forms were probably meant as sides.

    `fixed` is the number of variables that they fix when read as pairs. Sides such as
    ([0, 0], [1, 1]) fix both, which is seldom intended.
    """
    if not could_be_sides(bounds, starts):
        return False
    has_tuples = all(isinstance(item, tuple) for item in bounds)
    if isinstance(bounds, list) and has_tuples:  # as pairs are usually written
        return fixed == 2
    if isinstance(bounds, tuple) and not has_tuples:  # as sides are
        return True
    return fixed > 0


def _side(limits: Any, open_limit: float) -> Floats:
    side = np.array(limits, object)
    return np.where(np.equal(side, np.array(None)), open_limit, side).astype(float)
