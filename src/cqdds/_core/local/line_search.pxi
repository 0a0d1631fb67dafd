"""A line search by quadratic interpolation, which needs no derivatives at its trials.

φ(t) is the merit at x + t p. The search keeps a bracket a <= b < c about the lowest trial
b, starting from a = b = 0 and c = ∞. While b = 0 no trial has lowered the merit, and it
backtracks. Any decrease is then acceptable. But a trial costs one evaluation and a new
gradient costs n, so a search that `refines` goes on toward the minimum along the line,
for as long as a parabola puts that far from b. With a supplied gradient a new step costs
no more than a trial, so only a step that is far too short is extended.

See section 3.5 of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.local cimport (
    ACCEPT,
    GIVE_UP,
    RETRY,
    Decision,
    PredictedReduction,
    StepControl,
)

# The shortest length after a failed trial at c, as a fraction of c.
cdef double MIN_BACKTRACK = 0.05
# The longest such length, as a fraction of c.
cdef double MAX_BACKTRACK = 0.5

# Interpolation is trusted only if the decrease is at least this many times φ's error.
cdef double MIN_DECREASE_TO_REFINE = 30.0
# While c = ∞, a shorter trial is made if the parabola's minimiser is below this times b.
cdef double SHORTEN_BELOW = 0.8
# While c = ∞, a longer trial is made if the minimiser is above this times b.
cdef double EXTEND_ABOVE = 1.2
# The longest extrapolation, as a multiple of b.
cdef double MAX_EXTRAPOLATION = 8.0
# Within a finite bracket, refinement stops after this many attempts.
cdef Py_ssize_t MAX_BRACKETED_ATTEMPTS = 2
# It also stops if the minimiser is within this fraction of b.
cdef double BRACKETED_TOLERANCE = 0.25
# A trial keeps this fraction of b - a from a, and of c - b from c.
cdef double BRACKET_MARGIN = 0.1
# Beyond this multiple of b, c may lie on a steep wall that no parabola describes.
cdef double DISTANT_END = 3.0

# When steps are cheap, one is extended if the minimiser is above this times b. Then
# φ'(b) / φ'(0) is above 0.9, which is the usual constant.
cdef double WOLFE_MINIMISER = 10.0
# It is extended by this factor.
cdef double WOLFE_EXTRAPOLATION = 4.0

# An accepted length of at least this counts as a full step.
cdef double FULL_STEP = 0.9
# After a full step, the radius is at least this multiple of the step.
cdef double RADIUS_AFTER_FULL_STEP = 2.0
# After a shorter one, it is at most this multiple of the step.
cdef double RADIUS_AFTER_SHORT_STEP = 4.0
# The smallest factor by which one iteration may multiply the radius.
cdef double MIN_RADIUS_RATIO = 0.25
# The largest radius, relative to the sizes.
cdef double MAX_RADIUS = 5.0


@cython.final
cdef class LineSearch(StepControl):
    cdef bint refines
    cdef double a, b, c                    # the bracket
    cdef double merit_a, merit_b, merit_c  # φ at each

    def __init__(self, State state, bint refines) -> None:
        StepControl.__init__(self, state)
        self.refines = refines
        state.real("control.a", &self.a, 0)
        state.real("control.b", &self.b, 0)
        state.real("control.c", &self.c, 0)
        state.real("control.merit_a", &self.merit_a, 0)
        state.real("control.merit_b", &self.merit_b, 0)
        state.real("control.merit_c", &self.merit_c, 0)

    cdef void start(self, PredictedReduction predicted) noexcept nogil:
        StepControl.start(self, predicted)
        self.a = self.b = 0.0
        self.merit_a = self.merit_b = predicted.merit
        self.c = INFINITY

    cdef void observe(self, double length, double merit) noexcept nogil:
        if merit < self.merit_b:
            if length > self.b:
                self.a, self.merit_a = self.b, self.merit_b
            else:
                self.c, self.merit_c = self.b, self.merit_b
            self.b, self.merit_b = length, merit
        elif self.b < length < self.c:
            self.c, self.merit_c = length, merit
        elif length < self.b:
            self.a, self.merit_a = length, merit

    cdef Decision decide(self) noexcept nogil:
        cdef bint has_decreased = self.b != 0
        cdef double length = self.refine() if has_decreased else self.backtrack()
        self.attempts += 1
        if length != 0 and self.attempts < MAX_ATTEMPTS:
            self.length = length
            return RETRY
        return ACCEPT if has_decreased else GIVE_UP

    # These five return the next length, or 0 if no further trial is worth making.

    cdef double backtrack(self) noexcept nogil:
        cdef double length = clamp(
            quadratic_minimiser(self.predicted, self.c, self.merit_c),
            MIN_BACKTRACK * self.c,
            MAX_BACKTRACK * self.c,
        )
        cdef double decrease = length * self.predicted.slope
        if decrease >= MIN_DETECTABLE_DECREASE * self.predicted.error:
            return length
        return 0.0

    cdef double refine(self) noexcept nogil:
        cdef double decrease = self.predicted.merit - self.merit_b
        if not self.refines or decrease < MIN_DECREASE_TO_REFINE * self.predicted.error:
            return 0.0
        if self.is_step_cheap:
            return self.satisfy_wolfe()
        return self.extrapolate() if self.c == INFINITY else self.interpolate()

    cdef double satisfy_wolfe(self) noexcept nogil:
        """Extend a step only while φ is still falling almost as steeply as at 0.

        That is Wolfe's curvature condition, with φ'(b) taken from a parabola.
        """
        cdef double length = quadratic_minimiser(self.predicted, self.b, self.merit_b)
        if self.c == INFINITY and length > WOLFE_MINIMISER * self.b:
            return WOLFE_EXTRAPOLATION * self.b
        return 0.0

    cdef double extrapolate(self) noexcept nogil:
        """Use the parabola through 0, a and b, or through φ'(0) and b if a = 0."""
        cdef double a = self.a, b = self.b, slope, curvature, length
        if a > 0:
            # The first and second divided differences.
            slope = (self.merit_b - self.merit_a) / (b - a)
            curvature = (slope - (self.merit_a - self.predicted.merit) / a) / b
            length = 0.5 * (a + b - slope / curvature) if curvature > 0 else INFINITY
        else:
            length = quadratic_minimiser(self.predicted, b, self.merit_b)
        if length > EXTEND_ABOVE * b:
            return min(length, MAX_EXTRAPOLATION * b)
        if length < SHORTEN_BELOW * b and a == 0:
            return length
        return 0.0

    cdef double interpolate(self) noexcept nogil:
        """Use the parabola through a, b and c."""
        cdef double a = self.a, b = self.b, c = self.c
        if self.attempts > MAX_BRACKETED_ATTEMPTS or not self.merit_c < INFINITY:
            return 0.0
        # The first and second divided differences.
        cdef double slope = (self.merit_b - self.merit_a) / (b - a)
        cdef double curvature = (
            ((self.merit_c - self.merit_b) / (c - b) - slope) / (c - a)
        )
        cdef double length = 0.5 * (a + b - slope / curvature)
        # A steep wall at c drags that minimiser below b. φ'(0) is then the better guide.
        if a == 0 and c > DISTANT_END * b and length < b:
            length = quadratic_minimiser(self.predicted, b, self.merit_b)
            length = min(length, sqrt(b * c))
        if not fabs(length - b) > BRACKETED_TOLERANCE * b:
            return 0.0
        return clamp(length, a + BRACKET_MARGIN * (b - a), c - BRACKET_MARGIN * (c - b))

    cdef void accept(self, double length, double merit) noexcept nogil:
        """The radius only keeps the next step from being far longer than this one."""
        cdef double taken = length * self.predicted.max_norm
        if length >= FULL_STEP:
            self.radius = clamp(RADIUS_AFTER_FULL_STEP * taken, self.radius, MAX_RADIUS)
        else:
            self.radius = clamp(
                RADIUS_AFTER_SHORT_STEP * taken,
                MIN_RADIUS_RATIO * self.radius,
                self.radius,
            )
        self.attempts = 0
