"""The base class of policies, which decide what the schedule runs.

A policy has a table of searches, with a row for each kind. It chooses the row that begins
next and its start, may end a search early, and says when the whole run is done.

The base class is also the simplest policy: it runs the search of its first row once.
"""

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport MOST_SEARCHES, RUNNING, Context, Search


cdef class Policy:
    def __init__(self, rows, State state, Context context) -> None:
        """Each row has a `name`, and a `kind(state, context)` that creates its search."""
        self.context, self.tuning = context, &context.tuning
        self.domain, self.archive = context.domain, context.archive
        self.dim = self.domain.dim
        self.rows = tuple(rows)
        self.fills_idle_slots = context.task.mode.noisy
        state.count("policy.is_done", &self.is_done, False, 0, 1)
        state.count("policy.kept_slot", &self.kept_slot, -1, -1, MOST_SEARCHES - 1)
        state.count("policy.urgent_row", &self.urgent_row, -1, -1, len(rows) - 1)
        state.count("policy.launches", &self.launches, 0)

    def history_capacity(self) -> int:
        """How many evaluated points must be kept for its searches, or 0."""
        return max([row.history for row in self.rows])

    def bind(self) -> None:
        """Allocate what depends on the size of an outcome, which is now known."""

    cdef void start_search(self, Search search, Launch* launch) noexcept nogil:
        """Call `launch`, and count the search."""
        self.launch(search, launch)
        self.launches += 1

    cdef Py_ssize_t choose(self) noexcept nogil:
        """Return the row of the search that should begin now, or -1 for none."""
        if self.launches > 0 or self.context.awaits_starts:
            return -1
        return 0

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        """Write where and how a search is to begin.

        By default it starts from the best row of x0, or else from some random points.
        """
        cdef Py_ssize_t k
        launch.is_guess = self.domain.starts.shape[0] > 0
        if launch.is_guess:
            launch.starts = 1
            copy_row(&search.starts[0, 0], &self.archive.point[0], self.dim)
        else:
            launch.starts = search.starts.shape[0]
            for k in range(launch.starts):
                self.domain.draw(&search.starts[k, 0], &self.archive.point[0])

    cdef Reason review(self, Search search) noexcept nogil:
        """After each batch of a search, return RUNNING or the reason to end it."""
        return RUNNING

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        """Learn from a search that has ended. The archive has already been updated.

        `index` is the search's slot in the pool, which the policy may store in
        `kept_slot`.
        """
        self.is_done = True

    cdef void on_external_incumbent(self) noexcept nogil:
        """Learn that the incumbent is now a point that no search found, such as x0."""

    cdef Py_ssize_t final_row(self, double cost, double violation) noexcept nogil:
        """The row of a search that must run at the best point before the end, or -1.

        A policy with a `reserve` is asked this when a stopping rule is met. A fit uses it
        to compute the Jacobian at its answer.
        """
        return -1
