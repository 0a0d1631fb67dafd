"""Steps that correct for the curvature of the constraints and residuals.

Both kinds reuse the current derivatives, so each costs one evaluation where an iteration
costs n.

A second-order correction rescues a step p that fell short because the outputs are not
linear along it. Their linearisation is shifted to pass through the values at the trial,
and the subproblem is solved again. Its solution is p + q, and q is the correction. This
is SQP's remedy for the Maratos effect (section 18.3 of Nocedal and Wright, "Numerical
Optimization", 2nd ed.), and for residuals it follows a curved valley.

A feasibility step comes after the last iteration. SQP approaches its constraints from
outside, so this is the shortest step to just inside their linearisation.
"""

from libc.math cimport INFINITY

from cqdds._core.inline.rows cimport add_row, copy_row, fill_row
from cqdds._core.local cimport Descent, PredictedReduction

# A step is short if its max-norm, relative to the sizes, is below this.
cdef double SHORT_STEP = 1e-2
# The limit on corrections and earlier attempts from one iterate, taken together.
cdef Py_ssize_t MAX_CORRECTIONS = 2
# A step is corrected only if its predicted decrease is this many times the noise.
cdef double MIN_DECREASE_TO_CORRECT = 100.0
# A correction aims inside an inequality by this fraction of the trial's violation,
# which gives a feasible point sooner.
cdef double CORRECTION_OVERSHOOT = 0.1
# Corrections must contract: q changes by at most this fraction of q, or at first of p.
cdef double MAX_CORRECTION_RATIO = 0.6
# Each feasibility step aims this many times further inside than the one before.
cdef double MARGIN_GROWTH = 8.0


cdef bint needs_correction(Descent descent) noexcept nogil:
    """Whether the full step fell short, in a way that curved outputs could explain."""
    cdef PredictedReduction predicted = descent.control.predicted
    cdef bint has_outputs = (
        descent.derivatives.outputs > 0 and descent.trial.violation < INFINITY
    )
    cdef bint may_correct = (
        descent.control.length == 1
        and descent.control.attempts + descent.corrections < MAX_CORRECTIONS
        and predicted.decrease > MIN_DECREASE_TO_CORRECT * descent.derivatives.noise
    )
    cdef double decrease = predicted.merit - descent.trial.merit
    cdef bint is_poor = decrease < descent.tuning.correction_gain * predicted.decrease
    # A short step means that the end is near, where feasible points are wanted.
    cdef bint is_infeasible_near_end = (
        descent.trial.violation > 0 and predicted.max_norm < SHORT_STEP
    )
    return has_outputs and may_correct and (is_poor or is_infeasible_near_end)


cdef bint second_order_correction(Descent descent, double* correction) noexcept nogil:
    """Update q, which `correction` holds, from the latest trial at x + p + q.

    Return False, and leave q alone, if the new q cannot be trusted.
    """
    cdef Py_ssize_t n = descent.dim
    cdef const double* step = &descent.step[0]
    cdef double* trial_step = &descent.workspace[0]
    cdef double* new_step = &descent.workspace[n]
    copy_row(trial_step, step, n)
    add_row(trial_step, 1.0, correction, n)
    # Without constraints, the damping in the model's factor already limits the step.
    descent.subproblem.set_radius(
        descent.control.radius if descent.context.constraints else INFINITY
    )
    descent.subproblem.linearise(
        &descent.trial.outcome[0], trial_step, 1.0, CORRECTION_OVERSHOOT
    )
    if not descent.model.solve_corrected(descent.trial, trial_step, new_step):
        return False

    add_row(trial_step, -1.0, new_step, n)  # now the old q less the new one
    cdef double change = descent.scaling.max_norm(trial_step)
    cdef double previous = descent.scaling.max_norm(correction)
    if previous == 0:
        previous = descent.control.predicted.max_norm
    if not 0 < change < MAX_CORRECTION_RATIO * previous:
        return False
    copy_row(correction, new_step, n)
    add_row(correction, -1.0, step, n)
    return True


cdef bint feasibility_step(Descent descent, double* step) noexcept nogil:
    """Write a short step from the iterate into the feasible set, or return False."""
    cdef double* no_step = &descent.workspace[0]
    cdef double margin_factor = 1.0
    cdef Py_ssize_t _
    for _ in range(descent.feasibility_steps):
        margin_factor *= MARGIN_GROWTH
    fill_row(no_step, 0.0, descent.dim)
    descent.subproblem.linearise(&descent.iterate.outcome[0], no_step, margin_factor, 0.0)
    descent.subproblem.set_radius(SHORT_STEP)
    return descent.subproblem.shortest_feasible_step(step)
