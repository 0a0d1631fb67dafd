"""Shares a budget among searches, and follows up what each has left unfinished.

The table of searches is in cqdds/_methods/searches.py.
"""

from libc.math cimport INFINITY

from cqdds._core.schedule cimport (
    ABANDONED,
    JOINED,
    RUNNING,
    Context,
    IterationSummary,
    Policy,
    Reason,
    Search,
)
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.portfolio cimport (
    CMAES,
    COORDINATES,
    DESCENT,
    FOLLOW_UP,
    HOP,
    POLISH,
    ROLE_COUNT,
    SURVEY,
    SWARM,
    BudgetShares,
    Evidence,
    Starts,
)

cdef dict ROLES = {
    "descent": DESCENT,
    "follow-up descent": FOLLOW_UP,
    "CMA-ES polish": POLISH,
    "coordinate search": COORDINATES,
    "CMA-ES": CMAES,
    "L-SHADE": SWARM,
    "survey": SURVEY,
    "hop": HOP,
}
# A descent that is this many predicted gains above a known minimum, and beside it, joins.
cdef double JOINING_GAINS = 4.0
# The spread of the polish for a point that no search found, such as x0.
cdef double STRAY_SPREAD = 1e-2
# Added to the debt of a row for which too little of the budget is left.
cdef double LAST_RESORT = 1e15


