"""The interface between the default method's schedule, its searches and its policies."""

cimport cython
from libc.stdint cimport uint64_t

from cqdds._core.base cimport State, Stream
from cqdds._core.engine cimport Loss


# Filled by name from the table in _methods/tuning.py, which explains each value.
cdef struct Tuning:
    double informative_decades, uninformative_decades
    double log_uniform_share, log_uniform_decades
    double window_share, window_zoom, confirmation_zoom
    double first_radius, uninformed_radius, restoring_radius, correction_gain
    bint tries_logs
    double guess_decades, redrawn_share
    double abandon_windows, abandon_decrease_factor, ample_budget
    double descent_penalty, advance_charge
    double small_budget, small_noisy_budget, surrogate_head_start
    double first_sigma, restart_sigma, polish_sigma, survey_sigma, hop_sigma
    double large_population, survey_length, lshade_budget, lshade_share
    double few_minima, unseen_minima, required_hits, hit_share, required_votes
    double most_descents, ample_hits
    double hop_length, hop_patience, hop_abandon_factor
    double gradient_candidates, hop_candidates


# How a search for a point of the integer grid ended.
ctypedef Py_ssize_t GridStatus

cdef enum:
    FOUND = 0
    NONE_LEFT = 1
    GAVE_UP = 2


@cython.final
cdef class Grid:
    cdef Py_ssize_t dim, count
    cdef const double[:, ::1] rows  # the constraints are rows · x <= limits
    cdef const double[::1] limits
    cdef const unsigned char[::1] is_integer
    # The positions of the nonzeros of `rows`, compressed by row and by column.
    cdef const Py_ssize_t[::1] row_starts, row_entries, column_starts, column_entries
    cdef bint is_empty              # bound propagation has shown that no point is allowed
    cdef bint is_finite             # the points can be enumerated

    cdef double[:, ::1] lows, highs     # the variables' ranges at each search depth
    cdef unsigned char[::1] is_stale    # a row must be propagated again
    cdef Py_ssize_t[::1] order, spare   # the order in which variables are rounded
    cdef double[::1] rounding_keys      # by which that order is sorted
    cdef Py_ssize_t dead_ends_left
    cdef Py_ssize_t integers            # how many variables are integers

    cdef bint step(self, double* x, Stream stream) noexcept nogil
    cdef bint round(self, double* x, Py_ssize_t first) noexcept nogil
    cdef bint round_from(self, Py_ssize_t depth, double* x) noexcept nogil
    cdef GridStatus advance(self, double* x) noexcept nogil
    cdef GridStatus advance_from(self, Py_ssize_t j, double* x) noexcept nogil
    cdef void set_and_reset_later(
        self, double* x, Py_ssize_t j, double value
    ) noexcept nogil
    cdef bint assign(self, Py_ssize_t depth, Py_ssize_t j, double value) noexcept nogil
    cdef void mark_rows_stale(self, Py_ssize_t j) noexcept nogil
    cdef bint propagate(self, double* low, double* high) noexcept nogil
    cdef bint propagate_row(self, Py_ssize_t i, double* low, double* high) noexcept nogil


@cython.final
cdef class Polytope:
    cdef Py_ssize_t dim, count
    cdef const double[:, ::1] rows  # the constraints are rows · x <= limits
    cdef const double[::1] limits
    cdef const double[::1] anchor   # a point well inside
    cdef const double[::1] low, high
    cdef const double[::1] weights  # the squared scales that define a projection's metric
    cdef const unsigned char[::1] is_integer
    cdef const unsigned char[::1] is_integer_row  # the row involves no real variable
    cdef Grid grid                  # None without integers
    cdef double[::1] margins        # how far inside each row a projection aims
    cdef double[::1] direction      # of the projection onto one row
    # The bounds that a projection keeps to, given the integers of the latest point.
    cdef const double* slice_low
    cdef const double* slice_high

    cdef double excess(self, const double* x) noexcept nogil
    cdef double repair(self, double* x) noexcept nogil
    cdef void pull_toward_anchor(self, double* x, double share) noexcept nogil
    cdef double room(self, const double* x, Py_ssize_t j, double side) noexcept nogil
    cdef void deepen(self, double* x, const double* steps) noexcept nogil
    cdef void round_integers(self, double* x) noexcept nogil
    cdef bint project_cyclically(self, double* x, double depth) noexcept nogil
    cdef bint project_onto_row(self, double* x, Py_ssize_t i, double gap) noexcept nogil
    cdef double rounding_error(self, const double* x, Py_ssize_t i) noexcept nogil


