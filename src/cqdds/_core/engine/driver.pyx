"""The one loop that joins a method to an objective.

It alone counts evaluations, keeps points in the box, rounds integers, applies the
NaN rule, keeps the best point and tests the stop rules. Stop rules are tested only
between batches, so a run is the same however its batches are evaluated.
"""

cimport cython
from cpython.time cimport monotonic
from libc.math cimport INFINITY, fabs, rint

from ..base.maths cimport clamp
from .method cimport Method, is_better
from .objective cimport Compiled, Interpreted, copied
from ..base.rows cimport copy_row
from ..base.state cimport State

import numpy as np

# The values of cqdds._result.Status that arise here.
cdef enum:
    RUNNING = -1
    CONVERGED = 0
    MAXFEV = 1
    MAXITER = 2
    TARGET = 3
    STALL = 4
    UNBOUNDED = 5


cdef struct Timer:
    double deadline, last_read
    Py_ssize_t stride, countdown


cdef inline Timer timer_for(double seconds) noexcept nogil:
    cdef Timer timer
    timer.last_read = monotonic()
    timer.deadline = timer.last_read + seconds
    timer.stride = timer.countdown = 1
    return timer


cdef inline bint has_run_out(Timer* timer, Py_ssize_t longest_stride) noexcept nogil:
    """The clock costs as much as a quick objective: while those last, read it seldom."""
    timer.countdown -= 1
    if timer.countdown:
        return False
    cdef double now = monotonic()
    cdef bint is_quick = now - timer.last_read < 2e-4
    timer.stride = min(2 * timer.stride, longest_stride) if is_quick else 1
    timer.countdown, timer.last_read = timer.stride, now
    return now >= timer.deadline


