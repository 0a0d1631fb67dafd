"""The parts of a descent, and the contract of each.

A descent has a derivative estimator, a model and a step control. Steps, intervals and
derivatives are in the scaling's units: a variable's own, or its logarithm.
"""

cimport cython

from cqdds._core.schedule cimport Domain, Polytope, Reason, Search
from cqdds._core.engine cimport Loss


@cython.final
cdef class Point:
    cdef double[::1] x, outcome
    cdef Py_ssize_t width  # of the outcome
    cdef double cost, violation, merit

    cdef void assign(
        self, const double* x, double cost, double violation, const double* outcome
    ) noexcept nogil
    cdef void copy(self, Point other) noexcept nogil


@cython.final
cdef class Scaling:
    cdef Domain domain
    cdef Py_ssize_t dim
    cdef Py_ssize_t[::1] is_log
    cdef double[::1] sizes      # what a large step is, in each variable
    cdef double[::1] floors     # the least size, which carries a variable across zero
    cdef double[::1] stretches  # of the sizes, where derivatives have shown them wrong

    cdef void begin(self, const double* x) noexcept nogil
    cdef bint switch(self, const double* x, bint may_enter) noexcept nogil
    cdef bint may_be_log(self, Py_ssize_t j, double x) noexcept nogil
    cdef void move_to(self, const double* x) noexcept nogil
    cdef void limit(self, Py_ssize_t j, double length) noexcept nogil
    cdef void enlarge(self, Py_ssize_t j, double size) noexcept nogil
    cdef void stretch(self, Py_ssize_t j, double size) noexcept nogil
    cdef bint unstretch(self) noexcept nogil
    cdef double reach_of(self, const double* step) noexcept nogil
    cdef double length_of(self, const double* step) noexcept nogil
    cdef double moved(self, Py_ssize_t j, double x, double step) noexcept nogil
    cdef double step_to(self, Py_ssize_t j, double x, double end) noexcept nogil
    cdef double unit(self, Py_ssize_t j, double x) noexcept nogil


# What a descent knows when no step has gained, for its estimator to act on.
cdef struct Impasse:
    bint is_minimum  # the model expects no gain worth having
    bint is_certain  # nor any beyond rounding
    bint is_flat     # a trial that should have changed the cost did not
    double surprise  # what the shortest trial should not have shown
    double gained    # since the descent began
    double blur      # the model's


