cimport cython


@cython.final
cdef class Variables:
    cdef const double[::1] low, high
    cdef const Py_ssize_t[::1] free, integers
    # Each dependent variable is its offset plus its row of slopes times the free ones.
    cdef const Py_ssize_t[::1] dependent
    cdef const double[::1] offsets
    cdef const double[:, ::1] slopes
    cdef const double[:, ::1] starts

    cdef void expand(self, const double* free, double* point) noexcept nogil
