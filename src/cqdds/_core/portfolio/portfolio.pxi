"""The portfolio: which search begins next, how, and which descents are cut short.

Searches with a share of the budget take turns by weighted fair queueing; their table is
in cqdds/_methods/searches.py. Two more have no share, and only refine an incumbent on
which no search has converged: first a follow-up descent, and if that fails a polish by
CMA-ES with a small σ. A refinement goes before all other searches. The surrogate search
plays both roles where `SurrogateRules` calls for it: it refines the incumbent ahead of
the other two, and its restarts have a share.
"""

from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    JOINED,
    OUT_OF_BUDGET,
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
    # The role of a row of the table.
    DESCENT = 0      # a descent from a new start
    FOLLOW_UP = 1    # a descent from x0, or from where another search ended
    POLISH = 2       # CMA-ES with a small σ, about an incumbent that has not converged
    COORDINATES = 3
    CMAES = 4        # CMA-ES from a new start
    LSHADE = 5
    SURVEY = 6       # CMA-ES that holds a large σ at first, to average over ripples
    HOP = 7          # CMA-ES about the incumbent, to find a better basin nearby
    SURROGATE = 8
    NOISE_TEST = 9
    ROLE_COUNT = 10

cdef enum:
    # The label of a refinement: where the point that it refines came from.
    FROM_SEARCH = 0
    FROM_OUTSIDE = 1  # x0 or a random sample, which may be far from any minimum

cdef enum:
    # The label of a surrogate search.
    RESTART = 0
    CONTINUATION = 1

cdef enum:
    # Which refinements of the incumbent are in question.
    ONLY_IF_INEXACT = 0    # none, unless a noise test calls for the surrogate search
    ANY_BUT_DESCENT = 1    # a descent has just failed there
    ANY_REFINEMENT = 2

# The names are public, in `result.searches`.
cdef dict ROLES = {
    "descent": DESCENT,
    "follow-up descent": FOLLOW_UP,
    "CMA-ES polish": POLISH,
    "coordinate search": COORDINATES,
    "CMA-ES": CMAES,
    "L-SHADE": LSHADE,
    "survey": SURVEY,
    "hop": HOP,
    "surrogate": SURROGATE,
    "noise test": NOISE_TEST,
}
# Added to the virtual time of a search that needs more evaluations than remain, so that
# it runs only if no other can.
cdef double SHORT_BUDGET_DELAY = 1e15
# With a supplied gradient, the shares of the searches that cannot use it are divided by
# this, and each begins a little later.
cdef double GRADIENT_ADVANTAGE = 6.0
# A descent whose cost matches the incumbent's to within its accuracy has joined it, once
# its steps gain this many times less than that accuracy.
cdef double JOIN_MARGIN = 10.0
# The σ of a polish about a point that came from outside.
cdef double OUTSIDE_POLISH_SIGMA = 1e-2
# A restart's σ is log-uniform between this fraction of `restart_sigma` and all of it, so
# that some restarts can settle in small basins.
cdef double LEAST_RESTART_FRACTION = 0.3
# After the first survey, σ is log-uniform within this factor of `survey_sigma`.
cdef double SURVEY_SIGMA_RANGE = 1.8
# Each survey is longer than the one before by this factor.
cdef double SURVEY_GROWTH = 1.25
# A survey holds its σ for at most this fraction of the remaining budget.
cdef double SURVEY_BUDGET_SHARE = 0.5
# The hops' σ grows by this factor when a hop falls back into the incumbent's basin.
cdef double HOP_GROWTH = 1.5
# It shrinks by this factor when a hop ends in a worse basin.
cdef double HOP_SHRINKAGE = 0.55
# It returns to its first value if it leaves this range.
cdef double LEAST_HOP_SIGMA = 1e-5, MOST_HOP_SIGMA = 0.3


cdef inline bint is_refinement(Py_ssize_t role) noexcept nogil:
    return role == FOLLOW_UP or role == POLISH or role == NOISE_TEST


