cimport cython


cdef struct Verdict:
    double violation  # beyond the tolerances; 0 for a feasible point
    double maxcv


@cython.final
cdef class Limits:
    cdef double[::1] values, best_values  # as the constraints' functions gave them
    cdef const Py_ssize_t[::1] sources
    cdef const double[::1] signs, limits
    cdef Py_ssize_t equalities

    cdef const double[:, ::1] matrix
    cdef const double[::1] lower, upper, sizes

    cdef void convert(self, double* columns) noexcept nogil
    cdef Verdict judge(
        self, const double* point, const double* columns, const double* tolerances
    ) noexcept nogil
