cimport cython


@cython.final
cdef class Projection:
    cdef Py_ssize_t dim

    # The caller writes these: lower <= normals · y <= upper, one row for each limit.
    cdef double[:, ::1] normals
    cdef double[::1] lower, upper
    # After a solve: y - y₀ + normalsᵀ multipliers = 0.
    cdef double[::1] multipliers

    cdef double[::1] lengths, sides, along, pull, rest
    cdef Py_ssize_t count           # of the active rows
    cdef Py_ssize_t[::1] active
    cdef double[:, ::1] basis, triangle  # the active normals are triangle · basis

    cdef bint solve(self, double* y, Py_ssize_t rows) noexcept nogil
    cdef Py_ssize_t most_violated(self, const double* y, Py_ssize_t rows) noexcept nogil
    cdef double excess(self, const double* y, Py_ssize_t row) noexcept nogil
    cdef bint enforce(self, double* y, Py_ssize_t row) noexcept nogil
    cdef double split(self, Py_ssize_t row) noexcept nogil
    cdef void append(self, Py_ssize_t row, double length_2) noexcept nogil
    cdef void drop(self, Py_ssize_t place) noexcept nogil
    cdef void refine(self, double* y) noexcept nogil
