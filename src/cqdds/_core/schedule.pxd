"""What the files of `schedule` share, with each other and with later modules."""

cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport uint64_t

from cqdds._core.base cimport State, Stream
from cqdds._core.engine cimport Loss


# Filled by name from the table in _methods/tuning.py, which explains each value.
cdef struct Tuning:
    double tidy_decades, loose_decades, by_decade, blind_decades
    double window_share, window_zoom, test_zoom
    double first_radius, uninformed_radius, restoring_radius, correction_gain
    bint tries_logs
    double guess_reach, redrawn_share
    double crawling_windows, settling_gains, ample_budget
    double beaten_charge, advance_charge
    double first_sigma, restart_spread, polish_spread, survey_spread, hop_spread
    double large_population, survey_length, lshade_budget, lshade_share
    double few_minima, unseen_minima, hits, hit_share, agreements


ctypedef Py_ssize_t Finding

cdef enum:
    # How a search for a point of the grid ended.
    FOUND = 0
    NONE_LEFT = 1
    GAVE_UP = 2


@cython.final
cdef class Grid:
    cdef Py_ssize_t dim, count
    cdef const double[:, ::1] rows  # rows · x <= limits
    cdef const double[::1] limits
    cdef const unsigned char[::1] is_integer
    cdef const Py_ssize_t[::1] row_starts, row_entries, column_starts, column_entries
    cdef bint is_empty, is_finite

    cdef double[:, ::1] lows, highs  # the variables' ranges, at each depth of the search
    cdef unsigned char[::1] is_stale
    cdef Py_ssize_t[::1] order, spare
    cdef double[::1] doubts
    cdef Py_ssize_t patience

    cdef bint step(self, double* x, Stream stream) noexcept nogil
    cdef bint round(self, double* x, Py_ssize_t first) noexcept nogil
    cdef bint round_from(self, Py_ssize_t depth, double* x) noexcept nogil
    cdef Finding advance(self, double* x) noexcept nogil
    cdef Finding advance_from(self, Py_ssize_t j, double* x) noexcept nogil
    cdef void turn_to(self, double* x, Py_ssize_t j, double value) noexcept nogil
    cdef bint choose(self, Py_ssize_t depth, Py_ssize_t j, double value) noexcept nogil
    cdef void touch(self, Py_ssize_t j) noexcept nogil
    cdef bint narrow(self, double* low, double* high) noexcept nogil
    cdef bint apply(self, Py_ssize_t i, double* low, double* high) noexcept nogil


@cython.final
cdef class Polytope:
    cdef Py_ssize_t dim, count
    cdef const double[:, ::1] rows  # rows · x <= limits
    cdef const double[::1] limits
    cdef const double[::1] anchor   # a point well inside
    cdef const double[::1] low, high, weights
    cdef const unsigned char[::1] is_integer, is_integer_row
    cdef Grid grid                  # None without integers
    cdef double[::1] margins, direction

    cdef double excess(self, const double* x) noexcept nogil
    cdef double repair(self, double* x) noexcept nogil
    cdef void move_into_polytope(self, double* x, double share) noexcept nogil
    cdef double room(self, const double* x, Py_ssize_t j, double side) noexcept nogil
    cdef void deepen(self, double* x, const double* steps) noexcept nogil
    cdef bint sweep(self, double* x) noexcept nogil
    cdef double rounding(self, const double* x, Py_ssize_t i) noexcept nogil


@cython.final
cdef class Domain:
    cdef Py_ssize_t dim
    cdef Stream stream
    cdef Tuning tuning
    cdef const double[::1] low, high  # an open side has a very distant limit
    cdef const unsigned char[::1] is_integer
    cdef bint has_integers, has_reals
    cdef bint has_uninformative_bounds               # some bounds may say nothing of their variable
    cdef const double[:, ::1] starts  # the user's x0
    cdef double[::1] typical          # each variable's magnitude in x0, or else 1
    cdef double[::1] scales           # what a large change is, for a variable near zero
    cdef Polytope polytope            # None without linear inequalities

    cdef double repair(self, double* x) noexcept nogil
    cdef double uninformativeness(self, Py_ssize_t j, double x) noexcept nogil
    cdef double largest_unscaled_magnitude(self, const double* x) noexcept nogil
    cdef double blend(
        self, Py_ssize_t j, double x, double tidy, double loose
    ) noexcept nogil
    cdef double uniform(self, Py_ssize_t j) noexcept nogil
    cdef double by_decade(self, Py_ssize_t j, double shift) noexcept nogil
    cdef double near(self, Py_ssize_t j, double guess, double reach) noexcept nogil
    cdef double around(self, Py_ssize_t j, double x, double reach) noexcept nogil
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

    # The record: the best point of any search that has ended.
    cdef double[::1] point
    cdef double cost, violation
    cdef Py_ssize_t is_minimum    # a search has converged on it
    cdef double[::1] tolerances   # of the equalities there

    # The distinct local minima, best first.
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


