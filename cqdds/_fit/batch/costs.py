"""The likelihood of a block's curves, as costs, residuals and weights for the descents.

A cost is half of chi-square: a sum of squares, a robust loss, or the Poisson deviance. In
each case the residuals r and the weights w are such that, with J = w times the model's
derivatives, Jᵀ r is the gradient of the cost and JᵀJ approximates its Hessian. A missing
point has a weight of zero.
"""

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
        self._has_gaps = bool(is_missing.any())
        if self._has_gaps:
            weights = weights * ~is_missing
            y = np.where(
                is_missing, (y.sum(axis=1) / (~is_missing).sum(axis=1))[:, None], y
            )
        if np.iscomplexobj(y):
            y, weights = parts_of(y), np.tile(weights, 2)
            self.points = 2 * self.points
        self.y, self._weights = y, weights
        self._is_weighted = bool((weights != 1).any())
        if is_poisson:
            # The variance of a count is kept above a floor, so that the deviance stays
            # finite. That lowers the deviance of each empty bin by its floor.
            self._floors = likelihood.variance_floors(y, y.shape[1])
            self._floor_corrections = 0.5 * (self._floors * (y == 0)).sum(axis=1)

    def weights(self, rows: Indices) -> Floats:
        """A row for each of these curves, or one row if all have the same."""
        return self._weights if len(self._weights) == 1 else self._weights[rows]

    def at(self, rows: Indices, curves: Floats) -> tuple[Floats, Floats, Floats]:
        """The costs, residuals and weights. A robust loss affects only the costs."""
        y, weights = self.y.take(rows, axis=0), self.weights(rows)
        if self._has_gaps:  # the model may be NaN at a missing point
            curves = np.where(weights == 0, y, curves)
        if self._is_poisson:
            floors = self._floors[rows]
            curves = np.broadcast_to(curves, y.shape)
            deviances = likelihood.deviances(curves, y, floors)
            costs = 0.5 * np.einsum("ij,ij->i", deviances, weights)
            costs += self._floor_corrections[rows]
            weights = weights * likelihood.fisher_weights(curves, floors)
            residuals = (curves - y) * weights
            # Far in a tail the residual is huge and its row of J tiny, which loses all
            # digits. Moving a factor from one to the other keeps the gradient.
            if (is_far := (floors < curves) & (curves < _MIN_VARIANCE_SHARE * y)).any():
                factors = np.where(is_far, np.sqrt(_MIN_VARIANCE_SHARE * y / curves), 1.0)
                return costs, residuals / factors, weights * factors
            return costs, residuals, weights
        residuals = np.subtract(curves, y, out=y)
        if self._is_weighted:
            residuals *= weights
        if self.loss is not None:
            return self.loss.costs(residuals), residuals, weights
        return 0.5 * np.einsum("ij,ij->i", residuals, residuals), residuals, weights

    def linearised(
        self, rows: Indices, curves: Floats, is_near_minimum: bool
    ) -> tuple[Floats, Floats, Floats]:
        """The same as `at`, with a robust loss folded into the residuals and weights.

        Far from the minimum, the weights are those of iteratively reweighted least
        squares, which is safe anywhere. Near it they include the curvature of the loss,
        which the standard errors need.
        """
        costs, residuals, weights = self.at(rows, curves)
        if self.loss is None:
            return costs, residuals, weights
        slopes, factors = self.loss.weights(residuals)
        if not is_near_minimum:
            factors = np.sqrt(np.maximum(slopes, _MIN_SLOPE))
        return costs, residuals * slopes / factors, weights * factors

    def expects_no_count(self, rows: Indices, curves: Floats) -> Mask:
        """For counts, the bins whose expectations are below their floors."""
        return np.asarray((curves < self._floors[rows]) & (self.weights(rows) != 0))

    def levels(self) -> Floats:
        """Each curve's best constant, as a column."""
        if self.loss is not None:
            return np.asarray(np.median(self.y, axis=1, keepdims=True))
        squares = self._weights**2
        levels: Floats = np.einsum("ij,ij->i", self.y, squares) / squares.sum(axis=1)
        return levels[:, None]

    def variations(self, levels: Floats) -> Floats:
        """Each curve's cost for the best constant, against which its fits are judged.

        That is 0 for constant data, which takes the cost of an error of its own size.
        """
        costs = self.at(np.arange(len(self.y)), levels)[0]
        if len(constant := np.flatnonzero((self.y == self.y[:, :1]).all(axis=1))):
            wrong = np.where(self.y[constant, :1] == 0, 1.0, 2 * self.y[constant, :1])
            costs[constant] = self.at(constant, wrong)[0]
        return costs