cdef class Portfolio(Policy):
    cdef BudgetShares shares
    cdef DescentStarts starts
    cdef Evidence evidence
    cdef SurrogateRules surrogate
    cdef Py_ssize_t[::1] roles           # of each row
    cdef double[::1] least_budgets       # the evaluations per variable that each needs
    cdef Py_ssize_t row_for[ROLE_COUNT]  # the row with each role, or -1

    cdef Py_ssize_t is_sampler_ahead     # the incumbent did not come from a descent
    cdef double hop_sigma
    # The refinement that is to begin next.
    cdef double[::1] refined_point
    cdef Py_ssize_t refined_origin
    cdef Py_ssize_t allowed_refinements  # remembered while a noise test runs

    def __init__(self, rows, strategies, State state, Context context) -> None:
        cdef Py_ssize_t index
        Policy.__init__(self, rows, state, context)
        self.fills_idle_slots = True
        self.shares = BudgetShares(state.within("shares."), context, rows)
        self.evidence = Evidence(state, context, len(rows))
        self.starts = DescentStarts(state, context, strategies, self.evidence.symmetry)
        self.roles = state.index_scratch(len(rows))
        self.least_budgets = state.scratch(len(rows))
        for index in range(ROLE_COUNT):
            self.row_for[index] = -1
        for index, row in enumerate(rows):
            self.roles[index] = ROLES[row.name]
            self.least_budgets[index] = row.least_budget
            self.row_for[self.roles[index]] = index
        self.surrogate = SurrogateRules(
            state, context, self.row_for[SURROGATE] >= 0, self.row_for[NOISE_TEST] >= 0
        )
        state.count("is_sampler_ahead", &self.is_sampler_ahead, False, 0, 1)
        state.real("hop_sigma", &self.hop_sigma, context.tuning.hop_sigma)
        self.refined_point = state.row("refined.point", self.dim)
        state.count("refined.origin", &self.refined_origin, FROM_SEARCH, 0, FROM_OUTSIDE)
        state.count(
            "refined.allowed", &self.allowed_refinements, 0, 0, ANY_REFINEMENT
        )

    cdef Py_ssize_t choose(self) noexcept nogil:
        """The row with the least virtual time."""
        cdef double time, earliest = INFINITY
        cdef Py_ssize_t row, chosen = -1
        cdef bint do_descents_fail = (
            self.is_sampler_ahead
            or not self.evidence.is_smooth()
            or self.surrogate.is_inexact()
        )
        if self.surrogate.runs_alone():
            return self.row_for[SURROGATE]
        if self.is_confirming():
            return self.row_for[DESCENT]
        for row in range(self.shares.count):
            time = self.shares.virtual_time(row)
            if self.roles[row] == DESCENT:
                if self.context.awaits_starts:
                    continue
                if do_descents_fail:
                    time *= self.tuning.descent_penalty
                if self.surrogate.replaces_descents():
                    continue
            elif self.roles[row] == SURROGATE and not self.surrogate.may_restart():
                continue
            elif self.context.has_cheap_derivatives():
                time = (time + self.dim) * GRADIENT_ADVANTAGE
            if self.context.remaining / self.dim < self.least_budgets[row]:
                time += SHORT_BUDGET_DELAY
            if time < earliest:
                chosen, earliest = row, time
        return chosen

    cdef bint is_confirming(self) noexcept nogil:
        """While descents agree, more descents are the quickest way to end the run."""
        return (
            self.context.stops_when_done
            and self.row_for[DESCENT] >= 0
            and self.evidence.descents_agree()
        )

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = self.roles[search.row]
        if role == DESCENT:
            self.starts.write(search, launch, self.is_confirming())
        elif role == SURROGATE:
            self.launch_surrogate(search, launch)
        elif role == NOISE_TEST:
            self.surrogate.accuracy = BEING_TESTED
        if is_refinement(role):
            self.launch_refinement(search, launch)
        if role == POLISH or role == CMAES or role == SURVEY or role == HOP:
            self.launch_cmaes(search, launch)
        # A search's true charge is known only when it ends. Without an advance, one kind
        # would be chosen for every free worker until then.
        self.shares.charge(search.row, self.tuning.advance_charge * self.dim)
        self.shares.begin_turn(search.row)

    cdef void launch_refinement(self, Search search, Launch* launch) noexcept nogil:
        cdef bint is_from_outside = self.refined_origin == FROM_OUTSIDE
        copy_row(&search.starts[0, 0], &self.refined_point[0], self.dim)
        search.label = self.refined_origin
        launch.starts = 1
        launch.is_guess = is_from_outside
        launch.sigma = (
            OUTSIDE_POLISH_SIGMA if is_from_outside else self.tuning.polish_sigma
        )
        self.urgent_row = -1

    cdef void launch_surrogate(self, Search search, Launch* launch) noexcept nogil:
        cdef bint is_requested = self.urgent_row == search.row
        cdef bint is_first = self.shares.turns[search.row] == 0
        if is_requested or (is_first and not self.archive.is_minimum):
            search.label = CONTINUATION
            self.surrogate.is_leading = True
            continue_from_incumbent(search, launch)
        else:
            search.label = RESTART
            if self.archive.violation == 0:
                launch.cost_to_beat = self.archive.cost
        if is_requested:
            self.urgent_row = -1

    cdef void launch_cmaes(self, Search search, Launch* launch) noexcept nogil:
        cdef Py_ssize_t role = self.roles[search.row]
        cdef double turn = self.shares.turns[search.row]
        cdef double u = self.domain.stream.uniform()
        cdef bint starts_at_incumbent = role == HOP, needs_votes
        if self.archive.violation == 0:
            launch.cost_to_beat = self.archive.cost
        if role == CMAES and turn == 0:
            launch.sigma = self.tuning.first_sigma
            # In a parallel run, the spare workers search about the incumbent while a
            # descent improves it.
            if self.context.batch_size > 0 and self.archive.cost < INFINITY:
                starts_at_incumbent = True
                launch.sigma *= 0.5
            # The first run gives up only in favour of a converged minimum elsewhere.
            if starts_at_incumbent or not self.archive.is_minimum:
                launch.cost_to_beat = INFINITY
        elif role == CMAES:
            launch.sigma = self.tuning.restart_sigma * power(LEAST_RESTART_FRACTION, u)
            # A run that loses a race cannot vote. With constraints, the runs' augmented
            # Lagrangians differ, and cannot be compared.
            needs_votes = self.context.stops_when_done and self.evidence.support() > 0
            launch.is_racing = self.context.constraints == 0 and not needs_votes
        elif role == SURVEY:
            launch.sigma = self.tuning.survey_sigma
            if turn > 0:
                launch.sigma *= power(SURVEY_SIGMA_RANGE, 2.0 * u - 1.0)
            launch.survey_length = min(
                self.tuning.survey_length * self.dim * power(SURVEY_GROWTH, turn),
                SURVEY_BUDGET_SHARE * self.context.remaining,
            )
        elif role == HOP:
            launch.sigma = self.hop_sigma
        if role == SURVEY or role == HOP:
            launch.population_factor = self.tuning.large_population
        if starts_at_incumbent:
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
            launch.starts = 1

    cdef Reason review(self, Search search) noexcept nogil:
        """End a descent that nears a known minimum, or cannot reach the incumbent."""
        cdef Py_ssize_t role = self.roles[search.row]
        if role == SURROGATE:
            return OUT_OF_BUDGET if self.surrogate.should_give_way(search) else RUNNING
        if role != DESCENT and role != FOLLOW_UP:
            return RUNNING
        if self.surrogate.replaces_descents():
            return STALLED
        cdef Py_ssize_t starts = search.starts.shape[0] if role == DESCENT else 1
        if self.urgent_row < 0 and self.surrogate.should_test_during(search, starts):
            self.allowed_refinements = ONLY_IF_INEXACT
            self.request(NOISE_TEST, &search.best[0])
        cdef IterationSummary step = search.iteration_summary()
        if step.point == NULL:
            return RUNNING
        cdef Py_ssize_t known = self.archive.minimum_near(step.point)
        if known >= 0 and is_joining(
            step.merit - self.archive.minimum_costs[known], step.predicted_decrease
        ):
            return JOINED
        if self.archive.violation > 0:
            return RUNNING
        cdef double gap = step.merit - self.archive.cost
        cdef double decrease = max(step.predicted_decrease, step.last_decrease)
        if self.archive.is_minimum and max(fabs(gap), JOIN_MARGIN * decrease) < (
            search.accuracy
        ):
            return JOINED
        if self.roles[search.row] == DESCENT and self.starts.is_hop(search):
            return self.starts.hopping.review(step.merit, decrease)
        if is_out_of_reach(gap, step.window_decrease, self.tuning.abandon_windows):
            return ABANDONED
        cdef bint is_settling_higher = is_out_of_reach(
            gap, decrease, self.tuning.abandon_decrease_factor
        )
        if is_settling_higher and not self.wants_local_minimum(step.merit):
            return ABANDONED
        return RUNNING

    cdef bint wants_local_minimum(self, double cost) noexcept nogil:
        """Whether to converge on a higher minimum, so that the result can list it."""
        cdef double budget = (self.context.spent + self.context.remaining) / self.dim
        return (
            budget >= self.tuning.ample_budget
            and self.context.residuals == 0
            and self.archive.has_room_for(cost)
        )

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        cdef Py_ssize_t role = self.roles[summary.row]
        cdef double advance = self.tuning.advance_charge * self.dim
        cdef bint is_descent = role == DESCENT or role == FOLLOW_UP
        self.weigh_evidence(search, summary)
        self.shares.charge(summary.row, summary.evaluations - advance)
        if role == HOP:
            self.adapt_hop_sigma(summary)
        if summary.is_new_incumbent and not is_refinement(role):
            self.is_sampler_ahead = role != DESCENT
            self.surrogate.has_refined = False
        if role == SURROGATE:
            self.surrogate.evaluations += summary.evaluations
            if search.label == CONTINUATION:
                self.surrogate.is_leading = False
            if search.label == CONTINUATION or summary.is_lower:
                self.surrogate.has_refined = True
        elif role == NOISE_TEST:
            self.surrogate.accuracy = (
                INEXACT if (<NoiseTest>search).has_found_noise else EXACT
            )
        elif summary.is_lower and summary.reason == STALLED and is_descent:
            self.surrogate.on_stalled_descent()
        self.plan_refinement(search, summary)

    cdef void weigh_evidence(self, Search search, const Summary* summary) noexcept nogil:
        cdef Py_ssize_t role = self.roles[summary.row]
        cdef bint may_vote = not is_refinement(role)
        # With smooth constraints, every sampling search is finished by a follow-up
        # descent, which votes in its stead.
        if self.context.constraints > 0 and self.row_for[DESCENT] >= 0:
            if self.evidence.is_smooth():
                may_vote = role == DESCENT or role == FOLLOW_UP
        if summary.is_new_incumbent:
            self.evidence.on_new_incumbent()
        if role == DESCENT:
            self.evidence.add_descent(summary, self.starts.learn(search, summary))
        elif role == FOLLOW_UP:
            self.evidence.add_descent(summary, search.label == FROM_OUTSIDE)
        if may_vote and not summary.is_new_incumbent:
            self.evidence.add_vote(summary, role == DESCENT)
        self.is_done = self.evidence.is_conclusive()

    cdef void adapt_hop_sigma(self, const Summary* summary) noexcept nogil:
        if summary.is_repeat:
            self.hop_sigma *= HOP_GROWTH
        elif not summary.is_new_incumbent:
            self.hop_sigma *= HOP_SHRINKAGE
        if not LEAST_HOP_SIGMA < self.hop_sigma < MOST_HOP_SIGMA:
            self.hop_sigma = self.tuning.hop_sigma

    cdef void plan_refinement(
        self, Search search, const Summary* summary
    ) noexcept nogil:
        """Follow a sampling search with a descent, and a descent with a polish."""
        cdef Py_ssize_t role = self.roles[summary.row]
        cdef bint is_sampler = role != DESCENT and not is_refinement(role)
        cdef bint is_continuation = role == SURROGATE and search.label == CONTINUATION
        if role == NOISE_TEST:
            self.refine_incumbent(self.allowed_refinements)
        elif is_continuation or self.leaves_incumbent_unfinished(summary):
            self.refined_origin = FROM_SEARCH
            if role == FOLLOW_UP and search.label == FROM_OUTSIDE:
                self.refined_origin = FROM_OUTSIDE
            self.refine_incumbent(ANY_REFINEMENT if is_sampler else ANY_BUT_DESCENT)
        elif role == DESCENT and summary.is_lower and summary.reason != CONVERGED:
            self.refine_incumbent(ONLY_IF_INEXACT)
        elif is_sampler and self.context.constraints > 0 and self.urgent_row < 0:
            # A search that only ranks points seldom ends exactly on its constraints.
            self.refined_origin = FROM_SEARCH
            self.request(FOLLOW_UP, summary.point)

    cdef void refine_incumbent(self, Py_ssize_t allowed) noexcept nogil:
        """Ask for the first refinement that applies."""
        cdef const double* incumbent = &self.archive.point[0]
        cdef bint may_descend = allowed == ANY_REFINEMENT
        if self.surrogate.is_leading:  # it follows the best point by itself
            return
        if self.surrogate.should_refine(has_descent_failed=allowed == ANY_BUT_DESCENT):
            self.request(SURROGATE, incumbent)
        elif self.surrogate.should_test(has_descent_failed=not may_descend):
            self.allowed_refinements = allowed
            self.request(NOISE_TEST, incumbent)
        elif may_descend and self.request(FOLLOW_UP, incumbent):
            return
        elif allowed != ONLY_IF_INEXACT and self.may_polish():
            self.request(POLISH, incumbent)

    cdef bint may_polish(self) noexcept nogil:
        """On an inexact cost, a narrow CMA-ES waits until a wide one has had a turn.

        A surrogate search may have stalled among ripples, far from any good minimum.
        """
        cdef Py_ssize_t row = self.row_for[CMAES]
        if self.surrogate.is_inexact() and row >= 0 and self.shares.turns[row] == 0:
            return False
        return not self.surrogate.replaces_polish()

    cdef bint leaves_incumbent_unfinished(self, const Summary* summary) noexcept nogil:
        """Whether a search ended at the incumbent, near a minimum but not converged."""
        cdef Py_ssize_t role = self.roles[summary.row]
        if self.archive.is_minimum or role == POLISH:
            return False
        if role == FOLLOW_UP and summary.cost == self.archive.cost:
            return True
        if not summary.is_lower:
            return False
        if role == DESCENT:  # one that stalls on a rough cost is nowhere near a minimum
            return self.evidence.converged > 0 and self.evidence.is_smooth()
        if role == COORDINATES:  # one that found no separability has only a few samples
            return summary.reason != ABANDONED
        return True

    cdef void on_external_incumbent(self) noexcept nogil:
        self.evidence.on_new_incumbent()
        self.is_done = self.surrogate.has_refined = False
        self.refined_origin = FROM_OUTSIDE
        if self.archive.cost < INFINITY:
            self.refine_incumbent(ANY_REFINEMENT)

    cdef bint request(self, Py_ssize_t role, const double* point) noexcept nogil:
        """Ask for a refinement of the point next, unless it is unlikely to help."""
        cdef bint may_help = True
        if role == POLISH:
            may_help = self.archive.violation == 0
        elif role == FOLLOW_UP:
            may_help = self.evidence.is_smooth() and not self.surrogate.is_inexact()
        if self.row_for[role] < 0 or not may_help:
            return False
        self.urgent_row = self.row_for[role]
        copy_row(&self.refined_point[0], point, self.dim)
        return True
