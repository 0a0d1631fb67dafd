cimport cython


@cython.final
cdef class Survey:
    cdef double length, spent  # in evaluations
    cdef double spread         # the root mean square that the spreads are held at
    cdef double[::1] mean      # of the centres so far
    cdef double mean_weight

    cdef void begin(self, double length, double spread) noexcept nogil
    cdef double observe(
        self, double* centre, const double* spreads, Py_ssize_t count
    ) noexcept nogil

    cdef inline bint is_under_way(self) noexcept nogil:
        return self.spent < self.length
