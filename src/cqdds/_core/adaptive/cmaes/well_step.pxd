cimport cython

from ...base.stream cimport Stream


@cython.final
cdef class WellStep:
    cdef const double[::1] quantiles  # empty for Gaussian steps

    cdef void draw(self, double* z, Py_ssize_t dim, Stream stream) noexcept nogil
