"""The parameters' covariance, s² (JᵀJ)⁻¹, from the Jacobian J at the solution.

s² is 1 if sigma is absolute, and otherwise chi-square over the degrees of freedom. A
well-conditioned J goes to `inverse_gram`. Any other gets a singular value decomposition,
which also shows the parameters that the data does not determine.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.fitting import inverse_gram
from cqdds._engine.plan import Plan
from cqdds._fit.solution import Errors, MissingErrors, Optimality, Solution
from cqdds._problem.space import Space

# A direction is determined if its singular value exceeds its error by this factor.
_CLEARANCE = 3.0
# Errors in J tilt an undetermined direction a little towards every parameter. So a
# parameter is undetermined only if such directions give it this many times the variance
# that the others do.
_DOMINANCE = 100.0
# The error of a singular value from rounding alone.
_LEAST_ERROR = 1e-15
# With more rows, it pays to reduce J to a triangle before its decomposition.
_TALL = 2_000
# A parameter is at a bound if their distance is under this fraction of its value,
_AT_BOUND = 1e-10
# or this fraction of its start, which serves for a bound of zero.
_AT_ZERO = 1e-15


class Derivatives(NamedTuple):
    """A column for each parameter: zeros if it is fixed, an integer or eliminated."""

    jacobian: Floats  # of the residuals, before any loss
    errors: Floats  # the relative error of each column
    equalities: Floats  # the Jacobian of the nonlinear equality constraints


def add_errors(
    solution: Solution, derivatives: Derivatives | None, plan: Plan, is_absolute: bool
) -> None:
    """Fill in the solution's `optimality` and `errors`."""
    space, residuals = plan.space, solution.residuals
    size, dof = space.dim, len(residuals) - len(space.free)
    # Only the free parameters that are not integers have errors.
    free = (
        space.free[~space.is_integer[space.free]] if len(space.integers) else space.free
    )
    active = _active_bounds(solution.values, space)
    if derivatives is None and not len(free):
        blank = np.zeros((len(residuals), size))
        derivatives = Derivatives(blank, np.zeros(size), blank[:0])
    if derivatives is None or not solution.cost < math.inf:
        jacobian, gradient = (
            np.full((len(residuals), size), np.nan),
            np.full(size, np.nan),
        )
        solution.optimality = Optimality(jacobian, gradient, math.nan, active, njev=0)
        solution.errors = unknown_errors(size, dof, MissingErrors.NO_JACOBIAN)
        return

    jacobian = derivatives.jacobian
    if plan.loss is not None:
        slopes, factors = plan.loss.weights(residuals)
        jacobian, residuals = jacobian * factors[:, None], residuals * slopes / factors
    gradient = residuals.dot(jacobian)
    largest = _projected_gradient_norm(gradient, active, free)
    solution.optimality = Optimality(jacobian, gradient, largest, active, njev=1)
    if not largest < math.inf:
        solution.errors = unknown_errors(size, dof, MissingErrors.JACOBIAN_NOT_FINITE)
        return

    held = None
    if plan.constraints is not None:
        linear = plan.constraints.linear
        # A `size` of 0 or more marks a row that the driver treats as an equality.
        rows = linear.matrix[(linear.lower == linear.upper) | (linear.sizes >= 0)]
        held = np.vstack([rows, derivatives.equalities])[:, free]
    chi2 = None if is_absolute else solution.chi2
    solution.errors = _errors(jacobian, derivatives.errors, free, held, dof, chi2)


def unknown_errors(size: int, dof: int, reason: MissingErrors) -> Errors:
    return Errors(np.full((size, size), np.inf), dof, missing=reason)


def _errors(
    jacobian: Floats,
    column_errors: Floats,
    free: NDArray[np.intp],
    held: Floats | None,
    dof: int,
    chi2: float | None,
) -> Errors:
    """`held` is as in `Linearisation`, and `chi2` is None if sigma is absolute."""
    size = jacobian.shape[1]
    if len(free) < size:
        jacobian, column_errors = jacobian[:, free], column_errors[free]
    is_unconstrained = held is None or not len(free)
    inverse = inverse_gram(jacobian, column_errors) if is_unconstrained else None
    undetermined: tuple[int, ...] = ()
    if inverse is None:
        linear = Linearisation(jacobian, column_errors, held)
        undetermined = tuple(free[linear.undetermined()].tolist())
        dof += len(free) - linear.rank
    if chi2 is not None and dof <= 0 and len(free):
        errors = unknown_errors(size, dof, MissingErrors.NO_DEGREES_OF_FREEDOM)
        return errors._replace(undetermined=undetermined)
    variance = 1.0 if chi2 is None else chi2 / max(1, dof)
    covariance = linear.covariance(variance) if inverse is None else inverse * variance
    if len(free) < size:
        whole = np.zeros((size, size))
        whole[np.ix_(free, free)] = covariance
        covariance = whole
    return Errors(covariance, dof, undetermined)


