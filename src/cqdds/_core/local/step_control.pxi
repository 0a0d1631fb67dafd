"""The interface of a step control, which chooses how long steps are.

A control sees only numbers. For a step p from the iterate x, φ(t) is the merit at
x + t p, and t is called the length of that trial. The order of calls:

1. `begin` sets the radius, within which the model is solved.
2. `start` gives the model's prediction for a new step, and sets `length` to 1.
3. `observe` gives φ(t) for each trial of a batch. The first is at t = `length`.
4. `decide` returns a `Decision`. RETRY continues at 3, and RESOLVE at 2.
5. `accept` names the trial that becomes the iterate, and updates the radius. A caller
   may accept any trial that lowers the merit, even without 3 and 4.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.local cimport GIVE_UP, Decision, PredictedReduction

# The limit on batches of trials from one iterate.
cdef Py_ssize_t MAX_ATTEMPTS = 12
# A trial is not made if its predicted decrease is below this fraction of φ's error.
cdef double MIN_DETECTABLE_DECREASE = 0.05


cdef class StepControl:
    def __init__(self, State state) -> None:
        state.real("control.radius", &self.radius, 0)
        state.real("control.length", &self.length, 0)
        state.real("control.merit", &self.predicted.merit, 0)
        state.real("control.slope", &self.predicted.slope, 0)
        state.real("control.decrease", &self.predicted.decrease, 0)
        state.real("control.error", &self.predicted.error, 0)
        state.real("control.max_norm", &self.predicted.max_norm, 0)
        state.real("control.norm", &self.predicted.norm, 0)
        state.count("control.attempts", &self.attempts, 0)

    cdef void begin(self, double radius) noexcept nogil:
        """Set the radius, and forget earlier attempts."""
        self.radius = radius
        self.attempts = 0

    cdef void start(self, PredictedReduction predicted) noexcept nogil:
        """Prepare for the trials of a new step."""
        self.predicted = predicted
        self.length = 1.0

    cdef void observe(self, double length, double merit) noexcept nogil:
        """Record that φ(length) = merit, which is infinite if the evaluation failed."""

    cdef Decision decide(self) noexcept nogil:
        """Say what follows the trials so far."""
        return GIVE_UP

    cdef void accept(self, double length, double merit) noexcept nogil:
        """Update the radius, given the trial that becomes the iterate."""


cdef inline double quadratic_minimiser(
    PredictedReduction predicted, double length, double merit
) noexcept nogil:
    """The minimiser of the parabola through φ(0), φ'(0) and one trial (equation 3.58).

    It is infinite if the parabola is not convex.
    """
    cdef double slope_change = (merit - predicted.merit) / length + predicted.slope
    if slope_change > 0:
        return 0.5 * predicted.slope * length / slope_change
    return INFINITY