@cython.final
cdef class Domain:
    cdef Py_ssize_t dim
    cdef Stream stream
    cdef Tuning tuning
    cdef const double[::1] low, high    # an open side has a very distant limit
    cdef const unsigned char[::1] is_integer
    cdef const unsigned char[::1] is_categorical  # an integer whose values have no order
    cdef bint has_integers, has_reals
    cdef bint has_uninformative_bounds  # some bounds may not give their variable's scale
    cdef bint has_decade_bounds         # some are of one sign, and span decades
    cdef const double[:, ::1] starts    # the rows of the user's x0
    cdef double[::1] typical            # each variable's magnitude in x0, or else 1
    cdef double[::1] scales             # a large change of each variable, near zero
    cdef Polytope polytope              # None without linear inequalities

    cdef double repair(self, double* x) noexcept nogil
    cdef double uninformativeness(self, Py_ssize_t j, double x) noexcept nogil
    cdef double decade_weight(self, Py_ssize_t j) noexcept nogil
    cdef double largest_unscaled_magnitude(self, const double* x) noexcept nogil
    cdef double blend(
        self, Py_ssize_t j, double x, double if_informative, double if_uninformative
    ) noexcept nogil
    cdef double uniform(self, Py_ssize_t j) noexcept nogil
    cdef double by_decade(self, Py_ssize_t j, double shift) noexcept nogil
    cdef double near(self, Py_ssize_t j, double guess, double decades) noexcept nogil
    cdef double around(self, Py_ssize_t j, double x, double radius) noexcept nogil
    cdef double opposite(self, Py_ssize_t j, double x, double other) noexcept nogil
    cdef void draw(self, double* x, const double* best) noexcept nogil
    cdef void move_into_polytope(self, double* x) noexcept nogil
    cdef void frame(
        self, const double* centre, bint is_close, double* low, double* width
    ) noexcept nogil
    cdef double size_at(self, Py_ssize_t j, double x) noexcept nogil
    cdef double distance(self, const double* x, const double* y) noexcept nogil
    cdef bint is_open(self, Py_ssize_t j, double x) noexcept nogil
    cdef bint has_run_off(self, const double* x) noexcept nogil


@cython.final
cdef class Archive:
    cdef Domain domain
    cdef Py_ssize_t dim

    # The incumbent: the best point of all the searches that have ended.
    cdef double[::1] point
    cdef double cost, violation
    cdef Py_ssize_t is_minimum    # a search has converged on it
    cdef double[::1] tolerances   # how nearly each equality constraint can be met there

    # The distinct local minima, in order of cost.
    cdef double[:, ::1] minima
    cdef double[::1] minimum_costs
    cdef Py_ssize_t minimum_count

    cdef void set_incumbent(
        self, const double* point, double cost, double violation
    ) noexcept nogil
    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil
    cdef Py_ssize_t minimum_near(self, const double* point) noexcept nogil
    cdef bint has_room_for(self, double cost) noexcept nogil
    cdef void add_minimum(self, const double* point, double cost) noexcept nogil


@cython.final
cdef class UserDerivatives:
    # Row 0 stands for the cost, and row 1 + i for entry i of an outcome.
    cdef const unsigned char[::1] is_supplied
    cdef bint is_complete    # no row that a descent needs is missing
    cdef double epsilon      # the machine epsilon of their type
    # During `Search.observe`, that point's derivatives, n for each row; or else NULL.
    cdef const double* latest

    # Descents write these.
    cdef Py_ssize_t is_checked  # they have been compared with differences at a start
    cdef Py_ssize_t wrong_row   # a row that disagreed, or -1

    cdef bint are_usable(self) noexcept nogil


