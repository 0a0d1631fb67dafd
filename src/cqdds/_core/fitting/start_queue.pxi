"""The starts of the descents that wait to begin. The latest to be added goes first."""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport Launch, Search

cdef enum:
    # Further starts are dropped. The queue can fill only if searches run in parallel.
    MAX_QUEUED_STARTS = 16


@cython.final
cdef class StartQueue:
    cdef SymmetricSolutions symmetries
    cdef bint descends_in_logs
    cdef Py_ssize_t dim, count
    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] origins

    def __init__(self, State state, SymmetricSolutions symmetries) -> None:
        self.symmetries, self.dim = symmetries, symmetries.dim
        self.descends_in_logs = symmetries.best.tuning.descends_in_logs
        self.points = state.reals("queue.points", (MAX_QUEUED_STARTS, self.dim))
        self.origins = state.index_row("queue.origins", MAX_QUEUED_STARTS, ORIGIN_COUNT)
        state.count("queue.count", &self.count, 0, 0, MAX_QUEUED_STARTS)

    cdef inline bint is_empty(self) noexcept nogil:
        return self.count == 0

    cdef void add(self, const double* x, Py_ssize_t origin) noexcept nogil:
        if self.count < MAX_QUEUED_STARTS:
            copy_row(&self.points[self.count, 0], x, self.dim)
            self.origins[self.count] = origin
            self.count += 1

    cdef void launch_next(self, Search descent, Launch* launch) noexcept nogil:
        """Take the next start from the queue, and set a descent up to begin there."""
        cdef Py_ssize_t candidates, room = descent.starts.shape[0]
        self.count -= 1
        cdef Py_ssize_t origin = self.origins[self.count]
        descent.label = origin
        copy_row(&descent.starts[0, 0], &self.points[self.count, 0], self.dim)
        launch.starts = 1
        launch.is_guess = origin == FROM_OTHER_ROW
        # In logarithms a parameter keeps the sign that the restart gave it, and can
        # cross decades. The descent leaves them after a few steps.
        launch.in_logs = origin == FROM_RESTART and self.descends_in_logs
        if origin == FROM_SYMMETRY:
            # The best minimum may have changed since, and have no candidates any more.
            candidates = self.symmetries.write(&descent.starts[0, 0], room)
            launch.starts = max(1, min(room, candidates))
