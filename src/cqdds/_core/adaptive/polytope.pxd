cimport cython


@cython.final
cdef class Polytope:
    cdef Py_ssize_t dim, count
    cdef const double[:, ::1] rows  # rows · x <= limits
    cdef const double[::1] limits
    cdef const double[::1] anchor   # a point well inside
    cdef const double[::1] low, high, weights
    cdef const unsigned char[::1] is_integer, is_integer_row
    cdef bint has_integers
    cdef double[::1] margins, direction

    cdef double excess(self, const double* x) noexcept nogil
    cdef double repair(self, double* x) noexcept nogil
    cdef void draw_in(self, double* x, double share) noexcept nogil
    cdef double room(self, const double* x, Py_ssize_t j, double side) noexcept nogil
    cdef void deepen(self, double* x, const double* steps) noexcept nogil
    cdef bint sweep(self, double* x, bint moves_integers) noexcept nogil
    cdef void step_integers(self, double* x) noexcept nogil
    cdef double rounding(self, const double* x, Py_ssize_t i) noexcept nogil
