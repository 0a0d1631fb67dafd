"""Finite differences for a cost and its constraints.

A descent passes through three kinds of difference.

1. For a new model they are central, with a long interval, so that the second differences
   give the model its first curvatures.
2. Then they are forward, which costs half as much. With an error ε in the cost and the
   model's curvature B_jj, the error of a forward difference is 2 ε / h + B_jj h / 2,
   which is least at h = 2 √(ε / B_jj).
3. After a stall they are central again, and ε is raised to any noise that the stall has
   revealed.

See section 8.1 of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport fabs, isnan, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.local cimport Point, Scaling, StallInfo
from cqdds._core.schedule cimport Context

# The intervals in this group are relative to the variable's size.
# For a new model. It is long, so that the second difference is well above rounding.
cdef double INITIAL_INTERVAL = 2e-3
# The longest forward interval, in case the model's curvature is far too low.
cdef double MAX_FORWARD_INTERVAL = 1e-5
# The longest central interval.
cdef double MAX_CENTRAL_INTERVAL = 1e-4
# The longest central interval once the cost is known to be noisy.
cdef double MAX_NOISY_INTERVAL = 1e-2
# The model says nothing of each constraint's curvature, so with constraints the interval
# stays near the textbook's. The shortest is about the square root of machine epsilon.
cdef double MIN_CONSTRAINED_INTERVAL = 1e-8
# The longest forward interval with constraints.
cdef double MAX_CONSTRAINED_FORWARD_INTERVAL = 1e-7
# The longest central interval with constraints: about the cube root of machine epsilon.
cdef double MAX_CONSTRAINED_CENTRAL_INTERVAL = 1e-5

# A central difference has no error from B_jj, so its interval is this many times longer.
cdef double CENTRAL_INTERVAL_FACTOR = 30.0
# At a guess, an interval that is lost in rounding is multiplied by this factor.
cdef double INTERVAL_GROWTH = 1e4
# The limit on such multiplications.
cdef Py_ssize_t MAX_INTERVAL_GROWTHS = 6
# At a guess, an interval that spans a whole valley is multiplied by this factor.
cdef double INTERVAL_SHRINKAGE = 1e-2
# The limit on such multiplications.
cdef Py_ssize_t MAX_INTERVAL_SHRINKAGES = 15
# The relative noise assumed of a cost that looks flat: it may be in single precision.
cdef double SINGLE_PRECISION_ROUNDING = 1e-7
# This fraction of the unexplained change at a rejected trial is taken to be noise.
cdef double NOISE_FRACTION = 0.3
# Differences are not refined if the noise exceeds this fraction of the total decrease.
cdef double MAX_RELATIVE_NOISE = 1e-3


@cython.final
cdef class GradientDifferences(FiniteDifferences):
    cdef Py_ssize_t is_central   # the descent has stalled, so all differences are central
    cdef double[::1] curvatures  # B_jj, as at the latest request

    def __init__(self, State state, Context context, Scaling scaling) -> None:
        FiniteDifferences.__init__(self, state, context, scaling)
        self.curvatures = state.row("differences.curvatures", self.dim)
        state.count("differences.is_central", &self.is_central, False, 0, 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        FiniteDifferences.begin(self, is_guess)
        self.is_central = False

    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        cdef Py_ssize_t j
        if curvatures == NULL:
            for j in range(self.dim):
                self.intervals[j] = INITIAL_INTERVAL * self.scaling.sizes[j]
            self.probe_all(x, 2)
            return
        cdef double error = self.error_at(near)
        copy_row(&self.curvatures[0], curvatures, self.dim)
        for j in range(self.dim):
            self.intervals[j] = self.balanced_interval(j, error)
        self.probe_all(x, 2 if self.is_central else 1)

    cdef double balanced_interval(self, Py_ssize_t j, double error) noexcept nogil:
        """The interval that balances rounding and truncation errors, within limits."""
        cdef double size = self.scaling.sizes[j], longest
        cdef double interval = 2.0 * sqrt(error / self.curvatures[j])
        cdef bint has_constraints = self.outputs > 0, is_noisy = self.noise != 0
        if self.is_central:
            interval *= CENTRAL_INTERVAL_FACTOR
        if has_constraints and not is_noisy:
            if self.is_central:
                longest = MAX_CONSTRAINED_CENTRAL_INTERVAL
            else:
                longest = MAX_CONSTRAINED_FORWARD_INTERVAL
            return clamp(interval, MIN_CONSTRAINED_INTERVAL * size, longest * size)
        if self.is_central:
            longest = MAX_NOISY_INTERVAL if is_noisy else MAX_CENTRAL_INTERVAL
        else:
            longest = MAX_FORWARD_INTERVAL
        return min(longest * size, interval)

    cdef bint learn(self, Point at) noexcept nogil:
        cdef Py_ssize_t j
        cdef double relative_change
        self.count = 0
        self.rounds += 1
        for j in range(self.dim):
            if not self.is_pending[j]:
                continue
            self.is_pending[j] = False
            relative_change = self.differentiate(j, at, self.outputs)
            if isnan(relative_change):
                self.retry_failed_probes(j)
            elif self.is_guess:
                self.check_size(j, relative_change)
            elif self.probe_counts[j] == 1 and self.gradient[j] != 0 and not self.outputs:
                # Subtract a forward difference's truncation error, h B_jj / 2. With
                # constraints B is the Lagrangian's Hessian, which does not give it.
                self.gradient[j] -= 0.5 * self.offsets[2 * j] * self.curvatures[j]
        if self.is_guess and self.count == 0:
            self.shorten_long_probes(at)
        if self.count > 0:
            return False
        self.is_guess = False
        return True

    cdef void shorten_long_probes(self, Point at) noexcept nogil:
        """Probe again, with a smaller size, each variable whose probes span a valley.

        A guess of zero says nothing of a variable's size, which may be too large by many
        decades. The probes then land high on both walls, and rounding hides the slope
        between them. The sign is that curvature dominates a probe's change, and that
        the change exceeds both |f| and whatever the slopes of other variables could give.
        """
        cdef double cost_scale = fabs(at.cost), shorter
        cdef bint is_below_magnitude
        cdef Py_ssize_t j
        if self.rounds > MAX_INTERVAL_SHRINKAGES:
            return
        for j in range(self.dim):
            if self.curvature_change(j) == 0:
                cost_scale = max(
                    cost_scale, fabs(self.gradient[j]) * self.scaling.sizes[j]
                )
        for j in range(self.dim):
            shorter = INTERVAL_SHRINKAGE * self.intervals[j]
            is_below_magnitude = shorter < INITIAL_INTERVAL * fabs(at.x[j])
            if self.curvature_change(j) > cost_scale and not is_below_magnitude:
                self.intervals[j] = shorter
                self.scaling.lower_min_size(j, at.x[j], shorter / INITIAL_INTERVAL)
                self.probe_variable(j, 2)

    cdef double curvature_change(self, Py_ssize_t j) noexcept nogil:
        """f'' h² / 2 if that exceeds the linear term |f'| h, and otherwise 0."""
        cdef double h = self.intervals[j]
        cdef double change = 0.5 * self.second_differences[j] * h * h
        return change if change > fabs(self.gradient[j]) * h else 0.0

    cdef void check_size(self, Py_ssize_t j, double relative_change) noexcept nogil:
        """Lengthen the probes until they change something, and raise the size to match.

        A guess, and so the size that comes from it, may be too small by many decades.
        """
        cdef double bounds_range = self.domain.high[j] - self.domain.low[j]
        if relative_change >= MIN_RELATIVE_CHANGE:
            # The 0.99 keeps rounding from raising a size whose interval has not grown.
            self.scaling.raise_min_size(j, 0.99 * self.intervals[j] / INITIAL_INTERVAL)
        elif (
            self.rounds <= MAX_INTERVAL_GROWTHS
            and INTERVAL_GROWTH * self.intervals[j] < bounds_range
        ):
            self.intervals[j] *= INTERVAL_GROWTH
            self.probe_variable(j, 2)

    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil:
        """Update the estimate of the noise, and change to central differences."""
        cdef bint has_constraints = self.outputs > 0
        cdef double single_rounding = SINGLE_PRECISION_ROUNDING * fabs(at.cost)
        cdef bint looks_flat = stall.is_flat or (
            not has_constraints and self.is_on_plateau(at)
        )
        cdef bint is_minimum_confirmed = stall.is_certain or (
            stall.is_minimum and (self.is_central or has_constraints)
        )
        if looks_flat and self.noise == 0 and single_rounding > 0:
            self.noise = single_rounding
        elif is_minimum_confirmed:
            return False
        self.noise = max(self.noise, NOISE_FRACTION * stall.unexplained_change)
        if self.noise > MAX_RELATIVE_NOISE * stall.total_decrease + single_rounding:
            return False
        self.is_central = True
        self.request(&at.x[0], at, curvatures)
        return True
