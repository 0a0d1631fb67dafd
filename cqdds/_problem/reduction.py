"""The free variables: those that are neither fixed nor eliminated by an equality.

A method searches only these. `Reduction` maps them back to the user's variables.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.engine import Variables
from cqdds._problem.space import Space

_NO_INDICES, _NO_NUMBERS, _NO_ROWS = np.empty(0, np.intp), np.empty(0), np.empty((0, 1))


class Inequalities(NamedTuple):
    """The constraints rows · x <= limits, on the free variables."""

    rows: Floats
    limits: Floats
    anchor: Floats  # a point well inside them
    scales: Floats  # a length scale for each variable


class Reduction(NamedTuple):
    free: NDArray[np.intp]  # the indices of the free variables
    # Their finite bounds. An integer's are widened by 0.5, so that rounding gives each
    # of its values an interval of the same length.
    low: Floats
    high: Floats
    # Whether no variable is free. `free` then holds a dummy, which has no effect.
    is_one_point: bool
    # Each dependent variable is its offset plus its row of slopes times the free ones.
    dependent: NDArray[np.intp] = _NO_INDICES
    offsets: Floats = _NO_NUMBERS
    slopes: Floats = _NO_ROWS
    inequalities: Inequalities | None = None

    def variables(self, space: Space) -> Variables | None:
        """Return the map to the user's variables, or None if it is the identity."""
        is_whole = len(self.free) == space.dim and not len(self.dependent)
        return None if is_whole and not len(space.integers) else Variables(space, self)

    def expanded(self, space: Space, rows: Floats) -> Floats:
        variables = self.variables(space)
        return rows if variables is None else variables.expanded(rows)

    def some_point(self, space: Space) -> Floats:
        """Return the first row of x0, or a point that meets the linear constraints."""
        point = space.some_point()
        if len(space.starts):
            return point
        free = self.inequalities.anchor if self.inequalities else point[self.free]
        row: Floats = self.expanded(space, free.clip(self.low, self.high)[None])[0]
        return row


def box_alone(space: Space, is_free: NDArray[np.bool_] | None = None) -> Reduction:
    """Return the reduction for bounds alone, without any linear constraints."""
    free = space.free if is_free is None else is_free.nonzero()[0]
    is_one_point = len(free) == 0
    if is_one_point:
        free = np.arange(1, dtype=np.intp)
    low, high = space.finite_bounds()
    if len(space.integers):
        low, high = low - 0.5 * space.is_integer, high + 0.5 * space.is_integer
    if len(free) < space.dim:
        low, high = low[free], high[free]
    return Reduction(free, low, high, is_one_point)
