cimport cython

from .phase cimport Phase


@cython.final
cdef class LinePhase(Phase):
    cdef double[::1] base     # every line passes through this point
    cdef double[::1] leaders  # the best place on each line
    cdef double[::1] lowest   # and its cost
    cdef double base_cost, budget

    # Each line's samples, in order of place.
    cdef double[:, ::1] places, heights
    cdef Py_ssize_t samples   # on each line whose turn has not come in this round
    cdef Py_ssize_t first     # the batch's first line
    cdef Py_ssize_t improved_at

    cdef void begin(self, const double* base, double budget) noexcept nogil
    cdef bint is_separable(self) noexcept nogil
    cdef double next_place(self, Py_ssize_t line) noexcept nogil
    cdef double likeliest_dip(self, Py_ssize_t line, double goal) noexcept nogil
    cdef double easiest_gap(self, Py_ssize_t line, double goal) noexcept nogil
    cdef void insert(self, Py_ssize_t line, double place, double height) noexcept nogil
