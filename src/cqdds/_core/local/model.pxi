"""The interface of a model: a quadratic about the iterate, whose minimum is the step.

    m(p) = f + gᵀ p + pᵀ B p / 2

B approximates the Hessian of the cost, or with constraints that of the Lagrangian. Each
time that derivatives are ready, the descent calls `linearise`, and then `reset` if the
model is new or `update` if the iterate has moved. After that `gradient` holds g and
`curvatures` the diagonal of B. It may then call `solve` several times, with ever smaller
radii. The other methods refer to the latest solve.
"""

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.local cimport Derivatives, Point, Subproblem


cdef class Model:
    def __init__(
        self, State state, Derivatives derivatives, Subproblem subproblem
    ) -> None:
        self.derivatives = derivatives
        self.subproblem = subproblem
        self.scaling = derivatives.scaling
        self.dim = derivatives.dim
        self.gradient = state.row("model.gradient", self.dim)
        self.curvatures = state.row("model.curvatures", self.dim)
        state.real("model.jacobian_error", &self.jacobian_error, 0)

    cdef void linearise(self, Point at) noexcept nogil:
        """Read the new derivatives at the iterate."""
        copy_row(&self.gradient[0], &self.derivatives.gradient[0], self.dim)

    cdef void reset(self, Point at) noexcept nogil:
        """Set B from the current derivatives alone."""

    cdef void update(self, const double* step, double* gradient_change) noexcept nogil:
        """Update B toward B step = gradient_change, which may be overwritten."""

    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil:
        """Write the step that minimises m within the radius. Return False on failure."""
        return False

    cdef bint solve_corrected(
        self, Point trial, const double* trial_step, double* step
    ) noexcept nogil:
        """Solve again with the same B, using the outcome of a trial at x + trial_step.

        The caller has already linearised the constraints through that trial.
        """
        return False

    cdef double decrease(self, const double* step) noexcept nogil:
        """m(0) - m(step)."""
        return 0.0

    cdef double remaining_decrease(self, double predicted) noexcept nogil:
        """The decrease down to the minimum, given that predicted for the latest step."""
        return predicted
