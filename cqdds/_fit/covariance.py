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
# Errors in J tilt an undetermined direction a little towards every parameter. They can
# give a parameter at most 1 / _CLEARANCE² of the variance that the determined directions
# give it. If it gets more than this multiple, it really moves, and is undetermined.
_DOMINANCE = 1.0
# The least relative error of a column, from rounding in the decomposition itself.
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
    solution: Solution,
    derivatives: Derivatives | None,
    plan: Plan,
    is_absolute: bool,
    weightless: int,
) -> None:
    """Fill in `optimality` and `errors`. `weightless` residuals do not count as data."""
    space, residuals = plan.space, solution.residuals
    size, dof = space.dim, len(residuals) - weightless - len(space.free)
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
        undetermined = tuple(free[linear.is_undetermined].tolist())
        dof += len(free) - int(linear.rank)
    if chi2 is not None and dof <= 0 and len(free):
        errors = unknown_errors(size, dof, MissingErrors.NO_DEGREES_OF_FREEDOM)
        return errors._replace(undetermined=undetermined)
    variance = 1.0 if chi2 is None else chi2 / max(1, dof)
    covariance = linear.covariance(variance) if inverse is None else inverse * variance
    axes = linear.axes * math.sqrt(variance) if inverse is None else None
    if len(free) < size:
        whole = np.zeros((size, size))
        whole[np.ix_(free, free)] = covariance
        covariance = whole
        axes = None if axes is None else axes @ np.eye(size)[free]
    return Errors(covariance, dof, undetermined, axes=axes)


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

    Each column is divided by its own absolute error, so that all are equally uncertain.
    The parameters' units then do not matter, and an inexact column does not mix with the
    exact ones and hide a direction that those determine only weakly. A direction is
    determined if its singular value stands clear of that uncertainty.

    Args:
        jacobian: One matrix, or without constraints a stack of them.
        errors: The relative errors of its columns.
        held: A row for the gradient of each equality constraint, or None.

    Attributes:
        rank: The number of determined directions.
        axes: A row for each direction: its semi-axis of the error ellipsoid, for
            residuals of variance 1, or zeros if it is not determined.
        is_undetermined: Whether each parameter moves along an undetermined direction.
    """

    def __init__(self, jacobian: Floats, errors: Floats, held: Floats | None) -> None:
        lengths = np.sqrt(np.einsum("...ij,...ij->...j", jacobian, jacobian))[
            ..., None, :
        ]
        scales = np.where(lengths > 0, lengths, 1.0)
        errors = np.clip(errors, _LEAST_ERROR, 1.0)
        is_tall = jacobian.ndim == 2 and len(jacobian) > _TALL
        factor = (_triangle(jacobian) if is_tall else jacobian) / scales
        # The columns of `basis` are allowed steps, in units of `scales`, whose effects
        # have an error of 1.
        basis = np.diag(1 / errors)
        if held is not None and len(held):
            basis = _null_space(held / scales)
            basis = basis @ np.linalg.inv(np.linalg.qr(errors[:, None] * basis, "r"))
        factor = factor @ basis
        *stack, rows, size = factor.shape
        if rows < size:
            factor = np.concatenate([factor, np.zeros((*stack, size - rows, size))], -2)
        _, values, directions = np.linalg.svd(factor, full_matrices=False)
        directions = directions @ basis.T
        floors = _CLEARANCE * (abs(directions) @ errors)
        is_known = (values > floors)[..., None]
        # An undetermined direction's semi-axis is at least this long.
        axes = directions / np.maximum(values, floors)[..., None]
        known, unknown = ((axes**2 * so).sum(axis=-2) for so in (is_known, ~is_known))
        self.rank = is_known.sum(axis=(-2, -1))
        self.axes: Floats = axes * is_known / scales
        self.is_undetermined = unknown > _DOMINANCE * known

    def covariance(self, variance: float) -> Floats:
        """For residuals of this variance. It is infinite for what is not determined."""
        covariance = self.axes.swapaxes(-1, -2) @ self.axes * variance
        unknown = self.is_undetermined
        return np.where(unknown[..., None] | unknown[..., None, :], np.inf, covariance)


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
    basis = directions[(values > 1e-8).sum() :].T
    # A parameter that the constraints fix must not move by their rounding errors.
    return np.where(abs(basis) > 1e-12, basis, 0.0)