@cython.final
cdef class History:
    cdef Py_ssize_t dim, constraints, capacity
    cdef Py_ssize_t count       # the rows in use
    cdef Py_ssize_t added       # the points that have ever entered
    cdef Py_ssize_t is_in_use   # a search reads it, so new points must replace old ones
    cdef double[:, ::1] points
    cdef double[::1] costs, violations
    cdef double[:, ::1] values  # of the constraints
    cdef double[::1] serials    # how many points had entered before each

    cdef void add(
        self, const double* x, double cost, double violation, const double* values,
        bint is_given,
    ) noexcept nogil
    cdef Py_ssize_t worst_old_row(self) noexcept nogil


# What searches and policies may read about the run. Only the schedule writes to it.
@cython.final
cdef class Context:
    cdef readonly object task, settings
    cdef Tuning tuning
    cdef Domain domain
    cdef Archive archive
    cdef History history          # None unless a search of the policy may need it
    cdef Loss loss
    cdef UserDerivatives supplied  # None unless the user supplies derivatives
    # The sizes of an outcome's parts. It holds the residuals and then the constraints'
    # values, of which the equalities come first.
    cdef readonly Py_ssize_t residuals, constraints, equalities
    cdef bint is_noisy
    cdef Py_ssize_t are_points_rounded  # the user has run other points than were proposed
    cdef bint stops_when_done     # the budget is only an upper limit
    cdef double spent, remaining  # the evaluations used, and those to plan for
    cdef Py_ssize_t batch_size    # points wanted at a time; 0 if any number will do
    cdef double[::1] start_costs  # the cost of each row of x0
    cdef bint awaits_starts       # some of those costs have not arrived yet

    cdef bint has_cheap_derivatives(self) noexcept nogil


# What a search reports after each batch: that it goes on, or why it has ended.
ctypedef Py_ssize_t Reason

cdef enum:
    RUNNING = 0
    CONVERGED = 1      # it has reached a local minimum
    JOINED = 2         # it was approaching a minimum that is already known
    ABANDONED = 3      # it was unlikely to improve on the incumbent
    STALLED = 4        # it makes no progress, but cannot show that this is a minimum
    DIVERGED = 5       # the cost kept falling for as far as it was followed
    OUT_OF_BUDGET = 6  # its own allowance, or the run's budget, is spent
    PAUSED = 7         # the policy may continue it later from where it ended


# How a search is to begin. Each kind of search reads the fields that concern it.
cdef struct Launch:
    Py_ssize_t starts      # how many rows of `Search.starts` the policy has written
    double cost_to_beat    # the search may give up if it is unlikely to get below this
    # The result at the first start, if that has been evaluated. Otherwise `outcome` is
    # NULL.
    const double* outcome
    double cost, violation
    # For descents.
    bint is_guess          # the start is the user's, and its magnitudes may be wrong
    bint in_logs           # step in the logarithms of the variables that have a sign
    bint derivatives_only  # compute the derivatives at the start, and take no step
    # For CMA-ES.
    double sigma              # the initial σ, as a fraction of the search box
    double population_factor  # the population size, as a multiple of the default
    double survey_length      # the evaluations for which σ is held at its initial value
    bint is_racing            # give up early if earlier restarts had done better by then


# The state of a descent that has just computed a step. At other times `point` is NULL.
cdef struct IterationSummary:
    const double* point        # the current iterate
    double merit               # its cost, plus any penalty for constraints
    double predicted_decrease  # of the merit, by the model, for this step
    double last_decrease       # the actual decrease in the previous step
    # The decrease over the last window of 6 + n steps, if a window has just ended.
    # Otherwise it is infinite.
    double window_decrease


# The result of a search that has ended.
cdef struct Summary:
    Reason reason
    Py_ssize_t row, iterations
    double evaluations
    const double* point  # the best that it found
    double cost, violation
    double first_cost    # the first finite cost that it saw
    double accuracy      # `Search.accuracy`
    # The schedule fills in how it compares with the incumbent.
    bint is_lower          # it is better, if only by rounding error
    bint is_repeat         # it has found the incumbent's minimum again
    bint is_new_incumbent  # it is better, and no repeat
    bint is_zero           # it converged on a cost of zero, to within rounding error


