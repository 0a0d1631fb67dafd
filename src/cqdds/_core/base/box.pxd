cimport cython

from .stream cimport Stream


@cython.final
cdef class Box:
    cdef Py_ssize_t dim
    cdef const double[::1] low, high, width

    cdef void clip(self, double* point) noexcept nogil
    cdef void stretch(self, const double* u, double* point) noexcept nogil

    cdef inline void scatter(self, double* point, Stream stream) noexcept nogil:
        """Draw a uniform point."""
        self.stretch(stream.take(self.dim), point)
