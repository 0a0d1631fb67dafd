cimport cython

from .step cimport Step


@cython.final
cdef class Merit:
    cdef Step step  # None without constraints
    cdef Py_ssize_t first, count, equalities
    cdef double[::1] multipliers, penalties, scales
    cdef Py_ssize_t is_restoring  # only the violation counts

    cdef void reset(self) noexcept nogil
    cdef double of(self, double cost, const double* outcome) noexcept nogil
    cdef double term(self, Py_ssize_t i, double value) noexcept nogil
    cdef void adapt(self) noexcept nogil
    cdef double relief(self, const double* outcome, const double* step) noexcept nogil
