"""What the search for a fit knows of the data, and the policy that uses it.

To the engine a fit is only a function of residuals. A `Curve` passes through it, as a
task's `fit`, to the compiled fit policy. That tests the residuals for a pattern along the
abscissae, and takes the scales of new starting points from the data.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.fitting import FitPolicy, GuidedRestart, span_of
from cqdds._core.local import Descent
from cqdds._methods.fit_tuning import FitTuning
from cqdds._methods.searches import Row, can_descend
from cqdds._methods.task import NewPolicy, Task
from cqdds._problem.losses import RobustLoss
from cqdds._problem.space import Space

# The searches of the fit policy, under their names in `result.searches`.
_SEARCHES = (
    Row("descent", Descent),
    Row("pursuit", GuidedRestart),
    Row("final Jacobian", Descent),
)
# The most independent variables that are used.
_MOST_AXES = 3
# The bits of each coordinate in a Morton key, so that three fit in 64.
_BITS = 20


class Curve:
    """The data behind a fit's residuals. In `least_squares` none of it is known.

    Args:
        x: The independent variables, in any layout that has an entry for each point.
        y: The values.
        weights: What the residuals are multiplied by: a factor for each, or a matrix.
        unguessed: The indices of the parameters whose start is not the user's.

    Attributes:
        size: The number of residuals, or 0 if that is not known.
        places: The points' abscissae, as an array for each independent variable.
        has_guess: No parameter's start was made up for the user.
        ftol, xtol: The user's loose tolerances for a descent, as in SciPy, or 0.
    """

    ftol = xtol = 0.0
    tuning = FitTuning()._asdict()
    _appended = 0

    def __init__(
        self,
        x: Floats | None = None,
        y: Floats | None = None,
        weights: Floats | None = None,
        unguessed: Sequence[int] = (),
    ) -> None:
        self._unguessed, self._weights = unguessed, weights
        self.has_guess = not unguessed
        self._y = None if y is None or y.size < 2 else y.ravel()
        self.size = 0 if self._y is None else len(self._y)
        self.places = [] if x is None or y is None or y.size < 2 else _axes(x, y.shape)

    def append(self, count: int) -> None:
        """Add residuals that are not data, such as priors. They lie at the last point."""
        self._appended = count
        self.size += count if self.size else 0
        self.places = [np.append(axis, [axis[-1]] * count) for axis in self.places]

    def policy_for(self, task: Task, new_portfolio: NewPolicy | None) -> NewPolicy:
        return partial(FitPolicy, _SEARCHES, new_portfolio, can_descend(task))

    @property
    def path(self) -> NDArray[np.intp]:
        """An order of the points in which successive ones are mostly neighbours.

        With several independent variables it is the Morton order (Z curve), whose sort
        key interleaves the bits of the coordinates.
        """
        if len(self.places) == 1:
            return self.places[0].argsort(kind="stable")
        keys = np.zeros(len(self.places[0]), np.int64)
        # `spread` maps half a coordinate to its bits, spaced `_MOST_AXES` apart.
        halves = np.arange(2 ** (_BITS // 2))
        bits = np.arange(_BITS // 2)
        spread = ((halves[:, None] >> bits & 1) << _MOST_AXES * bits).sum(axis=1)
        for shift, axis in enumerate(self.places):
            cells = ((axis - axis.min()) / np.ptp(axis) * (2**_BITS - 1)).astype(np.int64)
            high, low = np.divmod(cells, len(halves))
            keys |= (spread[high] << _MOST_AXES * _BITS // 2 | spread[low]) << shift
        return keys.argsort(kind="stable")

    def guess(self, space: Space) -> Floats:
        """The first start, with 0 for what the user did not give."""
        guess = space.starts[0].copy() if len(space.starts) else np.zeros(space.dim)
        for j in self._unguessed:
            guess[j] = 0
        return guess

    def deviations(self, loss: RobustLoss | None) -> Floats | None:
        """The residuals of the best constant model: the mean, or the robust median."""
        deviations = self._deviations(loss)
        if deviations is None or not self._appended:
            return deviations
        return np.append(deviations, np.zeros(self._appended))

    def _deviations(self, loss: RobustLoss | None) -> Floats | None:
        y, weights = self._y, self._weights
        if y is None:
            return None
        if weights is None:
            return (np.add.reduce(y) / len(y) if loss is None else np.median(y)) - y
        weigh = np.dot if weights.ndim == 2 else np.multiply
        ones, values = weigh(weights, np.ones(len(y))), weigh(weights, y)
        level = ones @ values / (ones @ ones) if loss is None else np.median(y)
        deviations: Floats = level * ones - values
        return deviations


def _axes(x: Floats, shape: tuple[int, ...]) -> list[Floats]:
    """The independent variables that are finite and not constant, each as one row.

    `shape` is that of y. It matches the last axes of x, or the first if x is a table.
    """
    if x.shape == shape:
        rows = [x.ravel()]
    else:
        if x.shape[-len(shape) :] != shape and x.shape[: len(shape)] == shape:
            x = np.moveaxis(x.reshape(*shape, -1), -1, 0)
        size = math.prod(shape)
        table = x.reshape(-1, size)[:_MOST_AXES] if x.size % size == 0 else ()
        rows = [np.ascontiguousarray(row) for row in table]
    return [row for row in rows if 1e-290 < span_of(row) < 1e290]
