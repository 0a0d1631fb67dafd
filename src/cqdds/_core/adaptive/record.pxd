cimport cython

from .ground cimport Ground


@cython.final
cdef class Record:
    cdef Ground ground
    cdef Py_ssize_t dim

    # The best point of any search that has ended.
    cdef double[::1] point
    cdef double cost, violation
    cdef Py_ssize_t is_exact  # a search has converged on it

    # The variables that have had other values at the same cost: they may be switched off.
    cdef Py_ssize_t[::1] is_idle
    cdef Py_ssize_t has_idle

    # Unfinished work: a point for a descent to start from, and the spread for a narrow
    # CMA-ES about the record.
    cdef double[::1] lead
    cdef Py_ssize_t has_lead
    cdef double polish_spread
    cdef double[::1] start_costs  # of the rows of x0 that no descent has begun from

    # The distinct local minima, best first.
    cdef double[:, ::1] minima
    cdef double[::1] minimum_costs
    cdef Py_ssize_t minimum_count

    cdef double[::1] seen_costs  # at which the last descents ended
    cdef Py_ssize_t novelties    # how many in a row have ended at a new one
    cdef Py_ssize_t smooth_descents, rough_descents
    cdef double[::1] tolerances  # of the equalities, where no slopes are at hand

    # Kept up to date by the schedule.
    cdef double spent, remaining  # evaluations
    cdef Py_ssize_t width         # points wanted at a time; 0 if any number will do
    cdef double run_cost, run_violation   # of the best point of all
    cdef bint may_converge                # the run ends when restarts agree
    cdef Py_ssize_t is_confirmed          # one has done so
    cdef double estimate, estimate_error  # a search's word on the best point, or NaN

    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil
    cdef Py_ssize_t minimum_near(self, const double* point) noexcept nogil
    cdef Py_ssize_t take_start(self) noexcept nogil
    cdef void note_idle(self, const double* point, bint is_repeat) noexcept nogil
    cdef Py_ssize_t count_novelties(self, double cost) noexcept nogil
    cdef bint has_room_for(self, double cost) noexcept nogil
    cdef void add_minimum(self, const double* point, double cost) noexcept nogil

    cdef inline bint is_smooth(self) noexcept nogil:
        """Whether descents have been converging, or have yet to show that they do not."""
        return self.rough_descents < 2 + 3 * self.smooth_descents
