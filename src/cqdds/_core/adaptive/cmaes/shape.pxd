cdef class Shape:
    cdef Py_ssize_t dim, width
    cdef double thinnest  # roughly the shortest axis, where 1 is a sphere's

    cdef void reset(self) noexcept nogil
    cdef void apply(self, const double* z, double* y) noexcept nogil
    cdef void undo(self, double* y) noexcept nogil
    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* shift, double* spreads,
    ) noexcept nogil
