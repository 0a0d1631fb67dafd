cimport cython

from .shape cimport Shape


@cython.final
cdef class Quadratic:
    cdef Py_ssize_t dim, terms
    # The latest points, in the unit cube, and their costs. `added` counts all so far.
    cdef double[:, ::1] points
    cdef double[::1] costs
    cdef Py_ssize_t added

    # The fit's coordinates are the search's independent steps z.
    cdef Shape shape
    cdef const double[::1] centre, spreads
    cdef double[::1] coefficients, features, z, predictions
    cdef double[::1] normal, factor
    cdef Py_ssize_t[::1] order, spare

    cdef void add(self, const double* point, double cost) noexcept nogil
    cdef void fit(self) noexcept nogil
    cdef void expand(self, const double* point) noexcept nogil
    cdef double predict(self, const double* point) noexcept nogil
    cdef double agreement(self) noexcept nogil
    cdef bint find_bottom(self, double* z) noexcept nogil