cdef class Portfolio(Policy):
    def __init__(self, rows, strategies, State state, Context context) -> None:
        cdef Py_ssize_t index
        Policy.__init__(self, rows, state, context)
        self.fills_idle_slots = True
        self.accounts = BudgetShares(state.within("accounts."), context, rows)
        self.starts = Starts(state, context, strategies)
        self.evidence = Evidence(state, context, len(rows))
        self.roles, self.rooms = state.index_scratch(len(rows)), state.scratch(len(rows))
        for index in range(ROLE_COUNT):
            self.row_for[index] = -1
        for index, row in enumerate(rows):
            self.roles[index], self.rooms[index] = ROLES[row.name], row.room
            if row.is_used:
                self.row_for[self.roles[index]] = index
            else:
                self.accounts.shares[index] = 0.0
        self.due_point = state.row("due.point", self.dim)
        state.count("is_beaten", &self.is_beaten, False, 0, 1)
        state.real("due.spread", &self.due_spread, 0)
        state.real("hop_spread", &self.hop_spread, context.tuning.hop_spread)

    cdef Py_ssize_t choose(self) noexcept nogil:
        cdef double room = self.context.remaining / self.dim, least = INFINITY, debt
        cdef Py_ssize_t row, chosen = -1
        if self.is_testing():
            return self.row_for[DESCENT]
        for row in range(self.accounts.count):
            debt = self.accounts.debt_for_share(row)
            if self.roles[row] == DESCENT and self.context.awaits_starts:
                continue
            if self.roles[row] == DESCENT:
                if self.is_beaten or not self.evidence.is_smooth():
                    debt *= self.tuning.beaten_charge
            if room < self.rooms[row]:
                debt += LAST_RESORT
            if debt < least:
                chosen, least = row, debt
        return chosen

    cdef bint is_testing(self) noexcept nogil:
        """While descents agree, a few more of them settle soonest whether all is done."""
        return (
            self.context.stops_when_done and self.row_for[DESCENT] >= 0
            and self.evidence.is_simple()
        )

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = self.roles[search.row]
        if role == DESCENT:
            self.starts.write(search, launch, self.is_testing())
        elif role == FOLLOW_UP or role == POLISH:
            copy_row(&search.starts[0, 0], &self.due_point[0], self.dim)
            launch.starts, launch.spread, self.due = 1, self.due_spread, -1
            launch.is_guess = search.label = self.due_spread == STRAY_SPREAD
        if role == POLISH or role == CMAES or role == SURVEY or role == HOP:
            self.launch_cmaes(search, launch)
        # It is charged in advance, so that one kind does not fill all places.
        self.accounts.debts[search.row] += self.tuning.advance_charge * self.dim
        self.accounts.turns[search.row] += 1

    cdef void launch_cmaes(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = self.roles[search.row]
        cdef double turn = self.accounts.turns[search.row]
        cdef double luck = self.domain.stream.uniform()
        cdef bint is_at_record = role == HOP
        launch.cost_to_beat = self.archive.cost if self.archive.violation == 0 else INFINITY
        if role == CMAES and turn == 0:
            # The first gives way only to a minimum. With places to spare it looks about
            # the best point, while a descent improves that.
            is_at_record = self.context.batch_size > 0 and self.archive.cost < INFINITY
            launch.spread = self.tuning.first_sigma * (0.5 if is_at_record else 1)
            if is_at_record or not self.archive.is_minimum:
                launch.cost_to_beat = INFINITY
        elif role == CMAES:
            launch.spread = self.tuning.restart_spread * power(0.3, luck)
            # With constraints, one run's merits say nothing of another's. And one that
            # is cut short cannot confirm the record.
            launch.is_racing = not self.context.constraints and not (
                self.context.stops_when_done and self.evidence.support() > 0
            )
        elif role == SURVEY:
            launch.spread = self.tuning.survey_spread * power(
                1.8, 2.0 * luck - 1.0 if turn else 0.0
            )
            launch.survey = min(
                self.tuning.survey_length * self.dim * power(1.25, turn),
                0.5 * self.context.remaining,
            )
        elif role == HOP:
            launch.spread = self.hop_spread
        if role == SURVEY or role == HOP:
            launch.population = self.tuning.large_population
        if is_at_record:
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
            launch.starts = 1

    cdef Reason review(self, Search search) noexcept nogil:
        """End a descent on its way to a known minimum, or too slow to pass the record."""
        cdef IterationSummary iteration_summary = search.iteration_summary()
        if iteration_summary.point == NULL:
            return RUNNING
        cdef Py_ssize_t known = self.archive.minimum_near(iteration_summary.point)
        if known >= 0 and 0 <= iteration_summary.merit - self.archive.minimum_costs[known] <= (
            JOINING_GAINS * iteration_summary.predicted
        ):
            return JOINED
        cdef double gap = iteration_summary.merit - self.archive.cost
        if self.archive.violation > 0:
            return RUNNING
        if gap > self.tuning.crawling_windows * iteration_summary.pace:
            return ABANDONED
        if gap <= self.tuning.settling_gains * max(
            iteration_summary.predicted, iteration_summary.last_gain
        ):
            return RUNNING
        # It is settling on a lesser minimum, which is worth listing if there is time.
        cdef double budget = (self.context.spent + self.context.remaining) / self.dim
        if budget >= self.tuning.ample_budget and not self.context.residuals:
            return RUNNING if self.archive.has_room_for(iteration_summary.merit) else ABANDONED
        return ABANDONED

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        cdef Py_ssize_t role = self.roles[summary.row]
        cdef bint is_descent = role == DESCENT or role == FOLLOW_UP
        # With constraints, a search's verdict is that of the descent that finishes it.
        cdef bint is_verdict = role != FOLLOW_UP and role != POLISH
        if self.context.constraints and self.row_for[DESCENT] >= 0:
            is_verdict = is_descent if self.evidence.is_smooth() else is_verdict
        if summary.is_new_incumbent:
            self.evidence.note_record()
        # A restart's label is its strategy, and a follow-up's whether it began from x0.
        cdef Py_ssize_t strategy = min(search.label, self.starts.accounts.count - 1)
        if role == DESCENT:
            self.evidence.note_descent(summary, self.starts.is_independent(strategy))
            self.starts.accounts.debts[strategy] += summary.evaluations
        elif role == FOLLOW_UP:
            self.evidence.note_descent(summary, search.label > 0)
        if summary.is_new_incumbent and role != FOLLOW_UP and role != POLISH:
            self.is_beaten = role != DESCENT
        if is_verdict and not summary.is_new_incumbent:
            self.evidence.note_vote(summary, role == DESCENT)
        self.is_done = self.evidence.is_conclusive()

        cdef double advance = self.tuning.advance_charge * self.dim
        self.accounts.debts[summary.row] += summary.evaluations - advance
        if role == HOP:
            # Widen after finding the record again, and narrow after a worse basin.
            if not summary.is_new_incumbent:
                self.hop_spread *= 1.5 if summary.is_repeat else 0.55
            if not 1e-5 < self.hop_spread < 0.3:
                self.hop_spread = self.tuning.hop_spread
        self.plan_sequel(search, summary)

    cdef void plan_sequel(self, Search search, const Summary* summary) noexcept nogil:
        """A record that has not converged gets a descent, and after that a polish."""
        cdef Py_ssize_t role = self.roles[summary.row]
        cdef bint is_sampler = role != DESCENT and role != FOLLOW_UP and role != POLISH
        cdef bint is_unfinished = not self.archive.is_minimum and (
            summary.is_lower or role == FOLLOW_UP and summary.cost == self.archive.cost
        )
        if role == DESCENT:  # one that fails on a rough cost is nowhere near a minimum
            is_unfinished &= self.evidence.smooth > 0 and self.evidence.is_smooth()
        is_unfinished &= role != POLISH
        is_unfinished &= not (role == COORDINATES and summary.reason == ABANDONED)
        if is_unfinished:
            self.due_spread = self.tuning.polish_spread
            if role == FOLLOW_UP and search.label:
                self.due_spread = STRAY_SPREAD
            if not (is_sampler and self.make_due(FOLLOW_UP, summary.point)):
                self.make_due(POLISH, summary.point)
        elif self.context.constraints and is_sampler and self.due < 0:
            # Ranks alone seldom bring a point onto its constraints.
            self.due_spread = self.tuning.polish_spread
            self.make_due(FOLLOW_UP, summary.point)

    cdef void on_external_incumbent(self) noexcept nogil:
        self.evidence.note_record()
        self.is_done, self.due_spread = False, STRAY_SPREAD
        if self.archive.cost < INFINITY and not (
            self.make_due(FOLLOW_UP, &self.archive.point[0])
        ):
            self.make_due(POLISH, &self.archive.point[0])

    cdef bint make_due(self, Py_ssize_t role, const double* point) noexcept nogil:
        cdef bint is_feasible = self.archive.violation == 0
        cdef bint helps = self.evidence.is_smooth() if role == FOLLOW_UP else is_feasible
        if self.row_for[role] < 0 or not helps:
            return False
        self.due = self.row_for[role]
        copy_row(&self.due_point[0], point, self.dim)
        return True