# The derivative estimator. After `lay_out`, it is shown `count` probes, and `learn`
# either has the derivatives or has laid out more.
cdef class FiniteDifferences:
    cdef Domain domain
    cdef Scaling scaling
    cdef Py_ssize_t dim, residuals, width  # the first values of an outcome, and all

    # What it finds. The Jacobian has one row for each variable.
    cdef double[::1] gradient, bends  # the cost's first and second derivatives
    cdef double[:, ::1] jacobian
    cdef double[::1] errors, shares   # of each row's residual part: absolute, relative
    cdef double noise                 # in the cost, beyond rounding

    # Variable j has the probes 2 j and 2 j + 1. The last is the centre, if it was moved.
    cdef double second_probe  # its length, as a share of the first one's
    cdef double[::1] centre, intervals, offsets, costs
    cdef double[:, ::1] outcomes
    cdef Py_ssize_t[::1] sides   # how many of each variable's probes have been asked for
    cdef Py_ssize_t[::1] is_due  # its probes are in the batch
    cdef Py_ssize_t[::1] batch
    cdef Py_ssize_t count, is_moved, rounds
    cdef Py_ssize_t is_guess  # the sizes come from a guess, and may be far too small

    cdef void begin(self, bint is_guess) noexcept nogil
    cdef void lay_out(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil
    cdef bint learn(self, Point at) noexcept nogil
    cdef bint refine(
        self, Point at, const double* curvatures, Impasse impasse
    ) noexcept nogil
    cdef double error_at(self, Point at) noexcept nogil
    cdef bint is_felt(self, Point at) noexcept nogil

    cdef void centre_on(self, const double* x, Py_ssize_t sides) noexcept nogil
    cdef void ask(self, Py_ssize_t j, Py_ssize_t sides) noexcept nogil
    cdef void ask_other_side(self, Py_ssize_t j) noexcept nogil
    cdef double room(self, Py_ssize_t j, double side) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef void observe(
        self, Py_ssize_t place, double cost, const double* outcome
    ) noexcept nogil
    cdef bint is_usable(self, Py_ssize_t probe) noexcept nogil
    cdef const double* central_outcome(self, Point at) noexcept nogil
    cdef double derive(
        self, Py_ssize_t j, Point at, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil
    cdef bint asks_again(self, Py_ssize_t j) noexcept nogil


@cython.final
cdef class GradientDifferences(FiniteDifferences):
    cdef Py_ssize_t is_central
    cdef double[::1] curvatures  # the model's

    cdef double interval(self, Py_ssize_t j, double error) noexcept nogil
    cdef void resize(self, Py_ssize_t j, double signal) noexcept nogil


@cython.final
cdef class JacobianDifferences(FiniteDifferences):
    cdef Py_ssize_t purpose
    cdef Py_ssize_t is_tuned       # intervals have been searched for
    cdef Py_ssize_t is_searched    # and at this very point
    cdef Py_ssize_t is_thorough    # even those that will do
    cdef Py_ssize_t is_first       # the intervals come from the sizes alone
    cdef Py_ssize_t is_in_doubt    # a forward probe looked wrong
    cdef double terms              # the magnitude of what the residuals are made of
    cdef double[::1] lengths       # of each variable's derivative

    # Of each variable's best interval, and of the search for it.
    cdef double[::1] best_intervals, gaps, noises, factors

    cdef void use_best_intervals(self, const double* x) noexcept nogil
    cdef void check(self) noexcept nogil
    cdef void search(self) noexcept nogil
    cdef bint read_forward(self, Py_ssize_t j, Point at) noexcept nogil
    cdef bint is_coarse(self) noexcept nogil
    cdef bint read_both_sides(self, Py_ssize_t j, Point at) noexcept nogil
    cdef double first_factor(self, Py_ssize_t j) noexcept nogil
    cdef void search_on(self, Py_ssize_t j, Point at) noexcept nogil
    cdef double longest_try(self, Py_ssize_t j, Point at) noexcept nogil
    cdef void try_interval(self, Py_ssize_t j, double interval) noexcept nogil
    cdef void estimate_errors(self, Point at) noexcept nogil
    cdef void correct_sizes(self) noexcept nogil
    cdef double length_of(self, Py_ssize_t j) noexcept nogil
    cdef double rounding(self, double change) noexcept nogil


@cython.final
cdef class QPSolver:
    cdef Py_ssize_t dim

    # The caller writes these: lower <= normals · y <= upper, one row for each limit.
    cdef double[:, ::1] normals
    cdef double[::1] lower, upper
    # After a solve: y - y₀ + normalsᵀ multipliers = 0.
    cdef double[::1] multipliers

    cdef double[::1] lengths, sides, along, pull, rest
    cdef Py_ssize_t count                # of the active rows
    cdef Py_ssize_t[::1] active
    cdef double[:, ::1] basis, triangle  # the active normals are triangle · basis

    cdef bint solve(self, double* y, Py_ssize_t rows) noexcept nogil
    cdef Py_ssize_t most_violated(self, const double* y, Py_ssize_t rows) noexcept nogil
    cdef double excess(self, const double* y, Py_ssize_t row) noexcept nogil
    cdef bint enforce(self, double* y, Py_ssize_t row) noexcept nogil
    cdef double split(self, Py_ssize_t row) noexcept nogil
    cdef void append(self, Py_ssize_t row, double length_2) noexcept nogil
    cdef void drop(self, Py_ssize_t place) noexcept nogil
    cdef void refine(self, double* y) noexcept nogil


@cython.final
cdef class Subproblem:
    cdef Py_ssize_t dim, constraints, equalities
    cdef Py_ssize_t first_column  # of the constraints, in the Jacobian
    cdef const double[:, ::1] jacobian
    cdef const double[::1] x, sizes
    cdef Scaling scaling
    cdef Polytope polytope
    cdef QPSolver projection

    cdef double[::1] lower, upper  # the limits of the step
    cdef double[::1] values        # of the linearised constraints, at a step of 0

    cdef double[::1] multipliers
    cdef bint is_relaxed           # the linearised constraints could not all be met
    cdef bint is_free              # the step is the model's own minimum
    cdef double[:, ::1] factor, spare
    cdef double[::1] least, most, pull

    cdef void limit(self, double radius) noexcept nogil
    cdef void linearise(
        self, const double* outcome, const double* step, double caution, double overshoot
    ) noexcept nogil
    cdef void calibrate(self, const double* x, double* tolerances) noexcept nogil
    cdef bint solve(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil
    cdef void aim(self) noexcept nogil
    cdef bint approach(self, double* step) noexcept nogil
    cdef bint restore(self, double* step) noexcept nogil
    cdef bint project(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil
    cdef void write_rows(self, const double* factor) noexcept nogil
    cdef double change(self, Py_ssize_t i, const double* step) noexcept nogil
    cdef double scale_of(self, Py_ssize_t i) noexcept nogil


@cython.final
cdef class Merit:
    cdef Subproblem subproblem  # None without constraints
    cdef Py_ssize_t first, count, equalities
    cdef double[::1] multipliers, penalties, scales
    cdef Py_ssize_t is_restoring  # only the violation counts

    cdef void reset(self) noexcept nogil
    cdef double of(self, double cost, const double* outcome) noexcept nogil
    cdef double term(self, Py_ssize_t i, double value) noexcept nogil
    cdef void adapt(self) noexcept nogil
    cdef double relief(self, const double* outcome, const double* step) noexcept nogil
    cdef void add_gradient(self, double* gradient, double sign) noexcept nogil


# A quadratic model of the cost, or with constraints of the Lagrangian.
cdef class Model:
    cdef FiniteDifferences differences
    cdef Scaling scaling
    cdef Subproblem subproblem  # None where a matrix would be too large
    cdef Py_ssize_t dim
    cdef double[::1] gradient
    cdef double[::1] curvatures  # the Hessian's diagonal
    cdef double blur  # the largest share of a derivative's own part that is error

    cdef void linearise(self, Point at) noexcept nogil
    cdef void reset(self, Point at) noexcept nogil
    cdef void update(self, const double* step, double* change) noexcept nogil
    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil
    cdef bint correct(
        self, Point trial, const double* taken, double* step
    ) noexcept nogil
    cdef double gain(self, const double* step) noexcept nogil
    cdef double promise(self, double predicted) noexcept nogil


cdef class QuasiNewton(Model):
    pass


@cython.final
cdef class Bfgs(QuasiNewton):
    cdef double[:, ::1] hessian, factor
    cdef double[::1] pushed


@cython.final
cdef class LimitedBfgs(QuasiNewton):
    cdef double[:, ::1] steps, changes
    cdef double[::1] shares, bends
    cdef Py_ssize_t pairs

    cdef bint is_held(self, Py_ssize_t j, double x) noexcept nogil


@cython.final
cdef class GaussNewton(Model):
    cdef Loss loss
    cdef Py_ssize_t residuals
    cdef bint is_damped           # or else a box limits the step, as constraints need

    cdef double[:, ::1] root      # L, where L Lᵀ = JᵀJ
    cdef double[:, ::1] extra     # the curvature that this lacks
    cdef double[:, ::1] factor    # of the matrix last solved with
    cdef Py_ssize_t uses_extra
    cdef double damping, whole_gain, cost, last_cost
    cdef double[::1] slopes, weights  # of a robust loss, at each residual
    cdef double[:, ::1] augmented, block
    cdef double[::1] spare

    cdef void weigh(self, const double* residuals) noexcept nogil
    cdef void read_block(
        self, const double* residuals, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil
    cdef void drop_dependent_columns(self) noexcept nogil
    cdef bint solve_damped(self, double damping, double* step) noexcept nogil
    cdef double damping_for(self, const double* step, double radius) noexcept nogil


# What the model expects of a step, in terms of the merit.
cdef struct PredictedReduction:
    double merit          # at the iterate
    double slope, gain    # its fall: by the gradient alone, and by the model
    double error          # what rounding or noise may add to it
    double reach, length  # the step's largest part and its norm, relative to the sizes


cdef enum Decision:
    ACCEPT   # the lowest trial
    RETRY    # the same step, times the new `length`
    RESOLVE  # a new step, within the new `radius`
    GIVE_UP


# Says how long steps are. It knows only numbers, and it alone owns the radius.
cdef class StepControl:
    cdef double radius  # relative to the sizes
    cdef double length  # of the next trial, as a multiple of the model's step
    cdef PredictedReduction forecast
    cdef Py_ssize_t attempts  # from this iterate

    cdef void begin(self, double radius) noexcept nogil
    cdef void start(self, PredictedReduction forecast) noexcept nogil
    cdef void observe(self, double length, double merit) noexcept nogil
    cdef Decision decide(self) noexcept nogil
    cdef void accept(self, double length, double merit) noexcept nogil


@cython.final
cdef class LineSearch(StepControl):
    cdef bint refines
    # The bracket about the lowest trial: lengths and their merits.
    cdef double shorter, shorter_merit, middle, middle_merit, longer, longer_merit

    cdef double shortened(self) noexcept nogil
    cdef double refined(self) noexcept nogil


@cython.final
cdef class TrustRegion(StepControl):
    cdef double lowest  # of this step's trials
    cdef double shortest, shortest_merit


@cython.final
cdef class Descent(Search):
    cdef Scaling scaling
    cdef FiniteDifferences differences
    cdef Model model
    cdef StepControl control
    cdef Subproblem subproblem
    cdef Merit merit

    cdef double tolerance   # the share of the merit that is worth a trial
    cdef Py_ssize_t window  # the iterations over which progress is judged

    cdef Point iterate, trial, lowest  # the last two: the batch's first, and the best
    cdef Py_ssize_t stage, trials, corrections, failures
    cdef Py_ssize_t is_fresh           # the model is to be built anew
    cdef Py_ssize_t only_measures
    cdef Reason verdict                # while it restores feasibility, and at its end
    cdef bint has_planned

    # A trial is the iterate moved by length * step + length² * bend.
    cdef double[::1] step, bend, merits
    cdef double[::1] taken, change     # the last move, and that of the gradient
    cdef double lowest_length, promise
    cdef double start_cost, last_gain, window_merit, pace
    cdef double curvature  # the model's total, before the last digits

    cdef bint has_jacobian(self) noexcept nogil
    cdef Reason start(self) noexcept nogil
    cdef bint switch_scaling(self, bint may_enter) noexcept nogil
    cdef Reason differentiate(self) noexcept nogil
    cdef bint can_pay_for_probes(self) noexcept nogil
    cdef Reason update_model(self) noexcept nogil
    cdef Reason plan(self) noexcept nogil
    cdef bint forecast(self) noexcept nogil
    cdef Reason judge_trials(self) noexcept nogil
    cdef bint is_poor(self) noexcept nogil
    cdef bint correct(self) noexcept nogil
    cdef Reason accept(self, Point point, double length, bint has_probes) noexcept nogil
    cdef Reason reconsider(self) noexcept nogil
    cdef bint is_on_kink(self, double gained) noexcept nogil
    cdef bint is_good_fit(self) noexcept nogil
    cdef Reason end(self, Reason reason) noexcept nogil
    cdef Reason restore(self) noexcept nogil
    cdef double length_at(self, Py_ssize_t place) noexcept nogil


# Set in differences.pxi.
cdef double COST_ROUNDING, LEAST_SIGNAL