cdef class Search:
    cdef State state
    cdef Context context
    cdef const Tuning* tuning  # the context's
    cdef Stream stream
    cdef Domain domain
    cdef Py_ssize_t dim
    cdef Py_ssize_t capacity   # the largest batch that it may propose
    cdef bint needs_residuals  # a cached cost cannot stand in for an evaluation
    # It chooses each point when that is wanted, from the results so far. Its batch then
    # ends whenever all the points that it has written are back.
    cdef bint is_incremental

    # The policy writes these before the search begins.
    cdef double[:, ::1] starts
    cdef Py_ssize_t label  # a tag by which the policy remembers why it began the search

    # The schedule writes these.
    cdef Py_ssize_t row                 # in the policy's table of searches
    cdef Py_ssize_t count               # the size of the current batch
    cdef Py_ssize_t issued, received    # how many of its points are out, and are back
    cdef double spent                   # the points received since the search began
    cdef double paid                    # those of them that needed an evaluation
    cdef double[::1] costs, violations  # of the batch
    # For each point of the batch, the cache key of an equal point that is being
    # evaluated for another search, or 0.
    cdef uint64_t[::1] awaited
    cdef double[::1] best               # the best point since the search began
    cdef double best_cost, best_violation
    cdef double first_cost              # the first finite cost that it saw
    cdef Py_ssize_t has_improved        # `best` has changed in this batch

    # The search writes these.
    cdef Py_ssize_t iteration
    # How far a converged cost may be from its minimum, if that is more than rounding.
    cdef double accuracy
    # Under noise, the estimated mean cost of the point just observed, and its standard
    # error. That point then becomes the run's answer. Otherwise `estimate` is NaN.
    cdef double estimate, estimate_error

    cdef void begin(self, const Launch* launch) noexcept nogil
    cdef Py_ssize_t propose(self) noexcept nogil
    cdef bint can_write(self) noexcept nogil
    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil
    cdef bint wants_derivatives(self, Py_ssize_t index) noexcept nogil
    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil
    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil
    cdef Reason learn(self) noexcept nogil
    cdef IterationSummary iteration_summary(self) noexcept nogil
    cdef Summary summary(self, Reason reason) noexcept nogil


cdef class CubeSearch(Search):
    cdef double[::1] low, width  # the search box, onto which the unit cube is mapped
    cdef double[:, ::1] trials   # the batch, in the unit cube

    cdef void frame(self, const double* centre, bint is_close) noexcept nogil
    cdef void draw(self, double* u) noexcept nogil
    cdef void into_frame(self, const double* x, double* u) noexcept nogil
    cdef void out_of_frame(self, const double* u, double* x) noexcept nogil


cdef enum:
    # The most search objects that a run may create.
    MOST_SEARCHES = 256


cdef class Policy:
    cdef Context context
    cdef const Tuning* tuning  # the context's
    cdef Domain domain
    cdef Archive archive
    cdef Py_ssize_t dim
    cdef tuple rows  # its table of searches

    # The policy writes these, and the schedule reads them.
    cdef Py_ssize_t is_done     # the evidence says that there is no more to find
    cdef Py_ssize_t kept_slot   # the slot of a search whose result it needs, or -1
    cdef Py_ssize_t urgent_row  # the row of a search that must begin next, or -1
    cdef Py_ssize_t reserve     # the evaluations set aside for the final search
    cdef bint fills_idle_slots  # workers that no search can occupy get random samples

    cdef Py_ssize_t launches    # how many searches it has started

    cdef void start_search(self, Search search, Launch* launch) noexcept nogil
    cdef Py_ssize_t choose(self) noexcept nogil
    cdef void launch(self, Search search, Launch* launch) noexcept nogil
    cdef Reason review(self, Search search) noexcept nogil
    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil
    cdef void on_external_incumbent(self) noexcept nogil
    cdef Py_ssize_t final_row(self, double cost, double violation) noexcept nogil
