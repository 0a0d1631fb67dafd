"""The adaptive method: which phase runs next, and on how much of the budget.

After an opening, four kinds of restart take turns. Each runs up a debt of the
evaluations that it spends, and the one that owes least for its share goes next. A new
record forgives most of a debt; finding the old record again costs fourfold.
"""

cimport cython
from libc.math cimport INFINITY

from .line_phase cimport LinePhase
from ..base.maths cimport power
from ..engine.method cimport Method
from .phase cimport Phase
from .record cimport Record
from ..base.rows cimport copy_row
from .swarm_phase cimport SwarmPhase
from .well_phase cimport WellPhase

import numpy as np

cdef enum:
    # The restarts, in the order of their first turns.
    SWARM = 0
    SURVEY = 1      # a well that first stays wide, to find the trend under ripples
    HOP = 2         # a well about the record, just wide enough to leave its basin
    SMALL_WELL = 3  # the usual population about a uniform point
    RESTARTS = 4
    # The rest.
    STARTS = 4
    LINES = 5
    POLISH = 6      # a narrow well about a record that has not converged
    STAGES = 7

cdef enum:
    AGREEMENTS_TO_CONVERGE = 6

cdef double FIRST_SPREAD = 0.15
cdef double SURVEY_SPREAD = 0.08
cdef double SURVEY_LENGTH = 400  # evaluations for each variable
cdef double RESTART_SPREAD = 0.1
cdef double FIRST_HOP_SPREAD = 0.035
cdef double POLISH_SPREAD = 5e-4
cdef double START_POLISH_SPREAD = 1e-2


