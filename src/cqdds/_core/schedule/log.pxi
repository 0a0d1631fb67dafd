"""The log of finished searches, which becomes `result.searches`."""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    DIVERGED,
    JOINED,
    OUT_OF_BUDGET,
    PAUSED,
    STALLED,
)

import numpy as np

# These strings are public.
REASONS = {
    CONVERGED: "converged",
    JOINED: "joined a known minimum",
    ABANDONED: "abandoned",
    PAUSED: "abandoned",
    STALLED: "stalled",
    DIVERGED: "diverged",
    OUT_OF_BUDGET: "out of budget",
}
# The log's first capacity. It doubles whenever it is full.
cdef Py_ssize_t FIRST_ENTRIES = 16


@cython.final
cdef class SearchLog:
    cdef State state
    cdef double[:, ::1] entries  # each search's row, evaluations, lowest cost and reason
    cdef Py_ssize_t count

    def __init__(self, State state) -> None:
        self.state = state
        self.entries = state.reals("log.entries", (FIRST_ENTRIES, 4))
        state.count("log.count", &self.count, 0)

    def resize(self, Py_ssize_t capacity) -> None:
        if not self.entries.shape[0] <= capacity < 1 << 26:
            raise ValueError(f"a log cannot have {capacity} entries")
        entries = np.zeros((capacity, 4))
        entries[:self.entries.shape[0]] = self.entries
        self.entries = self.state.adopt("log.entries", entries, None, None)

    def lines(self, list names, list unfinished) -> list:
        """The entries, and then those of running searches, with names for the codes."""
        ended = np.asarray(self.entries)[:self.count].tolist()
        return [
            (names[int(row)], int(evaluations), cost, REASONS[reason])
            for row, evaluations, cost, reason in ended + unfinished
        ]

    cdef void add(
        self, Py_ssize_t row, double evaluations, double cost, Reason reason
    ) noexcept nogil:
        if self.count >= self.entries.shape[0]:
            with gil:
                try:
                    self.resize(2 * self.count)
                except (MemoryError, ValueError) as error:
                    self.state.held.hold(error)
                    return
        cdef double* entry = &self.entries[self.count, 0]
        entry[0], entry[1], entry[2], entry[3] = row, evaluations, cost, reason
        self.count += 1
