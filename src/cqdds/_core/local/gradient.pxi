"""Differences for a cost and its constraints.

They are central at first, which also shows the curvature, then forward, and central
again once forward ones have led nowhere. Section 8.1 of Nocedal and Wright, "Numerical
Optimization", 2nd ed., has the intervals.
"""

cimport cython
from libc.math cimport fabs, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.local cimport LEAST_SIGNAL, FiniteDifferences, Impasse, Point, Scaling

# Relative to a variable's size. The first is long, so that it sees curvature plainly.
cdef double FIRST_INTERVAL = 2e-3
cdef double LONGEST_FORWARD_INTERVAL = 1e-5
cdef double LONGEST_CENTRAL_INTERVAL = 1e-4
cdef double LONGEST_NOISY_INTERVAL = 1e-2
cdef double CENTRAL_STRETCH = 30.0
cdef double GROWTH = 1e4
cdef Py_ssize_t MOST_GROWTHS = 6
# The relative error of a cost that no probe changes: it may be in single precision.
cdef double SINGLE_ROUNDING = 1e-7
# Noise that is this share of all that the descent has gained leaves no hope.
cdef double MOST_NOISE = 1e-3


@cython.final
cdef class GradientDifferences(FiniteDifferences):
    def __init__(self, State state, Context context, Scaling scaling) -> None:
        FiniteDifferences.__init__(self, state, context, scaling)
        self.curvatures = state.row("differences.curvatures", self.dim)
        state.count("differences.is_central", &self.is_central, False, 0, 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        FiniteDifferences.begin(self, is_guess)
        self.is_central = False

    cdef void lay_out(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        cdef double error = self.error_at(near)
        cdef Py_ssize_t j
        if curvatures != NULL:
            copy_row(&self.curvatures[0], curvatures, self.dim)
        for j in range(self.dim):
            if curvatures == NULL:
                self.intervals[j] = FIRST_INTERVAL * self.scaling.sizes[j]
            else:
                self.intervals[j] = self.interval(j, error)
        self.centre_on(x, 2 if self.is_central or curvatures == NULL else 1)

    cdef double interval(self, Py_ssize_t j, double error) noexcept nogil:
        """Where rounding and curvature spoil a difference equally."""
        cdef double size = self.scaling.sizes[j], longest = LONGEST_FORWARD_INTERVAL
        cdef double best = 2.0 * sqrt(error / self.curvatures[j])
        if self.is_central:
            best *= CENTRAL_STRETCH
            longest = LONGEST_NOISY_INTERVAL if self.noise else LONGEST_CENTRAL_INTERVAL
        if self.width and not self.noise:
            # The model says nothing of how each constraint bends.
            return clamp(best, 1e-8 * size, (1e-5 if self.is_central else 1e-7) * size)
        return min(longest * size, best)

    cdef bint learn(self, Point at) noexcept nogil:
        cdef Py_ssize_t j
        cdef double signal
        self.count, self.rounds = 0, self.rounds + 1
        for j in range(self.dim):
            if not self.is_due[j]:
                continue
            self.is_due[j], signal = False, self.derive(j, at, 0, self.width)
            if signal != signal:
                self.asks_again(j)
            elif self.is_guess:
                self.resize(j, signal)
            elif self.sides[j] == 1 and self.gradient[j] and not self.width:
                # A forward difference is the slope half an interval on.
                self.gradient[j] -= 0.5 * self.offsets[2 * j] * self.curvatures[j]
        self.is_guess &= self.count > 0
        return self.count == 0

    cdef void resize(self, Py_ssize_t j, double signal) noexcept nogil:
        """A guess may be too small by decades, so a probe that is not felt grows."""
        cdef double width = self.domain.high[j] - self.domain.low[j]
        if signal >= LEAST_SIGNAL:
            self.scaling.enlarge(j, 0.99 * self.intervals[j] / FIRST_INTERVAL)
        elif self.rounds <= MOST_GROWTHS and GROWTH * self.intervals[j] < width:
            self.intervals[j] *= GROWTH
            self.ask(j, 2)

    cdef bint refine(
        self, Point at, const double* curvatures, Impasse impasse
    ) noexcept nogil:
        cdef double rounding = SINGLE_ROUNDING * fabs(at.cost)
        cdef bint is_blind = rounding > 0 and not self.noise and (
            impasse.is_flat or not (self.width or self.is_felt(at))
        )
        if is_blind:
            self.noise = rounding
        elif impasse.is_certain or impasse.is_minimum and (self.is_central or self.width):
            return False
        self.noise = max(self.noise, 0.3 * impasse.surprise)
        if self.noise > MOST_NOISE * impasse.gained + rounding:
            return False
        self.is_central = True
        self.lay_out(&at.x[0], at, curvatures)
        return True
