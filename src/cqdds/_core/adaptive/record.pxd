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

    # Unfinished work: a point for a descent to start from, and the spread for a narrow
    # CMA-ES about the record.
    cdef double[::1] lead
    cdef Py_ssize_t has_lead
    cdef double polish_spread

    # The distinct local minima, best first.
    cdef double[:, ::1] minima
    cdef double[::1] minimum_costs
    cdef Py_ssize_t minimum_count

    cdef Py_ssize_t smooth_descents, rough_descents
    cdef double[::1] tolerances  # of the equalities, where no slopes are at hand

    # Kept up to date by the schedule.
    cdef double spent, remaining  # evaluations
    cdef Py_ssize_t width         # points wanted at a time; 0 if any number will do
    cdef double run_cost, run_violation   # of the best point of all
    cdef Py_ssize_t needs_agreement       # the run would end if restarts confirmed it
    cdef double estimate, estimate_error  # a search's word on the best point, or NaN

    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil
    cdef Py_ssize_t minimum_near(self, const double* point, double reach) noexcept nogil
    cdef bint has_room_for(self, double cost) noexcept nogil
    cdef void add_minimum(self, const double* point, double cost) noexcept nogil

    cdef inline bint is_smooth(self) noexcept nogil:
        """Whether descents have been converging, or have yet to show that they do not."""
        return self.rough_descents < 2 + 3 * self.smooth_descents
