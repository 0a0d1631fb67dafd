"""The tests that decide whether a descent has stalled, and whether it is at a minimum.

They only read the descent. Most compare the remaining decrease R, which the model
predicts between the iterate and its minimum, with the merit φ. That is a test of the
gradient in the model's own metric, since without constraints R = gᵀ B⁻¹ g / 2.

A descent stalls if R is not worth a trial, if a whole window of iterations has made no
progress, or if the step control gives up. A stall is at a minimum if R is small. If R is
large, then the derivatives are wrong or the cost is not smooth.
"""

from libc.math cimport INFINITY, fabs

from cqdds._core.inline.rows cimport total
from cqdds._core.local cimport Descent, StallInfo

# R / |φ| below which no trial is made.
cdef double NEGLIGIBLE_DECREASE = 1e-13
# The same for each residual, if that is more: the rounding error of a sum grows with it.
cdef double NEGLIGIBLE_DECREASE_PER_RESIDUAL = 1e-15
# R / |φ| below which a stall is a minimum.
cdef double CONVERGED_DECREASE = 1e-10
# R / |φ| below which that needs no confirmation by better derivatives.
cdef double CERTAIN_DECREASE = 1e-15
# In those two tests |φ| is at least this fraction of the total decrease, so that they
# can pass at a minimum of zero.
cdef double MIN_MERIT_SCALE = 1e-6
# R / φ below which restoration has reached a local minimum of the violation.
cdef double MIN_RESTORING_DECREASE = 1e-4
# A window has made no progress if its decrease is below this many CONVERGED_DECREASE.
cdef double STAGNANT_WINDOW_FACTOR = 10.0

# Limited-memory BFGS gains digits at a steady rate, so with a supplied gradient it stops
# when R and the last decrease are below this fraction of the cost's scale. That is about
# five times stricter than L-BFGS-B's default.
cdef double LIMITED_MEMORY_TOLERANCE = 4e-10
# That scale is |φ|, but at least this fraction of min(1, total decrease).
cdef double LIMITED_MEMORY_SCALE = 0.1
# Its cost may then be this many tolerances above the minimum, if it converges slowly.
cdef double LIMITED_MEMORY_ACCURACY = 5e3
# With a supplied gradient, a cost is accurate to this many times its rounding error.
cdef double ROUNDING_ACCURACY = 30.0
# At most this fraction of |φ| is taken to be noise that a rejected trial has revealed.
cdef double MAX_UNSEEN_NOISE = 1e-6

# A step is a large one if it lowers φ by this fraction of |φ| or of the total decrease.
cdef double LARGE_DECREASE = 1e-5
# The iterate is on a kink if B's trace has grown by this factor since the last such step.
cdef double KINK_CURVATURE_GROWTH = 1e3

# A fit has converged if R is below this, in units of chi-square.
cdef double NEGLIGIBLE_CHI_SQUARE = 0.1
# One unit of chi-square is taken as cost / m for m residuals, with m at least this.
cdef Py_ssize_t MIN_CHI_SQUARE_RESIDUALS = 100
# A fit has also converged if R is below this many times the noise in the cost.
cdef double NOISE_MULTIPLE = 10.0
# The model predicts a root of the residuals if R is above this fraction of the cost.
cdef double ROOT_DECREASE = 0.99
# The iterate is at that root if the step is below this, relative to each variable.
cdef double ROOT_DISTANCE = 1e-8


cdef inline double total_decrease_of(Descent descent) noexcept nogil:
    """The change in the cost since the start. Under constraints the cost may rise."""
    return fabs(descent.start_cost - descent.iterate.cost)


cdef inline double hessian_trace(Descent descent) noexcept nogil:
    return total(&descent.model.curvatures[0], descent.dim)


cdef inline double early_tolerance(Descent descent) noexcept nogil:
    """The decrease at which a descent stops before rounding error stops it, or 0."""
    if not (descent.derivatives.is_cheap and descent.dim > MAX_DENSE_VARIABLES):
        return 0.0
    if not descent.model.converges_linearly:
        return 0.0
    return LIMITED_MEMORY_TOLERANCE * max(
        fabs(descent.iterate.merit),
        LIMITED_MEMORY_SCALE * min(1.0, total_decrease_of(descent)),
    )


cdef inline double accuracy_of(Descent descent) noexcept nogil:
    """`Search.accuracy`. With differences, costs are compared as they are."""
    if not descent.derivatives.is_cheap or descent.needs_residuals:
        return 0.0
    return max(
        LIMITED_MEMORY_ACCURACY * early_tolerance(descent),
        ROUNDING_ACCURACY * descent.control.predicted.error,
    )


cdef inline bint is_step_worth_trying(Descent descent) noexcept nogil:
    if max(descent.remaining_decrease, descent.last_decrease) < early_tolerance(descent):
        return False
    cdef double tolerance = max(
        NEGLIGIBLE_DECREASE, NEGLIGIBLE_DECREASE_PER_RESIDUAL * descent.context.residuals
    )
    return descent.remaining_decrease > tolerance * fabs(descent.iterate.merit)


cdef inline bint is_locally_infeasible(Descent descent) noexcept nogil:
    """Whether the violation is at a local minimum above zero."""
    return descent.merit.is_restoring and (
        descent.remaining_decrease < MIN_RESTORING_DECREASE * descent.iterate.merit
    )


