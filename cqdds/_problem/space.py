"""The variables: their bounds, which are integers or categories, and where to start."""

import math
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.warn import warn
from cqdds._core.engine import split_bounds
from cqdds._problem import sides
from cqdds._problem.bounds import as_pairs, as_starts

# For the search, an infinite bound is replaced by this, whose square cannot overflow.
_DISTANT = 1e100
# The replacement is also at least this many times any finite bound or start.
_HEADROOM = 1e3
# A variable has diverged if it exceeds this fraction of _DISTANT.
_DIVERGED_FRACTION = 1e-10
# The same for a replacement that was raised to make room for a large bound or start.
_DIVERGED_FRACTION_IF_RAISED = 0.1
# Bounds are treated as infinite if half their width exceeds this, since the width would
# then overflow, or nearly so.
_HALF_OF_ALL_FLOATS = 8e307
# Bounds wider than this say nothing about a variable's scale.
OPEN_WIDTH = 1e15
# Rounding by the user may change a variable by this fraction of its scale.
_ROUNDING_FRACTION = 0.1


class Space:
    """The validated bounds, integrality and starting points of a problem.

    Attributes:
        low, high: The bounds, which may be infinite. An integer variable's are whole.
        reach: The largest magnitude of any bound.
        is_finite: Whether every variable's range has a finite width.
        starts: The rows of x0; there may be none.
        has_moved_starts: Whether rounding the integer variables changed x0.
        is_integer, integers: The integer variables, as a mask and as indices.
        is_categorical: The integer variables whose values have no order, as a mask.
        free: The indices of the variables that their bounds do not fix.
    """

    def __init__(
        self,
        bounds: Any,
        integrality: ArrayLike | None = None,
        x0: Any = None,
        categorical: ArrayLike | None = None,
    ) -> None:
        starts = None if x0 is None else as_starts(x0)
        if bounds is None and starts is not None and starts.shape[1] == 1:
            starts = starts.reshape(1, -1)  # only bounds could make it several starts
        try:
            self._read(as_pairs(bounds, starts), starts)
        except ValueError as error:
            if not sides.could_be_sides(bounds, starts):
                raise
            raise ValueError(f"{error}. The argument {sides.ADVICE}") from None
        if self.dim == 2:
            self._warn_of_sides(bounds, starts)
        self.is_integer = _as_mask("integrality", integrality, self.dim)
        self.is_categorical = _as_mask("categorical", categorical, self.dim)
        if categorical is not None:
            self._check_categories()
            self.is_integer |= self.is_categorical
        self.integers = self.is_integer.nonzero()[0]
        self.has_moved_starts = False
        if len(self.integers):
            self._snap_to_integers()
        self.free = (self.low < self.high).nonzero()[0]
        self.is_finite = self.reach <= _HALF_OF_ALL_FLOATS or bool(
            (self.high / 2 - self.low / 2 <= _HALF_OF_ALL_FLOATS).all()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Build afresh: unpickled arrays may be misaligned views of a message.
        pairs = np.column_stack([self.low, self.high])
        starts = self.starts if len(self.starts) else None
        return Space, (pairs, self.is_integer, starts, self.is_categorical)

    def rounding_margins(self, points: Floats) -> Floats:
        """Return how far a user's rounding may plausibly move each element of points.

        That is a tenth of the variable's range. If the variable is unbounded or fixed,
        it is a tenth of max(1, |x|).
        """
        half_widths = self.high / 2 - self.low / 2
        has_range = (half_widths > 0) & (half_widths <= OPEN_WIDTH / 2)
        half_scales = np.where(has_range, half_widths, np.maximum(1, abs(points)) / 2)
        return 2 * _ROUNDING_FRACTION * half_scales

    def finite_bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds, with a very large number in place of each infinite one."""
        if self.is_finite:
            return self.low, self.high
        given = abs(np.vstack([self.low, self.high, self.starts]))
        largest = np.where(given < math.inf, given, 0.0).max(axis=0)
        largest = largest.clip(max=_HALF_OF_ALL_FLOATS / _HEADROOM)
        distant = np.maximum(_DISTANT, _HEADROOM * largest)
        return self.low.clip(-distant, distant), self.high.clip(-distant, distant)

    def runaway(self, x: Floats) -> int | None:
        """Return a variable of x that has diverged towards an infinite bound, or None."""
        if abs(x).max() < _DIVERGED_FRACTION * _DISTANT:
            return None
        is_open = np.isinf(np.where(x > 0, self.high, self.low))
        limits = abs(np.where(x > 0, *self.finite_bounds()[::-1]))
        is_raised = limits > _DISTANT
        fractions = np.where(is_raised, _DIVERGED_FRACTION_IF_RAISED, _DIVERGED_FRACTION)
        has_diverged = is_open & (abs(x) > fractions * limits)
        return int(has_diverged.argmax()) if has_diverged.any() else None

    def some_point(self) -> Floats:
        """Return the first row of x0, or else the centre of the bounds.

        A variable with uninformative bounds takes the value nearest to 1 instead.
        """
        low, high = self.finite_bounds()
        point: Floats = self.starts[0] if len(self.starts) else low + 0.5 * (high - low)
        if not len(self.starts):
            point = np.where(high - low > OPEN_WIDTH, np.clip(1.0, low, high), point)
        return np.where(self.is_integer, np.rint(point), point)

    def _read(self, pairs: Floats, starts: Floats | None) -> None:
        self.dim = len(pairs)
        if starts is not None and starts.shape == (self.dim, 1):
            starts = starts.reshape(1, -1)  # a table's column
        self.low, self.high, self.reach, faulty = split_bounds(pairs)
        if faulty is not None:
            self._refuse_bounds(faulty)
        self.starts = np.empty((0, self.dim)) if starts is None else starts
        if starts is not None:
            self._check_starts()

    def _warn_of_sides(self, bounds: Any, starts: Floats | None) -> None:
        if sides.are_likely_sides(bounds, starts, np.sum(self.low == self.high)):
            ranges = (f"{self.low[j]:g} <= x[{j}] <= {self.high[j]:g}" for j in (0, 1))
            warn(
                f"the search keeps to {' and '.join(ranges)}: {sides.ADVICE}", UserWarning
            )

    def _refuse_bounds(self, index: int) -> NoReturn:
        low, high = self.low[index], self.high[index]
        if low > high:
            fault = "the lower limit is above the upper"
        elif low == high:
            fault = "it holds no finite number"
        else:
            fault = "each limit must be a finite number, an infinite one or None"
        raise ValueError(f"bounds[{index}] is ({low}, {high}): {fault}")

    def _check_starts(self) -> None:
        if self.starts.shape[1] != self.dim:
            raise ValueError(
                f"x0 has {self.starts.shape[1]} variables, but bounds has {self.dim}"
            )
        is_inside = (self.low <= self.starts) & (self.starts <= self.high)
        is_inside &= np.isfinite(self.starts)
        if not is_inside.all():
            row, index = np.argwhere(~is_inside)[0]
            position = f"{row}, {index}" if len(self.starts) > 1 else index
            raise ValueError(
                f"x0[{position}] is {self.starts[row, index]}, outside its bounds "
                f"({self.low[index]}, {self.high[index]})"
            )

    def _check_categories(self) -> None:
        is_bounded = self.high / 2 - self.low / 2 <= OPEN_WIDTH / 2
        for index in (self.is_categorical & ~is_bounded).nonzero()[0]:
            raise ValueError(
                f"bounds[{index}] is ({self.low[index]}, {self.high[index]}), but a "
                "categorical variable needs finite bounds, such as (0, 2) for three "
                "categories"
            )

    def _snap_to_integers(self) -> None:
        low = np.where(self.is_integer, np.ceil(self.low), self.low)
        high = np.where(self.is_integer, np.floor(self.high), self.high)
        if (low > high).any():
            index = (low > high).argmax()
            name = "categorical" if self.is_categorical[index] else "integrality"
            raise ValueError(
                f"bounds[{index}] is ({self.low[index]}, {self.high[index]}), which "
                f"holds no integer, but {name} asks for one"
            )
        self.low, self.high = low, high
        rounded = np.where(self.is_integer, np.rint(self.starts), self.starts)
        self.has_moved_starts = bool((rounded.clip(low, high) != self.starts).any())
        self.starts = rounded.clip(low, high)


def _as_mask(name: str, given: ArrayLike | None, dim: int) -> np.ndarray:
    if given is None:
        return np.zeros(dim, bool)
    mask = checks.floats(name, given)
    if mask.shape not in ((), (1,), (dim,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{name} must be one true or false for each of the {dim} variables"
        )
    return np.broadcast_to(mask, dim).astype(bool)
