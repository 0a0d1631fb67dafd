"""When a fit's policy ends a descent that has not converged, as functions of numbers.

Most descents of the wider search end in a minimum that is known or worse, so it pays to
recognise them early. Only the answer needs digits: for the others it is enough to know
that they will not win.
"""

from libc.math cimport sqrt


cpdef bint is_crawling(
    double recent_decrease, double chi2_unit, FitTuning tuning
) noexcept nogil:
    """Whether a descent's recent steps have gained nothing of statistical meaning.

    That happens when a parameter tends to zero or infinity along a flat valley.
    """
    return recent_decrease < tuning.min_recent_gain * chi2_unit


cpdef bint is_due_to_pause(
    Py_ssize_t steps, bint is_leading, FitTuning tuning
) noexcept nogil:
    """A descent that `is_leading` will be continued later, so it can be paused sooner."""
    if is_leading:
        return steps >= tuning.steps_before_pause
    return steps >= tuning.steps_before_abandoning


cpdef bint is_repeat(
    double distance, double gain, bint has_jacobian, FitTuning tuning
) noexcept nogil:
    """Whether a descent has come back to the fitted curve of the best minimum.

    Both numbers are in chi-square. `distance` is the squared distance between their
    residuals, which is small even if like terms have changed places or an undetermined
    parameter differs. `gain` is by how much the descent is lower, and includes the
    predicted decrease of its next step if it `has_jacobian`.
    """
    if has_jacobian:
        return distance < tuning.confirmed_repeat_distance and gain < MATCHING_GAIN
    return distance < tuning.repeat_distance and gain < tuning.min_recent_gain


cpdef bint is_hopeless(
    double cost, double predicted_decrease, double last_decrease, double rival_cost,
    FitTuning tuning,
) noexcept nogil:
    """Whether cost - K max(predicted decrease, last decrease) exceeds `rival_cost`.

    That is the highest cost at which a minimum could still be preferred to the best one.
    The estimate is exact for linear convergence at the rate 1 - 1 / K.
    """
    cdef double step_decrease = max(predicted_decrease, last_decrease)
    return cost - tuning.remaining_decrease_factor * step_decrease > rival_cost


cpdef bint meets_ftol(
    double cost, double predicted_decrease, double last_decrease, double ftol
) noexcept nogil:
    """Whether the last step and the next both gain less than `ftol` of the cost."""
    return max(predicted_decrease, last_decrease) < ftol * cost


cpdef bint meets_xtol(double step_squares, double x_squares, double xtol) noexcept nogil:
    """SciPy's test of a step s from x: |s| < xtol (xtol + |x|)."""
    return sqrt(step_squares) < xtol * (xtol + sqrt(x_squares))