@cython.final
cdef class Adaptive(Method):
    cdef LinePhase line
    cdef WellPhase well
    cdef SwarmPhase swarm
    cdef Record record
    cdef double[:, ::1] trials

    cdef double maxfev, maxiter, iteration_length
    cdef bint may_converge, may_race, has_lines, has_wells
    cdef const double[::1] shares

    cdef Py_ssize_t stage, began_at, agreements
    cdef Py_ssize_t is_paused  # the first well waits while the swarm has its turn
    cdef double[::1] turns, debts
    cdef double hop_spread, polish_spread

    def __init__(self, task, settings) -> None:
        dim = len(task.low)
        capacity = max(48, min(512, 64 * (dim + 1), 2 ** 17 // dim), len(task.starts))
        Method.__init__(self, task, capacity)
        state = self.state
        trials = self.trials = state.reals("adaptive.trials", (capacity, dim))
        self.line = LinePhase(self, trials)
        self.well = WellPhase(self, trials, task.is_integer, settings.steps == "gaussian")
        self.swarm = SwarmPhase(self, trials, settings.weights == "chebyshev")
        self.record = Record(state, dim)

        self.maxfev = task.budget.maxfev or INFINITY
        self.maxiter = task.budget.maxiter or INFINITY
        self.iteration_length = settings._ITERATION_LENGTH * dim
        self.may_converge = not task.rules.has_budget and task.rules.target is None
        # With constraints, the merits of one well say nothing of another's.
        self.may_race = not task.constraints
        self.has_lines = settings.without != "line" and not task.constraints
        self.has_wells = settings.without != "well"
        self.shares = np.array([
            0.3 * (settings.without != "swarm"),
            1.0 * (self.has_wells and settings.without != "survey"),
            0.7 * (self.has_wells and settings.without != "hop"),
            3.5 * self.has_wells,
        ])

        state.count("adaptive.stage", &self.stage, STARTS, 0, STAGES - 1)
        state.count("adaptive.began_at", &self.began_at, 0)
        state.count("adaptive.agreements", &self.agreements, 0)
        state.count("adaptive.is_paused", &self.is_paused, False, 0, 1)
        state.real("adaptive.hop_spread", &self.hop_spread, FIRST_HOP_SPREAD)
        state.real("adaptive.polish_spread", &self.polish_spread, 0)
        self.turns = state.reals("adaptive.turns", STAGES)
        self.debts = state.reals("adaptive.debts", STAGES)
        if not len(task.starts):
            self.begin(self.choose())

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t count, row
        if self.stage == STARTS:
            self.place_starts()
            return max(1, self.starts.shape[0])
        if self.stage == LINES:
            count = self.line.propose()
        elif self.stage == SWARM:
            count = self.swarm.propose()
        else:
            count = self.well.propose()
        for row in range(count):
            self.box.stretch(&self.trials[row, 0], &self.points[row, 0])
        return count

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        if self.evaluations >= self.iteration_length * (self.iteration + 1):
            self.iteration += 1
        if self.stage == STARTS:
            self.move_on(START_POLISH_SPREAD, False)
        elif self.stage == LINES:
            if self.line.learn(count):
                # Lines that gave up at once have found nothing worth a polish.
                self.move_on(POLISH_SPREAD * (self.line.samples > 8), False)
        elif self.stage == SWARM:
            if self.swarm.learn(count):
                self.settle_debt(self.swarm, self.record.is_repeated_by(self.swarm))
                self.move_on(POLISH_SPREAD, False)
        else:
            self.learn_well(count)

    cdef void learn_well(self, Py_ssize_t count) noexcept nogil:
        cdef bint is_over = self.well.learn(count)
        cdef bint is_returning = self.record.is_approached_by(self.well)
        self.is_paused = not is_over and self.should_pause()
        if not (is_over or is_returning or self.is_paused):
            self.well.shrink_to_fit(self.remaining())
            return
        cdef bint is_repeat = is_returning or self.record.is_repeated_by(self.well)
        cdef bint is_exact = self.well.settling.is_exact()
        self.settle_debt(self.well, is_repeat)
        self.record.is_exact |= is_repeat and is_exact
        if self.stage == POLISH:
            # A polish that fell short had lost the record's basin: try a narrower one.
            self.polish_spread *= 0.0 if is_repeat else 1e-2
        cdef bint is_final = self.well.settling.has_converged or self.stage == POLISH
        self.move_on(0.0 if is_final else POLISH_SPREAD, is_exact)

    cdef void move_on(self, double polish_spread, bint is_exact) noexcept nogil:
        """Begin the next stage. The arguments describe any record that this one set."""
        if self.record.update(self):
            self.polish_spread, self.record.is_exact = polish_spread, is_exact
        self.begin(self.choose())

    cdef double remaining(self) noexcept nogil:
        """Evaluations to plan for. With only a time limit, that is a rolling guess."""
        cdef double left = min(
            self.maxfev - self.evaluations,
            (self.maxiter - self.iteration) * self.iteration_length,
        )
        return left if left < INFINITY else max(1e4 * self.dim, <double>self.evaluations)

    cdef bint should_pause(self) noexcept nogil:
        """Whether the first well has taken longer than a smooth problem needs."""
        cdef double spent = self.evaluations - self.began_at
        return (
            self.stage == SMALL_WELL
            and self.turns[SWARM] == 0 < self.shares[SWARM]
            and 50 * self.dim * (2 + self.dim) < spent < 0.25 * self.remaining()
        )

    cdef void settle_debt(self, Phase phase, bint is_repeat) noexcept nogil:
        cdef double spent = self.evaluations - self.began_at
        cdef bint is_record = not is_repeat and self.record.is_beaten_by(phase)
        if self.stage == HOP:
            self.hop_spread *= 1.5 if is_repeat else 1.0 if is_record else 0.55
            if not 1e-5 < self.hop_spread < 0.3:
                self.hop_spread = FIRST_HOP_SPREAD
        elif is_repeat:
            spent *= 4
        self.debts[self.stage] = (self.debts[self.stage] + spent) * (
            0.3 if is_record else 1.0
        )

        if is_record or (self.record.distance_to(phase) > 1e-2 and not is_repeat):
            self.agreements = 0
        elif is_repeat and self.stage != POLISH:
            # A phase that never left its first plateau has arrived nowhere.
            self.agreements += phase.best_cost != phase.first_cost
        self.converged = self.may_converge and self.agreements >= AGREEMENTS_TO_CONVERGE

    cdef Py_ssize_t choose(self) noexcept nogil:
        cdef double room = self.remaining() / self.dim, least = INFINITY, needed
        cdef Py_ssize_t stage, chosen = SMALL_WELL if self.has_wells else SWARM
        if self.is_paused and self.stage != SWARM:
            return SWARM
        if self.polish_spread > 1e-9 and self.has_wells:
            return POLISH
        if self.has_lines and self.turns[LINES] == 0 and room >= 30:
            return LINES
        if self.turns[chosen] == 0:
            return chosen
        for stage in range(RESTARTS):
            needed = 150 if stage == SWARM else SURVEY_LENGTH if stage == SURVEY else 0
            if self.debts[stage] < least * self.shares[stage] and room >= needed:
                chosen, least = stage, self.debts[stage] / self.shares[stage]
        return chosen

    cdef void begin(self, Py_ssize_t stage) noexcept nogil:
        cdef double record = self.record.cost if self.record.violation == 0 else INFINITY
        cdef double remaining = self.remaining(), usual = self.well.usual_size
        cdef double luck = self.stream.uniform(), turn = self.turns[stage]
        cdef double spread, length
        cdef double* uniform = &self.trials[0, 0]
        copy_row(uniform, self.stream.take(self.dim), self.dim)
        if stage == LINES:
            self.line.begin(uniform, 0.5 * remaining)
        elif stage == SWARM:
            self.swarm.begin(min(0.85 * remaining, self.swarm_budget()))
        elif stage == POLISH:
            # A paused well that still holds the record goes on where it stopped.
            if not (self.is_paused and self.well.best_cost == self.record.cost):
                self.well.begin(&self.record.point[0], self.polish_spread, usual, record)
                self.well.holds_floors = self.stage == STARTS
        elif stage == HOP:
            self.well.begin(&self.record.point[0], self.hop_spread, 5 * usual, record)
        elif stage == SURVEY:
            spread = SURVEY_SPREAD * power(1.8, 2 * luck - 1 if turn else 0)
            self.well.begin(uniform, spread, 5 * usual, record)
            length = SURVEY_LENGTH * self.dim * power(1.25, turn)
            self.well.hold_wide(min(length, 0.5 * remaining))
        elif turn == 0:
            self.well.begin(uniform, FIRST_SPREAD, usual, INFINITY)
        else:
            self.well.begin(uniform, RESTART_SPREAD * power(0.3, luck), usual, record)
            # A well that is cut short cannot confirm the record.
            self.well.settling.is_racing = self.may_race and not (
                self.may_converge and self.agreements
            )
        self.is_paused &= stage == SWARM
        self.stage, self.began_at = stage, self.evaluations
        self.turns[stage] += 1

    cdef double swarm_budget(self) noexcept nogil:
        """A swarm needs about 2,700 n evaluations, and gets less of a small budget."""
        cdef double total = (self.evaluations + self.remaining()) / self.dim
        return self.dim * max(0.15 * total, min(2700.0, total * total / 7000.0))
