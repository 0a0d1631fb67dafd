from .chart cimport Chart
from .merit cimport Merit
from .starts cimport LocalSearch
from .stencil cimport Stencil
from .step cimport Step


cdef struct Sample:
    double cost, violation, merit


cdef class Descent(LocalSearch):
    cdef Chart chart
    cdef Stencil stencil
    cdef Step solver  # None where a matrix would be too large
    cdef Merit merit
    cdef Py_ssize_t residuals, constraints, equalities, width
    cdef const double[::1] run_best, run_outcome

    cdef Py_ssize_t stage, iteration, trials
    cdef Py_ssize_t attempts    # batches in this stage
    cdef Py_ssize_t failures    # iterations in a row that gained nothing
    cdef Py_ssize_t is_fresh    # the model is to be built anew
    cdef Py_ssize_t is_central  # forward differences have proved too coarse

    # The base; the lowest trial from it; and the batch's first trial.
    cdef double[::1] base, lowest_point, first_point
    cdef double[::1] outcome, lowest_outcome, first_outcome
    cdef Sample here, lowest, first
    cdef double lowest_length

    # A trial is the base moved by length * step + length² * bend.
    cdef double[::1] step, bend, lengths, merits
    cdef double radius            # of the trust region, relative to the sizes
    cdef double predicted, slope  # the merit's fall: by the model, and by its slope alone
    cdef double[::1] diagonal     # of the model's Hessian
    cdef double[::1] taken, change  # the last move of the base, and of the gradient
    cdef double noise             # in the cost, where trials have shown any
    cdef double expected_error    # while intervals are chosen
    cdef double last_gain, start_cost, window_merit

    cdef Py_ssize_t settle_in(self) noexcept nogil
    cdef void lay_stencil(self, const double* centre) noexcept nogil
    cdef Py_ssize_t probe(self) noexcept nogil
    cdef double rounding(self) noexcept nogil
    cdef Py_ssize_t use_slopes(self) noexcept nogil
    cdef void revise_chart(self) noexcept nogil
    cdef void add_lagrangian_slopes(self, double sign) noexcept nogil
    cdef Py_ssize_t plan(self) noexcept nogil
    cdef void set_limits(self, double radius) noexcept nogil
    cdef void aim_from_base(self) noexcept nogil
    cdef Py_ssize_t judge_trials(self) noexcept nogil
    cdef bint corrects(self) noexcept nogil
    cdef void move_base(
        self, const double* point, const double* outcome, Sample sample
    ) noexcept nogil
    cdef Py_ssize_t accept(self, bint has_slopes) noexcept nogil
    cdef Py_ssize_t fail(self) noexcept nogil
    cdef bint is_hopeless(self) noexcept nogil
    cdef Py_ssize_t end(self, bint has_converged) noexcept nogil
    cdef Py_ssize_t land(self) noexcept nogil

    # What a model adds.
    cdef double interval(self, Py_ssize_t j) noexcept nogil
    cdef void begin_model(self) noexcept nogil
    cdef void leave_base(self) noexcept nogil
    cdef void update_model(self) noexcept nogil
    cdef void rescale(self, Py_ssize_t j, double factor) noexcept nogil
    cdef bint solve(self, double* step, bint is_correction) noexcept nogil
    cdef double model_gain(self) noexcept nogil
    cdef bint tries_again(self) noexcept nogil
