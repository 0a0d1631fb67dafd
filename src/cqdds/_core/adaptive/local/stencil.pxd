cimport cython

from ..ground cimport Ground
from .chart cimport Chart


@cython.final
cdef class Stencil:
    cdef Ground ground
    cdef Chart chart
    cdef Py_ssize_t dim, width, most_sides

    # The caller writes these. A variable is probed if it is due.
    cdef Py_ssize_t[::1] is_due
    cdef double[::1] intervals  # a negative one prefers the lower side

    # The probes: the centre itself if it was nudged, then one or two for each variable.
    cdef Py_ssize_t sides, is_nudged, count
    cdef Py_ssize_t[::1] variables
    cdef double[::1] centre, offsets, heights
    cdef double[:, ::1] outcomes

    # What they show. The Jacobian has one row for each variable.
    cdef double[::1] gradient, bends
    cdef double[::1] signals  # the largest relative change of any value; NaN if unusable
    cdef double[:, ::1] jacobian

    cdef void lay_out(self, const double* base, Py_ssize_t sides) noexcept nogil
    cdef bint probes_again(
        self, const double* base, Py_ssize_t attempts, bint may_grow
    ) noexcept nogil
    cdef double room(self, Py_ssize_t j, double side) noexcept nogil
    cdef void write(self, Py_ssize_t probe, double* x) noexcept nogil
    cdef void observe(
        self, Py_ssize_t probe, double cost, const double* outcome
    ) noexcept nogil
    cdef void derive(self, double cost, const double* outcome) noexcept nogil
    cdef bint is_usable(self, Py_ssize_t probe) noexcept nogil
