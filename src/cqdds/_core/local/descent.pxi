"""The loop of a descent: differentiate, solve a model for a step, try it, and move.

A descent does not call the objective. The schedule evaluates the batch that it proposes
and then calls `learn`, so the loop is a state machine. `stage` says what a batch is for:

    Stage        Read by                 Followed by
    STARTS       start                   PROBES at the best of the starting points
    PROBES       update_model            more PROBES, TRIALS of a new step, or a stall
    TRIALS       judge_trials            more TRIALS, PROBES at a new iterate, or a stall
    FEASIBILITY  step_into_feasible_set  another such step, or the end

Probes are the points that `Derivatives` asks for. A trial of length t is the point

    x + t (p + min(1, t) q),

where p is the model's step, and q is its second-order correction (correction.pxi), or 0.
After a stall (termination.pxi), `handle_stall` asks for better derivatives or ends.

Trials are compared by their merit: the cost, plus a penalty for violated constraints.
Radii and the norms of steps are relative to the variables' typical sizes s_j, and B is
the model's Hessian. A descent that `derivatives_only` takes no step: a fit uses one to
get an accurate Jacobian at its answer. local.pxd describes each field.

If the run wants batches of more than n points, a batch has trials at several lengths,
followed by the probes about the full step. When that step is accepted, a whole iteration
has taken one batch. This is the speculative gradient evaluation of Byrd, Schnabel and
Shultz, "Parallel quasi-Newton methods for unconstrained optimization" (1988).
"""

cimport cython
from libc.math cimport INFINITY, fabs, isnan, sqrt

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, total, total_size
from cqdds._core.local cimport (
    ACCEPT,
    GIVE_UP,
    RESOLVE,
    Decision,
    Merit,
    Point,
    PredictedReduction,
    Scaling,
    StallInfo,
)
from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    IterationSummary,
    Launch,
    Reason,
    Search,
)

import numpy as np

cdef enum:
    # The stages, as above.
    STARTS = 0
    PROBES = 1
    TRIALS = 2
    FEASIBILITY = 3

cdef enum:
    MAX_TRIALS = 6   # in one batch
    MAX_STARTS = 30  # a policy may offer 4 + 2 n starting points, up to this many

# The lengths of a batch's trials, as multiples of the step control's. Best guesses first.
cdef double[MAX_TRIALS] TRIAL_LENGTHS = [1.0, 0.4, 2.0, 0.12, 5.0, 0.02]
# A full step with speculative probes saves a batch. So it is preferred to the lowest
# trial if it achieves this fraction of that trial's decrease.
cdef double SPECULATIVE_DECREASE_FRACTION = 0.3
# A step whose max-norm is below this, relative to the sizes, is lost in rounding.
cdef double MIN_STEP = 2e-16
# If the trust region shrinks below this radius, the derivatives are suspect.
cdef double COLLAPSED_RADIUS = 1e-4
# K in the cap on a variable's minimum size, K √(F / B_jj). See `update_model`.
cdef double CURVATURE_LENGTH_FACTOR = 3.0
# Progress is judged over windows of n iterations and this many more.
cdef Py_ssize_t BASE_WINDOW = 6
# A descent on a cost leaves or enters logarithms after this many windows.
cdef Py_ssize_t LOG_WINDOWS = 4
# The derivatives are refined after at most this many stalls in a row.
cdef Py_ssize_t MAX_STALLS = 3
# A decrease of more than this many times the merit's error resets the count of stalls.
cdef double CLEAR_DECREASE = 100.0
# The limit on steps into the feasible set, after the last iteration.
cdef Py_ssize_t MAX_FEASIBILITY_STEPS = 6


