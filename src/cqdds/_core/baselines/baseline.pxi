"""What the baselines share: a first batch of points, and a measure of progress."""

from cqdds._core.base cimport State
from cqdds._core.engine cimport Method


cdef class Baseline(Method):
    """One iteration is one batch. Subclasses write `start`, `generate` and `update`."""

    cdef Py_ssize_t first_size   # the points of the first batch; 0 if there is none
    cdef Py_ssize_t has_started  # the first batch has been evaluated
    cdef double planned_evaluations

    def __init__(
        self, task, settings, State state, Py_ssize_t first_size, Py_ssize_t capacity
    ) -> None:
        """The first batch is x0, and then uniform points up to `first_size` in all."""
        self.first_size = max(first_size, len(task.starts))
        Method.__init__(self, task, state, max(capacity, self.first_size))
        self.planned_evaluations = settings._planned_evaluations(task)
        state.count("has_started", &self.has_started, self.first_size == 0, 0, 1)

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t row
        if self.has_started or self.first_size == 0:
            return self.generate()
        for row in range(self.first_size):
            self.box.scatter(&self.points[row, 0], self.stream)
        self.place_starts()
        return self.first_size

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        self.iteration += 1
        if self.has_started:
            self.update()
        else:
            self.start()
            self.has_started = True

    cdef void start(self) noexcept nogil:
        """Take in the results of the first batch."""

    cdef Py_ssize_t generate(self) noexcept nogil:
        """Write a generation to `points`, and return its size."""
        return self.propose_uniformly()

    cdef void update(self) noexcept nogil:
        """Take in the results of a generation."""

    cdef double progress(self) noexcept nogil:
        """The share of the budget that is spent, of evaluations or of iterations."""
        cdef double by_evaluations = self.evaluations / self.planned_evaluations
        return min(1.0, max(by_evaluations, self.iteration / self.horizon))
