"""A fit's policy: a descent from the guess, and as much more as its residuals call for.

Where they cannot lead, the portfolio of searches for a plain cost takes turns too. The
answer is always where a descent ended, and comes with its Jacobian.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    JOINED,
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    Launch,
    IterationSummary,
    Policy,
    Reason,
    Search,
    Summary,
)
from cqdds._core.base cimport State
from cqdds._core.fitting cimport (
    FROM_GUESS,
    FROM_PURSUIT,
    FROM_START,
    LEAST_GAIN,
    ONWARD,
    TWIN,
    Answer,
    Diagnosis,
    Effort,
    Leads,
    Pursuit,
    Twins,
    is_near_guess,
)
from cqdds._core.inline.rows cimport copy_row, total_size
from cqdds._core.local cimport Descent

cdef enum:
    # This policy's rows, which follow the portfolio's.
    DESCENT, PURSUIT, LAST_JACOBIAN, OWN_ROWS

# One pursuit in so many starts afresh. A bad fit has so many about its guess.
cdef Py_ssize_t FRESH_PURSUIT = 3
cdef Py_ssize_t CONFINED_PURSUITS = 2
# A descent pauses after so many steps, lest it crawl to nowhere while others wait. It
# ends if it gains under this much chi-square in some ten steps.
cdef Py_ssize_t TURN = 25
cdef double CRAWL = 1e-4
# A later one is given up if it is so many of its steps' gains from mattering, or joins a
# known minimum that is beside it and within so many.
cdef double MATTERING_GAINS = 5.0


@cython.final
cdef class FitPolicy(Policy):
    cdef State state
    cdef Policy portfolio  # None if one descent is all
    cdef Py_ssize_t own    # the first of its own rows
    cdef bint may_descend
    cdef const double[::1] guess
    cdef double target
    cdef Answer answer
    cdef Diagnosis diagnosis
    cdef Effort effort
    cdef Twins twins
    cdef Leads leads

    cdef Py_ssize_t has_begun    # the first descent has ended
    cdef Py_ssize_t is_confined  # what is not linear stays near its guess
    cdef Py_ssize_t pursuits, starts_used
    cdef double followed         # the cost of the last stray point that was followed up
    cdef double[::1] trial

    def __init__(
        self, rows, new_portfolio, bint may_descend, State state, Context context
    ) -> None:
        if new_portfolio is not None:
            self.portfolio = new_portfolio(state.within("portfolio."), context)
            rows = [*self.portfolio.rows, *rows]
        Policy.__init__(self, rows, state, context)
        self.own, self.reserve = len(rows) - OWN_ROWS, context.task.reserve
        self.guess, self.may_descend = context.task.guess, may_descend
        target = context.task.rules.target
        self.target = -INFINITY if target is None else target

        self.state = state = state.within("fit.")
        self.answer = Answer(state, context)
        self.twins = Twins(state, self.answer)
        self.leads, self.trial = Leads(state, self.twins), state.scratch(self.dim)
        state.count("has_begun", &self.has_begun, False, 0, 1)
        cdef bint has_any_guess = total_size(&self.guess[0], self.dim) > 0
        state.count("is_confined", &self.is_confined, has_any_guess, 0, 1)
        state.count("pursuits", &self.pursuits, 0)
        state.count("starts_used", &self.starts_used, 0, 0, self.domain.starts.shape[0])
        state.real("followed", &self.followed, INFINITY)

    def bind(self) -> None:
        self.diagnosis = Diagnosis(self.state, self.context)
        self.effort = Effort(self.state, self.context, self.diagnosis, self.answer)

    def findings(self):
        """The fields of cqdds._api.fitting.evidence.Findings, or None."""
        cdef Diagnosis diagnosis = self.diagnosis
        cdef Answer answer = self.answer
        if self.portfolio is None or self.kept < 0:
            return None
        return (
            "root" if diagnosis.is_root
            else "linear" if not self.effort.searched()
            else "few" if not self.effort.has_evidence()
            else "noise" if diagnosis.is_noise
            else "pattern",
            diagnosis.unexplained() if diagnosis.variation > 0 else NAN,
            self.pursuits,
            bool(answer.is_guessed),
            bool((answer.is_repeated or self.portfolio.is_done) and not answer.is_paused),
            None if answer.aliased < 0 else (answer.aliased, answer.alias),
        )

    cdef Py_ssize_t choose(self) noexcept nogil:
        if not self.may_descend:
            return self.portfolio.choose()
        if not self.has_begun:
            return -1 if Policy.choose(self) < 0 else self.own + DESCENT
        if self.portfolio is None:
            return -1
        if self.leads.count:
            return self.own + DESCENT
        cdef bint is_shared = self.is_done or (
            self.effort.is_stuck() and not self.is_confined
        )
        if is_shared and self.effort.portfolio_spent <= self.effort.own_spent or (
            self.effort.is_spent() and self.awaits_portfolio()
        ):
            return self.portfolio.choose()
        return self.own + PURSUIT

    cdef bint awaits_portfolio(self) noexcept nogil:
        return self.effort.needs_portfolio() and not self.portfolio.is_done

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = search.row - self.own
        if role < 0:
            self.portfolio.launch(search, launch)
            self.portfolio.launches += 1
            self.due = self.portfolio.due
        elif role == LAST_JACOBIAN:
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
            launch.starts, launch.only_measures, launch.is_guess = 1, True, True
        elif role == PURSUIT:
            self.launch_pursuit(<Pursuit>search)
        elif self.leads.count:
            self.leads.launch(search, launch)
        else:
            search.label = FROM_GUESS
            Policy.launch(self, search, launch)

    cdef void launch_pursuit(self, Pursuit pursuit) noexcept nogil:
        cdef bint is_bad = self.effort.is_bad()
        cdef const double* start = &self.answer.point[0]
        self.is_confined &= not (is_bad and self.pursuits >= CONFINED_PURSUITS)
        pursuit.candidates.is_confined = self.is_confined
        pursuit.is_afresh = (self.pursuits + (not is_bad)) % FRESH_PURSUIT == 0
        # The parameters of such an answer may be wild.
        if self.kept < 0 or pursuit.is_afresh and (is_bad or self.diagnosis.is_in_doubt):
            start = &self.archive.point[0]
            if self.domain.starts.shape[0]:
                start = &self.domain.starts[0, 0]
        copy_row(&pursuit.starts[0, 0], start, self.dim)
        self.pursuits += 1

    cdef Reason review(self, Search search) noexcept nogil:
        if search.row < self.own:
            if self.may_descend and self.context.stops_when_done and (
                search.spent > self.effort.allowance()
            ):
                return OUT_OF_BUDGET
            return self.portfolio.review(search)
        if search.row == self.own + DESCENT and self.portfolio is not None:
            return self.review_descent(search)
        return RUNNING

    cdef Reason review_descent(self, Search descent) noexcept nogil:
        """End one that will not matter, or that is about to leave the guess."""
        cdef IterationSummary iteration_summary = descent.iteration_summary()
        if descent.label == TWIN and not self.answer.is_tied_by(descent.best_cost):
            return ABANDONED
        if iteration_summary.point == NULL:
            return RUNNING
        if iteration_summary.pace < CRAWL * self.answer.unit(iteration_summary.merit):
            return STALLED
        if descent.iteration >= TURN:
            return ABANDONED
        if descent.label != FROM_PURSUIT:
            return RUNNING
        descent.write(0, &self.trial[0])
        if self.is_confined and not self.is_close_to_guess(&self.trial[0]):
            return ABANDONED
        cdef Py_ssize_t known = self.archive.minimum_near(iteration_summary.point)
        if known >= 0 and 0 <= iteration_summary.merit - self.archive.minimum_costs[known] <= (
            MATTERING_GAINS * iteration_summary.predicted
        ):
            return JOINED
        cdef double hope = MATTERING_GAINS * max(iteration_summary.predicted, iteration_summary.last_gain)
        if iteration_summary.merit - hope > self.answer.highest_rival():
            return ABANDONED
        return RUNNING

    cdef bint is_close_to_guess(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.effort.is_searched[j] and not is_near_guess(
                x[j], self.guess[j], self.diagnosis.pattern
            ):
                return False
        return True

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        cdef Py_ssize_t role = summary.row - self.own
        self.has_begun = True
        if role < 0:
            self.portfolio.on_search_end(search, index, summary)
            self.due = self.portfolio.due
            self.effort.portfolio_spent += summary.evaluations
        else:
            self.effort.own_spent += summary.evaluations
        if role == LAST_JACOBIAN:
            self.answer.is_repeated &= self.answer.is_matched_by(<Descent>search)
            self.answer.take(<Descent>search)
            self.answer.is_paused = False
            self.keep(<Descent>search, index)
        elif role == PURSUIT:
            self.hear_pursuit(<Pursuit>search)
        elif search.needs_residuals:
            self.hear_descent(<Descent>search, index, summary)
        if self.portfolio is None or not self.may_descend:
            self.is_done = self.portfolio is None or self.portfolio.is_done
        else:
            self.is_done = self.effort.is_needless() or (
                self.effort.is_spent() and not self.awaits_portfolio()
            )
            self.plan_sequel(search.label == FROM_PURSUIT and role == DESCENT)
            self.is_done &= not self.leads.count

    cdef void hear_pursuit(self, Pursuit pursuit) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.effort.is_searched[j] = pursuit.terms.steps[j] == 0
        self.twins.learn(pursuit.terms)
        if not self.diagnosis.variation > 0:
            self.diagnosis.variation = pursuit.terms.variation()
        # A guess that its own descent has left far behind says little.
        self.is_confined &= self.kept < 0 or self.is_close_to_guess(&self.answer.point[0])
        self.leads.add(&pursuit.point[0], FROM_PURSUIT)

    cdef void hear_descent(
        self, Descent descent, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        cdef Py_ssize_t origin = descent.label if summary.row >= self.own else -1
        cdef double before = self.answer.cost
        cdef bint is_same = origin == ONWARD or origin == TWIN
        # One that a review has ended has just had its derivatives taken.
        cdef bint is_paused = summary.reason == ABANDONED and origin not in (-1, TWIN)
        cdef bint has_crawled = summary.reason == STALLED and descent.verdict == RUNNING
        self.effort.rounds += origin == FROM_PURSUIT
        self.answer.is_paused &= origin != ONWARD
        if not (descent.has_jacobian() or is_paused or has_crawled):
            return
        if descent.iterate.violation or (
            is_paused and origin != ONWARD and self.answer.gain_of(descent) < 1
        ):
            return
        if not (is_same or is_paused):
            self.answer.is_repeated |= self.answer.is_matched_by(descent)
        if origin == ONWARD and descent.iterate.cost <= before:
            self.answer.take(descent)
        elif not self.answer.considers(descent, not is_same):
            return
        self.keep(descent, index)
        if self.answer.has_gained_on(before):
            self.effort.renew()
            self.answer.is_repeated = False
        self.answer.is_repeated |= has_crawled
        self.answer.is_paused = is_paused
        if not is_same:
            self.answer.is_from_guess = origin == FROM_GUESS
        self.judge_answer(descent)

    cdef void judge_answer(self, Descent descent) noexcept nogil:
        self.answer.is_guessed = (
            self.answer.has_guess and self.answer.is_from_guess
            and descent.verdict == CONVERGED
            and (self.diagnosis.is_root or not self.diagnosis.is_in_doubt)
        )
        self.effort.is_rough = self.domain.has_integers or (
            descent.verdict == STALLED and not self.is_confined
        )
        if not self.answer.is_paused and self.twins.write(NULL, 0):
            self.leads.add(&self.answer.point[0], TWIN)

    cdef void keep(self, Descent descent, Py_ssize_t index) noexcept nogil:
        self.kept = index
        self.diagnosis.examine(descent)

    cdef void plan_sequel(self, bint ends_round) noexcept nogil:
        """Before a fit ends, the best point and each row of x0 get a whole descent."""
        cdef Py_ssize_t rows = self.domain.starts.shape[0]
        cdef double cost = self.archive.cost
        if self.leads.count:
            return
        if self.answer.is_paused and (self.is_done or ends_round and self.pursuits % 2):
            self.leads.add(&self.answer.point[0], ONWARD)
        elif rows > 1 and self.starts_used < rows and not self.effort.is_needless():
            self.leads.add(&self.domain.starts[self.starts_used, 0], FROM_START)
            self.starts_used += 1
        elif self.is_done and cost < self.followed and cost < self.answer.cost_to_beat():
            self.leads.add(&self.archive.point[0], ONWARD)
            self.followed = cost * (1.0 - LEAST_GAIN)
            self.answer.is_from_guess = False

    cdef void on_external_incumbent(self) noexcept nogil:
        if not self.may_descend or self.portfolio is not None and self.portfolio.launches:
            self.portfolio.on_external_incumbent()
            self.due = self.portfolio.due

    cdef Py_ssize_t last_row(self, double cost, double violation) noexcept nogil:
        cdef bint is_needed = self.kept < 0 or cost < self.answer.cost_to_beat()
        is_needed |= cost <= self.target < self.answer.cost
        return self.own + LAST_JACOBIAN if is_needed and cost < INFINITY else -1
