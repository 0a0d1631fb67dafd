"""The likelihood of a block's curves, in the terms that a descent needs."""

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import likelihood
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.data import parts_of
from cqdds._problem.losses import RobustLoss


class Costs:
    """Each method takes the model's values for the curves in `rows`.

    Attributes:
        y: The data in real numbers, with a curve's mean where a point is missing.
        points: How many residuals each curve has.
    """

    def __init__(
        self,
        block: Block,
        shared_weights: Floats | None,
        is_poisson: bool,
        loss: RobustLoss | None,
    ) -> None:
        self._is_poisson, self.loss = is_poisson, loss
        y, is_missing = block.y, block.is_missing
        weights = shared_weights if block.weights is None else block.weights
        weights = np.atleast_2d(np.ones(y.shape[1]) if weights is None else weights)
        self.points = (~is_missing).sum(axis=1)
        self._has_gaps = bool(is_missing.any())
        if self._has_gaps:
            weights = weights * ~is_missing
            y = np.where(is_missing, (y.sum(axis=1) / self.points)[:, None], y)
        if np.iscomplexobj(y):
            y, weights, self.points = parts_of(y), np.tile(weights, 2), 2 * self.points
        self.y, self._weights = y, weights
        self._is_weighted = bool((weights != 1).any())
        if is_poisson:
            self._floors = likelihood.variance_floors(y, y.shape[1])
            self._shortfalls = 0.5 * (self._floors * (y == 0)).sum(axis=1)

    def weights(self, rows: Indices) -> Floats:
        return self._weights if len(self._weights) == 1 else self._weights[rows]

    def at(self, rows: Indices, curves: Floats) -> tuple[Floats, Floats, Floats]:
        """Half of chi-square; the residuals; and what multiplies the model in those."""
        y, weights = self.y.take(rows, axis=0), self.weights(rows)
        if self._has_gaps:
            curves = np.where(weights == 0, y, curves)
        if self._is_poisson:
            floors = self._floors[rows]
            curves = np.broadcast_to(curves, y.shape)
            deviances = likelihood.deviances(curves, y, floors)
            costs = 0.5 * np.einsum("ij,ij->i", deviances, weights)
            costs += self._shortfalls[rows]
            weights = weights * likelihood.fisher_weights(curves, floors)
            return costs, (curves - y) * weights, weights
        residuals = np.subtract(curves, y, out=y)
        if self._is_weighted:
            residuals *= weights
        if self.loss is not None:
            return self.loss.costs(residuals), residuals, weights
        return 0.5 * np.einsum("ij,ij->i", residuals, residuals), residuals, weights

    def linearised(
        self, rows: Indices, curves: Floats, is_near: bool
    ) -> tuple[Floats, Floats, Floats]:
        """The same, with a robust loss folded in. Its own curvature, which the errors
        need, is safe only near the minimum; plain reweighting is safe anywhere."""
        costs, residuals, weights = self.at(rows, curves)
        if self.loss is None:
            return costs, residuals, weights
        slopes, factors = self.loss.weights(residuals)
        if not is_near:
            factors = np.sqrt(np.maximum(slopes, 1e-300))
        return costs, residuals * slopes / factors, weights * factors

    def variations(self) -> Floats:
        """The cost of the best level line. Data that is level is measured by its size."""
        rows, squares = np.arange(len(self.y)), self._weights**2
        if self.loss is None:
            levels = np.einsum("ij,ij->i", self.y, squares) / squares.sum(axis=1)
        else:
            levels = np.median(self.y, axis=1)
        costs = self.at(rows, levels[:, None])[0]
        if len(level := np.flatnonzero((self.y == self.y[:, :1]).all(axis=1))):
            sizes = np.where(self.y[level, :1] == 0, 1.0, 2 * self.y[level, :1])
            costs[level] = self.at(level, sizes)[0]
        return costs
