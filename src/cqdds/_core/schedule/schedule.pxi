"""The default method as the driver sees it: it interleaves the points of its searches.

The active searches wait in a queue, urgent ones first and then the oldest. When the
driver wants a point, `issue` takes it from the first of these sources that has one:

1. the rows of x0;
2. the unboundedness test;
3. the current batch of an active search;
4. a new search, which the policy chooses;
5. a random sample, so that no worker is left idle.

Each point carries a ticket that names its source, so results may return in any order.
When a search has all the results of its batch, it learns from them, and the policy
reviews it. When it ends, its summary is compared with the incumbent and enters the
archive. Only this class writes to the archive and the context, which all the others read.
"""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memset

from cqdds._core.base cimport State
from cqdds._core.engine cimport (
    EXTERNAL,
    FINISHED,
    FIRST_START,
    GOING_ON,
    NO_MINIMUM,
    NO_POINT_LEFT,
    Method,
    is_better,
)
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row, largest_gap
from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    JOINED,
    MOST_SEARCHES,
    OUT_OF_BUDGET,
    RUNNING,
    Archive,
    Context,
    Domain,
    History,
    Policy,
    Search,
    UserDerivatives,
)

import numpy as np

cdef enum:
    # The ticket of a search's point is slot + MOST_SEARCHES * (index in the batch). Row i
    # of x0 has the ticket FIRST_START - i. The other two sources have these.
    RANDOM_SAMPLE = -1
    UNBOUNDEDNESS_TEST = -(1 << 30)

cdef enum:
    # The phases of a run.
    SEARCHING = 0
    CLOSING = 1  # a stopping rule is met, and the policy's final search runs alone
    CLOSED = 2   # that search has ended

# A cost counts as zero if it is below this fraction of the search's total decrease, or of
# 1 if that decrease is larger.
cdef double ZERO_COST = 1e-18
# Points that are cached or infeasible need no evaluation. After this many in a row, a
# random sample is evaluated, so that the run always advances.
cdef Py_ssize_t MOST_UNEVALUATED = 100
# Such an infeasible point gets this multiple of its excess as its violation, which ranks
# it behind every point that has a cost.
cdef double UNEVALUATED_PENALTY = 1e200
# Until derivatives show the scale of an equality constraint, its tolerance is this
# fraction of its largest residual among the run's first points.
cdef double FIRST_TOLERANCE = 1e-10
# The number of those first points.
cdef Py_ssize_t FIRST_POINTS = 8
# The upper limit of that tolerance.
cdef double LOOSEST_TOLERANCE = 1e-8
# With only a time limit, searches plan for this many further evaluations for each
# variable, or for as many as the run has had if that is more.
cdef double PLANNING_HORIZON = 1e4
# A point that the user moves by less than this (`Domain.distance`) still serves for a
# finite difference.
cdef double HARMLESS_MOVE = 1e-11
# A random sample is drawn up to this many times to find a new and allowed point.
cdef Py_ssize_t SAMPLE_ATTEMPTS = 20
# It is drawn near the best point with this probability, and otherwise anywhere.
cdef double NEARBY_PROBABILITY = 0.7
# The size of that perturbation (see `Domain.near`), which grows with each attempt.
cdef double NEARBY_DECADES = 0.1


