"""The search for a noisy cost: which runs of CMA-ES to make, and what to answer.

If the budget allows, runs from random points share its first half, and the last run
refines the best of them. A run's average is measured by repeats, and may then become
the answer. The answer is measured afresh at the end, so that its cost is unbiased.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from cqdds._core.schedule cimport CONVERGED, DIVERGED, RUNNING, Context, Launch, Reason
from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.population cimport (
    MOST_CORRECTIONS,
    PROBE_STEP,
    NoisyCmaes,
    Reach,
    Restoration,
)

cdef enum:
    # What the batch is.
    GENERATION = 0
    RESTORATION = 1
    PROBES = 2
    REPEATS = 3

cdef enum:
    # Why a point is measured.
    CHECK = 0    # so that a run that is cut short has an answer
    CONTEST = 1  # a run has ended
    REPORT = 2   # the budget is about to

# A run before the last has at least this many evaluations for each variable.
cdef double RUN_LENGTH = 800.0
# No run begins with fewer generations ahead of it.
cdef double SHORTEST_RUN = 10.0
cdef double REFINING_SPREAD = 0.05
# Each check comes this many times as far into the search as the one before.
cdef double CHECK_SPACING = 1.5
# The repeats for a check or a contest, and for the report, as shares of the evaluations.
cdef double CONTEST_SHARE = 0.005
cdef double REPORT_SHARE = 0.015
cdef double FEWEST_REPEATS = 4.0
# The standard errors by which a refinement must be worse, to be rejected.
cdef double BENEFIT_OF_DOUBT = 3.0


@cython.final
cdef class NoisySearch(NoisyCmaes):
    cdef Restoration restoration  # None without constraints
    cdef Reach reach
    cdef Py_ssize_t stage, purpose
    cdef double run_end, next_check  # in evaluations
    cdef Py_ssize_t refines          # this run goes on from the answer

    # The answer is the first row of `starts`.
    cdef double answer_cost, answer_violation, answer_repeats

    # The point being measured. Of its finite costs: their number, their mean, and the
    # sum of their squared deviations.
    cdef double[::1] candidate
    cdef double repeats_left, repeats, mean, squares

    def __init__(self, State state, Context context) -> None:
        NoisyCmaes.__init__(self, state, context)
        if context.constraints:
            self.restoration = Restoration(state, context)
        self.reach = Reach(state, self.domain, self.starts[0])
        self.candidate = state.row("candidate", self.dim)
        state.count("stage", &self.stage, GENERATION, GENERATION, REPEATS)
        state.count("purpose", &self.purpose, CHECK, CHECK, REPORT)
        state.count("refines", &self.refines, True, 0, 1)
        state.real("run_end", &self.run_end, 0)
        state.real("next_check", &self.next_check, 0)
        state.real("answer_cost", &self.answer_cost, INFINITY)
        state.real("answer_violation", &self.answer_violation, INFINITY)
        state.real("answer_repeats", &self.answer_repeats, 0)
        state.real("repeats_left", &self.repeats_left, 0)
        state.real("repeats", &self.repeats, 0)
        state.real("mean", &self.mean, 0)
        state.real("squares", &self.squares, 0)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """The start is the first answer, so that a feasible one is never lost."""
        self.begin_run(launch.is_guess, self.tuning.first_sigma)
        self.refines = True
        if not launch.is_guess:
            self.out_of_frame(&self.average[0], &self.starts[0, 0])
        copy_row(&self.candidate[0], &self.starts[0, 0], self.dim)
        self.reach.begin(self.capacity >> 1)
        self.repeat(CHECK if self.can_afford(self.generation_length()) else REPORT)
        if self.reach.count and self.can_afford(self.generation_length()):
            self.repeats_left *= 2.0  # the probes need the noise's deviation

    cdef void begin_run(self, bint refines, double spread) noexcept nogil:
        cdef Launch launch
        memset(&launch, 0, sizeof(Launch))
        launch.starts, launch.spread, launch.cost_to_beat = refines, spread, INFINITY
        NoisyCmaes.begin(self, &launch)
        self.stage, self.refines, self.run_end = GENERATION, refines, self.next_run_end()

    cdef void frame(self, const double* centre, bint is_close) noexcept nogil:
        NoisyCmaes.frame(self, centre, is_close)
        self.reach.widen(&self.low[0], &self.width[0])

    cdef double next_run_end(self) noexcept nogil:
        """Infinite if a run that began now would be the last."""
        cdef double spent = self.context.spent
        cdef double end = spent + max(RUN_LENGTH * self.dim, 0.5 * spent)
        return end if end <= 0.5 * (spent + self.context.remaining) else INFINITY

    cdef double repeats_for(self, Py_ssize_t purpose) noexcept nogil:
        cdef double share = REPORT_SHARE if purpose == REPORT else CONTEST_SHARE
        cdef double ahead = 0.0 if purpose == CHECK else self.context.remaining
        return self.in_whole_rounds(
            max(FEWEST_REPEATS, share * (self.context.spent + ahead))
        )

    cdef bint can_afford(self, double evaluations) noexcept nogil:
        """Whether enough would then be left to close the search."""
        if self.restoration is not None:
            evaluations += self.in_whole_rounds(self.dim)
            evaluations += self.in_whole_rounds(1) * MOST_CORRECTIONS
        evaluations += self.repeats_for(CONTEST) + self.repeats_for(REPORT)
        return evaluations <= self.context.remaining

    cdef inline bint is_restoring(self) noexcept nogil:
        return self.stage == RESTORATION and self.restoration is not None

    cdef Py_ssize_t propose(self) noexcept nogil:
        if self.stage == GENERATION:
            return NoisyCmaes.propose(self)
        if self.is_restoring():
            return self.restoration.propose()
        if self.stage == PROBES:
            return 2 * self.reach.count
        return <Py_ssize_t>min(self.repeats_left, self.capacity)

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        if self.stage == GENERATION:
            NoisyCmaes.write(self, place, x)
        elif self.is_restoring():
            self.restoration.write(place, x)
        elif self.stage == PROBES:
            self.reach.write(place, x)
        else:
            copy_row(x, &self.candidate[0], self.dim)

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        if self.stage == GENERATION:
            NoisyCmaes.observe(self, place, x, outcome)
        elif self.stage == REPEATS:
            self.count_in(x, self.costs[place], self.violations[place])
        elif self.is_restoring() and outcome != NULL:
            self.restoration.observe(x, outcome)

    cdef Reason learn(self) noexcept nogil:
        cdef Reason reason
        if self.stage == GENERATION:
            reason = NoisyCmaes.learn(self)
            if self.domain.has_run_off(&self.best[0]):
                copy_row(&self.candidate[0], &self.best[0], self.dim)
                self.repeat(CONTEST)
            elif not self.passed:
                self.after_generation(reason != RUNNING)
        elif self.is_restoring():
            reason = self.restoration.learn(self.count, self.violations[0])
            if reason != RUNNING:
                self.after_restoration(reason == CONVERGED)
        elif self.stage == PROBES:
            self.reach.learn(self.costs, self.mean, self.measured_deviation())
            self.probe_or_begin()
        elif not self.repeats_left > 0:
            if self.domain.has_run_off(&self.starts[0, 0]):
                return DIVERGED
            self.after_repeats()
        return RUNNING

    cdef void after_generation(self, bint has_ended) noexcept nogil:
        cdef double spent = self.context.spent, length = self.generation_length()
        # While noise holds a run this wide, further ones could tell no minima apart.
        if spent > self.run_end and self.noise.rules():
            if self.limit_spreads() > REFINING_SPREAD:
                self.run_end, self.refines = INFINITY, True
        if has_ended or spent > self.run_end or not self.can_afford(length):
            self.measure_average(CONTEST)
        elif self.refines and spent >= self.next_check:
            if self.can_afford(SHORTEST_RUN * length):
                self.measure_average(CHECK)
            self.next_check = CHECK_SPACING * spent + 10.0 * self.repeats_for(CHECK)

    cdef void measure_average(self, Py_ssize_t purpose) noexcept nogil:
        cdef Py_ssize_t j
        self.out_of_frame(&self.average[0], &self.candidate[0])
        self.repeat(purpose)
        if self.restoration is None:
            return
        self.stage = RESTORATION
        self.restoration.begin()
        for j in range(self.dim):
            self.restoration.x[j] = self.candidate[j]
            self.restoration.scales[j] = (
                0.0 if self.domain.is_integer[j] else
                self.width[j] * max(self.spreads[j], PROBE_STEP)
            )

    cdef void after_restoration(self, bint is_feasible) noexcept nogil:
        """Failing that, the best sample is the most nearly feasible point known."""
        cdef const double* x = &self.restoration.x[0] if is_feasible else &self.best[0]
        copy_row(&self.candidate[0], x, self.dim)
        self.stage = REPEATS

    cdef void after_repeats(self) noexcept nogil:
        cdef bint is_last = self.next_run_end() == INFINITY
        cdef double length = self.generation_length()
        if self.purpose == CHECK and self.reach.count:
            self.probe_or_begin()
        elif self.purpose == CHECK and self.can_afford(length):
            self.stage = GENERATION
        elif self.purpose != CHECK and self.can_afford(SHORTEST_RUN * length):
            if is_last and self.deviation() > 0:
                self.begin_run(True, REFINING_SPREAD)
            else:
                self.begin_run(False, self.tuning.first_sigma)
        else:
            copy_row(&self.candidate[0], &self.starts[0, 0], self.dim)
            self.repeat(REPORT)

    cdef void probe_or_begin(self) noexcept nogil:
        self.stage = PROBES
        if not (self.reach.count and self.can_afford(2.0 * self.reach.count + self.size)):
            self.reach.count = 0
            self.begin_run(True, self.tuning.first_sigma)

    cdef double measured_deviation(self) noexcept nogil:
        return sqrt(self.squares / max(1.0, self.repeats - 1.0))

    cdef void repeat(self, Py_ssize_t purpose) noexcept nogil:
        self.stage, self.purpose = REPEATS, purpose
        self.repeats = self.mean = self.squares = 0.0
        self.repeats_left = self.repeats_for(purpose)
        if purpose == REPORT:
            self.repeats_left = self.context.remaining

    cdef void count_in(
        self, const double* x, double cost, double violation
    ) noexcept nogil:
        """Add a repeat, and hand the driver the mean if the point is now the answer."""
        cdef double gap = cost - self.mean
        self.repeats_left -= 1
        if not cost < INFINITY:
            # Only a repeat with a cost can make its point the answer.
            self.repeats_left += self.repeats_left <= 0 and self.repeats > 1
            return
        self.repeats += 1
        self.mean += gap / self.repeats
        self.squares += gap * (cost - self.mean)
        if self.repeats < 2 or not self.is_answer(violation):
            return
        copy_row(&self.starts[0, 0], x, self.dim)
        self.answer_cost, self.answer_violation = self.mean, violation
        self.answer_repeats, self.estimate = self.repeats, self.mean
        self.estimate_error = self.measured_deviation() / sqrt(self.repeats)

    cdef bint is_answer(self, double violation) noexcept nogil:
        cdef double doubt = 0.0
        if self.purpose == REPORT:
            return self.repeats >= min(self.answer_repeats, FEWEST_REPEATS)
        if self.repeats_left > 0:
            return False
        if self.refines and self.answer_repeats:
            doubt = BENEFIT_OF_DOUBT * self.deviation()
            doubt *= sqrt(1.0 / self.repeats + 1.0 / self.answer_repeats)
        return is_better(
            self.mean - doubt, violation, self.answer_cost, self.answer_violation
        )
