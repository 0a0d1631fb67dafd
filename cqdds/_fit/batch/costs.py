"""The likelihood of a block's curves, as costs, residuals and weights for the descents.

A cost is half of chi-square: a sum of squares, a robust loss, or the Poisson deviance. In
each case the residuals r and the weights w are such that, with J = w times the model's
derivatives, Jᵀ r is the gradient of the cost and JᵀJ approximates its Hessian. A missing
point has a weight of zero.
"""

from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import likelihood
from cqdds._fit.batch.stack import Block, Indices, points_of
from cqdds._fit.data import Data, Mask
from cqdds._fit.flat import parts_of
from cqdds._problem.losses import RobustLoss

# The least slope of a robust loss, since residuals are divided by its square root.
_MIN_SLOPE = 1e-300
# A count's variance is taken to be at least this share of the count, in its residual.
_MIN_VARIANCE_SHARE = 1e-9


class Costs:
    """`rows` are indices of curves in the block, and `curves` the model's values there.

    Attributes:
        y: The data, with real and imaginary parts side by side, and with the curve's
            mean in place of a missing point.
        points: How many residuals each curve has.
        data: `y` and the weights, which have a row for each curve or one for all.
        is_traceable: `terms` calls no function of the user's.
    """

    def __init__(
        self,
        block: Block,
        shared: Data,
        is_poisson: bool,
        loss: RobustLoss | None,
    ) -> None:
        self._is_poisson = is_poisson
        self.loss = loss
        y, is_missing = block.y, block.is_missing
        weights = shared.weights if block.weights is None else block.weights
        weights = np.atleast_2d(np.ones(y.shape[1]) if weights is None else weights)
        self.points = points_of(block, shared)
        self.has_gaps = bool(is_missing.any())
        if self.has_gaps:
            weights = weights * ~is_missing
            y = np.where(
                is_missing, (y.sum(axis=1) / (~is_missing).sum(axis=1))[:, None], y
            )
        if np.iscomplexobj(y):
            y, weights = parts_of(y), np.tile(weights, 2)
            self.points = 2 * self.points
        self.y, self._weights = y, weights
        self.is_weighted = bool((weights != 1).any())
        self.data = y, weights
        self.is_least_squares = loss is None and not is_poisson
        self.is_traceable = loss is None or loss.is_named

    def weights(self, rows: Indices) -> Floats:
        """A row for each of these curves, or one row if all have the same."""
        return self._weights if len(self._weights) == 1 else self._weights[rows]

    def at(
        self, rows: Indices, curves: Floats, is_near_minimum: bool | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The costs, residuals and weights. See `terms`."""
        y, weights = self.y.take(rows, axis=0), self.weights(rows)
        terms, residuals, factors = self.terms(curves, y, weights, is_near_minimum)
        if terms is None:
            totals = np.einsum("ij,ij->i", residuals, residuals)
        else:
            totals = terms.sum(axis=1)
        return 0.5 * totals, residuals, factors if np.ndim(factors) else weights

    def terms(
        self, curves: Any, y: Any, weights: Any, is_near_minimum: bool | None = None
    ) -> tuple[Any, Any, Any]:
        """Twice each point's cost, or None if that is r², with its residual and weight.

        These formulas are elementwise, since they are also traced onto tapes.

        A robust loss is folded into the residuals and weights unless `is_near_minimum` is
        None. Far from the minimum, the weights are those of iteratively reweighted least
        squares, which is safe anywhere. Near it they include the curvature of the loss,
        which the standard errors need.
        """
        curves = self.without_gaps(curves, y, weights)
        weights = weights if self.is_weighted else 1.0
        if self._is_poisson:
            return _poisson_terms(curves, y, weights, self.y.shape[1])
        residuals = (curves - y) * weights if self.is_weighted else curves - y
        if self.loss is None:
            return None, residuals, weights
        terms = self.loss.terms(residuals)
        if is_near_minimum is None:
            return terms, residuals, weights
        slopes, factors = self.loss.weights(residuals)
        if not is_near_minimum:
            factors = np.sqrt(np.maximum(slopes, _MIN_SLOPE))
        return terms, residuals * slopes / factors, weights * factors

    def without_gaps(self, values: Any, fill: Any, weights: Any) -> Any:
        """With `fill` at the missing points, where the model may be NaN."""
        return np.where(weights == 0, fill, values) if self.has_gaps else values

    def expects_no_count(self, rows: Indices, curves: Floats) -> Mask:
        """For counts, the bins whose expectations are below their floors."""
        floors = likelihood.variance_floors(self.y[rows], self.y.shape[1])
        return np.asarray((curves < floors) & (self.weights(rows) != 0))

    def levels(self) -> Floats:
        """Each curve's best constant, as a column."""
        if self.loss is not None:
            return np.asarray(np.median(self.y, axis=1, keepdims=True))
        squares = self._weights**2
        levels: Floats = np.einsum("ij,ij->i", self.y, squares) / squares.sum(axis=1)
        return levels[:, None]


def _poisson_terms(curves: Any, y: Any, weights: Any, bins: int) -> tuple[Any, Any, Any]:
    # The variance of a count is kept above a floor, so that the deviance stays finite.
    # That lowers the deviance of each empty bin by its floor.
    floors = likelihood.variance_floors(y, bins)
    terms = likelihood.deviances(curves, y, floors) * weights + floors * (y == 0)
    weights = weights * likelihood.fisher_weights(curves, floors)
    # Far in a tail the residual is huge and its row of J tiny, which loses all digits.
    # Moving a factor from one to the other keeps the gradient.
    least = _MIN_VARIANCE_SHARE * y
    factors = np.sqrt(np.where((floors < curves) & (curves < least), least / curves, 1.0))
    return terms, (curves - y) * weights / factors, weights * factors