def _active_bounds(x: Floats, space: Space) -> NDArray[np.int_]:
    """SciPy's `active_mask`: -1 at a lower bound, 1 at an upper one, and otherwise 0."""
    start = space.starts[0].tolist() if len(space.starts) else [0.0] * len(x)
    lows, highs = space.low.tolist(), space.high.tolist()
    return np.array(list(map(_active_side, x.tolist(), start, lows, highs)))


def _active_side(x: float, start: float, low: float, high: float) -> int:
    tolerance = max(_AT_BOUND * abs(x), _AT_ZERO * abs(start))
    if x - low <= tolerance:
        return -1
    return 1 if high - x <= tolerance else 0


def _projected_gradient_norm(
    gradient: Floats, active: NDArray[np.int_], free: NDArray[np.intp]
) -> float:
    """The largest slope that no bound holds back, or NaN if any is NaN."""
    slopes, sides = gradient.tolist(), active.tolist()
    sizes = [abs(slopes[j]) for j in free.tolist() if not sides[j] * slopes[j] < 0]
    return math.nan if math.isnan(sum(sizes)) else max(sizes, default=0.0)


class Linearisation:
    """The SVD of a Jacobian, in the directions that the equality constraints allow.

    `errors` are the relative errors of the columns of `jacobian`. Each row of `held` is
    the gradient of an equality constraint. The columns are scaled to unit length,
    so that the parameters' units do not decide which of them count as determined.
    """

    def __init__(self, jacobian: Floats, errors: Floats, held: Floats | None) -> None:
        lengths = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
        # A column that is zero, or mostly error, is treated as zero.
        is_seen = (lengths > 0) & (_CLEARANCE * errors < 1)
        self.scales = np.where(is_seen, lengths, 1.0)
        factor = _triangle(jacobian) if len(jacobian) > _TALL else jacobian
        factor = factor * (is_seen / self.scales)
        basis = None
        if held is not None and len(held):
            basis = _null_space(held / self.scales)
            factor = factor @ basis
        rows, size = factor.shape
        _, values, directions = np.linalg.svd(factor, full_matrices=rows < size)
        if rows < size:
            values = np.append(values, np.zeros(size - rows))
        self._directions = directions if basis is None else directions @ basis.T
        # A singular value is about as uncertain as the columns that it combines.
        noise = abs(self._directions) @ (errors * is_seen)
        floors = _CLEARANCE * np.maximum(noise, _LEAST_ERROR)
        self._is_known = values > floors
        # The semi-axes of the error ellipsoid. An unknown one is at least this long.
        self._axes = self._directions / np.maximum(values, floors)[:, None]
        self.rank = int(self._is_known.sum())

    def covariance(self, variance: float) -> Floats:
        """For residuals of this variance. It is infinite for what is not determined."""
        known = self._axes[self._is_known] / self.scales
        covariance: Floats = known.T @ known * variance
        if len(unknown := self.undetermined()):
            covariance[unknown] = covariance[:, unknown] = np.inf
        return covariance

    def undetermined(self) -> list[int]:
        """The indices of the columns whose parameters are not determined."""
        if self.rank == len(self._axes):
            return []
        squares = self._axes**2
        known, unknown = self._is_known @ squares, ~self._is_known @ squares
        is_moved = abs(self._directions[~self._is_known]).max(axis=0) > 1e-12
        return np.flatnonzero(is_moved & (unknown > _DOMINANCE * known)).tolist()


def _triangle(matrix: Floats) -> Floats:
    """The R of its QR factors, from blocks that fit the cache, and without a copy."""
    rows = max(_TALL, 20 * matrix.shape[1])
    blocks = (matrix[first : first + rows] for first in range(0, len(matrix), rows))
    triangles = np.vstack([np.linalg.qr(block, "r") for block in blocks])
    return np.asarray(np.linalg.qr(triangles, "r"))


def _null_space(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1))
    # The rows may come from differences, and are then good to about this.
    basis: Floats = directions[(values > 1e-8).sum() :].T
    return basis
