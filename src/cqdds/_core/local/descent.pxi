"""A local search: differentiate, solve a model for a step, try it, move, and repeat.

With a cost it is a quasi-Newton method, with constraints SQP, and with residuals
Levenberg and Marquardt's. Only its parts differ.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    Launch,
    IterationSummary,
    Search,
)
from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, total
from cqdds._core.local cimport (
    ACCEPT,
    GIVE_UP,
    RESOLVE,
    Bfgs,
    PredictedReduction,
    GaussNewton,
    GradientDifferences,
    Impasse,
    JacobianDifferences,
    LimitedBfgs,
    LineSearch,
    Merit,
    Point,
    Scaling,
    Subproblem,
    TrustRegion,
)

import numpy as np

cdef enum:
    # What the batch is.
    STARTS = 0   # candidates for the first iterate
    PROBES = 1
    TRIALS = 2   # points along the step, and with places to spare the first one's probes
    LANDING = 3  # a last point, just inside the constraints

cdef enum:
    MOST_TRIALS = 6
    MOST_STARTS = 30

# Above this many variables, a descent on a plain cost keeps no matrix.
cdef Py_ssize_t MOST_FOR_A_MATRIX = 100
# Tried together when many points are wanted at a time (Byrd, Schnabel and Shultz). The
# first comes with its derivatives, and so is taken if it has this share of the best gain.
cdef double[MOST_TRIALS] LENGTHS = [1.0, 0.4, 2.0, 0.12, 5.0, 0.02]
cdef double FIRST_TRIAL_SHARE = 0.3

# Relative to the sizes: a step that is lost in rounding; one that is short; and a radius
# at which the derivatives are in doubt.
cdef double SHORTEST_STEP = 2e-16
cdef double SHORT_STEP = 1e-2
cdef double COLLAPSED_RADIUS = 1e-4
# A correction is at most this share of the step, or of the correction before.
cdef double LARGEST_CORRECTION = 0.6
# Relative to the merit, a gain that is left: one that needs no second look, one that is
# not worth a trial, and one whose failure means that the minimum is reached.
cdef double CERTAIN_GAIN = 1e-15
cdef double WORTHLESS_GAIN = 1e-13
cdef double SMALL_GAIN = 1e-10
# Once steps gain only this share, a smooth cost's curvature has settled, and grows far
# less than by the factor.
cdef double LAST_DIGITS = 1e-5
cdef double KINK_GROWTH = 1e3
# For each residual, a share of the cost that is not worth a trial, even with millions.
cdef double WORTHLESS_SHARE = 1e-15
# A fit that can go no further has converged if this little chi-square is left to gain.
cdef double SLIGHT_CHI_SQUARE = 0.1
cdef double NEAR_ROOT = 1e-8
# Progress is judged over this many iterations, and one more for each variable.
cdef Py_ssize_t WINDOW = 6
cdef Py_ssize_t MOST_FAILURES = 3
cdef Py_ssize_t MOST_LANDINGS = 6


@cython.final
cdef class Descent(Search):
    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim, starts = min(MOST_STARTS, 4 + 2 * dim)
        cdef Py_ssize_t width = context.residuals + context.constraints
        cdef bint is_free = not context.constraints and context.domain.polytope is None
        Search.__init__(self, state, context, 2 * dim + 1 + MOST_TRIALS, starts)
        self.needs_residuals = context.residuals > 0
        self.window = WINDOW + dim
        self.tolerance = max(WORTHLESS_GAIN, WORTHLESS_SHARE * context.residuals)
        self.iterate = Point(state, "iterate.", dim, width)
        self.trial = Point(state, "trial.", dim, width)
        self.lowest = Point(state, "lowest.", dim, width)

        self.scaling = Scaling(state, self.domain)
        if context.residuals:
            self.differences = JacobianDifferences(state, context, self.scaling)
        else:
            self.differences = GradientDifferences(state, context, self.scaling)
        if context.residuals or not is_free or dim <= MOST_FOR_A_MATRIX:
            self.subproblem = Subproblem(state, context, self.differences, self.iterate)
        if context.residuals:
            self.model = GaussNewton(
                state, self.differences, self.subproblem, context.loss
            )
        elif self.subproblem is not None:
            self.model = Bfgs(state, self.differences, self.subproblem)
        else:
            self.model = LimitedBfgs(state, self.differences)
        # Constraints may need the whole of a step, which a trust region would not allow.
        if context.residuals and not context.constraints:
            self.control = TrustRegion(state)
        else:
            self.control = LineSearch(state, is_free)
        self.merit = Merit(state, context, self.subproblem)

        self.step, self.bend = state.row("step", dim), state.row("bend", dim)
        self.taken, self.change = state.row("taken", dim), state.row("change", dim)
        self.merits = state.row("merits", MOST_TRIALS)
        state.count("stage", &self.stage, STARTS, STARTS, LANDING)
        state.count("trials", &self.trials, 0, 0, max(starts, MOST_TRIALS))
        state.count("corrections", &self.corrections, 0)
        state.count("failures", &self.failures, 0)
        state.count("is_fresh", &self.is_fresh, True, 0, 1)
        state.count("only_measures", &self.only_measures, False, 0, 1)
        state.count("verdict", &self.verdict, RUNNING, RUNNING, OUT_OF_BUDGET)
        state.real("lowest_length", &self.lowest_length, 0)
        state.real("promise", &self.promise, 0)
        state.real("start_cost", &self.start_cost, 0)
        state.real("last_gain", &self.last_gain, 0)
        state.real("window_merit", &self.window_merit, 0)
        state.real("pace", &self.pace, 0)
        state.real("curvature", &self.curvature, 0)

    def result(self) -> tuple:
        """The iterate, its cost and outcome, its Jacobian with each row's relative error,
        and whether it converged. The arrays are views."""
        cdef Py_ssize_t width = self.differences.width
        return (
            np.asarray(self.iterate.x),
            self.iterate.cost,
            np.asarray(self.iterate.outcome)[:width],
            np.asarray(self.differences.jacobian)[:, :width],
            np.asarray(self.differences.shares),
            self.verdict == CONVERGED,
        )

    cdef void begin(self, const Launch* launch) noexcept nogil:
        self.stage, self.trials, self.differences.count = STARTS, launch.starts, 0
        self.only_measures = launch.only_measures
        self.failures, self.verdict = 0, RUNNING
        self.differences.begin(launch.is_guess)
        self.merit.reset()
        if launch.outcome != NULL:
            copy_row(&self.best[0], &self.starts[0, 0], self.dim)
            self.best_cost = self.first_cost = launch.cost
            self.best_violation, self.spent = launch.violation, 1
            self.lowest.assign(
                &self.best[0], launch.cost, launch.violation, launch.outcome
            )
            self.start()

    cdef bint has_jacobian(self) noexcept nogil:
        """Whether it has ended by itself, with whole derivatives at its iterate."""
        cdef double errors = total(&self.differences.shares[0], self.dim)
        return self.verdict != RUNNING and self.verdict != DIVERGED and errors == errors

    cdef Py_ssize_t propose(self) noexcept nogil:
        return self.trials + self.differences.count

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double length, step
        if self.stage == STARTS:
            copy_row(x, &self.starts[min(place, self.starts.shape[0] - 1), 0], self.dim)
        elif place >= self.trials:
            self.differences.write(place - self.trials, x)
        else:
            length = self.length_at(place)
            for j in range(self.dim):
                step = length * (self.step[j] + min(1.0, length) * self.bend[j])
                x[j] = self.scaling.moved(j, self.iterate.x[j], step)
                x[j] = clamp(x[j], self.domain.low[j], self.domain.high[j])

    cdef double length_at(self, Py_ssize_t place) noexcept nogil:
        if self.stage == LANDING:
            return 1.0
        return self.control.length * LENGTHS[place % MOST_TRIALS]

    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil:
        if self.stage == STARTS or self.is_fresh and not self.iteration:
            return False
        if self.context.equalities:
            self.subproblem.calibrate(x, tolerances)
        return True

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        cdef double cost = self.costs[place], violation = self.violations[place]
        if self.stage == STARTS:
            if self.spent == 1 or is_better(
                cost, violation, self.lowest.cost, self.lowest.violation
            ):
                self.lowest.assign(x, cost, violation, outcome)
        elif place >= self.trials:
            self.differences.observe(place - self.trials, cost, outcome)
        else:
            self.merits[place % MOST_TRIALS] = cost = self.merit.of(cost, outcome)
            if place == 0:
                self.trial.assign(x, self.costs[place], violation, outcome)
                self.trial.merit = cost
            if cost < self.lowest.merit:
                self.lowest.assign(x, self.costs[place], violation, outcome)
                self.lowest.merit, self.lowest_length = cost, self.length_at(place)

    cdef Reason learn(self) noexcept nogil:
        self.has_planned = False
        if self.stage == STARTS:
            return self.start()
        if self.stage == PROBES:
            return self.update_model()
        return self.judge_trials() if self.stage == TRIALS else self.restore()

    cdef IterationSummary iteration_summary(self) noexcept nogil:
        cdef IterationSummary iteration_summary = IterationSummary(
            NULL, self.iterate.merit, self.control.forecast.gain, self.last_gain,
            self.pace,
        )
        if self.has_planned and not self.merit.is_restoring:
            iteration_summary.point = &self.iterate.x[0]
        return iteration_summary

    cdef Reason start(self) noexcept nogil:
        if not (self.lowest.violation < INFINITY and self.lowest.cost < INFINITY):
            return STALLED
        self.iterate.copy(self.lowest)
        self.start_cost = self.iterate.cost
        self.last_gain = self.window_merit = INFINITY
        self.scaling.begin(&self.iterate.x[0])
        # In loose bounds a size is the variable's own, and a sign may have to change.
        self.control.begin(
            self.tuning.uninformed_radius
            if self.domain.has_uninformative_bounds and not self.context.constraints
            else self.tuning.first_radius
        )
        self.is_fresh = True
        return self.differentiate()

    cdef bint switch_scaling(self, bint may_enter) noexcept nogil:
        """In new units, the old derivatives and model mean nothing."""
        if not self.scaling.switch(&self.iterate.x[0], may_enter):
            return False
        self.differences.begin(False)
        self.is_fresh = True
        return True

    cdef Reason differentiate(self) noexcept nogil:
        self.differences.lay_out(
            &self.iterate.x[0], self.iterate,
            NULL if self.is_fresh else &self.model.curvatures[0],
        )
        self.stage, self.trials = PROBES, 0
        return RUNNING

    cdef bint can_pay_for_probes(self) noexcept nogil:
        """A last Jacobian must be whole, so it does not begin what it cannot finish."""
        return not self.only_measures or self.differences.count <= self.context.remaining

    cdef Reason update_model(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double fall = max(fabs(self.iterate.cost), self.last_gain)
        if not self.differences.learn(self.iterate):
            if self.can_pay_for_probes():
                return RUNNING
        self.model.linearise(self.iterate)
        if self.is_fresh:
            self.model.reset(self.iterate)
        elif self.scaling.reach_of(&self.taken[0]) > 0:
            add_row(&self.change[0], 1.0, &self.model.gradient[0], self.dim)
            self.merit.add_gradient(&self.change[0], 1.0)
            self.model.update(&self.taken[0], &self.change[0])
        self.is_fresh = False
        fill_row(&self.taken[0], 0.0, self.dim)
        for j in range(0 if self.context.constraints else self.dim):
            self.scaling.limit(j, 3.0 * sqrt(fall / self.model.curvatures[j]))
        return self.plan()

    cdef Reason plan(self) noexcept nogil:
        """Solve for a step from new derivatives, and lay out its trials."""
        cdef Py_ssize_t spare = self.context.batch_size - self.dim
        self.promise, self.trial.merit = INFINITY, INFINITY
        self.control.begin(self.control.radius)
        if not self.forecast():
            return self.reconsider()
        self.promise = self.model.promise(self.control.forecast.gain)
        if self.merit.is_restoring and self.promise < 1e-4 * self.iterate.merit:
            return self.end(STALLED)  # the violation has a minimum here
        if self.control.forecast.reach < SHORTEST_STEP:
            self.promise = 0.0
        cdef double gained = fabs(self.start_cost - self.iterate.cost)
        if self.last_gain >= LAST_DIGITS * min(gained, fabs(self.iterate.merit)):
            self.curvature = total(&self.model.curvatures[0], self.dim)
        cdef bint is_worthwhile = self.promise > self.tolerance * fabs(self.iterate.merit)
        if self.only_measures or not is_worthwhile:
            return self.reconsider()
        self.pace = INFINITY
        if self.iteration % self.window == 0 and not self.failures:
            self.pace = fabs(self.window_merit - self.iterate.merit)
            self.window_merit = self.iterate.merit
        if self.pace < 10.0 * SMALL_GAIN * fabs(self.iterate.merit):
            self.failures = MOST_FAILURES
            return self.reconsider()
        self.has_planned = True
        self.lowest.merit = self.iterate.merit
        if spare > 0 and self.domain.polytope is None:
            self.trials = min(MOST_TRIALS, spare)
            self.write(0, &self.trial.x[0])
            self.differences.lay_out(
                &self.trial.x[0], self.iterate, &self.model.curvatures[0]
            )
        return RUNNING

    cdef bint forecast(self) noexcept nogil:
        """Solve the model within the radius, and tell the control what to expect."""
        cdef const double* outcome = &self.iterate.outcome[0]
        cdef double* step = &self.step[0]
        fill_row(&self.bend[0], 0.0, self.dim)
        if self.context.constraints:
            self.subproblem.linearise(outcome, &self.bend[0], 1.0, 0.0)
        if not self.model.solve(self.iterate, self.control.radius, step):
            return False
        self.merit.adapt()
        self.iterate.merit = self.merit.of(self.iterate.cost, outcome)
        cdef double gain = self.merit.relief(outcome, step), slope = gain
        if not self.merit.is_restoring:
            gain += self.model.gain(step)
            slope -= dot(&self.model.gradient[0], step, self.dim)
        self.control.start(PredictedReduction(
            self.iterate.merit, slope, gain, self.differences.error_at(self.iterate),
            self.scaling.reach_of(step), self.scaling.length_of(step),
        ))
        self.stage, self.trials, self.differences.count = TRIALS, 1, 0
        self.corrections = 0
        return True

    cdef Reason judge_trials(self) noexcept nogil:
        cdef double gain = self.iterate.merit - self.lowest.merit
        cdef PredictedReduction forecast = self.control.forecast
        cdef Py_ssize_t place
        if gain > 0 and self.differences.count:
            if self.iterate.merit - self.trial.merit < FIRST_TRIAL_SHARE * gain:
                return self.accept(self.lowest, self.lowest_length, False)
            return self.accept(self.trial, 1.0, True)
        self.differences.count = 0
        if self.trials == 1 and self.is_poor() and self.correct():
            return RUNNING
        if not gain > 0 and self.scaling.unstretch():
            forecast.length = self.scaling.length_of(&self.step[0])
            self.control.start(forecast)
        if self.corrections and self.control.length == 1 and gain > 0:
            self.merits[0] = self.lowest.merit
        for place in range(min(self.trials, MOST_TRIALS)):
            self.control.observe(self.length_at(place), self.merits[place])
        self.trials = 1
        cdef Decision decision = self.control.decide()
        if decision == ACCEPT:
            return self.accept(self.lowest, self.lowest_length, False)
        if decision == RESOLVE:
            if self.control.radius < COLLAPSED_RADIUS and not self.failures:
                return self.reconsider()
            decision = RESOLVE if self.forecast() else GIVE_UP
        return self.reconsider() if decision == GIVE_UP else RUNNING

    cdef bint is_poor(self) noexcept nogil:
        """Whether the whole step fell short, in a way that curving values explain."""
        cdef PredictedReduction forecast = self.control.forecast
        cdef bint is_short = forecast.merit - self.trial.merit < (
            self.tuning.correction_gain * forecast.gain
        )
        return (
            (is_short or self.trial.violation > 0 and forecast.reach < SHORT_STEP)
            and self.differences.width > 0 and self.trial.violation < INFINITY
            and self.control.attempts + self.corrections < 2 and self.control.length == 1
            and forecast.gain > 100.0 * self.differences.noise
        )

    cdef bint correct(self) noexcept nogil:
        """SQP's second-order correction: one evaluation, where derivatives cost n."""
        cdef double* taken = &self.taken[0]
        cdef double* corrected = &self.change[0]
        copy_row(taken, &self.step[0], self.dim)
        add_row(taken, 1.0, &self.bend[0], self.dim)
        cdef double radius = self.control.radius if self.context.constraints else INFINITY
        self.subproblem.limit(radius)
        # Overshooting a tenth of the miss makes the next point feasible sooner.
        self.subproblem.linearise(&self.trial.outcome[0], taken, 1.0, 0.1)
        cdef bint is_solved = self.model.correct(self.trial, taken, corrected)
        add_row(taken, -1.0, corrected, self.dim)
        cdef double reach = self.scaling.reach_of(taken)
        cdef double last = self.scaling.reach_of(&self.bend[0])
        last = last or self.control.forecast.reach
        fill_row(taken, 0.0, self.dim)
        if not (is_solved and 0 < reach < LARGEST_CORRECTION * last):
            return False
        add_row(corrected, -1.0, &self.step[0], self.dim)
        copy_row(&self.bend[0], corrected, self.dim)
        self.corrections += 1
        return True

    cdef Reason accept(self, Point point, double length, bint has_probes) noexcept nogil:
        cdef const double* x = &self.iterate.x[0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.taken[j] = self.scaling.step_to(j, x[j], point.x[j])
            self.change[j] = -self.model.gradient[j]
        self.merit.add_gradient(&self.change[0], -1.0)
        self.control.accept(length, point.merit)
        self.last_gain = self.iterate.merit - point.merit
        if self.last_gain > 100.0 * self.control.forecast.error:
            self.failures = 0
        self.iterate.copy(point)
        self.scaling.move_to(x)
        self.iteration += 1
        if self.domain.has_run_off(x):
            return self.end(DIVERGED)
        # A fit's curved valley may be straight in the parameters' logarithms.
        if self.needs_residuals and self.tuning.tries_logs:
            if self.iteration % self.window == 0 and self.switch_scaling(True):
                has_probes = False
        if not has_probes:
            return self.differentiate()
        self.stage, self.trials = PROBES, 0
        return self.update_model()

    cdef Reason reconsider(self) noexcept nogil:
        """No step gains. That is the minimum, or else the derivatives were too coarse."""
        cdef PredictedReduction forecast = self.control.forecast
        cdef double gained = fabs(self.start_cost - self.iterate.cost)
        cdef double scale = max(fabs(self.iterate.merit), 1e-6 * gained)
        cdef double rise = self.trial.merit - self.iterate.merit
        cdef double surprise = fabs(rise + self.control.length * forecast.slope)
        cdef bint is_minimum = self.promise <= SMALL_GAIN * scale
        if self.needs_residuals:
            is_minimum = self.is_good_fit()
        # A variable that has vanished in its logarithm may belong across zero.
        if self.switch_scaling(False):
            self.failures, self.window_merit = 0, INFINITY
            return self.differentiate()
        self.failures += 1
        cdef Impasse impasse = Impasse(
            is_minimum=is_minimum,
            is_certain=self.promise <= CERTAIN_GAIN * scale,
            is_flat=rise == 0 and not is_minimum,
            surprise=surprise if rise < INFINITY else 0.0,
            gained=gained,
            blur=self.model.blur,
        )
        if self.failures <= MOST_FAILURES and self.differences.refine(
            self.iterate, &self.model.curvatures[0], impasse
        ) and self.can_pay_for_probes():
            self.control.begin(max(self.control.radius, SHORT_STEP))
            self.is_fresh = impasse.is_flat or self.failures > 1
            self.stage, self.trials = PROBES, 0
            return RUNNING
        if self.only_measures:
            return self.end(CONVERGED if is_minimum else OUT_OF_BUDGET)
        # A start on a plateau is no minimum.
        if not (self.iteration or self.needs_residuals):
            is_minimum &= self.differences.is_felt(self.iterate)
        is_minimum &= not self.is_on_kink(gained)
        return self.end(CONVERGED if is_minimum else STALLED)

    cdef bint is_on_kink(self, double gained) noexcept nogil:
        """There the model stiffens until it promises nothing, wherever the minimum is."""
        cdef double curvature = total(&self.model.curvatures[0], self.dim)
        cdef double cost = self.iterate.cost
        if self.differences.width or fabs(cost) < SMALL_GAIN * gained:
            return False
        return curvature > KINK_GROWTH * self.curvature and not (
            self.context.archive.is_repeated_by(&self.iterate.x[0], cost, 0.0)
        )

    cdef bint is_good_fit(self) noexcept nogil:
        """Whether the gain that is left has no statistical weight, or a root is near."""
        cdef double cost = self.iterate.cost, size
        cdef bint is_root = self.promise > 0.99 * cost
        cdef Py_ssize_t j
        for j in range(self.dim):
            size = self.domain.size_at(j, self.iterate.x[j])
            is_root &= fabs(self.step[j]) < NEAR_ROOT * size
        return is_root and self.only_measures or self.promise <= max(
            SLIGHT_CHI_SQUARE * cost / max(100, self.context.residuals),
            10.0 * self.differences.noise,
        )

    cdef Reason end(self, Reason reason) noexcept nogil:
        self.verdict, self.corrections = reason, 0
        if self.only_measures or reason == DIVERGED or self.merit.is_restoring:
            return reason
        return self.restore()

    cdef Reason restore(self) noexcept nogil:
        """A descent closes in on constraints from outside, so end with a point inside."""
        if self.stage == LANDING and self.trial.violation < self.iterate.violation:
            self.iterate.copy(self.trial)
        if not (
            self.context.constraints and self.iterate.violation > 0
            and self.corrections < MOST_LANDINGS
        ):
            return self.verdict
        cdef double caution = 1 << 3 * self.corrections
        fill_row(&self.bend[0], 0.0, self.dim)
        self.subproblem.linearise(&self.iterate.outcome[0], &self.bend[0], caution, 0.0)
        self.subproblem.limit(SHORT_STEP)
        if not self.subproblem.approach(&self.step[0]):
            return self.verdict
        self.stage, self.trials, self.differences.count = LANDING, 1, 0
        self.corrections += 1
        return RUNNING