# What searches and policies may read. Only the schedule writes to it.
@cython.final
cdef class Context:
    cdef readonly object task, settings
    cdef Tuning tuning
    cdef Domain domain
    cdef Archive archive
    cdef Loss loss
    # An outcome is the residuals, then the constraints, of which equalities come first.
    cdef readonly Py_ssize_t residuals, constraints, equalities
    cdef bint stops_when_done     # the budget is only a ceiling
    cdef double spent, remaining  # evaluations
    cdef Py_ssize_t batch_size    # points wanted at a time; 0 if any number will do
    cdef double[::1] start_costs  # of the rows of x0
    cdef bint awaits_starts       # some of those are still to come


ctypedef Py_ssize_t Reason

cdef enum:
    # What a search says after each batch: that it goes on, or why it has ended.
    RUNNING = 0
    CONVERGED = 1      # on a local minimum
    JOINED = 2         # it was on its way to a known one
    ABANDONED = 3      # it was unlikely to pass the record
    STALLED = 4        # it could gain no more, but cannot show that this is a minimum
    DIVERGED = 5       # the cost fell for as far as it was followed
    OUT_OF_BUDGET = 6  # its own allowance or the run's
    PAUSED = 7         # the policy may continue it later from where it ended


# How a search is to begin. Each reads the fields that concern it.
cdef struct Launch:
    Py_ssize_t starts      # how many rows of its `starts` have been written
    double cost_to_beat         # it may give up on passing this cost
    # If the first start is paid for: its result. Otherwise `outcome` is NULL.
    const double* outcome
    double cost, violation
    # Descents.
    bint is_guess          # the start may be wrong about magnitudes
    bint only_measures     # take the derivatives at the start, and no step
    # CMA-ES.
    double spread          # as a share of the frame
    double population      # as a multiple of the usual
    double survey          # the evaluations for which the spread is held
    bint is_racing


# A descent's view ahead, once it has planned a step. Otherwise `point` is NULL.
cdef struct IterationSummary:
    const double* point
    double merit
    double predicted, last_gain  # of this step, and of the one before
    double pace                  # the gain of the last 6 + n steps, as each 6 + n end


# What a search returns. The schedule fills in how it compares with the record.
cdef struct Summary:
    Reason reason
    Py_ssize_t row, iterations
    double evaluations
    const double* point
    double cost, violation, first_cost
    bint is_lower   # than the record, if only by rounding
    bint is_repeat  # it has found the record again
    bint is_new_incumbent  # lower, and no repeat
    bint is_zero    # it converged on a cost of zero, but for rounding


cdef class Search:
    cdef State state
    cdef Context context
    cdef const Tuning* tuning  # the context's
    cdef Stream stream
    cdef Domain domain
    cdef Py_ssize_t dim, capacity
    cdef bint needs_residuals

    # Written by the policy, before it begins.
    cdef double[:, ::1] starts
    cdef Py_ssize_t label       # for the policy's own use

    # Kept by the schedule. Each point of a batch has a place, below `count`.
    cdef Py_ssize_t row         # in the policy's table
    cdef Py_ssize_t count, issued, received
    cdef double spent           # points since it began
    cdef double paid            # those of them that took an evaluation
    cdef double[::1] costs, violations
    cdef uint64_t[::1] awaited  # the key of an equal point that is being evaluated
    cdef double[::1] best       # since it began
    cdef double best_cost, best_violation, first_cost
    cdef Py_ssize_t has_improved  # in this batch

    # Kept by the search.
    cdef Py_ssize_t iteration
    cdef double estimate, estimate_error  # of the mean at the point just observed, or NaN

    cdef void begin(self, const Launch* launch) noexcept nogil
    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil
    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil
    cdef Reason learn(self) noexcept nogil
    cdef IterationSummary iteration_summary(self) noexcept nogil
    cdef Summary summary(self, Reason reason) noexcept nogil


