from ..search cimport Search
from .merit cimport Merit
from .stencil cimport Stencil
from .step cimport Step


cdef struct Sample:
    double cost, violation, merit


cdef class Descent(Search):
    cdef Stencil stencil
    cdef Step solver  # None where a matrix would be too large
    cdef Merit merit
    cdef Py_ssize_t residuals, constraints, equalities, width, most_sides
    cdef const double[::1] run_best, run_outcome

    cdef Py_ssize_t stage, iteration, attempts, trials, failures, is_fresh, is_central

    # The base; the lowest trial from it; and the batch's first trial.
    cdef double[::1] base, lowest_point, first_point
    cdef double[::1] outcome, lowest_outcome, first_outcome
    cdef Sample here, lowest, first
    cdef double lowest_length

    # A trial is the base moved by length * step + length² * bend.
    cdef double[::1] step, bend, lengths, merits
    cdef double[::1] sizes, floors, diagonal, taken, change
    cdef double radius, predicted, slope, caution
    cdef double noise          # in the cost, where trials have shown any
    cdef double last_gain, start_cost, window_merit

    cdef void choose_start(self, double* x) noexcept nogil
    cdef Py_ssize_t settle_in(self) noexcept nogil
    cdef Py_ssize_t probe(self, const double* centre) noexcept nogil
    cdef double rounding(self) noexcept nogil
    cdef bint probes_again(self) noexcept nogil
    cdef Py_ssize_t use_slopes(self) noexcept nogil
    cdef void add_lagrangian_slopes(self, double sign) noexcept nogil
    cdef Py_ssize_t plan(self) noexcept nogil
    cdef void set_limits(self) noexcept nogil
    cdef void aim_from(self, const double* outcome, const double* step) noexcept nogil
    cdef Py_ssize_t judge_trials(self) noexcept nogil
    cdef bint corrects(self) noexcept nogil
    cdef Py_ssize_t accept(self, bint has_slopes) noexcept nogil
    cdef Py_ssize_t fail(self) noexcept nogil
    cdef Py_ssize_t end(self, bint has_converged) noexcept nogil
    cdef Py_ssize_t land(self) noexcept nogil
    cdef bint is_hopeless(self) noexcept nogil
    cdef double reach_of(self, const double* step) noexcept nogil

    # What a model adds.
    cdef double interval(self, Py_ssize_t j) noexcept nogil
    cdef void begin_model(self) noexcept nogil
    cdef void leave_base(self) noexcept nogil
    cdef void update_model(self) noexcept nogil
    cdef bint solve(self, double* step, bint is_correction) noexcept nogil
    cdef double model_gain(self) noexcept nogil
    cdef bint tries_again(self) noexcept nogil
