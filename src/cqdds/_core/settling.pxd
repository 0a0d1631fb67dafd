cimport cython


@cython.final
cdef class Settling:
    cdef Py_ssize_t dim
    cdef double slack  # lengthens every wait
    cdef double record, patience, best_median, recent_range, least_extent
    cdef Py_ssize_t generation, improved_at, flat_points
    cdef Py_ssize_t has_converged

    cdef void reset(self, double record, double luck) noexcept nogil
    cdef bint is_over(
        self, Py_ssize_t size, double lowest, double median, double extent, bint improved
    ) noexcept nogil
