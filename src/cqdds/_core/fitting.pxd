"""What the files of `fitting` share, with each other and with later modules."""

cimport cython
from cpython.ref cimport PyObject

from cqdds._core.schedule cimport Context, Domain, Launch, Reason, Search
from cqdds._core.base cimport Stream
from cqdds._core.engine cimport Loss
from cqdds._core.local cimport Descent

cdef enum:
    MOST_AXES = 3


@cython.final
cdef class Periodogram:
    cdef const double[::1] places
    cdef double first, span, cell
    cdef double highest  # the frequency above which there are only aliases
    cdef Py_ssize_t length
    cdef double[::1] grid            # the real parts, and then the imaginary
    cdef double[::1] powers
    cdef Py_ssize_t[::1] slots       # where each pair of cells goes: its bits reversed
    cdef double[::1] cosines, sines  # of each k / length of a turn
    cdef double[::1] turns           # both again, for the stage of width w from entry w

    # The highest peak of the latest scan, where white noise has a mean power of 1.
    cdef double frequency, power
    cdef double second  # the frequency of the next peak

    cdef void fill_tables(self) noexcept nogil
    cdef void scan(self, const double* values, double mean) noexcept nogil
    cdef Py_ssize_t highest_bin(
        self, Py_ssize_t last, Py_ssize_t other
    ) noexcept nogil
    cdef double frequency_at(self, Py_ssize_t top) noexcept nogil
    cdef void transform(self) noexcept nogil
    cdef inline double power_at(self, Py_ssize_t k) noexcept nogil


cdef enum:
    BUMP, DIP, EDGE, FEATURE_KINDS


# Where one of those is: at the path's `count` points from `first`.
cdef struct Feature:
    Py_ssize_t first, count
    double strength  # as a sum of squares


@cython.final
cdef class Pattern:
    cdef Py_ssize_t size, axes  # with no axis, the points' numbers stand for places
    cdef Py_ssize_t[::1] path   # through all the points, by neighbours
    cdef Py_ssize_t[::1] spare
    cdef list periodograms
    cdef PyObject* periodogram[MOST_AXES]
    cdef bint is_robust

    # Of the residuals that were read last.
    cdef double[::1] values
    cdef double mean
    cdef bint is_noise
    # Shares of their squares: what one sine explains, or 0 if noise would give as much;
    # and the most that may be a pattern of any kind.
    cdef double periodic, patterned

    cdef void read(self, const double* residuals) noexcept nogil
    cdef void limit_outliers(self, const double* residuals) noexcept nogil
    cdef double correlation(self) noexcept nogil
    cdef bint order_by_values(self) noexcept nogil
    cdef void find_features(self, Feature* features) noexcept nogil

    cdef inline double along(self, Py_ssize_t i) noexcept nogil:
        """A value on the path, less their mean; 0 beyond its ends."""
        return self.values[self.path[i]] - self.mean if 0 <= i < self.size else 0.0

    cdef inline double frequency(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).frequency

    cdef inline double second(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).second

    cdef inline double highest(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).highest

    cdef inline double place(self, Py_ssize_t axis, Py_ssize_t point) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).places[point]

    cdef inline double first(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).first

    cdef inline double span(self, Py_ssize_t axis) noexcept nogil:
        return (<Periodogram>self.periodogram[axis]).span