@cython.final
cdef class Driver:
    cdef Method method
    cdef Py_ssize_t maxfev, maxiter, stall
    cdef double target, equality_tolerance

    # The objective's view of a batch: fixed variables put back, integers rounded.
    # With neither, `points` is the method's own array.
    cdef bint reshapes
    cdef double[:, ::1] points
    cdef const Py_ssize_t[::1] free, integers
    cdef const double[::1] low, high

    cdef Py_ssize_t batch_size, row  # `row` is the next point to be evaluated
    cdef Py_ssize_t improved_at      # the iteration in which the best last changed
    cdef readonly Py_ssize_t status
    cdef readonly double maxcv
    cdef double[::1] best
    cdef public list history         # (evaluation, cost, point), or None

    # If wanted: each improvement is written at the first mark that is not before it.
    cdef const double[::1] marks
    cdef double[::1] curve
    cdef Py_ssize_t mark, mark_count

    def __init__(self, Method method, space, limits, double equality_tolerance) -> None:
        cdef State state = method.state
        cdef Py_ssize_t capacity = method.points.shape[0]
        self.method = method
        self.maxfev, self.maxiter, self.stall, self.target = limits
        self.equality_tolerance = equality_tolerance

        self.reshapes = len(space.integers) or len(space.free) < len(space.low)
        if self.reshapes:
            self.points = np.tile(space.low, (capacity, 1))
            self.free, self.integers = space.free, space.integers
            self.low, self.high = space.low, space.high
        else:
            self.points = method.points

        self.best = state.reals("best.x", self.points.shape[1])
        state.real("best.maxcv", &self.maxcv, INFINITY)
        state.count("batch.size", &self.batch_size, 0, 0, capacity)
        state.count("batch.row", &self.row, 0, 0, capacity)
        state.count("improved_at", &self.improved_at, 0)
        state.count("status", &self.status, RUNNING, RUNNING, UNBOUNDED)

    @property
    def progress(self) -> tuple:
        """Evaluations and iterations so far."""
        return self.method.evaluations, self.method.iteration

    @property
    def incumbent(self) -> tuple:
        """A copy of the best point, its cost, and whether it is feasible."""
        best = copied(&self.best[0], self.best.shape[0])
        return best, self.method.best_cost, self.method.best_violation == 0

    @property
    def is_mid_batch(self) -> bool:
        return self.row < self.batch_size

    def keep_curve(self, marks, curve) -> None:
        self.marks, self.curve = marks, curve
        self.mark_count = min(len(marks), len(curve))

    def resume(self) -> None:
        """Rebuild what derives from the state, after that was restored."""
        self.prepare_batch()

    def run_compiled(self, Compiled objective, double seconds, bint stepwise) -> None:
        """Run without the GIL for `seconds`, or for one iteration if `stepwise`."""
        cdef Py_ssize_t pause_at = self.pause_at(stepwise)
        cdef Timer timer = timer_for(seconds)
        if objective.dim != self.points.shape[1]:
            raise ValueError("the objective and the box differ in size")
        with nogil:
            while self.status == RUNNING and self.method.iteration != pause_at:
                self.record(objective.cost(self.next_point()), 0, 0)
                if has_run_out(&timer, 32):
                    break

    def run_interpreted(
        self, Interpreted objective, double seconds, bint stepwise
    ) -> None:
        """The same for a Python function. If that raises, its point stays pending."""
        cdef Py_ssize_t pause_at = self.pause_at(stepwise)
        cdef Timer timer = timer_for(seconds)
        while self.status == RUNNING and self.method.iteration != pause_at:
            self.record(objective.cost(self.next_point(), self.points.shape[1]), 0, 0)
            if has_run_out(&timer, 4):
                break

    def ask(self):
        """A copy of the points that await their costs."""
        if self.status == RUNNING:
            self.next_point()
        cdef Py_ssize_t count = max(0, self.batch_size - self.row)
        cdef Py_ssize_t dim = self.points.shape[1]
        first = &self.points[self.row if count else 0, 0]
        return copied(first, count * dim).reshape(count, dim)

    def tell(self, const double[::1] costs, const double[:, ::1] constraints) -> None:
        """Take the results for the first of the pending points."""
        cdef Py_ssize_t i, j, width = self.method.constraints.shape[1]
        cdef double value, violation, maxcv
        if (
            costs.shape[0] > self.batch_size - self.row
            or constraints.shape[0] != costs.shape[0]
            or constraints.shape[1] != width
        ):
            raise ValueError("the results do not match the pending points")
        for i in range(costs.shape[0]):
            violation = maxcv = 0
            for j in range(width):
                value = min(INFINITY, constraints[i, j])
                self.method.constraints[self.row, j] = value
                if j < self.method.equalities:
                    maxcv = max(maxcv, fabs(value))
                    violation = max(violation, fabs(value) - self.equality_tolerance)
                else:
                    maxcv = max(maxcv, value)
                    violation = max(violation, value)
            self.record(costs[i], violation, maxcv)

    cdef inline Py_ssize_t pause_at(self, bint stepwise) noexcept nogil:
        return self.method.iteration + 1 if stepwise else -1

    cdef inline const double* next_point(self) noexcept nogil:
        cdef Py_ssize_t remaining
        if self.row >= self.batch_size:
            remaining = max(1, self.maxfev - self.method.evaluations)
            self.batch_size = self.method.propose()
            self.batch_size = min(self.batch_size, remaining)
            self.row = 0
            self.prepare_batch()
        return &self.points[self.row, 0]

    cdef inline void prepare_batch(self) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.batch_size):
            self.method.box.clip(&self.method.points[row, 0])
            if self.reshapes:
                self.reshape(row)

    cdef void reshape(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.free.shape[0]):
            self.points[row, self.free[i]] = self.method.points[row, i]
        for i in range(self.integers.shape[0]):
            j = self.integers[i]
            # Adding zero turns -0.0 into 0.0.
            self.points[row, j] = 0.0 + clamp(
                rint(self.points[row, j]), self.low[j], self.high[j]
            )

    cdef inline void record(
        self, double cost, double violation, double maxcv
    ) noexcept nogil:
        if not cost < INFINITY:
            cost = violation = INFINITY
        self.method.costs[self.row] = cost
        self.method.violations[self.row] = violation
        self.method.evaluations += 1
        if self.method.evaluations == 1 or is_better(
            cost, violation, self.method.best_cost, self.method.best_violation
        ):
            self.keep_as_best(cost, violation, maxcv)
        self.row += 1
        if self.row == self.batch_size:
            if self.method.evaluations < self.maxfev:
                self.method.learn(self.batch_size)
            else:
                self.method.iteration += 1  # the last batch may have been cut short
            self.status = self.stop_reason()

    cdef void keep_as_best(
        self, double cost, double violation, double maxcv
    ) noexcept nogil:
        copy_row(&self.method.best[0], &self.method.points[self.row, 0], self.method.dim)
        copy_row(&self.best[0], &self.points[self.row, 0], self.best.shape[0])
        self.method.best_cost, self.method.best_violation = cost, violation
        self.maxcv = maxcv
        self.improved_at = self.method.iteration + 1
        while self.mark < self.mark_count:
            if self.marks[self.mark] >= self.method.evaluations:
                self.curve[self.mark] = cost
                break
            self.mark += 1
        if self.history is not None and cost < INFINITY:
            self.extend_history()

    cdef void extend_history(self) noexcept with gil:
        point = (<char*>&self.best[0])[:self.best.shape[0] * sizeof(double)]
        self.history.append((self.method.evaluations, self.method.best_cost, point))

    cdef inline Py_ssize_t stop_reason(self) noexcept nogil:
        if self.method.best_violation == 0:
            if self.method.best_cost == -INFINITY:
                return UNBOUNDED
            if self.method.best_cost <= self.target:
                return TARGET
        if self.method.evaluations >= self.maxfev:
            return MAXFEV
        if self.method.iteration >= self.maxiter:
            return MAXITER
        if self.method.iteration - self.improved_at >= self.stall:
            return STALL
        return CONVERGED if self.method.converged else RUNNING
