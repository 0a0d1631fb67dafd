"""The trust region of the Levenberg-Marquardt method.

Any step that lowers the merit is accepted. The radius Δ then follows the gain ratio,
ρ = actual decrease / predicted decrease, as in algorithm 4.1 of Nocedal and Wright,
"Numerical Optimization", 2nd ed. With ‖p‖ the scaled norm of the accepted step,

    Δ <- min(Δ, ‖p‖) / 2  if ρ < POOR_GAIN_RATIO,
    Δ <- max(Δ, 2 ‖p‖)    if ρ > GOOD_GAIN_RATIO.

After a rejected step, Δ shrinks to the minimiser of a parabola along that step, as in
Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).

All the trials of a step come in one batch, with the full step first. So the fields of
this class last only from `observe` to `decide`, and are not saved in checkpoints.
"""

cimport cython

from cqdds._core.inline.maths cimport clamp
from cqdds._core.local cimport ACCEPT, GIVE_UP, RESOLVE, Decision, StepControl

# The radius shrinks below this gain ratio.
cdef double POOR_GAIN_RATIO = 0.25
# The radius grows above this gain ratio.
cdef double GOOD_GAIN_RATIO = 0.7
# The smallest radius after a rejection, as a fraction of the shortest trial's norm.
cdef double MIN_SHRINK = 0.2
# The largest such radius, as a fraction of that norm.
cdef double MAX_SHRINK = 0.5


@cython.final
cdef class TrustRegion(StepControl):
    cdef void observe(self, double length, double merit) noexcept nogil:
        cdef bint is_first_trial = length == 1
        self.lowest_merit = merit if is_first_trial else min(self.lowest_merit, merit)
        if is_first_trial or length < self.shortest_length:
            self.shortest_length, self.shortest_merit = length, merit

    cdef Decision decide(self) noexcept nogil:
        cdef double length = self.shortest_length
        if self.lowest_merit < self.predicted.merit:
            return ACCEPT
        self.attempts += 1
        cdef bint is_lost_in_error = (
            length * self.predicted.decrease
            < MIN_DETECTABLE_DECREASE * self.predicted.error
        )
        if self.attempts >= MAX_ATTEMPTS or is_lost_in_error:
            return GIVE_UP
        self.radius = self.predicted.norm * clamp(
            quadratic_minimiser(self.predicted, length, self.shortest_merit),
            MIN_SHRINK * length,
            MAX_SHRINK * length,
        )
        return RESOLVE

    cdef void accept(self, double length, double merit) noexcept nogil:
        cdef double gain_ratio = (self.predicted.merit - merit) / self.predicted.decrease
        cdef double taken = length * self.predicted.norm
        if gain_ratio < POOR_GAIN_RATIO:
            self.radius = 0.5 * min(self.radius, taken)
        elif gain_ratio > GOOD_GAIN_RATIO:
            self.radius = max(self.radius, 2.0 * taken)
        self.attempts = 0