@cython.final
cdef class Schedule(Method):
    cdef readonly Context context
    cdef Domain domain
    cdef Archive archive
    cdef readonly Policy policy
    cdef SearchPool pool
    # The pool's searches. A local variable of an extension type would need the GIL, so
    # the methods below hold them as pointers and cast them at each use.
    cdef PyObject** slots
    cdef SearchLog log
    cdef UnboundednessTest unboundedness  # None if the cost must be bounded, or is noisy
    cdef EvaluationCache cache            # None without integers, and under noise

    cdef double maxfev, maxiter
    cdef double iteration_length  # the evaluations that count as one iteration
    cdef bint is_noisy, has_linear_rows

    cdef Py_ssize_t[::1] queue     # the slots of the active searches
    cdef Py_ssize_t active         # how many there are
    cdef Py_ssize_t phase
    cdef Py_ssize_t starts_issued  # the rows of x0 that have been handed out
    cdef Py_ssize_t observed       # the results received
    cdef Py_ssize_t pending        # the points that are being evaluated
    cdef Py_ssize_t most_pending   # the most at one time, which estimates the workers
    # Evaluations that belong to no search. The log adds them to the next search's.
    cdef Py_ssize_t unlogged

    def __init__(self, task, settings, new_policy, State state) -> None:
        mode = task.mode
        capacity = mode.batch or max(task.population_limit, len(task.starts))
        Method.__init__(self, task, state, 1 if mode.asynchronous else capacity)
        self.observes = True
        self.is_noisy, self.has_linear_rows = mode.noisy, task.has_linear_rows
        self.tickets = state.adopt(
            "batch.tickets", np.zeros(self.points.shape[0], np.intp), None, None
        )
        self.context = Context(state, task, settings, self.stream)
        self.domain, self.archive = self.context.domain, self.context.archive
        self.policy = new_policy(state, self.context)
        self.reserve = self.policy.reserve
        self.pool = SearchPool(state, self.context, self.policy.rows)
        self.slots = self.pool.slots
        self.log = SearchLog(state)

        may_be_unbounded = self.domain.has_uninformative_bounds and not task.has_residuals
        if may_be_unbounded and not self.is_noisy:
            self.unboundedness = UnboundednessTest(state, self.domain)
        self.maxfev = task.budget.maxfev or INFINITY
        self.maxiter = task.budget.maxiter or INFINITY
        self.iteration_length = settings._ITERATION_LENGTH * self.dim

        self.queue = state.index_row("queue", MOST_SEARCHES, MOST_SEARCHES)
        state.count("active", &self.active, 0, 0, MOST_SEARCHES)
        state.count("phase", &self.phase, SEARCHING, SEARCHING, CLOSED)
        state.count("starts_issued", &self.starts_issued, 0, 0, len(task.starts))
        state.count("observed", &self.observed, 0)
        state.count("pending", &self.pending, 0)
        state.count("most_pending", &self.most_pending, 0)
        state.count("unlogged", &self.unlogged, 0)

    def bind(self, residuals, constraints, equalities) -> None:
        Method.bind(self, residuals, constraints, equalities)
        self.context.residuals = residuals
        self.context.constraints, self.context.equalities = constraints, equalities
        self.archive.tolerances = self.state.row("archive.tolerances", equalities + 1)
        if self.domain.has_integers and not self.is_noisy:
            self.cache = EvaluationCache(self.state, self.domain, constraints)
            if self.cache.is_exhausted():
                raise ValueError("no point of whole numbers meets the linear constraints")
        if self.may_have_derivatives:
            self.context.supplied = UserDerivatives(
                self.state, self.is_supplied, residuals
            )
        capacity = self.policy.history_capacity()
        if capacity > 0:
            self.context.history = History(self.state, capacity, self.dim, constraints)
        self.policy.bind()

    # Saving and restoring.

    def parts(self) -> list:
        cache_slots = 0 if self.cache is None else len(self.cache.keys)
        return [cache_slots, len(self.log.entries), *self.pool.kinds]

    def rebuild(self, parts) -> None:
        cache_slots, log_entries, *kinds = parts
        self.log.resize(log_entries)
        if self.cache is not None:
            self.cache.resize(cache_slots)
        for kind in kinds:
            is_known = self.is_bound and 0 <= kind < len(self.pool.classes)
            if not (is_known and self.pool.create(kind)):
                raise ValueError("a search cannot be rebuilt")

    def resume(self) -> None:
        cdef Search search
        queue = np.asarray(self.queue)[:self.active]
        if queue.max(initial=self.policy.kept_slot) >= self.pool.count:
            raise ValueError("a search under way is missing")
        for search in self.pool.searches:
            if search.row >= len(self.pool.classes):
                raise ValueError("a search has no row")
        # A run that ended by itself goes on if it has now been given a budget.
        if self.ending == FINISHED and not self.context.stops_when_done:
            self.ending = GOING_ON

    # What the result reports.

    def minima(self, point):
        return self.archive.others_than(point)

    def runaway(self):
        """A variable that is far out at the best point, unless that is a minimum."""
        is_minimum = self.archive.is_minimum and self.archive.cost <= self.best_cost
        if self.unboundedness is None or (is_minimum and self.ending != NO_MINIMUM):
            return None
        return self.unboundedness.far_variable(self.best)

    def searches(self) -> list:
        cdef Search search
        reason = DIVERGED if self.ending == NO_MINIMUM else OUT_OF_BUDGET
        unfinished = []
        for position in range(self.active):
            search = self.pool.searches[self.queue[position]]
            unfinished.append((search.row, search.paid, search.best_cost, reason))
        return self.log.lines([row.name for row in self.policy.rows], unfinished)

    def answer(self, double cost, double violation):
        """The result of the search that the policy has kept.

        It is None if the run's best point, which has this cost and violation, has since
        made that result obsolete.
        """
        is_stale = self.phase != CLOSED and self.policy.final_row(cost, violation) >= 0
        if self.policy.kept_slot < 0 or is_stale:
            return None
        return self.pool.searches[self.policy.kept_slot].result()

    # Handing out points.

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Write a batch of the size that the user set, or else one search's batch."""
        cdef bint has_fixed_size = self.context.batch_size > 0
        cdef Py_ssize_t rows = 0, most_rows = self.points.shape[0]
        if has_fixed_size:
            most_rows = self.context.batch_size
        self.begin_urgent_search()
        while rows < most_rows and self.issue(rows, has_fixed_size or rows == 0):
            rows += 1
        if rows == 0:  # only a damaged state has no point and no reason to stop
            self.domain.draw(&self.points[0, 0], &self.archive.point[0])
            self.set_ticket(0, RANDOM_SAMPLE)
            rows = 1
        return rows

    cdef bint propose_one(self) noexcept nogil:
        self.context.batch_size = max(self.context.batch_size, self.most_pending)
        self.begin_urgent_search()
        return self.issue(0, True)

    cdef void begin_urgent_search(self) noexcept nogil:
        """An urgent search does not wait until the active ones run out of points."""
        if self.active == 0 or self.phase != SEARCHING:
            return
        if self.context.batch_size > 0:
            self.update_budget()
            self.adopt_external_best()
        if self.policy.urgent_row >= 0:
            self.begin(self.policy.urgent_row, True)

    cdef bint issue(self, Py_ssize_t row, bint may_begin) noexcept nogil:
        """Write the next point into a row of the batch, or return False if there is none.

        Only if `may_begin` can it come from a new search or be a random sample.
        """
        cdef double* x = &self.points[row, 0]
        cdef Py_ssize_t slot, index, _
        cdef bint is_only_reserve_left = (
            self.reserve > 0
            and self.evaluations + self.pending >= self.maxfev - self.reserve
        )
        if self.phase == SEARCHING and is_only_reserve_left:
            return False
        if self.phase == SEARCHING and self.starts_issued < self.starts.shape[0]:
            index = self.starts_issued
            self.starts_issued += 1
            copy_row(x, &self.starts[index, 0], self.dim)
            return self.send(row, FIRST_START - index)
        if self.unboundedness is not None and self.unboundedness.write(&self.best[0], x):
            return self.send(row, UNBOUNDEDNESS_TEST)
        for _ in range(MOST_UNEVALUATED):
            slot = self.first_ready()
            if slot < 0:
                if not may_begin or self.phase != SEARCHING:
                    return False
                slot = self.begin_next()
            if slot < 0:
                if self.pending > 0 and not self.policy.fills_idle_slots:
                    return False
                break
            index = (<Search>self.slots[slot]).issued
            if self.take_point(<Search>self.slots[slot], x):
                return self.send(row, slot + MOST_SEARCHES * index)
            self.advance_searches()
        if may_begin and self.draw_random_sample(x):
            return self.send(row, RANDOM_SAMPLE)
        return False

    cdef bint send(self, Py_ssize_t row, Py_ssize_t ticket) noexcept nogil:
        """Record that a row's point is now pending. It always returns True."""
        self.set_ticket(row, ticket)
        self.pending += 1
        self.most_pending = max(self.most_pending, self.pending)
        if self.cache is not None:
            self.cache.add(self.cache.key_of(&self.points[row, 0]))
        return True

    cdef void set_ticket(self, Py_ssize_t row, Py_ssize_t ticket) noexcept nogil:
        """Name a row's source, and flag the row if that wants the user's derivatives."""
        cdef PyObject* search
        self.tickets[row] = ticket
        if self.may_have_derivatives:
            search = self.owner(ticket)
            self.wants_derivatives[row] = search != NULL and (
                (<Search>search).wants_derivatives(ticket // MOST_SEARCHES)
            )

    cdef Py_ssize_t first_ready(self) noexcept nogil:
        """The slot of the first active search that has a point to hand out, or -1."""
        cdef Py_ssize_t position, eligible = self.active
        cdef PyObject* search
        if self.phase != SEARCHING:  # only the final search, at the head, may run
            eligible = min(self.active, 1)
        for position in range(eligible):
            search = self.slots[self.queue[position]]
            if (<Search>search).issued == (<Search>search).count:
                continue
            if not (<Search>search).is_incremental or (<Search>search).can_write():
                return self.queue[position]
        return -1

    cdef bint take_point(self, Search search, double* x) noexcept nogil:
        """Write a search's next point, and return whether it needs an evaluation.

        If it does not, the search gets its result here, or when an equal point's arrives.
        """
        cdef Py_ssize_t index = search.issued
        if search.is_incremental:
            self.update_budget()
        search.write(index, x)
        search.issued += 1
        cdef double excess = self.domain.repair(x)
        if excess != 0:
            self.deliver(search, index, x, INFINITY, UNEVALUATED_PENALTY * excess, NULL)
            return False
        # The cache holds no residuals and no derivatives.
        if self.cache is None or search.needs_residuals:
            return True
        if search.wants_derivatives(index):
            return True
        cdef uint64_t key = self.cache.key_of(x)
        cdef const double* entry = self.cache.find(key)
        if entry == NULL:
            return True
        if is_awaited(entry):
            search.awaited[index] = key
            return False
        copy_row(
            &self.outcome[self.residuals], entry + CACHED_CONSTRAINTS, self.constraints
        )
        self.deliver(
            search, index, x, entry[CACHED_COST], entry[CACHED_VIOLATION],
            &self.outcome[0],
        )
        return False

    cdef bint draw_random_sample(self, double* x) noexcept nogil:
        """Write a point that has not been evaluated, or return False if none is left."""
        cdef Py_ssize_t attempt, j
        cdef const double* unseen
        cdef bint has_best = self.best_cost < INFINITY
        # Few random integer points satisfy linear constraints, so the first half of the
        # attempts step from the best point to an allowed neighbour.
        cdef bint tries_neighbours = (
            has_best
            and self.domain.polytope is not None
            and self.domain.polytope.grid is not None
        )
        for attempt in range(SAMPLE_ATTEMPTS):
            if tries_neighbours and 2 * attempt < SAMPLE_ATTEMPTS:
                copy_row(x, &self.best[0], self.dim)
                self.domain.polytope.grid.step(x, self.stream)
            elif has_best and self.stream.uniform() < NEARBY_PROBABILITY:
                for j in range(self.dim):
                    x[j] = self.domain.near(
                        j, self.best[j], NEARBY_DECADES * (1 + attempt)
                    )
            else:
                self.domain.draw(x, &self.archive.point[0])
            if self.domain.repair(x) == 0 and (
                self.cache is None or not self.cache.holds(x)
            ):
                return True
        if self.cache is None:
            return True
        unseen = self.cache.unseen()
        if unseen != NULL:
            copy_row(x, unseen, self.dim)
        return not self.cache.is_exhausted()

    # Receiving results.

    cdef inline PyObject* owner(self, Py_ssize_t ticket) noexcept nogil:
        """The search that a ticket names, or NULL. A saved ticket may be damaged."""
        if ticket < 0 or ticket % MOST_SEARCHES >= self.pool.count:
            return NULL
        cdef PyObject* search = self.slots[ticket % MOST_SEARCHES]
        return search if ticket // MOST_SEARCHES < (<Search>search).count else NULL

    cdef void calibrate(self, Py_ssize_t row) noexcept nogil:
        """Write the equalities' tolerances: the owner's if it has any, or the archive's.

        A negative row stands for a result that is only appraised, and not recorded.
        """
        cdef PyObject* search = NULL if row < 0 else self.owner(self.tickets[row])
        cdef bint is_first_point = row >= 0 and self.observed < FIRST_POINTS
        cdef double residual
        cdef Py_ssize_t i
        if self.equalities == 0:
            return
        if search != NULL and (<Search>search).calibrate(
            &self.points[row, 0], &self.tolerances[0]
        ):
            return
        for i in range(self.equalities):
            residual = fabs(self.outcome[self.residuals + i])
            if is_first_point and residual < INFINITY:
                self.archive.tolerances[i] = max(
                    self.archive.tolerances[i], FIRST_TOLERANCE * residual
                )
            self.tolerances[i] = min(LOOSEST_TOLERANCE, self.archive.tolerances[i])

    cdef void observe(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t ticket = self.tickets[row], start = FIRST_START - ticket
        cdef PyObject* search = self.owner(ticket)
        cdef const double* x = &self.points[row, 0]
        cdef const double* outcome = &self.outcome[0] if self.is_bound else NULL
        if ticket != EXTERNAL:
            self.pending = max(0, self.pending - 1)
            self.observed += 1
        if self.context.history is not None:
            self.context.history.add(
                x, self.costs[row], self.violations[row], outcome + self.residuals,
                is_given=ticket == EXTERNAL or 0 <= start < self.starts.shape[0],
            )
        if self.was_moved and self.domain.distance(x, self.moved_from) > HARMLESS_MOVE:
            self.context.are_points_rounded = True
        if search == NULL:
            self.unlogged += 1
        else:
            (<Search>search).paid = (<Search>search).paid + 1
            self.show_derivatives(self.has_derivatives)
            self.deliver(
                <Search>search, ticket // MOST_SEARCHES, x, self.costs[row],
                self.violations[row], outcome,
            )
            self.show_derivatives(False)
            self.take_estimate(<Search>search)
        if ticket == UNBOUNDEDNESS_TEST and self.unboundedness is not None:
            self.unboundedness.observe(self.is_best_point(x))
        if 0 <= start < self.starts.shape[0]:
            self.context.start_costs[start] = self.costs[row]
        if self.cache is not None:
            self.cache_result(row, x)
            # The point that was proposed will get no other result.
            if self.was_moved:
                self.cache_result(row, self.moved_from)

    cdef inline void show_derivatives(self, bint is_shown) noexcept nogil:
        if self.context.supplied is not None:
            self.context.supplied.latest = &self.derivatives[0, 0] if is_shown else NULL
            if is_shown:
                self.context.supplied.epsilon = self.derivative_epsilon

    cdef inline bint is_best_point(self, const double* x) noexcept nogil:
        return largest_gap(&self.best[0], x, self.dim) == 0

    cdef inline void take_estimate(self, Search search) noexcept nogil:
        """Pass on to the driver any estimate of the mean that a noisy search has made."""
        self.estimate, self.estimate_error = search.estimate, search.estimate_error
        search.estimate = NAN

    cdef void cache_result(self, Py_ssize_t row, const double* x) noexcept nogil:
        """Store a row's result under x, and deliver it to the searches that await x."""
        cdef uint64_t key = self.cache.key_of(x)
        cdef double cost = self.costs[row], violation = self.violations[row]
        cdef Py_ssize_t position, index
        cdef PyObject* search
        if not self.cache.store(key, cost, violation, &self.outcome[self.residuals]):
            return
        for position in range(self.active):
            search = self.slots[self.queue[position]]
            for index in range((<Search>search).issued):
                if (<Search>search).awaited[index] == key:
                    (<Search>search).awaited[index] = 0
                    self.deliver(
                        <Search>search, index, &self.points[row, 0], cost, violation,
                        &self.outcome[0],
                    )

    cdef inline void deliver(
        self, Search search, Py_ssize_t index, const double* x, double cost,
        double violation, const double* outcome,
    ) noexcept nogil:
        """Give a search the result of one point of its batch."""
        search.costs[index], search.violations[index] = cost, violation
        search.received = min(search.received + 1, search.count)
        if search.first_cost == INFINITY:
            search.first_cost = cost
        if search.spent == 0 or is_better(
            cost, violation, search.best_cost, search.best_violation
        ):
            copy_row(&search.best[0], x, self.dim)
            search.best_cost, search.best_violation = cost, violation
            search.has_improved = True
        search.spent += 1
        search.observe(index, x, outcome)

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        """Advance the searches, and decide whether the run ends by itself."""
        if self.evaluations >= self.iteration_length * (self.iteration + 1):
            self.iteration += 1
        self.advance_searches()
        if self.context.supplied is not None:
            self.wrong_derivative = self.context.supplied.wrong_row
        if self.unboundedness is not None and self.best_violation == 0:
            if self.domain.has_run_off(&self.best[0]):
                self.ending = NO_MINIMUM
            elif self.policy.fills_idle_slots:  # a single descent is not interrupted
                self.unboundedness.consider(&self.best[0], False)
        cdef bint is_testing_unboundedness = (
            self.unboundedness is not None and self.unboundedness.is_running()
        )
        if self.policy.is_done and self.context.stops_when_done:
            if self.ending == GOING_ON and not is_testing_unboundedness:
                self.ending = FINISHED
        if self.cache is not None and self.cache.awaited == 0:
            if self.cache.is_exhausted():
                self.ending = NO_POINT_LEFT

    cdef void advance_searches(self) noexcept nogil:
        """Let each search with a complete batch learn, and drop those that end."""
        cdef Py_ssize_t position, slot, still_active = 0
        cdef Reason reason
        cdef PyObject* search
        cdef bint is_final_search
        for position in range(self.active):
            slot = self.queue[position]
            search = self.slots[slot]
            reason = RUNNING
            if self.is_batch_complete(<Search>search):
                self.update_budget()
                reason = (<Search>search).learn()
                if reason == RUNNING and self.phase == SEARCHING:
                    reason = self.policy.review(<Search>search)
                if reason == RUNNING:
                    self.next_batch(<Search>search)
            if reason == RUNNING:
                self.queue[still_active] = slot
                still_active += 1
                continue
            self.finish(<Search>search, slot, reason)
            is_final_search = self.phase == CLOSING and position == 0
            if is_final_search:
                self.phase = CLOSED
        self.active = still_active

    cdef inline bint is_batch_complete(self, Search search) noexcept nogil:
        if search.is_incremental and search.received == search.issued:
            return search.issued > 0 or not search.can_write()
        return search.received == search.count

    cdef void next_batch(self, Search search) noexcept nogil:
        search.issued = search.received = 0
        search.has_improved = False
        search.count = max(1, min(search.propose(), search.capacity))

    cdef void update_budget(self) noexcept nogil:
        """Tell the context how many evaluations are spent, and how many to plan for."""
        cdef double spent = self.evaluations + self.pending
        cdef double remaining = self.maxfev - spent, into_iteration
        if self.phase == SEARCHING:
            # A large batch can run ahead of the count of iterations.
            into_iteration = clamp(
                spent - self.iteration * self.iteration_length, 0,
                self.iteration_length - 1,
            )
            remaining = min(
                remaining - self.reserve,
                (self.maxiter - self.iteration) * self.iteration_length - into_iteration,
            )
        if not remaining < INFINITY:
            remaining = max(PLANNING_HORIZON * self.dim, spent)
        self.context.spent = spent
        self.context.remaining = max(0.0, remaining)
        self.context.awaits_starts = self.observed < self.starts.shape[0]

    # Ending searches.

    cdef void finish(self, Search search, Py_ssize_t slot, Reason reason) noexcept nogil:
        """Enter a search's summary in the archive and the log, and tell the policy."""
        cdef Summary summary = search.summary(reason)
        cdef bint is_feasible = summary.violation == 0
        self.compare_with_incumbent(&summary)
        if summary.is_lower:
            self.archive.set_incumbent(summary.point, summary.cost, summary.violation)
        if summary.is_new_incumbent:
            self.archive.is_minimum = False
            search.calibrate(summary.point, &self.archive.tolerances[0])
        if reason == CONVERGED and is_feasible:
            if summary.is_repeat or summary.is_new_incumbent:
                self.archive.is_minimum = True
            self.archive.add_minimum(summary.point, summary.cost)
        self.log.add(search.row, search.paid + self.unlogged, summary.cost, reason)
        self.unlogged = 0
        self.policy.on_search_end(search, slot, &summary)
        if self.unboundedness is not None and summary.is_new_incumbent and is_feasible:
            self.unboundedness.consider(&self.best[0], True)

    cdef void compare_with_incumbent(self, Summary* summary) noexcept nogil:
        """Fill in the summary's four flags."""
        cdef const double* point = summary.point
        cdef double cost = summary.cost, violation = summary.violation, zero, gap
        cdef bint is_at_minimum = summary.reason == CONVERGED
        cdef Py_ssize_t joined = -1
        summary.is_lower = is_better(
            cost, violation, self.archive.cost, self.archive.violation
        )
        # A search that was approaching a known minimum is judged by that minimum.
        if summary.reason == JOINED:
            joined = self.archive.minimum_near(point)
        if joined >= 0:
            point = &self.archive.minima[joined, 0]
            cost, violation = self.archive.minimum_costs[joined], 0.0
            is_at_minimum = True
        # If it names no minimum in the archive, it was approaching the incumbent.
        cdef bint has_joined_incumbent = summary.reason == JOINED and joined < 0
        summary.is_repeat = (
            has_joined_incumbent or self.archive.is_repeated_by(point, cost, violation)
        )
        if is_at_minimum and violation == 0:
            gap = fabs(cost - self.archive.cost)
            if self.archive.is_minimum and gap < summary.accuracy:
                summary.is_repeat = True
            zero = ZERO_COST * min(1.0, summary.first_cost - cost)
            summary.is_zero = fabs(cost) < zero
            if self.archive.violation == 0 and gap < zero:
                summary.is_repeat = True
        summary.is_new_incumbent = summary.is_lower and not summary.is_repeat

    # Beginning searches.

    cdef void adopt_external_best(self) noexcept nogil:
        """Make the run's best point the incumbent, if no active search found it.

        It is then a row of x0, a random sample or a point of the unboundedness test.
        """
        cdef Py_ssize_t position
        cdef bint awaits_starts = self.observed < self.starts.shape[0]
        if awaits_starts or not is_better(
            self.best_cost, self.best_violation, self.archive.cost, self.archive.violation
        ):
            return
        for position in range(self.active):
            if (<Search>self.slots[self.queue[position]]).best_cost == self.best_cost:
                return
        self.make_best_the_incumbent()
        self.archive.is_minimum = False
        self.policy.on_external_incumbent()

    cdef void make_best_the_incumbent(self) noexcept nogil:
        self.archive.set_incumbent(&self.best[0], self.best_cost, self.best_violation)

    cdef Py_ssize_t begin_next(self) noexcept nogil:
        """Begin the search that the policy wants, and return its slot or -1."""
        # Searches cannot be created until the size of an outcome is known.
        if not self.is_bound:
            return -1
        self.update_budget()
        self.adopt_external_best()
        if self.policy.urgent_row >= 0:
            return self.begin(self.policy.urgent_row, True)
        return self.begin(self.policy.choose(), False)

    cdef bint winds_up(self, bint must_stop) noexcept nogil:
        """When a stopping rule is met, begin the policy's final search if it has one."""
        cdef Py_ssize_t row
        if not must_stop:
            self.phase = SEARCHING
        elif self.phase == SEARCHING and self.is_bound:
            row = self.policy.final_row(self.best_cost, self.best_violation)
            if row >= 0:
                self.make_best_the_incumbent()
            self.phase = CLOSING  # which lets the search plan with the reserve
            if self.begin(row, True) < 0:
                self.phase = SEARCHING
        return self.phase == CLOSING

    cdef Py_ssize_t begin(self, Py_ssize_t row, bint is_urgent) noexcept nogil:
        """Begin a search of the table's row. Return its slot, or -1 if none can begin."""
        cdef Py_ssize_t position = self.active
        cdef Py_ssize_t slot = -1 if row < 0 else self.idle_slot(row)
        if slot < 0:
            return -1
        while is_urgent and position > 0:
            self.queue[position] = self.queue[position - 1]
            position -= 1
        self.queue[position] = slot
        self.active += 1
        self.update_budget()
        self.launch(<Search>self.slots[slot], row)
        return slot

    cdef Py_ssize_t idle_slot(self, Py_ssize_t row) noexcept nogil:
        """The slot of an unused search of the row's kind, created if need be, or -1."""
        cdef Py_ssize_t slot
        for slot in range(self.pool.count):
            if self.pool.kind_of_slot[slot] != self.pool.kind_of_row[row]:
                continue
            if slot != self.policy.kept_slot and not self.is_active(slot):
                return slot
        with gil:
            return self.pool.count - 1 if self.pool.create_in_loop(row) else -1

    cdef bint is_active(self, Py_ssize_t slot) noexcept nogil:
        cdef Py_ssize_t position
        for position in range(self.active):
            if self.queue[position] == slot:
                return True
        return False

    cdef void launch(self, Search search, Py_ssize_t row) noexcept nogil:
        """Reset a search, let the policy say how it begins, and plan its first batch."""
        cdef Launch launch
        memset(&launch, 0, sizeof(Launch))
        launch.cost_to_beat = INFINITY
        search.row = row
        search.spent = search.iteration = 0
        search.accuracy = 0.0
        search.best_cost = search.best_violation = search.first_cost = INFINITY
        search.paid = self.unlogged
        self.unlogged = 0
        self.policy.start_search(search, &launch)
        # A search that starts at the run's best point need not evaluate it again. But a
        # row of x0 that breaks linear constraints will be moved before it is used.
        cdef bint is_start_known = (
            launch.starts == 1
            and self.best_cost < INFINITY
            and (self.best_violation == 0 or not self.has_linear_rows)
            and self.is_best_point(&search.starts[0, 0])
        )
        if is_start_known:
            launch.outcome = &self.best_outcome[0]
            launch.cost, launch.violation = self.best_cost, self.best_violation
        if search.is_incremental:
            self.restore_best_to_history()
        search.begin(&launch)
        self.next_batch(search)

    cdef void restore_best_to_history(self) noexcept nogil:
        """Enter the run's best point again, if it may have been overwritten."""
        if self.context.history.added > self.context.history.capacity:
            if not (self.context.history.is_in_use or self.is_noisy):
                self.context.history.add(
                    &self.best[0], self.best_cost, self.best_violation,
                    &self.best_outcome[self.residuals], is_given=True,
                )