@cython.final
cdef class Descent(Search):
    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim
        cdef Py_ssize_t starts = min(MAX_STARTS, 4 + 2 * dim)
        cdef Py_ssize_t outputs = context.residuals + context.constraints
        Search.__init__(self, state, context, 2 * dim + 1 + MAX_TRIALS, starts)
        self.needs_residuals = context.residuals > 0
        self.window = BASE_WINDOW + dim
        self.iterate = Point(state, "iterate.", dim, outputs)
        self.trial = Point(state, "trial.", dim, outputs)
        self.lowest = Point(state, "lowest.", dim, outputs)

        self.scaling = Scaling(state, self.domain)
        self.derivatives = new_derivatives(state, context, self.scaling)
        self.model = new_model(state, context, self.derivatives, self.iterate)
        self.subproblem = self.model.subproblem
        self.control = new_step_control(state, context)
        self.merit = Merit(state, context, self.subproblem)

        self.step = state.row("step", dim)
        self.correction = state.row("correction", dim)
        self.last_step = state.row("last_step", dim)
        self.gradient_change = state.row("gradient_change", dim)
        self.trial_merits = state.row("trial_merits", MAX_TRIALS)
        self.workspace = state.scratch(2 * dim)
        state.count("stage", &self.stage, STARTS, STARTS, FEASIBILITY)
        state.count("trials", &self.trials, 0, 0, max(starts, MAX_TRIALS))
        state.count("corrections", &self.corrections, 0)
        state.count("feasibility_steps", &self.feasibility_steps, 0)
        state.count("stalls", &self.stalls, 0)
        state.count("needs_new_model", &self.needs_new_model, True, 0, 1)
        state.count("derivatives_only", &self.derivatives_only, False, 0, 1)
        state.count("is_concluding", &self.is_concluding, False, 0, 1)
        state.count("verdict", &self.verdict, RUNNING, RUNNING, OUT_OF_BUDGET)
        state.real("lowest_length", &self.lowest_length, 0)
        state.real("remaining_decrease", &self.remaining_decrease, 0)
        state.real("start_cost", &self.start_cost, 0)
        state.real("last_decrease", &self.last_decrease, 0)
        state.real("window_merit", &self.window_merit, 0)
        state.real("window_decrease", &self.window_decrease, 0)
        state.real("settled_curvature", &self.settled_curvature, 0)
        state.real("resolved_curvature", &self.resolved_curvature, 0)
        state.count("is_guess", &self.is_guess, False, 0, 1)
        state.count("awaits_convexity", &self.awaits_convexity, False, 0, 1)
        state.count("uses_logs", &self.uses_logs, False, 0, 1)

    def result(self) -> tuple:
        """The iterate, its cost, its outcome, the transposed Jacobian, the relative error
        of each row of that, and whether the descent converged. The arrays are views."""
        cdef Py_ssize_t outputs = self.derivatives.outputs
        return (
            np.asarray(self.iterate.x),
            self.iterate.cost,
            np.asarray(self.iterate.outcome)[:outputs],
            np.asarray(self.derivatives.jacobian)[:, :outputs],
            np.asarray(self.derivatives.relative_errors),
            self.verdict == CONVERGED,
        )

    cdef bint has_jacobian(self) noexcept nogil:
        """Whether it has ended by itself, with a complete Jacobian at its iterate."""
        if self.verdict == RUNNING or self.verdict == DIVERGED:
            return False
        return not isnan(total(&self.derivatives.relative_errors[0], self.dim))

    cdef Reason conclude(self) noexcept nogil:
        """Accept the iterate as a minimum. A policy may call this once a step is planned.

        The descent takes no more steps, but may still run to finish its derivatives.
        """
        self.is_concluding = True
        self.has_new_step = False
        self.derivatives.cancel()
        return self.handle_stall()

    # The methods of a `Search`, which the schedule calls.

    cdef void begin(self, const Launch* launch) noexcept nogil:
        self.stage = STARTS
        self.trials = launch.starts
        self.derivatives_only = launch.derivatives_only
        self.is_guess, self.uses_logs = launch.is_guess, launch.in_logs
        self.is_concluding = False
        self.stalls = 0
        self.verdict = RUNNING
        self.derivatives.cancel()
        self.derivatives.begin(launch.is_guess)
        self.merit.reset()
        cdef bint is_start_evaluated = launch.outcome != NULL
        if is_start_evaluated:
            copy_row(&self.best[0], &self.starts[0, 0], self.dim)
            self.best_cost = self.first_cost = launch.cost
            self.best_violation = launch.violation
            self.spent = 1
            self.lowest.assign(
                &self.best[0], launch.cost, launch.violation, launch.outcome
            )
            self.start()

    cdef Py_ssize_t propose(self) noexcept nogil:
        """A batch holds the starts or trials first, and then the probes."""
        return self.trials + self.derivatives.count

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double length, step
        if self.stage == STARTS:
            copy_row(x, &self.starts[min(index, self.starts.shape[0] - 1), 0], self.dim)
        elif index >= self.trials:
            self.derivatives.write(index - self.trials, x)
        else:
            length = self.trial_length(index)
            for j in range(self.dim):
                step = length * (self.step[j] + min(1.0, length) * self.correction[j])
                # An extended step could otherwise cross a whole valley, onto a plateau.
                if self.scaling.is_log[j] and not self.needs_residuals:
                    step = clamp(step, -MAX_LOG_STEP, MAX_LOG_STEP)
                x[j] = self.scaling.add_step(j, self.iterate.x[j], step)
                x[j] = clamp(x[j], self.domain.low[j], self.domain.high[j])

    cdef double trial_length(self, Py_ssize_t index) noexcept nogil:
        if self.stage == FEASIBILITY:
            return 1.0
        return self.control.length * TRIAL_LENGTHS[index % MAX_TRIALS]

    cdef bint wants_derivatives(self, Py_ssize_t index) noexcept nogil:
        if index >= self.trials:
            return self.derivatives.wants_derivatives()
        # Of several starting points, most are rejected.
        cdef bint may_become_iterate = (
            self.stage == TRIALS or (self.stage == STARTS and self.trials == 1)
        )
        return may_become_iterate and self.derivatives.reads_trials()

    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil:
        """Write the equalities' tolerances at x, once there is a Jacobian for that."""
        cdef bint awaits_first_model = self.needs_new_model and self.iteration == 0
        if self.stage == STARTS or awaits_first_model:
            return False
        if self.context.equalities:
            self.subproblem.write_tolerances(x, tolerances)
        return True

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        cdef double cost = self.costs[index], violation = self.violations[index], merit
        if self.stage == STARTS:
            # The first start to arrive replaces whatever an earlier descent left here.
            if self.spent == 1 or is_better(
                cost, violation, self.lowest.cost, self.lowest.violation
            ):
                self.lowest.assign(x, cost, violation, outcome)
                if self.trials == 1:
                    self.derivatives.keep(x)
        elif index >= self.trials:
            self.derivatives.observe(index - self.trials, x, cost, outcome)
        else:
            merit = self.merit.of(cost, outcome)
            self.trial_merits[index % MAX_TRIALS] = merit
            if index == 0:
                self.trial.assign(x, cost, violation, outcome)
                self.trial.merit = merit
            if merit < self.lowest.merit:
                self.lowest.assign(x, cost, violation, outcome)
                self.lowest.merit = merit
                self.lowest_length = self.trial_length(index)
                self.derivatives.keep(x)

    cdef Reason learn(self) noexcept nogil:
        self.has_new_step = False
        if self.stage == STARTS:
            return self.start()
        if self.stage == PROBES:
            return self.update_model()
        if self.stage == TRIALS:
            return self.judge_trials()
        if self.trial.violation < self.iterate.violation:
            self.iterate.copy(self.trial)
        return self.step_into_feasible_set()

    cdef IterationSummary iteration_summary(self) noexcept nogil:
        cdef const double* point = NULL
        if self.has_new_step and not self.merit.is_restoring:
            point = &self.iterate.x[0]
        return IterationSummary(
            point, self.iterate.merit, self.control.predicted.decrease,
            self.last_decrease, self.window_decrease,
        )

    # The steps of the loop. Those that return a `Reason` either set up the next batch
    # and return RUNNING, or return why the descent has ended.

    cdef Reason start(self) noexcept nogil:
        """Make the best starting point the iterate."""
        if not (self.lowest.violation < INFINITY and self.lowest.cost < INFINITY):
            return STALLED
        self.iterate.copy(self.lowest)
        self.start_cost = self.iterate.cost
        self.last_decrease = self.window_merit = INFINITY
        self.scaling.begin(&self.iterate.x[0])
        if not self.needs_residuals:
            if not may_step_in_logs(self.context):
                self.uses_logs = False
            elif self.is_guess:
                self.uses_logs = self.scaling.suggests_logs(&self.iterate.x[0])
            self.awaits_convexity = self.uses_logs
        elif self.uses_logs:
            self.scaling.switch_logs(&self.iterate.x[0], True)
        # With uninformative bounds s_j is |x_j|, so a change of sign needs a radius
        # well above 1.
        if self.domain.has_uninformative_bounds and not self.context.constraints:
            self.control.begin(self.tuning.uninformed_radius)
        else:
            self.control.begin(self.tuning.first_radius)
        self.needs_new_model = True
        return self.request_derivatives()

    cdef Reason request_derivatives(self) noexcept nogil:
        self.derivatives.request(
            &self.iterate.x[0], self.iterate,
            NULL if self.needs_new_model else &self.model.curvatures[0],
        )
        return self.await_probes()

    cdef Reason await_probes(self) noexcept nogil:
        """Make the probes the next batch, or go straight on if there are none."""
        self.stage, self.trials = PROBES, 0
        return RUNNING if self.derivatives.count > 0 else self.update_model()

    cdef bint can_afford_probes(self) noexcept nogil:
        """A final Jacobian must be complete, so it starts no round beyond the budget."""
        cdef bint is_affordable = self.derivatives.count <= self.context.remaining
        return is_affordable or not self.derivatives_only

    cdef Reason update_model(self) noexcept nogil:
        """Read the probes. Once the derivatives are ready, update the model."""
        cdef double* last_step = &self.last_step[0]
        cdef double* gradient_change = &self.gradient_change[0]
        cdef Py_ssize_t j
        cdef bint is_ready = self.derivatives.learn(self.iterate)
        if not is_ready and self.can_afford_probes():
            return RUNNING
        if self.derivatives.voids_model:
            self.derivatives.voids_model = False
            self.needs_new_model = True
            self.stalls = 0
            self.last_decrease = self.window_merit = INFINITY
            self.control.begin(max(self.control.radius, self.tuning.first_radius))
        # Logarithms would bend a convex cost's valleys, and double its evaluations.
        if self.awaits_convexity:
            self.awaits_convexity = False
            if self.is_nonconvex() and self.switch_logs(True):
                return self.request_derivatives()
        self.model.linearise(self.iterate)
        if self.needs_new_model:
            self.model.reset(self.iterate)
        elif total_size(last_step, self.dim) > 0:
            # `accept` stored minus the Lagrangian's old gradient. Add the new one.
            add_row(gradient_change, 1.0, &self.model.gradient[0], self.dim)
            self.merit.add_constraint_gradients(gradient_change, 1.0)
            self.model.update(last_step, gradient_change)
        self.needs_new_model = False
        fill_row(last_step, 0.0, self.dim)

        # Over a length of √(F / B_jj), curvature alone changes the cost by about its own
        # scale F. A variable's minimum size should not be far above that.
        cdef double cost_scale = max(fabs(self.iterate.cost), self.last_decrease)
        if not (self.context.constraints or self.derivatives.is_cheap):
            for j in range(self.dim):
                self.scaling.cap_min_size(
                    j,
                    CURVATURE_LENGTH_FACTOR * sqrt(cost_scale / self.model.curvatures[j]),
                )
        return self.plan_step()

    cdef Reason plan_step(self) noexcept nogil:
        """Solve the new model, test for a stall, and set up the first trials."""
        self.remaining_decrease = INFINITY
        self.trial.merit = INFINITY
        self.control.begin(self.control.radius)
        if not self.solve_model():
            return self.handle_stall()
        self.remaining_decrease = self.model.remaining_decrease(
            self.control.predicted.decrease
        )
        self.accuracy = accuracy_of(self)
        if is_locally_infeasible(self):
            return self.end(STALLED)
        if self.control.predicted.max_norm < MIN_STEP:
            self.remaining_decrease = 0.0
        if was_large_step(self):
            self.settled_curvature = hessian_trace(self)
        if self.last_decrease > CLEAR_DECREASE * self.control.predicted.error:
            self.resolved_curvature = hessian_trace(self)
        if self.derivatives_only or self.is_concluding or not is_step_worth_trying(self):
            return self.handle_stall()
        self.record_window()
        if is_stagnant(self):
            self.stalls = MAX_STALLS  # so that the derivatives are not refined
            return self.handle_stall()

        self.has_new_step = True
        self.lowest.merit = self.iterate.merit
        # Longer trials, and the probes about them, could leave a polytope.
        cdef Py_ssize_t room_for_trials = self.context.batch_size - self.dim
        cdef bint speculates = (
            room_for_trials > 0
            and self.domain.polytope is None
            and not self.derivatives.reads_trials()
        )
        if speculates:
            self.trials = min(MAX_TRIALS, room_for_trials)
            self.write(0, &self.trial.x[0])
            self.derivatives.request(
                &self.trial.x[0], self.iterate, &self.model.curvatures[0]
            )
        return RUNNING

    cdef void record_window(self) noexcept nogil:
        """At the end of a window, record how far the merit has moved during it."""
        self.window_decrease = INFINITY
        if self.iteration % self.window == 0 and self.stalls == 0:
            self.window_decrease = fabs(self.window_merit - self.iterate.merit)
            self.window_merit = self.iterate.merit

    cdef bint solve_model(self) noexcept nogil:
        """Solve for p within the radius, and set up its trial. Return False on failure.

        The penalties change with each solve, so the iterate's merit is recomputed.
        """
        cdef const double* outcome = &self.iterate.outcome[0]
        cdef double* step = &self.step[0]
        cdef double* zeros = &self.correction[0]
        fill_row(zeros, 0.0, self.dim)
        if self.context.constraints:
            self.subproblem.linearise(outcome, zeros, 1.0, 0.0)
        if not self.model.solve(self.iterate, self.control.radius, step):
            return False
        self.merit.update_penalties()
        self.iterate.merit = self.merit.of(self.iterate.cost, outcome)

        cdef PredictedReduction predicted
        predicted.merit = self.iterate.merit
        predicted.decrease = self.merit.penalty_decrease(outcome, step)
        predicted.slope = predicted.decrease
        if not self.merit.is_restoring:
            predicted.decrease += self.model.decrease(step)
            predicted.slope -= dot(&self.model.gradient[0], step, self.dim)
        predicted.error = self.derivatives.error_at(self.iterate)
        predicted.max_norm = self.scaling.max_norm(step)
        predicted.norm = self.scaling.norm(step)
        self.control.start(predicted)
        self.derivatives.cancel()
        self.stage, self.trials = TRIALS, 1
        self.corrections = 0
        return True

    cdef Reason judge_trials(self) noexcept nogil:
        """Accept a trial, correct the step, or do as the step control decides."""
        cdef double decrease = self.iterate.merit - self.lowest.merit
        cdef bint has_decreased = decrease > 0
        cdef bint has_speculative_probes = self.derivatives.count > 0
        cdef double full_step_decrease = self.iterate.merit - self.trial.merit
        if has_decreased and has_speculative_probes:
            if full_step_decrease < SPECULATIVE_DECREASE_FRACTION * decrease:
                return self.accept(self.lowest, self.lowest_length, False)
            return self.accept(self.trial, 1.0, True)
        self.derivatives.cancel()

        if self.trials == 1 and needs_correction(self):
            if second_order_correction(self, &self.correction[0]):
                self.corrections += 1
                return RUNNING

        cdef PredictedReduction predicted = self.control.predicted
        if not has_decreased and self.scaling.undo_enlargements():
            predicted.norm = self.scaling.norm(&self.step[0])  # the sizes have changed
            self.control.start(predicted)
        # To the control, the full step and its corrected versions are a single trial.
        if self.corrections > 0 and self.control.length == 1 and has_decreased:
            self.trial_merits[0] = self.lowest.merit
        cdef Py_ssize_t index
        for index in range(min(self.trials, MAX_TRIALS)):
            self.control.observe(self.trial_length(index), self.trial_merits[index])
        self.trials = 1

        self.control.is_step_cheap = self.derivatives.is_cheap
        cdef Decision decision = self.control.decide()
        if decision == ACCEPT:
            return self.accept(self.lowest, self.lowest_length, False)
        if decision == GIVE_UP:
            return self.handle_stall()
        if decision == RESOLVE:
            if self.control.radius < COLLAPSED_RADIUS and self.stalls == 0:
                return self.handle_stall()
            if not self.solve_model():
                return self.handle_stall()
        return RUNNING

    cdef Reason accept(self, Point point, double length, bint has_probes) noexcept nogil:
        """Make a trial the iterate. If `has_probes`, its probes are already evaluated."""
        cdef const double* x = &self.iterate.x[0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.last_step[j] = self.scaling.step_between(j, x[j], point.x[j])
            self.gradient_change[j] = -self.model.gradient[j]
        self.merit.add_constraint_gradients(&self.gradient_change[0], -1.0)
        self.control.accept(length, point.merit)
        self.last_decrease = self.iterate.merit - point.merit
        if self.last_decrease > CLEAR_DECREASE * self.control.predicted.error:
            self.stalls = 0
        self.iterate.copy(point)
        self.scaling.move_to(x)
        self.iteration += 1
        if self.domain.has_run_off(x):
            return self.end(DIVERGED)

        cdef bint has_switched = self.is_switch_due() and self.switch_logs(True)
        if has_switched or not has_probes:
            return self.request_derivatives()
        self.stage, self.trials = PROBES, 0
        return self.update_model()

    cdef bint is_nonconvex(self) noexcept nogil:
        """Whether the cost is concave or flat along a real variable, but not constant."""
        cdef double error = self.derivatives.error_at(self.iterate)
        cdef Py_ssize_t j
        if self.derivatives.is_on_plateau(self.iterate):
            return False
        for j in range(self.dim):
            if not self.domain.is_integer[j]:
                if not self.derivatives.second_derivative(j, error) > 0:
                    return True
        return False

    cdef bint is_switch_due(self) noexcept nogil:
        """Whether to change between the variables and their logarithms.

        A curved valley may be straight in the logarithms, so a long fit uses them in
        every other window. A quasi-Newton model is slow to rebuild, so it changes less
        often, or when a variable heads for zero, which it may need to reach or cross.
        """
        if self.needs_residuals:
            return self.tuning.tries_logs and self.iteration % self.window == 0
        if not self.uses_logs:
            return False
        return self.iteration % (LOG_WINDOWS * self.window) == 0 or (
            self.scaling.has_vanished(&self.iterate.x[0])
        )

    cdef bint switch_logs(self, bint may_use_logs) noexcept nogil:
        """Call `Scaling.switch_logs`. New coordinates need new derivatives and model."""
        if not self.scaling.switch_logs(&self.iterate.x[0], may_use_logs):
            return False
        self.derivatives.begin(False)
        self.needs_new_model = True
        return True

    cdef Reason handle_stall(self) noexcept nogil:
        """Continue in other coordinates or with better derivatives, or else end."""
        # A variable that tends to zero in its logarithm may belong on the other side.
        if self.switch_logs(False):
            self.stalls = 0
            self.window_merit = INFINITY
            return self.request_derivatives()

        cdef StallInfo stall = diagnose_stall(self)
        if stall.is_minimum:
            self.accuracy = max(self.accuracy, stall.resolution)
        self.stalls += 1
        cdef bint is_refining = self.stalls <= MAX_STALLS and self.derivatives.refine(
            self.iterate, &self.model.curvatures[0], stall
        )
        if is_refining and self.can_afford_probes():
            # The old derivatives may have collapsed the radius, and spoilt the model.
            self.control.begin(max(self.control.radius, SHORT_STEP))
            self.needs_new_model = stall.is_flat or self.stalls > 1
            return self.await_probes()

        if self.is_concluding:
            return self.end(CONVERGED)
        if self.derivatives_only:
            return self.end(CONVERGED if stall.is_minimum else OUT_OF_BUDGET)
        if stall.is_minimum and not is_false_minimum(self):
            return self.end(CONVERGED)
        return self.end(STALLED)

    cdef Reason end(self, Reason reason) noexcept nogil:
        """Record the verdict. Steps into the feasible set may still follow."""
        self.verdict = reason
        self.feasibility_steps = 0
        if self.derivatives_only or reason == DIVERGED or self.merit.is_restoring:
            return reason
        return self.step_into_feasible_set()

    cdef Reason step_into_feasible_set(self) noexcept nogil:
        """Try a feasibility step if the iterate needs one, or else give the verdict."""
        cdef bint is_infeasible = self.context.constraints and self.iterate.violation > 0
        if not is_infeasible or self.feasibility_steps >= MAX_FEASIBILITY_STEPS:
            return self.verdict
        fill_row(&self.correction[0], 0.0, self.dim)
        if not feasibility_step(self, &self.step[0]):
            return self.verdict
        self.derivatives.cancel()
        self.stage, self.trials = FEASIBILITY, 1
        self.feasibility_steps += 1
        return RUNNING
