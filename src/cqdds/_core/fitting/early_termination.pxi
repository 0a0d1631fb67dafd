"""When a fit's policy ends a descent that has not converged, as functions of numbers.

Most descents of the wider search end in a minimum that is known or worse, so it pays to
recognise them early. The cost that a descent can still lose is estimated as K times the
decrease of one step. That is exact for linear convergence at the rate 1 - 1 / K.
"""

# K.
cdef double REMAINING_DECREASE_FACTOR = 5.0
# A descent has stalled if its last 6 + n steps gained less than this in chi-square.
cdef double MIN_RECENT_GAIN = 1e-4
# A descent is paused after this many steps, so that a slow one cannot starve the others.
cdef Py_ssize_t STEPS_BEFORE_PAUSE = 25


cpdef bint is_stalled(double recent_decrease, double chi2_unit) noexcept nogil:
    """Whether a descent's recent steps have gained nothing of statistical meaning."""
    return recent_decrease < MIN_RECENT_GAIN * chi2_unit


cpdef bint is_due_to_pause(Py_ssize_t steps) noexcept nogil:
    return steps >= STEPS_BEFORE_PAUSE


cpdef bint is_joining(
    double cost, double predicted_decrease, double known_cost
) noexcept nogil:
    """Whether a descent that is close to a known minimum is about to reach its cost."""
    return 0 <= cost - known_cost <= REMAINING_DECREASE_FACTOR * predicted_decrease


cpdef bint is_hopeless(
    double cost, double predicted_decrease, double last_decrease, double rival_cost
) noexcept nogil:
    """Whether cost - K max(predicted decrease, last decrease) exceeds `rival_cost`.

    That is the highest cost at which a minimum could still be preferred to the best one.
    """
    cdef double step_decrease = max(predicted_decrease, last_decrease)
    return cost - REMAINING_DECREASE_FACTOR * step_decrease > rival_cost
