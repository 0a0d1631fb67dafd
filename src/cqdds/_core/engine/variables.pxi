"""The map from a method's free variables to the point that the objective receives.

Fixed variables take the value of their bounds, and integer variables are rounded. A
variable that was eliminated by a linear equality is offset + slopes . free, clipped to
its bounds.
"""

cimport cython
from libc.math cimport fabs, rint

from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row, dot

import numpy as np

# The rounding error of a dependent variable, relative to the sum of its terms' sizes.
cdef double SUM_ROUNDING = 3e-15


@cython.final
cdef class Variables:
    cdef const double[::1] low, high  # the bounds of all the variables
    cdef const double[:, ::1] starts  # the rows of x0
    # The indices of the variables of each kind.
    cdef const Py_ssize_t[::1] free, integers, dependent
    cdef const unsigned char[::1] is_integer
    # One offset, and one row of slopes, for each dependent variable.
    cdef const double[::1] offsets
    cdef const double[:, ::1] slopes

    def __init__(self, space, reduction) -> None:
        self.low, self.high = space.low, space.high
        self.starts = space.starts
        self.integers, self.is_integer = space.integers, space.is_integer.view(np.uint8)
        self.free = reduction.free
        self.dependent = reduction.dependent
        self.offsets, self.slopes = reduction.offsets, reduction.slopes

    def expanded(self, const double[:, ::1] rows):
        """Return the full point for each row of free variables."""
        result = np.empty((rows.shape[0], self.low.shape[0]))
        cdef double[:, ::1] points = result
        cdef Py_ssize_t row
        for row in range(rows.shape[0]):
            self.expand(&rows[row, 0], &points[row, 0])
        return result

    cdef void expand(self, const double* free, double* point) noexcept nogil:
        cdef Py_ssize_t i, j, count = self.free.shape[0]
        copy_row(point, &self.low[0], self.low.shape[0])
        for i in range(count):
            point[self.free[i]] = free[i]
        for i in range(self.integers.shape[0]):
            j = self.integers[i]
            # Adding zero turns -0.0 into 0.0.
            point[j] = 0.0 + clamp(rint(point[j]), self.low[j], self.high[j])
        for i in range(self.dependent.shape[0]):
            point[self.dependent[i]] = self.dependent_value(i, free)

    cdef void pull_back(self, const double* gradient, double* result) noexcept nogil:
        """Write a gradient with respect to the free variables, by the chain rule.

        A method holds the integer variables constant, so their elements are 0.
        """
        cdef Py_ssize_t i, k, count = self.free.shape[0]
        for k in range(count):
            result[k] = gradient[self.free[k]]
        for i in range(self.dependent.shape[0]):
            for k in range(count):
                result[k] += self.slopes[i, k] * gradient[self.dependent[i]]
        if self.integers.shape[0]:
            for k in range(count):
                if self.is_integer[self.free[k]]:
                    result[k] = 0.0

    cdef double dependent_value(self, Py_ssize_t i, const double* free) noexcept nogil:
        """Return dependent variable i, exactly on a bound if within rounding of it.

        A constraint such as x <= 0 could otherwise never be met by x = 1 - sum(others).
        """
        cdef Py_ssize_t k, j = self.dependent[i], count = self.free.shape[0]
        cdef double value = self.offsets[i] + dot(&self.slopes[i, 0], free, count)
        cdef double terms = fabs(self.offsets[i])
        for k in range(count):
            terms += fabs(self.slopes[i, k] * free[k])
        if value < self.low[j] + SUM_ROUNDING * terms:
            return self.low[j]
        if value > self.high[j] - SUM_ROUNDING * terms:
            return self.high[j]
        return clamp(value, self.low[j], self.high[j])
