"""What every search is: it owns its state, proposes batches, and says why it ends."""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.schedule cimport Archive, Domain
from cqdds._core.base cimport State, Stream
from cqdds._core.engine cimport Loss
from cqdds._core.inline.rows cimport copy_row, fill_row

import numpy as np


@cython.final
cdef class Context:
    def __init__(self, State state, task, settings, Stream stream) -> None:
        self.task, self.settings, self.tuning = task, settings, settings._TUNING
        self.domain = Domain(state, task, self.tuning, stream)
        self.archive = Archive(state, self.domain)
        self.loss, self.batch_size = Loss(state, task.loss), task.mode.batch or 0
        self.stops_when_done = task.stops_when_done
        self.start_costs = state.row("start_costs", len(task.starts) + 1)
        fill_row(&self.start_costs[0], INFINITY, self.start_costs.shape[0])


cdef class Search:
    def __init__(
        self, State state, Context context, Py_ssize_t capacity, Py_ssize_t starts=1
    ) -> None:
        """Prepare for batches of up to `capacity` points, and so many `starts`."""
        self.state, self.context, self.capacity = state, context, capacity
        self.domain, self.stream = context.domain, context.domain.stream
        self.tuning, self.dim, self.estimate = &context.tuning, self.domain.dim, NAN
        state.count("row", &self.row, 0)
        state.count("label", &self.label, 0)
        state.count("count", &self.count, 0, 0, capacity)
        state.count("issued", &self.issued, 0, 0, capacity)
        state.count("received", &self.received, 0, 0, capacity)
        state.count("has_improved", &self.has_improved, False, 0, 1)
        state.count("iteration", &self.iteration, 0)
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
        """Start afresh."""

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Plan a batch of at least one point, and return how many."""
        return 1

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        """Write one of its points. The schedule then rounds and repairs it."""

    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil:
        """Write how nearly each equality can be met at x, if this search knows."""
        return False

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        """See a point as evaluated, in any order. One that was not has no outcome."""

    cdef Reason learn(self) noexcept nogil:
        """Read the whole batch's costs, and say that it is RUNNING, or why not."""
        return STALLED

    cdef IterationSummary iteration_summary(self) noexcept nogil:
        return IterationSummary(NULL, INFINITY, INFINITY, INFINITY, INFINITY)

    cdef Summary summary(self, Reason reason) noexcept nogil:
        return Summary(
            reason, self.row, self.iteration, self.spent, &self.best[0], self.best_cost,
            self.best_violation, self.first_cost, False, False, False, False,
        )


cdef class CubeSearch(Search):
    """One that writes `trials` in the unit cube, and so needs no sense of scale."""

    def __init__(self, State state, Context context) -> None:
        Search.__init__(self, state, context, context.task.population_limit)
        self.low, self.width = state.row("low", self.dim), state.row("width", self.dim)
        self.trials = state.reals("trials", (self.capacity, self.dim))

    cdef void frame(self, const double* centre, bint is_close) noexcept nogil:
        self.domain.frame(centre, is_close, &self.low[0], &self.width[0])

    cdef void draw(self, double* u) noexcept nogil:
        """A uniform point, or one that is spread through the polytope."""
        copy_row(u, self.stream.take(self.dim), self.dim)
        if self.domain.polytope is not None:
            self.out_of_frame(u, u)
            self.domain.move_into_polytope(u)
            self.into_frame(u, u)

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        self.out_of_frame(&self.trials[place, 0], x)

    cdef void into_frame(self, const double* x, double* u) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            u[j] = (x[j] - self.low[j]) / self.width[j]

    cdef void out_of_frame(self, const double* u, double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            x[j] = self.low[j] + u[j] * self.width[j]
