"""The box low <= x <= high that a method searches. Its limits are always finite."""

cimport cython

from cqdds._core.inline.maths cimport clamp


@cython.final
cdef class Box:
    def __init__(self, low, high) -> None:
        self.dim, self.low, self.high, self.width = len(low), low, high, high - low

    cdef void clip(self, double* point) noexcept nogil:
        """Project a point onto the box, in place."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            point[j] = clamp(point[j], self.low[j], self.high[j])

    cdef void stretch(self, const double* u, double* point) noexcept nogil:
        """Map a point of the unit cube into the box."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            point[j] = self.low[j] + u[j] * self.width[j]