@cython.final
cdef class Terms:
    cdef Domain domain
    cdef Loss loss
    cdef Py_ssize_t dim, size

    cdef double[::1] anchors, steps  # a step of 0 marks a parameter that is not linear
    cdef double[:, ::1] depends      # [j, k] is 1 if parameter j changes term k
    # The terms at one point, and after them the results of a batch.
    cdef double[:, ::1] rows

    # For a solve, the caller writes each term's row, or -1 to leave it out.
    cdef Py_ssize_t[::1] sources
    cdef double[::1] heights, residuals  # the solution, in steps, and what it leaves
    cdef Py_ssize_t[::1] unknowns
    cdef double[::1] gram, factor, solution, weights, weighted

    cdef inline bint is_term(self, Py_ssize_t k) noexcept nogil
    cdef inline double* result(self, Py_ssize_t place) noexcept nogil
    cdef bint changes(self, const double* chosen, Py_ssize_t k) noexcept nogil
    cdef Py_ssize_t list_terms(
        self, const double* chosen, Py_ssize_t* listed
    ) noexcept nogil
    cdef void write_probe(self, Py_ssize_t k, double* x) noexcept nogil
    cdef void take_probes(
        self, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil
    cdef void keep(
        self, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil
    cdef void leave_out(self, const double* chosen) noexcept nogil
    cdef double solve(self) noexcept nogil
    cdef void write_solution(self, double* x) noexcept nogil
    cdef double variation(self) noexcept nogil
    cdef inline const double* column(self, Py_ssize_t k) noexcept nogil
    cdef bint solve_within_bounds(self, bint is_weighted) noexcept nogil
    cdef inline void add_term(self, Py_ssize_t k) noexcept nogil
    cdef bint solve_freely(self, Py_ssize_t count, bint is_weighted) noexcept nogil


# Values that must be right together, the surest first.
cdef struct Shape:
    double[2 * MOST_AXES] values
    Py_ssize_t count
    Py_ssize_t unit  # of a lone frequency, or -1
    Py_ssize_t deal  # which of the ways to give them to parameters is next


cdef bint is_near_guess(double value, double guess, Pattern pattern) noexcept nogil


@cython.final
cdef class Candidates:
    cdef Domain domain
    cdef Stream stream
    cdef Pattern pattern
    cdef const double[::1] guess
    cdef double height  # the size of the data

    # Along each axis: the two strongest frequencies, and each feature's place and width.
    cdef double[:, ::1] frequencies, places, widths
    cdef double[::1] strengths         # of the features
    cdef double sine_share             # of the shapes
    cdef Py_ssize_t[::1] turns         # of each kind of shape
    cdef Py_ssize_t is_confined        # the policy writes this

    cdef void read(self, const double* residuals) noexcept nogil
    cdef void locate(
        self, Feature feature, Py_ssize_t axis, Py_ssize_t kind
    ) noexcept nogil
    cdef Shape draw_shape(self) noexcept nogil
    cdef double alias_near_guess(self, Py_ssize_t j, Py_ssize_t unit) noexcept nogil
    cdef bint allows(self, Py_ssize_t j, double value) noexcept nogil
    cdef double draw(self, Py_ssize_t j, double now, bint must_change) noexcept nogil
    cdef double draw_broad(self, Py_ssize_t j) noexcept nogil
    cdef Py_ssize_t kind(self, Py_ssize_t j, double now) noexcept nogil
    cdef double of_kind(self, Py_ssize_t kind, Py_ssize_t j, double now) noexcept nogil
    cdef inline double between(self, double low, double high) noexcept nogil


cdef Py_ssize_t roulette(
    Stream stream, const double* odds, Py_ssize_t count
) noexcept nogil


cdef enum:
    # Each parameter moves alone, then again and with the linear ones so far. Then each
    # that is not linear is nudged, and all the terms are taken again.
    EFFECTS, CURVATURE, FIRST_TERMS, DEPENDENCE, FOUND


@cython.final
cdef class Linearity:
    cdef Terms terms
    cdef Candidates candidates
    cdef Domain domain
    cdef Py_ssize_t dim, size
    cdef bint is_constrained  # then no parameter can be solved for alone

    cdef Py_ssize_t stage, tries
    cdef Py_ssize_t tested        # the parameter
    cdef double[::1] point, trial
    cdef double[::1] effects      # the length of each first move's change, or 0
    cdef Py_ssize_t[::1] listed

    cdef void begin(self, const double* point) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef double move(self, Py_ssize_t j, double value) noexcept nogil
    cdef double within_bounds(
        self, Py_ssize_t j, double value, double move
    ) noexcept nogil
    cdef void learn(self) noexcept nogil
    cdef void learn_effects(self) noexcept nogil
    cdef double effect_of(self, Py_ssize_t j) noexcept nogil
    cdef void test_from(self, Py_ssize_t first, Py_ssize_t stage) noexcept nogil
    cdef void learn_curvature(self) noexcept nogil
    cdef void learn_terms(self) noexcept nogil


@cython.final
cdef class Pursuit(Search):
    cdef Terms terms
    cdef Candidates candidates
    cdef Linearity linearity
    cdef const double[::1] deviations  # of the data from its mean, if that is known

    cdef Py_ssize_t stage
    cdef Py_ssize_t is_afresh     # all terms are taken out. The policy writes this
    cdef Py_ssize_t is_examined
    cdef double[::1] point
    cdef double[::1] waiting, moving  # 1 for each parameter that is out, or on its way in
    cdef double[:, ::1] trials
    cdef Py_ssize_t drawn
    cdef double lowest                # of this scan
    cdef Py_ssize_t[::1] listed, takers

    cdef Py_ssize_t list_terms(self) noexcept nogil
    cdef inline Py_ssize_t draws(self) noexcept nogil
    cdef void draw(self, double* x) noexcept nogil
    cdef void deal_shape(self, double* x) noexcept nogil
    cdef inline Py_ssize_t any_of(self, const double* chosen) noexcept nogil
    cdef void check_linearity(self) noexcept nogil
    cdef void keep_best_trial(self) noexcept nogil
    cdef void take_out(self) noexcept nogil
    cdef void take_run(self, Py_ssize_t first, Py_ssize_t length) noexcept nogil
    cdef Py_ssize_t term_of(self, Py_ssize_t j) noexcept nogil
    cdef void scan_next(self, bint looks_without) noexcept nogil


cdef double LEAST_COST
cdef bint is_root(Descent descent) noexcept nogil


@cython.final
cdef class Diagnosis:
    cdef Pattern pattern
    cdef Py_ssize_t dim, size
    cdef double[::1] gram, factor, spare

    cdef const double[::1] deviations  # of the data from its mean, or None

    # Sums of squares, without outliers: of those, or NaN while unknown, and of residuals.
    cdef double variation, squares
    cdef double patterned  # the most of the latter that may be a pattern, as a share
    cdef Py_ssize_t is_root, is_noise
    cdef Py_ssize_t is_in_doubt  # a term may be idle, which noise does not rule out
    cdef Py_ssize_t is_flat      # a parameter has no derivative, as at a step

    cdef void examine(self, Descent descent) noexcept nogil
    cdef double unexplained(self) noexcept nogil
    cdef bint find_order(self, Descent descent) noexcept nogil
    cdef void examine_parameters(self, Descent descent, bint is_ordered) noexcept nogil


cdef double LEAST_GAIN


# How plausible a minimum is, apart from its cost.
cdef struct Traits:
    double sensitivity  # the squared change in the residuals for relative changes
    double straying     # its lost signs, plus the log of its distance from the guess
    Py_ssize_t steepest


@cython.final
cdef class Answer:
    cdef Context context
    cdef Domain domain
    cdef Py_ssize_t dim
    cdef const double[::1] guess
    cdef bint has_guess  # for every parameter

    cdef double[::1] point
    cdef double[::1] slopes, spare  # the squared length of each parameter's derivative
    cdef double cost, rounding, sensitivity, straying
    cdef Py_ssize_t is_root
    cdef double passed_over  # the lowest cost that has been turned down
    # The policy writes these.
    cdef Py_ssize_t is_from_guess  # the first descent led to it
    cdef Py_ssize_t is_guessed     # from the user's guess, and it is a proper minimum
    cdef Py_ssize_t is_paused      # its descent is to go on
    cdef Py_ssize_t is_repeated    # another descent could get no further either
    # As good a fit that is faster but nearer the guess: in this parameter, or -1.
    cdef Py_ssize_t aliased
    cdef double alias

    cdef double unit(self, double cost) noexcept nogil
    cdef double highest_rival(self) noexcept nogil
    cdef double cost_to_beat(self) noexcept nogil
    cdef double gain_of(self, Descent descent) noexcept nogil
    cdef bint has_gained_on(self, double cost) noexcept nogil
    cdef bint is_matched_by(self, Descent descent) noexcept nogil
    cdef bint is_tied_by(self, double cost) noexcept nogil
    cdef bint considers(self, Descent descent, bint is_elsewhere) noexcept nogil
    cdef void take(self, Descent descent) noexcept nogil
    cdef void note_alias(self, Py_ssize_t j, double slow, double fast) noexcept nogil
    cdef inline double start(self, Py_ssize_t j) noexcept nogil
    cdef inline bint has_lost_sign(self, Py_ssize_t j, double value) noexcept nogil
    cdef Py_ssize_t lost_signs(self) noexcept nogil
    cdef Traits traits_of(self, Descent descent, double* slopes) noexcept nogil


@cython.final
cdef class Twins:
    cdef Answer answer
    cdef Py_ssize_t dim
    cdef double[::1] owners  # the one column that each parameter changes, or -1
    cdef double[::1] twin

    cdef void learn(self, Terms terms) noexcept nogil
    cdef Py_ssize_t write(self, double* rows, Py_ssize_t room) noexcept nogil
    cdef Py_ssize_t offer(
        self, double* rows, Py_ssize_t room, Py_ssize_t count
    ) noexcept nogil
    cdef bint exchanges(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil
    cdef inline double miss(self, Py_ssize_t j, Py_ssize_t source) noexcept nogil
    cdef Py_ssize_t next_of(self, Py_ssize_t term, Py_ssize_t j) noexcept nogil


cdef enum:
    # Where a descent starts, which is its `label`.
    FROM_GUESS = 0
    FROM_START = 1    # another row of x0
    FROM_PURSUIT = 2
    ONWARD = 3        # from the best point, where no descent has come to its end
    TWIN = 4          # from the answer in another form
    ORIGINS = 5


@cython.final
cdef class Leads:
    cdef Twins twins
    cdef Py_ssize_t dim, count
    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] origins

    cdef void add(self, const double* x, Py_ssize_t origin) noexcept nogil
    cdef void launch(self, Search search, Launch* launch) noexcept nogil


@cython.final
cdef class Effort:
    cdef Context context
    cdef Diagnosis diagnosis
    cdef Answer answer
    cdef double[::1] is_searched  # 1 for each parameter that is not known to be linear
    cdef Py_ssize_t is_rough      # derivatives cannot finish this fit
    # Since the last gain: the rounds, their evaluations, and the portfolio's.
    cdef double rounds, own_spent, portfolio_spent

    cdef void renew(self) noexcept nogil
    cdef double searched(self) noexcept nogil
    cdef bint has_evidence(self) noexcept nogil
    cdef bint is_bad(self) noexcept nogil
    cdef bint is_needless(self) noexcept nogil
    cdef bint is_spent(self) noexcept nogil
    cdef bint is_stuck(self) noexcept nogil
    cdef inline double allowance(self) noexcept nogil
    cdef bint needs_portfolio(self) noexcept nogil
