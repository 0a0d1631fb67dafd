"""The adaptive method: which searches are under way, and whose points go out next.

Searches under way fill the free places, urgent ones first and then the oldest. If they
have no point to give, the policy names another to begin. Only this class writes to the
archive and the context, which they all read.
"""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memset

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
    Log,
    EvaluationCache,
    Policy,
    Pool,
    UnboundednessTest,
    Search,
)
from cqdds._core.base cimport State
from cqdds._core.engine cimport (
    FINISHED,
    FIRST_START,
    GOING_ON,
    NO_MINIMUM,
    NO_POINT_LEFT,
    Method,
    is_better,
)
from cqdds._core.inline.rows cimport copy_row, largest_gap

import numpy as np

cdef enum:
    # A ticket is a search's number plus MOST_SEARCHES times the point's place, or this
    # for a point that belongs to no search.
    STRAY = -1
    # The ray's, which is below that of any row of x0.
    RAY = -(1 << 30)

cdef enum:
    # Once a stop rule is met, the policy's last search runs alone.
    OPEN = 0
    CLOSING = 1
    CLOSED = 2

# Relative to what a search gained, smaller costs are zero but for rounding.
cdef double ZERO_COST = 1e-18
# After this many points in a row that were known or forbidden, a new one is forced.
cdef Py_ssize_t MOST_FREE_ANSWERS = 100
# Until derivatives show an equality's units, it must hold within this share of the
# largest miss of the first points, and within the absolute limit.
cdef double FIRST_TOLERANCE = 1e-10
cdef double LOOSEST_TOLERANCE = 1e-8
cdef Py_ssize_t FIRST_POINTS = 8