cdef inline bint is_stagnant(Descent descent) noexcept nogil:
    """Whether a window has just ended with no progress."""
    return descent.window_decrease < (
        STAGNANT_WINDOW_FACTOR * CONVERGED_DECREASE * fabs(descent.iterate.merit)
    )


cdef inline bint was_large_step(Descent descent) noexcept nogil:
    """Whether the last step changed more than the merit's final digits."""
    cdef double scale = min(total_decrease_of(descent), fabs(descent.iterate.merit))
    return descent.last_decrease >= LARGE_DECREASE * scale


cdef StallInfo diagnose_stall(Descent descent) noexcept nogil:
    """Compare the model's prediction with the last trial, if there was one."""
    cdef StallInfo stall
    stall.total_decrease = total_decrease_of(descent)
    stall.jacobian_error = descent.model.jacobian_error
    cdef double scale = max(
        fabs(descent.iterate.merit), MIN_MERIT_SCALE * stall.total_decrease
    )
    stall.is_certain = descent.remaining_decrease <= CERTAIN_DECREASE * scale
    if descent.needs_residuals:
        stall.is_minimum = has_fit_converged(descent)
    else:
        stall.is_minimum = descent.remaining_decrease <= CONVERGED_DECREASE * scale

    # This is infinite if the trial failed or none was made.
    cdef double change = descent.trial.merit - descent.iterate.merit
    cdef double linear_decrease = descent.control.length * descent.control.predicted.slope
    stall.is_flat = change == 0 and not stall.is_minimum
    stall.unexplained_change = 0.0
    if change < INFINITY:
        stall.unexplained_change = fabs(change + linear_decrease)
    stall.resolution = 0.0
    if descent.derivatives.is_cheap and not descent.needs_residuals:
        stall.resolution = resolution_of(descent, stall)
        if descent.remaining_decrease <= stall.resolution:
            stall.is_minimum = True
    stall.is_final = descent.derivatives_only
    stall.is_best = (
        descent.derivatives_only
        or not descent.context.archive.is_minimum
        or descent.iterate.cost < descent.context.archive.cost - descent.accuracy
    )
    return stall


cdef double resolution_of(Descent descent, StallInfo stall) noexcept nogil:
    """The least R, from a supplied gradient, that a trial could be expected to confirm.

    The cost may have fewer digits than its type, if it comes from a solver or was
    computed in single precision. The last and shortest trial shows that: its cost is
    the iterate's exactly, or differs by far more than the slope explains.
    """
    cdef double noise = descent.derivatives.error_at(descent.iterate)
    cdef double most_noise = MAX_UNSEEN_NOISE * fabs(descent.iterate.merit)
    if stall.is_flat:
        noise = max(noise, min(most_noise, descent.remaining_decrease))
    elif 0 < stall.unexplained_change < most_noise:
        noise = max(noise, stall.unexplained_change)
        # A solver's error may be smooth on so short a scale, and then does not show.
        if descent.remaining_decrease < MAX_UNSEEN_NOISE * stall.total_decrease:
            noise = max(noise, min(most_noise, descent.remaining_decrease))
    return max(NOISE_MULTIPLE * noise, early_tolerance(descent))


cdef bint has_fit_converged(Descent descent) noexcept nogil:
    """Whether R is statistically insignificant, or lost in the noise."""
    # Near a root R is always the whole cost. A descent that may take no step cannot
    # reduce it further, so the distance to the root decides.
    if descent.derivatives_only and is_near_root(descent):
        return True
    cdef Py_ssize_t residuals = max(MIN_CHI_SQUARE_RESIDUALS, descent.context.residuals)
    return descent.remaining_decrease <= max(
        NEGLIGIBLE_CHI_SQUARE * descent.iterate.cost / residuals,
        NOISE_MULTIPLE * descent.derivatives.noise,
    )


cdef bint is_near_root(Descent descent) noexcept nogil:
    """Whether the model predicts that a tiny step makes the residuals vanish."""
    cdef Py_ssize_t j
    cdef double size
    for j in range(descent.dim):
        size = descent.domain.size_at(j, descent.iterate.x[j])
        if not fabs(descent.step[j]) < ROOT_DISTANCE * size:
            return False
    return descent.remaining_decrease > ROOT_DECREASE * descent.iterate.cost


cdef bint is_false_minimum(Descent descent) noexcept nogil:
    """Whether R is small for another reason than a minimum: a plateau, or a kink."""
    cdef bint started_on_plateau = (
        descent.iteration == 0
        and not descent.needs_residuals
        and descent.derivatives.is_on_plateau(descent.iterate)
    )
    return started_on_plateau or is_on_kink(descent)


cdef bint is_on_kink(Descent descent) noexcept nogil:
    """Whether the iterate seems to lie where the gradient of a plain cost jumps.

    On a smooth cost B has settled by the time that only the final digits change. Across
    a kink it grows without limit, so R vanishes however far away the minimum is. Steps
    within the cost's rounding error inflate B too, so they do not count. A cost that has
    fallen to zero, or that repeats the incumbent's, is believed all the same.
    """
    cdef double cost = descent.iterate.cost
    cdef bint is_plain_cost = descent.derivatives.outputs == 0
    cdef bint is_zero = fabs(cost) < CONVERGED_DECREASE * total_decrease_of(descent)
    if is_zero or not is_plain_cost:
        return False
    if not descent.resolved_curvature > KINK_CURVATURE_GROWTH * descent.settled_curvature:
        return False
    return not descent.context.archive.is_repeated_by(&descent.iterate.x[0], cost, 0.0)
