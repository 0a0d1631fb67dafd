"""What every method is: something that proposes points and is told their costs."""

from libc.math cimport INFINITY

from ..base.rows cimport copy_row


cdef class Method:
    def __init__(self, task, Py_ssize_t capacity) -> None:
        """Prepare for batches of up to `capacity` points."""
        cdef State state = task.state
        self.state = state
        self.box = Box(task.low, task.high)
        self.dim = self.box.dim
        self.stream = Stream(state, "stream", task.seed_words, self.dim)
        self.starts = task.starts
        self.horizon = task.horizon
        self.equalities = task.equalities

        self.points = state.reals("batch.points", (capacity, self.dim))
        self.costs = state.reals("batch.costs", capacity)
        self.violations = state.reals("batch.violations", capacity)
        self.constraints = state.reals("batch.constraints", (capacity, task.constraints))

        self.best = state.reals("best.point", self.dim)
        state.real("best.cost", &self.best_cost, INFINITY)
        state.real("best.violation", &self.best_violation, INFINITY)
        state.count("evaluations", &self.evaluations, 0)
        state.count("iteration", &self.iteration, 0)
        state.count("converged", &self.converged, False, 0, 1)

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Write at least one row of `points` and return how many."""
        return self.propose_uniformly()

    cdef Py_ssize_t propose_uniformly(self) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.points.shape[0]):
            self.box.scatter(&self.points[row, 0], self.stream)
        self.place_starts()
        return self.points.shape[0]

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        """Read the evaluated batch, and count the iteration if it ends one."""
        self.iteration += 1

    cdef void place_starts(self) noexcept nogil:
        """Put the user's points at the head of the first batch."""
        cdef Py_ssize_t row
        if self.evaluations == 0:
            for row in range(self.starts.shape[0]):
                copy_row(&self.points[row, 0], &self.starts[row, 0], self.dim)
