cimport cython

from .phase cimport Phase


@cython.final
cdef class SwarmPhase(Phase):
    cdef bint has_constraints, has_equalities, chebyshev_weights
    cdef Py_ssize_t first_size, size, generation
    cdef double budget, spent, chaos, first_tolerance

    # Each agent's best point.
    cdef double[:, ::1] agents
    cdef double[::1] agent_costs, agent_violations, excesses
    cdef Py_ssize_t[::1] order, spare  # the living agents' rows, best first

    # Each trial's scale and subset rate, and a history of those that succeeded.
    cdef double[::1] scales, rates, scale_history, rate_history
    cdef Py_ssize_t history_slot

    cdef void begin(self, double budget) noexcept nogil
    cdef void draw_controls(self, Py_ssize_t rank) noexcept nogil
    cdef void make_trial(self, Py_ssize_t rank, Py_ssize_t elite_size) noexcept nogil
    cdef void select(self, double tolerance) noexcept nogil
    cdef void replace(self, Py_ssize_t rank) noexcept nogil
    cdef void sort(self, double tolerance) noexcept nogil
    cdef bint has_collapsed(self) noexcept nogil
