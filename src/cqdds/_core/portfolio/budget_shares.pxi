"""Sharing evaluations among the rows of a table, by weighted fair queueing.

Each row has a share s and has been charged for c evaluations. The row with the least
virtual time c / s goes next, so in the long run the rows' evaluations are proportional to
their shares. An initial charge delays a row's first turn.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.schedule cimport Context


@cython.final
cdef class BudgetShares:
    cdef Py_ssize_t count
    cdef double[::1] shares
    cdef double[::1] charges  # in evaluations
    cdef double[::1] turns    # how many times each row has been chosen

    def __init__(self, State state, Context context, rows) -> None:
        """Each row has a `share`, and a `delay` in evaluations for each variable."""
        cdef Py_ssize_t index
        self.count = len(rows)
        self.shares = state.scratch(self.count)
        self.charges = state.row("charges", self.count)
        self.turns = state.row("turns", self.count)
        for index, row in enumerate(rows):
            self.shares[index] = row.share
            self.charges[index] = row.delay * context.domain.dim

    cdef double virtual_time(self, Py_ssize_t row) noexcept nogil:
        return self.charges[row] / self.shares[row] if self.shares[row] else INFINITY

    cdef void begin_turn(self, Py_ssize_t row) noexcept nogil:
        self.turns[row] += 1

    cdef void charge(self, Py_ssize_t row, double evaluations) noexcept nogil:
        self.charges[row] += evaluations
