"""The cost of residuals r: sum(r_i^2) / 2, or sum(rho(r_i^2)) / 2 for a robust loss.

A robust loss is computed in Python. If it raises, the exception is deferred until the
driver's step is complete, and the result is NaN.
"""

cimport cython
from libc.math cimport NAN

from cqdds._core.inline.rows cimport dot, fill_row


@cython.final
cdef class Loss:
    def __init__(self, State state, robust) -> None:
        """`robust` has the `cost` and `weights` of cqdds._problem.losses.RobustLoss."""
        self.robust = robust
        self.held = state.held

    cdef double cost(self, const double* residuals, Py_ssize_t count) noexcept nogil:
        if self.robust is None:
            return 0.5 * dot(residuals, residuals, count)
        with gil:
            try:
                return self.robust.cost(copied(residuals, count))
            except BaseException as error:
                self.held.hold(error)
        return NAN

    cdef void weigh(
        self, const double* residuals, Py_ssize_t count, double* slopes, double* weights
    ) noexcept nogil:
        """Write the factors of a robust loss for each residual.

        The gradient of the cost is J^T (slopes * r). The Gauss-Newton model multiplies
        the rows of the Jacobian J by `weights`.
        """
        fill_row(slopes, NAN, count)
        with gil:
            try:
                pair = self.robust.weights(copied(residuals, count))
                try_copy(pair[0], slopes, count)
                try_copy(pair[1], weights, count)
            except BaseException as error:
                self.held.hold(error)