@cython.final
cdef class Schedule(Method):
    cdef readonly Context context
    cdef Domain domain
    cdef Archive archive
    cdef readonly Policy policy
    cdef Pool pool
    cdef PyObject** slots  # the pool's
    cdef Log log
    cdef UnboundednessTest ray           # None if the cost is sure to have a floor, and under noise
    cdef EvaluationCache memo         # None without integers, and under noise

    cdef double maxfev, maxiter, iteration_length
    cdef bint is_noisy, has_linear_rows

    cdef Py_ssize_t[::1] queue  # the searches under way
    cdef Py_ssize_t under_way, phase
    cdef Py_ssize_t starts_issued, observed, pending, most_pending
    cdef Py_ssize_t unclaimed   # evaluations of x0 and of strays, not yet in the log

    def __init__(self, task, settings, new_policy, State state) -> None:
        mode = task.mode
        capacity = mode.batch or max(task.population_limit, len(task.starts))
        Method.__init__(self, task, state, 1 if mode.asynchronous else capacity)
        self.observes, self.is_noisy = True, mode.noisy
        self.has_linear_rows = task.has_linear_rows
        self.tickets = state.adopt(
            "batch.tickets", np.zeros(self.points.shape[0], np.intp), None, None
        )
        self.context = Context(state, task, settings, self.stream)
        self.domain, self.archive = self.context.domain, self.context.archive
        self.policy = new_policy(state, self.context)
        self.reserve = self.policy.reserve
        self.pool = Pool(state, self.context, self.policy.rows)
        self.slots, self.log = self.pool.slots, Log(state)

        if self.domain.has_uninformative_bounds and not (task.has_residuals or self.is_noisy):
            self.ray = UnboundednessTest(state, self.domain)
        self.maxfev = task.budget.maxfev or INFINITY
        self.maxiter = task.budget.maxiter or INFINITY
        self.iteration_length = settings._ITERATION_LENGTH * self.dim

        self.queue = state.index_row("queue", MOST_SEARCHES, MOST_SEARCHES)
        state.count("under_way", &self.under_way, 0, 0, MOST_SEARCHES)
        state.count("phase", &self.phase, OPEN, OPEN, CLOSED)
        state.count("starts_issued", &self.starts_issued, 0, 0, len(task.starts))
        state.count("observed", &self.observed, 0)
        state.count("pending", &self.pending, 0)
        state.count("most_pending", &self.most_pending, 0)
        state.count("unclaimed", &self.unclaimed, 0)

    def bind(self, residuals, constraints, equalities) -> None:
        Method.bind(self, residuals, constraints, equalities)
        self.context.residuals, self.context.constraints = residuals, constraints
        self.context.equalities = equalities
        self.archive.tolerances = self.state.row("archive.tolerances", equalities + 1)
        if self.domain.has_integers and not self.is_noisy:
            self.memo = EvaluationCache(self.state, self.domain, constraints)
            if self.memo.is_exhausted():
                raise ValueError("no point of whole numbers meets the linear constraints")
        self.policy.bind()

    def parts(self) -> list:
        slots = 0 if self.memo is None else len(self.memo.keys)
        return [slots, len(self.log.entries), *self.pool.rows]

    def rebuild(self, parts) -> None:
        slots, entries, *rows = parts
        self.log.resize(entries)
        if self.memo is not None:
            self.memo.resize(slots)
        for row in rows:
            is_known = self.is_bound and 0 <= row < len(self.pool.kinds)
            if not (is_known and self.pool.make(row)):
                raise ValueError("a search cannot be rebuilt")

    def resume(self) -> None:
        cdef Search search
        queue = np.asarray(self.queue)[:self.under_way]
        if queue.max(initial=self.policy.kept) >= self.pool.count:
            raise ValueError("a search under way is missing")
        for search in self.pool.searches:
            if search.row >= len(self.pool.kinds):
                raise ValueError("a search has no row")
        if self.ending == FINISHED and not self.context.stops_when_done:
            self.ending = GOING_ON

    def minima(self, point):
        return self.archive.others_than(point)

    def runaway(self):
        """A variable that is far out, at a best point that no search converged on."""
        is_minimum = self.archive.is_minimum and self.archive.cost <= self.best_cost
        if self.ray is None or is_minimum and self.ending != NO_MINIMUM:
            return None
        return self.ray.far_variable(self.best)

    def searches(self) -> list:
        cdef Search search
        lines, reason = [], DIVERGED if self.ending == NO_MINIMUM else OUT_OF_BUDGET
        for place in range(self.under_way):
            search = self.pool.searches[self.queue[place]]
            lines.append((search.row, search.paid, search.best_cost, reason))
        return self.log.lines([row.name for row in self.policy.rows], lines)

    def answer(self, double cost, double violation):
        """The result of the search that the policy keeps, unless a best point with this
        cost has since replaced it."""
        is_stale = self.phase != CLOSED and self.policy.last_row(cost, violation) >= 0
        if self.policy.kept < 0 or is_stale:
            return None
        return self.pool.searches[self.policy.kept].result()

    cdef Py_ssize_t propose(self) noexcept nogil:
        """One search's batch, or else as many points as are wanted at a time."""
        cdef Py_ssize_t row = 0
        self.begin_urgent()
        for row in range(self.context.batch_size or self.points.shape[0]):
            if not self.issue(row, row == 0 or self.context.batch_size):
                break
        else:
            return row + 1
        if row == 0:  # only a damaged state has no point and no reason to stop
            self.domain.draw(&self.points[0, 0], &self.archive.point[0])
            self.tickets[0] = STRAY
        return max(1, row)

    cdef bint propose_one(self) noexcept nogil:
        self.context.batch_size = max(self.context.batch_size, self.most_pending)
        self.begin_urgent()
        return self.issue(0, True)

    cdef void begin_urgent(self) noexcept nogil:
        """A search that is due does not wait until others leave a place free."""
        if self.context.batch_size and self.under_way and self.phase == OPEN:
            self.notice_stray_record()
            if self.policy.due >= 0:
                self.begin(self.policy.due, True)

    cdef bint issue(self, Py_ssize_t row, bint may_begin) noexcept nogil:
        cdef double* x = &self.points[row, 0]
        cdef Py_ssize_t index, _
        if self.phase == OPEN and self.reserve and (
            self.evaluations + self.pending >= self.maxfev - self.reserve
        ):
            return False
        if self.starts_issued < self.starts.shape[0] and self.phase == OPEN:
            copy_row(x, &self.starts[self.starts_issued, 0], self.dim)
            self.starts_issued += 1
            return self.send(row, FIRST_START + 1 - self.starts_issued)
        if self.ray is not None and self.ray.write(&self.best[0], x):
            return self.send(row, RAY)
        for _ in range(MOST_FREE_ANSWERS):
            index = self.first_ready()
            if index < 0 and not (may_begin and self.phase == OPEN):
                return False
            if index < 0:
                index = self.begin_next()
            if index < 0 and self.pending and not self.policy.fills_idle_slots:
                return False
            if index < 0:
                break
            if self.take_point(<Search>self.slots[index], x):
                return self.send(
                    row, index + MOST_SEARCHES * ((<Search>self.slots[index]).issued - 1)
                )
            self.advance()
        return may_begin and self.draw_stray(x) and self.send(row, STRAY)

    cdef bint send(self, Py_ssize_t row, Py_ssize_t ticket) noexcept nogil:
        self.tickets[row] = ticket
        self.pending += 1
        self.most_pending = max(self.most_pending, self.pending)
        if self.memo is not None:
            self.memo.add(self.memo.key_of(&self.points[row, 0]))
        return True

    cdef Py_ssize_t first_ready(self) noexcept nogil:
        cdef Py_ssize_t place, count = self.under_way
        cdef PyObject* search
        for place in range(count if self.phase == OPEN else min(count, 1)):
            search = self.slots[self.queue[place]]
            if (<Search>search).issued < (<Search>search).count:
                return self.queue[place]
        return -1

    cdef bint take_point(self, Search search, double* x) noexcept nogil:
        """Write a search's next point. Return False if it needs no evaluation."""
        cdef Py_ssize_t place = search.issued
        search.write(place, x)
        search.issued += 1
        cdef double excess = self.domain.repair(x)
        if excess:
            self.deliver(search, place, x, INFINITY, 1e200 * excess, NULL)
            return False
        # The memo keeps no residuals.
        if self.memo is None or search.needs_residuals:
            return True
        cdef uint64_t key = self.memo.key_of(x)
        cdef const double* known = self.memo.find(key)
        if known == NULL:
            return True
        if known[0] != known[0]:
            search.awaited[place] = key
            return False
        copy_row(&self.outcome[self.residuals], known + 2, self.constraints)
        self.deliver(search, place, x, known[0], known[1], &self.outcome[0])
        return False

    cdef bint draw_stray(self, double* x) noexcept nogil:
        """A new point for a place that no search can fill, if there is one."""
        cdef Py_ssize_t attempt, j
        cdef const double* unseen
        cdef bint has_neighbours = (
            self.best_cost < INFINITY
            and self.domain.polytope is not None
            and self.domain.polytope.grid is not None
        )
        for attempt in range(20):
            if has_neighbours and attempt < 10:
                copy_row(x, &self.best[0], self.dim)
                self.domain.polytope.grid.step(x, self.stream)
            elif self.best_cost < INFINITY and self.stream.uniform() < 0.7:
                for j in range(self.dim):
                    x[j] = self.domain.near(j, self.best[j], 0.1 * (1 + attempt))
            else:
                self.domain.draw(x, &self.archive.point[0])
            if self.domain.repair(x) == 0 and (
                self.memo is None or self.memo.find(self.memo.key_of(x)) == NULL
            ):
                return True
        if self.memo is None:
            return True
        unseen = self.memo.unseen()
        if unseen != NULL:
            copy_row(x, unseen, self.dim)
        return not self.memo.is_exhausted()

    cdef inline PyObject* owner(self, Py_ssize_t ticket) noexcept nogil:
        if ticket < 0 or ticket % MOST_SEARCHES >= self.pool.count:
            return NULL
        cdef PyObject* search = self.slots[ticket % MOST_SEARCHES]
        return search if ticket // MOST_SEARCHES < (<Search>search).count else NULL

    cdef void calibrate(self, Py_ssize_t row) noexcept nogil:
        cdef PyObject* search = NULL if row < 0 else self.owner(self.tickets[row])
        cdef double miss
        cdef Py_ssize_t i
        if not self.equalities or search != NULL and (<Search>search).calibrate(
            &self.points[row, 0], &self.tolerances[0]
        ):
            return
        for i in range(self.equalities):
            miss = fabs(self.outcome[self.residuals + i])
            if row >= 0 and self.observed < FIRST_POINTS and miss < INFINITY:
                self.archive.tolerances[i] = max(
                    self.archive.tolerances[i], FIRST_TOLERANCE * miss
                )
            self.tolerances[i] = min(LOOSEST_TOLERANCE, self.archive.tolerances[i])

    cdef void observe(self, Py_ssize_t row) noexcept nogil:
        cdef PyObject* search = self.owner(self.tickets[row])
        cdef const double* outcome = &self.outcome[0] if self.is_bound else NULL
        self.pending, self.observed = max(0, self.pending - 1), self.observed + 1
        if search == NULL:
            self.unclaimed += 1
        else:
            (<Search>search).paid = (<Search>search).paid + 1
            self.deliver(
                <Search>search, self.tickets[row] // MOST_SEARCHES, &self.points[row, 0],
                self.costs[row], self.violations[row], outcome,
            )
            self.estimate, (<Search>search).estimate = (<Search>search).estimate, NAN
            self.estimate_error = (<Search>search).estimate_error
        if self.tickets[row] == RAY and self.ray is not None:
            self.ray.observe(
                largest_gap(&self.best[0], &self.points[row, 0], self.dim) == 0
            )
        if FIRST_START - self.starts.shape[0] < self.tickets[row] <= FIRST_START:
            self.context.start_costs[FIRST_START - self.tickets[row]] = self.costs[row]
        if self.memo is not None:
            self.remember(row)

    cdef void remember(self, Py_ssize_t row) noexcept nogil:
        """Keep a result, and hand it to the searches that proposed an equal point."""
        cdef uint64_t key = self.memo.key_of(&self.points[row, 0])
        cdef double* known = self.memo.add(key)
        cdef Py_ssize_t turn, place
        cdef PyObject* search
        if known == NULL:
            return
        self.memo.awaited -= self.memo.awaited > 0 and known[0] != known[0]
        known[0], known[1] = self.costs[row], self.violations[row]
        copy_row(known + 2, &self.outcome[self.residuals], self.constraints)
        for turn in range(self.under_way):
            search = self.slots[self.queue[turn]]
            for place in range((<Search>search).issued):
                if (<Search>search).awaited[place] == key:
                    (<Search>search).awaited[place] = 0
                    self.deliver(
                        <Search>search, place, &self.points[row, 0], known[0], known[1],
                        &self.outcome[0],
                    )

    cdef inline void deliver(
        self, Search search, Py_ssize_t place, const double* x, double cost,
        double violation, const double* outcome,
    ) noexcept nogil:
        search.costs[place], search.violations[place] = cost, violation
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
        search.observe(place, x, outcome)

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        if self.evaluations >= self.iteration_length * (self.iteration + 1):
            self.iteration += 1
        self.advance()
        if self.ray is not None and self.best_violation == 0:
            self.follow_ray()
        if self.policy.is_done and self.context.stops_when_done and not self.ending:
            if self.ray is None or not self.ray.factor:
                self.ending = FINISHED
        if self.memo is not None and not self.memo.awaited and self.memo.is_exhausted():
            self.ending = NO_POINT_LEFT

    cdef void follow_ray(self) noexcept nogil:
        if self.domain.has_run_off(&self.best[0]):
            self.ending = NO_MINIMUM
        elif self.policy.fills_idle_slots:
            self.ray.consider(&self.best[0], False)

    cdef void advance(self) noexcept nogil:
        """Let each search whose batch is whole learn from it."""
        cdef Py_ssize_t place, index, kept = 0
        cdef Reason reason
        cdef PyObject* search
        for place in range(self.under_way):
            index = self.queue[place]
            search, reason = self.slots[index], RUNNING
            if (<Search>search).received == (<Search>search).count:
                self.tell_budget()
                reason = (<Search>search).learn()
                if reason == RUNNING and self.phase == OPEN:
                    reason = self.policy.review(<Search>search)
                if reason == RUNNING:
                    self.next_batch(<Search>search)
            if reason == RUNNING:
                self.queue[kept] = index
                kept += 1
            else:
                self.finish(<Search>search, index, reason)
                self.phase += self.phase == CLOSING and place == 0
        self.under_way = kept

    cdef void next_batch(self, Search search) noexcept nogil:
        search.issued = search.received = search.has_improved = 0
        search.count = max(1, min(search.propose(), search.capacity))

    cdef void tell_budget(self) noexcept nogil:
        """With only a time limit, the evaluations to plan for are a rolling guess."""
        cdef double spent = self.evaluations + self.pending
        cdef double left = self.maxfev - spent
        if self.phase == OPEN:
            left = min(
                left - self.reserve,
                (self.maxiter - self.iteration) * self.iteration_length,
            )
        self.context.spent = spent
        self.context.awaits_starts = self.observed < self.starts.shape[0]
        self.context.remaining = max(0.0, left) if left < INFINITY else max(
            1e4 * self.dim, spent
        )

    cdef void finish(self, Search search, Py_ssize_t index, Reason reason) noexcept nogil:
        """Enter a search's summary in the archive and the log, and tell the policy."""
        cdef Summary summary = search.summary(reason)
        self.compare(&summary)
        if summary.is_lower:
            self.archive.set_incumbent(summary.point, summary.cost, summary.violation)
        if summary.is_new_incumbent:
            self.archive.is_minimum = False
            search.calibrate(summary.point, &self.archive.tolerances[0])
        if reason == CONVERGED and summary.violation == 0:
            self.archive.is_minimum |= summary.is_repeat or summary.is_new_incumbent
            self.archive.add_minimum(summary.point, summary.cost)
        self.log.add(search.row, search.paid + self.unclaimed, summary.cost, reason)
        self.unclaimed = 0
        self.policy.on_search_end(search, index, &summary)
        if self.ray is not None and summary.is_new_incumbent and summary.violation == 0:
            self.ray.consider(&self.best[0], True)

    cdef void compare(self, Summary* summary) noexcept nogil:
        cdef const double* point = summary.point
        cdef double cost = summary.cost, violation = summary.violation, zero
        cdef Py_ssize_t joined = -1
        summary.is_lower = is_better(
            cost, violation, self.archive.cost, self.archive.violation
        )
        if summary.reason == JOINED:
            joined = self.archive.minimum_near(point)
            if joined >= 0:
                point, violation = &self.archive.minima[joined, 0], 0.0
                cost = self.archive.minimum_costs[joined]
        summary.is_repeat = self.archive.is_repeated_by(point, cost, violation)
        summary.is_repeat |= summary.reason == JOINED and joined < 0
        if (summary.reason == CONVERGED or joined >= 0) and violation == 0:
            zero = ZERO_COST * min(1.0, summary.first_cost - cost)
            summary.is_zero = fabs(cost) < zero
            if self.archive.violation == 0:
                summary.is_repeat |= fabs(cost - self.archive.cost) < zero
        summary.is_new_incumbent = summary.is_lower and not summary.is_repeat

    cdef void notice_stray_record(self) noexcept nogil:
        """Take over a best point that no search under way has found."""
        cdef Py_ssize_t place
        if self.observed < self.starts.shape[0] or not is_better(
            self.best_cost, self.best_violation, self.archive.cost, self.archive.violation
        ):
            return
        for place in range(self.under_way):
            if (<Search>self.slots[self.queue[place]]).best_cost == self.best_cost:
                return
        self.take_over_best()
        self.archive.is_minimum = False
        self.policy.on_external_incumbent()

    cdef void take_over_best(self) noexcept nogil:
        self.archive.set_incumbent(&self.best[0], self.best_cost, self.best_violation)

    cdef Py_ssize_t begin_next(self) noexcept nogil:
        if not self.is_bound:
            return -1
        self.tell_budget()
        self.notice_stray_record()
        if self.policy.due >= 0:
            return self.begin(self.policy.due, True)
        return self.begin(self.policy.choose(), False)

    cdef bint winds_up(self, bint must_stop) noexcept nogil:
        cdef Py_ssize_t row
        if not must_stop:
            self.phase = OPEN
        elif self.phase == OPEN and self.is_bound:
            row = self.policy.last_row(self.best_cost, self.best_violation)
            if row >= 0:
                self.take_over_best()
            self.phase = CLOSING
            if self.begin(row, True) < 0:
                self.phase = OPEN
        return self.phase == CLOSING

    cdef Py_ssize_t begin(self, Py_ssize_t row, bint is_urgent) noexcept nogil:
        """Put a search under way and return its number, or -1 if none can begin."""
        cdef Py_ssize_t place, index = -1 if row < 0 else self.idle_search(row)
        if index < 0:
            return -1
        for place in range(self.under_way if is_urgent else 0, 0, -1):
            self.queue[place] = self.queue[place - 1]
        self.queue[0 if is_urgent else self.under_way] = index
        self.under_way += 1
        self.tell_budget()
        self.launch(<Search>self.slots[index], row)
        return index

    cdef Py_ssize_t idle_search(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t index, place
        for index in range(self.pool.count):
            if self.pool.kind_of[index] != self.pool.kind_of_row[row]:
                continue
            for place in range(self.under_way):
                if self.queue[place] == index:
                    break
            else:
                if index != self.policy.kept:
                    return index
        with gil:
            return self.pool.count - 1 if self.pool.make_in_loop(row) else -1

    cdef void launch(self, Search search, Py_ssize_t row) noexcept nogil:
        cdef Launch launch
        memset(&launch, 0, sizeof(Launch))
        launch.cost_to_beat = INFINITY
        search.row, search.spent, search.iteration = row, 0, 0
        search.paid, self.unclaimed = self.unclaimed, 0
        search.best_cost = search.best_violation = search.first_cost = INFINITY
        self.policy.launch(search, &launch)
        self.policy.launches += 1
        # The run's best point is paid for, unless it may break linear constraints.
        if (
            launch.starts == 1
            and self.best_cost < INFINITY
            and (self.best_violation == 0 or not self.has_linear_rows)
            and largest_gap(&self.best[0], &search.starts[0, 0], self.dim) == 0
        ):
            launch.outcome = &self.best_outcome[0]
            launch.cost, launch.violation = self.best_cost, self.best_violation
        search.begin(&launch)
        self.next_batch(search)
