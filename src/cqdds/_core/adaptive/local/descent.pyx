"""A local search on finite differences. Subclasses supply the quadratic model.

Each iteration probes the slopes at a base point, solves the model for a step, tries
it, and moves the base to the lowest trial. Steps and intervals are relative to each
variable's present size, so the width of a loose box does not matter.
"""

from libc.math cimport INFINITY, fabs, rint, sqrt

from ...base.maths cimport clamp, power, square
from ...base.rows cimport copy_row, dot, fill_row
from ...base.state cimport State
from ...engine.method cimport is_better
from ..search cimport GO_ON, OVER
from .chart cimport moved, step_to

import numpy as np

cdef enum:
    # What the batch is.
    DRAW = 0   # candidates for the start
    PROBE = 1  # the stencil
    TRIAL = 2  # points along the step, and with places to spare the stencil of the first
    LAND = 3   # a last point, just inside the constraints

cdef Py_ssize_t MOST_TRIALS = 7
# Tried together when many points are wanted at a time.
cdef double[7] LENGTHS = [1.0, 0.4, 2.0, 0.12, 5.0, 0.02, 0.7]
# The relative error that is assumed of a cost.
cdef double COST_ROUNDING = 1e-14
cdef double POLISH_SPREAD = 5e-4


cdef int register(State state, str name, Sample* sample) except -1:
    state.real(f"{name}.cost", &sample.cost, INFINITY)
    state.real(f"{name}.violation", &sample.violation, INFINITY)
    state.real(f"{name}.merit", &sample.merit, INFINITY)
    return 0


