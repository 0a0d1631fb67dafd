"""Finite differences for residuals, with an error estimate and a search for intervals.

A variable's size says little about the right interval for a model in single precision,
for a peak of width 1 at 1e9, or for a line through such abscissae. So the intervals are
checked, after the idea of Gill, Murray, Saunders and Wright, "Computing
forward-difference intervals for numerical optimization" (1983). The probes have one of
four purposes:

FORWARD  One probe for each variable. Write J_j for ∂r / ∂x_j, and T for the magnitude of
         the terms that the residuals are computed from, so that their rounding error is
         about ε T, with ε the machine epsilon. The interval h = √ε T / ‖J_j‖ then gives
         about half of the digits. Most iterations need no more.
CHECK    A second probe on the other side. It is made when the descent stalls, or when the
         first probes at a guess look wrong. The one-sided differences D_a and D_b have

             disagreement = ‖D_a - D_b‖ / (2 ‖D‖),  with ‖D‖² = (‖D_a‖² + ‖D_b‖²) / 2.

         This is the sum of noise, which falls as 1 / h, and curvature, which rises as h.
SEARCH   If a derivative's error is too large, its interval is multiplied or divided by
         INTERVAL_FACTOR for as long as the error falls.
CENTRAL  After a search, every Jacobian is central, at the best intervals found.

The curvature term also gives the length over which J_j holds: about h / disagreement.
That corrects the variable's size, if the two differ greatly.

J_j is called a column, as in the Jacobian's usual layout, but is stored as row j of
`jacobian`. The size s_j is that of scaling.pxi, and a and b are the probes' offsets, as
in differences.pxi. A guess is a starting point whose magnitudes may be wrong.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isnan, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, dot, largest_gap, total
from cqdds._core.local cimport Point, Scaling, StallInfo
from cqdds._core.schedule cimport Context

# A forward probe should change the residuals by this fraction of T. It is about √ε.
cdef double TARGET_CHANGE = 2e-8
# The forward interval before ‖J_j‖ is known, relative to the size.
cdef double INITIAL_JACOBIAN_INTERVAL = 1e-7
# The longest forward interval, relative to the size.
cdef double MAX_JACOBIAN_INTERVAL = 2e-6
# A probe that changes the residuals by more than this fraction may be too long.
cdef double LARGE_CHANGE = 1e-3
# |b / a|. Offsets of unequal length cannot agree merely by being rounded alike.
cdef double UNEQUAL_OFFSET_RATIO = 0.7

# The smallest relative error that is ever claimed for a derivative.
cdef double MIN_ERROR = 1e-15
# A derivative with at most this relative error needs no search.
cdef double ACCEPTABLE_ERROR = 1e-5
# A derivative with more than this relative error carries no information.
cdef double GROSS_ERROR = 0.2
# Nearly dependent columns magnify their errors. If the model's relative Jacobian error
# is above this, even intervals with acceptable errors are searched.
cdef double ACCEPTABLE_JACOBIAN_ERROR = 3e-3
# The typical rounding error in a difference of residuals, as a multiple of ε T.
cdef double DIFFERENCE_ROUNDING = 0.4

# The ratio of successive intervals in a search.
cdef double INTERVAL_FACTOR = 100.0
# The limit on the rounds of a search.
cdef Py_ssize_t MAX_SEARCH_ROUNDS = 14
# An interval replaces the best one only if it multiplies the error by less than this.
cdef double REQUIRED_ERROR_RATIO = 0.7
# If T exceeds ‖r‖ by this factor, cancellation may hide a variable's effect.
cdef double SEVERE_CANCELLATION = 1e6

# A size is corrected if it differs by this factor from the length over which J_j holds.
cdef double WRONG_SIZE_FACTOR = 300.0
# It is cut only if the disagreement is this many times the error: mostly curvature.
cdef double CURVATURE_DOMINANCE = 10.0
# It is raised only if linearity was seen over at least this fraction of it.
cdef double MIN_TESTED_FRACTION = 0.01

cdef enum:
    # The purposes of probes, as above.
    FORWARD = 0
    CHECK = 1
    SEARCH = 2
    CENTRAL = 3


cdef class JacobianDifferences(FiniteDifferences):
    cdef Py_ssize_t purpose
    cdef Py_ssize_t is_first_jacobian     # the intervals come from the sizes alone
    cdef Py_ssize_t has_suspect_probe     # a forward probe changed too little or too much
    cdef Py_ssize_t has_tuned_intervals   # a search has run during this descent
    cdef Py_ssize_t has_searched_here     # one has run at this very point
    cdef Py_ssize_t searches_all          # even intervals with acceptable errors
    cdef double term_size                 # T

    # For each variable.
    cdef double[::1] column_norms     # ‖J_j‖
    cdef double[::1] best_intervals   # the interval with the least error so far
    cdef double[::1] disagreements    # at that interval; h / s_j for a forward probe
    cdef double[::1] residual_noises  # the least disagreement · ‖D‖ h: a bound on noise
    cdef double[::1] search_factors   # INTERVAL_FACTOR or its inverse

    def __init__(self, State state, Context context, Scaling scaling) -> None:
        FiniteDifferences.__init__(self, state, context, scaling)
        self.second_offset_ratio = UNEQUAL_OFFSET_RATIO
        state = state.within("differences.")
        state.count("purpose", &self.purpose, FORWARD, FORWARD, CENTRAL)
        state.count("is_first_jacobian", &self.is_first_jacobian, False, 0, 1)
        state.count("has_suspect_probe", &self.has_suspect_probe, False, 0, 1)
        state.count("has_tuned_intervals", &self.has_tuned_intervals, False, 0, 1)
        state.count("has_searched_here", &self.has_searched_here, False, 0, 1)
        state.count("searches_all", &self.searches_all, False, 0, 1)
        state.real("term_size", &self.term_size, 0)
        self.column_norms = state.row("column_norms", self.dim)
        self.best_intervals = state.row("best_intervals", self.dim)
        self.disagreements = state.row("disagreements", self.dim)
        self.residual_noises = state.row("residual_noises", self.dim)
        self.search_factors = state.row("search_factors", self.dim)

    cdef void begin(self, bint is_guess) noexcept nogil:
        FiniteDifferences.begin(self, is_guess)
        self.has_tuned_intervals = self.searches_all = self.has_suspect_probe = False

    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        cdef Py_ssize_t j
        cdef bint has_constraints = self.outputs > self.residuals
        self.has_searched_here = False
        self.is_first_jacobian = curvatures == NULL
        # Intervals that are tuned for the residuals may be too long for constraints. So
        # those get forward probes first, and `learn` then asks for the central ones.
        if self.has_tuned_intervals and not has_constraints:
            self.request_central(x)
            return
        for j in range(self.dim):
            if self.is_first_jacobian:
                self.intervals[j] = INITIAL_JACOBIAN_INTERVAL * self.scaling.sizes[j]
            else:
                self.intervals[j] = min(
                    MAX_JACOBIAN_INTERVAL * self.scaling.sizes[j],
                    TARGET_CHANGE * self.term_size / self.column_norms[j],
                )
        self.purpose = FORWARD
        self.probe_all(x, 1)

    cdef bint learn(self, Point at) noexcept nogil:
        cdef Py_ssize_t j
        self.count = 0
        self.rounds += 1
        for j in range(self.dim):
            if not self.is_pending[j]:
                continue
            self.is_pending[j] = False
            if self.purpose == FORWARD:
                self.read_forward(j, at)
            elif self.purpose == SEARCH:
                self.continue_search(j, at)
            else:
                # These are the first two-sided probes here, so nothing competes.
                self.relative_errors[j] = self.residual_noises[j] = INFINITY
                self.read_both_sides(j, at)
        if self.count > 0:
            return False
        if self.purpose == FORWARD and self.has_tuned_intervals:
            self.request_central(&at.x[0])
            return False

        cdef double norm = self.residual_norm(at)
        self.estimate_term_size(at, norm)
        self.estimate_errors(norm)
        if self.purpose == FORWARD:
            if self.is_guess and (self.has_suspect_probe or self.looks_quantised()):
                self.request_check()
        elif self.purpose == CHECK:
            self.start_search()
            self.has_searched_here = self.count > 0
        elif self.purpose == SEARCH:
            self.correct_sizes()
        # The second Jacobian from a guess is examined too, because its intervals differ.
        if not (self.purpose == FORWARD and self.is_first_jacobian):
            self.is_guess = False
        self.has_suspect_probe = False
        return self.count == 0

    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil:
        """Check forward differences, or search for better intervals for central ones."""
        self.count = self.rounds = 0
        self.searches_all = stall.jacobian_error > ACCEPTABLE_JACOBIAN_ERROR
        # A speculative request overwrites the probes with those of a trial point.
        cdef bint are_probes_elsewhere = (
            not self.is_centre_shifted
            and largest_gap(&self.centre[0], &at.x[0], self.dim) != 0
        )
        if are_probes_elsewhere:
            self.request(&at.x[0], at, curvatures)
        elif self.purpose == FORWARD:
            self.request_check()
        elif not self.has_searched_here:
            self.start_search()
        return self.count > 0

    cdef double error_at(self, Point at) noexcept nogil:
        """`noise` already includes the effect of rounding x, through T."""
        return max(self.noise, COST_ROUNDING * at.cost)

    # Asking for probes.

    cdef void request_central(self, const double* x) noexcept nogil:
        copy_row(&self.intervals[0], &self.best_intervals[0], self.dim)
        self.purpose = CENTRAL
        self.probe_all(x, 2)

    cdef void request_check(self) noexcept nogil:
        """Add the second probe of each variable that has only one."""
        cdef Py_ssize_t j
        self.purpose = CHECK
        for j in range(self.dim):
            self.is_pending[j] = self.probe_counts[j] > 0
            if self.probe_counts[j] == 1:
                self.add_probe(j)

    cdef void try_interval(self, Py_ssize_t j, double interval) noexcept nogil:
        """Ask for two probes, unless the interval is within a few ulps of zero."""
        self.intervals[j] = interval
        if interval > 4.0 * DBL_EPSILON * self.scaling.magnitude(j, self.centre[j]):
            self.probe_variable(j, 2)

    # Reading probes.

    cdef void read_forward(self, Py_ssize_t j, Point at) noexcept nogil:
        cdef double relative_change = self.differentiate(j, at, self.outputs)
        if isnan(relative_change):
            self.retry_failed_probes(j)
        self.column_norms[j] = self.column_norm(j)
        # Without a second probe, assume that J_j holds over one size.
        self.disagreements[j] = fabs(self.offsets[2 * j]) / self.scaling.sizes[j]
        if not MIN_RELATIVE_CHANGE < relative_change < LARGE_CHANGE:
            self.has_suspect_probe = True

    cdef bint looks_quantised(self) noexcept nogil:
        """Whether every probe left several residuals unchanged, as low precision does."""
        cdef Py_ssize_t i, j, unchanged
        for j in range(self.dim):
            unchanged = 0
            for i in range(self.residuals):
                if self.jacobian[j, i] == 0:
                    unchanged += 1
            if unchanged <= 1:
                return False
        return True

    cdef bint read_both_sides(self, Py_ssize_t j, Point at) noexcept nogil:
        """Estimate this interval's error. If it is the best, adopt it and return True.

        The relative error of the central difference is the largest of three terms: the
        part of the disagreement that noise can explain; the truncation error, which is
        about the square of the disagreement; and the rounding error.
        """
        cdef double a = self.offsets[2 * j], b = self.offsets[2 * j + 1], slope_a, slope_b
        cdef double squared_gap = 0.0, squared_slopes = 0.0
        cdef const double* centre = self.centre_outcome(at)
        cdef Py_ssize_t i
        cdef bint has_both = self.is_usable(2 * j) and self.is_usable(2 * j + 1)
        if has_both and a != b:
            for i in range(self.residuals):
                slope_a = (self.outcomes[2 * j, i] - centre[i]) / a
                slope_b = (self.outcomes[2 * j + 1, i] - centre[i]) / b
                squared_gap += square(slope_a - slope_b)
                squared_slopes += square(slope_a) + square(slope_b)

        cdef double norm = sqrt(0.5 * squared_slopes)  # ‖D‖
        cdef double disagreement = squared_gap, error = 1.0, from_noise, from_rounding
        if norm != 0:
            disagreement = 0.5 * sqrt(squared_gap) / norm
            if disagreement < GROSS_ERROR:
                self.residual_noises[j] = min(
                    self.residual_noises[j], disagreement * norm * fabs(a)
                )
            from_noise = min(self.residual_noises[j] / norm / fabs(a), disagreement)
            from_rounding = self.rounding_error(norm * fabs(a))
            error = min(1.0, max(from_noise, square(disagreement), from_rounding))
        elif self.purpose != SEARCH and not has_both:
            # At the edge of the region where the residuals exist, one side must do.
            error = ACCEPTABLE_ERROR
        if not error < REQUIRED_ERROR_RATIO * self.relative_errors[j]:
            return False

        # Only a check has intervals that suit the constraints as well.
        self.differentiate(
            j, at, self.outputs if self.purpose == CHECK else self.residuals
        )
        self.best_intervals[j] = fabs(a)
        self.relative_errors[j] = error
        self.disagreements[j] = disagreement
        self.column_norms[j] = self.column_norm(j)
        return True

    cdef double column_norm(self, Py_ssize_t j) noexcept nogil:
        return sqrt(dot(&self.jacobian[j, 0], &self.jacobian[j, 0], self.residuals))

    # The search for better intervals.

    cdef void start_search(self) noexcept nogil:
        """Try another interval for each variable whose derivative is too inexact.

        It is longer, unless the present one already changes the residuals greatly.
        """
        cdef Py_ssize_t j
        cdef bint is_inexact, is_too_long
        cdef double change
        self.purpose = SEARCH
        self.has_searched_here = True
        self.rounds = 0
        for j in range(self.dim):
            is_inexact = self.relative_errors[j] > ACCEPTABLE_ERROR
            if self.probe_counts[j] == 0 or not (is_inexact or self.searches_all):
                continue
            change = self.column_norms[j] * self.best_intervals[j]
            is_too_long = is_inexact and change > LARGE_CHANGE * self.term_size
            self.has_tuned_intervals = True
            self.search_factors[j] = (
                1.0 / INTERVAL_FACTOR if is_too_long else INTERVAL_FACTOR
            )
            self.try_interval(j, self.best_intervals[j] * self.search_factors[j])

    cdef void continue_search(self, Py_ssize_t j, Point at) noexcept nogil:
        """Keep the direction while the error falls or is gross. Reverse at most once."""
        cdef double interval = fabs(self.offsets[2 * j]), factor = self.search_factors[j]
        cdef bint has_improved = self.read_both_sides(j, at)
        cdef bint has_met_bound = interval < 0.5 * self.intervals[j]
        if self.rounds >= MAX_SEARCH_ROUNDS or has_met_bound:
            return
        cdef bint is_shrinking = factor < 1
        cdef bint is_inexact = self.relative_errors[j] > ACCEPTABLE_ERROR
        cdef bint seeks_any_signal = self.relative_errors[j] > GROSS_ERROR and (
            is_shrinking or interval < self.longest_interval(j, at)
        )
        cdef bint seeks_more_digits = has_improved and (is_inexact or self.searches_all)
        # Shorter probes that change nothing show that the error is rounding after all.
        if seeks_any_signal and is_shrinking and self.changes_nothing(j, at):
            self.search_factors[j] = INTERVAL_FACTOR
            self.try_interval(j, self.best_intervals[j] * INTERVAL_FACTOR)
        elif seeks_any_signal and not is_shrinking:
            # A variable may be tiny only by chance, so go at least to the interval that
            # a size of 1 would have.
            self.try_interval(j, max(INITIAL_JACOBIAN_INTERVAL, interval * factor))
        elif seeks_any_signal or seeks_more_digits:
            if is_shrinking or self.column_norms[j] * interval < self.term_size:
                self.try_interval(j, interval * factor)
        elif self.rounds == 1 and is_inexact:
            self.search_factors[j] = 1.0 / factor
            self.try_interval(j, self.best_intervals[j] / factor)

    cdef bint changes_nothing(self, Py_ssize_t j, Point at) noexcept nogil:
        """Whether a variable's first probe left every residual as it was."""
        return self.is_usable(2 * j) and not largest_gap(
            &self.outcomes[2 * j, 0], self.centre_outcome(at), self.residuals
        )

    cdef double longest_interval(self, Py_ssize_t j, Point at) noexcept nogil:
        """The interval beyond which a variable that shows no effect is left alone.

        There is no limit if cancellation may hide the effect, or if no variable has any.
        """
        cdef double norm = self.residual_norm(at)
        cdef bint has_cancellation = self.term_size > SEVERE_CANCELLATION * norm > 0
        if has_cancellation or total(&self.column_norms[0], self.dim) == 0:
            return INFINITY
        return max(self.scaling.sizes[j], 1.0) / INTERVAL_FACTOR

    cdef void correct_sizes(self) noexcept nogil:
        """Replace each size that is far from the length over which J_j holds."""
        cdef Py_ssize_t j
        cdef double length, size, interval
        cdef bint is_too_large, is_too_small
        for j in range(self.dim):
            if self.probe_counts[j] == 0 or not self.relative_errors[j] < GROSS_ERROR:
                continue
            interval = self.best_intervals[j]
            length = interval / max(self.disagreements[j], DBL_EPSILON)
            size = self.scaling.sizes[j]
            is_too_large = (
                length * WRONG_SIZE_FACTOR < size
                and self.disagreements[j] > CURVATURE_DOMINANCE * self.relative_errors[j]
            )
            is_too_small = (
                length > WRONG_SIZE_FACTOR * size
                and interval > MIN_TESTED_FRACTION * size
            )
            if is_too_small:
                self.scaling.raise_min_size(j, interval)
            if is_too_small or is_too_large:
                self.scaling.correct_size(j, length)

    # Error estimates.

    cdef void estimate_term_size(self, Point at, double residual_norm) noexcept nogil:
        """T = max(‖r‖, max_j ‖J_j‖ |x_j|), with |x_j| cut to where J_j holds."""
        cdef double length
        cdef Py_ssize_t j
        self.term_size = residual_norm
        for j in range(self.dim):
            length = self.scaling.magnitude(j, at.x[j])
            if self.purpose != FORWARD:
                length = min(length, self.best_intervals[j] / self.disagreements[j])
            self.term_size = max(self.term_size, self.column_norms[j] * length)

    cdef void estimate_errors(self, double residual_norm) noexcept nogil:
        """Complete the errors of the derivatives, and estimate the noise in the cost.

        Independent errors of total norm δ in m residuals change the cost ‖r‖² / 2 by
        about δ (‖r‖ / √m + δ). δ is ε T, or the measured noise after a search.
        """
        cdef double measured = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.domain.is_integer[j]:
                self.relative_errors[j] = 0.0
            elif self.purpose == FORWARD:
                self.relative_errors[j] = self.disagreements[j] + self.rounding_error(
                    self.column_norms[j] * fabs(self.offsets[2 * j])
                )
            elif self.has_tuned_intervals and self.residual_noises[j] < INFINITY:
                measured = max(measured, self.residual_noises[j])
            self.relative_errors[j] = clamp(self.relative_errors[j], MIN_ERROR, 1.0)
            self.absolute_errors[j] = self.relative_errors[j] * self.column_norms[j]
        cdef double delta = max(measured, DBL_EPSILON * self.term_size)
        self.noise = delta * (residual_norm / sqrt(self.residuals) + delta)

    cdef double residual_norm(self, Point at) noexcept nogil:
        return sqrt(dot(&at.outcome[0], &at.outcome[0], self.residuals))

    cdef double rounding_error(self, double change) noexcept nogil:
        """The relative rounding error in a change of the residuals with this norm."""
        return DIFFERENCE_ROUNDING * DBL_EPSILON * self.term_size / change
