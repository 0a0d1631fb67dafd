"""The base classes of all searches, and the context that they read.

The schedule drives a search through this cycle:

    begin(launch)
    repeat:
        count = propose()
        write(index, x) for each index below count, in order
        observe(index, x, outcome) for each, in the order in which results arrive
        reason = learn()
    until the reason is not RUNNING
    summary(reason)

A search object is then reused, so `begin` must reset whatever should not carry over.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State, Stream
from cqdds._core.engine cimport Loss
from cqdds._core.inline.rows cimport copy_row, fill_row
from cqdds._core.schedule cimport Archive, Domain

import numpy as np


@cython.final
cdef class Context:
    def __init__(self, State state, task, settings, Stream stream) -> None:
        self.task, self.settings = task, settings
        self.tuning = settings._TUNING
        self.domain = Domain(state, task, self.tuning, stream)
        self.archive = Archive(state, self.domain)
        self.loss = Loss(state, task.loss)
        # An asynchronous run raises it as it finds out how many workers there are.
        batch = task.mode.batch or 0
        most = -1 if task.mode.asynchronous else batch
        state.count("batch_size", &self.batch_size, batch, batch, most)
        self.is_noisy, self.stops_when_done = task.mode.noisy, task.stops_when_done
        state.count("are_points_rounded", &self.are_points_rounded, False, 0, 1)
        # It has one spare element, so that it has an address even without x0.
        self.start_costs = state.row("start_costs", len(task.starts) + 1)
        fill_row(&self.start_costs[0], INFINITY, self.start_costs.shape[0])

    cdef bint has_cheap_derivatives(self) noexcept nogil:
        """Whether a descent's iteration takes one evaluation, and not n."""
        return (
            self.supplied is not None
            and self.supplied.is_complete
            and self.supplied.are_usable()
        )


cdef class Search:
    def __init__(
        self, State state, Context context, Py_ssize_t capacity, Py_ssize_t starts=1
    ) -> None:
        """Allocate for batches of up to `capacity` points, and up to `starts` starts."""
        self.state, self.context, self.tuning = state, context, &context.tuning
        self.domain, self.stream = context.domain, context.domain.stream
        self.dim, self.capacity = self.domain.dim, capacity
        self.estimate = NAN
        state.count("row", &self.row, 0)
        state.count("label", &self.label, 0)
        state.count("count", &self.count, 0, 0, capacity)
        state.count("issued", &self.issued, 0, 0, capacity)
        state.count("received", &self.received, 0, 0, capacity)
        state.count("has_improved", &self.has_improved, False, 0, 1)
        state.count("iteration", &self.iteration, 0)
        state.real("accuracy", &self.accuracy, 0)
        state.real("spent", &self.spent, 0)
        state.real("paid", &self.paid, 0)
        state.real("best_cost", &self.best_cost, INFINITY)
        state.real("best_violation", &self.best_violation, INFINITY)
        state.real("first_cost", &self.first_cost, INFINITY)
        self.starts = state.reals("starts", (starts, self.dim))
        self.costs = state.row("costs", capacity)
        self.violations = state.row("violations", capacity)
        self.best = state.row("best", self.dim)
        if self.domain.has_integers:
            self.awaited = state.adopt(
                "awaited", np.zeros(capacity, np.uint64), None, None
            )

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """Start a new search."""

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Plan a batch of at least one point, and return its size."""
        return 1

    cdef bint can_write(self) noexcept nogil:
        """Whether an incremental search has a point to give now."""
        return True

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        """Write one point of the batch. The schedule then rounds and repairs it."""

    cdef bint wants_derivatives(self, Py_ssize_t index) noexcept nogil:
        """Whether the user's derivatives are to be evaluated at a point of the batch."""
        return False

    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil:
        """Write how nearly each equality can be met at x, or return False if unknown."""
        return False

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        """Receive a point as it was evaluated. Its cost is already in `costs`.

        `outcome` is NULL if the point was not evaluated, because it breaks a linear
        constraint, or if every evaluation so far has failed.
        """

    cdef Reason learn(self) noexcept nogil:
        """Learn from the complete batch. Return RUNNING, or the reason to end."""
        return STALLED

    cdef IterationSummary iteration_summary(self) noexcept nogil:
        """What a policy needs to judge a descent's progress. Other searches have none."""
        return IterationSummary(NULL, INFINITY, INFINITY, INFINITY, INFINITY)

    cdef Summary summary(self, Reason reason) noexcept nogil:
        return Summary(
            reason=reason, row=self.row, iterations=self.iteration,
            evaluations=self.spent, point=&self.best[0], cost=self.best_cost,
            violation=self.best_violation, first_cost=self.first_cost,
            accuracy=self.accuracy,
            is_lower=False, is_repeat=False, is_new_incumbent=False, is_zero=False,
        )


cdef class CubeSearch(Search):
    """A search that works in the unit cube, and so need not know the variables' scales.

    The cube is mapped onto the search box, or "frame", that `Domain.frame` chooses.
    """

    def __init__(self, State state, Context context) -> None:
        Search.__init__(self, state, context, context.task.population_limit)
        self.low = state.row("low", self.dim)
        self.width = state.row("width", self.dim)
        self.trials = state.reals("trials", (self.capacity, self.dim))

    cdef void frame(self, const double* centre, bint is_close) noexcept nogil:
        """Choose the search box."""
        self.domain.frame(centre, is_close, &self.low[0], &self.width[0])

    cdef void draw(self, double* u) noexcept nogil:
        """Draw a uniform point of the cube, and move it inside any linear constraints."""
        copy_row(u, self.stream.take(self.dim), self.dim)
        if self.domain.polytope is not None:
            self.out_of_frame(u, u)
            self.domain.move_into_polytope(u)
            self.into_frame(u, u)

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        self.out_of_frame(&self.trials[index, 0], x)

    cdef void into_frame(self, const double* x, double* u) noexcept nogil:
        """Map the variables x to the cube's coordinates u."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            u[j] = (x[j] - self.low[j]) / self.width[j]

    cdef void out_of_frame(self, const double* u, double* x) noexcept nogil:
        """Map the cube's coordinates u to the variables x."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            x[j] = self.low[j] + u[j] * self.width[j]
