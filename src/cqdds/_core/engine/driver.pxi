"""The one loop that joins a method to an objective.

For each batch, the driver:

1. asks the method for points (`next_point`);
2. clips them to the box, and maps them to the user's variables (`prepare_batch`);
3. takes each point's result in order, counts it and updates the incumbent (`record`);
4. lets the method learn from the batch, and tests the stopping rules (`stop_reason`).

Only `maxfev` can end a run within a batch, so a run is the same however its batches are
evaluated. Results are ordered by constraint violation and then by cost, and a NaN cost
counts as +inf.

Results reach step 3 in one of three ways. `run_compiled` and `run_interpreted` call the
objective themselves. With `ask` and `tell`, the caller evaluates each batch. With `issue`
and `accept`, it evaluates single points and returns their results in any order.
A caller may report that it evaluated another point than it was given (`moved_to`), or a
point of its own (`add_external`). The incumbent is always a point that was evaluated.

A result is a cost and a row of values: any residuals, then the values of the constraints.
It may also have the user's derivatives, which `store_derivatives` takes just before it.
A ticket is the method's own identifier for a point, which comes back with the result.

`Method` is described in `method.pxi`, the objectives in `objective.pxi`, `Variables` in
`variables.pxi`, and `ConstraintChecker` and the violation in `feasibility.pxi`.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isnan

from cqdds._core.base cimport State
from cqdds._core.engine cimport Compiled, Method
from cqdds._core.inline.rows cimport copy_row, fill_row

import numpy as np

from cqdds._base.status import Status

# C copies of the status codes, for use without the GIL.
cdef Py_ssize_t RUNNING = Status.RUNNING, CONVERGED = Status.CONVERGED
cdef Py_ssize_t MAXFEV = Status.MAXFEV, MAXITER = Status.MAXITER
cdef Py_ssize_t TARGET = Status.TARGET, STALL = Status.STALL
cdef Py_ssize_t UNBOUNDED = Status.UNBOUNDED, EXHAUSTED = Status.EXHAUSTED

cdef enum:
    # The most evaluations between readings of the clock, for a compiled objective.
    COMPILED_STRIDE = 32
    # The same for a Python objective, beside which a reading costs less.
    INTERPRETED_STRIDE = 4

# A point without a finite cost has its violation multiplied by this. It then ranks behind
# the points that have costs, but can still guide the search towards feasibility.
cdef double NO_COST_FACTOR = 1e200
# The least violation that is so multiplied, which keeps the product above 1e100.
cdef double LEAST_VIOLATION = 1e-100


@cython.final
cdef class Driver:
    cdef Method method
    cdef Variables variables  # None if the method's points need no change
    cdef ConstraintChecker checker  # None without constraints
    cdef Py_ssize_t maxfev, maxiter, stall
    cdef double target
    cdef bint is_noisy
    # Row i of the method's derivatives is signs[i] times row sources[i] of the user's.
    cdef const Py_ssize_t[::1] derivative_sources
    cdef const double[::1] derivative_signs

    cdef double[:, ::1] points       # the batch, in the user's variables
    cdef Py_ssize_t batch_size, row  # `row` is the next point to be evaluated
    cdef Py_ssize_t improved_at      # the iteration in which the incumbent last changed
    cdef Py_ssize_t is_cut_short     # 1 if `maxfev` ended an iteration, which then counts
    cdef Py_ssize_t is_in_first_batch
    cdef readonly Py_ssize_t status

    cdef double[::1] best        # the incumbent, in the user's variables
    cdef readonly double maxcv   # its largest constraint violation
    cdef readonly double error   # its cost's standard error; NaN unless that is a mean
    cdef public list history     # (evaluation, cost, point) for each incumbent, or None

    # An optional convergence curve, for studies. `marks` are rising evaluation counts.
    # The cost of a feasible incumbent is written at the first mark not before it.
    cdef const double[::1] marks
    cdef double[::1] curve
    cdef Py_ssize_t mark, mark_count  # the current mark, and the number of marks

    def __init__(self, Method method, Variables variables, rules, bint is_noisy) -> None:
        cdef State state = method.state
        cdef Py_ssize_t capacity = method.points.shape[0]
        self.method = method
        self.variables = variables
        self.is_noisy = is_noisy
        self.maxfev, self.maxiter, self.stall, self.target = rules
        if variables is None:
            self.points = method.points
        else:
            self.points = np.zeros((capacity, variables.low.shape[0]))

        self.best = state.row("best.x", self.points.shape[1])
        state.real("best.maxcv", &self.maxcv, INFINITY)
        state.real("best.error", &self.error, NAN)
        state.count("batch.size", &self.batch_size, 0, 0, capacity)
        state.count("batch.row", &self.row, 0, 0, capacity)
        state.count("improved_at", &self.improved_at, 0)
        state.count("is_cut_short", &self.is_cut_short, False, 0, 1)
        state.count("status", &self.status, RUNNING, RUNNING, EXHAUSTED)

    def bind(self, Py_ssize_t residuals, ConstraintChecker checker) -> None:
        """Set the number of residuals, and the constraints, of each result.

        Until this is called, a result can have no values beside its cost.
        """
        self.checker = checker
        if checker is None:
            self.method.bind(residuals, 0, 0)
        else:
            self.method.bind(residuals, checker.sources.shape[0], checker.equalities)
            # Only constraints can make x0 differ from the method's copy of it.
            if not self.method.observes:
                self.method.state.count(
                    "batch.first", &self.is_in_first_batch, self.is_in_first_batch, 0, 1
                )

    def bind_derivatives(self, sources, signs, is_supplied) -> None:
        """Set the source of each row of the method's derivatives, before `bind`."""
        self.derivative_sources, self.derivative_signs = sources, signs
        self.method.is_supplied = is_supplied
        self.method.derivatives = np.zeros((len(sources), self.method.dim))

    def wants_derivatives(self, Py_ssize_t offset) -> bool:
        """Whether the method wants derivatives at a point, counted from the next one.

        Just after `issue`, the offset 0 refers to its point.
        """
        cdef Py_ssize_t row = self.row + offset
        if not (self.method.may_have_derivatives and 0 <= row < max(1, self.batch_size)):
            return False
        return self.method.wants_derivatives[row] != 0

    def store_derivatives(self, const double[:, ::1] rows, double epsilon) -> None:
        """Take the derivatives of the result that is recorded next.

        Row 0 is the gradient of its cost in the user's variables, and row 1 + i is that
        of its value i. Missing rows count as NaN.
        """
        cdef Py_ssize_t i, j, source, dim = self.method.dim
        cdef double* result
        cdef bint is_finite
        if not (self.method.may_have_derivatives and self.method.is_bound):
            raise ValueError("the method takes no derivatives")
        if rows.shape[1] != self.points.shape[1]:
            raise ValueError("the derivatives and the box differ in size")
        for i in range(self.derivative_sources.shape[0]):
            source, result = self.derivative_sources[i], &self.method.derivatives[i, 0]
            is_finite = source < rows.shape[0]
            if is_finite:
                if self.variables is None:
                    copy_row(result, &rows[source, 0], dim)
                else:
                    self.variables.pull_back(&rows[source, 0], result)
                for j in range(dim):
                    result[j] *= self.derivative_signs[i]
                    is_finite &= fabs(result[j]) < INFINITY
            if not is_finite:
                fill_row(result, NAN, dim)
        self.method.derivative_epsilon = epsilon
        self.method.has_derivatives = True

    @property
    def progress(self) -> tuple:
        """The numbers of evaluations and of iterations so far."""
        return self.method.evaluations, self.method.iteration + self.is_cut_short

    @property
    def has_result(self) -> bool:
        """Whether any result has been recorded, evaluated or known in advance."""
        return self.method.evaluations + self.method.known > 0

    @property
    def incumbent(self) -> tuple:
        """A copy of the best point, its cost, and its violation: 0 if it is feasible."""
        best = copied(&self.best[0], self.best.shape[0])
        return best, self.method.best_cost, self.method.best_violation

    @property
    def best_values(self):
        """The best point's residuals, then its constraints' values."""
        if not self.method.is_bound:
            return np.empty(0)
        residuals = copied(&self.method.best_outcome[0], self.method.residuals)
        if self.checker is None:
            return residuals
        return np.append(
            residuals, copied(&self.checker.best_values[0], self.value_count())
        )

    @property
    def is_mid_batch(self) -> bool:
        """Whether the current batch still has points that await results."""
        return self.row < self.batch_size and self.status == RUNNING

    def keep_curve(self, marks, curve) -> None:
        """Record the convergence curve in `curve`, at the evaluation counts `marks`."""
        self.marks, self.curve = marks, curve
        self.mark_count = min(len(marks), len(curve))

    def resume(self) -> None:
        """Recompute what derives from a restored state, and apply the stopping rules.

        The rules may differ from those of the saved run, as when the budget was raised.
        """
        self.method.resume()
        self.prepare_batch()
        if self.status != RUNNING:
            if self.method.evaluations < self.maxfev:
                self.is_cut_short = False
            self.status = self.stop_reason()
        elif self.method.evaluations >= self.maxfev:
            self.status = MAXFEV

    def run_compiled(self, Compiled objective, double seconds, bint stepwise) -> None:
        """Run without the GIL for `seconds`, or for one iteration if `stepwise`."""
        cdef Py_ssize_t pause_at = self.pause_at(stepwise)
        cdef Timer timer = timer_for(seconds)
        cdef double cost
        if objective.dim != self.points.shape[1]:
            raise ValueError("the objective and the box differ in size")
        self.check_value_count(0)
        with nogil:
            while self.may_continue(pause_at):
                cost = objective.cost(self.next_point())
                if objective.has_failed:
                    break
                self.record(cost, True)
                if has_run_out(&timer, COMPILED_STRIDE):
                    break

    def run_interpreted(
        self, Interpreted objective, tuple constraints, double seconds, bint stepwise,
        differentiate=None, bint is_gradient_free=False,
    ) -> None:
        """Run as `run_compiled` does, but on Python functions.

        If one of them raises, its point remains pending. `differentiate(x, is_wanted)`
        must pass the derivatives at x to `store_derivatives`. It is called if the method
        wants them, and at every point with a finite cost if `is_gradient_free`.
        """
        cdef Py_ssize_t pause_at = self.pause_at(stepwise), dim = self.points.shape[1]
        cdef Py_ssize_t count = objective.size
        cdef Timer timer = timer_for(seconds)
        cdef Interpreted function
        cdef const double* point
        cdef double* outputs = NULL  # receives what the objective returns beside a cost
        cdef double* values          # receives the values of a constraint function
        cdef double cost
        cdef bint is_wanted
        for function in constraints:
            count += function.size
        self.check_value_count(count)
        if self.method.residuals:
            outputs = &self.method.outcome[0]
        elif self.checker is not None:
            outputs = &self.checker.values[0]
        while self.may_continue(pause_at):
            point = self.next_point()
            cost = objective.evaluate(point, dim, outputs)
            if constraints:
                values = &self.checker.values[objective.size - self.method.residuals]
                for function in constraints:
                    function.evaluate(point, dim, values)
                    values += function.size
            if differentiate is not None and fabs(cost) < INFINITY:
                is_wanted = self.method.wants_derivatives[self.row]
                if is_wanted or is_gradient_free:
                    differentiate(copied(point, dim), is_wanted)
            self.record(cost, True)
            if has_run_out(&timer, INTERPRETED_STRIDE):
                break

    def ask(self):
        """Return a copy of the batch's points that await results, within the budget."""
        cdef Py_ssize_t count = 0, dim = self.points.shape[1]
        if self.status == RUNNING:
            self.next_point()
            count = min(
                self.batch_size - self.row,
                max(1, self.maxfev - self.method.evaluations),
            )
        first = &self.points[self.row if count else 0, 0]
        return copied(first, count * dim).reshape(count, dim)

    def tell(
        self, double cost, const double[::1] values, bint is_counted=True,
        const double[::1] moved_to=None,
    ) -> None:
        """Record the result of the first pending point. A failure has no values.

        `is_counted` is false for a result that was known without an evaluation.
        `moved_to` is the point that was evaluated, if that is not the pending one.
        """
        if self.row >= self.batch_size:
            raise ValueError("no point awaits a result")
        self.store_values(values)
        if moved_to is None:
            self.record(cost, is_counted)
        else:
            self.record_moved(moved_to, cost, is_counted)

    def tell_costs(self, const double[::1] costs) -> None:
        """Record the costs of the first pending points, which have no further values."""
        cdef Py_ssize_t i
        self.check_value_count(0)
        if costs.shape[0] > self.batch_size - self.row:
            raise ValueError("the results do not match the pending points")
        for i in range(costs.shape[0]):
            self.record(costs[i], True)

    def issue(self):
        """Return (ticket, point) for an asynchronous run, or None if none is ready."""
        if not self.method.propose_one():
            return None
        self.row = 0
        self.batch_size = 1
        self.prepare_batch()
        self.batch_size = 0  # the caller keeps the point, so none is pending here
        return self.method.tickets[0], copied(&self.points[0, 0], self.points.shape[1])

    def accept(
        self, Py_ssize_t ticket, const double[::1] point, double cost,
        const double[::1] values, bint is_counted=True, const double[::1] moved_to=None,
    ) -> None:
        """Record the result of a point from `issue`, as a batch of one."""
        cdef Py_ssize_t i
        if point.shape[0] != self.points.shape[1]:
            raise ValueError("the point and the box differ in size")
        self.row = 0
        self.batch_size = 1
        self.method.tickets[0] = ticket
        copy_row(&self.points[0, 0], &point[0], point.shape[0])
        if self.variables is not None:
            for i in range(self.method.dim):
                self.method.points[0, i] = point[self.variables.free[i]]
        self.tell(cost, values, is_counted, moved_to)

    def add_external(
        self, const double[::1] point, double cost, const double[::1] values
    ) -> None:
        """Record the result of a point that no method proposed.

        It borrows row 0 of the batch, and leaves every pending point pending.
        """
        cdef Method method = self.method
        cdef double[::1] saved_point = method.points[0].copy()
        cdef double saved_cost = method.costs[0], saved_violation = method.violations[0]
        cdef Py_ssize_t saved_ticket = 0
        self.store_values(values)
        self.place(point, 0)
        if method.observes:
            saved_ticket, method.tickets[0] = method.tickets[0], EXTERNAL
        self.take_result(0, &point[0], cost, True)
        copy_row(&method.points[0, 0], &saved_point[0], method.dim)
        method.costs[0], method.violations[0] = saved_cost, saved_violation
        if method.observes:
            method.tickets[0] = saved_ticket
        cdef bint is_between_batches = self.row >= self.batch_size
        if self.status == RUNNING and (
            is_between_batches or method.evaluations >= self.maxfev
        ):
            self.status = self.stop_reason()

    def appraise(self, const double[::1] point, double cost, const double[::1] values):
        """Return the cost, violation and maxcv of a result, without recording it."""
        if point.shape[0] != self.points.shape[1]:
            raise ValueError("the point and the box differ in size")
        self.store_values(values)
        cdef Feasibility feasibility = self.assess(&point[0], &cost, -1)
        return cost, feasibility.violation, feasibility.maxcv

    cdef inline bint has_mean(self) noexcept nogil:
        """Whether the incumbent's cost is an estimated mean of noisy samples."""
        return not isnan(self.error)

    cdef inline Py_ssize_t value_count(self) noexcept nogil:
        """The number of constraint values in a result."""
        return 0 if self.checker is None else self.checker.values.shape[0] - 1

    cdef int check_value_count(self, Py_ssize_t count) except -1:
        cdef Py_ssize_t expected = self.method.residuals + self.value_count()
        if count != expected:
            raise ValueError(f"expected {expected} values with each cost, got {count}")
        return 0

    cdef int store_values(self, const double[::1] values) except -1:
        """Copy a result's residuals and constraint values to their buffers.

        Missing values become NaN.
        """
        cdef Py_ssize_t residuals = self.method.residuals, count = self.value_count()
        if values is None:
            if residuals:
                fill_row(&self.method.outcome[0], NAN, residuals)
            if count:
                fill_row(&self.checker.values[0], NAN, count)
            return 0
        self.check_value_count(values.shape[0])
        if residuals:
            copy_row(&self.method.outcome[0], &values[0], residuals)
        if count:
            copy_row(&self.checker.values[0], &values[residuals], count)
        return 0

    cdef inline Py_ssize_t pause_at(self, bint stepwise) noexcept nogil:
        """The iteration at which the loop should return, or -1 for none."""
        return self.method.iteration + 1 if stepwise else -1

    cdef inline bint may_continue(self, Py_ssize_t pause_at) noexcept nogil:
        """Whether the loop should go on. A deferred exception must first be raised."""
        return (
            self.status == RUNNING
            and self.method.iteration != pause_at
            and not self.method.state.held.is_set
        )

    cdef inline const double* next_point(self) noexcept nogil:
        """Return the next point to evaluate, starting a new batch if necessary."""
        if self.row >= self.batch_size:
            self.is_in_first_batch = self.method.is_first_batch = self.batch_size == 0
            self.batch_size = self.method.propose()
            self.row = 0
            self.prepare_batch()
        return &self.points[self.row, 0]

    cdef inline void prepare_batch(self) noexcept nogil:
        """Clip the method's points to the box, and map them to the user's variables."""
        cdef Py_ssize_t row, start
        for row in range(self.batch_size):
            self.method.box.clip(&self.method.points[row, 0])
            if self.variables is None:
                continue
            # x0 is evaluated as given, even where it misses a linear equality.
            start = self.start_in(row)
            if 0 <= start < self.variables.starts.shape[0]:
                copy_row(
                    &self.points[row, 0], &self.variables.starts[start, 0],
                    self.points.shape[1],
                )
            else:
                self.variables.expand(&self.method.points[row, 0], &self.points[row, 0])

    cdef inline Py_ssize_t start_in(self, Py_ssize_t row) noexcept nogil:
        """Return the index in x0 of the batch's row. Any other row is out of range."""
        if self.method.observes:
            # Row i of x0 has the ticket FIRST_START - i.
            return FIRST_START - self.method.tickets[row]
        # Other methods put x0 at the head of their first batch.
        return row if self.is_in_first_batch else -1

    cdef inline Feasibility assess(
        self, const double* point, double* cost, Py_ssize_t row
    ) noexcept nogil:
        """Return the feasibility of the result in the buffers, and finalise its cost.

        The cost of residuals is computed here. `row` is -1 for a point of no batch.
        """
        cdef Feasibility feasibility = Feasibility(0.0, 0.0)
        cdef Py_ssize_t residuals = self.method.residuals
        cdef double* columns
        if residuals:
            cost[0] = self.method.loss.cost(&self.method.outcome[0], residuals)
        if self.checker is not None:
            columns = &self.method.outcome[residuals]
            self.checker.standardise(columns)
            self.method.calibrate(row)
            feasibility = self.checker.check(point, columns, &self.method.tolerances[0])
        if not cost[0] < INFINITY:
            cost[0] = INFINITY
            if feasibility.violation == 0:
                # Nothing shows a direction of improvement, so the point ranks last.
                feasibility.violation = INFINITY
            else:
                feasibility.violation = NO_COST_FACTOR * max(
                    LEAST_VIOLATION, feasibility.violation
                )
        return feasibility

    cdef inline void record(self, double cost, bint is_counted) noexcept nogil:
        """Record the result of the current row, which was evaluated as proposed."""
        self.take_result(self.row, &self.points[self.row, 0], cost, is_counted)
        self.end_row()

    cdef void record_moved(
        self, const double[::1] point, double cost, bint is_counted
    ) except *:
        """Record the result of a point that was evaluated in the current row's place."""
        cdef double[::1] proposed = self.method.points[self.row].copy()
        self.place(point, self.row)
        self.method.was_moved, self.method.moved_from = True, &proposed[0]
        self.take_result(self.row, &point[0], cost, is_counted)
        self.method.was_moved, self.method.moved_from = False, NULL
        self.end_row()

    cdef void place(self, const double[::1] point, Py_ssize_t row) except *:
        """Write a user's point to a row of the method's batch, clipped to its box."""
        cdef Py_ssize_t i
        if point.shape[0] != self.points.shape[1]:
            raise ValueError("the point and the box differ in size")
        for i in range(self.method.dim):
            self.method.points[row, i] = point[
                i if self.variables is None else self.variables.free[i]
            ]
        self.method.box.clip(&self.method.points[row, 0])

    cdef inline void take_result(
        self, Py_ssize_t row, const double* point, double cost, bint is_counted
    ) noexcept nogil:
        """Count a row's result, update the incumbent, and let the method observe it.

        `point` is the point that was evaluated, in the user's variables.
        """
        cdef Feasibility feasibility = self.assess(point, &cost, row)
        self.method.costs[row] = cost
        self.method.violations[row] = feasibility.violation
        if is_counted:
            self.method.evaluations += 1
        else:
            self.method.known += 1
        cdef bint is_first = self.method.evaluations + self.method.known == 1
        cdef bint improves = is_better(
            cost, feasibility.violation, self.method.best_cost, self.method.best_violation
        )
        # Under noise, a single sample can be the incumbent only until there is a mean.
        if is_first or (improves and not self.has_mean()):
            self.keep_as_best(row, point, cost, feasibility)
        if self.method.observes:
            # Under noise, the method sets `estimate` to make this point the incumbent.
            self.method.estimate = NAN
            self.method.observe(row)
            self.method.has_derivatives = False
            if not isnan(self.method.estimate):
                self.error = self.method.estimate_error
                self.keep_as_best(row, point, self.method.estimate, feasibility)

    cdef inline void end_row(self) noexcept nogil:
        """Go on to the next row, and complete the batch after its last."""
        cdef Py_ssize_t iteration = self.method.iteration
        self.row += 1
        if self.row == self.batch_size:
            self.method.learn(self.batch_size)
        elif self.method.evaluations < self.maxfev:
            return  # the other stopping rules are tested only between batches
        if self.method.evaluations >= self.maxfev:
            # Unless the method has just counted this iteration, count it as incomplete.
            self.is_cut_short = self.method.iteration == iteration
        self.status = self.stop_reason()

    cdef void keep_as_best(
        self, Py_ssize_t row, const double* point, double cost, Feasibility feasibility
    ) noexcept nogil:
        """Make a row the incumbent. `point` is that row in the user's variables."""
        copy_row(&self.method.best[0], &self.method.points[row, 0], self.method.dim)
        copy_row(&self.best[0], point, self.best.shape[0])
        if self.method.is_bound:
            copy_row(
                &self.method.best_outcome[0], &self.method.outcome[0],
                self.method.outcome.shape[0],
            )
        if self.checker is not None:
            copy_row(
                &self.checker.best_values[0], &self.checker.values[0], self.value_count()
            )
        self.method.best_cost = cost
        self.method.best_violation = feasibility.violation
        self.maxcv = feasibility.maxcv
        self.improved_at = self.method.iteration + 1
        while self.mark < self.mark_count and feasibility.violation == 0:
            if self.marks[self.mark] >= self.method.evaluations:
                self.curve[self.mark] = cost
                break
            self.mark += 1
        if self.history is not None and cost < INFINITY:
            self.extend_history()

    cdef void extend_history(self) noexcept with gil:
        try:
            point = (<char*>&self.best[0])[:self.best.shape[0] * sizeof(double)]
            self.history.append((self.method.evaluations, self.method.best_cost, point))
        except MemoryError as error:
            self.method.state.held.hold(error)

    cdef inline Py_ssize_t stop_reason(self) noexcept nogil:
        """Return the run's status. A method with a `reserve` may postpone a stop."""
        cdef Py_ssize_t status = self.first_rule_met()
        if self.method.reserve and self.method.evaluations < self.maxfev:
            return RUNNING if self.method.winds_up(status != RUNNING) else status
        return status

    cdef inline Py_ssize_t first_rule_met(self) noexcept nogil:
        """Return the status of the first stopping rule that is met, or RUNNING."""
        # Under noise, only a mean can reach the target: one sample may be low by chance.
        cdef bint is_trusted = not self.is_noisy or self.has_mean()
        # The test is repeated for every new mean, so it needs a wide margin.
        cdef double margin = 3.0 * self.error if self.has_mean() else 0.0
        if self.method.best_violation == 0:
            if self.method.best_cost == -INFINITY:
                return UNBOUNDED
            if self.method.best_cost + margin <= self.target and is_trusted:
                return TARGET
        if self.method.ending == NO_POINT_LEFT:
            return EXHAUSTED
        if self.method.ending == NO_MINIMUM:
            return UNBOUNDED
        if self.method.evaluations >= self.maxfev - self.method.reserve:
            return MAXFEV
        if self.method.iteration >= self.maxiter:
            return MAXITER
        if self.method.iteration - self.improved_at >= self.stall:
            return STALL
        return CONVERGED if self.method.ending == FINISHED else RUNNING