cdef class Descent(Search):
    def __init__(self, setting, bint is_dense, Py_ssize_t most_sides) -> None:
        dim = len(setting.best)
        Search.__init__(self, setting, most_sides * dim + 1 + MOST_TRIALS)
        state = self.state
        self.is_local, self.needs_residuals, self.most_sides = True, True, most_sides
        self.residuals, self.constraints = setting.residuals, setting.constraints
        self.equalities = setting.equalities
        self.width = self.residuals + self.constraints
        self.run_best, self.run_outcome = setting.best, setting.best_outcome

        rows = state.reals("rows", (10, dim))
        self.base, self.lowest_point, self.first_point, self.step, self.bend = rows[:5]
        self.sizes, self.floors, self.diagonal, self.taken, self.change = rows[5:]
        outcomes = state.reals("outcomes", (3, self.width + 1))
        self.outcome, self.lowest_outcome, self.first_outcome = outcomes
        self.lengths, self.merits = state.reals("trial rows", (2, MOST_TRIALS))
        self.stencil = Stencil(state, self.ground, self.width, most_sides)
        if is_dense:
            self.solver = Step(
                setting, self.stencil.jacobian, self.base, self.sizes,
                self.ground.polytope,
            )
        self.merit = Merit(state, setting, self.solver)

        state.count("stage", &self.stage, DRAW, DRAW, LAND)
        state.count("trials", &self.trials, 0, 0, MOST_TRIALS)
        state.count("iteration", &self.iteration, 0)
        state.count("attempts", &self.attempts, 0)
        state.count("failures", &self.failures, 0)
        state.count("is_fresh", &self.is_fresh, True, 0, 1)
        state.count("is_central", &self.is_central, False, 0, 1)
        register(state, "here", &self.here)
        register(state, "lowest", &self.lowest)
        register(state, "first", &self.first)
        state.real("lowest_length", &self.lowest_length, 0)
        state.real("radius", &self.radius, 0)
        state.real("predicted", &self.predicted, 0)
        state.real("slope", &self.slope, 0)
        state.real("caution", &self.caution, 0)
        state.real("noise", &self.noise, 0)
        state.real("last_gain", &self.last_gain, 0)
        state.real("start_cost", &self.start_cost, 0)
        state.real("window_merit", &self.window_merit, 0)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t j
        self.stage, self.iteration, self.failures, self.noise = DRAW, 0, 0, 0.0
        self.lowest = Sample(INFINITY, INFINITY, INFINITY)
        self.merit.reset()
        if not self.is_polish:
            return
        self.record.has_lead = False
        copy_row(&self.lowest_point[0], &self.record.lead[0], self.dim)
        for j in range(self.dim):
            if self.run_best[j] != self.lowest_point[j]:
                return
        # The run's best point is paid for, unless it is outside the linear constraints.
        if self.ground.polytope is None and self.record.run_cost < INFINITY or (
            self.record.run_violation == 0
        ):
            copy_row(&self.lowest_outcome[0], &self.run_outcome[0], self.width)
            copy_row(&self.best[0], &self.lowest_point[0], self.dim)
            self.lowest.cost = self.best_cost = self.first_cost = self.record.run_cost
            self.lowest.violation = self.best_violation = self.record.run_violation
            self.spent = 1e-9
            self.settle_in()

    cdef Py_ssize_t propose(self) noexcept nogil:
        if self.stage == DRAW and self.is_polish:
            return 1
        if self.stage == DRAW:
            return <Py_ssize_t>clamp(
                0.05 * self.record.remaining, 1,
                min(1.0 * self.dim, 30),
            )
        return self.trials + self.stencil.count

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double length
        if self.stage == DRAW:
            self.choose_start(x)
        elif place < self.trials:
            length = self.lengths[place]
            for j in range(self.dim):
                x[j] = clamp(
                    moved(
                        self.base[j],
                        length * (self.step[j] + min(1.0, length) * self.bend[j]),
                        self.stencil.is_log[j],
                    ),
                    self.ground.low[j],
                    self.ground.high[j],
                )
        else:
            self.stencil.write(min(place - self.trials, self.most_sides * self.dim), x)

    cdef void choose_start(self, double* x) noexcept nogil:
        """Anywhere; or a guess, scaled at random; or the record, partly drawn anew."""
        cdef Py_ssize_t j, guesses = self.ground.starts.shape[0]
        cdef Py_ssize_t forced = self.stream.below(self.dim), kind = self.turn % 3
        cdef bint by_decade = self.stream.uniform() < 0.6
        cdef const double* guess
        if self.is_polish:
            copy_row(x, &self.lowest_point[0], self.dim)
        elif guesses and self.ground.has_loose and kind < 2 - self.turn % 2 * kind:
            guess = &self.ground.starts[self.stream.below(guesses), 0]
            self.ground.draw_near(x, guess, 1.5 if self.turn else 0.3)
        elif kind == 2 and self.record.cost < INFINITY:
            for j in range(self.dim):
                x[j] = self.record.point[j]
                if j != forced and self.stream.uniform() > 0.25:
                    continue
                if self.ground.is_integer[j]:
                    x[j] += 1.0 if self.stream.uniform() < 0.5 else -1.0
                else:
                    x[j] = self.ground.draw_one(j, by_decade, 0.0)
        else:
            self.ground.draw(x, by_decade)

    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil:
        """An equality is met within what a relative move of 1e-10 would change."""
        cdef Py_ssize_t i, j
        cdef double move
        if self.stage == DRAW or self.iteration == 0 and self.stage == PROBE:
            return False
        fill_row(tolerances, 0.0, self.equalities)
        for j in range(self.dim):
            move = max(fabs(x[j]), 1e-3 * self.floors[j])
            move = 1e-10 * min(move, self.ground.high[j] - self.ground.low[j])
            move += 1e-14 * fabs(x[j])
            move /= fabs(self.base[j]) if self.stencil.is_log[j] else 1.0
            for i in range(self.equalities):
                tolerances[i] = max(
                    tolerances[i], move * fabs(self.stencil.jacobian[j, self.residuals + i])
                )
        return True

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        cdef Sample sample = Sample(self.costs[place], self.violations[place], INFINITY)
        cdef bint is_lowest
        if self.stage == DRAW:
            is_lowest = self.received == 1 or is_better(
                sample.cost, sample.violation, self.lowest.cost, self.lowest.violation
            )
        elif place >= self.trials:
            place = min(place - self.trials, self.most_sides * self.dim)
            self.stencil.observe(place, sample.cost, outcome)
            return
        else:
            sample.merit = self.merits[place] = self.merit.of(sample.cost, outcome)
            is_lowest = sample.merit < self.lowest.merit
            self.lowest_length = self.lengths[place] if is_lowest else self.lowest_length
        if is_lowest:
            self.lowest = sample
            copy_row(&self.lowest_point[0], x, self.dim)
            if outcome != NULL:
                copy_row(&self.lowest_outcome[0], outcome, self.width)
        if place == 0:
            self.first = sample
            copy_row(&self.first_point[0], x, self.dim)
            if outcome != NULL:
                copy_row(&self.first_outcome[0], outcome, self.width)

    cdef Py_ssize_t learn(self) noexcept nogil:
        self.is_returning = False
        if self.stage == DRAW:
            return self.settle_in()
        if self.stage == TRIAL:
            return self.judge_trials()
        if self.stage == LAND:
            return self.land()
        self.stencil.derive(self.here.cost, &self.outcome[0])
        return GO_ON if self.probes_again() else self.use_slopes()

    cdef Py_ssize_t settle_in(self) noexcept nogil:
        """Make the chosen start the base, and guess the variables' sizes."""
        cdef Py_ssize_t j
        cdef double x, usual
        cdef bint likes_logs = self.ground.polytope is None and (
            0.0 > 0 if self.is_polish else self.turn % 2 == 0.0 or 0.0 == 2
        )
        self.has_converged, self.polish_spread, self.failures = False, 0.0, 0
        if not self.lowest.violation < INFINITY or not self.lowest.cost < INFINITY:
            return OVER
        copy_row(&self.base[0], &self.lowest_point[0], self.dim)
        copy_row(&self.outcome[0], &self.lowest_outcome[0], self.width)
        self.here, self.start_cost = self.lowest, self.lowest.cost
        self.radius, self.caution = 0.7, 1e-14
        self.is_fresh, self.is_central = True, False
        self.last_gain = self.window_merit = INFINITY
        for j in range(self.dim):
            x, usual = fabs(self.base[j]), self.ground.usual_sizes[j]
            self.stencil.is_log[j] = likes_logs and x > 0 and (
                self.ground.is_loose[j] or self.ground.low[j] >= 0 or self.ground.high[j] <= 0
            ) and x != self.ground.low[j] and not self.constraints
            if self.ground.is_loose[j]:
                self.floors[j] = x or usual
            elif self.ground.low[j] < 0 < self.ground.high[j] or x == 0:
                self.floors[j] = 0.25 * usual
            else:
                self.floors[j] = min(0.25 * usual, 3.0 * x)
        return self.probe(&self.base[0])

    cdef Py_ssize_t probe(self, const double* centre) noexcept nogil:
        cdef Py_ssize_t j
        cdef double x
        for j in range(self.dim):
            x = fabs(centre[j])
            self.sizes[j] = 1.0 if self.stencil.is_log[j] else max(
                self.floors[j], x if self.ground.is_loose[j] else 0.0
            )
            self.stencil.is_due[j] = not self.ground.is_integer[j]
            self.stencil.intervals[j] = max(
                self.interval(j), 1e-14 * (1.0 if self.stencil.is_log[j] else x)
            )
        self.stencil.lay_out(
            centre, self.most_sides if self.is_central or self.is_fresh else 1
        )
        if centre == &self.base[0]:
            self.stage, self.trials, self.attempts = PROBE, 0, 0
        return GO_ON

    cdef double rounding(self) noexcept nogil:
        """The error to expect in a cost near the base."""
        cdef double terms = fabs(self.here.cost)
        cdef Py_ssize_t j
        for j in range(self.dim):
            terms += 0.1 * fabs(self.stencil.gradient[j]) * (
                1.0 if self.stencil.is_log[j] else fabs(self.base[j])
            )
        return max(self.noise, COST_ROUNDING * terms)

    cdef bint probes_again(self) noexcept nogil:
        """Try the other side after no value, and a longer interval after no change."""
        cdef Py_ssize_t j
        cdef bint is_any_due = False, may_grow
        cdef double signal
        self.attempts += 1
        for j in range(self.dim):
            if not self.stencil.is_due[j]:
                continue
            signal = self.stencil.signals[j]
            # Only a guess can be wrong about a size by so many decades.
            may_grow = self.is_polish and self.iteration == 0 and (
                self.ground.is_loose[j] or self.sizes[j] < 0.01 * self.ground.usual_sizes[j]
            ) and not self.stencil.is_log[j]
            if may_grow and self.attempts > 1 and signal >= 1e-12:
                self.sizes[j] = self.floors[j] = min(
                    self.sizes[j] * power(1e4, self.attempts - 1),
                    self.ground.high[j] - self.ground.low[j],
                )
            if signal != signal and self.attempts < 3:
                self.stencil.intervals[j] *= -1.0 if self.attempts == 1 else 0.01
            elif may_grow and signal < 1e-12 and self.attempts < 4:
                self.stencil.intervals[j] *= 1e4
            else:
                self.stencil.is_due[j] = False
            is_any_due |= self.stencil.is_due[j]
        return is_any_due and self.stencil.lay_out(&self.base[0], self.stencil.sides) > 0

    cdef Py_ssize_t use_slopes(self) noexcept nogil:
        cdef Py_ssize_t j
        if self.is_fresh:
            self.begin_model()
        else:
            self.update_model()
        self.is_fresh = False
        # A variable that the cost feels over a far shorter length is smaller than thought.
        for j in range(self.dim):
            if not self.constraints and self.diagonal[j] > 0:
                self.floors[j] = min(self.floors[j], max(
                    1.0 * fabs(self.base[j]), 1e-30 * self.ground.usual_sizes[j],
                    10.0 * sqrt(max(fabs(self.here.cost), self.last_gain) / self.diagonal[j]),
                )) if self.ground.is_loose[j] else self.floors[j]
        return self.plan()

    cdef void add_lagrangian_slopes(self, double sign) noexcept nogil:
        """Add the constraints' part of the Lagrangian's gradient to `change`."""
        cdef Py_ssize_t j
        for j in range(self.dim if self.constraints else 0):
            self.change[j] += sign * dot(
                &self.stencil.jacobian[j, self.residuals], &self.merit.multipliers[0],
                self.constraints,
            )

    cdef Py_ssize_t plan(self) noexcept nogil:
        cdef Py_ssize_t place
        cdef double relief
        fill_row(&self.bend[0], 0.0, self.dim)
        self.aim_from(&self.outcome[0], &self.bend[0])
        if not self.solve(&self.step[0], False):
            return self.fail()
        self.merit.adapt()
        self.here.merit = self.merit.of(self.here.cost, &self.outcome[0])
        self.predicted = self.slope = relief = self.merit.relief(
            &self.outcome[0], &self.step[0]
        )
        if not self.merit.is_restoring:
            self.predicted += self.model_gain()
            self.slope -= dot(&self.stencil.gradient[0], &self.step[0], self.dim)
        if self.merit.is_restoring and relief < 1e-4 * self.here.merit:
            return self.end(False)
        if self.reach_of(&self.step[0]) < 2e-16 or (
            not self.predicted > 1e-14 * fabs(self.here.merit)
        ):
            self.attempts = 0
            return self.fail()
        if self.is_hopeless():
            return self.end(False)
        self.lowest, self.lowest_length = self.here, 0.0
        self.stage, self.attempts, self.trials, self.stencil.count = TRIAL, 0, 1, 0
        self.lengths[0] = 1.0
        # With places to spare, other lengths and the next slopes cost no further round.
        if self.record.width > self.dim + 1 and self.ground.polytope is None:
            self.trials = <Py_ssize_t>min(5.0, self.record.width - self.dim)
            for place in range(self.trials):
                self.lengths[place] = LENGTHS[place]
            self.write(0, &self.first_point[0])
            self.probe(&self.first_point[0])
        return GO_ON

    cdef void set_limits(self) noexcept nogil:
        """The bounds and the trust region, as limits on the step."""
        cdef Py_ssize_t j
        cdef double reach, down, up, x
        for j in range(self.dim):
            x = self.base[j]
            reach = 0.0 if self.ground.is_integer[j] else self.radius * self.sizes[j]
            down = step_to(x, self.ground.low[j], self.stencil.is_log[j])
            up = step_to(x, self.ground.high[j], self.stencil.is_log[j])
            if self.stencil.is_log[j]:
                down, up = (up, down) if x < 0 else (down, up)
                reach = min(reach, 5.0)
            elif not self.constraints and self.iteration < 3.0 and self.ground.polytope is None:
                # At exactly zero a parameter often switches off the others' effects.
                down *= 0.9 if self.ground.low[j] == 0 else 1.0
                up *= 0.9 if self.ground.high[j] == 0 else 1.0
            self.solver.lower[j], self.solver.upper[j] = max(-reach, down), min(reach, up)

    cdef void aim_from(self, const double* outcome, const double* step) noexcept nogil:
        """Linearise the constraints so that they give `outcome` after `step`.

        An inequality is aimed a little inside, since it must hold exactly.
        """
        cdef Py_ssize_t i, j
        cdef double value, terms
        for i in range(self.constraints):
            value = outcome[self.residuals + i]
            self.solver.values[i] = value - self.solver.change(i, step)
            if i >= self.equalities:
                terms = 0.0
                for j in range(self.dim):
                    terms += fabs(self.stencil.jacobian[j, self.residuals + i]) * max(
                        fabs(self.base[j]), 0.01 * self.sizes[j]
                    )
                self.solver.values[i] += self.caution * terms
                if outcome != &self.outcome[0]:
                    self.solver.values[i] += 0.1 * max(0.0, value)

    cdef Py_ssize_t judge_trials(self) noexcept nogil:
        cdef double gain = self.here.merit - self.lowest.merit
        self.attempts += 1
        if self.stencil.count and gain > 0 and (
            self.here.merit - self.first.merit >= 0.6 * gain
        ):
            self.lowest, self.lowest_length = self.first, 1.0
            copy_row(&self.lowest_point[0], &self.first_point[0], self.dim)
            copy_row(&self.lowest_outcome[0], &self.first_outcome[0], self.width)
            return self.accept(True)
        if self.trials > 1 and gain > 0:
            return self.accept(False)
        self.stencil.count = 0
        if self.trials > 1:
            self.lengths[0] = min(self.lengths[self.trials - 2], self.lengths[self.trials - 1])
            self.first.merit = self.merits[self.trials - 1 - (self.lengths[0] != self.lengths[self.trials - 1])]
        self.trials = 1
        if self.corrects() or self.tries_again():
            return GO_ON
        return self.accept(False) if gain > 0 else self.fail()

    cdef bint corrects(self) noexcept nogil:
        """Bend a full step for the curvature that its trial has shown in the values.

        This is SQP's second-order correction, and for residuals geodesic acceleration
        (Transtrum and Sethna). It costs one evaluation, where new slopes cost n.
        """
        cdef Py_ssize_t j
        cdef double gain = self.here.merit - self.first.merit
        if not (
            self.width and self.solver is not None and self.lengths[0] == 1
            and self.first.merit < INFINITY and self.attempts <= 2.0
            and (gain < 0.75 * self.predicted or self.first.violation > 0 and 1.0)
            and self.predicted > 100.0 * self.noise
        ):
            return False
        for j in range(self.dim):
            self.taken[j] = self.step[j] + self.bend[j]
        self.aim_from(&self.first_outcome[0], &self.taken[0])
        if not self.solve(&self.change[0], True):
            return False
        for j in range(self.dim):
            self.taken[j] -= self.change[j]
            self.change[j] -= self.step[j]
        # It must be a correction, not another step; and a further one must be smaller.
        if not (
            0 < self.reach_of(&self.taken[0])
            < 0.6 * (self.reach_of(&self.bend[0]) or self.reach_of(&self.step[0]))
        ):
            return False
        copy_row(&self.bend[0], &self.change[0], self.dim)
        return True

    cdef Py_ssize_t accept(self, bint has_slopes) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.taken[j] = step_to(
                self.base[j], self.lowest_point[j], self.stencil.is_log[j]
            )
        self.last_gain = self.here.merit - self.lowest.merit
        if self.last_gain > 100.0 * self.rounding():
            self.failures = 0
        self.leave_base()
        copy_row(&self.base[0], &self.lowest_point[0], self.dim)
        copy_row(&self.outcome[0], &self.lowest_outcome[0], self.width)
        self.here = self.lowest
        self.iteration += 1
        for j in range(self.dim):
            # A logarithm that is heading for zero can never get there.
            if self.stencil.is_log[j] and fabs(self.base[j]) < 1e-12 * self.floors[j]:
                self.stencil.is_log[j], self.is_fresh, has_slopes = False, True, False
        if not has_slopes:
            return self.probe(&self.base[0])
        self.stage, self.trials, self.attempts = PROBE, 0, 0
        self.stencil.derive(self.here.cost, &self.outcome[0])
        return GO_ON if self.probes_again() else self.use_slopes()

    cdef Py_ssize_t fail(self) noexcept nogil:
        """No step gained. That is the minimum, or else the slopes were too coarse."""
        cdef double scale = max(fabs(self.here.merit), 1e-6 * fabs(self.start_cost - self.here.cost))
        cdef bint is_small = self.predicted <= 1e-10 * scale
        cdef bint is_leading = self.here.cost < self.record.cost - 1e-9 * fabs(self.record.cost)
        self.failures += 1
        if is_small and (
            self.is_central or self.most_sides == 1 or not is_leading or self.constraints
            or self.predicted <= 1e-15 * scale
        ):
            return self.end(True)
        if self.attempts and self.first.merit < INFINITY:
            # What the shortest trial should not have shown is noise.
            self.noise = max(
                self.noise,
                0.3 * fabs(self.first.merit - self.here.merit + self.lengths[0] * self.slope),
            )
        if self.failures > 2.0 or self.noise > 1e-3 * fabs(self.start_cost - self.here.cost) + 1e-7 * fabs(self.here.cost):
            return self.end(False)
        self.is_fresh = self.is_central or self.most_sides == 1
        self.is_central, self.radius = True, max(self.radius, 0.01)
        fill_row(&self.taken[0], 0.0, self.dim)
        return self.probe(&self.base[0])

    cdef bint is_hopeless(self) noexcept nogil:
        """Whether it is on its way to a known minimum, or too slow to reach the record."""
        cdef double gap = self.here.merit - self.record.cost, progress
        cdef bint is_above = gap > 0 and self.record.violation == 0 and not self.merit.is_restoring
        cdef double total = (self.record.spent + self.record.remaining) / self.dim
        cdef Py_ssize_t known = self.record.minimum_near(&self.base[0], 1e-3)
        if known >= 0 and self.here.merit >= self.record.minimum_costs[known] and (
            self.here.merit - 4.0 * self.predicted <= self.record.minimum_costs[known]
        ):
            self.is_returning = self.record.is_repeated_by(
                &self.record.minima[known, 0], self.record.minimum_costs[known], 0.0
            )
            return True
        if self.iteration % <Py_ssize_t>(6.0 + self.dim) == 0:
            progress = fabs(self.window_merit - self.here.merit)
            self.window_merit = self.here.merit
            if is_above and 10.0 * progress < gap:
                return True
            if progress < 1e-9 * fabs(self.here.merit):
                return True
        # Where evaluations are scarce, a worse minimum is not worth finishing.
        return (
            is_above
            and 30.0 * max(self.predicted, self.last_gain) < gap
            and (total < 400.0 or not self.record.has_room_for(self.here.cost))
        )

    cdef Py_ssize_t end(self, bint has_converged) noexcept nogil:
        # A start on a plateau is no minimum.
        self.has_converged = has_converged and self.best_cost != self.first_cost
        self.polish_spread = 0.0 if self.has_converged else POLISH_SPREAD
        self.attempts = 0
        return self.land() if has_converged or self.here.cost < self.record.cost else OVER

    cdef Py_ssize_t land(self) noexcept nogil:
        """A descent closes in on constraints from outside, so end with a point inside."""
        if self.stage == LAND and self.first.violation < self.here.violation:
            copy_row(&self.base[0], &self.first_point[0], self.dim)
            copy_row(&self.outcome[0], &self.first_outcome[0], self.width)
            self.here = self.first
        if self.stage != LAND:
            self.failures = 0 if self.has_converged else 1
        self.has_converged = self.failures == 0
        self.polish_spread = 0.0 if self.has_converged else POLISH_SPREAD
        self.attempts += 1
        if self.here.violation == 0 or self.attempts > 6 or not self.constraints or self.merit.is_restoring:
            return OVER
        self.caution *= 10.0 if self.attempts > 1 else 1.0
        fill_row(&self.bend[0], 0.0, self.dim)
        self.aim_from(&self.outcome[0], &self.bend[0])
        self.radius = 1e-2
        self.set_limits()
        if not self.solver.approach(&self.step[0]):
            return OVER
        self.stage, self.trials, self.stencil.count, self.lengths[0] = LAND, 1, 0, 1.0
        return GO_ON

    cdef double conclude(self, bint is_repeat, bint is_record) noexcept nogil:
        if self.has_converged or self.is_returning:
            self.record.smooth_descents += 1
        elif self.failures or self.iteration == 0:
            self.record.rough_descents += 1
        if self.has_converged and (is_repeat or is_record):
            self.record.polish_spread = 0.0
        if is_record and self.stage != DRAW:
            self.stage = TRIAL
            self.calibrate(&self.best[0], &self.record.tolerances[0])
        if self.turn == 0 and not self.is_polish and 1.0:
            self.record.polish_spread = 0.0 if is_record else self.record.polish_spread
        if not self.record.is_smooth():
            return 4.0 * self.spent
        return Search.conclude(self, is_repeat, is_record)

    cdef void offer_lead(self, bint is_record) noexcept nogil:
        """One that ended in logarithms may have been kept from crossing zero."""
        cdef Py_ssize_t j
        for j in range(self.dim if is_record and not self.is_polish else 0):
            if self.stencil.is_log[j] and not self.has_converged:
                copy_row(&self.record.lead[0], &self.best[0], self.dim)
                self.record.has_lead = True

    cdef double reach_of(self, const double* step) noexcept nogil:
        """A step's largest part, relative to the variables' sizes."""
        cdef double reach = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            reach = max(reach, fabs(step[j]) / self.sizes[j])
        return reach

    cdef double interval(self, Py_ssize_t j) noexcept nogil:
        """How far to probe a variable."""
        return 0.0

    cdef void begin_model(self) noexcept nogil:
        """Build the model, and its `diagonal`, from the stencil alone."""

    cdef void leave_base(self) noexcept nogil:
        """Note what the old slopes say, now that `taken` leads to the lowest trial."""

    cdef void update_model(self) noexcept nogil:
        """Learn from the new slopes."""

    cdef bint solve(self, double* step, bint is_correction) noexcept nogil:
        """Write the model's best step, or a correction of `taken`, if there is one."""
        return False

    cdef double model_gain(self) noexcept nogil:
        """How far the model expects `step` to lower the cost."""
        return 0.0

    cdef bint tries_again(self) noexcept nogil:
        """Whether to try another point from this base; if so, set it up."""
        return False
