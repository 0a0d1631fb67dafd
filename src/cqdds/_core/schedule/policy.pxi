"""What every policy is: it says which search begins, where, and when all is done.

This one runs a single search, from the best of x0 or else from the best of some draws.
"""

from cqdds._core.schedule cimport MOST_SEARCHES, RUNNING, Context, Search
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row


cdef class Policy:
    def __init__(self, rows, State state, Context context) -> None:
        """Each row has a `name`, and a `kind(state, context)` that makes its search."""
        self.context, self.domain, self.archive = context, context.domain, context.archive
        self.dim, self.fills_idle_slots = self.domain.dim, context.task.mode.noisy
        self.rows, self.tuning = tuple(rows), &context.tuning
        state.count("policy.is_done", &self.is_done, False, 0, 1)
        state.count("policy.kept", &self.kept, -1, -1, MOST_SEARCHES - 1)
        state.count("policy.due", &self.due, -1, -1, len(rows) - 1)
        state.count("policy.launches", &self.launches, 0)

    def bind(self) -> None:
        """The context now has the size of an outcome."""

    cdef Py_ssize_t choose(self) noexcept nogil:
        """The row of the search to begin now, or -1 for none."""
        return -1 if self.launches or self.context.awaits_starts else 0

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        """Write where and how a search of its `row` is to begin."""
        cdef Py_ssize_t row
        launch.starts, launch.is_guess = 1, True
        if self.domain.starts.shape[0]:
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
            return
        launch.starts, launch.is_guess = search.starts.shape[0], False
        for row in range(launch.starts):
            self.domain.draw(&search.starts[row, 0], &self.archive.point[0])

    cdef Reason review(self, Search search) noexcept nogil:
        """After each of its batches: RUNNING, or why a search should end."""
        return RUNNING

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        """Learn from a search that has ended, once the archive has."""
        self.is_done = True

    cdef void on_external_incumbent(self) noexcept nogil:
        """The record is now a point that no search has found, such as x0."""

    cdef Py_ssize_t last_row(self, double cost, double violation) noexcept nogil:
        """The row of a search that must still run at the best point, or -1.

        It is asked when a stop rule is met, if it has a `reserve`.
        """
        return -1
