"""The feasibility of a point.

Each constraint has an excess e, which is positive if it is violated, and a tolerance t:

    constraint                e                          t
    c(x) <= 0                 c(x)                       0
    c(x) = 0                  |c(x)|                     the method's, or rounding error
    lower <= a.x <= upper     the distance outside       rounding error in a.x

A point's `maxcv` is max(0, e), and its `violation` is max(0, e - t), each over all
constraints. The point is feasible if its violation is zero.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State

import numpy as np

# The tolerance of a linear inequality, relative to the sum of |a_j x_j|.
cdef double INEQUALITY_ROUNDING = 1e-15
# The same for a linear equality. It is larger, since eliminating variables adds error.
cdef double EQUALITY_ROUNDING = 1e-11
# The least tolerance of a nonlinear equality, relative to its right-hand side.
cdef double LIMIT_ROUNDING = 1e-13


cdef struct Feasibility:
    double violation  # the largest excess beyond its tolerance; 0 for a feasible point
    double maxcv      # the largest excess


@cython.final
cdef class ConstraintChecker:
    # The values that the constraint functions returned, at the latest point and at the
    # incumbent. Each has a spare element, so that it has an address even if it is empty.
    cdef double[::1] values, best_values
    # In standard form, constraint i is c_i = signs[i] * (values[sources[i]] - limits[i]).
    cdef const Py_ssize_t[::1] sources
    cdef const double[::1] signs, limits
    cdef Py_ssize_t equalities  # the number of equalities, which come first

    # The linear constraints, lower <= matrix x <= upper.
    cdef const double[:, ::1] matrix
    cdef const double[::1] lower, upper
    # The typical sum of |a_j x_j| for a row that is an equality; -1 for any other row.
    cdef const double[::1] sizes

    def __init__(self, State state, columns, linear) -> None:
        """Take the `Columns` and the `Linear` that `cqdds._problem` has prepared."""
        self.values = np.zeros(columns.values + 1)
        self.best_values = state.reals("best.values", columns.values + 1)
        self.sources = columns.sources
        self.signs = columns.signs
        self.limits = columns.limits
        self.equalities = columns.equalities
        self.matrix, self.lower, self.upper, self.sizes = linear

    cdef void standardise(self, double* columns) noexcept nogil:
        """Write each c_i from `values`. NaN becomes +inf, and -inf becomes finite."""
        cdef Py_ssize_t i
        cdef double value
        for i in range(self.sources.shape[0]):
            value = self.signs[i] * (self.values[self.sources[i]] - self.limits[i])
            columns[i] = max(value, -1e300) if value < INFINITY else INFINITY

    cdef Feasibility check(
        self, const double* point, const double* columns, const double* tolerances
    ) noexcept nogil:
        """Return a point's feasibility, given its c_i and the equalities' tolerances."""
        cdef Feasibility result = Feasibility(0.0, 0.0)
        cdef double excess, allowed, value, terms
        cdef bint is_equality
        cdef Py_ssize_t i, j
        for i in range(self.sources.shape[0]):
            excess, allowed = columns[i], 0.0
            if i < self.equalities:
                excess = fabs(excess)
                allowed = max(LIMIT_ROUNDING * fabs(self.limits[i]), tolerances[i])
            add_excess(&result, excess, allowed)
        for i in range(self.matrix.shape[0]):
            value = terms = 0.0
            for j in range(self.matrix.shape[1]):
                value += self.matrix[i, j] * point[j]
                terms += fabs(self.matrix[i, j] * point[j])
            excess = max(self.lower[i] - value, value - self.upper[i])
            is_equality = self.sizes[i] >= 0
            if is_equality:
                allowed = EQUALITY_ROUNDING * (terms + self.sizes[i])
            else:
                allowed = INEQUALITY_ROUNDING * terms
            add_excess(&result, excess, allowed)
        return result


cdef inline void add_excess(
    Feasibility* result, double excess, double allowed
) noexcept nogil:
    """Include one constraint in the result. NaN counts as an infinite violation."""
    if not (excess < INFINITY and allowed < INFINITY):
        excess, allowed = INFINITY, 0.0
    result.maxcv = max(result.maxcv, excess)
    result.violation = max(result.violation, excess - allowed)
