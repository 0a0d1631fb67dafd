"""How long a step is: a line search, or a trust region.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.local cimport ACCEPT, GIVE_UP, RESOLVE, RETRY

cdef Py_ssize_t MOST_ATTEMPTS = 12
# A trial whose gain would be this share of the merit's error is not worth making.
cdef double HIDDEN_GAIN = 0.05
# A parabola's bottom is tried if it is outside these multiples of the lowest trial's
# length, since a trial costs one evaluation and an iteration n. It is followed this far.
cdef double SHORT_ENOUGH = 0.8
cdef double LONG_ENOUGH = 1.2
cdef double LONGEST_STRETCH = 8.0
cdef double LARGEST_RADIUS = 5.0
# The trust region halves below the first share of the predicted gain, and doubles above
# the second (algorithm 4.1).
cdef double POOR_GAIN = 0.25
cdef double GOOD_GAIN = 0.7


cdef class StepControl:
    def __init__(self, State state) -> None:
        state.real("control.radius", &self.radius, 0)
        state.real("control.length", &self.length, 0)
        state.real("control.merit", &self.forecast.merit, 0)
        state.real("control.slope", &self.forecast.slope, 0)
        state.real("control.gain", &self.forecast.gain, 0)
        state.real("control.error", &self.forecast.error, 0)
        state.real("control.reach", &self.forecast.reach, 0)
        state.real("control.norm", &self.forecast.length, 0)
        state.count("control.attempts", &self.attempts, 0)

    cdef void begin(self, double radius) noexcept nogil:
        self.radius, self.attempts = radius, 0

    cdef void start(self, PredictedReduction forecast) noexcept nogil:
        """Hear of a new step."""
        self.forecast, self.length = forecast, 1.0

    cdef void observe(self, double length, double merit) noexcept nogil:
        """Hear the merit at a multiple of it."""

    cdef Decision decide(self) noexcept nogil:
        return GIVE_UP

    cdef void accept(self, double length, double merit) noexcept nogil:
        """Hear which trial is the next iterate."""


cdef inline double parabola_bottom(
    PredictedReduction forecast, double length, double merit
) noexcept nogil:
    """Of the one through a trial that has the iterate's merit and slope (3.58)."""
    cdef double curve = (merit - forecast.merit) / length + forecast.slope
    return 0.5 * forecast.slope * length / curve if curve > 0 else INFINITY


