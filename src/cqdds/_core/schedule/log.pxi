"""A line for each search that has ended."""

cimport cython

from cqdds._core.schedule cimport (
    ABANDONED,
    CONVERGED,
    DIVERGED,
    JOINED,
    OUT_OF_BUDGET,
    PAUSED,
    STALLED,
)
from cqdds._core.base cimport State

import numpy as np

REASONS = {
    CONVERGED: "converged",
    JOINED: "joined a known minimum",
    ABANDONED: "abandoned",
    PAUSED: "abandoned",
    STALLED: "stalled",
    DIVERGED: "diverged",
    OUT_OF_BUDGET: "out of budget",
}
cdef Py_ssize_t FIRST_ENTRIES = 16


@cython.final
cdef class Log:
    def __init__(self, State state) -> None:
        self.state = state
        self.entries = state.reals("log.entries", (FIRST_ENTRIES, 4))
        state.count("log.count", &self.count, 0)

    def resize(self, Py_ssize_t room) -> None:
        if not self.entries.shape[0] <= room < 1 << 26:
            raise ValueError(f"a log cannot have {room} entries")
        entries = np.zeros((room, 4))
        entries[:self.entries.shape[0]] = self.entries
        self.entries = self.state.adopt("log.entries", entries, None, None)

    def lines(self, list names, list unfinished) -> list:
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
