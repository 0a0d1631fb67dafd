"""The policy of a least-squares fit: which search runs next, and when the fit is done.

The schedule runs searches, and asks the policy to `choose` the next, to `launch` it, and
to `review` it after each batch. It reports each ending to `on_search_end`. Each kind of
search is named by its row in a table, and `archive` holds the lowest point of the whole
run and the minima found so far. A fit proceeds as follows.

1. A descent starts from the user's guess. With `method="local"` that is all.
2. Each descent's end is offered to `BestMinimum`. If it becomes the best, `Diagnosis`
   examines it, and any `SymmetricSolutions` nearer to the guess get a descent.
3. Until the `StoppingRule` is met, rounds follow. Each is a `GuidedRestart` and a descent
   from its result, which is ended early if it will not matter.
4. If rounds make no progress, or residuals and derivatives cannot guide them, the
   portfolio takes turns with them. That is the policy of `minimize`, whose searches,
   such as CMA-ES, see only the cost.
5. Before the fit ends, a paused best descent is continued, every row of x0 gets a
   descent, and so does any evaluated point that is lower than the best minimum.

So the result is always the end of a descent, and comes with its Jacobian. If a budget
ends the run first, one last search takes the Jacobian at the best point.

The search is at first confined: nonlinear parameters keep the sign and roughly the size
of their guesses. That ends if the fit stays bad, or the best minimum is far from them.

The policy reads the fields of its parts, and changes them only through their methods. The
origins of descents, such as FROM_RESTART, are defined in origin.pxi, and the tests that
end a descent early in early_termination.pxi.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, total_size
from cqdds._core.local cimport Descent
from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    JOINED,
    OUT_OF_BUDGET,
    PAUSED,
    RUNNING,
    STALLED,
    Context,
    IterationSummary,
    Launch,
    Policy,
    Reason,
    Search,
    Summary,
)

cdef enum:
    # The table of searches has the portfolio's rows, and then one for each of these.
    DESCENT_ROLE, RESTART_ROLE, FINAL_JACOBIAN_ROLE, OWN_ROLES

cdef enum:
    PORTFOLIO_ROLE = -1  # the role of all the portfolio's rows
    NO_ROW = -1          # no search is to begin

# One restart in this many is from scratch, in case the best minimum is wholly wrong.
cdef Py_ssize_t SCRATCH_RESTART_PERIOD = 3
# The confinement ends if the fit is still bad after this many restarts.
cdef Py_ssize_t MAX_CONFINED_RESTARTS = 2
# A paused best descent is continued after the first round, and then once in this many.
cdef Py_ssize_t CONTINUATION_PERIOD = 2


cpdef bint is_scratch_restart_due(Py_ssize_t restarts, bint is_bad_fit) noexcept nogil:
    """Whether the restart that follows `restarts` earlier ones is from scratch.

    A bad fit has little worth keeping, so it begins each period with one. Any other fit
    ends each period with one.
    """
    cdef Py_ssize_t phase = restarts % SCRATCH_RESTART_PERIOD
    return phase == (0 if is_bad_fit else SCRATCH_RESTART_PERIOD - 1)


@cython.final
cdef class FitPolicy(Policy):
    cdef State state
    cdef Policy portfolio          # None if one descent is all
    cdef Py_ssize_t first_own_row  # in the table of searches
    cdef bint may_descend          # if not, as for all integers, the portfolio does all
    cdef const double[::1] guess   # the user's, with 0 for a parameter that has none
    cdef double target             # the user's cost at which to stop, or minus infinity

    cdef BestMinimum best
    cdef Diagnosis diagnosis
    cdef StoppingRule stopping
    cdef SymmetricSolutions symmetries
    cdef StartQueue queue

    cdef Py_ssize_t has_first_result  # the first search has ended
    cdef Py_ssize_t is_confined
    cdef Py_ssize_t restarts          # that have been launched
    cdef Py_ssize_t x0_rows_used
    # An evaluated point gets a descent of its own only if its cost is below this, so that
    # a point from which a descent fails is not taken up again and again.
    cdef double follow_up_limit
    cdef double[::1] trial            # workspace

    def __init__(
        self, rows, new_portfolio, bint may_descend, State state, Context context
    ) -> None:
        """`rows` has a row for each role. `new_portfolio` makes the portfolio, if any."""
        if new_portfolio is not None:
            self.portfolio = new_portfolio(state.within("portfolio."), context)
            rows = [*self.portfolio.rows, *rows]
        Policy.__init__(self, rows, state, context)
        self.first_own_row = len(rows) - OWN_ROLES
        self.reserve = context.task.reserve
        self.guess = context.task.guess
        self.may_descend = may_descend
        target = context.task.rules.target
        self.target = -INFINITY if target is None else target

        self.state = state = state.within("fit.")
        self.best = BestMinimum(state, context)
        self.symmetries = SymmetricSolutions(state, self.best)
        self.queue = StartQueue(state, self.symmetries)
        cdef bint has_any_guess = total_size(&self.guess[0], self.dim) > 0
        state.count("has_first_result", &self.has_first_result, False, 0, 1)
        state.count("is_confined", &self.is_confined, has_any_guess, 0, 1)
        state.count("restarts", &self.restarts, 0)
        state.count("x0_rows_used", &self.x0_rows_used, 0, 0, self.domain.starts.shape[0])
        state.real("follow_up_limit", &self.follow_up_limit, INFINITY)
        self.trial = state.scratch(self.dim)

    def bind(self) -> None:
        """Make the parts that need the number of residuals, which is now known."""
        self.diagnosis = Diagnosis(self.state, self.context)
        self.stopping = StoppingRule(self.state, self.context, self.diagnosis, self.best)

    def findings(self):
        """What the search found out, or None if there was no search or no minimum.

        Returns:
            evidence: Why the search could stop: see `evidence`.
            unexplained: The unexplained share of the data, or NaN if that is unknown.
            rounds: The number of restarts.
            is_guessed: Whether the user's guess led to the result.
            is_confirmed: Whether more than one search could get no further.
            alias: None, or the index of a parameter and its value in an alias that fits
                as well and is nearer the guess.
        """
        cdef BestMinimum best = self.best
        if self.portfolio is None or not self.has_minimum():
            return None
        unexplained, alias = NAN, None
        if self.diagnosis.knows_variation():
            unexplained = self.diagnosis.unexplained()
        if best.alias_parameter != NO_ALIAS:
            alias = best.alias_parameter, best.alias_value
        is_confirmed = best.is_confirmed or self.portfolio.is_done
        return (
            self.evidence(), unexplained, self.restarts, bool(best.is_guessed),
            bool(is_confirmed and not best.is_paused), alias,
        )

    cdef str evidence(self):
        """What the residuals show: they are zero, the model is linear, they are too few
        to test, they look like noise, or they have a pattern."""
        if self.diagnosis.is_root:
            return "root"
        if self.stopping.nonlinear_count() == 0:
            return "linear"
        if not self.stopping.can_test_residuals():
            return "few"
        return "noise" if self.diagnosis.is_noise else "pattern"

    cdef inline bint has_minimum(self) noexcept nogil:
        """`kept_slot` is the descent that found the best minimum, and holds its Jacobian."""
        return self.kept_slot >= 0

    cdef inline Py_ssize_t role_of(self, Py_ssize_t row) noexcept nogil:
        return PORTFOLIO_ROLE if row < self.first_own_row else row - self.first_own_row

    cdef inline Py_ssize_t row_of(self, Py_ssize_t role) noexcept nogil:
        return self.first_own_row + role

    cdef Py_ssize_t choose(self) noexcept nogil:
        if not self.may_descend:
            return self.portfolio.choose()
        if not self.has_first_result:
            # The base class allows one search, once all rows of x0 have been evaluated.
            return NO_ROW if Policy.choose(self) < 0 else self.row_of(DESCENT_ROLE)
        if self.portfolio is None:
            return NO_ROW
        if not self.queue.is_empty():
            return self.row_of(DESCENT_ROLE)
        if self.is_turn_of_portfolio():
            return self.portfolio.choose()
        return self.row_of(RESTART_ROLE)

    cdef bint is_turn_of_portfolio(self) noexcept nogil:
        """The portfolio gets half of the evaluations once restarts are stuck, and all
        of them if the rounds are used up and it must still confirm the best minimum."""
        # A fit that is done goes on if the user has asked for a budget to be spent.
        cdef bint shares_evaluations = self.is_done or (
            self.stopping.are_restarts_stuck() and not self.is_confined
        )
        if shares_evaluations and self.stopping.is_portfolio_behind():
            return True
        return self.stopping.has_used_rounds() and self.awaits_portfolio()

    cdef bint awaits_portfolio(self) noexcept nogil:
        return self.stopping.needs_portfolio() and not self.portfolio.is_done

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = self.role_of(search.row)
        if role == PORTFOLIO_ROLE:
            self.portfolio.start_search(search, launch)
            self.urgent_row = self.portfolio.urgent_row
        elif role == FINAL_JACOBIAN_ROLE:
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
            launch.starts = 1
            launch.derivatives_only = True
            launch.is_guess = True
        elif role == RESTART_ROLE:
            self.launch_restart(<GuidedRestart>search)
        elif not self.queue.is_empty():
            self.queue.launch_next(search, launch)
        else:
            search.label = FROM_GUESS
            Policy.launch(self, search, launch)

    cdef void launch_restart(self, GuidedRestart restart) noexcept nogil:
        cdef bint is_bad_fit = self.stopping.is_bad_fit()
        if is_bad_fit and self.restarts >= MAX_CONFINED_RESTARTS:
            self.is_confined = False
        cdef bint is_from_scratch = is_scratch_restart_due(self.restarts, is_bad_fit)
        # A poor minimum may have extreme parameters, which would spoil the linearity
        # test that a restart from scratch makes at its start.
        cdef bint is_poor = is_bad_fit or self.diagnosis.has_insignificant_parameter
        cdef const double* start
        if self.has_minimum() and not (is_from_scratch and is_poor):
            start = &self.best.point[0]
        elif self.domain.starts.shape[0]:
            start = &self.domain.starts[0, 0]
        else:
            start = &self.archive.point[0]
        restart.prepare(start, is_from_scratch, self.is_confined)
        self.restarts += 1

    cdef Reason review(self, Search search) noexcept nogil:
        cdef Py_ssize_t role = self.role_of(search.row)
        cdef bint is_limited = self.may_descend and self.context.stops_when_done
        if role == PORTFOLIO_ROLE:
            if is_limited and search.spent > self.stopping.portfolio_allowance():
                return OUT_OF_BUDGET
            return self.portfolio.review(search)
        if role == DESCENT_ROLE and self.portfolio is not None:
            return self.review_descent(search)
        return RUNNING

    cdef Reason review_descent(self, Search descent) noexcept nogil:
        """RUNNING, or the reason to end a descent early.

        An ABANDONED descent is forgotten. A PAUSED one becomes the best minimum if it is
        low enough already, and is then continued later.
        """
        cdef IterationSummary step = descent.iteration_summary()
        cdef bint tests_symmetry = descent.label == FROM_SYMMETRY
        cdef bint has_planned_step = step.point != NULL
        if tests_symmetry and not self.best.is_tied_by(descent.best_cost):
            return ABANDONED
        if not has_planned_step:
            return RUNNING
        if is_stalled(step.window_decrease, self.best.chi2_unit(step.merit)):
            return STALLED
        if is_due_to_pause(descent.iteration):
            return ABANDONED if tests_symmetry else PAUSED
        if descent.label != FROM_RESTART:
            return RUNNING

        descent.write(0, &self.trial[0])  # the point that it would try next
        if self.is_confined and not self.is_within_confinement(&self.trial[0]):
            return PAUSED
        cdef Py_ssize_t nearby = self.archive.minimum_near(step.point)
        if nearby >= 0 and is_joining(
            step.merit, step.predicted_decrease, self.archive.minimum_costs[nearby]
        ):
            return JOINED
        if is_hopeless(
            step.merit, step.predicted_decrease, step.last_decrease, self.best.highest_rival_cost()
        ):
            return ABANDONED
        return RUNNING

    cdef bint is_within_confinement(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.stopping.known_linear[j]:
                continue
            if not is_near_guess(x[j], self.guess[j], self.diagnosis.pattern):
                return False
        return True

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        """Learn from a search that has ended. `index` is its slot in the schedule."""
        cdef Py_ssize_t role = self.role_of(summary.row)
        cdef Reason reason = summary.reason
        self.has_first_result = True
        self.stopping.count_evaluations(summary.evaluations, role == PORTFOLIO_ROLE)
        if role == PORTFOLIO_ROLE:
            self.portfolio.on_search_end(search, index, summary)
            self.urgent_row = self.portfolio.urgent_row
            if search.needs_residuals:  # of the portfolio's searches, only descents do
                self.on_descent_end(<Descent>search, index, FROM_PORTFOLIO, reason)
        elif role == DESCENT_ROLE:
            self.on_descent_end(<Descent>search, index, search.label, reason)
        elif role == RESTART_ROLE:
            self.on_restart_end(<GuidedRestart>search)
        else:
            self.best.adopt_final_point(<Descent>search)
            self.keep(<Descent>search, index)
        self.decide_whether_done(role == DESCENT_ROLE and search.label == FROM_RESTART)

    cdef void on_restart_end(self, GuidedRestart restart) noexcept nogil:
        self.stopping.learn_terms(restart.projection)
        self.symmetries.learn_terms(restart.projection)
        self.diagnosis.infer_variation(restart.projection)
        # A guess that the best minimum has left far behind says little.
        if self.has_minimum() and not self.is_within_confinement(&self.best.point[0]):
            self.is_confined = False
        self.queue.add(&restart.point[0], FROM_RESTART)

    cdef void on_descent_end(
        self, Descent descent, Py_ssize_t index, Py_ssize_t origin, Reason reason
    ) noexcept nogil:
        cdef double earlier_cost = self.best.cost
        if origin == FROM_RESTART:
            self.stopping.count_round()
        elif origin == CONTINUATION:
            self.best.end_pause()
        # `verdict` is the descent's own reason to end, and RUNNING if a review ended it.
        # A review pauses or stalls a descent just after it has taken its Jacobian.
        cdef bint is_paused = reason == PAUSED
        cdef bint has_stalled = reason == STALLED and descent.verdict == RUNNING
        cdef bint has_jacobian = descent.has_jacobian() or is_paused or has_stalled
        if not has_jacobian or descent.iterate.violation:
            return
        if self.best.offer(descent, origin, is_paused, has_stalled):
            self.keep(descent, index)
            self.on_new_best(descent, self.best.is_progress_from(earlier_cost))

    cdef void keep(self, Descent descent, Py_ssize_t index) noexcept nogil:
        """Have the schedule keep the descent of a new best minimum, and examine it."""
        self.kept_slot = index
        self.diagnosis.examine(descent)

    cdef void on_new_best(self, Descent descent, bint is_progress) noexcept nogil:
        cdef bint is_proper_minimum = descent.verdict == CONVERGED and (
            self.diagnosis.is_root or not self.diagnosis.has_insignificant_parameter
        )
        self.best.protect_if_guessed(is_proper_minimum)
        # A descent that finds no lower step, and yet has not converged, suggests a kink.
        # That calls for the portfolio, but it would ignore the confinement.
        cdef bint is_at_kink = descent.verdict == STALLED and not self.is_confined
        self.stopping.on_new_best(is_progress, is_at_kink)
        if not self.best.is_paused and self.symmetries.has_candidates():
            self.queue.add(&self.best.point[0], FROM_SYMMETRY)

    cdef void decide_whether_done(self, bint has_ended_round) noexcept nogil:
        if self.portfolio is None:
            self.is_done = True
            return
        if not self.may_descend:
            self.is_done = self.portfolio.is_done
            return
        cdef bint may_stop = self.stopping.needs_no_search() or (
            self.stopping.has_used_rounds() and not self.awaits_portfolio()
        )
        if self.queue.is_empty():
            self.queue_owed_descent(may_stop, has_ended_round)
        self.is_done = may_stop and self.queue.is_empty()

    cdef void queue_owed_descent(
        self, bint may_stop, bint has_ended_round
    ) noexcept nogil:
        """Queue one of the descents that must run before the fit ends, if any is due."""
        cdef Py_ssize_t x0_rows = self.domain.starts.shape[0]
        cdef double lowest_cost = self.archive.cost  # of all evaluated points
        cdef bint is_continuation_due = self.best.is_paused and (
            may_stop or has_ended_round and (self.restarts - 1) % CONTINUATION_PERIOD == 0
        )
        cdef bint is_x0_row_due = (
            x0_rows > 1 and self.x0_rows_used < x0_rows
            and not self.stopping.needs_no_search()
        )
        cdef bint has_lower_point = (
            lowest_cost < self.follow_up_limit and lowest_cost < self.best.cost_to_beat()
        )
        if is_continuation_due:
            self.queue.add(&self.best.point[0], CONTINUATION)
        elif is_x0_row_due:
            self.queue.add(&self.domain.starts[self.x0_rows_used, 0], FROM_OTHER_ROW)
            self.x0_rows_used += 1
        elif may_stop and has_lower_point:
            self.queue.add(&self.archive.point[0], CONTINUATION)
            self.follow_up_limit = lowest_cost * (1.0 - MIN_RELATIVE_PROGRESS)
            self.best.disown_guess()

    cdef void on_external_incumbent(self) noexcept nogil:
        cdef bint is_portfolio_active = self.portfolio is not None and (
            not self.may_descend or self.portfolio.launches > 0
        )
        if is_portfolio_active:
            self.portfolio.on_external_incumbent()
            self.urgent_row = self.portfolio.urgent_row

    cdef Py_ssize_t final_row(self, double cost, double violation) noexcept nogil:
        """Ask for a Jacobian at the run's best point, if that is to be the result."""
        cdef bint is_lower = not self.has_minimum() or cost < self.best.cost_to_beat()
        cdef bint alone_meets_target = cost <= self.target < self.best.cost
        if (is_lower or alone_meets_target) and cost < INFINITY:
            return self.row_of(FINAL_JACOBIAN_ROLE)
        return NO_ROW