@cython.final
cdef class LineSearch(StepControl):
    """Backtracks to a gain, and if it `refines`, goes on toward the line's minimum."""

    def __init__(self, State state, bint refines) -> None:
        StepControl.__init__(self, state)
        self.refines = refines
        state.real("control.shorter", &self.shorter, 0)
        state.real("control.shorter_merit", &self.shorter_merit, 0)
        state.real("control.middle", &self.middle, 0)
        state.real("control.middle_merit", &self.middle_merit, 0)
        state.real("control.longer", &self.longer, 0)
        state.real("control.longer_merit", &self.longer_merit, 0)

    cdef void start(self, PredictedReduction forecast) noexcept nogil:
        StepControl.start(self, forecast)
        self.shorter = self.middle = 0.0
        self.shorter_merit = self.middle_merit = forecast.merit
        self.longer = INFINITY

    cdef void observe(self, double length, double merit) noexcept nogil:
        if merit < self.middle_merit:
            if length > self.middle:
                self.shorter, self.shorter_merit = self.middle, self.middle_merit
            else:
                self.longer, self.longer_merit = self.middle, self.middle_merit
            self.middle, self.middle_merit = length, merit
        elif self.middle < length < self.longer:
            self.longer, self.longer_merit = length, merit
        elif length < self.middle:
            self.shorter, self.shorter_merit = length, merit

    cdef Decision decide(self) noexcept nogil:
        cdef double length = self.refined() if self.middle else self.shortened()
        self.attempts += 1
        if length and self.attempts < MOST_ATTEMPTS:
            self.length = length
            return RETRY
        return ACCEPT if self.middle else GIVE_UP

    cdef double shortened(self) noexcept nogil:
        """After trials that gained nothing; 0 once rounding would hide any gain."""
        cdef double length = parabola_bottom(
            self.forecast, self.longer, self.longer_merit
        )
        length = clamp(length, 0.05 * self.longer, 0.5 * self.longer)
        cdef double gain = length * self.forecast.slope
        return length * (gain >= HIDDEN_GAIN * self.forecast.error)

    cdef double refined(self) noexcept nogil:
        """After a gain: the bottom of a parabola, or 0 if it is not worth a trial."""
        cdef double a = self.shorter, b = self.middle, c = self.longer, curve, length
        cdef double fall = (self.middle_merit - self.shorter_merit) / (b - a)
        cdef double gain = self.forecast.merit - self.middle_merit
        if not self.refines or gain < 30.0 * self.forecast.error:
            return 0.0
        if c == INFINITY:
            length = parabola_bottom(self.forecast, b, self.middle_merit)
            if a > 0:
                curve = (fall - (self.shorter_merit - self.forecast.merit) / a) / b
                length = 0.5 * (a + b - fall / curve) if curve > 0 else INFINITY
            if length > LONG_ENOUGH * b:
                return min(length, LONGEST_STRETCH * b)
            return length if length < SHORT_ENOUGH * b and a == 0 else 0.0
        if self.attempts > 2 or not self.longer_merit < INFINITY:
            return 0.0
        curve = ((self.longer_merit - self.middle_merit) / (c - b) - fall) / (c - a)
        length = 0.5 * (a + b - fall / curve)
        # A far trial on a steep wall says less than the slope at the iterate does.
        if a == 0 and c > 3 * b and length < b:
            length = parabola_bottom(self.forecast, b, self.middle_merit)
            length = min(length, sqrt(b * c))
        if not fabs(length - b) > 0.25 * b:
            return 0.0
        return clamp(length, a + 0.1 * (b - a), c - 0.1 * (c - b))

    cdef void accept(self, double length, double merit) noexcept nogil:
        """The radius only keeps the next step from being far longer than this one."""
        cdef double reach = length * self.forecast.reach
        if length >= 0.9:
            self.radius = clamp(2.0 * reach, self.radius, LARGEST_RADIUS)
        else:
            self.radius = clamp(4.0 * reach, 0.25 * self.radius, self.radius)
        self.attempts = 0


@cython.final
cdef class TrustRegion(StepControl):
    cdef void observe(self, double length, double merit) noexcept nogil:
        """All of a step's trials come in one batch, the whole step's first."""
        self.lowest = merit if length == 1 else min(self.lowest, merit)
        if length == 1 or length < self.shortest:
            self.shortest, self.shortest_merit = length, merit

    cdef Decision decide(self) noexcept nogil:
        """Without a gain, shrink to a parabola's bottom."""
        cdef double length = self.shortest
        if self.lowest < self.forecast.merit:
            return ACCEPT
        self.attempts += 1
        if self.attempts >= MOST_ATTEMPTS or (
            length * self.forecast.gain < HIDDEN_GAIN * self.forecast.error
        ):
            return GIVE_UP
        self.radius = self.forecast.length * clamp(
            parabola_bottom(self.forecast, length, self.shortest_merit),
            0.2 * length, 0.5 * length,
        )
        return RESOLVE

    cdef void accept(self, double length, double merit) noexcept nogil:
        cdef double ratio = (self.forecast.merit - merit) / self.forecast.gain
        length *= self.forecast.length
        if ratio < POOR_GAIN:
            self.radius = 0.5 * min(self.radius, length)
        elif ratio > GOOD_GAIN:
            self.radius = max(self.radius, 2.0 * length)
        self.attempts = 0
