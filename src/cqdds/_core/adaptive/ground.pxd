cimport cython

from ..base.stream cimport Stream
from .polytope cimport Polytope


@cython.final
cdef class Ground:
    cdef Py_ssize_t dim
    cdef Stream stream
    cdef const double[::1] low, high  # an open side has a very distant limit
    cdef const unsigned char[::1] is_integer
    cdef unsigned char[::1] is_loose  # its bounds say nothing of its size
    cdef bint has_integers, has_reals, has_loose
    cdef const double[:, ::1] starts
    cdef double[::1] usual_sizes
    cdef Polytope polytope            # None without linear inequalities

    cdef double settle(self, double* x) noexcept nogil
    cdef void draw(self, double* x, bint by_decade) noexcept nogil
    cdef void draw_near(
        self, double* x, const double* guess, double reach
    ) noexcept nogil
    cdef double vary(self, Py_ssize_t j, double guess, double reach) noexcept nogil
    cdef double draw_one(self, Py_ssize_t j, bint by_decade, double shift) noexcept nogil
    cdef void frame(
        self, const double* centre, bint is_close, double* low, double* width
    ) noexcept nogil
    cdef double size_at(self, Py_ssize_t j, double x) noexcept nogil
    cdef double distance(self, const double* x, const double* y) noexcept nogil
