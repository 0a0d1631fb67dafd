"""Differences for residuals, with intervals that are checked and, if need be, searched.

A variable's size says little of the right interval for a model in single precision, a
peak of width 1 at 1e9, or a line through such times. So before a descent ends, each
forward difference is set beside one from the other side. The gap between them is
rounding error, which falls as the interval grows, plus curvature, which rises. If it is
large, the interval is changed until the error is least, and differences stay central.
The idea is that of Gill, Murray, Saunders and Wright (1983).
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport dot, largest_gap, total
from cqdds._core.local cimport (
    COST_ROUNDING,
    LEAST_SIGNAL,
    FiniteDifferences,
    Impasse,
    Point,
    Scaling,
)

# A forward probe should move the residuals by this share of the terms that they come
# from: the root of the rounding error. Relative to the size, it is at first and at most:
cdef double PROBE_SHARE = 2e-8
cdef double FIRST_PROBE = 1e-7
cdef double LONGEST_PROBE = 2e-6
# Relative errors of a derivative: the least, one that will do, and one that says nothing.
cdef double LEAST_ERROR = 1e-15
cdef double FAIR_ERROR = 1e-5
cdef double GROSS_ERROR = 0.2
# The errors may be this share of what sets a variable's derivative apart from the others.
cdef double FAIR_BLUR = 3e-3
# A probe that changes the residuals by this share of their terms is too long, if any.
cdef double LOUD_PROBE = 1e-3
# Each interval that is tried is this many times the last, for at most so many rounds.
cdef double INTERVAL_FACTOR = 100.0
cdef Py_ssize_t MOST_ROUNDS = 14
# The length over which a derivative holds replaces a size that it differs from so far.
cdef double WRONG_SIZE = 300.0

cdef enum:
    # What the probes are for.
    FORWARD = 0
    CHECK = 1    # the other side of those
    SEARCH = 2   # a better interval
    CENTRAL = 3  # at the intervals so found


@cython.final
cdef class JacobianDifferences(FiniteDifferences):
    def __init__(self, State state, Context context, Scaling scaling) -> None:
        FiniteDifferences.__init__(self, state, context, scaling)
        # Probes of unequal length cannot agree by being rounded alike.
        self.second_probe = 0.7
        state = state.within("differences.")
        state.count("purpose", &self.purpose, FORWARD, FORWARD, CENTRAL)
        state.count("is_tuned", &self.is_tuned, False, 0, 1)
        state.count("is_searched", &self.is_searched, False, 0, 1)
        state.count("is_thorough", &self.is_thorough, False, 0, 1)
        state.count("is_in_doubt", &self.is_in_doubt, False, 0, 1)
        state.count("is_first", &self.is_first, False, 0, 1)
        state.real("terms", &self.terms, 0)
        self.lengths = state.row("lengths", self.dim)
        self.gaps = state.row("gaps", self.dim)
        self.best_intervals = state.row("best_intervals", self.dim)
        self.noises = state.row("noises", self.dim)
        self.factors = state.row("factors", self.dim)

    cdef void begin(self, bint is_guess) noexcept nogil:
        FiniteDifferences.begin(self, is_guess)
        self.is_tuned = self.is_thorough = self.is_in_doubt = False

    cdef void lay_out(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        cdef Py_ssize_t j
        self.is_searched, self.is_first = False, curvatures == NULL
        # Long intervals would not suit constraints, so those get forward probes first.
        if self.is_tuned and self.width == self.residuals:
            self.use_best_intervals(x)
            return
        for j in range(self.dim):
            if curvatures == NULL:
                self.intervals[j] = FIRST_PROBE * self.scaling.sizes[j]
            else:
                self.intervals[j] = min(
                    LONGEST_PROBE * self.scaling.sizes[j],
                    PROBE_SHARE * self.terms / self.lengths[j],
                )
        self.purpose = FORWARD
        self.centre_on(x, 1)

    cdef void use_best_intervals(self, const double* x) noexcept nogil:
        copy_row(&self.intervals[0], &self.best_intervals[0], self.dim)
        self.purpose = CENTRAL
        self.centre_on(x, 2)

    cdef bint learn(self, Point at) noexcept nogil:
        cdef Py_ssize_t j
        self.count, self.rounds = 0, self.rounds + 1
        for j in range(self.dim):
            if not self.is_due[j]:
                continue
            self.is_due[j] = False
            if self.purpose == FORWARD:
                self.is_in_doubt |= self.read_forward(j, at)
            elif self.purpose == SEARCH:
                self.search_on(j, at)
            else:
                self.shares[j] = self.noises[j] = INFINITY
                self.read_both_sides(j, at)
        if self.count:
            return False
        if self.purpose == FORWARD and self.is_tuned:
            self.use_best_intervals(&at.x[0])
            return False
        self.estimate_errors(at)
        if self.purpose == FORWARD and self.is_guess and (
            self.is_in_doubt or self.is_coarse()
        ):
            self.check()
        elif self.purpose == SEARCH:
            self.correct_sizes()
        elif self.purpose == CHECK:
            self.search()
            self.is_searched = self.count > 0
        # A guess's first two Jacobians are looked at, as their intervals differ.
        self.is_guess &= self.purpose == FORWARD and self.is_first > 0
        self.is_in_doubt = False
        return self.count == 0

    cdef bint refine(
        self, Point at, const double* curvatures, Impasse impasse
    ) noexcept nogil:
        """First check the forward differences, and then search for better intervals."""
        self.count = self.rounds = 0
        self.is_thorough = impasse.blur > FAIR_BLUR
        if not self.is_moved and largest_gap(&self.centre[0], &at.x[0], self.dim):
            self.lay_out(&at.x[0], at, curvatures)  # its probes were spent on a trial
        elif self.purpose == FORWARD:
            self.check()
        elif not self.is_searched:
            self.search()
        return self.count > 0

    cdef double error_at(self, Point at) noexcept nogil:
        return max(self.noise, COST_ROUNDING * at.cost)

    cdef void check(self) noexcept nogil:
        cdef Py_ssize_t j
        self.purpose = CHECK
        for j in range(self.dim):
            self.is_due[j] = self.sides[j] > 0
            if self.sides[j] == 1:
                self.ask_other_side(j)

    cdef void search(self) noexcept nogil:
        """Try another interval for each variable whose derivative will not do."""
        cdef Py_ssize_t j
        self.purpose, self.is_searched, self.rounds = SEARCH, True, 0
        for j in range(self.dim):
            if self.sides[j] and (self.is_thorough or self.shares[j] > FAIR_ERROR):
                self.is_tuned, self.factors[j] = True, self.first_factor(j)
                self.try_interval(j, self.best_intervals[j] * self.factors[j])

    cdef bint read_forward(self, Py_ssize_t j, Point at) noexcept nogil:
        """Return whether the probe changed the residuals oddly little, or much."""
        cdef double signal = self.derive(j, at, 0, self.width)
        if signal != signal:
            self.asks_again(j)
        self.lengths[j] = self.length_of(j)
        self.gaps[j] = fabs(self.offsets[2 * j]) / self.scaling.sizes[j]
        return not LEAST_SIGNAL < signal < LOUD_PROBE

    cdef bint is_coarse(self) noexcept nogil:
        """Whether every probe left some residuals unchanged, as few digits would."""
        cdef Py_ssize_t i, j, blanks
        for j in range(self.dim):
            blanks = 0
            for i in range(self.residuals):
                blanks += self.jacobian[j, i] == 0
            if blanks <= 1:
                return False
        return True

    cdef bint read_both_sides(self, Py_ssize_t j, Point at) noexcept nogil:
        """Keep this interval's derivative if it is the best so far, and say so."""
        cdef double a = self.offsets[2 * j], b = self.offsets[2 * j + 1], ahead, behind
        cdef double gap = 0.0, length = 0.0, share = 1.0
        cdef const double* centre = self.central_outcome(at)
        cdef Py_ssize_t i
        cdef bint has_both = self.is_usable(2 * j) and self.is_usable(2 * j + 1)
        for i in range(self.residuals if has_both and a != b else 0):
            ahead = (self.outcomes[2 * j, i] - centre[i]) / a
            behind = (self.outcomes[2 * j + 1, i] - centre[i]) / b
            gap += square(ahead - behind)
            length += square(ahead) + square(behind)
        length = sqrt(0.5 * length)
        if length:
            gap = 0.5 * sqrt(gap) / length
            if gap < GROSS_ERROR:
                self.noises[j] = min(self.noises[j], gap * length * fabs(a))
            share = min(self.noises[j] / length / fabs(a), gap)
            share = min(1.0, max(share, square(gap), self.rounding(length * fabs(a))))
        elif self.purpose != SEARCH and not has_both:
            share = FAIR_ERROR  # at the edge of the model's domain, one side must do
        if not share < 0.7 * self.shares[j]:
            return False
        self.derive(j, at, 0, self.width if self.purpose == CHECK else self.residuals)
        self.best_intervals[j], self.shares[j], self.gaps[j] = fabs(a), share, gap
        self.lengths[j] = self.length_of(j)
        return True

    cdef double first_factor(self, Py_ssize_t j) noexcept nogil:
        cdef double change = self.lengths[j] * self.best_intervals[j]
        if change > LOUD_PROBE * self.terms and self.shares[j] > FAIR_ERROR:
            return 1.0 / INTERVAL_FACTOR
        return INTERVAL_FACTOR

    cdef void search_on(self, Py_ssize_t j, Point at) noexcept nogil:
        """Go on the same way while the error falls, or is gross. Turn back only once."""
        cdef double interval = fabs(self.offsets[2 * j]), factor = self.factors[j]
        cdef bint is_better = self.read_both_sides(j, at)
        cdef double change = self.lengths[j] * interval
        cdef bint is_lost = self.shares[j] > GROSS_ERROR and (
            factor < 1 or interval < self.longest_try(j, at)
        )
        if self.rounds >= MOST_ROUNDS or interval < 0.5 * self.intervals[j]:
            return  # the second means that it has met a bound
        if is_lost and factor > 1:  # a variable may be tiny only by chance
            self.try_interval(j, max(FIRST_PROBE, interval * factor))
        elif is_lost or is_better and (self.is_thorough or self.shares[j] > FAIR_ERROR):
            if factor < 1 or change < self.terms:
                self.try_interval(j, interval * factor)
        elif self.rounds == 1 and self.shares[j] > FAIR_ERROR:
            self.factors[j] = 1.0 / factor
            self.try_interval(j, self.best_intervals[j] / factor)

    cdef double longest_try(self, Py_ssize_t j, Point at) noexcept nogil:
        """A variable that seems idle is pushed far only if rounding may hide it."""
        cdef double norm = sqrt(dot(&at.outcome[0], &at.outcome[0], self.residuals))
        if self.terms > 1e6 * norm > 0 or not total(&self.lengths[0], self.dim):
            return INFINITY
        return max(self.scaling.sizes[j], 1.0) / INTERVAL_FACTOR

    cdef void try_interval(self, Py_ssize_t j, double interval) noexcept nogil:
        self.intervals[j] = interval
        if interval > 4.0 * DBL_EPSILON * self.scaling.unit(j, self.centre[j]):
            self.ask(j, 2)

    cdef void estimate_errors(self, Point at) noexcept nogil:
        cdef double norm = sqrt(dot(&at.outcome[0], &at.outcome[0], self.residuals))
        cdef double reach, noise = 0.0
        cdef Py_ssize_t j
        self.terms = norm
        for j in range(self.dim):
            # A term is a derivative times its variable, for as far as that holds.
            reach = self.scaling.unit(j, at.x[j])
            if self.purpose != FORWARD:
                reach = min(reach, self.best_intervals[j] / self.gaps[j])
            self.terms = max(self.terms, self.lengths[j] * reach)
        for j in range(self.dim):
            if self.domain.is_integer[j]:
                self.shares[j] = 0.0
            elif self.purpose == FORWARD:
                self.shares[j] = self.gaps[j] + self.rounding(
                    self.lengths[j] * fabs(self.offsets[2 * j])
                )
            elif self.noises[j] < INFINITY:
                noise = max(noise, self.noises[j])
            self.shares[j] = clamp(self.shares[j], LEAST_ERROR, 1.0)
            self.errors[j] = self.shares[j] * self.lengths[j]
        noise = max(noise * (self.is_tuned > 0), DBL_EPSILON * self.terms)
        self.noise = noise * (norm / sqrt(self.residuals) + noise)

    cdef void correct_sizes(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double span, size
        for j in range(self.dim):
            span = self.best_intervals[j] / max(self.gaps[j], DBL_EPSILON)
            size = self.scaling.sizes[j]
            if self.sides[j] and self.shares[j] < GROSS_ERROR and (
                span * WRONG_SIZE < size and self.gaps[j] > 10.0 * self.shares[j]
                or span > WRONG_SIZE * size and self.best_intervals[j] > 0.01 * size
            ):
                self.scaling.enlarge(j, self.best_intervals[j] * (span > size))
                self.scaling.stretch(j, span)

    cdef double length_of(self, Py_ssize_t j) noexcept nogil:
        return sqrt(dot(&self.jacobian[j, 0], &self.jacobian[j, 0], self.residuals))

    cdef double rounding(self, double change) noexcept nogil:
        """The share of such a change in the residuals that rounding explains."""
        return 0.4 * DBL_EPSILON * self.terms / change
