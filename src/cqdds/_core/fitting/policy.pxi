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
Even then most restarts return to the guess while the best fit is fair but degenerate.

The policy reads the fields of its parts, and changes them only through their methods. The
origins of descents, such as FROM_RESTART, are defined in origin.pxi, and the tests that
end a descent early in early_termination.pxi.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, dot, squared_distance, total_size
from cqdds._core.local cimport Descent
from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    JOINED,
    OUT_OF_BUDGET,
    PAUSED,
    RUNNING,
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


cpdef bint is_scratch_restart_due(
    Py_ssize_t restarts, Py_ssize_t terms, bint is_bad_fit, FitTuning tuning
) noexcept nogil:
    """Whether the restart that follows `restarts` earlier ones is from scratch.

    That is needed in case the best minimum is wholly wrong. It costs as much as one
    ordinary restart for each of the model's `terms`, so it is no more frequent than that.
    A bad fit has little worth keeping, so it begins each period with one.
    """
    cdef Py_ssize_t phase = restarts % max(tuning.scratch_period, terms)
    return phase == (0 if is_bad_fit else tuning.scratch_period - 1)


@cython.final
cdef class FitPolicy(Policy):
    cdef State state
    cdef FitTuning fit_tuning
    cdef Policy portfolio          # None if one descent is all
    cdef Py_ssize_t first_own_row  # in the table of searches
    cdef bint may_descend          # if not, as for all integers, the portfolio does all
    cdef const double[::1] guess   # the user's, with 0 for a parameter that has none
    cdef double target             # the user's cost at which to stop, or minus infinity
    cdef double ftol, xtol         # the user's loose tolerances for a descent, or 0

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
        curve = context.task.fit
        self.fit_tuning = curve.tuning
        self.ftol, self.xtol = curve.ftol, curve.xtol
        target = context.task.rules.target
        self.target = -INFINITY if target is None else target

        self.state = state = state.within("fit.")
        self.best = BestMinimum(state, context, self.fit_tuning)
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
        self.diagnosis = Diagnosis(self.state, self.context, self.fit_tuning)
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
        """`kept_slot` is the descent of the best minimum, and holds its Jacobian."""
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
        of them if the allowance is used up and it must still confirm the best minimum."""
        # A fit that is done goes on if the user has asked for a budget to be spent.
        cdef bint shares_evaluations = self.is_done or (
            self.stopping.are_restarts_stuck() and not self.is_confined
        )
        if shares_evaluations and self.stopping.is_portfolio_behind():
            return True
        return self.stopping.has_used_allowance() and self.awaits_portfolio()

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
        if is_bad_fit and self.restarts >= self.fit_tuning.max_confined_restarts:
            self.is_confined = False
        cdef Py_ssize_t terms = self.dim - self.stopping.nonlinear_count()
        cdef bint is_from_scratch = is_scratch_restart_due(
            self.restarts, terms, is_bad_fit, self.fit_tuning
        )
        # A poor minimum may have extreme parameters, which would spoil a linearity test.
        cdef bint is_poor = is_bad_fit or self.diagnosis.has_insignificant_parameter
        cdef bint returns_to_guess = not is_bad_fit and self.draws_return_to_guess()
        cdef bint leaves_best = returns_to_guess or (is_from_scratch and is_poor)
        cdef const double* start
        if self.has_minimum() and not leaves_best:
            start = &self.best.point[0]
        elif self.domain.starts.shape[0]:
            start = &self.domain.starts[0, 0]
        else:
            start = &self.archive.point[0]
        restart.prepare(start, is_from_scratch, self.is_confined or returns_to_guess)
        self.restarts += 1

    cdef bint draws_return_to_guess(self) noexcept nogil:
        """Whether the next restart is made from the guess, and confined to it.

        At a degenerate minimum a term has vanished, or has changed its sign to cancel
        another. Moving one term at a time seldom undoes that.
        """
        cdef bint is_degenerate = (
            self.diagnosis.has_insignificant_parameter or self.best.has_lost_signs()
        )
        if not (is_degenerate and self.best.has_whole_guess):
            return False
        return self.domain.stream.uniform() < self.fit_tuning.return_probability

    cdef Reason review(self, Search search) noexcept nogil:
        cdef Py_ssize_t role = self.role_of(search.row)
        cdef bint is_limited = self.may_descend and self.context.stops_when_done
        if search.needs_residuals and role != RESTART_ROLE:  # it is a descent
            if self.meets_loose_tolerance(<Descent>search):
                return (<Descent>search).conclude()
        if role == PORTFOLIO_ROLE:
            if is_limited and search.spent > self.stopping.portfolio_allowance():
                return OUT_OF_BUDGET
            return self.portfolio.review(search)
        if role == DESCENT_ROLE and self.portfolio is not None:
            return self.review_descent(<Descent>search)
        return RUNNING

    cdef bint meets_loose_tolerance(self, Descent descent) noexcept nogil:
        if not (self.ftol or self.xtol):
            return False
        cdef IterationSummary step = descent.iteration_summary()
        # The first step is always taken, and an infeasible point is no answer.
        if step.point == NULL or descent.iteration == 0 or descent.iterate.violation:
            return False
        if meets_ftol(step.merit, step.predicted_decrease, step.last_decrease, self.ftol):
            return True
        descent.write(0, &self.trial[0])  # the point that it would try next
        return meets_xtol(
            squared_distance(&self.trial[0], step.point, self.dim),
            dot(step.point, step.point, self.dim), self.xtol,
        )

    cdef Reason review_descent(self, Descent descent) noexcept nogil:
        """RUNNING, or the reason to end a descent early.

        A JOINED or ABANDONED descent is forgotten. A PAUSED one becomes the best minimum
        if it is low enough already, and is then continued later.
        """
        cdef IterationSummary step = descent.iteration_summary()
        cdef bint tests_symmetry = descent.label == FROM_SYMMETRY
        cdef bint is_exploring = descent.label == FROM_RESTART
        cdef bint has_planned_step = step.point != NULL
        if tests_symmetry and not self.best.is_tied_by(descent.best_cost):
            return ABANDONED
        if is_exploring and self.repeats_best(descent, step):
            return JOINED
        if not has_planned_step:
            return RUNNING

        cdef double unit = self.best.chi2_unit(step.merit)
        cdef bint is_leading = not is_exploring or step.merit < self.best.cost - unit
        cdef bint must_pause = is_due_to_pause(
            descent.iteration, is_leading, self.fit_tuning
        )
        # With many parameters, a descent is paused before its first window has ended.
        cdef double recent_decrease = step.window_decrease
        if must_pause:
            recent_decrease = min(recent_decrease, fabs(descent.start_cost - step.merit))
        if is_crawling(recent_decrease, unit, self.fit_tuning):
            return descent.conclude()
        if must_pause:
            return ABANDONED if tests_symmetry else PAUSED
        if not is_exploring:
            return RUNNING

        descent.write(0, &self.trial[0])  # the point that it would try next
        if self.is_confined and not self.is_within_confinement(&self.trial[0]):
            return PAUSED
        if is_hopeless(
            step.merit, step.predicted_decrease, step.last_decrease,
            self.best.highest_rival_cost(), self.fit_tuning,
        ):
            return ABANDONED
        return RUNNING

    cdef bint repeats_best(self, Descent descent, IterationSummary step) noexcept nogil:
        """Whether a descent can add nothing to the best minimum.

        This is asked after every batch, so it may spare even the first Jacobian.
        """
        if not self.has_minimum():
            return False
        cdef bint has_jacobian = step.point != NULL
        cdef double unit = self.best.chi2_unit(self.best.cost)
        # A stalled minimum is confirmed only by a descent that gets no further either.
        cdef bint has_slowed = has_jacobian and is_crawling(
            step.last_decrease, unit, self.fit_tuning
        )
        if self.best.has_stalled and not (self.best.is_confirmed or has_slowed):
            return False
        cdef double decrease = self.best.cost - descent.iterate.cost
        if has_jacobian:
            decrease += step.predicted_decrease
        cdef double distance = 0.5 * squared_distance(
            &descent.iterate.outcome[0], &self.diagnosis.residuals[0],
            self.context.residuals,
        )
        if not is_repeat(distance / unit, decrease / unit, has_jacobian, self.fit_tuning):
            return False
        return self.best.resembles(descent, has_jacobian)

    cdef bint is_within_confinement(self, const double* x) noexcept nogil:
        cdef double factor = self.fit_tuning.confinement_factor
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.stopping.known_linear[j]:
                continue
            if not is_near_guess(x[j], self.guess[j], factor, self.diagnosis.pattern):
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
            if reason == JOINED:
                self.best.confirm()
        elif origin == CONTINUATION:
            self.best.end_pause()
        # A review pauses a descent just after it has taken its Jacobian.
        cdef bint is_paused = reason == PAUSED
        cdef bint has_jacobian = descent.has_jacobian() or is_paused
        if not has_jacobian or descent.iterate.violation:
            return
        if self.best.offer(descent, origin, is_paused):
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
        cdef bint is_at_kink = self.best.has_stalled and not self.is_confined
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
            self.stopping.has_used_allowance() and not self.awaits_portfolio()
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
        cdef Py_ssize_t period = self.fit_tuning.continuation_period
        cdef bint is_continuation_due = self.best.is_paused and (
            may_stop or has_ended_round and (self.restarts - 1) % period == 0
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
        """Ask for a Jacobian at the run's best point, if that is to be the result.

        The Jacobian of a paused descent will not do, since it may be in logarithms.
        """
        cdef bint is_lower = not self.has_minimum() or cost < self.best.cost_to_beat()
        cdef bint alone_meets_target = cost <= self.target < self.best.cost
        if (is_lower or alone_meets_target or self.best.is_paused) and cost < INFINITY:
            return self.row_of(FINAL_JACOBIAN_ROLE)
        return NO_ROW