cdef class CubeSearch(Search):
    cdef double[::1] low, width  # the frame that the unit cube stands for
    cdef double[:, ::1] trials

    cdef void frame(self, const double* centre, bint is_close) noexcept nogil
    cdef void draw(self, double* u) noexcept nogil
    cdef void into_frame(self, const double* x, double* u) noexcept nogil
    cdef void out_of_frame(self, const double* u, double* x) noexcept nogil


@cython.final
cdef class EvaluationCache:
    cdef State state
    cdef Domain domain
    # A hash table. Each row is a cost (NaN while awaited), a violation, and constraints.
    cdef uint64_t[::1] keys
    cdef double[:, ::1] rows
    cdef Py_ssize_t width, count, awaited

    # The allowed points, in order. All before the cursor have been seen.
    cdef Grid grid
    cdef Finding finding
    cdef double[::1] cursor

    cdef uint64_t key_of(self, const double* x) noexcept nogil
    cdef Py_ssize_t slot_of(self, uint64_t key) noexcept nogil
    cdef double* find(self, uint64_t key) noexcept nogil
    cdef double* add(self, uint64_t key) noexcept nogil
    cdef bint grow(self) noexcept
    cdef const double* unseen(self) noexcept nogil
    cdef bint is_exhausted(self) noexcept nogil


@cython.final
cdef class UnboundednessTest:
    cdef Domain domain
    cdef double factor      # for its next point; 0 if none is due
    cdef double tried_at    # how far out the best point was when it last began
    cdef Py_ssize_t is_out  # a point of its own is being evaluated

    cdef double distance(self, Py_ssize_t j, double x) noexcept nogil
    cdef void consider(self, const double* best, bint is_final) noexcept nogil
    cdef bint write(self, const double* best, double* x) noexcept nogil
    cdef void observe(self, bint is_lower) noexcept nogil


cdef enum:
    MOST_SEARCHES = 256


@cython.final
cdef class Pool:
    cdef State state
    cdef Context context
    cdef tuple kinds          # what makes each row's searches
    cdef list searches, rows  # each search, and the row that it was first made for
    cdef Py_ssize_t[::1] kind_of_row
    cdef Py_ssize_t cells     # the numbers that the searches hold

    # The same, for code without the GIL.
    cdef PyObject* slots[MOST_SEARCHES]
    cdef Py_ssize_t kind_of[MOST_SEARCHES]
    cdef Py_ssize_t count

    cdef bint make(self, Py_ssize_t row) except -1
    cdef bint make_in_loop(self, Py_ssize_t row) noexcept


@cython.final
cdef class Log:
    cdef State state
    cdef double[:, ::1] entries  # a search's row, evaluations, lowest cost and reason
    cdef Py_ssize_t count

    cdef void add(
        self, Py_ssize_t row, double evaluations, double cost, Reason reason
    ) noexcept nogil


cdef class Policy:
    cdef Context context
    cdef const Tuning* tuning  # the context's
    cdef Domain domain
    cdef Archive archive
    cdef Py_ssize_t dim
    cdef tuple rows  # the table of its searches

    # For the schedule to read.
    cdef Py_ssize_t is_done  # the evidence says that there is no more to find
    cdef Py_ssize_t kept     # a search whose result it still needs, or -1
    cdef Py_ssize_t due      # a row that goes before all others, or -1
    cdef Py_ssize_t reserve  # the evaluations that its last search needs
    cdef bint fills_idle_slots   # any that no search can fill get random points
    cdef Py_ssize_t launches

    cdef Py_ssize_t choose(self) noexcept nogil
    cdef void launch(self, Search search, Launch* launch) noexcept nogil
    cdef Reason review(self, Search search) noexcept nogil
    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil
    cdef void on_external_incumbent(self) noexcept nogil
    cdef Py_ssize_t last_row(self, double cost, double violation) noexcept nogil
