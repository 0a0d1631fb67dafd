"""The whole search for a noisy cost: a restart schedule for CMA-ES, and its answer.

The lowest of many noisy costs is mostly good fortune, so this search, and not the driver,
names the best point. That point is called the answer. A candidate replaces it only after
a measurement: a series of repeated evaluations, whose mean is compared with the answer's.

The schedule is:

1. Measure the start, which is the first answer. If any bounds are uninformative, probe
   for those variables' scales.
2. Make a run of CMA-ES from the start. While half of the budget allows, make further runs
   from random points. Measure the result of each.
3. Make a last run from the answer, with a small sigma. Measure its result from time to
   time, so that there is a good answer if the user stops early.
4. Measure the answer afresh with the evaluations that remain. Its earlier mean won a
   comparison, and so is biased low.

Under constraints, a run's result is made feasible (`Restoration`) before it is measured.
A run's result is the average of its distribution's means. It works in a window: a box
that is the bounds themselves, unless those say nothing of a variable's scale.

`stage` says which part makes the next batch, and the `after_...` methods choose the next.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.population cimport (
    Measurement,
    NoisyCmaes,
    Restoration,
    ScaleProbe,
    WindowGrowth,
    in_whole_rounds,
)
from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    RUNNING,
    Context,
    CubeSearch,
    Launch,
    Reason,
)

cdef enum:
    # The stages.
    SAMPLING = 0   # a generation of the run
    RESTORING = 1  # making a candidate feasible
    PROBING = 2    # finding the variables' scales
    MEASURING = 3  # repeated evaluations of one point

cdef enum:
    # The purposes of a measurement.
    INTERIM = 0     # of the start, or of a run that then goes on
    END_OF_RUN = 1
    FINAL = 2       # of the answer, for the cost that is reported

# A run before the last gets this many evaluations for each variable, or half as many as
# have been made so far if that is more.
cdef double RUN_EVALUATIONS_PER_VARIABLE = 800.0
# A run is restarted, or interrupted for a measurement, only if this many more of its
# generations are affordable.
cdef double SHORTEST_RUN = 10.0
# The first sigma of the last run, as a share of the window.
cdef double REFINING_SIGMA = 0.05
# S: after an interim measurement of r repeats at evaluation t, the next is due at
# S t + 10 r. They therefore take a small share of any budget.
cdef double INTERIM_SPACING = 1.5
# The repeats of a measurement: this share of the budget at the end of a run, and of the
# evaluations so far for an interim one.
cdef double COMPARISON_SHARE = 0.005
# The share of the budget that is kept for the final measurement.
cdef double FINAL_SHARE = 0.015
# The fewest repeats of any measurement.
cdef double FEWEST_REPEATS = 4.0
# A run that refines the answer has probably improved it, by less than a measurement can
# show. So its result is rejected only if it is worse by this many standard errors.
cdef double REJECTION_THRESHOLD = 3.0


@cython.final
cdef class NoisySearch(CubeSearch):
    cdef NoisyCmaes run
    cdef WindowGrowth window_growth
    cdef ScaleProbe probe
    cdef Restoration restoration  # None without nonlinear constraints
    cdef Measurement measurement

    cdef Py_ssize_t stage
    cdef Py_ssize_t purpose      # of the latest measurement
    cdef Py_ssize_t is_refining  # the run improves on the answer, and is not its rival
    cdef double run_end          # the evaluation count that ends the run; inf if none
    cdef double next_interim     # the evaluation count for the next interim measurement

    # The answer's measurement. Its point is the first row of `starts`.
    cdef double answer_cost, answer_violation, answer_repeats

    cdef double[::1] workspace  # one point

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        self.run = NoisyCmaes(state, self)
        self.window_growth = WindowGrowth(state, self.domain)
        self.probe = ScaleProbe(state, self.domain, self.starts[0])
        if context.constraints:
            self.restoration = Restoration(state, context)
        self.measurement = Measurement(state, self.dim)
        state.count("stage", &self.stage, SAMPLING, SAMPLING, MEASURING)
        state.count("purpose", &self.purpose, INTERIM, INTERIM, FINAL)
        state.count("is_refining", &self.is_refining, True, 0, 1)
        state.real("run_end", &self.run_end, 0)
        state.real("next_interim", &self.next_interim, 0)
        state.real("answer_cost", &self.answer_cost, INFINITY)
        state.real("answer_violation", &self.answer_violation, INFINITY)
        state.real("answer_repeats", &self.answer_repeats, 0)
        self.workspace = state.scratch(self.dim)

    cdef inline double* answer(self) noexcept nogil:
        return &self.starts[0, 0]

    # The interface of a search. Each batch is passed to the part whose stage it is.

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """Prepare the first run, but measure its start first: it may be the best."""
        self.begin_run(launch.is_guess, self.tuning.first_sigma)
        self.is_refining = True
        if not launch.is_guess:  # the run has drawn a random start
            self.out_of_frame(&self.run.average[0], self.answer())
        self.probe.begin(self.capacity)
        if not self.can_afford(self.run.generation_length()):
            self.measure_answer()
            return
        cdef double repeats = self.repeats_for(INTERIM)
        if self.probe.is_pending():
            repeats *= 2.0  # the probe needs the noise's standard deviation too
        self.measure(self.answer(), INTERIM, repeats)

    cdef inline bint is_restoring(self) noexcept nogil:
        # A damaged checkpoint could name this stage in a run without constraints.
        return self.stage == RESTORING and self.restoration is not None

    cdef Py_ssize_t propose(self) noexcept nogil:
        if self.stage == SAMPLING:
            return self.run.propose()
        if self.is_restoring():
            return self.restoration.batch_size()
        if self.stage == PROBING:
            return self.probe.batch_size()
        return <Py_ssize_t>min(self.measurement.remaining, self.capacity)

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        if self.stage == SAMPLING:
            CubeSearch.write(self, index, x)
        elif self.is_restoring():
            self.restoration.write(index, x)
        elif self.stage == PROBING:
            self.probe.write(index, x)
        else:
            copy_row(x, &self.measurement.point[0], self.dim)

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        cdef bint has_new_mean
        if self.stage == SAMPLING:
            self.run.merit.observe(index, x, outcome)
        elif self.stage == MEASURING:
            has_new_mean = self.measurement.add(self.costs[index])
            if has_new_mean and self.replaces_answer(self.violations[index]):
                self.set_answer(x, self.violations[index])
        elif self.is_restoring() and outcome != NULL:
            self.restoration.observe(x, outcome)

    cdef Reason learn(self) noexcept nogil:
        if self.stage == SAMPLING:
            self.after_sampling()
        elif self.is_restoring():
            self.after_restoring()
        elif self.stage == PROBING:
            self.probe.learn(
                self.costs, self.measurement.mean, self.measurement.standard_deviation()
            )
            self.probe_or_begin_run()
        elif self.measurement.is_complete():
            if self.domain.has_run_off(self.answer()):
                return DIVERGED
            self.after_measurement()
        return RUNNING

    # What follows each stage.

    cdef void after_sampling(self) noexcept nogil:
        cdef bint has_ended = self.run.learn(
            &self.costs[0], self.count, self.has_improved
        )
        cdef bint has_finished_generation = self.run.is_between_generations()
        if has_finished_generation:
            self.iteration += 1
            if self.domain.has_uninformative_bounds:
                self.window_growth.apply(self.run, &self.low[0], &self.width[0])
        if self.domain.has_run_off(&self.best[0]):
            # The cost seems unbounded. If this point becomes the answer, the search ends.
            self.measure(&self.best[0], END_OF_RUN, self.repeats_for(END_OF_RUN))
        elif has_finished_generation:
            self.after_generation(has_ended)

    cdef void after_generation(self, bint has_ended) noexcept nogil:
        cdef double spent = self.context.spent
        cdef double generation = self.run.generation_length()
        if spent > self.run_end and self.is_kept_wide_by_noise():
            # Further runs could not tell minima apart either, so this one is the last.
            self.run_end = INFINITY
            self.is_refining = True
        if has_ended or spent > self.run_end or not self.can_afford(generation):
            self.measure_run(END_OF_RUN)
        elif self.is_refining and spent >= self.next_interim:
            if self.can_afford(SHORTEST_RUN * generation):
                self.measure_run(INTERIM)
            self.next_interim = INTERIM_SPACING * spent + 10.0 * self.repeats_for(INTERIM)

    cdef inline bint is_kept_wide_by_noise(self) noexcept nogil:
        return (
            self.run.noise.dominates()
            and self.run.distribution.limit_sigmas() > REFINING_SIGMA
        )

    cdef void after_restoring(self) noexcept nogil:
        cdef Reason reason = self.restoration.learn(self.count, self.violations[0])
        if reason == RUNNING:
            return
        if reason == CONVERGED:
            self.measurement.move_to(&self.restoration.x[0])
        else:  # fall back on the most nearly feasible point that has been evaluated
            self.measurement.move_to(&self.best[0])
        self.stage = MEASURING

    cdef void after_measurement(self) noexcept nogil:
        cdef double generation = self.run.generation_length()
        cdef bint is_interim = self.purpose == INTERIM
        if is_interim and self.probe.is_pending():
            self.probe_or_begin_run()
        elif is_interim and self.can_afford(generation):
            self.stage = SAMPLING
        elif not is_interim and self.can_afford(SHORTEST_RUN * generation):
            self.restart()
        else:
            self.measure_answer()

    cdef void probe_or_begin_run(self) noexcept nogil:
        """Probe again if that is needed, or begin the first run in its new window."""
        cdef double needed = self.probe.batch_size() + self.run.distribution.size
        if self.probe.is_pending() and self.can_afford(needed):
            self.stage = PROBING
        else:
            self.probe.cancel()
            self.begin_run(True, self.tuning.first_sigma)

    # Runs.

    cdef void restart(self) noexcept nogil:
        cdef bint is_last_run = self.end_of_next_run() == INFINITY
        # If no noise was seen, the answer is already exact and needs no refinement.
        if is_last_run and self.run.noise_deviation() > 0:
            self.begin_run(True, REFINING_SIGMA)
        else:
            self.begin_run(False, self.tuning.first_sigma)

    cdef void begin_run(self, bint is_from_answer, double sigma) noexcept nogil:
        """Choose a window, and start a run at the answer or at a random point."""
        cdef double* start = &self.workspace[0]
        if is_from_answer:
            self.frame(self.answer(), True)
            self.probe.widen(&self.low[0], &self.width[0])
            self.into_frame(self.answer(), start)
        else:
            self.frame(&self.context.archive.point[0], False)
            self.probe.widen(&self.low[0], &self.width[0])
            self.draw(start)
        self.run.begin(start, sigma, &self.width[0], is_from_answer)
        self.window_growth.reset()
        self.stage = SAMPLING
        self.is_refining = is_from_answer
        self.run_end = self.end_of_next_run()

    cdef double end_of_next_run(self) noexcept nogil:
        """The `run_end` of a run that began now.

        One that would pass the middle of the budget is the last, and has no limit.
        """
        cdef double spent = self.context.spent
        cdef double budget = spent + self.context.remaining
        cdef double length = max(RUN_EVALUATIONS_PER_VARIABLE * self.dim, 0.5 * spent)
        return spent + length if spent + length <= 0.5 * budget else INFINITY

    # The budget.

    cdef double repeats_for(self, Py_ssize_t purpose) noexcept nogil:
        cdef double share = FINAL_SHARE if purpose == FINAL else COMPARISON_SHARE
        cdef double evaluations = self.context.spent
        if purpose != INTERIM:
            evaluations += self.context.remaining
        return in_whole_rounds(self.context, max(FEWEST_REPEATS, share * evaluations))

    cdef bint can_afford(self, double evaluations) noexcept nogil:
        """Whether these would leave enough to end the run and to measure the answer."""
        if self.restoration is not None:
            evaluations += self.restoration.evaluations_needed()
        evaluations += self.repeats_for(END_OF_RUN) + self.repeats_for(FINAL)
        return evaluations <= self.context.remaining

    # Measurements and the answer.

    cdef void measure(
        self, const double* point, Py_ssize_t purpose, double repeats
    ) noexcept nogil:
        self.stage = MEASURING
        self.purpose = purpose
        self.measurement.begin(point, repeats)

    cdef void measure_run(self, Py_ssize_t purpose) noexcept nogil:
        """Measure the run's estimate of the minimum, after restoring its feasibility."""
        cdef double* point = &self.workspace[0]
        self.out_of_frame(&self.run.average[0], point)
        self.measure(point, purpose, self.repeats_for(purpose))
        if self.restoration is not None:
            self.stage = RESTORING
            self.restoration.begin(
                point, &self.run.distribution.sigmas[0], &self.width[0]
            )

    cdef void measure_answer(self) noexcept nogil:
        self.measure(self.answer(), FINAL, self.context.remaining)

    cdef bint replaces_answer(self, double violation) noexcept nogil:
        """Whether the measurement, as it now stands, should become the answer's."""
        cdef double repeats = self.measurement.count
        cdef double allowance = 0.0
        if self.purpose == FINAL:
            # It is the same point, so the unbiased mean takes over after a few repeats.
            return repeats >= min(self.answer_repeats, FEWEST_REPEATS)
        if not self.measurement.is_complete():
            return False
        if self.is_refining and self.answer_repeats:
            allowance = REJECTION_THRESHOLD * self.run.noise_deviation()
            allowance *= sqrt(1.0 / repeats + 1.0 / self.answer_repeats)
        return is_better(
            self.measurement.mean - allowance,
            violation,
            self.answer_cost,
            self.answer_violation,
        )

    cdef void set_answer(self, const double* x, double violation) noexcept nogil:
        copy_row(self.answer(), x, self.dim)
        self.answer_cost = self.measurement.mean
        self.answer_violation = violation
        self.answer_repeats = self.measurement.count
        # Setting these tells the driver that the point just observed is now the best.
        self.estimate = self.measurement.mean
        # The repeats may have met none of the rare events that the run did.
        self.estimate_error = self.measurement.standard_error(
            self.run.noise.rare_event_variance()
        )
